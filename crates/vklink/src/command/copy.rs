//! Copies. One whose destination is peer memory is recorded as a copy to the host, with a peer copy
//! that tells the owner how to finish it.

use std::{ops::Range, sync::Arc};

use ash::{prelude::VkResult, vk};
use smallvec::{SmallVec, smallvec};

use super::{Note, commands_on, record, record_using};
use crate::{
    objects::{
        binding::Binding,
        format::{self, Block},
        handle::Wrapped,
        lower::Target,
    },
    raw::{indices, slice},
    transport::peer_copy::{PeerCopy, Unpack},
};

pub(crate) const NOT_A_COPY: &str = "peer memory is used by a command that is not a copy";

type Image = (vk::Image, vk::ImageLayout);

pub(crate) unsafe fn older(
    regions: *const vk::BufferImageCopy2,
    count: u32,
) -> Vec<vk::BufferImageCopy> {
    let older = |r: &vk::BufferImageCopy2| vk::BufferImageCopy {
        buffer_offset: r.buffer_offset,
        buffer_row_length: r.buffer_row_length,
        buffer_image_height: r.buffer_image_height,
        image_subresource: r.image_subresource,
        image_offset: r.image_offset,
        image_extent: r.image_extent,
    };
    slice(regions, count).iter().map(older).collect()
}

/// One region's transfer from one device to another.
struct PeerTransfer {
    buffer: vk::CommandBuffer,
    from: usize,
    to: usize,
    /// The owner's queue family that may write the destination.
    family: u32,
}

impl PeerTransfer {
    /// `pack` records the sender's copy of `size` bytes, from any `sources`, to the buffer and offset
    /// that it is given.
    unsafe fn send(
        &self,
        sources: &[(vk::Buffer, Range<u64>)],
        size: u64,
        unpack: Unpack,
        pack: impl Fn(&ash::Device, vk::CommandBuffer, vk::Buffer, u64),
    ) -> VkResult<()> {
        let device = &self.buffer.data().device;
        let (sender, owner) = (&device.members[self.from], &device.members[self.to]);
        let lease = device.outbound[self.from].lease(size, device.group().page_size)?;
        let (source, host) = (lease.buffer(owner)?, lease.buffer(sender)?);
        record_using(self.buffer, 1 << self.from, sources, |below, commands, _| {
            pack(below, commands, host, lease.offset)
        });
        lease.release(commands_on(self.buffer, self.from));
        let target = unpack.shifted(lease.offset);
        let (sent, mirror) = (lease.span(sender), lease.span(owner));
        let peer_copy =
            PeerCopy { owner: self.to, source, mirror, target, family: self.family, lease };
        let notes =
            sent.map(Note::WritesMirror).into_iter().chain([Note::PeerWrite(Arc::new(peer_copy))]);
        self.buffer.data_mut().notes.extend(notes.map(|note| (1 << self.from, note)));
        Ok(())
    }

    unsafe fn send_texels(
        &self,
        (src, layout): Image,
        region: &vk::BufferImageCopy,
        unpack: Unpack,
    ) -> VkResult<()> {
        self.send(&[], Rows::of(src, region)?.span(), unpack, |below, commands, host, offset| {
            let region = region.buffer_offset(offset);
            below.cmd_copy_image_to_buffer(commands, src.on(self.from), layout, host, &[region]);
        })
    }
}

/// One side of a copy.
struct Side<'a> {
    binding: &'a Binding,
    absent: u32,
    families: &'a [u32],
}

impl Side<'_> {
    unsafe fn buffer(buffer: vk::Buffer) -> Self {
        let buffer = buffer.data();
        Self { binding: &buffer.binding, absent: buffer.absent, families: &buffer.families }
    }

    unsafe fn image(image: vk::Image) -> Self {
        Self { binding: &image.data().binding, absent: 0, families: &[] }
    }
}

/// Sends each region from each device that reaches `dst` remotely. Gives the other devices.
unsafe fn route<R>(
    buffer: vk::CommandBuffer,
    src: Side,
    dst: Side,
    regions: &[R],
    send: impl Fn(&PeerTransfer, &R) -> VkResult<()>,
) -> u32 {
    buffer.data_mut().forbid_peer(src.binding.remote, "a copy from peer memory needs COPY_SRC");
    let current = buffer.data().current & !src.absent;
    for from in indices(current & dst.binding.remote) {
        // An exclusive resource belongs to the sender's family. A shared one can take a copy engine.
        let recording = buffer.data();
        let copier = recording.device.group().copy_family().filter(|it| dst.families.contains(it));
        let family = copier.unwrap_or(recording.family);
        let transfer = PeerTransfer { buffer, from, to: dst.binding.owner[from].into(), family };
        if let Err(error) = regions.iter().try_for_each(|region| send(&transfer, region)) {
            buffer.data_mut().error = Some(error);
        }
    }
    current & !dst.binding.remote
}

/// Where a region's rows of blocks lie in a buffer.
struct Rows {
    bytes: u64,
    pitch: u64,
    per_slice: u64,
    slice_pitch: u64,
    slices: u64,
}

