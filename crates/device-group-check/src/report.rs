//! The findings as Markdown. It names GPUs, drivers and the kind of system, and nothing else.

use std::fmt::{self, Display, Formatter};

use crate::{
    child::Outcome,
    findings::{Finding, Measured, Task},
};

/// A group is recommended only if it is this many times as fast as one GPU.
const WORTH_HAVING: f64 = 1.05;

pub struct Report {
    gpus: Vec<vklink::GpuInfo>,
    task: Task,
    stock: Outcome,
    pub groups: Vec<Outcome>,
}

fn routes(outcome: &Outcome) -> impl Iterator<Item = &Measured> {
    outcome
        .findings
        .iter()
        .filter_map(|it| if let Finding::Route(it) = it { Some(it) } else { None })
}

fn is_sound(outcome: &Outcome) -> bool {
    routes(outcome).all(|route| route.wrong_pixels == 0)
        && !outcome.findings.iter().any(|it| matches!(it, Finding::Failure(_)))
}

impl Report {
    pub fn new(gpus: Vec<vklink::GpuInfo>, task: &Task, stock: Outcome) -> Self {
        Self { gpus, task: task.clone(), stock, groups: Vec::new() }
    }

    /// The load that stock Bevy was timed at, if it ran.
    pub fn load(&self) -> Option<u32> {
        let load = |it: &Finding| {
            if let Finding::Calibrated { load, .. } = it { Some(*load) } else { None }
        };
        self.stock.findings.iter().find_map(load)
    }

    pub fn passed(&self) -> bool {
        self.load().is_some() && is_sound(&self.stock) && self.groups.iter().all(is_sound)
    }

    fn speed_up(&self, route: &Measured) -> f64 {
        routes(&self.stock).next().map_or(f64::NAN, |stock| stock.seconds / route.seconds)
    }

    fn advice(&self) -> String {
        let sound = self.groups.iter().filter(|group| is_sound(group));
        let all = sound.flat_map(|group| {
            routes(group)
                .filter_map(move |it| Some((group, it.setting.as_ref()?, self.speed_up(it))))
        });
        match all.max_by(|a, b| a.2.total_cmp(&b.2)).filter(|best| best.2 >= WORTH_HAVING) {
            Some((group, setting, gain)) => format!(
                "`DEVICE_GROUP_DEVICES={} {setting}`, at {gain:.2} times one GPU",
                group.devices
            ),
            None => {
                "`DEVICE_GROUP_DEVICES=single`, because no group was both right and faster".into()
            }
        }
    }

    fn section(&self, f: &mut Formatter, outcome: &Outcome) -> fmt::Result {
        writeln!(f, "\n## `DEVICE_GROUP_DEVICES={}`\n", outcome.devices)?;
        for finding in &outcome.findings {
            match finding {
                Finding::Calibrated { gpu, load } => {
                    writeln!(f, "- On {gpu}, with a load of {load}.")?
                }
                Finding::Group { source, devices, notes } => {
                    devices.iter().zip(0..).try_for_each(|(name, at)| {
                        writeln!(f, "- Device {at}, {source}: {name}.")
                    })?;
                    notes.iter().try_for_each(|note| writeln!(f, "- {note}"))?
                }
                Finding::Link(from, to, rate) => {
                    writeln!(f, "- From device {from} to {to}: {:.1} GB/s.", rate / 1e9)?
                }
                Finding::Failure(why) => writeln!(f, "- **Failed:** {why}.")?,
                Finding::Route(_) => {}
            }
        }
        writeln!(
            f,
            "\n| route | ms a frame | times one GPU | wrong pixels |\n| --- | --- | --- | --- |"
        )?;
        routes(outcome).try_for_each(|it| {
            writeln!(
                f,
                "| {} | {:.1} | {:.2} | {} |",
                it.name,
                it.seconds * 1e3,
                self.speed_up(it),
                it.wrong_pixels
            )
        })
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        use std::env::consts::{ARCH, OS};
        let ([width, height], version) = (self.task.size, env!("CARGO_PKG_VERSION"));
        let place = if self.task.has_window { "in a window" } else { "with no window" };
        let verdict = if self.passed() {
            "Every route is right"
        } else {
            "**A route is wrong, or has failed**"
        };
        writeln!(f, "# Device group check\n\n{verdict}. The best setting is {}.\n", self.advice())?;
        writeln!(f, "Version {version} on {OS} {ARCH}, at {width}x{height} {place}.\n")?;
        self.gpus.iter().zip(0..).try_for_each(|(gpu, at)| writeln!(f, "- GPU {at}: {gpu}"))?;
        [&self.stock].into_iter().chain(&self.groups).try_for_each(|it| self.section(f, it))
    }
}
