//! A submission's graph, with the commands behind each step.

use std::ops::Range;

use ash::vk;
use device_group_graph::Step;
use device_group_plan::rect::URect;
use glam::{UVec2, UVec3};

use super::jobs::JobId;
use crate::command::{Command, Label, State};

const INDIRECT_STEPS: u32 = 32;

#[derive(Default)]
pub struct Submission<'c> {
    pub graph: Vec<Step<'c>>,
    /// One for each step.
    pub sources: Vec<Source<'c>>,
    /// The labels and the states that the sources point into.
    pub labels: Vec<&'c Label<'c>>,
    /// Each comes with whether it has been set since the dispatch before.
    pub states: Vec<(State<'c>, bool)>,
    /// The bytes that it writes to buffers that are alike on all devices, or that hold lists.
    pub buffer_writes: Vec<(vk::Buffer, Range<u64>)>,
    /// The first thing in it that steps cannot describe, worded to follow "the game uses".
    pub unfollowed: Option<&'static str>,
}

/// All that it takes to record a step, wherever it is moved to.
#[derive(Default)]
pub struct Source<'c> {
    pub commands: &'c [Command<'c>],
    /// The debug labels that are open.
    pub labels: Range<usize>,
    /// For a dispatch, all that is bound.
    pub states: Range<usize>,
    /// For a dispatch, the index of the one before it in its command buffer.
    pub follows: Option<usize>,
    /// For a dispatch that can be divided, its workgroups.
    pub grid: Option<Grid>,
    /// For a dispatch, its pipeline.
    pub pipeline: vk::Pipeline,
    /// The job that it belongs to, if it could be divided.
    pub job: Option<JobId>,
    /// Why a dispatch cannot be divided, in a frame that is split.
    pub obstacle: Option<Obstacle>,
}

/// The workgroups of a dispatch. They may end before its domain does, or after.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Grid {
    /// The part of the domain that one workgroup makes.
    pub tile: UVec2,
    /// For an indirect dispatch, the most that there can be.
    pub count: UVec3,
    pub is_indirect: bool,
    /// The domain is one row, of the dispatch's layers. Otherwise it is the columns and the rows, and each device
    /// runs all the layers of its own.
    pub is_in_slabs: bool,
    /// It is direct, and its shader reads that count.
    pub reads_count: bool,
    /// As [`Domain::has_loose_edges`](device_group_graph::Domain::has_loose_edges).
    pub has_loose_edges: bool,
}

impl Grid {
    pub fn known_count(&self) -> Option<UVec3> {
        (!self.is_indirect).then_some(self.count)
    }

    /// The units in which a domain of this size is divided. Each part of an indirect dispatch needs a pipeline of its
    /// own, so its lines have few places to move to.
    pub fn grain(&self, size: UVec2) -> UVec2 {
        let step = if self.is_indirect {
            (size / self.tile / INDIRECT_STEPS).max(UVec2::ONE)
        } else {
            UVec2::ONE
        };
        self.tile * step
    }

    /// The workgroups of a part of the domain, which is of this size. Those beyond the domain go with its edge.
    pub fn workgroups(&self, part: URect, size: UVec2) -> Range<UVec3> {
        let count =
            if self.is_in_slabs { UVec2::new(self.count.z, 1) } else { self.count.truncate() };
        let end =
            UVec2::select(part.max.cmpeq(size), count, (part.max + self.tile - 1) / self.tile);
        let (start, end) = (part.min / self.tile, end.min(count));
        match self.is_in_slabs {
            true => UVec3::new(0, 0, start.x)..self.count.with_z(end.x),
            false => start.extend(0)..end.extend(self.count.z),
        }
    }

    /// The invocations of a part of the domain: all those of its workgroups, unless the edges are loose.
    pub fn invocations(&self, part: URect, size: UVec2, workgroup_size: UVec3) -> Range<UVec3> {
        let Range { start, end } = self.workgroups(part, size);
        let all = start * workgroup_size..end.max(start + 1).saturating_mul(workgroup_size);
        let (min, max) = (part.min, UVec2::select(part.max.cmpeq(size), UVec2::MAX, part.max));
        match (self.has_loose_edges, self.is_in_slabs) {
            (false, _) => all,
            (true, true) => all.start.with_z(min.x)..all.end.min(UVec3::MAX.with_z(max.x)),
            (true, false) => min.extend(0)..all.end.min(max.extend(u32::MAX)),
        }
    }
}

/// Why a dispatch is not divided. Of several, the first is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Atomics,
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

/// What a render pass does with transparency's lists of fragments.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FragmentUse {
    Adds,
    Resolves,
    Unknown,
}
