//! A driver's own group, which nobody has asked for, and every reason to leave it alone.

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    puppet,
    rig::{Display, Group, Launch, Picture, Program, simgpu_manifest},
    trials,
    version::ADD_VULKAN_CALLBACK,
};

const GROUP: Group = Group::Launched(2, "bridge");

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        a_group_without_bevys_gpu_is_left_alone,
        a_group_that_fails_its_rehearsal_costs_the_game_nothing,
        a_group_that_fails_later_is_given_up,
        a_hidden_window_does_not_hold_up_the_start,
        the_wrong_order_is_only_a_warning,
    ];
    if ADD_VULKAN_CALLBACK.is_some() {
        trials.extend(trials![vulkan_callbacks_run_or_are_named]);
    }
    trials
}

/// Shows a scene that stands still. Gives the status.
fn run_scene(app: &mut Program, scene: &str, frames: u32) -> Value {
    app.run(&format!("scene {scene}; freeze"), frames);
    // The change of size wipes older pictures off the screen.
    app.run("size 80x50", 3);
    app.run("size 161x91", 6)
}

/// The same, with the picture. Bevy must have rendered every frame, which it does not while it changes devices.
fn play(app: &mut Program, display: &Display, scene: &str, frames: u32) -> (Value, Picture) {
    let status = run_scene(app, scene, frames);
    (status, display.last_picture(app, "main", None))
}

fn assert_stock(status: &Value, why: &str) {
    assert!(status["inactive"].to_string().contains(why), "{why}: {status}");
    assert!(status["devices"][0].is_null() && status["windows"][0].is_null(), "{status}");
}

/// The group is of lavapipe, and Bevy prefers the discrete GPU beside it.
fn a_group_without_bevys_gpu_is_left_alone() {
    let (display, folder) = (Display::new(), tempfile::tempdir().unwrap());
    let discrete = simgpu_manifest(folder.path().join("simgpu.json"));
    let script = r#"export VK_DRIVER_FILES="$VK_DRIVER_FILES:$1"; exec "$0""#;
    let paths = [std::env::current_exe().unwrap(), discrete].map(|it| it.display().to_string());
    let arguments = ["-c".into(), script.into()].into_iter().chain(paths);
    let launch = Launch::installed("sh", arguments, &display, GROUP).env(puppet::VARIABLE, "bevy");
    let mut app = launch.env("SIMGPU_COUNT", "1").start();
    assert_stock(
        &play(&mut app, &display, "2d", 8).0,
        "Simulated GPU 0, which is in no device group",
    );
    app.finish();
}

/// Each fault must leave stock Bevy's picture.
fn survives(scene: &str, frames: u32, faults: &[(&str, &str)]) {
    let display = Display::new();
    let mut stock = Launch::puppet("stock", &display, Group::Single).start();
    let wanted = play(&mut stock, &display, scene, frames).1;
    stock.finish();
    for (fault, why) in faults {
        let mut app = Launch::puppet("bevy", &display, GROUP).env("VKLINK_FAULTS", fault).start();
        assert_stock(&run_scene(&mut app, scene, frames), why);
        display.shows("main", &wanted, 0, fault).unwrap();
        app.finish();
    }
}

/// Bevy could not take a skinned mesh to another device.
fn a_group_that_fails_its_rehearsal_costs_the_game_nothing() {
    let faults = [
        ("create-swapchain@0=out-of-device-memory", "vkCreateSwapchainKHR"),
        ("acquire@0=device-lost", "vkAcquireNextImage2KHR"),
        ("present@0=out-of-host-memory", "vkQueuePresentKHR"),
    ];
    survives("skinning", 6, &faults);
}

/// The rehearsal has the first acquire, so the second is that of the game's first frame.
fn a_group_that_fails_later_is_given_up() {
    let faults = [
        ("acquire@1=device-lost", "ERROR_DEVICE_LOST"),
        ("present@6=out-of-device-memory", "vkQueuePresentKHR"),
    ];
    survives("stacked", 16, &faults);
}

fn a_hidden_window_does_not_hold_up_the_start() {
    let display = Display::new();
    let mut app = Launch::puppet("hidden", &display, GROUP).start();
    let status = app.run("camera", 4);
    assert!(status["inactive"].is_null() && status["devices"][1].is_string(), "{status}");
    app.finish();
}

fn the_wrong_order_is_only_a_warning() {
    let display = Display::new();
    let mut app = Launch::puppet("wrong-order", &display, GROUP).start();
    assert_stock(&play(&mut app, &display, "2d", 8).0, "right after DefaultPlugins");
    app.finish();
}

fn vulkan_callbacks_run_or_are_named() {
    let display = Display::new();
    let mut unasked = Launch::puppet("vulkan-callbacks", &display, GROUP).start();
    assert_stock(&play(&mut unasked, &display, "2d", 8).0, "RawVulkanInitSettings");
    assert!(unasked.said("the callback has run"));
    unasked.finish();

    let mut asked =
        Launch::puppet("vulkan-callbacks", &display, Group::Virtual(2, "bridge")).start();
    let (status, _) = play(&mut asked, &display, "2d", 8);
    assert!(
        status["inactive"].is_null() && status["notes"].to_string().contains("DLSS"),
        "{status}"
    );
    asked.finish();

    // The feature alone is no reason.
    let mut plain = Launch::puppet("bevy", &display, GROUP).start();
    assert!(plain.run("camera", 4)["inactive"].is_null());
    plain.finish();
}
