//! Pointing what draws to a wall's window, or reads it, at the wall's picture.

use bevy_camera::{NormalizedRenderTarget, RenderTarget};
use bevy_ecs::prelude::*;
use bevy_render::view::screenshot::{Screenshot, ScreenshotCaptured};
use bevy_window::PrimaryWindow;

use super::windows::Walls;
use crate::{CaptureWindow, WindowCaptured};

/// The cameras that are pointed at pictures, with the targets that the game gave them.
#[derive(Resource, Default)]
pub struct GamesTargets(Vec<(Entity, RenderTarget)>);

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
            saved.0.push((camera, std::mem::replace(target.bypass_change_detection(), picture)));
        }
    }
    for mut screenshot in &mut screenshots {
        picture_for(&screenshot.0).into_iter().for_each(|picture| screenshot.0 = picture);
    }
}

pub fn point_at_windows(mut saved: ResMut<GamesTargets>, mut cameras: Query<&mut RenderTarget>) {
    for (camera, window) in saved.0.drain(..) {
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
