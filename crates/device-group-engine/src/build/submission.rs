//! A submission's graph, with the commands behind each step.

use std::ops::Range;

use ash::vk;
use device_group_graph::Step;
use glam::{UVec2, UVec3};

use crate::command::{Command, Label, State};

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
    /// It is a [light](super::light_work) dispatch of a frame that is split.
    pub is_light: bool,
    /// Why a dispatch cannot be divided, in a frame that is split.
    pub obstacle: Option<Obstacle>,
}

/// The workgroups of a dispatch. They may end before its domain does, or after.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Grid {
    /// The part of the domain that one workgroup makes.
    pub tile: UVec2,
    /// Each device runs all the layers of its columns and rows.
    pub count: UVec3,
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

/// What a render pass does with transparency's lists of fragments.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FragmentUse {
    Adds,
    Resolves,
    Unknown,
}
