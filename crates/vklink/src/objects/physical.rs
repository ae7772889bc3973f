//! Physical-device queries: the driver's answers, with the group's own heaps, queue and identity.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use super::instance::Instance;
use crate::{
    hardware::{extensions, gpu::Gpu},
    raw::{find, find_mut},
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

pub(crate) use ask;

pub(crate) fn hide_disjoint(format: &mut vk::FormatProperties) {
    format.linear_tiling_features &= !vk::FormatFeatureFlags::DISJOINT;
    format.optimal_tiling_features &= !vk::FormatFeatureFlags::DISJOINT;
}

pub(crate) fn supported(flags: vk::ImageCreateFlags) -> VkResult<()> {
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
        &self.instance.group.gpus[self.index]
    }

    pub(crate) fn memory(&self) -> vk::PhysicalDeviceMemoryProperties {
        self.instance.group.memory.properties(self.instance.connections.len() > 1)
    }

    pub fn families(&self) -> Vec<vk::QueueFamilyProperties> {
        self.instance.group.families.iter().map(|family| family.properties).collect()
    }

    pub(crate) fn identify(&self, properties: &mut vk::PhysicalDeviceProperties) {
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

    pub(crate) unsafe fn properties2(&self, out: &mut vk::PhysicalDeviceProperties2) {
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

    pub(crate) unsafe fn image_format(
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
