//! Finding what a game has recorded through `as_hal` that steps cannot describe, though each call is one of wgpu's.
//!
//! Each cause is worded to follow "the game uses".

use ash::vk;

use crate::{
    command::{Command, Query, State},
    track::Resources,
};

pub const HOST_MEMORY: &str = "a buffer in host memory that the GPU writes";

/// Looks at a render pass, or at one command outside of one. `has_state` follows whether its command buffer has set
/// any graphics state.
pub fn find(
    commands: &[Command],
    has_state: &mut bool,
    resources: &Resources,
) -> Option<&'static str> {
    // Each pass is recorded into a command buffer of its own, which starts with no state.
    const OUTER_STATE: &str = "graphics state that is set outside its render pass";
    match &commands[0] {
        Command::Viewport(_) | Command::Scissor(_) => *has_state = true,
        Command::State(state) => *has_state |= is_for_draws(state),
        Command::Query(Query::Begin(..)) => return Some(OUTER_STATE),
        Command::Transfer(it) if it.target().is_some_and(|to| resources.is_shared(to)) => {
            return Some(HOST_MEMORY);
        }
        Command::BeginPass(begin) => {
            if std::mem::replace(has_state, true)
                && commands.iter().any(|it| matches!(it, Command::Draw(_)))
            {
                return Some(OUTER_STATE);
            }
            let attached = resources.attached(begin.render_pass, begin.framebuffer).map(|it| it.0);
            if attached
                .filter(|it| resources.image(it).is_transferable())
                .any(|it| resources.size(&it) != begin.size)
            {
                return Some("a render area that is smaller than its attachments");
            }
        }
        _ => {}
    }
    None
}

fn is_for_draws(state: &State) -> bool {
    match *state {
        State::Pipeline(point, _) | State::Set { point, .. } => {
            point == vk::PipelineBindPoint::GRAPHICS
        }
        State::PushConstants(_, stages, ..) => stages != vk::ShaderStageFlags::COMPUTE,
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use glam::UVec2;

    use super::*;
    use crate::{
        command::{BeginPass, Draw},
        track::{Attachment, Change, ImageState, RenderPass},
    };

    #[test]
    fn a_pass_must_set_its_own_state_and_fill_its_attachments() {
        let (mut resources, image) = (Resources::default(), Handle::from_raw(1));
        let extent = vk::Extent3D { width: 8, height: 8, depth: 1 };
        let info = vk::ImageCreateInfo::default().mip_levels(1).array_layers(1).extent(extent);
        resources.apply(Change::Image(image, ImageState::new(&info, true)));
        let (view, render_pass, framebuffer) = Default::default();
        let range = vk::ImageSubresourceRange::default().level_count(1).layer_count(1);
        let attachments = vec![Attachment { loads: true, read_only: false }];
        resources.apply(Change::View(view, image, range));
        resources.apply(Change::RenderPass(
            render_pass,
            RenderPass { attachments, layers: 1, clears: false },
        ));
        resources.apply(Change::Framebuffer(framebuffer, vec![view]));
        let [whole, part] = [8, 7].map(|side| BeginPass {
            render_pass,
            framebuffer,
            size: UVec2::splat(side),
            clear_values: &[],
        });
        let draw = Draw::Direct { count: 3, instances: 1, first: 0, base: None, first_instance: 0 };
        let (drawn, cleared) =
            ([Command::BeginPass(&whole), Command::Draw(draw)], [Command::BeginPass(&whole)]);
        let [compute, graphics] = [vk::PipelineBindPoint::COMPUTE, vk::PipelineBindPoint::GRAPHICS]
            .map(|point| [Command::State(State::Pipeline(point, Default::default()))]);
        let is_followed = |all: &[&[Command]]| {
            let mut has_state = false;
            all.iter().all(|commands| find(commands, &mut has_state, &resources).is_none())
        };
        assert!(is_followed(&[&compute, &drawn, &cleared]));
        assert!(!is_followed(&[&graphics, &drawn]));
        assert!(!is_followed(&[&drawn, &drawn]));
        assert!(!is_followed(&[&[Command::BeginPass(&part)]]));
    }
}
