//! `device-group-wgpu`'s example, which has no Bevy in it.

use libtest_mimic::Trial;

use crate::{
    rig::{Group, Launch, differences},
    trials,
};

pub fn all() -> Vec<Trial> {
    // It is built only in the root's workspace.
    if cfg!(bevy_0_20) { Vec::new() } else { trials![a_split_frame_is_that_of_one_device] }
}

fn a_split_frame_is_that_of_one_device() {
    let folder = tempfile::tempdir().unwrap();
    let draw = |group: Group| {
        let path = folder.path().join(format!("{}.png", group.devices()));
        let line = format!("examples/fractal {}", path.display());
        let mut app = Launch::windowless_program(&line, group).validated().start();
        app.wait_for_exit();
        assert_eq!(app.said("fractal: Split"), group.devices() > 1, "{}", app.tail());
        image::open(path).unwrap().to_rgb8()
    };
    let alone = draw(Group::Virtual(1, "bridge"));
    assert!(alone.pixels().filter(|&it| it != alone.get_pixel(0, 0)).count() > 10_000);
    for group in [Group::Simulated(2), Group::Virtual(3, "bridge")] {
        assert_eq!(differences(&draw(group), &alone, 0), 0, "{group:?}");
    }
}
