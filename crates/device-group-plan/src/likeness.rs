//! Whether unlike GPUs draw alike enough to take turns.
//!
//! Under alternate, any difference between their pictures flickers at half the frame rate. So before `auto`
//! settles on that, they all draw one frame and the results are compared.

/// A first frame may be a loading screen, so the comparison is repeated, each time after this many times as
/// many frames. Each costs about two frames' time, so the second must come after `auto` has timed alternate.
const BACK_OFF: u64 = 32;
/// A difference would show if more than one pixel in this many has a channel that differs by more than this.
const VISIBLE: (usize, u8) = (200, 3);

/// Decides when unlike GPUs draw the same frame, and whether their pictures differ enough to flicker.
#[derive(Debug, Default)]
pub struct Likeness {
    /// The GPUs are of different models or drivers, and the renderer can have them draw the same frame.
    pub is_in_doubt: bool,
    /// This frame is to be drawn by every active device, and compared.
    pub is_due: bool,
    would_flicker: bool,
    alternate_frames: u64,
}

impl Likeness {
    /// Whether a comparison has found a difference that alternate frames would show.
    pub fn would_flicker(&self) -> bool {
        self.would_flicker
    }

    /// Counts a frame for which `auto` has chosen alternate.
    pub(super) fn count_frame(&mut self) {
        self.alternate_frames += 1;
        let count = self.alternate_frames;
        self.is_due = self.is_in_doubt && BACK_OFF.pow(count.ilog(BACK_OFF)) == count;
    }

    /// Takes the same pixels from each of several devices, one device after another.
    pub fn compare(&mut self, pixels: &[[u8; 4]], devices: usize) {
        let Some((first, others)) = pixels.split_at_checked(pixels.len() / devices) else { return };
        let differs =
            |(a, b): &(&[u8; 4], &[u8; 4])| (0..3).any(|at| a[at].abs_diff(b[at]) > VISIBLE.1);
        let shows =
            |other: &[_]| VISIBLE.0 * first.iter().zip(other).filter(differs).count() > first.len();
        self.would_flicker |= others.chunks(first.len().max(1)).any(shows);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_passes_and_a_visible_difference_on_any_device_does_not() {
        for (changed, by, wanted) in [(1000, 3, false), (5, 200, false), (6, 4, true)] {
            let (mut pixels, mut likeness) = (vec![[9; 4]; 3000], Likeness::default());
            pixels[2000..][..changed].iter_mut().for_each(|pixel| pixel[2] += by);
            likeness.compare(&pixels, 3);
            assert_eq!(likeness.would_flicker(), wanted, "{changed} by {by}");
        }
    }

    #[test]
    fn only_unlike_gpus_are_compared_and_ever_more_seldom() {
        for (is_in_doubt, wanted) in [(false, &[][..]), (true, &[1, 32, 1024])] {
            let mut likeness = Likeness { is_in_doubt, ..Likeness::default() };
            let is_due = |_: &u32| {
                likeness.count_frame();
                likeness.is_due
            };
            assert_eq!(Vec::from_iter((1..2000).filter(is_due)), wanted);
        }
    }
}
