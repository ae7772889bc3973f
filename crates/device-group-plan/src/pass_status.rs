//! What a renderer is told of how its passes ran.

use std::time::Duration;

use crate::MAX_DEVICES;
#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// How a render or compute pass ran.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[non_exhaustive]
pub struct PassStatus {
    /// The pass's wgpu label. One with none is named in brackets, by its entry point or its size.
    pub label: String,
    /// Where it ran.
    pub policy: PassPolicy,
    /// Whether pixels had to cross between devices first.
    pub gathered: bool,
    /// Whether each device skipped the parts of its meshes that could not touch that device's pixels.
    pub divides_geometry: bool,
    /// Why it was gathered for or ran in full on several devices, if it was. Under a split, also why a
    /// dispatch was not divided.
    pub reason: Option<String>,
    /// Its time on each device, with that of packing and unpacking what was sent for it. Passes are timed in one
    /// frame of 31, and this is zero until it has been.
    pub gpu_time: [Duration; MAX_DEVICES],
    /// The bytes that crossed between devices for it, in that frame.
    pub bytes_sent: u64,
}

/// Where a render pass runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[non_exhaustive]
pub enum PassPolicy {
    /// Each device draws its own area.
    Split,
    /// Several devices each draw all of it.
    EveryDevice,
    /// One device draws all of it.
    OneDevice,
}

impl PassStatus {
    /// A pass that needed no gather, and has no reason to give.
    pub fn new(label: &str, policy: PassPolicy) -> Self {
        let (gpu_time, bytes_sent) = Default::default();
        Self {
            label: label.to_owned(),
            policy,
            gathered: false,
            divides_geometry: false,
            reason: None,
            gpu_time,
            bytes_sent,
        }
    }
}
