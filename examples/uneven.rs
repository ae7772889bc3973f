//! A small painter whose cost lies 80% in the lower half. Watch the split line find it.

mod common;

use bevy::prelude::*;
use bevy_device_group::{
    native::{CameraPass, GroupDevice, Painter, PainterPlugin},
    prelude::*,
};
use clap::Parser;
use common::{Flags, Setup, fullscreen::Fullscreen};

const SHADER: &str = "
struct Constants { height: f32, hue: f32 }
var<immediate> constants: Constants;

@fragment
fn fragment(@builtin(position) pixel: vec4f) -> @location(0) vec4f {
    var at = pixel.xy / constants.height * 8.0;
    for (var steps = select(100, 400, pixel.y > constants.height / 2.0); steps > 0; steps--) {
        at += 0.01 * sin(at.yx);
    }
    return vec4f((0.55 + 0.45 * cos(constants.hue + vec3f(0.0, 2.1, 4.2))) * (0.6 + 0.3 * sin(at.x + at.y)), 1.0);
}";

struct Swirl(Fullscreen);

impl Painter for Swirl {
    fn new(gpu: &GroupDevice) -> Result<Self> {
        Ok(Self(Fullscreen::new(gpu, SHADER)?))
    }

    fn extract(&mut self, _: &mut World) {}

    fn draw(&mut self, pass: &CameraPass) {
        self.0.draw(pass, |device| [pass.viewport.height() as f32, device as f32 * 2.4]);
    }
}

fn main() -> AppExit {
    let setup = Setup::new(Flags::parse(), Topology::Bridge);
    let window = setup.window("uneven", setup.size(UVec2::new(1280, 720), UVec2::new(320, 360)));
    setup.native_app(window, Strategy::Split).add_plugins(PainterPlugin::<Swirl>::default()).run()
}
