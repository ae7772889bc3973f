//! Finding device groups, and choosing one.

use std::{collections::BTreeSet, ffi::CStr, sync::Arc};

use ash::{khr, vk};
use device_group_plan::{
    DeviceGroupError, DeviceSelection, DeviceSource, MAX_DEVICES, Topology,
    layout::{Areas, full},
};
use glam::UVec2;
use parking_lot::Mutex;

use super::{During, Result, families::Families, identity::Identity, lists, monitors};

/// Timeline semaphores are core from here on.
const OLDEST_VERSION: u32 = vk::API_VERSION_1_2;
const NEWEST_VERSION: u32 = vk::API_VERSION_1_3;
pub(crate) const PRESENT_WAIT: [&CStr; 2] = [khr::present_id::NAME, khr::present_wait::NAME];

/// A Vulkan instance, on the system's drivers or on `vklink`.
pub struct Instance {
    /// The entry points that it was made with.
    pub entry: ash::Entry,
    /// The instance itself.
    pub raw: ash::Instance,
    /// The version of Vulkan that it was made for.
    pub version: u32,
    /// Those that are enabled.
    pub extensions: Vec<&'static CStr>,
    /// Where its groups come from.
    pub source: DeviceSource,
    link: Option<vklink::Link>,
    /// What the game goes without on this instance's groups.
    pub losses: Mutex<Vec<String>>,
}

impl Instance {
    /// Makes the instance that has the selected devices.
    pub fn new(selection: DeviceSelection) -> Result<Arc<Self>> {
        Self::on(selection, None)
    }

    /// The one place that knows whether the entry points are the system's or `vklink`'s. Virtual
    /// devices are made on the GPU of this name.
    pub fn on(selection: DeviceSelection, gpu: Option<&str>) -> Result<Arc<Self>> {
        let link = |devices, topology: Topology, gpus: &[&str]| {
            let mut config = vklink::Config::new(devices);
            config.topology = match topology {
                Topology::Peer => vklink::Topology::Peer,
                Topology::Wall => vklink::Topology::Wall,
                _ => vklink::Topology::Bridge,
            };
            config.gpus = gpus.iter().map(|&gpu| gpu.to_owned()).collect();
            let config =
                if device_group_plan::env::is_ignored() { Ok(config) } else { config.with_env() };
            config.and_then(vklink::Link::new).map(Some).map_err(|error| match error {
                vklink::Error::NoDriver(cause) => DeviceGroupError::NoDriver(cause),
                other => DeviceGroupError::Link(other.to_string()),
            })
        };
        let (source, link) = match selection {
            DeviceSelection::Linked => {
                (DeviceSource::Linked, link(vklink::Devices::Linked, Topology::Bridge, &[])?)
            }
            DeviceSelection::LinkedOnly(gpus) => {
                let gpus: Vec<_> = gpus.split(',').collect();
                (DeviceSource::Linked, link(vklink::Devices::Linked, Topology::Bridge, &gpus)?)
            }
            DeviceSelection::Virtual { count, topology } => (
                DeviceSource::Virtual,
                link(vklink::Devices::Virtual(count), topology, gpu.as_slice())?,
            ),
            _ => (DeviceSource::Hardware, None),
        };
        let no_driver =
            |cause: &dyn std::fmt::Display| DeviceGroupError::NoDriver(cause.to_string());
        let entry = match &link {
            Some(link) => link.entry(),
            // SAFETY: loading the system's Vulkan library runs only its own initialisers.
            None => unsafe { ash::Entry::load() }.map_err(|error| no_driver(&error))?,
        };

        // SAFETY: the calls take no handles, and every pointer outlives its call.
        unsafe {
            let offered = entry
                .enumerate_instance_extension_properties(None)
                .map_err(|error| no_driver(&error))?;
            let mut extensions = vec![
                khr::surface::NAME,
                khr::xlib_surface::NAME,
                khr::xcb_surface::NAME,
                khr::wayland_surface::NAME,
                khr::win32_surface::NAME,
                khr::get_surface_capabilities2::NAME,
                khr::get_physical_device_properties2::NAME,
                ash::ext::debug_utils::NAME,
                ash::ext::swapchain_colorspace::NAME,
            ];
            extensions.retain(|name| lists(&offered, name));
            let names: Vec<_> = extensions.iter().map(|name| name.as_ptr()).collect();
            let version = entry
                .try_enumerate_instance_version()
                .ok()
                .flatten()
                .unwrap_or(vk::API_VERSION_1_0)
                .min(NEWEST_VERSION);
            if version < OLDEST_VERSION {
                return Err(DeviceGroupError::Unsupported("the Vulkan loader is older than 1.2"));
            }
            let application = vk::ApplicationInfo::default()
                .engine_name(c"bevy_device_group")
                .api_version(version);
            let info = vk::InstanceCreateInfo::default()
                .application_info(&application)
                .enabled_extension_names(&names);
            let raw = entry.create_instance(&info, None).map_err(|error| no_driver(&error))?;
            Ok(Arc::new(Self {
                entry,
                raw,
                version,
                extensions,
                source,
                link,
                losses: Mutex::default(),
            }))
        }
    }

