//! Compute shaders that are divided, and reads that have bounds, through the examples.

use std::collections::BTreeSet;

use libtest_mimic::Trial;

use crate::{
    rig::{Display, Group, Launch, Picture, Program, differences},
    trial, trials,
};

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        lantern_is_the_same_on_any_number_of_devices,
        lantern_refuses_a_file_that_it_cannot_write,
        smoke_matches_stock,
    ];
    for (history, alternating) in
        [("none", "OneDevice"), ("texel", "EveryDevice"), ("element", "EveryDevice")]
    {
        let name = format!("compute::marcher_matches_stock::{history}");
        trials.push(trial(name, move || marcher_matches_stock(history, alternating)));
    }
    for (scene, pass, most_rows) in [
        ("reaction", "react", 24),
        ("sprite", "react", if crate::version::SPRITES_ARE_QUADS { 24 } else { 150 }),
        ("node", "react", 24),
        ("volume", "fill", 64),
        ("blur", "shade", 0),
        ("denoiser", "trace", 150),
    ] {
        trials.push(trial(format!("compute::stencils_match_stock::{scene}"), move || {
            stencils_match_stock(scene, pass, most_rows)
        }));
    }
    trials
}

/// `pass` must be divided, and no parcel have more rows than `most_rows`.
fn stencils_match_stock(scene: &str, pass: &str, most_rows: u32) {
    let line =
        format!("stencils --scene {scene} --size 70x150 --no-overlay --frames 12 --screenshot");
    let ((stock, _), folder) =
        (picture_of(&line, Group::Single, |launch| launch), tempfile::tempdir().unwrap());
    // With fixed weights, the clock has no say in the last run's program.
    for (group, strategy, flags) in [
        (Group::Virtual(2, "bridge"), "alternate", ""),
        (Group::Simulated(2), "split", ""),
        (Group::Virtual(3, "bridge"), "split", "--weights 3,2,4 "),
    ] {
        let (picture, _) =
            picture_of(&line.replace("--size", &format!("{flags}--size")), group, |launch| {
                let launch = launch.env("DEVICE_GROUP_GRAPH", folder.path().join("frame"));
                launch.env("DEVICE_GROUP_STRATEGY", strategy).env("VKLINK_SLOW", "1:2").validated()
            });
        assert_eq!(differences(&stock, &picture, 0), 0, "{group:?} {strategy}");
    }
    let listing = std::fs::read_to_string(folder.path().join("frame.txt")).unwrap();
    assert!(listing.contains(&format!("\"{pass}\"  0: 0,0..")), "{listing}");
    assert!(
        scene != "reaction" || ["send next", "in part"].iter().all(|it| listing.contains(it)),
        "{listing}"
    );
    for parcel in listing.lines().filter(|line| line.starts_with("    image")) {
        let corners = parcel.split("  ").nth(3).unwrap().split("..");
        let rows =
            Vec::from_iter(corners.map(|it| it.split_once(',').unwrap().1.parse::<u32>().unwrap()));
        assert!(rows[1] - rows[0] <= most_rows, "{listing}");
    }
}

/// Whether its dispatches are divided goes by the clock. The picture must be the same either way, and as that changes.
fn smoke_matches_stock() {
    let line = "smoke --size 150x130 --no-overlay --frames 40 --screenshot";
    let (stock, _) = picture_of(line, Group::Single, |launch| launch);
    for group in [Group::Virtual(3, "bridge"), Group::Simulated(2)] {
        let (picture, _) =
            picture_of(line, group, |launch| launch.env("VKLINK_SLOW", "1:2").validated());
        assert_eq!(differences(&stock, &picture, 0), 0, "{group:?}");
    }
}

/// Runs a line that ends with the flag for a picture's file.
pub fn picture_of(
    line: &str,
    group: Group,
    adjust: impl FnOnce(Launch) -> Launch,
) -> (Picture, Program) {
    let display = Display::new();
    picture_from(line, |line| adjust(Launch::example(line, &display, group)))
}

/// The same for `lantern`'s mode without a window.
pub fn traced_picture(group: Group, adjust: impl FnOnce(Launch) -> Launch) -> Picture {
    let line = "examples/lantern --size 101x75 --samples 12 --out";
    picture_from(line, |line| adjust(Launch::windowless_program(line, group))).0
}

fn picture_from(line: &str, launch: impl FnOnce(&str) -> Launch) -> (Picture, Program) {
    let file = tempfile::NamedTempFile::with_suffix(".png").unwrap();
    let mut app = launch(&format!("{line} {}", file.path().display())).start();
    app.wait_for_exit();
    let picture = image::open(file.path()).unwrap().to_rgb8();
    assert!(
        picture.pixels().map(|it| it.0).collect::<BTreeSet<_>>().len() > 200,
        "{line} is nearly blank"
    );
    (picture, app)
}

/// The balancer moves the line towards the slow device, and each pixel's history with it.
fn marcher_matches_stock(history: &str, alternating: &str) {
    let line =
        format!("marcher --history {history} --size 101x75 --no-overlay --frames 30 --screenshot");
    let (stock, _) = picture_of(&line, Group::Single, |launch| launch);
    for (group, strategy, policy) in [
        (Group::Virtual(3, "bridge"), "split", "Split"),
        (Group::Simulated(2), "split", "Split"),
        (Group::Virtual(2, "bridge"), "alternate", alternating),
    ] {
        let (picture, app) = picture_of(&line, group, |launch| {
            launch.env("DEVICE_GROUP_STRATEGY", strategy).env("VKLINK_SLOW", "1:3").validated()
        });
        let last = app.log.iter().rfind(|line| line.contains("march: ")).unwrap();
        assert!(last.contains(&format!("march: {policy}")), "{group:?} {strategy}: {last}");
        assert_eq!(differences(&stock, &picture, 0), 0, "{group:?} {strategy}");
    }
}

fn lantern_is_the_same_on_any_number_of_devices() {
    let stock = traced_picture(Group::Single, |launch| launch);
    for group in [Group::Virtual(2, "peer"), Group::Simulated(3)] {
        let picture = traced_picture(group, Launch::validated);
        assert_eq!(differences(&stock, &picture, 0), 0, "{group:?}");
    }
    let line = "lantern --size 101x75 --samples 12 --no-overlay --frames 20 --screenshot";
    assert_eq!(
        differences(&stock, &picture_of(line, Group::Virtual(2, "bridge"), |it| it).0, 1),
        0
    );
}

fn lantern_refuses_a_file_that_it_cannot_write() {
    let folder = tempfile::tempdir().unwrap();
    for file in [folder.path().join("missing/picture.png"), folder.path().into()] {
        let line = format!("lantern --out {}", file.display());
        Launch::example(&line, &Display::new(), Group::Single)
            .start()
            .fails_with(&["cannot write"]);
    }
}
