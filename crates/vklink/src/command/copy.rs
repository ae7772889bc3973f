//! Copies. One whose destination is peer memory is recorded as a copy to the host, with a parcel
//! that tells the owner how to finish it.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use super::{Note, record};
use crate::{
    objects::{
        binding::Binding,
        format::{self, Block},
        handle::Wrapped,
    },
    raw::{indices, slice},
    transport::parcel::{Parcel, Unpack},
};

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

/// One region's trip from one device to another.
struct Trip {
    buffer: vk::CommandBuffer,
    from: usize,
    to: usize,
    /// The owner's queue family that may write the destination.
    family: u32,
}

impl Trip {
    /// `pack` records the sender's copy of `size` bytes to the buffer and offset that it is given.
    unsafe fn send(
        &self,
        size: u64,
        unpack: Unpack,
        pack: impl Fn(&ash::Device, vk::CommandBuffer, vk::Buffer, u64),
    ) -> VkResult<()> {
        let device = &self.buffer.data().device;
        let (sender, lease) =
            (&device.members[self.from], device.outbound[self.from].lease(size, &device.members)?);
        let source = lease.buffer(&device.members[self.to])?;
        pack(&sender.device, self.buffer.on(self.from), lease.buffer(sender)?, lease.offset);
        let target = unpack.shifted(lease.offset);
        let (sent, mirror) = (lease.span(sender, size), lease.span(&device.members[self.to], size));
        let parcel =
            Parcel { owner: self.to, source, mirror, target, family: self.family, _lease: lease };
        let notes =
            sent.map(Note::WritesMirror).into_iter().chain([Note::PeerWrite(Arc::new(parcel))]);
        self.buffer.data_mut().notes.extend(notes.map(|note| (1 << self.from, note)));
        Ok(())
    }

    unsafe fn send_texels(
        &self,
        (src, layout): Image,
        region: &vk::BufferImageCopy,
        unpack: Unpack,
    ) -> VkResult<()> {
        self.send(Rows::of(src, region)?.span(), unpack, |below, commands, host, offset| {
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
    send: impl Fn(&Trip, &R) -> VkResult<()>,
) -> u32 {
    buffer.data_mut().forbid_peer(src.binding.remote, "a copy from peer memory needs COPY_SRC");
    let current = buffer.data().current & !src.absent;
    for from in indices(current & dst.binding.remote) {
        // An exclusive resource belongs to the sender's family. A shared one can take a copy engine.
        let (recording, shared) = (buffer.data(), dst.families.iter().copied());
        let families = &recording.device.group().families;
        let copier = shared
            .into_iter()
            .find(|&it| families.get(it as usize).is_some_and(|it| it.only_copies()));
        let family = copier.unwrap_or(recording.family);
        let trip = Trip { buffer, from, to: dst.binding.owner[from].into(), family };
        if let Err(error) = regions.iter().try_for_each(|region| send(&trip, region)) {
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
        let Block { bytes, width, height } = block(image, &region.image_subresource)?;
        let extent = region.image_extent;
        let row = |texels: u32| u64::from(texels.div_ceil(width)) * bytes;
        let pitch = row(region.buffer_row_length.max(extent.width));
        Ok(Self {
            bytes: row(extent.width),
            pitch,
            per_slice: extent.height.div_ceil(height).into(),
            slice_pitch: pitch
                * u64::from(region.buffer_image_height.max(extent.height).div_ceil(height)),
            slices: (extent.depth * region.image_subresource.layer_count).into(),
        })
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
    let local = route(buffer, Side::buffer(src), Side::buffer(dst), regions, |trip, region| {
        let unpack = Unpack::Buffer(dst.on(trip.to), vec![region.src_offset(0)]);
        trip.send(region.size, unpack, |below, commands, host, offset| {
            below.cmd_copy_buffer(commands, src.on(trip.from), host, &[region.dst_offset(offset)]);
        })
    });
    record(buffer, local, |below, commands, to| {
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
    let local = route(buffer, Side::image(src), Side::buffer(dst), regions, |trip, region| {
        let rows = Rows::of(src, region)?.copies(region.buffer_offset);
        trip.send_texels((src, layout), region, Unpack::Buffer(dst.on(trip.to), rows))
    });
    record(buffer, local, |below, commands, to| {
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
    let local = route(buffer, Side::buffer(src), Side::image(dst), regions, |trip, region| {
        let size = Rows::of(dst, region)?.span();
        let unpack = Unpack::Image(dst.on(trip.to), layout, region.buffer_offset(0));
        trip.send(size, unpack, |below, commands, host, dst_offset| {
            let region = vk::BufferCopy { src_offset: region.buffer_offset, dst_offset, size };
            below.cmd_copy_buffer(commands, src.on(trip.from), host, &[region]);
        })
    });
    record(buffer, local, |below, commands, to| {
        below.cmd_copy_buffer_to_image(commands, to.value(src), to.value(dst), layout, regions)
    });
}

pub(crate) unsafe fn copy_image(
    buffer: vk::CommandBuffer,
    (src, src_layout): Image,
    (dst, dst_layout): Image,
    regions: &[vk::ImageCopy],
) {
    let local = route(buffer, Side::image(src), Side::image(dst), regions, |trip, region| {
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
            trip.send_texels(
                (src, src_layout),
                &pack,
                Unpack::Image(dst.on(trip.to), dst_layout, unpack),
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

fn rescale(texels: u32, from_block: u32, to_block: u32) -> u32 {
    if from_block == to_block { texels } else { texels.div_ceil(from_block) * to_block }
}
