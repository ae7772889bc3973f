//! What becomes of a Vulkan function that has no hook.
//!
//! Most go straight to the driver. One that could be given a handle of ours, or that would act behind the
//! engine's back, is *refused*: calling it fails the device, with an error that names it. Each of those
//! needs a feature or an extension that the device is not opened with, or a swapchain.

use std::sync::OnceLock;

use ash::vk::{self, Handle};
use parking_lot::Mutex;

use super::{
    command_list::Recording,
    hook::unexpected,
    interceptor::{Interceptor, with_device, with_queue},
};

/// Parts of the names of the refused functions, beside all commands and all that take a queue.
const REFUSED: [&str; 3] = ["Swapchain", "AcquireNextImage", "RayTracing"];

/// The names behind the refusals, in the order in which they were first asked for.
static NAMES: [OnceLock<String>; 256] = [const { OnceLock::new() }; 256];

pub fn is_refused(name: &str) -> bool {
    name.starts_with("vkCmd")
        || name.starts_with("vkQueue")
        || REFUSED.iter().any(|part| name.contains(part))
}

/// A function for a refused name. It is called with that name's arguments, of which it reads only the first.
/// As in the Vulkan loader's own trampolines, that needs a convention in which the caller removes them.
pub fn refusal(name: &str) -> vk::PFN_vkVoidFunction {
    type Function = unsafe extern "system" fn(usize) -> vk::Result;
    macro_rules! table {
        ($($digit:literal)*) => { table!(@rows [$($digit)*] $($digit)*) };
        (@rows $all:tt $($row:literal)*) => { [$(table!(@row $row $all)),*] };
        (@row $row:literal [$($column:literal)*]) => { [$(refuse::<$row, $column> as Function),*] };
    }
    static FUNCTIONS: [[Function; 16]; 16] = table!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
    static NAMING: Mutex<()> = Mutex::new(());
    if cfg!(all(windows, target_arch = "x86")) {
        return None;
    }
    let _naming = NAMING.lock();
    let at = NAMES.iter().position(|slot| slot.get_or_init(|| name.to_owned()) == name)?;
    // SAFETY: Vulkan's callers cast it to the name's type, whose first argument is a dispatchable handle.
    Some(unsafe {
        std::mem::transmute::<Function, unsafe extern "system" fn()>(FUNCTIONS[at / 16][at % 16])
    })
}

unsafe extern "system" fn refuse<const ROW: usize, const COLUMN: usize>(
    handle: usize,
) -> vk::Result {
    let name = NAMES[16 * ROW + COLUMN].get().map_or("a function", String::as_str);
    // SAFETY: the caller gives the first argument of the function with this name.
    unsafe { fail(name, handle as u64) }
}

/// # Safety
/// `handle` must be a valid first argument of the named function.
unsafe fn fail(name: &'static str, handle: u64) -> vk::Result {
    let body = |interceptor: &std::sync::Arc<Interceptor>| {
        interceptor.fail(unexpected(name));
        vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
    };
    if name.starts_with("vkCmd") {
        // SAFETY: every command buffer of this device is a list, and Vulkan's callers have its pool to
        // themselves.
        unsafe { Recording::of(Handle::from_raw(handle)) }.expect(false, name);
        vk::Result::SUCCESS
    } else if name.starts_with("vkQueue") {
        with_queue(Handle::from_raw(handle), body)
    } else {
        with_device(Handle::from_raw(handle), body)
    }
}

/// Whether a function that wgpu-hal calls is known to be safe with the driver. It names no handle of ours,
/// or only one that the driver has too.
pub fn is_harmless(stem: &str) -> bool {
    const MADE_AND_DESTROYED: &str = "DebugUtilsMessenger Device Fence Instance PipelineCache \
        PipelineLayout QueryPool Sampler";
    const OTHERS: &str = "GetMemoryFdProperties GetMemoryWin32HandleProperties FlushMappedMemoryRanges InvalidateMappedMemoryRanges \
        GetAccelerationStructureBuildSizes GetAccelerationStructureDeviceAddress \
        GetDeviceQueue GetImageMemoryRequirements GetPipelineCacheData \
        GetFenceStatus ResetFences";
    let object = stem.strip_prefix("Create").or(stem.strip_prefix("Destroy"));
    MADE_AND_DESTROYED.split_whitespace().any(|it| Some(it) == object)
        || OTHERS.split_whitespace().any(|it| it == stem)
        || stem.starts_with("Enumerate")
        || stem.starts_with("GetPhysicalDevice")
        // These need instance extensions that wgpu is not given.
        || ["Display", "Android", "Metal"].iter().any(|part| stem.contains(part))
}
