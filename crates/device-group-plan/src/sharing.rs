//! The cost model: whether the devices of a split each repeat some work, or each do a part of it and send their results.
//!
//! Dividing saves a share of the work's measured time. It costs the links' measured latency for each exchange, and
//! their time for the bytes. The share is at first taken to be the other devices' part. Once the work has been timed
//! both ways it is known, which matters for a pass whose vertices every device still runs. The load may have changed
//! between the two timings, so a trial that has failed is not the last.
//!
//! A chain of stencils need not exchange in every round, since each device can compute some of its halo itself. How often
//! it does is known only once it has been divided. Until then it is taken to be the square root of the rounds, which is
//! about where the overlap and the waits cost the same.

use std::{collections::VecDeque, ops::Range};

/// The time that counts is the median of the last few frames, so one that compiles shaders does not decide.
const MIN_FRAMES: usize = 7;
const MAX_FRAMES: usize = 15;
/// Work that takes less than this is not worth dividing, nor a look at the links.
const NEGLIGIBLE_SECONDS: f32 = 0.5e-3;
/// The saving must be this many times the cost to start dividing, and to go on.
const TO_START: f32 = 2.0;
const TO_GO_ON: f32 = 1.2;
/// The cost of an exchange is taken to be the same while it stays within this factor.
const STEADY: f32 = 1.5;
/// The largest [`Sharing::exchange_cost`]. Rounds that have it are no longer than two exchanges.
pub const MAX_EXCHANGE_COST: f32 = 1.0;
/// A failed trial stands while the work's time stays within these factors of what it was before that.
const SAME_WORK: Range<f32> = 0.5..1.25;
/// It stands for this many frames at most, which doubles each time that they run out.
const FIRST_PAUSE: u32 = 512;

/// What has been measured of the slowest way from one device to another.
#[derive(Debug, Clone, Copy, Default)]
pub struct Link {
    /// The seconds that a few bytes take.
    pub latency: f32,
    /// What each further byte adds.
    pub seconds_per_byte: f32,
}

/// What dividing one frame's work would take.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Divisible {
    /// The number of equal pieces that it comes in.
    pub pieces: u64,
    /// How often the devices would wait for each other, if none computed what another does.
    pub exchanges: u32,
    /// How often they have in this frame, if the work was divided.
    pub waits: u32,
    /// The size of the results that every device needs whole.
    pub bytes: u64,
}

/// Weighs the time to repeat some work against the time to exchange its results.
#[derive(Debug, Default)]
pub struct Sharing {
    /// Whether it is divided until the clock has decided.
    pub guess: bool,
    /// While it is divided, the share of the work between two exchanges that the devices could do in the time of one.
    pub exchange_cost: f32,
    decision: Option<bool>,
    devices: usize,
    /// The smallest share of its exchanges that a frame has made with that cost.
    waited: Option<f32>,
    /// The slowest device's time in each frame since the decision last changed.
    recent: VecDeque<f32>,
    /// Its time just before it was divided, and once that is known its time just after.
    trial: Option<(f32, Option<f32>)>,
    /// The frames for which it has been repeated on account of a trial, in all.
    paused: u32,
}

impl Sharing {
    /// Whether the next frame divides the work.
    pub fn is_divided(&self) -> bool {
        self.decision.unwrap_or(self.guess)
    }

    /// Goes back to the guess.
    pub fn forget(&mut self) {
        (self.decision, self.trial, self.waited, self.exchange_cost) = (None, None, None, 0.0);
        self.recent.clear();
    }

    /// Takes the slowest device's time for the work, in a frame in which that was divided or not.
    pub fn observe(&mut self, seconds: f32, was_divided: bool) {
        if was_divided == self.is_divided() {
            self.recent.push_front(seconds);
            self.recent.truncate(MAX_FRAMES);
        }
    }

    /// Decides for frames that are split between this many devices. `link` is called only if the decision depends
    /// on it, since measuring the links takes a frame's time. `None` from it leaves things as they are.
    pub fn decide(&mut self, work: Divisible, devices: usize, link: impl FnOnce() -> Option<Link>) {
        if ![0, devices].contains(&std::mem::replace(&mut self.devices, devices)) {
            (self.trial, self.waited) = (None, None);
            self.recent.clear();
        }
        let (Divisible { pieces, exchanges, waits, bytes }, is_divided) = (work, self.is_divided());
        if is_divided && exchanges > 0 {
            let share = waits.clamp(1, exchanges) as f32 / exchanges as f32;
            self.waited = Some(self.waited.map_or(share, |least| least.min(share)));
        }
        let is_weighed = |&it: &f32| is_divided || (it > NEGLIGIBLE_SECONDS && pieces > 1);
        let Some(seconds) = self.median().filter(is_weighed) else { return };
        let own = pieces.div_ceil(devices.max(1) as u64).max(1) as f32 / pieces.max(1) as f32;
        let Some(link) = (if exchanges == 0 { Some(Link::default()) } else { link() }) else {
            return;
        };
        let exchange_cost = |divided: f32| TO_START * link.latency * exchanges as f32 / divided;
        if is_divided {
            self.set_exchange_cost(exchange_cost(seconds));
        }
        let waits = self.waited.map_or((exchanges as f32).sqrt(), |share| share * exchanges as f32);
        let cost = waits * link.latency + bytes as f32 * (1.0 - own) * link.seconds_per_byte;
        let margin = if is_divided { TO_GO_ON } else { TO_START };
        let pays = self.saving(seconds, own) >= cost * margin;
        if pays && !is_divided {
            self.trial = Some((seconds, None));
            self.set_exchange_cost(exchange_cost(seconds * own));
        }
        if pays != is_divided {
            self.recent.clear();
        }
        self.decision = Some(pays);
    }

