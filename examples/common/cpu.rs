//! Cuts Bevy's own CPU time, with or without the plugin. More GPUs help only while the CPU keeps up.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    ffi::c_char,
    sync::LazyLock,
};

use bevy::{ecs::schedule::SingleThreadedExecutor, prelude::*};
use mimalloc::MiMalloc;

/// The variable `BEVY_DEFAULTS` is set, so the example is as a new game would be: it has the system's allocator,
/// Bevy's own executor and vsync, and compiles its pipelines in the background.
pub static KEEPS_DEFAULTS: LazyLock<bool> = LazyLock::new(|| {
    unsafe extern "C" {
        fn getenv(name: *const c_char) -> *const c_char;
    }
    // The allocator asks this, so it must not allocate as `std::env` does.
    // SAFETY: the name is a C string, and no example changes its environment.
    !unsafe { getenv(c"BEVY_DEFAULTS".as_ptr()) }.is_null()
});

/// A frame makes thousands of small allocations, and glibc spends a fifth of its time on them.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

macro_rules! forward {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        unsafe fn $method(&self, $($argument: $type),*) -> $result {
            // SAFETY: the caller keeps the contract, which is the same for both.
            unsafe {
                if *KEEPS_DEFAULTS { System.$method($($argument),*) } else { MiMalloc.$method($($argument),*) }
            }
        }
    )*};
}

// SAFETY: the choice never changes, so each block goes back to the allocator that it came from.
unsafe impl GlobalAlloc for Allocator {
    forward! {
        alloc(layout: Layout) -> *mut u8;
        alloc_zeroed(layout: Layout) -> *mut u8;
        realloc(block: *mut u8, layout: Layout, size: usize) -> *mut u8;
        dealloc(block: *mut u8, layout: Layout) -> ();
    }
}

/// On two cores the game's thread and the render thread have one each. Handing small systems to a
/// third then takes longer than running them, so this runs each schedule on its own thread.
pub struct FewCoresPlugin;

impl Plugin for FewCoresPlugin {
    fn build(&self, _: &mut App) {}

    fn finish(&self, app: &mut App) {
        if *KEEPS_DEFAULTS
            || std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 2)
        {
            return;
        }
        for app in app.sub_apps_mut().iter_mut() {
            for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
                schedule.set_executor(SingleThreadedExecutor::new());
            }
        }
    }
}
