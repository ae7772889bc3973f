//! The findings as Markdown. It names GPUs, drivers, ports and the kind of system, and nothing else.

use std::{
    fmt::{self, Display, Formatter},
    time::Duration,
};

use crate::{
    findings::{Finding, Route, Task},
    speed::{Sample, Speed, median},
};

/// What one child found.
pub struct Outcome {
    /// Its value of `DEVICE_GROUP_DEVICES`.
    pub devices: String,
    pub findings: Vec<Finding>,
    pub samples: Vec<Sample>,
}

impl Outcome {
    fn routes(&self) -> impl Iterator<Item = (&Route, Option<Speed>)> {
        let routes = self
            .findings
            .iter()
            .filter_map(|it| if let Finding::Route(it) = it { Some(it) } else { None });
        routes.enumerate().map(|(at, route)| (route, Speed::of(at, &self.samples)))
    }

    fn is_sound(&self) -> bool {
        self.routes().all(|(route, _)| route.is_right())
            && !self.findings.iter().any(|it| matches!(it, Finding::Failure(_)))
    }
}

pub struct Report {
    pub gpus: Vec<vklink::GpuInfo>,
    pub monitors: Vec<bevy_device_group::MonitorInfo>,
    /// With the load that stock Bevy was timed at, if it ran.
    pub task: Task,
    pub stock: Outcome,
    pub groups: Vec<Outcome>,
}

impl Report {
    pub fn passed(&self) -> bool {
        self.task.load.is_some()
            && self.stock.is_sound()
            && self.groups.iter().all(Outcome::is_sound)
    }

    fn advice(&self) -> String {
        let sound = self.groups.iter().filter(|group| group.is_sound());
        let all = sound.flat_map(|group| {
            group.routes().filter_map(move |(route, speed)| {
                Some((group, route.setting.as_ref()?, speed.filter(Speed::wins)?.times_one_gpu))
            })
        });
        match all.max_by(|a, b| a.2.total_cmp(&b.2)) {
            Some((group, setting, gain)) => format!(
                "`DEVICE_GROUP_DEVICES={} {setting}`, at {gain:.2} times one GPU",
                group.devices
            ),
            None => "`DEVICE_GROUP_DEVICES=single`, because no route was right, even, and faster \
                by more than its spread"
                .into(),
        }
    }

    fn screen(&self) -> &'static str {
        let mut routes = self.groups.iter().flat_map(Outcome::routes);
        match self.task.has_window {
            false => "with no window",
            true if routes.all(|(route, _)| route.differing_on_screen.is_some()) => {
                "in a window, which was read back from the screen"
            }
            true => "in a window. **That could not always be read back, so look at it yourself**",
        }
    }
}

fn list(f: &mut Formatter, outcome: &Outcome) -> fmt::Result {
    writeln!(f, "\n## `DEVICE_GROUP_DEVICES={}`\n", outcome.devices)?;
    outcome.findings.iter().try_for_each(|finding| match finding {
        Finding::Calibrated { gpu, load, .. } => writeln!(f, "- On {gpu}, with a load of {load}."),
        Finding::Device { number, source, name } => {
            writeln!(f, "- Device {number}, {source}: {name}.")
        }
        Finding::Note(note) => writeln!(f, "- {note}"),
        Finding::Link { ends: [from, to], bytes_per_second, latency, wait, submit } => {
            let [latency, wait, submit] = [latency, wait, submit].map(Duration::as_micros);
            writeln!(
                f,
                "- From device {from} to {to}: {:.1} GB/s, and {latency} µs for a few bytes. A wait between \
                 them costs {wait} µs, and a submit takes {submit} µs of the calling thread's time.",
                bytes_per_second / 1e9
            )
        }
        Finding::Failure(why) => writeln!(f, "- **Failed:** {why}."),
        Finding::Route(_) | Finding::Timed(_) => Ok(()),
    })
}

fn table(f: &mut Formatter, outcome: &Outcome) -> fmt::Result {
    writeln!(
        f,
        "\n| route | ms a frame | times one GPU | spread | pacing | verdict | pixels off on the screen \
         | pixels off in the frame |\n|{}",
        " --- |".repeat(8)
    )?;
    for (route, speed) in outcome.routes() {
        write!(f, "| {} |", route.name)?;
        match speed {
            Some(speed @ Speed { seconds, times_one_gpu, spread, unevenness }) => {
                let pacing = if speed.is_even() { "even" } else { "uneven" };
                let ms = seconds * 1e3;
                write!(
                    f,
                    " {ms:.1} | {times_one_gpu:.2} | {spread:.2} | {pacing}, {unevenness:.2} |"
                )?
            }
            None => write!(f, " | | | |")?,
        }
        let verdict = match route.differing {
            _ if !route.is_right() => "**wrong**",
            0 => "right",
            _ => "right for another model",
        };
        let on_screen = route.differing_on_screen.map_or("not read".into(), |it| it.to_string());
        writeln!(f, " {verdict} | {on_screen} | {} |", route.differing)?;
    }
    Ok(())
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        use std::env::consts::{ARCH, OS};
        let ([width, height], version) = (self.task.size, env!("CARGO_PKG_VERSION"));
        let verdict = if self.passed() {
            "Every route is right"
        } else {
            "**A route is wrong, or has failed**"
        };
        writeln!(f, "# Device group check\n\n{verdict}. The best setting is {}.\n", self.advice())?;
        writeln!(f, "Version {version} on {OS} {ARCH}, at {width}x{height} {}.\n", self.screen())?;
        self.gpus.iter().zip(0..).try_for_each(|(gpu, at)| writeln!(f, "- GPU {at}: {gpu}"))?;
        self.monitors.iter().try_for_each(|monitor| writeln!(f, "- Monitor {monitor}"))?;
        list(f, &self.stock)?;
        let samples = self.groups.iter().flat_map(|group| &group.samples);
        if let Some(seconds) = median(samples.map(|sample| sample.baseline)) {
            writeln!(
                f,
                "- Stock Bevy took {:.1} ms a frame, timed between the routes.",
                seconds * 1e3
            )?;
        }
        self.groups.iter().try_for_each(|group| list(f, group).and_then(|()| table(f, group)))
    }
}
