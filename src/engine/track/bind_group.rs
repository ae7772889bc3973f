//! What each of wgpu's bind groups holds.

use std::{
    ffi::{CStr, CString},
    ops::Range,
    sync::Arc,
};

use ash::vk;

use super::image::View;

#[derive(Clone, Copy)]
pub struct Descriptor {
    pub binding: u32,
    pub kind: vk::DescriptorType,
    pub info: DescriptorInfo,
}

#[derive(Clone, Copy)]
pub enum DescriptorInfo {
    /// Vulkan describes a sampler in the same way, with no image view.
    Image(vk::DescriptorImageInfo),
    Buffer(vk::DescriptorBufferInfo),
    Structure(vk::AccelerationStructureKHR),
}

/// What one set of a layout takes from a descriptor pool.
pub struct SetLayout {
    pub descriptors: Vec<(vk::DescriptorType, u32)>,
    /// It needs a pool whose sets can be updated after they are bound.
    pub is_bindless: bool,
}

#[derive(PartialEq)]
pub enum Bound {
    Image(View),
    Buffer(vk::Buffer, Range<u64>),
}

/// A binding that a shader may write, or whose resource can differ between devices.
#[derive(PartialEq)]
pub struct Binding {
    pub binding: u32,
    pub is_storage: bool,
    pub bound: Bound,
}

pub struct BindGroup {
    pub(super) layout: vk::DescriptorSetLayout,
    pub(super) descriptors: Vec<Descriptor>,
    pub(super) name: Option<CString>,
    /// A cache of its [`Binding`]s, with the resources' epoch at which they were listed. Most
    /// materials have none, so a draw with one costs the scheduler a single look-up.
    pub(super) tracked: Option<(u64, Option<Arc<[Binding]>>)>,
}

impl BindGroup {
    pub(super) fn new(layout: vk::DescriptorSetLayout) -> Self {
        Self { layout, descriptors: Vec::new(), name: None, tracked: None }
    }

    pub fn layout(&self) -> vk::DescriptorSetLayout {
        self.layout
    }

    /// An array's elements follow one another.
    pub fn descriptors(&self) -> &[Descriptor] {
        &self.descriptors
    }

    pub fn name(&self) -> Option<&CStr> {
        self.name.as_deref()
    }
}
