//! How far bloom and SSAO read, from the game's cameras and meshes.

use bevy_camera::{
    Camera, Camera3d, MainPassResolutionOverride,
    primitives::Aabb,
    visibility::{NoFrustumCulling, ViewVisibility},
};
use bevy_ecs::prelude::*;
use bevy_math::{Affine3A, Mat4, Vec2, Vec3A};
use bevy_mesh::{Mesh3d, skinning::SkinnedMesh};
use bevy_post_process::bloom::Bloom;
use bevy_transform::components::GlobalTransform;

/// SSAO's radius in view space, halved for texture coordinates, with a twentieth to spare.
const AMBIENT_RADIUS: f32 = 0.5 * 0.5 * 1.457 * 1.05;

#[derive(Debug, Clone, Copy, Default)]
pub struct Reaches {
    /// In texels of its source.
    pub bloom: u32,
    /// In texture coordinates. `None` if it has no known bound.
    pub ambient: Option<f32>,
}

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
}

type MeshBounds = (
    &'static ViewVisibility,
    &'static GlobalTransform,
    Option<&'static Aabb>,
    Has<NoFrustumCulling>,
    Has<SkinnedMesh>,
);

impl Scene<'_, '_> {
    pub fn reaches(&self, has_ambient_occlusion: bool) -> Reaches {
        let stretch =
            self.blooms.iter().map(|bloom| bloom.scale.abs().max_element()).fold(1.0, f32::max);
        Reaches {
            bloom: (2.0 * stretch + 2.0).ceil() as u32,
            ambient: has_ambient_occlusion.then(|| self.ambient()).flatten(),
        }
    }

    /// SSAO samples within a radius of each surface, so the nearest surface reaches furthest. A mesh
    /// is trusted to stay in its box only where Bevy's culling trusts that too.
    fn ambient(&self) -> Option<f32> {
        let mut furthest = 0.0_f32;
        for (camera, eye, is_rescaled) in self.cameras.iter().filter(|it| it.0.is_active) {
            let (projection, view) = (camera.clip_from_view(), eye.affine().inverse());
            if camera.viewport.is_some() || is_rescaled || projection.w_axis.w != 0.0 {
                return None;
            }
            for (visibility, place, bounds, is_unculled, is_skinned) in &self.meshes {
                if visibility.get() {
                    let bounds = bounds.filter(|_| !is_unculled && !is_skinned)?;
                    let depth = nearest_depth(&projection, view * place.affine(), bounds);
                    furthest = furthest.max(AMBIENT_RADIUS * projection.x_axis.x.abs() / depth);
                }
            }
        }
        Some(furthest).filter(|&furthest| furthest < 0.5)
    }
}

/// No point of the box that the camera sees is at a lesser depth.
fn nearest_depth(projection: &Mat4, view_from_box: Affine3A, bounds: &Aabb) -> f32 {
    let centre = view_from_box.transform_point3a(bounds.center);
    let axes = [view_from_box.x_axis, view_from_box.y_axis, view_from_box.z_axis];
    let half = bounds.half_extents.to_array();
    let along =
        |direction: Vec3A| (0..3).map(|at| axes[at].dot(direction).abs() * half[at]).sum::<f32>();
    // At a depth of one, the camera sees this far to each side.
    let scale = Vec2::new(projection.x_axis.x, projection.y_axis.y).abs();
    let side = (projection.z_axis.truncate().truncate().abs() + 1.0) / scale;
    // The box lies behind a plane, and no ray reaches that plane sooner than the steepest.
    let behind = |direction: Vec3A| {
        let normal = direction * centre.dot(direction).signum();
        let steepest = normal.truncate().abs().dot(side) - normal.z;
        (centre.dot(normal) - along(normal)) / steepest.max(f32::EPSILON)
    };
    axes.into_iter().chain([Vec3A::Z]).map(behind).fold(f32::EPSILON, f32::max)
}

#[cfg(test)]
mod tests {
    use bevy_math::{EulerRot, Quat, Vec3};

    use super::*;

    #[test]
    fn no_visible_point_of_a_box_is_nearer_than_its_bound() {
        let (mut random, mut bounded) = (fastrand::Rng::with_seed(8), 0);
        let mut spread = || Vec3::from_array([(); 3].map(|()| random.f32() * 2.0 - 1.0));
        let projection = Mat4::perspective_infinite_reverse_rh(0.9, 1.7, 0.1);
        for _ in 0..300 {
            let [x, y, z] = (spread() * 3.0).to_array();
            let (scale, turn) = (spread() * 4.0, Quat::from_euler(EulerRot::XYZ, x, y, z));
            let place = Affine3A::from_scale_rotation_translation(scale, turn, spread() * 8.0);
            let bound =
                nearest_depth(&projection, place, &Aabb::from_min_max(-Vec3::ONE, Vec3::ONE));
            for point in (0..200).map(|_| place.transform_point3(spread())) {
                let is_seen = point.z < 0.0
                    && projection.project_point3(point).truncate().abs().max_element() <= 1.0;
                assert!(!is_seen || -point.z >= bound * 0.999, "{point} is nearer than {bound}");
                bounded += u32::from(is_seen && bound > 1.0);
            }
        }
        assert!(bounded > 1000);
    }
}
