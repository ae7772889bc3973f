//! Giving each pipeline in Bevy's cache its role, in the frame in which it is first ready.

use std::num::NonZeroU32;

use bevy_asset::Handle;
use bevy_ecs::prelude::*;
use bevy_platform::collections::HashSet;
use bevy_render::{
    render_resource::{
        CachedPipeline, CachedPipelineState, Pipeline, PipelineCache, PipelineDescriptor,
    },
    renderer::RenderDevice,
};
use bevy_shader::Shader;
use device_group_engine as intercept;
use device_group_engine::hints::Role;

use super::{probe, roles, sources::Sources};
use crate::engine::version;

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
    sources: Res<Sources>,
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
        match role(descriptor, &sources) {
            // Most of a game's pipelines are these, and a probe makes textures.
            Some(Ok(Role::AddsFragments)) if !has_fragment_lists(descriptor) => {}
            Some(Ok(role)) => assign(device.wgpu_device(), pipeline, descriptor, role),
            Some(Err(changed)) if seen.changed.insert(changed.clone()) => tracing::info!(
                "the shader {changed} is not the one of Bevy's that this version knows, so the devices \
                 may share less work"
            ),
            _ => {}
        }
    }
}

/// `None` if no role is known for its shaders' paths, and an error that names a shader which has changed.
fn role(descriptor: &PipelineDescriptor, sources: &Sources) -> Option<Result<Role, String>> {
    let (shader, entry, vertex) = match descriptor {
        PipelineDescriptor::ComputePipelineDescriptor(it) => (&it.shader, &it.entry_point, None),
        other => {
            let PipelineDescriptor::RenderPipelineDescriptor(it) = other else { return None };
            let fragment = it.fragment.as_ref()?;
            (&fragment.shader, &fragment.entry_point, Some(&it.vertex.shader))
        }
    };
    let path = embedded_path(shader)?;
    let role = roles::of_shader(&path, entry.as_deref())?;
    let vertex_path = match role {
        Role::BuildsLists => &path,
        // Any vertex shader will do for Bevy's materials, unless it stores too.
        Role::AddsFragments if !may_store_from_vertices(descriptor) => {
            return Some(sources.verify(shader.id(), &path).map(|()| role));
        }
        Role::AddsFragments => return None,
        _ => version::FULL_SCREEN_SHADER,
    };
    if vertex.is_some_and(|it| embedded_path(it).as_deref() != Some(vertex_path)) {
        return None;
    }
    let mut shaders = [(shader, &*path)].into_iter().chain(vertex.map(|it| (it, vertex_path)));
    Some(shaders.try_for_each(|(it, path)| sources.verify(it.id(), path)).map(|()| role))
}

fn embedded_path(shader: &Handle<Shader>) -> Option<String> {
    let path = shader.path().filter(|path| path.source().as_str() == Some("embedded"))?;
    Some(path.path().with_extension("").to_str()?.replace('\\', "/"))
}

/// Without this definition, Bevy's materials store nothing.
fn has_fragment_lists(descriptor: &PipelineDescriptor) -> bool {
    let PipelineDescriptor::RenderPipelineDescriptor(descriptor) = descriptor else { return false };
    descriptor.fragment.iter().any(|it| it.shader_defs.contains(&"OIT_ENABLED".into()))
}

fn may_store_from_vertices(descriptor: &PipelineDescriptor) -> bool {
    let PipelineDescriptor::RenderPipelineDescriptor(descriptor) = descriptor else { return false };
    let writable = wgpu::BufferBindingType::Storage { read_only: false };
    descriptor.layout.iter().flat_map(|layout| &layout.entries).any(|entry| {
        entry.visibility.contains(wgpu::ShaderStages::VERTEX)
            && matches!(entry.ty, wgpu::BindingType::Buffer { ty, .. } if ty == writable)
    })
}

fn assign(device: &wgpu::Device, pipeline: &Pipeline, descriptor: &PipelineDescriptor, role: Role) {
    let pipeline = match (pipeline, descriptor) {
        (
            Pipeline::RenderPipeline(it),
            PipelineDescriptor::RenderPipelineDescriptor(descriptor),
        ) => probe::render_pipeline(device, it, descriptor),
        (Pipeline::ComputePipeline(it), _) => probe::compute_pipeline(device, it),
        _ => None,
    };
    // SAFETY: the handle is only looked up, never used or destroyed.
    let raw =
        unsafe { device.as_hal::<wgpu::hal::api::Vulkan>().map(|it| it.raw_device().handle()) };
    if let (Some(raw), Some(pipeline)) = (raw, pipeline) {
        intercept::assign_role(raw, pipeline, role);
    }
}
