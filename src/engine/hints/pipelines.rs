//! Giving each pipeline in Bevy's cache its role, in the frame in which it is first ready.

use std::num::NonZeroU32;

use ash::vk;
use bevy_asset::Handle;
use bevy_ecs::prelude::*;
use bevy_platform::collections::HashSet;
use bevy_render::{
    render_resource::{
        BindGroupLayoutDescriptor, CachedPipeline, CachedPipelineState, Pipeline, PipelineCache,
        PipelineDescriptor,
    },
    renderer::RenderDevice,
};
use bevy_shader::{Shader, ShaderDefVal};
use device_group_engine::{Interceptor, hints::Role};
use device_group_wgpu::renderer;
use wgpu::naga::ShaderStage;

use super::{roles, sources::Sources};
use crate::version;

#[derive(Default)]
pub struct Seen {
    /// The id of the pipeline last seen at each index of the cache. Editing a shader changes the
    /// id.
    pipelines: Vec<Option<NonZeroU32>>,
    /// The shaders that have been reported as changed.
    changed: HashSet<String>,
}

pub fn recognise(
    cache: Res<PipelineCache>,
    mut sources: ResMut<Sources>,
    device: Res<RenderDevice>,
    mut seen: Local<Seen>,
) {
    for (at, CachedPipeline { descriptor, state }) in cache.pipelines().enumerate() {
        let CachedPipelineState::Ok(pipeline) = state else { continue };
        let id = match (pipeline, descriptor) {
            (Pipeline::RenderPipeline(it), PipelineDescriptor::RenderPipelineDescriptor(_)) => {
                Some(it.id().into())
            }
            (Pipeline::ComputePipeline(it), _) => Some(it.id().into()),
            _ => None,
        };
        if seen.pipelines.len() <= at {
            seen.pipelines.resize(at + 1, None);
        }
        if std::mem::replace(&mut seen.pipelines[at], id) == id {
            continue;
        }
        let Some(candidate) = Candidate::of(descriptor) else { continue };
        let (device, Some(interceptor)) =
            (device.wgpu_device(), renderer::interceptor_of(device.wgpu_device()))
        else {
            continue;
        };
        let Some(handle) = handle_of(device, pipeline, descriptor) else { continue };
        match candidate.confirm(&interceptor, device, handle, &mut sources) {
            Ok(role) => interceptor
                .executor_for_planning()
                .hints()
                .roles
                .extend(role.map(|role| (handle, role))),
            Err(changed) if seen.changed.insert(changed.clone()) => tracing::info!(
                "the shader {changed}, or one that it imports, is not the one of Bevy's that this version knows, so \
                 the devices may share less work"
            ),
            Err(_) => {}
        }
    }
}

/// A pipeline that has a role, if its shaders are what their paths say.
struct Candidate<'a> {
    role: Role,
    /// The stages that the role depends on. It is the first one's.
    stages: Vec<Stage<'a>>,
    layout: &'a [BindGroupLayoutDescriptor],
    immediate_size: u32,
    zeroes_workgroup_memory: bool,
}

struct Stage<'a> {
    stage: ShaderStage,
    path: String,
    entry_point: Option<&'a str>,
    definitions: &'a [ShaderDefVal],
}

