//! Acceleration structures, each of which every member builds for itself.

use ash::{prelude::VkResult, vk, vk::Handle};

use super::{
    buffer,
    device::Device,
    handle::{Below, Wrapped},
    lower::wrapped,
};

wrapped! {
    AccelerationStructureKHR: Structure,
    DeferredOperationKHR: (),
}

#[derive(Default)]
pub(crate) struct Structure {
    /// Its group address, where the device has those.
    address: u64,
    /// `address` has a slot of its own in the table of addresses, and does not point into its
    /// buffer's.
    has_own_slot: bool,
}

pub(crate) unsafe fn create(
    device: &Device,
    info: &vk::AccelerationStructureCreateInfoKHR,
) -> VkResult<vk::AccelerationStructureKHR> {
    let made = device.members.iter().enumerate().map(|(index, member)| {
        member.structures.create_acceleration_structure(&info.buffer(info.buffer.on(index)), None)
    });
    let handle = device.adopt_all(Structure::default(), made, |below, structure| {
        let owner = device.members.iter().filter(|it| it.device.handle() == below.handle());
        owner.for_each(|it| it.structures.destroy_acceleration_structure(structure, None))
    })?;
    let Some(addresses) = &device.addresses else { return Ok(handle) };
    let mut below = Below::default();
    (0..device.members.len()).for_each(|index| below[index] = address_on(device, handle, index));
    // Programs may count on structures in one buffer lying as far apart as their offsets.
    let within = info.buffer.data().has_address().then(|| buffer::address(device, info.buffer));
    let within = within.map(|start| start + info.offset).filter(|&address| {
        (0..device.members.len()).all(|index| addresses.lower(address, index) == below[index])
    });
    let address = within.map_or_else(|| addresses.add(below), Ok);
    let address = address.inspect_err(|_| destroy(device, handle))?;
    *handle.data_mut() = Structure { address, has_own_slot: within.is_none() };
    Ok(handle)
}

pub(crate) unsafe fn destroy(device: &Device, handle: vk::AccelerationStructureKHR) {
    if handle.is_null() {
        return;
    }
    for (index, member) in device.members.iter().enumerate() {
        member.structures.destroy_acceleration_structure(handle.on(index), None);
    }
    let own = device.retire(handle).filter(|structure| structure.has_own_slot);
    own.zip(device.addresses.as_ref()).into_iter().for_each(|(it, all)| all.remove(it.address));
}

unsafe fn address_on(device: &Device, handle: vk::AccelerationStructureKHR, index: usize) -> u64 {
    let info = vk::AccelerationStructureDeviceAddressInfoKHR::default();
    let info = info.acceleration_structure(handle.on(index));
    device.members[index].structures.get_acceleration_structure_device_address(&info)
}

pub(crate) unsafe fn address(device: &Device, handle: vk::AccelerationStructureKHR) -> u64 {
    let vuid = "VUID-vkGetAccelerationStructureDeviceAddressKHR-device-03504";
    match device.addresses_or_own(vuid) {
        Ok(Some(_)) => handle.data().address,
        Ok(None) => address_on(device, handle, 0),
        Err(_) => 0,
    }
}

/// Sizes that are enough for every member.
pub(crate) unsafe fn sizes(
    device: &Device,
    kind: vk::AccelerationStructureBuildTypeKHR,
    info: &vk::AccelerationStructureBuildGeometryInfoKHR,
    counts: *const u32,
    out: &mut vk::AccelerationStructureBuildSizesInfoKHR,
) {
    // Vulkan ignores the handles here, so they may be anything.
    let none = vk::AccelerationStructureKHR::null();
    let info = info.src_acceleration_structure(none).dst_acceleration_structure(none);
    (out.acceleration_structure_size, out.build_scratch_size, out.update_scratch_size) = (0, 0, 0);
    for member in &device.members {
        let mut own = vk::AccelerationStructureBuildSizesInfoKHR::default();
        let ask = member.structures.fp().get_acceleration_structure_build_sizes_khr;
        ask(member.device.handle(), kind, &info, counts, &mut own);
        out.acceleration_structure_size =
            out.acceleration_structure_size.max(own.acceleration_structure_size);
        out.build_scratch_size = out.build_scratch_size.max(own.build_scratch_size);
        out.update_scratch_size = out.update_scratch_size.max(own.update_scratch_size);
    }
}
