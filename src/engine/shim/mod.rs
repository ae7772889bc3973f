//! The Vulkan function table that wgpu is given.
//!
//! To wgpu the group is one device. Most calls go straight to the driver, and the rest come here:
//!
//! | calls | what happens |
//! | --- | --- |
//! | [`objects`] | are noted, so that it is known what a command touches |
//! | [`descriptors`] | a set is only a number, until a submission binds it |
//! | [`commands`] | go into a list, not into a real command buffer |
//! | [`queue`] | submitting hands the lists to the worker; waits become waits on every device |
//! | [`staging`] | a small upload buffer is only a place in a large one |
//! | [`window`] | a surface is a dummy and its swapchain one canvas; the backend has the real ones |

/// Defines `find`, which gives this module's function for a Vulkan name or its KHR alias.
macro_rules! table {
    ($($pfn:ident => $function:expr,)*) => {
        pub fn find(name: &str) -> vk::PFN_vkVoidFunction {
            $(if name.trim_end_matches("KHR") == stringify!($pfn)["PFN_".len()..].trim_end_matches("KHR") {
                // SAFETY: a caller casts it back to the type that its name stands for.
                return Some(unsafe { std::mem::transmute::<vk::$pfn, unsafe extern "system" fn()>($function) });
            })*
            None
        }
    };
}

mod commands;
mod descriptors;
mod objects;
mod queue;
mod staging;
mod window;

use std::{
    ffi::{CStr, c_char, c_void},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, OnceLock, Weak},
};

use ash::vk;
use bevy_platform::collections::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::{
    executor::Executor,
    journal::{Change, Object},
    worker::Worker,
};
use crate::{
    DeviceGroupError,
    vulkan::{
        exchange::Exchange,
        gpu::Gpu,
        group::{Group, Instance},
        image::Image,
    },
};

type Allocator<'a> = *const vk::AllocationCallbacks<'a>;

/// One logical device, as wgpu uses it. Its locks are taken in the order of its fields.
pub struct Shim {
    pub worker: Worker,
    executor: Mutex<Executor>,
    journal: Mutex<Vec<Change>>,
    pub exchange: Arc<Mutex<Exchange>>,
    progress: Mutex<queue::Progress>,
    staging: Mutex<staging::Staging>,
    canvases: Mutex<HashMap<vk::Image, Image>>,
    /// The canvases that wgpu has presented this frame.
    pub presented: Mutex<Vec<vk::Image>>,
    /// wgpu is not told of it, because several of its calls panic on a lost device.
    pub failure: OnceLock<DeviceGroupError>,
    /// If the driver takes labels, and the game wants them kept.
    pub labels: Option<ash::ext::debug_utils::Device>,
    pub gpu: Arc<Gpu>,
}

/// A Vulkan call carries no context but its handles, so these lead from a handle to its owner.
static INSTANCES: RwLock<Vec<(Weak<Instance>, vk::PhysicalDevice)>> = RwLock::new(Vec::new());
static DEVICES: RwLock<Vec<(vk::Device, vk::Queue, Weak<Shim>)>> = RwLock::new(Vec::new());

fn find_instance(matches: impl Fn(&Instance, vk::PhysicalDevice) -> bool) -> Option<Arc<Instance>> {
    INSTANCES.read().iter().find_map(|(instance, device)| {
        instance.upgrade().filter(|instance| matches(instance, *device))
    })
}

/// Runs a hook's body.
fn with_shim(
    matches: impl Fn(vk::Device, vk::Queue) -> bool,
    body: impl FnOnce(&Arc<Shim>) -> vk::Result,
) -> vk::Result {
    let found = DEVICES
        .read()
        .iter()
        .filter(|(device, queue, _)| matches(*device, *queue))
        .find_map(|(.., shim)| shim.upgrade());
    let Some(shim) = found else { return vk::Result::ERROR_DEVICE_LOST };
    shim.guard(|| body(&shim)).unwrap_or(vk::Result::ERROR_DEVICE_LOST)
}

fn with_device(device: vk::Device, body: impl FnOnce(&Arc<Shim>) -> vk::Result) -> vk::Result {
    with_shim(|known, _| known == device, body)
}

/// # Safety
/// `start` must point to `count` values, or `count` must be zero.
unsafe fn slice<'a, T>(start: *const T, count: u32) -> &'a [T] {
    // SAFETY: the caller's promise.
    if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, count as usize) } }
}

/// Lets the hooks find the group's instance from its handles.
fn register(group: &Group) {
    let mut instances = INSTANCES.write();
    instances
        .retain(|(instance, device)| instance.strong_count() > 0 && *device != group.devices[0]);
    instances.push((Arc::downgrade(&group.instance), group.devices[0]));
}

/// wgpu's entry and instance for a group. They are valid while the group's instance lives.
pub fn instance(group: &Group) -> (ash::Entry, ash::Instance) {
    register(group);
    // SAFETY: the function behaves as `vkGetInstanceProcAddr`, and the instance is alive.
    unsafe {
        let entry = ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr });
        let instance = ash::Instance::load(entry.static_fn(), group.instance.raw.handle());
        (entry, instance)
    }
}

