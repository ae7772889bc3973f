//! wgpu's bind groups, which get a descriptor set only when a submission first binds them.
//!
//! Bevy makes dozens a frame, and each GPU's driver would allocate, write and free every one on the
//! render thread. Here the executor writes them, into sets that are never freed but used again.

use std::{ffi::CString, sync::Arc};

use ash::{ext::debug_utils, vk};
use bevy_platform::collections::HashMap;
use smallvec::SmallVec;

use super::resources::Binding;
use crate::{
    DeviceGroupError,
    vulkan::{
        During, Result,
        gpu::{Gpu, Owned},
    },
};

/// A layout's pools double in size until they hold this many descriptors, or one set.
const LARGEST_POOL: u32 = 4096;

#[derive(Clone, Copy)]
pub struct Descriptor {
    pub binding: u32,
    pub kind: vk::DescriptorType,
    pub info: Info,
}

#[derive(Clone, Copy)]
pub enum Info {
    /// Or a sampler.
    Image(vk::DescriptorImageInfo),
    Buffer(vk::DescriptorBufferInfo),
}

pub struct BindGroup {
    layout: vk::DescriptorSetLayout,
    /// An array's elements follow one another.
    pub descriptors: Vec<Descriptor>,
    pub name: Option<CString>,
    set: Option<vk::DescriptorSet>,
    /// The bindings that can differ between devices, as of an epoch. Most materials have none.
    pub live: (Option<u64>, Option<Arc<[Binding]>>),
}

/// The descriptor sets of one layout.
pub struct Shelf {
    /// What one set takes.
    sizes: Vec<vk::DescriptorPoolSize>,
    flags: vk::DescriptorPoolCreateFlags,
    pools: Vec<Owned<vk::DescriptorPool>>,
    made: u32,
    spare: Vec<vk::DescriptorSet>,
}

#[derive(Default)]
pub struct BindGroups {
    /// By the handle that wgpu was given.
    groups: HashMap<vk::DescriptorSet, BindGroup>,
    pub shelves: HashMap<vk::DescriptorSetLayout, Shelf>,
}

impl Shelf {
    pub fn new(bindings: &[vk::DescriptorSetLayoutBinding], is_bindless: bool) -> Self {
        let size = |ty, descriptor_count| vk::DescriptorPoolSize { ty, descriptor_count };
        let mut sizes: Vec<vk::DescriptorPoolSize> = Vec::new();
        for binding in bindings {
            match sizes.iter_mut().find(|it| it.ty == binding.descriptor_type) {
                Some(known) => known.descriptor_count += binding.descriptor_count,
                None => sizes.push(size(binding.descriptor_type, binding.descriptor_count)),
            }
        }
        // Older drivers take no pool without a size.
        sizes.extend(bindings.is_empty().then(|| size(vk::DescriptorType::SAMPLER, 1)));
        let flags = match is_bindless {
            true => vk::DescriptorPoolCreateFlags::UPDATE_AFTER_BIND,
            false => vk::DescriptorPoolCreateFlags::empty(),
        };
        Self { sizes, flags, pools: Vec::new(), made: 0, spare: Vec::new() }
    }

    /// # Safety
    /// The layout must be this shelf's, and alive.
    unsafe fn take(
        &mut self,
        gpu: &Arc<Gpu>,
        layout: vk::DescriptorSetLayout,
    ) -> Result<Option<vk::DescriptorSet>> {
        if self.spare.is_empty() {
            let each: u32 = self.sizes.iter().map(|size| size.descriptor_count).sum();
            let count = self.made.min(LARGEST_POOL / each.max(1)).max(1);
            let sizes: Vec<_> = self
                .sizes
                .iter()
                .map(|it| it.descriptor_count(it.descriptor_count * count))
                .collect();
            let info = vk::DescriptorPoolCreateInfo::default().flags(self.flags).max_sets(count);
            // SAFETY: the caller's promise, and the pool is made for just these sets.
            unsafe {
                let pool = gpu.device.create_descriptor_pool(&info.pool_sizes(&sizes), None);
                let (pool, layouts) =
                    (gpu.own("vkCreateDescriptorPool", pool)?, vec![layout; count as usize]);
                let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(*pool);
                let sets = gpu.device.allocate_descriptor_sets(&info.set_layouts(&layouts));
                self.spare = sets.during("vkAllocateDescriptorSets")?;
                self.pools.push(pool);
            }
            self.made += count;
        }
        Ok(self.spare.pop())
    }
}

