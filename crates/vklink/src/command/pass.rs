//! Render passes and dynamic rendering, with a mask and an area per device.

use std::ffi::c_void;

use ash::vk;

use super::{Note, Recording, group_barrier::synchronise, record};
use crate::{
    MAX_DEVICES,
    objects::handle::Wrapped,
    raw::{find, indices, slice},
    strict::require,
};

/// The render pass instance being recorded.
pub(crate) struct Pass {
    pub mask: u32,
    areas: [vk::Rect2D; MAX_DEVICES],
    attachments: usize,
    draws: u32,
    /// The pass ends with a device-group dependency, so its devices then wait for each other.
    ends_with_group_barrier: bool,
}

macro_rules! vuid {
    ($rule:literal) => {
        concat!("VUID-VkDeviceGroupRenderPassBeginInfo-", $rule)
    };
}

/// Gives the devices of a render pass instance, and their areas, for the drivers to begin it with.
pub(crate) unsafe fn begin(
    buffer: vk::CommandBuffer,
    info: &vk::RenderPassBeginInfo,
) -> (u32, [vk::Rect2D; MAX_DEVICES]) {
    let crossings = info.render_pass.data();
    if crossings.before {
        let group = find::<vk::DeviceGroupRenderPassBeginInfo>(info.p_next);
        synchronise(
            buffer,
            buffer.data().initial & group.map_or(u32::MAX, |group| group.device_mask),
        );
    }
    let views = find::<vk::RenderPassAttachmentBeginInfo>(info.p_next)
        .filter(|imageless| imageless.attachment_count > 0)
        .map_or(&info.framebuffer.data()[..], |imageless| {
            slice(imageless.p_attachments, imageless.attachment_count)
        });
    let recording = buffer.data_mut();
    let (mask, areas) = recording.begin_pass(info.p_next, info.render_area, views);
    recording.pass.iter_mut().for_each(|pass| pass.ends_with_group_barrier = crossings.after);
    if crossings.within && mask.count_ones() > 1 {
        recording.refuse_group_barrier();
    }
    (mask, areas)
}

/// Ends a render pass instance or dynamic rendering, with `end` on each of its devices.
pub(crate) unsafe fn end(buffer: vk::CommandBuffer, end: impl Fn(&ash::Device, vk::CommandBuffer)) {
    let synchronises = buffer.data().pass.as_ref().is_some_and(|pass| pass.ends_with_group_barrier);
    let mask = buffer.data_mut().end_pass();
    record(buffer, mask, |below, commands, _| end(below, commands));
    synchronise(buffer, if synchronises { mask } else { 0 });
}

impl Recording {
    pub(crate) unsafe fn begin_pass(
        &mut self,
        chain: *const c_void,
        area: vk::Rect2D,
        views: &[vk::ImageView],
    ) -> (u32, [vk::Rect2D; MAX_DEVICES]) {
        let (device, strict) = (&self.device, self.device.strict());
        let (mut mask, mut areas) = (self.initial, [area; MAX_DEVICES]);
        if let Some(group) = find::<vk::DeviceGroupRenderPassBeginInfo>(chain) {
            mask = device.check_mask(
                group.device_mask,
                vuid!("deviceMask-00905"),
                vuid!("deviceMask-00906"),
            );
            require!(
                strict,
                mask & !self.initial == 0,
                vuid!("deviceMask-00907"),
                "mask {mask:#b} exceeds the command buffer's {:#b}",
                self.initial
            );
            mask &= self.initial;
            let listed = slice(group.p_device_render_areas, group.device_render_area_count);
            let count = device.members.len();
            require!(
                strict,
                listed.is_empty() || listed.len() == count,
                vuid!("deviceRenderAreaCount-00908"),
                "{} areas for {count} devices",
                listed.len()
            );
            for (index, &given) in listed.iter().enumerate().take(count) {
                let (offset, extent, limit) = (given.offset, given.extent, device.max_framebuffer);
                let rules = [
                    (offset.x >= 0, vuid!("offset-06166")),
                    (offset.y >= 0, vuid!("offset-06167")),
                    (
                        i64::from(offset.x) + i64::from(extent.width) <= limit.width.into(),
                        vuid!("offset-06168"),
                    ),
                    (
                        i64::from(offset.y) + i64::from(extent.height) <= limit.height.into(),
                        vuid!("offset-06169"),
                    ),
                    (extent.width > 0, vuid!("extent-08998")),
                    (extent.height > 0, vuid!("extent-08999")),
                ];
                areas[index] = given;
                for (holds, vuid) in rules {
                    if !require!(strict, holds, vuid, "device {index} has the area {given:?}") {
                        // A driver may crash on such an area, so that device sits the pass out.
                        mask &= !(1 << index);
                    }
                }
            }
        }
        self.current = mask;
        for view in views {
            self.forbid_peer(
                view.data().data().binding.remote,
                "rendering to peer memory needs GENERIC_DST",
            );
        }
        self.pass = Some(Pass {
            mask,
            areas,
            attachments: views.len(),
            draws: 0,
            ends_with_group_barrier: false,
        });
        (mask, areas)
    }

    pub(crate) fn pass_mask(&self) -> u32 {
        self.pass.as_ref().map_or(0, |pass| pass.mask)
    }

    /// Counts a draw, and gives the mask that it runs under.
    #[inline]
    pub(crate) fn count_draw(&mut self) -> u32 {
        if let Some(pass) = &mut self.pass {
            pass.draws += 1;
        }
        self.current
    }

    fn end_pass(&mut self) -> u32 {
        let Some(Pass { mask, areas, attachments, draws, .. }) = self.pass.take() else { return 0 };
        if self.device.strict().traces() {
            for index in indices(mask) {
                let vk::Rect2D { offset, extent } = areas[index];
                let line = format!(
                    "area={},{},{},{} attachments={attachments} draws={draws}",
                    offset.x, offset.y, extent.width, extent.height
                );
                self.notes.push((1 << index, Note::Pass(line.into())));
            }
        }
        mask
    }
}
