//! Cameras that draw to images, which are read back every frame.

use bevy::{
    anti_alias::taa::TemporalAntiAliasing,
    camera::{Hdr, RenderTarget},
    post_process::bloom::Bloom,
    prelude::*,
    render::{
        gpu_readback::{Readback, ReadbackComplete},
        render_resource::{TextureFormat, TextureUsages},
    },
};

use super::{
    Heard,
    stage::{Prop, Stage},
};

impl Stage<'_, '_> {
    /// Each picture is heard as its camera's number and a digest. The first has history, the second
    /// is of floats, and the third has bloom.
    pub fn sensors(&mut self, material: StandardMaterial, count: u32) {
        for number in 0..count {
            let format = if number == 1 {
                TextureFormat::Rgba16Float
            } else {
                TextureFormat::Rgba8UnormSrgb
            };
            // Rows of whole 256 bytes, so that no padding is read back.
            let mut image = Image::new_target_texture(64, 40 + 4 * number, format, None);
            image.texture_descriptor.usage |= TextureUsages::COPY_SRC;
            let image = self.images.add(image);
            let camera = Camera { order: number as isize, ..default() };
            let parts = (camera, RenderTarget::Image(image.clone().into()));
            match number {
                0 if count == 1 => self.pbr(material.clone(), parts),
                0 => {
                    self.pbr(material.clone(), (parts, Msaa::Off, TemporalAntiAliasing::default()))
                }
                1 => self.camera(-1.0, (parts, Msaa::Off, Hdr)),
                2 => self.camera(-2.0, (parts, Msaa::Off, Bloom::NATURAL)),
                _ => self.camera(number as f32, parts),
            };
            self.commands.spawn((Prop, Readback::texture(image))).observe(
                move |done: On<ReadbackComplete>, mut heard: ResMut<Heard>| {
                    heard.0.push(format!("{number} {}", super::digest(&done.data)))
                },
            );
        }
    }
}
