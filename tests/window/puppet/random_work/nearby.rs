//! Reads that have bounds, and others that only look as if they had.

use wgpu::*;

use super::{
    bench::{Bench, Variant},
    operands::{Dice, Operands},
};

impl Bench {
    pub fn draw_from_nearby(
        &mut self,
        encoder: &mut CommandEncoder,
        it: &Operands,
        mut dice: Dice,
    ) {
        let fragment = dice.pick(&[
            "near_pixels",
            "near_words",
            "near_samples",
            "wrapped_samples",
            "pixels_by_data",
        ]);
        let variant =
            Variant { vertex: "covering", fragment, samples: 1, depth: None, views: None };
        let mut pass = self.begin_pass(encoder, it, variant, [&it.target.view(1)], None);
        for seed in 0..=dice.below(2) {
            let viewport = dice.rect(it.target.size()).as_rect();
            pass.set_viewport(
                viewport.min.x,
                viewport.min.y,
                viewport.width(),
                viewport.height(),
                0.0,
                1.0,
            );
            // Each triangle has its coordinates the other way up.
            let first = 3 * dice.below(2);
            pass.draw(first..first + 3, seed..seed + 1);
        }
    }

    /// Has one device's shader write the uniform.
    pub fn choose_reach(&mut self, encoder: &mut CommandEncoder, mut it: Operands) {
        it.buffers[1] = self.state.reach[1].clone();
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_bind_group(0, &self.inputs(&it), &[]);
        pass.set_bind_group(1, &self.outputs(&it.target, &it), &[]);
        pass.set_pipeline(&self.kernel("choose_reach"));
        pass.dispatch_workgroups(1, 1, 1);
        self.state.reach.reverse();
    }

    /// Some rounds over a volume in the buffers.
    pub fn dispatch_in_layers(
        &mut self,
        encoder: &mut CommandEncoder,
        mut it: Operands,
        mut dice: Dice,
    ) {
        for _ in 0..=dice.below(3) {
            let kernel = dice.pick(&[
                "own_cell",
                "from_near_cells",
                "cells_of_overlapping_layers",
                "own_cell_and_texel",
            ]);
            let label = Some(kernel);
            let mut pass = encoder
                .begin_compute_pass(&ComputePassDescriptor { label, timestamp_writes: None });
            pass.set_bind_group(0, &self.inputs(&it), &[]);
            pass.set_bind_group(1, &self.outputs(&it.target, &it), &[]);
            pass.set_pipeline(&self.kernel(kernel));
            // The last two leave out some rows, or some layers.
            let [x, y, z] = dice.pick(&[[4, 8, 10], [4, 8, 10], [16, 2, 16], [16, 8, 5]]);
            pass.dispatch_workgroups(x, y, z);
            it.buffers.reverse();
        }
    }

    /// Some rounds, each of which reads what the last has written.
    pub fn dispatch_from_nearby(
        &mut self,
        encoder: &mut CommandEncoder,
        mut it: Operands,
        mut dice: Dice,
    ) {
        for _ in 0..=dice.below(4) {
            // Within one pass, stock wgpu 29 leaves a mip level that changes its role in the wrong layout.
            let mut pass = encoder.begin_compute_pass(&Default::default());
            let kernel = dice.pick(&[
                "from_near_texels",
                "from_wrapped_texels",
                "from_near_words",
                "from_texels_by_data",
            ]);
            pass.set_bind_group(0, &self.inputs(&it), &[]);
            pass.set_bind_group(1, &self.outputs(&it.target, &it), &[]);
            pass.set_pipeline(&self.kernel(kernel));
            pass.dispatch_workgroups(32, 16, 1);
            it.buffers.reverse();
            std::mem::swap(&mut it.source, &mut it.target);
        }
    }
}
