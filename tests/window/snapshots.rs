//! The program that each of some games gets for a frame, as text, so that a change to a schedule is seen in review.
//!
//! `UPDATE_SNAPSHOTS=1 scripts/test snapshots` writes the files anew.

use std::{fs, path::Path};

use libtest_mimic::Trial;

use crate::{
    rig::{Display, Group, Launch},
    trial,
    version::SNAPSHOTS,
};

/// Each snapshot's name, the example with its flags, and the strategy.
const FRAMES: [(&str, &str, &str); 5] = [
    ("plaza", "plaza", "split"),
    ("ssao-taa", "plaza --ssao-taa", "split"),
    ("bloom", "arena", "split"),
    ("duel", "duel", "per-camera"),
    ("lantern", "lantern --no-ray-queries", "split"),
];

pub fn all() -> Vec<Trial> {
    let test = |(name, line, strategy)| {
        trial(format!("snapshots::{name}"), move || compare(name, line, strategy))
    };
    FRAMES.map(test).into()
}

fn compare(name: &str, line: &str, strategy: &str) {
    let (display, folder) = (Display::new(), tempfile::tempdir().unwrap());
    let line = format!("{line} --size 320x180 --frames 8 --weights 1,1 --no-overlay");
    let launch = Launch::example(&line, &display, Group::Virtual(2, "bridge"))
        .env("DEVICE_GROUP_STRATEGY", strategy)
        .env("DEVICE_GROUP_GRAPH", folder.path().join("frame.dot"));
    launch.start().wait_for_exit();
    let read = |file| fs::read_to_string(folder.path().join(file)).unwrap();
    let (graph, listing) = (read("frame.dot"), read("frame.dot.txt"));
    assert!(graph.starts_with("digraph") && graph.contains(" -> "), "{graph}");

    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(SNAPSHOTS).join(format!("{name}.txt"));
    if std::env::var_os("UPDATE_SNAPSHOTS").is_some() {
        fs::write(&path, &listing).unwrap();
    }
    let known = fs::read_to_string(&path).unwrap();
    assert!(known.lines().eq(listing.lines()), "{} has become:\n{listing}", path.display());
}
