//! Telling the game how each pass ran.

use super::{
    known_passes,
    placement::{Cause, Place},
    steps::Step,
};
use crate::{PassPolicy, PassStatus};

/// Adds a step to the frame's list. Of passes with one label, the least shared one stands for all.
pub fn note(passes: &mut Vec<PassStatus>, step: &Step, place: &Place, gathered: bool) {
    if (step.label.is_empty() && step.pass.is_none()) || known_passes::is_internal(step.label) {
        return;
    }
    let devices = place.drawing.or(place.devices);
    let policy = match &step.pass {
        _ if devices.len() == 1 => PassPolicy::OneDevice,
        Some(pass) if (place.area.complete(pass.size) & devices).len() < 2 => PassPolicy::Split,
        _ => PassPolicy::EveryDevice,
    };
    let reason = match place.cause.filter(|_| policy == PassPolicy::EveryDevice) {
        Some(cause) => Some(explain(cause)),
        None => gathered.then(|| "it may read pixels that another device drew".to_owned()),
    };
    let label = if step.label.is_empty() { "(no label)" } else { step.label };
    match passes.iter_mut().find(|known| known.label == label) {
        None => passes.push(PassStatus { label: label.to_owned(), policy, gathered, reason }),
        Some(known) => {
            known.gathered |= gathered;
            known.reason = known.reason.take().or(reason);
            if policy == PassPolicy::EveryDevice || known.policy == PassPolicy::OneDevice {
                known.policy = policy;
            }
        }
    }
}

fn explain(cause: Cause) -> String {
    let name = |reader: &str| {
        if reader.is_empty() { "a later step".to_owned() } else { format!("`{reader}`") }
    };
    match cause {
        Cause::SharedState => {
            "it writes buffers or queries, which must be alike on every device".into()
        }
        Cause::ReadBy(reader) => format!("{} may read any of its pixels", name(reader)),
        Cause::MultisampledFor(reader) => format!(
            "{} may read any of its pixels, and multisampled ones cannot be gathered",
            name(reader)
        ),
        Cause::MultisampledHistory => {
            "the next frame reads its pixels, and multisampled ones cannot be gathered".into()
        }
        Cause::NoKnownReader => "nothing in the frame shows which of its pixels are needed".into(),
    }
}
