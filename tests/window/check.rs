//! The `device-group-check` command.

use libtest_mimic::Trial;

use crate::{
    rig::{Display, Group, Launch},
    trials,
};

pub fn all() -> Vec<Trial> {
    trials![sound_gpus_pass_on_every_route, a_broken_link_fails_it]
}

/// Its exit code, and its report.
fn check(flags: &str, adjust: impl FnOnce(Launch) -> Launch) -> (i32, String) {
    let (display, file) = (Display::new(), tempfile::NamedTempFile::new().unwrap());
    let line = format!("device-group-check --height 72 --out {}{flags}", file.path().display());
    let launch = Launch::program(&line, &display, Group::Simulated(2));
    let mut app = adjust(launch.env("DEVICE_GROUP_DEVICES", "")).start();
    let code = app.exit_code();
    assert!(app.said("linked: 3/") && !app.said("panicked"), "{}", app.tail());
    (code, std::fs::read_to_string(file.path()).unwrap())
}

fn sound_gpus_pass_on_every_route() {
    let (code, report) = check("", |launch| launch);
    let wanted = [
        "Every route is right",
        "The best setting is",
        "GPU 1: Simulated GPU 1",
        "From device 1 to 0",
        "| split, sum |",
        "| alternate, remote |",
        "| per-camera, local |",
    ];
    assert!(code == 0 && wanted.iter().all(|text| report.contains(text)), "{report}");
    assert!(!report.split([' ', '`']).any(|word| word.starts_with('/')), "{report}");
}

fn a_broken_link_fails_it() {
    let (code, report) = check(" --no-window", |launch| launch.env("SIMGPU_BROKEN_LINK", "2"));
    let is_right =
        |route: &str| report.lines().any(|it| it.starts_with(route) && it.ends_with("| 0 |"));
    assert!(code == 1 && is_right("| device 0 alone") && !is_right("| split"), "{report}");
    assert!(report.contains("A route is wrong") && report.contains("DEVICES=single`,"), "{report}");
}
