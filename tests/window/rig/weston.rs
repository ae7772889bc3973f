//! A private Wayland compositor.

use std::{process::Command, time::Duration};

use super::{
    program::Launch,
    x_server::{Background, eventually},
};

/// Its one output is called `headless`.
pub struct Weston {
    _process: Background,
    folder: tempfile::TempDir,
}

impl Weston {
    pub fn start() -> Self {
        let (folder, mut weston) = (tempfile::tempdir().unwrap(), Command::new("weston"));
        weston
            .args([
                "--backend=headless-backend.so",
                "--socket=wayland",
                "--idle-time=0",
                "--no-config",
                "--log=/dev/null",
            ])
            .env("XDG_RUNTIME_DIR", folder.path());
        let process = weston.stderr(std::process::Stdio::null()).spawn();
        let _process = Background(process.expect("weston is installed"));
        let socket = folder.path().join("wayland");
        eventually(Duration::from_secs(30), || socket.metadata()).expect("weston starts");
        Self { _process, folder }
    }

    pub fn host(&self, launch: Launch) -> Launch {
        launch.env("WAYLAND_DISPLAY", self.folder.path().join("wayland")).env("DISPLAY", "")
    }
}
