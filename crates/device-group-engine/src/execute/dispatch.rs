//! Recording each device's own workgroups of a dispatch.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use ash::vk;
use device_group_graph::Regions;
use device_group_plan::{DeviceGroupError, DeviceMask, MAX_DEVICES, layout::full};
use device_group_shader::{workgroup_count, workgroup_range};
use device_group_vulkan::{
    Result,
    commands::Commands,
    gpu::{Gpu, Owned},
};
use glam::{UVec2, UVec3};
use rustc_hash::FxHashMap;

use crate::{
    build::Grid,
    command::{Dispatch, State},
    track::Resources,
};

/// For each pipeline. A line that goes to and fro between two places then compiles nothing.
const MAX_VARIANTS: usize = 4 * MAX_DEVICES;

/// How a shader is changed to run a part of a dispatch.
#[derive(Clone, PartialEq)]
enum Change {
    /// `num_workgroups` is this constant: the count of the whole dispatch.
    Count(UVec3),
    /// Only these columns and rows of workgroups do anything.
    Range(Range<UVec2>),
}

pub type Variant = Arc<Owned<vk::Pipeline>>;

/// The variants of compute pipelines that parts of dispatches have needed.
#[derive(Default)]
pub struct Variants(FxHashMap<vk::Pipeline, VecDeque<(Change, Variant)>>);

/// A dispatch that has a domain, of this size.
pub struct Divided<'a> {
    pub dispatch: &'a Dispatch,
    pub pipeline: vk::Pipeline,
    pub grid: Grid,
    pub size: UVec2,
    /// What each device runs. None has a workgroup twice.
    pub area: &'a Regions,
}

impl Variants {
    pub fn forget(&mut self, pipeline: vk::Pipeline) {
        self.0.remove(&pipeline);
    }

    /// Gives the variants that it has bound, which must be kept until the batch is done.
    ///
    /// # Safety
    /// The command buffer must have all the state that wgpu had bound for the dispatch, on the area's devices.
    pub unsafe fn record(
        &mut self,
        gpu: &Arc<Gpu>,
        resources: &Resources,
        commands: Commands,
        Divided { dispatch, pipeline, grid, size, area }: Divided,
    ) -> Result<Vec<Variant>> {
        let mut bound = Vec::new();
        for cell in area.cells() {
            let Range { start, end } = grid.workgroups(cell.rect, size);
            if start.cmpge(end).any() {
                continue;
            }
            let change = match dispatch {
                _ if cell.rect == full(size) => None,
                Dispatch::Direct(count) => grid.reads_count.then_some(Change::Count(*count)),
                Dispatch::Indirect(_) => {
                    let end = UVec2::select(cell.rect.max.cmpeq(size), UVec2::MAX, end.truncate());
                    Some(Change::Range(start.truncate()..end))
                }
            };
            // SAFETY: the caller has bound the state on this device, and a variant has its pipeline's layout. The
            // workgroups are some of wgpu's, and every compute pipeline is made with `DISPATCH_BASE`.
            unsafe {
                let (commands, count) = (commands.on(DeviceMask::only(cell.device)), end - start);
                let variant =
                    change.map(|it| self.get(gpu, resources, pipeline, it)).transpose()?;
                // All devices share the bound pipeline, so one that needs none of the variants needs wgpu's again.
                if variant.is_some() || !bound.is_empty() {
                    State::Pipeline(
                        vk::PipelineBindPoint::COMPUTE,
                        variant.as_ref().map_or(pipeline, |it| ***it),
                    )
                    .record(commands);
                }
                bound.extend(variant);
                match dispatch {
                    Dispatch::Direct(_) => commands.device().cmd_dispatch_base(
                        commands.raw(),
                        start.x,
                        start.y,
                        start.z,
                        count.x,
                        count.y,
                        count.z,
                    ),
                    Dispatch::Indirect(_) => dispatch.record(commands),
                }
            }
        }
        Ok(bound)
    }

    /// # Safety
    /// The pipeline must be alive.
    unsafe fn get(
        &mut self,
        gpu: &Arc<Gpu>,
        resources: &Resources,
        pipeline: vk::Pipeline,
        change: Change,
    ) -> Result<Variant> {
        let variants = self.0.entry(pipeline).or_default();
        if let Some((_, known)) = variants.iter().find(|it| it.0 == change) {
            return Ok(known.clone());
        }
        let kernel = resources.pipeline(pipeline).and_then(|it| it.kernel.as_ref());
        let code = kernel.and_then(|it| match change.clone() {
            Change::Count(count) => workgroup_count::fixed(&it.code, count),
            Change::Range(range) => {
                workgroup_range::confined(&it.code, it.pattern.workgroup_size.truncate(), range)
            }
        });
        let unknown = || {
            DeviceGroupError::Renderer("wgpu dispatched a pipeline that it has destroyed".into())
        };
        let (code, recipe) = code.zip(resources.compute_recipe(pipeline)).ok_or_else(unknown)?;
        // SAFETY: the code is that of wgpu's valid pipeline but for the change, and its layout lives as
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
        variants.push_front((change, made.clone()));
        variants.truncate(MAX_VARIANTS);
        Ok(made)
    }
}
