//! The hooks for transfers. Vulkan 1.3 has a second form of each copy, which is listed as the first.

use std::ffi::c_void;

use ash::vk;

use super::{
    command_list::{Recording, record},
    hook::slice,
    identify,
};
use crate::command::{ClearValue, Command, HostMemory, Texture, Transfer, slices};

/// Keeps the regions of a copy's second form as a `$region` each, which has the same fields.
macro_rules! first_form {
    ($list:ident, $info:ident, $region:ident { $($field:ident),* }) => {{
        let regions = slice($info.p_regions, $info.region_count).iter();
        $list.arena().alloc_slice_fill_iter(regions.map(|it| vk::$region { $($field: it.$field),* }))
    }};
}

hooks! {
    PFN_vkCmdCopyQueryPoolResults(
        list,
        pool: vk::QueryPool,
        first: u32,
        count: u32,
        to: vk::Buffer,
        at: u64,
        stride: u64,
        flags: vk::QueryResultFlags,
    ) {
        if let Some((_, size)) = list.measured().take_if(|it| it.0 == pool) {
            for (at, value) in [(at, size as u32), (at + 4, (size >> 32) as u32)] {
                transfer(list, Transfer::Fill { to, bytes: at..at + 4, value });
            }
            return;
        }
        let queries = first..first + count;
        transfer(list, Transfer::Results { pool, queries, to: (to, at), stride, flags })
    }
    PFN_vkCmdFillBuffer(list, to: vk::Buffer, at: u64, size: u64, value: u32) {
        identify::note(to, c"");
        transfer(list, Transfer::Fill { to, bytes: at..at.saturating_add(size), value })
    }
    PFN_vkCmdUpdateBuffer(list, to: vk::Buffer, at: u64, size: u64, bytes: *const c_void) {
        transfer(list, Transfer::Update { to: (to, at), bytes: list.keep(bytes.cast(), size as u32) })
    }
    PFN_vkCmdClearColorImage(
        list,
        to: vk::Image,
        layout: vk::ImageLayout,
        value: *const vk::ClearColorValue,
        count: u32,
        ranges: *const vk::ImageSubresourceRange,
    ) {
        let (value, ranges) = (ClearValue::Colour(*value), list.keep(ranges, count));
        transfer(list, Transfer::Clear { to: (to, layout), value, ranges })
    }
    PFN_vkCmdClearDepthStencilImage(
        list,
        to: vk::Image,
        layout: vk::ImageLayout,
        value: *const vk::ClearDepthStencilValue,
        count: u32,
        ranges: *const vk::ImageSubresourceRange,
    ) {
        let (value, ranges) = (ClearValue::DepthStencil(*value), list.keep(ranges, count));
        transfer(list, Transfer::Clear { to: (to, layout), value, ranges })
    }
    PFN_vkCmdCopyBuffer(list, from: vk::Buffer, to: vk::Buffer, count: u32, regions: *const vk::BufferCopy) {
        copy_bytes(list, from, to, list.keep(regions, count))
    }
    PFN_vkCmdCopyBuffer2(list, info: *const vk::CopyBufferInfo2) {
        let it = &*info;
        let regions = first_form!(list, it, BufferCopy { src_offset, dst_offset, size });
        copy_bytes(list, it.src_buffer, it.dst_buffer, regions)
    }
    PFN_vkCmdCopyBufferToImage(
        list,
        from: vk::Buffer,
        to: vk::Image,
        layout: vk::ImageLayout,
        count: u32,
        regions: *const vk::BufferImageCopy,
    ) {
        upload(list, from, (to, layout), list.keep(regions, count))
    }
    PFN_vkCmdCopyBufferToImage2(list, info: *const vk::CopyBufferToImageInfo2) {
        let it = &*info;
        let regions = first_form!(list, it, BufferImageCopy {
            buffer_offset, buffer_row_length, buffer_image_height, image_subresource, image_offset, image_extent
        });
        upload(list, it.src_buffer, (it.dst_image, it.dst_image_layout), regions)
    }
    PFN_vkCmdCopyImageToBuffer(
        list,
        from: vk::Image,
        layout: vk::ImageLayout,
        to: vk::Buffer,
        count: u32,
        regions: *const vk::BufferImageCopy,
    ) {
        let regions = list.keep(regions, count);
        transfer(list, Transfer::Download { from: (from, layout), to, regions })
    }
    PFN_vkCmdCopyImage(
        list,
        from: vk::Image,
        from_layout: vk::ImageLayout,
        to: vk::Image,
        to_layout: vk::ImageLayout,
        count: u32,
        regions: *const vk::ImageCopy,
    ) {
        let regions = list.keep(regions, count);
        transfer(list, Transfer::Images { from: (from, from_layout), to: (to, to_layout), regions })
    }
    PFN_vkCmdCopyImageToBuffer2(list, info: *const vk::CopyImageToBufferInfo2) {
        let it = &*info;
        let regions = first_form!(list, it, BufferImageCopy {
            buffer_offset, buffer_row_length, buffer_image_height, image_subresource, image_offset, image_extent
        });
        transfer(list, Transfer::Download { from: (it.src_image, it.src_image_layout), to: it.dst_buffer, regions })
    }
    PFN_vkCmdCopyImage2(list, info: *const vk::CopyImageInfo2) {
        let it = &*info;
        let (from, to) = ((it.src_image, it.src_image_layout), (it.dst_image, it.dst_image_layout));
        let regions = first_form!(list, it, ImageCopy { src_subresource, src_offset, dst_subresource, dst_offset, extent });
        transfer(list, Transfer::Images { from, to, regions })
    }
    PFN_vkCmdBlitImage(
        list,
        from: vk::Image,
        from_layout: vk::ImageLayout,
        to: vk::Image,
        to_layout: vk::ImageLayout,
        count: u32,
        regions: *const vk::ImageBlit,
        filter: vk::Filter,
    ) {
        let regions = list.keep(regions, count);
        transfer(list, Transfer::Blit { from: (from, from_layout), to: (to, to_layout), regions, filter })
    }
    PFN_vkCmdBlitImage2(list, info: *const vk::BlitImageInfo2) {
        let it = &*info;
        let (from, to) = ((it.src_image, it.src_image_layout), (it.dst_image, it.dst_image_layout));
        let regions = first_form!(list, it, ImageBlit { src_subresource, src_offsets, dst_subresource, dst_offsets });
        transfer(list, Transfer::Blit { from, to, regions, filter: it.filter })
    }
    PFN_vkCmdResolveImage(
        list,
        from: vk::Image,
        from_layout: vk::ImageLayout,
        to: vk::Image,
        to_layout: vk::ImageLayout,
        count: u32,
        regions: *const vk::ImageResolve,
    ) {
        let regions = list.keep(regions, count);
        transfer(list, Transfer::Resolve { from: (from, from_layout), to: (to, to_layout), regions })
    }
    PFN_vkCmdResolveImage2(list, info: *const vk::ResolveImageInfo2) {
        let it = &*info;
        let (from, to) = ((it.src_image, it.src_image_layout), (it.dst_image, it.dst_image_layout));
        let regions = first_form!(list, it, ImageResolve { src_subresource, src_offset, dst_subresource, dst_offset, extent });
        transfer(list, Transfer::Resolve { from, to, regions })
    }
}

fn transfer(list: &mut Recording, transfer: Transfer<'static>) {
    list.push(Command::Transfer(list.arena().alloc(transfer)))
}

/// # Safety
/// The source must be alive.
unsafe fn copy_bytes(
    list: &mut Recording,
    from: vk::Buffer,
    to: vk::Buffer,
    regions: &'static mut [vk::BufferCopy],
) {
    // SAFETY: the caller's source is alive, and its segment's address goes only into this copy from it.
    let (host, (from, start)) = unsafe {
        (slices::mapped_segment(from).map(|it| HostMemory::new(it)), slices::locate((from, 0)))
    };
    regions.iter_mut().for_each(|region| region.src_offset += start);
    transfer(list, Transfer::Buffers { from, to, regions, host })
}

/// # Safety
/// The source must be alive.
unsafe fn upload(
    list: &mut Recording,
    from: vk::Buffer,
    to: Texture,
    regions: &'static mut [vk::BufferImageCopy],
) {
    // SAFETY: the caller's source is alive.
    let (from, start) = unsafe { slices::locate((from, 0)) };
    regions.iter_mut().for_each(|region| region.buffer_offset += start);
    transfer(list, Transfer::Upload { from, to, regions })
}
