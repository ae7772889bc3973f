//! Cutting a submission into one job per device.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use ash::{prelude::VkResult, vk, vk::Handle};

use super::{
    job::{Address, Job, Lane},
    scheduler::Scheduler,
    sync::Point,
};
use crate::{
    Call, MAX_DEVICES,
    command::{Note, group_barrier::segments},
    objects::{device::Device, handle::Wrapped, lower::wrapped, query::Written},
    raw::{find, indices, slice},
    strict::require,
    transport::arena::Arena,
};

wrapped! {
    Queue: Queue,
}

/// One of the group's queues.
pub(crate) struct Queue {
    pub scheduler: Arc<Scheduler>,
    pub index: usize,
}

pub(crate) unsafe fn submit<Info>(
    Queue { scheduler, index }: &Queue,
    infos: &[Info],
    fence: vk::Fence,
    read: impl Fn(&mut Batch, &Info),
) -> VkResult<()> {
    scheduler.inject(Call::Submit)?;
    let (device, mut jobs) = (&*scheduler.device, Vec::new());
    device.outbound[..device.members.len()].iter().for_each(Arena::count_submit);
    for info in infos {
        let mut batch = Batch { device, jobs: Default::default(), earlier: Vec::new() };
        read(&mut batch, info);
        let all = batch.earlier.into_iter().chain(batch.jobs.into_iter().enumerate());
        jobs.extend(all.filter_map(|(index, job)| {
            let mut job = job?;
            job.queries.retain(Written::is_current);
            if !job.buffers.is_empty() {
                let mirrored = device.mirrored.lock();
                let own = mirrored.iter().filter(|mirror| mirror.1 == index);
                job.mirrors_read.extend(own.map(|mirror| mirror.2.clone()));
            }
            Some((index, job))
        }));
    }
    if !fence.is_null() {
        fence.data().remaining.store(device.members.len(), SeqCst);
        let job = || Job { fence: Some(fence.data().clone()), ..Job::default() };
        jobs.extend(indices(device.all()).map(|device| (device, job())));
    }
    let address = |device| Address { device, queue: *index };
    scheduler.run(jobs.into_iter().map(|(device, job)| (address(device), Lane::Program, job)));
    scheduler.wait(0, || true)
}

pub(crate) struct Batch<'a> {
    device: &'a Device,
    jobs: [Option<Job>; MAX_DEVICES],
    /// Each job that a group barrier has ended, with its device.
    earlier: Vec<(usize, Option<Job>)>,
}

