//! Acquiring an image from the driver's swapchain.
//!
//! The program's semaphore may be awaited on any device, and the driver's could be only on its own.
//! So the call waits until the driver has released the image, and signals on the host.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use ash::{prelude::VkResult, vk, vk::Handle};

use super::swapchain::Swapchain;
use crate::{
    Call,
    objects::handle::Wrapped,
    queue::{
        scheduler::Scheduler,
        sync::{Point, not_ready},
    },
};

pub(crate) unsafe fn acquire(
    scheduler: &Arc<Scheduler>,
    info: &vk::AcquireNextImageInfoKHR,
    out: *mut u32,
) -> VkResult<()> {
    let (device, swapchain) = (&*scheduler.device, info.swapchain.data());
    let mask = device.check_mask(
        info.device_mask,
        "VUID-VkAcquireNextImageInfoKHR-deviceMask-01290",
        "VUID-VkAcquireNextImageInfoKHR-deviceMask-01291",
    );
    swapchain.absorb(swapchain.surface.inject(scheduler, Call::Acquire))?;
    let index = swapchain
        .next_image(scheduler, info.timeout)
        .map_err(|error| if info.timeout == 0 { not_ready(error) } else { error })?;
    swapchain.state.lock().acquired_with[index as usize] = Some(mask);

    *out = index;
    scheduler.change(|| {
        if !info.semaphore.is_null() {
            Point::to_signal(info.semaphore.data(), 0).signal();
        }
        if !info.fence.is_null() {
            info.fence.data().remaining.store(0, SeqCst);
        }
    });
    // The image is the program's now, so an error that has just come up must wait for the present.
    if swapchain.status(device) == vk::Result::SUCCESS {
        Ok(())
    } else {
        Err(vk::Result::SUBOPTIMAL_KHR)
    }
}

impl Swapchain {
    unsafe fn next_image(&self, scheduler: &Arc<Scheduler>, timeout: u64) -> VkResult<u32> {
        let (start, display) = (Instant::now(), &self.display);
        let time_left = || match timeout {
            u64::MAX => timeout,
            _ => timeout.saturating_sub(start.elapsed().as_nanos() as u64),
        };
        loop {
            let status = self.status(&scheduler.device);
            if status.as_raw() < 0 {
                return Err(status);
            }
            let promised = self.state.lock().promised;
            if let Some(index) = promised {
                display.device.wait_for_fences(&[self.released], true, time_left())?;
                display.device.reset_fences(&[self.released])?;
                self.state.lock().promised = None;
                return Ok(index);
            }
            // A call that blocked would keep out the queued presents, which free the images.
            let mut queued = 0;
            let acquired = self.in_turn(scheduler, time_left(), || {
                queued = self.state.lock().queued;
                let patience = if queued == 0 { time_left() } else { 0 };
                let (real, none) = (self.real.raw, vk::Semaphore::null());
                display.swapchains.acquire_next_image(real, patience, none, self.released)
            })?;
            match acquired {
                Ok((index, suboptimal)) => {
                    self.state.lock().promised = Some(index);
                    if suboptimal {
                        self.degrade(vk::Result::SUBOPTIMAL_KHR);
                    }
                }
                Err(vk::Result::NOT_READY | vk::Result::TIMEOUT) if queued > 0 => {
                    scheduler.wait(time_left(), || self.state.lock().queued < queued)?
                }
                Err(vk::Result::NOT_READY) => return Err(vk::Result::TIMEOUT),
                Err(error) => self.absorb(Err(error))?,
            }
        }
    }

    /// Makes a call on the driver's swapchain, once no other thread is in one.
    pub(super) fn in_turn<R>(
        &self,
        scheduler: &Arc<Scheduler>,
        timeout: u64,
        call: impl FnOnce() -> R,
    ) -> VkResult<R> {
        while std::mem::replace(&mut self.state.lock().in_driver, true) {
            scheduler.wait_even_if_lost(timeout, || !self.state.lock().in_driver)?;
        }
        let result = call();
        scheduler.change(|| self.state.lock().in_driver = false);
        Ok(result)
    }
}
