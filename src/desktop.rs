//! The monitors, as the main world knows them.

use ash::vk;
use bevy_ecs::prelude::*;
use bevy_platform::time::Instant;
use bevy_window::{HasWindows, OnMonitor, RawHandleWrapper, Window};
use device_group_vulkan::monitors::{Desktop, Monitor};
use raw_window_handle::RawWindowHandle;

use crate::{DeviceGroupStatus, DeviceSource, render::extract::WallPart, version::OnDespawn};

/// No event tells of every change to the monitors.
pub const BETWEEN_LOOKS: std::time::Duration = std::time::Duration::from_millis(500);

#[derive(Resource, Default)]
pub struct SystemDesktop(Desktop);

pub fn is_wayland(window: &RawHandleWrapper) -> bool {
    matches!(window.get_window_handle(), RawWindowHandle::Wayland(_))
}

/// One of Bevy's monitors, if it has a name.
pub fn of_bevy(monitor: &bevy_window::Monitor) -> Option<Monitor> {
    let offset = vk::Offset2D { x: monitor.physical_position.x, y: monitor.physical_position.y };
    let extent = vk::Extent2D { width: monitor.physical_width, height: monitor.physical_height };
    Some(Monitor::called(monitor.name.as_ref()?, Some(vk::Rect2D { offset, extent })))
}

/// Bevy's own monitors serve only under Wayland. Under X11 they are the CRTCs, and miss those of RandR 1.5.
pub fn monitors(world: &mut World) -> Vec<Monitor> {
    if world.query::<&RawHandleWrapper>().iter(world).any(is_wayland) {
        return world.query::<&bevy_window::Monitor>().iter(world).filter_map(of_bevy).collect();
    }
    world.get_resource_or_init::<SystemDesktop>().0.monitors()
}

/// Bevy asks which monitor a window is on only when the window changes, and under Wayland moving it is no change.
pub fn refresh_wayland_windows(
    status: Res<DeviceGroupStatus>,
    mut windows: Query<(&mut Window, &RawHandleWrapper)>,
    mut last: Local<Option<Instant>>,
) {
    if status.source == DeviceSource::Linked
        && last.is_none_or(|last| last.elapsed() >= BETWEEN_LOOKS)
    {
        *last = Some(Instant::now());
        windows.iter_mut().filter(|it| is_wayland(it.1)).for_each(|mut it| it.0.set_changed());
    }
}

/// Bevy closes the windows of a monitor that is unplugged, though the system moves them to another. With linked GPUs
/// they stay, and go to that one's GPU. A wall's display has no use elsewhere, and is left to close.
pub fn keep_windows_of_unplugged_monitor(
    unplugged: OnDespawn<HasWindows>,
    status: Res<DeviceGroupStatus>,
    mut monitors: Query<&mut HasWindows>,
    all: Query<Entity, With<bevy_window::Monitor>>,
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
