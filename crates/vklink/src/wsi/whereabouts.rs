//! Following a window from one monitor to another.

use std::time::{Duration, Instant};

use crate::{
    hardware::monitors::{Monitor, Window},
    objects::group::Group,
};

/// Asking the system takes a few round trips, and no event says when a monitor changes hands.
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

pub(super) struct Whereabouts {
    window: Window,
    /// What the program has said, for a system that cannot be asked.
    told: Option<Monitor>,
    /// The GPU that drove its monitor when that was last known.
    gpu: Option<usize>,
    looked: Option<Instant>,
}

impl Whereabouts {
    pub fn new(window: Window) -> Self {
        Self { window, told: None, gpu: None, looked: None }
    }

    pub fn set_monitor(&mut self, monitor: Monitor) {
        (self.told, self.looked) = (Some(monitor), None);
    }

    /// The GPU that now drives the window's monitor, if that is news.
    pub fn new_gpu(&mut self, group: &Group) -> Option<usize> {
        let is_due = self.looked.is_none_or(|last| last.elapsed() >= BETWEEN_LOOKS);
        let has_choice =
            group.config.follows_displays() && group.gpus.len() + group.displays.len() > 1;
        (is_due && has_choice).then(|| self.looked = Some(Instant::now()))?;
        let monitor = group.desktop.under(self.window).or_else(|| self.told.clone())?;
        group.gpu_of(&monitor).filter(|&gpu| self.gpu.replace(gpu) != Some(gpu))
    }
}
