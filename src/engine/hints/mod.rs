//! What is known of Bevy's renderer, handed down as the scheduler's plain [hints].
//!
//! A pipeline gets a role only once it is known to be made of Bevy's own shaders, unchanged:
//!
//! | file | answers | for example |
//! | --- | --- | --- |
//! | [`roles`] | what would it do, if its shaders were Bevy's? | `taa` reads 4 texels round its pixel |
//! | [`sources`] | are they, with all that they import? | their hashes are listed in `version` |
//! | [`pipelines`] | which of the cache's are new? | one whose shader was edited in this frame |
//! | [`probe`] | which Vulkan pipeline is it? | the one that a pass binds when it is set |
//! | [`labels`] | where would a pass best run? | `main_*` is worth splitting |
//!
//! A missing role costs speed, but a false one gives a wrong picture. So each has a scene in
//! `tests/window/engine.rs` that is compared with stock Bevy's.
//!
//! [hints]: crate::engine::schedule::hints

mod labels;
mod pipelines;
mod probe;
mod roles;
mod sources;
#[cfg(test)]
mod upgrade;

use bevy_core_pipeline::oit::OitBuffers;
use bevy_ecs::prelude::*;
use bevy_post_process::bloom::Bloom;
use bevy_render::{Extract, render_resource::BufferId};
pub use pipelines::recognise;
pub use roles::of_wgpus_own;
pub use sources::{Sources, extract_sources};

use device_group_engine::hints::Hints;

use crate::{DeviceGroupConfig, SplitSafeDispatches, SplitSafePasses};

/// The hints that can change in any frame. They wait here, because the executor may be busy.
#[derive(Resource, Default)]
pub struct FrameHints {
    are_on: bool,
    split_safe: SplitSafePasses,
    split_safe_dispatches: SplitSafeDispatches,
    bloom_margin: u32,
    fragment_lists: [Option<(BufferId, Option<ash::vk::Buffer>)>; 3],
}

pub fn extract(
    mut hints: ResMut<FrameHints>,
    config: Extract<Option<Res<DeviceGroupConfig>>>,
    safe: Extract<Option<Res<SplitSafePasses>>>,
    safe_dispatches: Extract<Option<Res<SplitSafeDispatches>>>,
    blooms: Extract<Query<&Bloom>>,
) {
    hints.are_on = config.as_ref().map_or(hints.are_on, |config| config.hints);
    if let Some(safe) = safe.as_deref().filter(|safe| **safe != hints.split_safe) {
        hints.split_safe.clone_from(safe);
    }
    if let Some(safe) =
        safe_dispatches.as_deref().filter(|safe| **safe != hints.split_safe_dispatches)
    {
        hints.split_safe_dispatches.clone_from(safe);
    }
    // Bloom's first taps are up to two stretched texels away, and each is filtered.
    let stretch = blooms.iter().map(|bloom| bloom.scale.abs().max_element()).fold(1.0, f32::max);
    hints.bloom_margin = (2.0 * stretch + 2.0).ceil() as u32;
}

impl FrameHints {
    /// Notes the buffers of order-independent transparency, which Bevy replaces when a view is resized.
    pub fn find_fragment_lists(&mut self, device: &wgpu::Device, oit: Option<&OitBuffers>) {
        let buffers =
            oit.map(|it| [it.nodes.buffer(), it.heads.buffer(), it.atomic_counter.buffer()]);
        for (known, buffer) in self.fragment_lists.iter_mut().zip(buffers.unwrap_or_default()) {
            if known.map(|it| it.0) != buffer.map(|it| it.id()) {
                *known = buffer.map(|it| (it.id(), probe::buffer(device, it)));
            }
        }
    }

    pub fn hand_down(&self, hints: &mut Hints) {
        (hints.are_on, hints.by_label) = (self.are_on, labels::hints);
        hints.pyramid_margin = self.bloom_margin;
        hints.split_safe.clone_from(self.split_safe.labels());
        hints.split_safe_dispatches.clone_from(self.split_safe_dispatches.labels());
        hints.fragment_lists.clear();
        hints.fragment_lists.extend(self.fragment_lists.iter().filter_map(|it| it.as_ref()?.1));
    }
}
