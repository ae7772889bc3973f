//! Saying where a frame's time has gone, and what to change.

use device_group_graph::Kind;
use device_group_plan::{PassPolicy, layout::Shares};

use super::pass_status::{Pass, Passes};

const MAX_PASSES: usize = 3;
/// A pass is named if it wastes this share of the frame, and this many seconds.
const MIN_SHARE: f32 = 0.05;
const MIN_SECONDS: f32 = 0.2e-3;
/// Under this many times one device's speed, the group gains nothing.
const MIN_GAIN: f32 = 1.1;

/// A frame in which each pass was timed.
pub struct Breakdown {
    pub frame: u64,
    pub passes: Passes,
    /// For each of those.
    pub times: Vec<Times>,
    /// The number of devices that share the game's frames.
    pub devices: usize,
    pub is_split: bool,
    pub is_alternate: bool,
    /// The labels that the game has marked as safe to divide, each with the kind of pass that it must be.
    pub marks: Vec<(String, Kind)>,
}

/// A pass's seconds on each device.
#[derive(Default, Clone, Copy)]
pub struct Times {
    pub running: Shares,
    pub transfers: Shares,
}

/// A sentence or two, and what they are about. That stays the same while the figures change.
pub struct Advice {
    pub subject: String,
    pub text: String,
}

/// The slowest device's time.
pub fn longest(seconds: Shares) -> f32 {
    seconds.into_iter().fold(0.0, f32::max)
}

impl Times {
    pub fn all(&self) -> Shares {
        std::array::from_fn(|device| self.running[device] + self.transfers[device])
    }

    /// What one device would take over the pass.
    fn alone(&self, policy: PassPolicy) -> f32 {
        if policy == PassPolicy::EveryDevice {
            longest(self.running)
        } else {
            self.running.iter().sum()
        }
    }
}

impl Breakdown {
    pub fn advise(&self) -> Vec<Advice> {
        if self.devices < 2 {
            return Vec::new();
        }
        let (passes, devices) = (self.passes.list.iter().zip(&self.times), self.devices as f32);
        let busy: Shares =
            std::array::from_fn(|device| self.times.iter().map(|it| it.all()[device]).sum());
        // Under alternate the devices take turns, so each frame costs the group the mean of their times.
        let frame =
            if self.is_alternate { busy.iter().sum::<f32>() / devices } else { longest(busy) };
        let alone: f32 = passes.clone().map(|(pass, times)| times.alone(pass.status.policy)).sum();
        let gains_nothing = (frame > MIN_SECONDS && alone < MIN_GAIN * frame).then(|| Advice {
            subject: "gain".into(),
            text: format!("The group gains nothing: a frame's passes take it {:.1} ms, and would take one device {:.1} ms.", frame * 1e3, alone * 1e3),
        });
        let mut wasters = Vec::from_iter(
            passes
                .map(|(pass, times)| (self.waste(pass, times), pass))
                .filter(|it| it.0 > MIN_SECONDS.max(MIN_SHARE * frame)),
        );
        wasters.sort_by(|a, b| b.0.total_cmp(&a.0));
        let wasters =
            wasters.into_iter().take(MAX_PASSES).map(|(seconds, pass)| on_waste(pass, seconds));
        let marks = self.marks.iter().filter_map(|(label, kind)| self.on_mark(label, *kind));
        gains_nothing.into_iter().chain(wasters).chain(marks).collect()
    }

    /// What a frame would save if the pass were shared evenly, and nothing sent for it.
    fn waste(&self, pass: &Pass, times: &Times) -> f32 {
        let (running, devices) = (longest(times.running), self.devices as f32);
        let is_unshared = match pass.status.policy {
            PassPolicy::EveryDevice => true,
            // Dealing out whole passes, as is done with shadow maps, leaves time on several devices.
            PassPolicy::OneDevice => self.is_split && pass.status.reason.is_some(),
            _ => false,
        };
        longest(times.transfers)
            + if is_unshared { running - times.alone(pass.status.policy) / devices } else { 0.0 }
    }

