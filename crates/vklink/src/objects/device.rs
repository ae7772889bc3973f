//! The logical device: one driver device per member.

use std::{
    ffi::CStr,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use ash::{ext, khr, prelude::VkResult, vk};
use bumpalo::Bump;
use parking_lot::{Mutex, RwLock};

use super::{
    address::Addresses,
    chain, features,
    group::Group,
    handle::{Below, Wrapped},
    instance::Instance,
    instances::InstancePatcher,
    lower::Target,
};
use crate::{
    MAX_DEVICES,
    hardware::{extensions, families::QueueMap, limits::tighten_limits, member::Member},
    raw::{find, slice},
    strict::{Strict, require},
    transport::{
        arena::Arena,
        pinned::{Attached, Pages, Span},
    },
};

pub(crate) struct Device {
    pub instance: Arc<Instance>,
    pub members: Vec<Arc<Member>>,
    pub max_framebuffer: vk::Extent2D,
    /// Per device, the driver's memory type for the group's host memory.
    pub import_types: Vec<u32>,
    /// Per device, the host memory through which it sends.
    pub outbound: [Arena; MAX_DEVICES],
    pub query_results: Arena,
    /// Vulkan gives buffers of the same flags and usage the same alignment and memory types.
    pub buffer_needs:
        RwLock<Vec<(vk::BufferCreateFlags, vk::BufferUsageFlags, vk::MemoryRequirements)>>,
    /// Host buffers that any command may read, on the devices that have only a mirror of them.
    pub mirrored: Mutex<Vec<(vk::Buffer, usize, Span)>>,
    /// The table of group addresses. Set only if there are several members, and the program has
    /// enabled `bufferDeviceAddressMultiDevice`.
    pub addresses: Option<Addresses>,
    /// Each member's shader for instance addresses, made at its first top-level build.
    patchers: Mutex<[Option<Arc<InstancePatcher>>; MAX_DEVICES]>,
    pub live_objects: AtomicI64,
    has_present_ids: bool,
    /// The program has enabled `VK_EXT_full_screen_exclusive`.
    has_full_screen: bool,
}

pub(crate) unsafe fn create(
    gpu: vk::PhysicalDevice,
    info: &vk::DeviceCreateInfo,
) -> VkResult<Device> {
    let instance = gpu.data().instance.clone();
    let (group, strict) = (&instance.group, &instance.group.strict);
    let listed = find::<vk::DeviceGroupDeviceCreateInfo>(info.p_next)
        .map(|group| slice(group.p_physical_devices, group.physical_device_count))
        .filter(|listed| !listed.is_empty())
        .unwrap_or(std::slice::from_ref(&gpu));
    let unique = (0..listed.len()).all(|i| !listed[..i].contains(&listed[i]));
    let one_group = listed.iter().all(|other| Arc::ptr_eq(&other.data().instance, &instance));
    if !(require!(
        strict,
        unique,
        "VUID-VkDeviceGroupDeviceCreateInfo-pPhysicalDevices-00375",
        "a physical device is listed twice"
    ) && require!(
        strict,
        one_group,
        "VUID-VkDeviceGroupDeviceCreateInfo-pPhysicalDevices-00376",
        "the devices are not of one group"
    ) && require!(
        strict,
        listed.contains(&gpu),
        "VUID-VkDeviceGroupDeviceCreateInfo-physicalDeviceCount-00377",
        "physicalDevice is not in the list"
    )) {
        return Err(vk::Result::ERROR_INITIALIZATION_FAILED);
    }
    if instance.has_failed.load(Relaxed) {
        return Err(vk::Result::ERROR_INITIALIZATION_FAILED);
    }
    if features::asks_for_hidden_feature(info) {
        return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT);
    }
    let asked = slice(info.pp_enabled_extension_names, info.enabled_extension_count);
    let asked: Vec<&CStr> = asked.iter().map(|&name| CStr::from_ptr(name)).collect();
    if !asked.iter().all(|name| extensions::has(&group.device_extensions, name)) {
        return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
    }

    let arena = Bump::new();
    let mut below =
        vk::DeviceCreateInfo { p_enabled_features: info.p_enabled_features, ..Default::default() };
    let chain = chain::rebuild(info.p_next, &Target { device: 0, arena: &arena });
    let has_addresses = features::replace_group_addresses(chain.cast_mut(), false);
    if has_addresses && !group.has_structures() {
        return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT);
    }
    below.p_next = features::with_timelines(chain, &arena);
    let members = listed.iter().map(|gpu| gpu.data().index).map(|physical| {
        let connection = instance.connections[physical].clone();
        let (queues, notes) = (group.queues[physical].clone(), group.notes.clone());
        Member::new(&group.gpus[physical], physical, connection, queues, notes, &asked, below)
            .map(Arc::new)
    });
    let members = members.collect::<VkResult<Vec<_>>>()?;

    let import_types = members.iter().map(|member| try_importing(member, group));
    let mut limits = group.gpus[0].limits;
    group.gpus.iter().for_each(|gpu| tighten_limits(&mut limits, &gpu.limits));
    Ok(Device {
        max_framebuffer: vk::Extent2D {
            width: limits.max_framebuffer_width,
            height: limits.max_framebuffer_height,
        },
        import_types: import_types
            .collect::<VkResult<_>>()
            .map_err(|_| vk::Result::ERROR_INITIALIZATION_FAILED)?,
        outbound: Default::default(),
        query_results: Arena::default(),
        buffer_needs: RwLock::default(),
        mirrored: Mutex::default(),
        addresses: (has_addresses && members.len() > 1).then(Addresses::default),
        patchers: Mutex::default(),
        live_objects: AtomicI64::new(0),
        has_present_ids: asked.contains(&khr::present_id::NAME),
        has_full_screen: asked.contains(&ext::full_screen_exclusive::NAME),
        instance,
        members,
    })
}

