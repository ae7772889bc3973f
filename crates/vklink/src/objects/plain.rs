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
