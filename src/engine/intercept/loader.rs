//! Giving wgpu its function pointers: a hook where there is one, and else the driver's.

use std::{
    ffi::{CStr, c_char, c_void},
    sync::{Arc, Weak},
};

use ash::vk;
use parking_lot::RwLock;

use super::{
    command_list, commands, descriptors,
    interceptor::{Interceptor, with_device},
    memory, objects, queue, staging, window,
};
use crate::vulkan::group::{Group, Instance};

/// Leads from each physical device to its instance.
static INSTANCES: RwLock<Vec<(Weak<Instance>, vk::PhysicalDevice)>> = RwLock::new(Vec::new());

table! {
    PFN_vkGetDeviceProcAddr => get_device_proc_addr,
    PFN_vkGetPhysicalDeviceMemoryProperties => get_memory_properties,
}

/// wgpu's entry and instance for a group. They are valid while the group's instance lives.
pub fn load_instance(group: &Group) -> (ash::Entry, ash::Instance) {
    let mut instances = INSTANCES.write();
    instances.retain(|(instance, device)| {
        instance.strong_count() > 0 && !group.devices.contains(device)
    });
    instances.extend(group.devices.iter().map(|&device| (Arc::downgrade(&group.instance), device)));
    drop(instances);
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

fn find_instance(matches: impl Fn(&Instance, vk::PhysicalDevice) -> bool) -> Option<Arc<Instance>> {
    INSTANCES.read().iter().find_map(|(instance, device)| {
        instance.upgrade().filter(|instance| matches(instance, *device))
    })
}

fn resolve(name: &CStr, driver: impl FnOnce() -> vk::PFN_vkVoidFunction) -> vk::PFN_vkVoidFunction {
    let tables = [
        find,
        objects::find,
        descriptors::find,
        command_list::find,
        commands::find,
        queue::find,
        memory::find,
        window::find,
    ];
    let name = name.to_str().ok()?;
    let hook = tables.into_iter().find_map(|find| find(name));
    // The driver must never see one of our command buffers.
    if hook.is_some() || name.starts_with("vkCmd") { hook } else { driver() }
}

unsafe extern "system" fn get_instance_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let instance = find_instance(|instance, _| instance.raw.handle() == handle)?;
    // SAFETY: Vulkan's callers give a C string, and the handle is that of the live instance just found.
    unsafe { resolve(CStr::from_ptr(name), || instance.entry.get_instance_proc_addr(handle, name)) }
}

unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let mut found = None;
    let _ = with_device(handle, |interceptor| {
        let instance = &interceptor.gpu().group.instance.raw;
        // SAFETY: Vulkan's callers give a C string, and `interceptor` keeps the device alive.
        found = unsafe {
            resolve(CStr::from_ptr(name), || instance.get_device_proc_addr(handle, name))
        };
        vk::Result::SUCCESS
    });
    found
}

/// Replicated memory cannot be mapped (VUID-vkMapMemory-memory-00683), and wgpu would prefer it for
/// uploads where it is host-visible.
unsafe extern "system" fn get_memory_properties(
    device: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties,
) {
    use vk::MemoryPropertyFlags as Flags;
    let Some(instance) = find_instance(|_, known| known == device) else { return };
    // SAFETY: `load_instance` listed the device under this instance, which is alive.
    let mut memory = unsafe { instance.raw.get_physical_device_memory_properties(device) };
    for kind in &mut memory.memory_types {
        let heap = memory.memory_heaps.get(kind.heap_index as usize);
        if heap.is_some_and(|heap| heap.flags.contains(vk::MemoryHeapFlags::MULTI_INSTANCE)) {
            kind.property_flags &=
                !(Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED);
        }
    }
    staging::add_memory_type(&mut memory);
    // SAFETY: Vulkan's callers give room for one structure.
    unsafe { out.write(memory) }
}
