//! What every scene is built with.

use bevy::{
    mesh::skinning::SkinnedMeshInverseBindposes, pbr::decal::ForwardDecalMaterial, prelude::*,
};

use super::effects::Stripes;

/// Belongs to the current scene.
#[derive(Component)]
pub struct Prop;

/// Turns about this axis.
#[derive(Component)]
pub struct Spin(pub Dir3);

#[derive(bevy::ecs::system::SystemParam)]
pub struct Stage<'w, 's> {
    pub commands: Commands<'w, 's>,
    pub meshes: ResMut<'w, Assets<Mesh>>,
    pub materials: ResMut<'w, Assets<StandardMaterial>>,
    pub images: ResMut<'w, Assets<Image>>,
    pub decals: ResMut<'w, Assets<ForwardDecalMaterial<StandardMaterial>>>,
    pub stripes: ResMut<'w, Assets<Stripes>>,
    pub poses: ResMut<'w, Assets<SkinnedMeshInverseBindposes>>,
}
