//! Pointing what draws to a wall's window, or reads it, at the wall's picture.

use bevy_camera::{Camera, NormalizedRenderTarget, RenderTarget, ShadowLodOrigin};
use bevy_ecs::prelude::*;
use bevy_render::view::screenshot::{Screenshot, ScreenshotCaptured};
use bevy_window::PrimaryWindow;

use super::windows::Walls;
use crate::{CaptureWindow, WindowCaptured};

/// What has been changed of the game's cameras for the renderer.
#[derive(Resource, Default)]
pub struct GamesTargets {
    /// Those that are pointed at pictures, with the targets that the game gave them.
    windows: Vec<(Entity, RenderTarget)>,
    lod_origin: Option<Entity>,
}

/// Bevy takes the levels of detail in a lamp's shadow from a camera that draws to a window, which a wall's is about
/// to stop doing. So the one that it would choose is named.
pub fn keep_lod_origin(
    mut commands: Commands,
    mut saved: ResMut<GamesTargets>,
    cameras: Query<(Entity, &RenderTarget), With<Camera>>,
    named: Query<(), With<ShadowLodOrigin>>,
) {
    let on_windows = cameras.iter().filter(|it| matches!(it.1, RenderTarget::Window(_)));
    saved.lod_origin = on_windows.map(|it| it.0).min().filter(|_| named.is_empty());
    if let Some(camera) = saved.lod_origin {
        commands.entity(camera).try_insert(ShadowLodOrigin);
    }
}

pub fn point_at_pictures(
    walls: Res<Walls>,
    primary: Query<Entity, With<PrimaryWindow>>,
    mut saved: ResMut<GamesTargets>,
    mut cameras: Query<(Entity, &mut RenderTarget)>,
    mut screenshots: Query<&mut Screenshot>,
) {
    let picture_for = |target: &RenderTarget| {
        let NormalizedRenderTarget::Window(window) = target.normalize(primary.iter().next())?
        else {
            return None;
        };
        let wall = walls.all.iter().find(|wall| wall.window == window.entity())?;
        Some(RenderTarget::from(wall.picture.clone()))
    };
    for (camera, mut target) in &mut cameras {
        if let Some(picture) = picture_for(&target) {
            saved
                .windows
                .push((camera, std::mem::replace(target.bypass_change_detection(), picture)));
        }
    }
    for mut screenshot in &mut screenshots {
        picture_for(&screenshot.0).into_iter().for_each(|picture| screenshot.0 = picture);
    }
}

pub fn point_at_windows(
    mut commands: Commands,
    mut saved: ResMut<GamesTargets>,
    mut cameras: Query<&mut RenderTarget>,
) {
    if let Some(mut camera) = saved.lod_origin.take().and_then(|it| commands.get_entity(it).ok()) {
        camera.try_remove::<ShadowLodOrigin>();
    }
    for (camera, window) in saved.windows.drain(..) {
        if let Ok(mut target) = cameras.get_mut(camera) {
            *target.bypass_change_detection() = window;
        }
    }
}

/// The backend captures only what it presents, so a whole wall is captured by Bevy's screenshots.
pub fn capture(
    mut commands: Commands,
    walls: Res<Walls>,
    mut requests: MessageReader<CaptureWindow>,
) {
    for &CaptureWindow(window) in requests.read() {
        let Some(wall) = walls.all.iter().find(|wall| wall.window == window) else { continue };
        let answer = move |shot: On<ScreenshotCaptured>,
                           mut captured: MessageWriter<WindowCaptured>| {
            let (size, rgba) = (shot.image.size(), shot.image.data.clone().unwrap_or_default());
            captured.write(WindowCaptured { window, size, rgba });
        };
        commands.spawn(Screenshot::image(wall.picture.clone())).observe(answer);
    }
}
