//! What the plugin tells a game.

use std::fmt;

use bevy_ecs::{entity::Entity, reflect::ReflectResource, resource::Resource};
use bevy_reflect::Reflect;

use crate::{
    AutoChoice, DeviceMask, GroupCapabilities, GroupPresentMode, GroupPresentModes, Reason,
    Strategy,
};

/// What is in use, and why. The plugin rewrites it every frame; a game only reads it.
#[derive(Resource, Debug, Clone, PartialEq, Default, Reflect)]
#[reflect(Resource)]
#[non_exhaustive]
pub struct DeviceGroupStatus {
    /// Why the plugin is not rendering, if it is not: it stands aside for stock Bevy, or has failed.
    pub inactive: Option<String>,
    /// Where the devices come from.
    pub source: DeviceSource,
    /// The devices' names, by index.
    pub devices: Vec<String>,
    /// A sentence for each GPU that linking leaves out, that takes a slower route, that costs the group
    /// features or limits which the first GPU has, or whose memory is nearly full. There is also one if
    /// the game's own Vulkan calls keep it to one device.
    pub notes: Vec<String>,
    /// What the group can present.
    pub capabilities: GroupCapabilities,
    /// Why [`Strategy::Auto`] chose what it did, if it is in use.
    pub auto_choice: Option<AutoChoice>,
    /// What was negotiated for each window.
    pub windows: Vec<WindowStatus>,
    /// How each image that cameras draw to is shared.
    pub images: Vec<ImageStatus>,
    /// How Bevy's render passes ran in the last frame, one entry per label.
    pub passes: Vec<PassStatus>,
    /// How many frames have been presented.
    pub frames_presented: u64,
}

impl DeviceGroupStatus {
    /// One window's status, once it has been through a frame.
    pub fn window(&self, window: Entity) -> Option<&WindowStatus> {
        self.windows.iter().find(|status| status.window == window)
    }
}

/// Where a group's devices come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Reflect)]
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

/// What was negotiated for one window.
#[derive(Debug, Clone, PartialEq, Reflect)]
#[non_exhaustive]
pub struct WindowStatus {
    /// The window.
    pub window: Entity,
    /// The strategy in use. Never [`Strategy::Auto`].
    pub strategy: Strategy,
    /// The mode in use, or `None` if the window is not being presented.
    pub mode: Option<GroupPresentMode>,
    /// The modes that the group, the surface and the swapchain all have.
    pub offered_modes: GroupPresentModes,
    /// The devices that may draw.
    pub active: DeviceMask,
    /// The last present's device mask.
    pub present_mask: DeviceMask,
    /// Whether the last frame's pixels crossed between devices to be presented.
    pub peer_copy: bool,
    /// One for each request that was not met.
    pub reasons: Vec<Reason>,
}

/// How an image that cameras draw to is shared.
#[derive(Debug, Clone, PartialEq, Reflect)]
#[non_exhaustive]
pub struct ImageStatus {
    /// The cameras, in drawing order.
    pub cameras: Vec<Entity>,
    /// The strategy in use. Never [`Strategy::Auto`].
    pub strategy: Strategy,
    /// The devices that drew it in the last frame.
    pub devices: DeviceMask,
    /// One for each request that was not met.
    pub reasons: Vec<Reason>,
}

/// How a render or compute pass ran.
#[derive(Debug, Clone, PartialEq, Eq, Reflect)]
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Reflect)]
#[non_exhaustive]
pub enum PassPolicy {
    /// Each device draws its own area.
    Split,
    /// Several devices each draw all of it.
    EveryDevice,
    /// One device draws all of it.
    OneDevice,
}
