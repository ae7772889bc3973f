//! Telling the surfaces that Bevy makes for its windows from those that the game makes for its own.

use bevy_app::SubApp;
use bevy_ecs::prelude::*;
use bevy_render::{
    Render, RenderSystems,
    view::{create_surfaces, prepare_windows},
};
use device_group_engine::WindowClaim;

use crate::version::Windows;

#[derive(Resource, Default)]
struct Claims(Vec<WindowClaim>);

pub fn add_systems(render: &mut SubApp) {
    let claim = claim.after(RenderSystems::ExtractCommands).before(create_surfaces);
    let release = release.after(create_surfaces).before(prepare_windows);
    render.init_resource::<Claims>().add_systems(Render, (claim, release));
}

fn claim(mut claims: ResMut<Claims>, windows: Windows) {
    claims.0.extend(windows.iter().map(|(.., handle)| WindowClaim::new(handle)));
}

fn release(mut claims: ResMut<Claims>) {
    claims.0.clear();
}
