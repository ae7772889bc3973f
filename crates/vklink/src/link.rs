//! The in-process handle to a group.

use std::{
    ffi::c_char,
    fmt,
    sync::{Arc, Weak},
};

use ash::vk;
use parking_lot::Mutex;

use crate::{
    Config, Desktop, Devices, Error, Fault, Monitor, Violation,
    api::{export, lookup},
    hardware::{choice, gpu, notes::Notes},
    objects::{enumeration, group::Group, handle::Wrapped},
    raw,
};

/// One of the machine's GPUs, as one driver shows it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct GpuInfo {
    /// Its name.
    pub name: String,
    /// Its driver's name and version.
    pub driver: String,
    /// Whether its driver renders on the CPU.
    pub software: bool,
    /// Whether [`Devices::Linked`] takes it when no GPUs are named.
    pub worth_having: bool,
    /// Whether it is passed over only for being integrated, beside a discrete GPU. It can still show
    /// the group's windows.
    pub left_out: bool,
    /// What it lacks, if it can join no group.
    pub missing: Option<&'static str>,
}

impl fmt::Display for GpuInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.driver)?;
        match self.missing {
            Some(missing) => write!(f, ", which lacks {missing}"),
            None if !self.worth_having => write!(f, ", linked only if it is named"),
            None => Ok(()),
        }
    }
}

/// The machine's GPUs, the best first. A GPU's place here is its number in [`Config::gpus`].
pub fn gpus() -> Result<Vec<GpuInfo>, Error> {
    let all = candidates(&gpu::list(&[loader()?])?);
    let (worthy, left_out) = (choice::worth_having(&all), choice::left_out(&all));
    let describe = |(at, gpu): (usize, gpu::Candidate)| GpuInfo {
        name: gpu.identity.name,
        driver: gpu.identity.driver,
        software: gpu.class == gpu::Class::Software,
        worth_having: worthy.contains(&at),
        left_out: left_out.contains(&at),
        missing: gpu.missing,
    };
    Ok(all.into_iter().enumerate().map(describe).collect())
}

/// For each monitor, the place in [`gpus`] of the GPU that it is plugged into, if that is known. `displays` is as
/// for [`Link::set_displays`].
pub fn gpus_of(
    monitors: &[Monitor],
    displays: &[(String, String)],
) -> Result<Vec<Option<usize>>, Error> {
    let all = candidates(&gpu::list(&[loader()?])?);
    let said = choice::wiring(&all, displays)?;
    Ok(monitors.iter().map(|it| it.gpu(&said, all.iter().map(|gpu| &gpu.identity))).collect())
}

/// AMD's driver installs a layer that hides every GPU but the one that it prefers (Vulkan-Loader#659).
/// The loader looks for this variable at each new instance.
#[cfg(windows)]
fn reveal_hidden_gpus() {
    const OFF_SWITCH: &str = "DISABLE_LAYER_AMD_SWITCHABLE_GRAPHICS_1";
    if std::env::var_os(OFF_SWITCH).is_none() {
        // SAFETY: Windows locks the environment, so any thread may change it.
        unsafe { std::env::set_var(OFF_SWITCH, "1") }
    }
}

fn loader() -> Result<ash::Entry, Error> {
    #[cfg(windows)]
    reveal_hidden_gpus();
    // SAFETY: loading the system's Vulkan library runs only its own initialisers.
    unsafe { ash::Entry::load() }.map_err(|error| Error::NoDriver(error.to_string()))
}

fn candidates(gpus: &[gpu::Gpu]) -> Vec<gpu::Candidate> {
    gpus.iter().map(|gpu| gpu.candidate.clone()).collect()
}

/// A device group in this process.
///
/// Keep it until the last `vkCreateInstance` on its [`entry`](Self::entry); instances outlive it.
pub struct Link {
    group: Arc<Group>,
    slot: usize,
    /// The machine's GPUs, and the places among those of the group's own and of the ones that only show windows.
    machine: Vec<gpu::Candidate>,
    in_use: Vec<usize>,
}

impl Link {
    /// Builds a group on the drivers of the system's Vulkan loader.
    pub fn new(config: Config) -> Result<Self, Error> {
        Self::over(vec![loader()?], config)
    }

