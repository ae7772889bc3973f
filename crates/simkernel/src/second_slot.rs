//! A Vulkan driver that passes everything to a real one, whose GPU it puts in another PCI slot.
//!
//! Mesa's stand-in has one device. Two copies of a driver would both report it, and count as one GPU.

use std::{
    ffi::{CStr, CString, c_char, c_void},
    os::unix::ffi::OsStringExt,
    sync::OnceLock,
};

use ash::vk::{self, TaggedStructure};

/// The byte of Mesa's device UUIDs that differs between buses.
const BUS_IN_UUID: usize = 4;

static PROPERTIES: OnceLock<vk::PFN_vkGetPhysicalDeviceProperties2> = OnceLock::new();

/// An export of the driver that `SIMKERNEL_SECOND_DRIVER` names. `F` must be its type.
unsafe fn real<F>(name: &CStr) -> Option<F> {
    let path = CString::new(std::env::var_os("SIMKERNEL_SECOND_DRIVER")?.into_vec()).ok()?;
    let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW).as_mut()?;
    let function: *mut c_void = libc::dlsym(library, name.as_ptr()).as_mut()?;
    Some(std::mem::transmute_copy(&function))
}

#[unsafe(export_name = "vk_icdNegotiateLoaderICDInterfaceVersion")]
unsafe extern "system" fn negotiate(version: *mut u32) -> vk::Result {
    type Negotiate = unsafe extern "system" fn(*mut u32) -> vk::Result;
    let negotiate = real::<Negotiate>(c"vk_icdNegotiateLoaderICDInterfaceVersion");
    negotiate.map_or(vk::Result::ERROR_INCOMPATIBLE_DRIVER, |negotiate| negotiate(version))
}

#[unsafe(export_name = "vk_icdGetInstanceProcAddr")]
unsafe extern "system" fn find(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    type Properties = vk::PFN_vkGetPhysicalDeviceProperties2;
    let found =
        real::<vk::PFN_vkGetInstanceProcAddr>(c"vk_icdGetInstanceProcAddr")?(instance, name)?;
    if !CStr::from_ptr(name).to_bytes().starts_with(b"vkGetPhysicalDeviceProperties2") {
        return Some(found);
    }
    PROPERTIES
        .get_or_init(|| std::mem::transmute::<unsafe extern "system" fn(), Properties>(found));
    Some(std::mem::transmute::<Properties, unsafe extern "system" fn()>(properties))
}

unsafe extern "system" fn properties(
    device: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceProperties2,
) {
    use vk::{
        PhysicalDeviceIDProperties as Ids, PhysicalDevicePCIBusInfoPropertiesEXT as Slot,
        PhysicalDeviceVulkan11Properties as Core,
    };
    PROPERTIES.get().into_iter().for_each(|real| real(device, out));
    let mut next = (*out).p_next.cast::<vk::BaseOutStructure>();
    while !next.is_null() {
        match (*next).s_type {
            Ids::STRUCTURE_TYPE => (*next.cast::<Ids>()).device_uuid[BUS_IN_UUID] ^= 1,
            Core::STRUCTURE_TYPE => (*next.cast::<Core>()).device_uuid[BUS_IN_UUID] ^= 1,
            Slot::STRUCTURE_TYPE => (*next.cast::<Slot>()).pci_bus ^= 1,
            _ => {}
        }
        next = (*next).p_next;
    }
}
