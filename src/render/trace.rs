//! Writing each device's work as a Chrome trace, which Perfetto also opens.

use std::{
    fmt,
    fs::File,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use bevy_ecs::entity::Entity;
use device_group_vulkan::{
    clock::Clock,
    group::Group,
    timing::{Span, Work},
};

/// Clocks drift apart by up to a tenth of a millisecond in this time.
const CALIBRATION_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Trace {
    path: Option<PathBuf>,
    file: Option<BufWriter<File>>,
    tracks: Vec<Track>,
    /// Time zero, and when the clocks were last read.
    calibrated: Option<(Instant, Instant)>,
}

struct Track {
    clock: Option<Clock>,
    /// The reading of its device's clock at time zero. With no clock, that is its first span's start.
    origin: Option<f64>,
}

impl Trace {
    /// Starts, stops or changes file as the configuration does, and keeps the clocks in step.
    pub fn follow(&mut self, path: Option<&Path>, group: &Group) {
        if self.path.as_deref() != path {
            *self = Self::default();
            self.path = path.map(Path::to_owned);
            let opened = path.map(|path| open(path, group.devices.len())).transpose();
            self.file = opened.unwrap_or_else(|error| self.give_up(&error));
            let devices = (0..group.devices.len()).filter(|_| self.file.is_some());
            self.tracks =
                devices.map(|it| Track { clock: Clock::of(group, it), origin: None }).collect();
        }
        let is_due = |(_, last): (_, Instant)| last.elapsed() >= CALIBRATION_INTERVAL;
        if self.file.is_some() && self.calibrated.is_none_or(is_due) {
            let zero = self.calibrated.map_or_else(Instant::now, |(zero, _)| zero);
            self.calibrated = Some((zero, Instant::now()));
            for Track { clock, origin } in &mut self.tracks {
                let reading = clock.as_ref().and_then(Clock::read);
                *origin =
                    reading.map(|(at, seconds)| seconds - (at - zero).as_secs_f64()).or(*origin);
            }
        }
    }

    pub fn write(&mut self, spans: &[Span]) {
        for span in spans {
            let name = match span.work {
                Work::Render(_) => "render",
                Work::Gather => "gather",
                Work::Present => "present",
                Work::Displaced => continue,
            };
            match span.work {
                Work::Render(Some(camera)) => self.write_event(
                    span,
                    name,
                    format_args!(r#""camera":"{}""#, Entity::from_bits(camera)),
                ),
                _ => self.write_event(span, name, format_args!("")),
            }
        }
    }

    /// Each lies within a span that has been written as its kind of work.
    #[cfg(feature = "bevy_render")]
    pub fn write_passes(&mut self, spans: &[device_group_vulkan::timing::TaskSpan]) {
        for (span, task) in spans {
            let pass = task.pass.as_deref().unwrap_or_default();
            match span.work {
                Work::Gather => self.write_event(
                    span,
                    &format!("for {pass}"),
                    format_args!(r#""bytes":{}"#, task.bytes_sent),
                ),
                _ => self.write_event(span, pass, format_args!("")),
            }
        }
    }

    /// `arguments` are members of a JSON object.
    fn write_event(&mut self, span: &Span, name: &str, arguments: fmt::Arguments) {
        let (device, track) = (span.device, self.tracks.get_mut(span.device));
        let (Some(file), Some(track)) = (&mut self.file, track) else { return };
        let origin = *track.origin.get_or_insert(span.start);
        let (start, length, name) =
            ((span.start - origin) * 1e6, span.seconds * 1e6, serde_json::Value::from(name));
        if start >= 0.0
            && let Err(error) = write!(
                file,
                ",\n{{\"ph\":\"X\",\"pid\":0,\"tid\":{device},\"name\":{name},\"args\":{{{arguments}}},\"ts\":{start:.1},\"dur\":{length:.1}}}"
            )
        {
            self.file = self.give_up(&error);
        }
    }

    fn give_up(&self, error: &io::Error) -> Option<BufWriter<File>> {
        tracing::error!(
            "cannot write the trace to {}: {error}",
            self.path.as_deref().unwrap_or(Path::new("")).display()
        );
        None
    }
}

fn open(path: &Path, devices: usize) -> io::Result<BufWriter<File>> {
    let mut file = BufWriter::new(File::create(path)?);
    write!(
        file,
        r#"[{{"ph":"M","pid":0,"name":"process_name","args":{{"name":"device group"}}}}"#
    )?;
    for device in 0..devices {
        write!(file, ",\n{{\"ph\":\"M\",\"pid\":0,\"tid\":{device},\"name\":\"thread_name\",")?;
        write!(file, "\"args\":{{\"name\":\"device {device}\"}}}}")?;
    }
    Ok(file)
}

impl Drop for Trace {
    fn drop(&mut self) {
        if let Some(Err(error)) =
            self.file.as_mut().map(|file| file.write_all(b"\n]\n").and_then(|()| file.flush()))
        {
            self.give_up(&error);
        }
    }
}
