//! From a canvas to the screen: a masked acquire, copies, and a masked present.

use std::{sync::Arc, time::Duration};

use ash::vk::{self, ImageLayout as Layout};
use device_group_plan::{
    DeviceMask, GroupPresentMode,
    layout::{full, overlap},
    negotiate::Move,
    refresh::AwaitedFlip,
    rules::ValidPresent,
};
use glam::UVec2;
use smallvec::SmallVec;

use super::{
    Result,
    conversion::Stage,
    exchange::{Due, Exchange, StagedCopy},
    image::Subresource,
    queue::Queue,
    recorder::Recorder,
    swapchain::{Acquired, Swapchain},
    timing::Work,
};

/// An acquire that takes longer than this has waited for the display.
const BLOCKED: Duration = Duration::from_micros(300);
/// A window that is alone, and gives no image for this long, sits the frame out.
const ACQUIRE_PATIENCE: Duration = Duration::from_secs(2);

/// One window's finished frame.
pub struct Picture {
    pub(super) swapchain: Arc<Swapchain>,
    present: ValidPresent,
    canvas: Subresource,
    /// While a window is being resized, its canvas and its swapchain can differ in size.
    size: UVec2,
    /// What is still in the canvas, and what has left it.
    moves: SmallVec<[Move; 8]>,
    pub(super) staged_copies: Vec<StagedCopy>,
}

impl Picture {
    /// # Safety
    /// The canvas must be of this size, for which the moves were planned, and stay alive and in its
    /// layout until it is packed or filled from. The present must suit the swapchain's last offer.
    pub unsafe fn new(
        swapchain: &Arc<Swapchain>,
        canvas: Subresource,
        size: UVec2,
        present: ValidPresent,
        moves: &[Move],
    ) -> Self {
        let bounds = full(swapchain.size.min(size));
        let clip = |&route: &Move| Some(Move { rect: overlap(route.rect, bounds)?, ..route });
        let moves = moves.iter().filter_map(clip).collect();
        Self {
            swapchain: swapchain.clone(),
            present,
            canvas,
            size,
            moves,
            staged_copies: Vec::new(),
        }
    }

    pub(super) fn crosses_devices(&self) -> bool {
        self.moves.iter().any(|route| route.from != route.to)
    }

    /// Whether its present takes its turn behind the frames that these devices draw.
    pub(super) fn queues_behind(&self, drawing: DeviceMask) -> bool {
        !self.swapchain.has_own_queue && !(self.present.mask() & drawing).is_empty()
    }

    /// Takes the picture out of its canvas, on which the next frame can then be drawn.
    pub(super) fn pack(&mut self, exchange: &mut Exchange) -> Result<()> {
        let due = if self.swapchain.has_own_queue { Due::Later } else { Due::WhenFetched };
        for route in self.moves.drain(..) {
            // SAFETY: the caller of `new` keeps the canvas alive and in its layout, and the moves lie in it.
            self.staged_copies.push(unsafe { exchange.pack(self.canvas, route, due) }?);
        }
        Ok(())
    }

    /// Takes an image of the swapchain. `None` if the window must sit this frame out.
    pub(super) fn acquire(&self) -> Result<Option<Acquired>> {
        self.acquire_within(ACQUIRE_PATIENCE)
    }

    pub(super) fn acquire_within(&self, patience: Duration) -> Result<Option<Acquired>> {
        self.swapchain.acquire(self.present, patience)
    }

    /// Waits until it is drawn, and has reached the device that shows it.
    pub(super) fn wait_until_drawn(&self) -> Result<()> {
        self.staged_copies.iter().try_for_each(|staged| staged.filled.wait(u64::MAX).map(drop))
    }

    /// Records the copies into an acquired image. A picture that is not packed needs the draw queue.
    pub(super) fn fill(&self, recorder: &mut Recorder, acquired: &Acquired) -> Result<()> {
        let (mode, mask, index) = (self.present.mode(), self.present.mask(), acquired.index);
        recorder.wait_for_binary(mask, &acquired.released)?;
        let (shown, ready) = &self.swapchain.images[index as usize];
        let stage = self.swapchain.stages.get(index as usize);
        let direct = Subresource::of(*shown, self.canvas.format, Layout::UNDEFINED);
        let image = stage.map_or(direct, Stage::upright);
        if self.moves.is_empty() && !self.staged_copies.is_empty() {
            recorder.open(mask)?;
        }
        // SAFETY: the caller of `new` keeps the canvas alive, and `self` the swapchain. Moves are clipped to
        // both images, whose texels are alike.
        unsafe {
            let commands = recorder.record(Work::Present)?.on(mask);
            let image = commands.transition(image, Layout::TRANSFER_DST_OPTIMAL);
            // A sum needs zero, in alpha too, wherever a device has nothing to show.
            if (mode == GroupPresentMode::Sum && mask.len() > 1) || self.swapchain.size != self.size
            {
                let zero = vk::ClearColorValue::default();
                commands.device.cmd_clear_color_image(
                    commands.raw,
                    image.image,
                    image.layout,
                    &zero,
                    &[image.range()],
                );
                commands.barrier();
            }
            for route in &self.moves {
                commands.on(DeviceMask::only(route.to)).copy_rect(self.canvas, image, route.rect);
                if mode == GroupPresentMode::LocalMultiDevice {
                    // Displays may overlap, and validation takes two devices' instances for one.
                    commands.barrier();
                }
            }
            for staged in &self.staged_copies {
                staged.unpack(recorder, image, Work::Present)?;
            }
            let commands = recorder.record(Work::Present)?.on(mask);
            let image = stage.map_or(image, |stage| stage.blit(commands, image, *shown));
            commands.transition(image, Layout::PRESENT_SRC_KHR);
        }
        mask.iter().for_each(|device| recorder.signal(device, *ready[device]));
        Ok(())
    }

    /// Presents an image whose filling is submitted. Tells whether it was taken. `id` is zero, or the frame's number.
    pub(super) fn present(&self, queue: &Queue, acquired: &Acquired, id: u64) -> Result<bool> {
        self.swapchain.present(queue, acquired.index, self.present, id)
    }

    /// The flip that an acquire had to wait for, if it did.
    pub(super) fn awaited_flip(&self, acquired: &Acquired) -> Option<AwaitedFlip> {
        (self.swapchain.is_vsynced && acquired.waited > BLOCKED)
            .then(|| AwaitedFlip { at: acquired.at, frames_back: self.swapchain.images.len() - 1 })
    }
}
