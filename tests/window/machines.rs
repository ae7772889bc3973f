//! Machines that people own, as `simgpu` names them: unlike queues, integrated GPUs, little memory.

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    discrete::{grown, settled},
    film::Film,
    native::matrix,
    rig::{Display, Group, Launch, MACHINES, Program},
    trial, trials,
};

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        bevy_matches_stock_on_each,
        an_integrated_gpu_beside_two_cards_costs_nothing,
        a_gpu_that_is_left_out_still_shows_the_window,
        a_refused_swapchain_goes_to_the_next_gpu,
        a_full_gpu_is_named_beforehand,
        no_image_lands_in_a_radeons_window,
        bevy_pins_little_host_memory,
    ];
    trials.extend(MACHINES.map(|(name, _)| {
        trial(format!("machines::matrix::{name}"), move || matrix(Group::Machine(name), &[]))
    }));
    trials
}

fn bevy_matches_stock_on_each() {
    let scenes = ["compute", "taa"];
    let film = Film::record(&scenes);
    for name in ["desktop-on-integrated", "laptop", "geforce-radeon", "arc-geforce"] {
        film.compare(&scenes, "bevy", Group::Machine(name), true);
    }
}

/// Plays a lit scene. Gives the notes, and `simgpu`'s totals.
fn play(launch: Launch, strategy: &str) -> (Program, String, Value) {
    let mut app = launch.start();
    let notes = app.run(&format!("scene pbr; strategy {strategy}"), 40)["notes"].to_string();
    let totals = settled(&mut app, "bevy");
    (app, notes, totals)
}

fn total(totals: &Value, gpu: usize, name: &str) -> u64 {
    totals["gpus"][gpu][name].as_u64().unwrap()
}

fn an_integrated_gpu_beside_two_cards_costs_nothing() {
    let display = Display::new();
    let launch = || Launch::puppet("bevy", &display, Group::Machine("desktop"));
    // Nothing would fit, if its memory counted.
    let (mut app, notes, totals) = play(launch().env("SIMGPU_MEMORY_MB", "9000,9000,1"), "split");
    assert!(
        notes.contains("Simulated GPU 2) is left out") && !notes.contains("memory:"),
        "{notes}"
    );
    let pipelines = [0, 1, 2].map(|gpu| total(&totals, gpu, "pipelines"));
    assert!(pipelines[0] > 0 && pipelines[1..] == [pipelines[0], 0], "{totals}");
    assert_eq!(total(&totals, 2, "devices"), 0, "{totals}");
    app.finish();

    let (mut app, notes, totals) =
        play(launch().env("DEVICE_GROUP_DEVICES", "linked:0,1,2"), "split");
    assert!(!notes.contains("left out") && total(&totals, 2, "pipelines") > 0, "{notes} {totals}");
    app.finish();
}

fn a_gpu_that_is_left_out_still_shows_the_window() {
    let display = Display::new();
    let launch = Launch::puppet("bevy", &display, Group::Machine("laptop"));
    let (mut app, notes, before) = play(launch, "auto");
    assert!(notes.contains("Simulated GPU 0 shows the window, and draws nothing"), "{notes}");
    app.run("", 10);
    let after = settled(&mut app, "bevy");
    assert!(after["flipped_by"] == 0 && total(&after, 0, "pipelines") == 0, "{after}");
    assert_eq!(grown(&before, &after, "bytes_up")[0], 10 * 161 * 91 * 4, "one copy of each frame");
    app.finish();
}

fn a_refused_swapchain_goes_to_the_next_gpu() {
    matrix(Group::Simulated(2), &[("SIMGPU_NO_SWAPCHAIN", "1")]);
    let display = Display::new();
    let launch = |refusing| {
        Launch::puppet("bevy", &display, Group::Simulated(2)).env("SIMGPU_NO_SWAPCHAIN", refusing)
    };
    let (mut app, notes, totals) = play(launch("1"), "split");
    assert!(notes.contains("GPU 0) refused a swapchain") && totals["flipped_by"] == 1, "{notes}");
    app.finish();
    let mut app = launch("3").start();
    app.send("camera");
    app.fails_with(&["swapchain"]);
}

fn a_full_gpu_is_named_beforehand() {
    const WARNING: &str = "(Simulated GPU 1) is about to run out of memory";
    let display = Display::new();
    let launch = || Launch::puppet("bevy", &display, Group::Simulated(2));
    let (mut app, notes, totals) = play(launch(), "split");
    assert!(!notes.contains(WARNING), "{notes}");
    app.finish();
    // The budget is three quarters of the heap, so the game just fits into it.
    let heap = (total(&totals, 1, "most_device_bytes") >> 20) * 7 / 5;
    let (mut app, notes, _) =
        play(launch().env("SIMGPU_MEMORY_MB", format!("9000,{heap}")), "split");
    assert!(notes.contains(WARNING) && !notes.contains("GPU 0) is about"), "{notes}");
    app.finish();
}

fn no_image_lands_in_a_radeons_window() {
    let display = Display::new();
    for vendors in ["nvidia,amd", "amd,nvidia"] {
        let launch = Launch::puppet("bevy", &display, Group::Simulated(2));
        let (mut app, _, totals) = play(launch.env("SIMGPU_VENDOR", vendors), "split");
        assert_eq!([0, 1].map(|gpu| total(&totals, gpu, "window_bytes")), [0, 0], "{totals}");
        app.finish();
    }
}

/// Some kernels check every pinned page on every submit.
fn bevy_pins_little_host_memory() {
    const MOST: u64 = 12 << 20;
    let display = Display::new();
    for strategy in ["split", "alternate"] {
        let launch = Launch::puppet("bevy", &display, Group::Machine("radeons"));
        let (mut app, ..) = play(launch, strategy);
        app.run("scene changing-assets", 60);
        let of_both = |line: &Value| [0, 1].map(|gpu| total(line, gpu, "pinned_bytes"));
        let peak = app.report().iter().flat_map(of_both).max();
        assert!(peak.is_some_and(|peak| peak <= MOST), "{strategy}: {peak:?}");
        app.finish();
    }
}
