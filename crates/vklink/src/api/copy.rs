//! Copies, and the other commands that write buffers.

use ash::vk;

use crate::{
    command::{
        Note,
        copy::{NOT_A_COPY, copy_buffer, copy_image, download, fill, older, upload, write_buffer},
    },
    objects::handle::Wrapped,
    raw::slice,
};

commands! { commands:
    PFN_vkCmdCopyBuffer(buffer, src, dst, count, regions) => copy_buffer(buffer, src, dst, slice(regions, count));
    PFN_vkCmdCopyImage(buffer, src, src_layout, dst, dst_layout, count, regions) =>
        copy_image(buffer, (src, src_layout), (dst, dst_layout), slice(regions, count));
    PFN_vkCmdCopyBufferToImage(buffer, src, dst, layout, count, regions) =>
        upload(buffer, src, (dst, layout), slice(regions, count));
    PFN_vkCmdCopyImageToBuffer(buffer, src, layout, dst, count, regions) =>
        download(buffer, (src, layout), dst, slice(regions, count));
    PFN_vkCmdFillBuffer(buffer, dst, offset, size, value) => fill(buffer, (dst, offset, size), value);
    PFN_vkCmdUpdateBuffer(buffer, dst, offset, size, data) =>
        write_buffer(buffer, (dst, offset, size), NOT_A_COPY, |below, commands, to| {
            (below.fp_v1_0().cmd_update_buffer)(commands, to.value(dst), offset, size, data)
        });
    PFN_vkCmdCopyQueryPoolResults(buffer, pool, first, count, dst, offset, stride, flags) => {
        // The gaps between results must come back as they were.
        let size = u64::from(count) * stride.max(pool.data().result_size(flags));
        buffer.data_mut().touch(dst, offset, size, Note::ReadsMirror);
        let rule = "vklink cannot copy query results to peer memory";
        write_buffer(buffer, (dst, offset, size), rule, |below, commands, to| {
            let (pool, dst) = (to.value(pool), to.value(dst));
            below.cmd_copy_query_pool_results(commands, pool, first, count, dst, offset, stride, flags)
        })
    };
    PFN_vkCmdCopyBuffer2(buffer, info) => {
        let regions = slice((*info).p_regions, (*info).region_count).iter();
        let regions = regions.map(|r| vk::BufferCopy {
            src_offset: r.src_offset,
            dst_offset: r.dst_offset,
            size: r.size,
        });
        copy_buffer(buffer, (*info).src_buffer, (*info).dst_buffer, &regions.collect::<Vec<_>>())
    };
    PFN_vkCmdCopyImage2(buffer, info) => {
        let regions = slice((*info).p_regions, (*info).region_count).iter().map(|r| vk::ImageCopy {
            src_subresource: r.src_subresource,
            src_offset: r.src_offset,
            dst_subresource: r.dst_subresource,
            dst_offset: r.dst_offset,
            extent: r.extent,
        });
        let (src, dst) = (((*info).src_image, (*info).src_image_layout), ((*info).dst_image, (*info).dst_image_layout));
        copy_image(buffer, src, dst, &regions.collect::<Vec<_>>())
    };
    PFN_vkCmdCopyBufferToImage2(buffer, info) => {
        let regions = older((*info).p_regions, (*info).region_count);
        upload(buffer, (*info).src_buffer, ((*info).dst_image, (*info).dst_image_layout), &regions)
    };
    PFN_vkCmdCopyImageToBuffer2(buffer, info) => {
        let regions = older((*info).p_regions, (*info).region_count);
        download(buffer, ((*info).src_image, (*info).src_image_layout), (*info).dst_buffer, &regions)
    };
}
