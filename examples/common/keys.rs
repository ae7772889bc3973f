//! The keys that steer the plugin.

use bevy::{prelude::*, window::WindowMode};
use bevy_device_group::prelude::*;

use super::Setup;

pub const HINTS: &str =
    "1 single 2 split 3 alternate\n4 per-camera 0 auto M mode\nX axis B balance P pace O hide";

/// Whether the devices' areas are shown.
#[derive(Resource)]
pub struct Overlay(pub bool);

pub fn plugin(app: &mut App) {
    app.add_systems(Startup, apply_flags).add_systems(Update, (steer, toggle_full_screen));
}

/// -1, 0 or 1, from two keys. A tap that starts and ends within one slow frame counts.
pub fn axis(keys: &ButtonInput<KeyCode>, less: &[KeyCode], more: &[KeyCode]) -> f32 {
    let held = |codes: &[KeyCode]| {
        f32::from(codes.iter().any(|&key| keys.pressed(key) || keys.just_pressed(key)))
    };
    held(more) - held(less)
}

fn apply_flags(setup: Res<Setup>, mut config: ResMut<DeviceGroupConfig>) {
    config.pacing = !setup.flags.unpaced;
    config.balancing = setup.flags.weights.clone().map_or(Balancing::Measured, Balancing::Weights);
}

fn steer(
    keys: Res<ButtonInput<KeyCode>>,
    mut config: ResMut<DeviceGroupConfig>,
    mut request: ResMut<PresentModeRequest>,
    mut overlay: ResMut<Overlay>,
    mut exit: MessageWriter<AppExit>,
) {
    use GroupPresentMode::*;
    for key in keys.get_just_pressed() {
        match key {
            KeyCode::Digit0 => config.strategy = Strategy::Auto,
            KeyCode::Digit1 => config.strategy = Strategy::Single,
            KeyCode::Digit2 => config.strategy = Strategy::Split,
            KeyCode::Digit3 => config.strategy = Strategy::Alternate,
            KeyCode::Digit4 => config.strategy = Strategy::PerCamera,
            KeyCode::KeyM => {
                let cycle =
                    [None, Some(Local), Some(Remote), Some(Sum), Some(LocalMultiDevice), None];
                let next = cycle
                    .into_iter()
                    .skip_while(|mode| mode.as_ref() != request.modes.first())
                    .nth(1);
                *request = PresentModeRequest::prefer(next.flatten());
                request.modes.iter().for_each(|mode| info!("asking for {mode}"));
            }
            KeyCode::KeyX => {
                config.split_axis = if config.split_axis == SplitAxis::Rows {
                    SplitAxis::Columns
                } else {
                    SplitAxis::Rows
                }
            }
            KeyCode::KeyB => {
                config.balancing = if config.balancing == Balancing::Measured {
                    Balancing::Weights(Vec::new())
                } else {
                    Balancing::Measured
                }
            }
            KeyCode::KeyP => config.pacing ^= true,
            KeyCode::KeyO => overlay.0 ^= true,
            KeyCode::Escape => _ = exit.write(AppExit::Success),
            _ => {}
        }
    }
}

fn toggle_full_screen(keys: Res<ButtonInput<KeyCode>>, mut window: Single<&mut Window>) {
    if keys.just_pressed(KeyCode::F11) {
        window.mode = match window.mode {
            WindowMode::Windowed => {
                WindowMode::Fullscreen(MonitorSelection::Primary, VideoModeSelection::Current)
            }
            _ => WindowMode::Windowed,
        };
    }
}
