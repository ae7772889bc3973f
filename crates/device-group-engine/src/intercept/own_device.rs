//! A device that the game opens for itself, with wgpu's `request_device`.
//!
//! It is an ordinary device on one GPU, and every call on it goes straight to the driver.

use std::ffi::CStr;

use ash::vk;

use super::{hook::Allocator, instances};

table! {
    PFN_vkCreateDevice => create,
}

unsafe extern "system" fn create(
    physical_device: vk::PhysicalDevice,
    info: *const vk::DeviceCreateInfo,
    allocator: Allocator,
    out: *mut vk::Device,
) -> vk::Result {
    let Some(instance) = instances::by_physical_device(physical_device) else {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    };
    // SAFETY: wgpu gives a valid description and room for a handle, which is read only once it is made.
    unsafe {
        let made = (instance.raw.fp_v1_0().create_device)(physical_device, info, allocator, out);
        if made == vk::Result::SUCCESS {
            instances::add_own_device(physical_device, *out);
        }
        made
    }
}

/// The function of this name, if the device is one of the game's own.
pub fn function(device: vk::Device, name: &CStr) -> vk::PFN_vkVoidFunction {
    let instance = instances::by_own_device(device)?;
    let has_labels = instance.extensions.contains(&ash::ext::debug_utils::NAME);
    let no_op = no_labels::find(name.to_str().ok()?).filter(|_| !has_labels);
    // SAFETY: the device is alive while wgpu loads its functions, and is of this instance.
    no_op.or_else(|| unsafe { instance.raw.get_device_proc_addr(device, name.as_ptr()) })
}

/// wgpu has been told that `VK_EXT_debug_utils` is on, whatever the driver has.
mod no_labels {
    use ash::vk;

    table! {
        PFN_vkSetDebugUtilsObjectNameEXT => name,
        PFN_vkCmdBeginDebugUtilsLabelEXT => label,
        PFN_vkCmdInsertDebugUtilsLabelEXT => label,
        PFN_vkCmdEndDebugUtilsLabelEXT => end,
    }

    unsafe extern "system" fn name(
        _: vk::Device,
        _: *const vk::DebugUtilsObjectNameInfoEXT,
    ) -> vk::Result {
        vk::Result::SUCCESS
    }

    unsafe extern "system" fn label(_: vk::CommandBuffer, _: *const vk::DebugUtilsLabelEXT) {}

    unsafe extern "system" fn end(_: vk::CommandBuffer) {}
}
