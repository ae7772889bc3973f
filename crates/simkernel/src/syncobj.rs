//! DRM's sync objects. No work is ever pending, so each is just the last point that it has reached.

use std::{
    collections::BTreeMap,
    ffi::{c_int, c_void},
    time::Duration,
};

use drm_sys::*;
use parking_lot::{Condvar, Mutex};

use crate::{Answer, DRM, Request, array};

const CREATE: Request = (DRM, 0xbf);
const DESTROY: Request = (DRM, 0xc0);
const EXPORT: Request = (DRM, 0xc1);
const IMPORT: Request = (DRM, 0xc2);
const WAIT: Request = (DRM, 0xc3);
const RESET: Request = (DRM, 0xc4);
const SIGNAL: Request = (DRM, 0xc5);
const TIMELINE_WAIT: Request = (DRM, 0xca);
const QUERY: Request = (DRM, 0xcb);
const TRANSFER: Request = (DRM, 0xcc);
const TIMELINE_SIGNAL: Request = (DRM, 0xcd);
const MERGE_FILES: Request = (b'>', 3);

/// The point that a binary object has once it is signalled. Callers give it as zero.
const SIGNALLED: u64 = 1;

static POINTS: Mutex<BTreeMap<u32, u64>> = Mutex::new(BTreeMap::new());
static ADVANCED: Condvar = Condvar::new();

/// `sync_merge_data`.
#[repr(C)]
struct Merge {
    name: [u8; 32],
    other: c_int,
    merged: c_int,
}

pub unsafe fn serve(request: Request, argument: *mut c_void) -> Answer {
    match request {
        CREATE => {
            let (new, mut points) = (argument.cast::<drm_syncobj_create>(), POINTS.lock());
            (*new).handle = points.last_key_value().map_or(1, |(last, _)| last + 1);
            points.insert((*new).handle, ((*new).flags & DRM_SYNCOBJ_CREATE_SIGNALED).into());
        }
        DESTROY => _ = POINTS.lock().remove(&(*argument.cast::<drm_syncobj_destroy>()).handle),
        RESET | SIGNAL => {
            let drm_syncobj_array { handles, count_handles, .. } = *argument.cast();
            let point = if request == RESET { 0 } else { SIGNALLED };
            POINTS
                .lock()
                .extend(array::<u32>(handles, count_handles).iter().map(|&it| (it, point)));
            ADVANCED.notify_all();
        }
        QUERY | TIMELINE_SIGNAL => {
            let drm_syncobj_timeline_array { handles, points, count_handles, .. } =
                *argument.cast();
            let points = array::<u64>(points, count_handles);
            for (&handle, point) in array::<u32>(handles, count_handles).iter().zip(points) {
                match request {
                    QUERY => *point = POINTS.lock().get(&handle).copied().unwrap_or(0),
                    _ => signal(handle, *point),
                }
            }
        }
        TRANSFER => {
            let drm_syncobj_transfer { dst_handle, dst_point, .. } = *argument.cast();
            signal(dst_handle, dst_point);
        }
        // Older callers pass shorter structures, so these are read field by field.
        WAIT => {
            let it = argument.cast::<drm_syncobj_wait>();
            let handles = array((*it).handles, (*it).count_handles);
            let first = wait(handles, &[], (*it).flags, (*it).timeout_nsec);
            return Some(first.map(|first| (*it).first_signaled = first));
        }
        TIMELINE_WAIT => {
            let it = argument.cast::<drm_syncobj_timeline_wait>();
            let (handles, count) = ((*it).handles, (*it).count_handles);
            let (flags, deadline) = ((*it).flags, (*it).timeout_nsec);
            let first = wait(array(handles, count), array((*it).points, count), flags, deadline);
            return Some(first.map(|first| (*it).first_signaled = first));
        }
        EXPORT => (*argument.cast::<drm_syncobj_handle>()).fd = signalled_file(),
        MERGE_FILES => (*argument.cast::<Merge>()).merged = signalled_file(),
        IMPORT => {
            let it = argument.cast::<drm_syncobj_handle>();
            if (*it).flags & DRM_SYNCOBJ_FD_TO_HANDLE_FLAGS_IMPORT_SYNC_FILE == 0 {
                return Some(Err(libc::EINVAL));
            }
            signal((*it).handle, SIGNALLED);
        }
        _ => return None,
    }
    Some(Ok(()))
}

pub fn signal(handle: u32, point: u64) {
    POINTS.lock().entry(handle).and_modify(|now| *now = point.max(*now).max(SIGNALLED));
    ADVANCED.notify_all();
}

/// Gives the index of the first object that has reached its point.
fn wait(handles: &[u32], wanted: &[u64], flags: u32, deadline: i64) -> Result<u32, c_int> {
    let needed = if flags & DRM_SYNCOBJ_WAIT_FLAGS_WAIT_ALL != 0 { handles.len() } else { 1 };
    let mut points = POINTS.lock();
    loop {
        let has_arrived = |&at: &usize| {
            let point = wanted.get(at).copied().unwrap_or(0).max(SIGNALLED);
            points.get(&handles[at]).is_some_and(|&now| now >= point)
        };
        let arrived: Vec<usize> = (0..handles.len()).filter(has_arrived).collect();
        if arrived.len() >= needed {
            return Ok(arrived.first().map_or(0, |&first| first as u32));
        }
        let left = Duration::from_nanos(deadline.max(0) as u64).checked_sub(monotonic_time());
        ADVANCED.wait_for(&mut points, left.ok_or(libc::ETIME)?);
    }
}

fn monotonic_time() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

/// Stands for a sync file. Polling it returns at once.
unsafe fn signalled_file() -> c_int {
    libc::eventfd(1, libc::EFD_CLOEXEC)
}
