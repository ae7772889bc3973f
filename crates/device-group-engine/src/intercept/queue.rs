//! The hooks that submit, and that wait for what was submitted.

use std::sync::Arc;

use ash::vk;

use super::{
    command_list,
    hook::{Allocator, extension, slice},
    interceptor::{GamesSignals, Interceptor, with_device, with_queue},
};
use crate::execute::TaskKind;

table! {
    PFN_vkQueueSubmit => submit,
    PFN_vkCreateSemaphore => create_semaphore,
    PFN_vkGetSemaphoreCounterValue => counter_value,
    PFN_vkWaitSemaphores => wait,
    PFN_vkDeviceWaitIdle => wait_idle,
    PFN_vkQueueWaitIdle => wait_for_queue,
    PFN_vkQueueBeginDebugUtilsLabelEXT => label,
    PFN_vkQueueInsertDebugUtilsLabelEXT => label,
    PFN_vkQueueEndDebugUtilsLabelEXT => end_label,
}

unsafe extern "system" fn create_semaphore(
    device: vk::Device,
    info: *const vk::SemaphoreCreateInfo,
    _: Allocator,
    out: *mut vk::Semaphore,
) -> vk::Result {
    // SAFETY: Vulkan's callers give a valid description and room for a handle.
    with_device(device, |interceptor| unsafe {
        let kind =
            extension::<vk::SemaphoreTypeCreateInfo>((*info).p_next).map(|it| it.semaphore_type);
        let made = interceptor.gpu().device.create_semaphore(&*info, None);
        // wgpu makes its own as the device opens, before the game can make one.
        if let (Ok(semaphore), Some(vk::SemaphoreType::TIMELINE)) = (made, kind) {
            let _ = interceptor.wgpus_timeline().set(semaphore);
        }
        made.map(|semaphore| out.write(semaphore)).err().unwrap_or_default()
    })
}

/// The value of wgpu's timeline that a submission signals, if it is wgpu's, and the game's own semaphores in it.
/// wgpu's are never passed on.
///
/// # Safety
/// `submit` must be valid.
unsafe fn semaphores_of(
    interceptor: &Interceptor,
    submit: &vk::SubmitInfo,
) -> (Option<u64>, GamesSignals) {
    // SAFETY: a valid submission has a valid chain, and lists that are as long as their counts.
    let [waits, mut signals] = unsafe {
        let values = extension::<vk::TimelineSemaphoreSubmitInfo>(submit.p_next)
            .copied()
            .unwrap_or_default();
        let wait_values = slice(values.p_wait_semaphore_values, values.wait_semaphore_value_count);
        let signal_values =
            slice(values.p_signal_semaphore_values, values.signal_semaphore_value_count);
        let (waits, signals) = (
            slice(submit.p_wait_semaphores, submit.wait_semaphore_count),
            slice(submit.p_signal_semaphores, submit.signal_semaphore_count),
        );
        [(waits, wait_values), (signals, signal_values)].map(|(semaphores, values)| {
            // wgpu gives the highest value for a binary semaphore.
            let values = values
                .iter()
                .map(|&it| if it == u64::MAX { 0 } else { it })
                .chain(std::iter::repeat(0));
            let wgpus = interceptor.wgpus_semaphores();
            Vec::from_iter(
                semaphores.iter().copied().zip(values).filter(|it| !wgpus.contains(&it.0)),
            )
        })
    };
    let value =
        signals.pop_if(|it| interceptor.wgpus_timeline().get() == Some(&it.0)).map(|it| it.1);
    (value, GamesSignals { waits, signals, fence: vk::Fence::null() })
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    submits: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    // SAFETY: Vulkan's callers give `count` valid submissions. wgpu neither touches a pool nor destroys a
    // resource until its submission's value is reached, and a game's own is recorded before this returns.
    let body = |interceptor: &Arc<Interceptor>| unsafe {
        let only_the_fence = [vk::SubmitInfo::default()];
        let submits = if count == 0 { &only_the_fence[..] } else { slice(submits, count) };
        let mut is_the_games = false;
        for (at, submit) in submits.iter().enumerate() {
            let buffers = slice(submit.p_command_buffers, submit.command_buffer_count).to_vec();
            let (value, mut own) = semaphores_of(interceptor, submit);
            own.fence = if at + 1 == submits.len() { fence } else { own.fence };
            is_the_games |= value.is_none();
            if !own.waits.is_empty() {
                // That ends the batch, so that earlier submissions do not wait too.
                interceptor.worker().flush();
            }
            let owner = interceptor.clone();
            interceptor.worker().run(TaskKind::Submission, move || {
                let lists = || buffers.into_iter().map(|it| command_list::read(it)).collect();
                owner.submit(lists, value.unwrap_or(0), &own)
            });
        }
        if is_the_games {
            interceptor.worker().flush();
        }
        if is_the_games && interceptor.failure().is_some() {
            vk::Result::ERROR_DEVICE_LOST
        } else {
            vk::Result::SUCCESS
        }
    };
    with_queue(queue, body)
}

unsafe extern "system" fn counter_value(
    device: vk::Device,
    semaphore: vk::Semaphore,
    out: *mut u64,
) -> vk::Result {
    // SAFETY: Vulkan's callers give a timeline semaphore, and room for one value.
    with_device(device, |interceptor| unsafe {
        let value = match interceptor.wgpus_timeline().get() == Some(&semaphore) {
            true => Ok(interceptor.reached()),
            false => interceptor.gpu().device.get_semaphore_counter_value(semaphore),
        };
        value.map(|value| out.write(value)).err().unwrap_or_default()
    })
}

unsafe extern "system" fn wait(
    device: vk::Device,
    info: *const vk::SemaphoreWaitInfo,
    nanoseconds: u64,
) -> vk::Result {
    // SAFETY: Vulkan's callers give a valid structure, with a value for each semaphore. Only wgpu knows its own.
    with_device(device, |interceptor| unsafe {
        let semaphores = slice((*info).p_semaphores, (*info).semaphore_count);
        if semaphores.first() != interceptor.wgpus_timeline().get() {
            return interceptor
                .gpu()
                .device
                .wait_semaphores(&*info, nanoseconds)
                .err()
                .unwrap_or_default();
        }
        if interceptor.wait(*(*info).p_values, nanoseconds) {
            vk::Result::SUCCESS
        } else {
            vk::Result::TIMEOUT
        }
    })
}

/// The game's submissions are not the driver's batches, so a label between them has no place.
unsafe extern "system" fn label(_: vk::Queue, _: *const vk::DebugUtilsLabelEXT) {}

unsafe extern "system" fn end_label(_: vk::Queue) {}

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
