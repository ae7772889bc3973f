//! What the draws or the dispatch of one step do with the resources that are bound.

use std::{ops::Range, sync::Arc};

use ash::vk;
use device_group_shader::{
    ShaderUse,
    access::{BindingSlot, Input, Source},
    reach::Addressing,
};
use glam::{UVec2, UVec3};
use rustc_hash::FxHashSet;

use crate::{
    command::State,
    hints::{Hints, Role, Uniform},
    track::{Binding, Bound, DescriptorInfo, Level, Resources, View},
};

/// A mip level that a shader reads.
pub struct Sampled {
    pub level: Level,
    pub slot: BindingSlot,
    /// The SPIR-V proves that only the fragment's own pixel is read.
    pub own_pixel: bool,
    /// The proof of `own_pixel` holds only if the uniforms subtracted from the position are zero.
    may_be_shifted: bool,
    /// The bound view has no smaller mip level than this.
    pub is_last_mip: bool,
}

/// Bytes of a buffer that a shader can reach.
pub struct BoundBytes {
    pub buffer: vk::Buffer,
    pub bytes: Range<u64>,
    pub slot: BindingSlot,
    pub is_stored_to: bool,
    /// The role of the pipeline that uses the buffer.
    pub role: Option<Role>,
}

#[derive(Default)]
pub struct Uses {
    pub sampled: Vec<Sampled>,
    pub stored_images: Vec<(Level, BindingSlot)>,
    pub buffers: Vec<BoundBytes>,
    pub has_atomics: bool,
    pub has_ray_queries: bool,
    pub depends_on_model: bool,
    pub has_derivatives: bool,
    /// The reads of some binding may have bounds.
    pub may_be_bounded: bool,
    /// Some draw has subtracted from its position what may not be zero.
    is_shifted: bool,
    /// The role that all its pipelines share.
    pub role: Option<Role>,
    /// The bits of the uniforms of a [`Role::Resample`]: its window, and then its scale.
    pub resampling: Option<[u32; 6]>,
    /// The views that are in the lists already. A thousand materials may share one.
    listed: FxHashSet<(View, BindingSlot, [bool; 3])>,
}

/// The bound state, and the uses that it has been put to.
#[derive(Default)]
pub struct Shading<'c> {
    stages: vk::ShaderStageFlags,
    /// The size of a render pass's attachments.
    target: UVec2,
    pipeline: vk::Pipeline,
    shaders: Option<Arc<ShaderUse>>,
    role: Option<Role>,
    /// The descriptor set bound at each index, with its dynamic offsets.
    sets: Vec<(vk::DescriptorSet, &'c [u32])>,
    /// The writes of push constants that no later one has covered.
    pushed: Vec<State<'c>>,
    /// A mask of the sets whose bindings have yet to be looked up in this pipeline's shaders.
    unmatched: u32,
    /// The pairs of a pipeline and a set at an index that the step has already looked up.
    matched: FxHashSet<(vk::Pipeline, vk::DescriptorSet, u32)>,
    /// `None` until the step has run a shader.
    uses: Option<Uses>,
}

impl<'c> Shading<'c> {
    pub fn for_dispatches() -> Self {
        Self { stages: vk::ShaderStageFlags::COMPUTE, ..Self::default() }
    }

    pub fn for_target(target: UVec2) -> Self {
        Self {
            stages: vk::ShaderStageFlags::VERTEX | vk::ShaderStageFlags::FRAGMENT,
            target,
            ..Self::default()
        }
    }

    pub fn bind(&mut self, state: &State<'c>, resources: &Resources, hints: &Hints) {
        match *state {
            State::Pipeline(_, pipeline) => {
                (self.pipeline, self.role) = (pipeline, hints.role(pipeline));
                (self.shaders, self.unmatched) = (resources.pipeline(pipeline).cloned(), u32::MAX);
            }
            State::Set { index, set, offsets, .. } => {
                self.sets.resize(self.sets.len().max(index as usize + 1), Default::default());
                self.sets[index as usize] = (set, offsets);
                self.unmatched |= 1 << index;
            }
            // Where stages have constants of their own, it is not known whose a word is.
            State::PushConstants(_, stages, ..) if stages.contains(self.stages) => {
                self.pushed.retain(|earlier| !state.overrides(earlier));
                self.pushed.push(*state)
            }
            State::PushConstants(..) => self.pushed.clear(),
            _ => {}
        }
    }

