//! Finding the Vulkan handle of one of wgpu's objects.
//!
//! For most, wgpu does not tell it, and any name could be a game's too. So the object is used in commands that are
//! encoded and never submitted, and the interceptor sees which handle those name.

use std::sync::Arc;

use ash::vk::{self, Handle};
use device_group_engine::{Interceptor, handles_during};

use crate::wgpu;

/// `None` for a device that is not on a group.
pub fn interceptor_of(device: &wgpu::Device) -> Option<Arc<Interceptor>> {
    // SAFETY: the handle is only looked up, never used or destroyed.
    Interceptor::of(unsafe { device.as_hal::<wgpu::hal::api::Vulkan>() }?.raw_device().handle())
}

/// `None` for a texture of another backend.
pub fn image_of(texture: &wgpu::Texture) -> Option<vk::Image> {
    // SAFETY: the handle is only looked up, never used or destroyed.
    unsafe { texture.as_hal::<wgpu::hal::api::Vulkan>().map(|it| it.raw_handle()) }
}

/// `None` for a buffer that cannot be cleared.
pub fn buffer_of(device: &wgpu::Device, buffer: &wgpu::Buffer) -> Option<vk::Buffer> {
    (buffer.usage().contains(wgpu::BufferUsages::COPY_DST) && buffer.size() >= 4).then_some(())?;
    handle_in(device, |encoder| encoder.clear_buffer(buffer, 0, Some(4)))
}

/// `None` for a pipeline that is not valid.
pub fn compute_pipeline_of(
    device: &wgpu::Device,
    pipeline: &wgpu::ComputePipeline,
) -> Option<vk::Pipeline> {
    handle_in(device, |encoder| {
        encoder.begin_compute_pass(&Default::default()).set_pipeline(pipeline)
    })
}

/// Takes the formats and the sample count that the pipeline was made for. `None` if it is not valid.
pub fn render_pipeline_of(
    device: &wgpu::Device,
    pipeline: &wgpu::RenderPipeline,
    colours: &[Option<wgpu::TextureFormat>],
    depth: Option<wgpu::TextureFormat>,
    samples: u32,
) -> Option<vk::Pipeline> {
    handle_in(device, |encoder| {
        begin_pass(device, encoder, colours, depth, samples).set_pipeline(pipeline)
    })
}

fn handle_in<H: Handle + Copy>(
    device: &wgpu::Device,
    encode: impl FnOnce(&mut wgpu::CommandEncoder),
) -> Option<H> {
    // No error scope is pushed. In Bevy's build of wgpu all threads share one stack of those, and another
    // thread may be using it to compile a shader.
    let mut encoder = device.create_command_encoder(&Default::default());
    let (_, seen) = handles_during(|| {
        encode(&mut encoder);
        encoder.finish()
    });
    if let [(handle, _)] = seen[..] { Some(handle) } else { None }
}

/// A pass of one pixel, with such attachments.
fn begin_pass<'a>(
    device: &wgpu::Device,
    encoder: &'a mut wgpu::CommandEncoder,
    colours: &[Option<wgpu::TextureFormat>],
    depth: Option<wgpu::TextureFormat>,
    sample_count: u32,
) -> wgpu::RenderPass<'a> {
    let attachment = |format| {
        let texture = device.create_texture(&wgpu::TextureDescriptor {
            label: None,
            size: wgpu::Extent3d::default(),
            mip_level_count: 1,
            sample_count,
            dimension: wgpu::TextureDimension::D2,
            format,
            usage: wgpu::TextureUsages::RENDER_ATTACHMENT,
            view_formats: &[],
        });
        texture.create_view(&Default::default())
    };
    let views: Vec<_> = colours.iter().map(|format| format.map(attachment)).collect();
    let colour = |view| wgpu::RenderPassColorAttachment {
        view,
        depth_slice: None,
        resolve_target: None,
        ops: Default::default(),
    };
    let colours: Vec<_> = views.iter().map(|view| view.as_ref().map(colour)).collect();
    let depth = depth.map(|format| (format, attachment(format)));
    let depth = depth.as_ref().map(|(format, view)| wgpu::RenderPassDepthStencilAttachment {
        view,
        depth_ops: format.has_depth_aspect().then(Default::default),
        stencil_ops: format.has_stencil_aspect().then(Default::default),
    });
    encoder.begin_render_pass(&wgpu::RenderPassDescriptor {
        color_attachments: &colours,
        depth_stencil_attachment: depth,
        ..Default::default()
    })
}
