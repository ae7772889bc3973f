//! The `amdgpu` driver's imports and submits, and their counts.

use std::{
    collections::BTreeMap,
    ffi::{c_int, c_ulong, c_void},
};

use parking_lot::Mutex;

use crate::{Answer, DRM, Request, array, pass_on, syncobj};

const CLOSE_BUFFER: Request = (DRM, 0x09);
const SUBMIT: Request = (DRM, 0x44);
const IMPORT: Request = (DRM, 0x51);
/// The whole code of `DRM_IOCTL_AMDGPU_GEM_CREATE`, whose argument is four words of 64 bits.
const CREATE_BUFFER: c_ulong = 0xc020_6440;
const PAGE: u64 = 4096;

/// The kinds of a submit's chunks that matter here.
const BINARY_SIGNALS: u32 = 5;
const BUFFER_LIST: u32 = 6;
const TIMELINE_SIGNALS: u32 = 9;

/// `drm_amdgpu_gem_userptr`.
#[repr(C)]
struct Import {
    address: u64,
    size: u64,
    flags: u32,
    handle: u32,
}

/// `drm_amdgpu_cs_in`.
#[repr(C)]
struct Submit {
    context_and_list: [u32; 2],
    chunk_count: u32,
    flags: u32,
    chunks: u64,
}

/// `drm_amdgpu_cs_chunk`.
#[repr(C)]
struct Chunk {
    kind: u32,
    words: u32,
    data: u64,
}

/// `drm_amdgpu_bo_list_in`. An entry is a handle and a priority.
#[repr(C)]
struct BufferList {
    operation_and_handle: [u32; 2],
    count: u32,
    entry_size: u32,
    entries: u64,
}

/// `drm_amdgpu_cs_chunk_syncobj`.
#[repr(C)]
struct TimelineSignal {
    handle: u32,
    flags: u32,
    point: u64,
}

struct Ledger {
    /// The pages of each imported buffer, by its handle.
    imported: BTreeMap<u32, u64>,
    imports: u64,
    /// The imported pages that each submit has listed.
    submits: Vec<u64>,
}

static LEDGER: Mutex<Ledger> =
    Mutex::new(Ledger { imported: BTreeMap::new(), imports: 0, submits: Vec::new() });

pub unsafe fn serve(file: c_int, request: Request, argument: *mut c_void) -> Answer {
    match request {
        IMPORT => return Some(import(file, &mut *argument.cast())),
        SUBMIT => submit(&*argument.cast()),
        CLOSE_BUFFER => {
            LEDGER.lock().imported.remove(&(*argument.cast::<drm_sys::drm_gem_close>()).handle);
        }
        _ => {}
    }
    None
}

/// No GPU will touch the pages, so an ordinary buffer of their size serves.
unsafe fn import(file: c_int, import: &mut Import) -> Result<(), c_int> {
    let mut size_then_handle = [import.size, 0, 0, 0];
    if pass_on(file, CREATE_BUFFER, size_then_handle.as_mut_ptr().cast()) != 0 {
        return Err(libc::ENOMEM);
    }
    import.handle = size_then_handle[0] as u32;
    let mut ledger = LEDGER.lock();
    ledger.imported.insert(import.handle, import.size / PAGE);
    ledger.imports += 1;
    Ok(())
}

unsafe fn submit(submit: &Submit) {
    let (mut ledger, mut pages) = (LEDGER.lock(), 0);
    for &mut &Chunk { kind, words, data } in array::<&Chunk>(submit.chunks, submit.chunk_count) {
        match kind {
            BINARY_SIGNALS => array(data, words).iter().for_each(|&it| syncobj::signal(it, 0)),
            TIMELINE_SIGNALS => {
                let signals = array::<TimelineSignal>(data, words / 4);
                signals.iter().for_each(|it| syncobj::signal(it.handle, it.point));
            }
            BUFFER_LIST => {
                let list = &*(data as *const BufferList);
                let entries = array::<[u32; 2]>(list.entries, list.count).iter();
                pages += entries.filter_map(|[handle, _]| ledger.imported.get(handle)).sum::<u64>();
            }
            _ => {}
        }
    }
    if ledger.submits.is_empty() {
        libc::atexit(report);
    }
    ledger.submits.push(pages);
}

extern "C" fn report() {
    let Ledger { imports, submits, .. } = &*LEDGER.lock();
    let (count, most) = (submits.len() as u64, submits.iter().max().unwrap_or(&0));
    let mean = submits.iter().sum::<u64>() / count;
    eprintln!("simkernel: submits={count} imports={imports} mean_pages={mean} most_pages={most}");
}
