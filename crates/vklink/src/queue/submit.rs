//! Cutting a submission into one job per device.

use std::sync::atomic::Ordering::SeqCst;

use ash::{prelude::VkResult, vk, vk::Handle};

use super::{sync::Point, worker::Job};
use crate::{
    Call, MAX_DEVICES,
    api::export::slice,
    command::Note,
    objects::chain,
    objects::device::Device,
    objects::handle::{Wrapped, indices},
};

pub(crate) unsafe fn submit<Info>(
    device: &Device,
    infos: &[Info],
    fence: vk::Fence,
    read: impl Fn(&mut Batch, &Info),
) -> VkResult<()> {
    device.inject(Call::Submit)?;
    for info in infos {
        let mut batch = Batch { device, jobs: Default::default() };
        read(&mut batch, info);
        for (index, job) in batch.jobs.into_iter().enumerate() {
            if let Some(job) = job {
                device.workers.run(device, index, job);
            }
        }
    }
    if !fence.is_null() {
        fence.data().remaining.store(device.members.len(), SeqCst);
        for index in indices(device.all()) {
            device.workers.run(
                device,
                index,
                Job { fence: Some(fence.data().clone()), ..Job::default() },
            );
        }
    }
    Ok(())
}

impl Device {
    /// Counts a call, and fails it if a fault is due or the device is lost.
    pub fn inject(&self, call: Call) -> VkResult<()> {
        let fault = self.shared().fault(call);
        if fault == Some(vk::Result::ERROR_DEVICE_LOST) {
            self.monitor.lose();
        }
        self.monitor.wait(0, || true).and(fault.map_or(Ok(()), Err))
    }
}

pub(crate) struct Batch<'a> {
    device: &'a Device,
    jobs: [Option<Job>; MAX_DEVICES],
}

impl Batch<'_> {
    pub(crate) unsafe fn read(&mut self, info: &vk::SubmitInfo) {
        let device = self.device;
        let waits = slice(info.p_wait_semaphores, info.wait_semaphore_count);
        let buffers = slice(info.p_command_buffers, info.command_buffer_count);
        let signals = slice(info.p_signal_semaphores, info.signal_semaphore_count);
        let values = chain::find::<vk::TimelineSemaphoreSubmitInfo>(info.p_next)
            .copied()
            .unwrap_or_default();
        let wait_values = slice(values.p_wait_semaphore_values, values.wait_semaphore_value_count);
        let signal_values =
            slice(values.p_signal_semaphore_values, values.signal_semaphore_value_count);

        // Without the structure, everything happens on device 0.
        let (mut waiters, mut masks, mut signallers): (&[u32], &[u32], &[u32]) = (&[], &[], &[]);
        if let Some(group) = chain::find::<vk::DeviceGroupSubmitInfo>(info.p_next) {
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
                    device.shared(),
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
            self.device.shared(),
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
            device.shared(),
            mask & !device.all() == 0,
            vuid,
            "mask {mask:#b} names a device that does not exist"
        );
        let mask = mask & recording.initial;
        for index in indices(mask) {
            self.job(index).buffers.push(buffer.on(index));
        }
        for (noted, note) in &recording.notes {
            let runs_on = noted & mask;
            if let Note::Broken(vuid, detail) = note {
                require!(device.shared(), runs_on == 0, vuid, "devices {runs_on:#b}: {detail}");
                continue;
            }
            if let Note::QueryWritten(..) = note {
                require!(
                    device.shared(),
                    runs_on.is_power_of_two(),
                    "vklink-query-on-one-device",
                    "a query is written on devices {runs_on:#b}, not on exactly one"
                );
            }
            for index in indices(runs_on) {
                match note {
                    // From the submit on, the old results are not what the program asks for.
                    Note::QueriesReset(pool, queries) => pool.data().forget(queries.clone()),
                    Note::Event(event) => event.owner.store(index, SeqCst),
                    _ => {}
                }
                self.job(index).notes.push(note.clone());
            }
        }
    }
}
