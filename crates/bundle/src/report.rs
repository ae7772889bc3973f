//! The report, which is written again at every change so that a run that is cut short leaves one.

use std::{fmt::Write, io, path::PathBuf, time::Instant};

use crate::{
    step::{Outcome, Verdict},
    vulkan::Machine,
};

/// How much of a failed step's output is quoted.
const QUOTED_LINES: usize = 12;

pub struct Report {
    path: PathBuf,
    start: Instant,
    headline: String,
    machine: String,
    /// Each step that has begun, with its verdict and seconds once it has ended.
    steps: Vec<(String, Option<(Verdict, u64)>)>,
    figures: String,
    failures: String,
    check: String,
}

impl Report {
    pub fn new(path: PathBuf) -> io::Result<Self> {
        let headline = "**This run has not finished.**".into();
        let (machine, steps, figures, failures, check) = Default::default();
        let report = Self {
            path,
            start: Instant::now(),
            headline,
            machine,
            steps,
            figures,
            failures,
            check,
        };
        report.save().map(|()| report)
    }

    pub fn describe(&mut self, machine: &Machine) -> io::Result<()> {
        let gpus = machine.gpus().enumerate().map(|(at, gpu)| format!("- GPU {at}: {gpu}\n"));
        let kind = if machine.is_software() { "**No physical GPU was found.** " } else { "" };
        self.machine = format!(
            "{}\n{kind}The pixel tests compare `{}` with stock Bevy, to 1/255. GPUs of different models can fail \
             them by rounding alone, which the check allows for.\n",
            String::from_iter(gpus),
            machine.devices()
        );
        self.save()
    }

    pub fn begin(&mut self, name: &str) -> io::Result<()> {
        self.steps.push((name.into(), None));
        self.save()
    }

    pub fn end(&mut self, name: &str, outcome: &Outcome) -> io::Result<()> {
        for step in self.steps.iter_mut().filter(|step| step.0 == name) {
            step.1 = Some((outcome.verdict, outcome.took.as_secs()));
        }
        if outcome.verdict != Verdict::Passed {
            let lines = Vec::from_iter(outcome.output.lines().filter(|it| !it.trim().is_empty()));
            let panic = lines.iter().position(|line| line.contains("panicked"));
            let first = panic.unwrap_or(lines.len().saturating_sub(QUOTED_LINES));
            let quoted =
                lines[first..].iter().take(QUOTED_LINES).map(|it| format!("    {it:.300}\n"));
            let _ = write!(
                self.failures,
                "\n## `{name}` {}\n\n{}",
                outcome.verdict,
                String::from_iter(quoted)
            );
        }
        self.save()
    }

    pub fn add_figure(&mut self, figure: &str) -> io::Result<()> {
        let _ = writeln!(self.figures, "- {figure}");
        self.save()
    }

    /// Takes the check's own report, whose lines on links are repeated among the figures.
    pub fn add_check(&mut self, report: &str) -> io::Result<()> {
        let mut group = "";
        for line in report.lines() {
            group = line.strip_prefix("## ").unwrap_or(group);
            if let Some(link) = line.strip_prefix("- From device ") {
                let _ = writeln!(self.figures, "- Under {group}, from device {link}");
            }
            let _ = writeln!(self.check, "{}{line}", if line.starts_with('#') { "#" } else { "" });
        }
        self.save()
    }

    pub fn abandon(&mut self, why: &str) -> io::Result<()> {
        self.headline = format!("**Nothing could be run:** {why}");
        self.save()
    }

    /// Tells whether every step has passed.
    pub fn finish(&mut self) -> io::Result<bool> {
        let has_failed = |step: &&(_, Option<_>)| !matches!(step.1, Some((Verdict::Passed, _)));
        let (failed, all) = (self.steps.iter().filter(has_failed).count(), self.steps.len());
        let verdict = match failed {
            0 => format!("All {all} steps passed"),
            _ => format!("**{failed} of {all} steps failed**"),
        };
        self.headline = format!("{verdict}, in {} s.", self.start.elapsed().as_secs());
        self.save().map(|()| failed == 0)
    }

    fn save(&self) -> io::Result<()> {
        let Self { headline, machine, figures, failures, check, .. } = self;
        let row = |(name, end): &(String, Option<(Verdict, u64)>)| match end {
            Some((verdict, seconds)) => format!("| `{name}` | {verdict} | {seconds} |\n"),
            None => format!("| `{name}` | was still running | |\n"),
        };
        let (rows, version) =
            (String::from_iter(self.steps.iter().map(row)), env!("CARGO_PKG_VERSION"));
        let text = format!(
            "# bevy_device_group {version} on a server\n\n{headline}\n\n{machine}\n\
             | step | result | seconds |\n| --- | --- | --- |\n{rows}\n\
             ## What the model only assumes\n\n{figures}{failures}\n{check}"
        );
        // A run that is killed while it writes must leave the last whole report.
        let partial = self.path.with_extension("partial");
        std::fs::write(&partial, text)?;
        std::fs::rename(partial, &self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_tells_how_far_a_run_has_come() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("report.md");
        let says = |text| std::fs::read_to_string(&path).unwrap().contains(text);
        let outcome = |verdict| Outcome {
            verdict,
            took: Default::default(),
            output: "its last words".into(),
        };
        let mut report = Report::new(path.clone()).unwrap();
        ["first", "second"].into_iter().for_each(|name| report.begin(name).unwrap());
        report.end("first", &outcome(Verdict::Passed)).unwrap();
        assert!(
            says("has not finished")
                && says("`first` | passed")
                && says("`second` | was still running")
        );
        report.add_check("# Check\n## `linked`\n- From device 1 to 0: 9 GB/s.").unwrap();
        assert!(says("- Under `linked`, from device 1 to 0: 9 GB/s.") && !says("its last words"));
        report.end("second", &outcome(Verdict::Hung)).unwrap();
        assert!(!report.finish().unwrap());
        assert!(says("1 of 2 steps failed") && says("`second` hung") && says("    its last words"));
    }
}
