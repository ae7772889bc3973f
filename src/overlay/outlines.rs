//! A frame around each device's area of each camera.

use std::collections::HashMap;

use bevy_camera::{Camera, RenderTarget};
use bevy_ecs::prelude::*;
use bevy_ui::{BorderColor, GlobalZIndex, Node, PositionType, UiRect, UiTargetCamera, percent, px};

use super::{DeviceGroupOverlay, device_colour};
use crate::DeviceRenderAreas;

/// The camera and the device that a node outlines.
#[derive(Component)]
pub struct AreaOutline(Entity, usize);

pub fn update(
    mut commands: Commands,
    overlay: Res<DeviceGroupOverlay>,
    cameras: Query<(Entity, &Camera, &RenderTarget, &DeviceRenderAreas)>,
    mut outlines: Query<(Entity, &AreaOutline, &mut Node)>,
) {
    let mut wanted = HashMap::new();
    for (entity, camera, target, areas) in cameras.iter().filter(|_| overlay.visible) {
        let (Some(viewport), RenderTarget::Window(_)) =
            (camera.physical_viewport_rect().filter(|rect| !rect.is_empty()), target)
        else {
            continue;
        };
        // In percent, so that neither the window's scale factor nor `UiScale` matters.
        let scale = 100.0 / viewport.size().as_vec2();
        for (device, area) in areas.iter() {
            let (corner, size) = (
                (area.min.as_vec2() - viewport.min.as_vec2()) * scale,
                area.size().as_vec2() * scale,
            );
            let node = Node {
                position_type: PositionType::Absolute,
                left: percent(corner.x),
                top: percent(corner.y),
                width: percent(size.x),
                height: percent(size.y),
                border: UiRect::all(px(2)),
                ..Node::default()
            };
            wanted.insert((entity, device), node);
        }
    }
    for (entity, &AreaOutline(camera, device), mut node) in &mut outlines {
        match wanted.remove(&(camera, device)) {
            Some(latest) => _ = node.set_if_neq(latest),
            None => commands.entity(entity).try_despawn(),
        }
    }
    for ((camera, device), node) in wanted {
        commands.spawn((
            AreaOutline(camera, device),
            node,
            UiTargetCamera(camera),
            BorderColor::all(device_colour(device)),
            GlobalZIndex(i32::MAX - 1),
        ));
    }
}
