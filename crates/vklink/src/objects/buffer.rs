//! Buffers.
//!
//! A driver must be told at creation that a buffer will be in imported host memory, and AMD's then
//! lets it be nowhere else. So the drivers' buffers are made only when the program binds its own.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use ash::{prelude::VkResult, vk, vk::BufferUsageFlags as Usage, vk::Handle};
use smallvec::SmallVec;

use super::lower::wrapped;
use super::{
    binding::{Binding, Dedication, needs_of_all},
    device::Device,
    handle::{Below, Wrapped},
};
use crate::{
    hardware::{
        member::{HOST_HANDLE, Member},
        memory_types::Kind,
    },
    raw::{find, indices, slice},
    transport::pinned::{Attached, Span, refused},
};

wrapped! {
    Buffer: Buffer,
    BufferView: (),
}

pub(crate) struct Buffer {
    flags: vk::BufferCreateFlags,
    usage: Usage,
    pub size: u64,
    /// The queue families that share it. Empty if it is exclusive.
    pub families: SmallVec<[u32; 3]>,
    pub binding: Binding,
    /// The devices that only copy into a peer's instance, and so have no buffer of their own.
    pub absent: u32,
    /// The devices that cannot import its host memory, each with its mirror of the bytes.
    pub mirrors: Vec<(usize, Span)>,
    /// The devices that must take it from the others for each command: see [`crate::transport::ownership`].
    pub handed_over: u32,
    /// Its host memory on each device.
    attached: Vec<Arc<Attached>>,
    /// Its [group address](super::address), once that has been asked for.
    address: OnceLock<u64>,
}

impl Buffer {
    pub unsafe fn new(info: &vk::BufferCreateInfo) -> Self {
        let concurrent = info.sharing_mode == vk::SharingMode::CONCURRENT;
        let count = if concurrent { info.queue_family_index_count } else { 0 };
        Self {
            flags: info.flags,
            usage: info.usage,
            size: info.size,
            families: slice(info.p_queue_family_indices, count).into(),
            binding: Binding::default(),
            absent: 0,
            mirrors: Vec::new(),
            handed_over: 0,
            attached: Vec::new(),
            address: OnceLock::new(),
        }
    }

    pub fn has_address(&self) -> bool {
        self.usage.contains(Usage::SHADER_DEVICE_ADDRESS)
    }

    /// No descriptor can reach it, so vklink sees each of its uses.
    fn is_only_copied(&self) -> bool {
        (Usage::TRANSFER_SRC | Usage::TRANSFER_DST).contains(self.usage)
    }

    /// Nothing tells which bytes of a mirror a shader has written.
    fn can_be_mirrored(&self) -> bool {
        let stores =
            Usage::STORAGE_BUFFER | Usage::STORAGE_TEXEL_BUFFER | Usage::SHADER_DEVICE_ADDRESS;
        !self.usage.intersects(stores)
    }

    /// Calls `then` with the create info for one member.
    fn describe<R>(
        &self,
        member: &Member,
        size: u64,
        imported: bool,
        then: impl FnOnce(&vk::BufferCreateInfo) -> R,
    ) -> R {
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE);
        let families = member.queues.distinct(self.families.iter().copied());
        let mut info =
            vk::BufferCreateInfo::default().flags(self.flags).usage(self.usage).size(size);
        // Only an exclusive buffer can be released to a foreign queue. Whichever family uses it next
        // then acquires it, so it still serves them all.
        if families.len() > 1 && !(imported && self.handed_over != 0) {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&families);
        }
        then(&if imported { info.push_next(&mut external) } else { info })
    }

    unsafe fn create(&self, member: &Member, size: u64, imported: bool) -> VkResult<vk::Buffer> {
        self.describe(member, size, imported, |info| member.device.create_buffer(info, None))
    }

    pub unsafe fn dedication(&self, device: &Device) -> Dedication {
        Dedication::of(device, |_, member, out| {
            self.describe(member, self.size, false, |info| {
                let info = vk::DeviceBufferMemoryRequirements::default().create_info(info);
                member.device.get_device_buffer_memory_requirements(&info, out)
            })
        })
    }

    /// All zero if the drivers could not be asked, which leaves no memory type to bind.
    pub unsafe fn needs(&self, device: &Device) -> vk::MemoryRequirements {
        let known = &device.buffer_needs;
        let listed =
            known.read().iter().find(|it| (it.0, it.1) == (self.flags, self.usage)).copied();
        let needs = listed.map(|(.., needs)| Ok(needs)).unwrap_or_else(|| {
            let probe = |member: &Member, imported| {
                let buffer = self.create(member, 1, imported)?;
                let needs = member.device.get_buffer_memory_requirements(buffer);
                member.device.destroy_buffer(buffer, None);
                VkResult::Ok(needs)
            };
            // Some drivers refuse to import a page twice, so no two such buffers share one.
            let page = if self.is_only_copied() { device.group().page_size } else { 1 };
            needs_of_all(device, device.all(), true, |_, member| {
                let in_host = probe(member, member.imports()).ok();
                let in_host = in_host.filter(|_| member.imports() || self.can_be_mirrored());
                Ok((probe(member, false)?, in_host.map(|it| it.alignment(it.alignment.max(page)))))
            })
            .inspect(|&needs| known.write().push((self.flags, self.usage, needs)))
        });
        // Vulkan 1.3 bounds a buffer's need by its size, rounded up to its alignment.
        let round = |alignment| self.size.checked_next_multiple_of(alignment).unwrap_or(u64::MAX);
        needs.map(|needs| needs.size(round(needs.alignment))).unwrap_or_default()
    }
}

