//! The tests that `scripts/bundle` takes to a GPU server. They run on the machine's own drivers, with no
//! display and no validation layer.

use std::sync::LazyLock;

use libtest_mimic::Trial;

use crate::{
    any_game, compute,
    engine::{STANDBY_AND_WAKING, SUITES},
    film::{EVERY_PLAN, Film, Script},
    headless,
    rig::{Group, Launch, differences},
    techniques, trial, trials,
};

/// Holds the value of `DEVICE_GROUP_DEVICES` that is compared with stock Bevy.
const VARIABLE: &str = "SERVER_DEVICES";
const ONE: Group = Group::Own("single");

static GROUP: LazyLock<Group> =
    LazyLock::new(|| Group::Own(std::env::var(VARIABLE).map_or("virtual:2", |it| it.leak())));

/// All but one repeat tests in windows, and so are left to the bundle.
pub fn all() -> Vec<Trial> {
    let mut trials = trials![random_work, read_backs, path_tracer, standby];
    for (name, scenes) in SUITES {
        let scenes: Vec<_> = scenes.iter().copied().filter(|&it| it != "two-windows").collect();
        trials.push(trial(format!("server::{name}"), move || matches_stock(EVERY_PLAN, &scenes)));
    }
    for ((scenes, plans), number) in techniques::mixtures(6, 3).into_iter().zip(1..) {
        trials.push(trial(format!("server::mixtures_{number}"), move || {
            matches_stock(&plans, &Vec::from_iter(scenes.iter().map(String::as_str)))
        }));
    }
    trials.extend(trials![stock_bevy_agrees_with_itself, half_of_plaza]);
    [trials![a_lit_scene_under_ui], crate::run_by("scripts/check-bundle", VARIABLE, trials)]
        .into_iter()
        .flatten()
        .collect()
}

/// The film is of Bevy's own renderer, with the plugin standing aside. One mixture with two cameras changes on that
/// renderer too when the plugin's components and systems are merely there, which says nothing of a GPU.
fn matches_stock(script: Script, scenes: &[&str]) {
    Film::offscreen(script, scenes, "offscreen").compare(scenes, "offscreen", *GROUP, false);
}

fn a_lit_scene_under_ui() {
    matches_stock(EVERY_PLAN, &["stacked"]);
}

fn standby() {
    matches_stock(STANDBY_AND_WAKING, &["compressed", "changing-assets", "trails-msaa"]);
}

/// A GPU may order atomics differently in each run. If this fails, other failures may not be the plugin's.
fn stock_bevy_agrees_with_itself() {
    let scenes = ["oit", "occlusion-culling", "auto-exposure", "taa"];
    Film::offscreen(EVERY_PLAN, &scenes, "offscreen-stock").compare(
        &scenes,
        "offscreen-stock",
        ONE,
        false,
    );
}

fn windowless(group: Group) -> Launch {
    Launch::windowless("windowless", group)
}

fn random_work() {
    any_game::random_work_agrees([ONE, *GROUP].map(windowless));
}

fn read_backs() {
    headless::read_backs_match_stock(windowless, ONE, &[*GROUP]);
}

fn path_tracer() {
    let [stock, shared] = [ONE, *GROUP].map(|group| compute::traced_picture(group, |it| it));
    assert_eq!(differences(&stock, &shared, 0), 0);
}

/// A measurement, which prints a line of the report. `PLAZA_SIZE` is the frame's, and `PLAZA_DELAY` the
/// milliseconds for which the second device holds each batch back, so that the two never share the GPU.
fn half_of_plaza() {
    const FRAMES: usize = 15;
    let setting = |name, default: &str| std::env::var(name).unwrap_or(default.into());
    let size = setting("PLAZA_SIZE", "3840x2160");
    let launch = Launch::windowless("offscreen", Group::Own("virtual:2")).env("VKLINK_STRICT", "");
    let mut app = launch.env("VKLINK_DELAY", format!("1:{}", setting("PLAZA_DELAY", "30"))).start();
    app.run(&format!("plaza {size}; strategy single; weights; in-flight 1"), 10);
    let mut time = |strategy: &str, devices: usize| {
        app.run(&format!("strategy {strategy}"), 6);
        let frame = |_| {
            let latest = &app.run("", 1)["latest"];
            let of = |device| latest[format!("device_group/gpu_time/{device}")].as_f64().unwrap();
            (0..devices).map(of).sum::<f64>() / devices as f64
        };
        let mut times: Vec<f64> = (0..FRAMES).map(frame).collect();
        times.sort_by(f64::total_cmp);
        times[FRAMES / 2]
    };
    let (whole, half) = (time("single", 1), time("split", 2));
    app.finish();
    assert!(whole > 0.0 && half > 0.0, "the GPU's timestamps do not advance");
    println!(
        "figure: Half of `plaza` at {size} takes {:.2} of the GPU time of all of it: {half:.2} against {whole:.2} ms.",
        half / whole
    );
}
