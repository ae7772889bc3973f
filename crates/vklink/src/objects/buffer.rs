//! Buffers.
//!
//! A driver must be told at creation that a buffer will be in imported host memory, and AMD's then
//! lets it be nowhere else. So the drivers' buffers are made only when the program binds its own.

use ash::{prelude::VkResult, vk, vk::BufferUsageFlags as Usage, vk::Handle};
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{
    binding::{Binding, Dedication, needs_of_all},
    device::Device,
    handle::Wrapped,
};
use crate::{
    hardware::{
        member::{HOST_HANDLE, Member},
        memory_types::Kind,
    },
    raw::{find, indices, slice},
    strict::require,
    transport::pinned::Span,
};

pub(crate) struct Buffer {
    flags: vk::BufferCreateFlags,
    usage: Usage,
    size: u64,
    /// The queue families that share it. Empty if it is exclusive.
    pub families: SmallVec<[u32; 3]>,
    pub binding: Binding,
    /// The devices that only copy into a peer's instance, and so have no buffer of their own.
    pub absent: u32,
    /// Each device that has only a mirror of it.
    pub mirrors: Vec<(usize, Span)>,
}

/// Vulkan gives buffers of the same flags and usage the same alignment and memory types.
#[derive(Default)]
pub(crate) struct KnownNeeds(RwLock<Vec<(vk::BufferCreateFlags, Usage, vk::MemoryRequirements)>>);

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
        }
    }

    /// Calls `then` with the create info for one member.
    fn describe<R>(
        &self,
        member: &Member,
        size: u64,
        host: bool,
        then: impl FnOnce(&vk::BufferCreateInfo) -> R,
    ) -> R {
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE);
        let families: SmallVec<[u32; 3]> =
            self.families.iter().map(|&family| member.family(family)).collect();
        let mut info =
            vk::BufferCreateInfo::default().flags(self.flags).usage(self.usage).size(size);
        if !families.is_empty() {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&families);
        }
        then(&if host && member.imports() { info.push_next(&mut external) } else { info })
    }

    unsafe fn create(&self, member: &Member, size: u64, host: bool) -> VkResult<vk::Buffer> {
        self.describe(member, size, host, |info| member.device.create_buffer(info, None))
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
        let known = &device.buffer_needs.0;
        let listed =
            known.read().iter().find(|it| (it.0, it.1) == (self.flags, self.usage)).copied();
        let needs = listed.map(|(.., needs)| Ok(needs)).unwrap_or_else(|| {
            let probe = |member: &Member, host| {
                let buffer = self.create(member, 1, host)?;
                let needs = member.device.get_buffer_memory_requirements(buffer);
                member.device.destroy_buffer(buffer, None);
                VkResult::Ok(needs)
            };
            needs_of_all(device, device.all(), |_, member| {
                // Nothing tells which bytes of a mirror a shader has written.
                let stored_to = self.usage.intersects(
                    Usage::STORAGE_BUFFER
                        | Usage::STORAGE_TEXEL_BUFFER
                        | Usage::SHADER_DEVICE_ADDRESS,
                );
                let in_host = probe(member, true).ok().filter(|_| member.imports() || !stored_to);
                Ok((probe(member, false)?, in_host))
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
    host: bool,
) -> VkResult<vk::Buffer> {
    if buffer.on(index).is_null() {
        let own = buffer.data();
        buffer.set_on(index, own.create(&device.members[index], own.size, host)?);
    }
    Ok(buffer.on(index))
}

pub(crate) unsafe fn bind(device: &Device, info: &vk::BindBufferMemoryInfo) -> VkResult<()> {
    let group = find::<vk::BindBufferMemoryDeviceGroupInfo>(info.p_next);
    let listed = group.map(|group| slice(group.p_device_indices, group.device_index_count));
    let rules = [
        "VUID-VkBindBufferMemoryDeviceGroupInfo-deviceIndexCount-01606",
        "VUID-VkBindBufferMemoryDeviceGroupInfo-pDeviceIndices-01607",
        "VUID-VkBindBufferMemoryInfo-pNext-01605",
    ];
    let (memory, buffer) = (info.memory.data(), info.buffer.data_mut());
    let host = memory.kind == Kind::Host;
    buffer.binding = Binding::new(device, (!host).then_some(memory.instances), listed, rules);
    let bytes = info.memory_offset..info.memory_offset + buffer.size;
    let mirrors = memory.attached.iter().enumerate();
    buffer.mirrors = mirrors.filter_map(|(at, it)| Some((at, it.span(bytes.clone())?))).collect();
    if (Usage::TRANSFER_SRC | Usage::TRANSFER_DST).contains(buffer.usage) {
        buffer.absent = buffer.binding.remote & !memory.instances;
    } else if !buffer.mirrors.is_empty() {
        let mirrors =
            buffer.mirrors.iter().map(|(index, span)| (info.buffer, *index, span.clone()));
        device.mirrored.lock().extend(mirrors);
    }
    for index in indices(device.all() & !buffer.absent) {
        let (below, backing) =
            (made_on(device, info.buffer, index, host)?, memory.backing(device, index)?);
        device.members[index].device.bind_buffer_memory(below, backing, info.memory_offset)?;
    }
    Ok(())
}

pub(crate) unsafe fn address(device: &Device, buffer: vk::Buffer) -> u64 {
    let is_alone = require!(
        device.strict(),
        device.members.len() == 1,
        "VUID-vkGetBufferDeviceAddress-device-03325",
        "a buffer has no one address on several devices"
    );
    let info = vk::BufferDeviceAddressInfo::default().buffer(buffer.on(0));
    if is_alone { device.members[0].device.get_buffer_device_address(&info) } else { 0 }
}

pub(crate) unsafe fn destroy(device: &Device, handle: vk::Buffer) {
    if !handle.is_null() && !handle.data().mirrors.is_empty() {
        device.mirrored.lock().retain(|mirror| mirror.0 != handle);
    }
    device.destroy(handle, |below, buffer| below.destroy_buffer(buffer, None));
}
