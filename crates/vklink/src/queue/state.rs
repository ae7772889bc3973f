//! Which job may start, and which has ended. Nothing here blocks.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use ash::{prelude::VkResult, vk};
use smallvec::SmallVec;

use super::{
    driver_queue::{DriverQueue, Submission, SyncPoint},
    job::{Address, HostTask, Job, Lane},
    sync::Point,
};
use crate::{
    hardware::{families::Slot, member::Member},
    raw::say,
    strict::Handicap,
    transport::peer_copy::PeerCopy,
};

const LANES: [Lane; 3] = [Lane::Own, Lane::Presents, Lane::Program];

struct Running {
    job: Job,
    /// The driver's batch that ends it. `None` while its host task is out.
    batch: Option<u64>,
    /// What its peer copies' unpacking signals, once that has been queued.
    unpacked: SmallVec<[Point; 1]>,
}

#[derive(Default)]
struct Jobs {
    held: VecDeque<Job>,
    running: VecDeque<Running>,
}

/// One of the group's queues, on one device.
pub(super) struct Queue {
    /// The place in [`State::drivers`] of the queue that runs it.
    driver: usize,
    lanes: [Jobs; LANES.len()],
    /// The program's next batch has served its handicap's delay.
    delayed: bool,
}

/// A driver's queue, which runs one or more of the group's.
pub(super) struct Driver {
    pub queue: DriverQueue,
    pub handicap: Option<Handicap>,
    pub device: usize,
    is_shared: bool,
    /// The group's queue and the lane whose host task has it.
    lent_to: Option<(usize, Lane)>,
}

pub(super) struct State {
    pub drivers: Vec<Driver>,
    /// Device by device, in the order of `slots`.
    pub queues: Vec<Queue>,
    slots: Vec<Slot>,
    /// Host tasks that have started, each with its driver's queue, for the scheduler to take.
    pub host_tasks: Vec<(usize, vk::Queue, HostTask)>,
    /// Points of a sender that are as good as reached, on the owner, after one of the owner's own.
    relays: Vec<(Point, Point)>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(|jobs| jobs.held.is_empty() && jobs.running.is_empty())
    }

    fn running(&self) -> impl Iterator<Item = &Running> {
        self.lanes.iter().flat_map(|jobs| &jobs.running)
    }
}

impl Driver {
    /// Whether the driver or a host task still uses something.
    pub fn is_busy(&self) -> bool {
        !self.queue.is_idle() || self.lent_to.is_some()
    }
}

impl State {
    /// A state with no device yet. `slots` are the group's queues.
    pub fn new(slots: Vec<Slot>) -> Self {
        let (drivers, queues, host_tasks, relays) = Default::default();
        Self { drivers, queues, slots, host_tasks, relays }
    }

    /// Gives a member the group's queues, as the next device. Gives that device's number.
    pub unsafe fn add(
        &mut self,
        member: &Arc<Member>,
        handicap: Option<Handicap>,
    ) -> VkResult<usize> {
        let below: Vec<Slot> = self.slots.iter().map(|&slot| member.queues.queue(slot)).collect();
        let mut distinct = below.clone();
        distinct.sort_unstable();
        distinct.dedup();
        let (device, first) = (self.queues.len() / self.slots.len(), self.drivers.len());
        let open = |&slot: &Slot| {
            let is_shared = below.iter().filter(|&&other| other == slot).count() > 1;
            let queue = DriverQueue::new(member, slot)?;
            Ok(Driver { queue, handicap, device, is_shared, lent_to: None })
        };
        self.drivers.extend(distinct.iter().map(open).collect::<VkResult<Vec<_>>>()?);
        self.queues.extend(below.iter().map(|slot| Queue {
            driver: first + distinct.partition_point(|other| other < slot),
            lanes: Default::default(),
            delayed: false,
        }));
        Ok(device)
    }

    pub fn push(&mut self, Address { device, queue }: Address, lane: Lane, job: Job) {
        self.queues[device * self.slots.len() + queue].lanes[lane as usize].held.push_back(job);
    }

    /// One queue of the group, on every device.
    pub fn across_devices(&self, queue: usize) -> impl Iterator<Item = &Queue> {
        self.queues.iter().skip(queue).step_by(self.slots.len())
    }

