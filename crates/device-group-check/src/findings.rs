//! What the check and its child processes tell each other, as JSON.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, Clone)]
pub struct Task {
    pub size: [u32; 2],
    pub has_window: bool,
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
    },
    Group {
        source: String,
        devices: Vec<String>,
        notes: Vec<String>,
    },
    /// The devices at its ends, and its bytes a second.
    Link(usize, usize, f64),
    Route(Measured),
    Failure(String),
}

#[derive(Serialize, Deserialize)]
pub struct Measured {
    pub number: usize,
    pub count: usize,
    pub name: String,
    /// The variables that ask for it, if a user would.
    pub setting: Option<String>,
    pub seconds: f64,
    pub wrong_pixels: usize,
}

impl Finding {
    pub fn tell(&self) {
        println!("{}", serde_json::to_string(self).unwrap_or_default());
    }
}
