//! Choosing the machine's GPUs that a group is built on.

use std::ffi::c_char;

use ash::{prelude::VkResult, vk};

use super::{extensions, families};
use crate::{Config, Devices, Error, MAX_DEVICES};

/// One of the machine's GPUs, described so that it can be found again in a new instance.
#[derive(Clone)]
pub(crate) struct Gpu {
    driver: ash::Entry,
    position: usize,
    pub name: String,
    /// The driver draws on the CPU.
    pub is_software: bool,
    pub families: Vec<vk::QueueFamilyProperties>,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    pub import_alignment: u64,
    pub instance_extensions: Vec<vk::ExtensionProperties>,
    pub device_extensions: Vec<vk::ExtensionProperties>,
}

/// A driver instance that serves one device. Sharing an instance would make lavapipe's devices
/// take turns.
pub(crate) struct Connection {
    pub driver: ash::Entry,
    pub instance: ash::Instance,
    pub physical: vk::PhysicalDevice,
}

impl Connection {
    unsafe fn open(driver: &ash::Entry, extensions: &[*const c_char]) -> VkResult<Self> {
        let application = vk::ApplicationInfo::default()
            .engine_name(c"vklink")
            .api_version(extensions::API_VERSION);
        let info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_extension_names(extensions);
        let instance = driver.create_instance(&info, None)?;
        Ok(Self { driver: driver.clone(), instance, physical: vk::PhysicalDevice::null() })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: every device and surface made from the instance keeps this connection alive.
        unsafe { self.instance.destroy_instance(None) }
    }
}

impl Gpu {
    pub unsafe fn connect(&self, extensions: &[*const c_char]) -> VkResult<Connection> {
        let mut connection = Connection::open(&self.driver, extensions)?;
        let all = connection.instance.enumerate_physical_devices()?;
        connection.physical =
            *all.get(self.position).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
        Ok(connection)
    }
}

#[derive(Clone)]
struct Candidate {
    name: String,
    /// Lower is better.
    class: u8,
    /// Vendor, device and driver version.
    model: [u32; 3],
    missing: Option<&'static str>,
}

/// The GPU under each device of the group.
pub(crate) fn select(drivers: &[ash::Entry], config: &Config) -> Result<Vec<Gpu>, Error> {
    if let Devices::Virtual(count) = config.devices {
        config.check(count as usize)?;
    }
    let mut found = Vec::new();
    let mut cause = "no driver lists a GPU".to_owned();
    for driver in drivers {
        // SAFETY: the calls are queries on an instance that `survey` itself owns.
        match unsafe { survey(driver, config) } {
            Ok(gpus) => found.extend(gpus),
            Err(error) => cause = error.to_string(),
        }
    }
    if found.is_empty() {
        return Err(Error::NoDriver(cause));
    }
    let (candidates, gpus): (Vec<_>, Vec<_>) = found.into_iter().unzip();
    let chosen = choose(&candidates, config.devices)?;
    config.check(chosen.len())?;
    Ok(chosen.into_iter().map(|index| gpus[index].clone()).collect())
}

fn choose(all: &[Candidate], devices: Devices) -> Result<Vec<usize>, Error> {
    let mut ranked: Vec<usize> = (0..all.len()).collect();
    ranked.sort_by_key(|&i| (all[i].missing.is_some(), all[i].class));
    let chosen = match devices {
        Devices::Virtual(count) => vec![ranked[0]; count as usize],
        Devices::Linked => {
            let like = |&i: &usize| -> Vec<usize> {
                (0..all.len()).filter(|&j| all[j].model == all[i].model).take(MAX_DEVICES).collect()
            };
            ranked.iter().map(like).find(|set| set.len() > 1).ok_or_else(|| {
                // A software driver beside one real GPU does not make it a machine with two.
                let real: Vec<_> = all.iter().filter(|gpu| gpu.class < SOFTWARE).collect();
                let describe =
                    |gpu: &&Candidate| format!("{} (driver {:#x})", gpu.name, gpu.model[2]);
                match real.len() {
                    0 | 1 => Error::LoneGpu(all[ranked[0]].name.clone()),
                    _ => Error::DifferentGpus(
                        real.iter().map(describe).collect::<Vec<_>>().join(", "),
                    ),
                }
            })?
        }
    };
    match chosen.iter().find_map(|&i| Some((&all[i].name, all[i].missing?))) {
        Some((gpu, missing)) => Err(Error::Unsuitable { gpu: gpu.clone(), missing }),
        None => Ok(chosen),
    }
}

