//! Running workgroups in another order on odd GPUs, so that atomics come out differently on each.

use std::ptr::null;

use ash::vk;
use vklink::spirv_reader::built_ins;

use crate::{
    commands::recording,
    gpu::index_of,
    lavapipe::{Callbacks, Known, LAVAPIPE, items},
};

hooks! {
    PFN_vkCreateShaderModule: create_module,
    PFN_vkCreateComputePipelines: create_pipelines,
    PFN_vkCmdBindPipeline: bind_pipeline,
    PFN_vkCmdDispatch: dispatch,
}

/// A dispatch is cut into a call for each column of workgroups, up to this many.
const MAX_COLUMNS: u32 = 64;

/// A shader that asks how many workgroups there are would see the cuts.
static MODULES: Known<vk::ShaderModule, bool> = Known::new();
static PIPELINES: Known<vk::Pipeline, bool> = Known::new();

unsafe extern "system" fn create_module(
    device: vk::Device,
    info: *const vk::ShaderModuleCreateInfo,
    _: Callbacks,
    out: *mut vk::ShaderModule,
) -> vk::Result {
    let result = (LAVAPIPE.device.fp_v1_0().create_shader_module)(device, info, null(), out);
    let code = items((*info).p_code, (*info).code_size as u32 / 4);
    MODULES.set(*out, built_ins(code, spirv::BuiltIn::NumWorkgroups).next().is_none());
    result
}

unsafe extern "system" fn create_pipelines(
    device: vk::Device,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::ComputePipelineCreateInfo,
    _: Callbacks,
    out: *mut vk::Pipeline,
) -> vk::Result {
    let create = LAVAPIPE.device.fp_v1_0().create_compute_pipelines;
    let result = create(device, cache, count, infos, null(), out);
    for (info, &pipeline) in items(infos, count).iter().zip(items(out, count)) {
        let is_odd = index_of(device) % 2 == 1;
        PIPELINES.set(pipeline, is_odd && MODULES.get(info.stage.module) == Some(true));
    }
    result
}

unsafe extern "system" fn bind_pipeline(
    commands: vk::CommandBuffer,
    point: vk::PipelineBindPoint,
    pipeline: vk::Pipeline,
) {
    if point == vk::PipelineBindPoint::COMPUTE {
        recording(commands).reversible = PIPELINES.get(pipeline) == Some(true);
    }
    LAVAPIPE.device.cmd_bind_pipeline(commands, point, pipeline);
}

unsafe extern "system" fn dispatch(commands: vk::CommandBuffer, x: u32, y: u32, z: u32) {
    if !recording(commands).reversible || x > MAX_COLUMNS {
        return LAVAPIPE.device.cmd_dispatch(commands, x, y, z);
    }
    for column in (0..x).rev() {
        LAVAPIPE.device.cmd_dispatch_base(commands, column, 0, 0, 1, y, z);
    }
}
