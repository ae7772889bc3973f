//! Giving each camera a device, so that the devices' loads are level.

use std::collections::BTreeMap;

use super::{
    layout::{Layer, Shares, area},
    mask::DeviceMask,
};

/// Cameras move only for at least this gain in the slowest device's time.
const WORTH_MOVING: f32 = 0.96;
/// A camera is split only if its device would take this many times the mean.
const WORTH_SPLITTING: f32 = 1.12;
/// A camera that is split away from its display goes back once its device would take less than this.
const WORTH_STAYING_SPLIT: f32 = 1.05;
/// No device gets a smaller part of a split camera.
const THINNEST_STRIPE: f32 = 0.1;
const SMOOTHING: f32 = 0.25;

/// The devices that draw a camera, and the part that each draws.
#[derive(Debug, Clone, Copy, Default)]
pub struct Assignment {
    /// The devices that draw the camera.
    pub devices: DeviceMask,
    /// Each one's share of its pixels.
    pub shares: Shares,
}

#[derive(Debug, Default)]
struct Camera {
    id: u64,
    allowed: DeviceMask,
    /// The device that shows its window, where several devices show windows.
    home: Option<usize>,
    pixels: f32,
    seconds: Option<f32>,
    /// The camera read its own last frame, which would have to move with it to another device.
    has_history: bool,
    current: Assignment,
    proposed: Assignment,
    seen: bool,
}

/// Deals cameras to devices by their measured times.
#[derive(Debug, Default)]
pub struct CameraBalancer {
    cameras: Vec<Camera>,
    index: BTreeMap<u64, usize>,
    heaviest_first: Vec<usize>,
}

impl Assignment {
    fn whole(device: usize) -> Self {
        let shares = std::array::from_fn(|it| f32::from(it == device));
        Self { devices: DeviceMask::only(device), shares }
    }

    /// Pours `cost` onto the least loaded of `devices`, until they are level.
    fn levelling(cost: f32, mut devices: DeviceMask, loads: &Shares) -> Self {
        loop {
            let level =
                (cost + devices.iter().map(|it| loads[it]).sum::<f32>()) / devices.len() as f32;
            let busiest = devices.iter().max_by_key(|&it| loads[it].to_bits()).unwrap_or(0);
            if devices.len() < 2 || level - loads[busiest] >= THINNEST_STRIPE * cost {
                let share =
                    |it| if devices.contains(it) { (level - loads[it]) / cost } else { 0.0 };
                return Self { devices, shares: std::array::from_fn(share) };
            }
            devices = devices & !DeviceMask::only(busiest);
        }
    }

    fn add_to(&self, loads: &mut Shares, cost: f32) {
        self.devices
            .iter()
            .for_each(|it| loads[it] = (loads[it] + cost * self.shares[it]).max(0.0));
    }
}

impl Camera {
    fn stays(&self) -> bool {
        self.has_history && self.home.is_none() && !self.current.devices.is_empty()
    }

    fn is_away(&self, assignment: &Assignment) -> bool {
        self.home.is_some_and(|home| assignment.devices != DeviceMask::only(home))
    }
}

impl CameraBalancer {
    /// Takes the time that all devices together have spent on a camera in one frame.
    pub fn observe(&mut self, camera: u64, seconds: f32) {
        if let Some(&at) = self.index.get(&camera).filter(|_| seconds.is_finite() && seconds > 0.0)
        {
            let known = self.cameras[at].seconds.get_or_insert(seconds);
            *known += (seconds - *known) * SMOOTHING;
        }
    }

    /// Keeps a camera where it is, in the next frame.
    pub fn observe_history(&mut self, camera: u64) {
        self.index.get(&camera).into_iter().for_each(|&at| self.cameras[at].has_history = true);
    }

    /// The devices of the camera with this id, once it has been dealt.
    pub fn assignment(&self, camera: u64) -> Option<&Assignment> {
        Some(&self.cameras[*self.index.get(&camera)?].current)
    }

