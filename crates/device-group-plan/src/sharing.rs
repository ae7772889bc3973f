//! Whether the devices of a split each repeat some work, or each do a part of it and send their results.
//!
//! Shadow maps are such work, and so are dispatches whose shaders are too short to be divided without a look at
//! the clock. Dividing saves most of the work's measured time. It costs the links' latency for each exchange, and
//! their time for the bytes.

use crate::layout::Shares;

const SMOOTHING: f32 = 0.2;
/// Work that takes less than this is not worth a look at the links.
const NEGLIGIBLE_SECONDS: f32 = 0.5e-3;
/// The saving must be this many times the cost to start dividing, and to go on.
const TO_START: f32 = 2.0;
const TO_GO_ON: f32 = 1.2;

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
    /// How often the devices would wait for each other.
    pub exchanges: u32,
    /// The size of the results that every device needs whole.
    pub bytes: u64,
}

/// Weighs the time to repeat one kind of work against the time to exchange its results.
#[derive(Debug, Default)]
pub struct Sharing {
    /// The last frame's.
    pub work: Divisible,
    /// The decision.
    pub divided: bool,
    /// The frame is split by the balancer, so the work may be divided too.
    may_divide: bool,
    /// One device's time for all of the work.
    seconds: f32,
}

impl Sharing {
    /// Takes each device's time for the work, in a frame in which that was divided or not.
    pub fn observe(&mut self, seconds: &Shares, was_divided: bool) {
        let whole = if was_divided {
            seconds.iter().sum()
        } else {
            seconds.iter().copied().fold(0.0, f32::max)
        };
        // One frame that compiles shaders must not decide.
        let whole = whole.min(2.0 * self.seconds.max(NEGLIGIBLE_SECONDS));
        self.seconds += (whole - self.seconds) * SMOOTHING;
    }

    /// Whether the work costs enough that the links should be measured.
    pub fn needs_link(&self) -> bool {
        self.may_divide && self.work.pieces > 1 && self.seconds > NEGLIGIBLE_SECONDS
    }

    /// Decides for a frame that is split between this many devices.
    pub(crate) fn decide(&mut self, devices: usize, link: Option<Link>) {
        let Divisible { pieces, exchanges, bytes } = self.work;
        let others = 1.0 - pieces.div_ceil(devices.max(1) as u64) as f32 / pieces.max(1) as f32;
        let cost = |link: Link| {
            exchanges as f32 * link.latency + bytes as f32 * others * link.seconds_per_byte
        };
        let margin = if self.divided { TO_GO_ON } else { TO_START };
        self.may_divide = devices > 1;
        self.divided =
            self.needs_link() && link.is_some_and(|it| self.seconds * others > cost(it) * margin);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: Link = Link { latency: 0.1e-3, seconds_per_byte: 1.0 / 6e9 };

    /// The decisions for frames in which one device would take these times over the work.
    fn decisions(
        work: Divisible,
        devices: usize,
        milliseconds: impl Iterator<Item = f32>,
    ) -> Vec<bool> {
        let mut sharing = Sharing { work, ..Sharing::default() };
        let frame = |milliseconds: f32| {
            let each = milliseconds * 1e-3 / if sharing.divided { devices as f32 } else { 1.0 };
            sharing.observe(
                &std::array::from_fn(|device| if device < devices { each } else { 0.0 }),
                sharing.divided,
            );
            sharing.decide(devices, Some(LINK));
            sharing.divided
        };
        milliseconds.map(frame).collect()
    }

    fn divides(work: Divisible, devices: usize, milliseconds: f32) -> bool {
        decisions(work, devices, [milliseconds; 60].into_iter())[59]
    }

    #[test]
    fn shadow_maps_are_divided_only_where_sending_is_cheaper_than_drawing() {
        let maps = |pieces| Divisible { pieces, exchanges: 1, bytes: pieces * 2048 * 2048 * 4 };
        assert!(divides(maps(4), 2, 30.0));
        assert!(
            !divides(maps(4), 2, 6.0) && !divides(maps(1), 2, 30.0) && !divides(maps(4), 1, 30.0)
        );
    }

    #[test]
    fn a_solver_is_divided_only_where_its_rounds_outlast_their_exchanges() {
        let solver = Divisible { pieces: 512, exchanges: 24, bytes: 0 };
        assert!(divides(solver, 2, 12.0) && !divides(solver, 2, 6.0));
    }

    #[test]
    fn noise_round_the_threshold_does_not_make_it_flap() {
        let (solver, mut random) =
            (Divisible { pieces: 512, exchanges: 24, bytes: 0 }, fastrand::Rng::with_seed(4));
        let all = decisions(solver, 2, (0..2000).map(|_| 9.6 * (0.7 + 0.6 * random.f32())));
        assert_eq!(all.windows(2).filter(|pair| pair[0] != pair[1]).count(), 1);
    }
}
