//! Bevy's renderer on a group, against stock Bevy without the plugin.

use std::collections::BTreeSet;

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    film::{Film, Script, TOLERANCE, start},
    rig::{Display, Group, Launch, differences},
    trial, trials,
};

pub const SUITES: [(&str, &[&str]); 5] = [
    (
        "basics",
        &[
            "2d",
            "2d-bloom",
            "ui",
            "pbr",
            "msaa",
            "hdr",
            "gizmos",
            "transparency",
            "custom-material",
            "skinning",
            "changing-assets",
            "compute",
        ],
    ),
    (
        "cameras",
        &[
            "render-to-texture",
            "stacked",
            "split-screen",
            "four-views",
            "inset",
            "two-windows",
            "trails",
            "trails-msaa",
        ],
    ),
    (
        "post_processing",
        &[
            "bloom",
            "bloom-msaa",
            "fxaa",
            "sharpening",
            "smaa",
            "depth-of-field",
            "depth-of-field-msaa",
            "auto-exposure",
            "unknown-effect",
            "motion-blur",
            "taa",
        ],
    ),
    (
        "lighting",
        &["avenue", "deferred", "ssr", "ssao", "transmission", "fog", "oit", "occlusion-culling"],
    ),
    ("surroundings", &["skybox", "contact-shadows", "decal", "wireframe", "lens", "viewport-node"]),
];

/// It ends with devices on standby, so they miss the next scene's assets too.
pub const STANDBY_AND_WAKING: Script = &[
    ("strategy split; active 7", 1),
    ("strategy single; active 2", 6),
    ("strategy alternate; active 7", 1),
    ("", 1),
    ("strategy single; active 1", 6),
    ("active 2", 1),
    ("active 1", 6),
];

pub fn all() -> Vec<Trial> {
    let mut trials: Vec<_> = SUITES
        .into_iter()
        .map(|(name, scenes)| {
            trial(format!("engine::matches_stock::{name}"), move || matches_stock(scenes))
        })
        .collect();
    trials.extend(trials![
        ssao_margins_hold_in_a_tall_window,
        an_exit_waits_for_slow_devices,
        stock_bevy_gets_the_known_complaint,
        it_is_valid_above_the_group,
        a_still_crowd_and_one_mover,
        a_device_catches_up_after_standby,
        the_main_pass_is_shared,
        costly_shadow_maps_are_divided,
        bevys_meshes_are_cut_down_to_each_devices_rows,
        a_costly_pass_that_is_read_anywhere_is_split_and_sent,
        the_status_says_where_the_time_goes,
        screenshots_and_read_backs_are_whole,
        it_runs_without_pipelined_rendering,
        render_errors_reach_the_games_handler,
        it_stands_aside_and_says_why,
        the_wrong_order_gets_the_fix,
    ]);
    trials
}

fn matches_stock(scenes: &[&str]) {
    let film = Film::record(scenes);
    film.compare(scenes, "bevy", Group::Simulated(2), true);
    film.compare(scenes, "bevy", Group::Virtual(3, "wall"), false);
}

fn it_runs_without_pipelined_rendering() {
    let scenes = ["ui", "2d-bloom"];
    let film = Film::record(&scenes);
    film.compare(&scenes, "unpipelined", Group::Virtual(3, "peer"), true);
    film.compare(&scenes, "bevy", Group::Linked, true);
}

/// Validation then sees the plugin's own calls on a group, as a bridge's driver would.
fn it_is_valid_above_the_group() {
    let scenes = ["stacked", "ssao", "taa", "trails-msaa"];
    Film::record(&scenes).compare(&scenes, "bevy", Group::Launched(2, "bridge"), true);
}

/// Bevy updates such a crowd's buffers by a compute pipeline that it queues while plugins finish.
fn a_still_crowd_and_one_mover() {
    let scenes = ["crowd"];
    Film::record(&scenes).compare(&scenes, "last", Group::Virtual(2, "bridge"), false);
}

/// A compressed texture cannot be sent later, so its upload wakes every device.
fn a_device_catches_up_after_standby() {
    let scenes =
        ["ui", "textured", "compressed", "changing-assets", "trails-msaa", "auto-exposure"];
    let film = Film::following(STANDBY_AND_WAKING, &scenes);
    film.compare(&scenes, "bevy", Group::Simulated(2), true);
    film.compare(&scenes, "bevy", Group::Virtual(3, "wall"), false);
}

