//! `--frames`, `--screenshot`, `--paused`, `--time-after` and `--latency`.

use std::{
    path::Path,
    time::{Duration, Instant, UNIX_EPOCH},
};

use bevy::{
    diagnostic::FrameCount,
    prelude::*,
    render::view::screenshot::{Screenshot, ScreenshotCaptured},
    time::TimeUpdateStrategy,
    window::PrimaryWindow,
};
use bevy_device_group::{CaptureWindow, DeviceGroupStatus, WindowCaptured};

use super::{Setup, figures};

const TIME_STEP: Duration = Duration::from_micros(33_333);
const SCREENSHOT_FRAME: u64 = 30;

#[derive(Resource)]
struct AwaitingScreenshot;

pub fn plugin(app: &mut App) {
    let flags = app.world().resource::<Setup>().flags.clone();
    if flags.paused || flags.frames.is_some() {
        app.insert_resource(TimeUpdateStrategy::ManualDuration(if flags.paused {
            Duration::ZERO
        } else {
            TIME_STEP
        }));
    }
    if flags.screenshot.is_some() {
        app.insert_resource(AwaitingScreenshot)
            .add_message::<WindowCaptured>()
            .add_systems(Update, (ask_for_screenshot, save_capture));
    }
    if flags.latency {
        app.add_systems(First, stamp_updates);
    }
    app.add_systems(Last, (time_frames, finish.run_if(not(resource_exists::<AwaitingScreenshot>))));
}

fn ask_for_screenshot(
    mut commands: Commands,
    setup: Res<Setup>,
    frame: Res<FrameCount>,
    window: Single<Entity, With<PrimaryWindow>>,
    status: Option<Res<DeviceGroupStatus>>,
) {
    if u64::from(frame.0) + 1 != setup.flags.frames.unwrap_or(SCREENSHOT_FRAME) {
        return;
    }
    if status.is_some_and(|status| status.inactive.is_none()) {
        commands.write_message(CaptureWindow(*window));
    } else {
        commands.spawn(Screenshot::primary_window()).observe(
            |shot: On<ScreenshotCaptured>, mut commands: Commands, setup: Res<Setup>| {
                save(&mut commands, &setup, shot.image.clone().try_into_dynamic().ok());
            },
        );
    }
}

fn save_capture(
    mut commands: Commands,
    setup: Res<Setup>,
    mut captures: MessageReader<WindowCaptured>,
) {
    for capture in captures.read() {
        save(
            &mut commands,
            &setup,
            image::RgbaImage::from_raw(capture.size.x, capture.size.y, capture.rgba.clone())
                .map(Into::into),
        );
    }
}

fn save(commands: &mut Commands, setup: &Setup, picture: Option<image::DynamicImage>) {
    let path = setup.flags.screenshot.as_deref().unwrap_or(Path::new(""));
    match picture.unwrap_or_default().to_rgb8().save_with_format(path, image::ImageFormat::Png) {
        Ok(()) => info!("saved {}", path.display()),
        Err(error) => {
            error!("cannot save the screenshot to {}: {error}", path.display());
            commands.write_message(AppExit::error());
        }
    }
    commands.remove_resource::<AwaitingScreenshot>();
}

/// The game's loop is held back by the devices, so in a steady state it runs at their rate.
fn time_frames(
    setup: Res<Setup>,
    frame: Res<FrameCount>,
    mut start: Local<Option<(Instant, Duration)>>,
) {
    let (Some(first), Some(last), frame) =
        (setup.flags.time_after, setup.flags.frames, u64::from(frame.0))
    else {
        return;
    };
    if frame == first {
        *start = Some((Instant::now(), figures::process_time()));
        println!("warm_at_us={}", UNIX_EPOCH.elapsed().unwrap_or_default().as_micros());
    } else if let Some((start, busy)) = start.take_if(|_| frame >= last) {
        let frames = (frame - first) as u32;
        figures::print(start.elapsed() / frames);
        println!(
            "process_ms={:.3}",
            (figures::process_time().saturating_sub(busy) / frames).as_secs_f64() * 1e3
        );
    }
}

/// After the pause the display has shown every earlier frame, so updates and flips pair up.
fn stamp_updates(setup: Res<Setup>, frame: Res<FrameCount>) {
    let (Some(first), frame) = (setup.flags.time_after, u64::from(frame.0)) else { return };
    if frame == first {
        std::thread::sleep(Duration::from_millis(300));
    }
    if frame >= first {
        println!("update_at={:.6}", UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64());
    }
}

fn finish(
    setup: Res<Setup>,
    frame: Res<FrameCount>,
    status: Option<Res<DeviceGroupStatus>>,
    mut exit: MessageWriter<AppExit>,
) {
    let Some(wanted) = setup.flags.frames else { return };
    let (status, updates) = (status.filter(|status| status.inactive.is_none()), u64::from(frame.0));
    let presented =
        status.as_ref().map_or(updates.saturating_sub(1), |status| status.frames_presented);
    let stuck = status
        .iter()
        .flat_map(|status| &status.windows)
        .find(|window| window.mode.is_none() && presented == 0 && updates > 100);
    if let Some(window) = stuck {
        error!("nothing can be presented: {:?}", window.reasons);
        exit.write(AppExit::error());
    } else if presented >= wanted {
        exit.write(AppExit::Success);
    }
}
