//! Objects that are simply made once on every device, and the small ones that live on the host.

use std::{collections::HashMap, sync::atomic::AtomicUsize};

use ash::vk;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Event {
    /// The device that last set or reset the event, and so knows its state.
    pub owner: AtomicUsize,
}

pub(crate) type PrivateData = Mutex<HashMap<(vk::ObjectType, u64), u64>>;

/// Where a render pass's dependencies have `VK_DEPENDENCY_DEVICE_GROUP_BIT`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Crossings {
    pub before: bool,
    pub within: bool,
    pub after: bool,
}

impl Crossings {
    /// From each dependency's source subpass, destination subpass and flags.
    pub fn of(dependencies: impl Iterator<Item = (u32, u32, ash::vk::DependencyFlags)>) -> Self {
        use ash::vk::{DependencyFlags, SUBPASS_EXTERNAL};
        let mut all = Self::default();
        for (from, to, _) in dependencies.filter(|it| it.2.contains(DependencyFlags::DEVICE_GROUP))
        {
            match (from, to) {
                (SUBPASS_EXTERNAL, _) => all.before = true,
                (_, SUBPASS_EXTERNAL) => all.after = true,
                _ => all.within = true,
            }
        }
        all
    }
}
