//! wgpu's commands, kept until they are submitted: only then is it known who needs their results.
//!
//! Whatever is large or of no fixed size lies in an arena, so that forgetting a list costs nothing.

use std::{ffi::CStr, ops::Range};

use ash::vk;
use bevy_math::{URect, UVec2, UVec3, Vec2};

use crate::vulkan::commands::Commands;

pub enum Command<'a> {
    Label(Label<'a>),
    Barrier(&'a Barrier<'a>),
    BeginPass(&'a BeginPass<'a>),
    EndPass,
    Viewport(vk::Viewport),
    Scissor(URect),
    State(State<'a>),
    Draw(Draw),
    Dispatch(Dispatch),
    Query(Query),
    Transfer(&'a Transfer<'a>),
}

pub enum Label<'a> {
    Begin(&'a CStr),
    End,
    Insert(&'a CStr),
}

pub struct Barrier<'a> {
    pub stages: [vk::PipelineStageFlags; 2],
    pub memory: &'a [vk::MemoryBarrier<'static>],
    pub buffers: &'a [vk::BufferMemoryBarrier<'static>],
    pub images: &'a [vk::ImageMemoryBarrier<'static>],
}

pub struct BeginPass<'a> {
    pub render_pass: vk::RenderPass,
    pub framebuffer: vk::Framebuffer,
    pub size: UVec2,
    pub clear_values: &'a [vk::ClearValue],
}

/// A buffer, and an offset into it.
pub type Address = (vk::Buffer, u64);

#[derive(Clone, Copy)]
pub enum State<'a> {
    Pipeline(vk::PipelineBindPoint, vk::Pipeline),
    Set {
        point: vk::PipelineBindPoint,
        layout: vk::PipelineLayout,
        index: u32,
        set: vk::DescriptorSet,
        offsets: &'a [u32],
    },
    Indices(Address, vk::IndexType),
    Vertices(u32, Address),
    PushConstants(vk::PipelineLayout, vk::ShaderStageFlags, u32, &'a [u8]),
    StencilReference(vk::StencilFaceFlags, u32),
    BlendConstants([f32; 4]),
}

pub enum Draw {
    /// With a base vertex, it is indexed.
    Direct {
        count: u32,
        instances: u32,
        first: u32,
        base: Option<i32>,
        first_instance: u32,
    },
    Indirect {
        indexed: bool,
        list: Address,
        count: Option<Address>,
        most: u32,
        stride: u32,
    },
}

pub enum Dispatch {
    Direct(UVec3),
    Indirect(Address),
}

pub enum Query {
    Begin(vk::QueryPool, u32, vk::QueryControlFlags),
    End(vk::QueryPool, u32),
    Timestamp(vk::QueryPool, u32, vk::PipelineStageFlags),
    Reset(vk::QueryPool, Range<u32>),
}

/// An image, and the layout that it is in.
pub type Texture = (vk::Image, vk::ImageLayout);

pub enum Transfer<'a> {
    Fill {
        to: vk::Buffer,
        bytes: Range<u64>,
        value: u32,
    },
    Buffers {
        from: vk::Buffer,
        to: vk::Buffer,
        regions: &'a [vk::BufferCopy],
    },
    Upload {
        from: vk::Buffer,
        to: Texture,
        regions: &'a [vk::BufferImageCopy],
    },
    Download {
        from: Texture,
        to: vk::Buffer,
        regions: &'a [vk::BufferImageCopy],
    },
    Images {
        from: Texture,
        to: Texture,
        regions: &'a [vk::ImageCopy],
    },
    Results {
        pool: vk::QueryPool,
        queries: Range<u32>,
        to: Address,
        stride: u64,
        flags: vk::QueryResultFlags,
    },
}

/// The pixels that a viewport touches. wgpu's are upside down.
pub fn viewport_rect(&vk::Viewport { x, y, width, height, .. }: &vk::Viewport) -> URect {
    let (a, b) = (Vec2::new(x, y), Vec2::new(x + width, y + height));
    URect { min: a.min(b).floor().as_uvec2(), max: a.max(b).ceil().as_uvec2() }
}

// Each `record` makes the call that wgpu made. It is sound while the submission's resources are alive,
// in a command buffer that has the state which wgpu's had.

impl Barrier<'_> {
    pub unsafe fn record(&self, Commands { device, raw }: Commands) {
        let Self { stages: [before, after], memory, buffers, images } = self;
        let none = vk::DependencyFlags::empty();
        // SAFETY: see above.
        unsafe { device.cmd_pipeline_barrier(raw, *before, *after, none, memory, buffers, images) }
    }
}

impl State<'_> {
    pub unsafe fn record(&self, Commands { device, raw }: Commands) {
        // SAFETY: see above.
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
    pub unsafe fn record(&self, Commands { device, raw }: Commands) {
        // SAFETY: see above.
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
    pub unsafe fn record(&self, Commands { device, raw }: Commands) {
        // SAFETY: see above.
        unsafe {
            match *self {
                Self::Direct(groups) => device.cmd_dispatch(raw, groups.x, groups.y, groups.z),
                Self::Indirect((buffer, at)) => device.cmd_dispatch_indirect(raw, buffer, at),
            }
        }
    }
}

impl Query {
    pub unsafe fn record(&self, Commands { device, raw }: Commands) {
        // SAFETY: see above.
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
    pub unsafe fn record(&self, Commands { device, raw }: Commands) {
        // SAFETY: see above.
        unsafe {
            match self {
                Self::Fill { to, bytes, value } => {
                    device.cmd_fill_buffer(raw, *to, bytes.start, bytes.end - bytes.start, *value)
                }
                Self::Buffers { from, to, regions } => {
                    device.cmd_copy_buffer(raw, *from, *to, regions)
                }
                Self::Upload { from, to, regions } => {
                    device.cmd_copy_buffer_to_image(raw, *from, to.0, to.1, regions)
                }
                Self::Download { from, to, regions } => {
                    device.cmd_copy_image_to_buffer(raw, from.0, from.1, *to, regions)
                }
                Self::Images { from, to, regions } => {
                    device.cmd_copy_image(raw, from.0, from.1, to.0, to.1, regions)
                }
                Self::Results { pool, queries, to: (to, at), stride, flags } => {
                    let (first, count) = (queries.start, queries.len() as u32);
                    device.cmd_copy_query_pool_results(
                        raw, *pool, first, count, *to, *at, *stride, *flags,
                    )
                }
            }
        }
    }

    /// The buffer that it writes.
    pub fn target(&self) -> Option<vk::Buffer> {
        match *self {
            Self::Fill { to, .. } | Self::Buffers { to, .. } | Self::Download { to, .. } => {
                Some(to)
            }
            Self::Results { to: (to, _), .. } => Some(to),
            Self::Upload { .. } | Self::Images { .. } => None,
        }
    }
}
