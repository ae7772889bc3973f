//! The screen, as pictures, and a keyboard and window manager for it.

use std::{
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use super::x_server::{Background, XServer, eventually};

pub type Picture = image::RgbImage;

/// How long a frame that has been submitted may take to reach the screen on a busy machine.
pub(super) const FRAME_PATIENCE: Duration = Duration::from_secs(10);

/// Xorg's settings for a card that has no hardware, with no input devices.
const DUMMY_CARD: &str = r#"
Section "ServerFlags"
    Option "AutoAddDevices" "false"
    Option "AutoAddGPU" "false"
EndSection
Section "Device"
    Identifier "card"
    Driver "dummy"
    VideoRam 32768
EndSection
"#;

pub struct Display {
    pub name: String,
    manager: Option<Background>,
    pub(super) server: XServer,
}

impl Display {
    pub fn new() -> Self {
        Self::on(XServer::start())
    }

    /// Two outputs of 1024x768 side by side, `DUMMY0` and `DUMMY1`, for programs that know nothing of RandR's monitors.
    pub fn with_two_outputs() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [config, log] =
            ["conf", "log"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&config, DUMMY_CARD).unwrap();
        let arguments = ["-config", &config, "-logfile", &log, "-novtswitch", "-sharevts"];
        let display = Self::on(XServer::start_as("/usr/lib/xorg/Xorg", &arguments));
        display.xrandr("--addmode DUMMY1 1024x768");
        display.xrandr("--output DUMMY0 --primary --mode 1024x768 --output DUMMY1 --mode 1024x768 --pos 1024x0");
        // The server takes the second to be connected only once it has been asked to look.
        display.xrandr("--query");
        display.managed()
    }

    pub fn xrandr(&self, line: &str) {
        let mut command = Command::new("xrandr");
        let output = command.args(line.split(' ')).env("DISPLAY", &self.name).output();
        assert!(output.expect("xrandr is installed").status.success(), "xrandr {line}");
    }

    fn on(server: XServer) -> Self {
        Self { name: server.name.clone(), manager: None, server }
    }

    pub fn with_window_manager() -> Self {
        Self::new().managed()
    }

    fn managed(mut self) -> Self {
        let manager = Command::new("openbox")
            .env("DISPLAY", &self.name)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        self.manager = Some(Background(manager.expect("openbox is installed")));
        eventually(FRAME_PATIENCE, || self.try_xdotool(&["get_num_desktops"]))
            .expect("openbox starts");
        self
    }

    fn try_xdotool(&self, arguments: &[&str]) -> Result<(), String> {
        let output = Command::new("xdotool")
            .args(arguments)
            .env("DISPLAY", &self.name)
            .output()
            .expect("xdotool is installed");
        output
            .status
            .success()
            .then_some(())
            .ok_or_else(|| String::from_utf8_lossy(&output.stderr).into_owned())
    }

    /// Runs an `xdotool` line, in which `@` stands for the window with this title.
    pub fn xdotool(&self, title: &str, line: &str) {
        let window = eventually(FRAME_PATIENCE, || self.server.find(title).ok_or(title)).unwrap();
        self.try_xdotool(&line.replace('@', &window.to_string()).split(' ').collect::<Vec<_>>())
            .unwrap();
    }

    /// Plugs in a monitor with this `[x, y, width, height]`, as `xrandr --setmonitor` does, or unplugs it.
    pub fn set_monitor(&self, name: &str, place: Option<[u16; 4]>) {
        use x11rb::{
            connection::Connection,
            protocol::{
                randr::{self, ConnectionExt as _},
                xproto::ConnectionExt as _,
            },
        };
        let server = x11rb::connect(Some(&self.name)).unwrap().0;
        let root = server.setup().roots[0].root;
        let name = server.intern_atom(false, name.as_bytes()).unwrap().reply().unwrap().atom;
        let request = match place {
            Some([x, y, width, height]) => {
                let (x, y, outputs) = (x as i16, y as i16, Vec::new());
                let monitor =
                    randr::MonitorInfo { name, x, y, width, height, outputs, ..Default::default() };
                server.randr_set_monitor(root, monitor)
            }
            None => server.randr_delete_monitor(root, name),
        };
        request.unwrap().check().unwrap();
    }

    /// What the window with this title shows, if it is on the screen.
    pub fn read(&self, title: &str) -> Option<Picture> {
        let (width, pixels) = self.server.read(title)?;
        // The tests are not optimised, and a plain loop is then several times as fast as iterators.
        let (mut picture, mut at) = (Picture::new(width, pixels.len() as u32 / width), 0);
        let (bytes, pixels): (&mut [u8], &[u32]) = (&mut picture, &pixels);
        while at < pixels.len() {
            let pixel = pixels[at];
            (bytes[3 * at], bytes[3 * at + 1], bytes[3 * at + 2]) =
                ((pixel >> 16) as u8, (pixel >> 8) as u8, pixel as u8);
            at += 1;
        }
        Some(picture)
    }

    /// Waits for the window to show something that is neither blank nor `last`.
    pub fn next_picture(&self, title: &str, last: Option<&Picture>) -> Picture {
        let is_new = |picture: &Picture| {
            Some(picture) != last && picture.iter().any(|&channel| channel != 0)
        };
        eventually(FRAME_PATIENCE, || {
            self.read(title).filter(is_new).ok_or("the window shows nothing new")
        })
        .unwrap()
    }

    /// Waits for the window to show `wanted`. On failure both pictures are saved under `name`.
    pub fn shows(
        &self,
        title: &str,
        wanted: &Picture,
        tolerance: u8,
        name: &str,
    ) -> Result<(), String> {
        let matches = || {
            Some(self.read(title).unwrap_or_default())
                .filter(|seen| differences(seen, wanted, tolerance) > 0)
                .map_or(Ok(()), Err)
        };
        eventually(FRAME_PATIENCE, matches).map_err(|seen| mismatch(&seen, wanted, tolerance, name))
    }
}

/// Saves two pictures that differ under `name`, in the folder `FAILED_PICTURES` if that is set, and says so.
pub fn mismatch(seen: &Picture, wanted: &Picture, tolerance: u8, name: &str) -> String {
    let folder = std::env::var_os("FAILED_PICTURES").unwrap_or(env!("CARGO_TARGET_TMPDIR").into());
    let path = Path::new(&folder).join(name.replace(|c: char| !c.is_alphanumeric(), "-"));
    let _ = (
        seen.save(path.with_extension("seen.png")),
        wanted.save(path.with_extension("wanted.png")),
    );
    format!(
        "{name}: {} pixels differ by more than {tolerance}; see {}.*.png",
        differences(seen, wanted, tolerance),
        path.display()
    )
}

/// How many pixels differ by more than `tolerance` in some channel.
pub fn differences(a: &Picture, b: &Picture, tolerance: u8) -> usize {
    if a.dimensions() != b.dimensions() {
        return a.pixels().len().max(b.pixels().len());
    }
    if a.as_raw() == b.as_raw() {
        return 0;
    }
    a.pixels()
        .zip(b.pixels())
        .filter(|(a, b)| a.0.iter().zip(b.0).any(|(a, b)| a.abs_diff(b) > tolerance))
        .count()
}
