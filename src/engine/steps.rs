//! A submission's steps, each with what it reads and writes.

use std::ops::Range;

use ash::vk;
use bevy_math::{URect, UVec2};

use super::{command::Command, resources::SubresourceId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Runs {
    /// It keeps the devices' state alike: a barrier, an upload, a write to a buffer.
    #[default]
    Everywhere,
    /// Its results would differ between devices, so the frame's first device runs it for all.
    OnLeader,
    /// It builds lists that last a frame, for the devices that go on to draw its camera.
    ForItsCamera,
    /// It writes only images.
    WhereNeeded,
    /// It times the pass at this place among the steps.
    With(usize),
    /// It writes memory that the host reads, or the results of queries: from wherever the data is.
    AtSource,
}

/// Which texels of an input a device needs for its own pixels.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reach {
    /// Those under them, and this many more on each side.
    Near(UVec2),
    /// Those within [SSAO's radii](super::reaches::Reaches::around).
    Ambient,
    /// All of this shadow cascade, or none if its pixels are at other depths.
    Cascade(u8),
    Whole,
}

impl Reach {
    pub const OWN_PIXEL: Self = Self::Near(UVec2::ZERO);
}

#[derive(Debug, Clone, Copy)]
pub struct Read {
    pub id: SubresourceId,
    pub reach: Reach,
    /// It holds what an earlier frame left.
    pub is_history: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Access {
    Reads,
    Modifies,
    Replaces,
}

/// A use of an [evolved](super::evolved) buffer.
#[derive(Debug, Clone, PartialEq)]
pub struct BufferUse {
    pub buffer: vk::Buffer,
    pub bytes: Range<u64>,
    pub access: Access,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Kind {
    #[default]
    Pass,
    /// A dispatch whose workgroups each make a square of pixels with this side.
    Tiles(u32),
    /// A copy of a whole subresource.
    Copy,
}

/// The pixels of a step of which each device can make a part.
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
    pub is_shadow_map: bool,
    /// It has occlusion queries, so one device must draw all of it.
    pub counts_samples: bool,
    pub uses_fragment_lists: bool,
}

/// A render pass, or one command outside of one.
#[derive(Default)]
pub struct Step<'a> {
    pub commands: &'a [Command<'a>],
    pub starts_command_buffer: bool,
    pub label: &'a str,
    pub runs: Runs,
    pub shape: Option<Shape>,
    /// Includes what it writes only in part.
    pub reads: Vec<Read>,
    pub writes: Vec<SubresourceId>,
    pub buffers: Vec<BufferUse>,
}

impl Step<'_> {
    pub fn is_pass(&self) -> bool {
        matches!(self.commands[0], Command::BeginPass(_))
    }

    pub fn read(&mut self, id: SubresourceId, reach: Reach) {
        self.reads.push(Read { id, reach, is_history: false });
    }
}
