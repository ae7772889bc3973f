//! Charging for the vertices that a GPU really runs.
//!
//! An indirect draw's vertices are in a list that a shader has made. So with `SIMGPU_NS_PER_VERTEX`, lavapipe runs the
//! dispatches and the copies between buffers, and the model reads each list once its batch has run.

use std::ffi::c_void;

use ash::vk::{self, CommandBuffer as Commands};

use crate::{lavapipe::LAVAPIPE, memory::address};

hooks! {
    PFN_vkCmdBindPipeline: bind_pipeline,
    PFN_vkCmdBindDescriptorSets: bind_sets,
    PFN_vkCmdPushConstants: push_constants,
    PFN_vkCmdUpdateBuffer: LAVAPIPE.device.fp_v1_0().cmd_update_buffer,
}

/// Those of the commands that the model counts which lavapipe then gets too.
pub const REALLY_RUN: [&str; 5] = [
    "cmd_dispatch",
    "cmd_dispatch_base",
    "cmd_dispatch_indirect",
    "cmd_fill_buffer",
    "cmd_copy_buffer",
];

/// The vertices of one draw call.
#[derive(Clone, Copy)]
pub enum Vertices {
    Given(u64),
    /// `list` and `count` are addresses.
    Listed {
        list: usize,
        count: Option<usize>,
        most: u32,
        stride: u32,
    },
}

impl Vertices {
    pub fn given(count: u32, instances: u32) -> Self {
        Self::Given(u64::from(count) * u64::from(instances))
    }

    pub fn listed(
        list: (vk::Buffer, u64),
        count: Option<(vk::Buffer, u64)>,
        most: u32,
        stride: u32,
    ) -> Self {
        let place = |(buffer, offset): (vk::Buffer, u64)| address(buffer) + offset as usize;
        Self::Listed { list: place(list), count: count.map(place), most, stride }
    }

    /// The draw's batch must be pending, which keeps its buffers alive.
    pub unsafe fn count(self) -> u64 {
        let word = |address: usize| (address as *const u32).read();
        match self {
            Self::Given(count) => count,
            Self::Listed { list, count, most, stride } => {
                let draws = 0..count.map_or(most, |it| word(it).min(most)) as usize;
                let starts = draws.map(|at| list + at * stride as usize);
                starts.map(|it| u64::from(word(it)) * u64::from(word(it + 4))).sum()
            }
        }
    }
}

unsafe extern "system" fn bind_pipeline(
    it: Commands,
    point: vk::PipelineBindPoint,
    pipeline: vk::Pipeline,
) {
    if point == vk::PipelineBindPoint::COMPUTE {
        LAVAPIPE.device.cmd_bind_pipeline(it, point, pipeline)
    }
}

unsafe extern "system" fn bind_sets(
    it: Commands,
    point: vk::PipelineBindPoint,
    layout: vk::PipelineLayout,
    first: u32,
    set_count: u32,
    sets: *const vk::DescriptorSet,
    offset_count: u32,
    offsets: *const u32,
) {
    let bind = LAVAPIPE.device.fp_v1_0().cmd_bind_descriptor_sets;
    if point == vk::PipelineBindPoint::COMPUTE {
        bind(it, point, layout, first, set_count, sets, offset_count, offsets)
    }
}

unsafe extern "system" fn push_constants(
    it: Commands,
    layout: vk::PipelineLayout,
    stages: vk::ShaderStageFlags,
    offset: u32,
    size: u32,
    bytes: *const c_void,
) {
    if stages.contains(vk::ShaderStageFlags::COMPUTE) {
        (LAVAPIPE.device.fp_v1_0().cmd_push_constants)(it, layout, stages, offset, size, bytes)
    }
}
