//! Acceleration structures on `vklink`, through plain Vulkan: what wgpu never does with them.
//!
//! A ray runs along z. It meets one triangle, wherever the instance has put that, and each device says how far
//! away that is.

use ash::{
    khr::{acceleration_structure, deferred_host_operations, ray_query},
    vk::{
        self, AccelerationStructureBuildGeometryInfoKHR as Build,
        AccelerationStructureTypeKHR as Level, BuildAccelerationStructureFlagsKHR as Flags,
        BuildAccelerationStructureModeKHR as Mode,
    },
};
use bevy::app::AppExit;
use vklink::{Config, Devices, Link};

const SOURCE: &str = "
    enable wgpu_ray_query;
    @group(0) @binding(0) var scene: acceleration_structure;
    @group(0) @binding(1) var<storage, read_write> distances: array<f32>;
    var<immediate> slot: u32;
    @compute @workgroup_size(1) fn main() {
        var query: ray_query;
        rayQueryInitialize(&query, scene, RayDesc(0u, 0xffu, 0.0, 99.0, vec3f(0.2, 0.2, 0.0), vec3f(0.0, 0.0, 1.0)));
        rayQueryProceed(&query);
        distances[slot] = rayQueryGetCommittedIntersection(&query).t;
    }";

/// Where each thing lies in a buffer. The host writes the first four.
const TRIANGLE: u64 = 0;
const INSTANCE: u64 = 256;
const POINTER: u64 = 512;
const DISTANCES: u64 = 1024;
const SCRATCH: u64 = 0;
const STRUCTURE_BYTES: u64 = 1 << 16;

struct Bench {
    device: ash::Device,
    api: acceleration_structure::Device,
    count: u32,
    commands: vk::CommandBuffer,
    /// The buffer and the address of host memory, and of each device's own.
    host: (vk::Buffer, u64),
    local: (vk::Buffer, u64),
    mapped: *mut u8,
    pipeline: vk::Pipeline,
    layout: vk::PipelineLayout,
    set: vk::DescriptorSet,
}

pub fn run() -> AppExit {
    let count = std::env::var("PUPPET_DEVICES").unwrap().parse().unwrap();
    let link = Link::new(Config::new(Devices::Virtual(count)).with_env().unwrap()).unwrap();
    // SAFETY: the calls follow Vulkan's rules, which the validation layer and `vklink` check. Nothing is
    // destroyed, because the process ends.
    unsafe { Bench::new(&link.entry(), count as u32).check() };
    std::process::exit(0)
}

impl Bench {
    unsafe fn new(entry: &ash::Entry, count: u32) -> Self {
        // SAFETY: `run` gives a live entry. Each object is made from the instance or the device
        // before it, and none is ever destroyed.
        unsafe {
            let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
            let info = vk::InstanceCreateInfo::default().application_info(&application);
            let instance = entry.create_instance(&info, None).unwrap();
            let gpus = instance.enumerate_physical_devices().unwrap();
            let device = open(&instance, &gpus);
            let memory = instance.get_physical_device_memory_properties(gpus[0]);
            let (host, in_host) = buffer(&device, &memory, vk::MemoryPropertyFlags::HOST_CACHED);
            let (local, _) = buffer(&device, &memory, vk::MemoryPropertyFlags::DEVICE_LOCAL);
            let mapped =
                device.map_memory(in_host, 0, vk::WHOLE_SIZE, Default::default()).unwrap().cast();
            let flags = vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
            let pool = device
                .create_command_pool(&vk::CommandPoolCreateInfo::default().flags(flags), None);
            let info = vk::CommandBufferAllocateInfo::default().command_pool(pool.unwrap());
            let commands =
                device.allocate_command_buffers(&info.command_buffer_count(1)).unwrap()[0];
            let (pipeline, layout, set) = pipeline(&device);
            let api = acceleration_structure::Device::new(&instance, &device);
            Self { device, api, count, commands, host, local, mapped, pipeline, layout, set }
        }
    }

