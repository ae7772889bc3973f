//! Just enough of a Vulkan program to ask a group questions.

use std::{cell::RefCell, ops::Deref};

use ash::{ext, khr, vk};
use vklink::{Config, Devices, Link};

pub const FORMAT: vk::Format = vk::Format::B8G8R8A8_UNORM;
/// Images are this wide and one pixel high.
pub const WIDTH: u32 = 4;
/// What strict mode fills new memory with.
pub const MAGENTA: u32 = 0xffff00ff;

pub struct Client {
    pub link: Option<Link>,
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub physical: Vec<vk::PhysicalDevice>,
    device: ash::Device,
    pub queue: vk::Queue,
    pub pool: vk::CommandPool,
    cleanup: RefCell<Vec<Box<dyn FnOnce(&ash::Device)>>>,
}

impl Deref for Client {
    type Target = ash::Device;

    fn deref(&self) -> &ash::Device {
        &self.device
    }
}

pub fn columns(start: i32, width: u32) -> vk::Rect2D {
    vk::Rect2D {
        offset: vk::Offset2D { x: start, y: 0 },
        extent: vk::Extent2D { width, height: 1 },
    }
}

pub const COLOUR: vk::ImageSubresourceRange = vk::ImageSubresourceRange {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    base_mip_level: 0,
    level_count: 1,
    base_array_layer: 0,
    layer_count: 1,
};

pub fn whole_image() -> vk::BufferImageCopy {
    let layers = vk::ImageSubresourceLayers::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .layer_count(1);
    vk::BufferImageCopy::default()
        .image_subresource(layers)
        .image_extent(columns(0, WIDTH).extent.into())
}

