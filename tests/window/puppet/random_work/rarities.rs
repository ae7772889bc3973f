//! Operations that few programs make, each of which breaks a rule that holds for most.

use bevy::math::UVec2;
use wgpu::*;

use super::{
    bench::{Bench, Variant},
    operands::{BUFFER_BYTES, Dice, Operands, Part, extent, rows},
};

impl Bench {
    /// Invocations claim cells with plain stores. What is left is each cell's number of winners, whoever won.
    pub fn race(&mut self, encoder: &mut CommandEncoder, mut it: Operands) {
        let mut pass = encoder.begin_compute_pass(&Default::default());
        for kernel in ["claim", "ask_who_won", "count_winners"] {
            pass.set_bind_group(0, &self.inputs(&it), &[]);
            pass.set_bind_group(1, &self.outputs(&it.target, &it), &[]);
            pass.set_pipeline(&self.kernel(kernel));
            pass.dispatch_workgroups(32, 16, 1);
            it.buffers.reverse();
        }
        drop(pass);
        encoder.clear_buffer(&it.buffers[1], 0, None);
    }

    /// The draw may cover no pixel, for want of a scissor or of a viewport on the target.
    pub fn store_from_vertices(
        &mut self,
        encoder: &mut CommandEncoder,
        it: &Operands,
        mut dice: Dice,
    ) {
        let variant =
            Variant { vertex: "storing", fragment: "plain", samples: 1, depth: None, views: None };
        let mut pass = self.begin_pass(encoder, it, variant, [&it.target.view(1)], None);
        match dice.below(3) {
            0 => pass.set_scissor_rect(2, 2, 0, 0),
            1 => pass.set_viewport(40.0, 0.0, 8.0, 8.0, 0.0, 1.0),
            _ => {}
        }
        let seed = dice.below(250);
        pass.draw(0..3, seed..seed + 2);
    }

    /// Draws a slope into multisampled depth of 24 bits, or again where that holds exactly the slope's depth.
    pub fn match_depths(&mut self, encoder: &mut CommandEncoder, it: &Operands, mut dice: Dice) {
        let (texture, is_first) = (self.state.depths[2].clone(), dice.below(2) == 0);
        let (compare, load) = match is_first {
            true => (CompareFunction::Always, LoadOp::Clear(0.0)),
            false => (CompareFunction::Equal, LoadOp::Load),
        };
        let fragment = if is_first { "plain" } else { "word" };
        let depth = Some((texture.format(), compare));
        let variant = Variant { vertex: "sloping", fragment, samples: 4, depth, views: None };
        let [samples, resolved, depth] =
            [&it.samples[1], &it.target.texture, &texture].map(|it| Part::base(it).view(1));
        let depth_ops = Some(Operations { load, store: StoreOp::Store });
        let depth = RenderPassDepthStencilAttachment {
            view: &depth,
            depth_ops,
            stencil_ops: Some(Default::default()),
        };
        self.begin_pass(encoder, it, variant, [&samples, &resolved], Some(depth)).draw(0..3, 7..8);
    }

    /// Many small read-backs into one buffer. The last covers some of the others.
    pub fn read_back_in_pieces(&mut self, encoder: &mut CommandEncoder, it: &Operands) {
        let target = self.read_back();
        for start in (0..BUFFER_BYTES).step_by(64) {
            encoder.copy_buffer_to_buffer(
                &it.buffers[0],
                start,
                target,
                BUFFER_BYTES - 64 - start,
                48,
            );
        }
        encoder.copy_buffer_to_buffer(&it.buffers[1], 0, target, 40, 200);
    }

    /// Each sort of write to buffers so small that they share their pages, and to one that cannot be mapped.
    pub fn read_back_a_little(
        &mut self,
        encoder: &mut CommandEncoder,
        queue: &Queue,
        it: &Operands,
        mut dice: Dice,
    ) {
        let buffer = |size, usage| {
            let usage = usage | BufferUsages::COPY_DST;
            self.device.create_buffer(&BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            })
        };
        let all @ [bytes, texels, written] =
            &[256, 1100, 20].map(|it| buffer(it, BufferUsages::MAP_READ));
        let start = 64 * u64::from(dice.below(90));
        encoder.copy_buffer_to_buffer(&it.buffers[0], start, bytes, 0, 256);
        encoder.copy_buffer_to_buffer(&it.buffers[1], start, bytes, 32, 16);
        encoder.clear_buffer(bytes, 200, None);
        let corner = UVec2::new(0, dice.below(it.source.size().y - 4));
        encoder.copy_texture_to_buffer(
            it.source.at(corner),
            rows(texels),
            extent(UVec2::new(8, 5)),
        );
        queue.write_buffer(written, 8, &start.to_le_bytes());
        encoder.copy_buffer_to_buffer(&it.buffers[0], 0, &buffer(16, BufferUsages::empty()), 0, 16);
        self.state.read_backs.extend_from_slice(all);
    }

    /// `colour` is the target, and then any view that it is resolved to.
    pub fn begin_pass<'e, const N: usize>(
        &mut self,
        encoder: &'e mut CommandEncoder,
        it: &Operands,
        variant: Variant,
        colour: [&TextureView; N],
        depth_stencil_attachment: Option<RenderPassDepthStencilAttachment>,
    ) -> RenderPass<'e> {
        let colour = RenderPassColorAttachment {
            view: colour[0],
            depth_slice: None,
            resolve_target: colour.get(1).copied(),
            ops: Default::default(),
        };
        let mut pass = encoder.begin_render_pass(&RenderPassDescriptor {
            color_attachments: &[Some(colour)],
            depth_stencil_attachment,
            ..Default::default()
        });
        pass.set_pipeline(&self.pipeline(variant));
        pass.set_bind_group(0, &self.inputs(it), &[]);
        pass.set_bind_group(1, &self.outputs(&it.third, it), &[]);
        pass
    }
}