    pub fn host_task_returned(&mut self, driver: usize) {
        let lent = self.drivers[driver].lent_to.take();
        let jobs = lent.map(|(at, lane)| &mut self.queues[at].lanes[lane as usize].running);
        jobs.into_iter().flatten().for_each(|running| _ = running.batch.get_or_insert(0));
    }

    /// Retires every job that has finished, and starts every job that is ready.
    pub unsafe fn advance(&mut self) -> VkResult<()> {
        let mut progress = true;
        while std::mem::take(&mut progress) {
            for at in 0..self.queues.len() {
                for lane in LANES {
                    progress |= self.dispatch_peer_copies(at, lane) | self.retire(at, lane);
                }
                progress |= self.start_ready(at)?;
            }
        }
        Ok(())
    }

    /// After a lost device: forgets every job that no driver has.
    pub fn abandon(&mut self) {
        for queue in &mut self.queues {
            let busy = self.drivers[queue.driver].is_busy();
            for jobs in &mut queue.lanes {
                jobs.held.clear();
                jobs.running.retain(|_| busy);
            }
        }
    }

    /// Starts a queue's jobs that are ready, and tells whether there were any.
    ///
    /// Many are when a wait for another GPU ends. They go in one call, because the other GPU's release may be
    /// waiting for the scheduler's lock meanwhile.
    unsafe fn start_ready(&mut self, at: usize) -> VkResult<bool> {
        let (driver, mut submission) = (self.queues[at].driver, Submission::default());
        // Queues that share a driver's take turns, or a copy would wait behind later frames.
        let one_at_a_time =
            self.drivers[driver].is_shared || self.drivers[driver].handicap.is_some();
        let any = self.start_next(at, &mut submission)?;
        while any && !one_at_a_time && self.start_next(at, &mut submission)? {}
        self.drivers[driver].queue.submit(submission).map(|()| any)
    }

    unsafe fn start_next(&mut self, at: usize, submission: &mut Submission) -> VkResult<bool> {
        if self.drivers[self.queues[at].driver].lent_to.is_some() {
            return Ok(false);
        }
        let ready = LANES.into_iter().find_map(|lane| Some((lane, self.ready(at, lane)?)));
        let Some((lane, after)) = ready else { return Ok(false) };
        let queue = &mut self.queues[at];
        let (driver, jobs) = (&mut self.drivers[queue.driver], &mut queue.lanes[lane as usize]);
        let delay = driver.handicap.map(|handicap| handicap.delay).unwrap_or_default();
        if !delay.is_zero() && !jobs.held[0].buffers.is_empty() {
            queue.delayed ^= true;
            if queue.delayed {
                let host_task: HostTask =
                    Box::new(move |_| Ok(()).inspect(|()| std::thread::sleep(delay)));
                jobs.held.push_front(Job { host_task: Some(host_task), ..Job::default() });
            }
        }
        let Some(mut job) = jobs.held.pop_front() else { return Ok(false) };
        let batch = match job.host_task.take() {
            Some(host_task) => {
                driver.lent_to = Some((at, lane));
                self.host_tasks.push((queue.driver, driver.queue.raw, host_task));
                None
            }
            None => {
                job.mirrors_read.drain(..).for_each(|mirror| mirror.refresh());
                Some(driver.queue.add(submission, &job, &after)?)
            }
        };
        jobs.running.push_back(Running { job, batch, unpacked: SmallVec::new() });
        Ok(true)
    }

    /// If the lane's next job can start, the batches that the driver must run first.
    fn ready(&self, at: usize, lane: Lane) -> Option<SmallVec<[SyncPoint; 4]>> {
        let queue = &self.queues[at];
        let (driver, jobs) = (&self.drivers[queue.driver], &queue.lanes[lane as usize]);
        let job = jobs.held.front()?;
        // A handicap is served between batches, so such a device runs one at a time.
        if driver.handicap.is_some() && !job.buffers.is_empty() && !driver.queue.is_idle() {
            return None;
        }
        // A command buffer that is submitted twice at once has only one place for its peer copies.
        let in_transit = |peer_copy: &Arc<PeerCopy>| {
            let mut running = jobs.running.iter().flat_map(|running| &running.job.peer_copies);
            running.any(|other| Arc::ptr_eq(peer_copy, other))
        };
        if job.peer_copies.iter().any(in_transit) {
            return None;
        }
        // A mirror is refreshed from memory that must be up to date.
        let refreshes = !job.mirrors_read.is_empty();
        if refreshes && queue.running().any(|running| !running.job.mirrors_written.is_empty()) {
            return None;
        }
        let on_host = refreshes || job.host_task.is_some();
        let unmet = job.waits.iter().filter(|point| !point.reached());
        unmet.map(|point| self.promise(at, point).filter(|_| !on_host)).collect()
    }

