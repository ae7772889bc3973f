//! What real drivers do and lavapipe does not, on `simgpu`: other surface formats, rotated surfaces,
//! exclusive full screen, dedicated allocations, and clocks that differ.

use std::{path::Path, time::Duration};

use bevy::color::Srgba;
use bevy_device_group::ash::vk::{
    ColorSpaceKHR as Space, Format, SurfaceTransformFlagsKHR as Transform,
};
use image::imageops::{flip_horizontal, rotate90};
use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    rig::{Display, Group, Launch, Picture, Program, differences, eventually},
    trials,
};

const PATIENCE: Duration = Duration::from_secs(20);

pub fn all() -> Vec<Trial> {
    trials![
        every_surface_format_shows_the_picture,
        a_rotated_surface_shows_it_upright,
        exclusive_full_screen_is_claimed_once_or_done_without,
        a_driver_that_wants_dedicated_allocations_gets_them,
        a_trace_puts_different_clocks_on_one_axis,
    ]
}

/// What lavapipe's own swapchain shows.
fn plain_picture(kind: &str, scene: &str) -> Picture {
    let display = Display::new();
    let mut app = Launch::puppet(kind, &display, Group::Single).start();
    app.run(scene, 30);
    let picture = display.next_picture("main", None);
    app.finish();
    picture
}

fn half(bits: u16) -> f32 {
    let (exponent, fraction) = (i32::from(bits >> 10 & 31), f32::from(bits & 1023) / 1024.0);
    (fraction + f32::from(exponent > 0)) * 2_f32.powi(exponent.max(1) - 15)
}

/// What someone in front of the simulated display sees: its last image, with the transform undone.
fn seen(path: &Path, (format, space): (Format, Space)) -> Option<Picture> {
    let file = std::fs::read(path).ok()?;
    let word = |at: u32| u32::from_le_bytes(file[at as usize..][..4].try_into().unwrap());
    let [width, height, transform, pitch] = [0, 4, 8, 12].map(word);
    let mut picture = Picture::from_fn(width, height, |x, y| {
        let row = 16 + y * pitch;
        let field = |bits: u32, at: u32| {
            (word(row + 4 * x) >> (bits * at) & ((1 << bits) - 1)) as f32 / ((1 << bits) - 1) as f32
        };
        let values = match format {
            Format::B8G8R8A8_SRGB => [2, 1, 0].map(|at| field(8, at)),
            Format::R8G8B8A8_SRGB | Format::R8G8B8A8_UNORM => [0, 1, 2].map(|at| field(8, at)),
            Format::A2B10G10R10_UNORM_PACK32 => [0, 1, 2].map(|at| field(10, at)),
            Format::A2R10G10B10_UNORM_PACK32 => [2, 1, 0].map(|at| field(10, at)),
            _ => [0, 2, 4].map(|at| half(word(row + 8 * x + at) as u16)),
        };
        let encoded = |value| {
            if space == Space::SRGB_NONLINEAR {
                value
            } else {
                Srgba::gamma_function_inverse(value)
            }
        };
        values.map(|value| (encoded(value) * 255.0).round() as u8).into()
    });
    // The flags are the four clockwise turns, and then the same after a mirror.
    let flag = transform.trailing_zeros();
    (flag % 4..4).for_each(|_| picture = rotate90(&picture));
    Some(if flag >= 4 { flip_horizontal(&picture) } else { picture })
}

/// Runs each route to the display, and looks at what arrives.
fn assert_shows(
    launch: Launch,
    scene: &str,
    wanted: &Picture,
    format: (Format, Space),
    tolerance: u8,
    case: &str,
) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("screen");
    let mut app = launch.env("SIMGPU_SCREEN", &path).start();
    app.run(scene, 20);
    for route in [
        "single; require local",
        "split; require local",
        "split; require sum",
        "alternate; require remote",
    ] {
        app.run(&format!("strategy {route}"), 8);
        std::fs::remove_file(&path).unwrap();
        app.run("", 3);
        let wrong = || differences(&seen(&path, format).unwrap_or_default(), wanted, tolerance);
        let result =
            eventually(PATIENCE, || Some(wrong()).filter(|&count| count > 0).map_or(Ok(()), Err));
        assert_eq!(result, Ok(()), "{case} {route}: {}", app.tail());
    }
    app.finish();
}

fn every_surface_format_shows_the_picture() {
    const ENCODED: Space = Space::SRGB_NONLINEAR;
    let all = [
        (Format::R8G8B8A8_UNORM, ENCODED),
        (Format::A2B10G10R10_UNORM_PACK32, ENCODED),
        (Format::R8G8B8A8_SRGB, ENCODED),
        (Format::A2R10G10B10_UNORM_PACK32, ENCODED),
        (Format::R16G16B16A16_SFLOAT, ENCODED),
        (Format::R16G16B16A16_SFLOAT, Space::EXTENDED_SRGB_LINEAR_EXT),
    ];
    let display = Display::new();
    for (kind, scene, formats) in
        [("native", "camera", &all[..]), ("bevy", "camera; scene still", &all[..2])]
    {
        let wanted = plain_picture(kind, scene);
        for &(format, space) in formats {
            let launch = Launch::puppet(kind, &display, Group::Simulated(2))
                .env("SIMGPU_FORMAT", format!("{},{}", format.as_raw(), space.as_raw()));
            // lavapipe lacks the instance extension that would make the other space valid.
            let launch = if space == ENCODED { launch.validated() } else { launch };
            // These blits decode sRGB, which lavapipe approximates.
            let tolerance = u8::from(space != ENCODED || format == Format::R8G8B8A8_SRGB);
            assert_shows(
                launch,
                scene,
                &wanted,
                (format, space),
                tolerance,
                &format!("{kind} {format:?} {space:?}"),
            );
        }
    }
    let launch = Launch::puppet("native", &display, Group::Simulated(1));
    let mut app =
        launch.env("SIMGPU_FORMAT", format!("{},0", Format::R5G6B5_UNORM_PACK16.as_raw())).start();
    app.send("camera");
    app.fails_with(&["8-bit, 10-bit or half-float"]);
}

