//! The in-process handle to a group, and the state that all its Vulkan objects share.

use std::{
    ffi::c_char,
    fmt,
    sync::{Arc, Weak},
};

use ash::vk;
use parking_lot::Mutex;

use crate::{
    Call, Config, Error, Fault,
    api::export,
    hardware::gpu::{self, Gpu},
    objects::instance,
    strict::fault::Faults,
};

/// A broken rule that strict mode saw.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The rule's VUID, or a name starting `vklink-` where the specification gives it none.
    pub vuid: &'static str,
    /// What the program did.
    pub detail: String,
}

/// A device group in this process.
///
/// Keep it until the last `vkCreateInstance` on its [`entry`](Self::entry); instances outlive it.
pub struct Link {
    shared: Arc<Shared>,
    slot: usize,
}

impl Link {
    /// Builds a group on the drivers of the system's Vulkan loader.
    pub fn new(config: Config) -> Result<Self, Error> {
        // SAFETY: loading the system's Vulkan library runs only its own initialisers.
        let loader = unsafe { ash::Entry::load() }.map_err(|e| Error::NoDriver(e.to_string()))?;
        Self::over(vec![loader], config)
    }

    pub(crate) fn over(drivers: Vec<ash::Entry>, config: Config) -> Result<Self, Error> {
        let gpus = gpu::select(&drivers, &config)?;
        let faults = Faults { pending: config.faults.clone(), ..Faults::default() };
        let shared = Arc::new(Shared {
            config,
            gpus,
            faults: Mutex::new(faults),
            violations: Mutex::default(),
        });
        let mut slots = SLOTS.lock();
        let slot = slots.iter().position(|s| s.strong_count() == 0).ok_or(Error::TooManyLinks)?;
        slots[slot] = Arc::downgrade(&shared);
        Ok(Self { shared, slot })
    }

    /// The group's Vulkan entry points, to use in place of `ash::Entry::load()`.
    pub fn entry(&self) -> ash::Entry {
        let get_instance_proc_addr = self.get_instance_proc_addr();
        // SAFETY: the function is a conforming `vkGetInstanceProcAddr` that lives as long as the process.
        unsafe { ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr }) }
    }

    pub(crate) fn get_instance_proc_addr(&self) -> vk::PFN_vkGetInstanceProcAddr {
        ENTRY_POINTS[self.slot]
    }

    /// How many devices the group has.
    pub fn device_count(&self) -> u32 {
        self.shared.gpus.len() as u32
    }

    /// Adds a fault, whose count of calls starts now.
    pub fn inject(&self, fault: Fault) {
        self.shared.faults.lock().pending.push(fault);
    }

    /// Removes and returns what strict mode has seen, up to the first 1,000 violations.
    pub fn take_violations(&self) -> Vec<Violation> {
        std::mem::take(&mut self.shared.violations.lock())
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("config", &self.shared.config).finish_non_exhaustive()
    }
}

pub(crate) struct Shared {
    pub config: Config,
    /// The GPU under each physical device of the group.
    pub gpus: Vec<Gpu>,
    pub faults: Mutex<Faults>,
    violations: Mutex<Vec<Violation>>,
}

impl Shared {
    pub fn fault(&self, call: Call) -> Option<vk::Result> {
        self.faults.lock().count(call)
    }

    #[cold]
    pub fn report(&self, vuid: &'static str, detail: fmt::Arguments) {
        if self.config.strict {
            crate::api::export::say(format_args!("violation {vuid}: {detail}"));
            let mut violations = self.violations.lock();
            if violations.len() < 1000 {
                violations.push(Violation { vuid, detail: detail.to_string() });
            }
        }
    }
}

// `vkCreateInstance` takes no handle, so each live group is told apart by its own copy of the function.
static SLOTS: Mutex<[Weak<Shared>; 32]> = Mutex::new([const { Weak::new() }; 32]);

macro_rules! entry_points {
    ($($slot:literal)*) => { [$(get_instance_proc_addr::<$slot>),*] };
}
static ENTRY_POINTS: [vk::PFN_vkGetInstanceProcAddr; 32] = entry_points!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);

fn shared_in(slot: usize) -> Result<Arc<Shared>, vk::Result> {
    SLOTS.lock()[slot].upgrade().ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
}

unsafe extern "system" fn get_instance_proc_addr<const SLOT: usize>(
    _instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    export::guard(|| match export::name(name)? {
        "vkGetInstanceProcAddr" => Some(std::mem::transmute::<
            vk::PFN_vkGetInstanceProcAddr,
            unsafe extern "system" fn(),
        >(ENTRY_POINTS[SLOT])),
        "vkCreateInstance" => export!(PFN_vkCreateInstance(info, _alloc, out) =>
            shared_in(SLOT).and_then(|shared| instance::create(shared, &*info, out))),
        "vkEnumerateInstanceExtensionProperties" => {
            export!(PFN_vkEnumerateInstanceExtensionProperties(_layer, count, out) =>
                shared_in(SLOT).and_then(|shared| export::fill(&shared.gpus[0].instance_extensions, count, out)))
        }
        name => export::instance_command(name),
    })
}
