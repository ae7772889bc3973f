//! The `nouveau` driver's submits.

use std::ffi::c_void;

use crate::{Answer, DRM, Request, array, syncobj};

const BIND_MEMORY: Request = (DRM, 0x51);
const SUBMIT: Request = (DRM, 0x52);
const GET_ZCULL_INFO: Request = (DRM, 0x53);

/// What `drm_nouveau_exec` and `drm_nouveau_vm_bind` both begin with.
#[repr(C)]
struct Job {
    own: [u32; 2],
    wait_count: u32,
    signal_count: u32,
    waits: u64,
    signals: u64,
}

/// `drm_nouveau_sync`.
#[repr(C)]
struct Signal {
    flags: u32,
    handle: u32,
    point: u64,
}

pub unsafe fn serve(request: Request, argument: *mut c_void) -> Answer {
    match request {
        // The stand-in answers with zeros, by which NVK divides. An older kernel refuses.
        GET_ZCULL_INFO => return Some(Err(libc::ENOTTY)),
        BIND_MEMORY | SUBMIT => {
            let job = &*argument.cast::<Job>();
            let signals = array::<Signal>(job.signals, job.signal_count);
            signals.iter().for_each(|it| syncobj::signal(it.handle, it.point));
        }
        _ => {}
    }
    None
}
