//! Cutting a present into jobs.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use ash::{prelude::VkResult, vk, vk::DeviceGroupPresentModeFlagsKHR as Modes};
use smallvec::SmallVec;

use super::{
    full_screen,
    route::{Download, Route},
    rules,
    swapchain::{Held, Swapchain},
};
use crate::{
    Call,
    objects::handle::Wrapped,
    queue::{
        job::{Address, Job, Lane},
        scheduler::Scheduler,
        submit::Queue,
        sync::Point,
    },
    raw::{find, say, slice},
    strict::require,
};

pub(crate) unsafe fn present(queue: &Queue, info: &vk::PresentInfoKHR) -> VkResult<()> {
    let (scheduler, device) = (&queue.scheduler, &*queue.scheduler.device);
    let swapchains = slice(info.p_swapchains, info.swapchain_count);
    let Some(first) = swapchains.first().map(|first| first.data()) else { return Ok(()) };
    first.absorb(first.surface.inject(scheduler, Call::Present))?;
    let group = find::<vk::DeviceGroupPresentInfoKHR>(info.p_next);
    let mode = group.map_or(Modes::LOCAL, |group| group.mode);
    let masks = group.map_or(&[][..], |group| slice(group.p_device_masks, group.swapchain_count));
    require!(
        device.strict(),
        masks.is_empty() || masks.len() == swapchains.len(),
        "VUID-VkDeviceGroupPresentInfoKHR-swapchainCount-01297",
        "{} masks for {} swapchains",
        masks.len(),
        swapchains.len()
    );

    let ids = find::<vk::PresentIdKHR>(info.p_next).filter(|ids| !ids.p_present_ids.is_null());
    let ids = ids.map_or(&[][..], |ids| slice(ids.p_present_ids, ids.swapchain_count));

    let mut plan = Plan { queue, waits: SmallVec::new(), jobs: Vec::new() };
    for semaphore in slice(info.p_wait_semaphores, info.wait_semaphore_count) {
        let point = Point::to_await(semaphore.data(), 0);
        require!(
            device.strict(),
            point.is_some(),
            "VUID-vkQueuePresentKHR-pWaitSemaphores-03268",
            "a semaphore has no signal left to wait for"
        );
        plan.waits.extend(point);
    }
    let mut worst = vk::Result::SUCCESS;
    for (at, swapchain) in swapchains.iter().map(|swapchain| swapchain.data()).enumerate() {
        let mask = masks.get(if device.strict().reads_first_mask_only() { 0 } else { at });
        let (index, id) = (*info.p_image_indices.add(at), ids.get(at).copied().unwrap_or(0));
        let planned = plan.add(swapchain, index, id, mode, mask.copied());
        let status = planned.err().unwrap_or_else(|| swapchain.status(device));
        if !info.p_results.is_null() {
            *info.p_results.add(at) = status;
        }
        if worst == vk::Result::SUCCESS || (worst.as_raw() > 0 && status.as_raw() < 0) {
            worst = status;
        }
    }
    scheduler.run(plan.jobs);
    swapchains.iter().for_each(|swapchain| swapchain.data().surface.follow_window());
    worst.result()
}

/// Waits until a present, or a later one, is on the screen.
pub(crate) unsafe fn wait_for_present(
    scheduler: &Scheduler,
    swapchain: &Swapchain,
    id: u64,
    timeout: u64,
) -> VkResult<()> {
    let (start, status) = (Instant::now(), || swapchain.status(&scheduler.device));
    scheduler.wait(timeout, || swapchain.state.lock().presented_id >= id)?;
    if status().as_raw() < 0 {
        return Err(status());
    }
    let time_left = timeout.saturating_sub(start.elapsed().as_nanos() as u64);
    // This is the one call that may run beside others on the driver's swapchain.
    swapchain.display.present_wait.wait_for_present(swapchain.real.raw, id, time_left)
}

struct Plan<'a> {
    queue: &'a Queue,
    /// The program's semaphores.
    waits: SmallVec<[Point; 2]>,
    jobs: Vec<(Address, Lane, Job)>,
}

