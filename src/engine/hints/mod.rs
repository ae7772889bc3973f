//! What is known of Bevy's renderer, handed down as the scheduler's plain [hints].
//!
//! A pipeline gets a role only once its SPIR-V is known to be that of Bevy's own shaders, unchanged:
//!
//! | file | answers | for example |
//! | --- | --- | --- |
//! | [`roles`] | what would it do, if its shaders were Bevy's? | `taa` reads 4 texels round its pixel |
//! | [`sources`] | what do Bevy's shaders compile to? | their hashes are listed in `version` |
//! | [`pipelines`] | which of the cache's are new, and are they that? | one whose shader was edited in this frame |
//! | [`buffers`] | which lists are Bevy's own? | those of the opaque phase's indirect draws |
//! | [`labels`] | where would a pass best run? | `main_*` is worth splitting |
//!
//! A missing role costs speed, but a false one gives a wrong picture. So each has a scene in
//! `tests/window/engine.rs` that is compared with stock Bevy's.
//!
//! [hints]: device_group_engine::hints

mod buffers;
mod labels;
mod pipelines;
mod roles;
mod sources;
#[cfg(test)]
mod upgrade;

use bevy_ecs::prelude::*;
use bevy_render::Extract;
pub use buffers::BevysLists;
pub use pipelines::recognise;
pub use sources::{Sources, extract_sources};

use device_group_engine::hints::Hints;

use crate::{DeviceGroupConfig, SplitSafeDispatches, SplitSafePasses};

/// The hints that can change in any frame. They wait here, because the executor may be busy.
#[derive(Resource, Default)]
pub struct FrameHints {
    are_on: bool,
    split_safe: SplitSafePasses,
    split_safe_dispatches: SplitSafeDispatches,
    fragment_lists: buffers::Handles,
    transient_lists: buffers::Handles,
}

pub fn extract(
    mut hints: ResMut<FrameHints>,
    config: Extract<Option<Res<DeviceGroupConfig>>>,
    safe: Extract<Option<Res<SplitSafePasses>>>,
    safe_dispatches: Extract<Option<Res<SplitSafeDispatches>>>,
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
}

impl FrameHints {
    pub fn find_lists(&mut self, device: &wgpu::Device, lists: &BevysLists) {
        self.fragment_lists.update(device, lists.fragments());
        self.transient_lists.update(device, lists.transient());
    }

    pub fn hand_down(&self, hints: &mut Hints) {
        (hints.are_on, hints.by_label) = (self.are_on, labels::hints);
        hints.split_safe.clone_from(self.split_safe.labels());
        hints.split_safe_dispatches.clone_from(self.split_safe_dispatches.labels());
        hints.fragment_lists.clear();
        hints.fragment_lists.extend(self.fragment_lists.iter());
        hints.transient_lists.clear();
        hints.transient_lists.extend(self.transient_lists.iter());
    }
}
