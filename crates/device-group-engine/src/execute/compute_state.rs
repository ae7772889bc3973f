//! What a compute pass has bound.
//!
//! A gather starts a new command buffer, which needs it all again. Only what no later command has overridden
//! is kept, so that costs the same however long the pass has run.

use device_group_plan::DeviceMask;

use crate::command::State;

/// A command buffer, by the recorder's position, and some of its devices.
type Place = ((u64, usize), DeviceMask);

#[derive(Default, Clone)]
pub struct ComputeState<'c> {
    /// In wgpu's order, each with whether it is set in `place`.
    live: Vec<(State<'c>, bool)>,
    place: Option<Place>,
}

impl<'c> ComputeState<'c> {
    pub fn set(&mut self, state: State<'c>) {
        self.live.retain(|(earlier, _)| !state.overrides(earlier));
        self.live.push((state, false));
    }

    /// Notes that other state has been bound over it.
    pub fn disturb(&mut self) {
        self.place = None;
    }

    /// The commands after which `place` has it all. The caller must record them.
    pub fn missing_in(&mut self, place: Place) -> impl Iterator<Item = State<'c>> {
        let is_same = self.place.replace(place) == Some(place);
        self.live.iter_mut().filter_map(move |(state, is_set)| {
            (!(std::mem::replace(is_set, true) && is_same)).then_some(*state)
        })
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};

    use super::*;

    #[test]
    fn a_new_command_buffer_gets_only_what_is_still_bound() {
        let (point, layout, stages) =
            (vk::PipelineBindPoint::COMPUTE, Default::default(), vk::ShaderStageFlags::COMPUTE);
        let set = |index, set| State::Set {
            point,
            layout,
            index,
            set: Handle::from_raw(set),
            offsets: &[],
        };
        let mut state = ComputeState::default();
        state.set(set(1, 0));
        state.set(State::PushConstants(layout, stages, 0, &[0; 16]));
        for round in 0..1000 {
            state.set(State::Pipeline(point, Handle::from_raw(round)));
            state.set(set(0, round));
            state.set(State::PushConstants(layout, stages, 4, &[0; 8]));
            // Every second round follows a gather.
            let missing = state.missing_in(((round / 2, 1), DeviceMask(3))).count();
            assert_eq!(missing, if round % 2 == 0 { 5 } else { 3 });
        }
    }
}
