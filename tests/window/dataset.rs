//! The `rig` example, and the files that it writes.

use std::{collections::BTreeMap, path::Path, time::Duration};

use bevy::math::{Quat, Vec3};
use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    rig::{Group, Launch, Program, eventually},
    trials,
};

pub fn all() -> Vec<Trial> {
    trials![shards_and_interrupted_runs_add_up_to_one_run, a_foreign_folder_is_refused]
}

fn rig(folder: &Path, flags: &str, group: Group) -> Program {
    let line = format!("rig --cameras 3 --size 70x40 --out {} {flags}", folder.display());
    Launch::windowless_program(&format!("examples/{line}"), group).start()
}

fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut all = BTreeMap::new();
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().into_string().unwrap();
        all.extend(
            files(&entry.path()).into_iter().map(|(rest, it)| (format!("{name}/{rest}"), it)),
        );
        all.extend(std::fs::read(entry.path()).map(|bytes| (name, bytes)));
    }
    all
}

fn shards_and_interrupted_runs_add_up_to_one_run() {
    let [whole, parts] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let succeeds = |mut app: Program| assert_eq!(app.exit_code(), 0, "{}", app.tail());
    succeeds(rig(whole.path(), "--frames 24", Group::Single));
    let wanted = files(whole.path());
    assert_eq!(wanted.len(), 24 * 3 * 2 + 2);
    assert!(wanted["colour/000/000000.png"] != wanted["colour/000/000001.png"]);
    the_road_lies_where_the_poses_say(whole.path());

    let killed = rig(parts.path(), "--frames 24 --shard 1/2", Group::Simulated(2));
    eventually(Duration::from_secs(200), || parts.path().join("depth/002/000003.png").metadata())
        .unwrap();
    drop(killed);
    assert!(files(parts.path()).len() < 12 * 3 * 2, "it ended before it was killed");

    let full = parts.path().join("colour/001/000010.png");
    std::os::unix::fs::symlink("/dev/full", full.with_added_extension("partial")).unwrap();
    let mut app = rig(parts.path(), "--frames 24 --shard 0/2", Group::Virtual(3, "bridge"));
    app.fails_with(&["000010.png", "No space left", "the same command"]);
    let kept = files(parts.path());
    assert!(!full.exists() && kept.contains_key("colour/001/000002.png"));
    assert!(kept.iter().all(|(name, bytes)| name.ends_with("partial") || wanted[name] == *bytes));

    let written = |name: &str| parts.path().join(name).metadata().unwrap().modified().unwrap();
    let first_written = written("colour/001/000002.png");
    for shard in ["0/2", "1/2"] {
        succeeds(rig(parts.path(), &format!("--frames 24 --shard {shard}"), Group::Simulated(2)));
    }
    assert!(files(parts.path()) == wanted && written("colour/001/000002.png") == first_written);

    rig(parts.path(), "--frames 24 --seed 2", Group::Single)
        .fails_with(&["seed 1, not 2", "--out"]);
    assert!(files(parts.path()) == wanted);
}

/// The middle of the first camera's lowest row is asphalt, at a height of zero.
fn the_road_lies_where_the_poses_say(folder: &Path) {
    let poses = std::fs::read_to_string(folder.join("poses.jsonl")).unwrap();
    assert_eq!(poses.lines().count(), 24 * 3);
    let pose: Value = serde_json::from_str(poses.lines().nth(15).unwrap()).unwrap();
    let number = |name: &str| pose[name].as_f64().unwrap() as f32;
    let list = |name: &str| serde_json::from_value::<Vec<f32>>(pose[name].clone()).unwrap();
    let depth = image::open(folder.join(pose["depth"].as_str().unwrap())).unwrap();
    let metres = f32::from(depth.as_luma16().unwrap()[(35, 39)][0]) / 256.0;
    let ray =
        Vec3::new((35.5 - number("cx")) / number("fx"), (number("cy") - 39.5) / number("fy"), -1.0);
    let point =
        Vec3::from_slice(&list("position")) + Quat::from_slice(&list("rotation")) * ray * metres;
    assert!(metres > 2.0 && point.y.abs() < 0.01, "{metres} m away, at {point}");
}

fn a_foreign_folder_is_refused() {
    for (name, complaint) in
        [("letter.txt", "holds other files"), ("settings.json", "not a dataset's")]
    {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(name), "mine").unwrap();
        rig(folder.path(), "--frames 2", Group::Single).fails_with(&[complaint]);
        assert_eq!(files(folder.path()), [(name.to_owned(), b"mine".to_vec())].into());
    }
}