    /// Assigns this frame's cameras. Each comes with the device that shows its window, if it is to be drawn there.
    /// The others are dealt by measured time if `measured` and all have one, else by size.
    /// If it `may_split`, a camera that overloads its device is divided.
    pub fn spread<'a>(
        &mut self,
        layers: impl Iterator<Item = (&'a Layer, Option<usize>)>,
        measured: bool,
        may_split: bool,
    ) {
        self.enrol(layers);
        let cameras = &mut self.cameras;
        let timed = measured && cameras.iter().all(|camera| camera.seconds.is_some());
        let cost = |camera: &Camera| camera.seconds.filter(|_| timed).unwrap_or(camera.pixels);
        for camera in cameras.iter_mut() {
            let devices = camera.current.devices;
            if !camera.allowed.includes(devices) || (devices.len() > 1 && !may_split) {
                camera.current = Assignment::default();
            }
        }

        // The least free camera first and then the heaviest, each to the idlest device it may use.
        self.heaviest_first.clear();
        self.heaviest_first.extend(0..cameras.len());
        self.heaviest_first.sort_unstable_by_key(|&at| {
            let camera = &cameras[at];
            let is_free = !camera.stays() && camera.home.is_none();
            (is_free, camera.allowed.len(), !cost(camera).to_bits(), at)
        });
        let (mut proposed, mut current) = (Shares::default(), Shares::default());
        for &at in &self.heaviest_first {
            let camera = &mut cameras[at];
            let idlest = camera.allowed.iter().min_by_key(|&device| proposed[device].to_bits());
            camera.proposed = if camera.stays() {
                camera.current
            } else {
                Assignment::whole(camera.home.or(idlest).unwrap_or(0))
            };
            camera.proposed.add_to(&mut proposed, cost(camera));
            camera.current.add_to(&mut current, cost(camera));
        }
        let devices = cameras.iter().fold(DeviceMask::NONE, |all, camera| all | camera.allowed);
        let mean = proposed.iter().sum::<f32>() / devices.len() as f32;
        for &at in self.heaviest_first.iter().filter(|_| may_split) {
            let camera = &mut cameras[at];
            let limit =
                if camera.is_away(&camera.current) { WORTH_STAYING_SPLIT } else { WORTH_SPLITTING };
            if !camera.stays() && proposed[camera.proposed.devices.lowest()] > mean * limit {
                camera.proposed.add_to(&mut proposed, -cost(camera));
                camera.proposed = Assignment::levelling(cost(camera), camera.allowed, &proposed);
                camera.proposed.add_to(&mut proposed, cost(camera));
            }
        }
        let slowest = |loads: Shares| loads.into_iter().fold(0.0, f32::max);
        let goes_home = |it: &Camera| it.is_away(&it.current) && !it.is_away(&it.proposed);
        let moves = cameras.iter().any(|it| it.current.devices.is_empty() || goes_home(it))
            || slowest(proposed) < slowest(current) * WORTH_MOVING;
        for camera in cameras {
            camera.has_history = false;
            camera.current = if moves { camera.proposed } else { camera.current };
        }
    }

