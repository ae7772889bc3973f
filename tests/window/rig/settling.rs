//! Reading a picture that others are to be compared with, once nothing more is on its way to the screen.

use std::process::Child;

use super::{
    display::{Display, FRAME_PATIENCE, Picture},
    program::Program,
    x_server::eventually,
};

impl Display {
    /// The last frame that a puppet has run, which is neither blank nor `last`.
    ///
    /// When Bevy has presented a frame, the driver may still be drawing those before it, and the X server copying
    /// them. So this waits until neither process has work, however busy the machine is.
    pub fn last_picture(&self, app: &mut Program, title: &str, last: Option<&Picture>) -> Picture {
        app.run_to_screen();
        let mut picture = None;
        let has_settled = || {
            let is_idle = is_asleep(&app.child) && is_asleep(&self.server.process.0);
            // Work can pass from one thread to another while they are looked at, so they are looked at twice.
            let before =
                std::mem::replace(&mut picture, is_idle.then(|| self.next_picture(title, last)));
            before.filter(|it| Some(it) == picture.as_ref()).ok_or("the puppet stays busy")
        };
        eventually(6 * FRAME_PATIENCE, has_settled).unwrap()
    }
}

/// Whether all of a process's threads are waiting for something other than a core.
fn is_asleep(process: &Child) -> bool {
    let mut threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
    threads.all(|thread| {
        std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|it| it.contains(") S "))
    })
}
