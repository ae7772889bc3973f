//! Running one group in a process of its own, a turn at a time.

use std::{
    io::{self, BufRead, BufReader, Write},
    process::{self, Command, Stdio},
    time::Duration,
};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::findings::{Finding, Task, Timing};

/// Only a hang leaves a child silent for this long.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Child {
    process: process::Child,
    lines: Receiver<String>,
    pub findings: Vec<Finding>,
}

impl Child {
    /// With this value of `DEVICE_GROUP_DEVICES`. Its log goes to the terminal only, because that can
    /// hold paths.
    pub fn start(devices: &str, task: &Task) -> io::Result<Self> {
        eprintln!("{devices}: starting");
        let mut command = Command::new(std::env::current_exe()?);
        for name in ["STRATEGY", "PRESENT", "TRACE"] {
            command.env_remove(format!("DEVICE_GROUP_{name}"));
        }
        // Wayland lets no program read its own window, and XWayland does.
        if std::env::var_os("DISPLAY").is_some_and(|name| !name.is_empty()) {
            command.env_remove("WAYLAND_DISPLAY").env_remove("WAYLAND_SOCKET");
        }
        command
            .env("DEVICE_GROUP_DEVICES", devices)
            .arg("--task")
            .arg(serde_json::to_string(task)?);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(process.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?);
        let (sender, lines) = crossbeam_channel::unbounded();
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
        });
        Ok(Self { process, lines, findings: Vec::new() })
    }

    /// Lets it time one route. `None` once it has ended.
    pub fn turn(&mut self) -> Option<Timing> {
        // A child that has ended shows in its output.
        let _ = self.process.stdin.as_ref().map(|mut orders| writeln!(orders));
        loop {
            let line = self.lines.recv_timeout(PATIENCE);
            match line.map(|line| serde_json::from_str(&line).map_err(|_| line)) {
                Ok(Ok(Finding::Timed(timing))) => return Some(timing),
                Ok(Ok(finding)) => self.findings.push(finding),
                Ok(Err(line)) => eprintln!("{line}"),
                Err(RecvTimeoutError::Timeout) => {
                    self.findings.push(Finding::Failure("it hung".into()));
                    let _ = self.process.kill();
                    return None;
                }
                Err(RecvTimeoutError::Disconnected) => return None,
            }
        }
    }

    /// Ends it, and gives all that it found.
    pub fn finish(mut self) -> io::Result<Vec<Finding>> {
        self.process.stdin = None;
        while self.turn().is_some() {}
        let status = self.process.wait()?;
        let failure = || Finding::Failure(format!("it ended with {status}"));
        self.findings.extend((!status.success()).then(failure));
        Ok(self.findings)
    }
}
