//! What real games do to Bevy's renderer besides drawing a scene.

use std::cell::RefCell;

use libtest_mimic::Trial;
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::{
    discrete::settled,
    film::start,
    puppet::random_work::{Operation, RESULTS},
    rig::{Display, Group, Launch, Picture, Program},
    trials,
};

pub fn all() -> Vec<Trial> {
    trials![
        random_work_agrees_with_one_device,
        raw_vulkan_that_cannot_be_followed_runs_on_one_device,
        only_dispatches_that_keep_to_their_own_are_divided,
        small_read_backs_share_their_buffers_and_batches,
        a_solvers_gathers_share_their_buffers,
        windows_may_first_open_in_startup,
        atomics_leave_one_state,
        gpu_times_reach_bevys_diagnostics,
        the_games_settings_count,
        labels_reach_the_driver,
    ]
}

const PLANS: [&str; 8] = [
    "strategy split; axis rows; weights; active 7",
    "strategy split; axis columns; weights 3,1,2; active 7",
    "strategy split; axis rows; weights 1,4,2; active 6",
    "strategy alternate; active 7",
    "strategy alternate; active 7",
    "strategy per-camera; active 5",
    "strategy single; active 1",
    "strategy single; active 2",
];

/// A plan with any other orders, the frames that it runs for with no work, and then one frame's work.
type Frame = (&'static str, u32, Vec<Operation>);

fn results(app: &mut Program, frames: &[Frame]) -> String {
    for &(plan, quiet_frames, ref operations) in frames {
        if quiet_frames > 0 {
            app.run(plan, quiet_frames);
        }
        app.run(&format!("{plan}; work {operations:?}"), 1);
    }
    app.send("work end; frames 2");
    let start = app.log.len();
    app.wait_for(crate::puppet::READY);
    app.run_to_screen();
    app.log[start..].iter().find_map(|line| Some(line.strip_prefix(RESULTS)?.to_owned())).unwrap()
}

/// A device on standby misses an upload. One submission reads that, makes the devices' copies differ, and wakes it.
fn woken_by_a_submission() -> [Vec<Frame>; 2] {
    let (wake, first, second) = (operation(&[16, 0, 0, 0, 0, 0, 4]), PLANS[6], PLANS[7]);
    let buffer: [&[u8]; 3] = [
        // Write buffer 0, copy it to buffer 1, and add to it with atomics.
        &[15, 2, 0, 0, 0, 0, 2],
        &[15, 0, 0, 0, 0, 0, 0],
        &[10, 2, 0, 0, 0, 0, 0, 2],
    ];
    let texture: [&[u8]; 3] = [
        // Write texture 0, sample it for buffer 1, and draw into it.
        &[16, 2, 0, 0, 0, 0, 2],
        &[10, 0, 0, 0, 0, 0, 0, 1, 7, 5],
        &[0, 2],
    ];
    [buffer, texture].map(|dice| {
        let [upload, read, diverge] = dice.map(operation);
        vec![(first, 6, vec![upload]), (first, 0, vec![read, diverge, wake]), (second, 0, vec![])]
    })
}

/// Bursts of uploads to a buffer under a split, before and after atomics have made it divergent.
fn uploads_among_other_work() -> Vec<Frame> {
    let burst = |seed| operation(&[15, 2, 0, 0, 0, 0, 2, 1, seed, 77, 200, 31, 9, 130, 55, 18]);
    let (copy, diverge) = (operation(&[15]), operation(&[10, 2, 0, 0, 0, 0, 0, 2]));
    let operations = vec![burst(1), copy, diverge, burst(90), diverge, copy];
    vec![(PLANS[0], 4, operations.clone()), (PLANS[0], 0, operations)]
}

/// Under a split, a few bytes are read back after a prefetch has given the copy queue work, so they follow it there.
fn read_backs_behind_a_prefetch() -> Vec<Frame> {
    let dice: [&[u8]; 5] = [
        // Write buffer 0, read it on every device in a divided dispatch to buffer 1, and add to it with atomics.
        &[15, 2, 0, 0, 0, 0, 2, 1, 5, 77, 200],
        &[20, 0, 0, 0, 0, 0, 2],
        &[10, 2, 0, 0, 0, 0, 0, 2],
        // Read back a part of buffer 0, which the leader has, and of buffer 1, which is spread over the devices.
        &[19, 0, 0, 0, 3, 4],
        &[19, 2],
    ];
    [4, 0, 0].map(|quiet_frames| (PLANS[0], quiet_frames, dice.map(operation).to_vec())).to_vec()
}

/// Each of the rare operations, under plans that it is likely to break.
fn rarities() -> [Vec<Frame>; 4] {
    let with = |kind, die| operation(&[kind, 0, 0, 0, 0, 0, die]);
    let (split, first, second) = (PLANS[2], PLANS[6], PLANS[7]);
    [
        // Of this split's two devices, only the first runs its workgroups in reverse.
        vec![(split, 4, vec![with(24, 0)])],
        vec![(split, 0, vec![with(25, 0), operation(&[25, 2, 0, 0, 0, 0, 1])])],
        vec![(first, 2, vec![with(26, 0)]), (second, 0, vec![with(26, 1)])],
        // A divided dispatch leaves the source of the read-backs spread over the devices.
        vec![(split, 0, vec![operation(&[20, 2, 0, 0, 0, 0, 2]), with(27, 0)])],
    ]
}

/// Each kind of raw Vulkan that is followed, on textures that the devices have drawn in parts.
fn raw_vulkan() -> [Vec<Frame>; 2] {
    let kinds = (0..6).flat_map(|kind| {
        [
            [20, kind, 0, 0, 0, 0, 0, 0],
            [7, kind + 1, 0, 0, 0, 0, 0, 0],
            [28, kind + 1, 0, 0, 0, 0, kind, 41],
        ]
    });
    let operations = Vec::from_iter(kinds.map(|dice| operation(&dice)));
    [PLANS[0], PLANS[7]].map(|plan| {
        vec![
            (plan, 4, operations.clone()),
            ("work raw submission", 0, vec![]),
            (PLANS[2], 0, operations.clone()),
        ]
    })
}

/// Meshes under each split, whose buffers also change while a device is idle.
fn meshes() -> Vec<Frame> {
    let draws = |frame| (0..30).map(|draw| operation(&[44, draw, frame])).collect();
    (0..).zip([0, 1, 2, 0, 6, 1]).map(|(frame, plan)| (PLANS[plan], 1, draws(frame))).collect()
}

/// Before each, a divided dispatch leaves each device with only its own part of the picture. Some of that is read back.
fn quads() -> Vec<Frame> {
    let round = |frame, draw: u8| {
        [&[20, 2][..], &[47, 0, 0, frame, draw], &[50, 0, 0, 0, 0, 0, draw, draw]].map(operation)
    };
    // So many read-backs no longer all wait on their devices.
    let burst = (0..200).map(|at| operation(&[50, at, 0, 0, 0, 0, at]));
    let rounds = |frame| {
        let draws = (0..8).flat_map(|draw| round(frame, draw));
        draws.chain(burst.clone().filter(|_| frame == 3)).collect()
    };
    (0..)
        .zip([0, 0, 1, 2, 0, 2, 3, 0])
        .map(|(frame, plan)| (PLANS[plan], 1, rounds(frame)))
        .collect()
}

/// Divided dispatches, each of which reads anywhere in what the last one has stored.
fn solver(rounds: u8) -> Vec<Operation> {
    (0..rounds).map(|round| operation(&[20, round % 3, 0, 0, 0, 0, 1, 0, 1])).collect()
}

fn operation(dice: &[u8]) -> Operation {
    std::array::from_fn(|at| dice.get(at).copied().unwrap_or(0))
}

fn random_work_agrees_with_one_device() {
    random_work_agrees([
        Launch::windowless("windowless", Group::Single).validated(),
        // The NVIDIA GPU has a fault, and wgpu would work round it only if that GPU came first.
        Launch::windowless("windowless", Group::Simulated(3))
            .env("SIMGPU_VENDOR", "amd,nvidia,intel")
            .validated(),
        Launch::windowless("windowless", Group::Virtual(2, "peer")),
    ]);
}

/// The first is on one device. `RANDOM_WORK_CASES=2000` runs the long one.
pub fn random_work_agrees<const N: usize>(launches: [Launch; N]) {
    let apps = RefCell::new(launches.map(Launch::start));
    apps.borrow_mut().iter_mut().for_each(|app| _ = app.run("work begin", 12));
    let cases = std::env::var("RANDOM_WORK_CASES").map_or(24, |cases| cases.parse().unwrap());
    let (rng_seed, failure_persistence) = (RngSeed::Fixed(11), None);
    let config = Config {
        cases,
        rng_seed,
        failure_persistence,
        max_shrink_time: 60_000,
        ..Config::default()
    };
    // In four frames, the devices that a plan leaves out go on standby.
    let quiet_frames = select(&[0, 0, 4][..]);
    let frames = vec((select(&PLANS[..]), quiet_frames, vec(any::<Operation>(), 0..40)), 1..7);
    let agree = |frames: Vec<Frame>| {
        let all = apps.borrow_mut().each_mut().map(|app| results(app, &frames));
        for (at, of_group) in all.iter().enumerate().skip(1) {
            prop_assert_eq!(&all[0], of_group, "on group {}", at);
        }
        Ok(())
    };
    let solving = [4, 0, 0].map(|quiet_frames| (PLANS[1], quiet_frames, solver(20))).to_vec();
    let under_a_split = [uploads_among_other_work(), read_backs_behind_a_prefetch(), solving];
    for frames in woken_by_a_submission()
        .into_iter()
        .chain(under_a_split)
        .chain(rarities())
        .chain(raw_vulkan())
        .chain([meshes(), quads()])
    {
        agree(frames.clone()).unwrap_or_else(|error| panic!("{error}: {frames:?}"));
    }
    let outcome = TestRunner::new(config).run(&frames, agree);
    outcome.unwrap_or_else(|error| panic!("{error}"));
    let mut apps = apps.into_inner();
    // The meshes would agree too if they were not divided.
    let orders = format!("{}; work {:?}", PLANS[0], meshes()[0].2);
    let mut statuses = (0..6).map(|_| apps[N - 1].run(&orders, 1));
    assert!(statuses.any(|it| it["passes"]["main_opaque_pass_3d"]["divides_geometry"] == true));
    for app in &mut apps {
        app.send("quit");
        assert_eq!(app.exit_code(), 0, "{}", app.tail());
    }
    apps.iter().for_each(|app| app.assert_clean(&apps[0].complaints()));
    assert!(!apps.iter().any(|app| app.said("cannot be followed")));
}

/// The work before leaves its results on other devices, and the work after goes on from them.
fn raw_vulkan_that_cannot_be_followed_runs_on_one_device() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut work = || {
        Vec::from_iter(
            (0..80)
                .map(|kind| std::array::from_fn(|at| if at == 0 { kind } else { random.u8(..) })),
        )
    };
    let begin = |group| {
        let mut app = Launch::windowless("windowless", group).validated().start();
        app.run("work begin", 12);
        app
    };
    let (mut stock, mut apps) = (begin(Group::Single), Vec::new());
    for (plan, order, cause) in [
        (PLANS[0], "work raw host state", "host memory that the GPU writes"),
        (PLANS[3], "work raw aliasing", "alias"),
        (PLANS[7], "work raw events", "vkCmdSetEvent"),
        (PLANS[2], "work raw pass", "a render pass of its own"),
    ] {
        let frames = [
            (plan, 4, work()),
            (order, 0, work()[..12].to_vec()),
            ("work raw submission", 0, vec![]),
            (PLANS[1], 4, work()),
        ];
        let mut app = begin(Group::Virtual(3, "peer"));
        assert_eq!(results(&mut app, &frames), results(&mut stock, &frames), "{order}");
        let status = app.run("", 1);
        assert!(
            status["notes"].to_string().contains(cause) && status["images"][0][1] == 1,
            "{status}"
        );
        app.send("quit");
        assert_eq!(app.exit_code(), 0, "{}", app.tail());
        apps.push(app);
    }
    stock.send("quit");
    assert_eq!(stock.exit_code(), 0, "{}", stock.tail());
    apps.iter().for_each(|app| app.assert_clean(&stock.complaints()));
}

