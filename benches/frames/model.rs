//! The parts that run on `simgpu`'s timed GPUs. Their figures are modelled.

use crate::{
    Bench, chart,
    run::Run,
    table::{
        Rounds,
        Target::{self, *},
        Values, row,
    },
};

const SIZE: &str = "3840x2160";
const FRAME_BYTES: f64 = 3840.0 * 2160.0 * 4.0;
/// A quarter of the scene's passes is geometry, which every GPU of a split repeats.
const REPEATED: (&str, &str) = ("SIMGPU_REPEATED", "0.25");
const UNEVENNESS: &str = "the interval's deviation over its mean";
const BOTH: [&str; 2] = ["split", "alternate"];

/// A game on one GPU whose speed makes a frame take a given time.
struct Scaled {
    title: String,
    one: Run,
}

impl Scaled {
    fn game(line: &str, frame_ms: f64) -> Self {
        Self::lasting(300, line, frame_ms)
    }

    /// The longer warm-up covers the frames that are drawn while pipelines compile.
    fn with_defaults(line: &str, frame_ms: f64, hertz: u32) -> Self {
        let Self { title, one } = Self::adjusted([250, 150], line, frame_ms, Run::clone);
        Self { title: format!("{title} and {hertz} Hz"), one: one.with_defaults(hertz) }
    }

    fn lasting(frames: u32, line: &str, frame_ms: f64) -> Self {
        Self::adjusted([100, frames], line, frame_ms, Run::clone)
    }

    fn adjusted(
        [warm_up, frames]: [u32; 2],
        line: &str,
        frame_ms: f64,
        adjust: fn(&Run) -> Run,
    ) -> Self {
        let (name, flags) = line.split_once(' ').unwrap_or((line, ""));
        let (flags, size) = flags.split_once("--size ").unwrap_or((flags, SIZE));
        let run = |warm_up, frames| adjust(&Run::playing(name, size, warm_up, frames).flag(flags));
        // The GPU's time is a fixed part, and a part in proportion to the scale.
        let trial = run(100, 40).simulated(1.0).measure();
        let scale = (frame_ms - trial.busy_ms + trial.pixel_ms) / trial.pixel_ms;
        Self {
            title: format!("`{line}` at {frame_ms} ms"),
            one: run(warm_up, frames).simulated(scale),
        }
    }

    fn with(&self, name: &'static str, value: &str) -> Self {
        Self { title: format!("{}, {name}={value}", self.title), one: self.one.env(name, value) }
    }

    fn on(&self, gpus: u32, strategy: &str) -> Run {
        self.one.on("linked", strategy).env("SIMGPU_COUNT", &gpus.to_string())
    }

    /// A row for each route, with the least speed-up that is wanted of it.
    fn routes(&self, bench: &Bench, routes: &[(u32, &str, f64)]) -> Rounds {
        let names: Vec<_> =
            routes.iter().map(|(gpus, strategy, _)| format!("{gpus} {strategy}")).collect();
        let runs =
            names.iter().zip(routes).map(|(name, route)| (&**name, self.on(route.0, route.1)));
        let rounds = bench.rounds([("one", self.one.clone())].into_iter().chain(runs));
        for (name, &(.., least)) in names.iter().zip(routes) {
            let target = if least > 0.0 { AtLeast(least) } else { Unset };
            rounds.speed_up(&format!("{}, {name}", self.title), name, "one", target);
        }
        rounds
    }
}

