//! Submitting, and wgpu's view of what has finished.
//!
//! wgpu follows its work by one timeline semaphore, which one device alone could signal. Here each of
//! its values stands for one of the recorder's batches, and is reached when every device is past that.
//! Every function has the safety contract of the Vulkan call that it stands for.

use std::collections::VecDeque;

use ash::vk;

use super::{Shim, commands, slice, with_device, with_shim};
use crate::vulkan::During;

table! {
    PFN_vkQueueSubmit => submit,
    PFN_vkGetSemaphoreCounterValue => counter_value,
    PFN_vkWaitSemaphores => wait,
    PFN_vkDeviceWaitIdle => wait_idle,
}

#[derive(Default)]
pub struct Progress {
    /// wgpu's values, each with the serial of its last batch.
    pending: VecDeque<(u64, u64)>,
    reached: u64,
}

impl Shim {
    fn check<T>(&self, result: crate::vulkan::Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(error)).ok()
    }
}

/// The highest timeline value that a submission signals.
unsafe fn signalled_value(submit: &vk::SubmitInfo) -> u64 {
    // SAFETY: wgpu chains this one structure or none, and its lists are valid.
    unsafe {
        let values = submit.p_next.cast::<vk::TimelineSemaphoreSubmitInfo>().as_ref();
        let values = values.map_or(&[][..], |values| {
            slice(values.p_signal_semaphore_values, values.signal_semaphore_value_count)
        });
        // A binary semaphore's entry is a filler.
        values.iter().copied().filter(|&value| value != u64::MAX).max().unwrap_or(0)
    }
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    submits: *const vk::SubmitInfo,
    _: vk::Fence,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, and it has finished recording these buffers.
    let body = |shim: &Shim| unsafe {
        for submit in slice(submits, count) {
            let mut executor = shim.executor.lock();
            let buffers: Vec<&[_]> = slice(submit.p_command_buffers, submit.command_buffer_count)
                .iter()
                .map(|&buffer| &commands::list(buffer)[..])
                .collect();
            let result = shim
                .failure
                .get()
                .is_none()
                .then(|| executor.submit(&shim.gpu, &mut shim.recorder.lock(), &buffers));
            let serial = result.and_then(|result| shim.check(result)).unwrap_or(0);
            shim.progress.lock().pending.push_back((signalled_value(submit), serial));
        }
        vk::Result::SUCCESS
    };
    with_shim(|_, known| known == queue, body)
}

unsafe extern "system" fn counter_value(
    device: vk::Device,
    _: vk::Semaphore,
    out: *mut u64,
) -> vk::Result {
    with_device(device, |shim| {
        let finished = shim
            .failure
            .get()
            .is_none()
            .then(|| shim.check(shim.gpu.finished().during("vkGetSemaphoreCounterValue")));
        let (finished, mut progress) =
            (finished.flatten().unwrap_or(u64::MAX), shim.progress.lock());
        while let Some((value, _)) =
            progress.pending.pop_front_if(|(_, serial)| *serial <= finished)
        {
            progress.reached = progress.reached.max(value);
        }
        // SAFETY: the caller gives room for one value.
        unsafe { out.write(progress.reached) };
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn wait(
    device: vk::Device,
    info: *const vk::SemaphoreWaitInfo,
    nanoseconds: u64,
) -> vk::Result {
    with_device(device, |shim| {
        // SAFETY: wgpu waits for one value.
        let wanted = unsafe { *(*info).p_values };
        let serial = shim
            .progress
            .lock()
            .pending
            .iter()
            .take_while(|(value, _)| *value <= wanted)
            .last()
            .map(|(_, serial)| *serial);
        match serial
            .filter(|_| shim.failure.get().is_none())
            .map(|serial| shim.gpu.wait_for(serial, nanoseconds))
        {
            Some(Err(vk::Result::TIMEOUT)) => return vk::Result::TIMEOUT,
            Some(result) => drop(shim.check(result.during("vkWaitSemaphores"))),
            None => {}
        }
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn wait_idle(device: vk::Device) -> vk::Result {
    with_device(device, |shim| {
        shim.recorder.lock().drain();
        vk::Result::SUCCESS
    })
}
