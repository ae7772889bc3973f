//! Runs the check, the measurements and the pixel tests on a GPU server, and reports as it goes.
//!
//! A driver may crash or hang, so this process never calls one. Each [`step`] is a process of its own, with
//! a time limit. [`vulkan`] finds the settings under which those see the GPUs.

mod report;
mod step;
mod vulkan;

use std::{
    error::Error,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
    thread,
    time::Duration,
};

use clap::Parser;
use parking_lot::Mutex;
use report::Report;
use step::Outcome;
use vulkan::Machine;

/// No step comes near this on a GPU. A software driver gets ten times as long.
const STEP_LIMIT: Duration = Duration::from_secs(120);
/// A test and its two apps compile shaders on about this many cores. More than a few would crowd the GPU.
const CORES_PER_TEST: usize = 3;
const MAX_TESTS_AT_ONCE: usize = 4;
const MEASUREMENT: &str = "server::half_of_plaza";

/// Tries bevy_device_group on this machine's GPUs, with no display. Exits with 1 if a step fails.
#[derive(Parser)]
#[command(name = "run", version)]
struct Flags {
    /// The folder for device-group-report.md and device-group-logs
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    out: PathBuf,
    #[arg(long, hide = true)]
    list_gpus: bool,
}

fn main() -> ExitCode {
    let flags = Flags::parse();
    match if flags.list_gpus { vulkan::list_gpus().map(|()| true) } else { run(&flags.out) } {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

struct Session {
    programs: PathBuf,
    logs: PathBuf,
    machine: Machine,
    report: Mutex<Report>,
}

fn run(out: &Path) -> Result<bool, Box<dyn Error>> {
    let (own, logs) =
        (std::env::current_exe()?, std::path::absolute(out)?.join("device-group-logs"));
    let cannot_write = |error| format!("cannot write to {}: {error}", out.display());
    std::fs::create_dir_all(&logs).map_err(cannot_write)?;
    let mut report = Report::new(out.join("device-group-report.md")).map_err(cannot_write)?;
    let machine = match Machine::find(&own, &logs.join("gpus.log")) {
        Ok(machine) => machine,
        Err(error) => return report.abandon(&error.to_string()).map_err(Box::from).and(Err(error)),
    };
    report.describe(&machine)?;
    let programs = own.with_file_name("programs");
    let session = Session { programs, logs, machine, report: Mutex::new(report) };

    // These two take times, and so have the machine to themselves.
    session.check()?;
    session.test(MEASUREMENT)?;
    let tests = Mutex::new(session.list_tests()?.into_iter().filter(|name| name != MEASUREMENT));
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let work =
            || std::iter::from_fn(|| tests.lock().next()).try_for_each(|it| session.test(&it));
        let count = cores.div_ceil(CORES_PER_TEST).clamp(cores.min(2), MAX_TESTS_AT_ONCE);
        let workers = Vec::from_iter((0..count).map(|_| scope.spawn(work)));
        workers
            .into_iter()
            .try_for_each(|it| it.join().unwrap_or(Err(std::io::ErrorKind::Other.into())))
    })?;
    let passed = session.report.lock().finish()?;
    eprintln!("The report is in {}.", out.join("device-group-report.md").display());
    Ok(passed)
}

impl Session {
    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.envs(self.machine.variables.iter().cloned());
        command.env("SERVER_DEVICES", self.machine.devices()).env("FAILED_PICTURES", &self.logs);
        if self.machine.is_software() {
            command.env("PLAZA_SIZE", "480x270").env("PLAZA_DELAY", "300");
        }
        command
    }

    fn step(&self, name: &str, command: Command) -> std::io::Result<Outcome> {
        self.report.lock().begin(name)?;
        let limit = STEP_LIMIT * if self.machine.is_software() { 10 } else { 1 };
        let outcome = step::run(command, &self.logs.join(format!("{name}.log")), limit)?;
        eprintln!("{name}: {}, {} s", outcome.verdict, outcome.took.as_secs());
        self.report.lock().end(name, &outcome)?;
        Ok(outcome)
    }

    fn check(&self) -> std::io::Result<()> {
        let (mut command, file) = (self.command("device-group-check"), self.logs.join("check.md"));
        // An earlier run's must not pass for this one's.
        std::fs::write(&file, "")?;
        command.arg("--no-window").arg("--out").arg(&file);
        self.step("check", command)?;
        self.report.lock().add_check(&std::fs::read_to_string(file)?)
    }

    fn list_tests(&self) -> std::io::Result<Vec<String>> {
        let output = self.command("tests/window").args(["--list", "server::"]).output()?;
        let listed = String::from_utf8_lossy(&output.stdout);
        let names = Vec::from_iter(
            listed.lines().filter_map(|it| it.strip_suffix(": test")).map(String::from),
        );
        if names.is_empty() {
            let why = String::from_utf8_lossy(&output.stderr);
            return Err(std::io::Error::other(format!("the tests do not start: {why}")));
        }
        Ok(names)
    }

    fn test(&self, name: &str) -> std::io::Result<()> {
        let mut command = self.command("tests/window");
        command.args(["--exact", name]);
        let outcome = self.step(name.trim_start_matches("server::"), command)?;
        let mut figures = outcome.output.lines().filter_map(|line| line.split_once("figure: "));
        figures.try_for_each(|(_, figure)| self.report.lock().add_figure(figure))
    }
}
