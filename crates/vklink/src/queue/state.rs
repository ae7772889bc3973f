//! Which job may start, and which has ended. Nothing here blocks.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use ash::{prelude::VkResult, vk};
use smallvec::SmallVec;

use super::{
    driver_queue::{DriverQueue, Ticket},
    job::{Address, Errand, Job, Lane},
    sync::Point,
};
use crate::{raw::say, strict::Handicap, transport::parcel::Parcel};

const LANES: [Lane; 3] = [Lane::Own, Lane::Presents, Lane::Program];

struct Running {
    job: Job,
    /// The driver's batch that ends it. `None` while its errand is out.
    batch: Option<u64>,
    /// What its parcels' unpacking signals, once that has been queued.
    unpacked: SmallVec<[Point; 1]>,
}

#[derive(Default)]
struct Jobs {
    held: VecDeque<Job>,
    running: VecDeque<Running>,
}

pub(super) struct Queue {
    pub driver: DriverQueue,
    pub handicap: Option<Handicap>,
    lanes: [Jobs; LANES.len()],
    /// The lane whose errand has the driver's queue.
    lent_to: Option<Lane>,
    /// The program's next batch has served its handicap's delay.
    delayed: bool,
}

pub(super) struct State {
    /// Device by device, in the order of `families`.
    pub queues: Vec<Queue>,
    /// The family of each of a device's queues.
    families: Vec<u32>,
    /// Errands that have started, for the scheduler to take.
    pub errands: Vec<(usize, vk::Queue, Errand)>,
    /// Points of a sender that are as good as reached, on the owner, after one of the owner's own.
    relays: Vec<(Point, Point)>,
}

impl Queue {
    pub fn new(driver: DriverQueue, handicap: Option<Handicap>) -> Self {
        Self { driver, handicap, lanes: Default::default(), lent_to: None, delayed: false }
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(|jobs| jobs.held.is_empty() && jobs.running.is_empty())
    }

    /// Whether the driver or an errand still uses something.
    pub fn is_busy(&self) -> bool {
        !self.driver.is_idle() || self.lent_to.is_some()
    }

    pub fn errand_returned(&mut self) {
        let jobs = self.lent_to.take().map(|lane| &mut self.lanes[lane as usize].running);
        jobs.into_iter().flatten().for_each(|running| _ = running.batch.get_or_insert(0));
    }
}

impl State {
    pub fn new(queues: Vec<Queue>, families: Vec<u32>) -> Self {
        Self { queues, families, errands: Vec::new(), relays: Vec::new() }
    }

    pub fn push(&mut self, Address { device, queue }: Address, lane: Lane, job: Job) {
        self.queues[device * self.families.len() + queue].lanes[lane as usize].held.push_back(job);
    }

    /// One queue of the group, on every device.
    pub fn across_devices(&self, queue: usize) -> impl Iterator<Item = &Queue> {
        self.queues.iter().skip(queue).step_by(self.families.len())
    }

    /// Ends and starts all that can be.
    pub unsafe fn advance(&mut self) -> VkResult<()> {
        let mut progress = true;
        while std::mem::take(&mut progress) {
            for at in 0..self.queues.len() {
                for lane in LANES {
                    progress |= self.dispatch_parcels(at, lane) | self.retire(at, lane);
                }
                while self.start_next(at)? {
                    progress = true;
                }
            }
        }
        Ok(())
    }

    /// After a lost device: forgets every job that no driver has.
    pub fn abandon(&mut self) {
        for queue in &mut self.queues {
            let busy = queue.is_busy();
            for jobs in &mut queue.lanes {
                jobs.held.clear();
                jobs.running.retain(|_| busy);
            }
        }
    }

    unsafe fn start_next(&mut self, at: usize) -> VkResult<bool> {
        if self.queues[at].lent_to.is_some() {
            return Ok(false);
        }
        let ready = LANES.into_iter().find_map(|lane| Some((lane, self.ready(at, lane)?)));
        let Some((lane, after)) = ready else { return Ok(false) };
        let queue = &mut self.queues[at];
        let jobs = &mut queue.lanes[lane as usize];
        let delay = queue.handicap.map(|handicap| handicap.delay).unwrap_or_default();
        if !delay.is_zero() && !jobs.held[0].buffers.is_empty() {
            queue.delayed ^= true;
            if queue.delayed {
                let errand: Errand =
                    Box::new(move |_| Ok(()).inspect(|()| std::thread::sleep(delay)));
                jobs.held.push_front(Job { errand: Some(errand), ..Job::default() });
            }
        }
        let Some(mut job) = jobs.held.pop_front() else { return Ok(false) };
        let batch = match job.errand.take() {
            Some(errand) => {
                queue.lent_to = Some(lane);
                self.errands.push((at, queue.driver.raw, errand));
                None
            }
            None => {
                job.mirrors_read.drain(..).for_each(|mirror| mirror.refresh());
                queue.driver.hand(&job, &after).map(|()| Some(queue.driver.handed))?
            }
        };
        jobs.running.push_back(Running { job, batch, unpacked: SmallVec::new() });
        Ok(true)
    }

