//! A private X server, from which a test reads pixels.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use x11rb::{
    connection::Connection,
    protocol::xproto::{AtomEnum, ConnectionExt, ImageFormat, MapState, Window},
    rust_connection::RustConnection,
};

/// A server that ends with the test.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        // Asked first, so that it removes its socket.
        if Command::new("sh").args(["-c", &format!("kill {}", self.0.id())]).status().is_err() {
            let _ = self.0.kill();
        }
        let _ = self.0.wait();
    }
}

/// Polls until `attempt` succeeds. Gives its last error if it has not after `patience`.
pub fn eventually<T, E>(
    patience: Duration,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < patience => std::thread::sleep(Duration::from_millis(4)),
            result => return result,
        }
    }
}

pub struct XServer {
    pub name: String,
    pub connection: RustConnection,
    #[allow(dead_code, reason = "only the plugin's tests, which share this file, read it")]
    pub process: Background,
}

impl XServer {
    pub fn start() -> Self {
        Self::start_as("Xvfb", &["-screen", "0", "1280x720x24"])
    }

    pub fn start_as(program: &str, arguments: &[&str]) -> Self {
        let mut process = Background(
            Command::new(program)
                .args(["-displayfd", "1", "-nolisten", "tcp", "-noreset"])
                .args(arguments)
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .expect("the X server is installed"),
        );
        let mut number = String::new();
        BufReader::new(process.0.stdout.take().unwrap()).read_line(&mut number).unwrap();
        let name = format!(":{}", number.trim());
        Self {
            connection: RustConnection::connect(Some(&name)).expect("the X server starts").0,
            name,
            process,
        }
    }

    /// The first window with this title. An empty one finds a window that has none.
    pub fn find(&self, title: &str) -> Option<Window> {
        self.find_under(self.connection.setup().roots[0].root, title)
    }

    fn find_under(&self, parent: Window, title: &str) -> Option<Window> {
        self.connection.query_tree(parent).ok()?.reply().ok()?.children.into_iter().find_map(
            |window| {
                let name = self
                    .connection
                    .get_property(false, window, AtomEnum::WM_NAME, AtomEnum::ANY, 0, 64)
                    .ok()?
                    .reply()
                    .ok()?;
                if name.value == title.as_bytes() {
                    Some(window)
                } else {
                    self.find_under(window, title)
                }
            },
        )
    }

    /// A window's width and its pixels as 0xRRGGBB, if it is on the screen.
    pub fn read(&self, title: &str) -> Option<(u32, Vec<u32>)> {
        let window = self.find(title)?;
        self.connection
            .get_window_attributes(window)
            .ok()?
            .reply()
            .ok()
            .filter(|window| window.map_state == MapState::VIEWABLE)?;
        let size = self.connection.get_geometry(window).ok()?.reply().ok()?;
        let bytes = self
            .connection
            .get_image(ImageFormat::Z_PIXMAP, window, 0, 0, size.width, size.height, !0)
            .ok()?
            .reply()
            .ok()?
            .data;
        Some((
            size.width.into(),
            bytes
                .chunks(4)
                .map(|pixel| u32::from_le_bytes([pixel[0], pixel[1], pixel[2], 0]))
                .collect(),
        ))
    }
}
