//! What a frame's steps were like, for the planner and for the game.

use std::sync::Arc;

use device_group_graph::{Access, Cause, Graph, History, Kind, Op, Placement, Program, Step};
use device_group_plan::{
    PassStatus, layout::area, planner::Confinement, strategy::Effects, trial::Turn,
};
use device_group_vulkan::timing::{Task, TaskSpan};
use rustc_hash::FxHashMap;

use super::pass_status::Passes;
use crate::{
    build::{
        Submission,
        jobs::{JobId, Jobs, LISTS, SHADOW_MAPS},
    },
    geometry::Meshes,
    track::Resources,
};

/// What the engine has seen of one frame.
#[derive(Default)]
pub struct FrameStats {
    /// How its passes ran, one entry for each label.
    pub passes: Vec<PassStatus>,
    /// Sentences on where time is wasted, if another frame's timings have just come in.
    pub advice: Option<Vec<String>>,
    /// The passes' timings that have come in since the last frame.
    pub spans: Vec<TaskSpan>,
    /// What its passes read of the cameras' pictures.
    pub effects: Effects,
    /// The ids of the cameras that read what an earlier frame left.
    pub cameras_with_history: Vec<u64>,
    /// Set once one device has had to take over.
    pub confinement: Option<Confinement>,
}

/// A frame's stats so far.
#[derive(Default)]
pub struct Tally {
    pub passes: Passes,
    pub cameras_with_history: Vec<u64>,
    /// Each of its passes is timed by itself.
    pub times_passes: bool,
    /// Its jobs are timed, for the cost model.
    pub times_jobs: bool,
    pub geometry: Turn,
}

/// What a step's time goes towards. Each is there only if it is timed.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default)]
struct Account {
    /// Its pass's index.
    pass: Option<usize>,
    /// Its job, with the decision on that.
    job: Option<(JobId, bool)>,
    divides_geometry: Option<bool>,
}

impl Tally {
    /// Gives what each op is to be timed as, or nothing if none is.
    pub fn add(
        &mut self,
        submission: &Submission,
        program: &Program,
        meshes: &FxHashMap<usize, Meshes>,
        resources: &Resources,
        history: &History,
        jobs: &mut Jobs,
    ) -> Vec<Option<Arc<Task>>> {
        let Submission { graph, sources, .. } = submission;
        self.cameras_with_history
            .extend(history.rereading_steps().filter_map(|at| program.placements[at].camera));
        let steps = graph.iter().zip(sources).zip(&program.placements).enumerate();
        let mut accounts = Vec::from_iter(steps.map(|(at, ((step, source), placement))| {
            let pass = self.passes.note(graph, step, source, placement, resources);
            let divides_geometry = meshes.contains_key(&at).then_some(self.geometry.is_on);
            if let Some(pass) = pass.filter(|_| divides_geometry == Some(true)) {
                self.passes.list[pass].status.divides_geometry = true;
            }
            let pass = pass.filter(|_| self.times_passes);
            if let Some(pass) = pass {
                step.uses_to(Access::Write)
                    .for_each(|it| self.passes.list[pass].concern(it.resource, 0, resources));
            }
            let job = source.job.filter(|_| self.times_jobs).map(|it| jobs.decision(it));
            if let Some((job, _)) =
                job.filter(|_| step.kind == Kind::Dispatch && placement.has_gathered)
            {
                jobs.note_wait(job);
            }
            let job = job.filter(|&job| {
                step.kind != Kind::Pass || count_pass(job, step, placement, resources, jobs)
            });
            Account {
                pass,
                job,
                divides_geometry: divides_geometry.filter(|_| self.geometry.is_timed),
            }
        }));
        for (job, lists) in LISTS.into_iter().zip(&program.list_jobs) {
            let Some(&first) = lists.builders.first() else { continue };
            jobs.add_lists(job, lists);
            let are_sent = program.placements[first].cause == Some(Cause::ListsBuiltOnce);
            for &builder in lists.builders.iter().filter(|_| self.times_jobs) {
                accounts[builder].job = Some((job, are_sent));
            }
        }
        if accounts.iter().all(|&it| it == Account::default()) {
            Vec::new()
        } else {
            self.tasks(graph, program, &accounts, resources)
        }
    }

    fn tasks(
        &mut self,
        graph: &Graph,
        program: &Program,
        accounts: &[Account],
        resources: &Resources,
    ) -> Vec<Option<Arc<Task>>> {
        let of_ops = Vec::from_iter(
            served_steps(graph, &program.ops)
                .into_iter()
                .map(|at| at.map(|at| accounts[at]).unwrap_or_default()),
        );
        let mut sent = FxHashMap::<usize, u64>::default();
        for (op, account) in program.ops.iter().zip(&of_ops) {
            let (Op::Send(_, parcels), Some(pass)) = (op, account.pass) else { continue };
            for parcel in parcels {
                let bytes = area(parcel.route.rect)
                    * (parcel.span.end - parcel.span.start)
                    * resources.texel_bytes(parcel.resource);
                self.passes.list[pass].concern(parcel.resource, bytes, resources);
                *sent.entry(pass).or_default() += bytes;
            }
        }
        let mut tasks = FxHashMap::default();
        let task = |account @ Account { pass, job, divides_geometry }| {
            let make = || Task {
                pass: pass.map(|at| self.passes.list[at].status.label.clone()),
                bytes_sent: pass.and_then(|at| sent.get(&at).copied()).unwrap_or(0),
                job,
                divides_geometry,
            };
            (account != Account::default())
                .then(|| tasks.entry(account).or_insert_with(|| Arc::new(make())).clone())
        };
        of_ops.into_iter().map(task).collect()
    }
}

/// Adds a render pass to its job, and tells whether it has. One that is split anyway needs no decision.
fn count_pass(
    (job, is_divided): (JobId, bool),
    step: &Step,
    placement: &Placement,
    resources: &Resources,
    jobs: &mut Jobs,
) -> bool {
    let is_weighed =
        job == SHADOW_MAPS || is_divided || matches!(placement.cause, Some(Cause::ReadBy(_)));
    let Some(domain) = step.domain.as_ref().filter(|_| is_weighed) else { return false };
    let images = step.uses_to(Access::Write).filter(|it| it.resource.is_image());
    let texel: u64 = images.map(|it| resources.texel_bytes(it.resource)).sum();
    jobs.add_pass(job, domain.size, texel * domain.size.as_u64vec2().element_product());
    true
}

/// The step that each op is there for. A barrier or a transfer goes with the step that waits for it, and what is sent
/// ahead to a later submission with the step that has made it.
fn served_steps(graph: &Graph, ops: &[Op]) -> Vec<Option<usize>> {
    let runs = |op: &Op| match *op {
        Op::Run(at) | Op::RunPart(at, _) | Op::Forward(at, _) => {
            (graph[at].kind != Kind::Barrier).then_some(at)
        }
        _ => None,
    };
    let (mut next, mut receivers) = (None, FxHashMap::default());
    let mut served = Vec::from_iter(ops.iter().enumerate().rev().map(|(at, op)| {
        next = runs(op).or(next);
        match op {
            Op::Receive(parcels) => receivers.extend(parcels.iter().map(|it| (it.id, next))),
            Op::Send(_, parcels) => {
                let receiver = parcels.iter().find_map(|it| *receivers.get(&it.id)?);
                return receiver.or_else(|| ops[..at].iter().rev().find_map(runs));
            }
            _ => {}
        }
        next
    }));
    served.reverse();
    served
}