    /// A batch that the same member's driver already has, and after which `point` holds.
    fn promise(&self, at: usize, point: &Point) -> Option<SyncPoint> {
        let relayed = self.relays.iter().filter(|(sender, _)| sender.covers(point));
        let mut points = [point].into_iter().chain(relayed.map(|(_, owner)| owner));
        let count = self.slots.len();
        let own = &self.queues[at / count * count..][..count];
        points.find_map(|point| {
            own.iter().find_map(|queue| {
                let driver =
                    Some(&self.drivers[queue.driver]).filter(|it| it.handicap.is_none())?;
                let mut running = queue.running();
                let signaller = running
                    .find(|running| running.job.signals.iter().any(|it| it.covers(point)))?;
                Some((driver.queue.timeline, signaller.batch?))
            })
        })
    }

    /// Gives the peer copies of finished batches to their owners.
    unsafe fn dispatch_peer_copies(&mut self, at: usize, lane: Lane) -> bool {
        let queue = &mut self.queues[at];
        let (finished, mut unpackings) = (self.drivers[queue.driver].queue.finished, Vec::new());
        let sent =
            queue.lanes[lane as usize].running.iter_mut().take_while(|it| it.has_run(finished));
        for (place, running) in sent.enumerate().filter(|(_, it)| it.unpacked.is_empty()) {
            running.job.mirrors_written.drain(..).for_each(|mirror| mirror.write_back());
            let route = |peer_copy: &Arc<PeerCopy>| (peer_copy.owner, peer_copy.family);
            for peer_copies in running.job.peer_copies.chunk_by(|a, b| route(a) == route(b)) {
                let (route, peer_copies) = (route(&peer_copies[0]), peer_copies.to_vec());
                let mirrors_read = peer_copies.iter().filter_map(|it| it.mirror.clone()).collect();
                let mut job = Job { mirrors_read, ..Job::default() };
                // SAFETY: the program keeps the targets alive until the sender's job has ended.
                job.record = Some(Box::new(move |commands| unsafe {
                    peer_copies.iter().for_each(|peer_copy| peer_copy.unpack(commands))
                }));
                running.unpacked.push(job.done());
                unpackings.push((route, job));
            }
            // With nothing else left of the job, its owner need not hear of its end from the host.
            if let (0, [unpacked]) = (place, &running.unpacked[..]) {
                let signals = running.job.signals.iter();
                self.relays.extend(signals.map(|signal| (signal.clone(), unpacked.clone())));
            }
        }
        let any = !unpackings.is_empty();
        for ((device, family), job) in unpackings {
            // A family's last queue is the least likely to hold long batches.
            let queue = self.slots.iter().rposition(|slot| slot.0 == family).unwrap_or(0);
            self.push(Address { device, queue }, Lane::Own, job);
        }
        any
    }

    unsafe fn retire(&mut self, at: usize, lane: Lane) -> bool {
        let queue = &mut self.queues[at];
        let Driver { queue: below, handicap, device, .. } = &self.drivers[queue.driver];
        let (finished, mut any) = (below.finished, false);
        let has_ended =
            |it: &mut Running| it.has_run(finished) && it.unpacked.iter().all(Point::reached);
        while let Some(Running { job, .. }) =
            queue.lanes[lane as usize].running.pop_front_if(has_ended)
        {
            let rate = handicap.map_or(1.0, |handicap| handicap.slowdown);
            job.queries.iter().for_each(|query| query.publish(*device, &below.member, rate));
            job.trace.iter().for_each(|pass| say(format_args!("pass device={device} {pass}")));
            job.signals.iter().for_each(Point::signal);
            job.fence.iter().for_each(|fence| _ = fence.remaining.fetch_sub(1, SeqCst));
            self.relays.retain(|(sender, _)| !sender.reached());
            any = true;
        }
        any
    }
}

impl Running {
    /// A job that waited in the driver must not be seen to end before what it waited for.
    fn has_run(&self, finished: u64) -> bool {
        self.batch.is_some_and(|batch| batch <= finished)
            && self.job.waits.iter().all(Point::reached)
    }
}