    /// Each change of it changes the schedule, and with that the time and the waits.
    fn set_exchange_cost(&mut self, cost: f32) {
        let cost = cost.min(MAX_EXCHANGE_COST);
        if !(1.0 / STEADY..STEADY).contains(&(self.exchange_cost / cost)) {
            (self.exchange_cost, self.waited) = (cost, None);
        }
    }

    fn median(&self) -> Option<f32> {
        let mut all = [0.0; MAX_FRAMES];
        let all = &mut all[..self.recent.len()];
        all.iter_mut().zip(&self.recent).for_each(|(copy, &seconds)| *copy = seconds);
        (all.len() >= MIN_FRAMES)
            .then(|| *all.select_nth_unstable_by(all.len() / 2, f32::total_cmp).1)
    }

    /// What dividing saves of work that now takes `seconds`, and of which a device would do the share `own`.
    fn saving(&mut self, seconds: f32, own: f32) -> f32 {
        let is_divided = self.is_divided();
        if let Some((before, _)) = self.trial.filter(|_| !is_divided) {
            self.paused = self.paused.saturating_add(1);
            let is_due = self.paused >= FIRST_PAUSE && self.paused.is_power_of_two();
            self.trial.take_if(|_| is_due || !SAME_WORK.contains(&(seconds / before)));
        }
        let share = self
            .trial
            .as_mut()
            .map_or(own, |(before, after)| *after.get_or_insert(seconds) / *before);
        let repeated = if is_divided { seconds / share.max(0.01) } else { seconds };
        repeated * (1.0 - share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: Link = Link { latency: 0.1e-3, seconds_per_byte: 1.0 / 6e9 };
    const SOLVER: Divisible = Divisible { pieces: 512, exchanges: 24, waits: 24, bytes: 0 };

    /// The decisions for frames in which one of two devices would take these times over the work. Divided, it takes
    /// `share` of them.
    fn decisions(
        work: Divisible,
        guess: bool,
        share: f32,
        milliseconds: impl Iterator<Item = f32>,
    ) -> Vec<bool> {
        let mut sharing = Sharing { guess, ..Sharing::default() };
        let frame = |milliseconds: f32| {
            let is_divided = sharing.is_divided();
            sharing.observe(milliseconds * 1e-3 * if is_divided { share } else { 1.0 }, is_divided);
            sharing.decide(work, 2, || Some(LINK));
            sharing.is_divided()
        };
        milliseconds.map(frame).collect()
    }

    fn divides(work: Divisible, guess: bool, milliseconds: f32) -> bool {
        decisions(work, guess, 0.5, [milliseconds; 60].into_iter())[59]
    }

    fn changes(decisions: &[bool]) -> usize {
        decisions.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }

    #[test]
    fn shadow_maps_are_divided_only_where_sending_is_cheaper_than_drawing() {
        let maps =
            |pieces| Divisible { pieces, exchanges: 1, waits: 0, bytes: pieces * 2048 * 2048 * 4 };
        assert!(divides(maps(4), false, 30.0));
        assert!(!divides(maps(4), false, 6.0) && !divides(maps(1), false, 30.0));
    }

    #[test]
    fn a_solver_is_divided_only_where_its_rounds_outlast_their_exchanges_whatever_the_guess() {
        for guess in [false, true] {
            assert!(
                divides(SOLVER, guess, 12.0)
                    && !divides(SOLVER, guess, 5.0)
                    && !divides(SOLVER, guess, 0.1)
            );
        }
    }

    #[test]
    fn a_solver_is_judged_by_the_exchanges_that_it_really_makes() {
        for guess in [false, true] {
            let changes_with = |waits| {
                let all =
                    decisions(Divisible { waits, ..SOLVER }, guess, 0.5, [3.0; 2000].into_iter());
                (all[1999], changes(&all))
            };
            assert_eq!(changes_with(3), (true, usize::from(!guess)));
            assert_eq!(changes_with(24), (false, 1 + usize::from(!guess)));
        }
    }

    #[test]
    fn noise_round_the_threshold_does_not_make_it_flap() {
        let mut random = fastrand::Rng::with_seed(4);
        assert_eq!(
            changes(&decisions(
                SOLVER,
                false,
                0.5,
                (0..2000).map(|_| 9.6 * (0.7 + 0.6 * random.f32()))
            )),
            1
        );
    }

    #[test]
    fn work_that_dividing_does_not_shorten_is_tried_once_and_again_when_it_has_changed() {
        let all = decisions(
            SOLVER,
            false,
            0.95,
            (0..500).map(|frame| if frame < 300 { 12.0 } else { 30.0 }),
        );
        assert_eq!((changes(&all[..300]), changes(&all[300..]), all[499]), (2, 2, false));
    }

    #[test]
    fn a_trial_that_a_change_of_load_has_spoilt_is_made_again() {
        for (end, settled) in [(usize::MAX, 40), (14, 600)] {
            let load = (0..4000).map(|frame| if (7..end).contains(&frame) { 22.0 } else { 12.0 });
            let all = decisions(SOLVER, false, 0.5, load);
            assert!(changes(&all) == 3 && !all[settled..].contains(&false), "{end}");
        }
        let futile = decisions(SOLVER, false, 0.95, [12.0; 20_000].into_iter());
        assert_eq!(changes(&futile), 14);
    }

    #[test]
    fn the_links_are_not_measured_for_work_that_sends_nothing() {
        let mut sharing = Sharing::default();
        for _ in 0..MAX_FRAMES {
            sharing.observe(1e-3, false);
            sharing.decide(Divisible { exchanges: 0, ..SOLVER }, 2, || panic!("measured"));
        }
        assert!(sharing.is_divided());
    }
}
