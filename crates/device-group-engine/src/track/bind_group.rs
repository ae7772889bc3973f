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
    /// Its index in the binding's array.
    pub element: u32,
    pub kind: vk::DescriptorType,
    pub info: DescriptorInfo,
}

#[derive(Clone, Copy)]
pub enum DescriptorInfo {
    /// Vulkan describes a sampler in the same way, with no image view.
    Image(vk::DescriptorImageInfo),
    Buffer(vk::DescriptorBufferInfo),
    Texels(vk::BufferView),
    Structure(vk::AccelerationStructureKHR),
}

/// Whether a descriptor takes an offset when its set is bound.
pub(super) fn is_dynamic(kind: vk::DescriptorType) -> bool {
    use vk::DescriptorType as Type;
    matches!(kind, Type::UNIFORM_BUFFER_DYNAMIC | Type::STORAGE_BUFFER_DYNAMIC)
}

/// What one set of a layout takes from a descriptor pool.
pub struct SetLayout {
    /// Each binding's number, type and length, by number.
    pub bindings: Vec<(u32, vk::DescriptorType, u32)>,
    /// It needs a pool whose sets can be updated after they are bound.
    pub is_bindless: bool,
}

impl SetLayout {
    /// The binding and the element that an index leads to. Past an array's end it goes on in the next binding.
    pub fn locate(&self, binding: u32, mut element: u32) -> (u32, u32) {
        for &(number, _, length) in self.bindings.iter().filter(|it| it.0 >= binding) {
            match element.checked_sub(length) {
                Some(rest) => element = rest,
                None => return (number, element),
            }
        }
        (binding, element)
    }

    pub fn dynamic_offsets(&self) -> usize {
        self.bindings.iter().filter(|it| is_dynamic(it.1)).map(|it| it.2 as usize).sum()
    }
}

/// A set, a binding of it, and an element of that.
pub type DescriptorPlace = (vk::DescriptorSet, u32, u32);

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
    pub(super) pool: vk::DescriptorPool,
    pub(super) descriptors: Vec<Descriptor>,
    pub(super) name: Option<CString>,
    /// A cache of its [`Binding`]s, with the resources' epoch at which they were listed. Most
    /// materials have none, so a draw with one costs the scheduler a single look-up.
    pub(super) tracked: Option<(u64, Option<Arc<[Binding]>>)>,
}

impl BindGroup {
    pub(super) fn new(layout: vk::DescriptorSetLayout, pool: vk::DescriptorPool) -> Self {
        Self { layout, pool, descriptors: Vec::new(), name: None, tracked: None }
    }

    /// wgpu writes a set once, but a game may write its own piece by piece, and again.
    pub(super) fn write(&mut self, mut new: Vec<Descriptor>, layout: Option<&SetLayout>) {
        for it in new.iter_mut().filter(|it| it.element > 0) {
            let place = (it.binding, it.element);
            (it.binding, it.element) =
                layout.map_or(place, |layout| layout.locate(place.0, place.1));
        }
        if !self.descriptors.is_empty() {
            // The sort is stable, so of two at one place the later is kept.
            new.reverse();
            new.append(&mut self.descriptors);
            new.sort_by_key(|it| (it.binding, it.element));
            new.dedup_by_key(|it| (it.binding, it.element));
        }
        (self.descriptors, self.tracked) = (new, None);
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

#[cfg(test)]
mod tests {
    use ash::vk::Handle;

    use super::*;

    #[test]
    fn later_writes_replace_earlier_ones_and_run_on_into_the_next_binding() {
        let kind = vk::DescriptorType::UNIFORM_TEXEL_BUFFER;
        let layout = SetLayout {
            bindings: vec![(0, kind, 2), (1, kind, 0), (4, kind, 1)],
            is_bindless: false,
        };
        let mut group = BindGroup::new(Default::default(), Default::default());
        for (elements, view) in [(0..3, 7), (1..2, 8)] {
            let info = DescriptorInfo::Texels(Handle::from_raw(view));
            let new = elements.map(|element| Descriptor { binding: 0, element, kind, info });
            group.write(new.collect(), Some(&layout));
        }
        let held = group.descriptors().iter().map(|it| match it.info {
            DescriptorInfo::Texels(view) => (it.binding, it.element, view.as_raw()),
            _ => unreachable!(),
        });
        assert_eq!(Vec::from_iter(held), [(0, 0, 7), (0, 1, 8), (4, 0, 7)]);
    }
}
