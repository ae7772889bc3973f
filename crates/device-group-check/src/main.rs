//! Checks a machine: its GPUs, their links, and the speed and the pixels of every route.
//!
//! A process cannot change its devices, and a driver may crash. So each group runs in a child process
//! ([`trial`]), whose findings this one collects ([`child`]) and writes up ([`report`]).

mod child;
mod compare;
mod findings;
mod report;
mod scene;
mod trial;

use std::{error::Error, path::PathBuf, process::ExitCode};

use bevy_device_group::{DeviceSelection, survey};
use clap::Parser;
use findings::Task;
use report::Report;

/// Runs a scene on this machine's GPUs by every route, and checks its pixels against one GPU's.
/// Exits with 1 if a pixel is wrong or a route fails. DEVICE_GROUP_DEVICES names a group to check in
/// place of those that are found.
#[derive(Parser)]
#[command(version)]
struct Flags {
    /// Where to write the report
    #[arg(long, value_name = "FILE", default_value = "device-group-report.md")]
    out: PathBuf,
    /// Open no window, as where there is no display. Presenting is then not checked
    #[arg(long)]
    no_window: bool,
    /// The picture's height. By default 720, or 180 on a software driver
    #[arg(long, value_name = "PIXELS", value_parser = clap::value_parser!(u32).range(36..=4320))]
    height: Option<u32>,
    #[arg(long, hide = true)]
    task: Option<String>,
}

fn main() -> ExitCode {
    let flags = Flags::parse();
    let passed = match &flags.task {
        Some(task) => serde_json::from_str(task).map(trial::run).map_err(Box::from),
        None => check(&flags),
    };
    match passed {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

/// The values of `DEVICE_GROUP_DEVICES` to try.
fn groups() -> Result<Vec<String>, Box<dyn Error>> {
    let asked = std::env::var("DEVICE_GROUP_DEVICES").unwrap_or_default();
    if !asked.trim().is_empty() {
        survey(DeviceSelection::Auto.with_env()?)?;
        return Ok(vec![asked]);
    }
    let is_group =
        |selection| survey(selection).map(|all| all.iter().any(|it| it.devices.len() > 1));
    let found = [
        is_group(DeviceSelection::Auto)?.then_some("auto"),
        is_group(DeviceSelection::Linked).unwrap_or(false).then_some("linked"),
    ];
    let found: Vec<_> = found.into_iter().flatten().map(String::from).collect();
    Ok(if found.is_empty() { vec!["virtual:2".into()] } else { found })
}

fn check(flags: &Flags) -> Result<bool, Box<dyn Error>> {
    let (groups, folder) = (groups()?, tempfile::tempdir()?);
    let save = |text: &str| {
        std::fs::write(&flags.out, text)
            .map_err(|error| format!("cannot write {}: {error}", flags.out.display()))
    };
    save("The check did not finish.\n")?;
    let is_set = |name| std::env::var_os(name).is_some_and(|it| !it.is_empty());
    let has_display = cfg!(windows) || is_set("DISPLAY") || is_set("WAYLAND_DISPLAY");
    let is_software = survey(DeviceSelection::Single)?.iter().any(|group| group.software);
    let height = flags.height.unwrap_or(if is_software { 180 } else { 720 });
    let mut task = Task {
        size: [height * 8 / 9 * 2, height],
        has_window: has_display && !flags.no_window,
        load: None,
        reference: folder.path().join("reference"),
    };

    let gpus = vklink::gpus()?;
    gpus.iter().enumerate().for_each(|(number, gpu)| eprintln!("GPU {number}: {gpu}"));
    let mut report = Report::new(gpus, &task, child::run("single", &task)?);
    task.load = report.load();
    for devices in groups.into_iter().filter(|_| task.load.is_some()) {
        report.groups.push(child::run(&devices, &task)?);
    }
    println!("\n{report}");
    save(&report.to_string())?;
    eprintln!("The report is in {}.", flags.out.display());
    Ok(report.passed())
}
