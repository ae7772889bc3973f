//! Whether idle devices should draw a part of what another's displays show.
//!
//! With displays on several devices, each device draws what it shows, and no pixel crosses a link. If one of them
//! then holds the frame up, the others relieve it for a trial, which goes on only if frames come faster.

use super::{layout::Shares, mask::DeviceMask};

/// Frames are judged this many at a time, less the slowest few, which may be hitches.
const PERIOD: usize = 20;
const HITCHES: usize = 2;
/// A trial is judged by its last period, when the shares have settled.
const TRIAL_PERIODS: u32 = 3;
/// After each trial that fails, twice as many periods pass before the next, within this range.
const PAUSES: (u32, u32) = (8, 512);
/// The busiest device takes this many times the mean, and at least this part of the time between frames.
const UNEVEN: f32 = 1.15;
const LIMITING: f32 = 0.8;
/// Frames must take at most this part of their old time.
const PAYS: f32 = 0.95;
/// Frames that take this many times more or less than in the trial are of another scene.
const CHANGED: f32 = 1.3;
/// Frames within this factor of the refresh interval cannot come faster.
const AT_REFRESH: f32 = 1.03;
/// Shares that are all this near those of the displays, as a part of the mean share, are not worth the traffic.
const NEAR_DISPLAYS: f32 = 0.06;
/// Shares move this part of the way to level in a frame, unless the busiest device is within a factor of the mean.
const GAIN: f32 = 0.2;
const LEVEL: f32 = 1.02;
const MIN_SHARE: f32 = 0.01;

#[derive(Debug, Clone, Copy)]
enum Phase {
    /// With the periods that must pass before a trial.
    Off(u32),
    Trial {
        periods_left: u32,
        before: f32,
    },
    /// With the time between frames at the end of the trial.
    On(f32),
}

/// Decides by the clock whether devices draw for each other's displays.
#[derive(Debug)]
pub struct Relief {
    /// The active devices, and those of them that have displays.
    devices: [DeviceMask; 2],
    phase: Phase,
    pause: u32,
    intervals: [f32; PERIOD],
    frames: usize,
    /// Each device's time in this period, and the number of frames in that.
    busy: (Shares, f32),
    /// While a wall is relieved, the shares of its picture, and those that its displays would give.
    shares: Option<[Shares; 2]>,
}

impl Default for Relief {
    fn default() -> Self {
        let (devices, intervals, frames, busy, shares) = Default::default();
        Self { devices, phase: Phase::Off(1), pause: PAUSES.0, intervals, frames, busy, shares }
    }
}

impl Relief {
    /// Starts afresh if the devices have changed. With none, it stays off.
    pub fn follow(&mut self, active: DeviceMask, with_displays: DeviceMask) {
        if self.devices != [active, with_displays] {
            *self = Self { devices: [active, with_displays], ..Self::default() };
        }
    }

    /// Whether devices may draw for each other's displays.
    pub fn is_on(&self) -> bool {
        !matches!(self.phase, Phase::Off(_))
    }

    /// Each device's share of a wall's picture, if this is on. They start from those that the displays give.
    pub fn shares(&mut self, of_displays: Shares) -> Option<Shares> {
        let start = of_displays.map(|share| share.max(MIN_SHARE));
        self.is_on().then(|| self.shares.get_or_insert([start, of_displays])[0])
    }

    /// Takes each device's time for a finished frame, and the shares of a wall's picture if it had those.
    pub fn observe_work(&mut self, drawn_with: Option<&Shares>, seconds: &Shares) {
        let devices = self.devices[0];
        devices.iter().for_each(|device| self.busy.0[device] += seconds[device]);
        self.busy.1 += 1.0;
        let (mean, busiest) = mean_and_max(devices, seconds);
        let Some((then, [shares, _])) = drawn_with.zip(self.shares.as_mut()) else { return };
        if busiest > LEVEL * mean {
            for device in devices.iter() {
                let level = then[device] * (mean / seconds[device]).clamp(0.25, 4.0);
                shares[device] = (shares[device] + GAIN * (level - shares[device])).max(MIN_SHARE);
            }
            let sum: f32 = devices.iter().map(|device| shares[device]).sum();
            devices.iter().for_each(|device| shares[device] /= sum);
        }
    }

    /// Takes the time between two frames, and that between the display's refreshes if it waits for those.
    pub fn observe_interval(&mut self, seconds: f32, refresh: Option<f32>) {
        self.intervals[self.frames] = seconds;
        self.frames = (self.frames + 1) % PERIOD;
        if self.frames == 0 {
            self.intervals.sort_unstable_by(f32::total_cmp);
            let usual = &self.intervals[..PERIOD - HITCHES];
            self.phase = self.next_phase(usual.iter().sum::<f32>() / usual.len() as f32, refresh);
            self.shares = self.shares.filter(|_| self.is_on());
            self.busy = Default::default();
        }
    }

