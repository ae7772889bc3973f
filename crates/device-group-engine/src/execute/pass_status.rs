//! Telling the game how each pass ran.

use device_group_graph::{Cause, Graph, Kind, Placement, Step};
use device_group_plan::{PassPolicy, PassStatus};
use rustc_hash::FxHashMap;

use crate::build::Obstacle;

/// A frame's passes, one for each label, in the order in which they first ran.
#[derive(Default)]
pub struct Passes {
    list: Vec<PassStatus>,
    /// Each label's place in the list.
    indices: FxHashMap<String, usize>,
}

impl Passes {
    pub fn into_list(self) -> Vec<PassStatus> {
        self.list
    }

    /// Records how a step ran. Of several passes with one label, the least shared one is reported.
    pub(super) fn note(
        &mut self,
        graph: &Graph,
        step: &Step,
        placement: &Placement,
        obstacle: Option<Obstacle>,
    ) {
        let gathered = placement.has_gathered;
        if (step.label.is_empty() && step.kind != Kind::Pass) || step.hints.is_internal {
            return;
        }
        let devices = placement.drawing.or(placement.devices);
        let policy = match &step.domain {
            _ if devices.len() == 1 => PassPolicy::OneDevice,
            Some(_) if (placement.complete(step) & devices).len() < 2 => PassPolicy::Split,
            _ => PassPolicy::EveryDevice,
        };
        let label = if step.label.is_empty() { "(no label)" } else { step.label };
        let at = self.indices.get(label).copied().unwrap_or_else(|| {
            self.indices.insert(label.to_owned(), self.list.len());
            self.list.push(PassStatus::new(label, policy));
            self.list.len() - 1
        });
        let known = &mut self.list[at];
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
            let fetched = || gathered.then(|| "it may read what another device wrote".to_owned());
            let cause =
                placement.cause.filter(matters).map(|it| explain(graph, it)).or_else(fetched);
            let obstacle = obstacle.filter(|_| policy != PassPolicy::Split).map(explain_obstacle);
            let both = obstacle
                .map(|it| format!("it is not divided, because {it}"))
                .into_iter()
                .chain(cause);
            known.reason = both.reduce(|obstacle, cause| format!("{obstacle}; and {cause}"));
        }
    }
}

fn explain(graph: &Graph, cause: Cause) -> String {
    let name = |reader: usize| {
        let reader = graph[reader].label;
        if reader.is_empty() { "a later step".to_owned() } else { format!("`{reader}`") }
    };
    match cause {
        Cause::SharedState => "it writes buffers, which must be alike on every device".into(),
        Cause::Lists => "it builds lists, which each device that draws needs".into(),
        Cause::ListsBuiltOnce => {
            "it builds lists that cost less to send than to build again".into()
        }
        Cause::Immovable => "it writes an image that cannot be sent between devices".into(),
        Cause::Divergence => {
            "what it stores could differ between devices, so one stores for all".into()
        }
        Cause::CountsSamples => "it has occlusion queries, so one device draws all of it".into(),
        Cause::ReadBy(reader) => format!("{} may read any of its pixels", name(reader)),
        Cause::MultisampledFor(reader) => {
            format!(
                "{} may read any of its pixels, and multisampled ones are costly to gather",
                name(reader)
            )
        }
        Cause::MultisampledHistory => {
            "the next frame reads its pixels, and multisampled ones are costly to gather".into()
        }
        Cause::NoKnownReader => "nothing in the frame shows which of its pixels are needed".into(),
    }
}

fn explain_obstacle(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Atomics => "it has atomics",
        Obstacle::Indirect => "its workgroups are counted on the GPU",
        Obstacle::Depth => {
            "it has several layers of invocations, and stores to a buffer or reads `num_workgroups`"
        }
        Obstacle::NotFollowed => "its shader could not be followed",
        Obstacle::StoresElsewhere => "an invocation may store to another's texel or element",
        Obstacle::ReadsElsewhere => "an invocation may read what another stores",
        Obstacle::UnknownRows => {
            "the length of a row is in a uniform whose value the host does not have"
        }
        Obstacle::Unguarded => {
            "invocations past the end of a row or of a buffer are not kept out of it"
        }
        Obstacle::Sizes => "it stores to textures of different sizes",
        Obstacle::StoresNothing => "it stores nothing",
        Obstacle::NewCount => "it reads `num_workgroups`, which has just changed",
        Obstacle::Cheap => "it costs less to repeat than its results do to send",
    }
}
