//! Which devices have to build each [list](super::hints::Role::BuildsLists).

use ash::vk;
use bevy_platform::collections::HashMap;

use super::step::{PlacementRule, Step};
use crate::DeviceMask;

#[derive(Default)]
struct Readers {
    devices: DeviceMask,
    /// A step has been found that builds what they read.
    are_served: bool,
}

/// Follows the steps backward. Cameras share buffers, in which each builds and reads a part of its own.
#[derive(Default)]
pub struct ListReaders(HashMap<vk::Buffer, Readers>);

impl ListReaders {
    /// The devices on which later steps read what this one builds.
    pub fn of(&self, builder: &Step) -> DeviceMask {
        let built = builder.lists.iter().filter(|list| list.is_built);
        let readers = built.filter_map(|list| self.0.get(&list.buffer));
        readers.fold(DeviceMask::NONE, |all, readers| all | readers.devices)
    }

    pub fn note(&mut self, step: &Step, devices: DeviceMask) {
        for list in &step.lists {
            let readers = self.0.entry(list.buffer).or_default();
            readers.devices |= devices;
            readers.are_served = list.is_built && step.rule == PlacementRule::ForListReaders;
        }
    }

    /// The steps before this are an earlier camera's. It must serve only the readers that are left.
    pub fn change_camera(&mut self) {
        self.0.retain(|_, readers| !readers.are_served);
    }
}