    pub fn pipeline(&self) -> (vk::Pipeline, Option<&Arc<ShaderUse>>) {
        (self.pipeline, self.shaders.as_ref())
    }

    fn descriptor(
        &self,
        (set, binding): BindingSlot,
        resources: &Resources,
    ) -> Option<DescriptorInfo> {
        let &(set, offsets) = self.sets.get(set as usize)?;
        resources.descriptor(set, binding, offsets)
    }

    /// The buffer at a binding, and where its bytes start and end.
    pub fn bytes(
        &self,
        slot: BindingSlot,
        resources: &Resources,
    ) -> Option<(vk::Buffer, u64, u64)> {
        let DescriptorInfo::Buffer(it) = self.descriptor(slot, resources)? else { return None };
        let end = it.offset.saturating_add(it.range).min(resources.buffer_size(it.buffer));
        Some((it.buffer, it.offset, end))
    }

    pub fn addressing(&self, sampler: BindingSlot, resources: &Resources) -> Addressing {
        match self.descriptor(sampler, resources) {
            Some(DescriptorInfo::Image(it)) => resources.sampler(it.sampler).addressing,
            _ => Addressing::Unknown,
        }
    }

    /// What the bound shader would find, in a dispatch with this many workgroups.
    pub fn input(
        &self,
        input: Input,
        workgroups: Option<UVec3>,
        resources: &Resources,
    ) -> Option<u32> {
        match input {
            Input::Workgroups(axis) => Some(workgroups?[axis]),
            Input::ImageSize(slot, axis) => {
                let DescriptorInfo::Image(it) = self.descriptor(slot, resources)? else {
                    return None;
                };
                resources.view_size(it.image_view).map(|size| size[axis])
            }
            Input::BufferSize(slot) => self
                .bytes(slot, resources)
                .and_then(|(_, start, end)| u32::try_from(end - start).ok()),
            Input::Word(Source::Uniform(slot), offset) => {
                let (buffer, start, _) = self.bytes(slot, resources)?;
                resources.word(buffer, start + u64::from(offset))
            }
            Input::Word(Source::PushConstants, offset) => {
                self.pushed.iter().rev().find_map(|&state| {
                    let State::PushConstants(_, _, at, bytes) = state else { return None };
                    let word = bytes.get(offset.checked_sub(at)? as usize..)?.first_chunk()?;
                    Some(u32::from_le_bytes(*word))
                })
            }
        }
    }

    /// The bits of a vector in a bound uniform buffer, if the host knows them.
    pub fn floats<const N: usize>(
        &self,
        (slot, offset): Uniform,
        resources: &Resources,
    ) -> Option<[u32; N]> {
        let mut floats = [0; N];
        for (float, offset) in floats.iter_mut().zip((offset..).step_by(4)) {
            *float = self.input(Input::Word(Source::Uniform(slot), offset), None, resources)?;
        }
        Some(floats)
    }

    /// The bound pipeline's role, if the bindings are as that assumes, and the uniforms of a [`Role::Resample`].
    fn checked_role(&self, resources: &Resources) -> (Option<Role>, Option<[u32; 6]>) {
        // A margin ends at the image's edge, and counts on the mip level that the shader asks for.
        let samples_plainly = || !self.sets.iter().any(|it| resources.has_unusual_sampler(it.0));
        let is_as_large = |binding, axis: usize| {
            let length = self.input(Input::ImageSize((0, binding), axis), None, resources);
            length.is_none_or(|it| it == self.target[axis])
        };
        match self.role {
            Some(Role::Filter(margins)) => {
                let fits = margins.iter().all(|it| is_as_large(it.0, 0) && is_as_large(it.0, 1));
                (self.role.filter(|_| fits && samples_plainly()), None)
            }
            Some(Role::Tiles { .. }) => (self.role.filter(|_| samples_plainly()), None),
            Some(Role::Resample { window, scale }) => {
                let both = self.floats(window, resources).zip(self.floats(scale, resources));
                (
                    self.role.filter(|_| samples_plainly()),
                    both.map(|([x, y, w, h], [a, b])| [x, y, w, h, a, b]),
                )
            }
            role => (role, None),
        }
    }

