//! Telling the program what a group's weaker members cost it.

use std::fmt::Debug;

use super::{extensions, gpu::Gpu, limits::tighten_limits};

/// A sentence for each member that slows transfers, or that lacks something of the first member's.
pub(crate) fn notes(gpus: &[Gpu]) -> Vec<String> {
    let mut notes = Vec::new();
    for (index, gpu) in gpus.iter().enumerate() {
        let member = format!("device {index} ({})", gpu.name());
        if gpu.import_alignment.is_none() {
            notes.push(format!(
                "{member} cannot import host memory, so it takes a slower route, on which the CPU \
                 copies what it sends and receives"
            ));
        }
        let losses = losses(&gpus[0], gpu);
        if !losses.is_empty() {
            notes.push(format!("{member} costs the group {}", losses.join("; ")));
        }
    }
    notes
}

fn losses(first: &Gpu, other: &Gpu) -> Vec<String> {
    let mut limits = first.limits;
    tighten_limits(&mut limits, &other.limits);
    let features = changes(&first.features, &other.features).filter(|(_, value)| value == "0");
    let lowered = changes(&first.limits, &limits).filter(|(name, _)| name.starts_with("max_"));
    let offered = extensions::of_device(first.device_extensions.clone(), false);
    let offered = offered.iter().filter_map(|it| it.extension_name_as_c_str().ok());
    let lacking = offered.filter(|name| !extensions::has(&other.device_extensions, name));
    let lists: [(&str, Vec<String>); 3] = [
        ("the features", features.map(|(name, _)| name).collect()),
        ("the extensions", lacking.map(|name| name.to_string_lossy().into_owned()).collect()),
        ("any more than", lowered.map(|(name, value)| format!("{name}={value}")).collect()),
    ];
    let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
    lists.map(|(what, list)| format!("{what} {}", list.join(", "))).collect()
}

/// The fields of `new` that differ from `old`'s. Only `Debug` knows their names.
fn changes<T: Debug>(old: &T, new: &T) -> impl Iterator<Item = (String, String)> {
    let fields = |value: &T| -> Vec<(String, String)> {
        let text = format!("{value:#?}");
        let pairs = text.lines().filter_map(|line| line.trim().strip_suffix(',')?.split_once(": "));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    };
    fields(old).into_iter().zip(fields(new)).filter_map(|(old, new)| (old != new).then_some(new))
}
