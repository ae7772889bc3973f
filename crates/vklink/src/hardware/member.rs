//! One driver device inside a logical device, and its queue.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;

use crate::{
    hardware::gpu::{Connection, Gpu},
    objects::memory::MemoryTypes,
    transport::host::{HOST_HANDLE, Pages},
};

/// What new device memory holds in strict mode: magenta, in both RGBA and BGRA.
pub(crate) const LOUD: u32 = u32::from_ne_bytes([0xff, 0x00, 0xff, 0xff]);

pub(crate) struct Member {
    pub device: ash::Device,
    pub connection: Arc<Connection>,
    pub queue_family: u32,
    pub types: MemoryTypes,
    /// The driver's memory type for imported host memory.
    pub import_type: u32,
    pub import_alignment: u64,
    pub queue: Mutex<Queue>,
}

#[derive(Default)]
pub(crate) struct Queue {
    pub handle: vk::Queue,
    pool: vk::CommandPool,
    scratch: vk::CommandBuffer,
    flush: vk::CommandBuffer,
    fence: vk::Fence,
}

impl Member {
    /// Creates the device from `info`, whose queue list is replaced.
    pub unsafe fn new(
        gpu: &Gpu,
        connection: Arc<Connection>,
        info: vk::DeviceCreateInfo,
    ) -> VkResult<Self> {
        let queue = vk::DeviceQueueCreateInfo::default()
            .queue_family_index(gpu.queue_family)
            .queue_priorities(&[1.0]);
        let queues = [queue];
        let device = connection.instance.create_device(
            connection.physical,
            &info.queue_create_infos(&queues),
            None,
        )?;
        let mut member = Self {
            device,
            connection,
            queue_family: gpu.queue_family,
            types: MemoryTypes::new(&gpu.memory),
            import_type: 0,
            import_alignment: gpu.import_alignment,
            queue: Mutex::default(),
        };
        member.import_type = member.find_import_type(&gpu.memory)?;
        member.prepare_queue()?;
        Ok(member)
    }

    unsafe fn find_import_type(
        &self,
        memory: &vk::PhysicalDeviceMemoryProperties,
    ) -> VkResult<u32> {
        let probe = Pages::new(1, self.import_alignment)?;
        let host =
            ash::ext::external_memory_host::Device::new(&self.connection.instance, &self.device);
        let mut allowed = vk::MemoryHostPointerPropertiesEXT::default();
        (host.fp().get_memory_host_pointer_properties_ext)(
            self.device.handle(),
            HOST_HANDLE,
            probe.start().cast(),
            &mut allowed,
        )
        .result()?;
        crate::objects::handle::indices(allowed.memory_type_bits)
            .find(|&i| {
                memory.memory_types[i]
                    .property_flags
                    .contains(vk::MemoryPropertyFlags::HOST_COHERENT)
            })
            .map(|i| i as u32)
            .ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
    }

    unsafe fn prepare_queue(&mut self) -> VkResult<()> {
        let (device, queue) = (&self.device, self.queue.get_mut());
        queue.handle = device.get_device_queue(self.queue_family, 0);
        queue.fence = device.create_fence(&Default::default(), None)?;
        let pool = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            .queue_family_index(self.queue_family);
        queue.pool = device.create_command_pool(&pool, None)?;
        let buffers = device.allocate_command_buffers(
            &vk::CommandBufferAllocateInfo::default()
                .command_pool(queue.pool)
                .command_buffer_count(2),
        )?;
        (queue.scratch, queue.flush) = (buffers[0], buffers[1]);

        // The program's semaphores never reach the driver, so this barrier carries their memory
        // dependency: to later batches, and through host memory to the other devices.
        let all = vk::PipelineStageFlags::ALL_COMMANDS;
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(
                vk::AccessFlags::MEMORY_READ
                    | vk::AccessFlags::MEMORY_WRITE
                    | vk::AccessFlags::HOST_READ,
            );
        device.begin_command_buffer(queue.flush, &Default::default())?;
        device.cmd_pipeline_barrier(
            queue.flush,
            all,
            all | vk::PipelineStageFlags::HOST,
            Default::default(),
            &[barrier],
            &[],
            &[],
        );
        device.end_command_buffer(queue.flush)
    }

    /// Runs command buffers to completion.
    pub unsafe fn execute(
        &self,
        queue: &mut Queue,
        buffers: &[vk::CommandBuffer],
        sync: vk::SubmitInfo,
    ) -> VkResult<()> {
        let buffers = [buffers, &[queue.flush]].concat();
        self.device.queue_submit(queue.handle, &[sync.command_buffers(&buffers)], queue.fence)?;
        self.device.wait_for_fences(&[queue.fence], true, u64::MAX)?;
        self.device.reset_fences(&[queue.fence])
    }

    /// Records commands and runs them to completion.
    pub unsafe fn run(
        &self,
        queue: &mut Queue,
        sync: vk::SubmitInfo,
        record: impl FnOnce(vk::CommandBuffer),
    ) -> VkResult<()> {
        let once = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        self.device.begin_command_buffer(queue.scratch, &once)?;
        record(queue.scratch);
        self.device.end_command_buffer(queue.scratch)?;
        self.execute(queue, &[queue.scratch], sync)
    }

    pub unsafe fn import(&self, pages: &Pages) -> VkResult<vk::DeviceMemory> {
        let mut import = vk::ImportMemoryHostPointerInfoEXT::default()
            .handle_type(HOST_HANDLE)
            .host_pointer(pages.start().cast());
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size(pages.len() as u64)
            .memory_type_index(self.import_type);
        self.device.allocate_memory(&info.push_next(&mut import), None)
    }

    /// Fills device memory with [`LOUD`], if a buffer can reach it.
    pub unsafe fn make_loud(
        &self,
        memory: vk::DeviceMemory,
        memory_type: u32,
        size: u64,
    ) -> VkResult<()> {
        let info =
            vk::BufferCreateInfo::default().size(size).usage(vk::BufferUsageFlags::TRANSFER_DST);
        let buffer = self.device.create_buffer(&info, None)?;
        let needs = self.device.get_buffer_memory_requirements(buffer);
        let mut result = Ok(());
        if needs.size <= size && needs.memory_type_bits & (1 << memory_type) != 0 {
            result = self.device.bind_buffer_memory(buffer, memory, 0).and_then(|()| {
                self.run(&mut self.queue.lock(), Default::default(), |commands| {
                    self.device.cmd_fill_buffer(commands, buffer, 0, size & !3, LOUD);
                })
            });
        }
        self.device.destroy_buffer(buffer, None);
        result
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let queue = self.queue.get_mut();
        // SAFETY: every batch ran to completion, and vklink's own objects keep their member alive.
        unsafe {
            let _ = self.device.device_wait_idle();
            self.device.destroy_command_pool(queue.pool, None);
            self.device.destroy_fence(queue.fence, None);
            self.device.destroy_device(None);
        }
    }
}
