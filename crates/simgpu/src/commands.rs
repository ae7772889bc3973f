//! What each command buffer's commands cost. Only in drawing mode does lavapipe get them all too.

use std::{cell::Cell, ptr::null};

use ash::vk::{self, CommandBuffer as Commands};
use parking_lot::{Mutex, MutexGuard};

use crate::{
    gpu::{gpu, index_of},
    lavapipe::{Callbacks, Known, LAVAPIPE, items},
    memory::{host_address, imported_bytes, texel_bytes},
    ownership::Use,
    settings::SETTINGS,
    vendor::Vendor,
    vertices::{REALLY_RUN, Vertices},
};

hooks! {
    PFN_vkCreateCommandPool: create_pool,
    PFN_vkCreateRenderPass: create_render_pass,
    PFN_vkCreateFramebuffer: create_framebuffer,
    PFN_vkCreateGraphicsPipelines: create_pipelines,
    PFN_vkAllocateCommandBuffers: allocate,
    PFN_vkBeginCommandBuffer: begin,
    PFN_vkCmdBeginRenderPass: begin_pass,
    PFN_vkCmdEndRenderPass: end_pass,
    PFN_vkCmdSetViewport: set_viewport,
    PFN_vkCmdSetScissor: set_scissor,
    PFN_vkCmdDraw: draw,
    PFN_vkCmdDrawIndexed: draw_indexed,
    PFN_vkCmdDrawIndirect: draw_indirect,
    PFN_vkCmdDrawIndexedIndirect: draw_indexed_indirect,
    PFN_vkCmdDrawIndirectCount: draw_counted,
    PFN_vkCmdDrawIndexedIndirectCount: draw_indexed_counted,
    PFN_vkCmdDispatch: dispatch,
    PFN_vkCmdDispatchBase: dispatch_base,
    PFN_vkCmdDispatchIndirect: dispatch_indirect,
    PFN_vkCmdFillBuffer: fill_buffer,
    PFN_vkCmdCopyBuffer: copy_buffer,
    PFN_vkCmdCopyImage: copy_image,
    PFN_vkCmdCopyBufferToImage: upload,
    PFN_vkCmdCopyImageToBuffer: download,
    PFN_vkCmdWriteTimestamp: write_timestamp,
    PFN_vkCmdCopyQueryPoolResults: copy_queries,
    PFN_vkCmdBeginDebugUtilsLabelEXT: begin_label,
    PFN_vkCmdEndDebugUtilsLabelEXT: end_label,
    PFN_vkSetDebugUtilsObjectNameEXT: set_name,
}

/// The weight of a pass with no depth, which is taken to have no geometry to speak of.
const COLOUR_ONLY: f64 = 0.05;
const DEPTH_ONLY: f64 = 0.02;
const DRAW_SECONDS: f64 = 0.2e-6;
const DISPATCH_SECONDS: f64 = 5e-6;
/// In timed mode a download up to this size gives zeros, because a program may act on it.
const ZEROED_BYTES: u64 = 1 << 16;

#[derive(Clone, Copy)]
pub enum Op {
    /// At a speed of 1: the time that goes with the pixels, and the rest.
    Shade(f64, f64),
    Draw(Vertices),
    /// With the link's direction, if it crosses that.
    Copy(u64, Option<usize>),
    Zero {
        address: usize,
        bytes: usize,
    },
    Label,
    /// A use of imported memory, from one address to another.
    Imported(Use, usize, usize),
    /// An image barrier has this family on both sides.
    NamesFamily(u32),
    Timestamp(vk::QueryPool, u32),
    /// Writes one 64-bit result to the host.
    FetchQuery(vk::QueryPool, u32, usize),
}

/// Left, top, right and bottom.
type Bounds = [f64; 4];

#[derive(Default)]
pub struct Recording {
    pub ops: Vec<Op>,
    /// The render area, the viewport and the scissor.
    clips: [Bounds; 3],
    covered: Option<Bounds>,
    /// The pixels of the largest viewport that has been drawn in, whatever the clips.
    viewed: f64,
    gpu: usize,
    weight: f64,
    draws: u32,
    /// The bound compute pipeline's workgroups can run in any order.
    pub reversible: bool,
}

