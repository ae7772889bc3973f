//! Running one group in a process of its own.

use std::{
    io::{self, BufRead, BufReader},
    process::{Command, Stdio},
    time::Duration,
};

use crossbeam_channel::RecvTimeoutError;

use crate::findings::{Finding, Task};

/// Only a hang leaves a child silent for this long.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Outcome {
    /// Its value of `DEVICE_GROUP_DEVICES`.
    pub devices: String,
    pub findings: Vec<Finding>,
}

/// Shows the child's progress. Its log goes to the terminal only, because that can hold paths.
pub fn run(devices: &str, task: &Task) -> io::Result<Outcome> {
    eprintln!("{devices}: starting");
    let mut command = Command::new(std::env::current_exe()?);
    for name in ["STRATEGY", "PRESENT", "TRACE"] {
        command.env_remove(format!("DEVICE_GROUP_{name}"));
    }
    command.env("DEVICE_GROUP_DEVICES", devices).arg("--task").arg(serde_json::to_string(task)?);
    let (mut child, (sender, lines)) =
        (command.stdout(Stdio::piped()).spawn()?, crossbeam_channel::unbounded());
    let output = BufReader::new(child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?);
    std::thread::spawn(move || {
        output.lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
    });

    let mut findings = Vec::new();
    loop {
        match lines.recv_timeout(PATIENCE).map(|line| serde_json::from_str(&line).map_err(|_| line))
        {
            Ok(Ok(finding)) => {
                if let Finding::Route(it) = &finding {
                    eprintln!(
                        "{devices}: {}/{} {}, {:.1} ms",
                        it.number,
                        it.count,
                        it.name,
                        it.seconds * 1e3
                    );
                }
                findings.push(finding);
            }
            Ok(Err(line)) => eprintln!("{line}"),
            Err(RecvTimeoutError::Timeout) => {
                findings.push(Finding::Failure("it hung".into()));
                child.kill()?;
                break;
            }
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    let status = child.wait()?;
    findings
        .extend((!status.success()).then(|| Finding::Failure(format!("it ended with {status}"))));
    Ok(Outcome { devices: devices.into(), findings })
}
