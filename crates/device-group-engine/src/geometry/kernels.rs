//! The compute pipelines of `cull.wgsl`, which are made for each projection on a thread of their own.

use std::{ffi::CStr, sync::Arc, thread::JoinHandle};

use ash::vk;
use device_group_shader::projection::MAX_BUFFERS;
use device_group_vulkan::{
    Result,
    gpu::{Gpu, Owned},
};
use rustc_hash::FxHashMap;

use crate::transfer::CompileWgsl;

/// What every driver allows of a storage buffer.
pub const LARGEST_BINDING: u64 = 1 << 27;
/// The lists, the indices and the positions, their two trees, and the projection's buffers.
pub const BINDINGS: u32 = 5 + MAX_BUFFERS as u32;
pub const WORKGROUP_SIZE: u32 = 128;
pub const CONSTANT_WORDS: usize = 20;
/// A game that keeps making up vertex shaders has no more than these tested.
const MAX_PROJECTIONS: usize = 32;

pub struct Kernels {
    pub summarise: Owned<vk::Pipeline>,
    pub cut: Owned<vk::Pipeline>,
    pub test: Owned<vk::Pipeline>,
    pub compact: Owned<vk::Pipeline>,
    pub layout: Owned<vk::PipelineLayout>,
    pub set_layout: Owned<vk::DescriptorSetLayout>,
}

enum Entry {
    Compiling(JoinHandle<Result<Kernels>>),
    /// `None` if that has failed, which leaves the draws as they are.
    Compiled(Option<Arc<Kernels>>),
}

/// The kernels of each projection, by its source.
pub struct Library {
    entries: FxHashMap<String, Entry>,
    gpu: Arc<Gpu>,
    compile: CompileWgsl,
}

impl Kernels {
    fn new(gpu: &Arc<Gpu>, code: &[u32]) -> Result<Self> {
        let (device, stage) = (&gpu.device, vk::ShaderStageFlags::COMPUTE);
        let bindings = Vec::from_iter((0..BINDINGS).map(|at| {
            let binding = vk::DescriptorSetLayoutBinding::default().binding(at).descriptor_count(1);
            binding.descriptor_type(vk::DescriptorType::STORAGE_BUFFER).stage_flags(stage)
        }));
        let constants =
            [vk::PushConstantRange::default().stage_flags(stage).size(4 * CONSTANT_WORDS as u32)];
        // SAFETY: naga has validated the shaders, which suit these layouts. Those are within wgpu's default limits.
        unsafe {
            let (set_layout, layout) = gpu.create_layouts(&bindings, &constants)?;
            let info = vk::ShaderModuleCreateInfo::default().code(code);
            let module =
                gpu.own("vkCreateShaderModule", device.create_shader_module(&info, None))?;
            let pipeline = |name: &CStr| {
                let stage = vk::PipelineShaderStageCreateInfo::default()
                    .stage(stage)
                    .module(*module)
                    .name(name);
                let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(*layout);
                let made =
                    device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
                gpu.own("vkCreateComputePipelines", made.map(|it| it[0]).map_err(|it| it.1))
            };
            Ok(Self {
                summarise: pipeline(c"summarise")?,
                cut: pipeline(c"cut")?,
                test: pipeline(c"test")?,
                compact: pipeline(c"compact")?,
                layout,
                set_layout,
            })
        }
    }
}

impl Entry {
    fn is_compiling(&self) -> bool {
        matches!(self, Self::Compiling(thread) if !thread.is_finished())
    }

    fn wait(&mut self) -> Option<Arc<Kernels>> {
        let kernels = match std::mem::replace(self, Self::Compiled(None)) {
            Self::Compiling(thread) => {
                let made = thread.join().ok()?.map(Arc::new);
                made.inspect_err(|error| tracing::error!("geometry cannot be divided: {error}"))
                    .ok()
            }
            Self::Compiled(kernels) => kernels,
        };
        *self = Self::Compiled(kernels.clone());
        kernels
    }
}

impl Library {
    pub fn new(gpu: Arc<Gpu>, compile: CompileWgsl) -> Self {
        Self { entries: FxHashMap::default(), gpu, compile }
    }

    pub fn is_compiling(&self) -> bool {
        self.entries.values().any(Entry::is_compiling)
    }

    /// `None` until they are ready, unless it `waits`.
    pub fn get(&mut self, projection: &str, waits: bool) -> Option<Arc<Kernels>> {
        if !self.entries.contains_key(projection) && self.entries.len() < MAX_PROJECTIONS {
            let (gpu, compile) = (self.gpu.clone(), self.compile);
            let source = [include_str!("cull.wgsl"), projection].concat();
            let thread = std::thread::Builder::new().name("geometry kernels".into());
            let thread = thread.spawn(move || Kernels::new(&gpu, &compile(&source)?)).ok()?;
            self.entries.insert(projection.into(), Entry::Compiling(thread));
        }
        self.entries.get_mut(projection).filter(|it| waits || !it.is_compiling())?.wait()
    }
}

impl Drop for Library {
    /// No thread may be in the driver when the process ends.
    fn drop(&mut self) {
        self.entries.values_mut().for_each(|it| _ = it.wait());
    }
}
