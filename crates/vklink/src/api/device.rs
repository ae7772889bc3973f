//! The logical device and its queues.

use std::{
    ops::Deref,
    panic::catch_unwind,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use ash::{prelude::VkResult, vk, vk::Handle};

use crate::{
    objects::{
        device::{self, Device},
        handle::{Below, Wrapped},
        lower::wrapped,
    },
    queue::{scheduler::Scheduler, submit::Queue},
    strict::require,
};

wrapped! {
    Device: Logical,
}

/// What a `VkDevice` stands for.
pub(crate) struct Logical {
    pub scheduler: Arc<Scheduler>,
    queues: Vec<vk::Queue>,
}

impl Deref for Logical {
    type Target = Arc<Device>;

    fn deref(&self) -> &Arc<Device> {
        &self.scheduler.device
    }
}

commands! { commands:
    // Its handle is freed first, so a panic has nothing left to fail.
    PFN_vkDestroyDevice(device, _alloc) => _ = catch_unwind(|| destroy(device));
    PFN_vkGetDeviceQueue(device, family, index, out) => *out = device.data().queue(family, index);
    PFN_vkGetDeviceQueue2(device, info, out) =>
        *out = device.data().queue((*info).queue_family_index, (*info).queue_index);
}

pub(super) unsafe fn create(
    gpu: vk::PhysicalDevice,
    info: &vk::DeviceCreateInfo,
) -> VkResult<vk::Device> {
    let scheduler = Scheduler::new(device::create(gpu, info)?)?;
    let mut below = Below::default();
    for (handle, member) in below.iter_mut().zip(&scheduler.device.members) {
        *handle = member.device.handle().as_raw();
    }
    let queue =
        |index| vk::Queue::wrap(Below::default(), Queue { scheduler: scheduler.clone(), index });
    let queues = (0..scheduler.queues.len()).map(queue).collect();
    Ok(vk::Device::wrap(below, Logical { scheduler, queues }))
}

unsafe fn destroy(handle: vk::Device) {
    let Some(device) = handle.release() else { return };
    device.scheduler.stop();
    device.queues.iter().for_each(|queue| drop(queue.release()));
    let leaked = device.live_objects.load(Relaxed);
    let vuid = "VUID-vkDestroyDevice-device-05137";
    require!(device.strict(), leaked == 0, vuid, "{leaked} objects were not destroyed");
}

impl Logical {
    fn queue(&self, family: u32, index: u32) -> vk::Queue {
        let found = self.scheduler.queues.iter().position(|&queue| queue == (family, index));
        found.map(|at| self.queues[at]).unwrap_or_default()
    }
}
