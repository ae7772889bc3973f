//! A command buffer, and the few commands that the backend records into it everywhere.

use ash::vk;
use device_group_plan::{DeviceMask, rect::URect, rules::ValidPass};
use smallvec::SmallVec;

use super::{gpu::Gpu, image::Subresource, rect_2d};

/// A command buffer that is recording for as long as this lives. Only a [`Recorder`](crate::recorder::Recorder)
/// gives one out. The current device mask is whatever was last set.
#[derive(Clone, Copy)]
pub struct Commands<'a> {
    pub(crate) device: &'a ash::Device,
    pub(crate) raw: vk::CommandBuffer,
}

const ALL_STAGES: vk::PipelineStageFlags = vk::PipelineStageFlags::ALL_COMMANDS;
const ALL_ACCESS: vk::AccessFlags = vk::AccessFlags::from_raw(
    vk::AccessFlags::MEMORY_READ.as_raw() | vk::AccessFlags::MEMORY_WRITE.as_raw(),
);

impl<'a> Commands<'a> {
    /// The device, for calls of the caller's own.
    pub fn device(self) -> &'a ash::Device {
        self.device
    }

    /// The command buffer, for the same.
    pub fn raw(self) -> vk::CommandBuffer {
        self.raw
    }

    /// Ends the borrow of the recorder.
    ///
    /// # Safety
    /// `gpu` must be the recorder's. The result must not be used once that has begun another command buffer.
    pub unsafe fn detach(self, gpu: &Gpu) -> Commands<'_> {
        Commands { device: &gpu.device, raw: self.raw }
    }

    /// Sets the device mask.
    ///
    /// # Safety
    /// `devices` must be some devices of the command buffer, and within a render pass some of that pass's.
    pub unsafe fn on(self, devices: DeviceMask) -> Self {
        // SAFETY: the buffer is recording, and the caller has begun it for these devices.
        unsafe { self.device.cmd_set_device_mask(self.raw, devices.0) };
        self
    }

    /// Orders all later commands, and the host, after all earlier ones.
    pub fn barrier(self) {
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(ALL_ACCESS | vk::AccessFlags::HOST_READ);
        // SAFETY: the buffer is recording, and the barrier names no resource.
        unsafe {
            self.device.cmd_pipeline_barrier(
                self.raw,
                ALL_STAGES,
                ALL_STAGES | vk::PipelineStageFlags::HOST,
                Default::default(),
                &[barrier],
                &[],
                &[],
            )
        }
    }

    /// # Safety
    /// The subresource must be alive and in the layout that it names.
    pub unsafe fn transition(
        self,
        subresource: Subresource,
        layout: vk::ImageLayout,
    ) -> Subresource {
        // RADV decides by the family whether an image may stay compressed, even where none changes.
        let barrier = vk::ImageMemoryBarrier::default()
            .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(ALL_ACCESS)
            .old_layout(subresource.layout)
            .new_layout(layout)
            .image(subresource.image)
            .subresource_range(subresource.range());
        // SAFETY: the caller's subresource is alive and in the layout that it states, and its buffer is
        // recording outside a render pass.
        unsafe {
            self.device.cmd_pipeline_barrier(
                self.raw,
                ALL_STAGES,
                ALL_STAGES,
                Default::default(),
                &[],
                &[],
                &[barrier],
            )
        };
        Subresource { layout, ..subresource }
    }

    /// Records `copy` with the subresource in `layout`, and puts it back: every device's instance must
    /// stay in the one layout that later barriers name.
    ///
    /// # Safety
    /// As for [`transition`](Self::transition).
    pub unsafe fn in_layout(
        self,
        subresource: Subresource,
        layout: vk::ImageLayout,
        copy: impl FnOnce(),
    ) {
        // SAFETY: the caller's subresource is alive and in its stated layout, to which it is returned.
        unsafe {
            let changed = self.transition(subresource, layout);
            copy();
            self.transition(changed, subresource.layout);
        }
    }

    /// Copies between buffers, after all earlier commands and before all later ones.
    ///
    /// # Safety
    /// Both must be alive, usable for the copy on this queue, and hold the regions.
    pub unsafe fn copy_bytes(
        self,
        source: vk::Buffer,
        target: vk::Buffer,
        regions: &[vk::BufferCopy],
    ) {
        self.barrier();
        // SAFETY: the caller's buffers are alive, allow the copy, and hold the regions.
        unsafe { self.device.cmd_copy_buffer(self.raw, source, target, regions) };
        self.barrier();
    }

    /// Copies a rectangle to the same place in another image.
    ///
    /// # Safety
    /// Both must be alive, in their layouts, alike in texel size, and hold the rectangle. The target's
    /// layout must allow the copy.
    pub unsafe fn copy_rect(self, source: Subresource, target: Subresource, rect: URect) {
        let vk::BufferImageCopy {
            image_subresource: layers,
            image_offset: offset,
            image_extent: extent,
            ..
        } = source.region(vk::ImageAspectFlags::COLOR, rect);
        let region = vk::ImageCopy {
            src_subresource: layers,
            src_offset: offset,
            dst_subresource: layers,
            dst_offset: offset,
            extent,
        };
        let layout = vk::ImageLayout::TRANSFER_SRC_OPTIMAL;
        // SAFETY: the caller's images are alive, alike in texel size, and hold the rectangle. The source is
        // in the layout that the copy names.
        unsafe {
            self.in_layout(source, layout, || {
                self.device.cmd_copy_image(
                    self.raw,
                    source.image,
                    layout,
                    target.image,
                    target.layout,
                    &[region],
                )
            })
        }
    }

    /// Begins a render pass with a mask and an area per device, in place of `info`'s area.
    ///
    /// # Safety
    /// `info` must be valid, the areas must lie in its framebuffer, and their devices be the command buffer's.
    /// Until the caller has ended the pass, it must record no barrier.
    pub unsafe fn begin_pass(self, info: vk::RenderPassBeginInfo, pass: &ValidPass) {
        let areas: SmallVec<[vk::Rect2D; 8]> = pass.areas().iter().copied().map(rect_2d).collect();
        let bounds = pass.areas().iter().copied().reduce(|a, b| a.union(b)).unwrap_or_default();
        let mut group = vk::DeviceGroupRenderPassBeginInfo::default()
            .device_mask(pass.mask().0)
            .device_render_areas(&areas);
        let info = info.render_area(rect_2d(bounds)).push_next(&mut group);
        // SAFETY: the caller's description is valid and holds the areas, and `ValidPass` has checked the
        // group's rules.
        unsafe {
            self.on(pass.mask());
            self.device.cmd_begin_render_pass(self.raw, &info, vk::SubpassContents::INLINE)
        }
    }
}
