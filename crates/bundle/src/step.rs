//! Running a program so that neither its crash nor its hang ends this one.

use std::{
    fmt,
    fs::File,
    io,
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, ExitStatus, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    Passed,
    Failed(ExitStatus),
    Hung,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Passed => write!(f, "passed"),
            Self::Failed(status) => write!(f, "failed with {status}"),
            Self::Hung => write!(f, "hung"),
        }
    }
}

pub struct Outcome {
    pub verdict: Verdict,
    pub took: Duration,
    pub output: String,
}

/// Its output goes to `log`. Whatever it has started ends with it.
pub fn run(mut command: Command, log: &Path, limit: Duration) -> io::Result<Outcome> {
    let (file, start) = (File::create(log)?, Instant::now());
    command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
    // In a process group of its own, it would not hear the Ctrl-C that ends this program.
    // SAFETY: `prctl` is a bare system call, which is sound between a fork and an exec.
    unsafe { command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))) };
    let name = command.get_program().display().to_string();
    let mut child =
        command.spawn().map_err(|error| io::Error::other(format!("{name}: {error}")))?;
    let verdict = loop {
        match child.try_wait()? {
            Some(status) if status.success() => break Verdict::Passed,
            Some(status) => break Verdict::Failed(status),
            None if start.elapsed() > limit => break Verdict::Hung,
            None => sleep(Duration::from_millis(20)),
        }
    };
    // Nothing waits for the end of these, because a process that is stuck in a driver may never end.
    // SAFETY: the call takes no pointers, and the group is the one made above.
    unsafe { libc::killpg(child.id() as libc::pid_t, libc::SIGKILL) };
    let output = String::from_utf8_lossy(&std::fs::read(log)?).into_owned();
    Ok(Outcome { verdict, took: start.elapsed(), output })
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    fn shell(script: &str, seconds: u64) -> Outcome {
        let (mut command, log) = (Command::new("sh"), tempfile::NamedTempFile::new().unwrap());
        command.args(["-c", script]);
        run(command, log.path(), Duration::from_secs(seconds)).unwrap()
    }

    #[test]
    fn a_crash_is_a_verdict_and_keeps_the_output() {
        assert_eq!(shell("true", 60).verdict, Verdict::Passed);
        let Outcome { verdict, output, .. } = shell("echo so far; kill -SEGV $$", 60);
        assert!(
            matches!(verdict, Verdict::Failed(status) if status.signal() == Some(libc::SIGSEGV))
        );
        assert_eq!(output, "so far\n");
    }

    #[test]
    fn a_hang_is_ended_with_all_that_it_started() {
        let Outcome { verdict, output, .. } = shell("sleep 600 & echo $!; wait", 3);
        assert_eq!(verdict, Verdict::Hung);
        let state = || std::fs::read_to_string(format!("/proc/{}/stat", output.trim()));
        let has_ended = |_| {
            sleep(Duration::from_millis(20));
            state().ok().is_none_or(|it| it.contains(") Z "))
        };
        assert!((0..500).any(has_ended), "{:?}", state());
    }
}
