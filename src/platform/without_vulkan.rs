//! Standing aside, on the platforms that have no device groups: the web, Apple's systems and Android.

use bevy_app::App;
use bevy_camera::Camera;
use bevy_ecs::prelude::*;

use crate::{
    DeviceGroupError, DeviceGroupStatus, DeviceRenderAreas, DeviceSelection, GroupInfo, LinkSpeed,
    MonitorInfo, env,
};

const WHY: &str = "device groups need Vulkan on Windows or Linux";

pub fn build(app: &mut App) {
    tracing::info!("rendering as stock Bevy does: {WHY}");
    app.world_mut().get_resource_or_init::<DeviceGroupStatus>().inactive = Some(WHY.into());
    app.add_systems(bevy_app::First, add_empty_areas);
}

fn add_empty_areas(
    mut commands: Commands,
    cameras: Query<Entity, (With<Camera>, Without<DeviceRenderAreas>)>,
) {
    for camera in &cameras {
        commands.entity(camera).try_insert(DeviceRenderAreas::default());
    }
}

pub fn is_ready(_: &App) -> bool {
    true
}

/// The settings have no effect here, so not even a bad one stops the game.
pub fn finish(app: &mut App) {
    if let Err(error) = env::apply(app.world_mut()) {
        tracing::warn!("{error}");
    }
}

pub fn cleanup(_: &mut App) {}

pub fn survey(_: DeviceSelection) -> Result<Vec<GroupInfo>, DeviceGroupError> {
    Err(DeviceGroupError::Unsupported(WHY))
}

pub fn monitors() -> Result<Vec<MonitorInfo>, DeviceGroupError> {
    Err(DeviceGroupError::Unsupported(WHY))
}

pub fn measure_links(_: DeviceSelection) -> Result<Vec<LinkSpeed>, DeviceGroupError> {
    Err(DeviceGroupError::Unsupported(WHY))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DeviceGroupConfig;

    #[test]
    fn a_game_that_asks_for_a_group_runs_on_and_is_told_why() {
        let mut app = App::new();
        app.insert_resource(DeviceGroupConfig::default().with_devices(DeviceSelection::Linked));
        build(&mut app);
        assert!(is_ready(&app));
        finish(&mut app);
        cleanup(&mut app);
        let camera = app.world_mut().spawn(Camera::default()).id();
        app.update();
        assert_eq!(app.should_exit(), None);
        assert_eq!(app.world().resource::<DeviceGroupStatus>().inactive.as_deref(), Some(WHY));
        assert_eq!(app.world().get(camera), Some(&DeviceRenderAreas::default()));
        let unsupported = Some(DeviceGroupError::Unsupported(WHY));
        assert_eq!(survey(DeviceSelection::Auto).err(), unsupported);
        assert_eq!(monitors().err(), unsupported);
        assert_eq!(measure_links(DeviceSelection::Auto).err(), unsupported);
    }
}
