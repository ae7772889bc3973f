//! Bringing what a present shows into the driver's swapchain image.
//!
//! Only the part that a member shows crosses: down from its instance, and up into the driver's image.

use std::sync::Arc;

use ash::{
    prelude::VkResult,
    vk::{self, DeviceGroupPresentModeFlagsKHR as Modes, ImageLayout as Layout},
};

use super::{surface::column, swapchain::Swapchain};
use crate::{
    objects::{device::Device, handle::Wrapped},
    queue::job::{HostTask, Record},
    raw::indices,
    transport::{arena::Lease, ownership::Commands, pinned::Span},
};

const MAGENTA: vk::ClearColorValue = vk::ClearColorValue { float32: [1.0, 0.0, 1.0, 1.0] };
const COLOUR: vk::ImageSubresourceRange = vk::ImageSubresourceRange {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    base_mip_level: 0,
    level_count: 1,
    base_array_layer: 0,
    layer_count: 1,
};

/// The steps of one present, in order. With LOCAL from the display's own GPU there are none.
#[derive(Default)]
pub(super) struct Route {
    pub downloads: Vec<Download>,
    pub sum: Option<HostTask>,
    pub upload: Option<Record>,
    /// What the upload reads, if the display has only a mirror of it.
    pub mirrors: Vec<Span>,
}

/// One member's copy of what it shows to the host.
pub(super) struct Download {
    pub sender: usize,
    pub record: Record,
    pub mirror: Option<Span>,
    /// The copy is of the whole image, which a copy queue can take whatever its granularity.
    pub is_whole: bool,
}

/// A rectangle of an image in host memory, as one member reaches it.
#[derive(Clone)]
struct Piece {
    lease: Arc<Lease>,
    buffer: vk::Buffer,
    rect: vk::Rect2D,
    words: usize,
}

impl Piece {
    fn region(&self) -> vk::BufferImageCopy {
        let layers =
            vk::ImageSubresourceLayers::default().aspect_mask(COLOUR.aspect_mask).layer_count(1);
        vk::BufferImageCopy::default()
            .buffer_offset(self.lease.offset)
            .image_subresource(layers)
            .image_offset(vk::Offset3D { x: self.rect.offset.x, y: self.rect.offset.y, z: 0 })
            .image_extent(self.rect.extent.into())
    }

    fn pixels(&self) -> *mut [u32] {
        std::ptr::slice_from_raw_parts_mut(self.lease.start().cast(), self.words)
    }
}

impl Route {
    /// A `mask` of zero stands for a present that broke a rule, which shows as magenta.
    pub unsafe fn new(
        device: &Device,
        swapchain: &Swapchain,
        index: usize,
        mode: Modes,
        mask: u32,
    ) -> VkResult<Self> {
        let (display, image) = (swapchain.real.device, swapchain.slots[index].image);
        let (whole, engines) = (vk::Rect2D::from(swapchain.extent), device.group().present_masks());
        let shown_by = |member: usize| match mode {
            Modes::LOCAL_MULTI_DEVICE => {
                column(&engines, device.members[member].physical, whole.extent)
            }
            _ => Some(whole),
        };
        let shown: Vec<_> =
            indices(mask).filter_map(|member| Some((member, shown_by(member)?))).collect();
        let sums = mode == Modes::SUM && shown.len() > 1;
        // A display with nothing to show is magenta, and the display's own part must then come back.
        let blank =
            shown.iter().map(|(_, rect)| rect.extent.width).sum::<u32>() < whole.extent.width;

        let (mut route, mut pieces, texel) = (Self::default(), Vec::new(), swapchain.texel);
        for &(member, rect) in
            shown.iter().filter(|(member, _)| sums || blank || *member != display)
        {
            let words = rect.extent.width as usize * rect.extent.height as usize * texel.words();
            let lease =
                device.outbound[member].lease(4 * words as u64, device.group().page_size)?;
            let (sender, lease) = (&device.members[member], Arc::new(lease));
            let piece = Piece { buffer: lease.buffer(sender)?, lease, rect, words };
            route.downloads.push(Download {
                sender: member,
                record: download(image.on(member), piece.clone()),
                mirror: piece.lease.span(sender),
                is_whole: rect == whole,
            });
            pieces.push(piece);
        }
        if sums {
            let (terms, poisons) = (pieces.clone(), device.strict().poisons());
            pieces.truncate(1);
            route.sum = Some(Box::new(move |_| {
                for term in &terms[1..] {
                    texel.add(&mut *terms[0].pixels(), &*term.pixels(), poisons);
                }
                Ok(())
            }));
        }
        for piece in &mut pieces {
            piece.buffer = piece.lease.buffer(&swapchain.display)?;
            route.mirrors.extend(piece.lease.span(&swapchain.display));
        }
        let keeps_own = !sums && !blank && mask & (1 << display) != 0;
        if blank || !pieces.is_empty() {
            route.upload = Some(upload(swapchain.slots[index].real, pieces, keeps_own, blank));
        }
        Ok(route)
    }
}

unsafe fn download(image: vk::Image, piece: Piece) -> Record {
    const SOURCE: Layout = Layout::TRANSFER_SRC_OPTIMAL;
    Box::new(move |commands| {
        let (below, region) = (&commands.member.device, [piece.region()]);
        transition(commands, image, Layout::PRESENT_SRC_KHR, SOURCE);
        below.cmd_copy_image_to_buffer(commands.raw, image, SOURCE, piece.buffer, &region);
        piece.lease.release(commands);
        transition(commands, image, SOURCE, Layout::PRESENT_SRC_KHR);
    })
}

unsafe fn upload(image: vk::Image, pieces: Vec<Piece>, keeps_own: bool, blank: bool) -> Record {
    const TARGET: Layout = Layout::TRANSFER_DST_OPTIMAL;
    Box::new(move |commands| {
        let below = &commands.member.device;
        let old = if keeps_own { Layout::PRESENT_SRC_KHR } else { Layout::UNDEFINED };
        transition(commands, image, old, TARGET);
        if blank {
            below.cmd_clear_color_image(commands.raw, image, TARGET, &MAGENTA, &[COLOUR]);
        }
        for piece in &pieces {
            transition(commands, image, TARGET, TARGET);
            piece.lease.acquire(commands);
            let region = [piece.region()];
            below.cmd_copy_buffer_to_image(commands.raw, piece.buffer, image, TARGET, &region);
        }
        transition(commands, image, TARGET, Layout::PRESENT_SRC_KHR);
    })
}

unsafe fn transition(commands: Commands, image: vk::Image, old: Layout, new: Layout) {
    let barrier = vk::ImageMemoryBarrier::default()
        .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
        .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)
        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .old_layout(old)
        .new_layout(new)
        .image(image)
        .subresource_range(COLOUR);
    let (all, below) = (vk::PipelineStageFlags::ALL_COMMANDS, &commands.member.device);
    below.cmd_pipeline_barrier(commands.raw, all, all, Default::default(), &[], &[], &[barrier]);
}
