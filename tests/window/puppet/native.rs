//! The puppet on the native path. It paints noise, in which any misplaced or stale pixel shows.

#[path = "../../../examples/common/fullscreen.rs"]
mod fullscreen;

use bevy::{ecs::entity::EntityHashMap, prelude::*};
use bevy_device_group::{
    DeviceGroupPresentPlugin,
    native::{CameraPass, GroupDevice, Painter, PainterPlugin},
};
use fullscreen::Fullscreen;

use super::Tick;

const SHADER: &str = "
struct Constants { corner: vec2u, seed: u32, holes: u32, flat: u32, heavy_from: u32, light: u32, heavy: u32 }
var<immediate> constants: Constants;

@fragment
fn fragment(@builtin(position) position: vec4f) -> @location(0) vec4f {
    let pixel = vec2u(position.xy) - constants.corner;
    var hash = pixel.x * 73856093u + pixel.y * 19349663u + constants.seed * 83492791u + 1u;
    for (var round = select(constants.light, constants.heavy, pixel.y >= constants.heavy_from); round > 0u; round--) {
        hash = (hash ^ (hash >> 15u)) * 2246822519u;
    }
    if constants.holes != 0u && hash >> 31u == 0u {
        discard;
    }
    return vec4f(unpack4x8unorm(select(hash, constants.flat, constants.flat != 0u)).rgb, 1.0);
}";

/// `devices` paints each device's colour; `even` and `uneven` are costly; `stall` and `panic` misbehave.
#[derive(Resource, Default, Clone)]
pub struct Mood(pub String);

pub fn build(app: &mut App, windows: WindowPlugin) {
    app.add_plugins((
        bevy::log::LogPlugin::default(),
        TaskPoolPlugin::default(),
        bevy::time::TimePlugin,
        bevy::input::InputPlugin,
    ))
    .add_plugins((windows, bevy::a11y::AccessibilityPlugin, bevy::winit::WinitPlugin::default()))
    .add_plugins((DeviceGroupPresentPlugin, PainterPlugin::<Noise>::default()))
    .init_resource::<Mood>();
}

struct Noise {
    pipeline: Fullscreen,
    /// Each camera's seed, and whether it leaves holes.
    cameras: EntityHashMap<(u32, bool)>,
    mood: Mood,
}

impl Painter for Noise {
    fn new(gpu: &GroupDevice) -> Result<Self> {
        Ok(Self { pipeline: Fullscreen::new(gpu, SHADER)?, cameras: default(), mood: default() })
    }

    fn extract(&mut self, world: &mut World) {
        let tick = world.resource::<Tick>().0;
        let describe = |(entity, camera): (Entity, &Camera)| {
            (
                entity,
                (
                    tick * 16 + camera.order as u32,
                    matches!(camera.clear_color, ClearColorConfig::None),
                ),
            )
        };
        self.cameras = world.query::<(Entity, &Camera)>().iter(world).map(describe).collect();
        self.mood = world.resource::<Mood>().clone();
    }

    fn draw(&mut self, pass: &CameraPass) {
        let ((seed, holes), mood) = (self.cameras[&pass.camera], self.mood.0.as_str());
        assert_ne!(mood, "panic", "the painter's own panic");
        if mood == "stall" {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        let (light, heavy) = match mood {
            "even" => (1500, 1500),
            "uneven" => (600, 2400),
            _ => (3, 3),
        };
        // Each channel of a device's colour is one bit of its number plus one.
        let flat = |device: usize| {
            (0..3).map(|bit| (((device as u32 + 1) >> bit & 1) * 255) << (8 * bit)).sum::<u32>()
                * u32::from(mood == "devices")
        };
        self.pipeline.draw(pass, |device| {
            [
                pass.viewport.min.x,
                pass.viewport.min.y,
                seed,
                holes.into(),
                flat(device),
                pass.viewport.height() / 2,
                light,
                heavy,
            ]
        });
    }
}
