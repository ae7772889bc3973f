//! Cuts Bevy's own CPU time, with or without the plugin. More GPUs help only while the CPU keeps up.

use bevy::{ecs::schedule::SingleThreadedExecutor, prelude::*};

/// A frame makes thousands of small allocations, and glibc spends a fifth of its time on them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// On two cores the game's thread and the render thread have one each. Handing small systems to a
/// third then takes longer than running them, so this runs each schedule on its own thread.
pub struct FewCoresPlugin;

impl Plugin for FewCoresPlugin {
    fn build(&self, _: &mut App) {}

    fn finish(&self, app: &mut App) {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 2) {
            return;
        }
        for app in app.sub_apps_mut().iter_mut() {
            for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
                schedule.set_executor(SingleThreadedExecutor::new());
            }
        }
    }
}
