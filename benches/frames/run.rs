//! Running an example, and reading its figures.

use std::{
    path::PathBuf,
    process::{Command, Stdio},
};

/// One way to run an example.
#[derive(Clone)]
pub struct Run {
    line: String,
    variables: Vec<(&'static str, String)>,
    /// How many processes run at once.
    copies: usize,
}

#[derive(Clone, Copy)]
pub struct Figures {
    /// Of all the copies together.
    pub frame_ms: f64,
    pub peak_kb: f64,
    /// The deviation of the interval between shown frames over its mean, if `vklink` traced them.
    pub jitter: f64,
}

pub fn example(name: &str) -> Command {
    let folder = std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples");
    let mut command = Command::new(folder.join(name));
    command.env("LP_NUM_THREADS", "0").env("RUST_LOG", "error").env("WINIT_X11_SCALE_FACTOR", "1");
    command
}

/// The number after `name=` in a line.
pub fn field(line: &str, name: &str) -> Option<f64> {
    line.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.trim().parse().ok())
}

impl Run {
    /// A still scene, timed over `frames` after `warm_up`.
    pub fn new(example: &str, size: &str, warm_up: u32, frames: u32) -> Self {
        let line = format!(
            "{example} --size {size} --paused --no-overlay --time-after {warm_up} --frames {}",
            warm_up + frames
        );
        Self { line, variables: vec![("DEVICE_GROUP_DEVICES", "single".into())], copies: 1 }
    }

    pub fn flag(&self, flag: &str) -> Self {
        Self { line: format!("{} {flag}", self.line), ..self.clone() }
    }

    pub fn env(&self, name: &'static str, value: &str) -> Self {
        Self { variables: [&self.variables[..], &[(name, value.into())]].concat(), ..self.clone() }
    }

    pub fn on(&self, devices: &str, strategy: &str) -> Self {
        self.env("DEVICE_GROUP_DEVICES", devices).env("DEVICE_GROUP_STRATEGY", strategy)
    }

    pub fn twice(&self) -> Self {
        Self { copies: 2, ..self.clone() }
    }

    pub fn measure(&self) -> Figures {
        let start = |_| {
            let mut words = self.line.split(' ');
            let mut command = example(words.next().unwrap());
            command
                .args(words)
                .envs(self.variables.iter().cloned())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .expect("scripts/bench builds the examples")
        };
        let children: Vec<_> = (0..self.copies).map(start).collect();
        let mut figures = Figures { frame_ms: 0.0, peak_kb: 0.0, jitter: 0.0 };
        for child in children {
            let output = child.wait_with_output().unwrap();
            let (out, log) =
                (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
            let frame_ms = field(&out, "frame_ms")
                .filter(|_| output.status.success())
                .unwrap_or_else(|| panic!("`{}` failed:\n{log}", self.line));
            figures.frame_ms = if figures.frame_ms == 0.0 {
                frame_ms
            } else {
                1.0 / (1.0 / frame_ms + 1.0 / figures.frame_ms)
            };
            figures.peak_kb = field(&out, "peak_kb").unwrap_or(0.0);
            figures.jitter =
                jitter(&log.lines().filter_map(|line| field(line, "at")).collect::<Vec<_>>());
        }
        figures
    }
}

/// Leaves out the first third as warm-up, and the last frames, which wait while the app exits.
fn jitter(shown: &[f64]) -> f64 {
    let steady = shown.get(shown.len() / 3..shown.len().saturating_sub(6)).unwrap_or_default();
    let gaps: Vec<f64> = steady.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let mean = gaps.iter().sum::<f64>() / gaps.len() as f64;
    (gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f64>() / gaps.len() as f64).sqrt() / mean
}

/// A list of drivers in which lavapipe stands twice, if it is the driver.
pub fn two_lavapipes() -> Option<String> {
    let mut manifests =
        std::fs::read_dir("/usr/share/vulkan/icd.d").ok()?.flatten().map(|entry| entry.path());
    let first = manifests.find(|path| {
        path.to_string_lossy().contains("lvp_icd") && !path.to_string_lossy().contains("i686")
    })?;
    let second = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("second_lavapipe.json");
    std::fs::copy(&first, &second).ok()?;
    Some(format!("{}:{}", first.display(), second.display()))
}

/// The output of another benchmark of the workspace.
pub fn cargo_bench(name: &str, arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO"))
        .args(["bench", "--workspace", "--features", "overlay", "--bench", name, "--"])
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
