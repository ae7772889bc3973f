//! Writing each device's work as a Chrome trace, which Perfetto also opens.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use bevy_ecs::entity::Entity;

use crate::{
    MAX_DEVICES,
    vulkan::timing::{Span, Work},
};

/// Clocks that start further apart than this do not share an origin.
const SAME_CLOCK_SECONDS: f64 = 60.0;

#[derive(Default)]
pub struct Trace {
    path: Option<PathBuf>,
    file: Option<BufWriter<File>>,
    /// Per device, the reading of its clock that is time zero.
    origins: [Option<f64>; MAX_DEVICES],
}

impl Trace {
    /// Starts, stops or changes file as the configuration does.
    pub fn follow(&mut self, path: Option<&Path>) {
        if self.path.as_deref() != path {
            *self =
                Self { path: path.map(Path::to_owned), file: None, origins: Default::default() };
            let open = |path| {
                let mut file = BufWriter::new(File::create(path)?);
                write!(file, r#"[{{"ph":"M","pid":0,"name":"process_name","args":{{"name":"device group"}}}}"#).map(|()| file)
            };
            self.file = path.map(open).transpose().unwrap_or_else(|error| self.give_up(&error));
        }
    }

    pub fn write(&mut self, spans: &[Span]) {
        if let Err(error) = spans.iter().try_for_each(|span| self.write_span(span)) {
            self.file = self.give_up(&error);
        }
    }

    fn write_span(&mut self, span: &Span) -> io::Result<()> {
        let (Some(file), device) = (&mut self.file, span.device) else { return Ok(()) };
        if self.origins[device].is_none() {
            write!(
                file,
                ",\n{{\"ph\":\"M\",\"pid\":0,\"tid\":{device},\"name\":\"thread_name\",\"args\":{{\"name\":\"device {device}\"}}}}"
            )?;
        }
        let shared = self
            .origins
            .iter()
            .flatten()
            .copied()
            .find(|origin| (span.start - origin).abs() < SAME_CLOCK_SECONDS);
        let origin = *self.origins[device].get_or_insert(shared.unwrap_or(span.start));
        let name = match span.work {
            Work::Render(_) | Work::Shadows => "render",
            Work::Gather => "gather",
            Work::Present => "present",
        };
        let (start, length) = ((span.start - origin) * 1e6, span.seconds * 1e6);
        write!(file, ",\n{{\"ph\":\"X\",\"pid\":0,\"tid\":{device},\"name\":\"{name}\",")?;
        if let Work::Render(Some(camera)) = span.work {
            write!(file, "\"args\":{{\"camera\":\"{}\"}},", Entity::from_bits(camera))?;
        }
        write!(file, "\"ts\":{start:.1},\"dur\":{length:.1}}}")
    }

    fn give_up(&self, error: &io::Error) -> Option<BufWriter<File>> {
        tracing::error!(
            "cannot write the trace to {}: {error}",
            self.path.as_deref().unwrap_or(Path::new("")).display()
        );
        None
    }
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