    unsafe fn check(&self) {
        // SAFETY: every structure lies in its own part of `local`. `submit` waits for the devices,
        // so the host never touches the mapping while they do.
        unsafe {
            let [bottom, top] = [(1, Level::BOTTOM_LEVEL), (2, Level::TOP_LEVEL)]
                .map(|(at, level)| self.structure(at, level, STRUCTURE_BYTES));
            self.bind(top);
            let trace = |depth: f32, (shape, shift), mode, has_pointers| {
                self.write(TRIANGLE, [[0.0, 0.0, depth], [1.0, 0.0, depth], [0.0, 1.0, depth]]);
                self.write(POINTER, self.host.1 + INSTANCE);
                self.write(INSTANCE, self.instance(shape, shift));
                self.submit(|| {
                    // The build's own shader must leave these as they are.
                    self.prepare_rays();
                    if shape == bottom {
                        self.build(bottom, mode, self.triangle());
                    }
                    self.build(top, mode, self.instances(has_pointers));
                    self.each_device(|| self.device.cmd_dispatch(self.commands, 1, 1, 1));
                });
                let distances = self.mapped.add(DISTANCES as usize).cast::<f32>();
                let found = std::slice::from_raw_parts(distances, self.count as usize);
                assert_eq!(
                    found,
                    vec![depth + shift; self.count as usize],
                    "{mode:?} {has_pointers}"
                );
            };
            trace(2.0, (bottom, 1.0), Mode::BUILD, false);
            trace(4.0, (bottom, 3.0), Mode::UPDATE, false);
            trace(4.0, (bottom, 5.0), Mode::BUILD, true);
            trace(4.0, (self.compacted(bottom), 7.0), Mode::BUILD, false);
            self.check_refusals(bottom);
        }
    }

    unsafe fn write<T>(&self, at: u64, value: T) {
        // SAFETY: the offsets are aligned and within the mapping, and no command is running.
        unsafe { self.mapped.add(at as usize).cast::<T>().write(value) }
    }

    unsafe fn structure(
        &self,
        place: u64,
        level: Level,
        size: u64,
    ) -> vk::AccelerationStructureKHR {
        let info = vk::AccelerationStructureCreateInfoKHR::default().buffer(self.local.0).ty(level);
        // SAFETY: the callers give each structure its own `place`, and `local` has room for all
        // four.
        unsafe {
            self.api.create_acceleration_structure(
                &info.offset(place * STRUCTURE_BYTES).size(size),
                None,
            )
        }
        .unwrap()
    }

    unsafe fn instance(
        &self,
        shape: vk::AccelerationStructureKHR,
        shift: f32,
    ) -> vk::AccelerationStructureInstanceKHR {
        let info =
            vk::AccelerationStructureDeviceAddressInfoKHR::default().acceleration_structure(shape);
        // SAFETY: `shape` is a structure of this device, and none is ever destroyed.
        let device_handle = unsafe { self.api.get_acceleration_structure_device_address(&info) };
        vk::AccelerationStructureInstanceKHR {
            transform: vk::TransformMatrixKHR {
                matrix: [1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, shift],
            },
            instance_custom_index_and_mask: vk::Packed24_8::new(0, 0xff),
            instance_shader_binding_table_record_offset_and_flags: vk::Packed24_8::new(0, 0),
            acceleration_structure_reference: vk::AccelerationStructureReferenceKHR {
                device_handle,
            },
        }
    }

