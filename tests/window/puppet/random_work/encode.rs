//! Turning random bytes into valid commands.

use std::num::NonZeroU32;

use bevy::math::UVec2;
use wgpu::{util::DeviceExt, *};

use super::{
    Operation,
    bench::{Bench, Variant, buffer},
    meshes::Meshes,
    operands::{
        BUFFER_BYTES, Dice, MIPS, Operands, Part, ROWS, SIZE, extent, off_split_lines, rows,
    },
    quads::Quads,
};

/// Those of Bevy's and wgpu's own passes, which a game is free to use.
const RENDER_LABELS: [&str; 16] = [
    "main_opaque_pass_3d",
    "main_transparent_pass_3d",
    "main_random",
    "deferred_lighting",
    "random",
    "tonemapping",
    "upscaling",
    "taa",
    "fxaa",
    "oit_resolve",
    "render_sky",
    "bloom_downsampling_first_pass",
    "bloom_upsampling_final_pass",
    "shadow_directional_light_0_cascade_1",
    "clustering count",
    "(wgpu internal) clear_texture clear pass",
];
/// It is in `SplitSafeDispatches`.
pub const MARKED: &str = "indirect";
const COMPUTE_LABELS: [&str; 8] = [
    "random",
    "ssao",
    "ssao_preprocess_depth",
    "ssao_spatial_denoise",
    "clustering step",
    "bin unpacking",
    "early_mesh_preprocessing",
    "(wgpu internal) Indirect draw validation pass",
];

