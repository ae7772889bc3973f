//! The time to plan a frame for 8 devices.

#[allow(dead_code, unused_imports, reason = "the planner is private, so it is compiled in")]
#[path = "../src/plan/mod.rs"]
mod plan;

use criterion::Criterion;
use plan::{steady::planner, strategy::Strategy};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (strategy, cameras) in [Strategy::Split, Strategy::PerCamera]
        .into_iter()
        .flat_map(|strategy| [(strategy, 16), (strategy, 160)])
    {
        let mut frame = planner(strategy, cameras);
        criterion
            .bench_function(&format!("{strategy}/{cameras}"), |bencher| bencher.iter(&mut frame));
    }
}
