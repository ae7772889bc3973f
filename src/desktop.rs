//! The monitors, as the main world knows them.

use ash::vk;
use bevy_ecs::prelude::*;
use bevy_platform::time::Instant;
use bevy_window::{RawHandleWrapper, Window};
use device_group_vulkan::monitors::{Desktop, Monitor};
use raw_window_handle::RawWindowHandle;

use crate::{DeviceGroupStatus, DeviceSource};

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
