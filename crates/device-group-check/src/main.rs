//! Checks a machine: its GPUs, their links, and the speed and the pixels of every route.
//!
//! A process cannot change its devices, and a driver may crash. So each group runs in a child process
//! ([`trial`]), whose findings this one collects ([`child`]) and writes up ([`report`]).
//! A machine's speed drifts, so stock Bevy stays running in another, and the two take turns ([`speed`]).

mod child;
mod compare;
mod findings;
mod judge;
mod report;
mod routes;
mod scene;
mod screen;
mod speed;
mod trial;

use std::{error::Error, path::PathBuf, process::ExitCode};

use bevy_device_group::{DeviceSelection, MAX_DEVICES, survey};
use child::Child;
use clap::Parser;
use findings::{Finding, Task, Timing};
use report::{Outcome, Report};
use speed::Sample;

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
fn groups(gpus: &[vklink::GpuInfo]) -> Result<Vec<String>, Box<dyn Error>> {
    let asked = std::env::var("DEVICE_GROUP_DEVICES").unwrap_or_default();
    if !asked.trim().is_empty() {
        survey(DeviceSelection::Auto.with_env()?)?;
        return Ok(vec![asked]);
    }
    let has_group = survey(DeviceSelection::Auto)?.iter().any(|it| it.devices.len() > 1);
    // `linked` leaves a GPU out by its kind. Only a timing can show that it would pay after all.
    let able = gpus.iter().zip(0..).filter(|(gpu, _)| gpu.worth_having || gpu.left_out);
    let able: Vec<String> =
        able.map(|(_, at): (_, u32)| at.to_string()).take(MAX_DEVICES).collect();
    let found = [
        has_group.then(|| "auto".into()),
        survey(DeviceSelection::Linked).ok().map(|_| "linked".into()),
        gpus.iter().any(|gpu| gpu.left_out).then(|| format!("linked:{}", able.join(","))),
    ];
    let found: Vec<String> = found.into_iter().flatten().collect();
    Ok(if found.is_empty() { vec!["virtual:2".into()] } else { found })
}

/// Runs a group's routes, each between two turns of stock Bevy's.
fn run_group(devices: String, task: &Task, stock: &mut Child) -> std::io::Result<Outcome> {
    let mut before = stock.turn();
    let (mut group, mut samples) = (Child::start(&devices, task)?, Vec::new());
    while let Some(timing @ Timing { turn: [turn, count], seconds, .. }) = group.turn() {
        eprintln!("{devices}: {turn}/{count}, {:.1} ms", seconds * 1e3);
        let after = stock.turn();
        let baseline = before.zip(after).map(|(a, b)| a.seconds.midpoint(b.seconds));
        samples.extend(baseline.map(|baseline| Sample { timing, baseline }));
        before = after;
    }
    Ok(Outcome { devices, findings: group.finish()?, samples })
}

/// Starts stock Bevy, and completes the task with what its first turn finds.
fn start_stock(task: &mut Task) -> std::io::Result<Child> {
    let mut stock = Child::start("single", task)?;
    // It cannot open a window if its GPU cannot reach the display, though a group can.
    let has_lost_window = stock.turn().is_none() && task.has_window;
    if has_lost_window {
        stock.finish()?;
        stock = Child::start("single", &Task { has_window: false, ..task.clone() })?;
        let note = "Stock Bevy failed in a window, so it draws to an image.";
        stock.findings.push(Finding::Note(note.into()));
        stock.turn();
    }
    for finding in &stock.findings {
        if let Finding::Calibrated { load, reads_screen, .. } = *finding {
            (task.load, task.reads_screen) = (Some(load), reads_screen || has_lost_window);
        }
    }
    Ok(stock)
}

fn check(flags: &Flags) -> Result<bool, Box<dyn Error>> {
    let gpus = vklink::gpus()?;
    let (groups, folder) = (groups(&gpus)?, tempfile::tempdir()?);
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
        reads_screen: false,
        load: None,
        reference: folder.path().join("reference"),
    };

    let monitors = bevy_device_group::monitors().map_err(|error| error.to_string())?;
    gpus.iter().enumerate().for_each(|(number, gpu)| eprintln!("GPU {number}: {gpu}"));
    let mut stock = start_stock(&mut task)?;
    let groups = groups.into_iter().filter(|_| task.load.is_some());
    let groups = groups.map(|it| run_group(it, &task, &mut stock)).collect::<Result<_, _>>()?;
    let stock =
        Outcome { devices: "single".into(), findings: stock.finish()?, samples: Vec::new() };
    let report = Report { gpus, monitors, task, stock, groups };
    println!("\n{report}");
    save(&report.to_string())?;
    eprintln!("The report is in {}.", flags.out.display());
    Ok(report.passed())
}
