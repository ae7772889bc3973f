//! Physical-device queries: the driver's answers, with the group's own heaps, queue and identity.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use crate::{
    api::export::{fill, fill_with},
    hardware::extensions,
    hardware::gpu::Gpu,
    objects::chain::{find, find_mut},
    objects::device,
    objects::handle::Wrapped,
    objects::instance::Instance,
    objects::memory::MemoryTypes,
};

pub(crate) struct Physical {
    pub instance: Arc<Instance>,
    pub index: usize,
}

/// Calls the driver's function of this name on the GPU underneath.
macro_rules! ask {
    ($physical:expr, $table:ident.$function:ident($($arg:expr),*)) => {{
        let connection = &$physical.instance.connections[$physical.index];
        (connection.instance.$table().$function)(connection.physical, $($arg),*)
    }};
}

commands! { commands:
    PFN_vkCreateDevice(gpu, info, _alloc, out) => device::create(gpu, &*info, out);
    PFN_vkEnumerateDeviceExtensionProperties(gpu, _layer, count, out) => fill(&gpu.data().gpu().device_extensions, count, out);
    PFN_vkEnumerateDeviceLayerProperties(_gpu, count, out) => fill(&[], count, out);
    PFN_vkGetPhysicalDeviceToolProperties(_gpu, count, out) => fill(&[], count, out);
    PFN_vkGetPhysicalDeviceFeatures(gpu, out) => {
        ask!(gpu.data(), fp_v1_0.get_physical_device_features(out));
        extensions::hide_core_features(&mut *out)
    };
    PFN_vkGetPhysicalDeviceFeatures2(gpu, out) => {
        ask!(gpu.data(), fp_v1_1.get_physical_device_features2(out));
        extensions::hide_core_features(&mut (*out).features);
        extensions::hide_chained_features((*out).p_next)
    };
    PFN_vkGetPhysicalDeviceProperties(gpu, out) => {
        ask!(gpu.data(), fp_v1_0.get_physical_device_properties(out));
        gpu.data().identify(&mut *out)
    };
    PFN_vkGetPhysicalDeviceProperties2(gpu, out) => gpu.data().properties2(&mut *out);
    PFN_vkGetPhysicalDeviceMemoryProperties(gpu, out) => *out = gpu.data().memory();
    PFN_vkGetPhysicalDeviceMemoryProperties2(gpu, out) => (*out).memory_properties = gpu.data().memory();
    PFN_vkGetPhysicalDeviceQueueFamilyProperties(gpu, count, out) => { let _ = fill(&[gpu.data().family()], count, out); };
    PFN_vkGetPhysicalDeviceQueueFamilyProperties2(gpu, count, out) => {
        let _ = fill_with(&[gpu.data().family()], count, out, |family, out| (*out).queue_family_properties = *family);
    };
    PFN_vkGetPhysicalDeviceFormatProperties(gpu, format, out) => {
        ask!(gpu.data(), fp_v1_0.get_physical_device_format_properties(format, out));
        hide_disjoint(&mut *out)
    };
    PFN_vkGetPhysicalDeviceFormatProperties2(gpu, format, out) => {
        ask!(gpu.data(), fp_v1_1.get_physical_device_format_properties2(format, out));
        hide_disjoint(&mut (*out).format_properties);
        if let Some(wide) = find_mut::<vk::FormatProperties3>((*out).p_next) {
            wide.linear_tiling_features &= !vk::FormatFeatureFlags2::DISJOINT;
            wide.optimal_tiling_features &= !vk::FormatFeatureFlags2::DISJOINT;
        }
    };
    PFN_vkGetPhysicalDeviceImageFormatProperties(gpu, format, kind, tiling, usage, flags, out) =>
        supported(flags).and_then(|()| {
            ask!(gpu.data(), fp_v1_0.get_physical_device_image_format_properties(format, kind, tiling, usage, flags, out)).result()
        });
    PFN_vkGetPhysicalDeviceImageFormatProperties2(gpu, info, out) => gpu.data().image_format(&*info, out);
    PFN_vkGetPhysicalDeviceSparseImageFormatProperties(_gpu, _format, _kind, _samples, _usage, _tiling, count, _out) => *count = 0;
    PFN_vkGetPhysicalDeviceSparseImageFormatProperties2(_gpu, _info, count, _out) => *count = 0;
    PFN_vkGetPhysicalDeviceExternalBufferProperties(_gpu, _info, out) => (*out).external_memory_properties = Default::default();
    PFN_vkGetPhysicalDeviceExternalFenceProperties(_gpu, _info, out) =>
        *out = vk::ExternalFenceProperties { p_next: (*out).p_next, ..Default::default() };
    PFN_vkGetPhysicalDeviceExternalSemaphoreProperties(_gpu, _info, out) =>
        *out = vk::ExternalSemaphoreProperties { p_next: (*out).p_next, ..Default::default() };
}

