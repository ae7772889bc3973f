//! Choosing what an operation works on.

use bevy::math::{URect, UVec2};
use wgpu::*;

pub const SIZE: UVec2 = UVec2::new(32, 24);
pub const FORMAT: TextureFormat = TextureFormat::Rgba8Unorm;
pub const MIPS: u32 = 3;
pub const PITCH: u32 = 256;
pub const BUFFER_BYTES: u64 = (PITCH * SIZE.y) as u64;
pub const ROWS: TexelCopyBufferLayout =
    TexelCopyBufferLayout { offset: 0, bytes_per_row: Some(PITCH), rows_per_image: None };

pub struct Dice(pub std::array::IntoIter<u8, 16>);

impl Dice {
    pub fn below(&mut self, limit: u32) -> u32 {
        u32::from(self.0.next().unwrap_or(0)) % limit
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u32) as usize].clone()
    }

    /// The base level is the likeliest, because the plan divides only that.
    pub fn part(&mut self, texture: &Texture) -> Part {
        let choice = self.below(10);
        Part { texture: texture.clone(), mip: (choice / 2).saturating_sub(2), layer: choice % 2 }
    }

    /// All of `size` half of the time.
    pub fn rect(&mut self, size: UVec2) -> URect {
        let [a, b] = [(); 2].map(|()| self.below(256));
        let min = UVec2::new(a / 2, b / 2) % size;
        let max = min + 1 + UVec2::new(b * 7, a * 5) % (size - min);
        if a % 2 == 0 { URect { min: UVec2::ZERO, max: size } } else { URect { min, max } }
    }
}

#[derive(Clone)]
pub struct Part {
    pub texture: Texture,
    pub mip: u32,
    pub layer: u32,
}

impl Part {
    pub fn base(texture: &Texture) -> Self {
        Self { texture: texture.clone(), mip: 0, layer: 0 }
    }

    pub fn size(&self) -> UVec2 {
        SIZE >> self.mip
    }

    pub fn view(&self, layers: u32) -> TextureView {
        let flat = layers == 1;
        self.texture.create_view(&TextureViewDescriptor {
            dimension: Some(if flat {
                TextureViewDimension::D2
            } else {
                TextureViewDimension::D2Array
            }),
            base_mip_level: self.mip,
            mip_level_count: Some(1),
            base_array_layer: if flat { self.layer } else { 0 },
            array_layer_count: Some(layers),
            ..Default::default()
        })
    }

    pub fn at(&self, corner: UVec2) -> TexelCopyTextureInfo<'_> {
        let origin = Origin3d { x: corner.x, y: corner.y, z: self.layer };
        TexelCopyTextureInfo {
            texture: &self.texture,
            mip_level: self.mip,
            origin,
            aspect: TextureAspect::All,
        }
    }
}

pub fn extent(size: UVec2) -> Extent3d {
    Extent3d { width: size.x, height: size.y, depth_or_array_layers: 1 }
}

/// With several samples, lavapipe 22.3 also draws in the column and the row before a scissor. Where they are
/// another device's, only the group is right.
pub fn off_split_lines(rect: URect) -> URect {
    let min = rect.min.map(|at| if at == 0 { 0 } else { at | 1 });
    URect { min, max: rect.max.max(min + 1) }
}

pub fn rows(buffer: &Buffer) -> TexelCopyBufferInfo<'_> {
    TexelCopyBufferInfo { buffer, layout: ROWS }
}

/// An operation's inputs and outputs, none of which is both.
pub struct Operands {
    pub source: Part,
    pub target: Part,
    /// What a fragment shader can store to.
    pub third: Part,
    /// The one that is read, and the one that is written.
    pub samples: [Texture; 2],
    pub buffers: [Buffer; 2],
}
