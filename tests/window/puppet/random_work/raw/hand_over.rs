//! Taking an image over from wgpu.

use ash::vk;
use wgpu::hal::api::Vulkan;

use crate::puppet::random_work::{
    bench::Bench,
    operands::{Part, extent, rows},
};

impl Bench {
    /// Has wgpu initialise a part, which it would otherwise do later, and leave it ready for this use.
    pub(super) fn hand_over(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        part: &Part,
        state: wgpu::TextureUses,
    ) -> vk::Image {
        let texture = &part.texture;
        if texture.sample_count() == 1 {
            encoder.copy_texture_to_buffer(
                part.at(Default::default()),
                rows(self.read_back()),
                extent(part.size()),
            );
        } else {
            let ops = wgpu::Operations { load: wgpu::LoadOp::Load, store: wgpu::StoreOp::Store };
            let colour = wgpu::RenderPassColorAttachment {
                view: &part.view(1),
                depth_slice: None,
                resolve_target: None,
                ops,
            };
            encoder.begin_render_pass(&wgpu::RenderPassDescriptor {
                color_attachments: &[Some(colour)],
                ..Default::default()
            });
        }
        let transition = wgpu::TextureTransition { texture, selector: None, state };
        encoder.transition_resources(std::iter::empty(), [transition].into_iter());
        // SAFETY: the bench keeps the texture until the device is idle.
        unsafe { texture.as_hal::<Vulkan>().unwrap().raw_handle() }
    }
}
