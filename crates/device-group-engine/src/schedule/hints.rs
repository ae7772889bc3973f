//! What the scheduler is told about a renderer, beyond what its shaders' SPIR-V shows.
//!
//! This is the only way in which knowledge of a renderer reaches the engine. There are two kinds:
//!
//! - A [`Role`] lets work or a transfer be skipped, so a false one gives a wrong picture. It belongs to a
//!   pipeline, whose shaders the giver must have identified.
//! - [`LabelHints`] go by a pass's label, which a game can choose freely. So they only steer the placement,
//!   and a false one is merely slow.
//!
//! With no hints at all, every pass is taken to read all that its shaders could, which is slow and right.

use ash::vk;
use rustc_hash::FxHashMap;

pub struct Hints {
    /// While this is off, only the game's own promises count.
    pub are_on: bool,
    pub by_label: fn(&str) -> LabelHints,
    /// The labels of passes whose fragments, the game promises, read only their own pixel of inputs of
    /// the target's size.
    pub split_safe: Vec<String>,
    /// The labels of compute passes whose invocations, the game promises, each keep to their own
    /// texel or element.
    pub split_safe_dispatches: Vec<String>,
    pub roles: FxHashMap<vk::Pipeline, Role>,
    /// The buffers of per-pixel lists of fragments. They are empty except between a pass that adds to
    /// them and the next that [resolves](Role::ResolvesFragments) them.
    pub fragment_lists: Vec<vk::Buffer>,
    /// How far [`Role::StartsPyramid`] reads, in texels of its input.
    pub pyramid_margin: u32,
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            are_on: true,
            by_label: |_| LabelHints::default(),
            split_safe: Vec::new(),
            split_safe_dispatches: Vec::new(),
            roles: FxHashMap::default(),
            fragment_lists: Vec::new(),
            pyramid_margin: 0,
        }
    }
}

impl Hints {
    pub(super) fn of_label(&self, label: &str) -> LabelHints {
        if self.are_on { (self.by_label)(label) } else { LabelHints::default() }
    }

    pub(super) fn role(&self, pipeline: vk::Pipeline) -> Option<Role> {
        self.roles.get(&pipeline).copied().filter(|_| self.are_on)
    }

    pub(super) fn is_fragment_list(&self, buffer: vk::Buffer) -> bool {
        self.are_on && self.fragment_lists.contains(&buffer)
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct LabelHints {
    /// The pass shades the scene, so splitting it is worth a gather afterwards.
    pub shades_scene: bool,
    pub draws_shadow_map: bool,
    /// The pass fills a small table that every device reads, so dividing it would not pay for the
    /// gather.
    pub makes_table: bool,
    /// wgpu has added it, so it is not shown to the game, and what it writes is no frame's picture.
    pub is_internal: bool,
}

/// What a pipeline is known to do.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// A full-screen pass: it fills its viewport, and maps that to the whole of each input.
    Filter(Margins),
    /// Each workgroup writes every texel of a square of pixels with this side, in all its storage
    /// textures and whatever was there.
    Tiles(u32, Margins),
    /// The first pass of a blur that goes down a chain of smaller images and up again, as bloom does. It
    /// samples the part of its input over which the last pass draws.
    StartsPyramid,
    /// A pass that upsamples one image of such a chain into the next larger.
    ClimbsPyramid,
    /// The shader builds lists that last a frame and serve one camera: what to draw, or the lights
    /// near each part of the view. Its atomics only decide the order of the entries.
    BuildsLists,
    /// Each fragment adds only to its own pixel's [list](Hints::fragment_lists).
    AddsFragments,
    /// Each fragment draws its own pixel's list, and empties it.
    ResolvesFragments,
}

/// How far a shader reads round its own pixel, by binding of set 0. It may read any other anywhere.
pub type Margins = &'static [(u32, Margin)];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Margin {
    Texels(u32),
    /// This many texels in each mip level but the last, which takes all that is further away.
    InEachMip(u32),
}

impl Role {
    pub(super) fn margin(self, (set, binding): (u32, u32)) -> Option<Margin> {
        let (Self::Filter(margins) | Self::Tiles(_, margins)) = self else { return None };
        margins.iter().find(|it| (0, it.0) == (set, binding)).map(|it| it.1)
    }
}
