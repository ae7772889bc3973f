//! On simulated discrete GPUs: what crosses the links, and GPUs that differ in what they can do.

use std::time::Duration;

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    film::start,
    native::matrix,
    rig::{Display, Group, Launch, Picture, Program, differences, eventually},
    trial, trials,
};

const FRAMES: u64 = 24;
const SIZE: [u64; 2] = [480, 360];
const FRAME_BYTES: u64 = SIZE[0] * SIZE[1] * 4;

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        only_drawn_areas_cross_once_each_way,
        a_splits_uploads_cross_together,
        small_and_large_gathers_arrive_whole,
        a_gpu_that_the_plan_leaves_out_gets_no_work,
        a_split_shares_out_the_vertices,
        pinned_memory_is_small_and_flat_over_resizes,
        the_gpu_with_the_display_presents,
        windows_on_different_gpus_each_use_their_own,
        a_slower_route_is_named,
        a_failed_import_takes_the_slower_route,
        gpus_are_chosen_by_number_or_name,
        auto_stays_on_one_gpu_and_suggests_linking,
    ];
    for variable in [
        ("SIMGPU_NO_TRANSFER", "3"),
        ("SIMGPU_NO_TRANSFER", "2"),
        ("SIMGPU_NO_IMPORT", "1"),
        ("SIMGPU_NO_IMPORT", "2"),
        ("SIMGPU_FAILING_IMPORT", "1"),
        ("SIMGPU_FAILING_IMPORT", "2"),
    ] {
        let name = format!("discrete::matrix::{}={}", variable.0, variable.1);
        trials.push(trial(name, move || matrix(Group::Simulated(2), &[variable])));
    }
    trials
}

/// The totals once every frame that has been run is on the screen.
pub fn settled(app: &mut Program, kind: &str) -> Value {
    if kind != "native" {
        app.run_to_screen();
    }
    let mut seen = 0;
    let rested = || {
        std::thread::sleep(Duration::from_millis(700));
        let mut lines = app.report();
        let is_still = std::mem::replace(&mut seen, lines.len()) == lines.len();
        lines.pop().filter(|_| is_still).ok_or("frames still arrive")
    };
    eventually(Duration::from_secs(60), rested).unwrap()
}

/// Per GPU, how much a total has grown.
pub fn grown(before: &Value, after: &Value, total: &str) -> Vec<u64> {
    let of = |line: &Value, gpu: usize| line["gpus"][gpu][total].as_u64();
    (0..).map_while(|gpu| Some(of(after, gpu)? - of(before, gpu)?)).collect()
}

fn only_drawn_areas_cross_once_each_way() {
    let display = Display::new();
    for (kind, count) in [("native", 2), ("native", 3), ("bevy", 2)] {
        let mut app = Launch::puppet(kind, &display, Group::Simulated(count)).start();
        let (others, count) = (u64::from(count) - 1, u64::from(count));
        app.run(&format!("camera; weights; size {}x{}", SIZE[0], SIZE[1]), 20);
        for (strategy, copies) in [("split", FRAMES), ("alternate", FRAMES / count)] {
            app.run(&format!("strategy {strategy}"), 12);
            let before = settled(&mut app, kind);
            app.run("", FRAMES as u32);
            let after = settled(&mut app, kind);
            let case = format!("{kind} {count} {strategy}: {before} {after}");
            let [up, down] = ["bytes_up", "bytes_down"].map(|it| grown(&before, &after, it));
            let share = FRAMES * FRAME_BYTES / count;
            // Bevy also uploads its uniforms.
            let near = |bytes: u64, wanted: u64| (wanted..=wanted + share / 20).contains(&bytes);
            assert!(near(up[0], others * share) && near(down[0], 0), "{case}");
            assert!(down[1..].iter().all(|&it| near(it, share)), "{case}");
            assert!(up[1..].iter().all(|&it| near(it, 0)), "{case}");
            if kind == "native" {
                assert_eq!(grown(&before, &after, "copies_up")[0], others * copies, "{case}");
                assert_eq!(grown(&before, &after, "copies_down")[1], copies, "{case}");
                let waits = grown(&before, &after, "host_waits");
                // One for each batch, on a thread of its own. One of them waits for the swapchain image.
                assert!(waits[0] <= (4 + count) * FRAMES && waits[1] <= 3 * FRAMES, "{case}");
            }
        }
        app.finish();
    }
}

