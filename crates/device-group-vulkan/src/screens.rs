//! The windows' surfaces, and the two ways in which a frame reaches them.
//!
//! A frame of one window, whose pixels are where they are shown, is copied from its canvas and presented at once, on
//! the draw queue. Any other is packed, sent, and left to the [`Presenter`].

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use device_group_plan::DeviceMask;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{
    Result,
    exchange::Exchange,
    gpu::Gpu,
    present::Picture,
    presenter::{Frame, Presenter},
    surface::Surface,
};

/// When a frame is handed to the present thread.
#[derive(Clone, Copy)]
pub enum When {
    /// At once.
    Now,
    /// These devices take turns. Presents are at least this far apart.
    InTurn(DeviceMask, Duration),
}

/// Every window's surface, and the thread that presents to them.
pub struct Screens {
    /// Declared first, so that it is done with the swapchains before they are dropped.
    pub presenter: Presenter,
    /// By the windows' ids. [`settle`](Self::settle) before changing a surface's swapchain, or removing one.
    pub surfaces: FxHashMap<u64, Surface>,
    gpu: Arc<Gpu>,
}

impl Screens {
    /// Starts the present thread, with no window yet.
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        Ok(Self {
            presenter: Presenter::start(gpu)?,
            surfaces: FxHashMap::default(),
            gpu: gpu.clone(),
        })
    }

    /// Submits the frame's drawing, and sends its pictures on their way. Gives the time that it waited
    /// for swapchain images.
    pub fn show(
        &self,
        exchange: &Mutex<Exchange>,
        mut pictures: Vec<Picture>,
        when: When,
        traced: bool,
    ) -> Result<Duration> {
        let (drawing, spacing) = match when {
            When::InTurn(drawing, spacing) if !pictures.is_empty() => (drawing, spacing),
            _ if pictures.len() > 1 || pictures.iter().any(Picture::crosses_devices) => {
                (self.gpu.all(), Duration::ZERO)
            }
            _ => return self.show_at_once(exchange, pictures.first()),
        };
        let mut exchange = exchange.lock();
        pictures.iter_mut().try_for_each(|picture| picture.pack(&mut exchange))?;
        exchange.dispatch(pictures.iter_mut().flat_map(|picture| &mut picture.staged_copies))?;
        self.presenter.push(Frame {
            pictures,
            drawing,
            spacing,
            traced,
            submitted: Instant::now(),
        });
        Ok(Duration::ZERO)
    }

    fn show_at_once(
        &self,
        exchange: &Mutex<Exchange>,
        picture: Option<&Picture>,
    ) -> Result<Duration> {
        // Drawing must not wait for a swapchain image.
        exchange.lock().draw.submit()?;
        self.presenter.flush()?;
        let Some(picture) = picture else { return Ok(Duration::ZERO) };
        let Some(image) = picture.acquire()? else { return Ok(Duration::ZERO) };
        let mut exchange = exchange.lock();
        picture.fill(&mut exchange.draw, &image)?;
        let filled = exchange.draw.submit()?;
        drop(exchange);
        if picture.present(&self.gpu.draw, &image, 0)? {
            // Without vsync, such frames flip at the pace at which they are submitted.
            let fill = picture.swapchain.is_vsynced.then_some(filled);
            self.presenter.note_present(picture.awaited_flip(&image), fill);
        }
        Ok(image.waited)
    }

    /// Waits until no swapchain is in use.
    pub fn settle(&self) -> Result<()> {
        let flushed = self.presenter.flush();
        self.gpu.drain();
        flushed
    }
}

impl Drop for Screens {
    fn drop(&mut self) {
        let _ = self.settle();
    }
}
