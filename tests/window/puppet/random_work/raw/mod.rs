//! Work that a game does in Vulkan itself, through `as_hal`. All of it is valid on stock Bevy.

mod followed;
mod hand_over;
mod unfollowed;

use ash::vk;
use wgpu::hal::api::Vulkan;

use super::operands::{BUFFER_BYTES, PITCH, Part};

const SOURCE: vk::ImageLayout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
const TARGET: vk::ImageLayout = vk::ImageLayout::TRANSFER_DST_OPTIMAL;
const HOST: vk::MemoryPropertyFlags = vk::MemoryPropertyFlags::from_raw(
    vk::MemoryPropertyFlags::HOST_VISIBLE.as_raw()
        | vk::MemoryPropertyFlags::HOST_COHERENT.as_raw(),
);

/// Bevy's device as Vulkan has it, and what has been made there.
pub struct Raw {
    device: wgpu::Device,
    api: ash::Device,
    queue: vk::Queue,
    family: u32,
    memory: vk::PhysicalDeviceMemoryProperties,
    /// Host memory that the GPU fills.
    results: Vec<vk::DeviceMemory>,
    destructors: Vec<Box<dyn FnOnce(&ash::Device) + Send>>,
}

/// A compute pipeline with one set for each list of descriptor types.
struct Kernel {
    pipeline: vk::Pipeline,
    layout: vk::PipelineLayout,
    sets: Vec<vk::DescriptorSet>,
    set_layouts: Vec<vk::DescriptorSetLayout>,
}

impl Raw {
    pub fn new(device: &wgpu::Device) -> Self {
        let mut all = vk::PhysicalDeviceMemoryProperties2::default();
        // SAFETY: `Self` keeps the device alive, and the physical device is of its instance.
        let hal = unsafe {
            let hal = device.as_hal::<Vulkan>().unwrap();
            let instance = hal.shared_instance().raw_instance();
            instance.get_physical_device_memory_properties2(hal.raw_physical_device(), &mut all);
            hal
        };
        Self {
            device: device.clone(),
            api: hal.raw_device().clone(),
            queue: hal.raw_queue(),
            family: hal.queue_family_index(),
            memory: all.memory_properties,
            results: Vec::new(),
            destructors: Vec::new(),
        }
    }

    /// The digests of the results.
    ///
    /// # Safety
    /// The device must be idle.
    pub unsafe fn finish(&mut self) -> Vec<String> {
        // SAFETY: each result is unmapped host memory of this size, and the caller's device is idle.
        let digest = |memory| unsafe {
            let start = self.api.map_memory(memory, 0, BUFFER_BYTES, Default::default()).unwrap();
            crate::puppet::digest(std::slice::from_raw_parts(
                start.cast::<u8>(),
                BUFFER_BYTES as usize,
            ))
        };
        let digests = self.results.drain(..).map(digest).collect();
        self.destructors.drain(..).rev().for_each(|destroy| destroy(&self.api));
        digests
    }

