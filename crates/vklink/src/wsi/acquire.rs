//! Acquiring an image from the driver's swapchain.
//!
//! The driver may give an image before the display has let go of it, and some signal an acquire's fence only at
//! the next flip (wgpu#9486). So the CPU waits for that only if asked to. The program's semaphore may be awaited on any
//! device, and the driver's only on its own. So a *release*, an empty batch of the display's GPU, waits for the
//! driver's semaphore, and signals the program's.
//!
//! A release takes its turn behind earlier drawing, which a fence must not: wgpu takes a second's wait for it as
//! a lost device. A program that gives a fence means to wait, so the call then waits for the driver's own.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use ash::{prelude::VkResult, vk, vk::Handle};

use super::swapchain::{Held, Swapchain};
use crate::{
    Call,
    objects::handle::Wrapped,
    queue::{
        job::{Address, Job, Lane},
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
    let (semaphore, start) = (swapchain.idle_semaphore()?, Instant::now());
    let time_left = || match info.timeout {
        u64::MAX => u64::MAX,
        timeout => timeout.saturating_sub(start.elapsed().as_nanos() as u64),
    };
    let mut fence = (!info.fence.is_null()).then(|| info.fence.data().clone());
    let own_fence = fence.as_ref().map(|_| swapchain.idle_fence()).transpose()?.unwrap_or_default();
    let index = swapchain
        .next_image(scheduler, (semaphore, own_fence), time_left)
        .map_err(|error| if info.timeout == 0 { not_ready(error) } else { error })?;
    *out = index;
    if fence.is_some() {
        swapchain.state.lock().fences.iter_mut().for_each(|it| it.1 |= it.0 == own_fence);
        let waited = swapchain.display.device.wait_for_fences(&[own_fence], true, time_left());
        if let Some(fence) = fence.take_if(|_| waited.is_ok()) {
            scheduler.change(|| fence.remaining.store(0, SeqCst));
        }
    }

    let mut release = Job {
        acquired: Some(semaphore),
        // NVIDIA's driver can hang on a wait with no command buffer (dxvk#4380).
        record: Some(Box::new(|_| ())),
        fence,
        ..Job::default()
    };
    let signal = (!info.semaphore.is_null()).then(|| Point::to_signal(info.semaphore.data(), 0));
    if mask >> swapchain.real.device & 1 == 1 {
        release.signals.extend(signal);
    } else {
        // The other members' instances were free before the driver was given the image's last present.
        scheduler.change(|| signal.iter().for_each(Point::signal));
    }
    let (released, mut state) = (release.done(), swapchain.state.lock());
    state.releases.iter_mut().filter(|it| it.0 == semaphore).for_each(|it| it.1 = released.clone());
    state.held[index as usize] = Some(Held { mask, released });
    // In the lane of the earlier presents, which it would otherwise hold up until the flip.
    let queue = state.latest.as_ref().map_or(0, |(queue, _)| *queue);
    drop(state);
    scheduler.run([(Address { device: swapchain.real.device, queue }, Lane::Presents, release)]);
    // The image is the program's now, so an error that has just come up must wait for the present.
    if swapchain.status(device) == vk::Result::SUCCESS {
        Ok(())
    } else {
        Err(vk::Result::SUBOPTIMAL_KHR)
    }
}

impl Swapchain {
    /// One of the driver's semaphores that no release is waiting on.
    unsafe fn idle_semaphore(&self) -> VkResult<vk::Semaphore> {
        let releases = &mut self.state.lock().releases;
        if let Some((semaphore, _)) = releases.iter().find(|(_, released)| released.reached()) {
            return Ok(*semaphore);
        }
        let semaphore = self.display.device.create_semaphore(&Default::default(), None)?;
        releases.push((semaphore, Point::past()));
        Ok(semaphore)
    }

    /// One of the driver's fences that is unsignalled, and that no acquire will signal.
    unsafe fn idle_fence(&self) -> VkResult<vk::Fence> {
        let (fences, device) = (&mut self.state.lock().fences, &self.display.device);
        for (fence, is_used) in fences.iter_mut() {
            if *is_used && device.get_fence_status(*fence)? {
                device.reset_fences(&[*fence])?;
                *is_used = false;
            }
            if !*is_used {
                return Ok(*fence);
            }
        }
        Ok(fences.push_mut((device.create_fence(&Default::default(), None)?, false)).0)
    }

    unsafe fn next_image(
        &self,
        scheduler: &Arc<Scheduler>,
        (semaphore, fence): (vk::Semaphore, vk::Fence),
        time_left: impl Fn() -> u64,
    ) -> VkResult<u32> {
        loop {
            let status = self.status(&scheduler.device);
            if status.as_raw() < 0 {
                return Err(status);
            }
            // A call that blocked would keep out the queued presents, which free the images.
            let mut queued = 0;
            let acquired = self.in_turn(scheduler, time_left(), || {
                queued = self.state.lock().queued;
                let patience = if queued == 0 { time_left() } else { 0 };
                self.display.swapchains.acquire_next_image(
                    self.real.raw,
                    patience,
                    semaphore,
                    fence,
                )
            })?;
            match acquired {
                Ok((index, suboptimal)) => {
                    if suboptimal {
                        self.degrade(vk::Result::SUBOPTIMAL_KHR);
                    }
                    return Ok(index);
                }
                Err(vk::Result::NOT_READY | vk::Result::TIMEOUT) if queued > 0 => {
                    scheduler.wait(time_left(), || self.state.lock().queued < queued)?
                }
                Err(vk::Result::NOT_READY) => return Err(vk::Result::TIMEOUT),
                Err(error) => self.absorb_from_driver(error)?,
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
