//! Command buffers. Each is recorded once per device in its initial mask, as the program records.
//! Recording touches only the command buffer's own state, so threads do not contend.
//!
//! ```text
//! the program    set mask 0b01 | draw A | set mask 0b11 | draw B
//! device 0                       draw A                   draw B
//! device 1                                                draw B
//! ```
//!
//! Whatever involves another device is only noted here, and is carried out when the buffer is submitted.

pub(crate) mod barrier;
pub(crate) mod build;
pub(crate) mod copy;
pub(crate) mod group_barrier;
pub(crate) mod pass;

use std::{collections::HashSet, ops::Range, sync::Arc};

use ash::{prelude::VkResult, vk, vk::Handle};
use bumpalo::Bump;

use crate::{
    MAX_DEVICES,
    objects::{
        device::Device,
        handle::{Below, Wrapped},
        instances::PatchedInstances,
        lower::Target,
        lower::wrapped,
        plain::Event,
    },
    raw::{find, indices},
    strict::require,
    transport::{ownership::Commands, peer_copy::PeerCopy, pinned::Span},
};

wrapped! {
    CommandBuffer: Recording,
    CommandPool: Pool,
}

pub(crate) struct Pool {
    pub family: u32,
    pub buffers: HashSet<vk::CommandBuffer>,
}

