//! The lock round the queues' state, and the threads that wait for the drivers.
//!
//! The lock is held for bookkeeping and for `vkQueueSubmit`, never across a call that waits.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use ash::{prelude::VkResult, vk};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{
    job::{Address, Job, Lane},
    state::{Driver, Queue, State},
    thread_policy::ThreadPolicy,
};
use crate::{
    Call,
    hardware::{
        families::{self, Slot},
        member::Member,
    },
    objects::device::Device,
    strict::Handicap,
};

pub(crate) struct Scheduler {
    pub device: Arc<Device>,
    /// Each of the group's queues.
    pub queues: Vec<Slot>,
    /// The GPUs that have been opened only to show windows, each with its number as a device.
    displays: Mutex<Vec<(usize, Arc<Member>)>>,
    inner: Mutex<Inner>,
    thread_policy: ThreadPolicy,
}

struct Inner {
    state: State,
    lost: bool,
    /// What calls return once it is lost. A want of memory or a panic is not told as a lost device,
    /// because a new one would meet it again.
    cause: vk::Result,
    sleepers: Vec<Sleeper>,
    /// Per driver's queue: the thread that follows its timeline, and the one that runs its host tasks.
    /// They start when first needed.
    threads: Vec<[Server; 2]>,
    stopped: bool,
}

#[derive(Default)]
struct Server {
    thread: Option<JoinHandle<()>>,
    /// The thread sleeps on this while it has no work.
    work: Arc<Condvar>,
}

impl Inner {
    unsafe fn add(&mut self, member: &Arc<Member>, handicap: Option<Handicap>) -> VkResult<usize> {
        let device = self.state.add(member, handicap)?;
        self.threads.resize_with(self.state.drivers.len(), Default::default);
        Ok(device)
    }
}

/// A thread of the program that waits. It is woken only once its condition holds.
struct Sleeper(*const (dyn Fn(&State) -> bool + Sync), *const Condvar);

// SAFETY: both point to shareable values that their thread keeps while it is in the list.
unsafe impl Send for Sleeper {}

#[derive(Clone, Copy)]
enum Role {
    Follower,
    Runner,
}

impl Scheduler {
    pub unsafe fn new(device: Device) -> VkResult<Arc<Self>> {
        let queues: Vec<Slot> = families::slots(&device.group().families).collect();
        let mut inner = Inner {
            state: State::new(queues.clone()),
            lost: false,
            cause: vk::Result::ERROR_DEVICE_LOST,
            sleepers: Vec::new(),
            threads: Vec::new(),
            stopped: false,
        };
        for member in &device.members {
            inner.add(member, device.strict().handicap(member.physical))?;
        }
        let (device, inner) = (Arc::new(device), Mutex::new(inner));
        let thread_policy = ThreadPolicy::of_this_thread();
        Ok(Arc::new(Self { device, queues, displays: Mutex::default(), inner, thread_policy }))
    }

    /// The driver device on one of the group's GPUs, and its number in an [`Address`]. One that is no
    /// member is opened when it is first asked for.
    pub unsafe fn device_on(&self, physical: usize) -> VkResult<(usize, Arc<Member>)> {
        let mut displays = self.displays.lock();
        let members = self.device.members.iter().cloned().enumerate();
        let known = members.chain(displays.iter().cloned()).find(|it| it.1.physical == physical);
        if let Some(known) = known {
            return Ok(known);
        }
        let member = self.device.open_display(physical)?;
        let number = self.inner.lock().add(&member, None)?;
        Ok(displays.push_mut((number, member)).clone())
    }

    /// Queues jobs, and starts those that can start.
    pub fn run(self: &Arc<Self>, jobs: impl IntoIterator<Item = (Address, Lane, Job)>) {
        let mut inner = self.inner.lock();
        jobs.into_iter().for_each(|(address, lane, job)| inner.state.push(address, lane, job));
        self.advance(&mut inner);
    }

    /// Changes something that jobs or threads may be waiting for.
    pub fn change<R>(self: &Arc<Self>, change: impl FnOnce() -> R) -> R {
        let mut inner = self.inner.lock();
        let result = change();
        self.advance(&mut inner);
        result
    }

