//! The driver's descriptor sets behind wgpu's bind groups.
//!
//! Bevy makes dozens of bind groups a frame, and each GPU's driver would allocate, write and free every
//! one on the render thread. Here a bind group gets its set only when a submission first binds it, and the
//! set then serves later bind groups of the same layout.

use std::sync::Arc;

use ash::{ext::debug_utils, vk};
use device_group_plan::DeviceGroupError;
use device_group_vulkan::{During, Result, gpu::Gpu};
use gpu_descriptor::{
    AllocationError, DescriptorAllocator, DescriptorSet, DescriptorSetLayoutCreateFlags,
    DescriptorTotalCount,
};
use gpu_descriptor_ash::AshDescriptorDevice;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::{
    command::State,
    track::{BindGroup, Descriptor, DescriptorInfo, Resources, SetLayout},
};

#[derive(Default)]
struct SetsOfLayout {
    allocated: Vec<DescriptorSet<vk::DescriptorSet>>,
    /// Allocated sets that no bind group is using.
    spare: Vec<vk::DescriptorSet>,
}

pub struct DescriptorSets {
    allocator: DescriptorAllocator<vk::DescriptorPool, vk::DescriptorSet>,
    layouts: FxHashMap<vk::DescriptorSetLayout, SetsOfLayout>,
    /// The layout and the driver's set behind each handle that wgpu was given.
    assigned: FxHashMap<vk::DescriptorSet, (vk::DescriptorSetLayout, vk::DescriptorSet)>,
    /// Those of the handles that the game has written to since.
    outdated: FxHashSet<vk::DescriptorSet>,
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
        let (layouts, assigned, outdated) = Default::default();
        Self { allocator, layouts, assigned, outdated, labels, gpu }
    }

    /// Puts the driver's set in place of wgpu's handle.
    ///
    /// # Safety
    /// The command must be of the submission that is being recorded, so that all that the set names is alive.
    pub unsafe fn translate<'c>(
        &mut self,
        resources: &Resources,
        mut state: State<'c>,
    ) -> Result<State<'c>> {
        if let State::Set { set, .. } = &mut state {
            // SAFETY: this very command binds the set, and the caller is recording its submission.
            *set = unsafe { self.get(resources, *set) }?;
        }
        Ok(state)
    }

    /// # Safety
    /// A submission that is being recorded must bind the set.
    unsafe fn get(
        &mut self,
        resources: &Resources,
        handle: vk::DescriptorSet,
    ) -> Result<vk::DescriptorSet> {
        let assigned = self.assigned.get(&handle).map(|it| it.1);
        if let Some(set) =
            assigned.filter(|_| self.outdated.is_empty() || !self.outdated.remove(&handle))
        {
            return Ok(set);
        }
        let unknown = || DeviceGroupError::Renderer("wgpu bound a set that it has freed".into());
        let (group, layout) = resources.bind_group(handle).ok_or_else(unknown)?;
        // SAFETY: the caller keeps the layout and the resources alive. The set is idle, because Vulkan's
        // callers free or write one only after its last submission is done.
        let set = unsafe {
            let set = match assigned {
                Some(set) => set,
                None => self.take_spare(group, layout)?.ok_or_else(unknown)?,
            };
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
            // SAFETY: the allocator has only this device, and the caller's contract covers the description.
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

    /// Follows a write to a set.
    pub fn outdate(&mut self, handle: vk::DescriptorSet) {
        self.outdated.extend(self.assigned.contains_key(&handle).then_some(handle));
    }

    /// Follows wgpu's freeing of a bind group.
    pub fn recycle(&mut self, handle: vk::DescriptorSet) {
        self.outdated.remove(&handle);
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
        // SAFETY: the sets are this allocator's, and idle: a layout is held until its last set is
        // freed, and the executor drains the devices before it drops this.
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
    let of = |kind| layout.bindings.iter().filter(|it| it.1 == kind).map(|it| it.2).sum();
    DescriptorTotalCount {
        sampler: of(Type::SAMPLER),
        combined_image_sampler: of(Type::COMBINED_IMAGE_SAMPLER),
        uniform_texel_buffer: of(Type::UNIFORM_TEXEL_BUFFER),
        storage_texel_buffer: of(Type::STORAGE_TEXEL_BUFFER),
        input_attachment: of(Type::INPUT_ATTACHMENT),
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
    let (mut texels, mut structures, arena) = (Vec::new(), Vec::new(), bumpalo::Bump::new());
    for descriptor in descriptors {
        match descriptor.info {
            DescriptorInfo::Image(info) => images.push(info),
            DescriptorInfo::Buffer(info) => buffers.push(info),
            DescriptorInfo::Texels(view) => texels.push(view),
            DescriptorInfo::Structure(structure) => structures.push(structure),
        }
    }
    let (mut images, mut buffers) = (&images[..], &buffers[..]);
    let (mut texels, mut structures) = (&texels[..], &structures[..]);
    let write = |array: &[Descriptor]| {
        let Descriptor { binding, element, kind, info } = array[0];
        let write = vk::WriteDescriptorSet::default().dst_set(set);
        let write = write.dst_binding(binding).dst_array_element(element).descriptor_type(kind);
        Some(match info {
            DescriptorInfo::Image(_) => write.image_info(images.split_off(..array.len())?),
            DescriptorInfo::Buffer(_) => write.buffer_info(buffers.split_off(..array.len())?),
            DescriptorInfo::Texels(_) => write.texel_buffer_view(texels.split_off(..array.len())?),
            DescriptorInfo::Structure(_) => {
                let chained = vk::WriteDescriptorSetAccelerationStructureKHR::default()
                    .acceleration_structures(structures.split_off(..array.len())?);
                write.descriptor_count(array.len() as u32).push_next(arena.alloc(chained))
            }
        })
    };
    let follows =
        |a: &Descriptor, b: &Descriptor| (a.binding, a.element + 1) == (b.binding, b.element);
    let writes: SmallVec<[_; 48]> = descriptors.chunk_by(follows).filter_map(write).collect();
    // SAFETY: the caller's contract covers the set, and these are wgpu's own writes, grouped by binding again.
    unsafe { device.update_descriptor_sets(&writes, &[]) }
}
