//! Whether some optional work pays, found by timing frames with it and without it in turn.

/// The frames of each kind whose median counts.
const SAMPLES: usize = 5;
/// A trial that has not had its timings after this many frames has nothing to time.
const LONGEST_TRIAL: u32 = 64;
/// The frames between trials, which double for as long as the result stays the same.
const FIRST_PAUSE: u32 = 16;
const SHORTEST_PAUSE: u32 = 128;
const LONGEST_PAUSE: u32 = 1024;
/// The work must save this share of the time, and this much, to start. It then goes on while it saves anything.
const LEAST_GAIN: f32 = 0.05;
const LEAST_SECONDS: f32 = 0.2e-3;

/// What one frame does.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Turn {
    /// It does the work.
    pub is_on: bool,
    /// Its time is to be [observed](Trial::observe).
    pub is_timed: bool,
}

/// The trials of one piece of work, which is left out until it has won one.
#[derive(Debug, Default)]
pub struct Trial {
    is_on: bool,
    pause: u32,
    /// The frames since the last trial ended.
    frames: u32,
    /// Without the work, and with it.
    times: [Vec<f32>; 2],
}

impl Trial {
    /// Starts a frame.
    pub fn next_turn(&mut self) -> Turn {
        self.frames += 1;
        match self.frames.checked_sub(self.pause.max(FIRST_PAUSE)) {
            Some(at @ ..LONGEST_TRIAL) => return Turn { is_on: at % 2 == 0, is_timed: true },
            Some(_) => self.end(self.is_on),
            None => {}
        }
        Turn { is_on: self.is_on, is_timed: false }
    }

    /// Starts a trial afresh, because the work was not ready.
    pub fn restart(&mut self) {
        self.frames = self.pause.max(FIRST_PAUSE);
        self.times.iter_mut().for_each(Vec::clear);
    }

    /// Takes a timed frame's seconds, which may come some frames late.
    pub fn observe(&mut self, was_on: bool, seconds: f32) {
        if self.frames < self.pause.max(FIRST_PAUSE) {
            return;
        }
        self.times[usize::from(was_on)].push(seconds);
        if self.times.iter().all(|it| it.len() >= SAMPLES) {
            let [off, on] = self.times.each_mut().map(|all| {
                all.sort_by(f32::total_cmp);
                all[all.len() / 2]
            });
            let least = if self.is_on { 0.0 } else { LEAST_SECONDS.max(LEAST_GAIN * off) };
            self.end(off - on > least);
        }
    }

    fn end(&mut self, is_on: bool) {
        let pause = if is_on == self.is_on { 2 * self.pause } else { 0 };
        *self =
            Self { is_on, pause: pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE), ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The frames that do the work, and those that are timed, of 4,000 that take these seconds without it and with it.
    fn count(trial: &mut Trial, seconds: Option<[f32; 2]>) -> (usize, usize) {
        let turns = Vec::from_iter((0..4000).map(|frame| {
            let turn = trial.next_turn();
            if let Some(seconds) = seconds.filter(|_| turn.is_timed) {
                let hitch = if frame % 7 == 0 { 1.0 } else { 0.0 };
                trial.observe(turn.is_on, seconds[usize::from(turn.is_on)] + hitch);
            }
            turn
        }));
        (turns.iter().filter(|it| it.is_on).count(), turns.iter().filter(|it| it.is_timed).count())
    }

    #[test]
    fn work_goes_on_while_it_pays_and_few_frames_are_spent_on_finding_out() {
        let mut trial = Trial::default();
        for (seconds, frames_on) in [
            ([10e-3, 9.8e-3], 0..50),
            ([10e-3, 6e-3], 2900..4000),
            ([10e-3, 9.8e-3], 3950..4000),
            ([10e-3, 11e-3], 0..1100),
            ([0.2e-3, 0.1e-3], 0..50),
        ] {
            let (on, timed) = count(&mut trial, Some(seconds));
            assert!(frames_on.contains(&on) && timed < 100, "{seconds:?}: {on}, {timed}");
        }
        assert!(count(&mut trial, None).1 < 300);
    }
}
