//! Telling the game how each pass ran.

use ash::vk;
use device_group_graph::{Cause, Graph, Kind, Placement, Resource, Step};
use device_group_plan::{PassPolicy, PassStatus};
use rustc_hash::FxHashMap;

use super::reasons::{explain, explain_obstacle, remedy};
use crate::{
    build::{Obstacle, Source},
    track::Resources,
};

/// All the steps of a frame that have one label.
#[derive(Clone)]
pub struct Pass {
    pub status: PassStatus,
    pub kind: Kind,
    pub remedy: &'static str,
    /// In a frame whose passes are timed, the largest resource that was sent for it, or else that it writes. It has
    /// the bytes sent, and a description.
    pub concerns: Option<(u64, String)>,
}

/// A frame's passes, in the order in which they first ran.
#[derive(Default, Clone)]
pub struct Passes {
    pub list: Vec<Pass>,
    /// Each label's place in the list.
    pub indices: FxHashMap<String, usize>,
    /// The same for the pipelines of dispatches that have no label.
    unlabelled: FxHashMap<vk::Pipeline, usize>,
}

impl Passes {
    /// Records how a step ran, and gives its pass's index if it is listed. Of several steps with one label, the least
    /// shared one is reported.
    pub(super) fn note(
        &mut self,
        graph: &Graph,
        step: &Step,
        source: &Source,
        placement: &Placement,
        resources: &Resources,
    ) -> Option<usize> {
        let gathered = placement.has_gathered;
        if !(gathered || matches!(step.kind, Kind::Pass | Kind::Dispatch)) || step.hints.is_internal
        {
            return None;
        }
        let devices = placement.drawing.or(placement.devices);
        let policy = match &step.domain {
            _ if devices.len() == 1 => PassPolicy::OneDevice,
            Some(_) if (placement.complete(step) & devices).len() < 2 => PassPolicy::Split,
            _ => PassPolicy::EveryDevice,
        };
        let at = match (step.label, step.kind, &step.domain) {
            ("", Kind::Dispatch, _) if let Some(&at) = self.unlabelled.get(&source.pipeline) => at,
            ("", Kind::Dispatch, _) => {
                let entry =
                    resources.compute_recipe(source.pipeline).map(|it| it.entry.to_string_lossy());
                let at = self.index(
                    &format!("(dispatch of {})", entry.unwrap_or_default()),
                    step.kind,
                    policy,
                );
                *self.unlabelled.entry(source.pipeline).or_insert(at)
            }
            ("", Kind::Pass, Some(it)) => {
                self.index(&format!("(pass at {}x{})", it.size.x, it.size.y), step.kind, policy)
            }
            ("", ..) => self.index("(copy)", step.kind, policy),
            (label, ..) => self.index(label, step.kind, policy),
        };
        let Pass { status: known, remedy: advice, .. } = &mut self.list[at];
        known.gathered |= gathered;
        if policy == PassPolicy::EveryDevice || known.policy == PassPolicy::OneDevice {
            known.policy = policy;
        }
        if known.reason.is_none() {
            let matters = |cause: &Cause| {
                policy == PassPolicy::EveryDevice
                    || matches!(
                        cause,
                        Cause::Divergence | Cause::CountsSamples | Cause::ListsBuiltOnce
                    )
            };
            let (cause, obstacle) = (
                placement.cause.filter(matters),
                source.obstacle.filter(|_| policy != PassPolicy::Split),
            );
            *advice = remedy(obstacle, cause, step.is_shadow_map());
            let fetched = || gathered.then(|| "it may read what another device wrote".to_owned());
            // That it is cheap to repeat is reason enough for running on every device.
            let cause =
                cause.filter(|&it| (obstacle, it) != (Some(Obstacle::Cheap), Cause::SharedState));
            let cause = cause.map(|it| explain(graph, it)).or_else(fetched);
            let obstacle =
                obstacle.map(|it| format!("it is not divided, because {}", explain_obstacle(it)));
            known.reason = obstacle
                .into_iter()
                .chain(cause)
                .reduce(|obstacle, cause| format!("{obstacle}; and {cause}"));
        }
        Some(at)
    }

    fn index(&mut self, label: &str, kind: Kind, policy: PassPolicy) -> usize {
        self.indices.get(label).copied().unwrap_or_else(|| {
            self.indices.insert(label.to_owned(), self.list.len());
            self.list.push(Pass {
                status: PassStatus::new(label, policy),
                kind,
                remedy: "",
                concerns: None,
            });
            self.list.len() - 1
        })
    }
}

impl Pass {
    /// Notes that this many bytes of a resource are sent for it, or with none that it writes that.
    pub(super) fn concern(&mut self, resource: Resource, bytes: u64, resources: &Resources) {
        self.status.bytes_sent += bytes;
        if self.concerns.as_ref().is_none_or(|(most, _)| bytes > *most) {
            self.concerns =
                resources.describe(resource).map(|it| (bytes, it)).or(self.concerns.take());
        }
    }
}