    pub(crate) fn over(drivers: Vec<ash::Entry>, config: Config) -> Result<Self, Error> {
        if let Devices::Virtual(count) = config.devices {
            config.check(count as usize)?;
        }
        let all = gpu::list(&drivers)?;
        let candidates = candidates(&all);
        let chosen = choice::choose(&candidates, config.devices, &config.gpus)?;
        config.check(chosen.len())?;
        let is_linked = config.devices == Devices::Linked;
        let displays = if is_linked { choice::displays(&candidates, &chosen) } else { Vec::new() };
        let left_out = choice::left_out(&candidates).into_iter().map(|at| (at, &all[at]));
        let left_out: Vec<_> = left_out.filter(|_| is_linked && config.gpus.is_empty()).collect();
        let in_use = [&chosen[..], &displays].concat();
        let [gpus, displays]: [Vec<_>; 2] =
            [chosen, displays].map(|list| list.into_iter().map(|at| all[at].clone()).collect());
        let notes = Notes::new(&gpus, &left_out);
        let group = Arc::new(Group::new(config, gpus, displays, notes));
        let mut slots = SLOTS.lock();
        let slot = slots.iter().position(|s| s.strong_count() == 0).ok_or(Error::TooManyLinks)?;
        slots[slot] = Arc::downgrade(&group);
        Ok(Self { group, slot, machine: candidates, in_use })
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
        self.group.gpus.len() as u32
    }

    /// A sentence for each GPU that is left out, that takes a slower route, or that lowers the group's
    /// features or limits below device 0's. More are added while the group runs, as when a GPU's
    /// memory is nearly full.
    pub fn notes(&self) -> Vec<String> {
        self.group.notes.list()
    }

    /// Says which GPU each monitor is plugged into, where the system cannot tell or tells wrongly. Each pair has a
    /// monitor's name, and a GPU as in [`Config::gpus`]. Open windows follow within a second. Only
    /// [linked](Devices::Linked) GPUs are affected.
    pub fn set_displays(&self, displays: &[(String, String)]) -> Result<(), Error> {
        let mut said = choice::wiring(&self.machine, displays)?;
        for (monitor, gpu) in said.iter_mut().filter(|_| self.group.config.follows_displays()) {
            let problem = format!("`{monitor}` is given to GPU {gpu}, which cannot show windows");
            let physical = self.in_use.iter().position(|it| it == gpu);
            *gpu = physical.ok_or_else(|| choice::refusal(&self.machine, problem))?;
        }
        *self.group.wiring.lock() = said;
        Ok(())
    }

    /// Says which monitor a Wayland window is on, which the compositor tells only the window's owner.
    ///
    /// # Safety
    /// The surface must have been made through this link's [`entry`](Self::entry), and not yet destroyed.
    pub unsafe fn set_monitor(&self, surface: vk::SurfaceKHR, name: &str) {
        surface.data().set_monitor(Desktop::named(name));
    }

    /// Adds a fault, whose count of calls starts now.
    pub fn inject(&self, fault: Fault) {
        self.group.strict.inject(fault);
    }

    /// Removes and returns what strict mode has seen, up to the first 1,000 violations.
    pub fn take_violations(&self) -> Vec<Violation> {
        self.group.strict.take_violations()
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("config", &self.group.config).finish_non_exhaustive()
    }
}

// `vkCreateInstance` takes no handle, so each live group is told apart by its own copy of the function.
static SLOTS: Mutex<[Weak<Group>; 32]> = Mutex::new([const { Weak::new() }; 32]);

macro_rules! entry_points {
    ($($slot:literal)*) => { [$(get_instance_proc_addr::<$slot>),*] };
}
static ENTRY_POINTS: [vk::PFN_vkGetInstanceProcAddr; 32] = entry_points!(
    0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31
);

fn group_in(slot: usize) -> Result<Arc<Group>, vk::Result> {
    SLOTS.lock()[slot].upgrade().ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
}

unsafe extern "system" fn get_instance_proc_addr<const SLOT: usize>(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    export::guard(instance, || match raw::name(name)? {
        "vkGetInstanceProcAddr" => Some(std::mem::transmute::<
            vk::PFN_vkGetInstanceProcAddr,
            unsafe extern "system" fn(),
        >(ENTRY_POINTS[SLOT])),
        "vkCreateInstance" => export::export!(PFN_vkCreateInstance(info, _alloc, out) =>
            group_in(SLOT).and_then(|group| enumeration::create(group, &*info, out))),
        "vkEnumerateInstanceExtensionProperties" => {
            export::export!(PFN_vkEnumerateInstanceExtensionProperties(_layer, count, out) =>
                group_in(SLOT).and_then(|group| raw::fill(&group.instance_extensions, count, out)))
        }
        name => lookup::instance_command(name),
    })
}
