//! Why something that was asked for is not what runs.

use super::{capabilities::GroupPresentMode, mask::DeviceMask};

#[cfg(feature = "reflect")]
use crate::bevy_reflect;

/// Why a request was not met. `Display` gives a sentence for people.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "reflect", derive(bevy_reflect::Reflect))]
#[non_exhaustive]
pub enum Reason {
    /// The group lacks the mode.
    #[error("the device group does not offer {0}")]
    GroupLacksMode(GroupPresentMode),
    /// The window's surface lacks the mode at the moment.
    #[error("the window's surface does not offer {0}")]
    SurfaceLacksMode(GroupPresentMode),
    /// The present masks or rectangles do not let the mode show these devices.
    #[error("the present masks do not allow {0} for devices {1}")]
    MasksForbidMode(GroupPresentMode, DeviceMask),
    /// Fallback is forbidden, so the last plan that worked goes on.
    #[error("the request is refused, as fallback is forbidden; the last good plan keeps running")]
    Refused,
    /// No mode is left, and the window is not being presented.
    #[error("no permitted present mode is usable, so the window is not presented")]
    NothingUsable,
    /// The strategy needs two active devices.
    #[error("only one device is active, so it draws everything")]
    OneDevice,
    /// The active mask names devices that do not exist, which are left out.
    #[error("the active mask names devices {0}, which do not exist")]
    AbsentDevices(DeviceMask),
    /// The active mask names no device that exists, so all are used.
    #[error("the active mask names no device that exists, so all are used")]
    NoActiveDevice,
    /// The weights are unusable, so equal ones are used.
    #[error(
        "weights must be finite, not negative, one per device, and not all zero; equal ones are used"
    )]
    BadWeights,
    /// A camera's affinity names no active device, or none in common with a camera that it overlaps.
    #[error(
        "a camera's affinity names no active device, or none shared with a camera that it overlaps"
    )]
    AffinityNotMet,
    /// A camera blends over others whose devices do not cut it into rectangles.
    #[error(
        "a camera blends over cameras on different devices, so the window is divided as a whole"
    )]
    OverlappingCameras,
    /// The choice of devices changed after start-up.
    #[error("the choice of devices is fixed at start-up; restart to change it")]
    DevicesAreFixed,
    /// [`Strategy::Auto`](crate::Strategy::Auto) has found frames to be faster without these devices.
    #[error("devices {0} are left idle, because frames were no faster with them")]
    DoesNotPay(DeviceMask),
    /// The window has no pixels, as when it is minimised.
    #[error("the window has no area")]
    NoArea,
    /// The window exceeds the devices' framebuffer limit, and is not being presented.
    #[error("the window is larger than the devices' framebuffer limit, so it is not presented")]
    WindowTooLarge,
    /// The game uses Vulkan through wgpu's `as_hal` in a way that cannot be shared between devices. A
    /// note in `DeviceGroupStatus` names it.
    #[error("the game's own Vulkan calls cannot be followed, so only the first device draws")]
    RawVulkan,
    /// [`Strategy::Auto`](crate::Strategy::Auto) has had unlike GPUs draw the same frame, and they differed visibly.
    #[error(
        "the GPUs draw visibly different pictures, so they do not take turns, which would flicker"
    )]
    WouldFlicker,
    /// The window's display has stopped taking frames, as when it is covered. The other windows do not wait for it.
    #[error("the window takes no frames, so the other windows go on without it")]
    Stalled,
}

/// Adds a reason unless it is there already.
pub(super) fn note(reasons: &mut Vec<Reason>, reason: Reason) {
    if !reasons.contains(&reason) {
        reasons.push(reason);
    }
}
