//! Between Bevy's types and those of the crates below, which serve every version of Bevy.

use ash::vk;
use bevy_math::{URect, UVec2};
use bevy_window::{CompositeAlphaMode, PresentMode, RawHandleWrapper};
use device_group_plan::rect;
use device_group_vulkan::{platform::Handles, surface::Window};

use crate::GroupCapabilities;

/// A size or a position, from one version of `glam` to another.
pub fn vector<T: From<[u32; 2]>>(vector: impl Into<[u32; 2]>) -> T {
    vector.into().into()
}

pub fn bevy_rect(rect: rect::URect) -> URect {
    URect { min: vector(rect.min), max: vector(rect.max) }
}

pub fn capabilities(group: &device_group_plan::GroupCapabilities) -> GroupCapabilities {
    let &device_group_plan::GroupCapabilities { devices, present_masks, modes, max_framebuffer } =
        group;
    GroupCapabilities {
        devices,
        present_masks,
        modes,
        max_framebuffer: vector::<UVec2>(max_framebuffer),
    }
}

/// The best first, as Bevy's own renderer falls back.
pub fn present_modes(wanted: PresentMode) -> &'static [vk::PresentModeKHR] {
    use vk::PresentModeKHR as Mode;
    match wanted {
        PresentMode::AutoVsync | PresentMode::FifoRelaxed => &[Mode::FIFO_RELAXED],
        PresentMode::AutoNoVsync => &[Mode::IMMEDIATE, Mode::MAILBOX],
        PresentMode::Mailbox => &[Mode::MAILBOX, Mode::IMMEDIATE],
        PresentMode::Immediate => &[Mode::IMMEDIATE],
        PresentMode::Fifo => &[],
    }
}

pub fn alpha_mode(wanted: CompositeAlphaMode) -> vk::CompositeAlphaFlagsKHR {
    use vk::CompositeAlphaFlagsKHR as Alpha;
    match wanted {
        CompositeAlphaMode::Auto | CompositeAlphaMode::Opaque => Alpha::OPAQUE,
        CompositeAlphaMode::PreMultiplied => Alpha::PRE_MULTIPLIED,
        CompositeAlphaMode::PostMultiplied => Alpha::POST_MULTIPLIED,
        CompositeAlphaMode::Inherit => Alpha::INHERIT,
    }
}

pub struct BevyWindow(pub RawHandleWrapper);

// SAFETY: the wrapper keeps the window and its display alive.
unsafe impl Window for BevyWindow {
    fn handles(&self) -> Handles {
        (self.0.get_display_handle(), self.0.get_window_handle())
    }
}
