//! The folder on disk. A file appears whole or not at all, so whatever is there can be kept.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use bevy::prelude::*;
use image::{ExtendedColorType, ImageEncoder, codecs::png::PngEncoder};
use serde_json::{Value, json};

use crate::{
    capture::{Channel, Picture},
    flags::Flags,
    vehicle::{FIELD_OF_VIEW, NEAR, pose},
};

const FORMAT: u32 = 1;
const SETTINGS: &str = "settings.json";
const DEPTH_STEPS_A_METRE: f32 = 256.0;

#[derive(Clone)]
pub struct Dataset(Flags);

fn cannot(verb: &str, path: &Path, error: io::Error) -> String {
    format!("cannot {verb} {}: {error}", path.display())
}

fn name(frame: u32, camera: u32, channel: Channel) -> String {
    let channel = if channel == Channel::Colour { "colour" } else { "depth" };
    format!("{channel}/{camera:03}/{frame:06}.png")
}

/// Writes beside `path` under the extension `draft`, and then moves the file into place.
fn write_whole(
    path: &Path,
    draft: &str,
    fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> Result<(), String> {
    let draft = path.with_added_extension(draft);
    let write = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = BufWriter::new(File::create(&draft)?);
        fill(&mut file)?;
        file.into_inner()?.sync_all()?;
        fs::rename(&draft, path)
    };
    write()
        .inspect_err(|_| _ = fs::remove_file(&draft))
        .map_err(|error| cannot("write", path, error))
}

impl Dataset {
    /// Makes the folder, or checks that it is of these settings.
    pub fn open(flags: &Flags) -> Result<Self, String> {
        let (folder, size) = (&flags.out, format!("{}x{}", flags.size.x, flags.size.y));
        let settings = json!({
            "format": FORMAT, "cameras": flags.cameras, "size": size, "frames": flags.frames, "seed": flags.seed,
        });
        fs::create_dir_all(folder).map_err(|error| cannot("make", folder, error))?;
        // Before the settings are read, because another shard may be writing them now.
        let is_in_use = fs::read_dir(folder)
            .map_err(|error| cannot("read", folder, error))?
            .flatten()
            .any(|entry| entry.path().extension().is_none_or(|it| it != "partial"));
        let (path, draft) = (folder.join(SETTINGS), format!("{}.partial", flags.shard.index));
        match fs::read(&path) {
            Ok(text) => check(&path, &text, &settings)?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(cannot("read", &path, error));
            }
            Err(_) if is_in_use => {
                return Err(format!(
                    "{} holds other files, and no {SETTINGS}. Choose another --out.",
                    folder.display()
                ));
            }
            Err(_) => write_whole(&path, &draft, |file| writeln!(file, "{settings}"))?,
        }
        let (dataset, poses) = (Self(flags.clone()), folder.join("poses.jsonl"));
        if !poses.exists() {
            write_whole(&poses, &draft, |file| dataset.write_poses(file))?;
        }
        Ok(dataset)
    }

    /// Every shard writes all of them, so that any copy of the file will do.
    fn write_poses(&self, file: &mut impl Write) -> io::Result<()> {
        let Flags { frames, cameras, size, .. } = self.0;
        let (middle, focal) =
            (size.as_vec2() / 2.0, size.y as f32 / 2.0 / ops::tan(FIELD_OF_VIEW / 2.0));
        for (frame, camera) in (0..frames).flat_map(|frame| (0..cameras).map(move |it| (frame, it)))
        {
            let place = pose(frame, camera, cameras);
            let line = json!({
                "frame": frame, "camera": camera,
                "colour": name(frame, camera, Channel::Colour), "depth": name(frame, camera, Channel::Depth),
                "position": place.translation.to_array(), "rotation": place.rotation.to_array(),
                "width": size.x, "height": size.y, "fx": focal, "fy": focal, "cx": middle.x, "cy": middle.y,
            });
            writeln!(file, "{line}")?;
        }
        Ok(())
    }

    fn path(&self, frame: u32, camera: u32, channel: Channel) -> PathBuf {
        self.0.out.join(name(frame, camera, channel))
    }

    pub fn has_frame(&self, frame: u32) -> bool {
        let has = |camera| {
            [Channel::Colour, Channel::Depth].map(|it| self.path(frame, camera, it).exists())
        };
        (0..self.0.cameras).flat_map(has).all(|exists| exists)
    }

    pub fn write(&self, picture: &Picture) -> Result<(), String> {
        let (UVec2 { x: width, y: height }, mut bytes) = (self.0.size, Vec::new());
        let kind = if picture.channel == Channel::Colour {
            picture.for_each_pixel(width, |pixel| bytes.extend(&pixel[..3]));
            ExtendedColorType::Rgb8
        } else {
            picture.for_each_pixel(width, |it| {
                bytes.extend(steps(f32::from_ne_bytes(it)).to_ne_bytes())
            });
            ExtendedColorType::L16
        };
        let mut png = Vec::new();
        PngEncoder::new(&mut png)
            .write_image(&bytes, width, height, kind)
            .map_err(|it| it.to_string())?;
        let path = self.path(picture.frame, picture.camera, picture.channel);
        write_whole(&path, "partial", |file| file.write_all(&png))
    }
}

/// From the depth buffer's value. Zero stands for the sky, and for what is too far.
fn steps(depth: f32) -> u16 {
    u16::try_from((NEAR / depth * DEPTH_STEPS_A_METRE).round() as u32).unwrap_or(0)
}

fn check(path: &Path, text: &[u8], wanted: &Value) -> Result<(), String> {
    let found: Value = serde_json::from_slice(text).map_err(|error| {
        format!("{} is not a dataset's: {error}. Choose another --out.", path.display())
    })?;
    let differing =
        wanted.as_object().into_iter().flatten().filter(|(key, value)| found[key] != **value);
    let differing: Vec<_> =
        differing.map(|(key, value)| format!("{key} {}, not {value}", found[key])).collect();
    differing.is_empty().then_some(()).ok_or_else(|| {
        format!(
            "{} has other settings: {}. Use those, or another --out.",
            path.display(),
            differing.join("; ")
        )
    })
}
