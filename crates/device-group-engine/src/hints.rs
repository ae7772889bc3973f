//! What the engine is told about a renderer, beyond what its shaders' SPIR-V shows.
//!
//! This is the only way in which knowledge of a renderer reaches the engine. There are two kinds:
//!
//! - A [`Role`] lets work or a transfer be skipped, so a false one gives a wrong picture. It belongs to a
//!   pipeline, whose shaders the giver must have identified. What it assumes of the bindings is checked here, in
//!   each draw and dispatch.
//! - [`LabelHints`] go by a pass's label, which a game can choose freely. So they only steer the placement,
//!   and a false one is merely slow.
//!
//! With no hints at all, every pass is taken to read all that its shaders could, which is slow and right.

use ash::vk;
pub use device_group_graph::LabelHints;
use device_group_shader::access::BindingSlot;
use rustc_hash::{FxHashMap, FxHashSet};

/// All that is known of the renderer.
pub struct Hints {
    /// While this is off, only the game's own promises count.
    pub are_on: bool,
    /// Guesses from a pass's label.
    pub by_label: fn(&str) -> LabelHints,
    /// The labels of passes whose fragments, the game promises, read only their own pixel of inputs of
    /// the target's size.
    pub split_safe: Vec<String>,
    /// The labels of compute passes whose invocations, the game promises, each keep to their own
    /// texel or element.
    pub split_safe_dispatches: Vec<String>,
    /// What each known pipeline does.
    pub roles: FxHashMap<vk::Pipeline, Role>,
    /// The buffers of per-pixel lists of fragments. They are empty except between a pass that adds to
    /// them and the next that [resolves](Role::ResolvesFragments) them.
    pub fragment_lists: Vec<vk::Buffer>,
    /// The buffers in which the renderer [builds lists](Role::BuildsLists) anew in each frame, so that what an
    /// earlier frame built there need not be sent to a device before it builds.
    pub transient_lists: FxHashSet<vk::Buffer>,
}

impl Default for Hints {
    fn default() -> Self {
        let (split_safe, split_safe_dispatches, roles, fragment_lists, transient_lists) =
            Default::default();
        let by_label = |_: &str| LabelHints::default();
        Self {
            are_on: true,
            by_label,
            split_safe,
            split_safe_dispatches,
            roles,
            fragment_lists,
            transient_lists,
        }
    }
}

impl Hints {
    pub(crate) fn of_label(&self, label: &str) -> LabelHints {
        let guess = if self.are_on { (self.by_label)(label) } else { LabelHints::default() };
        LabelHints { is_internal: self.are_on && label.starts_with("(wgpu internal)"), ..guess }
    }

    pub(crate) fn role(&self, pipeline: vk::Pipeline) -> Option<Role> {
        self.roles.get(&pipeline).copied().filter(|_| self.are_on)
    }

    pub(crate) fn is_fragment_list(&self, buffer: vk::Buffer) -> bool {
        self.are_on && self.fragment_lists.contains(&buffer)
    }
}

/// A uniform buffer's set and binding, and the offset in it of a vector of floats.
pub type Uniform = (BindingSlot, u32);

/// What a pipeline is known to do.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// A full-screen pass: it fills its viewport, and maps that to the whole of each input. The margins hold if
    /// the viewport and those inputs all have the target's size.
    Filter(Margins),
    /// A full-screen pass that maps its viewport to a part of its input at binding 0, as bloom's first pass does.
    Resample {
        /// The corner and the size of that part, as fractions of the input.
        window: Uniform,
        /// Its taps are up to two texels away, times these two factors.
        scale: Uniform,
    },
    /// Each workgroup writes every texel of a square of pixels, in all its storage textures and whatever was
    /// there. It gives the same result every time.
    Tiles {
        /// The side of the square.
        side: u32,
        /// How far it reads.
        margins: Margins,
        /// If it writes a chain of mip levels, the binding of the first. The next binding has the next level.
        first_level: Option<u32>,
        /// The corner and the size of what it works on. The rest holds only if that is all of its images.
        viewport: Uniform,
    },
    /// The shader builds lists: what to draw, or the lights near each part of the view. Its atomics only decide
    /// the order of the entries.
    BuildsLists,
    /// As `BuildsLists`, in buffers that only wgpu can reach, and of which no later submission reads anything.
    CopiesArguments,
    /// Each fragment adds only to its own pixel's [list](Hints::fragment_lists).
    AddsFragments,
    /// Each fragment draws its own pixel's list, and empties it.
    ResolvesFragments,
}

/// How far a shader reads round its own pixel, by binding of set 0. It may read any other anywhere.
pub type Margins = &'static [(u32, Margin)];

/// How far a shader reads round its own pixel in one image.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Margin {
    /// This many texels of the first mip level.
    Texels(u32),
    /// This many texels in each mip level but the last, which takes all that is further away.
    InEachMip(u32),
}

impl Role {
    pub(crate) fn margin(self, (set, binding): BindingSlot) -> Option<Margin> {
        let (Self::Filter(margins) | Self::Tiles { margins, .. }) = self else { return None };
        margins.iter().find(|it| (0, it.0) == (set, binding)).map(|it| it.1)
    }
}
