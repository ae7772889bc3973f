//! Which devices have to build each [list](super::hints::Role::BuildsLists).

use ash::vk;
use device_group_plan::DeviceMask;
use rustc_hash::FxHashMap;

use super::step::Step;

/// Follows the steps backward. Cameras share buffers, in which each builds a part of its own. Nothing shows
/// which part a pass reads, since it may draw any camera's meshes, so it needs every earlier builder.
#[derive(Default)]
pub struct ListReaders(FxHashMap<vk::Buffer, DeviceMask>);

impl ListReaders {
    /// The devices on which later steps read what this one builds.
    pub fn of(&self, builder: &Step) -> DeviceMask {
        let built = builder.lists.iter().filter(|list| list.is_built);
        let readers = built.filter_map(|list| self.0.get(&list.buffer));
        readers.fold(DeviceMask::NONE, |all, &readers| all | readers)
    }

    pub fn note(&mut self, step: &Step, devices: DeviceMask) {
        for list in &step.lists {
            *self.0.entry(list.buffer).or_default() |= devices;
        }
    }
}
