//! Recording each device's own workgroups of a dispatch.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use ash::vk;
use device_group_graph::Regions;
use device_group_plan::{DeviceGroupError, DeviceMask, layout::full};
use device_group_shader::workgroup_count;
use device_group_vulkan::{
    Result,
    commands::Commands,
    gpu::{Gpu, Owned},
};
use glam::{UVec2, UVec3};
use rustc_hash::FxHashMap;

use crate::{
    build::Grid,
    track::{RecentCounts, Resources},
};

/// `size` is that of the domain.
///
/// # Safety
/// The command buffer must have all the state that wgpu had bound for the dispatch.
pub unsafe fn record(commands: Commands, grid: Grid, size: UVec2, area: &Regions) {
    for cell in area.bounds(full(size), full(size)).cells() {
        let Range { start, end } = grid.workgroups(cell.rect, size);
        if start.cmplt(end).all() {
            let count = end - start;
            // SAFETY: the caller has bound the state on this device. The workgroups are some of wgpu's, and every
            // compute pipeline is made with `DISPATCH_BASE`.
            unsafe {
                let raw = commands.on(DeviceMask::only(cell.device)).raw();
                commands
                    .device()
                    .cmd_dispatch_base(raw, start.x, start.y, start.z, count.x, count.y, count.z)
            };
        }
    }
}

type Variant = Arc<Owned<vk::Pipeline>>;

/// Variants of the pipelines whose shaders read `num_workgroups`. In each, that built-in is a
/// constant: the count of the whole dispatch.
#[derive(Default)]
pub struct CountedPipelines(FxHashMap<vk::Pipeline, VecDeque<(UVec3, Variant)>>);

impl CountedPipelines {
    pub fn forget(&mut self, pipeline: vk::Pipeline) {
        self.0.remove(&pipeline);
    }

    /// # Safety
    /// The pipeline must be alive.
    pub unsafe fn get(
        &mut self,
        gpu: &Arc<Gpu>,
        resources: &Resources,
        pipeline: vk::Pipeline,
        count: UVec3,
    ) -> Result<Variant> {
        let variants = self.0.entry(pipeline).or_default();
        if let Some((_, known)) = variants.iter().find(|it| it.0 == count) {
            return Ok(known.clone());
        }
        let kernel = resources.pipeline(pipeline).and_then(|it| it.kernel.as_ref());
        let code = kernel.and_then(|it| workgroup_count::fixed(it.counting_code.as_ref()?, count));
        let unknown = || {
            DeviceGroupError::Renderer("wgpu dispatched a pipeline that it has destroyed".into())
        };
        let (code, recipe) = code.zip(resources.compute_recipe(pipeline)).ok_or_else(unknown)?;
        // SAFETY: the code is that of wgpu's valid pipeline but for a constant, and its layout lives as
        // long as that does.
        let made = unsafe {
            let info = vk::ShaderModuleCreateInfo::default().code(&code);
            let module =
                gpu.own("vkCreateShaderModule", gpu.device.create_shader_module(&info, None))?;
            let stage =
                vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE);
            let info = vk::ComputePipelineCreateInfo::default()
                .flags(vk::PipelineCreateFlags::DISPATCH_BASE)
                .stage(stage.flags(recipe.flags).module(*module).name(&recipe.entry))
                .layout(recipe.layout);
            gpu.device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None)
        };
        let made = made.map(|made| made[0]).map_err(|(_, error)| error);
        let made = Arc::new(gpu.own("vkCreateComputePipelines", made)?);
        variants.push_front((count, made.clone()));
        variants.truncate(RecentCounts::REMEMBERED);
        Ok(made)
    }
}
