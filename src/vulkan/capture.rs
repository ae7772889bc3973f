//! Reading a canvas back.

use ash::vk::{self, ImageLayout as Layout};
use bevy_math::UVec2;
use parking_lot::Mutex;

use super::{
    During, Result,
    exchange::Exchange,
    image::Subresource,
    memory::{Buffer, MemoryLocation},
    timing::Work,
};
use crate::{DeviceMask, plan::layout::Cell};

/// Waits for a canvas and gives its pixels as RGBA, each read from its owner.
///
/// # Safety
/// The canvas must be alive, in its layout and of this size, which the cells must tile.
pub unsafe fn capture(
    exchange: &Mutex<Exchange>,
    canvas: Subresource,
    size: UVec2,
    cells: &[Cell],
) -> Result<Vec<u8>> {
    let mut exchange = exchange.lock();
    let (gpu, row) = (exchange.draw.gpu.clone(), u64::from(size.x) * 4);
    let host = Buffer::new(&gpu, row * u64::from(size.y), MemoryLocation::Host)?;
    let (commands, source) = (exchange.draw.record(Work::Gather)?, Layout::TRANSFER_SRC_OPTIMAL);
    for &Cell { rect, device } in cells {
        let offset = u64::from(rect.min.y) * row + u64::from(rect.min.x) * 4;
        let region = canvas
            .region(vk::ImageAspectFlags::COLOR, rect)
            .buffer_offset(offset)
            .buffer_row_length(size.x);
        // SAFETY: the caller's canvas is alive and holds the cells, and the buffer holds the whole canvas.
        unsafe {
            commands.on(DeviceMask::only(device)).in_layout(canvas, source, || {
                gpu.device.cmd_copy_image_to_buffer(
                    commands.raw,
                    canvas.image,
                    source,
                    *host.raw,
                    &[region],
                )
            });
        }
        commands.barrier();
    }
    let submitted = exchange.draw.submit();
    drop(exchange);
    submitted.and_then(|sync_point| sync_point.wait(u64::MAX)).inspect_err(|_| gpu.drain())?;
    // SAFETY: the memory is coherent, has one instance, and every byte has been written.
    let bgra = unsafe {
        let start = gpu.device.map_memory(*host.memory, 0, host.size, Default::default());
        std::slice::from_raw_parts(
            start.during("vkMapMemory")?.cast::<[u8; 4]>(),
            host.size as usize / 4,
        )
    };
    Ok(bgra.iter().flat_map(|&[b, g, r, a]| [r, g, b, a]).collect())
}
