//! A private Wayland compositor.

use std::{
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    process::{Command, Stdio},
    time::Duration,
};

use x11rb::{
    connection::Connection,
    protocol::xproto::{ClientMessageEvent, ConnectionExt, EventMask},
};

use super::{
    program::Launch,
    x_server::{Background, XServer, eventually},
};

const NOBODY: u32 = 65534;
/// Windows keep the size that they ask for, and open on the first output.
const CONFIG: &str = r#"
xwayland disable
output X11-1 position 0 0
output X11-2 position 2000 0
focus output X11-1
for_window [title=".*"] floating enable
"#;

/// Its outputs, `X11-1` and `X11-2`, are windows on an X server of its own. Headless ones cannot be unplugged.
pub struct Sway {
    _process: Background,
    folder: tempfile::TempDir,
    server: XServer,
}

impl Sway {
    pub fn start() -> Self {
        // Any user can reach it there, and its sockets' paths are short enough.
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let config = folder.path().join("config");
        std::fs::write(&config, CONFIG).unwrap();
        let (mut sway, server) = (Command::new("sway"), XServer::start());
        // It uses these only if they exist already.
        closing_atoms(&server);
        // It runs only as an ordinary user.
        if config.metadata().unwrap().uid() == 0 {
            for path in [folder.path(), &config] {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
            sway.uid(NOBODY).gid(NOBODY).current_dir(folder.path());
        }
        let process = sway
            // It would refuse to start beside NVIDIA's driver, though it uses no GPU here.
            .args(["--unsupported-gpu".as_ref(), "--config".as_ref(), config.as_os_str()])
            .envs([("WLR_BACKENDS", "x11"), ("WLR_X11_OUTPUTS", "2"), ("WLR_RENDERER", "pixman")])
            .env("DISPLAY", &server.name)
            .env_remove("WAYLAND_DISPLAY")
            .env("XDG_RUNTIME_DIR", folder.path())
            .env("SWAYSOCK", folder.path().join("orders"))
            .stderr(Stdio::null())
            .spawn();
        let sway =
            Self { _process: Background(process.expect("sway is installed")), folder, server };
        sway.order("focus output X11-1");
        sway
    }

    /// Runs one of sway's commands, as soon as it takes that.
    pub fn order(&self, line: &str) {
        let attempt = || {
            let mut command = Command::new("swaymsg");
            let output = command
                .arg(line)
                .env("SWAYSOCK", self.folder.path().join("orders"))
                .output()
                .unwrap();
            output.status.success().then_some(()).ok_or(output)
        };
        eventually(Duration::from_secs(30), attempt).unwrap();
    }

    /// Unplugs `X11-1`, by asking for its window to be closed.
    pub fn unplug_first(&self) {
        let server = &self.server.connection;
        let windows =
            server.query_tree(server.setup().roots[0].root).unwrap().reply().unwrap().children;
        let [protocols, delete] = closing_atoms(&self.server);
        let event = ClientMessageEvent::new(32, windows[0], protocols, [delete, 0, 0, 0, 0]);
        server.send_event(false, windows[0], EventMask::NO_EVENT, event).unwrap().check().unwrap();
    }

    pub fn host(&self, launch: Launch) -> Launch {
        launch.env("WAYLAND_DISPLAY", self.folder.path().join("wayland-1")).env("DISPLAY", "")
    }
}

fn closing_atoms(server: &XServer) -> [u32; 2] {
    let atom = |name: &str| {
        server.connection.intern_atom(false, name.as_bytes()).unwrap().reply().unwrap().atom
    };
    ["WM_PROTOCOLS", "WM_DELETE_WINDOW"].map(atom)
}
