//! What the plugin tells a game.

use std::time::Duration;

use bevy_ecs::{entity::Entity, reflect::ReflectResource, resource::Resource};
use bevy_math::UVec2;
use bevy_reflect::Reflect;

use crate::{
    AutoChoice, DeviceMask, DeviceSource, GroupPresentMode, GroupPresentModes, MAX_DEVICES,
    PassStatus, Reason, Strategy,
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
    /// How closely the windows keep together, while there are several.
    pub frame_lock: Option<FrameLockStatus>,
    /// How each image that cameras draw to is shared.
    pub images: Vec<ImageStatus>,
    /// How Bevy's render and compute passes ran in the last frame, one entry per label.
    pub passes: Vec<PassStatus>,
    /// What keeps the group from gaining more, in sentences: the three passes that waste the most time, each with its
    /// cause and what to change; that the group gains nothing, if so; and each mark that has no effect.
    pub advice: Vec<String>,
    /// How many frames have been presented.
    pub frames_presented: u64,
}

impl DeviceGroupStatus {
    /// One window's status, once it has been through a frame.
    pub fn window(&self, window: Entity) -> Option<&WindowStatus> {
        self.windows.iter().find(|status| status.window == window)
    }
}

/// How closely several windows keep to one frame. Their displays' refreshes are not aligned, so with vsync the skew
/// can be up to one refresh.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Reflect)]
#[non_exhaustive]
pub struct FrameLockStatus {
    /// The longest that one of the last 32 frames took from the first display to the last.
    pub skew: Duration,
    /// Frames are followed to the screens, which takes vsync and `VK_KHR_present_wait`. If not, the skew is only that
    /// of the present calls, and a display may lag by as many frames as its swapchain holds.
    pub waits_for_screens: bool,
}

/// What a device group can present.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Reflect)]
#[non_exhaustive]
pub struct GroupCapabilities {
    /// Every device of the group.
    pub devices: DeviceMask,
    /// Per device, whose images its presentation engine can show. Empty if it has no engine.
    pub present_masks: [DeviceMask; MAX_DEVICES],
    /// The group's present modes. A surface may offer fewer.
    pub modes: GroupPresentModes,
    /// The largest picture that the devices can render.
    pub max_framebuffer: UVec2,
}

impl GroupCapabilities {
    /// The devices that have a presentation engine.
    pub fn engines(&self) -> DeviceMask {
        let Self { devices, present_masks, .. } = *self;
        device_group_plan::GroupCapabilities { devices, present_masks, ..Default::default() }
            .engines()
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
    /// The devices whose monitors it is on, as far as the driver tells. Empty if it is on another GPU's.
    pub shown_by: DeviceMask,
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
