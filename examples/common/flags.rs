//! The command line.

use std::path::PathBuf;

use bevy::math::UVec2;

/// An example of bevy_device_group. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(clap::Parser, Clone)]
pub struct Flags {
    /// The window's size in pixels
    #[arg(long, value_name = "WxH", value_parser = size)]
    pub size: Option<UVec2>,
    /// Play a script at a fixed time step, and exit after this many frames
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub frames: Option<u64>,
    /// Save the last frame as a PNG; without --frames, the 30th
    #[arg(long, value_name = "PATH")]
    pub screenshot: Option<PathBuf>,
    /// Keep time at zero
    #[arg(long)]
    pub paused: bool,
    /// Hide the device overlay
    #[arg(long)]
    pub no_overlay: bool,
    /// Print the time per frame after this many frames of warm-up
    #[arg(long, value_name = "N", requires = "frames")]
    pub time_after: Option<u64>,
    /// Keep vsync on, and print when each update after the warm-up starts
    #[arg(long, requires = "time_after")]
    pub latency: bool,
    /// Do not pace alternate frames
    #[arg(long)]
    pub unpaced: bool,
    /// Fixed weights for a split, in place of balancing
    #[arg(long, value_name = "W,W", value_delimiter = ',')]
    pub weights: Option<Vec<f32>>,
    /// Leave the plugin out, to compare with stock Bevy
    #[arg(long)]
    pub stock: bool,
}

fn size(text: &str) -> Result<UVec2, &'static str> {
    let side = |text: &str| text.trim().parse().ok().filter(|side| (1..=32767).contains(side));
    let sides = text
        .split_once(['x', 'X'])
        .and_then(|(width, height)| Some(UVec2::new(side(width)?, side(height)?)));
    sides.ok_or("give a width and a height from 1 to 32767, such as 1280x720")
}