impl Bench {
    /// Raw Vulkan needs a command buffer of its own, which is to follow `encoder`.
    pub fn encode(
        &mut self,
        encoder: &mut CommandEncoder,
        queue: &Queue,
        sink: &Texture,
        operation: Operation,
    ) -> Option<CommandBuffer> {
        let mut dice = Dice(operation.into_iter());
        let (kind, turn) = (dice.below(51), dice.below(12) as usize);
        let (textures, state) = (&self.state.textures, &self.state);
        let mut it = Operands {
            source: dice.part(&textures[turn % 3]),
            target: dice.part(&textures[(turn + 1 + turn / 6) % 3]),
            third: Part::base(&textures[(turn + 2 - turn / 6) % 3]),
            samples: [0, 1].map(|at| state.multisampled[(turn + at) % 2].clone()),
            buffers: [0, 1].map(|at| state.buffers[(turn / 2 + at) % 2].clone()),
        };
        let rect = dice.rect(it.source.size().min(it.target.size()));
        let (from, to, size) =
            (it.source.at(rect.min), it.target.at(rect.min), extent(rect.size()));
        let (start, length) = (u64::from(rect.min.x) * 64, u64::from(rect.width()) * 64);
        match kind {
            0..4 => self.draw(encoder, &it, 1, 1, dice),
            4..7 => {
                it.target = Part::base(sink);
                self.draw(encoder, &it, 1, 1, dice)
            }
            7..9 => {
                // lavapipe 22.3 resolves into the first layer, whichever a view names.
                (it.target.mip, it.target.layer) = (0, 0);
                self.draw(encoder, &it, 4, 1, dice)
            }
            9 => self.draw(encoder, &it, 1, 2, dice),
            10..12 => self.dispatch(encoder, &it, dice),
            12 => encoder.copy_texture_to_texture(from, to, size),
            13 => encoder.copy_texture_to_buffer(from, rows(&it.buffers[1]), size),
            14 => encoder.copy_buffer_to_texture(rows(&it.buffers[0]), to, size),
            15 => match dice.below(3) {
                0 => {
                    encoder.copy_buffer_to_buffer(&it.buffers[0], start, &it.buffers[1], 0, length)
                }
                1 => encoder.clear_buffer(&it.buffers[1], start, Some(length)),
                _ if dice.below(2) == 0 => queue.write_buffer(&it.buffers[1], start, &operation),
                _ => self.upload_many(encoder, queue, &it.buffers[1], start, operation),
            },
            16 => match dice.below(5) {
                0..2 => {
                    let base_mip_level = it.target.mip;
                    let range = ImageSubresourceRange { base_mip_level, ..Default::default() };
                    encoder.clear_texture(&it.target.texture, &range)
                }
                2..4 => {
                    let texels = operation.repeat(BUFFER_BYTES as usize / 16);
                    queue.write_texture(to, &texels, ROWS, size)
                }
                _ => encoder.copy_buffer_to_texture(
                    rows(&it.buffers[0]),
                    self.many_layers.as_image_copy(),
                    extent(UVec2::ONE),
                ),
            },
            17 => encoder.copy_texture_to_buffer(from, rows(self.read_back()), size),
            18 => encoder.copy_texture_to_buffer(
                sink.as_image_copy(),
                rows(self.read_back()),
                extent(SIZE),
            ),
            19 => encoder.copy_buffer_to_buffer(&it.buffers[0], start, self.read_back(), 0, length),
            20..24 => self.dispatch_widely(encoder, &it, dice),
            24 => self.race(encoder, it),
            25 => self.store_from_vertices(encoder, &it, dice),
            26 => self.match_depths(encoder, &it, dice),
            27 => self.read_back_in_pieces(encoder, &it),
            28..31 => return Some(self.use_vulkan(encoder, &it, dice)),
            31..34 => {
                it.target = dice.pick(&[Part::base(sink), it.target.clone()]);
                self.draw_from_nearby(encoder, &it, dice)
            }
            34..39 => self.dispatch_from_nearby(encoder, it, dice),
            39 => self.choose_reach(encoder, it),
            40..43 => self.dispatch_in_layers(encoder, it, dice),
            43 if dice.below(4) == 0 => {
                encoder.copy_buffer_to_buffer(&it.buffers[0], 0, &self.state.reach[0], 0, 4)
            }
            43 => queue.write_buffer(&self.state.reach[0], 0, &dice.below(12).to_le_bytes()),
            50 => self.read_back_a_little(encoder, queue, &it, dice),
            _ => {
                let (sink, seed) = (Part::base(sink), u128::from_le_bytes(operation) as u64);
                let (device, state) = (&self.device, &mut self.state);
                if kind < 47 {
                    let meshes = state.meshes.get_or_insert_with(|| Meshes::new(device));
                    meshes.draw(device, encoder, &sink, seed);
                } else {
                    let quads = state.quads.get_or_insert_with(|| Quads::new(device));
                    let picture = (&it.source, &self.samplers[turn / 3 % 2]);
                    quads.draw((device, queue), encoder, picture, &sink, seed);
                }
                encoder.copy_texture_to_buffer(
                    sink.at(UVec2::ZERO),
                    rows(self.read_back()),
                    extent(SIZE),
                )
            }
        }
        None
    }

    /// Enough uploads to be fetched together. They overlap, and come by turns from the queue, whose writes run first,
    /// and from a mapped buffer that is large enough for a segment of its own.
    fn upload_many(
        &self,
        encoder: &mut CommandEncoder,
        queue: &Queue,
        target: &Buffer,
        start: u64,
        seed: Operation,
    ) {
        let bytes = Vec::from_iter((0..600_000).map(|at| seed[at % 16] ^ (at % 251) as u8));
        let mapped = self.device.create_buffer_init(&util::BufferInitDescriptor {
            label: None,
            contents: &bytes,
            usage: BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC,
        });
        for (turn, length) in (0..).zip(seed.map(|it| 4 + 4 * u64::from(it % 32))) {
            let (from, to) = (30_004 * turn, start + 96 * turn);
            queue.write_buffer(target, to + 40, &bytes[from as usize..][..length as usize]);
            encoder.copy_buffer_to_buffer(&mapped, from + 8, target, to, length);
        }
    }

    pub fn read_back(&mut self) -> &Buffer {
        self.state.read_backs.push_mut(buffer(&self.device, None, BufferUsages::MAP_READ))
    }

