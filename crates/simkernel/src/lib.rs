#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]
// Every `unsafe fn` here serves an `ioctl` or a Vulkan call, whose arguments are laid out as the headers say.
#![allow(unsafe_op_in_unsafe_fn)]

mod amdgpu;
mod nouveau;
mod second_slot;
mod syncobj;

use std::{
    ffi::{c_int, c_ulong, c_void},
    sync::LazyLock,
};

/// A request's group and number. Its size differs between versions of the headers, so it is left out.
type Request = (u8, u8);

const DRM: u8 = b'd';

/// The two drivers give the same numbers to different requests.
static IS_NOUVEAU: LazyLock<bool> = LazyLock::new(|| std::env::var_os("NOUVEAU_CHIPSET").is_some());

/// Takes the C library's place.
///
/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ioctl(file: c_int, code: c_ulong, argument: *mut c_void) -> c_int {
    let request = ((code >> 8) as u8, code as u8);
    let answer = syncobj::serve(request, argument).or_else(|| match *IS_NOUVEAU {
        true => nouveau::serve(request, argument),
        false => amdgpu::serve(file, request, argument),
    });
    match answer {
        Some(Ok(())) => 0,
        Some(Err(error)) => {
            *libc::__errno_location() = error;
            -1
        }
        None => pass_on(file, code, argument),
    }
}

/// `None` leaves a request to Mesa's stand-in. An error is a value of `errno`.
type Answer = Option<Result<(), c_int>>;

unsafe fn pass_on(file: c_int, code: c_ulong, argument: *mut c_void) -> c_int {
    type Ioctl = unsafe extern "C" fn(c_int, c_ulong, ...) -> c_int;
    // SAFETY: the C library, which is loaded after this one, exports it with this type.
    static NEXT: LazyLock<Ioctl> = LazyLock::new(|| unsafe {
        std::mem::transmute::<*mut c_void, Ioctl>(libc::dlsym(libc::RTLD_NEXT, c"ioctl".as_ptr()))
    });
    NEXT(file, code, argument)
}

/// The kernel takes an array as a number and a count.
unsafe fn array<'a, T>(address: u64, count: u32) -> &'a mut [T] {
    match (address, count) {
        (0, _) | (_, 0) => &mut [],
        _ => std::slice::from_raw_parts_mut(address as *mut T, count as usize),
    }
}