    /// Notes what the bound pipeline does with the bound sets.
    pub fn run(&mut self, resources: &mut Resources) {
        let unmatched = std::mem::take(&mut self.unmatched);
        if unmatched == 0 {
            return;
        }
        let (role, resampling) = self.checked_role(resources);
        let mut shifts =
            self.shaders.iter().flat_map(|it| &it.shifts).filter(|it| unmatched >> it.0.0 & 1 == 1);
        let is_shifted = shifts.any(|&(slot, at)| {
            self.input(Input::Word(Source::Uniform(slot), at), None, resources) != Some(0)
        });
        let uses = self.uses.get_or_insert_with(|| Uses { role, resampling, ..Uses::default() });
        uses.is_shifted |= is_shifted;
        let Some(shaders) = self.shaders.as_ref() else { return };
        uses.role = uses.role.filter(|_| (uses.role, uses.resampling) == (role, resampling));
        uses.has_derivatives |= shaders.has_derivatives;
        for (index, &(set, _)) in
            (0..).zip(&self.sets).filter(|(index, _)| unmatched >> index & 1 == 1)
        {
            let Some(bindings) = resources.tracked_bindings(set) else { continue };
            if self.matched.insert((self.pipeline, set, index)) {
                uses.has_atomics |= shaders.has_atomics;
                uses.has_ray_queries |= shaders.has_ray_queries;
                uses.depends_on_model |= shaders.depends_on_model;
                bindings.iter().for_each(|binding| uses.add(index, binding, shaders, role));
            }
        }
    }

    /// Ends a step. What is bound stays bound.
    pub fn take_uses(&mut self) -> Uses {
        self.matched.clear();
        self.unmatched = u32::MAX;
        let mut uses = self.uses.take().unwrap_or_default();
        uses.sampled
            .iter_mut()
            .for_each(|it| it.own_pixel &= !(it.may_be_shifted && uses.is_shifted));
        uses
    }
}

impl Uses {
    fn add(&mut self, set: u32, binding: &Binding, shaders: &ShaderUse, role: Option<Role>) {
        let slot = (set, binding.binding);
        let Some(access) = shaders.bindings.get(&slot) else { return };
        let (own_pixel, is_stored_to) = (access.own_pixel, binding.is_storage && access.writes);
        self.may_be_bounded |= access.bounded_by.is_some();
        let manner = [own_pixel, access.may_be_shifted, is_stored_to];
        match &binding.bound {
            Bound::Image(view) if !self.listed.insert((view.clone(), slot, manner)) => {}
            Bound::Image(view) if is_stored_to => {
                self.stored_images.extend(view.levels().map(|level| (level, slot)))
            }
            Bound::Image(view) => self.sampled.extend(view.levels().map(|level| Sampled {
                is_last_mip: view.ends_with_mip(level.mip),
                level,
                slot,
                own_pixel,
                may_be_shifted: access.may_be_shifted,
            })),
            &Bound::Buffer(buffer, ref bytes) => self.buffers.push(BoundBytes {
                buffer,
                bytes: bytes.clone(),
                slot,
                is_stored_to,
                role,
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use device_group_shader::compile;

    use super::*;
    use crate::track::{Change, ImageState};

    #[test]
    fn an_array_that_many_sets_share_is_listed_once() {
        let (mut resources, image) = (Resources::default(), Handle::from_raw(1));
        let info = vk::ImageCreateInfo::default().mip_levels(1).array_layers(2048);
        resources.apply(Change::Image(image, ImageState::new(&info, true)));
        let source = "@group(0) @binding(0) var layers: texture_2d_array<f32>;
            @fragment fn main() -> @location(0) vec4f { return textureLoad(layers, vec2i(), 5, 0); }";
        let (shaders, mut uses) = (ShaderUse::of(&compile(source, false)), Uses::default());
        for layers in [2048, 2].repeat(500) {
            let range = vk::ImageSubresourceRange::default().level_count(1).layer_count(layers);
            let bound = Bound::Image(resources.view(image, range).unwrap());
            uses.add(0, &Binding { binding: 0, is_storage: false, bound }, &shaders, None);
        }
        assert_eq!(
            Vec::from_iter(uses.sampled.iter().map(|it| it.level.layers.clone())),
            [0..2048, 0..2]
        );
    }
}