/// Alternate frames show how many uploads the scene has. A split needs only a copy for each segment.
fn a_splits_uploads_cross_together() {
    let display = Display::new();
    let mut app = Launch::puppet("bevy", &display, Group::Simulated(2)).start();
    app.run("scene pbr; weights", 20);
    let [apart, together] = ["alternate", "split"].map(|strategy| {
        app.run(&format!("strategy {strategy}"), 12);
        let before = settled(&mut app, "bevy");
        app.run("", FRAMES as u32);
        grown(&before, &settled(&mut app, "bevy"), "copies_up")[1]
    });
    assert!(apart >= 16 * FRAMES && together <= 4 * FRAMES, "{apart} and {together}");
    app.finish();
}

/// With these weights one stripe is small enough to go through the host, and the other takes a peer copy.
fn small_and_large_gathers_arrive_whole() {
    let display = Display::new();
    for cannot_import in ["0", "1", "2"] {
        let launch = Launch::puppet("bevy", &display, Group::Simulated(2));
        let mut app = start(launch.env("SIMGPU_NO_IMPORT", cannot_import).validated());
        // The devices are left with another scene's pixels, which a lost gather would show.
        app.run("size 720x540; scene 2d; strategy split; weights 1,3", 8);
        app.run("scene unknown-effect; freeze", 6);
        let mut picture = |strategy: &str| {
            app.run(&format!("strategy {strategy}"), 2);
            app.capture(5).1
        };
        let (split, whole) = (picture("split"), picture("single"));
        assert_eq!(whole.dimensions(), (720, 540));
        assert_eq!(differences(&whole, &split, 0), 0, "{cannot_import}");
        app.finish();
    }
}

fn a_gpu_that_the_plan_leaves_out_gets_no_work() {
    let display = Display::new();
    let mut app = Launch::puppet("bevy", &display, Group::Simulated(3)).start();
    app.run("scene changing-assets", 20);
    for (orders, working) in [
        ("strategy single", [true, false, false]),
        ("scene compressed", [true, false, false]),
        ("strategy split; active 5", [true, false, true]),
        // The first GPU still shows the window.
        ("strategy single; active 2", [true, true, false]),
    ] {
        app.run(orders, 16);
        let before = settled(&mut app, "bevy");
        app.run("", 6);
        let after = settled(&mut app, "bevy");
        for total in ["batches", "bytes_up"] {
            let grew: Vec<_> = grown(&before, &after, total).iter().map(|&by| by > 0).collect();
            assert_eq!(grew, working, "{orders}: {before} {after}");
        }
    }
    app.finish();
}

fn a_split_shares_out_the_vertices() {
    let display = Display::new();
    let launch = Launch::puppet("bevy", &display, Group::Simulated(2));
    let mut app = launch.env("SIMGPU_NS_PER_PIXEL", "0").env("SIMGPU_NS_PER_VERTEX", "0").start();
    let orders = [
        "scene dense-mesh-without-shadow; freeze; strategy single",
        "strategy split; axis columns; weights",
    ];
    let [alone, split] = orders.map(|orders| {
        app.run(orders, 12);
        let before = settled(&mut app, "bevy");
        app.run("", 4);
        grown(&before, &settled(&mut app, "bevy"), "vertices")
    });
    // The dense sphere has about 95,000, and is all on the left.
    let saved = alone[0].saturating_sub(split[1]);
    assert!(saved > 4 * 90_000 && split[1] > 0 && split[0] <= alone[0], "{alone:?} {split:?}");
    app.finish();
}

fn pinned_memory_is_small_and_flat_over_resizes() {
    let (display, mut random) = (Display::new(), fastrand::Rng::with_seed(3));
    let mut app = Launch::puppet("native", &display, Group::Simulated(2)).start();
    let mut rounds = Vec::new();
    for _ in 0..3 {
        for step in 0..30 {
            let [width, height] = SIZE.map(|side| random.u64(side / 4..side));
            let strategy = ["split", "alternate"][step % 2];
            app.run(&format!("no-cameras; camera; strategy {strategy}; size {width}x{height}"), 4);
        }
        app.run(&format!("size {}x{}", SIZE[0], SIZE[1]), 30);
        rounds.push(settled(&mut app, "native"));
    }
    let peak = |total: &str| {
        app.report().iter().filter_map(|line| line["gpus"][1][total].as_u64()).max().unwrap()
    };
    assert!((1..=2 * 3 * FRAME_BYTES).contains(&peak("pinned_bytes")), "{}", peak("pinned_bytes"));
    assert!(peak("pinned_allocations") <= 6, "{}", peak("pinned_allocations"));
    assert!(grown(&rounds[0], &rounds[2], "imports")[1] <= 6, "{rounds:?}");
    app.finish();
}

