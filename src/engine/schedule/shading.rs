//! What the draws or the dispatch of one step do with the resources that are bound.

use std::{ops::Range, sync::Arc};

use ash::vk;
use bevy_platform::collections::HashSet;

use super::hints::{Hints, Role};
use crate::engine::{
    command::State,
    shader::ShaderUse,
    track::{Binding, Bound, Resources, SubresourceId},
};

/// A subresource that a shader reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sampled {
    pub id: SubresourceId,
    /// Its set and binding.
    pub place: (u32, u32),
    /// The SPIR-V proves that only the fragment's own pixel is read.
    pub own_pixel: bool,
    /// Its view has no smaller mip level.
    pub is_last_mip: bool,
}

/// Bytes of a buffer that a shader can reach.
pub struct BoundBytes {
    pub buffer: vk::Buffer,
    pub bytes: Range<u64>,
    pub is_stored_to: bool,
    /// That of the pipeline.
    pub role: Option<Role>,
}

#[derive(Default)]
pub struct Uses {
    pub sampled: Vec<Sampled>,
    pub stored_images: Vec<SubresourceId>,
    pub buffers: Vec<BoundBytes>,
    pub has_atomics: bool,
    pub depends_on_model: bool,
    pub has_derivatives: bool,
    /// The role that all its pipelines share.
    pub role: Option<Role>,
}

/// The bound state, and the uses that it has been put to.
#[derive(Default)]
pub struct Shading {
    pipeline: vk::Pipeline,
    shaders: Option<Arc<ShaderUse>>,
    role: Option<Role>,
    sets: Vec<vk::DescriptorSet>,
    /// A mask of the sets whose bindings have yet to be looked up in this pipeline's shaders.
    unmatched: u32,
    /// The pairs of a pipeline and a set at an index that the step has already looked up.
    matched: HashSet<(vk::Pipeline, vk::DescriptorSet, u32)>,
    /// `None` until the step has run a shader.
    uses: Option<Uses>,
}

impl Shading {
    pub fn bind(&mut self, state: &State, resources: &Resources, hints: &Hints) {
        match *state {
            State::Pipeline(_, pipeline) => {
                (self.pipeline, self.role) = (pipeline, hints.role(pipeline));
                (self.shaders, self.unmatched) = (resources.pipeline(pipeline).cloned(), u32::MAX);
            }
            State::Set { index, set, .. } => {
                self.sets.resize(self.sets.len().max(index as usize + 1), Default::default());
                self.sets[index as usize] = set;
                self.unmatched |= 1 << index;
            }
            _ => {}
        }
    }

    /// Notes what the bound pipeline does with the bound sets.
    pub fn run(&mut self, resources: &mut Resources) {
        let (unmatched, role) = (std::mem::take(&mut self.unmatched), self.role);
        let uses = self.uses.get_or_insert_with(|| Uses { role, ..Uses::default() });
        let Some(shaders) = self.shaders.as_ref().filter(|_| unmatched != 0) else { return };
        uses.role = uses.role.filter(|_| uses.role == role);
        uses.has_derivatives |= shaders.has_derivatives;
        for (index, &set) in (0..).zip(&self.sets).filter(|(index, _)| unmatched >> index & 1 == 1)
        {
            // A margin ends at the image's edge, and counts on the mip level that the shader asks for.
            if matches!(uses.role, Some(Role::Filter(_) | Role::Tiles(..) | Role::StartsPyramid))
                && resources.has_unusual_sampler(set)
            {
                uses.role = None;
            }
            let Some(bindings) = resources.tracked_bindings(set) else { continue };
            if self.matched.insert((self.pipeline, set, index)) {
                uses.has_atomics |= shaders.has_atomics;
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
        uses.sampled.sort_unstable();
        uses.sampled.dedup();
        uses
    }
}

impl Uses {
    fn add(&mut self, set: u32, binding: &Binding, shaders: &ShaderUse, role: Option<Role>) {
        let place = (set, binding.binding);
        let Some(access) = shaders.bindings.get(&place) else { return };
        let (own_pixel, is_stored_to) = (access.own_pixel, binding.is_storage && access.writes);
        match &binding.bound {
            Bound::Image(view) if is_stored_to => self.stored_images.extend(view.subresources()),
            Bound::Image(view) => self.sampled.extend(view.subresources().map(|id| Sampled {
                id,
                place,
                own_pixel,
                is_last_mip: view.ends_with_mip(id.mip),
            })),
            &Bound::Buffer(buffer, ref bytes) => {
                self.buffers.push(BoundBytes { buffer, bytes: bytes.clone(), is_stored_to, role })
            }
        }
    }
}
