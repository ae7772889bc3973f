//! Recording the dispatches that make each device's lists of draws for a pass.
//!
//! One scratch buffer has a header for each call, a count that limits nothing, and then each call's space.
//! `cull.wgsl` has the layout of a header and of a space.

use std::{ops::Range, sync::Arc};

use ash::vk;
use device_group_plan::{DeviceMask, rect::URect};
use device_group_vulkan::{
    During, Result,
    commands::Commands,
    exchange::Exchange,
    gpu::{Gpu, Owned},
    pool::PooledBuffer,
    timing::Work,
};
use glam::Vec2;
use rustc_hash::FxHashMap;

use super::{
    kernels::{BINDINGS, CONSTANT_WORDS, WORKGROUP_SIZE},
    survey::{Batch, DRAW_WORDS, Meshes, draws_of},
    trees::Trees,
};
use crate::command::{Address, Draw};

const HEADER_WORDS: u32 = 12;
/// The places in a header of the most draws that the call makes, of the length of a device's list, and of a direct draw.
const MOST: u32 = 2;
const KEPT: u32 = 6;
const DIRECT: u32 = 7;
/// A pass's calls share this many pieces beyond one for each draw.
const PIECES: u32 = 1 << 16;
const LONGEST_LIST: u32 = 65_535;
/// What one `vkCmdUpdateBuffer` takes.
const LONGEST_UPDATE: usize = 1 << 14;
/// In pixels. It covers the snapping of vertices, and conservative rasterisation.
const MARGIN: f32 = 2.0;

/// What a pass draws from.
pub struct Lists {
    /// By the places among its commands of the calls that they replace.
    draws: FxHashMap<usize, Draw>,
    /// A count that cuts no list short.
    no_limit: Address,
}

impl Lists {
    /// What to record for the call at a place.
    pub fn draw(&self, place: usize, call: &Draw) -> Draw {
        match (self.draws.get(&place), call) {
            // lavapipe applies one draw's count to the later ones that have none.
            (
                None,
                &Draw::Indirect {
                    indexed,
                    list,
                    count: None,
                    most: most @ ..=LONGEST_LIST,
                    stride,
                },
            ) => Draw::Indirect { indexed, list, count: Some(self.no_limit), most, stride },
            (listed, _) => listed.unwrap_or(call).clone(),
        }
    }
}

/// Where all is in the scratch buffer.
#[derive(Default)]
struct Layout {
    headers: Vec<u32>,
    /// From the game's indirect buffers.
    copies: FxHashMap<vk::Buffer, Vec<vk::BufferCopy>>,
    /// Each call's place among the pass's commands, the first word of its list, and the room in that.
    lists: Vec<(usize, u32, u32)>,
    words: u32,
}

/// A batch, with all that its dispatches take.
struct Ready<'a> {
    batch: &'a Batch,
    /// Its indices in the layout's lists.
    calls: Range<usize>,
    /// The indices' and the positions', each with the nodes that are outdated on each level.
    trees: [(Arc<PooledBuffer>, Vec<Range<u32>>); 2],
    set: vk::DescriptorSet,
}

impl Layout {
    fn of<'a>(calls: impl Iterator<Item = &'a (usize, Draw)> + Clone) -> Self {
        let count = calls.clone().count() as u32;
        let spare = (PIECES / count).clamp(16, PIECES / 2);
        let mut this = Self { words: count * HEADER_WORDS + 1, ..Self::default() };
        for (at, call) in calls {
            let (header, most) = (this.headers.len() as u32, draws_of(call).unwrap_or(0));
            let (draws, counted, direct) = match *call {
                Draw::Direct { count, instances, first, base, first_instance } => {
                    let base = base.unwrap_or(0).cast_unsigned();
                    (header + DIRECT, None, [count, instances, first, base, first_instance])
                }
                Draw::Indirect { list, count, .. } => {
                    (this.fetch(list, most * DRAW_WORDS), count.map(|it| this.fetch(it, 1)), [0; 5])
                }
            };
            let (room, starts) = ((most + spare).min(LONGEST_LIST), this.words);
            this.headers.extend([
                draws,
                counted.unwrap_or(header + MOST),
                most,
                room,
                starts,
                0,
                0,
            ]);
            this.headers.extend(direct);
            this.lists.push((*at, starts + most + room * DRAW_WORDS, room));
            this.words += most + 2 * room * DRAW_WORDS;
        }
        this.headers.push(LONGEST_LIST);
        this
    }

    /// Gives the place to which some words of a game's buffer are to be copied.
    fn fetch(&mut self, (buffer, src_offset): (vk::Buffer, u64), words: u32) -> u32 {
        let copy = vk::BufferCopy { src_offset, dst_offset: bytes(self.words), size: bytes(words) };
        self.copies.entry(buffer).or_default().push(copy);
        self.words += words;
        self.words - words
    }
}

fn bytes(words: u32) -> u64 {
    4 * u64::from(words)
}

