//! Drawing a trace as a picture with a track per device.

use std::{fmt::Write, path::Path};

use serde_json::Value;

use crate::run::Run;

const WIDTH: f64 = 760.0;
const COLOURS: [(&str, &str); 3] =
    [("render", "#4c8fd6"), ("gather", "#e8590c"), ("present", "#2f9e44")];

/// Draws four frames from near the end of a run, and prints each device's time per frame.
pub fn draw(run: &Run, title: &str, picture: &Path) {
    let trace = Path::new(env!("CARGO_TARGET_TMPDIR")).join("trace.json");
    let frame_ms = run.env("DEVICE_GROUP_TRACE", trace.to_str().unwrap()).measure().frame_ms;
    let events: Vec<Value> = serde_json::from_slice(&std::fs::read(trace).unwrap()).unwrap();
    let spans: Vec<_> = events
        .iter()
        .filter_map(|event| {
            Some((
                event["tid"].as_u64()?,
                event["name"].as_str()?,
                event["ts"].as_f64()? / 1e3,
                event["dur"].as_f64()? / 1e3,
            ))
        })
        .collect();
    let start = spans.iter().map(|span| span.2).fold(0.0, f64::max) - 5.0 * frame_ms;
    let x = |ms: f64| 70.0 + ((ms - start) / (4.0 * frame_ms)).clamp(0.0, 1.0) * (WIDTH - 80.0);

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='92' font-family='sans-serif' font-size='12'>\n"
    );
    writeln!(svg, "<rect width='100%' height='100%' fill='white'/><text x='6' y='16'>{title}: four frames, {:.0} ms</text>", 4.0 * frame_ms).unwrap();
    for (at, (work, colour)) in COLOURS.into_iter().enumerate() {
        writeln!(svg, "<text x='{}' y='16' fill='{colour}'>■ {work}</text>", 545 + 70 * at)
            .unwrap();
        let mut totals = [0.0; 2];
        for &(device, _, from, length) in spans
            .iter()
            .filter(|span| span.1 == work && span.0 < 2 && x(span.2 + span.3) > x(span.2))
        {
            totals[device as usize] += (x(from + length) - x(from)) / (WIDTH - 80.0) * frame_ms;
            // A hairline, so that a short span still shows.
            let width = (x(from + length) - x(from)).max(if work == "render" { 0.0 } else { 1.5 });
            if width > 0.2 {
                writeln!(
                    svg,
                    "<rect x='{:.1}' y='{}' width='{width:.1}' height='24' fill='{colour}'/>",
                    x(from),
                    28 + 30 * device
                )
                .unwrap();
            }
        }
        println!("{title}, {frame_ms:.1} ms a frame: {work} {totals:.1?} ms per device");
    }
    std::fs::write(
        picture,
        svg + "<text x='6' y='44'>device 0</text><text x='6' y='74'>device 1</text>\n</svg>\n",
    )
    .unwrap();
}
