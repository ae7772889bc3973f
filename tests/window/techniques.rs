//! A game's own shaders and its own use of wgpu, which no knowledge of Bevy's may be applied to.

use std::collections::BTreeSet;

use libtest_mimic::Trial;

use crate::{
    film::{Film, start},
    puppet::mixture::INGREDIENTS,
    rig::{Display, Group, Launch, Picture, Program},
    trials,
    version::{FULL_SCREEN_SHADER, TONEMAPPING_SHADER},
};

pub fn all() -> Vec<Trial> {
    trials![
        geometry_may_leave_its_bounding_box,
        transparency_may_meet_other_stores,
        a_game_may_read_what_bevy_has_culled,
        a_game_may_go_back_to_a_cameras_pixels_and_meshes,
        lists_that_one_device_builds_serve_all,
        a_game_may_replace_bevys_shaders,
        random_mixtures_match_stock,
        hints_can_be_turned_off,
        one_device_takes_over_at_a_call_that_cannot_be_followed,
        a_game_may_open_devices_of_its_own,
        a_game_may_present_to_a_window_of_its_own,
    ]
}

/// Every strategy, and then again after a device has been on standby.
const PLANS: &[(&str, u32)] = &[
    ("strategy split; axis rows; weights; active 7", 3),
    ("weights 1,3,2", 1),
    ("strategy alternate", 2),
    ("", 1),
    ("strategy per-camera", 2),
    ("strategy single; active 2", 5),
    ("strategy split; axis columns; weights; active 7", 1),
    ("strategy single; active 1", 5),
    ("strategy alternate; active 7", 1),
    ("", 1),
];

fn match_stock(scenes: &[&str]) {
    let film = Film::following(PLANS, scenes);
    film.compare(scenes, "bevy", Group::Simulated(2), true);
    film.compare(scenes, "bevy", Group::Virtual(3, "bridge"), false);
}

fn geometry_may_leave_its_bounding_box() {
    // The first scene only gives the window time to grow.
    let scenes = ["2d; size 401x227", "mixture sculpted", "mixture hills,ssao"];
    Film::following(&PLANS[..4], &scenes).compare(
        &scenes,
        "bevy",
        Group::Virtual(2, "bridge"),
        false,
    );
}

/// The first leaves the lists of fragments as it found them, which the second must be able to count on.
fn transparency_may_meet_other_stores() {
    match_stock(&[
        "mixture oit,glass,flagging",
        "mixture oit,glass",
        "mixture oit,glass,tint,two-views",
    ]);
}

fn a_game_may_read_what_bevy_has_culled() {
    match_stock(&["mixture census,simulated", "mixture census,two-views"]);
}

/// The border between the two views is on an odd row, and so runs through quads.
fn a_game_may_go_back_to_a_cameras_pixels_and_meshes() {
    let scenes = ["mixture outlines,two-views", "mixture redrawn,two-views"];
    let script = [
        ("strategy per-camera; weights", 4),
        ("", 1),
        ("", 1),
        ("strategy split", 2),
        ("strategy alternate", 2),
    ];
    Film::following(&script, &scenes).compare(&scenes, "bevy", Group::Virtual(2, "bridge"), false);
}

/// The lists cross before the first draw, or beside SSAO's prepass. In the other scenes a second camera, a second
/// round of culling or a game's shader needs them too. A device goes on standby after it has built them.
fn lists_that_one_device_builds_serve_all() {
    let scenes = [
        "mixture pillars",
        "mixture pillars,ssao",
        "mixture pillars,two-views",
        "mixture pillars,occlusion-culling",
        "mixture pillars,census",
    ];
    let mut film = Film::following(&[PLANS[0], PLANS[1], PLANS[5], PLANS[6], ("", 2)], &scenes);
    // As in a release build. wgpu's checks would add a large buffer to the lists.
    film.variables.push(("WGPU_VALIDATION_INDIRECT_CALL", "0"));
    for (group, validated) in [(Group::Simulated(2), true), (Group::Virtual(3, "bridge"), false)] {
        let log = film.compare(&scenes, "bevy", group, validated);
        let sharing = log.iter().filter(|status| status.contains("cost less to send"));
        let with_ssao = BTreeSet::from_iter(sharing.map(|status| status.contains("ssao")));
        assert_eq!(with_ssao, [false, true].into(), "{group:?}");
    }
}

/// Each edit makes a pass of Bevy's read the other device's rows: one behind the assets' back, one to its own
/// source, and one to a shader that it imports.
fn a_game_may_replace_bevys_shaders() {
    let scenes = [
        "pbr; force /blit/blit.|in_sampler, in.uv|in_sampler, 1.0 - in.uv",
        &*format!(
            "mixture bloom; edit {TONEMAPPING_SHADER}|hdr_sampler, in.uv|hdr_sampler, in.uv.yx"
        ),
        &*format!(
            "mixture fxaa; edit {FULL_SCREEN_SHADER}|(clip_position, uv)|(clip_position, 1.0 - uv)"
        ),
    ];
    let film = Film::following(&PLANS[..2], &scenes);
    let log = film.compare(&scenes, "bevy", Group::Virtual(2, "bridge"), false);
    let named =
        |shader| log.iter().any(|line| line.contains(shader) && line.contains("is not the one"));
    assert!(
        ["blit/blit", "tonemapping/tonemapping", "fullscreen_vertex_shader"].into_iter().all(named),
        "{log:?}"
    );
}