impl BindGroups {
    pub fn add(&mut self, handle: vk::DescriptorSet, layout: vk::DescriptorSetLayout) {
        let (descriptors, live) = Default::default();
        self.groups.insert(handle, BindGroup { layout, descriptors, name: None, set: None, live });
    }

    pub fn get_mut(&mut self, handle: vk::DescriptorSet) -> Option<&mut BindGroup> {
        self.groups.get_mut(&handle)
    }

    /// wgpu frees a bind group once no submission uses it, and before its layout.
    pub fn remove(&mut self, handle: vk::DescriptorSet) {
        if let Some(BindGroup { layout, set: Some(set), .. }) = self.groups.remove(&handle)
            && let Some(shelf) = self.shelves.get_mut(&layout)
        {
            shelf.spare.push(set);
        }
    }

    /// The driver's set for one of wgpu's handles.
    ///
    /// # Safety
    /// A submission that is being recorded must bind it, so that all that it names is alive.
    pub unsafe fn set(
        &mut self,
        gpu: &Arc<Gpu>,
        labels: Option<&debug_utils::Device>,
        handle: vk::DescriptorSet,
    ) -> Result<vk::DescriptorSet> {
        let unknown = || DeviceGroupError::Renderer("wgpu bound a set that it has freed".into());
        let group = self.groups.get_mut(&handle).ok_or_else(unknown)?;
        if let Some(set) = group.set {
            return Ok(set);
        }
        let shelf = self.shelves.get_mut(&group.layout).ok_or_else(unknown)?;
        // SAFETY: the caller's promise, and nothing uses a spare set.
        unsafe {
            let set = shelf.take(gpu, group.layout)?.ok_or_else(unknown)?;
            write(&gpu.device, set, &group.descriptors);
            if let Some(labels) = labels {
                // With no name, the set loses that of its last bind group.
                let name = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(set);
                let name = name.object_name(group.name.as_deref().unwrap_or_default());
                labels.set_debug_utils_object_name(&name).during("vkSetDebugUtilsObjectNameEXT")?;
            }
            Ok(*group.set.insert(set))
        }
    }
}

/// # Safety
/// The set must be idle, and the descriptors valid for its layout.
unsafe fn write(device: &ash::Device, set: vk::DescriptorSet, descriptors: &[Descriptor]) {
    let (mut images, mut buffers) = (SmallVec::<[_; 48]>::new(), SmallVec::<[_; 24]>::new());
    for descriptor in descriptors {
        match descriptor.info {
            Info::Image(info) => images.push(info),
            Info::Buffer(info) => buffers.push(info),
        }
    }
    let (mut images, mut buffers) = (&images[..], &buffers[..]);
    let write = |array: &[Descriptor]| {
        let Descriptor { binding, kind, info } = array[0];
        let write = vk::WriteDescriptorSet::default().dst_set(set);
        let write = write.dst_binding(binding).descriptor_type(kind);
        Some(match info {
            Info::Image(_) => write.image_info(images.split_off(..array.len())?),
            Info::Buffer(_) => write.buffer_info(buffers.split_off(..array.len())?),
        })
    };
    let writes: SmallVec<[_; 48]> =
        descriptors.chunk_by(|a, b| a.binding == b.binding).filter_map(write).collect();
    // SAFETY: the caller's promise.
    unsafe { device.update_descriptor_sets(&writes, &[]) }
}
