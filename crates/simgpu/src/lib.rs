#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]
// Every `unsafe fn` here implements the Vulkan command of its name, whose valid usage is its contract.
#![allow(unsafe_op_in_unsafe_fn)]

/// Defines `find`, which gives this module's function for a Vulkan name.
macro_rules! hooks {
    ($($pfn:ident: $function:expr,)*) => {
        pub(crate) unsafe fn find(name: &str) -> vk::PFN_vkVoidFunction {
            $(if Some(name) == stringify!($pfn).strip_prefix("PFN_") {
                return std::mem::transmute::<vk::$pfn, vk::PFN_vkVoidFunction>($function);
            })*
            None
        }
    };
}

mod barriers;
mod commands;
mod display;
mod gpu;
mod lavapipe;
mod machines;
mod memory;
mod ownership;
mod physical;
mod queries;
mod queue;
mod reorder;
mod settings;
mod surface;
mod sync;
mod vendor;
mod vertices;

use std::ffi::{CStr, c_char};

use ash::vk;
use lavapipe::LAVAPIPE;
use settings::SETTINGS;

hooks! {
    PFN_vkGetDeviceProcAddr: get_device_proc_addr,
}

unsafe extern "system" fn do_nothing() {}

/// Our function for a command that lavapipe has, else lavapipe's.
unsafe fn resolve(name: *const c_char, below: vk::PFN_vkVoidFunction) -> vk::PFN_vkVoidFunction {
    let name = CStr::from_ptr(name).to_str().ok()?;
    // lavapipe has no exclusive full screen, and cannot wait for a present.
    let below = below
        .or_else(|| surface::find(name).filter(|_| name.ends_with("EXT")))
        .or_else(|| display::find(name).filter(|_| name == "vkWaitForPresentKHR"))?;
    let modules = [
        find,
        commands::find,
        display::find,
        memory::find,
        physical::find,
        queries::find,
        queue::find,
        surface::find,
        sync::find,
    ];
    let look = |name: &str| {
        let drawing_only = reorder::find(name).or_else(|| barriers::find(name));
        let drawing_only = drawing_only.filter(|_| !SETTINGS.is_timed());
        let counting = || vertices::find(name).filter(|_| SETTINGS.counts_vertices());
        drawing_only.or_else(counting).or_else(|| modules.into_iter().find_map(|find| find(name)))
    };
    let unrecorded = SETTINGS.is_timed() && name.starts_with("vkCmd");
    let ours = look(name).or_else(|| look(name.strip_suffix("KHR")?));
    let ours = ours.or_else(|| look(&format!("{}KHR", name.strip_suffix("EXT")?)));
    ours.or(Some(if unrecorded { do_nothing } else { below }))
}

unsafe extern "system" fn get_device_proc_addr(
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    resolve(name, LAVAPIPE.instance.get_device_proc_addr(device, name))
}

#[unsafe(no_mangle)]
unsafe extern "system" fn vk_icdGetInstanceProcAddr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    resolve(name, LAVAPIPE.entry.get_instance_proc_addr(instance, name))
}

#[unsafe(no_mangle)]
unsafe extern "system" fn vk_icdGetPhysicalDeviceProcAddr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // A loader takes any other command that is newer than itself for a device's.
    let is_physical = CStr::from_ptr(name).to_bytes().starts_with(b"vkGetPhysicalDevice");
    vk_icdGetInstanceProcAddr(instance, name).filter(|_| is_physical)
}

#[unsafe(no_mangle)]
unsafe extern "system" fn vk_icdNegotiateLoaderICDInterfaceVersion(
    version: &mut u32,
) -> vk::Result {
    *version = lavapipe::INTERFACE.min(*version);
    // The loader unloads a driver with its last instance, and the totals must outlive that.
    let mut own: libc::Dl_info = std::mem::zeroed();
    libc::dladdr(do_nothing as *const _, &mut own);
    libc::dlopen(own.dli_fname, libc::RTLD_NOW | libc::RTLD_NODELETE);
    vk::Result::SUCCESS
}
