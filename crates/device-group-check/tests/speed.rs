//! The rule by which a setting is recommended. It is tested apart from the command, which links Bevy.

#![allow(dead_code, reason = "the command uses the rest")]

#[path = "../src/findings.rs"]
mod findings;
#[path = "../src/speed.rs"]
mod speed;

use findings::Timing;
use speed::{Sample, Speed, unevenness};

fn speed(ratios: [f64; 3], unevenness: f64) -> Speed {
    let timing = Timing { route: 0, turn: [0; 2], seconds: 1.0, unevenness };
    Speed::of(0, &ratios.map(|baseline| Sample { timing, baseline })).unwrap()
}

#[test]
fn a_route_wins_only_evenly_and_by_more_than_its_spread() {
    assert!(speed([1.9, 1.7, 1.8], 0.05).wins());
    assert!(!speed([1.28, 1.0, 1.2], 0.0).wins());
    assert!(!speed([1.02; 3], 0.0).wins());
    assert!(!speed([1.9; 3], 0.25).wins());
    let bursts = speed([2.0; 3], unevenness(&[0.0, 2.0, 0.0, 2.0]));
    assert_eq!((bursts.unevenness, bursts.times_one_gpu), (1.0, 1.0));
}