    fn triangle(&self) -> vk::AccelerationStructureGeometryKHR<'static> {
        let triangles = vk::AccelerationStructureGeometryTrianglesDataKHR::default()
            .vertex_data(vk::DeviceOrHostAddressConstKHR { device_address: self.host.1 + TRIANGLE })
            .vertex_format(vk::Format::R32G32B32_SFLOAT)
            .vertex_stride(12)
            .max_vertex(2)
            .index_type(vk::IndexType::NONE_KHR);
        vk::AccelerationStructureGeometryKHR::default()
            .geometry(vk::AccelerationStructureGeometryDataKHR { triangles })
            .flags(vk::GeometryFlagsKHR::OPAQUE)
    }

    fn instances(&self, has_pointers: bool) -> vk::AccelerationStructureGeometryKHR<'static> {
        let device_address = self.host.1 + if has_pointers { POINTER } else { INSTANCE };
        let instances = vk::AccelerationStructureGeometryInstancesDataKHR::default()
            .data(vk::DeviceOrHostAddressConstKHR { device_address })
            .array_of_pointers(has_pointers);
        vk::AccelerationStructureGeometryKHR::default()
            .geometry_type(vk::GeometryTypeKHR::INSTANCES)
            .geometry(vk::AccelerationStructureGeometryDataKHR { instances })
    }

    unsafe fn build(
        &self,
        structure: vk::AccelerationStructureKHR,
        mode: Mode,
        geometry: vk::AccelerationStructureGeometryKHR,
    ) {
        let is_top = geometry.geometry_type == vk::GeometryTypeKHR::INSTANCES;
        let build = Build::default()
            .ty(if is_top { Level::TOP_LEVEL } else { Level::BOTTOM_LEVEL })
            .flags(Flags::ALLOW_UPDATE | Flags::ALLOW_COMPACTION)
            .mode(mode)
            .src_acceleration_structure(structure)
            .dst_acceleration_structure(structure)
            .geometries(std::slice::from_ref(&geometry))
            .scratch_data(vk::DeviceOrHostAddressKHR { device_address: self.local.1 + SCRATCH });
        let range = vk::AccelerationStructureBuildRangeInfoKHR::default().primitive_count(1);
        // SAFETY: `submit` is recording. The geometry's addresses and the scratch space lie in this
        // device's buffers.
        unsafe {
            self.api.cmd_build_acceleration_structures(self.commands, &[build], &[&[range]]);
            self.barrier();
        }
    }

    /// With the largest of the devices' sizes.
    unsafe fn compacted(
        &self,
        source: vk::AccelerationStructureKHR,
    ) -> vk::AccelerationStructureKHR {
        let (kind, mut sizes) = (
            vk::QueryType::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR,
            vec![0_u64; self.count as usize],
        );
        // SAFETY: `check` has built the source with `ALLOW_COMPACTION`, and the target is as large
        // as any device asks for.
        unsafe {
            let info = vk::QueryPoolCreateInfo::default().query_type(kind).query_count(self.count);
            let pool = self.device.create_query_pool(&info, None).unwrap();
            self.submit(|| {
                self.device.cmd_reset_query_pool(self.commands, pool, 0, self.count);
                for at in 0..self.count {
                    self.device.cmd_set_device_mask(self.commands, 1 << at);
                    self.api.cmd_write_acceleration_structures_properties(
                        self.commands,
                        &[source],
                        kind,
                        pool,
                        at,
                    );
                }
            });
            let flags = vk::QueryResultFlags::TYPE_64 | vk::QueryResultFlags::WAIT;
            self.device.get_query_pool_results(pool, 0, &mut sizes, flags).unwrap();
            assert!(sizes.iter().all(|size| (1..=STRUCTURE_BYTES).contains(size)), "{sizes:?}");
            let target = self.structure(3, Level::BOTTOM_LEVEL, sizes.into_iter().max().unwrap());
            let info = vk::CopyAccelerationStructureInfoKHR::default().src(source).dst(target);
            let info = info.mode(vk::CopyAccelerationStructureModeKHR::COMPACT);
            self.submit(|| self.api.cmd_copy_acceleration_structure(self.commands, &info));
            target
        }
    }

    unsafe fn check_refusals(&self, structure: vk::AccelerationStructureKHR) {
        if self.count == 1 {
            return;
        }
        let capability = [2 << 16 | 17, 5347];
        let code = [&compiled()[..5], &capability, &compiled()[5..]].concat();
        let info = vk::CopyAccelerationStructureToMemoryInfoKHR::default().src(structure);
        // SAFETY: the code is whole words, the command buffer is idle, and it is never submitted.
        unsafe {
            assert!(
                self.device
                    .create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)
                    .is_err()
            );
            self.device.begin_command_buffer(self.commands, &Default::default()).unwrap();
            self.api.cmd_copy_acceleration_structure_to_memory(self.commands, &info);
            assert!(self.device.end_command_buffer(self.commands).is_err());
        }
    }

    unsafe fn bind(&self, top: vk::AccelerationStructureKHR) {
        let (tops, write) =
            ([top], vk::WriteDescriptorSet::default().dst_set(self.set).descriptor_count(1));
        let mut chained = vk::WriteDescriptorSetAccelerationStructureKHR::default()
            .acceleration_structures(&tops);
        let distances =
            [vk::DescriptorBufferInfo { buffer: self.host.0, offset: DISTANCES, range: 64 }];
        let writes = [
            write
                .descriptor_type(vk::DescriptorType::ACCELERATION_STRUCTURE_KHR)
                .push_next(&mut chained),
            write
                .dst_binding(1)
                .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
                .buffer_info(&distances),
        ];
        // SAFETY: the writes match the layout that `pipeline` made, and nothing has bound the set
        // yet.
        unsafe { self.device.update_descriptor_sets(&writes, &[]) }
    }

    unsafe fn prepare_rays(&self) {
        let point = vk::PipelineBindPoint::COMPUTE;
        // SAFETY: `submit` is recording, and the pipeline and the set have this layout.
        unsafe {
            self.device.cmd_bind_pipeline(self.commands, point, self.pipeline);
            self.device.cmd_bind_descriptor_sets(
                self.commands,
                point,
                self.layout,
                0,
                &[self.set],
                &[],
            );
        }
    }

    /// Records something for each device alone, with its index as the push constant.
    unsafe fn each_device(&self, record: impl Fn()) {
        for at in 0..self.count {
            // SAFETY: `submit` is recording for all `count` devices, and the layout has these four
            // bytes.
            unsafe {
                self.device.cmd_set_device_mask(self.commands, 1 << at);
                self.device.cmd_push_constants(
                    self.commands,
                    self.layout,
                    vk::ShaderStageFlags::COMPUTE,
                    0,
                    &at.to_le_bytes(),
                );
            }
            record();
        }
    }

    unsafe fn barrier(&self) {
        let all = vk::PipelineStageFlags::ALL_COMMANDS;
        let memory = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE);
        // SAFETY: `submit` is recording, outside a render pass.
        unsafe {
            self.device.cmd_pipeline_barrier(
                self.commands,
                all,
                all,
                Default::default(),
                &[memory],
                &[],
                &[],
            )
        }
    }

    /// Runs commands on every device, and waits.
    unsafe fn submit(&self, record: impl FnOnce()) {
        let (buffers, masks) = ([self.commands], [(1 << self.count) - 1]);
        let mut group = vk::DeviceGroupSubmitInfo::default().command_buffer_device_masks(&masks);
        let info = vk::SubmitInfo::default().command_buffers(&buffers).push_next(&mut group);
        // SAFETY: the last call waited for the device, so the command buffer and the queue are
        // idle.
        unsafe {
            self.device.begin_command_buffer(self.commands, &Default::default()).unwrap();
            self.barrier();
            record();
            self.device.end_command_buffer(self.commands).unwrap();
            self.device
                .queue_submit(self.device.get_device_queue(0, 0), &[info], Default::default())
                .unwrap();
            self.device.device_wait_idle().unwrap();
        }
    }
}

