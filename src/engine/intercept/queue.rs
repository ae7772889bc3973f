//! The hooks that submit, and that wait for what was submitted.

use std::sync::Arc;

use ash::vk::{self, Handle};

use super::{
    command_list,
    hook::{expect, slice, sole_extension},
    interceptor::{Interceptor, with_device, with_queue},
};
use crate::{engine::execute::TaskKind, vulkan::Result};

table! {
    PFN_vkQueueSubmit => submit,
    PFN_vkGetSemaphoreCounterValue => counter_value,
    PFN_vkWaitSemaphores => wait,
    PFN_vkDeviceWaitIdle => wait_idle,
    PFN_vkQueueWaitIdle => wait_for_queue,
}

/// The highest timeline value that a submission signals.
///
/// # Safety
/// `submit` must be valid.
unsafe fn signalled_value(interceptor: &Interceptor, submit: &vk::SubmitInfo) -> Result<u64> {
    // SAFETY: a valid submission's lists are as long as their counts.
    let (waits, signals) = unsafe {
        (
            slice(submit.p_wait_semaphores, submit.wait_semaphore_count),
            slice(submit.p_signal_semaphores, submit.signal_semaphore_count),
        )
    };
    // wgpu's own semaphores are never passed on, and its timeline comes last.
    let mut binary = waits.iter().chain(signals.split_last().map_or(signals, |it| it.1));
    let otherwise =
        "vkQueueSubmit with a semaphore from add_wait_semaphore or add_signal_semaphore";
    expect(binary.all(|it| interceptor.wgpus_semaphores().contains(it)), otherwise)?;
    // SAFETY: a valid submission has a valid chain, whose lists are as long as their counts.
    let values = unsafe {
        let found =
            sole_extension::<vk::TimelineSemaphoreSubmitInfo>(submit.p_next, "vkQueueSubmit")?;
        found.map_or(&[][..], |it| {
            slice(it.p_signal_semaphore_values, it.signal_semaphore_value_count)
        })
    };
    // wgpu gives this filler for each binary semaphore.
    Ok(values.iter().copied().filter(|&value| value != u64::MAX).max().unwrap_or(0))
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    submits: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    // SAFETY: Vulkan's callers give `count` valid submissions. They neither reset a pool nor destroy a
    // resource while a submission with it is pending, which to wgpu lasts until its value is reached.
    let body = |interceptor: &Arc<Interceptor>| unsafe {
        interceptor.check(expect(fence.is_null(), "vkQueueSubmit with a fence"));
        for submit in slice(submits, count) {
            let buffers = slice(submit.p_command_buffers, submit.command_buffer_count).to_vec();
            // With no value to go by the device fails, and all later submissions count as finished too.
            let value = interceptor.check(signalled_value(interceptor, submit)).unwrap_or(u64::MAX);
            let owner = interceptor.clone();
            interceptor.worker().run(TaskKind::Submission, move || {
                let lists = || buffers.into_iter().map(|it| command_list::read(it)).collect();
                owner.submit(lists, value)
            });
        }
        vk::Result::SUCCESS
    };
    with_queue(queue, body)
}

unsafe extern "system" fn counter_value(
    device: vk::Device,
    _: vk::Semaphore,
    out: *mut u64,
) -> vk::Result {
    with_device(device, |interceptor| {
        // SAFETY: Vulkan's callers give room for one value.
        unsafe { out.write(interceptor.reached()) };
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn wait(
    device: vk::Device,
    info: *const vk::SemaphoreWaitInfo,
    nanoseconds: u64,
) -> vk::Result {
    // SAFETY: Vulkan's callers give a valid structure, with a value for each semaphore.
    let values = unsafe { slice((*info).p_values, (*info).semaphore_count) };
    with_device(device, |interceptor| {
        interceptor.check(expect(values.len() == 1, "vkWaitSemaphores for several semaphores"));
        match values.iter().all(|&value| interceptor.wait(value, nanoseconds)) {
            true => vk::Result::SUCCESS,
            false => vk::Result::TIMEOUT,
        }
    })
}

fn drain(interceptor: &Arc<Interceptor>) -> vk::Result {
    interceptor.worker().flush();
    interceptor.gpu().draw.drain();
    interceptor.gpu().copy.iter().for_each(|queue| queue.drain());
    vk::Result::SUCCESS
}

unsafe extern "system" fn wait_idle(device: vk::Device) -> vk::Result {
    with_device(device, drain)
}

unsafe extern "system" fn wait_for_queue(queue: vk::Queue) -> vk::Result {
    with_queue(queue, drain)
}
