//! The driver's descriptor sets behind wgpu's bind groups.
//!
//! Bevy makes dozens of bind groups a frame, and each GPU's driver would allocate, write and free every
//! one on the render thread. Here a bind group gets its set only when a submission first binds it, and the
//! set then serves later bind groups of the same layout.

use std::sync::Arc;

use ash::{ext::debug_utils, vk};
use bevy_platform::collections::HashMap;
use gpu_descriptor::{
    AllocationError, DescriptorAllocator, DescriptorSet, DescriptorSetLayoutCreateFlags,
    DescriptorTotalCount,
};
use gpu_descriptor_ash::AshDescriptorDevice;
use smallvec::SmallVec;

use crate::{
    DeviceGroupError,
    engine::track::{BindGroup, Descriptor, DescriptorInfo, Resources, SetLayout},
    vulkan::{During, Result, gpu::Gpu},
};

#[derive(Default)]
struct SetsOfLayout {
    allocated: Vec<DescriptorSet<vk::DescriptorSet>>,
    /// Allocated sets that no bind group is using.
    spare: Vec<vk::DescriptorSet>,
}

pub struct DescriptorSets {
    allocator: DescriptorAllocator<vk::DescriptorPool, vk::DescriptorSet>,
    layouts: HashMap<vk::DescriptorSetLayout, SetsOfLayout>,
    /// The layout and the driver's set behind each handle that wgpu was given.
    assigned: HashMap<vk::DescriptorSet, (vk::DescriptorSetLayout, vk::DescriptorSet)>,
    labels: Option<debug_utils::Device>,
    gpu: Arc<Gpu>,
}

impl DescriptorSets {
    pub fn new(gpu: Arc<Gpu>, labels: Option<debug_utils::Device>) -> Self {
        let mut limits = vk::PhysicalDeviceDescriptorIndexingProperties::default();
        let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut limits);
        let (instance, physical) = (&gpu.group.instance.raw, gpu.group.devices[0]);
        // SAFETY: the physical device is of this instance, and has Vulkan 1.2, which has the structure.
        unsafe { instance.get_physical_device_properties2(physical, &mut properties) };
        let allocator =
            DescriptorAllocator::new(limits.max_update_after_bind_descriptors_in_all_pools);
        Self { allocator, layouts: HashMap::new(), assigned: HashMap::new(), labels, gpu }
    }

    /// The driver's set for one of wgpu's handles.
    ///
    /// # Safety
    /// A submission that is being recorded must bind it, so that all that it names is alive.
    pub unsafe fn get(
        &mut self,
        resources: &Resources,
        handle: vk::DescriptorSet,
    ) -> Result<vk::DescriptorSet> {
        if let Some(&(_, set)) = self.assigned.get(&handle) {
            return Ok(set);
        }
        let unknown = || DeviceGroupError::Renderer("wgpu bound a set that it has freed".into());
        let (group, layout) = resources.bind_group(handle).ok_or_else(unknown)?;
        // SAFETY: the caller keeps the layout and the resources alive. A spare set is idle, because wgpu
        // frees a bind group only after its last submission is done.
        let set = unsafe {
            let set = self.take_spare(group, layout)?.ok_or_else(unknown)?;
            write(&self.gpu.device, set, group.descriptors());
            if let Some(labels) = &self.labels {
                // With no name, the set loses that of its last bind group.
                let name = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(set);
                let name = name.object_name(group.name().unwrap_or_default());
                labels.set_debug_utils_object_name(&name).during("vkSetDebugUtilsObjectNameEXT")?;
            }
            set
        };
        self.assigned.insert(handle, (group.layout(), set));
        Ok(set)
    }

    /// # Safety
    /// `layout` must describe the group's layout, which must be alive.
    unsafe fn take_spare(
        &mut self,
        group: &BindGroup,
        layout: &SetLayout,
    ) -> Result<Option<vk::DescriptorSet>> {
        let sets = self.layouts.entry(group.layout()).or_default();
        if sets.spare.is_empty() {
            let mut flags = DescriptorSetLayoutCreateFlags::empty();
            flags.set(DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND, layout.is_bindless);
            let (device, counts) = (AshDescriptorDevice::wrap(&self.gpu.device), count(layout));
            // SAFETY: the allocator has only this device, and the caller vouches for the description.
            let made =
                unsafe { self.allocator.allocate(device, &group.layout(), flags, &counts, 1) };
            let made = made.map_err(|error| match error {
                AllocationError::OutOfHostMemory => vk::Result::ERROR_OUT_OF_HOST_MEMORY,
                _ => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
            });
            for set in made.during("vkAllocateDescriptorSets")? {
                sets.spare.push(*set.raw());
                sets.allocated.push(set);
            }
        }
        Ok(sets.spare.pop())
    }

    /// Follows wgpu's freeing of a bind group.
    pub fn recycle(&mut self, handle: vk::DescriptorSet) {
        if let Some((layout, set)) = self.assigned.remove(&handle)
            && let Some(sets) = self.layouts.get_mut(&layout)
        {
            sets.spare.push(set);
        }
    }

    /// Follows wgpu's destruction of a layout.
    pub fn free(&mut self, layout: vk::DescriptorSetLayout) {
        let Some(sets) = self.layouts.remove(&layout) else { return };
        let device = AshDescriptorDevice::wrap(&self.gpu.device);
        // SAFETY: the sets are this allocator's, and idle: wgpu destroys a layout after its last bind
        // group, and the executor drains the devices before it drops this.
        unsafe { self.allocator.free(device, sets.allocated) }
    }
}

