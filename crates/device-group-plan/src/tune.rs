//! Timing `auto`'s first guess against the other *candidates*: strategies, each on some devices.
//!
//! No rule can know that a link is slow, a GPU weak, or the CPU the limit. The frame rate shows all
//! three, so each candidate is run for a moment and the fastest is kept.
//!
//! Only frames that come evenly count. Two frames in a burst look like one, so a candidate that shows them
//! so counts as half as fast as its slowest frames, however many it draws.
//!
//! With vsync, a candidate whose frames come at the display's rate cannot be beaten, and ends the search.

use smallvec::SmallVec;

use super::{layout::Shares, mask::DeviceMask, strategy::Strategy, subsets::Speeds};

/// The frames that pass before the first timing, in which split lines settle.
const FIRST_SETTLING: usize = 30;
/// After a switch: these, and two for each device.
const SETTLING: usize = 4;
/// And these for the pacer, under alternate.
const PACER_SETTLING: usize = 6;
const TIMED_FRAMES: usize = 12;
/// A timing ends early once it is this many times the best.
const HOPELESS: f32 = 1.5;
/// A candidate is dropped even before it has settled if this many frames in a row, and at least one for
/// each device, take this many times the best. Players would see it crawl.
const CRAWLING: (usize, f32) = (4, 3.0);
/// The guess is given up only for a candidate that is this much faster. One device has the least to go
/// wrong, and needs less.
const WORTH_SWITCHING: f32 = 1.03;
const WORTH_IDLING: f32 = 1.01;
/// The candidates are timed again once the frame time has changed by this factor, and enough frames have
/// passed. Those double whenever the winner stays the same. The further it led, the larger the factor.
const DRIFT: std::ops::Range<f32> = 1.3..2.0;
const PATIENCE: std::ops::Range<usize> = 120..7680;
/// Frames are even if the time between flips deviates by less than this part of its mean, or by less
/// than this many times as much as on one device: a game can be uneven by itself.
const EVEN: f32 = 0.18;
const AS_EVEN_AS_ONE: f32 = 1.5;
/// A candidate that is uneven counts as taking this many times its longest frame.
const UNEVEN_COST: f32 = 2.0;
/// One device has time to spare if a frame's work takes less than this share of the frame.
const SPARE_BELOW: f32 = 0.9;
/// Frames come at the display's rate if they take no more than this many refreshes.
const AT_DISPLAY_RATE: f32 = 1.04;

/// What held a frame up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    /// The game's own systems, or the render thread.
    Cpu,
    /// The devices, the links between them, or the display.
    Devices,
}

/// A way to run that `Auto` can time.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Candidate {
    /// Never `Auto`.
    pub strategy: Strategy,
    /// The devices that it uses.
    pub devices: DeviceMask,
}

#[derive(Debug, Clone, Copy)]
struct Timing {
    candidate: Candidate,
    seconds: f32,
    /// The deviation of the time between flips, over its mean.
    unevenness: f32,
    /// The longest of those times, but for one hitch.
    longest: f32,
}

/// Times each candidate in turn, and keeps the best.
#[derive(Debug, Default)]
pub struct Tuner {
    /// With vsync, the seconds between the display's refreshes, once they are known.
    pub refresh: Option<f32>,
    never_alternates: bool,
    guess: Candidate,
    has_cameras_to_spread: bool,
    current: Candidate,
    speeds: Speeds,
    unsettled: usize,
    /// The frames in a row that have been far slower than the best candidate's.
    crawled: usize,
    intervals: SmallVec<[f32; 16]>,
    /// The latest times between flips.
    flips: SmallVec<[f32; TIMED_FRAMES]>,
    /// The current candidate has seemed uneven once. That may have been the machine, so it is timed again.
    in_doubt: bool,
    /// While candidates are being timed, each that has been, the last winner first.
    timed: SmallVec<[Timing; 8]>,
    /// The fastest device's GPU time for a frame that it drew alone.
    alone: Option<f32>,
    /// The devices that drew the last measured frame, and the sum of their GPU times.
    work: Option<(DeviceMask, f32)>,
    /// The winner's timing when it won, and the frames since.
    won: Option<(Timing, usize)>,
    /// What the second best candidate then counted as.
    runner_up: f32,
    patience: usize,
}

