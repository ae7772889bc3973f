//! Giving wgpu its function pointers: a hook where there is one, and else the driver's.

use std::ffi::{CStr, c_char, c_void};

use ash::vk;
use device_group_vulkan::group::Group;

use super::{
    command_list, commands, descriptors, instances,
    interceptor::{Interceptor, with_device},
    memory, objects, own_device, queue, staging, structures, surface, swapchain, transfers,
    unfollowed, unhooked,
};

table! {
    PFN_vkGetDeviceProcAddr => get_device_proc_addr,
    PFN_vkGetPhysicalDeviceMemoryProperties => get_memory_properties,
    PFN_vkGetPhysicalDeviceMemoryProperties2 => get_memory_properties_2,
}

/// wgpu's entry and instance for a group. They are valid while the group's instance lives.
pub fn load_instance(group: &Group) -> (ash::Entry, ash::Instance) {
    instances::add(&group.instance);
    // SAFETY: the function behaves as `vkGetInstanceProcAddr`, and `group` keeps the instance alive.
    unsafe {
        let entry = ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr });
        let instance = ash::Instance::load(entry.static_fn(), group.instance.raw.handle());
        (entry, instance)
    }
}

/// wgpu's device. It is valid while the interceptor lives.
pub fn load_device(interceptor: &Interceptor) -> ash::Device {
    let handle = interceptor.gpu().device.handle();
    // SAFETY: the function behaves as `vkGetDeviceProcAddr`, and `interceptor` keeps the device alive.
    unsafe {
        let load = |name: &CStr| {
            let found = get_device_proc_addr(handle, name.as_ptr());
            found.map_or(std::ptr::null(), |found| found as *const c_void)
        };
        ash::Device::load_with(load, handle)
    }
}

fn hook(name: &str) -> vk::PFN_vkVoidFunction {
    let tables = [
        find,
        objects::find,
        descriptors::find,
        command_list::find,
        commands::find,
        transfers::find,
        unfollowed::find,
        queue::find,
        memory::find,
        structures::find,
        surface::find,
        swapchain::find,
        own_device::find,
    ];
    tables.into_iter().find_map(|find| find(name))
}

fn resolve(name: &CStr, driver: impl FnOnce() -> vk::PFN_vkVoidFunction) -> vk::PFN_vkVoidFunction {
    let name = name.to_str().ok()?;
    hook(name)
        .or_else(|| if unhooked::is_refused(name) { unhooked::refusal(name) } else { driver() })
}

/// Whether it has been decided what becomes of a function, whose name is given with no prefix or suffix.
pub fn is_considered(stem: &str) -> bool {
    let name = format!("vk{stem}");
    hook(&name).or(hook(&format!("{name}EXT"))).is_some()
        || unhooked::is_refused(&name)
        || unhooked::is_harmless(stem)
}

unsafe extern "system" fn get_instance_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let instance = instances::by_handle(handle)?;
    // SAFETY: Vulkan's callers give a C string, and the handle is that of the live instance just found.
    unsafe { resolve(CStr::from_ptr(name), || instance.entry.get_instance_proc_addr(handle, name)) }
}

unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: Vulkan's callers give a C string.
    let (name, mut found) = (unsafe { CStr::from_ptr(name) }, None);
    let outcome = with_device(handle, |interceptor| {
        let instance = &interceptor.gpu().group.instance.raw;
        // SAFETY: `interceptor` keeps the device alive.
        found = resolve(name, || unsafe { instance.get_device_proc_addr(handle, name.as_ptr()) });
        vk::Result::SUCCESS
    });
    if outcome == vk::Result::SUCCESS { found } else { own_device::function(handle, name) }
}

/// Replicated memory cannot be mapped (VUID-vkMapMemory-memory-00683), and wgpu would prefer it for
/// uploads where it is host-visible. A device of the game's own gets this list too, but no resource of
/// its fits the added type.
unsafe extern "system" fn get_memory_properties(
    device: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties,
) {
    use vk::MemoryPropertyFlags as Flags;
    let Some(instance) = instances::by_physical_device(device) else { return };
    // SAFETY: `load_instance` listed the device under this instance, which is alive.
    let mut memory = unsafe { instance.raw.get_physical_device_memory_properties(device) };
    for kind in &mut memory.memory_types {
        let heap = memory.memory_heaps.get(kind.heap_index as usize);
        if heap.is_some_and(|heap| heap.flags.contains(vk::MemoryHeapFlags::MULTI_INSTANCE)) {
            kind.property_flags &=
                !(Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED);
        }
    }
    staging::add_memory_types(&mut memory);
    // SAFETY: Vulkan's callers give room for one structure.
    unsafe { out.write(memory) }
}

unsafe extern "system" fn get_memory_properties_2(
    device: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties2,
) {
    let Some(instance) = instances::by_physical_device(device) else { return };
    // SAFETY: the device is of this live instance, and Vulkan's callers give a valid chain for the answer.
    unsafe {
        instance.raw.get_physical_device_memory_properties2(device, &mut *out);
        get_memory_properties(device, &raw mut (*out).memory_properties);
    }
}
