//! One driver device inside a logical device.

use std::{
    ffi::{CStr, c_void},
    sync::Arc,
};

use ash::{khr, prelude::VkResult, vk, vk::MemoryPropertyFlags as Flags};
use smallvec::SmallVec;

use super::{
    extensions,
    families::Family,
    gpu::{Class, Connection, Gpu},
};
use crate::raw::indices;

pub(crate) const HOST_HANDLE: vk::ExternalMemoryHandleTypeFlags =
    vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;

pub(crate) struct Member {
    pub device: ash::Device,
    pub swapchains: khr::swapchain::Device,
    /// If its instance has `VK_EXT_debug_utils`.
    pub labels: Option<ash::ext::debug_utils::Device>,
    pub connection: Arc<Connection>,
    pub gpu: Gpu,
    /// Its position in the physical group.
    pub physical: usize,
    /// The driver's index for each of the group's queue families.
    pub families: SmallVec<[u32; 3]>,
    host_memory: ash::ext::external_memory_host::Device,
}

impl Member {
    /// Creates the device from `info`, with every queue of `families`, and those of the extensions
    /// `asked` for that its driver must know of.
    pub unsafe fn new(
        gpu: &Gpu,
        physical: usize,
        connection: Arc<Connection>,
        families: &[Family],
        asked: &[&CStr],
        info: vk::DeviceCreateInfo,
    ) -> VkResult<Self> {
        // The second queue of a family runs presents and uploads, which should not wait for drawing.
        const PRIORITIES: [f32; 2] = [0.5, 1.0];
        let queues = families.iter().map(|family| {
            vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family.below[physical])
                .queue_priorities(&PRIORITIES[..family.properties.queue_count as usize])
        });
        let (instance, queues) = (&connection.instance, queues.collect::<Vec<_>>());
        let names = asked.iter().copied().chain([ash::ext::external_memory_host::NAME]);
        let names = names.filter(|&name| extensions::has(&gpu.device_extensions, name));
        let names: Vec<_> = names.map(CStr::as_ptr).collect();
        let info = info.queue_create_infos(&queues).enabled_extension_names(&names);
        // VUID 00381 holds the families to what this very instance has been told.
        instance.get_physical_device_queue_family_properties(connection.physical);
        let device = instance.create_device(connection.physical, &info, None)?;
        Ok(Self {
            labels: connection
                .has_labels
                .then(|| ash::ext::debug_utils::Device::new(instance, &device)),
            swapchains: khr::swapchain::Device::new(instance, &device),
            host_memory: ash::ext::external_memory_host::Device::new(instance, &device),
            families: families.iter().map(|family| family.below[physical]).collect(),
            gpu: gpu.clone(),
            device,
            connection,
            physical,
        })
    }

    /// The driver's index for a family. The special values, such as IGNORED, stay.
    #[inline]
    pub fn family(&self, group_family: u32) -> u32 {
        self.families.get(group_family as usize).copied().unwrap_or(group_family)
    }

    pub fn is_software(&self) -> bool {
        self.gpu.candidate.class == Class::Software
    }

    pub fn imports(&self) -> bool {
        self.gpu.import_alignment.is_some()
    }

    /// The driver's memory type for the host memory at `start`, or for its mirror of that: a cached
    /// one, if there is a choice.
    pub unsafe fn host_type(&self, start: *mut c_void) -> VkResult<u32> {
        let any = u32::MAX >> (32 - self.gpu.memory.memory_type_count);
        let mut allowed = vk::MemoryHostPointerPropertiesEXT::default().memory_type_bits(any);
        if self.imports() {
            let ask = self.host_memory.fp().get_memory_host_pointer_properties_ext;
            ask(self.device.handle(), HOST_HANDLE, start, &mut allowed).result()?;
        }
        let flags = |index: &usize| self.gpu.memory.memory_types[*index].property_flags;
        indices(allowed.memory_type_bits)
            .filter(|index| flags(index).contains(Flags::HOST_COHERENT))
            .min_by_key(|index| !flags(index).contains(Flags::HOST_CACHED))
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
