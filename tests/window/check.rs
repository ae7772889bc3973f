//! The `device-group-check` command.

use libtest_mimic::Trial;

use crate::{
    rig::{Display, Group, Launch},
    trials,
};

/// The command is built only in the root package's workspace.
pub fn all() -> Vec<Trial> {
    if env!("CARGO_PKG_NAME") != "bevy_device_group" {
        return Vec::new();
    }
    trials![sound_gpus_pass_on_every_route, a_broken_link_fails_it, a_black_window_fails_it]
}

/// Its exit code, and its report.
fn check(flags: &str, group: Group, adjust: impl FnOnce(Launch) -> Launch) -> (i32, String) {
    let (display, file) = (Display::new(), tempfile::NamedTempFile::new().unwrap());
    let line = format!("device-group-check --height 72 --out {}{flags}", file.path().display());
    let launch = Launch::program(&line, &display, group);
    let mut app = adjust(launch.env("DEVICE_GROUP_DEVICES", "")).start();
    let code = app.exit_code();
    // Stock Bevy panics if its GPU cannot reach the display. No group may.
    let mut of_groups = app.log.iter().skip_while(|line| !line.contains("linked: starting"));
    let has_panicked = of_groups.any(|line| line.contains("panicked"));
    assert!(app.said("linked: 3/") && !has_panicked, "{}", app.tail());
    (code, std::fs::read_to_string(file.path()).unwrap())
}

fn sound_gpus_pass_on_every_route() {
    let (code, report) = check("", Group::Simulated(2), |launch| launch);
    let wanted = [
        "Every route is right",
        "The best setting is",
        "which was read back from the screen",
        "| spread |",
        "GPU 1: Simulated GPU 1",
        "From device 1 to 0",
        "A wait between them costs",
        "| split, sum |",
        "| alternate, remote |",
        "| per-camera, local |",
    ];
    assert!(code == 0 && wanted.iter().all(|text| report.contains(text)), "{report}");
    assert!(!report.split([' ', '`']).any(|word| word.starts_with('/')), "{report}");
}

fn a_broken_link_fails_it() {
    let (code, report) =
        check(" --no-window", Group::Simulated(2), |launch| launch.env("SIMGPU_BROKEN_LINK", "2"));
    let is_right =
        |route: &str| report.lines().any(|it| it.starts_with(route) && it.ends_with("| 0 |"));
    assert!(code == 1 && is_right("| device 0 alone") && !is_right("| split"), "{report}");
    assert!(report.contains("A route is wrong") && report.contains("DEVICES=single`,"), "{report}");
}

/// The one GPU that draws is right, but its pictures never reach the one that shows them.
fn a_black_window_fails_it() {
    let (code, report) = check("", Group::Machine("laptop"), |launch| {
        launch.env("DEVICE_GROUP_DEVICES", "linked").env("SIMGPU_BROKEN_LINK", "2")
    });
    let row = report.lines().find(|line| line.starts_with("| device 0 alone")).unwrap_or_default();
    let cells: Vec<_> = row.split('|').map(str::trim).collect();
    let [.., verdict, on_screen, in_frame, ""] = cells[..] else { panic!("{report}") };
    assert!(code == 1 && verdict == "**wrong**" && in_frame == "0", "{report}");
    assert!(on_screen.parse::<u32>().is_ok_and(|count| count > 1000), "{report}");
}
