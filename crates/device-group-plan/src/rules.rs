//! Vulkan's valid-usage rules, as types that exist only when the rules hold.

use glam::UVec2;

use super::{
    MAX_DEVICES,
    capabilities::{GroupCapabilities, GroupPresentMode, GroupPresentModes},
    layout::Areas,
    mask::DeviceMask,
};
use crate::rect::URect;

/// A valid-usage rule that a call would have broken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{what} ({vuid})")]
#[non_exhaustive]
pub struct BrokenRule {
    /// The rule's identifier in the Vulkan specification.
    pub vuid: &'static str,
    /// What was wrong.
    pub what: &'static str,
}

macro_rules! rule {
    ($holds:expr, $($vuid:literal)+, $what:literal) => {
        if !$holds {
            return Err(BrokenRule { vuid: concat!("VUID-", $($vuid),+), what: $what });
        }
    };
}

/// The mask and mode of one acquire and its present, which share the mask (01302).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ValidPresent {
    mode: GroupPresentMode,
    mask: DeviceMask,
}

impl ValidPresent {
    /// Checks a present's mode and mask against what the group and the swapchain allow.
    pub fn new(
        group: &GroupCapabilities,
        swapchain: GroupPresentModes,
        mode: GroupPresentMode,
        mask: DeviceMask,
    ) -> Result<Self, BrokenRule> {
        rule!(
            group.devices.includes(mask),
            "VkAcquireNextImageInfoKHR-deviceMask-01290",
            "the mask names an absent device"
        );
        rule!(!mask.is_empty(), "VkAcquireNextImageInfoKHR-deviceMask-01291", "the mask is zero");
        let (one, engines, reached) =
            (mask.len() == 1, group.engines().includes(mask), group.one_engine_reaches(mask));
        match mode {
            GroupPresentMode::Local => rule!(
                one && engines,
                "VkDeviceGroupPresentInfoKHR-mode-01298",
                "LOCAL needs one device, with an engine"
            ),
            GroupPresentMode::Remote => rule!(
                one && reached,
                "VkDeviceGroupPresentInfoKHR-mode-01299",
                "REMOTE needs one device, which an engine reaches"
            ),
            GroupPresentMode::Sum => rule!(
                reached,
                "VkDeviceGroupPresentInfoKHR-mode-01300",
                "SUM needs one engine that reaches every device"
            ),
            GroupPresentMode::LocalMultiDevice => rule!(
                engines,
                "VkDeviceGroupPresentInfoKHR-mode-01301",
                "LOCAL_MULTI_DEVICE needs an engine on every device"
            ),
        }
        rule!(
            swapchain.contains(mode),
            "VkDeviceGroupPresentInfoKHR-mode-01303",
            "the swapchain was not made for this mode"
        );
        Ok(Self { mode, mask })
    }

    /// How the devices' images are combined.
    pub fn mode(self) -> GroupPresentMode {
        self.mode
    }

    /// The devices whose images are shown.
    pub fn mask(self) -> DeviceMask {
        self.mask
    }
}

/// The mask and per-device areas of a render pass. Every command buffer is begun for all devices
/// (00907), and offsets are unsigned (06166, 06167).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ValidPass {
    mask: DeviceMask,
    count: usize,
    areas: [URect; MAX_DEVICES],
}

impl ValidPass {
    /// Checks the areas, and fills in those of the devices that take no part.
    pub fn new(group: &GroupCapabilities, wanted: &Areas) -> Result<Self, BrokenRule> {
        let mask = wanted.mask;
        rule!(
            group.devices.includes(mask),
            "VkDeviceGroupRenderPassBeginInfo-deviceMask-00905",
            "the mask names an absent device"
        );
        rule!(
            !mask.is_empty(),
            "VkDeviceGroupRenderPassBeginInfo-deviceMask-00906",
            "the mask is zero"
        );
        // A device outside the mask still needs an area that is not empty.
        let corner = wanted.rects[mask.lowest()].min;
        let mut areas =
            [URect { min: corner, max: corner.saturating_add(UVec2::ONE) }; MAX_DEVICES];
        for device in mask.iter() {
            let URect { min, max } = wanted.rects[device];
            rule!(
                max.x <= group.max_framebuffer.x,
                "VkDeviceGroupRenderPassBeginInfo-offset-06168",
                "an area is too wide"
            );
            rule!(
                max.y <= group.max_framebuffer.y,
                "VkDeviceGroupRenderPassBeginInfo-offset-06169",
                "an area is too tall"
            );
            rule!(
                max.x > min.x,
                "VkDeviceGroupRenderPassBeginInfo-extent-08998",
                "an area has no width"
            );
            rule!(
                max.y > min.y,
                "VkDeviceGroupRenderPassBeginInfo-extent-08999",
                "an area has no height"
            );
            areas[device] = wanted.rects[device];
        }
        Ok(Self { mask, count: group.devices.len(), areas })
    }

