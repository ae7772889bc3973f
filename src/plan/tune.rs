//! Timing `auto`'s first guess against the other ways to share a frame.
//!
//! No rule can know that a link is slow, a GPU weak, or the CPU the limit. The frame rate shows all
//! three, so each way is run for a moment and the fastest is kept.

use smallvec::SmallVec;

use super::{layout::Shares, mask::DeviceMask, strategy::Strategy};

/// The frames that pass before the first timing, in which split lines settle.
const FIRST_SETTLING: usize = 30;
/// After a switch: these, and two for each device.
const SETTLING: usize = 4;
const TIMED_FRAMES: usize = 12;
/// A timing ends early once it is this many times the best.
const HOPELESS: f32 = 1.5;
/// The guess is given up only for a way that is this much faster. One device has the least to go
/// wrong, and needs less.
const WORTH_SWITCHING: f32 = 1.03;
const WORTH_IDLING: f32 = 1.01;
/// The ways are timed again once the frame time has changed by this factor, and enough frames have
/// passed. Those double whenever the winner stays the same.
const DRIFT: f32 = 1.3;
const PATIENCE: std::ops::Range<usize> = 120..7680;
/// One device has time to spare if a frame's work takes less than this share of the frame.
const SPARE_BELOW: f32 = 0.9;

/// What held a frame up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    Display,
    Cpu,
    /// Or their links.
    Devices,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Way {
    pub strategy: Strategy,
    pub devices: DeviceMask,
}

#[derive(Debug, Default)]
pub struct Tuner {
    guess: Way,
    has_cameras_to_spread: bool,
    current: Way,
    /// The device that a split gives next to nothing, if there is one.
    weakest: Option<usize>,
    unsettled: usize,
    intervals: SmallVec<[f32; 16]>,
    /// While ways are being timed, each that has been, the last winner first.
    timed: SmallVec<[(Way, f32); 5]>,
    /// The first device's GPU time for a frame that it drew alone.
    alone: Option<f32>,
    /// The last measured frame's GPU time, over all devices.
    work: Option<f32>,
    /// The winner's frame time when it won, and the frames since.
    won: Option<(f32, usize)>,
    patience: usize,
}

impl Tuner {
    /// The way to run the next frame.
    pub fn choose(&mut self, guess: Way, has_cameras_to_spread: bool, shares: &Shares) -> Way {
        if guess != self.guess {
            let (unsettled, patience) = (FIRST_SETTLING, PATIENCE.start);
            *self = Self { guess, current: guess, unsettled, patience, ..Self::default() };
        }
        self.has_cameras_to_spread = has_cameras_to_spread;
        if self.current == (Way { strategy: Strategy::Split, ..guess }) {
            let weakest = guess.devices.iter().min_by(|&a, &b| shares[a].total_cmp(&shares[b]));
            let count = guess.devices.len();
            self.weakest = weakest.filter(|&it| count > 2 && shares[it] * (count as f32) < 0.4);
        }
        self.current
    }

    /// Forgets everything, while the game chooses for itself.
    pub fn rest(&mut self) {
        self.guess = Way::default();
    }

    pub fn is_timing(&self) -> bool {
        !self.timed.is_empty()
    }

    /// Learns the GPU time that these devices together spent on a frame.
    pub fn observe_work(&mut self, devices: DeviceMask, seconds: f32) {
        self.work = Some(seconds);
        if devices == DeviceMask::only(self.guess.devices.lowest()) {
            self.alone = self.work;
        }
    }

    /// Learns the time from one frame's start to the next's.
    pub fn observe(&mut self, seconds: f32, limit: Limit) {
        let round = self.guess.devices.len();
        self.won.iter_mut().for_each(|won| won.1 += 1);
        if round < 2 || self.unsettled > 0 || (limit == Limit::Display && !self.is_timing()) {
            self.unsettled = self.unsettled.saturating_sub(1);
            return self.intervals.clear();
        }
        self.intervals.push(seconds);
        let count = self.intervals.len();
        if !count.is_multiple_of(round) || count < 2 * round {
            return;
        }
        // Alternate frames can come in bursts, and any frame can hitch.
        let mut rounds: SmallVec<[f32; 8]> =
            self.intervals.chunks(round).map(|it| it.iter().sum::<f32>() / round as f32).collect();
        rounds.sort_unstable_by(f32::total_cmp);
        let typical = rounds[(rounds.len() - 1) / 2];
        if count >= TIMED_FRAMES || typical > HOPELESS * self.best_time() {
            self.intervals.clear();
            let is_light = self.work.is_some_and(|work| work < SPARE_BELOW * typical);
            self.conclude(typical, is_light && limit == Limit::Cpu);
        }
    }

    fn best_time(&self) -> f32 {
        self.timed.iter().map(|timed| timed.1).fold(f32::INFINITY, f32::min)
    }

