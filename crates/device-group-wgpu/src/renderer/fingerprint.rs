//! Telling whether a pipeline was compiled from a given source.
//!
//! The source is put through wgpu's own Vulkan backend again, with the same layout, while the interceptor takes the
//! SPIR-V's fingerprint and keeps it from the driver. That backend is called directly, so a source that does not suit
//! the layout is only a mismatch, and raises none of the device's errors.

use std::borrow::Cow;

use ash::vk;
use device_group_engine::{Interceptor, fingerprints_during};

use crate::wgpu::{
    self,
    hal::{self, Device, vulkan},
    naga,
};

/// A shader module, as it would be given to wgpu.
pub struct Shader {
    module: naga::Module,
    info: naga::valid::ModuleInfo,
    /// A build with debug information puts this into the SPIR-V.
    wgsl: Option<String>,
    checks: wgpu::ShaderRuntimeChecks,
}

impl Shader {
    /// `None` if the module is not valid.
    pub fn from_naga(module: naga::Module, checks: wgpu::ShaderRuntimeChecks) -> Option<Self> {
        use naga::valid::{Capabilities, ValidationFlags, Validator};
        let info =
            Validator::new(ValidationFlags::all(), Capabilities::all()).validate(&module).ok()?;
        Some(Self { module, info, wgsl: None, checks })
    }

    /// `None` if the source is not valid.
    pub fn from_wgsl(source: String, checks: wgpu::ShaderRuntimeChecks) -> Option<Self> {
        let module = naga::front::wgsl::parse_str(&source).ok()?;
        Some(Self { wgsl: Some(source), ..Self::from_naga(module, checks)? })
    }

    /// The group, the binding and the offset of the first member with this name of a uniform buffer.
    pub fn find_uniform(&self, member: &str) -> Option<((u32, u32), u32)> {
        self.module.global_variables.iter().find_map(|(_, global)| {
            let slot =
                global.binding.as_ref().filter(|_| global.space == naga::AddressSpace::Uniform)?;
            let naga::TypeInner::Struct { members, .. } = &self.module.types[global.ty].inner
            else {
                return None;
            };
            Some((
                (slot.group, slot.binding),
                members.iter().find(|it| it.name.as_deref() == Some(member))?.offset,
            ))
        })
    }
}

/// One stage of a pipeline.
pub struct Stage<'a> {
    /// Its module.
    pub shader: &'a Shader,
    /// Which stage it is.
    pub stage: naga::ShaderStage,
    /// `None` for the module's only one of that stage.
    pub entry_point: Option<&'a str>,
    /// As in `wgpu::PipelineCompilationOptions`.
    pub zeroes_workgroup_memory: bool,
}

/// Whether a pipeline has a stage whose code is what this one compiles to.
///
/// # Safety
/// The device must be the interceptor's. The entries of each bind group, and the size of the immediate data, must
/// be those with which wgpu has made the pipeline.
pub unsafe fn compiles_to(
    interceptor: &Interceptor,
    device: &wgpu::Device,
    pipeline: vk::Pipeline,
    groups: &[&[wgpu::BindGroupLayoutEntry]],
    immediate_size: u32,
    stage: &Stage,
) -> bool {
    let (wanted, shader) = (interceptor.executor().fingerprints(pipeline).to_vec(), stage.shader);
    // SAFETY: the caller's entries have passed wgpu's validation, and each object is destroyed after its last use.
    unsafe {
        let Some(device) = device.as_hal::<hal::api::Vulkan>() else { return false };
        let set_layout = |entries: &&[wgpu::BindGroupLayoutEntry]| {
            let mut entries = entries.to_vec();
            entries.sort_unstable_by_key(|entry| entry.binding);
            let flags = hal::BindGroupLayoutFlags::empty();
            device
                .create_bind_group_layout(&hal::BindGroupLayoutDescriptor {
                    label: None,
                    flags,
                    entries: &entries,
                })
                .ok()
        };
        let sets = Vec::from_iter(groups.iter().map_while(set_layout));
        let layout = device.create_pipeline_layout(&hal::PipelineLayoutDescriptor {
            label: None,
            flags: hal::PipelineLayoutFlags::empty(),
            bind_group_layouts: &Vec::from_iter(sets.iter().map(Some)),
            immediate_size,
        });
        let is_same = layout.as_ref().is_ok_and(|layout| {
            [None].into_iter().chain(shader.wgsl.as_deref().map(Some)).any(|source| {
                let made = fingerprints_during(|| _ = compile(&device, layout, stage, source));
                made.last().is_some_and(|it| wanted.contains(it))
            })
        });
        layout.into_iter().for_each(|layout| device.destroy_pipeline_layout(layout));
        sets.into_iter().for_each(|set| device.destroy_bind_group_layout(set));
        is_same
    }
}

/// Has the backend translate a stage, as the last thing that it does.
///
/// # Safety
/// Fingerprints must be being taken, so that nothing reaches the driver. The layout must be the device's.
unsafe fn compile(
    device: &vulkan::Device,
    layout: &vulkan::PipelineLayout,
    stage: &Stage,
    source: Option<&str>,
) -> Option<()> {
    let mut entries = stage.shader.module.entry_points.iter();
    let entry = entries.find(|it| {
        it.stage == stage.stage && stage.entry_point.is_none_or(|name| name == it.name)
    })?;
    let debug_source = source
        .map(|it| hal::DebugSource { file_name: "".into(), source_code: it.to_owned().into() });
    let naga = hal::NagaShader {
        module: Cow::Owned(stage.shader.module.clone()),
        info: stage.shader.info.clone(),
        debug_source,
    };
    let (description, constants) = (
        hal::ShaderModuleDescriptor { label: None, runtime_checks: stage.shader.checks },
        Default::default(),
    );
    // SAFETY: naga has validated the module. The empty one, and the pipelines, never reach the driver.
    unsafe {
        let empty = device.create_shader_module(&description, hal::ShaderInput::SpirV(&[])).ok()?;
        let module =
            device.create_shader_module(&description, hal::ShaderInput::Naga(naga)).ok()?;
        let of = |module| hal::ProgrammableStage {
            module,
            entry_point: &entry.name,
            constants: &constants,
            zero_initialize_workgroup_memory: stage.zeroes_workgroup_memory,
        };
        let is_fragment = stage.stage == naga::ShaderStage::Fragment;
        match stage.stage {
            naga::ShaderStage::Compute => {
                drop(device.create_compute_pipeline(&hal::ComputePipelineDescriptor {
                    label: None,
                    layout,
                    stage: of(&module),
                    cache: None,
                }))
            }
            _ => drop(device.create_render_pipeline(&hal::RenderPipelineDescriptor {
                label: None,
                layout,
                vertex_processor: hal::VertexProcessor::Standard {
                    vertex_buffers: &[],
                    vertex_stage: of(if is_fragment { &empty } else { &module }),
                },
                primitive: Default::default(),
                depth_stencil: None,
                multisample: Default::default(),
                fragment_stage: is_fragment.then(|| of(&module)),
                color_targets: &[],
                multiview_mask: None,
                cache: None,
            })),
        }
        [empty, module].into_iter().for_each(|module| device.destroy_shader_module(module));
    }
    Some(())
}
