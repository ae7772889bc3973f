//! Large uploads in most frames, as of a video or of a simulation on the CPU.

use bevy::{
    diagnostic::FrameCount,
    prelude::*,
    render::{
        render_resource::{Buffer, BufferDescriptor, BufferUsages},
        renderer::{RenderDevice, RenderQueue},
    },
};

use super::{Heard, numbers::numbers, offscreen::read_back};

#[derive(Resource, Default)]
struct Streams {
    buffers: Vec<Buffer>,
    /// The byte that the first was last filled with. Each later one has the next.
    last: u8,
}

pub fn plugin(app: &mut App) {
    app.init_resource::<Streams>().add_systems(Update, upload);
}

/// Checks what has arrived in the old buffers, and starts on new ones of these sizes in kB.
pub fn order(world: &mut World, sizes: &str) {
    let Streams { buffers, last } = std::mem::take(&mut *world.resource_mut());
    for (buffer, at) in buffers.iter().zip(0..) {
        let size = buffer.size();
        let bytes =
            read_back(world, size, |it, to| it.copy_buffer_to_buffer(buffer, 0, to, 0, size));
        let is_whole = bytes == vec![last.wrapping_add(at); size as usize];
        world.resource_mut::<Heard>().0.push(format!("whole: {is_whole}"));
    }
    let (device, usage) =
        (world.resource::<RenderDevice>(), BufferUsages::COPY_DST | BufferUsages::COPY_SRC);
    let buffer = |kilobytes: u64| {
        let size = kilobytes * 1000;
        device.create_buffer(&BufferDescriptor {
            label: None,
            size,
            usage,
            mapped_at_creation: false,
        })
    };
    world.resource_mut::<Streams>().buffers = numbers(sizes).into_iter().map(buffer).collect();
}

fn upload(mut streams: ResMut<Streams>, queue: Res<RenderQueue>, frame: Res<FrameCount>) {
    // Such a pause must not cost a stream its pinned memory.
    if frame.0.is_multiple_of(4) {
        return;
    }
    streams.last = frame.0 as u8;
    for (buffer, at) in streams.buffers.iter().zip(0..) {
        queue.write_buffer(buffer, 0, &vec![streams.last.wrapping_add(at); buffer.size() as usize]);
    }
}
