//! What real drivers do that the specification does not lead one to expect, as `simgpu` imitates it.

use libtest_mimic::Trial;

use crate::{
    discrete::{grown, settled},
    native::matrix,
    rig::{Display, Group, Launch, Program, simgpu_manifest},
    trial, trials,
};

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        a_gpu_whose_driver_is_installed_twice_counts_once,
        a_gpu_that_keeps_losing_the_surface_hands_it_on,
        no_thread_waits_in_a_slow_way,
        radeons_keep_their_fast_clears,
        large_uploads_are_pinned_once,
    ];
    for hertz in ["60", "144"] {
        let name = format!("drivers::auto_sees_through_vsync::{hertz}");
        trials.push(trial(name, move || auto_sees_through_vsync(hertz)));
    }
    trials
}

fn a_gpu_whose_driver_is_installed_twice_counts_once() {
    let (display, folder) = (Display::new(), tempfile::tempdir().unwrap());
    let manifests = ["first.json", "copy.json"].map(|it| simgpu_manifest(folder.path().join(it)));
    for (gpus, devices) in [(2, "linked"), (1, "auto")] {
        let launch = Launch::puppet("native", &display, Group::Simulated(gpus));
        let launch = launch.env("VK_ICD_FILENAMES", std::env::join_paths(&manifests).unwrap());
        let mut app = launch.env("DEVICE_GROUP_DEVICES", devices).start();
        let status = app.run("camera", 3);
        assert_eq!(status["devices"].as_array().unwrap().len(), gpus as usize, "{status}");
        app.finish();
        assert!(!app.said("uses them together"), "{}", app.tail());
    }
}

/// As Intel's GPU does under X11, on a laptop that is in NVIDIA's mode.
fn a_gpu_that_keeps_losing_the_surface_hands_it_on() {
    let display = Display::new();
    for kind in ["native", "bevy"] {
        let launch = Launch::puppet(kind, &display, Group::Simulated(2)).validated();
        let mut app = launch.env("SIMGPU_LOSES_SURFACE", "1").start();
        let notes = app.run("camera; strategy split", 24)["notes"].to_string();
        assert!(notes.contains("GPU 0) lost a window's surface"), "{notes}");
        assert_eq!(settled(&mut app, kind)["flipped_by"], 1);
        display.next_picture("main", None);
        app.finish();
    }
}

/// The fence of an acquire may be signalled only at the flip, and NVIDIA's older drivers are slow while a
/// thread is in `vkWaitSemaphores`.
fn no_thread_waits_in_a_slow_way() {
    let display = Display::new();
    for (gpus, strategy) in [(1, "single"), (2, "single"), (2, "split"), (2, "alternate")] {
        let launch = Launch::puppet("native", &display, Group::Simulated(gpus));
        let launch = launch.env("SIMGPU_VENDOR", ["nvidia"].repeat(gpus as usize).join(","));
        let mut app =
            launch.env("SIMGPU_NS_PER_PIXEL", "100").env("SIMGPU_EARLY_ACQUIRE", "1").start();
        app.run(&format!("camera; vsync; strategy {strategy}"), 20);
        app.finish();
        let totals = app.report().pop().unwrap();
        for gpu in totals["gpus"].as_array().unwrap() {
            assert!(gpu["acquire_waits"] == 0, "{strategy}: {totals}");
            // Without `vklink`, the plugin's own waits reach the driver.
            assert!(gpu["semaphore_waits"] == 0 || gpus == 1, "{strategy}: {totals}");
        }
    }
}

/// The pictures of Bevy's renderer on a Radeon are compared in `machines`.
fn radeons_keep_their_fast_clears() {
    matrix(Group::Simulated(3), &[("SIMGPU_VENDOR", "amd,nvidia,amd")]);
    let display = Display::new();
    for (kind, scene) in [("native", "camera"), ("bevy", "scene msaa"), ("bevy", "scene deferred")]
    {
        let mut app = Launch::puppet(kind, &display, Group::Machine("radeons")).start();
        let status = app.run(&format!("{scene}; strategy split"), 12);
        assert_eq!(status["areas"].as_array().unwrap().len(), 2, "{status}");
        app.finish();
        let totals = app.report().pop().unwrap();
        assert!(
            [0, 1].iter().all(|&gpu| totals["gpus"][gpu]["slow_clears"] == 0),
            "{scene}: {totals}"
        );
    }
}

/// `simgpu` refuses an import that overlaps another, which would show as a note of a slower route.
fn large_uploads_are_pinned_once() {
    // Each frame in flight has segments of its own, so the count is exact only with one frame at a time.
    let step = |app: &mut Program| (0..12).for_each(|_| _ = app.run("await-render; await-gpu", 1));
    let display = Display::new();
    let mut app = Launch::puppet("bevy", &display, Group::Simulated(2)).validated().start();
    app.run("camera; strategy split", 8);
    // Each set of sizes meets the segments that the one before has left.
    let mut streams = 0;
    for sizes in ["300,700,1500,3000", "1100,2500,600,2500", "5000,100", "33000"] {
        app.run(&format!("stream {sizes}"), 12);
        step(&mut app);
        let before = settled(&mut app, "bevy");
        step(&mut app);
        assert_eq!(grown(&before, &settled(&mut app, "bevy"), "imports"), [0, 0], "{sizes}");
        streams += sizes.split(',').count();
    }
    let status = app.run("strategy single; active 2; stream", 20);
    assert_eq!(status["heard"], serde_json::json!(vec!["whole: true"; streams]));
    assert!(!status["notes"].to_string().contains("slower"), "{status}");
    let pinned = settled(&mut app, "bevy")["gpus"][1]["pinned_bytes"].as_u64().unwrap();
    assert!(pinned < 4 << 20, "{pinned} bytes are still pinned");
    app.finish();
}

/// One GPU takes 25 ms, which is more than a refresh, and any frame that uses the link takes far longer.
fn auto_sees_through_vsync(hertz: &str) {
    let display = Display::new();
    let launch = Launch::puppet("native", &display, Group::Simulated(2)).env("SIMGPU_HZ", hertz);
    let mut app =
        launch.env("SIMGPU_NS_PER_PIXEL", "1700").env("SIMGPU_LINK_GBS", "0.0005").start();
    let window = &app.run("camera; vsync; weights; strategy auto", 130)["windows"][0];
    assert!(
        window["strategy"] == "single" && window["reasons"].to_string().contains("DoesNotPay"),
        "{window}"
    );
    app.finish();
}
