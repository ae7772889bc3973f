//! Messages between a game and the plugin.

use bevy_ecs::{entity::Entity, message::Message};
use bevy_math::UVec2;
use bevy_reflect::Reflect;

/// The logical device was lost. The plugin makes a new one, and the game carries on.
#[derive(Message, Debug, Clone, PartialEq, Eq, Reflect)]
#[non_exhaustive]
pub struct DeviceGroupLost {
    /// The failure that showed it.
    pub cause: String,
}

/// Asks for this frame's picture of a window, which arrives as [`WindowCaptured`]. It stalls the
/// devices for one frame. With Bevy's renderer, Bevy's own `Screenshot` works as well.
#[derive(Message, Debug, Clone, Copy, PartialEq, Eq, Reflect)]
pub struct CaptureWindow(pub Entity);

/// A window's picture, put together from every device's part.
#[derive(Message, Debug, Clone, PartialEq, Eq, Reflect)]
#[non_exhaustive]
pub struct WindowCaptured {
    /// The window.
    pub window: Entity,
    /// In physical pixels.
    pub size: UVec2,
    /// Four sRGB bytes per pixel, row by row from the top.
    pub rgba: Vec<u8>,
}