/// The least x and y, and the greatest, that can reach a rectangle of pixels, in normalised device coordinates.
fn window(rect: URect, [x, y, width, height]: [f32; 4]) -> [f32; 4] {
    let [a, b] = [rect.min.as_vec2() - MARGIN, rect.max.as_vec2() + MARGIN]
        .map(|pixel| (pixel - Vec2::new(x, y)) / Vec2::new(width, height) * 2.0 - 1.0);
    [a.min(b).x, a.min(b).y, a.max(b).x, a.max(b).y]
}

/// `None` if no draw has a list.
///
/// # Safety
/// The meshes' buffers must be alive, and resident on the devices of their areas, which are in the open batch.
pub unsafe fn record(
    exchange: &mut Exchange,
    trees: &mut Trees,
    meshes: &Meshes,
    camera: Option<u64>,
) -> Result<Option<Lists>> {
    let devices =
        meshes.batches.iter().fold(DeviceMask::NONE, |all, it| all | it.inputs.areas.mask);
    let mut all = Vec::<Ready>::new();
    for batch in &meshes.batches {
        let arrays = batch.inputs.arrays.map(|it| it.0);
        if trees.have_room_for(arrays) {
            let [indices, positions] = arrays.map(|array| {
                let taken = trees.take(exchange, array, devices);
                taken.map(|(nodes, stale)| (nodes, array.nodes_above(stale).collect()))
            });
            let (first, set) = (all.last().map_or(0, |it| it.calls.end), vk::DescriptorSet::null());
            all.push(Ready {
                batch,
                calls: first..first + batch.calls.len(),
                trees: [indices?, positions?],
                set,
            });
        }
    }
    if all.is_empty() {
        return Ok(None);
    }
    let (layout, gpu) =
        (Layout::of(all.iter().flat_map(|it| &it.batch.calls)), exchange.draw.gpu.clone());
    let scratch = exchange.scratch(bytes(layout.words))?;
    // SAFETY: the caller's buffers are alive and resident. The scratch buffer has room for the layout, and the batch
    // keeps all that is made here.
    unsafe {
        let pool = Arc::new(bind(&gpu, *scratch.raw, &mut all)?);
        let commands = exchange.draw.record_apart(Work::Render(camera), devices)?;
        commands.barrier();
        for (at, words) in (0..).step_by(LONGEST_UPDATE).zip(layout.headers.chunks(LONGEST_UPDATE))
        {
            let data = Vec::from_iter(words.iter().flat_map(|it| it.to_ne_bytes()));
            gpu.device.cmd_update_buffer(commands.raw(), *scratch.raw, bytes(at), &data);
        }
        layout
            .copies
            .iter()
            .for_each(|(&from, regions)| commands.copy_bytes(from, *scratch.raw, regions));
        dispatch_all(commands, devices, &all, &layout);
        exchange.draw.keep(&pool);
    }
    exchange.draw.keep(&scratch);
    for Ready { batch, trees, .. } in &all {
        exchange.draw.keep(&batch.kernels);
        trees.iter().for_each(|it| exchange.draw.keep(&it.0));
    }
    let draws = (0..).zip(&layout.lists).map(|(call, &(at, list, most))| {
        let [list, count] = [list, call * HEADER_WORDS + KEPT].map(|it| (*scratch.raw, bytes(it)));
        (
            at,
            Draw::Indirect {
                indexed: true,
                list,
                count: Some(count),
                most,
                stride: 4 * DRAW_WORDS,
            },
        )
    });
    let no_limit = (*scratch.raw, bytes(layout.headers.len() as u32 - 1));
    Ok(Some(Lists { draws: draws.collect(), no_limit }))
}

/// Gives each batch its descriptor set, from the pool that is returned.
///
/// # Safety
/// All the buffers must be alive.
unsafe fn bind(
    gpu: &Arc<Gpu>,
    scratch: vk::Buffer,
    all: &mut [Ready],
) -> Result<Owned<vk::DescriptorPool>> {
    let (ty, sets) = (vk::DescriptorType::STORAGE_BUFFER, all.len() as u32);
    let sizes = [vk::DescriptorPoolSize { ty, descriptor_count: sets * BINDINGS }];
    let layouts = Vec::from_iter(all.iter().map(|it| *it.batch.kernels.set_layout));
    // SAFETY: the pool has room for the sets. Each buffer was made for storage, and is bound from its start for no
    // more than every driver allows.
    unsafe {
        let info = vk::DescriptorPoolCreateInfo::default().max_sets(sets).pool_sizes(&sizes);
        let pool =
            gpu.own("vkCreateDescriptorPool", gpu.device.create_descriptor_pool(&info, None))?;
        let info =
            vk::DescriptorSetAllocateInfo::default().descriptor_pool(*pool).set_layouts(&layouts);
        let sets = gpu.device.allocate_descriptor_sets(&info).during("vkAllocateDescriptorSets")?;
        for (ready, set) in all.iter_mut().zip(sets) {
            let inputs = &ready.batch.inputs;
            let ([indices, positions], trees) = (inputs.arrays.map(|it| it.0.buffer), &ready.trees);
            let whole = [scratch, indices, positions, *trees[0].0.raw, *trees[1].0.raw];
            let infos = (whole.into_iter().map(|it| (it, vk::WHOLE_SIZE)))
                .chain(inputs.buffers.iter().map(|it| (it.0, it.1.end)))
                .chain(std::iter::repeat((indices, vk::WHOLE_SIZE)))
                .map(|(buffer, range)| [vk::DescriptorBufferInfo { buffer, offset: 0, range }]);
            let infos = Vec::from_iter(infos.take(BINDINGS as usize));
            let write = vk::WriteDescriptorSet::default().dst_set(set).descriptor_type(ty);
            let writes =
                (0..).zip(&infos).map(|(at, info)| write.dst_binding(at).buffer_info(info));
            gpu.device.update_descriptor_sets(&Vec::from_iter(writes), &[]);
            ready.set = set;
        }
        Ok(pool)
    }
}

