//! The depths at which a camera can see a box, in each band of its picture's rows.

use std::ops::Range;

use bevy_camera::primitives::Aabb;
use bevy_math::{Affine3A, Mat4, Vec3A};

use crate::engine::schedule::hints::{BANDS, Bands};

/// Bounds along the camera's axis.
#[derive(Debug, Clone, Copy)]
pub struct Depths {
    pub near: f32,
    pub far: f32,
}

/// A perspective camera.
pub struct Eye {
    pub projection: Mat4,
    pub view: Affine3A,
    /// How far beyond a band, in heights of the screen from -1 to 1, a point still counts to it.
    pub slack: f32,
}

/// A box in view space.
pub struct SeenBox<'a> {
    eye: &'a Eye,
    centre: Vec3A,
    axes: [Vec3A; 3],
    half: [f32; 3],
}

impl<'a> SeenBox<'a> {
    pub fn new(eye: &'a Eye, place: Affine3A, bounds: &Aabb) -> Self {
        let view_from_box = eye.view * place;
        Self {
            eye,
            centre: view_from_box.transform_point3a(bounds.center),
            axes: [view_from_box.x_axis, view_from_box.y_axis, view_from_box.z_axis],
            half: bounds.half_extents.to_array(),
        }
    }

    /// Widens each band's value for the box's depths in it. A wider range must never widen it less.
    pub fn widen<T: Copy + PartialEq>(&self, bands: &mut Bands<T>, widen: impl Fn(T, Depths) -> T) {
        let (touched, whole) = self.extent();
        for band in touched {
            let known = &mut bands.0[band];
            // The exact depths cost more, and matter only if the rough ones would change the value.
            if widen(*known, whole) != *known {
                *known = self.depths_in(band).map_or(*known, |depths| widen(*known, depths));
            }
        }
    }

    /// The least product of `normal` with a point of the box.
    fn least_along(&self, normal: Vec3A) -> f32 {
        let spread = (0..3).map(|at| self.axes[at].dot(normal).abs() * self.half[at]);
        self.centre.dot(normal) - spread.sum::<f32>()
    }

    /// Quick bounds: the bands that it may touch, and its depths in all of them.
    fn extent(&self) -> (Range<usize>, Depths) {
        let half: Vec3A = (0..3).map(|at| self.axes[at].abs() * self.half[at].abs()).sum();
        let (least, most) = (self.centre - half, self.centre + half);
        let [near, far] = [most.z, least.z].map(|z| (-z).max(f32::EPSILON));
        let Eye { projection: Mat4 { y_axis, z_axis, .. }, slack, .. } = self.eye;
        let slopes = [(least.y / near).min(least.y / far), (most.y / near).max(most.y / far)];
        let [one, other] = slopes.map(|slope| slope * y_axis.y - z_axis.y);
        let band = |height: f32| ((1.0 - height) / 2.0 * BANDS as f32).clamp(0.0, BANDS as f32);
        let (top, bottom) = (band(one.max(other) + slack), band(one.min(other) - slack));
        (top as usize..bottom.ceil() as usize, Depths { near, far })
    }

    /// `None` if the band cannot show it.
    fn depths_in(&self, band: usize) -> Option<Depths> {
        let Eye { projection: Mat4 { x_axis, y_axis, z_axis, .. }, slack, .. } = self.eye;
        let edge = |band: usize| 1.0 - 2.0 * band as f32 / BANDS as f32;
        // At a depth of one, the band sees this far to each side, and between these heights.
        let side = (z_axis.x.abs() + 1.0) / x_axis.x.abs();
        let [one, other] =
            [edge(band + 1) - slack, edge(band) + slack].map(|it| (it + z_axis.y) / y_axis.y);
        let (low, high) = (one.min(other), one.max(other));
        let beyond = [Vec3A::new(0.0, 1.0, high), Vec3A::new(0.0, -1.0, -low)];
        if beyond.into_iter().any(|normal| self.least_along(normal) > 0.0) {
            return None;
        }
        // The box lies between two planes. No ray enters sooner than the steepest, or leaves later
        // than the flattest.
        let steepest = |it: Vec3A| it.x.abs() * side + (it.y * low).max(it.y * high) - it.z;
        let normals = self.axes.map(|axis| axis * self.centre.dot(axis).signum());
        let mut depths = Depths { near: f32::EPSILON, far: f32::INFINITY };
        for normal in normals.into_iter().chain([Vec3A::NEG_Z]) {
            let entry = self.least_along(normal) / steepest(normal).max(f32::EPSILON);
            depths.near = depths.near.max(entry);
            if steepest(-normal) < 0.0 {
                depths.far = depths.far.min(self.least_along(-normal) / steepest(-normal));
            }
        }
        Some(depths)
    }
}

#[cfg(test)]
mod tests {
    use bevy_math::{EulerRot, Quat, Vec3};

    use super::*;

    #[test]
    fn every_visible_point_of_a_box_is_within_its_bands_depths() {
        let (mut random, mut bounded) = (fastrand::Rng::with_seed(8), 0);
        let mut spread = || Vec3::from_array([(); 3].map(|()| random.f32() * 2.0 - 1.0));
        let unit = Aabb::from_min_max(-Vec3::ONE, Vec3::ONE);
        for _ in 0..1500 {
            let mut projection = Mat4::perspective_infinite_reverse_rh(0.9, 1.7, 0.1);
            projection.z_axis += spread().with_z(0.0).extend(0.0) * 0.3;
            let eye = Eye { projection, view: Affine3A::IDENTITY, slack: 0.001 };
            let [x, y, z] = (spread() * 3.0).to_array();
            let (scale, turn) = (spread() * 4.0, Quat::from_euler(EulerRot::XYZ, x, y, z));
            let place = Affine3A::from_scale_rotation_translation(scale, turn, spread() * 8.0);
            let mut bands = Bands([(f32::INFINITY, 0.0_f32); BANDS]);
            SeenBox::new(&eye, place, &unit).widen(&mut bands, |(near, far), depths| {
                (near.min(depths.near), far.max(depths.far))
            });
            for point in (0..200).map(|_| place.transform_point3(spread())) {
                let at = projection.project_point3(point);
                if point.z < 0.0 && at.x.abs() <= 1.0 && at.y.abs() < 1.0 {
                    let (near, far) = bands.0[((1.0 - at.y) / 2.0 * BANDS as f32) as usize];
                    assert!(
                        (near * 0.999..far * 1.001).contains(&-point.z),
                        "{point}: {near} {far}"
                    );
                    bounded += u32::from(near > 1.0 && far < near * 2.0);
                }
            }
        }
        assert!(bounded > 1000, "{bounded}");
    }
}
