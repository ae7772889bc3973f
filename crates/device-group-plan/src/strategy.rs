//! The ways to share frames, and the rule that picks one.

use std::fmt;

#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// How the devices share the work.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Strategy {
    /// Picked from the topology, the cameras, their effects and the frame rate: see [`AutoChoice`].
    #[default]
    Auto,
    /// One device draws everything.
    Single,
    /// Each device draws a stripe of every camera.
    Split,
    /// The devices take turns at whole frames.
    Alternate,
    /// Each camera is drawn by one device.
    PerCamera,
}

impl Strategy {
    /// Each strategy, with its name in variables and flags.
    pub const NAMES: [(&'static str, Self); 5] = [
        ("auto", Self::Auto),
        ("single", Self::Single),
        ("split", Self::Split),
        ("alternate", Self::Alternate),
        ("per-camera", Self::PerCamera),
    ];
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].0)
    }
}

/// Which way a split frame is cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum SplitAxis {
    /// Horizontal stripes, the lowest device at the top.
    #[default]
    Rows,
    /// Vertical stripes, the lowest device at the left.
    Columns,
}

/// Why [`Strategy::Auto`] chose what it did. A rule makes a guess. Where the displays hang on one device and do not set
/// the frame rate, the other strategies are then timed too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[non_exhaustive]
pub enum AutoChoice {
    /// Only one device is active, so it draws alone.
    #[error("only one device is active")]
    OneDevice,
    /// Split, along the displays' edges. The window may be a wall's.
    #[error("several devices each show a part of a window")]
    SeveralDisplays,
    /// Alternate, where such an effect needs no gather.
    #[error("an effect reads neighbouring pixels, and none reads the last frame")]
    NeighbourEffects,
    /// Per-camera, because there are separate cameras to give the devices.
    #[error("there are separate cameras to give the devices")]
    SeveralCameras,
    /// Split, because no other rule applies and a split adds no latency.
    #[error("splitting adds no latency")]
    LowestLatency,
    /// One device alone was timed as the fastest, or is being timed.
    #[error("one device is the fastest, or is being timed")]
    TimedSingle,
    /// A split was timed as the fastest, or is being timed.
    #[error("a split is the fastest, or is being timed")]
    TimedSplit,
    /// Alternate frames were timed as the fastest, or are being timed.
    #[error("alternate frames are the fastest, or are being timed")]
    TimedAlternate,
    /// A device per camera was timed as the fastest, or is being timed.
    #[error("a device per camera is the fastest, or is being timed")]
    TimedPerCamera,
    /// Per-camera, with each camera on the device that shows its window.
    #[error("the windows are shown by several devices")]
    WindowsOnSeveralDevices,
}

/// What the last frame's passes read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Effects {
    /// A pass has read other pixels of a camera's picture than its own.
    pub read_neighbours: bool,
    /// A pass has read what the frame before left of a camera's picture.
    pub read_history: bool,
}

impl AutoChoice {
    pub(crate) fn new(
        devices: usize,
        several_displays: bool,
        separate_cameras: usize,
        has_window: bool,
        effects: Effects,
    ) -> Self {
        if devices == 1 {
            Self::OneDevice
        } else if several_displays {
            Self::SeveralDisplays
        } else if separate_cameras > 1 && !has_window {
            Self::SeveralCameras
        } else if effects.read_neighbours && !effects.read_history {
            Self::NeighbourEffects
        } else if separate_cameras >= devices && !effects.read_neighbours {
            Self::SeveralCameras
        } else {
            Self::LowestLatency
        }
    }

    pub(crate) fn timed(strategy: Strategy) -> Self {
        match strategy {
            Strategy::Auto | Strategy::Single => Self::TimedSingle,
            Strategy::Split => Self::TimedSplit,
            Strategy::Alternate => Self::TimedAlternate,
            Strategy::PerCamera => Self::TimedPerCamera,
        }
    }

    /// The strategy that this choice stands for.
    pub fn strategy(self) -> Strategy {
        match self {
            Self::OneDevice | Self::TimedSingle => Strategy::Single,
            Self::SeveralDisplays | Self::LowestLatency | Self::TimedSplit => Strategy::Split,
            Self::NeighbourEffects | Self::TimedAlternate => Strategy::Alternate,
            Self::SeveralCameras | Self::TimedPerCamera | Self::WindowsOnSeveralDevices => {
                Strategy::PerCamera
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_follows_its_documented_rule() {
        let (plain, bloom) =
            (Effects::default(), Effects { read_neighbours: true, read_history: false });
        let taa = Effects { read_history: true, ..bloom };
        let pick = |devices, displays, cameras, effects| {
            AutoChoice::new(devices, displays, cameras, true, effects).strategy()
        };
        assert_eq!(pick(1, true, 4, bloom), Strategy::Single);
        assert_eq!(pick(2, true, 2, bloom), Strategy::Split);
        assert_eq!(pick(2, false, 2, bloom), Strategy::Alternate);
        assert_eq!(pick(2, false, 2, plain), Strategy::PerCamera);
        assert_eq!(pick(3, false, 2, plain), Strategy::Split);
        assert_eq!(pick(2, false, 2, taa), Strategy::Split);
        assert_eq!(AutoChoice::new(4, false, 3, false, bloom), AutoChoice::SeveralCameras);
    }
}
