//! Knowing when batches are done.

use std::sync::Arc;

use ash::vk;
use device_group_plan::{DeviceMask, MAX_DEVICES};
use smallvec::SmallVec;

use super::{
    During, Result,
    gpu::{Gpu, Owned},
    queue::Operation,
};

/// Per device, the serial of the last batch of one recorder's that it has finished.
pub struct Timeline {
    gpu: Arc<Gpu>,
    semaphores: Vec<Owned<vk::Semaphore>>,
}

/// The end of one batch, on the devices that run it.
#[derive(Clone)]
pub struct SyncPoint {
    /// The semaphores of the batch's recorder.
    pub timeline: Arc<Timeline>,
    /// The value that the batch signals.
    pub serial: u64,
    /// The devices on which it counts.
    pub devices: DeviceMask,
}

/// Batches that must all be done.
pub type SyncPoints = SmallVec<[SyncPoint; 2]>;

impl Timeline {
    /// Makes a semaphore for each device, at zero.
    pub fn new(gpu: &Arc<Gpu>) -> Result<Arc<Self>> {
        let semaphore = |_| {
            let mut kind =
                vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
            let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
            // SAFETY: every `Gpu` has timeline semaphores.
            gpu.own("vkCreateSemaphore", unsafe { gpu.device.create_semaphore(&info, None) })
        };
        let semaphores = gpu.all().iter().map(semaphore).collect::<Result<_>>()?;
        Ok(Arc::new(Self { gpu: gpu.clone(), semaphores }))
    }

    /// The last batch that all of `devices` have finished.
    pub fn finished(&self, devices: DeviceMask) -> Result<u64> {
        devices.iter().try_fold(u64::MAX, |least, device| {
            // SAFETY: the semaphore lives as long as `self`.
            let value =
                unsafe { self.gpu.device.get_semaphore_counter_value(*self.semaphores[device]) };
            Ok(least.min(value.during("vkGetSemaphoreCounterValue")?))
        })
    }
}

impl SyncPoint {
    /// The same batch, on one of its devices.
    pub fn on(&self, device: usize) -> Self {
        Self { devices: DeviceMask::only(device), ..self.clone() }
    }

    /// Whether the batch has ended on all of these devices. It does not wait.
    pub fn is_done(&self) -> Result<bool> {
        Ok(self.timeline.finished(self.devices)? >= self.serial)
    }

    /// Waits for a batch that has been submitted. Tells whether it ended in time.
    pub fn wait(&self, nanoseconds: u64) -> Result<bool> {
        let semaphores: SmallVec<[vk::Semaphore; MAX_DEVICES]> =
            self.signals().map(|signal| signal.semaphore).collect();
        let values = [self.serial; MAX_DEVICES];
        let info = vk::SemaphoreWaitInfo::default()
            .semaphores(&semaphores)
            .values(&values[..semaphores.len()]);
        // SAFETY: the semaphores live as long as `self`.
        match unsafe { self.timeline.gpu.device.wait_semaphores(&info, nanoseconds) } {
            Err(vk::Result::TIMEOUT) => Ok(false),
            result => result.map(|()| true).during("vkWaitSemaphores"),
        }
    }

    /// What each device signals at the batch's end.
    pub(super) fn signals(&self) -> impl Iterator<Item = Operation> {
        let signal = |device: usize| Operation {
            semaphore: *self.timeline.semaphores[device],
            value: self.serial,
            device,
        };
        self.devices.iter().map(signal)
    }
}
