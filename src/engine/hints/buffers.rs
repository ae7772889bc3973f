//! Which buffers are Bevy's own lists. A game may run Bevy's shaders on buffers of its own, and keep what they build.

use ash::vk;
use bevy_core_pipeline::oit::OitBuffers;
use bevy_ecs::{prelude::*, system::SystemParam};
use bevy_pbr::{MeshInputUniform, MeshUniform};
use bevy_platform::collections::HashMap;
use bevy_render::{
    batching::gpu_preprocessing::{
        BatchedInstanceBuffers, IndirectParametersBuffers, PreprocessWorkItemBuffers,
    },
    render_resource::{Buffer, BufferId},
};
use device_group_wgpu::renderer;

use crate::version;

/// Where Bevy keeps them. Clustering makes new buffers in every frame, which need no hint.
#[derive(SystemParam)]
pub struct BevysLists<'w> {
    instances: Option<Res<'w, BatchedInstanceBuffers<MeshUniform, MeshInputUniform>>>,
    indirect: Option<Res<'w, IndirectParametersBuffers>>,
    others: version::OwnLists<'w>,
    fragments: Option<Res<'w, OitBuffers>>,
}

impl BevysLists<'_> {
    /// Those that culling builds anew in each frame.
    pub fn transient(&self) -> impl Iterator<Item = &Buffer> {
        let phases = self.instances.iter().flat_map(|all| all.phase_instance_buffers.values());
        let of_phases = phases.flat_map(|phase| {
            let own = [
                phase.data_buffer.buffer(),
                phase.late_indexed_indirect_parameters_buffer.buffer(),
                phase.late_non_indexed_indirect_parameters_buffer.buffer(),
            ];
            own.into_iter().chain(phase.work_item_buffers.values().flat_map(work_items))
        });
        let indirect =
            self.indirect.iter().flat_map(|all| all.values()).flat_map(version::indirect_lists);
        of_phases.chain(indirect).flatten().chain(self.others.iter())
    }

    /// Those of order-independent transparency.
    pub fn fragments(&self) -> impl Iterator<Item = &Buffer> {
        self.fragments
            .iter()
            .flat_map(|it| [it.nodes.buffer(), it.heads.buffer(), it.atomic_counter.buffer()])
            .flatten()
    }
}

fn work_items(view: &PreprocessWorkItemBuffers) -> [Option<&Buffer>; 4] {
    match view {
        PreprocessWorkItemBuffers::Direct(all) => [all.buffer(), None, None, None],
        PreprocessWorkItemBuffers::Indirect {
            indexed,
            non_indexed,
            gpu_occlusion_culling: late,
        } => [
            indexed.buffer(),
            non_indexed.buffer(),
            late.as_ref().and_then(|it| it.late_indexed.buffer()),
            late.as_ref().and_then(|it| it.late_non_indexed.buffer()),
        ],
    }
}

/// The Vulkan handles of some buffers, which Bevy replaces whenever they grow.
#[derive(Default)]
pub struct Handles(HashMap<BufferId, Option<vk::Buffer>>);

impl Handles {
    pub fn update<'b>(&mut self, device: &wgpu::Device, buffers: impl Iterator<Item = &'b Buffer>) {
        let handle = |it: &Buffer| {
            self.0.get(&it.id()).copied().unwrap_or_else(|| renderer::buffer_of(device, it))
        };
        self.0 = buffers.map(|buffer| (buffer.id(), handle(buffer))).collect();
    }

    pub fn iter(&self) -> impl Iterator<Item = vk::Buffer> {
        self.0.values().copied().flatten()
    }
}