impl Tuner {
    /// The candidate to run the next frame.
    pub fn choose(
        &mut self,
        guess: Candidate,
        has_cameras_to_spread: bool,
        shares: &Shares,
    ) -> Candidate {
        if guess != self.guess {
            let (unsettled, patience) = (FIRST_SETTLING, PATIENCE.start);
            let speeds = Speeds::equal(guess.devices);
            let Self { never_alternates, .. } = *self;
            *self = Self {
                never_alternates,
                guess,
                current: guess,
                speeds,
                unsettled,
                patience,
                ..Self::default()
            };
        }
        self.has_cameras_to_spread = has_cameras_to_spread;
        if self.current == (Candidate { strategy: Strategy::Split, ..guess }) {
            self.speeds = Speeds::new(guess.devices, *shares);
        }
        self.current
    }

    /// Forgets everything, while the game chooses for itself.
    pub fn rest(&mut self) {
        self.guess = Candidate::default();
    }

    /// Starts afresh, and never tries it again.
    pub fn rule_out_alternate(&mut self) {
        if !std::mem::replace(&mut self.never_alternates, true) {
            self.rest();
        }
    }

    /// Whether the current candidate is only being tried.
    pub fn is_timing(&self) -> bool {
        !self.timed.is_empty()
    }

    /// Learns the GPU time that these devices together spent on a frame.
    pub fn observe_work(&mut self, devices: DeviceMask, seconds: f32) {
        self.work = Some((devices, seconds));
        if devices == DeviceMask::only(self.speeds.fastest()) {
            self.alone = Some(seconds);
        }
    }

    /// Learns the time from one frame's reaching the screen to the next's.
    pub fn observe_flip(&mut self, seconds: f32) {
        if self.flips.len() == TIMED_FRAMES {
            self.flips.remove(0);
        }
        self.flips.push(seconds);
    }

    /// Learns the time from one frame to the next, which must not be rounded to refreshes.
    pub fn observe(&mut self, seconds: f32, limit: Limit) {
        let round = self.guess.devices.len();
        self.won.iter_mut().for_each(|won| won.1 += 1);
        self.crawled = if seconds > CRAWLING.1 * self.best_time() { self.crawled + 1 } else { 0 };
        if self.crawled >= CRAWLING.0.max(round) {
            (self.crawled, self.in_doubt) = (0, false);
            let candidate = self.current;
            return self
                .conclude(Timing { candidate, seconds, unevenness: 0.0, longest: seconds }, None);
        }
        if round < 2 || self.unsettled > 0 {
            self.unsettled = self.unsettled.saturating_sub(1);
            self.flips.clear();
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
            let mut flips = std::mem::take(&mut self.flips);
            let unevenness = unevenness(&mut flips);
            let longest = flips.iter().rev().nth(1).map_or(typical, |it| it.max(typical));
            let timing = Timing { candidate: self.current, seconds: typical, unevenness, longest };
            let could_win = typical < self.best_time();
            self.in_doubt =
                !self.in_doubt && could_win && !self.is_even(&timing) && !are_bursts(&flips);
            if !self.in_doubt {
                self.conclude(timing, self.sufficient(typical).filter(|_| limit == Limit::Cpu));
            }
        }
    }

    fn is_at_display_rate(&self, timing: &Timing) -> bool {
        self.refresh.is_some_and(|refresh| self.counted(timing) <= AT_DISPLAY_RATE * refresh)
    }

    fn is_even(&self, timing: &Timing) -> bool {
        let mut known = self.timed.iter().chain([timing]);
        let single = known.find(|it| it.candidate.strategy == Strategy::Single);
        timing.unevenness < EVEN
            || single.is_some_and(|single| timing.unevenness <= AS_EVEN_AS_ONE * single.unevenness)
    }

    /// The frame time that a candidate is ranked by.
    fn counted(&self, timing: &Timing) -> f32 {
        if self.is_even(timing) { timing.seconds } else { UNEVEN_COST * timing.longest }
    }

    fn best_time(&self) -> f32 {
        self.timed.iter().map(|timing| self.counted(timing)).fold(f32::INFINITY, f32::min)
    }

    fn single(&self, device: usize) -> Candidate {
        let all = self.guess.devices;
        let devices = if device == all.lowest() { all } else { DeviceMask::only(device) };
        Candidate { strategy: Strategy::Single, devices }
    }

