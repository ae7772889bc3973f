//! Finding the Vulkan handle of one of wgpu's pipelines or buffers.
//!
//! wgpu does not tell it, and any name could be a game's too. So the object is used in commands that are
//! encoded and never submitted, and the interceptor sees which handle those name.

use ash::vk::{self, Handle};
use bevy_render::render_resource::RenderPipelineDescriptor;
use device_group_engine as intercept;

/// The Vulkan handle of a buffer, which must have `COPY_DST` usage.
pub fn buffer(device: &wgpu::Device, buffer: &wgpu::Buffer) -> Option<vk::Buffer> {
    handle_in(device, |encoder| encoder.clear_buffer(buffer, 0, None))
}

pub fn compute_pipeline(
    device: &wgpu::Device,
    pipeline: &wgpu::ComputePipeline,
) -> Option<vk::Pipeline> {
    handle_in(device, |encoder| {
        encoder.begin_compute_pass(&Default::default()).set_pipeline(pipeline)
    })
}

pub fn render_pipeline(
    device: &wgpu::Device,
    pipeline: &wgpu::RenderPipeline,
    descriptor: &RenderPipelineDescriptor,
) -> Option<vk::Pipeline> {
    handle_in(device, |encoder| begin_pass_for(device, encoder, descriptor).set_pipeline(pipeline))
}

fn handle_in<H: Handle + Copy>(
    device: &wgpu::Device,
    encode: impl FnOnce(&mut wgpu::CommandEncoder),
) -> Option<H> {
    // No error scope is pushed. In Bevy's build of wgpu all threads share one stack of those, and another
    // thread may be using it to compile a shader.
    let mut encoder = device.create_command_encoder(&Default::default());
    let (_, seen) = intercept::handles_during(|| {
        encode(&mut encoder);
        encoder.finish()
    });
    if let [(handle, _)] = seen[..] { Some(handle) } else { None }
}

/// A pass of one pixel, with the attachments that a pipeline draws to.
fn begin_pass_for<'a>(
    device: &wgpu::Device,
    encoder: &'a mut wgpu::CommandEncoder,
    pipeline: &RenderPipelineDescriptor,
) -> wgpu::RenderPass<'a> {
    let attachment = |format| {
        let texture = device.create_texture(&wgpu::TextureDescriptor {
            label: None,
            size: wgpu::Extent3d::default(),
            mip_level_count: 1,
            sample_count: pipeline.multisample.count,
            dimension: wgpu::TextureDimension::D2,
            format,
            usage: wgpu::TextureUsages::RENDER_ATTACHMENT,
            view_formats: &[],
        });
        texture.create_view(&Default::default())
    };
    let targets = pipeline.fragment.iter().flat_map(|fragment| &fragment.targets);
    let views: Vec<_> = targets.map(|it| it.as_ref().map(|it| attachment(it.format))).collect();
    let colour = |view| wgpu::RenderPassColorAttachment {
        view,
        depth_slice: None,
        resolve_target: None,
        ops: Default::default(),
    };
    let colours: Vec<_> = views.iter().map(|view| view.as_ref().map(colour)).collect();
    let depth = pipeline.depth_stencil.as_ref().map(|it| (it.format, attachment(it.format)));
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