    /// With `one_is_enough`, the CPU is the limit and one device could do all the work. More devices
    /// only give the CPU more to do, which a timing would often lose in its noise.
    fn conclude(&mut self, seconds: f32, one_is_enough: bool) {
        let single = Way { strategy: Strategy::Single, ..self.guess };
        if one_is_enough && self.current == single {
            if self.is_timing() {
                self.won = Some((seconds, self.patience));
                self.timed.clear();
            }
            return;
        }
        if let Some((then, since)) = self.won.filter(|_| !self.is_timing()) {
            let drift = (seconds / then).max(then / seconds);
            let patience = if drift > 2.0 { PATIENCE.start } else { self.patience };
            if drift < DRIFT || since < patience {
                return;
            }
        }
        self.timed.push((self.current, seconds));
        let next = self.untimed(one_is_enough.then_some(single));
        let bar = |&(way, seconds): &(Way, f32)| match way.strategy {
            _ if way == self.guess => seconds,
            Strategy::Single => seconds * WORTH_IDLING,
            _ => seconds * WORTH_SWITCHING,
        };
        let best = self.timed.iter().copied().min_by(|a, b| bar(a).total_cmp(&bar(b)));
        let (winner, time) = best.unwrap_or((self.current, seconds));
        self.current = next.unwrap_or(winner);
        self.unsettled = SETTLING + 2 * self.guess.devices.len();
        if self.current.strategy == Strategy::Split && self.current.devices != self.guess.devices {
            self.unsettled = FIRST_SETTLING;
        }
        if next.is_none() {
            let doubled = (2 * self.patience).min(PATIENCE.end);
            self.patience = if winner == self.timed[0].0 { doubled } else { PATIENCE.start };
            (self.won, self.alone) = (Some((time, 0)), None);
            self.timed.clear();
        }
    }

    fn untimed(&self, first: Option<Way>) -> Option<Way> {
        let all = |strategy| Way { strategy, ..self.guess };
        let without = |device| Way {
            strategy: Strategy::Split,
            devices: self.guess.devices & !DeviceMask::only(device),
        };
        // Players would see the frame rate halve, so one device runs only if it might win.
        let might_win = self.alone.is_none_or(|alone| alone < 1.15 * self.best_time());
        let ways = [
            first,
            self.has_cameras_to_spread.then(|| all(Strategy::PerCamera)),
            Some(all(Strategy::Split)),
            Some(all(Strategy::Alternate)),
            self.weakest.map(without),
            might_win.then(|| all(Strategy::Single)),
        ];
        ways.into_iter().flatten().find(|way| self.timed.iter().all(|timed| timed.0 != *way))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Strategy::*;

    /// Runs frames on a machine whose split, alternate and single frames take these times, with 1%
    /// of noise. Where the CPU is the limit, a frame is 2.0 of work. Gives the strategy of each.
    fn run(tuner: &mut Tuner, times: [f32; 3], limit: Limit, frames: usize) -> Vec<Strategy> {
        let (guess, mut random) =
            (Way { strategy: Split, devices: DeviceMask(3) }, fastrand::Rng::with_seed(2));
        let frame = |_| {
            let strategy = tuner.choose(guess, false, &[0.5; 8]).strategy;
            let at = [Split, Alternate, Single].iter().position(|&it| it == strategy).unwrap();
            let work = if limit == Limit::Cpu { 2.0 } else { times[2] };
            tuner.observe_work(DeviceMask(if strategy == Split { 3 } else { 1 }), work);
            tuner.observe(times[at] * (1.0 + 0.01 * random.f32()), limit);
            strategy
        };
        (0..frames).map(frame).collect()
    }

    #[test]
    fn the_fastest_way_wins_within_ninety_frames_and_stays() {
        for (times, winner) in [
            ([9.0, 8.9, 17.0], Split),
            ([11.0, 8.5, 17.0], Alternate),
            ([70.0, 130.0, 17.0], Single),
            ([5.4, 5.3, 5.0], Single),
        ] {
            let ran = run(&mut Tuner::default(), times, Limit::Devices, 2000);
            assert!(ran[90..].iter().all(|&it| it == winner), "{times:?}: {:?}", &ran[..100]);
            assert_eq!(ran.contains(&Single), winner == Single);
        }
    }

    #[test]
    fn nothing_is_timed_while_the_display_sets_the_rate() {
        assert!(
            run(&mut Tuner::default(), [16.7; 3], Limit::Display, 500)
                .iter()
                .all(|&it| it == Split)
        );
    }

    #[test]
    fn a_heavy_scene_after_a_light_one_gets_the_devices_back() {
        let mut tuner = Tuner::default();
        assert_eq!(run(&mut tuner, [3.5, 3.4, 3.0], Limit::Devices, 300).last(), Some(&Single));
        assert_eq!(run(&mut tuner, [16.0, 16.0, 30.0], Limit::Devices, 100).last(), Some(&Split));
    }

    #[test]
    fn a_game_that_the_cpu_limits_stays_on_one_device_whatever_the_noise() {
        let mut tuner = Tuner::default();
        let ran = run(&mut tuner, [4.0, 4.0, 4.5], Limit::Cpu, 300);
        assert!(!ran.contains(&Alternate) && ran[45..].iter().all(|&it| it == Single), "{ran:?}");
        assert!(run(&mut tuner, [9.0; 3], Limit::Cpu, 1000).iter().all(|&it| it == Single));
        assert_eq!(run(&mut tuner, [9.0, 9.0, 17.0], Limit::Devices, 100).last(), Some(&Split));
    }

    #[test]
    fn a_device_that_only_slows_a_split_is_left_out() {
        let (mut tuner, guess) =
            (Tuner::default(), Way { strategy: Split, devices: DeviceMask(7) });
        let pair = Way { devices: DeviceMask(3), ..guess };
        let ways = (0..300).map(|_| {
            let way = tuner.choose(guess, false, &[0.49, 0.49, 0.02, 0.0, 0.0, 0.0, 0.0, 0.0]);
            tuner.observe(if way == pair { 9.0 } else { 20.0 }, Limit::Devices);
            way
        });
        assert_eq!(ways.last(), Some(pair));
    }
}
