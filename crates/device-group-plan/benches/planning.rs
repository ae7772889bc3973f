//! The time to plan a frame for 8 devices.

use criterion::Criterion;
use device_group_plan::{Strategy, steady::planner};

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
