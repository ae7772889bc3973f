//! Allocations. Device memory has one instance per device; host memory has one in all, which every
//! device imports.

use std::ffi::c_void;

use ash::{prelude::VkResult, vk, vk::Handle};
use parking_lot::Mutex;

use super::lower::wrapped;
use super::{
    buffer,
    device::Device,
    handle::{Below, Wrapped},
    image,
};
use crate::{
    MAX_DEVICES,
    hardware::{
        budget::Allocated,
        memory_types::{DEVICE_HEAP, HOST_HEAP, Kind},
    },
    raw::{find, indices},
    strict::require,
    transport::{
        host_memory::HostMemory,
        pinned::{Pages, refused},
    },
};

wrapped! {
    DeviceMemory: Memory,
}

pub(crate) struct Memory {
    pub kind: Kind,
    /// The devices that hold an instance.
    pub instances: u32,
    pub size: u64,
    /// The driver's memory on each device. A device with no instance gets a placeholder if the driver
    /// needs a resource bound there.
    below: Mutex<[vk::DeviceMemory; MAX_DEVICES]>,
    pub host: Option<HostMemory>,
    /// The allocation flags that are passed on to the drivers.
    flags: vk::MemoryAllocateFlags,
    /// The image or the buffer that it is dedicated to, and the devices whose drivers wish to know.
    resource: (vk::Image, vk::Buffer),
    pub dedicated_on: u32,
}