const SOFTWARE: u8 = 3;

unsafe fn survey(driver: &ash::Entry, config: &Config) -> VkResult<Vec<(Candidate, Gpu)>> {
    let connection = Connection::open(driver, &[])?;
    let instance = &connection.instance;
    let instance_extensions =
        extensions::of_instance(driver.enumerate_instance_extension_properties(None)?);
    let mut found = Vec::new();
    for (position, physical) in instance.enumerate_physical_devices()?.into_iter().enumerate() {
        let properties = instance.get_physical_device_properties(physical);
        let offered = instance.enumerate_device_extension_properties(physical)?;
        let families = instance.get_physical_device_queue_family_properties(physical);
        let missing = [
            (properties.api_version >= extensions::API_VERSION, "Vulkan 1.3"),
            (
                extensions::has(&offered, ash::ext::external_memory_host::NAME),
                "VK_EXT_external_memory_host",
            ),
            (families::can_draw(&families), "a queue for both graphics and compute"),
        ]
        .into_iter()
        .find_map(|(present, what)| (!present).then_some(what));
        let mut host = vk::PhysicalDeviceExternalMemoryHostPropertiesEXT::default();
        if missing.is_none() {
            instance.get_physical_device_properties2(
                physical,
                &mut vk::PhysicalDeviceProperties2::default().push_next(&mut host),
            );
        }
        let candidate = Candidate {
            name: properties
                .device_name_as_c_str()
                .unwrap_or(c"a GPU")
                .to_string_lossy()
                .into_owned(),
            class: match properties.device_type {
                vk::PhysicalDeviceType::DISCRETE_GPU => 0,
                vk::PhysicalDeviceType::INTEGRATED_GPU => 1,
                vk::PhysicalDeviceType::CPU => SOFTWARE,
                _ => 2,
            },
            model: [properties.vendor_id, properties.device_id, properties.driver_version],
            missing,
        };
        let gpu = Gpu {
            driver: driver.clone(),
            position,
            name: candidate.name.clone(),
            is_software: candidate.class == SOFTWARE,
            families,
            memory: instance.get_physical_device_memory_properties(physical),
            import_alignment: host.min_imported_host_pointer_alignment.max(4096),
            instance_extensions: instance_extensions.clone(),
            device_extensions: extensions::of_device(offered, config.full_screen_exclusive),
        };
        found.push((candidate, gpu));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gpu(name: &str, class: u8, device: u32) -> Candidate {
        Candidate { name: name.into(), class, model: [1, device, 7], missing: None }
    }

    #[test]
    fn linking_takes_the_identical_gpus_and_virtual_the_best() {
        let all =
            [gpu("soft", SOFTWARE, 0), gpu("small", 1, 1), gpu("big", 0, 2), gpu("big", 0, 2)];
        assert_eq!(choose(&all, Devices::Linked), Ok(vec![2, 3]));
        assert_eq!(choose(&all, Devices::Virtual(3)), Ok(vec![2, 2, 2]));
    }

    #[test]
    fn each_refusal_names_its_cause() {
        let refusal = |all: &[Candidate]| choose(all, Devices::Linked).unwrap_err().to_string();
        assert!(
            refusal(&[gpu("soft", SOFTWARE, 0), gpu("big", 0, 2)]).contains("big is the only one")
        );
        assert!(
            refusal(&[gpu("small", 1, 1), gpu("big", 0, 2)])
                .contains("differ: small (driver 0x7), big")
        );
        let old = Candidate { missing: Some("VK_EXT_external_memory_host"), ..gpu("old", 0, 3) };
        assert!(
            refusal(&[old.clone(), old])
                .contains("old cannot join a group: it lacks VK_EXT_external_memory_host")
        );
    }
}
