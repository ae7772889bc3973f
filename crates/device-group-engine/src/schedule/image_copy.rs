//! What a transfer between images, or a clear, reads and writes.

use ash::vk;

use super::step::{Footprint, Kind, PlacementRule, Shape, Step};
use crate::track::{Resources, SubresourceId};

/// Fills in a copy's reads and writes. Only a copy of one whole subresource gets a shape, and so
/// can be divided.
pub fn describe(
    resources: &Resources,
    step: &mut Step,
    from: vk::Image,
    to: vk::Image,
    regions: &[vk::ImageCopy],
) {
    let is_whole = |id: SubresourceId, part: vk::ImageSubresourceLayers, extent: vk::Extent3D| {
        let image = resources.image(id);
        image.extent(id.mip).to_array() == [extent.width, extent.height, extent.depth]
            && part.aspect_mask == image.aspects()
    };
    let mut is_plain = regions.len() == 1;
    for &vk::ImageCopy { src_subresource, dst_subresource, extent, .. } in regions {
        for id in resources.copied(from, src_subresource) {
            is_plain &= is_whole(id, src_subresource, extent);
            step.read(id, Footprint::Whole);
        }
        for id in resources.copied(to, dst_subresource) {
            step.writes.push(id);
            if !is_whole(id, dst_subresource, extent) {
                is_plain = false;
                step.read(id, Footprint::Whole);
            }
        }
    }
    if let Some(&id) = step.writes.first().filter(|_| is_plain) {
        step.reads.iter_mut().for_each(|read| read.footprint = Footprint::OWN_PIXEL);
        step.shape = Some(Shape { kind: Kind::Copy, size: resources.size(id), ..Shape::default() });
    }
}

/// A blit or a resolve, with the source's and the target's side of each region.
pub fn convert(
    resources: &Resources,
    step: &mut Step,
    from: vk::Image,
    to: vk::Image,
    parts: impl Iterator<Item = (vk::ImageSubresourceLayers, vk::ImageSubresourceLayers)>,
) {
    step.rule = PlacementRule::WhereNeeded;
    for (source, target) in parts {
        step.writes.extend(resources.copied(to, target));
        let both = resources.copied(from, source).chain(resources.copied(to, target));
        both.for_each(|id| step.read(id, Footprint::Whole));
    }
}

/// A clear outside a render pass. It costs less to repeat than to send, so every device runs it.
pub fn clear(
    resources: &Resources,
    step: &mut Step,
    image: vk::Image,
    ranges: &[vk::ImageSubresourceRange],
) {
    for &range in ranges {
        for id in resources.view(image, range).into_iter().flat_map(|view| view.subresources()) {
            step.writes.push(id);
            if range.aspect_mask != resources.image(id).aspects() {
                step.read(id, Footprint::Whole);
            }
        }
    }
}
