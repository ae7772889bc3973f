//! What a renderer is told of how its passes ran.

#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// How a render or compute pass ran.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[non_exhaustive]
pub struct PassStatus {
    /// The pass's wgpu label.
    pub label: String,
    /// Where it ran.
    pub policy: PassPolicy,
    /// Whether pixels had to cross between devices first.
    pub gathered: bool,
    /// Why it was gathered for or ran in full on several devices, if it was. Under a split, also why a
    /// dispatch was not divided.
    pub reason: Option<String>,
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
        Self { label: label.to_owned(), policy, gathered: false, reason: None }
    }
}
