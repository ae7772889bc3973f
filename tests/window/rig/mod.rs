//! What the tests run on: an X server, and programs under it.

mod display;
mod program;

pub use display::{Display, Picture, differences};
pub use program::{Group, Launch, Program};

use std::time::{Duration, Instant};

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(240);

/// Polls until `attempt` succeeds. Gives its last error if it has not after `patience`.
pub fn eventually<T, E>(patience: Duration, mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < patience => std::thread::sleep(Duration::from_millis(4)),
            result => return result,
        }
    }
}

/// A server that ends with the test.
pub struct Background(pub std::process::Child);

impl Drop for Background {
    fn drop(&mut self) {
        // Asked first, so that it removes its socket.
        if std::process::Command::new("sh").args(["-c", &format!("kill {}", self.0.id())]).status().is_err() {
            let _ = self.0.kill();
        }
        let _ = self.0.wait();
    }
}
