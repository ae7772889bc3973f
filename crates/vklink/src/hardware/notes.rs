//! Telling the program what a group's weaker members cost it.

use std::{fmt::Debug, sync::Arc};

use ash::vk;
use parking_lot::Mutex;

use super::{budget::Budget, extensions, gpu::Gpu, limits::tighten_limits};

const SLOWER_ROUTE: &str =
    "so it takes a slower route, on which the CPU copies what it sends and receives";

/// What can happen to a GPU while the group runs. Each is told once.
#[derive(Clone, Copy, PartialEq)]
enum Event {
    FailedImport,
    LostSurface,
    NearlyFull,
    RefusedSwapchain,
    ShowsOnly,
}

/// Sentences for people, in the order in which they arose.
pub(crate) struct Notes {
    physical_devices: usize,
    all: Mutex<Vec<(Option<(usize, Event)>, String)>>,
}

impl Notes {
    /// What is known before anything runs: of the GPUs that draw, and of those that are left out, each
    /// with its number on the machine.
    pub fn new(gpus: &[Gpu], left_out: &[(usize, &Gpu)]) -> Self {
        let mut notes = Vec::new();
        for (index, gpu) in gpus.iter().enumerate() {
            let member = format!("device {index} ({})", gpu.name());
            if gpu.import_alignment.is_none() {
                notes.push(format!("{member} cannot import host memory, {SLOWER_ROUTE}"));
            }
            let losses = if index == 0 { Vec::new() } else { losses(&gpus[0], gpu) };
            if !losses.is_empty() {
                notes.push(format!("{member} costs the group {}", losses.join("; ")));
            }
        }
        notes.extend(left_out.iter().map(|(number, gpu)| {
            format!(
                "GPU {number} ({}) is left out: it is integrated, and would add little but hold the \
                 group to its features and memory. It can still show windows, and draws if it is named",
                gpu.name()
            )
        }));
        let all = Mutex::new(notes.into_iter().map(|note| (None, note)).collect());
        Self { physical_devices: gpus.len(), all }
    }

    pub fn list(&self) -> Vec<String> {
        self.all.lock().iter().map(|(_, note)| note.clone()).collect()
    }

    /// A writer of notes on the GPU with this number in the group. A number past the physical
    /// devices is that of a GPU which only shows windows.
    pub fn about(self: &Arc<Self>, physical: usize, gpu: &Gpu) -> GpuNotes {
        let name = match physical < self.physical_devices {
            true => format!("device {physical} ({})", gpu.name()),
            false => gpu.name().to_string(),
        };
        GpuNotes { notes: self.clone(), physical, name }
    }
}

/// Adds notes on one GPU.
pub(crate) struct GpuNotes {
    notes: Arc<Notes>,
    physical: usize,
    name: String,
}

impl GpuNotes {
    pub fn failed_import(&self, size: u64, cause: vk::Result) {
        let what =
            format!("failed to import {size} bytes of host memory ({cause:?}), {SLOWER_ROUTE}");
        self.add(Event::FailedImport, what);
    }

    pub fn nearly_full(&self, budget: Budget, more: u64) {
        let [needed, available] = [budget.used + more, budget.available].map(|bytes| bytes >> 20);
        let what = format!(
            "is about to run out of memory: it needs {needed} MB of the {available} MB that it may use. \
             Every GPU holds a copy of each resource, so load less, or leave this GPU out"
        );
        self.add(Event::NearlyFull, what);
    }

    pub fn refused_swapchain(&self, cause: vk::Result) {
        let what = format!("refused a swapchain ({cause:?}), so the next GPU is asked");
        self.add(Event::RefusedSwapchain, what);
    }

    pub fn lost_surface(&self) {
        self.add(Event::LostSurface, "lost a window's surface, so the next GPU shows it".into());
    }

    pub fn shows_only(&self) {
        self.add(Event::ShowsOnly, "shows the window, and draws nothing".into());
    }

    fn add(&self, event: Event, what: String) {
        let (mut all, key) = (self.notes.all.lock(), Some((self.physical, event)));
        if all.iter().all(|note| note.0 != key) {
            let note = format!("{} {what}", self.name);
            // Under the launcher no program can ask for it.
            if cfg!(feature = "driver") {
                crate::raw::say(format_args!("{note}"));
            }
            all.push((key, note));
        }
    }
}

fn losses(first: &Gpu, other: &Gpu) -> Vec<String> {
    let mut limits = first.limits;
    tighten_limits(&mut limits, &other.limits);
    let features = changes(&first.features, &other.features).filter(|(_, value)| value == "0");
    let lowered = changes(&first.limits, &limits).filter(|(name, _)| name.starts_with("max_"));
    // Some extensions are vklink's own, whatever a driver has.
    let [offered, kept] =
        [first, other].map(|gpu| extensions::of_device(gpu.device_extensions.clone(), false));
    let offered = offered.iter().filter_map(|it| it.extension_name_as_c_str().ok());
    let lacking = offered.filter(|name| !extensions::has(&kept, name));
    let lists: [(&str, Vec<String>); 3] = [
        ("the features", features.map(|(name, _)| name).collect()),
        ("the extensions", lacking.map(|name| name.to_string_lossy().into_owned()).collect()),
        ("any more than", lowered.map(|(name, value)| format!("{name}={value}")).collect()),
    ];
    let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
    lists.map(|(what, list)| format!("{what} {}", list.join(", "))).collect()
}

/// The fields of `new` that differ from `old`'s. Only `Debug` knows their names.
fn changes<T: Debug>(old: &T, new: &T) -> impl Iterator<Item = (String, String)> {
    let fields = |value: &T| -> Vec<(String, String)> {
        let text = format!("{value:#?}");
        let pairs = text.lines().filter_map(|line| line.trim().strip_suffix(',')?.split_once(": "));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    };
    fields(old).into_iter().zip(fields(new)).filter_map(|(old, new)| (old != new).then_some(new))
}