fn the_gpu_with_the_display_presents() {
    matrix(Group::Simulated(3), &[("SIMGPU_DISPLAYS", "4")]);
    let display = Display::new();
    let launch = Launch::puppet("native", &display, Group::Simulated(2));
    let mut app = launch.env("SIMGPU_DISPLAYS", "2").start();
    app.run("camera; strategy split", 12);
    let last = settled(&mut app, "native");
    let down = |gpu: usize| last["gpus"][gpu]["bytes_down"].as_u64().unwrap();
    assert!(last["flipped_by"] == 1 && down(0) > 0 && down(1) == 0, "{last}");
    app.finish();
}

fn windows_on_different_gpus_each_use_their_own() {
    let display = Display::new();
    let launch = Launch::puppet("native", &display, Group::Simulated(2)).validated();
    let mut app = launch.env("SIMGPU_DISPLAYS", "1,2").start();
    app.run("mood devices; strategy per-camera; camera on=1", 4);
    app.run("open; camera second on=2", 8);
    let before = settled(&mut app, "native");
    let flips = app.report().len();
    app.run("", 8);
    let after = settled(&mut app, "native");
    for (window, colour, gpu) in [("main", [255, 0, 0], 0), ("second", [0, 255, 0], 1)] {
        display.shows(window, &Picture::from_pixel(161, 91, colour.into()), 0, window).unwrap();
        assert_eq!(app.report()[flips..].iter().filter(|it| it["flipped_by"] == gpu).count(), 8);
    }
    assert_eq!(grown(&before, &after, "bytes_down"), [0, 0], "not even timestamps are copied");
    app.finish();
}

fn a_slower_route_is_named() {
    let display = Display::new();
    let launch = Launch::puppet("bevy", &display, Group::Simulated(2));
    let mut app = launch.env("SIMGPU_NO_IMPORT", "2").start();
    let notes = app.run("camera", 3)["notes"].to_string();
    assert!(notes.contains("Simulated GPU 1") && notes.contains("slower"), "{notes}");
    app.finish();
}

fn a_failed_import_takes_the_slower_route() {
    let display = Display::new();
    for kind in ["native", "bevy"] {
        let launch = Launch::puppet(kind, &display, Group::Simulated(2));
        let mut app = launch.env("SIMGPU_FAILING_IMPORT", "2").start();
        let notes = app.run("camera; strategy split", 8)["notes"].to_string();
        let words = ["Simulated GPU 1", "failed to import", " bytes", "slower"];
        assert!(words.iter().all(|word| notes.contains(word)), "{notes}");
        app.finish();
    }
}

fn gpus_are_chosen_by_number_or_name() {
    let display = Display::new();
    let launch = |choice: &str| {
        Launch::puppet("native", &display, Group::Simulated(3)).env("DEVICE_GROUP_DEVICES", choice)
    };
    for choice in ["linked:2,0", "linked: gpu 2, SIMULATED GPU 0"] {
        let mut app = launch(choice).start();
        let devices = app.run("camera", 3)["devices"].clone();
        let named = |at: usize, name| devices[at].as_str().is_some_and(|it| it.contains(name));
        assert!(named(0, "GPU 2") && named(1, "GPU 0") && devices[2].is_null(), "{devices}");
        app.finish();
    }
    for choice in ["linked:0,7", "linked:0,radeon", "linked:0,simulated"] {
        launch(choice).start().fails_with(&[
            "Simulated GPU 0",
            "Simulated GPU 1",
            "Simulated GPU 2",
        ]);
    }
}

fn auto_stays_on_one_gpu_and_suggests_linking() {
    let display = Display::new();
    for kind in ["native", "bevy"] {
        let launch = Launch::puppet(kind, &display, Group::Simulated(2));
        let mut app = launch.env("DEVICE_GROUP_DEVICES", "auto").start();
        assert!(app.run("camera", 5)["devices"][1].is_null());
        app.finish();
        let hints = app.log.iter().filter(|line| line.contains("DEVICE_GROUP_DEVICES=linked"));
        assert_eq!(hints.count(), 1, "{}", app.tail());
    }
}