/// The random work would agree with one device even if none were.
fn only_dispatches_that_keep_to_their_own_are_divided() {
    let display = Display::new();
    let launch = Launch::puppet("windowless", &display, Group::Virtual(2, "peer"));
    let mut app = launch.validated().start();
    app.run(&format!("work begin; {}", PLANS[0]), 12);
    let dispatch =
        |kernel: u8| -> Operation { [20, 0, 0, 0, 0, 0, kernel, 0, 0, 0, 0, 0, 0, 0, 0, 0] };
    let in_layers = |kernel: u8| operation(&[41, 0, 0, 0, 0, 0, 0, kernel]);
    let work = format!(
        "work {:?}",
        [&[0, 1, 2, 3, 4, 5, 6, 7].map(dispatch)[..], &[0, 1, 2].map(in_layers)].concat()
    );
    // The status is a few frames behind.
    (0..8).for_each(|_| _ = app.run(&work, 1));
    let passes = &app.run(&work, 1)["passes"];
    for label in [
        "own_texel",
        "some_own_texels",
        "own_word_and_texel",
        "own_word_afresh",
        "own_pair_in_a_row",
        "indirect",
        "own_cell",
        "from_near_cells",
    ] {
        assert_eq!(passes[label]["policy"], "Split", "{label}: {passes}");
    }
    for label in ["neighbours_texel", "chosen_word", "cells_of_overlapping_layers"] {
        let reason = passes[label]["reason"].as_str().unwrap_or_default();
        assert!(
            passes[label]["policy"] != "Split" && reason.contains("may store to another's"),
            "{passes}"
        );
    }
    app.finish();
}

