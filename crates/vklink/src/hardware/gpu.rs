//! The machine's GPUs, and a connection to one.

use std::ffi::CStr;

use ash::{prelude::VkResult, vk};

use super::{extensions, families, quirks::Quirks};
use crate::Error;

/// What tells a GPU from the others, whatever their order in a list.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Identity {
    pub name: String,
    pub uuid: [u8; vk::UUID_SIZE],
    /// Domain, bus, device and function.
    pub pci: Option<[u32; 4]>,
    /// Windows's number for the adapter.
    pub luid: Option<[u8; vk::LUID_SIZE]>,
    /// The driver's name and version.
    pub driver: String,
    pub driver_id: vk::DriverId,
}

/// The kind of GPU, in order of preference.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    #[default]
    Discrete,
    Integrated,
    Other,
    Software,
}

/// What is known of a GPU when the group's members are chosen.
#[derive(Clone, Default)]
pub(crate) struct Candidate {
    pub identity: Identity,
    pub class: Class,
    /// What keeps it from drawing in a group.
    pub missing: Option<&'static str>,
    /// The GPU can show other GPUs' pictures, which takes fewer features than drawing does.
    pub can_show: bool,
}

/// One of the machine's GPUs, described so that it can be found again in a new instance.
#[derive(Clone)]
pub(crate) struct Gpu {
    driver: ash::Entry,
    pub candidate: Candidate,
    /// How many before it have the same identity, as copies of a software driver do.
    twin: usize,
    pub limits: vk::PhysicalDeviceLimits,
    pub features: (vk::PhysicalDeviceFeatures, vk::PhysicalDeviceVulkan12Features<'static>),
    /// Vendor, device and driver version.
    pub model: [u32; 3],
    pub quirks: Quirks,
    pub families: Vec<vk::QueueFamilyProperties>,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    /// `None` if the driver cannot import host memory.
    pub import_alignment: Option<u64>,
    pub instance_extensions: Vec<vk::ExtensionProperties>,
    pub device_extensions: Vec<vk::ExtensionProperties>,
}

/// A driver instance that serves one device. Sharing an instance would make lavapipe's devices
/// take turns.
pub(crate) struct Connection {
    pub driver: ash::Entry,
    pub instance: ash::Instance,
    pub physical: vk::PhysicalDevice,
    pub has_labels: bool,
}

impl Connection {
    unsafe fn open(driver: &ash::Entry, names: &[&CStr]) -> VkResult<Self> {
        let extensions: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
        let application = vk::ApplicationInfo::default()
            .engine_name(c"vklink")
            .api_version(extensions::API_VERSION);
        let info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_extension_names(&extensions);
        let instance = driver.create_instance(&info, None)?;
        let has_labels = names.contains(&ash::ext::debug_utils::NAME);
        Ok(Self {
            driver: driver.clone(),
            instance,
            physical: vk::PhysicalDevice::null(),
            has_labels,
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: every device and surface made from the instance keeps this connection alive.
        unsafe { self.instance.destroy_instance(None) }
    }
}

impl Gpu {
    pub fn name(&self) -> &str {
        &self.candidate.identity.name
    }

    /// Enables those of `extensions` that its driver has.
    pub unsafe fn connect(&self, extensions: &[&CStr]) -> VkResult<Connection> {
        let own = extensions.iter().filter(|name| extensions::has(&self.instance_extensions, name));
        let own: Vec<_> = own.copied().collect();
        let mut connection = Connection::open(&self.driver, &own)?;
        let instance = &connection.instance;
        let is_it =
            |&gpu: &_| identify(instance, gpu).is_ok_and(|it| it == self.candidate.identity);
        let found = instance.enumerate_physical_devices()?.into_iter().filter(is_it).nth(self.twin);
        connection.physical = found.ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
        Ok(connection)
    }
}

/// Every GPU of these drivers, once for each driver and the best first, in an order that does not depend on the drivers'.
pub(crate) fn list(drivers: &[ash::Entry]) -> Result<Vec<Gpu>, Error> {
    let (mut found, mut cause) = (Vec::new(), "no driver lists a GPU".to_owned());
    for driver in drivers {
        // SAFETY: the calls are queries on an instance that `survey` itself owns.
        match unsafe { survey(driver) } {
            Ok(gpus) => found.extend(gpus),
            Err(error) => cause = error.to_string(),
        }
    }
    found.sort_by_cached_key(|gpu| {
        let Identity { name, pci, driver, uuid, .. } = gpu.candidate.identity.clone();
        (gpu.candidate.class, pci, name, driver, uuid)
    });
    // The loader lists a GPU once for each manifest of its driver (Vulkan-Loader#493). Each copy of a
    // software driver, though, has threads of its own to draw with.
    found.dedup_by(|again, first| {
        again.candidate.class != Class::Software
            && again.candidate.identity == first.candidate.identity
    });
    if found.is_empty() { Err(Error::NoDriver(cause)) } else { Ok(found) }
}

unsafe fn identify(instance: &ash::Instance, physical: vk::PhysicalDevice) -> VkResult<Identity> {
    let offered = instance.enumerate_device_extension_properties(physical)?;
    let has_address = extensions::has(&offered, ash::ext::pci_bus_info::NAME);
    let basic = instance.get_physical_device_properties(physical);
    let (mut id, mut driver, mut bus) = (
        vk::PhysicalDeviceIDProperties::default(),
        vk::PhysicalDeviceDriverProperties::default(),
        vk::PhysicalDevicePCIBusInfoPropertiesEXT::default(),
    );
    if basic.api_version >= vk::API_VERSION_1_2 {
        let all =
            vk::PhysicalDeviceProperties2::default().push_next(&mut id).push_next(&mut driver);
        let mut all = if has_address { all.push_next(&mut bus) } else { all };
        instance.get_physical_device_properties2(physical, &mut all);
    }
    let text = |name: Result<&CStr, _>| name.unwrap_or_default().to_string_lossy().into_owned();
    let driver_id = driver.driver_id;
    let driver = [driver.driver_name_as_c_str(), driver.driver_info_as_c_str()].map(text);
    Ok(Identity {
        name: text(basic.device_name_as_c_str()),
        uuid: id.device_uuid,
        pci: has_address.then_some([bus.pci_domain, bus.pci_bus, bus.pci_device, bus.pci_function]),
        luid: (id.device_luid_valid != vk::FALSE).then_some(id.device_luid),
        driver: driver.join(" ").trim().to_owned(),
        driver_id,
    })
}

unsafe fn survey(driver: &ash::Entry) -> VkResult<Vec<Gpu>> {
    let connection = Connection::open(driver, &[])?;
    let instance = &connection.instance;
    let instance_extensions =
        extensions::of_instance(driver.enumerate_instance_extension_properties(None)?);
    let mut found: Vec<Gpu> = Vec::new();
    for physical in instance.enumerate_physical_devices()? {
        let properties = instance.get_physical_device_properties(physical);
        let identity = identify(instance, physical)?;
        let quirks = Quirks::of(&properties, identity.driver_id);
        let mut offered = instance.enumerate_device_extension_properties(physical)?;
        if quirks.breaks_robustness2 {
            offered.retain(|it| it.extension_name_as_c_str() != Ok(ash::ext::robustness2::NAME));
        }
        let families = instance.get_physical_device_queue_family_properties(physical);
        let missing = [
            (properties.api_version >= extensions::API_VERSION, "Vulkan 1.3"),
            (families::can_draw(&families), "a queue for both graphics and compute"),
        ]
        .into_iter()
        .find_map(|(present, what)| (!present).then_some(what));
        // Timeline semaphores are core from here on.
        let can_copy =
            properties.api_version >= vk::API_VERSION_1_2 && families::can_draw(&families);
        let can_show = can_copy && extensions::has(&offered, ash::khr::swapchain::NAME);
        let imports = extensions::has(&offered, ash::ext::external_memory_host::NAME);
        let mut host = vk::PhysicalDeviceExternalMemoryHostPropertiesEXT::default();
        let mut newer = vk::PhysicalDeviceVulkan12Features::default();
        if can_copy {
            let mut all = vk::PhysicalDeviceFeatures2::default().push_next(&mut newer);
            instance.get_physical_device_features2(physical, &mut all);
            if imports {
                let mut all = vk::PhysicalDeviceProperties2::default().push_next(&mut host);
                instance.get_physical_device_properties2(physical, &mut all);
            }
        }
        let class = match properties.device_type {
            vk::PhysicalDeviceType::DISCRETE_GPU => Class::Discrete,
            vk::PhysicalDeviceType::INTEGRATED_GPU => Class::Integrated,
            vk::PhysicalDeviceType::CPU => Class::Software,
            _ => Class::Other,
        };
        found.push(Gpu {
            driver: driver.clone(),
            twin: found.iter().filter(|other| other.candidate.identity == identity).count(),
            candidate: Candidate { identity, class, missing, can_show },
            quirks,
            limits: properties.limits,
            features: (instance.get_physical_device_features(physical), newer),
            model: [properties.vendor_id, properties.device_id, properties.driver_version],
            families,
            memory: instance.get_physical_device_memory_properties(physical),
            import_alignment: (imports && can_copy && imports_buffers(instance, physical))
                .then_some(host.min_imported_host_pointer_alignment),
            instance_extensions: instance_extensions.clone(),
            device_extensions: offered,
        });
    }
    Ok(found)
}

/// SwiftShader has the extension for host memory, but says that no buffer may be in it.
unsafe fn imports_buffers(instance: &ash::Instance, physical: vk::PhysicalDevice) -> bool {
    let info = vk::PhysicalDeviceExternalBufferInfo::default()
        .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST)
        .handle_type(vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT);
    let mut found = vk::ExternalBufferProperties::default();
    instance.get_physical_device_external_buffer_properties(physical, &info, &mut found);
    let features = found.external_memory_properties.external_memory_features;
    features.contains(vk::ExternalMemoryFeatureFlags::IMPORTABLE)
}
