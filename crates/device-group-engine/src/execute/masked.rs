//! Recording the commands of one render pass for different devices.

use device_group_graph::Regions;
use device_group_plan::{DeviceMask, rect::URect};
use device_group_vulkan::{commands::Commands, rect_2d};

/// A command buffer whose device mask is set only when it changes.
pub struct Masked<'a> {
    commands: Commands<'a>,
    mask: DeviceMask,
}

impl<'a> Masked<'a> {
    /// Wraps a command buffer whose current device mask is `mask`.
    pub fn new(commands: Commands<'a>, mask: DeviceMask) -> Self {
        Self { commands, mask }
    }

    /// Records for these devices, if there are any.
    ///
    /// # Safety
    /// They must be some of the render pass's.
    pub unsafe fn on(&mut self, mask: DeviceMask, record: impl FnOnce(Commands)) {
        if !mask.is_empty() {
            let is_set = std::mem::replace(&mut self.mask, mask) == mask;
            // SAFETY: the caller's devices run the render pass.
            record(if is_set { self.commands } else { unsafe { self.commands.on(mask) } })
        }
    }

    /// Keeps each device's draws in its area. Gives the devices that have any of it left.
    ///
    /// # Safety
    /// The buffer must be in a render pass on the area's devices, for which `scissor` is valid.
    pub unsafe fn clip(&mut self, area: &Regions, viewport: URect, scissor: URect) -> DeviceMask {
        let areas = area.bounds(viewport, scissor);
        for cell in areas.cells() {
            // SAFETY: the caller is in a render pass, and `bounds` keeps within its valid scissor.
            unsafe { self.set_scissor(DeviceMask::only(cell.device), cell.rect) };
        }
        areas.mask
    }

    /// Gives `devices` back.
    ///
    /// # Safety
    /// The buffer must be in a render pass on those devices, for which `scissor` is valid.
    pub unsafe fn set_scissor(&mut self, devices: DeviceMask, scissor: URect) -> DeviceMask {
        // SAFETY: the caller is in a render pass, and the scissor is valid there.
        unsafe {
            self.on(devices, |it| it.device().cmd_set_scissor(it.raw(), 0, &[rect_2d(scissor)]))
        };
        devices
    }
}
