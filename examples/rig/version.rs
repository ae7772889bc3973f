//! What differs between Bevy 0.19 and 0.20. The package for 0.20 sets the `cfg`; in a copy of this example, keep
//! the half that is for your version.

pub use current::*;

#[cfg(not(bevy_0_20))]
mod current {
    use bevy::render::render_resource::Texture;
    pub use bevy::render::view::ViewDepthTexture as ViewDepth;

    pub fn depth_texture(view: &ViewDepth) -> &Texture {
        &view.texture
    }

    pub fn mapped(buffer: &wgpu::Buffer) -> wgpu::BufferView {
        buffer.get_mapped_range(..)
    }
}

#[cfg(bevy_0_20)]
mod current {
    use bevy::render::render_resource::Texture;
    pub use bevy::render::view::ViewDepthStencilTexture as ViewDepth;

    pub fn depth_texture(view: &ViewDepth) -> &Texture {
        view.texture()
    }

    pub fn mapped(buffer: &wgpu::Buffer) -> wgpu::BufferView {
        buffer.get_mapped_range(..).expect("the buffer has been mapped")
    }
}
