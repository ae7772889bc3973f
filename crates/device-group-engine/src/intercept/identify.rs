//! Learning which Vulkan objects stand behind wgpu's pipelines and buffers, which it does not tell.

use std::{
    cell::RefCell,
    ffi::{CStr, CString},
};

use ash::vk::{self, Handle};

thread_local! {
    static SEEN: RefCell<Option<Vec<(vk::ObjectType, u64, CString)>>> = const { RefCell::new(None) };
    static FINGERPRINTS: RefCell<Option<Vec<u64>>> = const { RefCell::new(None) };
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

/// Runs `action`, and gives the fingerprint of each shader module that is made on this thread meanwhile. The driver
/// hears of none of them: each is the null handle, and making a pipeline fails for lack of memory.
pub fn fingerprints_during(action: impl FnOnce()) -> Vec<u64> {
    FINGERPRINTS.set(Some(Vec::new()));
    action();
    FINGERPRINTS.take().unwrap_or_default()
}

/// Tells whether fingerprints are being taken, and if so takes those of these modules.
pub(super) fn takes_fingerprints(modules: &[&[u32]]) -> bool {
    let add = |all: &mut Vec<u64>| {
        all.extend(modules.iter().map(|it| device_group_shader::fingerprint(it)))
    };
    FINGERPRINTS.try_with(|all| all.borrow_mut().as_mut().map(add).is_some()).unwrap_or(false)
}
