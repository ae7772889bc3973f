//! Windows whose monitor is unplugged.

use bevy_ecs::prelude::*;
use bevy_window::{HasWindows, Monitor, OnMonitor, RawHandleWrapper};

use crate::{DeviceGroupStatus, DeviceSource, render::extract::WallPart, version::OnDespawn};

/// The system moves an unplugged monitor's windows to another, but Bevy 0.19 closes them. With linked GPUs they stay, and
/// go to that one's GPU. A wall's display has no use elsewhere, and is left alone.
pub fn keep_windows(
    unplugged: OnDespawn<Monitor>,
    status: Res<DeviceGroupStatus>,
    mut monitors: Query<(Entity, Option<&mut HasWindows>), With<Monitor>>,
    kept: Query<Entity, (With<RawHandleWrapper>, Without<WallPart>)>,
    mut commands: Commands,
) {
    if status.source != DeviceSource::Linked {
        return;
    }
    if let Ok((_, Some(mut windows))) = monitors.get_mut(unplugged.entity) {
        for window in windows.collection_mut_risky().extract_if(.., |it| kept.contains(*it)) {
            commands.entity(window).try_remove::<OnMonitor>();
        }
    }
    // A Wayland compositor need not say that a window has left a monitor which is gone, and winit then goes on naming
    // that. So where the window is now is known only if there is one place that it can be.
    let others = monitors.iter().map(|it| it.0).filter(|&it| it != unplugged.entity);
    if let [only] = Vec::from_iter(others)[..] {
        kept.iter().for_each(|window| _ = commands.entity(window).try_insert(OnMonitor(only)));
    }
}
