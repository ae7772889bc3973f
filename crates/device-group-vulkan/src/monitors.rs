//! The desktop's monitors, and the GPUs that they are plugged into.

use device_group_plan::DeviceGroupError;
pub use vklink::{Desktop, Monitor};

use super::Result;

/// The monitors' names, for an error message.
pub fn names(monitors: &[Monitor]) -> String {
    let names = Vec::from_iter(monitors.iter().map(|monitor| &*monitor.name));
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

/// Checks that each of the user's `displays` names one of the monitors.
pub fn check_names(displays: &[(String, String)], monitors: &[Monitor]) -> Result<()> {
    let unknown = displays.iter().find(|(name, _)| !monitors.iter().any(|it| it.is_named(name)));
    unknown.map_or(Ok(()), |(name, _)| {
        let problem = format!("`{name}` matches no monitor. The monitors are: {}", names(monitors));
        Err(DeviceGroupError::Displays(problem))
    })
}

/// For each monitor, the number and the name of its GPU, if that is known.
pub fn gpus_of(
    monitors: &[Monitor],
    displays: &[(String, String)],
) -> Result<Vec<Option<(usize, String)>>> {
    check_names(displays, monitors)?;
    let gpus = vklink::gpus().map_err(wrong_displays)?;
    let numbers = vklink::gpus_of(monitors, displays).map_err(wrong_displays)?;
    Ok(numbers.into_iter().map(|at| Some((at?, gpus.get(at?)?.name.clone()))).collect())
}

pub(crate) fn wrong_displays(error: vklink::Error) -> DeviceGroupError {
    match error {
        vklink::Error::NoDriver(cause) => DeviceGroupError::NoDriver(cause),
        other => DeviceGroupError::Displays(other.to_string()),
    }
}
