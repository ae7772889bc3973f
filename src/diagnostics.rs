//! The paths under which the plugin publishes its timings to `bevy_diagnostic`, in milliseconds.

use bevy_diagnostic::DiagnosticPath;

use crate::MAX_DEVICES;

macro_rules! per_device {
    ($($index:literal)*) => { [$(DiagnosticPath::const_new(concat!("device_group/gpu_time/", $index))),*] };
}

/// Per device, its GPU time for a frame that it drew, with its share of gathering and presenting,
/// and whatever else held its drawing up.
pub static GPU_TIME: [DiagnosticPath; MAX_DEVICES] = per_device!(0 1 2 3 4 5 6 7);

/// The GPU time that a frame spent moving pixels between devices, summed over the devices.
pub const GATHER_TIME: DiagnosticPath = DiagnosticPath::const_new("device_group/gather_time");

/// The time from one frame to the next, each counted when it is both presented and finished. With vsync, frames that come in
/// a burst count as a refresh apart, as the display shows them.
pub const PRESENT_INTERVAL: DiagnosticPath =
    DiagnosticPath::const_new("device_group/present_interval");