impl Client {
    /// Two strict, bridged devices.
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::new(Devices::Virtual(2));
        config.strict = true;
        adjust(&mut config);
        let link = Link::new(config).expect("a Vulkan driver is installed");
        Self::on(link.entry(), Some(link))
    }

    pub fn on(entry: ash::Entry, link: Option<Link>) -> Self {
        unsafe {
            let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
            let extensions = [
                khr::surface::NAME.as_ptr(),
                khr::xcb_surface::NAME.as_ptr(),
                khr::get_surface_capabilities2::NAME.as_ptr(),
            ];
            let instance = entry
                .create_instance(
                    &vk::InstanceCreateInfo::default()
                        .application_info(&application)
                        .enabled_extension_names(&extensions),
                    None,
                )
                .unwrap();
            let mut groups =
                vec![Default::default(); instance.enumerate_physical_device_groups_len().unwrap()];
            instance.enumerate_physical_device_groups(&mut groups).unwrap();
            let physical = groups[0].physical_devices_as_slice().to_vec();

            let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
            let extensions =
                [khr::swapchain::NAME.as_ptr(), ext::full_screen_exclusive::NAME.as_ptr()];
            let mut group = vk::DeviceGroupDeviceCreateInfo::default().physical_devices(&physical);
            let mut timelines = vk::PhysicalDeviceVulkan12Features::default()
                .timeline_semaphore(true)
                .buffer_device_address(true);
            let mut newest = vk::PhysicalDeviceVulkan13Features::default()
                .synchronization2(true)
                .dynamic_rendering(true);
            let info = vk::DeviceCreateInfo::default()
                .queue_create_infos(&queues)
                .enabled_extension_names(&extensions[..1 + usize::from(link.is_some())]);
            let device = instance
                .create_device(
                    physical[0],
                    &info.push_next(&mut group).push_next(&mut timelines).push_next(&mut newest),
                    None,
                )
                .unwrap();
            let pool = device.create_command_pool(&Default::default(), None).unwrap();
            let client = Self {
                queue: device.get_device_queue(0, 0),
                link,
                entry,
                instance,
                physical,
                device,
                pool,
                cleanup: RefCell::default(),
            };
            client.keep(Ok(pool), ash::Device::destroy_command_pool);
            client
        }
    }

    /// Unwraps a new object, and destroys it with the client.
    pub fn keep<T: Copy + 'static>(
        &self,
        made: ash::prelude::VkResult<T>,
        destroy: unsafe fn(&ash::Device, T, Option<&vk::AllocationCallbacks>),
    ) -> T {
        let made = made.unwrap();
        self.later(move |device| unsafe { destroy(device, made, None) });
        made
    }

    pub fn later(&self, cleanup: impl FnOnce(&ash::Device) + 'static) {
        self.cleanup.borrow_mut().push(Box::new(cleanup));
    }

    /// Checks that strict mode has reported this rule, and no other.
    #[track_caller]
    pub fn broke(&self, ending: &str) {
        let violations = self.link.as_ref().unwrap().take_violations();
        assert!(
            !violations.is_empty()
                && violations.iter().all(|violation| violation.vuid.ends_with(ending)),
            "expected {ending}: {violations:?}"
        );
    }

    /// The first type with these properties. With a mask, the memory has only those instances.
    pub fn memory(
        &self,
        size: u64,
        properties: vk::MemoryPropertyFlags,
        mask: Option<u32>,
    ) -> vk::DeviceMemory {
        let types =
            unsafe { self.instance.get_physical_device_memory_properties(self.physical[0]) };
        let index = types
            .memory_types_as_slice()
            .iter()
            .position(|kind| kind.property_flags.contains(properties))
            .unwrap();
        let mut flags = mask.map_or_else(Default::default, |mask| {
            vk::MemoryAllocateFlagsInfo::default()
                .flags(vk::MemoryAllocateFlags::DEVICE_MASK)
                .device_mask(mask)
        });
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size(size)
            .memory_type_index(index as u32)
            .push_next(&mut flags);
        self.keep(unsafe { self.allocate_memory(&info, None) }, ash::Device::free_memory)
    }

    pub fn local_memory(&self) -> vk::DeviceMemory {
        self.memory(1 << 16, vk::MemoryPropertyFlags::DEVICE_LOCAL, None)
    }

    /// A word per pixel. Device `n` sees instance `instances[n]`, or with none given its own.
    pub fn buffer(&self, memory: vk::DeviceMemory, instances: &[u32]) -> vk::Buffer {
        let usage = vk::BufferUsageFlags::TRANSFER_SRC
            | vk::BufferUsageFlags::TRANSFER_DST
            | vk::BufferUsageFlags::STORAGE_BUFFER;
        let buffer = self.keep(
            unsafe {
                self.create_buffer(
                    &vk::BufferCreateInfo::default().size(4 * u64::from(WIDTH)).usage(usage),
                    None,
                )
            },
            ash::Device::destroy_buffer,
        );
        let mut group = vk::BindBufferMemoryDeviceGroupInfo::default();
        if !instances.is_empty() {
            group = group.device_indices(instances);
        }
        unsafe {
            self.bind_buffer_memory2(&[vk::BindBufferMemoryInfo::default()
                .buffer(buffer)
                .memory(memory)
                .push_next(&mut group)])
        }
        .unwrap();
        buffer
    }

    pub fn image_info() -> vk::ImageCreateInfo<'static> {
        let usage = vk::ImageUsageFlags::TRANSFER_SRC
            | vk::ImageUsageFlags::TRANSFER_DST
            | vk::ImageUsageFlags::COLOR_ATTACHMENT;
        let info = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(FORMAT)
            .extent(whole_image().image_extent)
            .usage(usage);
        info.mip_levels(1).array_layers(1).samples(vk::SampleCountFlags::TYPE_1)
    }

    /// Bound as [`buffer`](Self::buffer) is. Its layout is still undefined.
    pub fn image(&self, memory: vk::DeviceMemory, instances: &[u32]) -> vk::Image {
        let image = self.keep(
            unsafe {
                self.create_image(&Self::image_info().flags(vk::ImageCreateFlags::ALIAS), None)
            },
            ash::Device::destroy_image,
        );
        let mut group = vk::BindImageMemoryDeviceGroupInfo::default();
        if !instances.is_empty() {
            group = group.device_indices(instances);
        }
        unsafe {
            self.bind_image_memory2(&[vk::BindImageMemoryInfo::default()
                .image(image)
                .memory(memory)
                .push_next(&mut group)])
        }
        .unwrap();
        image
    }

    /// An image in the GENERAL layout on every device, and a view of it.
    pub fn target(&self) -> (vk::Image, vk::ImageView) {
        let image = self.image(self.local_memory(), &[]);
        self.run((1_u32 << self.physical.len()) - 1, |commands| {
            self.transition(commands, image, vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL)
        });
        let info = vk::ImageViewCreateInfo::default()
            .image(image)
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(FORMAT)
            .subresource_range(COLOUR);
        (
            image,
            self.keep(
                unsafe { self.create_image_view(&info, None) },
                ash::Device::destroy_image_view,
            ),
        )
    }

    pub fn transition(
        &self,
        commands: vk::CommandBuffer,
        image: vk::Image,
        from: vk::ImageLayout,
        to: vk::ImageLayout,
    ) {
        let (stages, access) = (
            vk::PipelineStageFlags::ALL_COMMANDS,
            vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE,
        );
        let barrier = vk::ImageMemoryBarrier::default()
            .image(image)
            .subresource_range(COLOUR)
            .old_layout(from)
            .new_layout(to)
            .src_access_mask(access)
            .dst_access_mask(access);
        unsafe {
            self.cmd_pipeline_barrier(
                commands,
                stages,
                stages,
                Default::default(),
                &[],
                &[],
                &[barrier],
            )
        }
    }

    pub fn semaphore(&self, kind: vk::SemaphoreType) -> vk::Semaphore {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
        self.keep(
            unsafe {
                self.create_semaphore(
                    &vk::SemaphoreCreateInfo::default().push_next(&mut kind),
                    None,
                )
            },
            ash::Device::destroy_semaphore,
        )
    }

    pub fn shader(&self, wgsl: &str) -> vk::ShaderModule {
        let module = naga::front::wgsl::parse_str(wgsl).unwrap();
        let checked =
            naga::valid::Validator::new(naga::valid::ValidationFlags::all(), Default::default())
                .validate(&module)
                .unwrap();
        self.module(
            &naga::back::spv::write_vec(&module, &checked, &Default::default(), None).unwrap(),
        )
    }

    pub fn module(&self, code: &[u32]) -> vk::ShaderModule {
        self.keep(
            unsafe {
                self.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(code), None)
            },
            ash::Device::destroy_shader_module,
        )
    }

    /// Draws white over its viewport, in dynamic rendering.
    pub fn white_pipeline(&self) -> vk::Pipeline {
        let module = self.shader(
            "@vertex fn vertex(@builtin(vertex_index) at: u32) -> @builtin(position) vec4f {
                 return vec4f(f32(at % 2) * 4 - 1, f32(at / 2) * 4 - 1, 0, 1);
             }
             @fragment fn fragment() -> @location(0) vec4f { return vec4f(1); }",
        );
        let stages = [
            (vk::ShaderStageFlags::VERTEX, c"vertex"),
            (vk::ShaderStageFlags::FRAGMENT, c"fragment"),
        ];
        let stages = stages.map(|(stage, name)| vk::PipelineShaderStageCreateInfo {
            stage,
            module,
            p_name: name.as_ptr(),
            ..Default::default()
        });
        let written = vk::PipelineColorBlendAttachmentState {
            color_write_mask: vk::ColorComponentFlags::RGBA,
            ..Default::default()
        };
        let mut formats =
            vk::PipelineRenderingCreateInfo::default().color_attachment_formats(&[FORMAT]);
        let info = vk::GraphicsPipelineCreateInfo {
            p_vertex_input_state: &Default::default(),
            p_input_assembly_state: &vk::PipelineInputAssemblyStateCreateInfo::default()
                .topology(vk::PrimitiveTopology::TRIANGLE_LIST),
            p_viewport_state: &vk::PipelineViewportStateCreateInfo::default()
                .viewport_count(1)
                .scissor_count(1),
            p_rasterization_state: &vk::PipelineRasterizationStateCreateInfo::default()
                .line_width(1.0),
            p_multisample_state: &vk::PipelineMultisampleStateCreateInfo::default()
                .rasterization_samples(vk::SampleCountFlags::TYPE_1),
            p_color_blend_state: &vk::PipelineColorBlendStateCreateInfo::default()
                .attachments(std::slice::from_ref(&written)),
            p_dynamic_state: &vk::PipelineDynamicStateCreateInfo::default()
                .dynamic_states(&[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR]),
            layout: self.keep(
                unsafe { self.create_pipeline_layout(&Default::default(), None) },
                ash::Device::destroy_pipeline_layout,
            ),
            ..Default::default()
        };
        let made = unsafe {
            self.create_graphics_pipelines(
                vk::PipelineCache::null(),
                &[info.stages(&stages).push_next(&mut formats)],
                None,
            )
        };
        self.keep(Ok(made.unwrap()[0]), ash::Device::destroy_pipeline)
    }

    /// Begins dynamic rendering that clears each device's area to zero.
    pub fn begin_rendering(
        &self,
        commands: vk::CommandBuffer,
        view: vk::ImageView,
        mask: u32,
        areas: &[vk::Rect2D],
    ) {
        let colour = [vk::RenderingAttachmentInfo::default()
            .image_view(view)
            .image_layout(vk::ImageLayout::GENERAL)
            .load_op(vk::AttachmentLoadOp::CLEAR)];
        let mut group = vk::DeviceGroupRenderPassBeginInfo::default()
            .device_mask(mask)
            .device_render_areas(areas);
        let info = vk::RenderingInfo::default()
            .render_area(columns(0, WIDTH))
            .layer_count(1)
            .color_attachments(&colour)
            .push_next(&mut group);
        unsafe { self.cmd_begin_rendering(commands, &info) }
    }

    pub fn record(&self, body: impl FnOnce(vk::CommandBuffer)) -> vk::CommandBuffer {
        self.record_as(vk::CommandBufferLevel::PRIMARY, &Default::default(), body)
    }

    pub fn record_as(
        &self,
        level: vk::CommandBufferLevel,
        begin: &vk::CommandBufferBeginInfo,
        body: impl FnOnce(vk::CommandBuffer),
    ) -> vk::CommandBuffer {
        unsafe {
            let commands = self
                .allocate_command_buffers(
                    &vk::CommandBufferAllocateInfo::default()
                        .command_pool(self.pool)
                        .level(level)
                        .command_buffer_count(1),
                )
                .unwrap()[0];
            self.begin_command_buffer(commands, begin).unwrap();
            body(commands);
            self.end_command_buffer(commands).unwrap();
            commands
        }
    }

    /// Each semaphore comes with the device that waits on it or signals it.
    pub fn submit(
        &self,
        commands: vk::CommandBuffer,
        mask: u32,
        waits: &[(vk::Semaphore, u32)],
        signals: &[(vk::Semaphore, u32)],
    ) {
        let (waits, waiters): (Vec<_>, Vec<_>) = waits.iter().copied().unzip();
        let (signals, signallers): (Vec<_>, Vec<_>) = signals.iter().copied().unzip();
        let (commands, masks, stages) =
            ([commands], [mask], vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()]);
        let mut group = vk::DeviceGroupSubmitInfo::default()
            .command_buffer_device_masks(&masks)
            .wait_semaphore_device_indices(&waiters)
            .signal_semaphore_device_indices(&signallers);
        let info = vk::SubmitInfo::default()
            .command_buffers(&commands)
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .signal_semaphores(&signals);
        unsafe { self.queue_submit(self.queue, &[info.push_next(&mut group)], vk::Fence::null()) }
            .unwrap();
    }

    pub fn finish(&self) {
        unsafe { self.queue_wait_idle(self.queue) }.unwrap();
    }

    pub fn run(&self, mask: u32, body: impl FnOnce(vk::CommandBuffer)) {
        self.submit(self.record(body), mask, &[], &[]);
        self.finish();
    }

    /// The words that each device's `copy` puts into a host buffer.
    fn download(&self, copy: impl Fn(vk::CommandBuffer, vk::Buffer)) -> Vec<[u32; WIDTH as usize]> {
        self.finish();
        let memory = self.memory(1 << 16, vk::MemoryPropertyFlags::HOST_COHERENT, None);
        let (host, words) = (
            self.buffer(memory, &[]),
            unsafe { self.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()) }.unwrap(),
        );
        let read = |device: usize| {
            self.run(1_u32 << device, |commands| copy(commands, host));
            unsafe { *words.cast() }
        };
        (0..self.physical.len()).map(read).collect()
    }

    pub fn read_buffer(&self, buffer: vk::Buffer) -> Vec<[u32; WIDTH as usize]> {
        self.download(|commands, host| unsafe {
            self.cmd_copy_buffer(
                commands,
                buffer,
                host,
                &[vk::BufferCopy::default().size(4 * u64::from(WIDTH))],
            )
        })
    }

    pub fn read_image(&self, image: vk::Image) -> Vec<[u32; WIDTH as usize]> {
        self.download(|commands, host| unsafe {
            self.cmd_copy_image_to_buffer(
                commands,
                image,
                vk::ImageLayout::GENERAL,
                host,
                &[whole_image()],
            )
        })
    }

    pub fn fill(&self, commands: vk::CommandBuffer, buffer: vk::Buffer, value: u32) {
        unsafe { self.cmd_fill_buffer(commands, buffer, 0, vk::WHOLE_SIZE, value) }
    }
}

/// A test fails on any violation that it has not asked for.
impl Drop for Client {
    fn drop(&mut self) {
        unsafe {
            let _ = self.device_wait_idle();
            self.cleanup.take().into_iter().rev().for_each(|cleanup| cleanup(&self.device));
            self.destroy_device(None);
            self.instance.destroy_instance(None);
        }
        if let Some(link) = self.link.as_ref().filter(|_| !std::thread::panicking()) {
            assert_eq!(link.take_violations(), []);
        }
    }
}