/// Some 2,000 of them, in one frame.
fn small_read_backs_share_their_buffers_and_batches() {
    let display = Display::new();
    let mut app = Launch::puppet("bevy", &display, Group::Simulated(2)).start();
    app.run(&format!("camera; work begin; {}", PLANS[0]), 12);
    app.run(&format!("work {:?}", [operation(&[27])]), 1);
    let before = settled(&mut app, "bevy");
    app.run(&format!("work {:?}", [operation(&[27]); 20]), 1);
    let after = settled(&mut app, "bevy");
    // These are 900 buffers more, each of which would have a page.
    app.run(&format!("work {:?}", [operation(&[50]); 300]), 1);
    let last = settled(&mut app, "bevy");
    for (name, ends, most) in [
        ("batches", [&before, &after], 150),
        ("device_bytes", [&before, &after], 4 << 20),
        ("pinned_allocations", [&after, &last], 30),
    ] {
        for gpu in 0..2 {
            let [then, now] = ends.map(|it| it["gpus"][gpu][name].as_u64().unwrap());
            assert!(now < then + most, "{name} of GPU {gpu}: from {then} to {now}");
        }
    }
    app.finish();
}

fn a_solvers_gathers_share_their_buffers() {
    let display = Display::new();
    let mut app = Launch::puppet("bevy", &display, Group::Simulated(2)).start();
    app.run(&format!("camera; work begin; {}", PLANS[0]), 12);
    let mut after = |rounds| {
        (0..4).for_each(|_| _ = app.run(&format!("work {:?}", solver(rounds)), 1));
        let gpu = &settled(&mut app, "bevy")["gpus"][1];
        ["batches", "pinned_bytes"].map(|name| gpu[name].as_u64().unwrap())
    };
    let ([batches, pinned], [more_batches, more_pinned]) = (after(12), after(240));
    assert!(
        more_batches > batches + 4 * 240,
        "the rounds are not gathered: {batches}, {more_batches}"
    );
    assert!(more_pinned < pinned + (2 << 20), "from {pinned} to {more_pinned}");
    app.finish();
}

