//! Moving split lines until every device takes as long as the others.
//!
//! Lines move in every frame until the devices are about level, and then *rest*. A move is not free, since
//! what the pixels carry from frame to frame goes with it. So lines at rest ignore a stray frame, and are
//! only trimmed now and then, by the median of many.

use super::{MAX_DEVICES, layout::Shares, mask::DeviceMask};

/// No device's stripe shrinks below this share, so that its speed can still be measured.
const SMALLEST_SHARE: f32 = 0.02;
/// Lines come to rest once the slowest device is within this fraction of the mean.
const TOLERANCE: f32 = 0.015;
/// Lines at rest move again once a device has been this far over the mean, for this many frames in
/// a row.
const WAKING: (f32, u32) = (0.03, 3);
/// Lines at rest are trimmed if a device is this far over the mean, in the median of this many
/// frames.
const TRIMMING: (f32, usize) = (0.004, 16);
/// Each trim doubles those frames, this many times at most. Stripes of whole workgroups may never come level.
const MAX_DOUBLINGS: u32 = 6;
const LARGEST_GAIN: f32 = 0.6;
const SMALLEST_GAIN: f32 = 0.04;

/// Moves a split's lines until the devices take equally long.
#[derive(Debug, Default)]
pub struct Balancer {
    devices: DeviceMask,
    /// Where each device's stripe ends, from 0 to 1.
    lines: Shares,
    /// Per line, the part of the way to its target that it moves in a frame.
    gains: Shares,
    last_steps: Shares,
    rest: Option<Rest>,
}

#[derive(Debug, Default)]
struct Rest {
    /// Per frame, each device's time over its share.
    slowness: Vec<Shares>,
    /// Per device, the frames in a row in which it was late.
    late: [u32; MAX_DEVICES],
    trims: u32,
}

impl Rest {
    /// What each device would typically take for these shares, once enough frames are known.
    fn take_typical(&mut self, shares: &Shares) -> Option<Shares> {
        let are_enough = self.slowness.len() >= TRIMMING.1 << self.trims.min(MAX_DOUBLINGS);
        let mut frames = are_enough.then(|| std::mem::take(&mut self.slowness))?;
        Some(std::array::from_fn(|device| {
            frames.sort_unstable_by(|a, b| a[device].total_cmp(&b[device]));
            frames[frames.len() / 2][device] * shares[device]
        }))
    }
}

impl Balancer {
    /// The shares for the next frame. A new set of devices starts level.
    pub fn shares(&mut self, devices: DeviceMask) -> Shares {
        if self.devices != devices {
            let lines = running_sum(devices, &[1.0; MAX_DEVICES]);
            *self = Self { devices, lines, gains: [LARGEST_GAIN; MAX_DEVICES], ..Self::default() };
        }
        let (mut shares, mut start) = (Shares::default(), 0.0);
        for device in devices.iter() {
            shares[device] = (self.lines[device] - start).max(SMALLEST_SHARE);
            start = self.lines[device];
        }
        shares
    }

    /// Learns from a finished frame that was drawn with `shares`, some frames ago.
    pub fn observe(&mut self, shares: &Shares, seconds: &Shares) {
        let devices = self.devices;
        let measured = |device: usize| {
            shares[device] > 0.0 && seconds[device] > 0.0 && seconds[device].is_finite()
        };
        if !devices.iter().all(measured) {
            return;
        }
        // A device that is too slow for even the smallest stripe has nothing left to hand on. Its
        // excess would only push its neighbours' lines about.
        let free: DeviceMask =
            devices.iter().filter(|&d| shares[d] > 1.01 * SMALLEST_SHARE).collect();
        let mean = free.iter().map(|d| seconds[d]).sum::<f32>() / free.len() as f32;
        let seconds: &Shares =
            &std::array::from_fn(
                |d| if free.contains(d) { seconds[d] } else { seconds[d].min(mean) },
            );
        let late = over_the_mean(devices, seconds, WAKING.0);
        if let Some(rest) = &mut self.rest {
            rest.late =
                std::array::from_fn(|d| if late.contains(d) { rest.late[d] + 1 } else { 0 });
            rest.slowness.push(std::array::from_fn(|d| seconds[d] / shares[d].max(f32::EPSILON)));
        }
        self.rest.take_if(|rest| rest.late.contains(&WAKING.1));
        match self.rest.as_mut().map(|rest| rest.take_typical(shares)) {
            Some(Some(typical)) if !over_the_mean(devices, &typical, TRIMMING.0).is_empty() => {
                self.rest.iter_mut().for_each(|rest| rest.trims += 1);
                self.move_lines(shares, &typical)
            }
            Some(_) => {}
            None if over_the_mean(devices, seconds, TOLERANCE).is_empty() => {
                self.rest = Some(Rest::default())
            }
            None => self.move_lines(shares, seconds),
        }
    }

