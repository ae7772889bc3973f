//! A wall of 4K displays with vsync, each on a modelled GPU of its own, whose refreshes are out of phase.

use std::collections::BTreeMap;

use crate::{
    Bench,
    run::{Run, scratch},
    table::{Rounds, Target::*, Values, row},
};

const HERTZ: u32 = 60;
/// A GPU then takes about 25 ms for a display, and so is short of the refresh.
const NS_PER_PIXEL: f64 = 2.5;
/// The first frames are blank, and quick, while pipelines compile.
const WARM_UP: u32 = 150;
const PICTURE_BYTES: f64 = 3840.0 * 2160.0 * 4.0;

/// A game on `displays` displays, four to a row, which one GPU draws.
fn on_one_gpu(game: &str, displays: u32, [warm_up, frames]: [u32; 2], ns_per_pixel: f64) -> Run {
    let display = |at: u32| {
        format!(
            "[[display]]\nsize = [3840, 2160]\nposition = [{}, {}]\n",
            at % 4 * 3840,
            at / 4 * 2160
        )
    };
    let layout = scratch(&format!("{displays}-displays.toml"));
    std::fs::write(&layout, String::from_iter((0..displays).map(display))).unwrap();
    let run = Run::playing(game, "3840x2160", warm_up, frames).path("--layout", &layout);
    run.simulated(ns_per_pixel).with_defaults(HERTZ).env("SIMGPU_PRESENT_WAIT", "1")
}

fn on_own_gpus(displays: u32, one: &Run, strategy: &str) -> Run {
    let list = |of: &dyn Fn(u32) -> String| Vec::from_iter((0..displays).map(of)).join(",");
    one.on("linked", strategy)
        .env("SIMGPU_COUNT", &displays.to_string())
        .env("SIMGPU_DISPLAYS", &list(&|gpu| (1 << gpu).to_string()))
        .env("SIMGPU_PHASE", &list(&|gpu| (f64::from(gpu) / f64::from(displays)).to_string()))
}

pub fn speed(bench: &Bench) {
    for (game, displays) in ["wall", "plaza"].into_iter().flat_map(|it| [(it, 2), (it, 4), (it, 8)])
    {
        let one = |frames| on_one_gpu(game, displays, frames, NS_PER_PIXEL);
        let runs = [
            ("one", one([WARM_UP, 40])),
            ("wall", on_own_gpus(displays, &one([WARM_UP, 100]), "auto")),
        ];
        let (rounds, title) =
            (bench.rounds(runs), format!("`{game}` on {displays} displays and GPUs"));
        rounds.speed_up(&title, "wall", "one", AtLeast(0.95 * f64::from(displays)));
        crossing(&rounds, &title, "wall", true);
    }
    let heavy =
        on_one_gpu("wall", 4, [250, 150], NS_PER_PIXEL).env("SIMGPU_HEAVY", "3840,0,7680,2160,3");
    let rounds = bench.rounds(["split", "auto"].map(|it| (it, on_own_gpus(4, &heavy, it))));
    let title = "the second of four views three times as heavy, shared against not";
    rounds.speed_up(title, "auto", "split", AtLeast(1.6));
    crossing(&rounds, title, "auto", false);
}

fn crossing(rounds: &Rounds, title: &str, name: &str, is_even: bool) {
    let pictures = rounds.of(name, |it| it.steady_bytes_down / PICTURE_BYTES);
    row(
        title,
        "pictures over the links in a frame",
        &pictures,
        if is_even { AtMost(0.0005) } else { Unset },
    );
}

/// 10,000 frames on four displays, which the GPUs draw in a little under a refresh.
pub fn frame_lock(_: &Bench) {
    let run = on_own_gpus(4, &on_one_gpu("plaza", 4, [100, 10_020], 1.4), "auto");
    let figures = run.measure();
    let mut frames = BTreeMap::<u64, Vec<f64>>::new();
    run.flips_by_frame().into_iter().for_each(|(id, at)| frames.entry(id).or_default().push(at));
    let frames = Vec::from_iter(frames.into_values().skip(100).take(10_000));
    let ends =
        |flips: &Vec<f64>| flips.iter().fold((f64::MAX, 0.0), |(a, b), &it| (it.min(a), it.max(b)));
    let skipped = frames.iter().filter(|flips| flips.len() != 4).count();
    let ahead = frames.windows(2).filter(|pair| ends(&pair[1]).0 < ends(&pair[0]).1).count();
    let skew = frames.iter().map(ends).map(|(first, last)| last - first).fold(0.0, f64::max);
    let title = format!("{} frames on four displays at {HERTZ} Hz", frames.len());
    for (figure, value, target) in [
        ("frames that a display skipped", skipped as f64, AtMost(0.0)),
        ("frames shown before the last was on every display", ahead as f64, AtMost(0.0)),
        ("the largest skew, in ms", skew * 1e3, Unset),
        ("ms a frame", figures.frame_ms, Unset),
    ] {
        row(&title, figure, &Values::new([value]), target);
    }
}