    /// One device that would have time to spare in frames this long. The first is preferred, because
    /// its pixels need not cross a link. Showing them also makes it seem slower than it is.
    fn sufficient(&self, seconds: f32) -> Option<Candidate> {
        let (drawing, work) = self.work?;
        let has_time =
            |&it: &usize| self.speeds.time_alone(it, drawing, work) < SPARE_BELOW * seconds;
        let device =
            [self.guess.devices.lowest(), self.speeds.fastest()].into_iter().find(has_time)?;
        Some(self.single(device))
    }

    /// Takes a finished timing, and picks the next candidate or the winner. `sufficient` is set if the
    /// CPU is the limit and one device could do all the work. More devices then only give the CPU more
    /// to do, which a timing would often lose in its noise.
    fn conclude(&mut self, timing: Timing, sufficient: Option<Candidate>) {
        if sufficient == Some(self.current) {
            if self.is_timing() {
                (self.won, self.runner_up) = (Some((timing, self.patience)), timing.seconds);
                self.timed.clear();
            }
            return;
        }
        let is_unbeatable = self.is_at_display_rate(&timing);
        if is_unbeatable && !self.is_timing() {
            return;
        }
        if let Some((then, since)) = self.won.filter(|_| !self.is_timing()) {
            let drift = (timing.seconds / then.seconds).max(then.seconds / timing.seconds);
            let has_turned_uneven = !self.is_even(&timing)
                && timing.unevenness > AS_EVEN_AS_ONE * then.unevenness
                && self.counted(&timing) > self.runner_up;
            let room = (self.runner_up / then.seconds).sqrt().clamp(DRIFT.start, DRIFT.end);
            let patience = if drift > DRIFT.end { PATIENCE.start } else { self.patience };
            let has_changed = drift >= room || has_turned_uneven || self.is_at_display_rate(&then);
            if !has_changed || since < patience {
                return;
            }
        }
        self.timed.push(timing);
        let next = self.untimed(sufficient).filter(|_| !is_unbeatable);
        let bar = |timing: &Timing| match timing.candidate.strategy {
            _ if timing.candidate == self.guess => self.counted(timing),
            Strategy::Single => self.counted(timing) * WORTH_IDLING,
            _ => self.counted(timing) * WORTH_SWITCHING,
        };
        let mut ranked = self.timed.clone();
        ranked.sort_by(|a, b| bar(a).total_cmp(&bar(b)));
        let (winner, runner_up) = (ranked[0], ranked.get(1).map_or(0.0, |it| self.counted(it)));
        self.current = next.unwrap_or(winner.candidate);
        let after_a_switch = SETTLING + 2 * self.guess.devices.len();
        self.unsettled = match self.current.strategy {
            Strategy::Split if self.current.devices != self.guess.devices => FIRST_SETTLING,
            Strategy::Alternate => after_a_switch + PACER_SETTLING,
            _ => after_a_switch,
        };
        if next.is_none() {
            let doubled = (2 * self.patience).min(PATIENCE.end);
            self.patience =
                if winner.candidate == self.timed[0].candidate { doubled } else { PATIENCE.start };
            (self.won, self.runner_up, self.alone) = (Some((winner, 0)), runner_up, None);
            self.timed.clear();
        }
    }

    fn untimed(&self, first: Option<Candidate>) -> Option<Candidate> {
        let (all, on) =
            (self.guess.devices, |strategy| move |devices| Candidate { strategy, devices });
        // Players would see the frame rate halve, so one device runs only if it might win.
        let might_win = self.alone.is_none_or(|alone| alone < 1.15 * self.best_time());
        // If the fastest device alone is held up by its link, the first, which needs none, may win.
        let is_held_up = self.alone.is_some_and(|alone| HOPELESS * alone < self.best_time());
        let mut candidates = (first.into_iter())
            .chain(self.has_cameras_to_spread.then_some(all).map(on(Strategy::PerCamera)))
            .chain([on(Strategy::Split)(all)])
            .chain(
                self.speeds
                    .for_alternate()
                    .into_iter()
                    .filter(|_| !self.never_alternates)
                    .map(on(Strategy::Alternate)),
            )
            .chain(self.speeds.without_the_weak().map(on(Strategy::Split)))
            .chain(might_win.then(|| self.single(self.speeds.fastest())))
            .chain(is_held_up.then_some(all).map(on(Strategy::Single)));
        candidates.find(|candidate| self.timed.iter().all(|timed| timed.candidate != *candidate))
    }
}

