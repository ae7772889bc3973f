//! How far bloom and SSAO read, from the game's cameras and meshes.

use bevy_camera::{
    Camera, Camera3d, MainPassResolutionOverride,
    primitives::Aabb,
    visibility::{NoFrustumCulling, ViewVisibility},
};
use bevy_ecs::prelude::*;
use bevy_math::{Affine3A, Mat4, URect, UVec2, Vec3A};
use bevy_mesh::{Mesh3d, skinning::SkinnedMesh};
use bevy_post_process::bloom::Bloom;
use bevy_transform::components::GlobalTransform;

use crate::plan::layout::overlap;

/// SSAO's radius in view space, halved for texture coordinates, with a fiftieth to spare.
const AMBIENT_RADIUS: f32 = 0.5 * 0.5 * 1.457 * 1.02;

#[derive(Debug, Clone, Copy, Default)]
pub struct Reaches {
    /// In texels of its source.
    pub bloom: u32,
    /// `None` if it has no known bound.
    pub ambient: Option<Radii>,
}

const BANDS: usize = 32;

/// How far the pixels of each band of rows read, from the top down, in texture coordinates. The ground
/// at the camera's feet reads furthest, but is far from a split's line.
#[derive(Debug, Clone, Copy, Default)]
pub struct Radii([f32; BANDS]);

impl Radii {
    /// What these pixels of a picture read of it.
    pub fn around(&self, rect: URect, size: UVec2) -> URect {
        let band = |(at, radius): (u32, f32)| {
            let rows = (at * size.y / BANDS as u32, ((at + 1) * size.y).div_ceil(BANDS as u32));
            let part = overlap(rect, URect::new(0, rows.0, size.x, rows.1))?;
            let margin = (radius * size.as_vec2()).ceil().as_uvec2();
            Some(URect { min: part.min.saturating_sub(margin), max: part.max + margin })
        };
        (0..).zip(self.0).filter_map(band).fold(rect, |all, part| all.union(part))
    }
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
    fn ambient(&self) -> Option<Radii> {
        let mut radii = [0.0_f32; BANDS];
        for (camera, eye, is_rescaled) in self.cameras.iter().filter(|it| it.0.is_active) {
            let (projection, view) = (camera.clip_from_view(), eye.affine().inverse());
            if camera.viewport.is_some() || is_rescaled || projection.w_axis.w != 0.0 {
                return None;
            }
            // A pixel that a band only touches, and that TAA has moved, still counts to it.
            let slack = 3.0 / camera.physical_target_size()?.y.max(1) as f32;
            let edge = |band: usize| 1.0 - 2.0 * band as f32 / BANDS as f32;
            let radius = AMBIENT_RADIUS * projection.x_axis.x.abs();
            for (visibility, place, bounds, is_unculled, is_skinned) in &self.meshes {
                if visibility.get() {
                    let bounds = bounds.filter(|_| !is_unculled && !is_skinned)?;
                    let seen = SeenBox::new(&projection, view * place.affine(), bounds);
                    let furthest = radius / seen.nearest_depth([-1.0 - slack, 1.0 + slack]);
                    for (band, known) in radii.iter_mut().enumerate().filter(|it| *it.1 < furthest)
                    {
                        let rows = [edge(band + 1) - slack, edge(band) + slack];
                        *known = known.max(radius / seen.nearest_depth(rows));
                    }
                }
            }
        }
        radii.iter().all(|&radius| radius < 0.5).then_some(Radii(radii))
    }
}

/// A box in view space.
struct SeenBox<'a> {
    projection: &'a Mat4,
    centre: Vec3A,
    axes: [Vec3A; 3],
    half: [f32; 3],
}

impl<'a> SeenBox<'a> {
    fn new(projection: &'a Mat4, view_from_box: Affine3A, bounds: &Aabb) -> Self {
        Self {
            projection,
            centre: view_from_box.transform_point3a(bounds.center),
            axes: [view_from_box.x_axis, view_from_box.y_axis, view_from_box.z_axis],
            half: bounds.half_extents.to_array(),
        }
    }

    /// The least product of `normal` with a point of the box.
    fn least_along(&self, normal: Vec3A) -> f32 {
        let spread = (0..3).map(|at| self.axes[at].dot(normal).abs() * self.half[at]);
        self.centre.dot(normal) - spread.sum::<f32>()
    }

    /// No point of the box that the camera sees between these heights of the screen, from -1 to 1, is
    /// at a lesser depth.
    fn nearest_depth(&self, heights: [f32; 2]) -> f32 {
        // At a depth of one, the camera sees this far to each side, and between these heights.
        let Mat4 { x_axis, y_axis, z_axis, .. } = self.projection;
        let side = (z_axis.x.abs() + 1.0) / x_axis.x.abs();
        let [one, other] = heights.map(|height| (height + z_axis.y) / y_axis.y);
        let (low, high) = (one.min(other), one.max(other));
        let beyond = [Vec3A::new(0.0, 1.0, high), Vec3A::new(0.0, -1.0, -low)];
        if beyond.into_iter().any(|normal| self.least_along(normal) > 0.0) {
            return f32::INFINITY;
        }
        // The box lies behind a plane, and no ray reaches that plane sooner than the steepest.
        let behind = |direction: Vec3A| {
            let normal = direction * self.centre.dot(direction).signum();
            let steepest = normal.x.abs() * side + (normal.y * low).max(normal.y * high) - normal.z;
            self.least_along(normal) / steepest.max(f32::EPSILON)
        };
        self.axes.into_iter().chain([Vec3A::Z]).map(behind).fold(f32::EPSILON, f32::max)
    }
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
        for _ in 0..1500 {
            let [x, y, z] = (spread() * 3.0).to_array();
            let (scale, turn) = (spread() * 4.0, Quat::from_euler(EulerRot::XYZ, x, y, z));
            let place = Affine3A::from_scale_rotation_translation(scale, turn, spread() * 8.0);
            let heights = [-spread().x.abs(), spread().y];
            let seen = SeenBox::new(&projection, place, &Aabb::from_min_max(-Vec3::ONE, Vec3::ONE));
            let bound = seen.nearest_depth(heights);
            for point in (0..200).map(|_| place.transform_point3(spread())) {
                let at = projection.project_point3(point);
                let is_seen =
                    point.z < 0.0 && at.x.abs() <= 1.0 && (heights[0]..heights[1]).contains(&at.y);
                assert!(!is_seen || -point.z >= bound * 0.999, "{point} is nearer than {bound}");
                bounded += u32::from(is_seen && bound > 1.0);
            }
        }
        assert!(bounded > 1000);
    }
}
