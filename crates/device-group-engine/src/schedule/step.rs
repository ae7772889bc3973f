//! A submission's steps, each with what it reads and writes.

use std::ops::Range;

use ash::vk;
use device_group_plan::rect::URect;
use glam::UVec2;

use super::{
    elements::Elements,
    hints::{LabelHints, Role},
};
use crate::{
    command::Command,
    track::{LocalLists, Resources, SubresourceId},
};

/// What decides a step's devices.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum PlacementRule {
    /// It keeps the devices' state alike: a barrier, an upload, a write to a buffer.
    #[default]
    Everywhere,
    /// Its results would differ between devices, so the leader runs it for all.
    OnLeader,
    /// It builds local lists, for the devices that go on to read them and for the leader.
    ForListReaders,
    /// It builds local lists on one device, which [sends them](super::shared_lists) to the others, or is a
    /// barrier for such a step. The others get one full barrier in place of each run of these.
    SharesLists,
    /// It writes only images, or each invocation its own element, so it runs where later steps need those.
    WhereNeeded,
    /// It is a timestamp, and goes with the pass that has this index among the steps.
    With(usize),
    /// It writes memory that the host reads, or the results of queries: from wherever the data is.
    AtSource,
}

/// Which texels of an input a device needs for its own pixels.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Footprint {
    /// The texels under those pixels, and this many more on each side.
    Near(UVec2),
    /// The texels under the 2x2 quads of those pixels, from which derivatives are taken.
    Quads,
    /// The texels within this margin, or with `None` all texels. Unlike a `Near` margin, which each
    /// device draws again, these are gathered from the devices that own them.
    Gathered(Option<u32>),
    Whole,
}

impl Footprint {
    pub const OWN_PIXEL: Self = Self::Near(UVec2::ZERO);
}

#[derive(Debug, Clone, Copy)]
pub struct Read {
    pub id: SubresourceId,
    pub footprint: Footprint,
    /// The subresource holds what an earlier frame left.
    pub is_history: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Access {
    Reads,
    Modifies,
    Replaces,
}

/// Bytes that a submission writes, of any buffer.
pub type BufferWrite = (vk::Buffer, Range<u64>);

/// A use of a divergent buffer. Other buffers are alike everywhere, so their uses need no note.
#[derive(Debug, Clone, PartialEq)]
pub struct BufferUse {
    pub buffer: vk::Buffer,
    pub bytes: Range<u64>,
    pub access: Access,
    /// Set if each invocation of a dispatch uses only its own element of `bytes`.
    pub elements: Option<Elements>,
}

/// A use of a local list that this submission has built.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ListUse {
    pub buffer: vk::Buffer,
    pub is_built: bool,
}

/// What a render pass does with [fragment lists](super::hints::Hints::fragment_lists).
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FragmentUse {
    Adds,
    Resolves,
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Kind {
    /// A render pass, which scissors divide.
    #[default]
    Pass,
    /// A dispatch whose workgroups each make a square of pixels with this side.
    Tiles(u32),
    /// A dispatch whose invocations each keep to their own texel or element.
    Invocations(Grid),
    /// A copy of a whole subresource.
    Copy,
}

/// The workgroups of a dispatch. They may end before its shape does, or after.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Grid {
    /// The number of invocations in a workgroup, on each axis.
    pub workgroup_size: UVec2,
    pub count: UVec2,
    /// The pipeline, if its shader reads that count.
    pub counted_by: Option<vk::Pipeline>,
}

/// Why a dispatch is not divided. Of several, the first is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Atomics,
    Indirect,
    Depth,
    NotFollowed,
    StoresElsewhere,
    ReadsElsewhere,
    UnknownRows,
    Unguarded,
    Sizes,
    StoresNothing,
    NewCount,
    Cheap,
}

/// The grid of pixels that a step makes. Only a step that has one can be divided between devices.
#[derive(Debug, Default)]
pub struct Shape {
    pub kind: Kind,
    pub size: UVec2,
    /// The rectangles to which a pass's draws are confined.
    pub clips: Vec<URect>,
    /// It keeps to the target's division even where a later pass wants the whole picture.
    pub follows_target: bool,
    /// The part of the target that its pixels stand for, if that is not all of it.
    pub window: Option<URect>,
    /// It has occlusion queries, so one device must draw all of it.
    pub counts_samples: bool,
}

/// A render pass, or one command outside of one.
#[derive(Default)]
pub struct Step<'a> {
    pub commands: &'a [Command<'a>],
    pub starts_command_buffer: bool,
    pub label: &'a str,
    pub hints: LabelHints,
    /// The role that all the step's pipelines share, if they do.
    pub role: Option<Role>,
    pub rule: PlacementRule,
    pub shape: Option<Shape>,
    /// A subresource that it writes only in part counts as read too, since the rest must survive.
    pub reads: Vec<Read>,
    pub writes: Vec<SubresourceId>,
    pub buffers: Vec<BufferUse>,
    pub lists: Vec<ListUse>,
    /// The lists to make alike on every device before it runs.
    pub levels: Option<Box<LocalLists>>,
    pub fragments: Option<FragmentUse>,
    /// Why a dispatch was not divided, in a frame that is split.
    pub obstacle: Option<Obstacle>,
    /// It runs during the gather of the next step that [always gathers](Self::always_gathers).
    pub is_put_off: bool,
}

impl Step<'_> {
    pub fn is_pass(&self) -> bool {
        matches!(self.commands[0], Command::BeginPass(_))
    }

    /// Whether it binds something or marks a label, which a device does no work for.
    pub fn only_sets_state(&self) -> bool {
        matches!(self.commands[0], Command::State(_) | Command::Label(_))
    }

    /// Whether its draws leave nothing but pixels, so that one which covers none need not run. A vertex
    /// shader that stores does so whatever the scissor.
    pub fn may_skip_draws(&self) -> bool {
        self.rule == PlacementRule::WhereNeeded
    }

    pub fn is_shadow_map(&self) -> bool {
        self.hints.draws_shadow_map && self.is_pass()
    }

    /// Whether it builds lists and nothing else, from inputs that every device has.
    pub(super) fn only_builds_lists(&self) -> bool {
        self.rule == PlacementRule::ForListReaders
            && self.shape.is_none()
            && self.reads.is_empty()
            && self.writes.is_empty()
            && self.buffers.is_empty()
            && self.levels.is_none()
    }

    pub(super) fn draws_from_lists(&self) -> bool {
        self.is_pass() && self.rule != PlacementRule::ForListReaders && !self.lists.is_empty()
    }

    /// Whether its inputs are gathered in every frame that is split.
    pub fn always_gathers(&self) -> bool {
        self.reads.iter().any(|read| matches!(read.footprint, Footprint::Gathered(_)))
    }

    /// Whether a device can be given the images that it writes, without running it.
    pub(super) fn results_can_move(&self, resources: &Resources) -> bool {
        let mut images = self.writes.iter().map(|&id| resources.image(id));
        images.all(|image| image.is_transferable() || image.is_transient())
    }

    pub(super) fn read(&mut self, id: SubresourceId, footprint: Footprint) {
        self.reads.push(Read { id, footprint, is_history: false });
    }
}
