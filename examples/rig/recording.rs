//! The course of a run: warming up, a frame at each update, and threads that write the pictures.

use std::{
    sync::{Arc, OnceLock, atomic::Ordering},
    time::Instant,
};

use bevy::prelude::*;
use bevy_device_group::DeviceGroupStatus;
use crossbeam_channel::Sender;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    capture::{Picture, Shot},
    dataset::Dataset,
    flags::Flags,
};

/// Bevy asks for some pipelines only once others are there.
const WARM_UP_FRAMES: u32 = 5;

#[derive(Clone)]
pub struct Writers {
    /// Counts the pictures that are safely written.
    progress: ProgressBar,
    failure: Arc<OnceLock<String>>,
}

impl Writers {
    pub fn start(
        dataset: Option<Dataset>,
        flags: &Flags,
        frames: usize,
    ) -> (Self, Sender<Picture>) {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} pictures, {eta} left");
        let progress = ProgressBar::new(2 * u64::from(flags.cameras) * frames as u64);
        progress.set_style(style.expect("the template is valid"));
        let (writers, (sender, pictures)) =
            (Self { progress, failure: default() }, crossbeam_channel::unbounded::<Picture>());
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            let (writers, dataset, pictures) = (writers.clone(), dataset.clone(), pictures.clone());
            std::thread::spawn(move || {
                pictures.iter().for_each(|it| writers.write(dataset.as_ref(), it))
            });
        }
        (writers, sender)
    }

    fn write(&self, dataset: Option<&Dataset>, picture: Picture) {
        let written = match (&picture.mapped, dataset) {
            _ if self.failure.get().is_some() => return,
            (Err(error), _) => Err(format!("a picture could not be read back: {error}")),
            (Ok(()), dataset) => dataset.map_or(Ok(()), |it| it.write(&picture)),
        };
        // Once the last one is counted, the app takes the device away.
        drop(picture);
        match written {
            Ok(()) => self.progress.inc(1),
            Err(error) => _ = self.failure.set(error),
        }
    }

    fn is_done(&self) -> bool {
        Some(self.progress.position()) == self.progress.length()
    }

    pub fn finish(self) -> Result<(), String> {
        self.progress.abandon();
        let (done, total) = (self.progress.position(), self.progress.length().unwrap_or(0));
        eprintln!("{done} of {total} pictures in {:.1} s.", self.progress.elapsed().as_secs_f32());
        let cause = self.failure.get().map_or("the run has stopped early", String::as_str);
        self.is_done().then_some(()).ok_or(format!("{cause}. Run the same command to go on."))
    }
}

#[derive(Resource)]
pub struct Recording {
    frames: Vec<u32>,
    begun: usize,
    timed_from: Option<Instant>,
    writers: Writers,
}

pub fn plugin(frames: Vec<u32>, writers: &Writers) -> impl Fn(&mut App) + use<> {
    let writers = writers.clone();
    move |app| {
        let (frames, writers) = (frames.clone(), writers.clone());
        app.insert_resource(Recording { frames, begun: 0, timed_from: None, writers })
            .add_systems(Update, (advance, time.run_if(resource_changed::<Recording>)).chain());
    }
}

pub fn advance(
    mut recording: ResMut<Recording>,
    mut shot: ResMut<Shot>,
    status: Res<DeviceGroupStatus>,
    mut cameras: Query<&mut Camera>,
    mut exit: MessageWriter<AppExit>,
) {
    if recording.writers.is_done() || recording.writers.failure.get().is_some() {
        exit.write(AppExit::Success);
    }
    if recording.begun == 0 && shot.complete_frames.load(Ordering::Relaxed) < WARM_UP_FRAMES {
        return;
    }
    shot.frames_under_way = status.devices.len() + 4;
    shot.frame = recording.frames.get(recording.begun).copied();
    match shot.frame {
        Some(_) => recording.begun += 1,
        None => {
            cameras.iter_mut().for_each(|mut camera| camera.is_active = false);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    }
}

/// The loop is held back by the GPUs and the writers, so in a steady state it runs at their rate.
fn time(mut recording: ResMut<Recording>, flags: Res<Flags>) {
    let (recording, Some(first)) = (recording.bypass_change_detection(), flags.time_after) else {
        return;
    };
    if recording.begun == first {
        recording.timed_from = Some(Instant::now());
    } else if let Some(start) =
        recording.timed_from.take_if(|_| recording.begun == recording.frames.len())
    {
        crate::figures::print(start.elapsed() / (recording.begun - first) as u32);
    }
}
