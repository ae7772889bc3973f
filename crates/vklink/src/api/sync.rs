//! Submitting, semaphores, fences and waits.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use ash::vk;

use crate::{
    objects::handle::{Below, Wrapped},
    queue::{
        submit::submit,
        sync::{Fence, Point, Semaphore, not_ready},
    },
    raw::{find, slice},
};

commands! { commands:
    PFN_vkQueueSubmit(queue, count, infos, fence) =>
        submit(queue.data(), slice(infos, count), fence, |batch, info| batch.read(info));
    PFN_vkQueueSubmit2(queue, count, infos, fence) =>
        submit(queue.data(), slice(infos, count), fence, |batch, info| batch.read2(info));
    PFN_vkQueueBindSparse(_queue, _count, _infos, _fence) => vk::Result::ERROR_FEATURE_NOT_PRESENT;
    PFN_vkDeviceWaitIdle(device) => device.data().scheduler.wait_idle(None);
    PFN_vkQueueWaitIdle(queue) => queue.data().scheduler.wait_idle(Some(queue.data().index));

    PFN_vkCreateSemaphore(device, info, _alloc, out) => {
        let timeline = find::<vk::SemaphoreTypeCreateInfo>((*info).p_next)
            .filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE);
        let semaphore = Semaphore::new(timeline.map(|timeline| timeline.initial_value));
        *out = device.data().adopt(Below::default(), semaphore);
        vk::Result::SUCCESS
    };
    PFN_vkDestroySemaphore(device, semaphore, _alloc) => drop(device.data().retire(semaphore));
    PFN_vkGetSemaphoreCounterValue(device, semaphore, out) => {
        *out = semaphore.data().value();
        device.data().scheduler.wait(0, || true)
    };
    PFN_vkSignalSemaphore(device, info) => {
        let point = Point::to_signal((*info).semaphore.data(), (*info).value);
        device.data().scheduler.change(|| point.signal());
        vk::Result::SUCCESS
    };
    PFN_vkWaitSemaphores(device, info, timeout) => {
        let vk::SemaphoreWaitInfo { flags, semaphore_count: count, p_semaphores, p_values, .. } = *info;
        let (semaphores, values) = (slice(p_semaphores, count), slice(p_values, count));
        let reached = |index: usize| semaphores[index].data().value() >= values[index];
        let all = !flags.contains(vk::SemaphoreWaitFlags::ANY);
        device.data().scheduler.wait(timeout, || all_or_any(all, count, reached))
    };

    PFN_vkCreateFence(device, info, _alloc, out) => {
        let remaining = usize::from(!(*info).flags.contains(vk::FenceCreateFlags::SIGNALED)).into();
        *out = device.data().adopt(Below::default(), Arc::new(Fence { remaining }));
        vk::Result::SUCCESS
    };
    PFN_vkDestroyFence(device, fence, _alloc) => drop(device.data().retire(fence));
    PFN_vkResetFences(_device, count, fences) => {
        slice(fences, count).iter().for_each(|fence| fence.data().remaining.store(1, SeqCst));
        vk::Result::SUCCESS
    };
    PFN_vkGetFenceStatus(device, fence) =>
        device.data().scheduler.wait(0, || fence.data().is_signalled()).map_err(not_ready);
    PFN_vkWaitForFences(device, count, fences, all, timeout) => {
        let fences = slice(fences, count);
        let signalled = |index: usize| fences[index].data().is_signalled();
        device.data().scheduler.wait(timeout, || all_or_any(all != 0, count, signalled))
    };
}

fn all_or_any(all: bool, count: u32, test: impl Fn(usize) -> bool) -> bool {
    if all { (0..count as usize).all(test) } else { (0..count as usize).any(test) }
}