/// Checked twice: by the plugin's own account, and by what `vklink` saw each device run.
fn the_main_pass_is_shared() {
    let display = Display::new();
    let mut app = start(
        Launch::puppet("bevy", &display, Group::Virtual(2, "bridge")).env("VKLINK_TRACE", "1"),
    );
    let (opaque, effect) = ("main_opaque_pass_3d", &*crate::puppet::effects::label());
    // In a picture this small, its margin is too large a share to be drawn twice.
    let sharpening = "contrast_adaptive_sharpening";
    // Each with the most rows that a device may draw beyond the line.
    for (scene, split, gathers_for, margin) in [
        ("pbr", &[opaque][..], &[][..], 0),
        ("msaa", &[opaque], &[], 0),
        ("2d", &["main_transparent_pass_2d"], &[], 0),
        ("oit", &[opaque, "main_transparent_pass_3d", "oit_resolve"], &[], 0),
        ("deferred", &["early deferred prepass", "deferred_lighting"], &[], 0),
        ("ssao", &[opaque, "early prepass", "ssao", "ssao_spatial_denoise"], &["ssao"], 21),
        ("taa", &[opaque, "early prepass", "taa"], &["taa"], 4),
        ("bloom", &[opaque, "bloom_downsampling_first_pass"], &["bloom_downsampling_pass"], 6),
        ("bloom-msaa", &[opaque], &["bloom_downsampling_pass"], 6),
        ("sharpening", &[opaque, sharpening], &[sharpening], 0),
        ("unknown-effect", &[opaque], &[effect], 0),
        (&format!("own-pixel-effect; split-safe {effect}"), &[effect], &[], 0),
    ] {
        app.run(&format!("scene {scene}; strategy split; weights"), 6);
        app.log.clear();
        let passes = app.run("", 4)["passes"].as_object().unwrap().clone();
        for label in split {
            let policy = passes.get(*label).map(|pass| &pass["policy"]);
            assert!(policy.is_some_and(|it| it == "Split"), "{scene} {label}: {passes:?}");
        }
        let gathered = passes.iter().filter(|(_, pass)| pass["gathered"] == true);
        assert_eq!(gathered.map(|(label, _)| label).collect::<Vec<_>>(), gathers_for, "{scene}");
        // Only a main pass has both colour and depth.
        let is_main = |line: &&String| !line.contains("attachments=1") && !line.contains("draws=0");
        let traced =
            app.log.iter().filter(is_main).filter_map(|it| it.strip_prefix("vklink: pass"));
        let height = |pass: &str| pass.split_once(" att")?.0.rsplit(',').next()?.parse().ok();
        let heights: Vec<u32> = traced.map(|pass| height(pass).expect(pass)).collect();
        let most = 46 + margin;
        // The render thread is a frame behind, so three of the four frames are sure to be traced.
        assert!(
            heights.len() >= 2 * 3 && heights.iter().all(|rows| (45..=most).contains(rows)),
            "{scene}: {heights:?} rows"
        );
    }
    let passes = &app.run("scene depth-of-field-msaa", 6)["passes"][opaque];
    assert!(
        passes["policy"] == "EveryDevice" && passes["reason"].to_string().contains("multisampled"),
        "{passes}"
    );
    for (scene, choice) in [
        ("pbr", "LowestLatency"),
        ("bloom", "NeighbourEffects"),
        ("taa", "LowestLatency"),
        ("split-screen", "SeveralCameras"),
    ] {
        let status = app.run(&format!("scene {scene}; strategy auto"), 8);
        assert!(status["auto"].to_string().contains(choice), "{scene}: {}", status["auto"]);
    }
    assert_eq!(app.run("", 1)["passes"][opaque]["policy"], "OneDevice");
    assert!(!app.said("is not the one of Bevy's"), "a shader has changed: {}", app.tail());
    app.finish();
}

