//! Each GPU's engines and totals, the model's clock, and the report.

use std::{
    fs::File,
    io::Write,
    sync::LazyLock,
    time::{Duration, Instant, UNIX_EPOCH},
};

use ash::vk;
use parking_lot::{Mutex, MutexGuard};
use serde_json::json;

use crate::{lavapipe::Known, settings::SETTINGS};

#[derive(Default)]
pub struct Gpu {
    /// When the graphics engine and each other queue's engine, and each direction of the link, are free.
    pub engines: [f64; 5],
    pub link: [f64; 2],
    /// A mask of the graphics queues that have had work, which share one engine.
    pub graphics_queues: u32,
    /// Per direction: up from the host, and down to it.
    pub bytes: [u64; 2],
    pub crossings: [u64; 2],
    pub batches: u64,
    pub host_waits: u64,
    /// Those of them that were in `vkWaitSemaphores`, and those for the fence of an acquire.
    pub semaphore_waits: u64,
    pub acquire_waits: u64,
    /// The waits for an image or a flip that took all the time that they were given.
    pub timeouts: u64,
    /// The passes that cleared a part of an attachment on a GPU that clears only whole ones fast.
    pub slow_clears: u64,
    /// The graphics engine's time, and the part of it that went on pixels.
    pub busy: f64,
    pub busy_with_pixels: f64,
    pub vertices: u64,
    pub device_bytes: u64,
    pub most_device_bytes: u64,
    /// In the mappable window of its memory.
    pub window_bytes: u64,
    pub devices: u64,
    pub pipelines: u64,
    pub pinned_bytes: u64,
    pub pinned_allocations: u64,
    pub imports: u64,
    pub dedicated: u64,
    pub swapchains: u64,
    pub holds_full_screen: bool,
    /// What a capture tool would see: debug labels that ran, and objects that were named.
    pub labels: u64,
    pub names: u64,
    /// CPU time of its queues' threads.
    pub own_cpu: f64,
}

static GPUS: LazyLock<Vec<Mutex<Gpu>>> =
    LazyLock::new(|| (0..SETTINGS.count).map(|_| Mutex::default()).collect());
pub static DEVICES: Known<vk::Device, usize> = Known::new();

pub fn gpu(index: usize) -> MutexGuard<'static, Gpu> {
    GPUS[index].lock()
}

pub fn index_of(device: vk::Device) -> usize {
    DEVICES.get(device).unwrap_or(0)
}

static START: LazyLock<(Instant, Duration)> =
    LazyLock::new(|| (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default()));

/// In seconds, as every time of the model.
pub fn now() -> f64 {
    START.0.elapsed().as_secs_f64()
}

pub fn sleep_until(time: f64) {
    std::thread::sleep(Duration::try_from_secs_f64(time - now()).unwrap_or_default());
}

pub fn cpu_seconds(clock: libc::clockid_t) -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a structure of the right type.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// A present that has reached the screen.
pub struct Flip {
    pub gpu: usize,
    /// Its id from `VK_KHR_present_id`, or zero.
    pub id: u64,
}

/// Adds a line for a flip at `time`, or with `None` for the end of a device.
pub fn report(time: f64, flip: Option<Flip>) {
    static FILE: LazyLock<Option<File>> =
        LazyLock::new(|| File::create(SETTINGS.report.as_ref()?).ok());
    let Some(mut file) = FILE.as_ref() else { return };
    let mut cpu = cpu_seconds(libc::CLOCK_PROCESS_CPUTIME_ID);
    let totals = GPUS.iter().map(|gpu| {
        let gpu = gpu.lock();
        cpu -= gpu.own_cpu;
        json!({
            "bytes_up": gpu.bytes[0], "bytes_down": gpu.bytes[1],
            "copies_up": gpu.crossings[0], "copies_down": gpu.crossings[1],
            "batches": gpu.batches, "host_waits": gpu.host_waits,
            "semaphore_waits": gpu.semaphore_waits, "acquire_waits": gpu.acquire_waits,
            "slow_clears": gpu.slow_clears, "timeouts": gpu.timeouts,
            "busy": gpu.busy, "busy_with_pixels": gpu.busy_with_pixels, "vertices": gpu.vertices,
            "device_bytes": gpu.device_bytes, "pinned_bytes": gpu.pinned_bytes,
            "pinned_allocations": gpu.pinned_allocations, "imports": gpu.imports,
            "most_device_bytes": gpu.most_device_bytes, "labels": gpu.labels, "names": gpu.names,
            "dedicated": gpu.dedicated, "swapchains": gpu.swapchains,
            "window_bytes": gpu.window_bytes, "devices": gpu.devices, "pipelines": gpu.pipelines,
            "holds_full_screen": gpu.holds_full_screen,
        })
    });
    let (gpus, at) = (totals.collect::<Vec<_>>(), START.1.as_secs_f64() + time);
    let (flipped_by, id) = flip.map(|flip| (flip.gpu, flip.id)).unzip();
    let line =
        json!({ "at": at, "flipped_by": flipped_by, "present_id": id, "cpu": cpu, "gpus": gpus });
    let _ = file.write_all(format!("{line}\n").as_bytes());
}
