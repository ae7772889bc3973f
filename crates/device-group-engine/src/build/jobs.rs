//! *Jobs*: the parts of a frame that the [cost model](Sharing) divides or repeats, each as a whole.
//!
//! | a job is | because |
//! | --- | --- |
//! | the dispatches that feed each other place by place, as a solver's do | one that was repeated among them would need all of the others' results |
//! | the same, of those that are too small to fill a GPU | a multigrid's coarse levels may be better repeated while its fine ones are divided |
//! | the render passes of one label and size, if a later step may read any of their pixels | a label is all that tells a pass from one frame to the next |
//! | all the shadow maps | they are dealt out whole, and so need several to come out even |
//! | the small lists of culling, and the large ones | one device can build them for all, and is given fewer pixels in return |
//!
//! What a job would send is counted alike whether or not it is divided. Only its waits are those that really happen.

use std::hash::BuildHasher;

use device_group_graph::{Access, Affinity, Footprint, ListJob, ResourceId, Step};
use device_group_plan::sharing::{Divisible, Link, Sharing};
use glam::UVec2;
use rustc_hash::{FxBuildHasher, FxHashMap};

/// A job of dispatches has the number of one of its pipelines.
pub type JobId = u64;

pub const SHADOW_MAPS: JobId = 0;
/// In the order of [`Program::list_jobs`](device_group_graph::Program::list_jobs).
pub const LISTS: [JobId; 2] = [1, 2];
/// Until they have been timed, small lists are sent if they take this many dispatches.
const MANY_BUILDERS: usize = 64;
/// A job counts as carrying state for this many frames after it last has, or after it has first run.
const STATEFUL_FRAMES: u64 = 8;
/// One that has not run for this many is forgotten.
const IDLE_FRAMES: u64 = 256;

#[derive(Default)]
struct Job {
    sharing: Sharing,
    /// This frame's so far.
    work: Divisible,
    ran_in: u64,
    /// The last frame in which a result of it was needed on other devices than the frame's own.
    stateful_in: u64,
}

/// What a dispatch has stored.
struct Product {
    job: JobId,
    frame: u64,
    is_large: bool,
    /// Its size, until something has read it whole.
    unread: Option<u64>,
}

/// What a dispatch adds to its job.
#[derive(Clone, Copy)]
pub struct Load {
    pub workgroups: u64,
    /// It has enough invocations for several GPUs.
    pub is_large: bool,
    /// Its shader has a loop, or many instructions.
    pub is_costly: bool,
}

/// How a dispatch reads one of its inputs.
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    OwnPlace,
    Halo,
    Anywhere,
}

#[derive(Default)]
pub struct Jobs {
    frame: u64,
    /// The number of devices that the last decisions were for.
    devices: usize,
    jobs: FxHashMap<JobId, Job>,
    /// The job that each of these has become a part of.
    merged: FxHashMap<JobId, JobId>,
    products: FxHashMap<ResourceId, Product>,
}

/// The job of the render passes with this label and size. Two that collide are only decided together.
pub fn of_passes(label: &str, size: UVec2) -> JobId {
    FxBuildHasher.hash_one((label, size))
}

/// The job of a pipeline's large dispatches, or of its small ones.
pub fn of_dispatches(pipeline: u64, is_large: bool) -> JobId {
    FxBuildHasher.hash_one((pipeline, is_large))
}

impl Jobs {
    fn resolve(&self, id: JobId) -> JobId {
        self.merged.get(&id).copied().unwrap_or(id)
    }

    fn running(&mut self, id: JobId) -> &mut Job {
        let (id, frame) = (self.resolve(id), self.frame);
        let job =
            self.jobs.entry(id).or_insert_with(|| Job { stateful_in: frame, ..Job::default() });
        job.ran_in = frame;
        job
    }

    /// Its present number, and whether a split divides it.
    pub fn decision(&self, id: JobId) -> (JobId, bool) {
        let id = self.resolve(id);
        (id, self.jobs.get(&id).is_some_and(|job| job.sharing.is_divided()))
    }

    /// The share of one of its dispatches that takes as long as an exchange. Zero until it has been timed.
    pub(super) fn exchange_cost(&self, id: JobId) -> f32 {
        self.jobs.get(&self.resolve(id)).map_or(0.0, |job| job.sharing.exchange_cost)
    }

    /// Whether no recent frame has read what an earlier one left of its results.
    pub(super) fn is_stateless(&mut self, id: JobId) -> bool {
        self.frame >= self.running(id).stateful_in + STATEFUL_FRAMES
    }

    pub(super) fn note_state(&mut self, id: JobId) {
        self.running(id).stateful_in = self.frame;
    }