    fn move_lines(&mut self, shares: &Shares, seconds: &Shares) {
        let devices = self.devices;
        // With cost spread evenly inside each stripe, this is where the lines would level it.
        let (edges, costs) = (running_sum(devices, shares), running_sum(devices, seconds));
        let position_of = |cost: f32| {
            let (mut edge, mut spent) = (0.0, 0.0);
            for device in devices.iter() {
                if cost <= costs[device] {
                    return edge
                        + (edges[device] - edge) * (cost - spent)
                            / (costs[device] - spent).max(f32::EPSILON);
                }
                (edge, spent) = (edges[device], costs[device]);
            }
            1.0
        };
        let mut floor = 0.0;
        for (rank, device) in devices.iter().enumerate().take(devices.len().saturating_sub(1)) {
            let step = position_of((rank + 1) as f32 / devices.len() as f32) - self.lines[device];
            // A line that turns back is overshooting or chasing noise. One that keeps going is late.
            let change = if step * self.last_steps[device] < 0.0 { 0.4 } else { 1.35 };
            self.gains[device] = (self.gains[device] * change).clamp(SMALLEST_GAIN, LARGEST_GAIN);
            self.last_steps[device] = step;
            // A median has little noise, and the next is far off.
            let gain = if self.rest.is_some() { LARGEST_GAIN } else { self.gains[device] };
            let ceiling = 1.0 - SMALLEST_SHARE * (devices.len() - rank - 1) as f32;
            floor = (self.lines[device] + step * gain).max(floor + SMALLEST_SHARE).min(ceiling);
            self.lines[device] = floor;
        }
    }
}

/// The devices that took longer than the mean by this fraction of it.
fn over_the_mean(devices: DeviceMask, seconds: &Shares, fraction: f32) -> DeviceMask {
    let mean = devices.iter().map(|d| seconds[d]).sum::<f32>() / devices.len() as f32;
    devices.iter().filter(|&d| seconds[d] >= mean * (1.0 + fraction)).collect()
}