impl Drop for DescriptorSets {
    fn drop(&mut self) {
        Vec::from_iter(self.layouts.keys().copied()).into_iter().for_each(|it| self.free(it));
        // SAFETY: the allocator has only this device, and every set has just been freed.
        unsafe { self.allocator.cleanup(AshDescriptorDevice::wrap(&self.gpu.device)) }
    }
}

fn count(layout: &SetLayout) -> DescriptorTotalCount {
    use vk::DescriptorType as Type;
    let of = |kind| layout.descriptors.iter().filter(|it| it.0 == kind).map(|it| it.1).sum();
    DescriptorTotalCount {
        sampler: of(Type::SAMPLER),
        sampled_image: of(Type::SAMPLED_IMAGE),
        storage_image: of(Type::STORAGE_IMAGE),
        uniform_buffer: of(Type::UNIFORM_BUFFER),
        storage_buffer: of(Type::STORAGE_BUFFER),
        uniform_buffer_dynamic: of(Type::UNIFORM_BUFFER_DYNAMIC),
        storage_buffer_dynamic: of(Type::STORAGE_BUFFER_DYNAMIC),
        acceleration_structure: of(Type::ACCELERATION_STRUCTURE_KHR),
        ..DescriptorTotalCount::default()
    }
}

/// # Safety
/// The set must be idle, and the descriptors valid for its layout.
unsafe fn write(device: &ash::Device, set: vk::DescriptorSet, descriptors: &[Descriptor]) {
    let (mut images, mut buffers) = (SmallVec::<[_; 48]>::new(), SmallVec::<[_; 24]>::new());
    let (mut structures, arena) = (Vec::new(), bumpalo::Bump::new());
    for descriptor in descriptors {
        match descriptor.info {
            DescriptorInfo::Image(info) => images.push(info),
            DescriptorInfo::Buffer(info) => buffers.push(info),
            DescriptorInfo::Structure(structure) => structures.push(structure),
        }
    }
    let (mut images, mut buffers, mut structures) = (&images[..], &buffers[..], &structures[..]);
    let write = |array: &[Descriptor]| {
        let Descriptor { binding, kind, info } = array[0];
        let write = vk::WriteDescriptorSet::default().dst_set(set);
        let write = write.dst_binding(binding).descriptor_type(kind);
        Some(match info {
            DescriptorInfo::Image(_) => write.image_info(images.split_off(..array.len())?),
            DescriptorInfo::Buffer(_) => write.buffer_info(buffers.split_off(..array.len())?),
            DescriptorInfo::Structure(_) => {
                let chained = vk::WriteDescriptorSetAccelerationStructureKHR::default()
                    .acceleration_structures(structures.split_off(..array.len())?);
                write.descriptor_count(array.len() as u32).push_next(arena.alloc(chained))
            }
        })
    };
    let writes: SmallVec<[_; 48]> =
        descriptors.chunk_by(|a, b| a.binding == b.binding).filter_map(write).collect();
    // SAFETY: the caller vouches for the set, and these are wgpu's own writes, grouped by binding again.
    unsafe { device.update_descriptor_sets(&writes, &[]) }
}
