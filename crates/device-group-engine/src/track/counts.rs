//! Which workgroup counts are worth a pipeline of their own.
//!
//! A shader that reads `num_workgroups` can be divided only as a variant with that count compiled in. Each
//! count that has earned one makes the next wait twice as long, so a count that keeps changing compiles few.

use std::collections::VecDeque;

use glam::UVec3;

/// The most frames that a count has to wait.
const LONGEST_WAIT: u64 = 128;

struct Count {
    count: UVec3,
    first_frame: u64,
    has_variant: bool,
}

/// The last few counts of one pipeline's dispatches.
pub struct RecentCounts {
    counts: VecDeque<Count>,
    wait: u64,
}

impl Default for RecentCounts {
    fn default() -> Self {
        Self { counts: VecDeque::new(), wait: 1 }
    }
}

impl RecentCounts {
    const REMEMBERED: usize = 4;

    /// Notes a dispatch, and tells whether its count has lasted long enough for a variant.
    pub fn note(&mut self, count: UVec3, frame: u64) -> bool {
        let Some(known) = self.counts.iter_mut().find(|it| it.count == count) else {
            self.counts.push_front(Count { count, first_frame: frame, has_variant: false });
            self.counts.truncate(Self::REMEMBERED);
            return false;
        };
        if !known.has_variant && frame >= known.first_frame + self.wait {
            (known.has_variant, self.wait) = (true, LONGEST_WAIT.min(2 * self.wait));
        }
        known.has_variant
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_count_that_keeps_changing_gets_few_variants_and_one_that_lasts_gets_its_own() {
        for (period, most) in [(2, 1), (9, 4), (100, 7)] {
            let mut counts = RecentCounts::default();
            let frames =
                (0..2000).filter(|&frame| counts.note(UVec3::splat(frame / period), frame.into()));
            let variants = BTreeSet::from_iter(frames.map(|frame| frame / period)).len();
            assert!((1..=most).contains(&variants), "{period}: {variants}");
            assert!((2000..=2000 + LONGEST_WAIT).any(|frame| counts.note(UVec3::MAX, frame)));
        }
    }
}