unsafe fn open(instance: &ash::Instance, gpus: &[vk::PhysicalDevice]) -> ash::Device {
    let names = [acceleration_structure::NAME, deferred_host_operations::NAME, ray_query::NAME]
        .map(|it| it.as_ptr());
    let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
    let mut group = vk::DeviceGroupDeviceCreateInfo::default().physical_devices(gpus);
    let mut addresses = vk::PhysicalDeviceVulkan12Features::default()
        .buffer_device_address(true)
        .buffer_device_address_multi_device(true);
    let mut structures =
        vk::PhysicalDeviceAccelerationStructureFeaturesKHR::default().acceleration_structure(true);
    let mut queries = vk::PhysicalDeviceRayQueryFeaturesKHR::default().ray_query(true);
    let info =
        vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&names);
    let info = info
        .push_next(&mut group)
        .push_next(&mut addresses)
        .push_next(&mut structures)
        .push_next(&mut queries);
    // SAFETY: the physical devices are the instance's one group, whose driver has these features.
    unsafe { instance.create_device(gpus[0], &info, None) }.unwrap()
}

/// One with its address, and its memory.
unsafe fn buffer(
    device: &ash::Device,
    memory: &vk::PhysicalDeviceMemoryProperties,
    wanted: vk::MemoryPropertyFlags,
) -> ((vk::Buffer, u64), vk::DeviceMemory) {
    use vk::BufferUsageFlags as Usage;
    let usage = Usage::SHADER_DEVICE_ADDRESS
        | Usage::STORAGE_BUFFER
        | Usage::ACCELERATION_STRUCTURE_STORAGE_KHR
        | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
    let kind =
        memory.memory_types.iter().position(|it| it.property_flags.contains(wanted)).unwrap();
    let mut flags =
        vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let info = vk::MemoryAllocateInfo::default()
        .allocation_size(4 * STRUCTURE_BYTES)
        .memory_type_index(kind as u32);
    // SAFETY: the memory is as large as the buffer, is bound once, and has the flag for addresses.
    unsafe {
        let buffer = device
            .create_buffer(
                &vk::BufferCreateInfo::default().size(4 * STRUCTURE_BYTES).usage(usage),
                None,
            )
            .unwrap();
        let memory = device.allocate_memory(&info.push_next(&mut flags), None).unwrap();
        device.bind_buffer_memory(buffer, memory, 0).unwrap();
        (
            (
                buffer,
                device.get_buffer_device_address(
                    &vk::BufferDeviceAddressInfo::default().buffer(buffer),
                ),
            ),
            memory,
        )
    }
}

