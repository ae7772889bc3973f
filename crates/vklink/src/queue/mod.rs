//! Submits, semaphores, fences, and the order of work.
//!
//! A submission is cut into one [`job`] per device. The [`scheduler`] hands a job to its driver as
//! soon as each of its waits is met, or will be met by work that the same driver already has. So a
//! driver's queue holds its next batch while it runs this one, and never waits for another GPU. That
//! is also why several of the group's queues can share one of a driver's: none can block it.
//!
//! Only an edge between two GPUs needs the host. A thread per driver queue waits on that queue's
//! timeline; what a finished batch signals then releases the jobs that were held for it.
//!
//! ```text
//! sender's queue   | batch, copying down |
//! host                                   | release |           | signal |
//! owner's queue                                    | copy up   | the batch that waits |
//! ```

mod driver_queue;
pub(crate) mod job;
pub(crate) mod poison;
pub(crate) mod scheduler;
mod state;
pub(crate) mod submit;
pub(crate) mod sync;
mod thread_policy;
