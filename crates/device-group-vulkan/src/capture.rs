//! Reading a canvas back.

use ash::vk::{self, ImageLayout as Layout};
use device_group_plan::{DeviceMask, layout::Cell, rect::URect};
use glam::UVec2;
use parking_lot::Mutex;

use super::{
    During, Result,
    exchange::Exchange,
    image::Subresource,
    memory::{Buffer, MemoryLocation},
    timing::Work,
};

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
    let place = |&cell: &Cell| {
        (cell, u64::from(cell.rect.min.y) * u64::from(size.x) + u64::from(cell.rect.min.x))
    };
    // SAFETY: the caller's contract covers the canvas, and cells that tile it fill a picture of its size.
    unsafe { read(exchange, canvas, size, cells.iter().map(place)) }.map(Vec::into_flattened)
}

/// Waits for a canvas, and gives some evenly spaced rows of it from each of these devices in turn.
///
/// # Safety
/// The canvas must be alive and of this size, and be in its layout on those devices.
pub unsafe fn sample_rows(
    exchange: &Mutex<Exchange>,
    canvas: Subresource,
    size: UVec2,
    devices: DeviceMask,
) -> Result<Vec<[u8; 4]>> {
    const MAX_ROWS: u32 = 64;
    let count = size.y.min(MAX_ROWS);
    let rows = (0..count).map(|at| at * size.y / count).map(|y| URect::new(0, y, size.x, y + 1));
    let cells =
        devices.iter().flat_map(|device| rows.clone().map(move |rect| Cell { rect, device }));
    let places = cells.zip((0..).step_by(size.x as usize));
    // SAFETY: the caller's contract covers the canvas, and there is a row of the result for each of its own.
    unsafe { read(exchange, canvas, size.with_y(count * devices.len() as u32), places) }
}

/// Copies cells to a picture of this size, each from its index there on.
///
/// # Safety
/// The canvas must be alive and hold the cells, in its layout on their devices. They must fill the picture.
unsafe fn read(
    exchange: &Mutex<Exchange>,
    canvas: Subresource,
    size: UVec2,
    cells: impl Iterator<Item = (Cell, u64)>,
) -> Result<Vec<[u8; 4]>> {
    let mut exchange = exchange.lock();
    let (gpu, row) = (exchange.draw.gpu.clone(), u64::from(size.x) * 4);
    let host = Buffer::new(&gpu, row * u64::from(size.y), MemoryLocation::Host)?;
    // SAFETY: the host can map this memory, which has that size and which nothing uses yet.
    let start = unsafe {
        let start = gpu
            .device
            .map_memory(*host.memory, 0, host.size, Default::default())
            .during("vkMapMemory")?;
        // No earlier contents can then pass for pixels.
        start.cast::<u8>().write_bytes(0, host.size as usize);
        start
    };
    let (commands, source) = (exchange.draw.record(Work::Gather)?, Layout::TRANSFER_SRC_OPTIMAL);
    for (Cell { rect, device }, first) in cells {
        let region = canvas
            .region(vk::ImageAspectFlags::COLOR, rect)
            .buffer_offset(4 * first)
            .buffer_row_length(size.x);
        // SAFETY: the caller's canvas is alive and holds the cells, and the buffer holds the whole picture.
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
    // SAFETY: the memory is coherent, has one instance and is initialised, and the copies are done.
    let bgra =
        unsafe { std::slice::from_raw_parts(start.cast::<[u8; 4]>(), host.size as usize / 4) };
    Ok(bgra.iter().map(|&[b, g, r, a]| [r, g, b, a]).collect())
}