fn compiled() -> Vec<u32> {
    use naga::valid::{Capabilities, ValidationFlags, Validator};
    let module = naga::front::wgsl::parse_str(SOURCE).unwrap();
    let checked =
        Validator::new(ValidationFlags::all(), Capabilities::all()).validate(&module).unwrap();
    let options = naga::back::spv::Options { lang_version: (1, 4), ..Default::default() };
    naga::back::spv::write_vec(&module, &checked, &options, None).unwrap()
}

unsafe fn pipeline(device: &ash::Device) -> (vk::Pipeline, vk::PipelineLayout, vk::DescriptorSet) {
    let (stage, code) = (vk::ShaderStageFlags::COMPUTE, compiled());
    let kinds =
        [vk::DescriptorType::ACCELERATION_STRUCTURE_KHR, vk::DescriptorType::STORAGE_BUFFER];
    let binding = vk::DescriptorSetLayoutBinding::default().descriptor_count(1).stage_flags(stage);
    let bindings = [0, 1].map(|at| binding.binding(at).descriptor_type(kinds[at as usize]));
    let sizes = kinds.map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: 1 });
    let pushed = [vk::PushConstantRange::default().stage_flags(stage).size(4)];
    // SAFETY: the layouts match the shader's two bindings and its constant, and the pool has room
    // for the set.
    unsafe {
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let sets = [device.create_descriptor_set_layout(&info, None).unwrap()];
        let info = vk::PipelineLayoutCreateInfo::default()
            .set_layouts(&sets)
            .push_constant_ranges(&pushed);
        let layout = device.create_pipeline_layout(&info, None).unwrap();
        let module = device
            .create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)
            .unwrap();
        let stage =
            vk::PipelineShaderStageCreateInfo::default().stage(stage).module(module).name(c"main");
        let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout);
        let pipeline =
            device.create_compute_pipelines(Default::default(), &[info], None).unwrap()[0];
        let pool = device.create_descriptor_pool(
            &vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes),
            None,
        );
        let info = vk::DescriptorSetAllocateInfo::default()
            .descriptor_pool(pool.unwrap())
            .set_layouts(&sets);
        (pipeline, layout, device.allocate_descriptor_sets(&info).unwrap()[0])
    }
}
