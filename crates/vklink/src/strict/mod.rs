//! The test double: rule checks, poison, traces, faults and slowdowns.
//!
//! The driver reaches all of it through [`Strict`]. With nothing turned on, each call is one branch.

pub(crate) mod fault;

use std::{
    fmt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use ash::vk;
use fault::{Call, Fault, Faults};
use parking_lot::{Mutex, MutexGuard};

use crate::{Config, MAX_DEVICES, raw::say};

/// Magenta, in both RGBA and BGRA: the colour of what nothing has written, and of a broken present.
pub(crate) const POISON: u32 = u32::from_ne_bytes([0xff, 0x00, 0xff, 0xff]);
const MAX_VIOLATIONS: usize = 1000;

/// Reports `$vuid` in strict mode unless `$holds`, and evaluates to `$holds`.
macro_rules! require {
    ($strict:expr, $holds:expr, $vuid:expr, $($detail:tt)*) => {{
        let holds: bool = $holds;
        if !holds {
            $strict.report($vuid, format_args!($($detail)*));
        }
        holds
    }};
}
pub(crate) use require;

/// A broken rule that strict mode saw.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The rule's VUID, or a name starting `vklink-` where the specification gives it none.
    pub vuid: &'static str,
    /// What the program did.
    pub detail: String,
}

/// How much slower than its GPU a device is made to be.
#[derive(Clone, Copy)]
pub(crate) struct Handicap {
    /// A pause before each of the program's batches.
    pub delay: Duration,
    pub slowdown: f32,
}

pub(crate) struct Strict {
    checks: bool,
    traces: bool,
    handicaps: [Handicap; MAX_DEVICES],
    without_surface: u32,
    grants_full_screen: bool,
    first_mask_only: bool,
    has_faults: AtomicBool,
    faults: Mutex<Faults>,
    violations: Mutex<Vec<Violation>>,
}

impl Strict {
    pub fn new(config: &Config) -> Self {
        Self {
            checks: config.strict,
            traces: config.trace,
            handicaps: std::array::from_fn(|device| Handicap {
                delay: config.delay[device],
                slowdown: config.slowdown[device],
            }),
            without_surface: config.without_surface,
            grants_full_screen: config.grant_full_screen,
            first_mask_only: config.first_mask_only,
            has_faults: AtomicBool::new(!config.faults.is_empty()),
            faults: Mutex::new(Faults { pending: config.faults.clone(), ..Faults::default() }),
            violations: Mutex::default(),
        }
    }

    #[cold]
    pub fn report(&self, vuid: &'static str, detail: fmt::Arguments) {
        if self.checks {
            say(format_args!("violation {vuid}: {detail}"));
            let mut violations = self.violations.lock();
            if violations.len() < MAX_VIOLATIONS {
                violations.push(Violation { vuid, detail: detail.to_string() });
            }
        }
    }

    pub fn take_violations(&self) -> Vec<Violation> {
        std::mem::take(&mut self.violations.lock())
    }

    /// Whether undefined contents are made [`POISON`].
    pub fn poisons(&self) -> bool {
        self.checks
    }

    pub fn traces(&self) -> bool {
        self.traces
    }

    pub fn handicap(&self, physical: usize) -> Option<Handicap> {
        Some(self.handicaps[physical]).filter(|it| !it.delay.is_zero() || it.slowdown > 1.0)
    }

    pub fn denies_surfaces(&self, physical: usize) -> bool {
        self.without_surface & (1 << physical) != 0
    }

    pub fn grants_full_screen(&self) -> bool {
        self.grants_full_screen
    }

    pub fn reads_first_mask_only(&self) -> bool {
        self.first_mask_only
    }

    pub fn inject(&self, fault: Fault) {
        self.faults.lock().pending.push(fault);
        self.has_faults.store(true, Relaxed);
    }

    fn faults(&self) -> Option<MutexGuard<'_, Faults>> {
        self.has_faults.load(Relaxed).then(|| self.faults.lock())
    }

    /// Counts a call, and gives the result that it must return, if any.
    pub fn fault(&self, call: Call) -> Option<vk::Result> {
        self.faults()?.count(call)
    }

    /// The modes that a fault has left to surfaces.
    pub fn surface_modes(&self) -> Option<vk::DeviceGroupPresentModeFlagsKHR> {
        self.faults()?.surface_modes
    }

    /// Counts a query for a surface's size, and tells whether it must be zero.
    pub fn shrinks_surface(&self) -> bool {
        self.faults().is_some_and(|mut faults| {
            let left = faults.zero_size_queries;
            faults.zero_size_queries = left.saturating_sub(1);
            left > 0
        })
    }
}
