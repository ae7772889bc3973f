//! Rules on queue families that no validation layer checks, and that lavapipe does not need.
//!
//! | name | broken by |
//! | --- | --- |
//! | `simgpu-ownership` | reading what another GPU wrote to imported memory, with no release and acquire between |
//! | `simgpu-family` | an image barrier that names only another family than its queue's, which RADV takes at its word |

use std::ops::Range;

use parking_lot::Mutex;

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Write,
    Release,
    Acquire,
    Read,
}

/// Addresses that a GPU has written.
struct Written {
    bytes: Range<usize>,
    by: usize,
    is_released: bool,
    /// A mask of GPUs.
    acquired_by: u32,
}

static WRITTEN: Mutex<Vec<Written>> = Mutex::new(Vec::new());

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

pub fn perform(gpu: usize, how: Use, bytes: Range<usize>) {
    let mut all = WRITTEN.lock();
    if how == Use::Write {
        all.retain(|written| !overlap(&written.bytes, &bytes));
        return all.push(Written { bytes, by: gpu, is_released: false, acquired_by: 0 });
    }
    for written in all.iter_mut().filter(|written| overlap(&written.bytes, &bytes)) {
        let is_own = written.by == gpu;
        written.is_released |= how == Use::Release && is_own;
        written.acquired_by |= u32::from(how == Use::Acquire && written.is_released) << gpu;
        if how == Use::Read && !is_own && written.acquired_by >> gpu & 1 == 0 {
            let writer = written.by;
            eprintln!("simgpu: violation simgpu-ownership: GPU {gpu} reads what GPU {writer} owns");
        }
    }
}

/// The memory may be used for anything next.
pub fn forget(bytes: Range<usize>) {
    WRITTEN.lock().retain(|written| !overlap(&written.bytes, &bytes));
}

pub fn check_family(named: u32, running: u32) {
    if named != running {
        eprintln!("simgpu: violation simgpu-family: a barrier on family {running} names {named}");
    }
}
