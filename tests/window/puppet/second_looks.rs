//! A game's passes that go back to what a camera has drawn, or has culled.

use bevy::{
    core_pipeline::{Core3d, Core3dSystems, core_3d::Opaque3d},
    prelude::*,
    render::{
        RenderApp,
        camera::ExtractedCamera,
        render_asset::RenderAssets,
        render_phase::ViewBinnedRenderPhases,
        render_resource::BindGroupEntries,
        renderer::{RenderContext, RenderGraph, RenderGraphSystems, ViewQuery},
        texture::GpuImage,
        view::{ExtractedView, ViewTarget},
    },
};
use wgpu::*;

use super::kernels::Kernels;

/// The lanes of a quad that lie outside the viewport read the other camera's pixels.
const OUTLINE: &str = "
    @group(0) @binding(0) var picture: texture_2d<f32>;

    @vertex fn cover(@builtin(vertex_index) corner: u32) -> @builtin(position) vec4f {
        return vec4f(vec2f(vec2u(corner & 1u, corner >> 1u)) * 4.0 - 1.0, 0.0, 1.0);
    }

    @fragment fn outline(@builtin(position) at: vec4f) -> @location(0) vec4f {
        let colour = textureLoad(picture, vec2u(at.xy), 0);
        return vec4f(0.5 * colour.rgb + fwidthFine(colour.rgb), 1.0);
    }";

pub fn plugin(app: &mut App) {
    let last = redraw.after(RenderGraphSystems::Render).before(RenderGraphSystems::Submit);
    app.sub_app_mut(RenderApp)
        .add_systems(Core3d, outline.in_set(Core3dSystems::PostProcess))
        .add_systems(RenderGraph, last);
}

fn attachment(
    view: &TextureView,
    load: LoadOp<wgpu::Color>,
) -> Option<RenderPassColorAttachment<'_>> {
    let ops = Operations { load, store: StoreOp::Store };
    Some(RenderPassColorAttachment { view, depth_slice: None, resolve_target: None, ops })
}

fn outline(
    view: ViewQuery<(&ViewTarget, &ExtractedCamera)>,
    kernels: Res<Kernels>,
    mut context: RenderContext,
) {
    let (target, camera) = view.into_inner();
    let Some(viewport) = camera.viewport.as_ref().filter(|_| kernels.has_outlines) else { return };
    let (device, textures) = (context.render_device().wgpu_device(), target.post_process_write());
    let source = ShaderSource::Wgsl(OUTLINE.into());
    let module = &device.create_shader_module(ShaderModuleDescriptor { label: None, source });
    let (entry_point, targets) = (None, &[Some(target.main_texture_format().into())]);
    let pipeline = device.create_render_pipeline(&RenderPipelineDescriptor {
        label: None,
        layout: None,
        vertex: VertexState { module, entry_point, compilation_options: default(), buffers: &[] },
        fragment: Some(FragmentState {
            module,
            entry_point,
            compilation_options: default(),
            targets,
        }),
        primitive: default(),
        depth_stencil: None,
        multisample: default(),
        multiview_mask: None,
        cache: None,
    });
    let (layout, entries) =
        (&pipeline.get_bind_group_layout(0), &BindGroupEntries::single(textures.source));
    let bindings = device.create_bind_group(&BindGroupDescriptor { label: None, layout, entries });
    let color_attachments = &[attachment(textures.destination, LoadOp::Load)];
    let description =
        RenderPassDescriptor { label: Some("outline"), color_attachments, ..default() };
    let mut pass = context.command_encoder().begin_render_pass(&description);
    let (corner, size) = (viewport.physical_position.as_vec2(), viewport.physical_size.as_vec2());
    pass.set_viewport(corner.x, corner.y, size.x, size.y, 0.0, 1.0);
    pass.set_pipeline(&pipeline);
    pass.set_bind_group(0, &bindings, &[]);
    pass.draw(0..3, 0..1);
}

/// Draws every camera's opaque meshes again, after all the cameras.
fn redraw(
    world: &World,
    views: Query<(Entity, &ExtractedView, &ExtractedCamera)>,
    mut context: RenderContext,
) {
    let images = world.resource::<RenderAssets<GpuImage>>();
    let Some(image) = world.resource::<Kernels>().redrawn.as_ref().and_then(|it| images.get(it))
    else {
        return;
    };
    let (format, usage) = (TextureFormat::Depth32Float, TextureUsages::RENDER_ATTACHMENT);
    let description =
        TextureDescriptor { format, usage, view_formats: &[], ..image.texture_descriptor.clone() };
    let depth =
        context.render_device().wgpu_device().create_texture(&description).create_view(&default());
    let depth_ops = Some(Operations { load: LoadOp::Clear(0.0), store: StoreOp::Store });
    let scratch = context.render_device().wgpu_device().create_texture(&image.texture_descriptor);
    let view = scratch.create_view(&default());
    let mut pass = context.begin_tracked_render_pass(RenderPassDescriptor {
        label: Some("redraw"),
        color_attachments: &[attachment(&view, LoadOp::Clear(wgpu::Color::BLUE))],
        depth_stencil_attachment: Some(RenderPassDepthStencilAttachment {
            view: &depth,
            depth_ops,
            stencil_ops: None,
        }),
        ..default()
    });
    let mut views = Vec::from_iter(views);
    views.sort_by_key(|it| it.2.order);
    for (entity, view, _) in views {
        let phase =
            world.resource::<ViewBinnedRenderPhases<Opaque3d>>().get(&view.retained_view_entity);
        phase.into_iter().for_each(|phase| phase.render(&mut pass, world, entity).unwrap());
    }
    drop(pass);
    // The meshes show the image, so it cannot be their target.
    context.command_encoder().copy_texture_to_texture(
        scratch.as_image_copy(),
        image.texture.as_image_copy(),
        scratch.size(),
    );
}
