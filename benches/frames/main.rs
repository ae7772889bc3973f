//! The table of `docs/performance.md`. `scripts/bench` builds the examples that it runs.

mod chart;
mod figures;
mod flips;
mod model;
mod run;
mod table;
mod turns;
mod wall;

use clap::Parser;
use run::{Run, cargo_bench, field};
use table::{Rounds, Target::*, Values, row};

const SIZE: &str = "1280x720";

/// Those that begin with `model` run on simulated GPUs, and the others on the machine's own driver.
const PARTS: [(&str, fn(&Bench)); 29] = [
    ("model-machines", model::machines),
    ("model-defaults", model::machines_with_defaults),
    ("model-harm", model::harm),
    ("model-canyon", model::canyon),
    ("model-games", model::games),
    ("model-draws", model::draws),
    ("model-latency", model::latency),
    ("model-unlike", model::unlike),
    ("model-rig", model::rig),
    ("model-lantern", model::lantern),
    ("model-solver", model::solver),
    ("model-geometry", model::geometry),
    ("model-wall", wall::speed),
    ("model-frame-lock", wall::frame_lock),
    ("canyon", Bench::canyon),
    ("plaza", Bench::plaza),
    ("overhead", Bench::overhead),
    ("arena", Bench::arena),
    ("duel", Bench::duel),
    ("rig", Bench::rig),
    ("marcher", Bench::marcher),
    ("stencils", Bench::stencils),
    ("geometry", Bench::geometry),
    ("stress", Bench::stress),
    ("lantern", Bench::lantern),
    ("pacing", Bench::pacing),
    ("balancing", Bench::balancing),
    ("calls", Bench::calls),
    ("chart", model::draw_chart),
];

/// Times the examples on one device and on a group, in interleaved rounds.
#[derive(Parser)]
struct Bench {
    /// The parts to run. By default, all but `chart`, which redraws the manual's
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(PARTS.map(|part| part.0)))]
    parts: Vec<String>,
    #[arg(long, default_value = "3")]
    rounds: std::num::NonZeroUsize,
    /// The group, as in DEVICE_GROUP_DEVICES. By default `auto` if there is one, else `virtual:2`
    #[arg(long)]
    devices: Option<String>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
    #[arg(skip)]
    software: bool,
}

fn main() {
    let mut bench = Bench::parse();
    let machine = String::from_utf8(
        run::example("report")
            .env_remove("DEVICE_GROUP_DEVICES")
            .output()
            .expect("scripts/bench builds the examples")
            .stdout,
    )
    .unwrap();
    let group = machine.lines().find(|line| line.starts_with("group 0")).unwrap_or_default();
    bench.software = group.contains("software");
    bench
        .devices
        .get_or_insert(if group.contains("devices=1 ") { "virtual:2" } else { "auto" }.into());
    println!("{machine}\nOn {}, {} rounds:\n", bench.devices(), bench.rounds);
    table::heading();
    let is_wanted = |name: &str| match &bench.parts[..] {
        [] => name != "chart",
        named => named.iter().any(|part| part == name),
    };
    PARTS.into_iter().filter(|part| is_wanted(part.0)).for_each(|part| part.1(&bench));
}

impl Bench {
    fn devices(&self) -> &str {
        self.devices.as_deref().unwrap_or_default()
    }

    /// A GPU needs far more frames than a core for a steady figure.
    fn run(&self, example: &str, size: &str, warm_up: u32, frames: u32) -> Run {
        let scale = if self.software { 1 } else { 100 };
        Run::new(example, size, warm_up * scale, frames * scale)
    }

