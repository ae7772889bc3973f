//! Figures from `simgpu`'s report.

use std::path::Path;

use serde_json::Value;

use crate::figures::{Figures, deviation};

fn lines(report: &Path) -> Vec<Value> {
    let text = std::fs::read_to_string(report).expect("simgpu writes its report");
    text.lines().map_while(|line| serde_json::from_str(line).ok()).collect()
}

/// One for each frame. Several windows' flips to a frame have one id, or with no group have none and come in a row.
fn flips(lines: &[Value]) -> Vec<&Value> {
    let (mut last, mut count) = (0, 0);
    let is_new = |line: &&Value| {
        let Some(id) = line["present_id"].as_u64() else { return false };
        let windows = line["gpus"][0]["swapchains"].as_u64().unwrap_or(0).max(1);
        let is_new = if id == 0 { count % windows == 0 } else { id > last };
        (last, count) = (last.max(id), count + 1);
        is_new
    };
    lines.iter().filter(is_new).collect()
}

pub fn by_frame(report: &Path) -> Vec<(u64, f64)> {
    let flip = |line: &Value| line["present_id"].as_u64().zip(line["at"].as_f64());
    lines(report).iter().filter_map(flip).collect()
}

fn steady<'a>(flips: &'a [&'a Value], warm_up: usize) -> &'a [&'a Value] {
    // The last ones wait while the app exits.
    flips.get(warm_up..flips.len().saturating_sub(12)).unwrap_or_default()
}

fn at(line: &&Value) -> f64 {
    line["at"].as_f64().unwrap()
}

pub fn steady_times(report: &Path, warm_up: usize) -> Vec<f64> {
    steady(&flips(&lines(report)), warm_up).iter().map(at).collect()
}

/// Replaces the figures that the simulated display knows better. `updates` are the times at which the
/// game began its frames after a pause, if it printed them.
pub fn read(report: &Path, warm_up: usize, updates: &[f64], figures: &mut Figures) {
    let lines = lines(report);
    let totals = |line: &Value, name: &str| -> Vec<f64> {
        line["gpus"].as_array().unwrap().iter().map(|gpu| gpu[name].as_f64().unwrap()).collect()
    };
    let Some(end) = lines.last() else { return };
    figures.bytes_down = totals(end, "bytes_down").iter().sum();
    figures.device_bytes = totals(end, "most_device_bytes").into_iter().fold(0.0, f64::max);

    let flips = flips(&lines);
    let steady @ [first, .., last] = steady(&flips, warm_up) else { return };
    let (times, frames) = (steady.iter().map(at).collect::<Vec<_>>(), (steady.len() - 1) as f64);
    let per_frame = |name: &str| -> Vec<f64> {
        totals(last, name)
            .iter()
            .zip(totals(first, name))
            .map(|(last, first)| (last - first) / frames)
            .collect()
    };
    figures.frame_ms = (at(last) - at(first)) / frames * 1e3;
    figures.jitter = deviation(&times);
    figures.cpu_ms =
        (last["cpu"].as_f64().unwrap() - first["cpu"].as_f64().unwrap()) / frames * 1e3;
    (figures.busy_ms, figures.pixel_ms) =
        (per_frame("busy")[0] * 1e3, per_frame("busy_with_pixels")[0] * 1e3);
    figures.steady_bytes_down = per_frame("bytes_down").iter().sum();
    figures.vertices = per_frame("vertices")[0];
    figures.bytes_up = per_frame("bytes_up")[0];
    figures.pinned_bytes =
        steady.iter().map(|line| totals(line, "pinned_bytes")[0]).fold(0.0, f64::max);

    let shown =
        flips.iter().map(at).skip_while(|flip| updates.first().is_none_or(|first| flip < first));
    // The queues take a moment to fill again.
    let delays: Vec<f64> =
        shown.zip(updates).map(|(flip, update)| flip - update).skip(60).take(120).collect();
    figures.latency_ms = delays.iter().sum::<f64>() / delays.len() as f64 * 1e3;
}