impl Plan<'_> {
    /// Queues a job of the present on a device, and gives its end.
    fn push(&mut self, device: usize, lane: Lane, job: Job) -> Point {
        self.push_to(Address { device, queue: self.queue.index }, lane, job)
    }

    fn push_to(&mut self, address: Address, lane: Lane, mut job: Job) -> Point {
        let done = job.done();
        self.jobs.push((address, lane, job));
        done
    }

    /// A job that follows the program's semaphores, and all that the device has in this queue.
    fn in_turn(&mut self, device: usize) -> Job {
        let mut waits = self.waits.clone();
        waits.push(self.push(device, Lane::Program, Job::default()));
        Job { waits, ..Job::default() }
    }

    unsafe fn add(
        &mut self,
        swapchain: &Arc<Swapchain>,
        index: u32,
        id: u64,
        mode: Modes,
        mask: Option<u32>,
    ) -> VkResult<()> {
        let (scheduler, display) = (&self.queue.scheduler, swapchain.real.device);
        let device = &*scheduler.device;
        let held = swapchain.state.lock().held.get_mut(index as usize).and_then(Option::take);
        let vuid = "VUID-VkPresentInfoKHR-pImageIndices-01430";
        require!(device.strict(), held.is_some(), vuid, "image {index} is not acquired");
        let Some(Held { mask: acquired_with, released }) = held else { return Ok(()) };
        // The rule that ties a mask to its acquire is about masks that are given. Without one, device
        // 0 is shown, and it only has to be among those that acquired the image.
        let (mask, acquired_with) = mask.map_or((1, acquired_with & 1), |it| (it, acquired_with));
        let mask =
            if rules::are_obeyed(device, swapchain, mode, mask, acquired_with) { mask } else { 0 };
        let route = Route::new(device, swapchain, index as usize, mode, mask)?;

        let mut arrivals = SmallVec::new();
        let copy_queue =
            scheduler.queues.iter().position(|it| Some(it.0) == device.group().copy_family());
        for Download { sender, record, mirror, is_whole } in route.downloads {
            let mirrors_written = mirror.into_iter().collect();
            let job = Job { record: Some(record), mirrors_written, ..self.in_turn(sender) };
            let queue = copy_queue.filter(|_| is_whole).unwrap_or(self.queue.index);
            arrivals.push(self.push_to(Address { device: sender, queue }, Lane::Presents, job));
        }
        if route.sum.is_some() {
            let waits = std::mem::take(&mut arrivals);
            self.push(
                display,
                Lane::Presents,
                Job { waits, host_task: route.sum, ..Job::default() },
            );
        }
        let mut upload = self.in_turn(display);
        upload.waits.extend(arrivals.into_iter().chain([released]));
        (upload.record, upload.mirrors_read) = (route.upload, route.mirrors);
        let presentable = swapchain.slots[index as usize].presentable[self.queue.index];
        upload.presentable = Some(presentable);

        let state = &mut *swapchain.state.lock();
        // Presents from one queue are in order anyway.
        let earlier = state.latest.take().filter(|(queue, _)| *queue != self.queue.index);
        upload.waits.extend(earlier.map(|(_, presented)| presented));
        self.push(display, Lane::Presents, upload);
        let picture = Picture {
            scheduler: scheduler.clone(),
            swapchain: swapchain.clone(),
            index,
            id,
            presentable,
            mode,
            mask,
        };
        let job =
            Job { host_task: Some(Box::new(move |queue| picture.show(queue))), ..Job::default() };
        state.latest = Some((self.queue.index, self.push(display, Lane::Presents, job)));
        state.presenters |= 1 << self.queue.index;
        state.queued += 1;
        Ok(())
    }
}

/// An image of the driver's swapchain, with its last commands submitted.
struct Picture {
    scheduler: Arc<Scheduler>,
    swapchain: Arc<Swapchain>,
    index: u32,
    /// Zero if it has none.
    id: u64,
    presentable: vk::Semaphore,
    mode: Modes,
    mask: u32,
}

impl Picture {
    unsafe fn show(self, queue: vk::Queue) -> VkResult<()> {
        let Self { scheduler, swapchain, index, id, presentable, mode, mask } = self;
        let device = &*scheduler.device;
        let display = &swapchain.display;
        if display.is_software() {
            // Mesa's software present waits for the queue, and would keep acquires out meanwhile.
            display.device.queue_wait_idle(queue)?;
        }
        let (semaphores, swapchains, indices) = ([presentable], [swapchain.real.raw], [index]);
        let mut ids = vk::PresentIdKHR::default().present_ids(std::slice::from_ref(&id));
        let info = vk::PresentInfoKHR::default()
            .wait_semaphores(&semaphores)
            .swapchains(&swapchains)
            .image_indices(&indices);
        let info = if id == 0 { info } else { info.push_next(&mut ids) };
        // Full screen can be acquired again, and the driver then needs its images back.
        let status = swapchain.status(device);
        let is_usable = status.as_raw() >= 0 || status == full_screen::LOST;
        swapchain.in_turn(&scheduler, u64::MAX, || {
            let presented = is_usable.then(|| display.swapchains.queue_present(queue, &info));
            let mut state = swapchain.state.lock();
            (state.queued, state.presented) = (state.queued - 1, state.presented.saturating_add(1));
            state.presented_id = state.presented_id.max(id);
            drop(state);
            match presented {
                Some(Ok(true)) => swapchain.absorb(Err(vk::Result::SUBOPTIMAL_KHR)),
                Some(Err(error)) => swapchain.absorb_from_driver(error),
                _ => Ok(()),
            }
        })??;
        if is_usable && device.strict().traces() {
            let seconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            let objects = device.live_objects.load(Relaxed);
            say(format_args!(
                "shown mode={mode:?} mask={mask:#b} objects={objects} at={seconds:.6}"
            ));
        }
        Ok(())
    }
}