    /// If the lane's next job can start, the batches that the driver must run first.
    fn ready(&self, at: usize, lane: Lane) -> Option<SmallVec<[Ticket; 4]>> {
        let queue = &self.queues[at];
        let jobs = &queue.lanes[lane as usize];
        let job = jobs.held.front()?;
        // A handicap is served between batches, so such a device runs one at a time.
        if queue.handicap.is_some() && !job.buffers.is_empty() && !queue.driver.is_idle() {
            return None;
        }
        // A command buffer that is submitted twice at once has only one place for its parcels.
        let in_transit = |parcel: &Arc<Parcel>| {
            let mut running = jobs.running.iter().flat_map(|running| &running.job.parcels);
            running.any(|other| Arc::ptr_eq(parcel, other))
        };
        if job.parcels.iter().any(in_transit) {
            return None;
        }
        // A mirror is refreshed from memory that must be up to date.
        let mut running = queue.lanes.iter().flat_map(|jobs| &jobs.running);
        let refreshes = !job.mirrors_read.is_empty();
        if refreshes && running.any(|running| !running.job.mirrors_written.is_empty()) {
            return None;
        }
        let on_host = refreshes || job.errand.is_some();
        let unmet = job.waits.iter().filter(|point| !point.reached());
        unmet.map(|point| self.promise(at, point).filter(|_| !on_host)).collect()
    }

    /// A batch that the same member's driver already has, and after which `point` holds.
    fn promise(&self, at: usize, point: &Point) -> Option<Ticket> {
        let relayed = self.relays.iter().filter(|(sender, _)| sender.covers(point));
        let mut points = [point].into_iter().chain(relayed.map(|(_, owner)| owner));
        let count = self.families.len();
        let own = &self.queues[at / count * count..][..count];
        points.find_map(|point| {
            own.iter().filter(|queue| queue.handicap.is_none()).find_map(|queue| {
                let mut running = queue.lanes.iter().flat_map(|jobs| &jobs.running);
                let signaller = running
                    .find(|running| running.job.signals.iter().any(|it| it.covers(point)))?;
                Some((queue.driver.timeline, signaller.batch?))
            })
        })
    }

    /// Gives the parcels of finished batches to their owners.
    unsafe fn dispatch_parcels(&mut self, at: usize, lane: Lane) -> bool {
        let queue = &mut self.queues[at];
        let (finished, mut unpackings) = (queue.driver.finished, Vec::new());
        let sent =
            queue.lanes[lane as usize].running.iter_mut().take_while(|it| it.has_run(finished));
        for (place, running) in sent.enumerate().filter(|(_, it)| it.unpacked.is_empty()) {
            running.job.mirrors_written.drain(..).for_each(|mirror| mirror.write_back());
            let route = |parcel: &Arc<Parcel>| (parcel.owner, parcel.family);
            for parcels in running.job.parcels.chunk_by(|a, b| route(a) == route(b)) {
                let (route, parcels) = (route(&parcels[0]), parcels.to_vec());
                let mirrors_read = parcels.iter().filter_map(|it| it.mirror.clone()).collect();
                let mut job = Job { mirrors_read, ..Job::default() };
                // SAFETY: the program keeps the targets alive until the sender's job has ended.
                job.record = Some(Box::new(move |owner, commands| unsafe {
                    parcels.iter().for_each(|parcel| parcel.unpack(owner, commands))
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
            let queue = self.families.iter().rposition(|&it| it == family).unwrap_or(0);
            self.push(Address { device, queue }, Lane::Own, job);
        }
        any
    }

    unsafe fn retire(&mut self, at: usize, lane: Lane) -> bool {
        let queue = &mut self.queues[at];
        let (finished, mut any) = (queue.driver.finished, false);
        let has_ended =
            |it: &mut Running| it.has_run(finished) && it.unpacked.iter().all(Point::reached);
        while let Some(Running { job, .. }) =
            queue.lanes[lane as usize].running.pop_front_if(has_ended)
        {
            let rate = queue.handicap.map_or(1.0, |handicap| handicap.slowdown);
            let device = at / self.families.len();
            job.queries.iter().for_each(|query| query.publish(device, &queue.driver.member, rate));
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
