//! A placed graph in Graphviz's language.

use std::collections::BTreeMap;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use crate::{
    listing::{is_routine, place, title},
    program::Program,
    resource::ResourceId,
    spans,
    step::{Access, Graph},
};

/// A cluster, to go inside a `digraph`, with a node for each step but the routine ones. An edge leads from a
/// write to each read of it, and is dashed for a buffer. A step that has had to gather is filled. `name` must be
/// an identifier that no other cluster has.
pub fn graphviz(name: &str, graph: &Graph, program: &Program) -> String {
    let (mut text, mut edges) =
        (format!("  subgraph cluster_{name} {{\n    label=\"{name}\"\n"), BTreeMap::new());
    let mut writers = FxHashMap::<ResourceId, RangeMap<u64, usize>>::default();
    for (at, (step, placement)) in
        graph.iter().zip(&program.placements).enumerate().filter(|it| !is_routine(it.1.0))
    {
        let label = format!(
            "{}\n{}",
            title(step).replace('"', ""),
            place(step, placement).replace("  ", "\n")
        );
        let style = if placement.has_gathered { " style=filled" } else { "" };
        text += &format!("    {name}_{at} [shape=box label={label:?}{style}]\n");
        for read in step.uses_to(Access::Read) {
            for (_, &writer) in writers
                .get(&read.resource.id)
                .into_iter()
                .flat_map(|it| spans::within(it, &read.span))
            {
                *edges.entry((writer, at)).or_insert(false) |= read.resource.is_image();
            }
        }
        for write in step.uses_to(Access::Write) {
            writers.entry(write.resource.id).or_default().insert(write.span.clone(), at);
        }
    }
    for ((from, to), is_image) in edges {
        text += &format!(
            "    {name}_{from} -> {name}_{to}{}\n",
            if is_image { "" } else { " [style=dashed]" }
        );
    }
    text + "  }\n"
}