/// # Safety
/// The command buffer must be for `devices`, and have the uploads of the layout in it.
unsafe fn dispatch_all(commands: Commands, devices: DeviceMask, all: &[Ready], layout: &Layout) {
    let levels = all.iter().flat_map(|it| &it.trees).map(|it| it.1.len()).max().unwrap_or(0);
    // SAFETY: each stage is behind a barrier from the last, and each mask is a part of `devices`.
    unsafe {
        for level in 0..levels {
            for (ready, array) in all.iter().flat_map(|it| [(it, 0), (it, 1)]) {
                if let Some(nodes) = ready.trees[array].1.get(level) {
                    let own = [array as u32, level as u32 + 1, nodes.start, nodes.end];
                    ready.bind(commands, *ready.batch.kernels.summarise);
                    ready.dispatch(
                        commands,
                        own,
                        [(nodes.len() as u32).div_ceil(WORKGROUP_SIZE), 1],
                    );
                }
            }
            commands.barrier();
        }
        let for_each_call = |kernel: fn(&Batch) -> vk::Pipeline| {
            commands.on(devices).barrier();
            for ready in all {
                ready.bind(commands, kernel(ready.batch));
                ready.dispatch(commands, [0; 4], [1, ready.calls.len() as u32]);
            }
            commands.barrier();
        };
        for_each_call(|it| *it.kernels.cut);
        for ready in all {
            // Most of the room is empty, so an invocation takes a few places. lavapipe ends a shader whose loops
            // have had 65,535 rounds in all, so none takes more than 16.
            let rooms = layout.lists[ready.calls.clone()].iter().map(|it| it.2);
            let mean = rooms.clone().sum::<u32>() / ready.calls.len() as u32;
            let invocations = (mean / 8).max(rooms.max().unwrap_or(0).div_ceil(16));
            let count = [invocations.div_ceil(WORKGROUP_SIZE), ready.calls.len() as u32];
            ready.bind(commands.on(devices), *ready.batch.kernels.test);
            for cell in ready.batch.inputs.areas.cells() {
                let own = window(cell.rect, ready.batch.inputs.viewport).map(f32::to_bits);
                ready.dispatch(commands.on(DeviceMask::only(cell.device)), own, count);
            }
        }
        for_each_call(|it| *it.kernels.compact);
    }
}

impl Ready<'_> {
    /// # Safety
    /// The pipeline must be one of the batch's kernels, and the set have been written.
    unsafe fn bind(&self, commands: Commands, kernel: vk::Pipeline) {
        let (point, layout) = (vk::PipelineBindPoint::COMPUTE, *self.batch.kernels.layout);
        // SAFETY: the set has the kernels' layout.
        unsafe {
            commands.device().cmd_bind_pipeline(commands.raw(), point, kernel);
            commands.device().cmd_bind_descriptor_sets(
                commands.raw(),
                point,
                layout,
                0,
                &[self.set],
                &[],
            );
        }
    }

    /// `own` is what only this kernel takes.
    ///
    /// # Safety
    /// A kernel must be [bound](Self::bind).
    unsafe fn dispatch(&self, commands: Commands, own: [u32; 4], [x, y]: [u32; 2]) {
        let inputs = &self.batch.inputs;
        let [indices, positions] =
            inputs.arrays.map(|(it, first)| [it.start, it.stride, it.length, first]);
        let (mut starts, mut sizes) = ([self.calls.start as u32; 4], [0; 4]);
        for (at, (_, bytes)) in inputs.buffers.iter().enumerate() {
            (starts[at], sizes[at]) = (bytes.start as u32, (bytes.end - bytes.start) as u32);
        }
        let words: [[u32; 4]; CONSTANT_WORDS / 4] = [own, indices, positions, starts, sizes];
        let data = words.map(|it| it.map(u32::to_ne_bytes));
        let (layout, stage) = (*self.batch.kernels.layout, vk::ShaderStageFlags::COMPUTE);
        // SAFETY: the constants suit the bound kernel, and the count is within every driver's limit.
        unsafe {
            commands.device().cmd_push_constants(
                commands.raw(),
                layout,
                stage,
                0,
                data.as_flattened().as_flattened(),
            );
            commands.device().cmd_dispatch(commands.raw(), x, y, 1);
        }
    }
}