    fn lose(self: &Arc<Self>) {
        let mut inner = self.inner.lock();
        inner.lost = true;
        self.advance(&mut inner);
    }

    /// Loses the device to a fault of vklink's own.
    pub fn fail(self: &Arc<Self>) {
        self.inner.lock().cause = vk::Result::ERROR_UNKNOWN;
        self.lose();
    }

    /// Counts a call, and fails it if a fault is due or the device is lost.
    pub fn inject(self: &Arc<Self>, call: Call) -> VkResult<()> {
        let fault = self.device.strict().fault(call);
        if fault == Some(vk::Result::ERROR_DEVICE_LOST) {
            self.lose();
        }
        self.wait(0, || true).and(fault.map_or(Ok(()), Err))
    }

    /// Waits until `done`, which only jobs and [`change`](Self::change) may make true.
    pub fn wait(&self, nanoseconds: u64, done: impl Fn() -> bool + Sync) -> VkResult<()> {
        self.wait_for_state(nanoseconds, |_| done())
    }

    /// As [`wait`](Self::wait), for a thread that a host task may be, and so must not wait for host tasks.
    pub fn wait_even_if_lost(
        &self,
        nanoseconds: u64,
        done: impl Fn() -> bool + Sync,
    ) -> VkResult<()> {
        let in_time = sleep(&mut self.inner.lock(), &|_| done(), deadline(nanoseconds), false);
        if in_time { Ok(()) } else { Err(vk::Result::TIMEOUT) }
    }

    /// Waits for one of the group's queues, or for all.
    pub fn wait_idle(&self, queue: Option<usize>) -> VkResult<()> {
        self.wait_for_state(u64::MAX, |state| match queue {
            Some(queue) => state.across_devices(queue).all(Queue::is_empty),
            None => state.queues.iter().all(Queue::is_empty),
        })
    }

    /// The program hears of a lost device only once no driver is busy, because it will then destroy
    /// what its batches use.
    fn wait_for_state(
        &self,
        nanoseconds: u64,
        done: impl Fn(&State) -> bool + Sync,
    ) -> VkResult<()> {
        let mut inner = self.inner.lock();
        if nanoseconds > 0 && !inner.lost && !done(&inner.state) {
            sleep(&mut inner, &done, deadline(nanoseconds), true);
        }
        if inner.lost {
            sleep(&mut inner, &|state| !state.drivers.iter().any(Driver::is_busy), None, false);
            return Err(inner.cause);
        }
        if done(&inner.state) { Ok(()) } else { Err(vk::Result::TIMEOUT) }
    }

    /// Drops what has not started, and ends the threads.
    pub fn stop(self: &Arc<Self>) {
        self.lose();
        let _ = self.wait(0, || true);
        let mut inner = self.inner.lock();
        inner.stopped = true;
        let servers = std::mem::take(&mut inner.threads);
        drop(inner);
        for Server { thread, work } in servers.into_iter().flatten() {
            work.notify_all();
            thread.into_iter().for_each(|thread| _ = thread.join());
        }
    }

    fn advance(self: &Arc<Self>, inner: &mut Inner) {
        // SAFETY: the program keeps what it submitted alive until its jobs have ended.
        let advance = AssertUnwindSafe(|| unsafe { inner.state.advance() });
        let advanced = if inner.lost { Ok(Ok(())) } else { catch_unwind(advance) };
        inner.lost |= !matches!(advanced, Ok(Ok(())));
        if let Ok(Err(
            cause @ (vk::Result::ERROR_OUT_OF_HOST_MEMORY | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY),
        )) = advanced
        {
            inner.cause = cause;
        }
        for at in 0..inner.threads.len() {
            if !inner.state.drivers[at].queue.is_idle() {
                self.wake(inner, at, Role::Follower);
            }
            if inner.state.host_tasks.iter().any(|host_task| host_task.0 == at) {
                self.wake(inner, at, Role::Runner);
            }
        }
        if inner.lost {
            inner.state.abandon();
        }
        for &Sleeper(done, woken) in &inner.sleepers {
            // SAFETY: a sleeper leaves the list, under this lock, before it lets go of either.
            unsafe { _ = (inner.lost || (*done)(&inner.state)) && (*woken).notify_one() }
        }
    }