    fn on_mark(&self, label: &str, kind: Kind) -> Option<Advice> {
        let (list, sort) = if kind == Kind::Pass {
            ("SplitSafePasses", "render")
        } else {
            ("SplitSafeDispatches", "compute")
        };
        let pass = self
            .passes
            .indices
            .get(label)
            .map(|&at| &self.passes.list[at])
            .filter(|it| it.kind == kind);
        let why = match pass.map(|it| &it.status) {
            None => format!("no {sort} pass has that label"),
            Some(status) => status
                .reason
                .clone()
                .filter(|_| self.is_split && status.policy != PassPolicy::Split)?,
        };
        Some(Advice {
            subject: format!("{list} {label}"),
            text: format!("`{label}` in `{list}` has no effect: {why}."),
        })
    }
}

fn on_waste(Pass { status, remedy, concerns, .. }: &Pass, seconds: f32) -> Advice {
    let (label, reason) = (
        &status.label,
        status.reason.as_deref().unwrap_or("its results are sent ahead to the next frame"),
    );
    let resource = match concerns {
        Some((0, written)) => format!(" It writes {written}."),
        Some((_, sent)) => format!(
            " {:.1} MB cross for it, the most from {sent}.",
            status.bytes_sent as f32 * 1e-6
        ),
        None => String::new(),
    };
    Advice {
        subject: label.clone(),
        text: format!(
            "`{label}` wastes {:.1} ms a frame: {reason}.{resource} {remedy}.",
            seconds * 1e3
        ),
    }
}

#[cfg(test)]
mod tests {
    use device_group_plan::{PassPolicy::*, PassStatus};

    use super::*;

    /// Each pass has its milliseconds on two devices, and those of its transfers on both.
    fn advice(
        is_split: bool,
        all: &[(&str, PassPolicy, [f32; 2], f32)],
        marks: &[(&str, Kind)],
    ) -> Vec<String> {
        let (mut passes, mut times) = (Passes::default(), Vec::new());
        for &(label, policy, running, transfers) in all {
            let mut status = PassStatus::new(label, policy);
            status.reason = Some("why".into());
            passes.indices.insert(label.into(), passes.list.len());
            passes.list.push(Pass {
                status,
                kind: Kind::Dispatch,
                remedy: "Fix",
                concerns: Some((0, "this".into())),
            });
            let seconds =
                |both: [f32; 2]| std::array::from_fn(|at| both.get(at).map_or(0.0, |it| it * 1e-3));
            times.push(Times { running: seconds(running), transfers: seconds([transfers; 2]) });
        }
        let marks = marks.iter().map(|&(label, kind)| (label.to_owned(), kind)).collect();
        let breakdown = Breakdown {
            frame: 0,
            passes,
            times,
            devices: 2,
            is_split,
            is_alternate: !is_split,
            marks,
        };
        breakdown.advise().into_iter().map(|it| it.text).collect()
    }

    #[test]
    fn the_three_passes_that_waste_the_most_are_named() {
        let all = [
            ("even", Split, [20.0, 20.0], 0.0),
            ("fourth", EveryDevice, [5.0, 5.0], 0.0),
            ("gathered", Split, [1.0, 1.0], 3.0),
            ("repeated", EveryDevice, [8.0, 8.0], 0.0),
            ("alone", OneDevice, [10.0, 0.0], 0.0),
        ];
        let wanted = [("alone", 5), ("repeated", 4), ("gathered", 3)].map(|(label, time)| {
            format!("`{label}` wastes {time}.0 ms a frame: why. It writes this. Fix.")
        });
        assert_eq!(advice(true, &all, &[]), wanted);
        assert!(advice(true, &all[..1], &[]).is_empty());
    }

    #[test]
    fn a_group_that_gains_nothing_is_told_so() {
        let is_told = |is_split, policy, times| {
            advice(is_split, &[("it", policy, times, 0.0)], &[]).concat().contains("gains nothing")
        };
        assert!(is_told(true, OneDevice, [9.0, 0.0]) && is_told(false, EveryDevice, [9.0, 9.0]));
        assert!(!is_told(true, Split, [9.0, 9.0]) && !is_told(false, OneDevice, [9.0, 0.0]));
    }

    #[test]
    fn a_mark_with_no_effect_is_named() {
        let all = [("good", Split, [9.0, 9.0], 0.0), ("atomic", OneDevice, [0.1, 0.0], 0.0)];
        let marks = [("good", Kind::Dispatch), ("good", Kind::Pass), ("atomic", Kind::Dispatch)];
        let wanted = [
            "`good` in `SplitSafePasses` has no effect: no render pass has that label.",
            "`atomic` in `SplitSafeDispatches` has no effect: why.",
        ];
        assert_eq!(advice(true, &all, &marks), wanted);
    }
}