/// One driver's buffer, which is made now unless a dedicated allocation or a failed bind has made it.
pub(super) unsafe fn made_on(
    device: &Device,
    buffer: vk::Buffer,
    index: usize,
    imported: bool,
) -> VkResult<vk::Buffer> {
    if buffer.on(index).is_null() {
        let own = buffer.data();
        buffer.set_on(index, own.create(&device.members[index], own.size, imported)?);
    }
    Ok(buffer.on(index))
}

pub(crate) unsafe fn bind(device: &Device, info: &vk::BindBufferMemoryInfo) -> VkResult<()> {
    let group = find::<vk::BindBufferMemoryDeviceGroupInfo>(info.p_next);
    let listed = group.map(|group| (group.p_device_indices, group.device_index_count));
    let rules = [
        "VUID-VkBindBufferMemoryDeviceGroupInfo-deviceIndexCount-01606",
        "VUID-VkBindBufferMemoryDeviceGroupInfo-pDeviceIndices-01607",
        "VUID-VkBindBufferMemoryInfo-pNext-01605",
    ];
    let (memory, buffer) = (info.memory.data(), info.buffer.data_mut());
    let host = memory.kind == Kind::Host;
    buffer.binding = Binding::new(device, (!host).then_some(memory.instances), listed, rules);
    if let Some(host) = &memory.host {
        let bytes = info.memory_offset..info.memory_offset + buffer.size;
        let wanted = buffer.is_only_copied().then(|| bytes.clone());
        let attach = |member| host.attach(member, wanted.clone());
        buffer.attached = device.members.iter().map(attach).collect::<VkResult<_>>()?;
        note_host_memory(device, info.buffer, bytes)?;
    } else if buffer.is_only_copied() {
        buffer.absent = buffer.binding.remote & !memory.instances;
    }
    let buffer = info.buffer.data();
    for index in indices(device.all() & !buffer.absent) {
        let (backing, start, imported) = match buffer.attached.get(index) {
            Some(host) => (host.memory, host.bytes.start, !host.is_mirror()),
            None => (memory.backing(device, index)?, 0, false),
        };
        let (below, offset) =
            (made_on(device, info.buffer, index, imported)?, info.memory_offset - start);
        device.members[index].device.bind_buffer_memory(below, backing, offset)?;
    }
    Ok(())
}

/// Works out what the commands that use a buffer in these bytes of host memory must do besides.
unsafe fn note_host_memory(device: &Device, handle: vk::Buffer, bytes: Range<u64>) -> VkResult<()> {
    let buffer = handle.data_mut();
    let mirrors = buffer.attached.iter().enumerate();
    buffer.mirrors = mirrors.filter_map(|(at, it)| Some((at, it.span(bytes.clone())?))).collect();
    let mirrored = buffer.mirrors.iter().fold(0, |devices, (index, _)| devices | 1 << index);
    if let Some(index) = indices(mirrored).next().filter(|_| !buffer.can_be_mirrored()) {
        let cause = vk::Result::ERROR_INVALID_EXTERNAL_HANDLE;
        return Err(refused(&device.members[index], buffer.size, cause));
    }
    if !buffer.is_only_copied() {
        let mirrors = buffer.mirrors.iter().map(|(index, span)| (handle, *index, span.clone()));
        device.mirrored.lock().extend(mirrors);
    } else if buffer.usage.contains(Usage::TRANSFER_DST) && device.members.len() > 1 {
        buffer.handed_over = device.all() & !mirrored;
    }
    Ok(())
}

pub(crate) unsafe fn address(device: &Device, buffer: vk::Buffer) -> u64 {
    let own = |index: usize| {
        let info = vk::BufferDeviceAddressInfo::default().buffer(buffer.on(index));
        device.members[index].device.get_buffer_device_address(&info)
    };
    match device.addresses_or_own("VUID-vkGetBufferDeviceAddress-device-03325") {
        Ok(Some(addresses)) => *buffer.data().address.get_or_init(|| {
            let mut below = Below::default();
            (0..device.members.len()).for_each(|index| below[index] = own(index));
            addresses.add(below).unwrap_or(0)
        }),
        Ok(None) => own(0),
        Err(_) => 0,
    }
}

pub(crate) unsafe fn destroy(device: &Device, handle: vk::Buffer) {
    if !handle.is_null() && !handle.data().mirrors.is_empty() {
        device.mirrored.lock().retain(|mirror| mirror.0 != handle);
    }
    let destroyed = device.destroy(handle, |below, buffer| below.destroy_buffer(buffer, None));
    if let Some((buffer, addresses)) = destroyed.zip(device.addresses.as_ref()) {
        buffer.address.get().into_iter().for_each(|&address| addresses.remove(address));
    }
}
