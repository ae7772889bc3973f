//! `VK_DEPENDENCY_DEVICE_GROUP_BIT`: places in a command buffer where devices wait for each other.
//!
//! One driver can wait for another only between batches. So the drivers' command buffers end at such a
//! place, and new ones begin, in which the state that the program had set is set again.

use std::{alloc::Layout, ptr::NonNull};

use ash::{prelude::VkResult, vk, vk::Handle};

use super::{Note, Recording, record};
use crate::{
    objects::{
        handle::{Below, Wrapped},
        lower::Target,
    },
    raw::indices,
};

/// What was recorded up to a group barrier.
pub(crate) struct Segment {
    pub buffers: Below,
    pub notes: Vec<(u32, Note)>,
    /// A mask of the devices that wait for each other after it.
    pub synchronised: u32,
}

type Setter = dyn Fn(&ash::Device, vk::CommandBuffer, &Target);

/// What the drivers' command buffers hold that would not outlast them.
#[derive(Default)]
pub(crate) struct Carried {
    /// State commands, in the recording's arena, each with its devices.
    state: Vec<(u32, NonNull<Setter>)>,
    pub open_queries: u32,
    pub open_labels: u32,
    /// Labels that a group barrier has ended before the program did.
    ended_labels: u32,
}

impl Carried {
    pub fn forget_state(&mut self) {
        self.state.clear();
    }

    /// Counts the end of a label, and tells whether the drivers still have it open.
    pub fn end_label(&mut self) -> bool {
        let is_ended = self.open_labels == 0 && self.ended_labels > 0;
        self.ended_labels -= u32::from(is_ended);
        self.open_labels = self.open_labels.saturating_sub(1);
        !is_ended
    }
}

impl Recording {
    /// Whether its state may have to be set again: after its devices have waited for each other, or after
    /// a shader of vklink's has run.
    #[inline]
    pub fn keeps_state(&self) -> bool {
        !self.initial.is_power_of_two() || self.device.addresses.is_some()
    }

    /// Records the bound state again on these devices. `buffer` must be this recording's own
    /// handle.
    pub unsafe fn set_state_again(&self, buffer: vk::CommandBuffer, mask: u32) {
        for &(devices, set) in &self.carried.state {
            record(buffer, devices & mask, set.as_ref());
        }
    }

    /// A copy of an array that lasts until the next recording. Null stays null.
    #[inline]
    pub unsafe fn keep<T>(&self, first: *const T, count: u32) -> *const T {
        if first.is_null() || count == 0 {
            return first;
        }
        let layout = Layout::from_size_align_unchecked(size_of::<T>() * count as usize, 8);
        let copy = self.arena.alloc_layout(layout).cast::<T>().as_ptr();
        copy.copy_from_nonoverlapping(first, count as usize);
        copy
    }

    #[inline]
    pub fn remember(
        &mut self,
        devices: u32,
        set: impl Fn(&ash::Device, vk::CommandBuffer, &Target) + Copy + 'static,
    ) {
        let set: &Setter = self.arena.alloc(set);
        self.carried.state.push((devices, NonNull::from(set)));
    }

    /// Lets go of what its submissions hold on to.
    pub fn forget_notes(&mut self) {
        self.notes.clear();
        self.segments.iter_mut().for_each(|segment| segment.notes.clear());
    }

    /// Frees all but the last of each driver's command buffers.
    pub unsafe fn forget_group_barriers(&mut self) {
        for Segment { buffers, .. } in self.segments.drain(..) {
            for index in indices(self.initial) {
                let (pool, buffer) = (self.pool.on(index), Handle::from_raw(buffers[index]));
                self.device.members[index].device.free_command_buffers(pool, &[buffer]);
            }
        }
        self.carried.forget_state();
        let Carried { open_queries, open_labels, ended_labels, .. } = &mut self.carried;
        (*open_queries, *open_labels, *ended_labels) = (0, 0, 0);
    }
}

