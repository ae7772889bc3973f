//! Running an example, and reading its figures.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use crate::{
    figures::{Figures, deviation},
    flips,
};

/// One way to run an example.
#[derive(Clone)]
pub struct Run {
    line: String,
    /// Arguments that may hold spaces.
    paths: Vec<OsString>,
    variables: Vec<(&'static str, String)>,
    /// How many processes run at once.
    copies: usize,
    warm_up: u32,
}

const REPORT: &str = "SIMGPU_REPORT";
const HERTZ: &str = "SIMGPU_HZ";

fn built(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name(name)
}

pub fn scratch(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name)
}

pub fn example(name: &str) -> Command {
    let mut command = Command::new(built("examples").join(name));
    command.env("LP_NUM_THREADS", "0").env("RUST_LOG", "error").env("WINIT_X11_SCALE_FACTOR", "1");
    command
}

/// The number after `name=` in a line.
pub fn field(line: &str, name: &str) -> Option<f64> {
    line.split_whitespace()
        .find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.trim().parse().ok())
}

impl Run {
    fn of(line: String, warm_up: u32, frames: u32) -> Self {
        let line = format!("{line} --time-after {warm_up} --frames {}", warm_up + frames);
        Self {
            line,
            paths: Vec::new(),
            variables: vec![("DEVICE_GROUP_DEVICES", "single".into())],
            copies: 1,
            warm_up,
        }
    }

    /// A game that plays itself, timed over `frames` after `warm_up`.
    pub fn playing(example: &str, size: &str, warm_up: u32, frames: u32) -> Self {
        Self::of(format!("{example} --size {size} --no-overlay"), warm_up, frames)
    }

    /// The same, of a still scene.
    pub fn new(example: &str, size: &str, warm_up: u32, frames: u32) -> Self {
        Self::playing(example, size, warm_up, frames).flag("--paused")
    }

    pub fn rig(cameras: u32, size: &str, warm_up: u32, frames: u32) -> Self {
        Self::of(format!("rig --no-write --cameras {cameras} --size {size}"), warm_up, frames)
    }

    /// On one of `simgpu`'s timed GPUs, with this many nanoseconds a pixel.
    pub fn simulated(&self, scale: f64) -> Self {
        let (manifest, library) = (scratch("simgpu.json"), built("libsimgpu.so"));
        let driver = serde_json::json!({ "library_path": library, "api_version": "1.3.0" });
        let text = serde_json::json!({ "file_format_version": "1.0.0", "ICD": driver });
        std::fs::write(&manifest, text.to_string()).unwrap();
        self.env("VK_ICD_FILENAMES", manifest.to_str().unwrap())
            .env("SIMGPU_NS_PER_PIXEL", &scale.to_string())
            .env("SIMGPU_COUNT", "1")
            .env(REPORT, scratch("report.jsonl").to_str().unwrap())
            .env("DISPLAY", &std::env::var("SIMULATED_DISPLAY").expect("scripts/bench starts one"))
            .env("WAYLAND_DISPLAY", "")
    }

    pub fn flag(&self, flag: &str) -> Self {
        Self { line: format!("{} {flag}", self.line), ..self.clone() }
    }

    pub fn path(&self, flag: &str, path: &Path) -> Self {
        Self { paths: [&self.paths[..], &[flag.into(), path.into()]].concat(), ..self.clone() }
    }

    pub fn env(&self, name: &'static str, value: &str) -> Self {
        Self { variables: [&self.variables[..], &[(name, value.into())]].concat(), ..self.clone() }
    }

    pub fn on(&self, devices: &str, strategy: &str) -> Self {
        self.env("DEVICE_GROUP_DEVICES", devices).env("DEVICE_GROUP_STRATEGY", strategy)
    }

    /// With none of Bevy's defaults changed, and so with vsync, on a simulated display of this rate.
    pub fn with_defaults(&self, hertz: u32) -> Self {
        self.env("BEVY_DEFAULTS", "1").env(HERTZ, &hertz.to_string())
    }

    pub fn twice(&self) -> Self {
        Self { copies: 2, ..self.clone() }
    }

    /// For a simulated run beside others.
    pub fn with_own_report(&self, number: usize) -> Self {
        self.env(REPORT, scratch(&format!("report-{number}.jsonl")).to_str().unwrap())
    }

    fn report(&self) -> Option<&Path> {
        self.variable(REPORT).map(Path::new)
    }

    fn variable(&self, name: &str) -> Option<&str> {
        self.variables.iter().rfind(|it| it.0 == name).map(|it| &*it.1)
    }

    /// When a finished simulated run showed its frames, after the warm-up.
    pub fn steady_flips(&self) -> Vec<f64> {
        flips::steady_times(self.report().unwrap(), self.warm_up as usize)
    }

    /// Each flip of a finished simulated run, as its frame's number and its time.
    pub fn flips_by_frame(&self) -> Vec<(u64, f64)> {
        flips::by_frame(self.report().unwrap())
    }

    pub fn measure(&self) -> Figures {
        self.finish((0..self.copies).map(|_| self.start()).collect())
    }

    pub fn start(&self) -> Child {
        let mut words = self.line.split_whitespace();
        example(words.next().unwrap())
            .args(words)
            .args(&self.paths)
            .envs(self.variables.iter().cloned())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("scripts/bench builds the examples")
    }

    pub fn finish(&self, children: Vec<Child>) -> Figures {
        let mut figures = Figures::default();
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
            figures.process_ms = field(&out, "process_ms").unwrap_or(0.0);
            let all = |text: &str, name| {
                text.lines().filter_map(|it| field(it, name)).collect::<Vec<_>>()
            };
            // The first third warms up, and the last frames wait while the app exits.
            let shown = all(&log, "at");
            figures.jitter = deviation(
                shown.get(shown.len() / 3..shown.len().saturating_sub(6)).unwrap_or_default(),
            );
            if let Some(report) = self.report() {
                flips::read(report, self.warm_up as usize, &all(&out, "update_at"), &mut figures);
            }
            if let Some(hertz) = self.variable(HERTZ) {
                let refreshes = figures.frame_ms * 1e-3 * hertz.parse::<f64>().unwrap();
                figures.jitter = beyond_rounding(figures.jitter, refreshes);
            }
        }
        figures
    }
}

/// What is left of a [`deviation`] of flips that fall on refreshes. Even perfectly steady frames of this many
/// refreshes are each shown for the whole number below it or the one above.
fn beyond_rounding(deviation: f64, refreshes: f64) -> f64 {
    let least_variance = refreshes.fract() * (1.0 - refreshes.fract()) / refreshes.powi(2);
    (deviation.powi(2) - least_variance).max(0.0).sqrt()
}

/// A list of drivers in which lavapipe stands twice, if it is the driver.
pub fn two_lavapipes() -> Option<String> {
    let mut manifests =
        std::fs::read_dir("/usr/share/vulkan/icd.d").ok()?.flatten().map(|entry| entry.path());
    let first = manifests.find(|path| {
        path.to_string_lossy().contains("lvp_icd") && !path.to_string_lossy().contains("i686")
    })?;
    let second = scratch("second_lavapipe.json");
    std::fs::copy(&first, &second).ok()?;
    Some(format!("{}:{}", first.display(), second.display()))
}

/// The output of another benchmark of the workspace.
pub fn cargo_bench(name: &str, arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO"))
        .args(["bench", "--workspace", "--features", "overlay,serialize", "--bench", name, "--"])
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
