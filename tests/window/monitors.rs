//! Windows on monitors that hang on different GPUs: whose they are, and that they keep to one frame.

use std::{collections::BTreeMap, time::Duration};

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    discrete::{grown, settled},
    rig::{Display, Group, Launch, Program, Sway, eventually},
    trials,
};

pub const DISPLAYS: &str = "DEVICE_GROUP_DISPLAYS";
const PATIENCE: Duration = Duration::from_secs(60);

pub fn all() -> Vec<Trial> {
    trials![
        a_window_follows_its_monitor,
        a_wayland_window_follows_its_monitor,
        wrong_names_are_errors_that_list_the_choices,
        each_camera_is_drawn_where_it_is_shown,
        no_display_skips_a_frame_or_runs_ahead,
        a_covered_display_does_not_stop_the_others,
    ]
}

/// The puppet's first window opens on the left one, and its second on the right.
fn two_monitors() -> Display {
    let display = Display::new();
    display.set_monitor("DP-1", Some([0, 0, 400, 300]));
    display.set_monitor("DP-5", Some([400, 0, 400, 300]));
    display
}

/// Runs frames until the first window is drawn, presented and flipped by this GPU alone.
#[track_caller]
fn assert_shown_by(app: &mut Program, gpu: u64) {
    let is_there = || {
        let (status, flip) = (app.run("", 4), app.report().pop().unwrap_or_default());
        let is_there = status["windows"][0]["shown_by"] == 1 << gpu && flip["flipped_by"] == gpu;
        is_there.then_some(()).ok_or(status)
    };
    eventually(PATIENCE, is_there).unwrap();
}

fn a_window_follows_its_monitor() {
    for kind in ["native", "bevy"] {
        let display = two_monitors();
        let launch = Launch::puppet(kind, &display, Group::Simulated(2)).validated();
        let mut app = launch.env(DISPLAYS, "dp-1=1,DP-5=GPU 0").start();
        app.run(
            if kind == "bevy" {
                "camera; scene still; strategy split"
            } else {
                "camera; strategy split"
            },
            30,
        );
        assert_shown_by(&mut app, 1);
        let picture = display.last_picture(&mut app, "main", None);
        display.xdotool("main", "windowmove @ 350 20");
        assert_shown_by(&mut app, 0);
        display.shows("main", &picture, 0, "after a move").unwrap();
        // The window stays where it is, and what is left of it is on the other monitor.
        display.set_monitor("DP-5", None);
        assert_shown_by(&mut app, 1);
        app.run("display DP-1=0", 1);
        assert_shown_by(&mut app, 0);
        display.shows("main", &picture, 0, "after a change of settings").unwrap();
        app.run("display DP-9=1", 8);
        assert!(app.said("`DP-9` matches no monitor"), "{}", app.tail());
        app.finish();
    }
}

fn a_wayland_window_follows_its_monitor() {
    for kind in ["native", "bevy"] {
        let (sway, display) = (Sway::start(), Display::new());
        let launch = sway.host(Launch::puppet(kind, &display, Group::Simulated(2)));
        let mut app = launch.env(DISPLAYS, "X11-1=1,X11-2=0").start();
        app.run("camera; strategy split", 1);
        assert_shown_by(&mut app, 1);
        sway.order("[title=main] move to output X11-2");
        assert_shown_by(&mut app, 0);
        sway.order("[title=main] move to output X11-1");
        assert_shown_by(&mut app, 1);
        sway.unplug_first();
        assert_shown_by(&mut app, 0);
        app.finish();
    }
}