impl Rows {
    unsafe fn of(image: vk::Image, region: &vk::BufferImageCopy) -> VkResult<Self> {
        block(image, &region.image_subresource).map(|block| Self::with(block, region))
    }

    fn with(Block { bytes, width, height }: Block, region: &vk::BufferImageCopy) -> Self {
        let extent = region.image_extent;
        let row = |texels: u32| u64::from(texels.div_ceil(width)) * bytes;
        let pitch = row(region.buffer_row_length.max(extent.width));
        Self {
            bytes: row(extent.width),
            pitch,
            per_slice: extent.height.div_ceil(height).into(),
            slice_pitch: pitch
                * u64::from(region.buffer_image_height.max(extent.height).div_ceil(height)),
            slices: (extent.depth * region.image_subresource.layer_count).into(),
        }
    }

    fn span(&self) -> u64 {
        (self.slices - 1) * self.slice_pitch + (self.per_slice - 1) * self.pitch + self.bytes
    }

    /// Copies of the rows alone, because the gaps between them are not the sender's to write.
    fn copies(&self, dst: u64) -> Vec<vk::BufferCopy> {
        let mut copies: Vec<vk::BufferCopy> = Vec::new();
        for start in (0..self.slices)
            .flat_map(|z| (0..self.per_slice).map(move |y| z * self.slice_pitch + y * self.pitch))
        {
            match copies.last_mut() {
                Some(last) if last.src_offset + last.size == start => last.size += self.bytes,
                _ => copies.push(vk::BufferCopy {
                    src_offset: start,
                    dst_offset: dst + start,
                    size: self.bytes,
                }),
            }
        }
        copies
    }
}

unsafe fn block(image: vk::Image, part: &vk::ImageSubresourceLayers) -> VkResult<Block> {
    let image = image.data();
    format::block(image.format, part.aspect_mask)
        .filter(|_| image.samples == vk::SampleCountFlags::TYPE_1)
        .ok_or_else(|| {
            crate::raw::say(format_args!(
                "peer copies need a single-sampled image in a Vulkan 1.0 format"
            ));
            vk::Result::ERROR_FORMAT_NOT_SUPPORTED
        })
}

/// The one range that holds some runs of bytes, each of which is an offset and a size.
fn hull(runs: impl IntoIterator<Item = (u64, u64)>) -> Range<u64> {
    let ranges = runs.into_iter().map(|(offset, size)| offset..offset.saturating_add(size));
    ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default()
}

/// The bytes of its buffer that a copy to or from an image may use.
unsafe fn bytes_of(image: vk::Image, regions: &[vk::BufferImageCopy]) -> Range<u64> {
    hull(regions.iter().map(|it| {
        let block = format::block(image.data().format, it.image_subresource.aspect_mask);
        (it.buffer_offset, block.map_or(vk::WHOLE_SIZE, |block| Rows::with(block, it).span()))
    }))
}

pub(crate) unsafe fn copy_buffer(
    buffer: vk::CommandBuffer,
    src: vk::Buffer,
    dst: vk::Buffer,
    regions: &[vk::BufferCopy],
) {
    for region in regions {
        buffer.data_mut().touch(src, region.src_offset, region.size, Note::ReadsMirror);
        buffer.data_mut().touch(dst, region.dst_offset, region.size, Note::WritesMirror);
    }
    let local = route(buffer, Side::buffer(src), Side::buffer(dst), regions, |transfer, region| {
        let unpack = Unpack::Buffer(dst.on(transfer.to), vec![region.src_offset(0)]);
        let source = [(src, hull([(region.src_offset, region.size)]))];
        transfer.send(&source, region.size, unpack, |below, commands, host, offset| {
            below.cmd_copy_buffer(
                commands,
                src.on(transfer.from),
                host,
                &[region.dst_offset(offset)],
            );
        })
    });
    let read = regions.iter().map(|it| (it.src_offset, it.size));
    let written = regions.iter().map(|it| (it.dst_offset, it.size));
    // What lies between the written regions may be another device's to write meanwhile.
    let used: SmallVec<[_; 2]> = match src == dst {
        true => smallvec![(src, hull(read.chain(written)))],
        false => written.map(|it| (dst, hull([it]))).chain([(src, hull(read))]).collect(),
    };
    record_using(buffer, local, &used, |below, commands, to| {
        below.cmd_copy_buffer(commands, to.value(src), to.value(dst), regions)
    });
}

pub(crate) unsafe fn download(
    buffer: vk::CommandBuffer,
    (src, layout): Image,
    dst: vk::Buffer,
    regions: &[vk::BufferImageCopy],
) {
    for region in regions.iter().filter(|_| !dst.data().mirrors.is_empty()) {
        match Rows::of(src, region) {
            Ok(rows) => rows.copies(region.buffer_offset).iter().for_each(|rows| {
                buffer.data_mut().touch(dst, rows.dst_offset, rows.size, Note::WritesMirror)
            }),
            Err(error) => buffer.data_mut().error = Some(error),
        }
    }
    let local = route(buffer, Side::image(src), Side::buffer(dst), regions, |transfer, region| {
        let rows = Rows::of(src, region)?.copies(region.buffer_offset);
        transfer.send_texels((src, layout), region, Unpack::Buffer(dst.on(transfer.to), rows))
    });
    record_using(buffer, local, &[(dst, bytes_of(src, regions))], |below, commands, to| {
        below.cmd_copy_image_to_buffer(commands, to.value(src), layout, to.value(dst), regions)
    });
}