    fn wake(self: &Arc<Self>, inner: &mut Inner, at: usize, role: Role) {
        let Server { thread, work } = &mut inner.threads[at][role as usize];
        work.notify_one();
        if thread.is_none() {
            let (own, work, device) = (self.clone(), work.clone(), inner.state.drivers[at].device);
            let builder = thread::Builder::new().name(format!("vklink {device}"));
            *thread = builder.spawn(move || own.serve(at, role, &work)).ok();
        }
        if thread.is_none() {
            // Nothing would tell when the driver is done, so this waits for it after all.
            let queue = &mut inner.state.drivers[at].queue;
            while let Some(wait) = queue.wait_for_oldest() {
                _ = wait();
                queue.retire_oldest();
            }
            if matches!(role, Role::Runner) {
                inner.state.host_task_returned(at);
                inner.state.host_tasks.retain(|host_task| host_task.0 != at);
            }
            inner.lost = true;
        }
    }

    fn serve(self: &Arc<Self>, at: usize, role: Role, work: &Condvar) {
        // A GPU stands idle while its follower waits for a core.
        self.thread_policy.adopt(matches!(role, Role::Follower));
        let mut inner = self.inner.lock();
        while !inner.stopped {
            let outcome = match role {
                Role::Follower => follow(&mut inner, at),
                Role::Runner => run_host_task(&mut inner, at),
            };
            match outcome {
                Some(succeeded) => {
                    inner.lost |= !succeeded;
                    self.advance(&mut inner);
                }
                None => work.wait(&mut inner),
            }
        }
    }
}

fn deadline(nanoseconds: u64) -> Option<Instant> {
    Instant::now()
        .checked_add(Duration::from_nanos(nanoseconds))
        .filter(|_| nanoseconds != u64::MAX)
}

/// Tells whether it ended before the deadline.
fn sleep(
    inner: &mut MutexGuard<Inner>,
    done: &(dyn Fn(&State) -> bool + Sync),
    deadline: Option<Instant>,
    until_lost: bool,
) -> bool {
    let woken = Condvar::new();
    // SAFETY: only the lifetime changes, and the entry is removed before this function returns.
    let erased: &'static (dyn Fn(&State) -> bool + Sync) = unsafe { std::mem::transmute(done) };
    inner.sleepers.push(Sleeper(erased, &woken));
    let mut in_time = true;
    while in_time && !(done(&inner.state) || (until_lost && inner.lost)) {
        match deadline {
            Some(deadline) => in_time = !woken.wait_until(inner, deadline).timed_out(),
            None => woken.wait(inner),
        }
    }
    inner.sleepers.retain(|sleeper| !std::ptr::eq(sleeper.1, &woken));
    in_time
}

/// Waits for the queue's oldest batch, if it has one. Tells whether that went well.
fn follow(inner: &mut MutexGuard<Inner>, at: usize) -> Option<bool> {
    let driver = &inner.state.drivers[at];
    let (wait, handicap) = (driver.queue.wait_for_oldest()?, driver.handicap);
    let result = MutexGuard::unlocked(inner, || {
        let start = Instant::now();
        let result = wait();
        handicap.iter().for_each(|it| thread::sleep(start.elapsed().mul_f32(it.slowdown - 1.0)));
        result
    });
    inner.state.drivers[at].queue.retire_oldest();
    Some(result.is_ok())
}

/// Runs the queue's host task, if it has one. Tells whether that went well.
fn run_host_task(inner: &mut MutexGuard<Inner>, at: usize) -> Option<bool> {
    let place = inner.state.host_tasks.iter().position(|host_task| host_task.0 == at)?;
    let (_, queue, host_task) = inner.state.host_tasks.swap_remove(place);
    let result =
        MutexGuard::unlocked(inner, || catch_unwind(AssertUnwindSafe(|| host_task(queue))));
    inner.state.host_task_returned(at);
    Some(matches!(result, Ok(Ok(()))))
}