impl Shim {
    /// Also gives wgpu's device, which is valid while the shim lives.
    pub fn new(
        gpu: Arc<Gpu>,
        exchange: Arc<Mutex<Exchange>>,
        labels: bool,
    ) -> crate::vulkan::Result<(Arc<Self>, ash::Device)> {
        let instance = &gpu.group.instance;
        let labels = labels && instance.extensions.contains(&ash::ext::debug_utils::NAME);
        let labels = labels.then(|| ash::ext::debug_utils::Device::new(&instance.raw, &gpu.device));
        let handle = gpu.device.handle();
        // SAFETY: the device was made with this queue.
        let queue = unsafe { gpu.device.get_device_queue(gpu.draw.family, 0) };
        let (executor, journal, progress, staging, canvases, presented, failure) =
            Default::default();
        let shim = Arc::new(Self {
            worker: Worker::start()?,
            executor,
            journal,
            exchange,
            progress,
            staging,
            canvases,
            presented,
            failure,
            labels,
            gpu,
        });
        let mut devices = DEVICES.write();
        devices.retain(|(.., shim)| shim.strong_count() > 0);
        devices.push((handle, queue, Arc::downgrade(&shim)));
        drop(devices);
        // SAFETY: the function behaves as `vkGetDeviceProcAddr`, and the device is alive.
        let device = unsafe {
            ash::Device::load_with(
                |name| {
                    get_device_proc_addr(handle, name.as_ptr())
                        .map_or(std::ptr::null(), |found| found as *const c_void)
                },
                handle,
            )
        };
        Ok((shim, device))
    }

    /// A panic in `body` fails the device, instead of unwinding into wgpu or ending the worker.
    fn guard<R>(&self, body: impl FnOnce() -> R) -> Option<R> {
        let failure =
            || DeviceGroupError::Renderer("a Vulkan call of wgpu's could not be followed".into());
        catch_unwind(AssertUnwindSafe(body)).map_err(|_| self.fail(failure())).ok()
    }

    fn note(&self, change: Change) {
        self.journal.lock().push(change);
    }

    /// Notes an object if the call that made it succeeded.
    fn note_if(&self, made: vk::Result, change: impl FnOnce() -> Change) -> vk::Result {
        if made == vk::Result::SUCCESS {
            self.note(change());
        }
        made
    }

    /// Gives up an object that holds memory. The next submission may be far off, or never come.
    fn release(&self, object: Object) {
        self.note(Change::Destroyed(object));
        self.executor.try_lock().iter_mut().for_each(|executor| self.update(executor));
    }

    /// The executor, which then knows of every object.
    pub fn executor(&self) -> MutexGuard<'_, Executor> {
        let mut executor = self.executor.lock();
        self.update(&mut executor);
        executor
    }

    /// The executor, for its plan. The journal is left to the worker.
    pub fn uninformed_executor(&self) -> MutexGuard<'_, Executor> {
        self.executor.lock()
    }

    fn update(&self, Executor { resources, unread, .. }: &mut Executor) {
        std::mem::swap(unread, &mut *self.journal.lock());
        unread.drain(..).for_each(|change| resources.apply(change));
        resources.destroy_discarded(&self.gpu);
    }

    /// Ends this device's work. From here on, whatever wgpu submits counts as finished.
    pub fn fail(&self, error: DeviceGroupError) {
        self.gpu.drain();
        let _ = self.failure.set(error);
    }
}

impl Drop for Shim {
    fn drop(&mut self) {
        self.gpu.drain();
        let mut executor = self.executor.lock();
        executor.resources.used_until = None;
        self.update(&mut executor);
    }
}

table! {
    PFN_vkGetDeviceProcAddr => get_device_proc_addr,
    PFN_vkGetPhysicalDeviceMemoryProperties => get_memory_properties,
}

unsafe fn resolve(
    name: *const c_char,
    driver: impl FnOnce() -> vk::PFN_vkVoidFunction,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: Vulkan names are C strings.
    let name = unsafe { CStr::from_ptr(name) }.to_str().ok()?;
    let ours = [
        find,
        objects::find,
        descriptors::find,
        commands::find,
        queue::find,
        staging::find,
        window::find,
    ]
    .into_iter()
    .find_map(|find| find(name));
    // The driver must never see one of our command buffers.
    if ours.is_some() || name.starts_with("vkCmd") { ours } else { driver() }
}

unsafe extern "system" fn get_instance_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let instance = find_instance(|instance, _| instance.raw.handle() == handle)?;
    // SAFETY: the arguments are the caller's.
    unsafe { resolve(name, || instance.entry.get_instance_proc_addr(handle, name)) }
}

unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let mut found = None;
    let _ = with_device(handle, |shim| {
        // SAFETY: the arguments are the caller's.
        found = unsafe {
            resolve(name, || shim.gpu.group.instance.raw.get_device_proc_addr(handle, name))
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
    // SAFETY: the device is of this instance.
    let mut memory = unsafe { instance.raw.get_physical_device_memory_properties(device) };
    for kind in &mut memory.memory_types {
        if memory
            .memory_heaps
            .get(kind.heap_index as usize)
            .is_some_and(|heap| heap.flags.contains(vk::MemoryHeapFlags::MULTI_INSTANCE))
        {
            kind.property_flags &=
                !(Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED);
        }
    }
    // SAFETY: the caller gives room for one structure.
    unsafe { out.write(memory) }
}
