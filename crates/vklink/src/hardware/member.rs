//! One driver device inside a logical device.

use std::{
    ffi::{CStr, c_void},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use ash::{ext, khr, prelude::VkResult, vk, vk::MemoryPropertyFlags as Flags};

use super::{
    extensions,
    families::QueueMap,
    gpu::{Class, Connection, Gpu},
    notes::{GpuNotes, Notes},
};
use crate::raw::indices;

pub(crate) const HOST_HANDLE: vk::ExternalMemoryHandleTypeFlags =
    vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;

pub(crate) struct Member {
    pub device: ash::Device,
    pub swapchains: khr::swapchain::Device,
    pub present_wait: khr::present_wait::Device,
    pub structures: khr::acceleration_structure::Device,
    /// Passes debug labels on. `None` if the member's instance lacks `VK_EXT_debug_utils`.
    pub labels: Option<ext::debug_utils::Device>,
    pub connection: Arc<Connection>,
    pub gpu: Gpu,
    /// Its GPU's number in the group. Those that only show windows follow the physical devices.
    pub physical: usize,
    pub queues: QueueMap,
    /// The queue family that stands for the other GPUs, in a transfer of ownership.
    pub outside: u32,
    pub notes: GpuNotes,
    imports: AtomicBool,
    host_memory: ext::external_memory_host::Device,
}

impl Member {
    /// Creates the device from `info`, with the driver's side of `queues`, and those of the extensions
    /// `asked` for that its driver must know of.
    pub unsafe fn new(
        gpu: &Gpu,
        physical: usize,
        connection: Arc<Connection>,
        queues: QueueMap,
        notes: Arc<Notes>,
        asked: &[&CStr],
        info: vk::DeviceCreateInfo,
    ) -> VkResult<Self> {
        // The other queues run presents and copies, which should not wait for drawing.
        const PRIORITIES: [f32; 7] = [0.5, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
        let wanted = queues.in_use().into_iter().map(|family| {
            let first = usize::from(family != queues.family(0));
            vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family)
                .queue_priorities(&PRIORITIES[first..][..queues.count(family)])
        });
        let (instance, wanted) = (&connection.instance, wanted.collect::<Vec<_>>());
        let has = |name: &CStr| extensions::has(&gpu.device_extensions, name);
        let own = [ext::external_memory_host::NAME, ext::queue_family_foreign::NAME];
        let names = asked.iter().copied().chain(own).filter(|name| has(name));
        let names: Vec<_> = names.map(CStr::as_ptr).collect();
        let info = info.queue_create_infos(&wanted).enabled_extension_names(&names);
        // VUID 00381 holds the families to what this very instance has been told.
        instance.get_physical_device_queue_family_properties(connection.physical);
        let device = instance.create_device(connection.physical, &info, None)?;
        Ok(Self {
            labels: connection.has_labels.then(|| ext::debug_utils::Device::new(instance, &device)),
            swapchains: khr::swapchain::Device::new(instance, &device),
            present_wait: khr::present_wait::Device::new(instance, &device),
            structures: khr::acceleration_structure::Device::new(instance, &device),
            host_memory: ext::external_memory_host::Device::new(instance, &device),
            // EXTERNAL means this GPU under this driver, but a driver may know no other word.
            outside: match has(ext::queue_family_foreign::NAME) {
                true => vk::QUEUE_FAMILY_FOREIGN_EXT,
                false => vk::QUEUE_FAMILY_EXTERNAL,
            },
            imports: gpu.import_alignment.is_some().into(),
            gpu: gpu.clone(),
            device,
            connection,
            physical,
            queues,
            notes: notes.about(physical, gpu),
        })
    }

    pub fn is_software(&self) -> bool {
        self.gpu.candidate.class == Class::Software
    }

    /// Whether it is worth asking its driver to import host memory.
    pub fn imports(&self) -> bool {
        self.imports.load(Relaxed)
    }

    /// Switches to mirrors for a driver that fails its first import. Nothing may have been made for
    /// importing yet.
    pub fn give_up_importing(&self) {
        self.imports.store(false, Relaxed);
    }

    /// The driver's memory type for the host memory at `start`, or with `None` for a mirror of such.
    pub unsafe fn host_type(&self, start: Option<*mut c_void>) -> VkResult<u32> {
        let any = u32::MAX >> (32 - self.gpu.memory.memory_type_count);
        let mut allowed = vk::MemoryHostPointerPropertiesEXT::default().memory_type_bits(any);
        if let Some(start) = start {
            let ask = self.host_memory.fp().get_memory_host_pointer_properties_ext;
            ask(self.device.handle(), HOST_HANDLE, start, &mut allowed).result()?;
        }
        let flags = |index: &usize| self.gpu.memory.memory_types[*index].property_flags;
        // The CPU is very slow to read memory that is not cached, and slower still across a link.
        let slowness = |index: &usize| {
            (!flags(index).contains(Flags::HOST_CACHED), flags(index).contains(Flags::DEVICE_LOCAL))
        };
        indices(allowed.memory_type_bits)
            .filter(|index| flags(index).contains(Flags::HOST_COHERENT))
            .min_by_key(slowness)
            .map(|index| index as u32)
            .ok_or(vk::Result::ERROR_INVALID_EXTERNAL_HANDLE)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // SAFETY: its queues have stopped, and vklink's own objects keep their member alive.
        unsafe { self.device.destroy_device(None) }
    }
}
