//! The commands, and what each carries.

use std::{ffi::CStr, ops::Range};

use ash::vk;
use device_group_plan::rect::URect;
use device_group_vulkan::commands::Commands;
use glam::{UVec2, UVec3, Vec2};

#[derive(Clone)]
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
    Structure(&'a Structure<'a>),
    /// A call of a game's own whose effects are not known. This makes it again.
    Unfollowed(&'a dyn Fn(Commands)),
}

/// Work on acceleration structures.
pub enum Structure<'a> {
    Build {
        builds: &'a [vk::AccelerationStructureBuildGeometryInfoKHR<'static>],
        ranges: &'a [&'a [vk::AccelerationStructureBuildRangeInfoKHR]],
        /// The buffers that its addresses lead into.
        inputs: &'a [vk::Buffer],
    },
    Clone {
        from: vk::AccelerationStructureKHR,
        to: vk::AccelerationStructureKHR,
    },
}

#[derive(Clone)]
pub enum Label<'a> {
    Begin(&'a CStr),
    End,
    Insert(&'a CStr),
}

pub struct Barrier<'a> {
    pub stages: [vk::PipelineStageFlags; 2],
    pub flags: vk::DependencyFlags,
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

#[derive(Clone)]
pub enum Draw {
    /// A draw is indexed if it has a `base` vertex.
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

#[derive(Clone)]
pub enum Dispatch {
    Direct(UVec3),
    Indirect(Address),
}

#[derive(Clone)]
pub enum Query {
    Begin(vk::QueryPool, u32, vk::QueryControlFlags),
    End(vk::QueryPool, u32),
    Timestamp(vk::QueryPool, u32, vk::PipelineStageFlags),
    Reset(vk::QueryPool, Range<u32>),
}

/// The start of a buffer that the host has mapped.
#[derive(Clone, Copy)]
pub struct HostMemory(usize);

impl HostMemory {
    /// # Safety
    /// It may go only into a copy from the buffer that is mapped at `address`. It is read only while that
    /// copy's submission is pending, when the host leaves the copy's source alone.
    pub unsafe fn new(address: usize) -> Self {
        Self(address)
    }
}

/// An image, and the layout that it is in.
pub type Texture = (vk::Image, vk::ImageLayout);

pub enum ClearValue {
    Colour(vk::ClearColorValue),
    DepthStencil(vk::ClearDepthStencilValue),
}

pub enum Transfer<'a> {
    Fill {
        to: vk::Buffer,
        /// It ends at `u64::MAX` if it goes to the end of the buffer.
        bytes: Range<u64>,
        value: u32,
    },
    Update {
        to: Address,
        bytes: &'a [u8],
    },
    Clear {
        to: Texture,
        value: ClearValue,
        ranges: &'a [vk::ImageSubresourceRange],
    },
    Blit {
        from: Texture,
        to: Texture,
        regions: &'a [vk::ImageBlit],
        filter: vk::Filter,
    },
    Resolve {
        from: Texture,
        to: Texture,
        regions: &'a [vk::ImageResolve],
    },
    Buffers {
        from: vk::Buffer,
        to: vk::Buffer,
        regions: &'a [vk::BufferCopy],
        /// Where the host has the source, if it is an upload.
        host: Option<HostMemory>,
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

/// The pixels that a viewport covers, if its edges lie between pixels and it is upside down as wgpu's are.
/// Only then is each pixel's place in it known exactly.
pub fn whole_pixels(viewport: &vk::Viewport) -> Option<URect> {
    let pixels = viewport_rect(viewport);
    let (min, max) = (pixels.min.as_vec2(), pixels.max.as_vec2());
    let exact = [min.x, max.y, max.x - min.x, min.y - max.y];
    ([viewport.x, viewport.y, viewport.width, viewport.height] == exact).then_some(pixels)
}

impl State<'_> {
    /// Whether nothing is left of the `earlier` state once this is set.
    pub fn overrides(&self, earlier: &State) -> bool {
        match (*self, *earlier) {
            (Self::Pipeline(point, _), State::Pipeline(its_point, _)) => point == its_point,
            (
                Self::Set { point, index, .. },
                State::Set { point: its_point, index: its_index, .. },
            ) => (point, index) == (its_point, its_index),
            (
                Self::PushConstants(_, stages, at, bytes),
                State::PushConstants(_, its_stages, its_at, its_bytes),
            ) => {
                stages.contains(its_stages)
                    && at <= its_at
                    && its_at as usize + its_bytes.len() <= at as usize + bytes.len()
            }
            _ => false,
        }
    }
}

impl Transfer<'_> {
    /// The bytes that it uploads to a buffer, each run with its offset there.
    pub fn uploads(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let (start, regions) = match *self {
            Self::Buffers { host: Some(HostMemory(start)), regions, .. } => (start, regions),
            _ => (0, &[][..]),
        };
        regions.iter().map(move |region| {
            let first = std::ptr::with_exposed_provenance(start + region.src_offset as usize);
            // SAFETY: the region lies in this copy's source, which `HostMemory::new` requires to be valid.
            (region.dst_offset, unsafe { std::slice::from_raw_parts(first, region.size as usize) })
        })
    }

    /// The buffer that it writes.
    pub fn target(&self) -> Option<vk::Buffer> {
        match *self {
            Self::Fill { to, .. } | Self::Buffers { to, .. } | Self::Download { to, .. } => {
                Some(to)
            }
            Self::Results { to: (to, _), .. } | Self::Update { to: (to, _), .. } => Some(to),
            Self::Upload { .. } | Self::Images { .. } => None,
            Self::Clear { .. } | Self::Blit { .. } | Self::Resolve { .. } => None,
        }
    }
}
