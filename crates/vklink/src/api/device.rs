//! The logical device and its queues.

use crate::objects::device::*;
use crate::{
    api::export::{self},
    objects::handle::Wrapped,
};

commands! { commands:
    PFN_vkGetDeviceProcAddr(_device, name) => export::name(name).and_then(|name| export::device_command(name));
    PFN_vkDestroyDevice(device, _alloc) => destroy(device);
    PFN_vkGetDeviceQueue(device, _family, _index, out) => *out = device.data().queue();
    PFN_vkGetDeviceQueue2(device, _info, out) => *out = device.data().queue();
}
