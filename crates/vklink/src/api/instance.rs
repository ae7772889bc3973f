//! Instances, and the enumeration of the group.

use ash::vk;

use crate::{
    hardware::extensions,
    objects::{
        enumeration::{destroy, groups},
        handle::Wrapped,
    },
    raw::fill,
};

commands! { commands:
    PFN_vkEnumerateInstanceVersion(out) => { *out = extensions::API_VERSION; vk::Result::SUCCESS };
    PFN_vkEnumerateInstanceLayerProperties(count, out) => fill(&[], count, out);
    PFN_vkDestroyInstance(instance, _alloc) => destroy(instance);
    PFN_vkEnumeratePhysicalDevices(instance, count, out) => fill(&instance.data().physical, count, out);
    PFN_vkEnumeratePhysicalDeviceGroups(instance, count, out) => groups(instance.data(), count, out);
}