    /// Adds a dispatch that could be divided to the job of its pipeline, and that to the jobs which feed it.
    pub(super) fn add_dispatch(
        &mut self,
        pipeline: JobId,
        Load { workgroups, is_large, is_costly }: Load,
        reads: impl Iterator<Item = (ResourceId, Reading)>,
        writes: impl Iterator<Item = (ResourceId, u64)>,
    ) {
        let (mut has_halo, is_stateless) = (false, self.is_stateless(pipeline));
        for (id, reading) in reads {
            let Some(product) = self.products.get(&id) else { continue };
            let (feeder, is_past) = (product.job, product.frame != self.frame);
            let joins = reading != Reading::Anywhere && product.is_large == is_large;
            if joins {
                self.merge(pipeline, feeder);
                has_halo |= reading == Reading::Halo;
            } else if reading == Reading::Anywhere || is_large {
                self.read_whole(id);
            } else {
                has_halo = true;
            }
            if is_past || !(joins || is_stateless) {
                self.note_state(feeder);
            }
        }
        let (frame, job) = (self.frame, self.running(pipeline));
        job.work.pieces = job.work.pieces.max(workgroups);
        job.work.exchanges += u32::from(has_halo);
        job.sharing.guess |= is_costly && is_large;
        let product = |bytes| Product { job: pipeline, frame, is_large, unread: Some(bytes) };
        self.products.extend(writes.map(|(id, bytes)| (id, product(bytes))));
    }

    fn merge(&mut self, from: JobId, into: JobId) {
        let (from, into) = (self.resolve(from), self.resolve(into));
        if from == into {
            return;
        }
        let (part, whole) = (self.jobs.remove(&from).unwrap_or_default(), self.running(into));
        whole.sharing.forget();
        whole.sharing.guess |= part.sharing.guess;
        whole.stateful_in = whole.stateful_in.max(part.stateful_in);
        self.merged.values_mut().filter(|it| **it == from).for_each(|it| *it = into);
        self.merged.insert(from, into);
    }

    fn read_whole(&mut self, id: ResourceId) {
        let Some(Product { job, unread, .. }) = self.products.get_mut(&id) else { return };
        if let (job, Some(bytes)) = (*job, unread.take()) {
            let work = &mut self.running(job).work;
            (work.exchanges, work.bytes) = (work.exchanges + 1, work.bytes + bytes);
        }
    }

    /// Follows any step but those that have been [added](Self::add_dispatch).
    pub(super) fn follow(&mut self, step: &Step) {
        if self.products.is_empty() || step.affinity == Affinity::AtSource {
            return;
        }
        for read in step.uses_to(Access::Read) {
            let Some(&Product { job, frame, .. }) = self.products.get(&read.resource.id) else {
                continue;
            };
            if frame != self.frame || step.affinity == Affinity::Everywhere {
                self.note_state(job);
            }
            if read.footprint == Footprint::Whole {
                self.read_whole(read.resource.id);
            }
        }
        step.uses_to(Access::Write).for_each(|it| _ = self.products.remove(&it.resource.id));
    }

    /// Adds a render pass whose attachments, of this many bytes, every device needs.
    pub fn add_pass(&mut self, id: JobId, size: UVec2, bytes: u64) {
        let work = &mut self.running(id).work;
        let pieces = if id == SHADOW_MAPS { work.pieces + 1 } else { size.y.into() };
        *work = Divisible { pieces, exchanges: 1, waits: 1, bytes: work.bytes + bytes };
    }

    /// Adds lists that one device could build for all.
    pub fn add_lists(&mut self, id: JobId, lists: &ListJob) {
        let job = self.running(id);
        job.sharing.guess = id == LISTS[0] && lists.builders.len() >= MANY_BUILDERS;
        // The balancer spreads the builder's time over the devices, as finely as it likes.
        let (pieces, exchanges) = (u32::MAX.into(), job.work.exchanges + 1);
        let bytes = job.work.bytes + lists.bytes;
        job.work = Divisible { pieces, exchanges, waits: exchanges, bytes };
    }

    /// Counts a dispatch that has had to wait for another device.
    pub fn note_wait(&mut self, id: JobId) {
        self.running(id).work.waits += 1;
    }