    /// The devices that run the pass.
    pub fn mask(&self) -> DeviceMask {
        self.mask
    }

    /// Exactly one area per device of the group (00908).
    pub fn areas(&self) -> &[URect] {
        &self.areas[..self.count]
    }
}

/// The modes to create a swapchain with: all that are usable, so that switching needs no new one.
pub fn swapchain_modes(
    group: &GroupCapabilities,
    surface: GroupPresentModes,
) -> Result<GroupPresentModes, BrokenRule> {
    let modes = group.modes.shared_with(surface);
    rule!(
        modes.bits() != 0,
        "VkDeviceGroupSwapchainCreateInfoKHR-modes-requiredbitmask",
        "the group and the surface share no present mode"
    );
    Ok(modes)
}

/// A surface's modes may be asked for only if every device supports it.
pub fn may_query_modes(
    group: &GroupCapabilities,
    supporting: DeviceMask,
    by_2ext: bool,
) -> Result<(), BrokenRule> {
    let all = supporting.includes(group.devices);
    rule!(
        all || !by_2ext,
        "vkGetDeviceGroupSurfacePresentModes2EXT-pSurfaceInfo-06213",
        "a device of the group does not support the window's surface"
    );
    rule!(
        all,
        "vkGetDeviceGroupSurfacePresentModesKHR-surface-06212",
        "a device of the group does not support the window's surface"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use GroupPresentMode::*;

    /// Device 0 reaches 0 and 1. Device 2 is out of reach.
    fn group() -> GroupCapabilities {
        let mut present_masks = [DeviceMask::NONE; MAX_DEVICES];
        present_masks[0] = DeviceMask(0b011);
        GroupCapabilities {
            devices: DeviceMask::first(3),
            present_masks,
            modes: GroupPresentModes::from_bits(15),
            max_framebuffer: UVec2::new(100, 50),
        }
    }

    fn refused<T: std::fmt::Debug>(result: Result<T, BrokenRule>, ending: &str) {
        let error = result.unwrap_err();
        assert!(error.vuid.ends_with(ending) && error.to_string().contains(error.vuid), "{error}");
    }

    #[test]
    fn a_bad_present_is_refused_by_vuid() {
        for (mode, mask, rule) in [
            (Local, 0b1000, "01290"),
            (Sum, 0, "01291"),
            (Local, 0b010, "01298"),
            (Local, 0b011, "01298"),
            (Remote, 0b100, "01299"),
            (Remote, 0b011, "01299"),
            (Sum, 0b111, "01300"),
            (LocalMultiDevice, 0b011, "01301"),
        ] {
            refused(ValidPresent::new(&group(), group().modes, mode, DeviceMask(mask)), rule);
        }
        refused(
            ValidPresent::new(&group(), GroupPresentModes::from_bits(1), Sum, DeviceMask(0b011)),
            "01303",
        );
        assert!(ValidPresent::new(&group(), group().modes, Sum, DeviceMask(0b011)).is_ok());
    }

    #[test]
    fn a_bad_pass_is_refused_by_vuid() {
        let pass = |mask, rect| {
            ValidPass::new(&group(), &Areas { mask: DeviceMask(mask), rects: [rect; MAX_DEVICES] })
        };
        let fine = URect::new(2, 2, 100, 50);
        refused(pass(0b1000, fine), "00905");
        refused(pass(0, fine), "00906");
        refused(pass(1, URect::new(0, 0, 101, 50)), "06168");
        refused(pass(1, URect::new(0, 0, 100, 51)), "06169");
        refused(pass(1, URect::new(5, 0, 5, 50)), "08998");
        refused(pass(1, URect::new(0, 5, 9, 5)), "08999");
        assert_eq!(
            pass(0b010, fine).unwrap().areas(),
            [URect::new(2, 2, 3, 3), fine, URect::new(2, 2, 3, 3)]
        );
    }

    #[test]
    fn a_bad_surface_is_refused_by_vuid() {
        refused(swapchain_modes(&group(), GroupPresentModes::from_bits(0x30)), "requiredbitmask");
        refused(may_query_modes(&group(), DeviceMask(0b011), true), "06213");
        refused(may_query_modes(&group(), DeviceMask(0b011), false), "06212");
    }
}