fn both(gpus: u32, least: f64) -> [(u32, &'static str, f64); 2] {
    BOTH.map(|strategy| (gpus, strategy, least))
}

/// `simgpu`'s machines, with the least speed-up that is wanted of `auto`.
const MACHINES: [(&str, Target); 7] = [
    ("desktop", AtLeast(1.9)),
    ("desktop-on-integrated", Unset),
    ("geforce-radeon", AtLeast(1.9)),
    ("radeons", Unset),
    ("geforce-arc", AtLeast(1.65)),
    ("arc-geforce", Unset),
    // To two places.
    ("laptop", AtLeast(0.995)),
];

/// The displays' rates, each with a frame time at which two GPUs still fall short of it.
const DISPLAYS: [(u32, f64); 2] = [(60, 40.0), (144, 16.7)];

/// The same machines, with Bevy's defaults on both sides.
pub fn machines_with_defaults(bench: &Bench) {
    for (hertz, frame_ms) in DISPLAYS {
        let one = Scaled::with_defaults("plaza", frame_ms, hertz).one;
        let runs = MACHINES.iter().flat_map(|(machine, _)| {
            let on = |strategy| one.on("linked", strategy).env("SIMGPU_MACHINE", machine);
            let repeated = on("split").env(REPEATED.0, REPEATED.1);
            [("auto", on("auto")), ("split", on("split")), ("split, a quarter repeated", repeated)]
                .map(|(name, run)| (format!("`{machine}`, {name}"), run))
        });
        let runs: Vec<_> = [("one".into(), one.clone())].into_iter().chain(runs).collect();
        let rounds = Rounds::run(bench.rounds.get(), &runs);
        for ((_, least), runs) in MACHINES.into_iter().zip(runs[1..].chunks(3)) {
            let title = |name| format!("`plaza` at {frame_ms} ms and {hertz} Hz on {name}");
            for ((name, _), target) in runs.iter().zip([least, Unset, Unset]) {
                rounds.speed_up(&title(name), name, "one", target);
            }
            let auto = &runs[0].0;
            row(&title(auto), UNEVENNESS, &rounds.of(auto, |it| it.jitter), AtMost(0.2));
        }
    }
}

/// Machines on which `auto`'s first guess is wrong, and a game that the CPU limits, with Bevy's defaults.
pub fn harm(bench: &Bench) {
    for (hertz, _) in DISPLAYS {
        let [arena, plaza] = ["arena", "plaza"].map(|it| Scaled::with_defaults(it, 25.0, hertz));
        // The targets are to two places.
        for (game, name, value, least) in [
            (&arena, "SIMGPU_SPEED", "1,0.3", 1.195),
            (&arena, "SIMGPU_SPEED", "1,0.03", 0.995),
            (&plaza, "SIMGPU_LINK_GBS", "0.25", 0.995),
        ] {
            game.with(name, value).routes(bench, &[(2, "auto", least)]);
        }
    }
    let game = Scaled::adjusted([400, 800], "plaza --draws 10000", 4.0, Run::clone);
    let runs = [("one", game.one.clone()), ("2 auto", game.on(2, "auto"))];
    let runs = runs.map(|(name, run)| (name, run.with_defaults(144)));
    let title = "`plaza --draws 10000` at 144 Hz, 2 auto";
    Rounds::in_turns(bench.rounds.get(), &runs).speed_up(title, "2 auto", "one", AtLeast(0.95));
}

/// Bevy's renderer on machines that people own, against stock Bevy on their fastest GPU.
pub fn machines(bench: &Bench) {
    let plaza = Scaled::game("plaza", 16.7);
    for (machine, least) in MACHINES {
        let on = |strategy| plaza.one.on("linked", strategy).env("SIMGPU_MACHINE", machine);
        let rounds = bench.rounds([
            ("one", plaza.one.clone()),
            ("auto", on("auto")),
            ("auto, a quarter repeated", on("auto").env(REPEATED.0, REPEATED.1)),
            ("split", on("split")),
            ("split, a quarter repeated", on("split").env(REPEATED.0, REPEATED.1)),
        ]);
        let title = |name| format!("`plaza` on `{machine}`, {name}");
        rounds.speed_up(&title("auto"), "auto", "one", least);
        for name in ["auto, a quarter repeated", "split", "split, a quarter repeated"] {
            rounds.speed_up(&title(name), name, "one", Unset);
        }
        row(&title("auto"), UNEVENNESS, &rounds.of("auto", |it| it.jitter), AtMost(0.2));
    }
}

pub fn canyon(bench: &Bench) {
    let canyon = Scaled::game("canyon", 16.7);
    let rounds = canyon.routes(bench, &[both(2, 1.9), both(4, 3.5)].concat());
    for name in ["2 split", "2 alternate"] {
        let cost = |measured, values: Values, most| {
            row(&format!("`canyon`, {name}"), measured, &values, AtMost(most))
        };
        cost("ms of CPU a frame", rounds.of(name, |it| it.cpu_ms), 1.0);
        cost(
            "bytes up over half a frame's",
            rounds.of(name, |it| it.bytes_up / FRAME_BYTES * 2.0),
            1.05,
        );
        cost("frames of pinned memory", rounds.of(name, |it| it.pinned_bytes / FRAME_BYTES), 6.0);
        cost(UNEVENNESS, rounds.of(name, |it| it.jitter), 0.1);
    }
    Scaled::game("canyon", 8.3).routes(bench, &both(2, 1.85));
    Scaled::game("canyon", 33.3).routes(bench, &both(8, 6.5));
    canyon.with("SIMGPU_LINK_GBS", "3").routes(bench, &both(2, 1.8));
}

pub fn games(bench: &Bench) {
    for (line, split, alternate) in
        [("plaza", 1.8, 1.9), ("arena", 1.8, 1.9), ("plaza --ssao-taa", 1.7, 0.0)]
    {
        let routes = [(2, "split", split), (2, "alternate", alternate), (2, "auto", 1.0)];
        let game = Scaled::game(line, 16.7);
        game.with(REPEATED.0, REPEATED.1).routes(bench, &[(2, "split", 0.0)]);
        let rounds = game.routes(bench, &routes);
        let better =
            if rounds.ms("2 split") < rounds.ms("2 alternate") { "2 split" } else { "2 alternate" };
        rounds.speed_up(
            &format!("`{line}`, auto against {better}"),
            "2 auto",
            better,
            AtLeast(0.95),
        );
        for name in ["2 split", "2 alternate"] {
            cpu(&format!("`{line}`, {name}"), &rounds, name);
        }
    }
    Scaled::game("plaza --every-effect", 33.0)
        .routes(bench, &[(2, "split", 0.0), (2, "auto", 1.0)]);
    cpu(
        "`duel`",
        &Scaled::game("duel", 16.7).routes(bench, &[(2, "per-camera", 1.8)]),
        "2 per-camera",
    );
}

fn cpu(workload: &str, rounds: &Rounds, name: &str) {
    let [group, stock] = [name, "one"].map(|name| rounds.of(name, |it| it.cpu_ms).median());
    let measured = format!("{group:.1} against {stock:.1} ms of CPU");
    row(workload, &measured, &rounds.ratio(name, "one", |it| it.cpu_ms), AtMost(1.3));
}

/// Games that are bound by the CPU. A second run of stock Bevy shows the method's noise.
pub fn draws(bench: &Bench) {
    for (draws, gpu_ms, frames) in [(1000, 1.0, 2000), (3000, 2.0, 1500), (10_000, 4.0, 800)] {
        let game = Scaled::lasting(frames, &format!("plaza --draws {draws}"), gpu_ms);
        let title = |name| format!("`plaza --draws {draws}`, {name}");
        let runs = [
            ("one", game.one.clone()),
            ("2 auto", game.on(2, "auto")),
            ("one again", game.one.clone()),
        ];
        let rounds = Rounds::in_turns(bench.rounds.get(), &runs);
        rounds.speed_up(&title("2 auto"), "2 auto", "one", AtLeast(0.95));
        rounds.speed_up(&title("one again"), "one again", "one", Unset);
        cpu(&title("2 auto"), &rounds, "2 auto");

        let game = Scaled::game(&format!("plaza --draws {draws}"), gpu_ms);
        let rounds = game.routes(bench, &both(2, 0.0));
        ["2 split", "2 alternate"].into_iter().for_each(|name| cpu(&title(name), &rounds, name));
    }
}

pub fn latency(bench: &Bench) {
    const REFRESH_MS: f64 = 1e3 / 60.0;
    for frame_ms in [8.3, 25.0] {
        let game = Scaled::game("plaza", frame_ms);
        let runs =
            BOTH.map(|it| (it, game.on(2, it))).into_iter().chain([("one", game.one.clone())]);
        let rounds = bench.rounds(runs.map(|(name, run)| (name, run.flag("--latency"))));
        let stock = rounds.of("one", |it| it.latency_ms).median();
        for (name, added) in BOTH.into_iter().zip([0.0, REFRESH_MS]) {
            let (title, delay) =
                (format!("{}, vsync, 2 {name}", game.title), rounds.of(name, |it| it.latency_ms));
            row(
                &title,
                &format!("ms from update to flip; stock Bevy {stock:.1}"),
                &delay,
                AtMost(stock + added),
            );
            row(&title, UNEVENNESS, &rounds.of(name, |it| it.jitter), AtMost(0.1));
        }
    }
}

pub fn unlike(bench: &Bench) {
    for (line, part) in [("canyon", 0.93), ("plaza", 0.88)] {
        let game = Scaled::game(line, 16.7);
        for (name, value, least) in [
            ("SIMGPU_SPEED", "1,0.5", 1.5 * part),
            ("SIMGPU_SPEED", "1,0.25", 1.25 * part),
            ("SIMGPU_SPEED", "1,0.03", 0.98),
            ("SIMGPU_LINK_GBS", "0.25", 0.98),
        ] {
            game.with(name, value).routes(bench, &[(2, "auto", least)]);
        }
    }
}

pub fn rig(bench: &Bench) {
    const FRAME_MS: f64 = 130.0;
    let run = |scale| Run::rig(16, "1920x1080", 12, 24).simulated(scale);
    let [slow, slower] = [3.0, 4.0].map(|scale| run(scale).measure().frame_ms);
    let scale = 3.0 + (FRAME_MS - slow) / (slower - slow);
    let one = Run::rig(16, "1920x1080", 12, 24).simulated(scale);
    let long =
        Scaled { title: String::new(), one: Run::rig(16, "1920x1080", 100, 60).simulated(scale) };
    let routes = [("2", 1.95), ("4", 3.8), ("8", 7.0)];
    let runs = routes.map(|(gpus, _)| (gpus, long.on(gpus.parse().unwrap(), "auto")));
    let rounds = bench.rounds([("one", one)].into_iter().chain(runs));
    for (gpus, least) in routes {
        rounds.speed_up(
            &format!("`rig`, 16 cameras at 1920x1080, {gpus} GPUs"),
            gpus,
            "one",
            AtLeast(least),
        );
    }
    let pictures = 160.0 * 2.0 * 16.0 * 1920.0 * 1080.0 * 4.0;
    row(
        "the same, 4 GPUs",
        "bytes down over the pictures'",
        &rounds.of("4", |it| it.bytes_down / pictures),
        AtMost(1.01),
    );
    row(
        "the same",
        "a GPU's memory over stock Bevy's",
        &rounds.ratio("4", "one", |it| it.device_bytes),
        Unset,
    );

    let many = |cameras| Scaled {
        title: String::new(),
        one: Run::rig(cameras, "480x270", 20, 30).simulated(scale),
    };
    let rounds = bench
        .rounds([("16", many(16).on(2, "per-camera")), ("160", many(160).on(2, "per-camera"))]);
    for (measured, figure) in [
        ("time", (|it| it.frame_ms) as fn(&crate::figures::Figures) -> f64),
        ("memory", |it| it.peak_kb),
    ] {
        let each = rounds.of("160", |it| figure(it) / 10.0 / rounds.of("16", figure).median());
        row(
            "`rig`, 160 cameras at 480x270",
            &format!("{measured} per camera over that of 16"),
            &each,
            AtMost(1.0),
        );
    }
}

/// Each workgroup of 8x8 costs as much as 64 pixels of a main pass. The long warm-up lets `auto`
/// choose on eight GPUs.
pub fn lantern(bench: &Bench) {
    let game = Scaled::adjusted([200, 200], "lantern", 33.0, |run| {
        run.env("SIMGPU_WORKGROUP_PIXELS", "64")
    });
    game.routes(bench, &[(2, "auto", 1.95), (4, "auto", 3.8), (8, "auto", 7.3)]);
    for (speeds, gpus, sum) in [("1,0.5", 2, 1.5), ("1,0.7,0.4", 3, 2.1)] {
        game.with("SIMGPU_SPEED", speeds).routes(bench, &[(gpus, "auto", 0.95 * sum)]);
    }
}

/// 24 rounds over 4096x4096 cells, all of which are shown.
pub fn solver(bench: &Bench) {
    for scene in ["reaction", "sprite"] {
        let line = format!("stencils --scene {scene} --size 4096x4096");
        let game = Scaled::adjusted([100, 60], &line, 66.0, |run| {
            run.env("SIMGPU_WORKGROUP_PIXELS", "64")
        });
        game.routes(bench, &[(2, "split", 1.8), (4, "split", 0.0), (8, "split", 6.5)]);
    }
    for (line, frame_ms) in [("stencils --size 1024x1024", 8.3), ("smoke --size 1920x1080", 33.0)] {
        let game = Scaled::adjusted([100, 100], line, frame_ms, |run| {
            run.env("SIMGPU_WORKGROUP_PIXELS", "64")
        });
        game.routes(bench, &[(2, "split", 0.0), (4, "split", 0.0)]);
    }
}

/// A quarter of the frame goes on the vertices that are really run. lavapipe has to make the lists of draws for that,
/// so the GPUs and their links are slowed alike, until it keeps up.
pub fn geometry(bench: &Bench) {
    const SPEED: f64 = 0.1;
    const FRAME_MS: f64 = 16.7 / SPEED;
    for line in ["plaza", "plaza --pearls 500"] {
        let pixels = Scaled::adjusted([80, 50], line, 0.75 * FRAME_MS, |run| {
            run.env("SIMGPU_SPEED", &vec![SPEED.to_string(); 8].join(","))
                .env("SIMGPU_LINK_GBS", &(12.0 * SPEED).to_string())
                .env("SIMGPU_NS_PER_VERTEX", "0")
        });
        let nanoseconds = 0.25 * FRAME_MS * SPEED * 1e6 / pixels.one.measure().vertices;
        let one = pixels.one.env("SIMGPU_NS_PER_VERTEX", &nanoseconds.to_string());
        let game = Scaled { title: format!("`{line}`, a quarter in vertices"), one };
        let rounds = game.routes(bench, &[(2, "split", 1.8), (4, "split", 3.3)]);
        for name in ["2 split", "4 split"] {
            let share = rounds.ratio(name, "one", |it| it.vertices);
            row(
                &format!("the same, {name}"),
                "the first GPU's share of the vertices",
                &share,
                Unset,
            );
        }
    }
}

/// Redraws the manual's chart.
pub fn draw_chart(_: &Bench) {
    let mut points = Vec::new();
    for frame_ms in chart::FRAME_MS {
        let game = Scaled::game("canyon", frame_ms);
        let one = game.one.measure().frame_ms;
        let speed_up = |gpus, strategy| one / game.on(gpus, strategy).measure().frame_ms;
        points.push(chart::GPUS.map(|gpus| BOTH.map(|strategy| speed_up(gpus, strategy))));
        eprintln!("  {frame_ms} ms: {:.2?}", points[points.len() - 1]);
    }
    std::fs::write("docs/images/speed-up.svg", chart::draw(&points)).unwrap();
}
