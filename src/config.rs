//! The resources through which a game steers the plugin.

use std::{collections::BTreeSet, path::PathBuf};

use bevy_ecs::{reflect::ReflectResource, resource::Resource};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};
use parking_lot::Mutex;

use crate::{DeviceMask, GroupPresentMode, SplitAxis, Strategy};

/// Which devices to use, and how they share the work.
///
/// A change takes effect within the frames in flight, except to [`devices`](Self::devices).
#[derive(Resource, Debug, Clone, PartialEq, Reflect)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct DeviceGroupConfig {
    /// The devices of the group. Read once, before the first frame.
    pub devices: DeviceSelection,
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

/// Where the group's devices come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Reflect)]
#[non_exhaustive]
pub enum DeviceSelection {
    /// The largest hardware group that can present, else the best single GPU.
    #[default]
    Auto,
    /// The best single GPU.
    Single,
    /// The machine's unbridged GPUs, alike or not, joined by `vklink`. Software drivers are left out
    /// unless there is nothing else, and so is an integrated GPU beside a discrete one. A GPU that is
    /// left out still shows the window if the display is plugged into it.
    Linked,
    /// As [`Linked`](Self::Linked), with these GPUs in this order: `"0,2"` by the numbers that the
    /// `report` example shows, or `"radeon,geforce"` by parts of their names, in any letter case.
    /// [`linked_only`](Self::linked_only) takes text that is known only at run time.
    LinkedOnly(&'static str),
    /// Devices that `vklink` makes on one GPU, for development and tests.
    Virtual {
        /// How many, from 1 to 8.
        count: u32,
        /// How they are wired to the display.
        topology: Topology,
    },
}

impl DeviceSelection {
    /// [`LinkedOnly`](Self::LinkedOnly), from any text, such as a settings file's. Each different text is
    /// kept until the program ends.
    ///
    /// ```
    /// # use bevy_device_group::DeviceSelection;
    /// let chosen = ["radeon", "geforce"].join(",");
    /// assert_eq!(DeviceSelection::linked_only(&chosen), DeviceSelection::LinkedOnly("radeon,geforce"));
    /// ```
    pub fn linked_only(gpus: &str) -> Self {
        static KEPT: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
        let mut kept = KEPT.lock();
        let gpus = kept.get(gpus).copied().unwrap_or_else(|| gpus.to_owned().leak());
        kept.insert(gpus);
        Self::LinkedOnly(gpus)
    }
}

/// How virtual devices are wired to the display.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Reflect)]
#[non_exhaustive]
pub enum Topology {
    /// Device 0 can present from all: LOCAL, REMOTE and SUM.
    #[default]
    Bridge,
    /// Device 0 can present only from itself: LOCAL.
    Peer,
    /// Each device presents one column of the surface: LOCAL and LOCAL_MULTI_DEVICE.
    Wall,
}

/// How much of the work each device gets.
#[derive(Debug, Clone, PartialEq, Default, Reflect)]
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
