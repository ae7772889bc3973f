//! wgpu's view of what has finished.
//!
//! wgpu follows its work by one timeline semaphore, which one device alone could signal. Here each of
//! its values stands for some of the backend's batches, and is reached when every device is past those.

use std::collections::VecDeque;

use device_group_vulkan::{
    Result,
    timeline::{SyncPoint, SyncPoints},
};

#[derive(Default)]
pub struct Progress {
    /// wgpu's values, each with its last batches, or none if the device had failed.
    pending: VecDeque<(u64, SyncPoints)>,
    /// The values whose last batch is still being recorded.
    unsubmitted: Vec<(u64, SyncPoints)>,
    /// The highest value that the drivers have been given.
    submitted: u64,
    reached: u64,
}

impl Progress {
    /// Adds a value whose work ends in the open batch. Gives how many now do.
    pub fn add(&mut self, value: u64, read_backs: SyncPoints) -> usize {
        self.unsubmitted.push((value, read_backs));
        self.unsubmitted.len()
    }

    /// The open batch has been submitted, or with `None` the device has failed.
    pub fn close_batch(&mut self, batch: Option<SyncPoint>) {
        for (value, mut batches) in self.unsubmitted.drain(..) {
            batches.extend(batch.clone());
            self.pending.push_back((value, batches));
            self.submitted = value.max(self.submitted);
        }
    }

    pub fn has_submitted(&self, value: u64) -> bool {
        self.submitted >= value
    }

    /// The batches to wait for, the latest last.
    pub fn batches_until(&self, value: u64) -> SyncPoints {
        let earlier = self.pending.iter().take_while(|pending| pending.0 <= value);
        earlier.flat_map(|(_, batches)| batches.iter().cloned()).collect()
    }

    /// The batches of every value that is not known to be reached, but for the open one.
    pub fn all_batches(&self) -> impl Iterator<Item = &SyncPoint> {
        self.pending.iter().chain(&self.unsubmitted).flat_map(|(_, batches)| batches)
    }

    /// Gives the highest value that is reached. On a device that has failed, all are.
    pub fn advance(&mut self, has_failed: bool) -> Result<u64> {
        let are_done = |batches: &SyncPoints| {
            batches.iter().try_fold(true, |all, batch| batch.is_done().map(|done| all && done))
        };
        while let Some((value, batches)) = self.pending.front()
            && (has_failed || are_done(batches)?)
        {
            self.reached = self.reached.max(*value);
            self.pending.pop_front();
        }
        Ok(self.reached)
    }
}
