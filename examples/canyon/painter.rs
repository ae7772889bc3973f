//! Drawing the canyon: one triangle per device, with the game's state in push constants.

use bevy::prelude::*;
use bevy_device_group::native::{CameraPass, GroupDevice, Painter};

use crate::{
    common::{Overlay, fullscreen::Fullscreen, round::Round},
    flight::Ship,
};

/// Each device washes its whole area with its colour.
#[derive(Resource, Default)]
pub struct Tinted(pub bool);

/// `Frame` in the shader.
#[repr(C)]
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
struct Frame {
    viewport: [f32; 4],
    area: [f32; 4],
    /// The device's colour, and how much of it washes the area.
    tint: [f32; 4],
    ship: [f32; 3],
    roll: f32,
    score: u32,
    flash: f32,
    crashed: f32,
    outline: f32,
}

pub struct CanyonPainter {
    pipeline: Fullscreen,
    frame: Frame,
}

impl Painter for CanyonPainter {
    fn new(gpu: &GroupDevice) -> Result<Self> {
        Ok(Self {
            pipeline: Fullscreen::new(gpu, include_str!("../../assets/canyon.wgsl"))?,
            frame: Frame::default(),
        })
    }

    fn extract(&mut self, world: &mut World) {
        let (ship, round) = (world.resource::<Ship>(), world.resource::<Round>());
        self.frame = Frame {
            tint: [0.0, 0.0, 0.0, if world.resource::<Tinted>().0 { 0.25 } else { 0.0 }],
            ship: ship.position.to_array(),
            roll: ship.drift.x * 0.07,
            score: round.score,
            flash: ship.flash,
            crashed: f32::from(round.lives == 0),
            outline: if world.resource::<Overlay>().0 { 2.0 } else { 0.0 },
            ..default()
        };
    }

    fn draw(&mut self, pass: &CameraPass) {
        let corners =
            |rect: URect| [rect.min.x, rect.min.y, rect.max.x, rect.max.y].map(|edge| edge as f32);
        self.pipeline.draw(pass, |device| {
            let colour =
                Color::hsla((190.0 + 137.5 * device as f32) % 360.0, 0.9, 0.6, self.frame.tint[3]);
            let area = pass.areas.get(device).unwrap_or_default();
            Frame {
                viewport: corners(pass.viewport),
                area: corners(area),
                tint: colour.to_linear().to_f32_array(),
                ..self.frame
            }
        });
    }
}