    /// Takes the slowest device's time for a job, in a frame in which it was divided or not.
    pub fn observe(&mut self, (id, was_divided): (JobId, bool), seconds: f32) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        let sharers = if was_divided && LISTS.contains(&id) { self.devices.max(1) } else { 1 };
        job.sharing.observe(seconds / sharers as f32, was_divided);
    }

    /// Decides of each job that has run in a frame which was split between this many devices.
    pub fn decide(&mut self, devices: usize, mut link: impl FnMut() -> Option<Link>) {
        self.devices = devices;
        let counted = self.jobs.values_mut().filter(|job| job.work.pieces > 0);
        counted.for_each(|job| job.sharing.decide(job.work, devices, &mut link));
    }

    /// Goes back to the first guesses.
    pub fn forget_decisions(&mut self) {
        self.jobs.values_mut().for_each(|job| job.sharing.forget());
    }

    pub fn end_frame(&mut self) {
        self.jobs.retain(|_, job| {
            job.work = Divisible::default();
            self.frame - job.ran_in < IDLE_FRAMES
        });
        self.merged.retain(|_, into| self.jobs.contains_key(into));
        self.products.retain(|_, product| self.frame - product.frame < STATEFUL_FRAMES);
        self.frame += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::{Reading::*, *};

    /// Each dispatch is its pipeline, which is also the buffer that it writes, and how it reads another. Those
    /// from 10 on are small.
    fn run(jobs: &mut Jobs, frames: u64, dispatches: &[(u64, u64, Reading)]) {
        for _ in 0..frames {
            jobs.end_frame();
            for &(pipeline, input, reading) in dispatches {
                let (reads, writes) =
                    ([(ResourceId::Buffer(input), reading)], [(ResourceId::Buffer(pipeline), 100)]);
                let (is_large, is_costly) = (pipeline < 10, pipeline % 10 == 2);
                let load = Load { workgroups: 64, is_large, is_costly };
                jobs.add_dispatch(pipeline, load, reads.into_iter(), writes.into_iter());
            }
        }
    }

    #[test]
    fn dispatches_that_feed_each_other_place_by_place_are_one_job() {
        let mut jobs = Jobs::default();
        run(
            &mut jobs,
            2,
            &[(1, 9, Halo), (2, 1, Halo), (3, 2, OwnPlace), (4, 3, Anywhere), (5, 3, Anywhere)],
        );
        assert_eq!(
            [1, 2, 3, 4].map(|it| jobs.decision(it)),
            [(1, true), (1, true), (1, true), (4, false)]
        );
        assert_eq!(
            jobs.jobs[&1].work,
            Divisible { pieces: 64, exchanges: 2, waits: 0, bytes: 100 }
        );
    }

    #[test]
    fn small_dispatches_are_repeated_until_the_clock_says_otherwise_of_them_alone() {
        let (mut jobs, link) = (Jobs::default(), Link { latency: 0.1e-3, seconds_per_byte: 0.0 });
        let frame = [(2, 9, Halo), (12, 2, Halo), (13, 12, Halo), (22, 13, Anywhere)];
        run(&mut jobs, 2, &frame);
        let decisions = |jobs: &Jobs| [2, 13, 22].map(|it| jobs.decision(it));
        assert_eq!(decisions(&jobs), [(2, true), (12, false), (22, false)]);
        for _ in 0..8 {
            run(&mut jobs, 1, &frame);
            jobs.observe((12, false), 0.6e-3);
            jobs.observe((22, false), 8e-3);
            jobs.decide(2, || Some(link));
        }
        assert_eq!(decisions(&jobs), [(2, true), (12, false), (22, true)]);
    }

    #[test]
    fn lists_are_sent_where_the_clock_says_so_whatever_their_number() {
        let link = Link { latency: 0.1e-3, seconds_per_byte: 1.0 / 6e9 };
        let decisions = |id, dispatches, bytes, seconds| {
            let (mut jobs, lists) =
                (Jobs::default(), ListJob { builders: vec![0; dispatches], bytes });
            let mut all = Vec::from_iter((0..100).map(|_| {
                jobs.add_lists(id, &lists);
                let decision = jobs.decision(id);
                jobs.observe(decision, seconds);
                jobs.decide(2, || Some(link));
                jobs.end_frame();
                decision.1
            }));
            all.dedup();
            all
        };
        let [small, large] = LISTS;
        assert_eq!(decisions(small, 100, 1000, 1e-3), [true]);
        assert_eq!(decisions(small, 100, 1000, 0.1e-3), [true, false]);
        assert_eq!(decisions(small, MANY_BUILDERS, 1000, 0.1e-3), [true, false]);
        assert_eq!(decisions(small, MANY_BUILDERS - 1, 1000, 0.1e-3), [false]);
        assert_eq!(decisions(small, 3, 1000, 1e-3), [false, true]);
        assert_eq!(decisions(large, 3, 1 << 20, 2e-3), [false, true]);
        assert_eq!(decisions(large, 100, 64 << 20, 2e-3), [false]);
    }

    #[test]
    fn state_reaches_the_jobs_that_feed_it_and_not_those_that_it_feeds() {
        let mut jobs = Jobs::default();
        run(
            &mut jobs,
            20,
            &[(1, 9, Halo), (2, 1, Anywhere), (3, 4, Halo), (4, 2, Halo), (5, 4, Anywhere)],
        );
        assert_eq!(
            [1, 2, 3, 4, 5].map(|it| jobs.is_stateless(it)),
            [false, false, false, false, true]
        );
    }
}