    /// Has [`finish`](Self::finish) destroy an object.
    fn own<H: Copy + Send + 'static>(
        &mut self,
        made: ash::prelude::VkResult<H>,
        destroy: unsafe fn(&ash::Device, H, Option<&vk::AllocationCallbacks>),
    ) -> H {
        let handle = made.unwrap();
        // SAFETY: the object is of this device, which is idle by then.
        self.destructors.push(Box::new(move |api| unsafe { destroy(api, handle, None) }));
        handle
    }

    fn record(
        &self,
        commands: impl FnOnce(&ash::Device, vk::CommandBuffer),
    ) -> wgpu::CommandBuffer {
        let mut encoder = self.device.create_command_encoder(&Default::default());
        // SAFETY: the buffer is left recording.
        unsafe {
            encoder.as_hal_mut::<Vulkan, _, _>(|it| commands(&self.api, it.unwrap().raw_handle()))
        };
        encoder.finish()
    }

    fn view(&mut self, part: &Part) -> vk::ImageView {
        let view = part.view(1);
        // SAFETY: the view is kept until the device is idle.
        let raw = unsafe { view.as_hal::<Vulkan>().unwrap().raw_handle() };
        self.destructors.push(Box::new(move |_| drop(view)));
        raw
    }

    fn unbound_buffer(&mut self, usage: vk::BufferUsageFlags) -> vk::Buffer {
        let info = vk::BufferCreateInfo::default().size(BUFFER_BYTES).usage(usage);
        // SAFETY: the description is valid.
        self.own(unsafe { self.api.create_buffer(&info, None) }, ash::Device::destroy_buffer)
    }

    /// Host memory starts with bytes that are made from `seed`.
    fn buffer(
        &mut self,
        usage: vk::BufferUsageFlags,
        flags: vk::MemoryPropertyFlags,
        seed: u32,
    ) -> (vk::Buffer, vk::DeviceMemory) {
        let (buffer, mut needs) = (self.unbound_buffer(usage), vk::MemoryRequirements2::default());
        // SAFETY: the memory meets the buffer's needs, and is mapped only if the host can see it.
        unsafe {
            let query = vk::BufferMemoryRequirementsInfo2::default().buffer(buffer);
            self.api.get_buffer_memory_requirements2(&query, &mut needs);
            let vk::MemoryRequirements { size, memory_type_bits, .. } = needs.memory_requirements;
            let mut types = (0..).zip(self.memory.memory_types_as_slice());
            let found = types.find(|(at, it)| {
                memory_type_bits >> at & 1 == 1 && it.property_flags.contains(flags)
            });
            let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().buffer(buffer);
            let mut info = vk::MemoryAllocateInfo::default()
                .allocation_size(size)
                .memory_type_index(found.unwrap().0);
            if usage == vk::BufferUsageFlags::TRANSFER_SRC {
                info = info.push_next(&mut dedicated);
            }
            let memory = self.own(self.api.allocate_memory(&info, None), ash::Device::free_memory);
            let start = flags
                .contains(HOST)
                .then(|| self.api.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()));
            self.api
                .bind_buffer_memory2(&[vk::BindBufferMemoryInfo::default()
                    .buffer(buffer)
                    .memory(memory)])
                .unwrap();
            if let Some(start) = start {
                let bytes = std::slice::from_raw_parts_mut(
                    start.unwrap().cast::<u8>(),
                    BUFFER_BYTES as usize,
                );
                (0..).zip(bytes).for_each(|(at, byte)| *byte = (seed + at % 251) as u8);
                self.api.unmap_memory(memory);
            }
            (buffer, memory)
        }
    }

    fn module(&mut self, source: &str) -> vk::ShaderModule {
        let module = naga::front::wgsl::parse_str(source).unwrap();
        let checked = naga::valid::Validator::new(Default::default(), Default::default())
            .validate(&module)
            .unwrap();
        let code =
            naga::back::spv::write_vec(&module, &checked, &Default::default(), None).unwrap();
        // SAFETY: the code is valid.
        let made = unsafe {
            self.api.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)
        };
        self.own(made, ash::Device::destroy_shader_module)
    }

    /// The caller destroys the set layouts.
    fn kernel(&mut self, source: &str, sets: &[&[vk::DescriptorType]]) -> Kernel {
        let (module, stage) = (self.module(source), vk::ShaderStageFlags::COMPUTE);
        // SAFETY: the descriptions are valid, and the pool has room for every set.
        unsafe {
            let set_layouts = Vec::from_iter(sets.iter().map(|kinds| {
                let binding = vk::DescriptorSetLayoutBinding::default()
                    .descriptor_count(1)
                    .stage_flags(stage);
                let all = Vec::from_iter(
                    (0..).zip(*kinds).map(|(at, &kind)| binding.binding(at).descriptor_type(kind)),
                );
                let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&all);
                self.api.create_descriptor_set_layout(&info, None).unwrap()
            }));
            let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&set_layouts);
            let layout = self.own(
                self.api.create_pipeline_layout(&info, None),
                ash::Device::destroy_pipeline_layout,
            );
            let sizes = Vec::from_iter(
                sets.concat()
                    .into_iter()
                    .map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: 1 }),
            );
            let info = vk::DescriptorPoolCreateInfo::default()
                .max_sets(sets.len() as u32)
                .pool_sizes(&sizes);
            let pool = self.own(
                self.api.create_descriptor_pool(&info, None),
                ash::Device::destroy_descriptor_pool,
            );
            let info = vk::DescriptorSetAllocateInfo::default()
                .descriptor_pool(pool)
                .set_layouts(&set_layouts);
            let sets = self.api.allocate_descriptor_sets(&info).unwrap();
            let stage = vk::PipelineShaderStageCreateInfo::default()
                .stage(stage)
                .module(module)
                .name(c"main");
            let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout);
            let made =
                self.api.create_compute_pipelines(Default::default(), &[info], None).unwrap();
            Kernel {
                pipeline: self.own(Ok(made[0]), ash::Device::destroy_pipeline),
                layout,
                sets,
                set_layouts,
            }
        }
    }
}

fn layers(part: &Part) -> vk::ImageSubresourceLayers {
    let aspect_mask = vk::ImageAspectFlags::COLOR;
    vk::ImageSubresourceLayers {
        aspect_mask,
        mip_level: part.mip,
        base_array_layer: part.layer,
        layer_count: 1,
    }
}

fn range(part: &Part) -> vk::ImageSubresourceRange {
    let range = vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR);
    range.base_mip_level(part.mip).level_count(1).base_array_layer(part.layer).layer_count(1)
}

/// All of a part, to or from a buffer of the bench's size.
fn whole(part: &Part) -> vk::BufferImageCopy2<'static> {
    let extent = vk::Extent3D { width: part.size().x, height: part.size().y, depth: 1 };
    vk::BufferImageCopy2::default()
        .buffer_row_length(PITCH / 4)
        .image_subresource(layers(part))
        .image_extent(extent)
}

/// # Safety
/// The buffer must be recording, outside a render pass.
unsafe fn barrier(api: &ash::Device, commands: vk::CommandBuffer) {
    use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
    let all = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE);
    let all = all.dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE | Access::HOST_READ);
    let after = Stage::ALL_COMMANDS | Stage::HOST;
    // SAFETY: the caller's buffer is recording, and the barrier names no resource.
    unsafe {
        api.cmd_pipeline_barrier(
            commands,
            Stage::ALL_COMMANDS,
            after,
            Default::default(),
            &[all],
            &[],
            &[],
        )
    }
}

/// # Safety
/// The buffer must be recording, and the image be the part's and ready for a copy to it.
unsafe fn fill_part(
    api: &ash::Device,
    commands: vk::CommandBuffer,
    from: vk::Buffer,
    to: vk::Image,
    part: &Part,
) {
    let regions = [whole(part)];
    let info = vk::CopyBufferToImageInfo2::default()
        .src_buffer(from)
        .dst_image(to)
        .dst_image_layout(TARGET);
    // SAFETY: the caller's contract covers the image, and each of the bench's buffers holds any part.
    unsafe {
        barrier(api, commands);
        api.cmd_copy_buffer_to_image2(commands, &info.regions(&regions))
    }
}
