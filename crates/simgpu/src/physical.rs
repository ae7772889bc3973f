//! Instances, and what the GPUs say of themselves. Each GPU is a lavapipe instance of its own.

use std::ffi::{CStr, CString, c_char, c_void};

use ash::vk::{self, Handle, QueueFlags};
use parking_lot::Mutex;

use crate::{
    lavapipe::{Callbacks, Known, LAVAPIPE, chained_mut, enumerate},
    memory,
    settings::SETTINGS,
    vendor::Vendor,
};

hooks! {
    PFN_vkCreateInstance: create_instance,
    PFN_vkDestroyInstance: destroy_instance,
    PFN_vkEnumeratePhysicalDevices: list,
    PFN_vkEnumeratePhysicalDeviceGroups: groups,
    PFN_vkEnumerateDeviceExtensionProperties: extensions,
    PFN_vkGetPhysicalDeviceFeatures2: features2,
    PFN_vkGetPhysicalDeviceProperties: properties,
    PFN_vkGetPhysicalDeviceProperties2: properties2,
    PFN_vkGetPhysicalDeviceMemoryProperties: memory_properties,
    PFN_vkGetPhysicalDeviceMemoryProperties2: memory_properties2,
    PFN_vkGetPhysicalDeviceQueueFamilyProperties: families,
    PFN_vkGetPhysicalDeviceQueueFamilyProperties2: families2,
    PFN_vkGetPhysicalDeviceSurfaceSupportKHR: supports_surface,
}

pub const PRESENT_WAIT: [&CStr; 2] = [ash::khr::present_id::NAME, ash::khr::present_wait::NAME];

static INSTANCES: Known<vk::Instance, Vec<(vk::Instance, vk::PhysicalDevice)>> = Known::new();
static INDICES: Known<vk::PhysicalDevice, usize> = Known::new();

pub fn index_of(physical: vk::PhysicalDevice) -> usize {
    INDICES.get(physical).unwrap_or(0)
}

unsafe extern "system" fn create_instance(
    info: *const vk::InstanceCreateInfo,
    _: Callbacks,
    out: *mut vk::Instance,
) -> vk::Result {
    let open = |index| {
        let instance = LAVAPIPE.entry.create_instance(&*info, None)?;
        let physical = instance.enumerate_physical_devices()?[0];
        INDICES.set(physical, index);
        Ok((instance.handle(), physical))
    };
    let opened = (0..SETTINGS.count).map(open).collect::<Result<Vec<_>, vk::Result>>();
    let noted = opened.map(|all| {
        *out = all[0].0;
        INSTANCES.set(*out, all);
    });
    noted.err().unwrap_or_default()
}

unsafe extern "system" fn destroy_instance(first: vk::Instance, _: Callbacks) {
    for (instance, _) in INSTANCES.take(first).unwrap_or_default() {
        (LAVAPIPE.instance.fp_v1_0().destroy_instance)(instance, std::ptr::null());
    }
}

unsafe extern "system" fn list(
    instance: vk::Instance,
    count: *mut u32,
    out: *mut vk::PhysicalDevice,
) -> vk::Result {
    enumerate(&INSTANCES.get(instance).unwrap_or_default(), count, out, |out, gpu| *out = gpu.1)
}

unsafe extern "system" fn groups(
    instance: vk::Instance,
    count: *mut u32,
    out: *mut vk::PhysicalDeviceGroupProperties,
) -> vk::Result {
    enumerate(&INSTANCES.get(instance).unwrap_or_default(), count, out, |out, gpu| {
        (out.physical_device_count, out.physical_devices[0], out.subset_allocation) = (1, gpu.1, 0);
    })
}

unsafe extern "system" fn extensions(
    physical: vk::PhysicalDevice,
    _: *const c_char,
    count: *mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    let mut all =
        LAVAPIPE.instance.enumerate_device_extension_properties(physical).unwrap_or_default();
    if SETTINGS.no_import.has(index_of(physical)) {
        all.retain(|it| it.extension_name_as_c_str() != Ok(ash::ext::external_memory_host::NAME));
    }
    let full_screen =
        vk::ExtensionProperties::default().extension_name(ash::ext::full_screen_exclusive::NAME);
    all.retain(|it| it.extension_name_as_c_str() != Ok(ash::ext::memory_budget::NAME));
    all.extend(vk::ExtensionProperties::default().extension_name(ash::ext::memory_budget::NAME));
    all.extend(full_screen.ok().filter(|_| SETTINGS.full_screen.is_some()));
    all.retain(|it| !it.extension_name_as_c_str().is_ok_and(|name| PRESENT_WAIT.contains(&name)));
    for name in PRESENT_WAIT.into_iter().filter(|_| SETTINGS.present_wait) {
        all.extend(vk::ExtensionProperties::default().extension_name(name));
    }
    enumerate(&all, count, out, |out, extension| *out = *extension)
}

