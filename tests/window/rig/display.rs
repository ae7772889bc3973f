//! A private X server.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use x11rb::{
    connection::Connection,
    protocol::xproto::{AtomEnum, ConnectionExt, ImageFormat, MapState, Window},
    rust_connection::RustConnection,
};

use super::{Background, eventually};

pub type Picture = image::RgbImage;

/// How long a frame that has been submitted may take to reach the screen on a busy machine.
const FRAME_PATIENCE: Duration = Duration::from_secs(10);

pub struct Display {
    pub name: String,
    connection: RustConnection,
    manager: Option<Background>,
    _server: Background,
}

impl Display {
    pub fn new() -> Self {
        let arguments = ["-displayfd", "1", "-screen", "0", "1280x720x24", "-nolisten", "tcp", "-noreset"];
        let mut server = Command::new("Xvfb").args(arguments).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().expect("Xvfb is installed");
        let mut number = String::new();
        BufReader::new(server.stdout.take().unwrap()).read_line(&mut number).unwrap();
        let name = format!(":{}", number.trim());
        Self { connection: RustConnection::connect(Some(&name)).expect("Xvfb starts").0, name, manager: None, _server: Background(server) }
    }

    pub fn with_window_manager() -> Self {
        let mut display = Self::new();
        let manager = Command::new("openbox").env("DISPLAY", &display.name).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        display.manager = Some(Background(manager.expect("openbox is installed")));
        eventually(FRAME_PATIENCE, || display.try_xdotool(&["get_num_desktops"])).expect("openbox starts");
        display
    }

    fn try_xdotool(&self, arguments: &[&str]) -> Result<(), String> {
        let output = Command::new("xdotool").args(arguments).env("DISPLAY", &self.name).output().expect("xdotool is installed");
        output.status.success().then_some(()).ok_or_else(|| String::from_utf8_lossy(&output.stderr).into_owned())
    }

    /// Runs an `xdotool` line, in which `@` stands for the window with this title.
    pub fn xdotool(&self, title: &str, line: &str) {
        let window = eventually(FRAME_PATIENCE, || self.find(self.connection.setup().roots[0].root, title).ok_or(title)).unwrap();
        self.try_xdotool(&line.replace('@', &window.to_string()).split(' ').collect::<Vec<_>>()).unwrap();
    }

    fn find(&self, window: Window, title: &str) -> Option<Window> {
        let name = self.connection.get_property(false, window, AtomEnum::WM_NAME, AtomEnum::ANY, 0, 64).ok()?.reply().ok()?;
        if name.value == title.as_bytes() {
            return Some(window);
        }
        self.connection.query_tree(window).ok()?.reply().ok()?.children.into_iter().find_map(|child| self.find(child, title))
    }

    /// What the window with this title shows, if it is on the screen.
    pub fn read(&self, title: &str) -> Option<Picture> {
        let window = self.find(self.connection.setup().roots[0].root, title)?;
        self.connection.get_window_attributes(window).ok()?.reply().ok().filter(|window| window.map_state == MapState::VIEWABLE)?;
        let size = self.connection.get_geometry(window).ok()?.reply().ok()?;
        let bgrx = self.connection.get_image(ImageFormat::Z_PIXMAP, window, 0, 0, size.width, size.height, !0).ok()?.reply().ok()?.data;
        Picture::from_raw(size.width.into(), size.height.into(), bgrx.chunks(4).flat_map(|pixel| [pixel[2], pixel[1], pixel[0]]).collect())
    }

    /// Waits for the window to show something that is neither blank nor `last`.
    pub fn next_picture(&self, title: &str, last: Option<&Picture>) -> Picture {
        let is_new = |picture: &Picture| Some(picture) != last && picture.iter().any(|&channel| channel != 0);
        eventually(FRAME_PATIENCE, || self.read(title).filter(is_new).ok_or("the window shows nothing new")).unwrap()
    }

    /// Waits for the window to show `wanted`. On failure both pictures are saved under `name`.
    pub fn shows(&self, title: &str, wanted: &Picture, tolerance: u8, name: &str) -> Result<(), String> {
        let matches = || Some(self.read(title).unwrap_or_default()).filter(|seen| differences(seen, wanted, tolerance) > 0).map_or(Ok(()), Err);
        eventually(FRAME_PATIENCE, matches).map_err(|seen| {
            let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name.replace(|c: char| !c.is_alphanumeric(), "-"));
            let _ = (seen.save(path.with_extension("seen.png")), wanted.save(path.with_extension("wanted.png")));
            format!("{name}: {} pixels differ by more than {tolerance}; see {}.*.png", differences(&seen, wanted, tolerance), path.display())
        })
    }
}

/// How many pixels differ by more than `tolerance` in some channel.
pub fn differences(a: &Picture, b: &Picture, tolerance: u8) -> usize {
    if a.dimensions() != b.dimensions() {
        return a.pixels().len().max(b.pixels().len());
    }
    a.pixels().zip(b.pixels()).filter(|(a, b)| a.0.iter().zip(b.0).any(|(a, b)| a.abs_diff(b) > tolerance)).count()
}
