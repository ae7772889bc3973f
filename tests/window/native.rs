//! The native path: every strategy and mode against the single-device picture.

use std::sync::LazyLock;

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    rig::{Display, Group, Launch, Picture, Program},
    trial, trials,
};

const TOPOLOGIES: [&str; 3] = ["bridge", "peer", "wall"];
const STRATEGIES: [&str; 4] = ["split", "alternate", "per-camera", "single"];
/// More than any group has devices, so that in alternate each device draws each tick in time.
const TICKS: u32 = 5;

/// A size and its cameras.
const LAYOUTS: [&str; 4] = [
    "size 161x91; no-cameras; camera",
    "size 97x53; no-cameras; camera 0,0,41,53; camera 41,0,56,30; camera 45,33,90,90; camera 9,9,70,20 over",
    "size 131x3; no-cameras; camera; camera 100,1,20,1; camera 0,0,0,0; camera off; camera 500,500,9,9",
    "size 1x1; no-cameras; camera",
];

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        each_device_draws_where_the_plan_says,
        weights_and_affinity_set_the_areas,
        several_windows_each_get_their_mask,
        unusable_requests_fall_back_or_are_refused,
        the_lines_follow_the_load_and_the_picture_holds,
        timings_are_published_and_traced,
        variables_are_obeyed_or_rejected,
        a_game_can_ignore_the_variables,
        no_driver_says_what_to_install,
    ];
    let groups = [2, 3, 4].into_iter().flat_map(|count| {
        TOPOLOGIES.into_iter().flat_map(move |topology| {
            [Group::Virtual(count, topology), Group::Launched(count, topology)]
        })
    });
    trials.extend(
        groups
            .chain([
                Group::Linked,
                Group::Simulated(2),
                Group::Simulated(3),
                Group::Virtual(8, "bridge"),
            ])
            .map(|group| trial(format!("native::matrix::{group:?}"), move || matrix(group, &[]))),
    );
    trials
}

/// Changes the layout, and runs until the window system has caught up.
fn lay_out(app: &mut Program, layout: &str) -> Value {
    app.run(&format!("{layout}; tick 99"), 8)
}

/// Per layout and tick, what one device shows: on the system driver, with validation silent.
static SINGLE: LazyLock<Vec<Vec<Picture>>> = LazyLock::new(|| {
    let display = Display::new();
    let mut app = Launch::puppet("native", &display, Group::Single).validated().start();
    let pictures = LAYOUTS.map(|layout| {
        lay_out(&mut app, layout);
        let mut last = display.next_picture("main", None);
        let ticks = (0..TICKS).map(|tick| {
            app.run(&format!("tick {tick}"), 4);
            last = display.next_picture("main", Some(&last));
            last.clone()
        });
        ticks.collect()
    });
    app.finish();
    assert!(app.said("devices=1 source=hardware strategy=single mode=local"), "{}", app.tail());
    pictures.into()
});

/// Every frame is looked for on the screen, the first after each switch too.
pub fn matrix(group: Group, variables: &[(&str, &str)]) {
    let display = Display::new();
    let count = group.devices();
    let granted = |strategy| if count > 1 { strategy } else { "single" };
    let launch = Launch::puppet("native", &display, group).validated();
    let mut app = variables.iter().fold(launch, |it, (name, value)| it.env(name, value)).start();
    for (layout, single) in LAYOUTS.iter().zip(&*SINGLE) {
        let offered =
            lay_out(&mut app, &format!("{layout}; prefer"))["windows"][0]["offered"].clone();
        for (turn, mode) in
            offered.as_array().unwrap().iter().map(|mode| mode.as_str().unwrap()).enumerate()
        {
            for strategy in STRATEGIES {
                let mut status = Value::Null;
                for (tick, wanted) in single.iter().enumerate() {
                    let axis = ["rows", "columns"][(turn + tick / 3) % 2];
                    app.send(&format!("weights {},2,3,1,1,1,1,1; tick {tick}", tick + 1));
                    status =
                        app.run(&format!("strategy {strategy}; require {mode}; axis {axis}"), 1);
                    display
                        .shows(
                            "main",
                            wanted,
                            0,
                            &format!("{group:?} {layout:.11} {strategy} {mode} {tick}"),
                        )
                        .inspect_err(|error| {
                            // If the app has died, that is the better message.
                            eprintln!("{error}");
                            app.finish()
                        })
                        .unwrap();
                }
                assert_eq!(
                    (&status["windows"][0]["strategy"], &status["windows"][0]["mode"]),
                    (&granted(strategy).into(), &mode.into()),
                    "{status}"
                );
            }
        }
    }
    app.finish();
    let source = match group {
        Group::Launched(..) => format!("devices={count} source=hardware"),
        Group::Virtual(..) => format!("devices={count} source=virtual"),
        _ => format!("devices={count} source=linked"),
    };
    assert!(
        app.said(&format!("{source} strategy={} mode=local ", granted("split"))),
        "{}",
        app.tail()
    );
}