    /// What the group and its weaker members cost the game. The list grows while the group runs.
    pub fn notes(&self) -> Vec<String> {
        let of_link = self.link.iter().flat_map(vklink::Link::notes);
        self.losses.lock().iter().cloned().chain(of_link).collect()
    }

    /// Says which GPU each monitor is plugged into. A hardware group's driver knows that itself.
    pub fn set_displays(&self, displays: &[(String, String)]) -> Result<()> {
        let mut link = self.link.iter();
        link.try_for_each(|link| link.set_displays(displays)).map_err(monitors::wrong_displays)
    }

    /// Says which monitor a Wayland window is on.
    ///
    /// # Safety
    /// The surface must be of this instance, and alive.
    pub(crate) unsafe fn set_monitor(&self, surface: vk::SurfaceKHR, name: &str) {
        // SAFETY: the instance was made through the link's entry points, and the caller's surface with it.
        self.link.iter().for_each(|link| unsafe { link.set_monitor(surface, name) });
    }

    /// The group that `selection` asks for, or an error that says why there is none.
    pub fn select(self: &Arc<Self>, selection: DeviceSelection) -> Result<Group> {
        let mut groups = self.groups()?.into_iter();
        let best = match selection {
            DeviceSelection::Single => groups
                .min_by_key(|it| (!it.has_swapchains, it.rank()))
                .map(Group::first_device_alone),
            _ => groups.next(),
        };
        best.ok_or(DeviceGroupError::Unsupported("no GPU has Vulkan 1.2 and a graphics queue"))
    }

    /// Says so if the machine has GPUs that only `linked` would use together.
    pub fn suggest_linking(self: &Arc<Self>) {
        let groups = self.groups().unwrap_or_default();
        // `linked` would leave out an integrated GPU beside a discrete one.
        let best = groups.iter().map(Group::rank).min();
        let linkable = groups.iter().filter(|it| !it.is_software() && Some(it.rank()) == best);
        // A GPU whose driver is installed twice is listed twice.
        let count = BTreeSet::from_iter(linkable.map(|it| it.identities[0].uuid)).len();
        if count > 1 && groups.iter().all(|group| group.devices.len() == 1) {
            tracing::info!(
                "this machine has {count} GPUs and one is in use; DEVICE_GROUP_DEVICES=linked uses them together"
            );
        }
    }

    /// Every group that can draw, the best first.
    pub fn groups(self: &Arc<Self>) -> Result<Vec<Group>> {
        let raw = &self.raw;
        // SAFETY: the instance is alive, and the list has the length that it asked for.
        let listed = unsafe {
            let count = raw
                .enumerate_physical_device_groups_len()
                .map_err(|error| DeviceGroupError::NoDriver(error.to_string()))?;
            let mut listed = vec![vk::PhysicalDeviceGroupProperties::default(); count];
            raw.enumerate_physical_device_groups(&mut listed)
                .during("vkEnumeratePhysicalDeviceGroups")?;
            listed
        };
        if listed.is_empty() {
            return Err(DeviceGroupError::NoDriver("no driver lists a GPU".into()));
        }
        let mut groups: Vec<Group> =
            listed.iter().filter_map(|group| Group::new(self, group)).collect();
        groups.sort_by_key(|group| {
            (!group.has_swapchains, std::cmp::Reverse(group.devices.len()), group.rank())
        });
        Ok(groups)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: every device and surface holds its instance.
        unsafe { self.raw.destroy_instance(None) }
    }
}