/// Some scenes of random ingredients in threes, each three with the plans in a random order.
pub fn mixtures(count: u64, seed: u64) -> Vec<(Vec<String>, Vec<(&'static str, u32)>)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut mixture = || {
        let chosen: Vec<_> = INGREDIENTS.into_iter().filter(|_| random.f32() < 0.4).collect();
        format!("mixture {}", chosen.join(","))
    };
    let scenes: Vec<_> = (0..count).map(|_| mixture()).collect();
    let with_plans = |scenes: &[String]| {
        let mut plans = PLANS.to_vec();
        random.shuffle(&mut plans);
        (scenes.to_vec(), plans)
    };
    scenes.chunks(3).map(with_plans).collect()
}

/// `MIXTURES=60` runs the long one, and `MIXTURE_SEED` another.
fn random_mixtures_match_stock() {
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let all = mixtures(number("MIXTURES", 6), number("MIXTURE_SEED", 3));
    let groups = [Group::Simulated(2), Group::Virtual(3, "bridge")].into_iter().cycle();
    for ((scenes, plans), group) in all.iter().zip(groups) {
        let scenes: Vec<_> = scenes.iter().map(String::as_str).collect();
        Film::following(plans, &scenes).compare(&scenes, "bevy", group, false);
    }
}

fn hints_can_be_turned_off() {
    let scenes =
        ["mixture oit,glass,ssao,bloom; hints on", "mixture oit,glass,ssao,bloom; hints off"];
    Film::following(&PLANS[..4], &scenes).compare(
        &scenes,
        "bevy",
        Group::Virtual(2, "bridge"),
        false,
    );

    let display = Display::new();
    for (hints, wanted) in [("on", "EveryDevice"), ("off", "OneDevice")] {
        let launch = Launch::puppet("bevy", &display, Group::Virtual(2, "bridge"));
        let mut app = start(launch.env("DEVICE_GROUP_HINTS", hints));
        let passes = &app.run("scene hdr; strategy split; weights", 6)["passes"];
        // Only a hint says that culling's atomics are harmless.
        assert_eq!(passes["early_mesh_preprocessing"]["policy"], wanted, "{hints}: {passes}");
        app.finish();
    }
}

/// The call comes in a frame that is already planned as a split, and TAA's history is on all the devices.
fn one_device_takes_over_at_a_call_that_cannot_be_followed() {
    let script = [
        ("strategy split; axis rows; weights; own raw semaphore", 4),
        ("own raw command", 1),
        ("", 2),
        ("prefer sum", 1),
        ("strategy alternate; prefer; active 6", 3),
    ];
    let log = Film::following(&script, &["taa"]).compare(
        &["taa"],
        "bevy",
        Group::Virtual(3, "bridge"),
        true,
    );
    assert!(
        log.iter()
            .any(|line| line.contains("draws alone, because the game uses vkCmdSetLineWidth"))
    );
}

/// Ends a puppet. The first is stock Bevy, and later ones may draw only the complaints that it has.
fn finish(mut app: Program, stocks: &mut Option<BTreeSet<String>>) {
    app.send("quit");
    assert_eq!(app.exit_code(), 0, "{}", app.tail());
    app.assert_clean(stocks.get_or_insert_with(|| app.complaints()));
}

fn a_game_may_open_devices_of_its_own() {
    let (display, mut pictures, mut complaints) = (Display::new(), BTreeSet::new(), None);
    for group in [
        Group::Single,
        Group::Virtual(2, "bridge"),
        Group::Simulated(2),
        Group::Launched(2, "bridge"),
    ] {
        let mut app = Launch::puppet("bevy", &display, group).validated().start();
        app.run("camera; scene still", 4);
        let before = app.run("own devices", 4);
        let heard: Vec<String> = serde_json::from_value(before["heard"].clone()).unwrap();
        assert!(heard.len() >= 4, "{group:?}: {heard:?}");
        pictures.extend(heard);
        // With no group the plugin counts no presents.
        app.present(if matches!(group, Group::Single) { 0 } else { 3 });
        finish(app, &mut complaints);
    }
    assert_eq!(pictures.len(), 1, "{pictures:?}");
}

fn a_game_may_present_to_a_window_of_its_own() {
    // The last two are drawn while the device that shows them is on standby.
    const STEPS: [&str; 5] = [
        "strategy split; own draw 1,90,70",
        "own draw 2,90,70",
        "strategy alternate; own draw 3,121,55",
        "strategy single; active 2; own draw 4,121,55",
        "own draw 5,121,55",
    ];
    let (mut wanted, mut complaints) = (Vec::<Picture>::new(), None);
    for group in [
        Group::Single,
        Group::Virtual(2, "bridge"),
        Group::Machine("desktop-on-integrated"),
        Group::Launched(3, "peer"),
    ] {
        let display = Display::new();
        let mut app = Launch::puppet("bevy", &display, group).validated().start();
        app.run("camera; scene still", 4);
        for device in ["bevy", "own"] {
            app.run(&format!("active 7; own open {device}"), 1);
            for (at, orders) in STEPS.into_iter().enumerate() {
                app.run(orders, 5);
                app.run_to_screen();
                if wanted.len() == at {
                    wanted.push(display.last_picture(&mut app, "own", wanted.last()));
                }
                display
                    .shows("own", &wanted[at], 0, &format!("own window {group:?} {device} {at}"))
                    .unwrap();
            }
            app.run("own close", 1);
        }
        finish(app, &mut complaints);
    }
}