/// Records a barrier, between group barriers if its flags ask for them.
pub(crate) unsafe fn around(
    buffer: vk::CommandBuffer,
    flags: vk::DependencyFlags,
    has_images: bool,
    barrier: impl FnOnce(),
) {
    let crosses = flags.contains(vk::DependencyFlags::DEVICE_GROUP);
    let devices = if crosses { buffer.data().current } else { 0 };
    synchronise(buffer, devices);
    barrier();
    // A layout transition follows every device's earlier work, and precedes every device's later work.
    synchronise(buffer, if has_images { devices } else { 0 });
}

/// Makes each of `devices` wait here until all of them have come this far.
#[inline]
pub(crate) unsafe fn synchronise(buffer: vk::CommandBuffer, devices: u32) {
    if devices.count_ones() < 2 {
        return;
    }
    let recording = buffer.data_mut();
    if recording.pass.is_some() || recording.continues_pass || recording.carried.open_queries > 0 {
        recording.refuse_group_barrier();
    } else if let Err(error) = cut(buffer, devices) {
        buffer.data_mut().error = Some(error);
    }
}

impl Recording {
    pub fn refuse_group_barrier(&mut self) {
        let detail = "devices cannot wait for each other inside a render pass or a query";
        self.note(Note::Broken("vklink-device-group-dependency", detail));
    }
}

#[cold]
unsafe fn cut(buffer: vk::CommandBuffer, synchronised: u32) -> VkResult<()> {
    let (recording, mut buffers) = (buffer.data(), Below::default());
    for index in indices(recording.initial) {
        let (member, old) = (&recording.device.members[index], buffer.on(index));
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(recording.pool.on(index))
            .level(recording.level)
            .command_buffer_count(1);
        let new = member.device.allocate_command_buffers(&info)?[0];
        let begin = vk::CommandBufferBeginInfo::default().flags(recording.usage);
        member.device.begin_command_buffer(new, &begin.inheritance_info(&recording.inherited))?;
        buffer.set_on(index, new);
        buffers[index] = old.as_raw();
        for api in (0..recording.carried.open_labels).flat_map(|_| &member.labels) {
            api.cmd_end_debug_utils_label(old);
        }
        member.device.end_command_buffer(old)?;
    }
    recording.set_state_again(buffer, recording.initial);
    let recording = buffer.data_mut();
    recording.carried.ended_labels += std::mem::take(&mut recording.carried.open_labels);
    let notes = std::mem::take(&mut recording.notes);
    recording.segments.push(Segment { buffers, notes, synchronised });
    Ok(())
}

/// Records a secondary command buffer into a primary one, with its group barriers.
pub(crate) unsafe fn execute(buffer: vk::CommandBuffer, secondary: vk::CommandBuffer) {
    let mask = buffer.data().current & secondary.data().initial;
    buffer.data_mut().carried.forget_state();
    for (buffers, notes, synchronised) in segments(secondary) {
        record(buffer, mask, |below, commands, to| {
            below.cmd_execute_commands(commands, &[Handle::from_raw(buffers[to.device])])
        });
        let notes = notes.iter().map(|(noted, note)| (noted & mask, note.clone()));
        buffer.data_mut().notes.extend(notes);
        synchronise(buffer, synchronised & mask);
    }
}

/// The parts of a recording between group barriers. Each has the drivers' command buffers, its
/// notes, and the devices that wait for each other after it.
pub(crate) unsafe fn segments<'a>(
    buffer: vk::CommandBuffer,
) -> impl Iterator<Item = (Below, &'a [(u32, Note)], u32)> {
    let (recording, last) = (buffer.data(), std::array::from_fn(|at| buffer.on(at).as_raw()));
    let earlier = recording.segments.iter().map(|it| (it.buffers, &it.notes[..], it.synchronised));
    earlier.chain([(last, &recording.notes[..], 0)])
}