fn windows_may_first_open_in_startup() {
    let (titles, stock_display) = (["main", "second", "third"], Display::new());
    let mut stock = Launch::puppet("late-windows", &stock_display, Group::Single).start();
    stock.run("scene still", 30);
    let wanted = titles.map(|title| stock_display.last_picture(&mut stock, title, None));
    assert!(wanted[0] != wanted[1] && wanted[1] != wanted[2]);
    for count in [2, 3] {
        let display = Display::new();
        let mut app =
            Launch::puppet("late-windows", &display, Group::Virtual(count, "bridge")).start();
        app.run("scene still", 30);
        for strategy in ["split", "alternate", "per-camera"] {
            let status = app.run(&format!("strategy {strategy}"), 5);
            assert_eq!(status["windows"][2]["strategy"], strategy, "{status}");
            for (title, wanted) in titles.iter().zip(&wanted) {
                display.shows(title, wanted, 1, &format!("late {title} {strategy}")).unwrap();
            }
        }
        app.finish();
    }
}

/// The second GPU claims slots in reverse order. Whichever GPU claims them, all must show its result.
fn atomics_leave_one_state() {
    let display = Display::new();
    let mut app = start(Launch::puppet("last", &display, Group::Simulated(2)).validated());
    app.run("scene particles; strategy single", 8);
    let mut alone: Vec<Picture> = Vec::new();
    for active in [1, 2] {
        app.run(&format!("active {active}; tick {active}"), 4);
        alone.push(display.last_picture(&mut app, "main", alone.last()));
    }
    for (tick, strategy) in (3..).zip(["split", "alternate", "per-camera"].repeat(2)) {
        let claimer = tick % 2;
        app.run(&format!("strategy single; active {}; tick {tick}", 1 << claimer), 1);
        for frame in 0..4 {
            let path = tempfile::NamedTempFile::with_suffix(".png").unwrap();
            app.run(
                &format!("strategy {strategy}; active 3; capture {}", path.path().display()),
                5,
            );
            let shown = image::open(path.path()).unwrap().to_rgb8();
            assert!(shown == alone[claimer], "{strategy}, frame {frame}");
        }
    }
    for tick in 20..24 {
        app.run(&format!("strategy split; tick {tick}"), 2);
        display.shows("main", &alone[0], 0, "particles, emitted during a split").unwrap();
    }
    app.finish();
}

