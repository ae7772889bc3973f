//! Learning which Vulkan objects stand behind wgpu's pipelines and buffers, which it does not tell.

use std::{
    cell::RefCell,
    ffi::{CStr, CString},
};

use ash::vk::{self, Handle};

use super::interceptor::with_device;
use crate::schedule::hints::Role;

thread_local! {
    static SEEN: RefCell<Option<Vec<(vk::ObjectType, u64, CString)>>> = const { RefCell::new(None) };
}

/// Runs `action`, and lists the pipelines that wgpu names or binds on this thread meanwhile, or the
/// buffers that it fills. Each comes with the name that it was given, or an empty one.
pub fn handles_during<H: Handle, R>(action: impl FnOnce() -> R) -> (R, Vec<(H, CString)>) {
    SEEN.set(Some(Vec::new()));
    let result = action();
    let seen = SEEN.take().into_iter().flatten().filter(|it| it.0 == H::TYPE);
    (result, seen.map(|(_, handle, name)| (H::from_raw(handle), name)).collect())
}

pub(super) fn note<H: Handle>(handle: H, name: &CStr) {
    // A thread that is ending has no list.
    let _ = SEEN.try_with(|seen| {
        seen.borrow_mut().as_mut().map(|seen| seen.push((H::TYPE, handle.as_raw(), name.into())))
    });
}

/// Tells the scheduler a live pipeline's role. It does nothing for a device that is not the
/// group's.
pub fn assign_role(device: vk::Device, pipeline: vk::Pipeline, role: Role) {
    let _ = with_device(device, |interceptor| {
        interceptor.executor_for_planning().hints().roles.insert(pipeline, role);
        vk::Result::SUCCESS
    });
}