    fn rounds<'a>(&self, runs: impl IntoIterator<Item = (&'a str, Run)>) -> Rounds {
        self.more_rounds(1, runs)
    }

    /// Short runs feel the machine's noise more, so they are repeated more.
    fn more_rounds<'a>(
        &self,
        times: usize,
        runs: impl IntoIterator<Item = (&'a str, Run)>,
    ) -> Rounds {
        Rounds::run(
            self.rounds.get() * times,
            &runs.into_iter().map(|(name, run)| (name.to_owned(), run)).collect::<Vec<_>>(),
        )
    }

    fn canyon(&self) {
        let one = self.run("canyon", SIZE, 10, 12);
        let modes = [
            ("local", "peer"),
            ("remote", "bridge"),
            ("sum", "bridge"),
            ("local-multi-device", "wall"),
        ];
        let on = |strategy, (mode, topology)| {
            one.on(self.devices(), strategy)
                .env("DEVICE_GROUP_PRESENT", mode)
                .env("DEVICE_GROUP_TOPOLOGY", topology)
        };
        let shared: Vec<_> = ["split", "alternate"]
            .into_iter()
            .flat_map(|strategy| {
                modes.map(|mode| (format!("{strategy}, {}", mode.0), on(strategy, mode)))
            })
            .collect();
        let rounds = self.rounds(
            [("one", one.clone()), ("ceiling", one.twice())]
                .into_iter()
                .chain(shared.iter().map(|(name, run)| (&**name, run.clone()))),
        );
        rounds.speed_up("`canyon`, ceiling", "ceiling", "one", Unset);
        let target = (0.95 * rounds.ratio("one", "ceiling", |run| run.frame_ms).median()).min(1.9);
        shared.iter().for_each(|(name, _)| {
            rounds.speed_up(&format!("`canyon`, {name}"), name, "one", AtLeast(target))
        });
        memory("`canyon`", &rounds, "split, sum", "one");
    }

    fn plaza(&self) {
        let one = self.run("plaza", SIZE, 10, 8);
        let (stock, mut linked) = (one.flag("--stock"), one.on("linked", "split"));
        let drivers = run::two_lavapipes().filter(|_| self.software);
        drivers.iter().for_each(|drivers| linked = linked.env("VK_ICD_FILENAMES", drivers));
        let runs = [
            ("stock", stock.clone()),
            ("ceiling", stock.twice()),
            ("split", one.on(self.devices(), "split")),
            ("alternate", one.on(self.devices(), "alternate")),
        ];
        let software_runs = [("linked", linked), ("threads", stock.env("LP_NUM_THREADS", "2"))];
        let rounds = self.rounds(
            runs.into_iter().chain(software_runs.into_iter().filter(|_| drivers.is_some())),
        );
        rounds.speed_up("`plaza` (shadowed PBR), ceiling", "ceiling", "stock", Unset);
        rounds.speed_up("`plaza`, split", "split", "stock", AtLeast(1.65));
        rounds.speed_up("`plaza`, split against the ceiling", "split", "ceiling", AtLeast(0.92));
        rounds.speed_up("`plaza`, alternate", "alternate", "stock", AtLeast(1.85));
        if drivers.is_some() {
            rounds.speed_up(
                "`plaza`, stock Bevy with lavapipe on both cores",
                "threads",
                "stock",
                Unset,
            );
            rounds.speed_up(
                "`plaza`, split, `linked` against `virtual:2`",
                "linked",
                "split",
                AtLeast(0.97),
            );
        }
        memory("`plaza`", &rounds, "split", "stock");
    }

    fn overhead(&self) {
        let one = self.run("plaza", "320x180", 10, 30);
        let rounds = self.rounds([
            ("stock", one.flag("--stock")),
            ("plugin", one.on(if self.software { "auto" } else { "single" }, "auto")),
        ]);
        rounds.speed_up(
            "`plaza` at 320x180, plugin added, one GPU",
            "plugin",
            "stock",
            AtLeast(0.99),
        );
    }

    fn arena(&self) {
        let one = self.run("arena", SIZE, 10, 8);
        let rounds = self.rounds([
            ("stock", one.flag("--stock")),
            ("split", one.on(self.devices(), "split")),
            ("alternate", one.on(self.devices(), "alternate")),
        ]);
        for (strategy, other) in [("split", "alternate"), ("alternate", "split")] {
            rounds.speed_up(
                &format!("`arena`, {strategy}"),
                strategy,
                "stock",
                if rounds.ms(strategy) < rounds.ms(other) { AtLeast(1.7) } else { Unset },
            );
        }
    }

    fn duel(&self) {
        let one = self.run("duel", SIZE, 10, 8);
        let rounds = self.rounds([
            ("stock", one.flag("--stock")),
            ("per-camera", one.on(self.devices(), "per-camera")),
        ]);
        rounds.speed_up("`duel`, per-camera", "per-camera", "stock", AtLeast(1.75));
    }

    fn rig(&self) {
        let one = Run::rig(16, "320x180", 10, 8);
        let runs = [("ceiling", one.twice()), ("group", one.on(self.devices(), "per-camera"))];
        self.rounds(runs).speed_up(
            "`rig`, 16 cameras, against the ceiling",
            "group",
            "ceiling",
            AtLeast(0.95),
        );
    }

    /// On a software driver, the time that the process keeps the cores busy is all the work that is done.
    fn marcher(&self) {
        for history in ["none", "texel", "element"] {
            let one = self.run("marcher", "640x360", 6, 24).flag(&format!("--history {history}"));
            let on = |strategy| (strategy, one.on(self.devices(), strategy));
            let rounds =
                self.rounds([("stock", one.flag("--stock")), on("split"), on("alternate")]);
            let title = |strategy| format!("`marcher --history {history}`, {strategy}");
            ["split", "alternate"]
                .into_iter()
                .for_each(|it| rounds.speed_up(&title(it), it, "stock", Unset));
            if self.software {
                let work = rounds.ratio("split", "stock", |it| it.process_ms);
                row(&title("split"), "CPU time over stock Bevy's", &work, AtMost(1.15));
            }
        }
    }

    fn stencils(&self) {
        let scene = |it| {
            (
                format!("stencils --scene {it}"),
                self.run("stencils", "480x270", 24, 16).flag(&format!("--scene {it}")),
            )
        };
        let smoke = ("smoke".to_owned(), self.run("smoke", "480x270", 60, 40));
        let effects = (
            "plaza --every-effect".to_owned(),
            self.run("plaza", "480x270", 50, 20).flag("--every-effect"),
        );
        self.shares(
            [smoke, effects]
                .into_iter()
                .chain(["reaction", "sprite", "volume", "denoiser", "blur"].map(scene)),
        )
    }

    fn geometry(&self) {
        self.shares([50, 500].map(|count| {
            let flag = format!("--pearls {count}");
            (format!("plaza {flag}"), self.run("plaza", "320x180", 50, 10).flag(&flag))
        }))
    }

    fn shares(&self, workloads: impl IntoIterator<Item = (String, Run)>) {
        for (title, one) in workloads {
            let (stock, on) =
                (one.flag("--stock"), |strategy| (strategy, one.on(self.devices(), strategy)));
            let rounds = self.rounds([
                ("stock", stock.clone()),
                ("ceiling", stock.twice()),
                on("split"),
                on("alternate"),
            ]);
            for (name, target) in
                [("ceiling", Unset), ("split", AtLeast(1.8)), ("alternate", Unset)]
            {
                rounds.speed_up(&format!("`{title}`, {name}"), name, "stock", target);
            }
        }
    }

    /// Each load comes at ten times its size too, where its ratios must be no worse.
    fn stress(&self) {
        for (load, usual, frames) in [
            ("dispatches", 1000, 40),
            ("solver", 500, 40),
            ("solver --side 128", 10, 20),
            ("bind-groups", 1000, 60),
            ("read-backs", 8000, 100),
            ("counts", 10, 400),
        ] {
            for (times, frames) in [(usual, frames), (10 * usual, frames / 10)] {
                let line = format!("--load {load} --times {times}");
                let one = self.run("stress", "320x180", 12, frames).flag(&line);
                let rounds = self.rounds([
                    ("stock", one.flag("--stock")),
                    ("split", one.on(self.devices(), "split")),
                ]);
                let cost = |unit, figure: fn(&figures::Figures) -> f64, target| {
                    let [split, stock] =
                        ["split", "stock"].map(|name| rounds.of(name, figure).median());
                    let measured = format!("{split:.0} against {stock:.0} {unit}");
                    row(
                        &format!("`stress {line}`"),
                        &measured,
                        &rounds.ratio("split", "stock", figure),
                        AtMost(target),
                    )
                };
                cost("ms of CPU", |it| it.process_ms, 3.0);
                cost("MB", |it| it.peak_kb / 1024.0, 2.0);
            }
        }
    }

    fn lantern(&self) {
        let one = self.run("lantern", "320x180", 24, 40);
        let (stock, on) =
            (one.flag("--stock"), |strategy| (strategy, one.on(self.devices(), strategy)));
        let rounds =
            self.rounds([("stock", stock.clone()), ("ceiling", stock.twice()), on("split")]);
        rounds.speed_up("`lantern`, split", "split", "stock", Unset);
        rounds.speed_up("`lantern`, split against the ceiling", "split", "ceiling", AtLeast(0.93));
    }

    /// The intervals are those at which `vklink` shows frames, so this part always runs on it.
    fn pacing(&self) {
        let paced =
            self.run("canyon", SIZE, 16, 36).on("virtual:2", "alternate").env("VKLINK_TRACE", "1");
        let runs = [
            // Its frames are all alike, so what varies here is the machine's own speed.
            ("split, for comparison", paced.on("virtual:2", "split")),
            ("alternate, unpaced", paced.flag("--unpaced")),
            ("alternate, paced", paced),
        ];
        let rounds = self.more_rounds(2, runs.clone());
        for ((name, _), target) in runs.into_iter().zip([Unset, Unset, AtMost(0.1)]) {
            row(
                &format!("`canyon`, {name}"),
                "deviation of the interval over its mean",
                &rounds.of(name, |run| run.jitter),
                target,
            );
        }
        rounds.speed_up(
            "the same, paced against unpaced",
            "alternate, paced",
            "alternate, unpaced",
            AtLeast(0.97),
        );
    }

    /// Frames 30 to 50, against the best of three fixed splits around the ideal one.
    fn balancing(&self) {
        let uneven = Run::new("uneven", "320x360", 30, 20).on(self.devices(), "split");
        let slowed = Run::new("canyon", "480x270", 30, 20)
            .on("virtual:2", "split")
            .env("VKLINK_SLOW", "1:2");
        for (workload, balanced, weights) in [
            ("80% of the cost in one half", uneven, ["66,34", "69,31", "72,28"]),
            ("one device at half speed", slowed, ["64,36", "69,31", "74,26"]),
        ] {
            let fixed =
                weights.map(|weights| (weights, balanced.flag(&format!("--weights {weights}"))));
            let rounds = self.more_rounds(3, fixed.into_iter().chain([("balanced", balanced)]));
            let best =
                weights.into_iter().min_by(|a, b| rounds.ms(a).total_cmp(&rounds.ms(b))).unwrap();
            rounds.speed_up(
                &format!("{workload}, balanced against weights {best}"),
                "balanced",
                best,
                AtLeast(1.0 / 1.05),
            );
        }
    }

    fn calls(&self) {
        let recording = cargo_bench("recording", &[]);
        let quartiles = ["low", "ratio", "high"].map(|name| field(&recording, name).unwrap());
        row(
            "10,000 draws through `virtual:1`",
            "recording time over the driver's",
            &Values::new(quartiles),
            AtMost(1.1),
        );
        let planning = cargo_bench(
            "planning",
            &["--output-format", "bencher", "--warm-up-time", "1", "--measurement-time", "2"],
        );
        let microseconds = |name: String| {
            let rest = planning
                .split_once(&format!("test {name} "))
                .unwrap()
                .1
                .split_once("bench:")
                .unwrap()
                .1;
            rest.split_whitespace().next().unwrap().replace(',', "").parse::<f64>().unwrap() / 1e3
        };
        for strategy in ["split", "per-camera"] {
            let [few, many] =
                [16, 160].map(|cameras| microseconds(format!("{strategy}/{cameras}")));
            row(
                &format!("planning 8 devices, 16 cameras, {strategy}"),
                "microseconds; no allocation",
                &Values::new([few]),
                AtMost(20.0),
            );
            row(
                "the same, 160 cameras",
                "time per camera over that of 16",
                &Values::new([many / few / 10.0]),
                AtMost(1.25),
            );
        }
    }
}

fn memory(workload: &str, rounds: &Rounds, two: &str, one: &str) {
    let megabytes = |name| rounds.of(name, |run| run.peak_kb / 1024.0).median();
    let measured = format!("{:.0} against {:.0} MB", megabytes(two), megabytes(one));
    row(
        &format!("{workload}, peak memory of the process on two devices"),
        &measured,
        &rounds.ratio(two, one, |run| run.peak_kb),
        AtMost(2.2),
    );
}
