//! Telling the surfaces that Bevy makes for its windows from those that the game makes for its own.

use bevy_app::SubApp;
use bevy_ecs::prelude::*;
use bevy_render::{
    Render,
    view::{ExtractedWindows, create_surfaces, prepare_windows},
};

use crate::engine::intercept::WindowClaim;

#[derive(Resource, Default)]
struct Claims(Vec<WindowClaim>);

pub fn add_systems(render: &mut SubApp) {
    let release = release.after(create_surfaces).before(prepare_windows);
    render.init_resource::<Claims>().add_systems(Render, (claim.before(create_surfaces), release));
}

fn claim(mut claims: ResMut<Claims>, windows: Res<ExtractedWindows>) {
    claims
        .0
        .extend(windows.values().map(|window| WindowClaim::new(window.handle.get_window_handle())));
}

fn release(mut claims: ResMut<Claims>) {
    claims.0.clear();
}
