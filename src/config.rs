//! The resources through which a game steers the plugin.

use std::path::PathBuf;

use bevy_ecs::{reflect::ReflectResource, resource::Resource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

use crate::{DeviceMask, DeviceSelection, GroupPresentMode, SplitAxis, Strategy};

/// Which devices to use, and how they share the work.
///
/// A change takes effect within the frames in flight, except to [`devices`](Self::devices).
#[derive(Resource, Debug, Clone, PartialEq, Reflect)]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize), serde(default))]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct DeviceGroupConfig {
    /// The devices of the group. Read once, before the first frame.
    pub devices: DeviceSelection,
    /// Which GPU each monitor is plugged into, where the system cannot tell or tells wrongly: pairs of a monitor's name,
    /// and a GPU as in [`DeviceSelection::LinkedOnly`]. The `report` example shows both. Only linked GPUs need it.
    pub displays: Vec<(String, String)>,
    /// The devices that draw. The others may still present.
    pub active: DeviceMask,
    /// How the active devices share the work.
    pub strategy: Strategy,
    /// Which way [`Strategy::Split`] cuts.
    pub split_axis: SplitAxis,
    /// How much each device gets.
    pub balancing: Balancing,
    /// Spaces the frames of [`Strategy::Alternate`] evenly.
    pub pacing: bool,
    /// How many frames the devices may have unfinished, from 1 to 16. `None` is 2, or 3 in a
    /// split over more than four devices, or in [`Strategy::Alternate`] one more than the active devices.
    pub frames_in_flight: Option<u32>,
    /// While set, each device's work is written to this file in Chrome's trace format.
    pub trace: Option<PathBuf>,
    /// Lets the devices skip work by what is known of Bevy's own shaders. Turn it off to see whether
    /// that is the cause of a wrong picture. Frames are then much slower, and can stay so until a restart.
    pub hints: bool,
}

impl Default for DeviceGroupConfig {
    fn default() -> Self {
        Self {
            devices: DeviceSelection::Auto,
            displays: Vec::new(),
            active: DeviceMask::ALL,
            strategy: Strategy::Auto,
            split_axis: SplitAxis::Rows,
            balancing: Balancing::Measured,
            pacing: true,
            frames_in_flight: None,
            trace: None,
            hints: true,
        }
    }
}

impl DeviceGroupConfig {
    /// Sets [`devices`](Self::devices).
    #[must_use]
    pub fn with_devices(self, devices: DeviceSelection) -> Self {
        Self { devices, ..self }
    }

    /// Adds to [`displays`](Self::displays).
    #[must_use]
    pub fn with_display(mut self, monitor: impl Into<String>, gpu: impl ToString) -> Self {
        self.displays.push((monitor.into(), gpu.to_string()));
        self
    }

    /// Sets [`strategy`](Self::strategy).
    #[must_use]
    pub fn with_strategy(self, strategy: Strategy) -> Self {
        Self { strategy, ..self }
    }

    /// Sets [`split_axis`](Self::split_axis).
    #[must_use]
    pub fn with_split_axis(self, split_axis: SplitAxis) -> Self {
        Self { split_axis, ..self }
    }

    /// Sets [`balancing`](Self::balancing).
    #[must_use]
    pub fn with_balancing(self, balancing: Balancing) -> Self {
        Self { balancing, ..self }
    }
}

/// How much of the work each device gets.
#[derive(Debug, Clone, PartialEq, Default, Reflect)]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Balancing {
    /// Split lines and camera assignments follow measured GPU time.
    #[default]
    Measured,
    /// Stripes follow these weights, one per device of the group; none means equal stripes. Cameras
    /// are spread by their size.
    Weights(Vec<f32>),
}

/// The present modes that a game wants.
#[derive(Resource, Debug, Clone, PartialEq, Eq, Reflect)]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize), serde(default))]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct PresentModeRequest {
    /// In order of preference. Empty leaves the choice to the plugin.
    pub modes: Vec<GroupPresentMode>,
    /// If none of the modes is usable, the plugin picks another. Without this it refuses the
    /// request, and the last plan that worked keeps running.
    pub allow_fallback: bool,
}

impl Default for PresentModeRequest {
    fn default() -> Self {
        Self::automatic()
    }
}

impl PresentModeRequest {
    /// The best mode for the strategy.
    pub fn automatic() -> Self {
        Self::prefer([])
    }

    /// The first usable of `modes`, else the best for the strategy.
    pub fn prefer(modes: impl IntoIterator<Item = GroupPresentMode>) -> Self {
        Self { modes: modes.into_iter().collect(), allow_fallback: true }
    }

    /// The first usable of `modes`, and no other.
    pub fn require(modes: impl IntoIterator<Item = GroupPresentMode>) -> Self {
        Self { allow_fallback: false, ..Self::prefer(modes) }
    }
}

#[cfg(all(test, feature = "serialize"))]
mod tests {
    use super::*;

    #[test]
    fn settings_survive_a_file_and_missing_ones_keep_their_defaults() {
        let config = DeviceGroupConfig::default()
            .with_devices(DeviceSelection::Linked)
            .with_strategy(Strategy::PerCamera)
            .with_balancing(Balancing::Weights(vec![1.0, 2.5]));
        let settings = (config, PresentModeRequest::require([GroupPresentMode::Sum]));
        let text = serde_json::to_string(&settings).unwrap();
        assert_eq!(serde_json::from_str(&text).ok(), Some(settings));
        let partial: DeviceGroupConfig = serde_json::from_str(r#"{"strategy": "Split"}"#).unwrap();
        assert_eq!(partial, DeviceGroupConfig::default().with_strategy(Strategy::Split));
    }
}
