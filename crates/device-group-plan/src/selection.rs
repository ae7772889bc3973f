//! Choosing the devices of a group.

use std::{collections::BTreeSet, fmt};

use parking_lot::Mutex;

#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// Where the group's devices come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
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
    /// # use device_group_plan::DeviceSelection;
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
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

/// Where a group's devices come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[non_exhaustive]
pub enum DeviceSource {
    /// The system's Vulkan driver.
    #[default]
    Hardware,
    /// Several GPUs, joined by `vklink`.
    Linked,
    /// One GPU, made into several devices by `vklink`.
    Virtual,
}

impl fmt::Display for DeviceSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hardware => "hardware",
            Self::Linked => "linked",
            Self::Virtual => "virtual",
        })
    }
}

/// A derived `Deserialize` would need the input to outlive the program, for `LinkedOnly`'s text.
#[cfg(feature = "serialize")]
mod stored {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Topology;

    #[derive(Serialize, Deserialize)]
    enum DeviceSelection {
        Auto,
        Single,
        Linked,
        LinkedOnly(String),
        Virtual { count: u32, topology: Topology },
    }

    impl Serialize for super::DeviceSelection {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let stored = match *self {
                Self::Auto => DeviceSelection::Auto,
                Self::Single => DeviceSelection::Single,
                Self::Linked => DeviceSelection::Linked,
                Self::LinkedOnly(gpus) => DeviceSelection::LinkedOnly(gpus.into()),
                Self::Virtual { count, topology } => DeviceSelection::Virtual { count, topology },
            };
            stored.serialize(serializer)
        }
    }

    impl<'de> Deserialize<'de> for super::DeviceSelection {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            Ok(match DeviceSelection::deserialize(deserializer)? {
                DeviceSelection::Auto => Self::Auto,
                DeviceSelection::Single => Self::Single,
                DeviceSelection::Linked => Self::Linked,
                DeviceSelection::LinkedOnly(gpus) => Self::linked_only(&gpus),
                DeviceSelection::Virtual { count, topology } => Self::Virtual { count, topology },
            })
        }
    }
}
