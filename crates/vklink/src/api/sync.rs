//! Semaphores, fences and waits.

use crate::queue::sync::*;
use crate::{
    api::export::slice,
    objects::chain,
    objects::handle::{Below, Wrapped},
};
use ash::vk;
use std::sync::{Arc, atomic::Ordering::SeqCst};

commands! { commands:
    PFN_vkCreateSemaphore(device, info, _alloc, out) => {
        let timeline = chain::find::<vk::SemaphoreTypeCreateInfo>((*info).p_next).filter(|t| t.semaphore_type == vk::SemaphoreType::TIMELINE);
        let value = timeline.map_or(0, |t| t.initial_value).into();
        *out = device.data().adopt(Below::default(), Arc::new(Semaphore { timeline: timeline.is_some(), value, ..Default::default() }));
        vk::Result::SUCCESS
    };
    PFN_vkDestroySemaphore(device, semaphore, _alloc) => drop(device.data().retire(semaphore));
    PFN_vkGetSemaphoreCounterValue(device, semaphore, out) => {
        *out = semaphore.data().value.load(SeqCst);
        device.data().monitor.wait(0, || true)
    };
    PFN_vkSignalSemaphore(device, info) => {
        Point::to_signal((*info).semaphore.data(), (*info).value).signal();
        device.data().monitor.notify();
        vk::Result::SUCCESS
    };
    PFN_vkWaitSemaphores(device, info, timeout) => {
        let (semaphores, values) = (slice((*info).p_semaphores, (*info).semaphore_count), slice((*info).p_values, (*info).semaphore_count));
        let reached = |index: usize| semaphores[index].data().value.load(SeqCst) >= values[index];
        let all = !(*info).flags.contains(vk::SemaphoreWaitFlags::ANY);
        device.data().monitor.wait(timeout, || all_or_any(all, semaphores.len(), reached))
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
    PFN_vkGetFenceStatus(device, fence) => device.data().monitor.wait(0, || signalled(fence)).map_err(not_ready);
    PFN_vkWaitForFences(device, count, fences, all, timeout) =>
        device.data().monitor.wait(timeout, || all_or_any(all != 0, count as usize, |index| signalled(*fences.add(index))));

    PFN_vkDeviceWaitIdle(device) => device.data().monitor.wait(u64::MAX, || device.data().monitor.idle());
    PFN_vkQueueWaitIdle(queue) => queue.data().monitor.wait(u64::MAX, || queue.data().monitor.idle());
}