/// Something that a command implies beyond what the driver does, once it is known where it runs.
#[derive(Clone)]
pub(crate) enum Note {
    QueryWritten(vk::QueryPool, u32),
    QueriesReset(vk::QueryPool, Range<u32>),
    Event(Arc<Event>),
    PeerWrite(Arc<PeerCopy>),
    ReadsMirror(Span),
    WritesMirror(Span),
    /// Nothing happens, but the commands use these.
    Keeps(#[expect(dead_code)] Arc<[PatchedInstances]>),
    /// A line for the trace.
    Pass(Arc<str>),
    /// A rule that is broken if the command runs.
    Broken(&'static str, &'static str),
}

pub(crate) struct Recording {
    pub device: Arc<Device>,
    /// The members' function tables, which `device` keeps alive. It saves each command three loads.
    drivers: [*const ash::Device; MAX_DEVICES],
    family: u32,
    pool: vk::CommandPool,
    level: vk::CommandBufferLevel,
    pub usage: vk::CommandBufferUsageFlags,
    /// Without its handles and its chain, which matter only inside a render pass.
    inherited: vk::CommandBufferInheritanceInfo<'static>,
    continues_pass: bool,
    pub initial: u32,
    pub current: u32,
    pub pass: Option<pass::Pass>,
    /// Each note with the devices that it holds for.
    pub notes: Vec<(u32, Note)>,
    /// What came before its last group barrier.
    segments: Vec<group_barrier::Segment>,
    pub carried: group_barrier::Carried,
    /// An error that `vkEndCommandBuffer` must return.
    pub error: Option<vk::Result>,
    arena: Bump,
}

/// Records a command on each device of `mask`.
#[inline]
pub(crate) unsafe fn record(
    buffer: vk::CommandBuffer,
    mask: u32,
    mut call: impl FnMut(&ash::Device, vk::CommandBuffer, &Target),
) {
    let recording = buffer.data();
    let mut on = move |device: usize| {
        let target = Target { device, arena: &recording.arena };
        call(&*recording.drivers[device], buffer.on(device), &target)
    };
    // With no loop around it, the call to the driver is a jump.
    if mask.is_power_of_two() { on(mask.trailing_zeros() as usize) } else { on_several(mask, on) }
}

/// As [`record`], for a command that reads or writes these bytes of buffers, which may be in host memory. Other
/// devices may meanwhile use other bytes of those.
#[inline]
pub(crate) unsafe fn record_using(
    buffer: vk::CommandBuffer,
    mask: u32,
    used: &[(vk::Buffer, Range<u64>)],
    call: impl Fn(&ash::Device, vk::CommandBuffer, &Target),
) {
    record(buffer, mask, |below, commands, to| {
        let shared = used.iter().filter(|it| it.0.data().handed_over >> to.device & 1 == 1);
        let shared = shared
            .map(|(it, bytes)| (it.on(to.device), bytes.start..bytes.end.min(it.data().size)))
            .filter(|it| !it.1.is_empty());
        commands_on(buffer, to.device).acquire(shared.clone());
        call(below, commands, to);
        commands_on(buffer, to.device).release(shared);
    })
}

/// One device's share of a command buffer.
pub(crate) unsafe fn commands_on<'a>(buffer: vk::CommandBuffer, device: usize) -> Commands<'a> {
    let (member, family) = (&*buffer.data().device.members[device], buffer.data().family);
    Commands { member, raw: buffer.on(device), family: member.queues.family(family) }
}

#[inline(never)]
fn on_several(mask: u32, on: impl FnMut(usize)) {
    indices(mask).for_each(on)
}

pub(crate) unsafe fn allocate(
    device: &Arc<Device>,
    info: &vk::CommandBufferAllocateInfo,
    out: *mut vk::CommandBuffer,
) -> VkResult<()> {
    let mut below = vec![Below::default(); info.command_buffer_count as usize];
    out.write_bytes(0, below.len());
    // After a failure, the earlier devices' buffers go when their pool does.
    device.each(|driver, to| {
        let buffers =
            driver.allocate_command_buffers(&info.command_pool(to.value(info.command_pool)))?;
        below
            .iter_mut()
            .zip(buffers)
            .for_each(|(handles, buffer)| handles[to.device] = buffer.as_raw());
        Ok(())
    })?;
    let last = device.members.len() - 1;
    let drivers = std::array::from_fn(|index| &raw const device.members[index.min(last)].device);
    for (index, handles) in below.into_iter().enumerate() {
        let recording = Recording {
            device: device.clone(),
            drivers,
            family: info.command_pool.data().family,
            pool: info.command_pool,
            level: info.level,
            usage: Default::default(),
            inherited: Default::default(),
            continues_pass: false,
            segments: Vec::new(),
            carried: Default::default(),
            initial: 0,
            current: 0,
            pass: None,
            notes: Vec::new(),
            error: None,
            arena: Bump::new(),
        };
        *out.add(index) = vk::CommandBuffer::wrap(handles, recording);
        info.command_pool.data_mut().buffers.insert(*out.add(index));
    }
    Ok(())
}

pub(crate) unsafe fn begin(
    buffer: vk::CommandBuffer,
    info: &vk::CommandBufferBeginInfo,
) -> VkResult<()> {
    let recording = buffer.data_mut();
    recording.forget_group_barriers();
    let device = &recording.device;
    recording.initial =
        find::<vk::DeviceGroupCommandBufferBeginInfo>(info.p_next).map_or(device.all(), |group| {
            device.check_mask(
                group.device_mask,
                "VUID-VkDeviceGroupCommandBufferBeginInfo-deviceMask-00106",
                "VUID-VkDeviceGroupCommandBufferBeginInfo-deviceMask-00107",
            )
        });
    (recording.current, recording.pass, recording.error) = (recording.initial, None, None);
    recording.usage = info.flags;
    recording.notes.clear();
    recording.arena.reset();

    let in_pass = info.flags.contains(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
    let is_secondary = recording.level == vk::CommandBufferLevel::SECONDARY;
    let inherited = if is_secondary { info.p_inheritance_info.as_ref() } else { None };
    recording.continues_pass = is_secondary && in_pass;
    if let Some(inherited) = inherited {
        recording.inherited.occlusion_query_enable = inherited.occlusion_query_enable;
        recording.inherited.query_flags = inherited.query_flags;
        recording.inherited.pipeline_statistics = inherited.pipeline_statistics;
    }
    indices(recording.initial).try_for_each(|index| {
        let mut below = vk::CommandBufferBeginInfo::default().flags(info.flags);
        let inherited = inherited.map(|i| match in_pass {
            true => i.render_pass(i.render_pass.on(index)).framebuffer(i.framebuffer.on(index)),
            false => i.render_pass(vk::RenderPass::null()).framebuffer(vk::Framebuffer::null()),
        });
        if let Some(inherited) = &inherited {
            below = below.inheritance_info(inherited);
        }
        device.members[index].device.begin_command_buffer(buffer.on(index), &below)
    })
}

impl Recording {
    pub(crate) fn set_mask(&mut self, mask: u32) {
        let strict = self.device.strict();
        let mask = self.device.check_mask(
            mask,
            "VUID-vkCmdSetDeviceMask-deviceMask-00108",
            "VUID-vkCmdSetDeviceMask-deviceMask-00109",
        );
        let in_pass = self.pass.as_ref().map_or(u32::MAX, |pass| pass.mask);
        require!(
            strict,
            mask & !self.initial == 0,
            "VUID-vkCmdSetDeviceMask-deviceMask-00110",
            "mask {mask:#b} exceeds the command buffer's {:#b}",
            self.initial
        );
        require!(
            strict,
            mask & !in_pass == 0,
            "VUID-vkCmdSetDeviceMask-deviceMask-00111",
            "mask {mask:#b} exceeds the render pass's {in_pass:#b}"
        );
        self.current = mask & self.initial & in_pass;
    }

    pub fn note(&mut self, note: Note) {
        self.notes.push((self.current, note));
    }

    /// Notes a use of some bytes of a buffer, for the devices that have only a mirror of it.
    #[inline]
    pub unsafe fn touch(
        &mut self,
        buffer: vk::Buffer,
        offset: u64,
        size: u64,
        how: fn(Span) -> Note,
    ) {
        for (device, mirror) in &buffer.data().mirrors {
            self.notes.push((self.current & 1 << device, how(mirror.part(offset, size))));
        }
    }

    pub fn require_one_device(&self, vuid: &'static str) {
        let mask = self.current;
        require!(
            self.device.strict(),
            mask.is_power_of_two(),
            vuid,
            "an event is used under mask {mask:#b}"
        );
    }

    pub unsafe fn note_event(&mut self, event: vk::Event, vuid: &'static str) {
        self.require_one_device(vuid);
        self.note(Note::Event(event.data().clone()));
    }

    /// Notes that the devices of `remote` use peer memory in a way that needs more than COPY_DST.
    #[inline]
    pub fn forbid_peer(&mut self, remote: u32, detail: &'static str) {
        if remote & self.current != 0 {
            self.notes
                .push((remote & self.current, Note::Broken("vklink-peer-memory-features", detail)));
        }
    }
}