fn hide_disjoint(format: &mut vk::FormatProperties) {
    format.linear_tiling_features &= !vk::FormatFeatureFlags::DISJOINT;
    format.optimal_tiling_features &= !vk::FormatFeatureFlags::DISJOINT;
}

fn supported(flags: vk::ImageCreateFlags) -> VkResult<()> {
    use vk::ImageCreateFlags as F;
    if flags
        .intersects(F::SPARSE_BINDING | F::SPLIT_INSTANCE_BIND_REGIONS | F::DISJOINT | F::PROTECTED)
    {
        return Err(vk::Result::ERROR_FORMAT_NOT_SUPPORTED);
    }
    Ok(())
}

impl Physical {
    pub fn gpu(&self) -> &Gpu {
        &self.instance.shared.gpus[self.index]
    }

    fn memory(&self) -> vk::PhysicalDeviceMemoryProperties {
        MemoryTypes::new(&self.gpu().memory).properties(self.instance.connections.len() > 1)
    }

    fn family(&self) -> vk::QueueFamilyProperties {
        let flags = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
        self.gpu().queue_properties.queue_flags(flags).queue_count(1)
    }

    fn identify(&self, properties: &mut vk::PhysicalDeviceProperties) {
        let name = properties.device_name_as_c_str().unwrap_or_default().to_string_lossy();
        let name = format!("vklink {}: {name}", self.index);
        properties.device_name = [0; vk::MAX_PHYSICAL_DEVICE_NAME_SIZE];
        for (slot, byte) in properties.device_name[..vk::MAX_PHYSICAL_DEVICE_NAME_SIZE - 1]
            .iter_mut()
            .zip(name.bytes())
        {
            *slot = byte as _;
        }
        let newest = extensions::API_VERSION | 0xfff;
        properties.api_version = properties.api_version.min(newest);
        properties.sparse_properties = Default::default();
        properties.limits.sparse_address_space_size = 0;
    }

    unsafe fn properties2(&self, out: &mut vk::PhysicalDeviceProperties2) {
        ask!(self, fp_v1_1.get_physical_device_properties2(out));
        self.identify(&mut out.properties);
        // Programs tell physical devices apart by UUID.
        let mark = 0x80 | self.index as u8;
        if let Some(id) = find_mut::<vk::PhysicalDeviceIDProperties>(out.p_next) {
            id.device_uuid[15] ^= mark;
            id.device_luid_valid = vk::FALSE;
        }
        if let Some(id) = find_mut::<vk::PhysicalDeviceVulkan11Properties>(out.p_next) {
            id.device_uuid[15] ^= mark;
            id.device_luid_valid = vk::FALSE;
        }
    }

    unsafe fn image_format(
        &self,
        info: &vk::PhysicalDeviceImageFormatInfo2,
        out: *mut vk::ImageFormatProperties2,
    ) -> VkResult<()> {
        supported(info.flags)?;
        if find::<vk::PhysicalDeviceExternalImageFormatInfo>(info.p_next)
            .is_some_and(|e| !e.handle_type.is_empty())
        {
            return Err(vk::Result::ERROR_FORMAT_NOT_SUPPORTED);
        }
        ask!(self, fp_v1_1.get_physical_device_image_format_properties2(info, out)).result()
    }
}