/// The mesh takes a software driver far longer to draw than its small maps take to copy.
fn costly_shadow_maps_are_divided() {
    let display = Display::new();
    let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(2, "bridge")));
    let policies = |status: Value| {
        let passes = status["passes"].as_object().unwrap().iter();
        let shadows = passes.filter(|(label, _)| label.starts_with("shadow_"));
        shadows
            .map(|(_, pass)| pass["policy"].as_str().unwrap().to_owned())
            .collect::<BTreeSet<_>>()
    };
    let repeated = app.run("scene dense-mesh; freeze; strategy split; weights", 6);
    assert_eq!(policies(repeated), ["EveryDevice".into()].into());
    app.run_to_screen();
    let (_, wanted) = app.capture(5);
    let is_divided = |it: &BTreeSet<String>| !it.contains("EveryDevice");
    assert!((0..20).any(|_| is_divided(&policies(app.run("balance", 4)))));
    let (status, shown) = app.capture(5);
    assert!(is_divided(&policies(status)) && differences(&shown, &wanted, 0) == 0);
    app.finish();
}

fn bevys_meshes_are_cut_down_to_each_devices_rows() {
    let display = Display::new();
    let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(3, "bridge")));
    let is_divided =
        |status: &Value| status["passes"]["main_opaque_pass_3d"]["divides_geometry"] == true;
    app.run("scene dense-mesh; freeze; strategy single", 6);
    app.run_to_screen();
    let (status, wanted) = app.capture(5);
    assert!(!is_divided(&status), "{status}");
    for axis in ["rows", "columns"] {
        app.run(&format!("strategy split; axis {axis}; weights 2,1,3"), 4);
        let (status, shown) = app.capture(5);
        assert!(is_divided(&status), "{status}");
        assert_eq!(differences(&shown, &wanted, 0), 0, "{axis}");
    }
    app.finish();
}

/// Reflections may read any pixel of the prepasses, which a software driver takes far longer to draw than to copy.
fn a_costly_pass_that_is_read_anywhere_is_split_and_sent() {
    let film = |devices| {
        let display = Display::new();
        let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(devices, "bridge")));
        app.run("scene ssr-layers; strategy split; weights", 4);
        let shots = ["", "balance", "", "", "", ""].map(|orders| {
            app.run(orders, 2);
            let (status, picture) = app.capture(5);
            (status["passes"]["early deferred prepass"]["policy"].clone(), picture)
        });
        app.finish();
        shots
    };
    let (one, two) = (film(1), film(2));
    assert!(two[0].0 == "EveryDevice" && two.iter().any(|shot| shot.0 == "Split"));
    for ((_, wanted), (policy, seen)) in one.iter().zip(&two) {
        assert_eq!(differences(seen, wanted, TOLERANCE), 0, "{policy}");
    }
}

/// On the model, where a pass takes a known time for each pixel.
fn the_status_says_where_the_time_goes() {
    let display = Display::new();
    let launch = Launch::puppet("bevy", &display, Group::Simulated(2));
    let mut app = start(launch.env("SIMGPU_NS_PER_PIXEL", "300"));
    let status = app.run("scene depth-of-field-msaa; strategy split; weights", 70);
    let seconds = status["passes"]["main_opaque_pass_3d"]["seconds"].as_array().unwrap();
    assert!(
        seconds.iter().enumerate().all(|(device, it)| (it.as_f64() > Some(0.0)) == (device < 2)),
        "{status}"
    );
    let mut advice = status["advice"].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
    let words = ["`main_opaque_pass_3d` wastes", "multisampled", "texture of", "Turn MSAA off"];
    assert!(advice.any(|it| words.iter().all(|word| it.contains(word))), "{status}");
    assert!(app.said("Turn MSAA off"), "{}", app.tail());

    let status = app.run("scene bloom", 70);
    let sent = |label: &str| status["passes"][label]["bytes"].as_u64().unwrap();
    assert!(sent("bloom_downsampling_pass") > 0 && sent("tonemapping") == 0, "{status}");
    app.finish();
}

