//! The logical device: one driver device per member, and the threads that feed them.

use std::{
    ffi::CStr,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use ash::{prelude::VkResult, vk};
use bumpalo::Bump;

use crate::{
    api::export::slice,
    hardware::extensions,
    hardware::member::Member,
    link::Shared,
    objects::chain,
    objects::handle::{Below, Wrapped},
    objects::instance::Instance,
    objects::lower::Target,
    queue::{sync::Monitor, worker::Workers},
    transport::peer::Post,
    wsi::present::Engine,
};

pub(crate) struct Device {
    pub instance: Arc<Instance>,
    pub members: Vec<Arc<Member>>,
    /// For each device index, its position in the physical group.
    pub physical: Vec<usize>,
    pub max_framebuffer: vk::Extent2D,
    pub monitor: Monitor,
    pub post: Post,
    pub workers: Workers,
    pub engine: Option<Engine>,
    queue: std::sync::OnceLock<vk::Queue>,
    pub live_objects: AtomicI64,
}

pub(crate) unsafe fn create(
    gpu: vk::PhysicalDevice,
    info: &vk::DeviceCreateInfo,
    out: *mut vk::Device,
) -> VkResult<()> {
    let instance = gpu.data().instance.clone();
    let shared = &instance.shared;
    let listed = chain::find::<vk::DeviceGroupDeviceCreateInfo>(info.p_next)
        .map(|group| slice(group.p_physical_devices, group.physical_device_count))
        .filter(|listed| !listed.is_empty())
        .unwrap_or(std::slice::from_ref(&gpu));
    let unique = (0..listed.len()).all(|i| !listed[..i].contains(&listed[i]));
    let one_group = listed.iter().all(|other| Arc::ptr_eq(&other.data().instance, &instance));
    if !(require!(
        shared,
        unique,
        "VUID-VkDeviceGroupDeviceCreateInfo-pPhysicalDevices-00375",
        "a physical device is listed twice"
    ) && require!(
        shared,
        one_group,
        "VUID-VkDeviceGroupDeviceCreateInfo-pPhysicalDevices-00376",
        "the devices are not of one group"
    ) && require!(
        shared,
        listed.contains(&gpu),
        "VUID-VkDeviceGroupDeviceCreateInfo-physicalDeviceCount-00377",
        "physicalDevice is not in the list"
    )) {
        return Err(vk::Result::ERROR_INITIALIZATION_FAILED);
    }
    if extensions::asks_for_hidden_feature(info) {
        return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT);
    }
    let asked = slice(info.pp_enabled_extension_names, info.enabled_extension_count);
    let asked: Vec<&CStr> = asked.iter().map(|&name| CStr::from_ptr(name)).collect();
    if !asked.iter().all(|name| extensions::has(&gpu.data().gpu().device_extensions, name)) {
        return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
    }
    let passed =
        asked.iter().copied().filter(|&name| name != ash::ext::full_screen_exclusive::NAME);
    let passed: Vec<_> =
        passed.chain([ash::ext::external_memory_host::NAME]).map(CStr::as_ptr).collect();

    let arena = Bump::new();
    let mut below = vk::DeviceCreateInfo::default().enabled_extension_names(&passed);
    below.p_enabled_features = info.p_enabled_features;
    below.p_next = chain::rebuild(info.p_next, &Target { device: 0, arena: &arena });
    let physical: Vec<usize> = listed.iter().map(|gpu| gpu.data().index).collect();
    let members = physical.iter().map(|&i| {
        Member::new(&shared.gpus[i], instance.connections[i].clone(), below).map(Arc::new)
    });
    let members = members.collect::<VkResult<Vec<_>>>()?;
    let presents = asked.contains(&ash::khr::swapchain::NAME);
    let engine = instance
        .display
        .as_ref()
        .filter(|_| presents)
        .map(|display| Engine::new(&shared.gpus[0], display.clone()));

    let mut handles = Below::default();
    for (handle, member) in handles.iter_mut().zip(&members) {
        *handle = vk::Handle::as_raw(member.device.handle());
    }
    let connection = &members[0].connection;
    let limits = connection.instance.get_physical_device_properties(connection.physical).limits;
    let device = Arc::new(Device {
        max_framebuffer: vk::Extent2D {
            width: limits.max_framebuffer_width,
            height: limits.max_framebuffer_height,
        },
        engine: engine.transpose()?,
        monitor: Monitor::default(),
        post: Post::default(),
        workers: Workers::default(),
        queue: Default::default(),
        live_objects: AtomicI64::new(0),
        instance,
        members,
        physical,
    });
    Workers::start(&device)?;
    device.queue.get_or_init(|| vk::Queue::wrap(Below::default(), device.clone()));
    *out = vk::Device::wrap(handles, device);
    Ok(())
}

