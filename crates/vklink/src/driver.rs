//! The crate as a driver (an ICD) under the system's loader, which the launcher arranges.
//!
//! The loader's settings are process-wide and name vklink, so the real drivers are opened directly.

use std::{ffi::c_char, sync::OnceLock};

use ash::vk;

use crate::{
    Config, Devices, Error, Link,
    api::{export, lookup},
    config::bad,
    raw,
};

/// The loader interface from which a driver owns its surfaces and takes any API version.
const INTERFACE: u32 = 5;

fn link() -> Option<&'static Link> {
    static LINK: OnceLock<Option<Link>> = OnceLock::new();
    LINK.get_or_init(|| open().inspect_err(|error| raw::say(format_args!("{error}"))).ok()).as_ref()
}

fn open() -> Result<Link, Error> {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let mut config = Config::new(match variable("VKLINK_DEVICES").as_str() {
        "linked" => Devices::Linked,
        count => Devices::Virtual(
            count.parse().map_err(|_| bad("VKLINK_DEVICES", count, "1 to 8, or linked"))?,
        ),
    });
    config.gpus = variable("VKLINK_GPUS").split_terminator(',').map(String::from).collect();
    config.topology = variable("VKLINK_TOPOLOGY").parse()?;
    // The loader and the validation layer know this extension's commands only on Windows.
    config.full_screen_exclusive = cfg!(windows);
    let libraries = std::env::var_os("VKLINK_DRIVERS").unwrap_or_default();
    // SAFETY: these libraries are the Vulkan drivers that the loader would have opened.
    let drivers =
        std::env::split_paths(&libraries).filter_map(|path| unsafe { open_driver(&path) });
    Link::over(drivers.collect(), config.with_env()?)
}

unsafe fn open_driver(path: &std::path::Path) -> Option<ash::Entry> {
    let library = Box::leak(Box::new(libloading::Library::new(path).ok()?));
    let negotiate = library
        .get::<unsafe extern "system" fn(&mut u32) -> vk::Result>(
            b"vk_icdNegotiateLoaderICDInterfaceVersion",
        )
        .ok()?;
    let mut version = INTERFACE;
    (negotiate(&mut version) == vk::Result::SUCCESS && version == INTERFACE).then_some(())?;
    let get_instance_proc_addr = *library.get(b"vk_icdGetInstanceProcAddr").ok()?;
    Some(ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr }))
}

#[unsafe(export_name = "vk_icdNegotiateLoaderICDInterfaceVersion")]
unsafe extern "system" fn negotiate(version: *mut u32) -> vk::Result {
    export::guard(version, || {
        *version = (*version).min(INTERFACE);
        link().map(drop).ok_or(vk::Result::ERROR_INCOMPATIBLE_DRIVER)
    })
}

#[unsafe(export_name = "vk_icdGetInstanceProcAddr")]
unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    export::guard(instance, || link()?.get_instance_proc_addr()(instance, name))
}

#[unsafe(export_name = "vk_icdGetPhysicalDeviceProcAddr")]
unsafe extern "system" fn get_physical_device_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    export::guard(instance, || lookup::physical_device_command(raw::name(name)?))
}
