//! The planner's decisions for one frame, as the scheduler needs them.

use ash::vk;
use device_group_plan::{DeviceMask, rect::URect};
use glam::UVec2;
use rustc_hash::FxHashMap;

use crate::track::Regions;

/// An image that cameras finish in.
pub struct Output {
    pub size: UVec2,
    /// The pixels that each device must end up with. They cover the image, and overlap only where devices are compared.
    pub cells: Regions,
    /// Each camera's id and viewport, in drawing order.
    pub cameras: Vec<(u64, URect)>,
}

#[derive(Default)]
pub struct FramePlan {
    pub outputs: FxHashMap<vk::Image, Output>,
    /// The size and the cells of the largest, which divide a dispatch that no camera follows. Unlike the
    /// outputs, it lasts until the next plan.
    pub largest: Option<(UVec2, Regions)>,
    /// The devices that own pixels.
    pub drawing: DeviceMask,
    /// The devices that present.
    pub showing: DeviceMask,
    /// The others may go on standby. Empty before the first plan.
    pub needed: DeviceMask,
    /// Under alternate, the device that draws the next frame.
    pub next: Option<usize>,
    pub is_split: bool,
    /// Each shadow map is drawn by one device and sent to the others, not drawn by all.
    pub divides_shadows: bool,
}

impl FramePlan {
    /// The device that runs what only one device may run.
    pub fn leader(&self) -> usize {
        self.drawing.lowest()
    }

    /// The device that builds [shared lists](super::shared_lists), and so runs ahead of the others. If it
    /// presented too, their pixels would reach it late, and on a GPU with one queue unevenly.
    pub fn list_sender(&self) -> usize {
        (self.drawing & !self.showing).or(self.drawing).lowest()
    }
}