impl Batch<'_> {
    pub(crate) unsafe fn read(&mut self, info: &vk::SubmitInfo) {
        let device = self.device;
        let waits = slice(info.p_wait_semaphores, info.wait_semaphore_count);
        let buffers = slice(info.p_command_buffers, info.command_buffer_count);
        let signals = slice(info.p_signal_semaphores, info.signal_semaphore_count);
        let values =
            find::<vk::TimelineSemaphoreSubmitInfo>(info.p_next).copied().unwrap_or_default();
        let wait_values = slice(values.p_wait_semaphore_values, values.wait_semaphore_value_count);
        let signal_values =
            slice(values.p_signal_semaphore_values, values.signal_semaphore_value_count);

        // Without the structure, everything happens on device 0.
        let (mut waiters, mut masks, mut signallers): (&[u32], &[u32], &[u32]) = (&[], &[], &[]);
        if let Some(group) = find::<vk::DeviceGroupSubmitInfo>(info.p_next) {
            waiters = slice(group.p_wait_semaphore_device_indices, group.wait_semaphore_count);
            masks = slice(group.p_command_buffer_device_masks, group.command_buffer_count);
            signallers =
                slice(group.p_signal_semaphore_device_indices, group.signal_semaphore_count);
            for (listed, needed, vuid) in [
                (
                    waiters.len(),
                    waits.len(),
                    "VUID-VkDeviceGroupSubmitInfo-waitSemaphoreCount-00082",
                ),
                (
                    masks.len(),
                    buffers.len(),
                    "VUID-VkDeviceGroupSubmitInfo-commandBufferCount-00083",
                ),
                (
                    signallers.len(),
                    signals.len(),
                    "VUID-VkDeviceGroupSubmitInfo-signalSemaphoreCount-00084",
                ),
            ] {
                require!(
                    device.strict(),
                    listed == needed,
                    vuid,
                    "{listed} entries, where the batch has {needed}"
                );
            }
        }
        let index = |list: &[u32], at: usize| {
            device.check_index(
                list.get(at).copied().unwrap_or(0),
                "VUID-VkDeviceGroupSubmitInfo-pWaitSemaphoreDeviceIndices-00085",
            )
        };
        for (at, &semaphore) in waits.iter().enumerate() {
            self.wait(index(waiters, at), semaphore, wait_values.get(at).copied().unwrap_or(0));
        }
        for (at, &buffer) in buffers.iter().enumerate() {
            self.execute(
                buffer,
                masks.get(at).copied().unwrap_or(1),
                "VUID-VkDeviceGroupSubmitInfo-pCommandBufferDeviceMasks-00086",
            );
        }
        for (at, &semaphore) in signals.iter().enumerate() {
            self.signal(
                index(signallers, at),
                semaphore,
                signal_values.get(at).copied().unwrap_or(0),
            );
        }
    }

    pub(crate) unsafe fn read2(&mut self, info: &vk::SubmitInfo2) {
        let device = self.device;
        let vuid = match device.members.len() {
            1 => "VUID-VkSemaphoreSubmitInfo-device-03888",
            _ => "VUID-VkSemaphoreSubmitInfo-device-03889",
        };
        for wait in slice(info.p_wait_semaphore_infos, info.wait_semaphore_info_count) {
            self.wait(device.check_index(wait.device_index, vuid), wait.semaphore, wait.value);
        }
        for buffer in slice(info.p_command_buffer_infos, info.command_buffer_info_count) {
            let mask = if buffer.device_mask == 0 { device.all() } else { buffer.device_mask };
            self.execute(
                buffer.command_buffer,
                mask,
                "VUID-VkCommandBufferSubmitInfo-deviceMask-03891",
            );
        }
        for signal in slice(info.p_signal_semaphore_infos, info.signal_semaphore_info_count) {
            self.signal(
                device.check_index(signal.device_index, vuid),
                signal.semaphore,
                signal.value,
            );
        }
    }

    fn job(&mut self, index: usize) -> &mut Job {
        self.jobs[index].get_or_insert_default()
    }

    unsafe fn wait(&mut self, index: usize, semaphore: vk::Semaphore, value: u64) {
        let point = Point::to_await(semaphore.data(), value);
        require!(
            self.device.strict(),
            point.is_some(),
            "VUID-vkQueueSubmit-pWaitSemaphores-03238",
            "device {index} waits on a binary semaphore with no signal left; each signal serves one wait"
        );
        self.job(index).waits.extend(point);
    }

    unsafe fn signal(&mut self, index: usize, semaphore: vk::Semaphore, value: u64) {
        self.job(index).signals.push(Point::to_signal(semaphore.data(), value));
    }

    unsafe fn execute(&mut self, buffer: vk::CommandBuffer, mask: u32, vuid: &'static str) {
        let (device, recording) = (self.device, buffer.data());
        require!(
            device.strict(),
            mask & !device.all() == 0,
            vuid,
            "mask {mask:#b} names a device that does not exist"
        );
        let mask = mask & recording.initial;
        for (buffers, notes, synchronised) in segments(buffer) {
            for index in indices(mask) {
                self.job(index).buffers.push(Handle::from_raw(buffers[index]));
            }
            for (noted, note) in notes {
                self.apply(note, noted & mask);
            }
            if (synchronised & mask).count_ones() > 1 {
                self.synchronise(synchronised & mask);
            }
        }
        if recording.usage.contains(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT) {
            // The jobs now hold its pinned memory, which goes back as soon as they end.
            buffer.data_mut().forget_notes();
        }
    }

    /// Ends these devices' jobs, and starts new ones that wait for all of them.
    fn synchronise(&mut self, devices: u32) {
        let ends: Vec<_> = indices(devices).map(|index| self.job(index).done()).collect();
        for index in indices(devices) {
            self.earlier.push((index, self.jobs[index].take()));
            self.job(index).waits.extend(ends.iter().cloned());
        }
    }

    unsafe fn apply(&mut self, note: &Note, devices: u32) {
        let strict = self.device.strict();
        match note {
            Note::Broken(vuid, detail) => {
                require!(strict, devices == 0, vuid, "devices {devices:#b}: {detail}");
            }
            Note::QueryWritten(pool, query) => {
                require!(
                    strict,
                    devices.is_power_of_two(),
                    "vklink-query-on-one-device",
                    "a query is written on devices {devices:#b}, not on exactly one"
                );
                for index in indices(devices).take(1) {
                    self.job(index).queries.push(pool.data().write(pool.on(index), *query));
                }
            }
            // From the submit on, the old results are not what the program asks for.
            Note::QueriesReset(pool, queries) if devices != 0 => pool.data().reset(queries.clone()),
            Note::QueriesReset(..) | Note::Keeps(_) => {}
            Note::Event(event) => {
                indices(devices).for_each(|index| event.owner.store(index, SeqCst))
            }
            Note::PeerWrite(peer_copy) => indices(devices)
                .for_each(|index| self.job(index).peer_copies.push(peer_copy.clone())),
            Note::ReadsMirror(span) => {
                indices(devices).for_each(|index| self.job(index).mirrors_read.push(span.clone()))
            }
            Note::WritesMirror(span) => indices(devices)
                .for_each(|index| self.job(index).mirrors_written.push(span.clone())),
            Note::Pass(pass) => {
                indices(devices).for_each(|index| self.job(index).trace.push(pass.clone()))
            }
        }
    }
}
