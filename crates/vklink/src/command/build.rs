//! Building acceleration structures, from each member's own addresses.

use ash::{
    prelude::VkResult,
    vk::{
        self, AccelerationStructureBuildGeometryInfoKHR as Build,
        AccelerationStructureBuildRangeInfoKHR as BuildRange,
        AccelerationStructureGeometryKHR as Geometry,
    },
};

use super::{Note, record};
use crate::{
    objects::{handle::Wrapped, instances::PatchedInstances},
    raw::{indices, say, slice},
};

pub(crate) unsafe fn build(
    buffer: vk::CommandBuffer,
    builds: &[Build],
    ranges: &[*const BuildRange],
) {
    for index in indices(buffer.data().current) {
        let mut loans = Vec::new();
        if let Err(error) = build_on(buffer, index, builds, ranges, &mut loans) {
            buffer.data_mut().error = Some(error);
        }
        if !loans.is_empty() {
            buffer.data().set_state_again(buffer, 1 << index);
            buffer.data_mut().notes.push((0, Note::Keeps(loans.into())));
        }
    }
}

unsafe fn build_on(
    buffer: vk::CommandBuffer,
    index: usize,
    builds: &[Build],
    ranges: &[*const BuildRange],
    loans: &mut Vec<PatchedInstances>,
) -> VkResult<()> {
    let (device, arena) = (&buffer.data().device, &buffer.data().arena);
    let lower = |address: &mut u64| *address = device.lower_address(*address, index);
    let (builds, ranges) = (arena.alloc_slice_copy(builds), arena.alloc_slice_copy(ranges));
    for (build, ranges) in builds.iter_mut().zip(&mut *ranges) {
        let geometry = |at| match build.p_geometries.is_null() {
            true => **build.pp_geometries.add(at),
            false => *build.p_geometries.add(at),
        };
        let geometries = arena.alloc_slice_fill_with(build.geometry_count as usize, geometry);
        let own_ranges = arena.alloc_slice_copy(slice(*ranges, build.geometry_count));
        for (Geometry { geometry_type, geometry, .. }, range) in
            geometries.iter_mut().zip(&mut *own_ranges)
        {
            match *geometry_type {
                vk::GeometryTypeKHR::TRIANGLES => {
                    lower(&mut geometry.triangles.vertex_data.device_address);
                    lower(&mut geometry.triangles.index_data.device_address);
                    lower(&mut geometry.triangles.transform_data.device_address);
                }
                vk::GeometryTypeKHR::AABBS => lower(&mut geometry.aabbs.data.device_address),
                _ => {
                    lower(&mut geometry.instances.data.device_address);
                    loans.extend(lower_instances(buffer, index, &mut geometry.instances, range)?);
                }
            }
        }
        (build.p_geometries, build.pp_geometries) = (geometries.as_ptr(), std::ptr::null());
        *ranges = own_ranges.as_ptr();
        lower(&mut build.scratch_data.device_address);
        // Only an update has a source.
        let is_update = build.mode == vk::BuildAccelerationStructureModeKHR::UPDATE;
        build.src_acceleration_structure =
            if is_update { build.src_acceleration_structure.on(index) } else { Default::default() };
        build.dst_acceleration_structure = build.dst_acceleration_structure.on(index);
    }
    let build = device.members[index].structures.fp().cmd_build_acceleration_structures_khr;
    build(buffer.on(index), builds.len() as u32, builds.as_ptr(), ranges.as_ptr());
    Ok(())
}

/// Points a build at a copy of its instances that has the member's addresses.
unsafe fn lower_instances(
    buffer: vk::CommandBuffer,
    index: usize,
    instances: &mut vk::AccelerationStructureGeometryInstancesDataKHR,
    range: &mut BuildRange,
) -> VkResult<Option<PatchedInstances>> {
    let device = &buffer.data().device;
    let Some(addresses) = device.addresses.as_ref().filter(|_| range.primitive_count > 0) else {
        return Ok(None);
    };
    let source = instances.data.device_address + u64::from(range.primitive_offset);
    let source = (source, range.primitive_count, instances.array_of_pointers != vk::FALSE);
    let slots = addresses.copy_on(index, &device.members[index])?;
    let (copy, loan) = device.patcher(index)?.record(buffer.on(index), source, slots)?;
    (instances.data.device_address, instances.array_of_pointers) = (copy, vk::FALSE);
    range.primitive_offset = 0;
    Ok(Some(loan))
}

/// Records a command of `VK_KHR_acceleration_structure` on each device of the current mask.
pub(crate) unsafe fn record_with(
    buffer: vk::CommandBuffer,
    call: impl Fn(&ash::khr::acceleration_structure::DeviceFn, vk::CommandBuffer, usize),
) {
    let members = &buffer.data().device.members;
    record(buffer, buffer.data().current, |_, commands, to| {
        call(members[to.device].structures.fp(), commands, to.device)
    })
}

/// A serialised structure holds one driver's addresses, in a form that only it knows.
pub(crate) unsafe fn can_serialise(buffer: vk::CommandBuffer) -> bool {
    let is_alone = buffer.data().device.members.len() == 1;
    if !is_alone {
        say(format_args!("an acceleration structure cannot be serialised on several devices"));
        buffer.data_mut().error = Some(vk::Result::ERROR_UNKNOWN);
    }
    is_alone
}
