//! Giving each camera a device, so that the devices' loads are level.

use std::collections::BTreeMap;

use super::{
    MAX_DEVICES,
    layout::{Layer, area},
    mask::DeviceMask,
};

/// Cameras move only for at least this gain in the slowest device's time.
const WORTH_MOVING: f32 = 0.9;
const SMOOTHING: f32 = 0.25;

#[derive(Debug)]
struct Camera {
    id: u64,
    allowed: DeviceMask,
    pixels: f32,
    seconds: Option<f32>,
    device: Option<usize>,
    proposed: usize,
    seen: bool,
}

#[derive(Debug, Default)]
pub struct Spreader {
    cameras: Vec<Camera>,
    index: BTreeMap<u64, usize>,
    heaviest_first: Vec<usize>,
}

impl Spreader {
    pub fn observe(&mut self, camera: u64, seconds: f32) {
        if let Some(&at) = self.index.get(&camera).filter(|_| seconds.is_finite() && seconds > 0.0)
        {
            let known = self.cameras[at].seconds.get_or_insert(seconds);
            *known += (seconds - *known) * SMOOTHING;
        }
    }

    pub fn device(&self, camera: u64) -> Option<usize> {
        self.cameras[*self.index.get(&camera)?].device
    }

    /// Assigns this frame's cameras: by measured time if `measured` and all have one, else by size.
    pub fn spread<'a>(&mut self, layers: impl Iterator<Item = &'a Layer>, measured: bool) {
        self.enrol(layers);
        let cameras = &mut self.cameras;
        let timed = measured && cameras.iter().all(|camera| camera.seconds.is_some());
        let cost = |camera: &Camera| camera.seconds.filter(|_| timed).unwrap_or(camera.pixels);

        // The least free camera first and then the heaviest, each to the idlest device it may use.
        self.heaviest_first.clear();
        self.heaviest_first.extend(0..cameras.len());
        self.heaviest_first.sort_unstable_by_key(|&at| {
            (cameras[at].allowed.len(), !cost(&cameras[at]).to_bits(), at)
        });
        let (mut proposed, mut current) = ([0.0_f32; MAX_DEVICES], [0.0_f32; MAX_DEVICES]);
        let mut all_placed = true;
        for &at in &self.heaviest_first {
            let camera = &mut cameras[at];
            camera.proposed =
                camera.allowed.iter().min_by_key(|&device| proposed[device].to_bits()).unwrap_or(0);
            proposed[camera.proposed] += cost(camera);
            match camera.device.filter(|&device| camera.allowed.contains(device)) {
                Some(device) => current[device] += cost(camera),
                None => all_placed = false,
            }
        }
        let slowest = |loads: [f32; MAX_DEVICES]| loads.into_iter().fold(0.0, f32::max);
        if !all_placed || slowest(proposed) < slowest(current) * WORTH_MOVING {
            cameras.iter_mut().for_each(|camera| camera.device = Some(camera.proposed));
        }
    }

    fn enrol<'a>(&mut self, layers: impl Iterator<Item = &'a Layer>) {
        for layer in layers {
            let at = *self.index.entry(layer.camera).or_insert(self.cameras.len());
            if at == self.cameras.len() {
                self.cameras.push(Camera {
                    id: layer.camera,
                    allowed: layer.allowed,
                    pixels: 0.0,
                    seconds: None,
                    device: None,
                    proposed: 0,
                    seen: true,
                });
            }
            let camera = &mut self.cameras[at];
            (camera.allowed, camera.pixels, camera.seen) =
                (layer.allowed, area(layer.rect) as f32, true);
        }
        self.cameras.retain_mut(|camera| std::mem::take(&mut camera.seen));
        if self.cameras.len() != self.index.len() {
            self.index =
                self.cameras.iter().enumerate().map(|(at, camera)| (camera.id, at)).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use bevy_math::URect;

    use super::*;

    fn run(spreader: &mut Spreader, cameras: &[(u32, f32)]) -> Vec<usize> {
        let layer = |(id, camera): (usize, &(u32, f32))| Layer {
            camera: id as u64,
            rect: URect::new(0, 0, 9, 9),
            base: true,
            allowed: DeviceMask(camera.0),
        };
        let layers: Vec<Layer> = cameras.iter().enumerate().map(layer).collect();
        for _ in 0..20 {
            spreader.spread(layers.iter(), true);
            cameras
                .iter()
                .enumerate()
                .for_each(|(id, camera)| spreader.observe(id as u64, camera.1));
        }
        (0..cameras.len() as u64).map(|id| spreader.device(id).unwrap()).collect()
    }

    #[test]
    fn a_heavy_camera_gets_a_device_to_itself() {
        assert_eq!(
            run(&mut Spreader::default(), &[(3, 1.0), (3, 1.0), (3, 3.0), (3, 1.0)]),
            [1, 1, 0, 1]
        );
    }

    #[test]
    fn affinity_comes_before_cost() {
        assert_eq!(run(&mut Spreader::default(), &[(3, 1.0), (1, 5.0), (1, 5.0)]), [1, 0, 0]);
    }

    #[test]
    fn a_small_gain_moves_nothing_and_a_large_one_does() {
        let mut spreader = Spreader::default();
        let first = run(&mut spreader, &[(3, 1.0); 4]);
        assert_eq!(run(&mut spreader, &[(3, 1.05), (3, 1.0), (3, 1.05), (3, 1.0)]), first);
        let moved = run(&mut spreader, &[(3, 4.0), (3, 1.0), (3, 4.0), (3, 1.0)]);
        assert!(first[0] == first[2] && moved[0] != moved[2]);
    }
}