pub(crate) unsafe fn upload(
    buffer: vk::CommandBuffer,
    src: vk::Buffer,
    (dst, layout): Image,
    regions: &[vk::BufferImageCopy],
) {
    for region in regions.iter().filter(|_| !src.data().mirrors.is_empty()) {
        let size = Rows::of(dst, region).map_or(vk::WHOLE_SIZE, |rows| rows.span());
        buffer.data_mut().touch(src, region.buffer_offset, size, Note::ReadsMirror);
    }
    let local = route(buffer, Side::buffer(src), Side::image(dst), regions, |transfer, region| {
        let size = Rows::of(dst, region)?.span();
        let unpack = Unpack::Image(dst.on(transfer.to), layout, region.buffer_offset(0));
        let source = [(src, hull([(region.buffer_offset, size)]))];
        transfer.send(&source, size, unpack, |below, commands, host, dst_offset| {
            let region = vk::BufferCopy { src_offset: region.buffer_offset, dst_offset, size };
            below.cmd_copy_buffer(commands, src.on(transfer.from), host, &[region]);
        })
    });
    record_using(buffer, local, &[(src, bytes_of(dst, regions))], |below, commands, to| {
        below.cmd_copy_buffer_to_image(commands, to.value(src), to.value(dst), layout, regions)
    });
}

pub(crate) unsafe fn copy_image(
    buffer: vk::CommandBuffer,
    (src, src_layout): Image,
    (dst, dst_layout): Image,
    regions: &[vk::ImageCopy],
) {
    let local = route(buffer, Side::image(src), Side::image(dst), regions, |transfer, region| {
        // A buffer holds one aspect at a time.
        indices(region.src_subresource.aspect_mask.as_raw()).try_for_each(|bit| {
            let aspect = vk::ImageAspectFlags::from_raw(1 << bit);
            let (from, into) = (
                region.src_subresource.aspect_mask(aspect),
                region.dst_subresource.aspect_mask(aspect),
            );
            let (read, written) = (block(src, &from)?, block(dst, &into)?);
            // Layers of one image may be depth slices of the other.
            let slices = region.extent.depth.max(from.layer_count);
            let extent = |block: Block, part: vk::ImageSubresourceLayers| vk::Extent3D {
                width: rescale(region.extent.width, read.width, block.width),
                height: rescale(region.extent.height, read.height, block.height),
                depth: slices / part.layer_count,
            };
            let pack = vk::BufferImageCopy::default()
                .image_subresource(from)
                .image_offset(region.src_offset)
                .image_extent(extent(read, from));
            let unpack = vk::BufferImageCopy::default()
                .image_subresource(into)
                .image_offset(region.dst_offset)
                .image_extent(extent(written, into));
            transfer.send_texels(
                (src, src_layout),
                &pack,
                Unpack::Image(dst.on(transfer.to), dst_layout, unpack),
            )
        })
    });
    record(buffer, local, |below, commands, to| {
        below.cmd_copy_image(
            commands,
            to.value(src),
            src_layout,
            to.value(dst),
            dst_layout,
            regions,
        )
    });
}

/// Records a command other than a copy that writes some bytes of a buffer. `rule` is what it breaks
/// on peer memory.
pub(crate) unsafe fn write_buffer(
    buffer: vk::CommandBuffer,
    (dst, offset, size): (vk::Buffer, u64, u64),
    rule: &'static str,
    call: impl Fn(&ash::Device, vk::CommandBuffer, &Target),
) {
    buffer.data_mut().forbid_peer(dst.data().binding.remote, rule);
    buffer.data_mut().touch(dst, offset, size, Note::WritesMirror);
    let devices = buffer.data().current & !dst.data().absent;
    record_using(buffer, devices, &[(dst, hull([(offset, size)]))], call);
}

pub(crate) unsafe fn fill(
    buffer: vk::CommandBuffer,
    (dst, offset, size): (vk::Buffer, u64, u64),
    value: u32,
) {
    let size = if size == vk::WHOLE_SIZE { (dst.data().size - offset) / 4 * 4 } else { size };
    write_buffer(buffer, (dst, offset, size), NOT_A_COPY, |below, commands, to| {
        let head = buffer.data().device.members[to.device].gpu.quirks.head_of_fill(offset, size);
        for (offset, size) in [(offset, head), (offset + head, size - head)] {
            if size > 0 {
                below.cmd_fill_buffer(commands, to.value(dst), offset, size, value);
            }
        }
    })
}

fn rescale(texels: u32, from_block: u32, to_block: u32) -> u32 {
    if from_block == to_block { texels } else { texels.div_ceil(from_block) * to_block }
}
