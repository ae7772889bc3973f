//! What the windowed examples share: flags, keys, scripted runs and the rules of a round.

#![allow(dead_code, unused_imports, reason = "each example uses a part of it")]

mod cpu;
pub mod engine;
mod figures;
mod flags;
pub mod fullscreen;
mod keys;
pub mod passes;
pub mod round;
mod scripted;

use bevy::prelude::*;
use bevy_device_group::{DeviceGroupError, GroupInfo, prelude::*, survey};
pub use flags::Flags;
pub use keys::{HINTS, Overlay, axis};

/// What an example learns of the machine before it builds its app.
#[derive(Resource, Clone)]
pub struct Setup {
    pub flags: Flags,
    pub devices: DeviceSelection,
    pub device_count: usize,
    /// The driver renders on the CPU, so the example picks a small window and a low quality.
    pub software: bool,
}

impl Setup {
    /// `topology` wires the virtual devices that stand in where the machine has one GPU.
    pub fn new(flags: Flags, topology: Topology) -> Self {
        Self::look(flags, topology).unwrap_or_else(|error| {
            eprintln!("error: {error}");
            std::process::exit(1)
        })
    }

    fn look(flags: Flags, topology: Topology) -> Result<Self, DeviceGroupError> {
        let mut devices = DeviceSelection::Virtual { count: 2, topology }.with_env()?;
        if std::env::var_os("DEVICE_GROUP_DEVICES")
            .is_none_or(|value| value.to_string_lossy().trim().is_empty())
        {
            let has_several = |all: Vec<GroupInfo>| all.iter().any(|it| it.devices.len() > 1);
            if has_several(survey(DeviceSelection::Auto)?) {
                devices = DeviceSelection::Auto;
            } else if survey(DeviceSelection::Linked).is_ok_and(has_several) {
                devices = DeviceSelection::Linked;
            } else {
                eprintln!(
                    "This machine has one GPU worth drawing on, so the example uses virtual:2."
                );
            }
        }
        let group = survey(devices)?.into_iter().next();
        let (device_count, software) =
            group.map_or((1, false), |group| (group.devices.len(), group.software));
        Ok(Self { flags, devices, device_count, software })
    }

    pub fn size(&self, on_hardware: UVec2, on_software: UVec2) -> UVec2 {
        self.flags.size.unwrap_or(if self.software { on_software } else { on_hardware })
    }

    pub fn window(&self, title: &str, size: UVec2) -> Window {
        let is_timed = self.flags.frames.is_some() && !self.flags.latency;
        let present_mode = if is_timed && !*cpu::KEEPS_DEFAULTS {
            bevy::window::PresentMode::AutoNoVsync
        } else {
            default()
        };
        Window {
            title: title.into(),
            resolution: bevy::window::WindowResolution::from(size).with_scale_factor_override(1.0),
            present_mode,
            resize_constraints: WindowResizeConstraints {
                min_width: 1.0,
                min_height: 1.0,
                ..default()
            },
            ..default()
        }
    }

    /// An app with one camera, and without Bevy's renderer.
    pub fn native_app(mut self, window: Window, strategy: Strategy) -> App {
        use bevy::{
            a11y::AccessibilityPlugin, diagnostic::FrameCountPlugin, input::InputPlugin,
            log::LogPlugin, time::TimePlugin, winit::WinitPlugin,
        };
        let mut app = App::new();
        app.add_plugins((
            LogPlugin::default(),
            TaskPoolPlugin::default(),
            FrameCountPlugin,
            TimePlugin,
            InputPlugin,
        ))
        .add_plugins((
            WindowPlugin { primary_window: Some(window), ..default() },
            AccessibilityPlugin,
            WinitPlugin::default(),
        ));
        app.world_mut().spawn(Camera::default());
        self.flags.stock = false;
        self.finish(&mut app, strategy);
        app
    }

    /// Adds the plugin and all that the flags and the common keys need.
    pub fn finish(self, app: &mut App, strategy: Strategy) {
        if !self.flags.stock {
            app.add_plugins(DeviceGroupPresentPlugin);
        }
        app.insert_resource(
            DeviceGroupConfig::default().with_devices(self.devices).with_strategy(strategy),
        )
        .init_resource::<PresentModeRequest>()
        .insert_resource(bevy::winit::WinitSettings::continuous())
        .insert_resource(Overlay(!self.flags.no_overlay))
        .insert_resource(self)
        .add_plugins((keys::plugin, scripted::plugin, cpu::FewCoresPlugin));
    }
}

/// A run condition: the game plays itself.
pub fn is_scripted(setup: Res<Setup>) -> bool {
    setup.flags.frames.is_some()
}
