//! Copying each camera's colour and depth to mapped buffers.
//!
//! `Readback` would do for colour, but it copies every picture once more on the render thread. Here a
//! buffer goes to a writer as it is, and comes back. When none is free, rendering waits.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use bevy::{
    prelude::*,
    render::{
        Extract, RenderApp,
        extract_component::{ExtractComponent, ExtractComponentPlugin},
        render_asset::RenderAssets,
        render_resource::PipelineCache,
        renderer::{RenderContext, RenderGraph, RenderGraphSystems},
        texture::GpuImage,
    },
};
use crossbeam_channel::{Receiver, Sender};

use crate::version::{self, ViewDepth};

#[derive(Component, Clone, ExtractComponent)]
#[cfg_attr(bevy_0_20, extract_app(RenderApp))]
pub struct Sensor {
    pub number: u32,
    pub image: Handle<Image>,
}

/// What the render world is to do in this frame.
#[derive(Resource, Clone, Default)]
pub struct Shot {
    /// The dataset's frame, if this is one.
    pub frame: Option<u32>,
    /// How many frames may be on the GPUs or with the writers at once.
    pub frames_under_way: usize,
    /// Counts the frames since a pipeline last had to wait for its shaders.
    pub complete_frames: Arc<AtomicU32>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Channel {
    Colour,
    Depth,
}

/// A mapped buffer with four bytes a pixel. Dropping it frees the buffer for another picture.
pub struct Picture {
    pub frame: u32,
    pub camera: u32,
    pub channel: Channel,
    pub mapped: Result<(), wgpu::BufferAsyncError>,
    buffer: wgpu::Buffer,
    home: Sender<wgpu::Buffer>,
}

impl Picture {
    pub fn for_each_pixel(&self, width: u32, mut take: impl FnMut([u8; 4])) {
        for row in version::mapped(&self.buffer).chunks(pitch(width) as usize) {
            row.as_chunks().0[..width as usize].iter().copied().for_each(&mut take);
        }
    }
}

impl Drop for Picture {
    fn drop(&mut self) {
        if self.mapped.is_ok() {
            self.buffer.unmap();
        }
        let _ = self.home.send(self.buffer.clone());
    }
}

#[derive(Resource)]
struct Pool {
    made: usize,
    free: (Sender<wgpu::Buffer>, Receiver<wgpu::Buffer>),
    writers: Sender<Picture>,
}

pub fn plugin(writers: Sender<Picture>) -> impl Fn(&mut App) {
    move |app| {
        let pool = Pool { made: 0, free: crossbeam_channel::unbounded(), writers: writers.clone() };
        let systems = (count_complete_frames, copy_out).after(RenderGraphSystems::Render);
        app.init_resource::<Shot>()
            .add_plugins(ExtractComponentPlugin::<Sensor>::default())
            .sub_app_mut(RenderApp)
            .init_resource::<Shot>()
            .add_systems(ExtractSchedule, |mut own: ResMut<Shot>, main: Extract<Res<Shot>>| {
                *own = main.clone()
            })
            .insert_resource(pool)
            .add_systems(RenderGraph, systems.before(RenderGraphSystems::Submit));
    }
}

fn pitch(width: u32) -> u32 {
    (4 * width).next_multiple_of(wgpu::COPY_BYTES_PER_ROW_ALIGNMENT)
}

fn count_complete_frames(shot: Res<Shot>, cache: Res<PipelineCache>) {
    match cache.waiting_pipelines().next() {
        Some(_) => shot.complete_frames.store(0, Ordering::Relaxed),
        None => _ = shot.complete_frames.fetch_add(1, Ordering::Relaxed),
    }
}

impl Pool {
    fn take(&mut self, device: &wgpu::Device, size: u64, most: usize) -> wgpu::Buffer {
        if self.free.1.is_empty() && self.made < most {
            self.made += 1;
            let usage = wgpu::BufferUsages::COPY_DST | wgpu::BufferUsages::MAP_READ;
            return device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            });
        }
        loop {
            match self.free.1.recv_timeout(Duration::from_micros(500)) {
                Ok(buffer) => return buffer,
                // wgpu maps finished buffers only when it is asked to look.
                Err(_) => _ = device.poll(wgpu::PollType::Poll),
            }
        }
    }
}

fn copy_out(
    shot: Res<Shot>,
    views: Query<(&Sensor, &ViewDepth)>,
    images: Res<RenderAssets<GpuImage>>,
    mut pool: ResMut<Pool>,
    mut context: RenderContext,
) {
    let Some(frame) = shot.frame else { return };
    let device = context.render_device().wgpu_device().clone();
    let most = 2 * views.iter().len() * shot.frames_under_way;
    for (sensor, depth) in &views {
        let colour = images.get(&sensor.image).map(|image| (Channel::Colour, &image.texture));
        for (channel, texture) in
            colour.into_iter().chain([(Channel::Depth, version::depth_texture(depth))])
        {
            let (camera, size, pitch) = (sensor.number, texture.size(), pitch(texture.width()));
            let buffer = pool.take(&device, u64::from(pitch * size.height), most);
            let layout = wgpu::TexelCopyBufferLayout { bytes_per_row: Some(pitch), ..default() };
            let (encoder, target) =
                (context.command_encoder(), wgpu::TexelCopyBufferInfo { buffer: &buffer, layout });
            encoder.copy_texture_to_buffer(texture.as_image_copy(), target, size);
            let (home, writers) = (pool.free.0.clone(), pool.writers.clone());
            encoder.map_buffer_on_submit(&buffer.clone(), wgpu::MapMode::Read, .., move |mapped| {
                let _ = writers.send(Picture { frame, camera, channel, mapped, buffer, home });
            });
        }
    }
}
