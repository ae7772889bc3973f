//! Running games in short turns, one at a time, so that all see the same machine.
//!
//! A shared machine's speed drifts by more between two runs than what is to be measured.

use std::{
    ops::Range,
    process::{Child, Command},
    thread::sleep,
    time::{Duration, UNIX_EPOCH},
};

use crate::{figures::Figures, run::Run};

/// Of each turn, the first part refills the caches and the queues, and the second is timed.
const SETTLING: Duration = Duration::from_millis(25);
const TIMED: Duration = Duration::from_millis(100);

fn signal(name: &str, child: &Child) {
    let line = format!("kill -{name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
}

fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// The runs must be simulated. They are timed from the end of the last warm-up until the first one ends.
pub fn measure(runs: &[Run]) -> Vec<Figures> {
    let runs: Vec<_> = runs.iter().enumerate().map(|(at, run)| run.with_own_report(at)).collect();
    let start = |run: &Run| {
        let child = run.start();
        signal("STOP", &child);
        child
    };
    let mut children: Vec<_> = runs.iter().map(start).collect();
    let mut turns = vec![Vec::new(); runs.len()];
    for at in (0..runs.len()).cycle() {
        signal("CONT", &children[at]);
        sleep(SETTLING);
        let start = now();
        sleep(TIMED);
        turns[at].push(start..now());
        if children[at].try_wait().unwrap().is_some() {
            break;
        }
        signal("STOP", &children[at]);
    }
    let finish = |(mut child, run): (Child, &Run)| {
        if child.try_wait().unwrap().is_none() {
            signal("CONT", &child);
        }
        (run.finish(vec![child]), run.steady_flips())
    };
    let results: Vec<_> = children.into_iter().zip(&runs).map(finish).collect();
    let shared = results.iter().fold(0.0..f64::MAX, |all, (_, flips)| {
        all.start.max(flips[0])..all.end.min(flips[flips.len() - 1])
    });
    let timed = |((figures, flips), turns): (&(Figures, Vec<f64>), Vec<Range<f64>>)| {
        let counts = |turn: &Range<f64>| shared.contains(&turn.start) && shared.contains(&turn.end);
        let turns: Vec<_> = turns.into_iter().filter(counts).collect();
        let frames = flips.iter().filter(|flip| turns.iter().any(|turn| turn.contains(flip)));
        let seconds: f64 = turns.iter().map(|turn| turn.end - turn.start).sum();
        Figures { frame_ms: 1e3 * seconds / frames.count() as f64, ..*figures }
    };
    results.iter().zip(turns).map(timed).collect()
}
