//! Semaphores and fences, as counters on the host that know the model's time of each signal.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use ash::vk::{self, Handle};
use parking_lot::{Condvar, Mutex};

use crate::{
    gpu::{gpu, index_of, now, sleep_until},
    lavapipe::{Callbacks, chained, items},
};

hooks! {
    PFN_vkCreateSemaphore: create_semaphore,
    PFN_vkDestroySemaphore: destroy,
    PFN_vkGetSemaphoreCounterValue: counter_value,
    PFN_vkSignalSemaphore: signal_semaphore,
    PFN_vkWaitSemaphores: wait_semaphores,
    PFN_vkCreateFence: create_fence,
    PFN_vkDestroyFence: destroy,
    PFN_vkResetFences: reset_fences,
    PFN_vkGetFenceStatus: fence_status,
    PFN_vkWaitForFences: wait_for_fences,
}

#[derive(Default)]
pub struct Counter {
    /// A binary semaphore's nth wait waits for its nth signal.
    binary: bool,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    value: u64,
    /// The latest signals, each with its time.
    history: VecDeque<(u64, f64)>,
    waits: u64,
    signals: u64,
    /// An acquire has signalled it.
    is_acquired: bool,
}

#[derive(Clone)]
pub struct Point(pub Arc<Counter>, pub u64);

unsafe fn counter<'a>(handle: impl Handle) -> &'a Arc<Counter> {
    &*(handle.as_raw() as *const Arc<Counter>)
}

fn count(total: &mut u64) -> u64 {
    *total += 1;
    *total
}

impl Point {
    pub unsafe fn to_await(handle: impl Handle, value: u64) -> Self {
        let it = counter(handle);
        Self(it.clone(), if it.binary { count(&mut it.state.lock().waits) } else { value })
    }

    pub unsafe fn to_signal(handle: impl Handle, value: u64) -> Self {
        let it = counter(handle);
        Self(it.clone(), if it.binary { count(&mut it.state.lock().signals) } else { value })
    }

    pub fn signal(&self, time: f64) {
        let mut state = self.0.state.lock();
        state.value = state.value.max(self.1);
        state.history.truncate(15);
        state.history.push_front((self.1, time));
        self.0.changed.notify_all();
    }

    /// As [`signal`](Self::signal), by an acquire whose image is released at `time`.
    pub fn release(&self, time: f64) {
        self.0.state.lock().is_acquired = true;
        self.signal(time);
    }

    /// Gives the time at which it was reached, unless the deadline comes first.
    pub fn wait(&self, deadline: Option<Instant>) -> Option<f64> {
        let (mut state, behind) = (self.0.state.lock(), |state: &mut State| state.value < self.1);
        match deadline {
            Some(deadline) => _ = self.0.changed.wait_while_until(&mut state, behind, deadline),
            None => self.0.changed.wait_while(&mut state, behind),
        }
        let first = state.history.iter().take_while(|signal| signal.0 >= self.1).last();
        (state.value >= self.1).then(|| first.map_or(0.0, |signal| signal.1))
    }
}

pub fn deadline(nanoseconds: u64) -> Option<Instant> {
    let patience = Some(nanoseconds).filter(|&it| it != u64::MAX).map(Duration::from_nanos);
    Instant::now().checked_add(patience?)
}

unsafe fn create<H: Handle>(binary: bool, value: u64, out: *mut H) -> vk::Result {
    let state = Mutex::new(State { value, ..State::default() });
    let counter = Arc::new(Counter { binary, state, changed: Condvar::new() });
    out.write(H::from_raw(Box::into_raw(Box::new(counter)) as u64));
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy<H: Handle + Copy>(_: vk::Device, handle: H, _: Callbacks) {
    if !handle.is_null() {
        drop(Box::from_raw(handle.as_raw() as *mut Arc<Counter>));
    }
}

fn wait_on_host(device: vk::Device, points: &[Point], all: bool, timeout: u64) -> vk::Result {
    gpu(index_of(device)).host_waits += u64::from(timeout > 0);
    let deadline = deadline(timeout);
    // An acquire's signal can lie in the future.
    let await_point = |point: &Point| point.wait(deadline).map(sleep_until).is_some();
    let mut reached = all && points.iter().all(await_point);
    while !all && !reached {
        let glance = Instant::now() + Duration::from_micros(50);
        reached = points.iter().any(|point| point.wait(Some(glance)).is_some());
        if deadline.is_some_and(|deadline| deadline < glance) {
            break;
        }
    }
    if reached { vk::Result::SUCCESS } else { vk::Result::TIMEOUT }
}

unsafe extern "system" fn create_semaphore(
    _: vk::Device,
    info: *const vk::SemaphoreCreateInfo,
    _: Callbacks,
    out: *mut vk::Semaphore,
) -> vk::Result {
    let kind = chained::<vk::SemaphoreTypeCreateInfo>((*info).p_next).copied().unwrap_or_default();
    create(kind.semaphore_type == vk::SemaphoreType::BINARY, kind.initial_value, out)
}

unsafe extern "system" fn counter_value(
    _: vk::Device,
    it: vk::Semaphore,
    out: *mut u64,
) -> vk::Result {
    *out = counter(it).state.lock().value;
    vk::Result::SUCCESS
}

unsafe extern "system" fn signal_semaphore(
    _: vk::Device,
    info: *const vk::SemaphoreSignalInfo,
) -> vk::Result {
    Point::to_signal((*info).semaphore, (*info).value).signal(now());
    vk::Result::SUCCESS
}

unsafe extern "system" fn wait_semaphores(
    device: vk::Device,
    info: *const vk::SemaphoreWaitInfo,
    timeout: u64,
) -> vk::Result {
    let vk::SemaphoreWaitInfo { flags, semaphore_count: count, p_semaphores, p_values, .. } = *info;
    let pairs = items(p_semaphores, count).iter().zip(items(p_values, count));
    let points: Vec<_> = pairs.map(|(&it, &value)| Point::to_await(it, value)).collect();
    gpu(index_of(device)).semaphore_waits += u64::from(timeout > 0);
    wait_on_host(device, &points, !flags.contains(vk::SemaphoreWaitFlags::ANY), timeout)
}

unsafe extern "system" fn create_fence(
    _: vk::Device,
    info: *const vk::FenceCreateInfo,
    _: Callbacks,
    out: *mut vk::Fence,
) -> vk::Result {
    create(false, (*info).flags.contains(vk::FenceCreateFlags::SIGNALED).into(), out)
}

unsafe extern "system" fn reset_fences(
    _: vk::Device,
    count: u32,
    all: *const vk::Fence,
) -> vk::Result {
    items(all, count).iter().for_each(|&fence| *counter(fence).state.lock() = State::default());
    vk::Result::SUCCESS
}

unsafe extern "system" fn fence_status(_: vk::Device, fence: vk::Fence) -> vk::Result {
    if counter(fence).state.lock().value > 0 { vk::Result::SUCCESS } else { vk::Result::NOT_READY }
}

unsafe extern "system" fn wait_for_fences(
    device: vk::Device,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    timeout: u64,
) -> vk::Result {
    let points: Vec<_> = items(fences, count).iter().map(|&it| Point::to_await(it, 1)).collect();
    let acquires = points.iter().filter(|point| point.0.state.lock().is_acquired).count();
    gpu(index_of(device)).acquire_waits += acquires as u64;
    wait_on_host(device, &points, all != 0, timeout)
}
