//! Windows whose monitor is unplugged.

use bevy_ecs::prelude::*;
use bevy_window::{HasWindows, Monitor, OnMonitor};

use crate::{DeviceGroupStatus, DeviceSource, render::extract::WallPart, version::OnDespawn};

/// Bevy closes the windows of a monitor that is unplugged, though the system moves them to another. With linked GPUs
/// they stay, and go to that one's GPU. A wall's display has no use elsewhere, and is left to close.
pub fn keep_windows(
    unplugged: OnDespawn<HasWindows>,
    status: Res<DeviceGroupStatus>,
    mut monitors: Query<&mut HasWindows>,
    all: Query<Entity, With<Monitor>>,
    displays: Query<(), With<WallPart>>,
    mut commands: Commands,
) {
    let Ok(mut windows) = monitors.get_mut(unplugged.entity) else { return };
    let is_kept =
        |it: &mut Entity| status.source == DeviceSource::Linked && !displays.contains(*it);
    // A Wayland compositor need not say that a window has left a monitor which is gone, and winit then goes on naming
    // that. So where the window is now is known only if there is one place that it can be.
    let others = Vec::from_iter(all.iter().filter(|&it| it != unplugged.entity));
    for window in windows.collection_mut_risky().extract_if(.., is_kept) {
        match others[..] {
            [only] => commands.entity(window).try_insert(OnMonitor(only)),
            _ => commands.entity(window).try_remove::<OnMonitor>(),
        };
    }
}