    pub fn read_everything(&mut self, encoder: &mut CommandEncoder) {
        let parts = self.state.textures.iter().flat_map(|texture| {
            (0..2 * MIPS).map(|at| Part { texture: texture.clone(), mip: at / 2, layer: at % 2 })
        });
        for part in parts.chain([Part::base(&self.state.depths[0])]).collect::<Vec<_>>() {
            encoder.copy_texture_to_buffer(
                part.at(UVec2::ZERO),
                rows(self.read_back()),
                extent(part.size()),
            );
        }
        for buffer in self.state.buffers.clone() {
            encoder.copy_buffer_to_buffer(&buffer, 0, self.read_back(), 0, BUFFER_BYTES);
        }
    }

    fn group(&self, index: usize, resources: &[BindingResource]) -> BindGroup {
        let entry = |(binding, resource)| BindGroupEntry { binding, resource };
        let entries: Vec<_> = (0..).zip(resources.iter().cloned()).map(entry).collect();
        let layout = &self.layouts[index];
        self.device.create_bind_group(&BindGroupDescriptor {
            label: None,
            layout,
            entries: &entries,
        })
    }

    pub fn inputs(&self, it: &Operands) -> BindGroup {
        let views = [it.source.view(1), Part::base(&it.samples[0]).view(1)];
        let [source, samples] = views.each_ref().map(BindingResource::TextureView);
        let [clamping, repeating] = self.samplers.each_ref().map(BindingResource::Sampler);
        let [words, reach] = [&it.buffers[0], &self.state.reach[0]].map(Buffer::as_entire_binding);
        self.group(0, &[source, samples, words, clamping, repeating, reach])
    }

    pub fn outputs(&self, stored: &Part, it: &Operands) -> BindGroup {
        let view = stored.view(1);
        self.group(1, &[BindingResource::TextureView(&view), it.buffers[1].as_entire_binding()])
    }

    fn dispatch(&mut self, encoder: &mut CommandEncoder, it: &Operands, mut dice: Dice) {
        let label = Some(
            COMPUTE_LABELS[usize::from(dice.0.next_back().unwrap_or(0)) % COMPUTE_LABELS.len()],
        );
        let mut pass =
            encoder.begin_compute_pass(&ComputePassDescriptor { label, timestamp_writes: None });
        pass.set_bind_group(0, &self.inputs(it), &[]);
        pass.set_bind_group(1, &self.outputs(&it.target, it), &[]);
        for _ in 0..=dice.below(2) {
            pass.set_pipeline(&self.kernel(dice.pick(&[
                "store_texels",
                "store_words",
                "add_words",
                "grow_words",
            ])));
            // The last two tile the textures as Bevy's SSAO does.
            let any = UVec2::new(1 + dice.below(8), 1 + dice.below(6));
            let groups = dice.pick(&[any, any, SIZE / 8, (SIZE + 15) / 16]);
            pass.dispatch_workgroups(groups.x, groups.y, 1);
        }
    }

    fn dispatch_widely(&mut self, encoder: &mut CommandEncoder, it: &Operands, mut dice: Dice) {
        let fits = it.source.size() == it.target.size();
        let kernel = dice.pick(&[
            if fits { "own_texel" } else { "some_own_texels" },
            "some_own_texels",
            "own_word_and_texel",
            "own_word_afresh",
            "own_pair_in_a_row",
            "neighbours_texel",
            "chosen_word",
            "own_live_word",
        ]);
        let groups = match kernel {
            "own_pair_in_a_row" | "own_live_word" => UVec2::new(128, 1),
            // The last two leave out some rows, or some columns.
            _ => dice.pick(&[[32, 16], [32, 16], [128, 7], [5, 128]]).into(),
        };
        let (times, is_indirect) = (dice.below(2), dice.below(3) == 1 || kernel == "own_live_word");
        // The resources are too small for an indirect dispatch to be divided, unless it is marked.
        let label = Some(if is_indirect && kernel.starts_with("own") { MARKED } else { kernel });
        let mut pass =
            encoder.begin_compute_pass(&ComputePassDescriptor { label, timestamp_writes: None });
        pass.set_bind_group(0, &self.inputs(it), &[]);
        pass.set_bind_group(1, &self.outputs(&it.target, it), &[]);
        pass.set_pipeline(&self.kernel(kernel));
        let counts = self.device.create_buffer_init(&util::BufferInitDescriptor {
            label: None,
            contents: bytemuck::cast_slice(&[groups.x, groups.y, 1]),
            usage: BufferUsages::INDIRECT,
        });
        for _ in 0..=times {
            match is_indirect {
                true => pass.dispatch_workgroups_indirect(&counts, 0),
                false => pass.dispatch_workgroups(groups.x, groups.y, 1),
            }
        }
    }

