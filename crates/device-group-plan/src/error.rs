//! Errors that stop the plugin.

#[cfg(feature = "vulkan")]
use ash::vk;

use crate::BrokenRule;

/// Why the plugin cannot start or go on. It logs the error, and the app exits with a failure, unless the game
/// has left the choice of devices to the plugin and can go on as stock Bevy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceGroupError {
    /// An environment variable has a value that it cannot take.
    #[error("{name} is `{value}`; the valid values are {valid}")]
    Variable {
        /// The environment variable's name.
        name: &'static str,
        /// What it holds.
        value: String,
        /// What it may hold.
        valid: String,
    },
    /// The machine has no Vulkan loader, or no driver behind it.
    #[error(
        "Vulkan is not available ({0}). Install the Vulkan driver for your GPU; on Debian or Ubuntu \
         that is `apt install libvulkan1 mesa-vulkan-drivers`"
    )]
    NoDriver(String),
    /// `vklink` could not build the virtual or linked group.
    #[error("the device group could not be built: {0}")]
    Link(String),
    /// The list of which GPU drives which monitor has a name that matches nothing.
    #[error("in DEVICE_GROUP_DISPLAYS or DeviceGroupConfig::displays, {0}")]
    Displays(String),
    /// The driver lacks something that the plugin needs.
    #[error("{0}")]
    Unsupported(&'static str),
    /// The app is put together in a way that cannot work. The text gives the fix.
    #[error("{0}")]
    Setup(&'static str),
    /// Going on would break a rule of the Vulkan specification.
    #[error(transparent)]
    Rule(#[from] BrokenRule),
    /// A Vulkan call failed.
    #[cfg(feature = "vulkan")]
    #[error("{call} failed: {result} ({result:?})")]
    Vulkan {
        /// The Vulkan function's name.
        call: &'static str,
        /// What it returned.
        result: vk::Result,
    },
    /// A `Painter`, or wgpu, could not be set up on the group.
    #[error("the renderer could not be set up on the device group: {0}")]
    Renderer(String),
}

#[cfg(feature = "vulkan")]
impl DeviceGroupError {
    /// What the Vulkan call returned, if it is such a call that failed.
    pub fn vulkan_result(&self) -> Option<vk::Result> {
        match self {
            Self::Vulkan { result, .. } => Some(*result),
            _ => None,
        }
    }

    /// Whether the logical device is lost, and so has to be made again.
    pub fn is_device_lost(&self) -> bool {
        self.vulkan_result() == Some(vk::Result::ERROR_DEVICE_LOST)
    }
}