impl<'a> Candidate<'a> {
    fn of(descriptor: &'a PipelineDescriptor) -> Option<Self> {
        let stage = |stage, shader, entry_point, definitions| {
            Some(Stage { stage, path: embedded_path(shader)?, entry_point, definitions })
        };
        let (main, vertex, layout, immediate_size, zeroes_workgroup_memory) = match descriptor {
            PipelineDescriptor::ComputePipelineDescriptor(it) => {
                let main = stage(
                    ShaderStage::Compute,
                    &it.shader,
                    it.entry_point.as_deref(),
                    &it.shader_defs,
                )?;
                (main, None, &it.layout, it.immediate_size, it.zero_initialize_workgroup_memory)
            }
            other => {
                let PipelineDescriptor::RenderPipelineDescriptor(it) = other else { return None };
                let (vertex, fragment) = (&it.vertex, it.fragment.as_ref()?);
                let main = stage(
                    ShaderStage::Fragment,
                    &fragment.shader,
                    fragment.entry_point.as_deref(),
                    &fragment.shader_defs,
                )?;
                let vertex = stage(
                    ShaderStage::Vertex,
                    &vertex.shader,
                    vertex.entry_point.as_deref(),
                    &vertex.shader_defs,
                );
                (
                    main,
                    Some(vertex),
                    &it.layout,
                    it.immediate_size,
                    it.zero_initialize_workgroup_memory,
                )
            }
        };
        let role = roles::of_shader(&main.path, main.entry_point)?;
        let vertex = match (role, vertex) {
            // Without this definition, Bevy's materials store nothing. Any vertex shader will do, unless it stores too.
            (Role::AddsFragments, _) => (main.definitions.contains(&"OIT_ENABLED".into())
                && !may_store_from_vertices(layout))
            .then_some(None)?,
            (_, None) => None,
            (Role::BuildsLists, Some(vertex)) => Some(vertex.filter(|it| it.path == main.path)?),
            (_, Some(vertex)) => Some(vertex.filter(|it| it.path == version::FULL_SCREEN_SHADER)?),
        };
        // wgpu numbers each group's bindings from zero for Vulkan, so after a gap a role would name the wrong one.
        let has_gap = |group: &BindGroupLayoutDescriptor| {
            group.entries.iter().any(|it| it.binding as usize >= group.entries.len())
        };
        if matches!(role, Role::Filter(_) | Role::Resample { .. } | Role::Tiles { .. })
            && layout.iter().any(has_gap)
        {
            return None;
        }
        Some(Self {
            role,
            stages: [main].into_iter().chain(vertex).collect(),
            layout,
            immediate_size,
            zeroes_workgroup_memory,
        })
    }

    /// The error names a shader that is not Bevy's.
    fn confirm(
        self,
        interceptor: &Interceptor,
        device: &wgpu::Device,
        pipeline: vk::Pipeline,
        sources: &mut Sources,
    ) -> Result<Option<Role>, String> {
        let (groups, mut role) =
            (Vec::from_iter(self.layout.iter().map(|group| &group.entries[..])), None);
        for Stage { stage, path, entry_point, definitions } in self.stages.into_iter().rev() {
            let compiled = sources.compile(&path, definitions);
            let Some(Some(shader)) = compiled.as_deref() else { return Err(path) };
            let stage = renderer::Stage {
                shader,
                stage,
                entry_point,
                zeroes_workgroup_memory: self.zeroes_workgroup_memory,
            };
            // SAFETY: the device is the group's, and Bevy has made the pipeline with this layout.
            if !unsafe {
                renderer::compiles_to(
                    interceptor,
                    device,
                    pipeline,
                    &groups,
                    self.immediate_size,
                    &stage,
                )
            } {
                return Err(path);
            }
            role = roles::with_uniforms(self.role, |member| shader.find_uniform(member));
        }
        Ok(role)
    }
}

fn embedded_path(shader: &Handle<Shader>) -> Option<String> {
    let path = shader.path().filter(|path| path.source().as_str() == Some("embedded"))?;
    Some(path.path().with_extension("").to_str()?.replace('\\', "/"))
}

fn may_store_from_vertices(layout: &[BindGroupLayoutDescriptor]) -> bool {
    let writable = wgpu::BufferBindingType::Storage { read_only: false };
    layout.iter().flat_map(|group| &group.entries).any(|entry| {
        entry.visibility.contains(wgpu::ShaderStages::VERTEX)
            && matches!(entry.ty, wgpu::BindingType::Buffer { ty, .. } if ty == writable)
    })
}

fn handle_of(
    device: &wgpu::Device,
    pipeline: &Pipeline,
    descriptor: &PipelineDescriptor,
) -> Option<vk::Pipeline> {
    match (pipeline, descriptor) {
        (Pipeline::RenderPipeline(pipeline), PipelineDescriptor::RenderPipelineDescriptor(it)) => {
            let targets = it.fragment.iter().flat_map(|fragment| &fragment.targets);
            let colours = Vec::from_iter(targets.map(|target| target.as_ref().map(|it| it.format)));
            let depth = it.depth_stencil.as_ref().map(|it| it.format);
            renderer::render_pipeline_of(device, pipeline, &colours, depth, it.multisample.count)
        }
        (Pipeline::ComputePipeline(pipeline), _) => renderer::compute_pipeline_of(device, pipeline),
        _ => None,
    }
}
