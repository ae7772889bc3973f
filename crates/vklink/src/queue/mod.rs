//! The group's one queue.
//!
//! A submission is cut into one job per device. Each device has a thread that takes its jobs in
//! order: it waits for the job's semaphores, runs its command buffers, and signals. Semaphores and
//! fences live on the host, so nothing else orders one device against another.

pub(crate) mod submit;
pub(crate) mod sync;
pub(crate) mod worker;