fn screenshots_and_read_backs_are_whole() {
    let (display, folder) = (Display::new(), tempfile::tempdir().unwrap());
    let run = |kind: &str, group| {
        let mut app = start(Launch::puppet(kind, &display, group));
        app.run("scene read-back", 4);
        let path = |strategy| folder.path().join(format!("{kind}-{strategy}.png"));
        let strategies = ["split", "alternate", "per-camera"];
        strategies.iter().for_each(|strategy| {
            _ = app.run(&format!("strategy {strategy}; screenshot {}", path(strategy).display()), 3)
        });
        let heard: Vec<String> =
            serde_json::from_value(app.run("scene 2d", 10)["heard"].clone()).unwrap();
        app.send("quit");
        assert_eq!(app.exit_code(), 0);
        (
            strategies.each_ref().map(|strategy| image::open(path(strategy)).unwrap().to_rgb8()),
            heard,
        )
    };
    let (stock, group) = (run("stock", Group::Single), run("bevy", Group::Virtual(3, "bridge")));
    assert!(
        stock
            .0
            .iter()
            .zip(&group.0)
            .all(|(stock, group)| differences(stock, group, TOLERANCE) == 0)
    );
    assert_eq!(BTreeSet::from_iter(&stock.1).len(), 4 + 3 * 3, "each frame has its own picture");
    assert_eq!(group.1, stock.1);
}

fn render_errors_reach_the_games_handler() {
    let display = Display::new();
    let launch = || start(Launch::puppet("bevy", &display, Group::Virtual(2, "bridge")));
    let mut app = launch();
    app.run("camera; ignore-errors; bad-buffer", 6);
    let after = app.present(6);
    assert!(
        matches!(&after["heard"].as_array().unwrap()[..], [error] if error.to_string().contains("the game's mistake")),
        "{after}"
    );
    app.finish();

    let mut app = launch();
    app.send("bad-buffer");
    app.fails_with(&["the game's mistake", "Quitting the application"]);
}

fn it_stands_aside_and_says_why() {
    let display = Display::new();
    for (launch, why) in [
        (
            Launch::puppet("bevy", &display, Group::Single).env("DEVICE_GROUP_DEVICES", ""),
            "more than one GPU",
        ),
        (Launch::puppet("bevy", &display, Group::Single), "single device"),
    ] {
        let mut app = launch.start();
        assert!(app.run("camera; scene still", 10)["inactive"].to_string().contains(why));
        display.next_picture("main", None);
        app.finish();
        assert_eq!(
            app.log
                .iter()
                .filter(|line| line.contains("bevy_device_group") && line.contains(why))
                .count(),
            1,
            "{}",
            app.tail()
        );
    }
}

fn the_wrong_order_gets_the_fix() {
    Launch::puppet("wrong-order", &Display::new(), Group::Virtual(2, "bridge"))
        .start()
        .fails_with(&["right after DefaultPlugins"]);
}

/// Without the plugin, and only under the layer that knows the rule.
fn stock_bevy_gets_the_known_complaint() {
    let display = Display::new();
    // wgpu's debug messenger would drop the message, as a known fault of naga's.
    let mut app =
        start(Launch::puppet("stock", &display, Group::Single).validated().env("WGPU_DEBUG", "0"));
    app.send("quit");
    assert_eq!(app.exit_code(), 0, "{}", app.tail());
    assert_eq!(
        app.complaints().contains(crate::rig::KNOWN_COMPLAINT),
        crate::rig::has_current_layer()
    );
    // Only with wgpu's debugging on does naga name the language.
    let mut app = start(Launch::puppet("stock", &display, Group::Single).validated());
    app.send("quit");
    assert_eq!(app.exit_code(), 0, "{}", app.tail());
    let is_unknown = crate::version::NAMES_LANGUAGE && !crate::rig::has_current_layer();
    assert_eq!(app.said(crate::rig::UNKNOWN_LANGUAGE), is_unknown);
}

/// In the other tests' windows a margin is mostly rounding.
fn ssao_margins_hold_in_a_tall_window() {
    let display = Display::new();
    let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(3, "peer")));
    app.run("size 200x640; scene mixture hills,ssao; freeze; strategy single", 14);
    app.run_to_screen();
    let mut picture = |orders: &str| {
        app.run(orders, 3);
        app.capture(5).1
    };
    let whole = picture("");
    for weights in ["3,1,2", "5,2,1"] {
        let split = picture(&format!("strategy split; weights {weights}"));
        assert_eq!(crate::rig::differences(&whole, &split, 0), 0, "{weights}");
    }
    app.finish();
}

/// Frames are in flight for longer than wgpu would wait for them.
fn an_exit_waits_for_slow_devices() {
    let display = Display::new();
    let launch =
        Launch::example("plaza --size 32x32 --frames 2", &display, Group::Virtual(1, "peer"));
    launch.env("VKLINK_DELAY", "0:3500").start().wait_for_exit();
}
