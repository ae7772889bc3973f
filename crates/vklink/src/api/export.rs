//! How Rust functions become Vulkan entry points.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::atomic::Ordering::Relaxed,
};

use ash::{prelude::VkResult, vk};

use crate::objects::handle::Wrapped;

/// Makes an entry point from an expression. ash's `PFN_*` type gives the arguments their types. A panic in
/// the expression becomes an error result, and fails the command's [first argument](Subject).
macro_rules! export {
    ($pfn:ident($first:ident $(, $arg:ident)*) => $body:expr) => {
        $crate::api::export::export!(@of $first, $pfn($first $(, $arg)*) => $body)
    };
    (@of $subject:ident, $pfn:ident($($arg:ident),*) => $body:expr) => {{
        #[allow(non_camel_case_types, clippy::too_many_arguments)]
        unsafe extern "system" fn enter<F: Fn($($arg),*) -> O, O: $crate::api::export::Reply, $($arg),*>(
            $($arg: $arg),*
        ) -> O::Raw
        where
            $subject: $crate::api::export::Subject,
        {
            const { assert!(size_of::<F>() == 0) };
            // A closure that captures nothing has no bytes, so any aligned address holds one.
            let body = std::ptr::NonNull::<F>::dangling().as_ref();
            $crate::api::export::guard($subject, || body($($arg),*))
        }
        #[allow(non_camel_case_types)]
        unsafe fn typed<F: Fn($($arg),*) -> O, O: $crate::api::export::Reply, $($arg),*>(
            _signature: Option<unsafe extern "system" fn($($arg),*) -> O::Raw>,
            _body: F,
        ) -> ash::vk::PFN_vkVoidFunction
        where
            $subject: $crate::api::export::Subject,
        {
            Some(std::mem::transmute::<*const (), unsafe extern "system" fn()>(
                enter::<F, O, $($arg),*> as *const (),
            ))
        }
        typed(None::<ash::vk::$pfn>, |$($arg),*| $body)
    }};
}

pub(crate) use export;

/// Defines a module's table of entry points.
macro_rules! commands {
    ($table:ident: $($pfn:ident($($arg:ident),*) => $body:expr;)*) => {
        pub(crate) unsafe fn $table(name: &str) -> ash::vk::PFN_vkVoidFunction {
            $(if name == &stringify!($pfn)["PFN_".len()..] {
                return $crate::api::export::export!($pfn($($arg),*) => $body);
            })*
            None
        }
    };
}

/// Writes to `$out` an object made on every device by ash's `$create`, from `$info`.
macro_rules! create {
    ($device:ident, $out:ident, $create:ident, $destroy:ident, |$to:pat_param| $info:expr, $data:expr) => {
        $device
            .data()
            .replicate(
                $data,
                |member, $to| member.device.$create(&$info, None),
                |below, made| below.$destroy(made, None),
            )
            .map(|handle| *$out = handle)
    };
}

/// Destroys an object on every device by ash's `$destroy`.
macro_rules! destroy {
    ($device:ident, $handle:ident, $destroy:ident) => {{
        $device.data().destroy($handle, |below, handle| below.$destroy(handle, None));
    }};
}

/// A value that an entry point returns.
pub(crate) trait Reply {
    type Raw;
    fn raw(self) -> Self::Raw;
    fn after_panic() -> Self::Raw;
}

macro_rules! replies {
    ($($ty:ty => $after_panic:expr),*) => {$(
        impl Reply for $ty {
            type Raw = Self;
            fn raw(self) -> Self { self }
            fn after_panic() -> Self { $after_panic }
        }
    )*};
}
replies! {
    () => (),
    u64 => 0,
    vk::Bool32 => vk::FALSE,
    vk::Result => vk::Result::ERROR_UNKNOWN,
    vk::PFN_vkVoidFunction => None
}

impl Reply for VkResult<()> {
    type Raw = vk::Result;

    fn raw(self) -> vk::Result {
        self.err().unwrap_or(vk::Result::SUCCESS)
    }

    fn after_panic() -> vk::Result {
        vk::Result::ERROR_UNKNOWN
    }
}

/// What a command acts on. Many commands return nothing, so after a panic in one this object reports the
/// failure, at its next call that can.
pub(crate) trait Subject: Copy {
    unsafe fn fail(self) {}
}

/// An instance's commands return a result, or else concern only debug messages or a destruction.
impl Subject for vk::Instance {}
/// These are the first arguments of the commands that need no instance, which all return a result.
impl<T> Subject for *const T {}
impl<T> Subject for *mut T {}

impl Subject for vk::PhysicalDevice {
    unsafe fn fail(self) {
        self.data().instance.has_failed.store(true, Relaxed);
    }
}

impl Subject for vk::Device {
    unsafe fn fail(self) {
        self.data().scheduler.fail();
    }
}

impl Subject for vk::Queue {
    unsafe fn fail(self) {
        self.data().scheduler.fail();
    }
}

impl Subject for vk::CommandBuffer {
    unsafe fn fail(self) {
        self.data_mut().error = Some(vk::Result::ERROR_UNKNOWN);
    }
}

#[inline]
pub(crate) unsafe fn guard<O: Reply>(subject: impl Subject, body: impl FnOnce() -> O) -> O::Raw {
    catch_unwind(AssertUnwindSafe(body)).map(O::raw).unwrap_or_else(|_| {
        subject.fail();
        O::after_panic()
    })
}