/// Per device, the fraction of the total that it and the devices before it hold.
fn running_sum(devices: DeviceMask, values: &Shares) -> Shares {
    let total: f32 = devices.iter().map(|device| values[device]).sum();
    let (mut sums, mut sum) = (Shares::default(), 0.0);
    for device in devices.iter() {
        sum += values[device];
        sums[device] = sum / total;
    }
    sums
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// A scene as its cost from the top down to a position, on devices of given slowness.
    #[derive(Clone, Copy)]
    struct Load {
        count: usize,
        cost_until: fn(f32) -> f32,
        slowness: Shares,
        noise: f32,
    }

    const EVEN: Load =
        Load { count: 2, cost_until: |y| y, slowness: [1.0; MAX_DEVICES], noise: 0.0 };
    const HEAVY_BOTTOM: fn(f32) -> f32 = |y| 0.4 * y.min(0.5) + 1.6 * (y - 0.5).max(0.0);
    const HEAVY_TOP: fn(f32) -> f32 = |y| 1.0 - HEAVY_BOTTOM(1.0 - y);

    impl Load {
        /// The cost adds up to 1, so perfect sharing takes one over the summed speeds.
        fn best(&self) -> f32 {
            1.0 / self.slowness[..self.count].iter().map(|s| 1.0 / s).sum::<f32>()
        }

        /// Per frame, its time over the best, and its first line. Measurements come two frames late.
        fn run(&self, balancer: &mut Balancer, frames: usize) -> Vec<(f32, f32)> {
            let (devices, mut random, mut in_flight) =
                (DeviceMask::first(self.count), fastrand::Rng::with_seed(7), VecDeque::new());
            let frame = |_| {
                let shares = balancer.shares(devices);
                let (edges, mut seconds) = (running_sum(devices, &shares), Shares::default());
                for device in devices.iter() {
                    let start = device.checked_sub(1).map_or(0.0, |before| edges[before]);
                    seconds[device] = ((self.cost_until)(edges[device]) - (self.cost_until)(start))
                        * self.slowness[device];
                }
                in_flight.push_back((
                    shares,
                    seconds.map(|s| s * (1.0 + self.noise * (random.f32() * 2.0 - 1.0))),
                ));
                if in_flight.len() > 2 {
                    let (shares, seconds) = in_flight.pop_front().unwrap();
                    balancer.observe(&shares, &seconds);
                }
                (seconds.into_iter().fold(0.0, f32::max) / self.best(), edges[0])
            };
            (0..frames).map(frame).collect()
        }

        fn settles(&self, balancer: &mut Balancer) {
            let frames = self.run(balancer, 80);
            assert!(
                frames[29..].iter().all(|&(ratio, _)| ratio < 1.05),
                "{} devices: {frames:?}",
                self.count
            );
        }
    }

    #[test]
    fn uneven_scenes_settle_within_thirty_frames() {
        for count in 2..=8 {
            for cost_until in [HEAVY_BOTTOM, HEAVY_TOP, |y| y * y * y] {
                Load { count, cost_until, ..EVEN }.settles(&mut Balancer::default());
            }
        }
    }

    #[test]
    fn a_slower_device_gets_less() {
        for count in 2..=8 {
            let mut load = Load { count, ..EVEN };
            load.slowness[1] = 2.0;
            load.settles(&mut Balancer::default());
        }
    }

    #[test]
    fn a_hopeless_device_leaves_the_others_level() {
        for weak in 0..3 {
            let (mut balancer, devices) = (Balancer::default(), DeviceMask::first(3));
            for _ in 0..25 {
                let shares = balancer.shares(devices);
                // A tenth of the frame, such as its shadow maps, is drawn by every device.
                let mut seconds = shares.map(|share| 0.1 + 0.9 * share);
                seconds[weak] *= 20.0;
                balancer.observe(&shares, &seconds);
            }
            let shares = balancer.shares(devices);
            let is_level =
                |d: usize| (shares[d] - if d == weak { 0.02 } else { 0.49 }).abs() < 0.02;
            assert!((0..3).all(is_level), "{weak}: {shares:?}");
        }
    }

    #[test]
    fn a_sudden_change_is_followed() {
        for count in [2, 4, 8] {
            let mut balancer = Balancer::default();
            Load { count, cost_until: HEAVY_BOTTOM, noise: 0.03, ..EVEN }.run(&mut balancer, 100);
            Load { count, cost_until: HEAVY_TOP, ..EVEN }.settles(&mut balancer);
        }
    }

    #[test]
    fn noise_does_not_make_the_line_hunt() {
        let frames = Load { cost_until: HEAVY_BOTTOM, noise: 0.1, ..EVEN }
            .run(&mut Balancer::default(), 400);
        let steady = &frames[40..];
        let travel: f32 = steady.windows(2).map(|pair| (pair[1].1 - pair[0].1).abs()).sum();
        assert!(travel / (steady.len() as f32) < 0.002, "the line moved {travel}");
        assert!(steady.iter().map(|frame| frame.0).sum::<f32>() / (steady.len() as f32) < 1.02);
    }

    #[test]
    fn a_small_error_is_trimmed_away() {
        let frames = Load { slowness: [1.0, 1.025, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0], ..EVEN }
            .run(&mut Balancer::default(), 80);
        assert!(frames[0].0 > 1.01 && frames[79].0 < 1.004, "{frames:?}");
    }

    #[test]
    fn lines_that_cannot_come_level_are_trimmed_ever_less_often() {
        let in_whole_rows: fn(f32) -> f32 = |y| (y * 101.0).round() / 101.0;
        let frames = Load { cost_until: in_whole_rows, ..EVEN }.run(&mut Balancer::default(), 1000);
        let moves = frames.windows(2).filter(|pair| pair[0].1 != pair[1].1).count();
        assert!((1..=6).contains(&moves), "the line moved {moves} times");
    }

    #[test]
    fn stray_frames_move_no_line_that_rests() {
        let (mut balancer, devices) = (Balancer::default(), DeviceMask::first(8));
        let level = balancer.shares(devices);
        for frame in 0..100 {
            let mut seconds = level;
            seconds[frame % 8] *= if frame % 10 < 8 { 1.0 } else { 1.5 };
            balancer.observe(&level, &seconds);
            assert_eq!(balancer.shares(devices), level, "frame {frame}");
        }
    }

    #[test]
    fn broken_measurements_change_nothing() {
        let mut balancer = Balancer::default();
        let shares = balancer.shares(DeviceMask::first(2));
        for bad in [0.0, -1.0, f32::NAN, f32::INFINITY] {
            balancer.observe(&shares, &[bad, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
        }
        assert_eq!(balancer.shares(DeviceMask::first(2)), shares);
    }
}