fn gpu_times_reach_bevys_diagnostics() {
    let display = Display::new();
    for (group, strategy) in
        [(Group::Simulated(2), "split"), (Group::Virtual(3, "bridge"), "alternate")]
    {
        let mut app = start(Launch::puppet("profiled", &display, group).validated());
        let timings = &app.run(&format!("scene pbr; strategy {strategy}"), 20)["timings"];
        let time = timings["render/main_opaque_pass_3d/elapsed_gpu"].as_f64();
        assert!(time.is_some_and(|it| it > 0.0 && it < 60e3), "{strategy}: {timings}");
        app.finish();
    }
}

fn the_games_settings_count() {
    let display = Display::new();
    let launch =
        |name, value| Launch::puppet("bevy", &display, Group::Simulated(3)).env(name, value);
    launch("PUPPET_FEATURE", "PIPELINE_STATISTICS_QUERY")
        .start()
        .fails_with(&["WgpuSettings", "PIPELINE_STATISTICS_QUERY"]);
    launch("WGPU_ADAPTER_NAME", "Simulated GPU 2")
        .env("DEVICE_GROUP_DEVICES", "linked:0,1")
        .start()
        .fails_with(&["adapter_name", "Simulated GPU 2", "not in the group"]);
    let mut app = launch("WGPU_ADAPTER_NAME", "Simulated GPU 2")
        .env("PUPPET_FEATURE", "TIMESTAMP_QUERY")
        .env("DEVICE_GROUP_DEVICES", "virtual:2")
        .start();
    let devices = app.run("camera", 3)["devices"].to_string();
    assert_eq!(devices.matches("Simulated GPU 2").count(), 2, "{devices}");
    app.finish();
}

/// `simgpu` counts what a capture tool would see.
fn labels_reach_the_driver() {
    let display = Display::new();
    for (debug, discard, wanted) in [("1", "0", true), ("1", "1", false), ("0", "0", false)] {
        let launch = Launch::puppet("bevy", &display, Group::Simulated(2)).env("WGPU_DEBUG", debug);
        let mut app = launch.env("WGPU_DISCARD_HAL_LABELS", discard).start();
        app.run("scene pbr; strategy split", 12);
        app.finish();
        for gpu in app.report().last().unwrap()["gpus"].as_array().unwrap() {
            assert_eq!(
                ["labels", "names"].map(|it| gpu[it].as_u64() > Some(20)),
                [wanted; 2],
                "{gpu}"
            );
        }
    }
}