pub(crate) unsafe fn allocate(
    device: &Device,
    info: &vk::MemoryAllocateInfo,
) -> VkResult<vk::DeviceMemory> {
    let kind = device.group().memory.kind(info.memory_type_index, info.allocation_size);
    let kind = kind.ok_or(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY)?;
    let asked = find::<vk::MemoryAllocateFlagsInfo>(info.p_next);
    let flags = asked
        .map_or_else(Default::default, |it| it.flags & vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let mask = asked
        .filter(|flags| flags.flags.contains(vk::MemoryAllocateFlags::DEVICE_MASK))
        .map(|flags| {
            device.check_mask(
                flags.device_mask,
                "VUID-VkMemoryAllocateFlagsInfo-deviceMask-00675",
                "VUID-VkMemoryAllocateFlagsInfo-deviceMask-00676",
            )
        });
    let instances = mask.filter(|&mask| mask != 0 && kind != Kind::Host).unwrap_or(device.all());
    // Whole pages, so that a buffer over the allocation can fill it.
    let size = info.allocation_size.next_multiple_of(4096);
    let pages = || Pages::new(size, device.group().page_size);
    let host = (kind == Kind::Host).then(pages).transpose()?.map(|it| HostMemory::new(it, flags));
    let local = if host.is_some() { 0 } else { instances };
    let dedicated = find::<vk::MemoryDedicatedAllocateInfo>(info.p_next).filter(|_| host.is_none());
    let resource = dedicated.map(|it| (it.image, it.buffer)).unwrap_or_default();
    let dedicated_on = match resource {
        (image, _) if !image.is_null() => image::dedication(device, image).wanted_by,
        (_, buffer) if !buffer.is_null() => buffer.data().dedication(device).wanted_by,
        _ => 0,
    };
    let below = Mutex::default();
    let memory = Memory { kind, instances, size, below, host, flags, resource, dedicated_on };
    let handle: vk::DeviceMemory = device.adopt(Below::default(), memory);
    let made = indices(local).try_for_each(|index| handle.data().backing(device, index).map(drop));
    made.map(|()| handle).inspect_err(|_| free(device, handle))
}

pub(crate) unsafe fn free(device: &Device, handle: vk::DeviceMemory) {
    if let Some(memory) = device.retire(handle) {
        for (member, &below) in device.members.iter().zip(memory.below.lock().iter()) {
            if !below.is_null() {
                member.device.free_memory(below, None);
                let (allocated, heap) = memory.account(device, member.physical);
                allocated.remove(heap, memory.size);
            }
        }
    }
}

impl Memory {
    /// Where one GPU's instance is counted.
    fn account<'a>(&self, device: &'a Device, physical: usize) -> (&'a Allocated, u32) {
        let group = device.group();
        (&group.allocated[physical], group.memory.heaps[self.kind.heap() as usize].below[physical])
    }

    /// The driver's memory on one device, all of it, and never a mirror.
    pub unsafe fn backing(&self, device: &Device, index: usize) -> VkResult<vk::DeviceMemory> {
        let member = &device.members[index];
        if let Some(host) = &self.host {
            let whole = Some(host.attach(member, None)?).filter(|whole| !whole.is_mirror());
            let cause = vk::Result::ERROR_INVALID_EXTERNAL_HANDLE;
            return whole.map(|it| it.memory).ok_or_else(|| refused(member, self.size, cause));
        }
        let memory = &mut self.below.lock()[index];
        if let Kind::Local { below, heap, .. } = self.kind
            && memory.is_null()
        {
            let budget = device.instance.budget(member.physical, heap);
            if heap == DEVICE_HEAP && budget.is_nearly_full_with(self.size) {
                member.notes.nearly_full(budget, self.size);
            }
            let mut info = vk::MemoryAllocateInfo::default()
                .allocation_size(self.size)
                .memory_type_index(below[member.physical]);
            let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(self.flags);
            if !self.flags.is_empty() {
                info = info.push_next(&mut flags);
            }
            let mut dedicated = vk::MemoryDedicatedAllocateInfo::default();
            if self.dedicated_on >> index & 1 == 1 {
                // Such an allocation has the very size that its driver asks for.
                let ((image, buffer), driver) = (self.resource, &member.device);
                let needs = if image.is_null() {
                    dedicated.buffer = buffer::made_on(device, buffer, index, false)?;
                    driver.get_buffer_memory_requirements(dedicated.buffer)
                } else {
                    dedicated.image = image.on(index);
                    driver.get_image_memory_requirements(dedicated.image)
                };
                info = info.allocation_size(needs.size).push_next(&mut dedicated);
            }
            *memory = member.device.allocate_memory(&info, None)?;
            let (allocated, heap) = self.account(device, member.physical);
            allocated.add(heap, self.size);
        }
        Ok(*memory)
    }

    pub unsafe fn map(&self, device: &Device, offset: u64) -> VkResult<*mut c_void> {
        if let Some(host) = &self.host {
            return Ok(host.pages.start().add(offset as usize).cast());
        }
        let allowed = require!(
            device.strict(),
            matches!(self.kind, Kind::Local { mappable: true, .. }),
            "VUID-vkMapMemory-memory-00682",
            "the memory is not host-visible"
        ) && require!(
            device.strict(),
            self.instances.is_power_of_two(),
            "VUID-vkMapMemory-memory-00683",
            "the memory has instances on devices {:#b}",
            self.instances
        );
        if !allowed {
            return Err(vk::Result::ERROR_MEMORY_MAP_FAILED);
        }
        let owner = self.instances.trailing_zeros() as usize;
        let (driver, memory) = (&device.members[owner].device, self.below.lock()[owner]);
        driver.map_memory(memory, offset, vk::WHOLE_SIZE, Default::default())
    }

    pub unsafe fn unmap(&self, device: &Device) {
        if self.host.is_none() && self.instances.is_power_of_two() {
            let owner = self.instances.trailing_zeros() as usize;
            device.members[owner].device.unmap_memory(self.below.lock()[owner]);
        }
    }
}

pub(crate) fn peer_features(
    device: &Device,
    heap: u32,
    local: u32,
    remote: u32,
) -> vk::PeerMemoryFeatureFlags {
    use vk::PeerMemoryFeatureFlags as F;
    require!(
        device.strict(),
        (heap as usize) < device.group().memory.heaps.len(),
        "VUID-vkGetDeviceGroupPeerMemoryFeatures-heapIndex-00691",
        "there is no heap {heap}"
    );
    device.check_index(local, "VUID-vkGetDeviceGroupPeerMemoryFeatures-localDeviceIndex-00692");
    device.check_index(remote, "VUID-vkGetDeviceGroupPeerMemoryFeatures-remoteDeviceIndex-00693");
    require!(
        device.strict(),
        local != remote,
        "VUID-vkGetDeviceGroupPeerMemoryFeatures-localDeviceIndex-00694",
        "both indices are {local}"
    );
    if heap == HOST_HEAP {
        F::COPY_SRC | F::COPY_DST | F::GENERIC_SRC | F::GENERIC_DST
    } else {
        F::COPY_DST
    }
}
