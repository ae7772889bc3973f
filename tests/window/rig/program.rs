//! A child process on a device group, with its output watched for Vulkan's complaints.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
};

use serde_json::{Value, json};

use super::display::{Display, Picture};

/// Only a hang takes this long.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(240);
/// How many frames a status can be behind the game: those in flight on three devices, those in transit to the
/// display, the render thread's and that of its report.
const MAX_STATUS_LAG: u32 = 8;
const REPORT: &str = "report.jsonl";
const LAVAPIPE_FOLDER: &str = "/usr/share/vulkan/icd.d";

/// What a current layer says of the SPIR-V that naga writes for Bevy's own shaders. The evidence that
/// the plugin has no part in it is `engine::stock_bevy_gets_the_known_complaint`.
pub const KNOWN_COMPLAINT: &str = "VUID-StandaloneSpirv-None-10684";

/// What Debian 12's layer says of each module of naga 30's, which names its source language. 10 is WGSL in
/// SPIR-V's registry, which that layer predates. The same test is the evidence.
pub const UNKNOWN_LANGUAGE: &str = "SPIR-V module not valid: Invalid source language operand: 10";

/// Whether a script has put a current validation layer in the system's place.
pub fn has_current_layer() -> bool {
    std::env::var_os("VK_LAYER_PATH").is_some()
}

/// `simgpu`'s named machines, with how many GPUs of each a plain `linked` draws on.
pub const MACHINES: [(&str, u32); 7] = [
    ("desktop", 2),
    ("desktop-on-integrated", 2),
    ("laptop", 1),
    ("geforce-radeon", 2),
    ("geforce-arc", 2),
    ("arc-geforce", 2),
    ("radeons", 2),
];

