//! The hooks for acceleration structures, which every device builds for itself.
//!
//! Two devices may build structures of different sizes from the same input, and wgpu asks for one compacted
//! size. So it is told the full size, and its compaction becomes a clone.

use std::ptr::null;

use ash::vk::{
    self, AccelerationStructureBuildGeometryInfoKHR as Build,
    AccelerationStructureBuildRangeInfoKHR as BuildRange, AccelerationStructureKHR as Handle,
};

use super::{
    command_list::record,
    hook::{Allocator, slice},
    interceptor::with_device,
};
use crate::command::{Command, Structure};

table! {
    PFN_vkCreateAccelerationStructureKHR => create,
    PFN_vkDestroyAccelerationStructureKHR => destroy,
    PFN_vkGetBufferDeviceAddress => address,
    PFN_vkCmdBuildAccelerationStructuresKHR => build,
    PFN_vkCmdCopyAccelerationStructureKHR => copy,
    PFN_vkCmdWriteAccelerationStructuresPropertiesKHR => measure,
}

unsafe extern "system" fn create(
    device: vk::Device,
    info: *const vk::AccelerationStructureCreateInfoKHR,
    _: Allocator,
    out: *mut Handle,
) -> vk::Result {
    // SAFETY: wgpu gives a valid description and room for a handle, which is read only once it is made.
    with_device(device, |interceptor| unsafe {
        let create = interceptor.gpu().structures.fp().create_acceleration_structure_khr;
        let made = create(device, info, null(), out);
        if made == vk::Result::SUCCESS {
            interceptor.structures().sizes.insert(*out, (*info).size);
        }
        made
    })
}

unsafe extern "system" fn destroy(device: vk::Device, structure: Handle, _: Allocator) {
    let _ = with_device(device, |interceptor| {
        interceptor.structures().sizes.remove(&structure);
        // SAFETY: wgpu's last submission with it is done, and no batch of the engine's own names one.
        unsafe { interceptor.gpu().structures.destroy_acceleration_structure(structure, None) };
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn address(
    device: vk::Device,
    info: *const vk::BufferDeviceAddressInfo,
) -> u64 {
    let mut address = 0;
    // SAFETY: wgpu names a bound buffer that has an address, which an upload slice has not.
    let _ = with_device(device, |interceptor| unsafe {
        address = interceptor.gpu().device.get_buffer_device_address(&*info);
        interceptor.structures().note_address((*info).buffer, address);
        vk::Result::SUCCESS
    });
    address
}

unsafe extern "system" fn build(
    buffer: vk::CommandBuffer,
    count: u32,
    builds: *const Build,
    ranges: *const *const BuildRange,
) {
    // SAFETY: Vulkan's callers record only into a buffer that they have begun, and give a range for each
    // geometry of each build. The copies go only into this list, and the casts drop the lifetimes of
    // chains, which are refused.
    unsafe {
        record(buffer, |list| {
            let mut addresses = Vec::new();
            let builds: &mut [Build] = list.keep(builds.cast(), count);
            let of_build = |at: usize| &*list.keep(*ranges.add(at), builds[at].geometry_count);
            let ranges = list.arena().alloc_slice_fill_with(builds.len(), of_build);
            for build in &mut *builds {
                let is_plain = build.p_next.is_null() && build.pp_geometries.is_null();
                list.expect(
                    is_plain,
                    "vkCmdBuildAccelerationStructuresKHR with a chain, or pointers to geometries",
                );
                let count = if is_plain { build.geometry_count } else { 0 };
                let geometries = list.keep(build.p_geometries, count);
                build.p_geometries = geometries.as_ptr();
                for geometry in geometries {
                    let (is_plain, inputs) = inputs_of(geometry);
                    list.expect(
                    is_plain,
                    "vkCmdBuildAccelerationStructuresKHR with a chain, or pointers to instances",
                );
                    addresses.extend(inputs.map(|it| it.device_address));
                }
            }
            let mut inputs = Vec::new();
            let _ = with_device(list.device(), |interceptor| {
                let known = interceptor.structures();
                inputs.extend(addresses.iter().filter_map(|&address| known.buffer_at(address)));
                vk::Result::SUCCESS
            });
            inputs.sort_unstable();
            inputs.dedup();
            let inputs = list.arena().alloc_slice_copy(&inputs);
            list.push(Command::Structure(list.arena().alloc(Structure::Build {
                builds,
                ranges,
                inputs,
            })));
        })
    }
}

/// Whether a geometry leads to nothing but its inputs, and their addresses, of which some may be null.
///
/// # Safety
/// The geometry must be valid.
unsafe fn inputs_of(
    it: &vk::AccelerationStructureGeometryKHR,
) -> (bool, [vk::DeviceOrHostAddressConstKHR; 3]) {
    let none = vk::DeviceOrHostAddressConstKHR { device_address: 0 };
    // SAFETY: a valid geometry has the member that its type names.
    let (is_plain, inputs) = unsafe {
        match it.geometry_type {
            vk::GeometryTypeKHR::TRIANGLES => {
                let it = it.geometry.triangles;
                (it.p_next.is_null(), [it.vertex_data, it.index_data, it.transform_data])
            }
            vk::GeometryTypeKHR::AABBS => {
                (it.geometry.aabbs.p_next.is_null(), [it.geometry.aabbs.data, none, none])
            }
            _ => {
                let it = it.geometry.instances;
                (it.p_next.is_null() && it.array_of_pointers == vk::FALSE, [it.data, none, none])
            }
        }
    };
    (is_plain && it.p_next.is_null(), inputs)
}

unsafe extern "system" fn copy(
    buffer: vk::CommandBuffer,
    info: *const vk::CopyAccelerationStructureInfoKHR,
) {
    // SAFETY: Vulkan's callers give a valid structure, and record only into a buffer that they have begun.
    unsafe {
        let clone = Structure::Clone { from: (*info).src, to: (*info).dst };
        record(buffer, |list| list.push(Command::Structure(list.arena().alloc(clone))))
    }
}

unsafe extern "system" fn measure(
    buffer: vk::CommandBuffer,
    count: u32,
    structures: *const Handle,
    kind: vk::QueryType,
    pool: vk::QueryPool,
    first: u32,
) {
    // SAFETY: Vulkan's callers give `count` structures, and record only into a buffer that they have begun.
    unsafe {
        record(buffer, |list| {
            let structures = slice(structures, count);
            let is_size = kind == vk::QueryType::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR;
            let mut size = None;
            let _ = with_device(list.device(), |interceptor| {
                size = structures
                    .first()
                    .and_then(|it| interceptor.structures().sizes.get(it).copied());
                vk::Result::SUCCESS
            });
            let otherwise =
                "vkCmdWriteAccelerationStructuresPropertiesKHR for more than one compacted size";
            list.expect(is_size && (first, count) == (0, 1) && size.is_some(), otherwise);
            *list.measured() = size.map(|size| (pool, size));
        })
    }
}
