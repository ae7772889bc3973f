//! The planner's decisions for one frame, as the passes need them.

use device_group_plan::{DeviceMask, rect::URect};
use glam::UVec2;
use rustc_hash::FxHashMap;

use crate::regions::Regions;

/// An image that cameras finish in.
#[derive(Debug, Clone)]
pub struct Output {
    /// Its size in pixels.
    pub size: UVec2,
    /// The pixels that each device must end up with. They cover the image, and overlap only where devices are compared.
    pub cells: Regions,
    /// Each camera's id and viewport, in drawing order.
    pub cameras: Vec<(u64, URect)>,
}

/// Which device is to end up with which pixels.
#[derive(Debug, Default)]
pub struct FramePlan {
    /// By the images' handles.
    pub outputs: FxHashMap<u64, Output>,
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
    /// The devices each draw a part of the same cameras.
    pub is_split: bool,
    /// Each shadow map is drawn by one device and sent to the others, not drawn by all.
    pub divides_shadows: bool,
    /// For small lists and for large ones, whether one device builds them and sends them to the others.
    pub sends_lists: [bool; 2],
}

impl FramePlan {
    /// The device that runs what only one device may run.
    pub fn leader(&self) -> usize {
        self.drawing.lowest()
    }

    /// Whether several devices share this frame's pixels.
    pub fn is_divided(&self) -> bool {
        self.is_split && self.drawing.len() > 1
    }

    /// Sets [`largest`](Self::largest) from the outputs.
    pub fn find_largest(&mut self) {
        let pixels = |output: &Output| output.size.as_u64vec2().element_product();
        let largest = self.outputs.iter().max_by_key(|(image, output)| (pixels(output), **image));
        self.largest = largest.map(|(_, output)| (output.size, output.cells.clone()));
    }
}