    fn enrol<'a>(&mut self, layers: impl Iterator<Item = (&'a Layer, Option<usize>)>) {
        for (layer, home) in layers {
            let at = *self.index.entry(layer.camera).or_insert(self.cameras.len());
            if at == self.cameras.len() {
                self.cameras.push(Camera { id: layer.camera, ..Camera::default() });
            }
            let camera = &mut self.cameras[at];
            camera.home = home.filter(|&home| layer.allowed.contains(home));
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
    use super::*;
    use crate::rect::URect;

    /// Each camera is its affinity and its cost. The first `with_history` have history.
    fn settle(
        camera_balancer: &mut CameraBalancer,
        cameras: &[(u32, f32)],
        may_split: bool,
        with_history: u64,
    ) -> Vec<Assignment> {
        let layer = |(id, camera): (usize, &(u32, f32))| Layer {
            camera: id as u64,
            rect: URect::new(0, 0, 9, 9),
            base: true,
            allowed: DeviceMask(camera.0),
        };
        let layers: Vec<Layer> = cameras.iter().enumerate().map(layer).collect();
        for _ in 0..20 {
            camera_balancer.spread(layers.iter().map(|layer| (layer, None)), true, may_split);
            cameras.iter().zip(0..).for_each(|(camera, id)| camera_balancer.observe(id, camera.1));
            (0..with_history).for_each(|id| camera_balancer.observe_history(id));
        }
        (0..cameras.len() as u64).map(|id| *camera_balancer.assignment(id).unwrap()).collect()
    }

    fn run(camera_balancer: &mut CameraBalancer, cameras: &[(u32, f32)]) -> Vec<usize> {
        settle(camera_balancer, cameras, false, 0).iter().map(|it| it.devices.lowest()).collect()
    }

    #[test]
    fn a_camera_too_large_for_its_share_is_split() {
        for (mask, costs) in [(3, &[1.0, 1.0, 1.0][..]), (15, &[9.0, 1.0, 1.0]), (3, &[1.0; 16])] {
            let cameras: Vec<_> = costs.iter().map(|&cost| (mask, cost)).collect();
            let (all, mut loads) =
                (settle(&mut CameraBalancer::default(), &cameras, true, 0), Shares::default());
            all.iter().zip(costs).for_each(|(it, &cost)| it.add_to(&mut loads, cost));
            let mean = costs.iter().sum::<f32>() / mask.count_ones() as f32;
            assert!(loads.iter().all(|&load| load < 1.05 * mean), "{loads:?}");
            assert_eq!(
                all.iter().filter(|it| it.devices.len() > 1).count(),
                usize::from(costs.len() == 3)
            );
        }
    }

    #[test]
    fn cameras_with_history_stay_and_the_others_make_room() {
        let cameras = [(3, 4.0), (3, 1.0), (3, 4.0), (3, 1.0), (3, 1.0), (3, 1.0)];
        let all = settle(&mut CameraBalancer::default(), &cameras, true, 3);
        assert_eq!(all.iter().map(|it| it.devices.0).collect::<Vec<_>>(), [1, 2, 1, 2, 2, 2]);
    }

    #[test]
    fn a_heavy_camera_gets_a_device_to_itself() {
        assert_eq!(
            run(&mut CameraBalancer::default(), &[(3, 1.0), (3, 1.0), (3, 3.0), (3, 1.0)]),
            [1, 1, 0, 1]
        );
    }

    #[test]
    fn cameras_are_drawn_where_they_are_shown_and_only_a_heavy_one_is_shared() {
        let (mut balancer, homes) = (CameraBalancer::default(), [2, 0, 3, 1]);
        let (rect, allowed) = (URect::new(0, 0, 9, 9), DeviceMask(15));
        let layers = [0, 1, 2, 3].map(|camera| Layer { camera, rect, base: true, allowed });
        let mut settle = |first: f32, may_split| {
            for _ in 0..30 {
                balancer.spread(layers.iter().zip(homes.map(Some)), true, may_split);
                (0..4).for_each(|id| balancer.observe(id, if id == 0 { first } else { 1.0 }));
            }
            [0, 1, 2, 3].map(|id| balancer.assignment(id).unwrap().devices.0)
        };
        assert_eq!(settle(3.0, false), [4, 1, 8, 2]);
        assert_eq!(settle(3.0, true), [15, 1, 8, 2]);
        assert_eq!(settle(1.0, true), [4, 1, 8, 2]);
    }

    #[test]
    fn affinity_comes_before_cost() {
        assert_eq!(run(&mut CameraBalancer::default(), &[(3, 1.0), (1, 5.0), (1, 5.0)]), [1, 0, 0]);
    }

    #[test]
    fn a_small_gain_moves_nothing_and_a_large_one_does() {
        let mut camera_balancer = CameraBalancer::default();
        let first = run(&mut camera_balancer, &[(3, 1.0); 4]);
        assert_eq!(run(&mut camera_balancer, &[(3, 1.05), (3, 1.0), (3, 1.05), (3, 1.0)]), first);
        let moved = run(&mut camera_balancer, &[(3, 4.0), (3, 1.0), (3, 4.0), (3, 1.0)]);
        assert!(first[0] == first[2] && moved[0] != moved[2]);
    }
}