static RECORDINGS: Known<Commands, &Mutex<Recording>> = Known::new();
/// Each pass's weight, and whether it clears an attachment.
static PASSES: Known<vk::RenderPass, (f64, bool)> = Known::new();
static FRAMEBUFFERS: Known<vk::Framebuffer, vk::Extent2D> = Known::new();

/// A recording is never freed, but serves whichever command buffer next gets that address.
pub fn recording(commands: Commands) -> MutexGuard<'static, Recording> {
    thread_local!(static LAST: Cell<Option<(Commands, &'static Mutex<Recording>)>> = const { Cell::new(None) });
    let last = LAST.get().filter(|last| last.0 == commands).map(|last| last.1);
    let found = last.or_else(|| RECORDINGS.get(commands)).unwrap_or_else(|| {
        let new = &*Box::leak(Box::default());
        RECORDINGS.set(commands, new);
        new
    });
    LAST.set(Some((commands, found)));
    found.lock()
}

/// Notes a command's use of a buffer, in drawing mode and if that is in imported memory.
pub fn note_imported(
    commands: vk::CommandBuffer,
    how: Use,
    buffer: vk::Buffer,
    offset: u64,
    size: u64,
) {
    if let Some(all) = imported_bytes(buffer).filter(|_| !SETTINGS.is_timed()) {
        let start = all.start + offset as usize;
        let end = start.saturating_add(size as usize).min(all.end);
        recording(commands).ops.push(Op::Imported(how, start, end));
    }
}

/// Passes a command on to lavapipe, in drawing mode or if the lists of draws depend on it.
macro_rules! pass_on {
    ($table:ident.$function:ident($($argument:expr),*)) => {
        if !SETTINGS.is_timed()
            || (SETTINGS.counts_vertices() && REALLY_RUN.contains(&stringify!($function)))
        {
            (LAVAPIPE.device.$table().$function)($($argument),*)
        }
    };
}

unsafe extern "system" fn create_pool(
    device: vk::Device,
    info: *const vk::CommandPoolCreateInfo,
    _: Callbacks,
    out: *mut vk::CommandPool,
) -> vk::Result {
    let create = LAVAPIPE.device.fp_v1_0().create_command_pool;
    create(device, &(*info).queue_family_index(0), null(), out)
}

unsafe extern "system" fn create_render_pass(
    device: vk::Device,
    info: *const vk::RenderPassCreateInfo,
    _: Callbacks,
    out: *mut vk::RenderPass,
) -> vk::Result {
    let result = (LAVAPIPE.device.fp_v1_0().create_render_pass)(device, info, null(), out);
    let subpass = &*(*info).p_subpasses;
    let is_used = |it: &vk::AttachmentReference| it.attachment != vk::ATTACHMENT_UNUSED;
    let colour = items(subpass.p_color_attachments, subpass.color_attachment_count);
    let depth = subpass.p_depth_stencil_attachment.as_ref().is_some_and(is_used);
    let weight = match (colour.iter().any(is_used), depth) {
        (true, true) => 1.0,
        (true, false) => COLOUR_ONLY,
        (false, _) => DEPTH_ONLY,
    };
    let mut attachments = items((*info).p_attachments, (*info).attachment_count).iter();
    PASSES.set(*out, (weight, attachments.any(|it| it.load_op == vk::AttachmentLoadOp::CLEAR)));
    result
}

unsafe extern "system" fn create_framebuffer(
    device: vk::Device,
    info: *const vk::FramebufferCreateInfo,
    _: Callbacks,
    out: *mut vk::Framebuffer,
) -> vk::Result {
    let result = (LAVAPIPE.device.fp_v1_0().create_framebuffer)(device, info, null(), out);
    FRAMEBUFFERS.set(*out, vk::Extent2D { width: (*info).width, height: (*info).height });
    result
}

unsafe extern "system" fn create_pipelines(
    device: vk::Device,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::GraphicsPipelineCreateInfo,
    _: Callbacks,
    out: *mut vk::Pipeline,
) -> vk::Result {
    gpu(index_of(device)).pipelines += u64::from(count);
    (LAVAPIPE.device.fp_v1_0().create_graphics_pipelines)(device, cache, count, infos, null(), out)
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::CommandBufferAllocateInfo,
    out: *mut Commands,
) -> vk::Result {
    let result = (LAVAPIPE.device.fp_v1_0().allocate_command_buffers)(device, info, out);
    let made = items(out, (*info).command_buffer_count);
    made.iter().for_each(|&commands| recording(commands).gpu = index_of(device));
    result
}

unsafe extern "system" fn begin(
    it: Commands,
    info: *const vk::CommandBufferBeginInfo,
) -> vk::Result {
    recording(it).ops.clear();
    (LAVAPIPE.device.fp_v1_0().begin_command_buffer)(it, info)
}

fn bounds(vk::Rect2D { offset, extent }: vk::Rect2D) -> Bounds {
    let (x, y) = (f64::from(offset.x), f64::from(offset.y));
    [x, y, x + f64::from(extent.width), y + f64::from(extent.height)]
}

fn area([left, top, right, bottom]: Bounds) -> f64 {
    (right - left) * (bottom - top)
}

unsafe extern "system" fn begin_pass(
    it: Commands,
    info: *const vk::RenderPassBeginInfo,
    contents: vk::SubpassContents,
) {
    let mut pass = recording(it);
    (pass.clips[0], pass.covered, pass.draws) = (bounds((*info).render_area), None, 0);
    pass.viewed = 0.0;
    let (weight, clears) = PASSES.get((*info).render_pass).unwrap_or((1.0, false));
    pass.weight = weight;
    // RADV clears a part of an attachment by drawing over it.
    let is_whole = FRAMEBUFFERS.get((*info).framebuffer) == Some((*info).render_area.extent);
    if clears && !is_whole && SETTINGS.vendor(pass.gpu) == Some(Vendor::Amd) {
        gpu(pass.gpu).slow_clears += 1;
        let pixels = area(pass.clips[0]) * DEPTH_ONLY;
        pass.ops.push(Op::Shade(pixels * SETTINGS.ns_per_pixel.unwrap_or(0.0) * 1e-9, 0.0));
    }
    pass_on!(fp_v1_0.cmd_begin_render_pass(it, info, contents));
}

unsafe extern "system" fn end_pass(it: Commands) {
    let mut pass = recording(it);
    let repeated = if pass.weight == COLOUR_ONLY { 0.0 } else { SETTINGS.repeated };
    let covered = pass.covered.unwrap_or_default();
    let heavy = SETTINGS.heavy.filter(|_| pass.weight == 1.0);
    let extra = heavy.map_or(0.0, |[left, top, right, bottom, times]| {
        let width = covered[2].min(right) - covered[0].max(left);
        width.max(0.0) * (covered[3].min(bottom) - covered[1].max(top)).max(0.0) * (times - 1.0)
    });
    let pixels = (area(covered) + extra) * (1.0 - repeated) + pass.viewed * repeated;
    let per_pixel = pass.weight * SETTINGS.ns_per_pixel.unwrap_or(0.0) * 1e-9;
    let draws = f64::from(pass.draws) * DRAW_SECONDS;
    pass.ops.push(Op::Shade(pixels * per_pixel, draws));
    pass_on!(fp_v1_0.cmd_end_render_pass(it));
}

unsafe extern "system" fn set_viewport(
    it: Commands,
    first: u32,
    count: u32,
    all: *const vk::Viewport,
) {
    let vk::Viewport { x, y, width, height, .. } = *all;
    recording(it).clips[1] = [x, y.min(y + height), x + width, y.max(y + height)].map(f64::from);
    pass_on!(fp_v1_0.cmd_set_viewport(it, first, count, all));
}

unsafe extern "system" fn set_scissor(
    it: Commands,
    first: u32,
    count: u32,
    all: *const vk::Rect2D,
) {
    recording(it).clips[2] = bounds(*all);
    pass_on!(fp_v1_0.cmd_set_scissor(it, first, count, all));
}

fn count_draws(it: Commands, count: u32, vertices: impl FnOnce() -> Vertices) {
    let mut pass = recording(it);
    pass.ops.extend(SETTINGS.counts_vertices().then(vertices).map(Op::Draw));
    pass.draws += count;
    let combine = |a: Bounds, b: Bounds, start: fn(f64, f64) -> f64, end: fn(f64, f64) -> f64| {
        [start(a[0], b[0]), start(a[1], b[1]), end(a[2], b[2]), end(a[3], b[3])]
    };
    let clip = pass.clips.into_iter().reduce(|a, b| combine(a, b, f64::max, f64::min));
    if let Some(clip) = clip.filter(|clip| clip[0] < clip[2] && clip[1] < clip[3]) {
        pass.covered = Some(combine(pass.covered.unwrap_or(clip), clip, f64::min, f64::max));
        pass.viewed = pass.viewed.max(area(pass.clips[1]));
    }
}

fn count_dispatch(it: Commands, workgroups: [u32; 3]) {
    let pixels = workgroups.map(f64::from).iter().product::<f64>() * SETTINGS.workgroup_pixels;
    let seconds = pixels * SETTINGS.ns_per_pixel.unwrap_or(0.0) * 1e-9;
    recording(it).ops.push(Op::Shade(seconds, DISPATCH_SECONDS));
}

/// Defines hooks that only count their command.
macro_rules! counted {
    ($($name:ident($($argument:ident: $type:ty),*) = $table:ident.$function:ident, $count:ident($($counted:expr),*);)*) => {$(
        unsafe extern "system" fn $name(it: Commands, $($argument: $type),*) {
            $count(it, $($counted),*);
            pass_on!($table.$function(it, $($argument),*));
        }
    )*};
}

counted! {
    draw(count: u32, instances: u32, first: u32, first_instance: u32)
        = fp_v1_0.cmd_draw, count_draws(1, || Vertices::given(count, instances));
    draw_indexed(count: u32, instances: u32, first: u32, base: i32, first_instance: u32)
        = fp_v1_0.cmd_draw_indexed, count_draws(1, || Vertices::given(count, instances));
    draw_indirect(list: vk::Buffer, at: u64, count: u32, stride: u32)
        = fp_v1_0.cmd_draw_indirect, count_draws(count, || Vertices::listed((list, at), None, count, stride));
    draw_indexed_indirect(list: vk::Buffer, at: u64, count: u32, stride: u32)
        = fp_v1_0.cmd_draw_indexed_indirect, count_draws(count, || Vertices::listed((list, at), None, count, stride));
    draw_counted(list: vk::Buffer, at: u64, count: vk::Buffer, offset: u64, most: u32, stride: u32)
        = fp_v1_2.cmd_draw_indirect_count,
        count_draws(1, || Vertices::listed((list, at), Some((count, offset)), most, stride));
    draw_indexed_counted(list: vk::Buffer, at: u64, count: vk::Buffer, offset: u64, most: u32, stride: u32)
        = fp_v1_2.cmd_draw_indexed_indirect_count,
        count_draws(1, || Vertices::listed((list, at), Some((count, offset)), most, stride));
    dispatch(x: u32, y: u32, z: u32) = fp_v1_0.cmd_dispatch, count_dispatch([x, y, z]);
    dispatch_base(a: u32, b: u32, c: u32, x: u32, y: u32, z: u32)
        = fp_v1_1.cmd_dispatch_base, count_dispatch([x, y, z]);
    dispatch_indirect(sizes: vk::Buffer, at: u64) = fp_v1_0.cmd_dispatch_indirect, count_dispatch([0; 3]);
}

/// Notes a copy. A side that is in host memory has an address.
fn count_copy(it: Commands, bytes: u64, from: Option<usize>, to: Option<usize>) {
    let direction = (from.is_some() != to.is_some()).then_some(usize::from(to.is_some()));
    recording(it).ops.push(Op::Copy(bytes, direction));
}

fn bytes_of(image: vk::Image, part: vk::ImageSubresourceLayers, extent: vk::Extent3D) -> u64 {
    let sides = [extent.width, extent.height, extent.depth, part.layer_count];
    (sides.map(f64::from).iter().product::<f64>() * texel_bytes(image)) as u64
}

/// NVIDIA's driver is known to misplace a large fill that starts at no multiple of 16.
unsafe extern "system" fn fill_buffer(
    it: Commands,
    to: vk::Buffer,
    at: u64,
    size: u64,
    value: u32,
) {
    let errs = SETTINGS.vendor(recording(it).gpu) == Some(Vendor::Nvidia) && size >= 4096;
    pass_on!(fp_v1_0.cmd_fill_buffer(it, to, if errs { at - at % 16 } else { at }, size, value));
}

unsafe extern "system" fn copy_buffer(
    it: Commands,
    from: vk::Buffer,
    to: vk::Buffer,
    count: u32,
    regions: *const vk::BufferCopy,
) {
    let (source, target, all) = (host_address(from), host_address(to), items(regions, count));
    let bytes = all.iter().map(|region| region.size).sum();
    count_copy(it, bytes, source, target);
    for region in all.iter().filter(|_| !SETTINGS.is_timed()) {
        note_imported(it, Use::Read, from, region.src_offset, region.size);
        note_imported(it, Use::Write, to, region.dst_offset, region.size);
    }
    if let Some(start) = target.filter(|_| bytes <= ZEROED_BYTES && !SETTINGS.counts_vertices()) {
        recording(it).ops.extend(all.iter().map(|region| Op::Zero {
            address: start + region.dst_offset as usize,
            bytes: region.size as usize,
        }));
    }
    pass_on!(fp_v1_0.cmd_copy_buffer(it, from, to, count, regions));
}

unsafe extern "system" fn copy_image(
    it: Commands,
    from: vk::Image,
    from_layout: vk::ImageLayout,
    to: vk::Image,
    to_layout: vk::ImageLayout,
    count: u32,
    regions: *const vk::ImageCopy,
) {
    let sizes = items(regions, count).iter().map(|r| bytes_of(from, r.src_subresource, r.extent));
    count_copy(it, sizes.sum(), None, None);
    pass_on!(fp_v1_0.cmd_copy_image(it, from, from_layout, to, to_layout, count, regions));
}

fn bytes_in(image: vk::Image, regions: &[vk::BufferImageCopy]) -> u64 {
    regions.iter().map(|it| bytes_of(image, it.image_subresource, it.image_extent)).sum()
}

fn note_use(
    it: Commands,
    how: Use,
    buffer: vk::Buffer,
    image: vk::Image,
    all: &[vk::BufferImageCopy],
) {
    for region in all.iter().filter(|_| !SETTINGS.is_timed()) {
        note_imported(it, how, buffer, region.buffer_offset, bytes_in(image, &[*region]));
    }
}

unsafe extern "system" fn upload(
    it: Commands,
    from: vk::Buffer,
    to: vk::Image,
    layout: vk::ImageLayout,
    count: u32,
    regions: *const vk::BufferImageCopy,
) {
    count_copy(it, bytes_in(to, items(regions, count)), host_address(from), None);
    note_use(it, Use::Read, from, to, items(regions, count));
    pass_on!(fp_v1_0.cmd_copy_buffer_to_image(it, from, to, layout, count, regions));
}

unsafe extern "system" fn download(
    it: Commands,
    from: vk::Image,
    layout: vk::ImageLayout,
    to: vk::Buffer,
    count: u32,
    regions: *const vk::BufferImageCopy,
) {
    count_copy(it, bytes_in(from, items(regions, count)), None, host_address(to));
    note_use(it, Use::Write, to, from, items(regions, count));
    pass_on!(fp_v1_0.cmd_copy_image_to_buffer(it, from, layout, to, count, regions));
}

unsafe extern "system" fn write_timestamp(
    it: Commands,
    stage: vk::PipelineStageFlags,
    pool: vk::QueryPool,
    query: u32,
) {
    recording(it).ops.push(Op::Timestamp(pool, query));
    pass_on!(fp_v1_0.cmd_write_timestamp(it, stage, pool, query));
}

unsafe extern "system" fn copy_queries(
    it: Commands,
    pool: vk::QueryPool,
    first: u32,
    count: u32,
    to: vk::Buffer,
    offset: u64,
    stride: u64,
    flags: vk::QueryResultFlags,
) {
    count_copy(it, u64::from(count) * 8, None, host_address(to));
    if let Some(start) = host_address(to).filter(|_| flags.contains(vk::QueryResultFlags::TYPE_64))
    {
        let address = |at| start + (offset + u64::from(at) * stride) as usize;
        recording(it)
            .ops
            .extend((0..count).map(|at| Op::FetchQuery(pool, first + at, address(at))));
    }
    pass_on!(
        fp_v1_0.cmd_copy_query_pool_results(it, pool, first, count, to, offset, stride, flags)
    );
}

unsafe extern "system" fn begin_label(commands: Commands, _: *const vk::DebugUtilsLabelEXT) {
    recording(commands).ops.push(Op::Label);
}

unsafe extern "system" fn end_label(_: Commands) {}

unsafe extern "system" fn set_name(
    device: vk::Device,
    _: *const vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    gpu(index_of(device)).names += 1;
    vk::Result::SUCCESS
}
