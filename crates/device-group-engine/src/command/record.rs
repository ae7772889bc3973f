//! Making the Vulkan call that wgpu made.
//!
//! Each `record` is sound while the submission's resources are alive, in a command buffer that has the
//! state which wgpu's had.

use ash::vk;
use device_group_vulkan::commands::Commands;
use smallvec::SmallVec;

use super::{
    list::{Barrier, ClearValue, Dispatch, Draw, Query, State, Structure, Transfer},
    slices,
};

impl Barrier<'_> {
    /// Its barriers on buffers, as a driver takes them. The buffers must be alive.
    pub unsafe fn on_real_buffers(&self) -> SmallVec<[vk::BufferMemoryBarrier<'static>; 4]> {
        // SAFETY: the caller keeps the buffers alive.
        let real = |it: &vk::BufferMemoryBarrier<'static>| unsafe {
            let (buffer, offset) = slices::locate((it.buffer, it.offset));
            let size = slices::bounded_size((it.buffer, it.offset), it.size);
            vk::BufferMemoryBarrier { buffer, offset, size, ..*it }
        };
        self.buffers.iter().map(real).collect()
    }

    pub unsafe fn record(&self, commands: Commands) {
        let (device, raw) = (commands.device(), commands.raw());
        let Self { stages: [before, after], flags, memory, images, .. } = self;
        // SAFETY: wgpu made this barrier, and the caller keeps its buffers and images alive.
        unsafe {
            let buffers = &self.on_real_buffers();
            device.cmd_pipeline_barrier(raw, *before, *after, *flags, memory, buffers, images)
        }
    }
}

impl State<'_> {
    pub unsafe fn record(&self, commands: Commands) {
        let (device, raw) = (commands.device(), commands.raw());
        // SAFETY: wgpu set this state, and the caller keeps the objects that it names alive.
        unsafe {
            match *self {
                Self::Pipeline(point, pipeline) => device.cmd_bind_pipeline(raw, point, pipeline),
                Self::Set { point, layout, index, set, offsets } => {
                    device.cmd_bind_descriptor_sets(raw, point, layout, index, &[set], offsets)
                }
                Self::Indices((buffer, at), kind) => {
                    device.cmd_bind_index_buffer(raw, buffer, at, kind)
                }
                Self::Vertices(slot, (buffer, at)) => {
                    device.cmd_bind_vertex_buffers(raw, slot, &[buffer], &[at])
                }
                Self::PushConstants(layout, stages, at, bytes) => {
                    device.cmd_push_constants(raw, layout, stages, at, bytes)
                }
                Self::StencilReference(faces, value) => {
                    device.cmd_set_stencil_reference(raw, faces, value)
                }
                Self::BlendConstants(colour) => device.cmd_set_blend_constants(raw, &colour),
            }
        }
    }
}

impl Draw {
    pub unsafe fn record(&self, commands: Commands) {
        let (device, raw) = (commands.device(), commands.raw());
        // SAFETY: the caller is in wgpu's render pass, and has set all the state that wgpu had.
        unsafe {
            match *self {
                Self::Direct { count, instances, first, base, first_instance } => match base {
                    None => device.cmd_draw(raw, count, instances, first, first_instance),
                    Some(base) => {
                        device.cmd_draw_indexed(raw, count, instances, first, base, first_instance)
                    }
                },
                Self::Indirect { indexed, list: (list, at), count, most, stride } => {
                    match (indexed, count) {
                        (false, None) => device.cmd_draw_indirect(raw, list, at, most, stride),
                        (true, None) => {
                            device.cmd_draw_indexed_indirect(raw, list, at, most, stride)
                        }
                        (false, Some((count, offset))) => device
                            .cmd_draw_indirect_count(raw, list, at, count, offset, most, stride),
                        (true, Some((count, offset))) => device.cmd_draw_indexed_indirect_count(
                            raw, list, at, count, offset, most, stride,
                        ),
                    }
                }
            }
        }
    }
}

impl Dispatch {
    pub unsafe fn record(&self, commands: Commands) {
        let (device, raw) = (commands.device(), commands.raw());
        // SAFETY: the caller is outside a render pass, and has bound all that wgpu had.
        unsafe {
            match *self {
                Self::Direct(groups) => device.cmd_dispatch(raw, groups.x, groups.y, groups.z),
                Self::Indirect((buffer, at)) => device.cmd_dispatch_indirect(raw, buffer, at),
            }
        }
    }
}