/// Physical devices that can form one logical device. Each reports what all can do.
#[derive(Clone)]
pub struct Group {
    /// The instance that lists it.
    pub instance: Arc<Instance>,
    /// In the order of their indices in a device mask.
    pub devices: Vec<vk::PhysicalDevice>,
    /// Each device's name.
    pub names: Vec<String>,
    /// What tells each device from other GPUs of the machine.
    pub identities: Vec<Identity>,
    /// The first device's properties.
    pub properties: vk::PhysicalDeviceProperties,
    /// The first device's heaps and memory types.
    pub memory: vk::PhysicalDeviceMemoryProperties,
    /// The first device's queue families.
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    /// Each device's nanoseconds in a tick.
    pub timestamp_periods: Vec<f32>,
    /// Its devices differ in model or driver, and so round differently.
    pub is_mixed: bool,
    /// It has `VK_KHR_swapchain`.
    pub has_swapchains: bool,
    /// It has `VK_EXT_full_screen_exclusive`.
    pub full_screen_exclusive: bool,
    /// It has `VK_KHR_present_wait`, and the present ids that go with that.
    pub present_wait: bool,
}

impl Group {
    fn new(instance: &Arc<Instance>, listed: &vk::PhysicalDeviceGroupProperties) -> Option<Self> {
        let devices: Vec<_> =
            listed.physical_devices_as_slice().iter().copied().take(MAX_DEVICES).collect();
        let (raw, first) = (&instance.raw, *devices.first()?);
        // SAFETY: these are queries on physical devices that the instance has just listed.
        unsafe {
            let properties = raw.get_physical_device_properties(first);
            let extensions = raw.enumerate_device_extension_properties(first).ok()?;
            let queue_families = raw.get_physical_device_queue_family_properties(first);
            let all: Vec<_> =
                devices.iter().map(|&it| raw.get_physical_device_properties(it)).collect();
            let name = |device: &vk::PhysicalDeviceProperties| {
                device.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned()
            };
            let model =
                |it: &vk::PhysicalDeviceProperties| (it.vendor_id, it.device_id, it.driver_version);
            let usable = properties.api_version >= OLDEST_VERSION
                && Families::choose(&queue_families).is_some();
            let has_swapchains = instance.extensions.contains(&khr::surface::NAME)
                && lists(&extensions, khr::swapchain::NAME);
            let mut ids = vk::PhysicalDevicePresentIdFeaturesKHR::default();
            let mut waits = vk::PhysicalDevicePresentWaitFeaturesKHR::default();
            if usable && has_swapchains && PRESENT_WAIT.iter().all(|it| lists(&extensions, it)) {
                let all = vk::PhysicalDeviceFeatures2::default();
                raw.get_physical_device_features2(
                    first,
                    &mut all.push_next(&mut ids).push_next(&mut waits),
                );
            }
            usable.then(|| Self {
                present_wait: ids.present_id & waits.present_wait != vk::FALSE,
                instance: instance.clone(),
                names: all.iter().map(name).collect(),
                identities: devices.iter().map(|&it| Identity::of(raw, it)).collect(),
                properties,
                memory: raw.get_physical_device_memory_properties(first),
                queue_families,
                timestamp_periods: all.iter().map(|it| it.limits.timestamp_period).collect(),
                is_mixed: all.iter().any(|it| model(it) != model(&properties)),
                has_swapchains,
                full_screen_exclusive: has_swapchains
                    && lists(&extensions, ash::ext::full_screen_exclusive::NAME)
                    && instance.extensions.contains(&khr::get_surface_capabilities2::NAME),
                devices,
            })
        }
    }

    fn first_device_alone(mut self) -> Self {
        self.devices.truncate(1);
        self.names.truncate(1);
        self.identities.truncate(1);
        self
    }

    /// The render areas for a pass that clears, whose attachments have this size. They may be wider than
    /// `areas`, so a device must hold nothing of value outside its own, and scissors must keep it there.
    pub fn areas_for_clearing(&self, mut areas: Areas, size: UVec2) -> Areas {
        for device in areas.mask.iter() {
            if self.identities.get(device).is_some_and(Identity::clears_fast_only_if_whole) {
                areas.rects[device] = full(size);
            }
        }
        areas
    }

    /// The group's place in the order of preference. Lower is better.
    fn rank(&self) -> u8 {
        match self.properties.device_type {
            vk::PhysicalDeviceType::DISCRETE_GPU => 0,
            vk::PhysicalDeviceType::INTEGRATED_GPU => 1,
            vk::PhysicalDeviceType::CPU => 3,
            _ => 2,
        }
    }

    /// Whether its devices are software rasterisers.
    pub fn is_software(&self) -> bool {
        self.properties.device_type == vk::PhysicalDeviceType::CPU
    }
}