    fn draw(
        &mut self,
        encoder: &mut CommandEncoder,
        it: &Operands,
        samples: u32,
        layers: u32,
        mut dice: Dice,
    ) {
        let [clears, resolves, tests_depth, counts, may_store, clears_depth] = {
            let bits = dice.below(64);
            std::array::from_fn(|at| bits >> at & 1 == 1)
        };
        let fits = it.source.size() == it.target.size();
        let [near, slope] = if fits { ["own_pixel", "slope"] } else { ["far_pixel"; 2] };
        let fragments = [
            "plain",
            near,
            near,
            slope,
            "far_pixel",
            "far_sample",
            "word",
            "flag",
            "count",
            "mark",
        ];
        let has_depth = tests_depth && it.target.mip == 0 && layers == 1;
        let variant = Variant {
            vertex: "level",
            fragment: dice.pick(&fragments[..if may_store { 10 } else { 7 }]),
            samples,
            depth: has_depth
                .then_some((TextureFormat::Depth32Float, CompareFunction::GreaterEqual)),
            views: NonZeroU32::new(3).filter(|_| layers == 2),
        };
        let (target, multisampled) = (it.target.view(layers), Part::base(&it.samples[1]).view(1));
        let depth = Part::base(&self.state.depths[usize::from(samples > 1)]).view(1);
        let (store, counts) = (StoreOp::Store, counts && has_depth);
        let colour = RenderPassColorAttachment {
            view: if samples > 1 { &multisampled } else { &target },
            depth_slice: None,
            resolve_target: (samples > 1 && resolves).then_some(&target),
            ops: Operations {
                load: if clears { LoadOp::Clear(Color::GREEN) } else { LoadOp::Load },
                store,
            },
        };
        let load = if clears_depth { LoadOp::Clear(0.25) } else { LoadOp::Load };
        let depth_ops = Some(Operations { load, store });
        let depth = RenderPassDepthStencilAttachment { view: &depth, depth_ops, stencil_ops: None };
        let mut pass = encoder.begin_render_pass(&RenderPassDescriptor {
            label: Some(dice.pick(&RENDER_LABELS)),
            color_attachments: &[Some(colour)],
            depth_stencil_attachment: has_depth.then_some(depth),
            occlusion_query_set: counts.then_some(&self.state.queries),
            multiview_mask: variant.views,
            timestamp_writes: None,
        });
        let [viewport, scissor] = [(); 2].map(|()| {
            let rect = dice.rect(it.target.size());
            if samples > 1 { off_split_lines(rect) } else { rect }
        });
        let viewport = viewport.as_rect();
        pass.set_viewport(
            viewport.min.x,
            viewport.min.y,
            viewport.width(),
            viewport.height(),
            0.0,
            1.0,
        );
        pass.set_scissor_rect(scissor.min.x, scissor.min.y, scissor.width(), scissor.height());
        pass.set_pipeline(&self.pipeline(variant));
        pass.set_bind_group(0, &self.inputs(it), &[]);
        pass.set_bind_group(1, &self.outputs(&it.third, it), &[]);
        let seed = dice.below(250);
        if !counts {
            return pass.draw(0..3, seed..seed + 2);
        }
        let query = self.state.queries_used;
        self.state.queries_used += 1;
        pass.begin_occlusion_query(query);
        pass.draw(0..3, seed..seed + 2);
        pass.end_occlusion_query();
        drop(pass);
        encoder.resolve_query_set(
            &self.state.queries,
            query..query + 1,
            &it.buffers[1],
            256 * u64::from(seed % 4),
        );
    }
}
