//! The `SIMGPU_*` variables.

use std::{str::FromStr, sync::LazyLock};

use crate::{machines, vendor::Vendor};

pub struct Settings {
    pub count: usize,
    pub ns_per_pixel: Option<f64>,
    pub ns_per_vertex: Option<f64>,
    /// The part of a pass with depth that takes as long however little of the pass is drawn.
    pub repeated: f64,
    /// The CPU's time for a submit or a present.
    pub submit_seconds: f64,
    speeds: Vec<f64>,
    vendors: Vec<Vendor>,
    megabytes: Vec<u64>,
    pub integrated: Mask,
    pub no_swapchain: Mask,
    pub loses_surface: Mask,
    pub early_acquire: bool,
    /// In bytes a second.
    pub link: f64,
    pub hertz: f64,
    phases: Vec<f64>,
    pub present_wait: bool,
    /// A mask of the GPUs whose displays never flip.
    pub covered: Mask,
    /// The left, top, right and bottom of a part of every scene, and how many times as much its pixels cost.
    pub heavy: Option<[f64; 5]>,
    displays: Vec<u32>,
    no_transfer: Mask,
    pub no_import: Mask,
    pub failing_import: Mask,
    pub workgroup_pixels: f64,
    pub broken_link: Mask,
    pub dedicating: Mask,
    /// A surface's only format and colour space, and its current and supported transforms.
    pub format: Vec<i32>,
    pub transform: Vec<u32>,
    pub full_screen: Option<String>,
    pub screen: Option<String>,
    pub report: Option<String>,
}

pub struct Mask(u32);

impl Mask {
    pub fn has(&self, gpu: usize) -> bool {
        self.0 >> gpu & 1 == 1
    }
}

fn list<T: FromStr>(name: &str) -> Vec<T> {
    let given = || std::env::var(format!("SIMGPU_{name}")).unwrap_or_default();
    let text = machines::value_of(name).map_or_else(given, String::from);
    let parse = |word: &str| {
        word.trim().parse().unwrap_or_else(|_| {
            eprintln!("simgpu: SIMGPU_{name} cannot be `{text}`");
            std::process::exit(2)
        })
    };
    text.split_terminator(',').map(parse).collect()
}

pub static SETTINGS: LazyLock<Settings> = LazyLock::new(|| Settings {
    count: (1..=list::<Vendor>("VENDOR").len()).last().or(list("COUNT").pop()).unwrap_or(2),
    ns_per_pixel: list("NS_PER_PIXEL").pop(),
    ns_per_vertex: list("NS_PER_VERTEX").pop(),
    repeated: list("REPEATED").pop().unwrap_or(0.0),
    submit_seconds: list("SUBMIT_US").pop().unwrap_or(30.0) * 1e-6,
    speeds: list("SPEED"),
    vendors: list("VENDOR"),
    megabytes: list("MEMORY_MB"),
    integrated: Mask(list("INTEGRATED").pop().unwrap_or(0)),
    no_swapchain: Mask(list("NO_SWAPCHAIN").pop().unwrap_or(0)),
    loses_surface: Mask(list("LOSES_SURFACE").pop().unwrap_or(0)),
    early_acquire: list("EARLY_ACQUIRE").pop() == Some(1),
    link: list("LINK_GBS").pop().unwrap_or(12.0) * 1e9,
    hertz: list("HZ").pop().unwrap_or(60.0),
    phases: list("PHASE"),
    present_wait: list("PRESENT_WAIT").pop() == Some(1),
    covered: Mask(list("COVERED").pop().unwrap_or(0)),
    heavy: list("HEAVY").try_into().ok(),
    displays: list("DISPLAYS"),
    no_transfer: Mask(list("NO_TRANSFER").pop().unwrap_or(0)),
    no_import: Mask(list("NO_IMPORT").pop().unwrap_or(0)),
    failing_import: Mask(list("FAILING_IMPORT").pop().unwrap_or(0)),
    workgroup_pixels: list("WORKGROUP_PIXELS").pop().unwrap_or(0.0),
    broken_link: Mask(list("BROKEN_LINK").pop().unwrap_or(0)),
    dedicating: Mask(list("DEDICATING").pop().unwrap_or(0)),
    format: list("FORMAT"),
    transform: list("TRANSFORM"),
    full_screen: list("FULL_SCREEN").pop(),
    screen: std::env::var("SIMGPU_SCREEN").ok(),
    report: std::env::var("SIMGPU_REPORT").ok(),
});

impl Settings {
    pub fn is_timed(&self) -> bool {
        self.ns_per_pixel.is_some()
    }

    pub fn counts_vertices(&self) -> bool {
        self.is_timed() && self.ns_per_vertex.is_some()
    }

    /// The GPUs that support the nth window. The last mask holds for all later ones.
    pub fn displays(&self, window: usize) -> Mask {
        Mask(self.displays.get(window).or(self.displays.last()).copied().unwrap_or(u32::MAX))
    }

    pub fn vendor(&self, gpu: usize) -> Option<Vendor> {
        self.vendors.get(gpu).copied()
    }

    pub fn families(&self, gpu: usize) -> Vec<ash::vk::QueueFamilyProperties> {
        let like = if self.no_transfer.has(gpu) { Some(Vendor::Intel) } else { self.vendor(gpu) };
        like.unwrap_or(Vendor::Nvidia).families()
    }

    /// The size of its device heap.
    pub fn memory(&self, gpu: usize) -> u64 {
        self.megabytes.get(gpu).map_or(16 << 30, |megabytes| megabytes << 20)
    }

    /// The part of a refresh by which a GPU's displays are late.
    pub fn phase(&self, gpu: usize) -> f64 {
        self.phases.get(gpu).copied().unwrap_or(0.0)
    }

    pub fn speed(&self, gpu: usize) -> f64 {
        self.speeds.get(gpu).copied().unwrap_or(1.0)
    }
}
