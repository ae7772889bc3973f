//! A texture that stands in for the window, so that any scene can be compared where there is no display.

use bevy::{
    camera::{ManualTextureViewHandle, RenderTarget},
    prelude::*,
    render::{
        render_resource::*,
        renderer::{RenderDevice, RenderQueue},
        texture::{ManualTextureView, ManualTextureViews},
    },
};

const HANDLE: ManualTextureViewHandle = ManualTextureViewHandle(0);

#[derive(Resource)]
struct Screen(Texture);

pub fn plugin(app: &mut App) {
    app.add_systems(Startup, |world: &mut World| resize(world, super::SIZE))
        .add_systems(Update, retarget);
}

pub fn resize(world: &mut World, size: UVec2) {
    let texture = world.resource::<RenderDevice>().create_texture(&TextureDescriptor {
        label: Some("screen"),
        size: Extent3d { width: size.x, height: size.y, depth_or_array_layers: 1 },
        mip_level_count: 1,
        sample_count: 1,
        dimension: TextureDimension::D2,
        format: TextureFormat::Rgba8UnormSrgb,
        usage: TextureUsages::RENDER_ATTACHMENT | TextureUsages::COPY_SRC,
        view_formats: &[],
    });
    let view = ManualTextureView::with_default_format(texture.create_view(&default()), size);
    world.resource_mut::<ManualTextureViews>().insert(HANDLE, view);
    world.insert_resource(Screen(texture));
}

/// Bevy's UI goes to the window's last camera unless one is marked.
fn retarget(
    mut commands: Commands,
    mut cameras: Query<(Entity, &Camera, &mut RenderTarget)>,
    marked: Query<(), With<IsDefaultUiCamera>>,
) {
    let mut last = None;
    for (entity, camera, mut target) in &mut cameras {
        if matches!(*target, RenderTarget::Window(_)) {
            *target = RenderTarget::TextureView(HANDLE);
            last = last.max(Some((camera.order, entity)));
        }
    }
    if let Some((_, camera)) = last.filter(|_| marked.is_empty()) {
        commands.entity(camera).insert(IsDefaultUiCamera);
    }
}

/// Saves what the last frame has left in the texture. The render thread must have finished that frame.
pub fn save(world: &World, path: &str) {
    let Screen(texture) = world.resource();
    let (size, row) = (texture.size(), (texture.width() * 4).next_multiple_of(256));
    let bytes = read_back(world, u64::from(row * size.height), |encoder, buffer| {
        let layout = TexelCopyBufferLayout { bytes_per_row: Some(row), ..default() };
        encoder.copy_texture_to_buffer(
            texture.as_image_copy(),
            TexelCopyBufferInfo { buffer, layout },
            size,
        )
    });
    let texel =
        |x, y| std::array::from_fn(|channel| bytes[(y * row + x * 4) as usize + channel]).into();
    image::RgbImage::from_fn(size.width, size.height, texel).save(path).unwrap();
}

/// The bytes that `copy` puts into a buffer of this size.
pub fn read_back(
    world: &World,
    size: u64,
    copy: impl FnOnce(&mut wgpu::CommandEncoder, &wgpu::Buffer),
) -> Vec<u8> {
    let device = world.resource::<RenderDevice>().wgpu_device();
    let usage = BufferUsages::COPY_DST | BufferUsages::MAP_READ;
    let buffer = device.create_buffer(&BufferDescriptor {
        label: None,
        size,
        usage,
        mapped_at_creation: false,
    });
    let mut encoder = device.create_command_encoder(&default());
    copy(&mut encoder, &buffer);
    world.resource::<RenderQueue>().submit([encoder.finish()]);
    let (sender, mapped) = std::sync::mpsc::channel();
    buffer.map_async(MapMode::Read, .., move |result| sender.send(result).unwrap());
    device.poll(PollType::wait_indefinitely()).unwrap();
    // The render thread's own poll may be the one that runs the callback.
    mapped.recv().unwrap().unwrap();
    crate::version::mapped(&buffer).to_vec()
}