/// Each device's colour in each of the areas that the status lists.
fn planned_colours(status: &Value) -> Picture {
    let mut picture = Picture::new(161, 91);
    for [device, left, top, right, bottom] in
        serde_json::from_value::<Vec<[u32; 5]>>(status["areas"].clone()).unwrap()
    {
        let colour = image::Rgb([0, 1, 2].map(|bit| ((device + 1) >> bit & 1) as u8 * 255));
        (left..right).for_each(|x| (top..bottom).for_each(|y| picture.put_pixel(x, y, colour)));
    }
    picture
}

fn each_device_draws_where_the_plan_says() {
    for (count, topology) in
        [2, 3, 4].into_iter().flat_map(|count| TOPOLOGIES.map(|topology| (count, topology)))
    {
        let display = Display::new();
        let mut app = Launch::puppet("native", &display, Group::Virtual(count, topology)).start();
        let offered = app.run("mood devices; weights; camera", 4)["windows"][0]["offered"].clone();
        for mode in offered.as_array().unwrap().iter().map(|mode| mode.as_str().unwrap()) {
            let quarters =
                "camera 0,0,80,45; camera 80,0,81,45; camera 0,45,80,46; camera 80,45,81,46";
            for orders in [
                "strategy split; axis rows; camera".into(),
                "strategy split; axis columns; camera".into(),
                format!("strategy per-camera; {quarters}"),
            ] {
                let wanted =
                    planned_colours(&app.run(&format!("no-cameras; require {mode}; {orders}"), 4));
                assert_eq!(
                    wanted
                        .pixels()
                        .map(|pixel| pixel.0)
                        .collect::<std::collections::BTreeSet<_>>()
                        .len(),
                    count as usize
                );
                display
                    .shows(
                        "main",
                        &wanted,
                        0,
                        &format!("colours {count} {topology} {mode} {orders:.28}"),
                    )
                    .unwrap();
            }
            app.run("no-cameras; camera; strategy alternate", 1);
            let mut shown = vec![eventually_flat(&display, None)];
            for _ in 0..count {
                app.run("", 1);
                shown.push(eventually_flat(&display, shown.last().copied()));
            }
            assert!(shown.windows(2).all(|pair| pair[1] == (pair[0] + 1) % count), "{shown:?}");
        }
        app.finish();
    }
}

/// The device whose colour fills the window, once that is not `last`.
fn eventually_flat(display: &Display, last: Option<u32>) -> u32 {
    let device = || {
        let picture = display
            .read("main")
            .filter(|picture| picture.pixels().all(|pixel| *pixel == picture[(0, 0)]))?;
        (0..3)
            .map(|bit| u32::from(picture[(0, 0)][bit] == 255) << bit)
            .sum::<u32>()
            .checked_sub(1)
            .filter(|&device| Some(device) != last)
    };
    crate::rig::eventually(std::time::Duration::from_secs(30), || {
        device().ok_or("no device fills the window")
    })
    .unwrap()
}

fn weights_and_affinity_set_the_areas() {
    let display = Display::new();
    let mut app =
        Launch::puppet("native", &display, Group::Virtual(3, "bridge")).validated().start();
    for (orders, areas) in [
        ("camera; strategy split; weights 1,0,6", "[[0,0,0,161,14],[2,0,14,161,91]]"),
        ("weights; active 6; axis columns", "[[1,0,0,80,91],[2,80,0,161,91]]"),
        (
            "active 7; strategy per-camera; no-cameras; camera 0,0,80,91 on=4; camera 80,0,81,91 on=1",
            "[[2,0,0,80,91],[0,80,0,161,91]]",
        ),
    ] {
        let status = app.run(&format!("mood devices; {orders}"), 4);
        assert_eq!(status["areas"].to_string(), areas);
        display.shows("main", &planned_colours(&status), 0, orders).unwrap();
    }
    app.finish();
}

fn several_windows_each_get_their_mask() {
    let display = Display::new();
    let mut app = Launch::puppet("native", &display, Group::Launched(2, "wall"))
        .validated()
        .env("VKLINK_TRACE", "1")
        .env("VKLINK_FIRST_MASK_ONLY", "1")
        .start();
    app.run(
        "mood devices; strategy per-camera; prefer local; open; camera on=1; camera second on=2",
        8,
    );
    display
        .shows("main", &Picture::from_pixel(161, 91, [255, 0, 0].into()), 0, "first window")
        .unwrap();
    display
        .shows("second", &Picture::from_pixel(161, 91, [0, 255, 0].into()), 0, "second window")
        .unwrap();
    app.finish();
    assert!(app.said("shown mode=LOCAL mask=0b1 ") && app.said("shown mode=LOCAL mask=0b10 "));
}