fn wrong_names_are_errors_that_list_the_choices() {
    let display = two_monitors();
    for (value, words) in [
        ("DP-2=0", ["`DP-2` matches no monitor", "DP-1, DP-5"]),
        ("DP-1=radeon", ["`radeon` matches no GPU", "1: Simulated GPU 1"]),
    ] {
        Launch::puppet("bevy", &display, Group::Simulated(2))
            .env(DISPLAYS, value)
            .start()
            .fails_with(&words);
        Launch::example("report", &display, Group::Simulated(2))
            .env(DISPLAYS, value)
            .start()
            .fails_with(&words);
    }
    let mut report =
        Launch::example("report", &display, Group::Simulated(2)).env(DISPLAYS, "DP-5=1").start();
    report.wait_for_exit();
    for line in ["DP-1, 400x300 at 0,0: its GPU is not known", "DP-5, 400x300 at 400,0: on GPU 1"] {
        assert!(report.said(line), "{}", report.tail());
    }
}

fn each_camera_is_drawn_where_it_is_shown() {
    let display = two_monitors();
    for kind in ["native", "bevy"] {
        let launch = Launch::puppet(kind, &display, Group::Simulated(2));
        let mut app = launch.env(DISPLAYS, "DP-1=1,DP-5=0").start();
        // With fixed weights, a busy machine cannot pass for an uneven load.
        let status = app.run("weights; open; camera; camera second", 30);
        assert_eq!(status["auto"], "Some(WindowsOnSeveralDevices)");
        assert_eq!([&status["areas"][0][0], &status["areas"][1][0]], [1, 0], "{status}");
        let before = settled(&mut app, kind);
        app.run("", 20);
        assert_eq!(grown(&before, &settled(&mut app, kind), "bytes_down"), [0, 0]);
        app.finish();
    }
}

/// Two windows with vsync, on modelled displays half a refresh apart.
fn locked(display: &Display, adjust: impl Fn(Launch) -> Launch) -> Program {
    let launch = Launch::puppet("native", display, Group::Simulated(2))
        .env(DISPLAYS, "DP-1=0,DP-5=1")
        .env("SIMGPU_NS_PER_PIXEL", "1")
        .env("SIMGPU_PRESENT_WAIT", "1")
        .env("SIMGPU_PHASE", "0,0.5");
    let mut app = adjust(launch).start();
    app.run("open; vsync; camera; camera second", 1);
    app
}

/// For each frame, when each GPU flipped to it.
fn flips(app: &Program) -> BTreeMap<u64, Vec<f64>> {
    let mut frames = BTreeMap::<_, Vec<_>>::new();
    for line in app.report() {
        if let Some((id, at)) = line["present_id"].as_u64().zip(line["at"].as_f64()) {
            frames.entry(id).or_default().push(at);
        }
    }
    frames
}

fn no_display_skips_a_frame_or_runs_ahead() {
    let display = two_monitors();
    // One GPU finishes long after the other.
    let mut app = locked(&display, |launch| launch.env("SIMGPU_SPEED", "1,0.0001"));
    let status = app.run("weights", 150);
    app.finish();
    let frames = Vec::from_iter(flips(&app).into_values().skip(20).take(100));
    assert!(frames.len() == 100 && frames.iter().all(|flips| flips.len() == 2), "{frames:?}");
    for pair in frames.windows(2) {
        assert!(pair[0][0].max(pair[0][1]) < pair[1][0].min(pair[1][1]), "{pair:?}");
    }
    let Value::Array(lock) = &status["frame_lock"] else { panic!("{status}") };
    assert!(lock[0].as_f64() > Some(0.002) && lock[1] == true, "{status}");
}

fn a_covered_display_does_not_stop_the_others() {
    let display = two_monitors();
    for present_wait in ["0", "1"] {
        let mut app = locked(&display, |it| {
            it.env("SIMGPU_COVERED", "2").env("SIMGPU_PRESENT_WAIT", present_wait)
        });
        let status = app.run("", 100);
        assert_eq!(
            [&status["windows"][0]["reasons"], &status["windows"][1]["reasons"]],
            ["[]", "[Stalled]"]
        );
        app.finish();
        let report = app.report();
        assert!(report.iter().filter(|line| line["flipped_by"] == 0).count() > 90);
        let timeouts = report.last().unwrap()["gpus"][1]["timeouts"].as_u64().unwrap();
        assert!((1..=8).contains(&timeouts), "{timeouts}");
    }
}
