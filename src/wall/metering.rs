//! Keeping auto exposure to what the displays in space show.
//!
//! Their picture is the net of a box, whose empty corners hold only the clear colour. So while the renderer looks, a
//! camera that has no metering mask of its own is lent one that leaves those out.

use bevy_asset::{Assets, Handle, RenderAssetUsages};
use bevy_ecs::prelude::*;
use bevy_image::{Image, ToExtents};
use bevy_math::{URect, UVec2};
use bevy_post_process::auto_exposure::AutoExposure;
use wgpu::{TextureDimension, TextureFormat};

use super::layout::Layout;

/// The mask is stretched over the picture. At this size its edges are off by too little to change an exposure.
const MAX_SIDE: u32 = 1024;

#[derive(Default)]
pub struct Metering {
    /// The displays' rectangles that `mask` was made for.
    rects: Vec<URect>,
    mask: Handle<Image>,
}

impl Metering {
    pub fn lend_mask(&mut self, world: &mut World, camera: Entity, layout: &Layout) {
        let exposure = world.get::<AutoExposure>(camera);
        if exposure.is_none_or(|it| it.metering_mask != Handle::default()) {
            return;
        }
        let rects = layout.parts.iter().map(|part| part.rect);
        if !rects.clone().eq(self.rects.iter().copied()) {
            self.rects = rects.collect();
            self.mask = world.resource_mut::<Assets<Image>>().add(mask(&self.rects, layout.size));
        }
        replace_mask(world, camera, &Handle::default(), &self.mask);
    }

    pub fn take_mask_back(&self, world: &mut World, camera: Entity) {
        replace_mask(world, camera, &self.mask, &Handle::default());
    }
}

/// The game is not told of the change, and Bevy extracts the mask in every frame regardless.
fn replace_mask(world: &mut World, camera: Entity, old: &Handle<Image>, new: &Handle<Image>) {
    let exposure = world.get_mut::<AutoExposure>(camera);
    if let Some(mut exposure) = exposure.filter(|it| it.metering_mask == *old) {
        exposure.bypass_change_detection().metering_mask = new.clone();
    }
}

fn mask(rects: &[URect], picture: UVec2) -> Image {
    let size = picture.min(UVec2::splat(MAX_SIDE));
    let mut weights = vec![0; size.element_product() as usize];
    for rect in rects {
        let [min, max] = [rect.min, rect.max].map(|corner| corner * size / picture);
        for row in min.y..max.y {
            weights[(row * size.x + min.x) as usize..(row * size.x + max.x) as usize].fill(u8::MAX);
        }
    }
    let (format, usage) = (TextureFormat::R8Unorm, RenderAssetUsages::default());
    Image::new(size.to_extents(), TextureDimension::D2, weights, format, usage)
}
