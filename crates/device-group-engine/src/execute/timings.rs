//! Learning from the timestamps of jobs and passes, once their frame is done.
//!
//! Jobs are timed in every frame that is split, since they are few. Timing each pass costs a command on every device
//! for each, and so is done in one frame of many.

use std::{collections::VecDeque, time::Duration};

use device_group_plan::{MAX_DEVICES, PassStatus, layout::Shares, trial::Trial};
use device_group_vulkan::{
    recorder::Recorder,
    timing::{TaskSpan, Work},
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::advice::{Breakdown, longest};
use crate::build::jobs::Jobs;

/// It is prime, so that under alternate the timed frame goes round the devices.
const FRAMES_BETWEEN_BREAKDOWNS: u64 = 31;
/// A game that keeps making up labels does not fill the log.
const MAX_LOGGED: usize = 64;

#[derive(Default)]
pub struct Timings {
    /// The last batch of each frame that has yet to finish.
    in_flight: VecDeque<(u64, Option<Breakdown>)>,
    /// The times and the bytes of the last frame whose passes were timed, by label.
    latest: FxHashMap<String, ([Duration; MAX_DEVICES], u64)>,
    /// The subjects of the last advice, and of all that has been logged.
    last_subjects: FxHashSet<String>,
    logged: FxHashSet<String>,
}

/// The first frames are left out, because they compile pipelines and clear textures.
pub fn is_breakdown_due(frame: u64) -> bool {
    frame % FRAMES_BETWEEN_BREAKDOWNS == FRAMES_BETWEEN_BREAKDOWNS / 2
}

impl Timings {
    /// Ends a frame, and takes in those that have finished. Gives their passes' spans, and any new advice.
    pub fn end_frame(
        &mut self,
        recorder: &mut Recorder,
        breakdown: Option<Breakdown>,
        jobs: &mut Jobs,
        geometry: &mut Trial,
    ) -> (Vec<TaskSpan>, Option<Vec<String>>) {
        self.in_flight.push_back((recorder.submitted().serial, breakdown));
        let (mut of_passes, mut advice) = (Vec::new(), None);
        while let Some((last, mut breakdown)) =
            self.in_flight.pop_front_if(|frame| frame.0 <= recorder.retired())
        {
            let (count, mut of_jobs) = (
                recorder.task_spans.partition_point(|it| it.0.serial <= last),
                FxHashMap::<_, Shares>::default(),
            );
            let mut of_meshes = None;
            for (span, task) in recorder.task_spans.drain(..count) {
                let is_transfer = span.work == Work::Gather;
                if let Some(is_divided) = task.divides_geometry.filter(|_| !is_transfer) {
                    of_meshes.get_or_insert((is_divided, 0.0)).1 += span.seconds;
                }
                if let Some(job) = task.job.filter(|_| !is_transfer) {
                    of_jobs.entry(job).or_default()[span.device] += span.seconds;
                }
                let (Some(label), Some(Breakdown { passes, times, .. })) =
                    (&task.pass, &mut breakdown)
                else {
                    continue;
                };
                let Some(times) = passes.indices.get(label).map(|&at| &mut times[at]) else {
                    continue;
                };
                (if is_transfer { &mut times.transfers } else { &mut times.running })
                    [span.device] += span.seconds;
                of_passes.push((span, task));
            }
            of_jobs.into_iter().for_each(|(job, seconds)| jobs.observe(job, longest(seconds)));
            of_meshes
                .into_iter()
                .for_each(|(is_divided, seconds)| geometry.observe(is_divided, seconds));
            if let Some(breakdown) = breakdown {
                advice =
                    is_breakdown_due(breakdown.frame).then(|| self.advise(&breakdown)).or(advice);
                self.keep_figures(breakdown);
            }
        }
        (of_passes, advice)
    }

    /// Advice is logged once it has been given twice, since the cost model may not have settled the first time.
    fn advise(&mut self, breakdown: &Breakdown) -> Vec<String> {
        let (subjects, texts): (FxHashSet<_>, Vec<_>) =
            breakdown.advise().into_iter().map(|it| (it.subject, it.text)).unzip();
        let is_new = subjects.intersection(&self.last_subjects).any(|it| !self.logged.contains(it));
        if is_new && self.logged.len() < MAX_LOGGED {
            tracing::info!("{}", texts.join(" "));
            self.logged.extend(subjects.iter().cloned());
        }
        self.last_subjects = subjects;
        texts
    }

    fn keep_figures(&mut self, breakdown: Breakdown) {
        let duration = |seconds| Duration::try_from_secs_f32(seconds).unwrap_or_default();
        let passes = breakdown.passes.list.into_iter().zip(breakdown.times);
        self.latest = passes
            .map(|(pass, times)| {
                (pass.status.label, (times.all().map(duration), pass.status.bytes_sent))
            })
            .collect();
    }

    /// Gives a pass its latest figures.
    pub fn fill_in(&self, mut status: PassStatus) -> PassStatus {
        (status.gpu_time, status.bytes_sent) =
            self.latest.get(&status.label).copied().unwrap_or_default();
        status
    }
}
