//! The driver underneath, and Vulkan's C conventions.

use std::{collections::HashMap, ffi::c_void, hash::Hash, sync::LazyLock};

use ash::{khr, vk};
use parking_lot::RwLock;

/// The loader interface from which a driver takes any API version.
pub const INTERFACE: u32 = 5;

/// Mesa's instance-level functions work on any of its objects, so one table serves every GPU.
pub struct Lavapipe {
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub device: ash::Device,
    pub surfaces: khr::surface::Instance,
    pub swapchains: khr::swapchain::DeviceFn,
    pub clocks: ash::ext::calibrated_timestamps::DeviceFn,
}

// SAFETY: the library is a Vulkan driver, and stays loaded.
pub static LAVAPIPE: LazyLock<Lavapipe> = LazyLock::new(|| unsafe {
    open().unwrap_or_else(|error| {
        eprintln!("simgpu: cannot open lavapipe: {error}");
        std::process::exit(2)
    })
});

unsafe fn open() -> Result<Lavapipe, Box<dyn std::error::Error>> {
    type Negotiate = unsafe extern "system" fn(&mut u32) -> vk::Result;
    let library = Box::leak(Box::new(libloading::Library::new("libvulkan_lvp.so")?));
    library.get::<Negotiate>(b"vk_icdNegotiateLoaderICDInterfaceVersion")?(&mut { INTERFACE })
        .result()?;
    let get_instance_proc_addr = *library.get(b"vk_icdGetInstanceProcAddr")?;
    let entry = ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr });
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
    let extensions = [khr::surface::NAME.as_ptr()];
    let info = vk::InstanceCreateInfo::default()
        .application_info(&application)
        .enabled_extension_names(&extensions);
    let instance = entry.create_instance(&info, None)?;
    let load = |name: &std::ffi::CStr| {
        let found = entry.get_instance_proc_addr(instance.handle(), name.as_ptr());
        found.map_or(std::ptr::null(), |function| function as *const c_void)
    };
    Ok(Lavapipe {
        device: ash::Device::load_with(load, vk::Device::null()),
        swapchains: khr::swapchain::DeviceFn::load(load),
        clocks: ash::ext::calibrated_timestamps::DeviceFn::load(load),
        surfaces: khr::surface::Instance::new(&entry, &instance),
        entry,
        instance,
    })
}

/// What is known of each of lavapipe's objects of one type.
pub struct Known<H, T>(LazyLock<RwLock<HashMap<H, T>>>);

impl<H: Hash + Eq, T: Clone> Known<H, T> {
    pub const fn new() -> Self {
        Self(LazyLock::new(RwLock::default))
    }

    pub fn set(&self, handle: H, value: T) {
        self.0.write().insert(handle, value);
    }

    pub fn get(&self, handle: H) -> Option<T> {
        self.0.read().get(&handle).cloned()
    }

    pub fn take(&self, handle: H) -> Option<T> {
        self.0.write().remove(&handle)
    }

    pub fn forget(&self, is_gone: impl Fn(&H) -> bool) {
        self.0.write().retain(|handle, _| !is_gone(handle));
    }
}

pub type Callbacks<'a> = *const vk::AllocationCallbacks<'a>;

pub unsafe fn items<'a, T>(first: *const T, count: u32) -> &'a [T] {
    if count == 0 { &[] } else { std::slice::from_raw_parts(first, count as usize) }
}

/// Answers an enumeration, whose elements `write` fills in.
pub unsafe fn enumerate<S, T>(
    all: &[S],
    count: *mut u32,
    out: *mut T,
    write: impl Fn(&mut T, &S),
) -> vk::Result {
    let room = if out.is_null() { all.len() } else { all.len().min(*count as usize) };
    *count = room as u32;
    if !out.is_null() {
        all[..room].iter().enumerate().for_each(|(at, item)| write(&mut *out.add(at), item));
    }
    if room < all.len() { vk::Result::INCOMPLETE } else { vk::Result::SUCCESS }
}

pub unsafe fn chained<'a, T: vk::TaggedStructure>(head: *const c_void) -> Option<&'a T> {
    node::<T>(head).as_ref()
}

pub unsafe fn chained_mut<'a, T: vk::TaggedStructure>(head: *mut c_void) -> Option<&'a mut T> {
    node::<T>(head).cast_mut().as_mut()
}

unsafe fn node<T: vk::TaggedStructure>(head: *const c_void) -> *const T {
    let mut node = head.cast::<vk::BaseInStructure>();
    while !node.is_null() && (*node).s_type != T::STRUCTURE_TYPE {
        node = (*node).p_next;
    }
    node.cast()
}