    fn next_phase(&mut self, interval: f32, refresh: Option<f32>) -> Phase {
        match self.phase {
            Phase::Off(0) if self.could_gain(interval, refresh) => {
                Phase::Trial { periods_left: TRIAL_PERIODS, before: interval }
            }
            Phase::Off(periods) => Phase::Off(periods.saturating_sub(1)),
            Phase::Trial { periods_left: 1, before } if interval <= PAYS * before => {
                self.pause = PAUSES.0;
                Phase::On(interval)
            }
            Phase::Trial { periods_left: 1, .. } => {
                let longer = (2 * self.pause).min(PAUSES.1);
                Phase::Off(std::mem::replace(&mut self.pause, longer))
            }
            Phase::Trial { periods_left, before } => {
                Phase::Trial { periods_left: periods_left - 1, before }
            }
            Phase::On(then)
                if self.is_near_displays()
                    || interval > then * CHANGED
                    || interval < then / CHANGED =>
            {
                Phase::Off(1)
            }
            on @ Phase::On(_) => on,
        }
    }

    fn could_gain(&self, interval: f32, refresh: Option<f32>) -> bool {
        let (mean, busiest) = mean_and_max(self.devices[0], &self.busy.0);
        busiest > UNEVEN * mean
            && busiest > LIMITING * interval * self.busy.1
            && refresh.is_none_or(|refresh| interval > AT_REFRESH * refresh)
    }

    fn is_near_displays(&self) -> bool {
        let (devices, near) = (self.devices[0], NEAR_DISPLAYS / self.devices[0].len() as f32);
        self.shares
            .is_some_and(|[now, own]| devices.iter().all(|it| (now[it] - own[it]).abs() < near))
    }
}

fn mean_and_max(devices: DeviceMask, seconds: &Shares) -> (f32, f32) {
    let each = || devices.iter().map(|device| seconds[device]);
    (each().sum::<f32>() / devices.len().max(1) as f32, each().fold(0.0, f32::max))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: Shares = [0.25, 0.25, 0.25, 0.25, 0.0, 0.0, 0.0, 0.0];

    /// Runs a row of four displays, of which the first costs `heavy` times as much as another. Pixels that are
    /// drawn for another device cost `link` for each display's worth. Gives the last interval, and the relieved frames.
    fn run(relief: &mut Relief, heavy: f32, link: f32, refresh: Option<f32>) -> (f32, usize) {
        relief.follow(DeviceMask(15), DeviceMask(15));
        let cost_up_to = |x: f32| 4.0 * x + (heavy - 1.0) * (4.0 * x).min(1.0);
        let (mut interval, mut relieved) = (0.0, 0);
        for _ in 0..2000 {
            let moved = relief.shares(OWN);
            let (shares, mut start, mut seconds) = (moved.unwrap_or(OWN), 0.0, Shares::default());
            for device in 0..4 {
                seconds[device] = cost_up_to(start + shares[device]) - cost_up_to(start);
                start += shares[device];
            }
            let crossing = link * 4.0 * (OWN[0] - shares[0]).abs();
            interval = seconds.into_iter().fold(crossing, f32::max).max(refresh.unwrap_or(0.0));
            relief.observe_work(moved.as_ref(), &seconds);
            relief.observe_interval(interval, refresh);
            relieved += usize::from(moved.is_some());
        }
        (interval, relieved)
    }

    #[test]
    fn a_heavy_view_is_shared_until_the_load_is_even_again() {
        let mut relief = Relief::default();
        assert_eq!(run(&mut relief, 1.1, 0.1, None).1, 0);
        let (interval, relieved) = run(&mut relief, 3.0, 0.1, None);
        assert!(interval < 1.55 && relieved > 1900, "{interval} {relieved}");
        assert!(run(&mut relief, 1.0, 0.1, None).1 <= 2 * PERIOD && !relief.is_on());
    }

    #[test]
    fn a_slow_link_is_tried_ever_more_seldom() {
        let mut relief = Relief::default();
        let [first, second] = [(); 2].map(|()| run(&mut relief, 3.0, 20.0, None).1);
        assert!(first > 0 && first < 300 && second <= 60, "{first} {second}");
    }

    #[test]
    fn frames_at_the_displays_rate_need_no_relief() {
        assert_eq!(run(&mut Relief::default(), 3.0, 0.1, Some(3.1)).1, 0);
    }
}
