//! Looking at a machine's device groups without starting an app.

use std::{fmt, time::Duration};

use bevy_math::IRect;

use crate::{DeviceGroupError, DeviceSelection, DeviceSource, GroupCapabilities, platform};

/// A device group that the plugin could use.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct GroupInfo {
    /// Where the devices come from.
    pub source: DeviceSource,
    /// The devices' names, by index.
    pub devices: Vec<String>,
    /// Whether the driver renders on the CPU.
    pub software: bool,
    /// As [`DeviceGroupStatus::notes`](crate::DeviceGroupStatus::notes).
    pub notes: Vec<String>,
    /// What the group can present.
    pub capabilities: GroupCapabilities,
    /// What each device can do with each other device's memory.
    pub peers: Vec<PeerFeatures>,
}

/// What one device can do with another's instance of a heap.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerFeatures {
    /// The memory heap.
    pub heap: u32,
    /// The device that accesses the memory.
    pub local: u32,
    /// The device that holds it.
    pub remote: u32,
    /// What is allowed.
    #[cfg(vulkan)]
    pub features: ash::vk::PeerMemoryFeatureFlags,
}

/// Lists the groups that `selection` chooses from, the one that the plugin would take first.
pub fn survey(selection: DeviceSelection) -> Result<Vec<GroupInfo>, DeviceGroupError> {
    platform::survey(selection)
}

/// A monitor, and the GPU that it is plugged into.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct MonitorInfo {
    /// The name by which a wall and `DEVICE_GROUP_DISPLAYS` know it.
    pub name: String,
    /// Its pixels on the desktop, where the system tells them.
    pub rect: Option<IRect>,
    /// The GPU's number, as in [`DeviceSelection::LinkedOnly`], and its name. `None` if the system cannot tell.
    pub gpu: Option<(usize, String)>,
}

impl fmt::Display for MonitorInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.name)?;
        if let Some(rect) = self.rect {
            write!(f, ", {}x{} at {},{}", rect.width(), rect.height(), rect.min.x, rect.min.y)?;
        }
        match &self.gpu {
            Some((number, name)) => write!(f, ": on GPU {number}, {name}"),
            None => write!(
                f,
                ": its GPU is not known; DEVICE_GROUP_DISPLAYS={}=GPU names it",
                self.name
            ),
        }
    }
}

/// Lists the monitors, each with its GPU as the system or `DEVICE_GROUP_DISPLAYS` gives it.
pub fn monitors() -> Result<Vec<MonitorInfo>, DeviceGroupError> {
    platform::monitors()
}

/// How fast one device's pixels reach another.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct LinkSpeed {
    /// The sending device.
    pub from: usize,
    /// The receiving device.
    pub to: usize,
    /// From the start of a copy to its arrival. Through host memory, that is two links in turn.
    pub bytes_per_second: f64,
    /// From the submit of a copy of a few bytes until the host sees its arrival.
    pub latency: Duration,
    /// How much later a batch of the receiver's ends if it follows one of the sender's, and not one of its own.
    pub wait: Duration,
    /// The calling thread's time in `vkQueueSubmit`, for an empty batch of the sender's.
    pub submit: Duration,
}

/// Times copies to and from device 0 of the group that `selection` chooses. It takes some tens of
/// milliseconds a device.
pub fn measure_links(selection: DeviceSelection) -> Result<Vec<LinkSpeed>, DeviceGroupError> {
    platform::measure_links(selection)
}