/// Gives the member's memory type for host memory. A driver that cannot import even a page is not
/// asked again, and buffers are then told from the start that they may only be mirrored.
unsafe fn try_importing(member: &Arc<Member>, group: &Group) -> VkResult<u32> {
    let page = Pages::new(1, group.page_size)?;
    if Attached::new(member, &page, 0..page.len(), Default::default())?.is_mirror() {
        member.give_up_importing();
    }
    member.host_type(member.imports().then(|| page.start().cast()))
}

impl Device {
    pub fn group(&self) -> &Group {
        &self.instance.group
    }

    pub fn strict(&self) -> &Strict {
        &self.group().strict
    }

    /// Opens a GPU that is none of the members, to show their pictures. It gets one queue, and no
    /// pipeline or resource of the program's.
    pub unsafe fn open_display(&self, physical: usize) -> VkResult<Arc<Member>> {
        let (group, connection) = (self.group(), self.instance.connection(physical)?);
        let (gpu, notes) = (group.gpu(physical), group.notes.clone());
        let queues = QueueMap::onto_one_queue(&group.families, &gpu.families);
        let mut names = vec![khr::swapchain::NAME];
        names.extend(self.has_full_screen.then_some(ext::full_screen_exclusive::NAME));
        let mut timelines =
            vk::PhysicalDeviceTimelineSemaphoreFeatures::default().timeline_semaphore(true);
        let mut ids = vk::PhysicalDevicePresentIdFeaturesKHR::default().present_id(true);
        let mut waits = vk::PhysicalDevicePresentWaitFeaturesKHR::default().present_wait(true);
        let mut info = vk::DeviceCreateInfo::default().push_next(&mut timelines);
        if self.has_present_ids {
            names.extend(extensions::PRESENT_WAIT);
            info = info.push_next(&mut ids).push_next(&mut waits);
        }
        Member::new(gpu, physical, connection, queues, notes, &names, info).map(Arc::new)
    }

    /// `None` for a device of one member, whose own addresses serve. With several, it is a breach of `vuid`
    /// to have no group addresses.
    pub fn addresses_or_own(&self, vuid: &'static str) -> VkResult<Option<&Addresses>> {
        let is_allowed = require!(
            self.strict(),
            self.members.len() == 1 || self.addresses.is_some(),
            vuid,
            "an address on several devices needs bufferDeviceAddressMultiDevice"
        );
        is_allowed.then_some(self.addresses.as_ref()).ok_or(vk::Result::ERROR_FEATURE_NOT_PRESENT)
    }

    /// One member's address for one that the program was given.
    pub fn lower_address(&self, address: u64, index: usize) -> u64 {
        self.addresses.as_ref().map_or(address, |addresses| addresses.lower(address, index))
    }

    pub unsafe fn patcher(&self, index: usize) -> VkResult<Arc<InstancePatcher>> {
        let known = &mut self.patchers.lock()[index];
        let patcher =
            known.take().map_or_else(|| InstancePatcher::new(&self.members[index]), Ok)?;
        Ok(known.insert(patcher).clone())
    }

    /// The mask of every device.
    pub fn all(&self) -> u32 {
        (1 << self.members.len()) - 1
    }

    /// Checks that a mask names only devices that exist, and at least one. Gives those that do.
    pub fn check_mask(&self, mask: u32, valid: &'static str, not_zero: &'static str) -> u32 {
        require!(
            self.strict(),
            mask & !self.all() == 0,
            valid,
            "mask {mask:#b} names a device beyond the {} that exist",
            self.members.len()
        );
        require!(self.strict(), mask != 0, not_zero, "the mask is zero");
        mask & self.all()
    }

    /// Checks that a device index exists. Gives device 0 in place of one that does not.
    pub fn check_index(&self, index: u32, vuid: &'static str) -> usize {
        let exists = require!(
            self.strict(),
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
        let members = self.members.iter().enumerate();
        let made =
            members.map(|(device, member)| create(member, &Target { device, arena: &arena }));
        self.adopt_all(data, made, destroy)
    }

    /// Hands over an object if every member has `made` it, and else destroys what they have made.
    pub unsafe fn adopt_all<H: Wrapped>(
        &self,
        data: H::Data,
        made: impl Iterator<Item = VkResult<H>>,
        destroy: impl Fn(&ash::Device, H),
    ) -> VkResult<H> {
        let (mut below, mut result) = (Below::default(), Ok(()));
        for (handle, made) in below.iter_mut().zip(made) {
            result = result.and(made.map(|made| *handle = made.as_raw()));
        }
        if result.is_err() {
            let made = self.members.iter().zip(below).filter(|&(_, handle)| handle != 0);
            made.for_each(|(member, handle)| destroy(&member.device, H::from_raw(handle)));
        }
        result.map(|()| self.adopt(below, data))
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

    /// Makes a query on device 0, whose answer stands for the group's.
    pub unsafe fn ask<R>(&self, call: impl FnOnce(&ash::Device, &Target) -> R) -> R {
        call(&self.members[0].device, &Target { device: 0, arena: &Bump::new() })
    }
}