impl Query {
    pub unsafe fn record(&self, commands: Commands) {
        let (device, raw) = (commands.device(), commands.raw());
        // SAFETY: wgpu made this call, and the caller keeps the pool alive and writes on one device.
        unsafe {
            match *self {
                Self::Begin(pool, query, flags) => device.cmd_begin_query(raw, pool, query, flags),
                Self::End(pool, query) => device.cmd_end_query(raw, pool, query),
                Self::Timestamp(pool, query, stage) => {
                    device.cmd_write_timestamp(raw, stage, pool, query)
                }
                Self::Reset(pool, ref all) => {
                    device.cmd_reset_query_pool(raw, pool, all.start, all.len() as u32)
                }
            }
        }
    }
}

impl Transfer<'_> {
    pub unsafe fn record(&self, commands: Commands) {
        let (device, raw) = (commands.device(), commands.raw());
        // SAFETY: wgpu has checked the regions, and the caller keeps both ends alive and in their layouts.
        unsafe {
            match self {
                &Self::Fill { to, ref bytes, value } => {
                    let (start, is_whole) = ((to, bytes.start), bytes.end == u64::MAX);
                    let size = if is_whole { vk::WHOLE_SIZE } else { bytes.end - bytes.start };
                    let (to, at) = slices::locate(start);
                    match slices::bounded_size(start, size) {
                        ..4 => {}
                        vk::WHOLE_SIZE => device.cmd_fill_buffer(raw, to, at, size, value),
                        size => device.cmd_fill_buffer(raw, to, at, size / 4 * 4, value),
                    }
                }
                Self::Update { to, bytes } => {
                    let (to, at) = slices::locate(*to);
                    device.cmd_update_buffer(raw, to, at, bytes)
                }
                Self::Clear { to, value: ClearValue::Colour(value), ranges } => {
                    device.cmd_clear_color_image(raw, to.0, to.1, value, ranges)
                }
                Self::Clear { to, value: ClearValue::DepthStencil(value), ranges } => {
                    device.cmd_clear_depth_stencil_image(raw, to.0, to.1, value, ranges)
                }
                Self::Blit { from, to, regions, filter } => {
                    device.cmd_blit_image(raw, from.0, from.1, to.0, to.1, regions, *filter)
                }
                Self::Resolve { from, to, regions } => {
                    device.cmd_resolve_image(raw, from.0, from.1, to.0, to.1, regions)
                }
                Self::Buffers { from, to, regions, .. } => {
                    let (to, start) = slices::locate((*to, 0));
                    let moved = regions.iter().map(|it| it.dst_offset(it.dst_offset + start));
                    device.cmd_copy_buffer(raw, *from, to, &moved.collect::<SmallVec<[_; 2]>>())
                }
                Self::Upload { from, to, regions } => {
                    device.cmd_copy_buffer_to_image(raw, *from, to.0, to.1, regions)
                }
                Self::Download { from, to, regions } => {
                    let (to, start) = slices::locate((*to, 0));
                    let moved = regions.iter().map(|it| it.buffer_offset(it.buffer_offset + start));
                    device.cmd_copy_image_to_buffer(raw, from.0, from.1, to, &Vec::from_iter(moved))
                }
                Self::Images { from, to, regions } => {
                    device.cmd_copy_image(raw, from.0, from.1, to.0, to.1, regions)
                }
                &Self::Results { pool, ref queries, to, stride, flags } => {
                    let (first, count, (to, at)) =
                        (queries.start, queries.len() as u32, slices::locate(to));
                    device
                        .cmd_copy_query_pool_results(raw, pool, first, count, to, at, stride, flags)
                }
            }
        }
    }
}

impl Structure<'_> {
    pub unsafe fn record(
        &self,
        api: &ash::khr::acceleration_structure::Device,
        commands: Commands,
    ) {
        // SAFETY: wgpu made the call, and the caller keeps the structures and their inputs alive. A clone's
        // target has its source's size.
        unsafe {
            match *self {
                Self::Build { builds, ranges, .. } => {
                    api.cmd_build_acceleration_structures(commands.raw(), builds, ranges)
                }
                Self::Clone { from, to } => {
                    let info = vk::CopyAccelerationStructureInfoKHR::default().src(from).dst(to);
                    let info = info.mode(vk::CopyAccelerationStructureModeKHR::CLONE);
                    api.cmd_copy_acceleration_structure(commands.raw(), &info)
                }
            }
        }
    }
}
