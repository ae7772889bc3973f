//! How far bloom and SSAO read, and which shadow cascades are read where, from the game's world.

use bevy_camera::{
    Camera, Camera3d, MainPassResolutionOverride,
    primitives::Aabb,
    visibility::{DynamicSkinnedMeshBounds, NoFrustumCulling, ViewVisibility},
};
use bevy_ecs::{archetype::Archetype, component::Components, prelude::*};
use bevy_light::CascadeShadowConfig;
use bevy_mesh::{Mesh3d, skinning::SkinnedMesh};
use bevy_post_process::bloom::Bloom;
use bevy_transform::components::GlobalTransform;

use super::depth_bands::{Depths, Eye, SeenBox};
use crate::engine::schedule::hints::{Bands, BoundsWanted, SamplingBounds, cascade_bit};

/// SSAO's radius in view space, halved for texture coordinates.
const AMBIENT_RADIUS: f32 = 0.5 * 0.5 * 1.457;
/// Each bound is widened by this factor, for the GPU's rounding.
const SPARE: f32 = 1.02;
/// Named, so that a 2D game need not build `bevy_pbr`.
const STANDARD_MATERIAL: &str =
    "bevy_pbr::mesh_material::MeshMaterial3d<bevy_pbr::pbr_material::StandardMaterial>";

#[derive(bevy_ecs::system::SystemParam)]
pub struct Scene<'w, 's> {
    blooms: Query<'w, 's, &'static Bloom>,
    cameras: Query<
        'w,
        's,
        (&'static Camera, &'static GlobalTransform, Has<MainPassResolutionOverride>),
        With<Camera3d>,
    >,
    meshes: Query<'w, 's, MeshBounds, With<Mesh3d>>,
    lights: Query<'w, 's, &'static CascadeShadowConfig>,
    types: Option<Res<'w, AppTypeRegistry>>,
    components: &'w Components,
}

type MeshBounds = (
    &'static ViewVisibility,
    &'static GlobalTransform,
    Option<&'static Aabb>,
    &'static Archetype,
    (Has<NoFrustumCulling>, Has<SkinnedMesh>, Has<DynamicSkinnedMeshBounds>),
);

impl Scene<'_, '_> {
    pub fn bounds(&self, wanted: BoundsWanted) -> SamplingBounds {
        let stretch =
            self.blooms.iter().map(|bloom| bloom.scale.abs().max_element()).fold(1.0, f32::max);
        SamplingBounds {
            pyramid: (2.0 * stretch + 2.0).ceil() as u32,
            radii: wanted.radii.then(|| self.ssao_radii()).flatten(),
            cascades: wanted.cascades.then(|| self.cascades()).flatten(),
        }
    }

    /// SSAO samples within a radius of each surface, so the nearest surface reaches furthest.
    fn ssao_radii(&self) -> Option<Bands<f32>> {
        let widen = |eye: &Eye, known: f32, depths: Depths| {
            known.max(AMBIENT_RADIUS * SPARE * eye.projection.x_axis.x.abs() / depths.near)
        };
        self.survey(|_| true, widen).filter(|radii| radii.0.iter().all(|&radius| radius < 0.5))
    }

    /// `StandardMaterial` samples the cascade of a fragment's depth, and the next where they overlap.
    fn cascades(&self) -> Option<Bands<u32>> {
        let standard = self.types.as_ref()?.read().get_with_type_path(STANDARD_MATERIAL)?.type_id();
        let standard = self.components.get_id(standard)?;
        let mut cascades = Vec::new();
        for light in &self.lights {
            let mut near = 0.0;
            for (at, &far) in light.bounds.iter().enumerate() {
                cascades.push((cascade_bit(at), near / SPARE, far * SPARE));
                near = far * (1.0 - light.overlap_proportion).min(1.0);
            }
        }
        let widen = |_: &Eye, known: u32, depths: Depths| {
            let met = cascades.iter().filter(|it| it.1 <= depths.far && depths.near <= it.2);
            met.fold(known, |mask, it| mask | it.0)
        };
        self.survey(|mesh| mesh.contains(standard), widen)
    }

    /// Takes in each visible mesh, as each camera sees it. `None` if one is not `known`, or has no
    /// box that Bevy's culling would trust.
    fn survey<T: Copy + Default + PartialEq>(
        &self,
        known: impl Fn(&Archetype) -> bool,
        widen: impl Fn(&Eye, T, Depths) -> T,
    ) -> Option<Bands<T>> {
        let mut bands = Bands::default();
        for (camera, place, is_rescaled) in self.cameras.iter().filter(|it| it.0.is_active) {
            let (projection, view) = (camera.clip_from_view(), place.affine().inverse());
            if camera.viewport.is_some() || is_rescaled || projection.w_axis.w != 0.0 {
                return None;
            }
            // A pixel that a band only touches, and that TAA has moved, still counts to it.
            let slack = 3.0 / camera.physical_target_size()?.y.max(1) as f32;
            let eye = Eye { projection, view, slack };
            for (_, place, bounds, kind, marks) in self.meshes.iter().filter(|it| it.0.get()) {
                let (is_unculled, is_skinned, box_follows_skin) = marks;
                let is_trusted = !is_unculled && (!is_skinned || box_follows_skin) && known(kind);
                let seen = SeenBox::new(&eye, place.affine(), bounds.filter(|_| is_trusted)?);
                seen.widen(&mut bands, |value, depths| widen(&eye, value, depths));
            }
        }
        Some(bands)
    }
}