fn unusable_requests_fall_back_or_are_refused() {
    let display = Display::new();
    let mut app = Launch::puppet("native", &display, Group::Virtual(2, "peer")).validated().start();
    for (tick, (orders, strategy, reason)) in [
        ("camera; strategy split; prefer sum", "split", "GroupLacksMode(Sum)"),
        ("strategy alternate; require remote", "split", "Refused"),
        ("prefer; active 0", "alternate", "NoActiveDevice"),
        ("active 13", "single", "AbsentDevices"),
        ("active 3; strategy split; weights NaN,1", "split", "BadWeights"),
        ("weights -1,2", "split", "BadWeights"),
        ("weights 0,0", "split", "BadWeights"),
        ("weights; devices", "split", "DevicesAreFixed"),
    ]
    .into_iter()
    .enumerate()
    {
        let window = &app.run(&format!("{orders}; tick {}", tick % 5), 4)["windows"][0];
        assert!(
            window["strategy"] == strategy
                && window["mode"] == "local"
                && window["reasons"].to_string().contains(reason),
            "{orders}: {window}"
        );
        display.shows("main", &SINGLE[0][tick % 5], 0, orders).unwrap();
    }
    app.finish();
}

/// Only the direction is checked here, because it rests on time. The benchmark gives the figures.
fn the_lines_follow_the_load_and_the_picture_holds() {
    let display = Display::new();
    let mut app = Launch::puppet("native", &display, Group::Virtual(2, "bridge"))
        .env("VKLINK_SLOW", "1:8")
        .start();
    let mut pictures = Vec::new();
    for tick in 0..2 {
        app.run(&format!("no-cameras; camera; mood uneven; strategy single; tick {tick}"), 6);
        pictures.push(display.last_picture(&mut app, "main", pictures.last()));
    }
    let mut lines = Vec::new();
    for frame in 0..30 {
        let status = app.run(&format!("strategy split; require sum; tick {}", frame % 2), 1);
        display.shows("main", &pictures[frame % 2], 0, "moving lines").unwrap();
        lines.push(status["areas"][0][4].as_u64().unwrap());
    }
    assert!(lines[29] > 65 && lines[29] < 91, "{lines:?}");
    app.finish();
}

fn timings_are_published_and_traced() {
    let (display, folder) = (Display::new(), tempfile::tempdir().unwrap());
    for kind in ["native", "bevy"] {
        let path = folder.path().join(kind);
        let mut app = Launch::puppet(kind, &display, Group::Virtual(2, "peer"))
            .env("DEVICE_GROUP_TRACE", &path)
            .start();
        let timings = &app.run("camera; strategy split", 30)["timings"];
        for name in ["gpu_time/0", "gpu_time/1", "gather_time", "present_interval"] {
            assert!(
                timings[format!("device_group/{name}")].as_f64().is_some_and(|time| time > 0.0),
                "{kind} {name}: {timings}"
            );
        }
        app.finish();
        let events: Vec<Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let pass = (kind == "bevy").then_some((1, "upscaling"));
        for (device, name) in
            [(0, "render"), (1, "render"), (1, "gather"), (0, "present")].into_iter().chain(pass)
        {
            assert!(
                events.iter().any(|event| event["tid"] == device
                    && event["name"] == name
                    && event["dur"].as_f64() > Some(0.0)),
                "{kind} {device} {name}"
            );
        }
    }
}

fn variables_are_obeyed_or_rejected() {
    let display = Display::new();
    let launch = |kind| Launch::puppet(kind, &display, Group::Virtual(2, "bridge"));
    let mut app = launch("native")
        .env("DEVICE_GROUP_STRATEGY", " Per_Camera ")
        .env("DEVICE_GROUP_PRESENT", "REMOTE")
        .start();
    app.run("camera", 4);
    app.finish();
    assert!(app.said("devices=2 source=virtual strategy=per-camera mode=remote"), "{}", app.tail());
    for kind in ["native", "bevy"] {
        launch(kind)
            .env("DEVICE_GROUP_DEVICES", "virtual:9")
            .start()
            .fails_with(&["DEVICE_GROUP_DEVICES", "1 to 8"]);
        launch(kind)
            .env("DEVICE_GROUP_DEVICES", "linked")
            .start()
            .fails_with(&["could not be built"]);
    }
}

fn a_game_can_ignore_the_variables() {
    let display = Display::new();
    for kind in ["native", "bevy"] {
        let launch = Launch::puppet(kind, &display, Group::Simulated(3))
            .env(crate::puppet::OWN_GPUS, "2,0")
            .env("DEVICE_GROUP_DEVICES", "virtual:9")
            .env("VKLINK_FAULTS", "nonsense");
        let mut app = launch.start();
        let devices = app.run("camera", 3)["devices"].to_string();
        let named: Vec<_> = devices.split("GPU ").skip(1).map(|rest| &rest[..1]).collect();
        assert_eq!(named, ["2", "0"], "{kind}: {devices}");
        app.finish();
    }
}

fn no_driver_says_what_to_install() {
    let display = Display::new();
    for group in [Group::Single, Group::Virtual(2, "bridge")] {
        Launch::puppet("native", &display, group)
            .env("VK_ICD_FILENAMES", "/nonexistent.json")
            .start()
            .fails_with(&["mesa-vulkan-drivers"]);
    }
}
