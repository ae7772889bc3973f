//! A live view of the group, drawn with `bevy_ui`.

mod outlines;
mod panel;

use bevy_app::{App, Plugin, Startup, Update};
use bevy_color::Color;
use bevy_ecs::{prelude::*, reflect::ReflectResource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

use crate::DeviceGroupStatus;

/// Outlines each device's area in its colour, and shows each device's load, the frame times, and
/// what was negotiated. It needs Bevy's UI and default font.
#[derive(Debug, Clone, Copy, Default)]
pub struct DeviceGroupOverlayPlugin;

/// Steers the overlay.
#[derive(Resource, Debug, Clone, PartialEq, Eq, Reflect)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct DeviceGroupOverlay {
    /// Whether it is shown.
    pub visible: bool,
    /// The game's key hints, shown at the foot of the panel. The overlay itself takes no keys.
    pub hints: String,
}

impl Default for DeviceGroupOverlay {
    fn default() -> Self {
        Self { visible: true, hints: String::new() }
    }
}

impl Plugin for DeviceGroupOverlayPlugin {
    fn build(&self, app: &mut App) {
        app.init_resource::<DeviceGroupOverlay>()
            .register_type::<DeviceGroupOverlay>()
            .add_systems(Startup, panel::spawn)
            .add_systems(
                Update,
                (panel::update, outlines::update).run_if(resource_exists::<DeviceGroupStatus>),
            );
    }
}

/// Steps of the golden angle keep any number of neighbours apart.
fn device_colour(device: usize) -> Color {
    Color::hsl((190.0 + 137.5 * device as f32) % 360.0, 0.9, 0.6)
}
