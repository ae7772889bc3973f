//! An instance: one driver's instance for each GPU.

use std::{
    ffi::{CStr, CString},
    sync::{Arc, OnceLock, atomic::AtomicBool},
};

use ash::prelude::VkResult;

use super::group::Group;
use crate::hardware::{budget::Budget, gpu::Connection};

pub(crate) struct Instance {
    pub group: Arc<Group>,
    /// One per physical device of the group.
    pub connections: Vec<Arc<Connection>>,
    /// One per GPU that only shows windows, from when it is first asked to.
    to_displays: Vec<OnceLock<VkResult<Arc<Connection>>>>,
    extensions: Vec<CString>,
    /// A query has panicked and left its answer unwritten, so no device may be made on the strength of it.
    pub has_failed: AtomicBool,
}

impl Instance {
    pub unsafe fn new(group: Arc<Group>, extensions: &[&CStr]) -> VkResult<Self> {
        let connections = group.gpus.iter().map(|gpu| gpu.connect(extensions).map(Arc::new));
        Ok(Self {
            connections: connections.collect::<VkResult<_>>()?,
            to_displays: group.displays.iter().map(|_| OnceLock::new()).collect(),
            extensions: extensions.iter().copied().map(CString::from).collect(),
            has_failed: AtomicBool::new(false),
            group,
        })
    }

    /// To any GPU of the group, numbered as in [`Group::gpu`].
    pub unsafe fn connection(&self, physical: usize) -> VkResult<Arc<Connection>> {
        let Some(display) = physical.checked_sub(self.connections.len()) else {
            return Ok(self.connections[physical].clone());
        };
        let connect = || {
            let extensions: Vec<_> = self.extensions.iter().map(CString::as_c_str).collect();
            self.group.gpu(physical).connect(&extensions).map(Arc::new)
        };
        self.to_displays[display].get_or_init(connect).clone()
    }

    /// One GPU's part of one of the group's heaps.
    pub unsafe fn budget(&self, physical: usize, heap: u32) -> Budget {
        let (group, connection) = (&self.group, &self.connections[physical]);
        let below = group.memory.heaps[heap as usize].below[physical];
        group.allocated[physical].budget(&group.gpus[physical], connection, below)
    }
}