/// Where a program's devices come from.
#[derive(Debug, Clone, Copy)]
pub enum Group {
    /// The system driver, with no `vklink`.
    Single,
    /// `vklink` in the process. Validation is then below it.
    Virtual(u32, &'static str),
    /// `vklink` in the process, on two copies of lavapipe.
    Linked,
    /// `vklink` in the process, on this many of `simgpu`'s discrete GPUs.
    Simulated(u32),
    /// `vklink` in the process, on one of `simgpu`'s named machines.
    Machine(&'static str),
    /// The launcher, so that the group passes for hardware. Validation is then above `vklink`.
    Launched(u32, &'static str),
    /// The machine's own drivers, with this value of `DEVICE_GROUP_DEVICES`.
    Own(&'static str),
}

impl Group {
    /// How many devices it has. The machine's own may have more.
    pub fn devices(self) -> u32 {
        match self {
            Self::Single | Self::Own("single") => 1,
            Self::Linked | Self::Own(_) => 2,
            Self::Virtual(count, _) | Self::Simulated(count) | Self::Launched(count, _) => count,
            Self::Machine(name) => MACHINES.iter().find(|machine| machine.0 == name).unwrap().1,
        }
    }
}

pub struct Launch {
    command: Command,
    scratch: tempfile::TempDir,
}

fn built(name: &str) -> PathBuf {
    let path = std::env::current_exe().unwrap().parent().unwrap().with_file_name(name);
    assert!(
        path.exists(),
        "{} is not built; scripts/test builds all that the tests need",
        path.display()
    );
    path
}

/// The system's, unless `scripts/check-current` names a newer one.
fn lavapipe_manifest() -> PathBuf {
    if let Some(manifest) = std::env::var_os("LAVAPIPE_MANIFEST") {
        return manifest.into();
    }
    let manifests = std::fs::read_dir(LAVAPIPE_FOLDER)
        .expect("a Vulkan driver is installed")
        .map(|entry| entry.unwrap().path());
    let lavapipe = manifests.filter(|path| {
        path.to_string_lossy().contains("lvp_icd") && !path.to_string_lossy().contains("i686")
    });
    lavapipe.min().expect("lavapipe is installed")
}

/// Writes a manifest for `simgpu` under this name.
pub fn simgpu_manifest(manifest: PathBuf) -> PathBuf {
    let driver = json!({ "library_path": built("libsimgpu.so"), "api_version": "1.3.0" });
    let text = json!({ "file_format_version": "1.0.0", "ICD": driver }).to_string();
    std::fs::write(&manifest, text).unwrap();
    manifest
}

/// Has `simgpu` report into a folder, and gives its manifest.
fn simulate(command: &mut Command, folder: &Path) -> std::ffi::OsString {
    command.env("SIMGPU_REPORT", folder.join(REPORT));
    simgpu_manifest(folder.join("simgpu.json")).into_os_string()
}

impl Launch {
    /// `kind` is one of those that [`crate::puppet::run`] knows.
    pub fn puppet(kind: &str, display: &Display, group: Group) -> Self {
        Self::windowless(kind, group).on(display)
    }

    /// A puppet as on a server, where no X server can be reached.
    pub fn windowless(kind: &str, group: Group) -> Self {
        Self::new(&std::env::current_exe().unwrap(), group).env(crate::puppet::VARIABLE, kind)
    }

    fn on(self, display: &Display) -> Self {
        self.env("DISPLAY", &display.name)
    }

    pub fn example(line: &str, display: &Display, group: Group) -> Self {
        Self::program(&format!("examples/{line}"), display, group)
    }

    /// One that the workspace builds, with its arguments.
    pub fn program(line: &str, display: &Display, group: Group) -> Self {
        Self::windowless_program(line, group).on(display)
    }

    pub fn windowless_program(line: &str, group: Group) -> Self {
        let mut words = line.split(' ');
        let mut launch = Self::new(&built(words.next().unwrap()), group);
        launch.command.args(words);
        launch
    }

    /// One of the system's programs.
    pub fn installed(
        program: &str,
        arguments: impl Iterator<Item = String>,
        display: &Display,
        group: Group,
    ) -> Self {
        let mut launch = Self::new(Path::new(program), group).on(display);
        launch.command.args(arguments);
        launch
    }

    fn new(program: &Path, group: Group) -> Self {
        let (scratch, mut command) = (tempfile::tempdir().unwrap(), Command::new(program));
        let is_own = matches!(group, Group::Own(_));
        let mut drivers =
            if is_own { Default::default() } else { lavapipe_manifest().into_os_string() };
        match group {
            Group::Own(devices) => command.env("DEVICE_GROUP_DEVICES", devices),
            Group::Single => command.env("DEVICE_GROUP_DEVICES", "single"),
            Group::Virtual(count, topology) => command
                .env("DEVICE_GROUP_DEVICES", format!("virtual:{count}"))
                .env("DEVICE_GROUP_TOPOLOGY", topology),
            Group::Linked => {
                let copy = scratch.path().join("second.json");
                std::fs::copy(&drivers, &copy).unwrap();
                drivers = std::env::join_paths([&drivers, copy.as_os_str()]).unwrap();
                command.env("DEVICE_GROUP_DEVICES", "linked")
            }
            Group::Simulated(count) => {
                drivers = simulate(&mut command, scratch.path());
                command
                    .env("DEVICE_GROUP_DEVICES", if count > 1 { "linked" } else { "single" })
                    .env("SIMGPU_COUNT", count.to_string())
            }
            Group::Machine(name) => {
                drivers = simulate(&mut command, scratch.path());
                command.env("DEVICE_GROUP_DEVICES", "linked").env("SIMGPU_MACHINE", name)
            }
            Group::Launched(count, topology) => {
                command = Command::new(built("vklink"));
                command
                    .args(["--devices", &count.to_string(), "--topology", topology, "--"])
                    .arg(program);
                command
                    .env("DEVICE_GROUP_DEVICES", "auto")
                    .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
            }
        };
        command
            .env_remove("DISPLAY")
            .env_remove("WAYLAND_DISPLAY")
            .env("XDG_RUNTIME_DIR", scratch.path())
            .envs((!is_own).then_some(("VK_ICD_FILENAMES", drivers)));
        command.envs([
            ("VKLINK_STRICT", "1"),
            ("LP_NUM_THREADS", "0"),
            ("NO_COLOR", "1"),
            // Bevy would capture a backtrace for each system that waits for its resources.
            ("RUST_LIB_BACKTRACE", "0"),
            ("WGPU_VALIDATION", "0"),
            ("WINIT_X11_SCALE_FACTOR", "1"),
        ]);
        Self { command, scratch }
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Turns on Khronos's validation layer, with its synchronisation checks.
    pub fn validated(self) -> Self {
        let layer = Path::new("/usr/share/vulkan/explicit_layer.d/VkLayer_khronos_validation.json");
        assert!(layer.exists(), "the validation layer is not installed");
        let (setting, value) = match has_current_layer() {
            true => ("VK_LAYER_VALIDATE_SYNC", "1"),
            false => {
                ("VK_LAYER_ENABLES", "VK_VALIDATION_FEATURE_ENABLE_SYNCHRONIZATION_VALIDATION_EXT")
            }
        };
        self.env("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation").env(setting, value)
    }

    pub fn start(mut self) -> Program {
        let (output, into) = std::io::pipe().unwrap();
        let child = self
            .command
            .stdin(Stdio::piped())
            .stdout(into.try_clone().unwrap())
            .stderr(into)
            .spawn()
            .unwrap();
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            BufReader::new(output)
                .split(b'\n')
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Program { child, lines, log: Vec::new(), scratch: self.scratch }
    }
}

pub struct Program {
    pub child: Child,
    lines: Receiver<String>,
    /// Its output so far.
    pub log: Vec<String>,
    scratch: tempfile::TempDir,
}

impl Program {
    fn next_line(&mut self) -> Option<&str> {
        // A program may hang as it unwinds, and that is not worth the full wait.
        let mut latest = self.log.iter().rev().take(20);
        let has_panicked = latest.any(|line| line.contains("panicked at"));
        match self.lines.recv_timeout(if has_panicked { PATIENCE / 8 } else { PATIENCE }) {
            Ok(line) => self.log.push(line),
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => panic!("the program hangs:\n{}", self.tail()),
        }
        self.log.last().map(String::as_str)
    }

    pub fn tail(&self) -> String {
        let lines: Vec<_> = self
            .log
            .iter()
            .filter(|line| !line.starts_with("puppet") && !line.contains("un-applied commands"))
            .map(|line| format!("{line:.600}\n"))
            .collect();
        let (earlier, last) = lines.split_at(lines.len().saturating_sub(20));
        // A backtrace would push its panic out of sight.
        let panic = earlier.iter().skip_while(|line| !line.contains("panicked")).take(4);
        panic.chain(last).cloned().collect()
    }

    /// Reads on to a line that holds `text`, and gives what follows that.
    pub fn wait_for(&mut self, text: &str) -> String {
        while let Some(line) = self.next_line() {
            if let Some((_, rest)) = line.split_once(text) {
                return rest.to_owned();
            }
        }
        let status = self.child.wait().unwrap();
        panic!("the program ended, with {status}, without saying `{text}`:\n{}", self.tail());
    }

    /// Gives a puppet orders, without waiting.
    pub fn send(&mut self, orders: &str) {
        // A program that has ended shows in its output.
        let _ = writeln!(self.child.stdin.as_ref().unwrap(), "{orders}");
    }

    /// Gives a puppet orders, lets it run some frames, and gives its status after them.
    pub fn run(&mut self, orders: &str, frames: u32) -> Value {
        self.send(&format!("{orders}; frames {frames}"));
        let status = self.wait_for(crate::puppet::READY);
        serde_json::from_str(&status).unwrap()
    }

    /// Runs a puppet until its status passes `test`, which it must within `frames` and the status's lag.
    pub fn run_until(&mut self, frames: u32, test: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        for _ in 0..frames + MAX_STATUS_LAG {
            status = self.run("", 1);
            if test(&status) {
                return status;
            }
        }
        panic!(
            "{frames} frames did not bring the status that is wanted: {status}\n{}",
            self.tail()
        );
    }

    /// Runs a puppet until it has presented this many more frames.
    pub fn present(&mut self, frames: u32) -> Value {
        let presented = |status: &Value| status["presented"].as_u64().unwrap();
        let wanted = presented(&self.run("", 1)) + u64::from(frames);
        self.run_until(frames, |status| presented(status) >= wanted)
    }

    /// Has a puppet capture its window, and [run](Self::run) the frames that it takes to save that.
    pub fn capture(&mut self, frames: u32) -> (Value, Picture) {
        let file = tempfile::NamedTempFile::with_suffix(".png").unwrap();
        let status = self.run(&format!("capture {}", file.path().display()), frames);
        (status, image::open(file.path()).unwrap().to_rgb8())
    }

    /// Waits until Bevy's render thread has finished the frames that have been run.
    pub fn run_to_screen(&mut self) {
        self.send("await-render");
        self.wait_for(crate::puppet::RENDERED);
    }

    /// The lines of `simgpu`'s report so far.
    pub fn report(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(self.scratch.path().join(REPORT)).unwrap();
        text.lines().map_while(|line| serde_json::from_str(line).ok()).collect()
    }

    pub fn said(&self, text: &str) -> bool {
        self.log.iter().any(|line| line.contains(text))
    }

    /// The identifiers of what `vklink`, `simgpu`, the frame graph's checker or the validation layer has reported.
    pub fn complaints(&self) -> BTreeSet<String> {
        let reports = self.log.iter().filter(|line| {
            [
                "Validation Error: [",
                "Validation Warning: [",
                "Performance Warning: [",
                "vklink: violation",
                "simgpu: violation",
                "may not give one GPU's result",
            ]
            .iter()
            .any(|mark| line.contains(mark))
                && !line.ends_with(UNKNOWN_LANGUAGE)
        });
        let name = |line: &String| {
            line.split([' ', '[', ':', '('])
                .find(|word| {
                    ["VUID", "SYNC", "UNASSIGNED", "vklink-", "simgpu-"]
                        .iter()
                        .any(|start| word.starts_with(start))
                })
                .unwrap_or(line)
                .to_owned()
        };
        reports.map(name).collect()
    }

    /// Waits for the end, and gives the exit code. A signal fails the test.
    pub fn exit_code(&mut self) -> i32 {
        while self.next_line().is_some() {}
        let status = self.child.wait().unwrap();
        status.code().unwrap_or_else(|| panic!("the program died of {status}:\n{}", self.tail()))
    }

    /// Checks that nothing panicked, and that nothing but `allowed` was reported.
    pub fn assert_clean(&self, allowed: &BTreeSet<String>) {
        assert!(!self.said("panicked"), "{}", self.tail());
        let examples: Vec<_> = self
            .complaints()
            .difference(allowed)
            .filter(|&name| name != KNOWN_COMPLAINT)
            .filter_map(|name| self.log.iter().find(|line| line.contains(name)).cloned())
            .collect();
        assert!(examples.is_empty(), "{}", examples.join("\n"));
    }

    /// Ends a puppet, which must exit with success and with nothing reported, leaks included.
    pub fn finish(&mut self) {
        self.send("quit");
        self.wait_for_exit();
    }

    /// As [`finish`](Self::finish), for a program that ends by itself.
    pub fn wait_for_exit(&mut self) {
        assert_eq!(self.exit_code(), 0, "{}", self.tail());
        self.assert_clean(&BTreeSet::new());
    }

    /// Checks that it stops by itself, with an error that holds each of `words`.
    pub fn fails_with(&mut self, words: &[&str]) {
        self.send("frames 500; quit");
        assert_eq!(self.exit_code(), 1, "{}", self.tail());
        assert!(
            words.iter().all(|word| self.said(word)) && !self.said("panicked"),
            "expected {words:?} in:\n{}",
            self.tail()
        );
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
