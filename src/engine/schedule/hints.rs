//! What the scheduler is told about a renderer's passes, beyond what their shaders show.
//!
//! This is the only way in which knowledge of a renderer reaches the engine. With no hints at all,
//! every pass is taken to read all of its inputs, which is slow and right.

use std::ffi::CStr;

use bevy_math::{URect, UVec2};

use crate::{engine::shader::ShaderUse, plan::layout::overlap};

/// Recognises a renderer's passes and objects.
pub trait Classifier: Send + Sync {
    /// For the render or compute pass with this label.
    fn pass(&self, label: &str) -> PassHints;

    /// Whether this buffer holds per-pixel lists of fragments, which a later pass resolves and
    /// empties. A device that resolves all that it drew needs no other device's lists.
    fn is_fragment_list(&self, name: &CStr) -> bool;

    /// Whether this pipeline samples only the shadow cascades that [`SamplingBounds::cascades`] gives.
    fn picks_cascades(&self, name: &CStr, shaders: &ShaderUse) -> bool;
}

#[derive(Debug, Clone, Copy, Default)]
pub struct PassHints {
    /// It shades the scene, so splitting it is worth a gather afterwards.
    pub shades_scene: bool,
    /// Of inputs of its own size, each fragment reads only its own pixel.
    pub reads_own_pixel: bool,
    /// The same holds for its multisampled inputs alone.
    pub reads_own_samples: bool,
    /// It reads this far round its own pixel in inputs of its size that this submission has written.
    pub margin: Option<u32>,
    pub tiles: Option<Tiles>,
    pub draws_shadow_map: bool,
    /// The cascade of a directional light's shadow map that it draws.
    pub cascade: Option<u8>,
    pub builds_lists: Option<Lists>,
    pub pyramid: Option<Pyramid>,
    /// See [`Classifier::is_fragment_list`].
    pub resolves_fragment_lists: bool,
    /// wgpu has added it, so it is not shown to the game, and what it writes is no frame's picture.
    pub is_internal: bool,
    /// It only gives a new texture its zeroes.
    pub zeroes_texture: bool,
}

/// A compute pass that writes every texel of its storage textures, whatever was there.
#[derive(Debug, Clone, Copy)]
pub struct Tiles {
    /// The side of the square of pixels that each workgroup makes.
    pub side: u32,
    /// How far it reads round a texel. `None` is as far as [`SamplingBounds::radii`] says.
    pub margin: Option<u32>,
}

/// Lists that last a frame and serve one camera. Their atomics only decide the order of the entries,
/// so each device may build its own.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lists {
    /// What to draw, for any later pass of the camera's.
    Draws,
    /// The same, for the next render pass alone.
    DrawsOfNextPass,
    /// The lights near each part of the view. The host reads back how large these have to be.
    Lights,
}

/// The ends of a blur that goes down a chain of smaller images and up again, as bloom does.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pyramid {
    /// It samples the part of its input that the last pass has as its viewport.
    First,
    Last,
}

/// How far shaders read in this frame, as the scene bounds it.
#[derive(Debug, Clone, Copy, Default)]
pub struct SamplingBounds {
    /// How far [`Pyramid::First`] reads, in texels of its input.
    pub pyramid: u32,
    /// How far a pass reads that samples within a fixed distance in the world, as ambient occlusion does,
    /// in texture coordinates. That is furthest at the camera's feet, which are seldom near a split line.
    pub radii: Option<Bands<f32>>,
    /// A mask of the shadow cascades that may be sampled, from [`cascade_bit`].
    pub cascades: Option<Bands<u32>>,
}

/// The bounds that a frame had a use for. Each takes a look at every mesh, so the rest are not found.
#[derive(Debug, Clone, Copy, Default)]
pub struct BoundsWanted {
    pub radii: bool,
    pub cascades: bool,
}

impl SamplingBounds {
    /// What is within the radii of these pixels of a picture.
    pub fn around(&self, rect: URect, size: UVec2) -> URect {
        let parts = self.radii.iter().flat_map(|radii| radii.parts(rect, size));
        parts.fold(rect, |all, (part, radius)| {
            let margin = (radius * size.as_vec2()).ceil().as_uvec2();
            all.union(URect { min: part.min.saturating_sub(margin), max: part.max + margin })
        })
    }

    /// Whether these pixels of a picture may sample a cascade.
    pub fn may_sample(&self, cascade: u8, rect: URect, size: UVec2) -> bool {
        let bit = cascade_bit(cascade.into());
        self.cascades.is_none_or(|masks| masks.parts(rect, size).any(|(_, mask)| mask & bit != 0))
    }
}

pub fn cascade_bit(cascade: usize) -> u32 {
    1 << cascade.min(31)
}

pub const BANDS: usize = 32;

/// A value for each horizontal band of a picture, from the top down.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bands<T>(pub [T; BANDS]);

impl<T: Copy> Bands<T> {
    /// The parts of `rect` in a picture of `size`, each with its band's value.
    fn parts(&self, rect: URect, size: UVec2) -> impl Iterator<Item = (URect, T)> {
        (0..).zip(self.0).filter_map(move |(at, value): (u32, T)| {
            let rows = (at * size.y / BANDS as u32, ((at + 1) * size.y).div_ceil(BANDS as u32));
            Some((overlap(rect, URect::new(0, rows.0, size.x, rows.1))?, value))
        })
    }
}
