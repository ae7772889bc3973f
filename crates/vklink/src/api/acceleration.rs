//! Acceleration structures, and the deferred operations that come with them.

use ash::vk;

use crate::{
    command::{
        Note,
        build::{build, can_serialise, record_with},
    },
    objects::{
        acceleration::{address, create, destroy, sizes},
        handle::{Below, Wrapped},
    },
    raw::slice,
};

commands! { commands:
    PFN_vkCreateAccelerationStructureKHR(device, info, _alloc, out) =>
        create(device.data(), &*info).map(|structure| *out = structure);
    PFN_vkDestroyAccelerationStructureKHR(device, structure, _alloc) => destroy(device.data(), structure);
    PFN_vkGetAccelerationStructureDeviceAddressKHR(device, info) =>
        address(device.data(), (*info).acceleration_structure);
    PFN_vkGetAccelerationStructureBuildSizesKHR(device, kind, info, counts, out) =>
        sizes(device.data(), kind, &*info, counts, &mut *out);
    PFN_vkGetDeviceAccelerationStructureCompatibilityKHR(device, version, out) => *out = match &device.data().members[..] {
        [alone] => alone.structures.get_device_acceleration_structure_compatibility(&*version),
        _ => vk::AccelerationStructureCompatibilityKHR::INCOMPATIBLE,
    };

    PFN_vkCmdBuildAccelerationStructuresKHR(buffer, count, infos, ranges) =>
        build(buffer, slice(infos, count), slice(ranges, count));
    PFN_vkCmdCopyAccelerationStructureKHR(buffer, info) => record_with(buffer, |api, commands, index| {
        let info = (*info).src((*info).src.on(index)).dst((*info).dst.on(index));
        (api.cmd_copy_acceleration_structure_khr)(commands, &info)
    });
    PFN_vkCmdCopyAccelerationStructureToMemoryKHR(buffer, info) => if can_serialise(buffer) {
        record_with(buffer, |api, commands, index| {
            (api.cmd_copy_acceleration_structure_to_memory_khr)(commands, &(*info).src((*info).src.on(index)))
        })
    };
    PFN_vkCmdCopyMemoryToAccelerationStructureKHR(buffer, info) => if can_serialise(buffer) {
        record_with(buffer, |api, commands, index| {
            (api.cmd_copy_memory_to_acceleration_structure_khr)(commands, &(*info).dst((*info).dst.on(index)))
        })
    };
    PFN_vkCmdWriteAccelerationStructuresPropertiesKHR(buffer, count, structures, kind, pool, first) => {
        (first..first + count).for_each(|query| buffer.data_mut().note(Note::QueryWritten(pool, query)));
        record_with(buffer, |api, commands, index| {
            let own: Vec<_> = slice(structures, count).iter().map(|it| it.on(index)).collect();
            let write = api.cmd_write_acceleration_structures_properties_khr;
            write(commands, count, own.as_ptr(), kind, pool.on(index), first)
        })
    };

    // The features that these need are hidden.
    PFN_vkCmdBuildAccelerationStructuresIndirectKHR(buffer, _count, _infos, _ranges, _strides, _most) =>
        buffer.data_mut().error = Some(vk::Result::ERROR_FEATURE_NOT_PRESENT);
    PFN_vkBuildAccelerationStructuresKHR(_device, _later, _count, _infos, _ranges) => vk::Result::ERROR_FEATURE_NOT_PRESENT;
    PFN_vkCopyAccelerationStructureKHR(_device, _later, _info) => vk::Result::ERROR_FEATURE_NOT_PRESENT;
    PFN_vkCopyAccelerationStructureToMemoryKHR(_device, _later, _info) => vk::Result::ERROR_FEATURE_NOT_PRESENT;
    PFN_vkCopyMemoryToAccelerationStructureKHR(_device, _later, _info) => vk::Result::ERROR_FEATURE_NOT_PRESENT;
    PFN_vkWriteAccelerationStructuresPropertiesKHR(_device, _count, _structures, _kind, _size, _out, _stride) =>
        vk::Result::ERROR_FEATURE_NOT_PRESENT;

    // No command on offer can be deferred, so every operation is complete.
    PFN_vkCreateDeferredOperationKHR(device, _alloc, out) => {
        *out = device.data().adopt(Below::default(), ());
        vk::Result::SUCCESS
    };
    PFN_vkDestroyDeferredOperationKHR(device, operation, _alloc) => _ = device.data().retire(operation);
    PFN_vkGetDeferredOperationMaxConcurrencyKHR(_device, _operation) => 0_u32;
    PFN_vkGetDeferredOperationResultKHR(_device, _operation) => vk::Result::SUCCESS;
    PFN_vkDeferredOperationJoinKHR(_device, _operation) => vk::Result::SUCCESS;
}