fn a_rotated_surface_shows_it_upright() {
    let (display, wanted) = (Display::new(), plain_picture("native", "camera"));
    let only = (1..8).map(|flag| (1_u32 << flag, 1 << flag));
    for (current, supported) in only.chain([(Transform::ROTATE_90.as_raw(), 0xff)]) {
        let transforms = format!("{current},{supported}");
        let launch = Launch::puppet("native", &display, Group::Simulated(2)).validated();
        let launch = launch.env("SIMGPU_TRANSFORM", &transforms);
        assert_shows(
            launch,
            "camera",
            &wanted,
            (Format::B8G8R8A8_SRGB, Space::SRGB_NONLINEAR),
            0,
            &transforms,
        );
    }
}

/// The first GPU's totals, after some frames that must all be presented.
fn totals_after(app: &mut Program, orders: &str) -> Value {
    app.run(orders, 20);
    app.present(30);
    app.report().pop().unwrap()["gpus"][0].clone()
}

fn exclusive_full_screen_is_claimed_once_or_done_without() {
    for count in [1, 2] {
        for answer in ["grant", "refuse", "fail", "unsupported"] {
            let display = Display::new();
            let launch = Launch::puppet("native", &display, Group::Simulated(count));
            let mut app = launch.env("SIMGPU_FULL_SCREEN", answer).start();
            app.run("camera", 10);
            for (order, holds) in [
                ("fullscreen", answer == "grant"),
                ("vsync", answer == "grant"),
                ("windowed", false),
            ] {
                let (first, later) = (totals_after(&mut app, order), totals_after(&mut app, ""));
                let case = format!("{count} {answer} {order}: {first} {later}");
                assert!(
                    later["holds_full_screen"] == holds
                        && later["swapchains"] == first["swapchains"],
                    "{case}"
                );
            }
            app.finish();
            assert_eq!(app.said("was refused"), ["refuse", "fail"].contains(&answer), "{answer}");
        }
    }
}

fn a_driver_that_wants_dedicated_allocations_gets_them() {
    let (display, wanted) = (Display::new(), plain_picture("native", "camera"));
    let launch = Launch::puppet("native", &display, Group::Simulated(2)).validated();
    let mut app = launch.env("SIMGPU_DEDICATING", "2").start();
    app.run("camera; strategy split", 10);
    display.shows("main", &wanted, 0, "dedicated").unwrap();
    app.finish();
    let gpus = app.report().pop().unwrap()["gpus"].clone();
    assert!(gpus[0]["dedicated"] == 0 && gpus[1]["dedicated"].as_u64() >= Some(2), "{gpus}");
}

/// The devices' clocks are 17 seconds apart. A frame is submitted as soon as the slow device has finished
/// the last but one, so the least error in that device's favour would put an effect before its cause.
fn a_trace_puts_different_clocks_on_one_axis() {
    let (display, file) = (Display::new(), tempfile::NamedTempFile::new().unwrap());
    for (slow, fast) in [(0, 1), (1, 0)] {
        let launch = Launch::puppet("native", &display, Group::Simulated(2));
        let launch =
            launch.env("SIMGPU_NS_PER_PIXEL", "100").env("VKLINK_DELAY", format!("{slow}:200"));
        let mut app = launch.env("DEVICE_GROUP_TRACE", file.path()).start();
        app.run("camera; strategy split; weights", 8);
        app.finish();
        let events: Vec<Value> =
            serde_json::from_slice(&std::fs::read(file.path()).unwrap()).unwrap();
        // The start and the end of each frame's drawing, in seconds.
        let [slow, fast] = [slow, fast].map(|device| {
            let own =
                events.iter().filter(|it| it["tid"] == device && !it["args"]["camera"].is_null());
            let seconds = |it: &Value, name: &str| it[name].as_f64().unwrap() * 1e-6;
            let span = |it| (seconds(it, "ts"), seconds(it, "ts") + seconds(it, "dur"));
            own.map(span).collect::<Vec<_>>()
        });
        assert!(slow.len() >= 4 && fast.len() >= 4 && slow[0].0 >= 0.2, "{slow:?} {fast:?}");
        let is_causal = slow.iter().zip(&fast[2..]).all(|(cause, effect)| cause.1 <= effect.0);
        assert!(is_causal, "{slow:?} {fast:?}");
    }
}
