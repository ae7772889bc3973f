//! What the check and its child processes tell each other, as JSON.

use std::{path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, Clone)]
pub struct Task {
    pub size: [u32; 2],
    pub has_window: bool,
    /// A group's window is compared. It is not where even stock Bevy's reads back wrong.
    pub reads_screen: bool,
    /// The scene's work per pixel. With `None`, the child finds one that keeps its GPU busy, and
    /// writes the reference picture.
    pub load: Option<u32>,
    pub reference: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub enum Finding {
    /// The GPU that stock Bevy took, and the load that was found for it.
    Calibrated {
        gpu: String,
        load: u32,
        reads_screen: bool,
    },
    Device {
        number: usize,
        source: String,
        name: String,
    },
    Note(String),
    /// A [`bevy_device_group::LinkSpeed`].
    Link {
        ends: [usize; 2],
        bytes_per_second: f64,
        latency: Duration,
        wait: Duration,
        submit: Duration,
    },
    Route(Route),
    /// It ends the child's turn.
    Timed(Timing),
    Failure(String),
}

/// One way to draw, and what its pixels were like.
#[derive(Serialize, Deserialize)]
pub struct Route {
    pub name: String,
    /// The variables that ask for it, if a user would.
    pub setting: Option<String>,
    /// The most pixels of a frame that were more than 1/255 off.
    pub differing: usize,
    /// The GPU is of another model than the reference's, and differs no more than such do.
    pub only_rounds_differently: bool,
    /// The same count for the window, if that was read.
    pub differing_on_screen: Option<usize>,
}

impl Route {
    pub fn is_right(&self) -> bool {
        (self.differing == 0 || self.only_rounds_differently)
            && self.differing_on_screen.is_none_or(|count| count == 0)
    }
}

#[derive(Serialize, Deserialize, Clone, Copy)]
pub struct Timing {
    /// The route's place among the child's, and the turn's among all that it will take.
    pub route: usize,
    pub turn: [usize; 2],
    pub seconds: f64,
    /// The deviation of the time between frames on the screen, over its mean.
    pub unevenness: f64,
}

impl Finding {
    pub fn tell(&self) {
        println!("{}", serde_json::to_string(self).unwrap_or_default());
    }
}
