//! Tests in real windows. Each starts an X server of its own, runs an app in a child process, and
//! reads the pixels back from the server. The apps are this same program: see [`puppet`].

mod any_game;
mod check;
mod compute;
mod dataset;
mod discrete;
mod displays;
mod drivers;
mod engine;
mod faults;
mod film;
mod games;
mod headless;
mod machines;
mod monitors;
mod native;
mod plain_wgpu;
mod puppet;
mod rays;
mod rig;
mod server;
mod snapshots;
mod standing_aside;
mod techniques;
mod unlike;
mod version;
mod walls;
mod wine;

use std::process::{ExitCode, Termination};

use libtest_mimic::{Arguments, Trial};

/// A test that fails by panicking.
fn trial(name: impl Into<String>, test: impl FnOnce() + Send + 'static) -> Trial {
    Trial::test(name, || Ok(()).inspect(|()| test()))
}

/// Lists the trials as ignored, under the name of the script that runs them, unless that has set `variable`.
fn run_by(script: &str, variable: &str, trials: Vec<Trial>) -> Vec<Trial> {
    let ignore = |trial: Trial| trial.with_kind(script).with_ignored_flag(true);
    if std::env::var_os(variable).is_some() {
        trials
    } else {
        trials.into_iter().map(ignore).collect()
    }
}

/// A trial for each of these functions, named after it.
#[macro_export]
macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        vec![$($crate::trial(format!("{}::{}", module_path!().trim_start_matches("window::"), stringify!($test)), $test)),*]
    };
}

fn main() -> ExitCode {
    if let Ok(kind) = std::env::var(puppet::VARIABLE) {
        return puppet::run(&kind).report();
    }
    let trials = [
        engine::all(),
        techniques::all(),
        any_game::all(),
        compute::all(),
        headless::all(),
        native::all(),
        discrete::all(),
        machines::all(),
        drivers::all(),
        standing_aside::all(),
        server::all(),
        displays::all(),
        monitors::all(),
        walls::all(),
        faults::all(),
        games::all(),
        snapshots::all(),
        plain_wgpu::all(),
        dataset::all(),
        check::all(),
        unlike::all(),
        rays::all(),
        wine::all(),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials.into_iter().flatten().collect()).exit_code()
}