pub(crate) unsafe fn destroy(handle: vk::Device) {
    let Some(device) = handle.release() else { return };
    device.workers.stop(&device.monitor);
    device.queue().release();
    let leaked = device.live_objects.load(Relaxed);
    require!(
        device.shared(),
        leaked == 0,
        "VUID-vkDestroyDevice-device-05137",
        "{leaked} objects were not destroyed"
    );
}

impl Device {
    pub fn shared(&self) -> &Shared {
        &self.instance.shared
    }

    /// The mask of every device.
    pub fn all(&self) -> u32 {
        (1 << self.members.len()) - 1
    }

    pub(crate) fn queue(&self) -> vk::Queue {
        self.queue.get().copied().unwrap_or_default()
    }

    /// Checks that a mask names only devices that exist, and at least one. Gives those that do.
    pub fn check_mask(&self, mask: u32, valid: &'static str, not_zero: &'static str) -> u32 {
        require!(
            self.shared(),
            mask & !self.all() == 0,
            valid,
            "mask {mask:#b} names a device beyond the {} that exist",
            self.members.len()
        );
        require!(self.shared(), mask != 0, not_zero, "the mask is zero");
        mask & self.all()
    }

    /// Checks that a device index exists. Gives device 0 in place of one that does not.
    pub fn check_index(&self, index: u32, vuid: &'static str) -> usize {
        let exists = require!(
            self.shared(),
            (index as usize) < self.members.len(),
            vuid,
            "there is no device {index}"
        );
        if exists { index as usize } else { 0 }
    }

    /// Hands an object to the program.
    pub fn adopt<H: Wrapped>(&self, below: Below, data: H::Data) -> H {
        self.live_objects.fetch_add(1, Relaxed);
        H::wrap(below, data)
    }

    /// Takes an object back from the program.
    pub unsafe fn retire<H: Wrapped>(&self, handle: H) -> Option<H::Data> {
        handle.release().inspect(|_| {
            self.live_objects.fetch_sub(1, Relaxed);
        })
    }

    /// Makes an object on every device, or on none.
    pub unsafe fn replicate<H: Wrapped>(
        &self,
        data: H::Data,
        create: impl Fn(&Member, &Target) -> VkResult<H>,
        destroy: impl Fn(&ash::Device, H),
    ) -> VkResult<H> {
        let arena = Bump::new();
        let mut below = Below::default();
        for (device, member) in self.members.iter().enumerate() {
            match create(member, &Target { device, arena: &arena }) {
                Ok(handle) => below[device] = handle.as_raw(),
                Err(error) => {
                    for (member, &made) in self.members.iter().zip(&below[..device]) {
                        destroy(&member.device, H::from_raw(made));
                    }
                    return Err(error);
                }
            }
        }
        Ok(self.adopt(below, data))
    }

    pub unsafe fn destroy<H: Wrapped>(
        &self,
        handle: H,
        destroy: impl Fn(&ash::Device, H),
    ) -> Option<H::Data> {
        for (device, member) in self.members.iter().enumerate() {
            destroy(&member.device, handle.on(device));
        }
        self.retire(handle)
    }

    /// Makes one call on every device, and gives the first error.
    pub unsafe fn each(
        &self,
        mut call: impl FnMut(&ash::Device, &Target) -> VkResult<()>,
    ) -> VkResult<()> {
        let arena = Bump::new();
        let mut members = self.members.iter().enumerate();
        members.try_for_each(|(device, member)| {
            call(&member.device, &Target { device, arena: &arena })
        })
    }

    /// Asks device 0. The devices are identical, so it speaks for all.
    pub unsafe fn ask<R>(&self, call: impl FnOnce(&ash::Device, &Target) -> R) -> R {
        call(&self.members[0].device, &Target { device: 0, arena: &Bump::new() })
    }
}
