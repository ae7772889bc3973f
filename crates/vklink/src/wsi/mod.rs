//! Presentation.
//!
//! A swapchain image is an ordinary image with an instance per device. When a device leaves its
//! instance in the PRESENT_SRC layout, it copies it to the host. The presentation engine is one more
//! driver device with a thread of its own: it waits for a present's semaphores, combines the host
//! copies as the mode says, and shows the result through a real swapchain. It waits for nothing
//! else, so a missing semaphore shows as a stale picture.

mod compose;
pub(crate) mod present;
pub(crate) mod surface;
pub(crate) mod swapchain;
