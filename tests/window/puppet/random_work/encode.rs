//! Turning random bytes into valid commands.

use std::num::NonZeroU32;

use bevy::math::{URect, UVec2};
use wgpu::{util::DeviceExt, *};

use super::{
    Operation,
    bench::{BUFFER_BYTES, Bench, MIPS, PITCH, SIZE, Variant, buffer},
};

const ROWS: TexelCopyBufferLayout =
    TexelCopyBufferLayout { offset: 0, bytes_per_row: Some(PITCH), rows_per_image: None };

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

struct Dice(std::array::IntoIter<u8, 16>);

impl Dice {
    fn below(&mut self, limit: u32) -> u32 {
        u32::from(self.0.next().unwrap_or(0)) % limit
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u32) as usize].clone()
    }

    /// The base level is the likeliest, because the plan divides only that.
    fn part(&mut self, texture: &Texture) -> Part {
        let choice = self.below(10);
        Part { texture: texture.clone(), mip: (choice / 2).saturating_sub(2), layer: choice % 2 }
    }

    /// All of `size` half of the time.
    fn rect(&mut self, size: UVec2) -> URect {
        let [a, b] = [(); 2].map(|()| self.below(256));
        let min = UVec2::new(a / 2, b / 2) % size;
        let max = min + 1 + UVec2::new(b * 7, a * 5) % (size - min);
        if a % 2 == 0 { URect { min: UVec2::ZERO, max: size } } else { URect { min, max } }
    }
}

#[derive(Clone)]
struct Part {
    texture: Texture,
    mip: u32,
    layer: u32,
}

impl Part {
    fn base(texture: &Texture) -> Self {
        Self { texture: texture.clone(), mip: 0, layer: 0 }
    }

    fn size(&self) -> UVec2 {
        SIZE >> self.mip
    }

    fn view(&self, layers: u32) -> TextureView {
        let flat = layers == 1;
        self.texture.create_view(&TextureViewDescriptor {
            dimension: Some(if flat {
                TextureViewDimension::D2
            } else {
                TextureViewDimension::D2Array
            }),
            base_mip_level: self.mip,
            mip_level_count: Some(1),
            base_array_layer: if flat { self.layer } else { 0 },
            array_layer_count: Some(layers),
            ..Default::default()
        })
    }

    fn at(&self, corner: UVec2) -> TexelCopyTextureInfo<'_> {
        let origin = Origin3d { x: corner.x, y: corner.y, z: self.layer };
        TexelCopyTextureInfo {
            texture: &self.texture,
            mip_level: self.mip,
            origin,
            aspect: TextureAspect::All,
        }
    }
}

fn extent(size: UVec2) -> Extent3d {
    Extent3d { width: size.x, height: size.y, depth_or_array_layers: 1 }
}

/// With several samples, lavapipe 22.3 also draws in the column and the row before a scissor. Where they are
/// another device's, only the group is right.
fn off_split_lines(rect: URect) -> URect {
    let min = rect.min.map(|at| if at == 0 { 0 } else { at | 1 });
    URect { min, max: rect.max.max(min + 1) }
}

fn rows(buffer: &Buffer) -> TexelCopyBufferInfo<'_> {
    TexelCopyBufferInfo { buffer, layout: ROWS }
}

/// An operation's inputs and outputs, none of which is both.
struct Operands {
    source: Part,
    target: Part,
    /// What a fragment shader can store to.
    third: Part,
    /// The one that is read, and the one that is written.
    samples: [Texture; 2],
    buffers: [Buffer; 2],
}

impl Bench {
    pub fn encode(
        &mut self,
        encoder: &mut CommandEncoder,
        queue: &Queue,
        sink: &Texture,
        operation: Operation,
    ) {
        let mut dice = Dice(operation.into_iter());
        let (kind, turn) = (dice.below(24), dice.below(12) as usize);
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
            _ => self.dispatch_widely(encoder, &it, dice),
        }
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

    fn read_back(&mut self) -> &Buffer {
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

    fn inputs(&self, it: &Operands) -> BindGroup {
        let views = [it.source.view(1), Part::base(&it.samples[0]).view(1)];
        let [source, samples] = views.each_ref().map(BindingResource::TextureView);
        self.group(0, &[source, samples, it.buffers[0].as_entire_binding()])
    }

    fn outputs(&self, stored: &Part, it: &Operands) -> BindGroup {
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
        ]);
        let groups = match kernel {
            "own_pair_in_a_row" => UVec2::new(128, 1),
            // The last two leave out some rows, or some columns.
            _ => dice.pick(&[[32, 16], [32, 16], [128, 7], [5, 128]]).into(),
        };
        let label = Some(kernel);
        let mut pass =
            encoder.begin_compute_pass(&ComputePassDescriptor { label, timestamp_writes: None });
        pass.set_bind_group(0, &self.inputs(it), &[]);
        pass.set_bind_group(1, &self.outputs(&it.target, it), &[]);
        pass.set_pipeline(&self.kernel(kernel));
        (0..=dice.below(2)).for_each(|_| pass.dispatch_workgroups(groups.x, groups.y, 1));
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
        let variant = Variant {
            fragment: dice.pick(&fragments[..if may_store { 10 } else { 7 }]),
            samples,
            has_depth: tests_depth && it.target.mip == 0 && layers == 1,
            views: NonZeroU32::new(3).filter(|_| layers == 2),
        };
        let (target, multisampled) = (it.target.view(layers), Part::base(&it.samples[1]).view(1));
        let depth = Part::base(&self.state.depths[usize::from(samples > 1)]).view(1);
        let (store, counts) = (StoreOp::Store, counts && variant.has_depth);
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
            depth_stencil_attachment: variant.has_depth.then_some(depth),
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