/// The deviation of these times over their mean. One hitch makes a long one and then a short one,
/// which are left out. It sorts them.
fn unevenness(intervals: &mut [f32]) -> f32 {
    intervals.sort_unstable_by(f32::total_cmp);
    let [_, kept @ .., _] = &*intervals else { return 0.0 };
    let count = kept.len().max(1) as f32;
    let mean = kept.iter().sum::<f32>() / count;
    let variance = kept.iter().map(|seconds| (seconds - mean).powi(2)).sum::<f32>() / count;
    variance.sqrt() / mean.max(f32::MIN_POSITIVE)
}

/// Whether many frames are hardly on the screen at all, which no hitch explains.
fn are_bursts(intervals: &[f32]) -> bool {
    let mean = intervals.iter().sum::<f32>() / intervals.len() as f32;
    3 * intervals.iter().filter(|&&seconds| seconds < mean / 4.0).count() > intervals.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use Strategy::*;

    /// Runs frames on a machine whose split, alternate and single frames take these times, with 1%
    /// of noise. Where the CPU is the limit, a frame is 2.0 of work. Gives the strategy of each.
    fn run(tuner: &mut Tuner, times: [f32; 3], limit: Limit, frames: usize) -> Vec<Strategy> {
        let (guess, mut random) =
            (Candidate { strategy: Split, devices: DeviceMask(3) }, fastrand::Rng::with_seed(2));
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
    fn the_fastest_candidate_wins_within_ninety_frames_and_stays() {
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
    fn a_candidate_that_crawls_is_dropped_at_once() {
        let ran = run(&mut Tuner::default(), [4.5, 55.0, 33.0], Limit::Devices, 300);
        assert_eq!(ran.iter().filter(|&&it| it != Split).count(), CRAWLING.0, "{ran:?}");
    }

    #[test]
    fn a_slow_link_leads_to_the_first_device_even_if_another_is_faster() {
        let (mut tuner, all) = (Tuner::default(), DeviceMask(3));
        let mut frame = || {
            let shares = [0.4, 0.6, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
            let candidate =
                tuner.choose(Candidate { strategy: Split, devices: all }, false, &shares);
            let drawing = if candidate.strategy == Single {
                DeviceMask::only(candidate.devices.lowest())
            } else {
                all
            };
            tuner.observe_work(drawing, 17.0);
            tuner.observe([0.0, 18.0, 130.0, 70.0][drawing.0 as usize], Limit::Devices);
            drawing
        };
        assert!((0..400).map(|_| frame()).skip(120).all(|drawing| drawing == DeviceMask(1)));
    }

    fn with_vsync() -> Tuner {
        let mut tuner = Tuner::default();
        run(&mut tuner, [16.7; 3], Limit::Devices, 1);
        Tuner { refresh: Some(16.7), ..tuner }
    }

    #[test]
    fn nothing_is_timed_while_frames_come_at_the_displays_rate() {
        let ran = run(&mut with_vsync(), [16.7; 3], Limit::Devices, 500);
        assert!(ran.iter().all(|&it| it == Split));
    }

    #[test]
    fn frames_below_the_displays_rate_are_timed_until_a_candidate_reaches_it() {
        let mut tuner = with_vsync();
        let ran = run(&mut tuner, [19.0, 16.7, 16.7], Limit::Devices, 300);
        assert!(!ran.contains(&Single) && ran[45..].iter().all(|&it| it == Alternate), "{ran:?}");
        // Far less than the drift that would count without vsync.
        assert_eq!(run(&mut tuner, [16.7, 18.5, 30.0], Limit::Devices, 100).last(), Some(&Split));
        let ran = run(&mut with_vsync(), [80.0, 150.0, 25.0], Limit::Devices, 100);
        assert_eq!(ran.last(), Some(&Single));
    }

    #[test]
    fn alternate_is_left_for_good_once_it_is_ruled_out() {
        let mut tuner = Tuner::default();
        assert_eq!(
            run(&mut tuner, [12.0, 8.0, 16.0], Limit::Devices, 300).last(),
            Some(&Alternate)
        );
        tuner.rule_out_alternate();
        let ran = run(&mut tuner, [12.0, 8.0, 16.0], Limit::Devices, 300);
        assert!(!ran.contains(&Alternate) && ran.last() == Some(&Split), "{ran:?}");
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
    fn a_game_that_the_cpu_limits_takes_the_first_device_if_that_has_the_time() {
        for (first_share, wanted) in [(0.4, 0), (0.1, 1)] {
            let (mut tuner, all) = (Tuner::default(), DeviceMask(3));
            let shares = [first_share, 1.0 - first_share, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
            let mut frame = || {
                let now = tuner.choose(Candidate { strategy: Split, devices: all }, false, &shares);
                let first = now.devices.lowest();
                let (drawing, work) = match now.strategy {
                    Single => (DeviceMask::only(first), 1.0 / shares[first]),
                    _ => (all, 2.0),
                };
                tuner.observe_work(drawing, work);
                tuner.observe(4.0, Limit::Cpu);
                drawing
            };
            let ran: Vec<_> = (0..400).map(|_| frame()).collect();
            assert!(ran[45..].iter().all(|&it| it == DeviceMask::only(wanted)), "{ran:?}");
        }
    }

    #[test]
    fn a_device_that_only_slows_a_split_is_left_out() {
        let (mut tuner, guess) =
            (Tuner::default(), Candidate { strategy: Split, devices: DeviceMask(7) });
        let pair = Candidate { devices: DeviceMask(3), ..guess };
        let candidates = (0..300).map(|_| {
            let candidate =
                tuner.choose(guess, false, &[0.49, 0.49, 0.02, 0.0, 0.0, 0.0, 0.0, 0.0]);
            tuner.observe(if candidate == pair { 9.0 } else { 20.0 }, Limit::Devices);
            candidate
        });
        assert_eq!(candidates.last(), Some(pair));
    }

    /// The candidate that runs in the end. `frame` gives a candidate's time, and by what part of that
    /// its flips are early and late in turn.
    fn settled(shares: Shares, frame: impl Fn(Candidate) -> (f32, f32)) -> Candidate {
        let devices = (0..8).filter(|&device| shares[device] > 0.0).collect();
        let (mut tuner, guess) = (Tuner::default(), Candidate { strategy: Split, devices });
        let candidates: Vec<_> = (0..1000)
            .map(|at| {
                let candidate = tuner.choose(guess, false, &shares);
                let (seconds, swing) = frame(candidate);
                tuner.observe_flip(seconds * (1.0 + [swing, -swing][at % 2]));
                tuner.observe(seconds, Limit::Devices);
                candidate
            })
            .collect();
        assert!(
            candidates[200..].iter().all(|&candidate| candidate == candidates[200]),
            "it keeps changing"
        );
        candidates[200]
    }

    const PAIR: Shares = [0.5, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];

    #[test]
    fn frames_in_bursts_do_not_count() {
        for (swings, winner) in [
            ([0.0, 0.1, 0.0], Alternate),
            ([0.0, 0.25, 0.0], Split),
            ([0.0, 0.99, 0.0], Split),
            ([0.5, 0.99, 0.0], Single),
            // The game is uneven by itself.
            ([0.3, 0.35, 0.3], Alternate),
            ([0.3, 0.99, 0.3], Split),
        ] {
            let frame = |candidate: Candidate| match candidate.strategy {
                Split => (12.0, swings[0]),
                Alternate => (8.5, swings[1]),
                _ => (17.0, swings[2]),
            };
            assert_eq!(settled(PAIR, frame).strategy, winner, "{swings:?}");
        }
    }

    /// As a path tracer's on eight GPUs, where any delay of the CPU's is a large part of a frame.
    #[test]
    fn uneven_frames_win_if_even_the_slowest_are_far_ahead() {
        for (seconds, winner) in [(4.5, Split), (13.0, Single)] {
            let frame = |candidate: Candidate| match candidate.strategy {
                Split => (seconds, 0.4),
                Alternate => (34.0, 0.0),
                _ => (33.0, 0.0),
            };
            assert_eq!(settled(PAIR, frame).strategy, winner, "{seconds}");
        }
    }

    #[test]
    fn alternate_and_single_are_tried_on_the_fast_devices_wherever_they_stand() {
        let pair = Candidate { strategy: Alternate, devices: DeviceMask(0b110) };
        let frame = |candidate: Candidate| {
            assert!(
                candidate.strategy != Alternate || candidate == pair,
                "players would see it crawl"
            );
            (if candidate == pair { 8.5 } else { 11.0 }, 0.0)
        };
        assert_eq!(settled([0.02, 0.49, 0.49, 0.0, 0.0, 0.0, 0.0, 0.0], frame), pair);

        let second = Candidate { strategy: Single, devices: DeviceMask(0b10) };
        let frame = |candidate| (if candidate == second { 17.0 } else { 20.0 }, 0.0);
        assert_eq!(settled([0.1, 0.9, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0], frame), second);
    }
}