unsafe extern "system" fn features2(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceFeatures2,
) {
    LAVAPIPE.instance.get_physical_device_features2(physical, &mut *out);
    replace_present_features((*out).p_next, [SETTINGS.present_wait.into(); 2]);
}

/// Sets `presentId` and `presentWait` where a chain has them, and gives what they were. lavapipe has neither.
pub unsafe fn replace_present_features(
    chain: *mut c_void,
    new: [vk::Bool32; 2],
) -> [vk::Bool32; 2] {
    let ids = chained_mut::<vk::PhysicalDevicePresentIdFeaturesKHR>(chain);
    let waits = chained_mut::<vk::PhysicalDevicePresentWaitFeaturesKHR>(chain);
    [
        ids.map_or(vk::FALSE, |it| std::mem::replace(&mut it.present_id, new[0])),
        waits.map_or(vk::FALSE, |it| std::mem::replace(&mut it.present_wait, new[1])),
    ]
}

unsafe extern "system" fn properties(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceProperties,
) {
    let gpu = index_of(physical);
    let name = CString::new(format!("Simulated GPU {gpu}")).unwrap_or_default();
    let own = LAVAPIPE.instance.get_physical_device_properties(physical);
    *out = own.device_name(&name).unwrap_or(own);
    (*out).vendor_id = SETTINGS.vendor(gpu).map_or(own.vendor_id, |vendor| vendor.id());
    (*out).device_type = match SETTINGS.integrated.has(gpu) {
        true => vk::PhysicalDeviceType::INTEGRATED_GPU,
        false => vk::PhysicalDeviceType::DISCRETE_GPU,
    };
}

unsafe extern "system" fn properties2(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceProperties2,
) {
    LAVAPIPE.instance.get_physical_device_properties2(physical, &mut *out);
    properties(physical, &mut (*out).properties);
    let gpu = index_of(physical);
    if let Some(id) = chained_mut::<vk::PhysicalDeviceIDProperties>((*out).p_next) {
        id.device_uuid[vk::UUID_SIZE - 1] = gpu as u8;
    }
    let driver = chained_mut::<vk::PhysicalDeviceDriverProperties>((*out).p_next);
    if let (Some(driver), Some(Vendor::Nvidia)) = (driver, SETTINGS.vendor(gpu)) {
        driver.driver_id = vk::DriverId::NVIDIA_PROPRIETARY;
    }
}

unsafe extern "system" fn memory_properties(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties,
) {
    *out = memory::properties(index_of(physical));
}

unsafe extern "system" fn memory_properties2(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties2,
) {
    memory_properties(physical, &mut (*out).memory_properties);
    if let Some(asked) = chained_mut((*out).p_next) {
        memory::budget(index_of(physical), asked);
    }
}

unsafe extern "system" fn families(
    physical: vk::PhysicalDevice,
    count: *mut u32,
    out: *mut vk::QueueFamilyProperties,
) {
    let _ =
        enumerate(&SETTINGS.families(index_of(physical)), count, out, |out, family| *out = *family);
}

unsafe extern "system" fn families2(
    physical: vk::PhysicalDevice,
    count: *mut u32,
    out: *mut vk::QueueFamilyProperties2,
) {
    let all = SETTINGS.families(index_of(physical));
    let _ = enumerate(&all, count, out, |out, family| out.queue_family_properties = *family);
}

unsafe extern "system" fn supports_surface(
    physical: vk::PhysicalDevice,
    family: u32,
    surface: vk::SurfaceKHR,
    out: *mut vk::Bool32,
) -> vk::Result {
    let ask = LAVAPIPE.surfaces.fp().get_physical_device_surface_support_khr;
    let result = ask(physical, 0, surface, out);
    let flags = SETTINGS.families(index_of(physical))[family as usize].queue_flags;
    *out &= u32::from(
        flags.contains(QueueFlags::COMPUTE)
            && SETTINGS.displays(window_of(surface)).has(index_of(physical)),
    );
    result
}

/// Counts X windows in the order in which they are first asked about.
unsafe fn window_of(surface: vk::SurfaceKHR) -> usize {
    /// How the loader's interface lays out an XCB surface, and at least as much of any other.
    #[repr(C)]
    struct Xcb {
        platform: u32,
        connection: usize,
        window: u32,
    }
    static SEEN: Mutex<Vec<u32>> = Mutex::new(Vec::new());
    let (window, mut seen) = ((*(surface.as_raw() as *const Xcb)).window, SEEN.lock());
    if !seen.contains(&window) {
        seen.push(window);
    }
    seen.iter().take_while(|&&it| it != window).count()
}
