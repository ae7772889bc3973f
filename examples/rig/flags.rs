//! The command line.

use std::path::PathBuf;

use bevy::prelude::*;

/// Renders a dataset from a ring of cameras on a vehicle, on all of the machine's GPUs.
#[derive(clap::Parser, Resource, Clone)]
pub struct Flags {
    /// How many cameras stand in the ring
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u32).range(1..=999))]
    pub cameras: u32,
    /// Each picture's size in pixels
    #[arg(long, value_name = "WxH", default_value = "480x270", value_parser = size)]
    pub size: UVec2,
    /// The length of the whole drive
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=999_999))]
    pub frames: u32,
    /// Chooses the town
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// The dataset's folder. A run goes on where an earlier one into it stopped
    #[arg(long, value_name = "FOLDER", default_value = "dataset")]
    pub out: PathBuf,
    /// Read the pictures back, but write nothing
    #[arg(long)]
    pub no_write: bool,
    /// Render only the I-th of N shares of the frames, counted from 0
    #[arg(long, value_name = "I/N", default_value = "0/1", value_parser = shard)]
    pub shard: Shard,
    /// Print the time per frame after this many frames
    #[arg(long, value_name = "N")]
    pub time_after: Option<usize>,
}

#[derive(Clone, Copy)]
pub struct Shard {
    pub index: u32,
    count: u32,
}

impl Shard {
    /// Every N-th frame, so that each shard sees all of the town and takes as long as the others.
    pub fn frames(self, total: u32) -> impl Iterator<Item = u32> {
        (self.index..total).step_by(self.count as usize)
    }
}

fn pair(text: &str, separator: char) -> Option<UVec2> {
    let (first, second) = text.split_once(separator)?;
    Some(UVec2::new(first.trim().parse().ok()?, second.trim().parse().ok()?))
}

fn size(text: &str) -> Result<UVec2, &'static str> {
    pair(&text.to_lowercase(), 'x')
        .filter(|size| size.min_element() >= 1 && size.max_element() <= 8192)
        .ok_or("give a width and a height from 1 to 8192, such as 1280x720")
}

fn shard(text: &str) -> Result<Shard, &'static str> {
    pair(text, '/')
        .filter(|pair| pair.x < pair.y)
        .map(|pair| Shard { index: pair.x, count: pair.y })
        .ok_or("give a number and a larger count, such as 0/4 or 3/4")
}
