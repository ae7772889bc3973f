//! What all the Vulkan objects of one [`Link`](crate::Link) share.

use std::{ffi::CStr, sync::Arc};

use ash::{khr, vk};
use parking_lot::Mutex;

use crate::{
    Config,
    hardware::{
        budget::Allocated,
        extensions,
        families::{self, Family, QueueMap},
        gpu::Gpu,
        memory_types::MemoryTypes,
        monitors::{Desktop, Monitor},
        notes::Notes,
    },
    strict::Strict,
};

pub(crate) struct Group {
    pub config: Config,
    /// The GPU under each physical device.
    pub gpus: Vec<Gpu>,
    /// GPUs that draw nothing, but may show a window. The program never sees them, so they take
    /// nothing from what it may do. They are numbered after the physical devices.
    pub displays: Vec<Gpu>,
    /// The physical devices are of one model, on one driver.
    pub alike: bool,
    /// The instance extensions that any GPU has, because one GPU that can show a window is enough.
    pub instance_extensions: Vec<vk::ExtensionProperties>,
    /// The device extensions that every physical device has.
    pub device_extensions: Vec<vk::ExtensionProperties>,
    pub families: Vec<Family>,
    /// How the group's queues map onto each physical device's own.
    pub queues: Vec<QueueMap>,
    pub memory: MemoryTypes,
    /// The memory in use on each physical device.
    pub allocated: Vec<Allocated>,
    /// The unit in which every GPU can import host memory.
    pub page_size: u64,
    pub notes: Arc<Notes>,
    pub strict: Strict,
    pub desktop: Desktop,
    /// The monitors that the user has given to GPUs, by their numbers in the group.
    pub wiring: Mutex<Vec<(String, usize)>>,
}

impl Group {
    pub fn new(config: Config, gpus: Vec<Gpu>, displays: Vec<Gpu>, notes: Notes) -> Self {
        let every = || gpus.iter().chain(&displays);
        let mut instance_extensions: Vec<_> =
            every().flat_map(|gpu| gpu.instance_extensions.clone()).collect();
        instance_extensions.sort_by_key(|extension| extension.extension_name);
        instance_extensions.dedup_by_key(|extension| extension.extension_name);
        let mut shared = gpus[0].device_extensions.clone();
        let is_shared =
            |name: &CStr| gpus.iter().all(|gpu| extensions::has(&gpu.device_extensions, name));
        shared.retain(|it| it.extension_name_as_c_str().is_ok_and(is_shared));
        // A GPU with no display need not have swapchains.
        if !is_shared(khr::swapchain::NAME) {
            let mut offered = every().flat_map(|gpu| &gpu.device_extensions);
            shared.extend(
                offered.find(|it| it.extension_name_as_c_str() == Ok(khr::swapchain::NAME)),
            );
        }
        // Any of the GPUs may come to show a window, and must then answer for its presents.
        let all_have = |name| every().all(|gpu| extensions::has(&gpu.device_extensions, name));
        if !extensions::PRESENT_WAIT.into_iter().all(all_have) {
            let is_one = |name: &CStr| extensions::PRESENT_WAIT.contains(&name);
            shared.retain(|it| !it.extension_name_as_c_str().is_ok_and(is_one));
        }
        let families =
            families::offered_by(&gpus.iter().map(|gpu| &gpu.families[..]).collect::<Vec<_>>());
        Self {
            alike: gpus.iter().all(|gpu| gpu.model == gpus[0].model),
            instance_extensions,
            device_extensions: extensions::of_device(shared, config.full_screen_exclusive),
            queues: gpus.iter().map(|gpu| QueueMap::new(&families, &gpu.families)).collect(),
            families,
            memory: MemoryTypes::shared_by(&gpus.iter().map(|gpu| gpu.memory).collect::<Vec<_>>()),
            allocated: gpus.iter().map(|_| Allocated::default()).collect(),
            page_size: every().filter_map(|gpu| gpu.import_alignment).fold(4096, u64::max),
            notes: Arc::new(notes),
            strict: Strict::new(&config),
            desktop: Desktop::default(),
            wiring: Mutex::default(),
            config,
            gpus,
            displays,
        }
    }

    pub fn has_structures(&self) -> bool {
        extensions::has(&self.device_extensions, khr::acceleration_structure::NAME)
    }

    /// A physical device's GPU, or past those one that only shows windows.
    pub fn gpu(&self, physical: usize) -> &Gpu {
        self.gpus.get(physical).unwrap_or_else(|| &self.displays[physical - self.gpus.len()])
    }

    /// The number of the GPU that a monitor is plugged into.
    pub fn gpu_of(&self, monitor: &Monitor) -> Option<usize> {
        let every = self.gpus.iter().chain(&self.displays);
        monitor.gpu(&self.wiring.lock(), every.map(|gpu| &gpu.candidate.identity))
    }

    /// For each physical device, a mask of the devices whose images it can present.
    pub fn present_masks(&self) -> Vec<u32> {
        self.config.masks(self.gpus.len())
    }

    /// The family that only copies, if there is one.
    pub fn copy_family(&self) -> Option<u32> {
        self.families.iter().position(Family::only_copies).map(|family| family as u32)
    }
}
