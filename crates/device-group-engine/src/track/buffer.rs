//! Buffers, and the residency of those whose instances can differ.
//!
//! Most buffers are kept alike by running their writers on every device. That fails where the result
//! depends on the device: atomics and racing stores run in another order on each GPU, and a query's result exists on only
//! one. Such a buffer is *divergent*. One device runs its writer, and the others are sent the bytes
//! when they need them.

use std::{ops::Range, sync::Arc};

use ash::vk;
use device_group_plan::{DeviceMask, MAX_DEVICES};
use device_group_vulkan::{exchange::StagedCopy, timeline::SyncPoints};
use rangemap::RangeMap;

use super::uniforms::Uploaded;

pub struct BufferState {
    pub(super) size: u64,
    /// The batches that last wrote it. Set only for a buffer that the host reads, which has one
    /// instance for all devices.
    pub(super) read_back: Option<SyncPoints>,
    /// The host's copy of its contents. Set only for a uniform buffer.
    pub(super) uploaded: Option<Box<Uploaded>>,
    /// The last frame in which a shader stored to it.
    pub(super) stored_in: Option<u64>,
}

impl BufferState {
    pub fn new(size: u64, usage: vk::BufferUsageFlags) -> Self {
        // wgpu lets a buffer that the host reads be nothing else but the end of a copy.
        let read_back = (usage == vk::BufferUsageFlags::TRANSFER_DST).then(SyncPoints::new);
        let uploaded = usage.contains(vk::BufferUsageFlags::UNIFORM_BUFFER).then(Box::default);
        Self { size, read_back, uploaded, stored_in: None }
    }

    pub fn is_read_back(&self) -> bool {
        self.read_back.is_some()
    }
}

/// Runs of bytes that do not overlap, each with the devices of all the parts that cover it.
pub fn overlaid(
    parts: impl IntoIterator<Item = (Range<u64>, DeviceMask)>,
) -> Vec<(Range<u64>, DeviceMask)> {
    let edges =
        |(bytes, devices): (Range<u64>, _)| [(bytes.start, 1, devices), (bytes.end, -1, devices)];
    let mut edges: Vec<_> =
        parts.into_iter().filter(|it| !it.0.is_empty()).flat_map(edges).collect();
    edges.sort_unstable_by_key(|edge| edge.0);
    let (mut open, mut runs) = ([0; MAX_DEVICES], Vec::new());
    for (&(start, change, devices), next) in edges.iter().zip(edges.iter().skip(1)) {
        devices.iter().for_each(|device| open[device] += change);
        let devices: DeviceMask = (0..MAX_DEVICES).filter(|&device| open[device] > 0).collect();
        runs.extend((start < next.0 && !devices.is_empty()).then_some((start..next.0, devices)));
    }
    runs
}

/// A copy that was sent ahead, with the offset in the buffer of its first byte.
#[derive(Clone)]
struct Prefetch(u64, Arc<StagedCopy>);

impl PartialEq for Prefetch {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.1, &other.1)
    }
}

impl Eq for Prefetch {}

/// The residency of a range of bytes.
#[derive(Clone, PartialEq, Eq)]
struct Run {
    holders: DeviceMask,
    prefetched: Vec<Prefetch>,
}

/// Where a device gets bytes that it lacks.
pub enum Source {
    Device(usize),
    /// From this offset in a copy that is already on its way.
    Prefetched(Arc<StagedCopy>, u64),
}

/// Which devices hold which bytes of a divergent buffer.
pub struct BufferResidency {
    /// The ranges cover the whole buffer, with no gaps.
    runs: RangeMap<u64, Run>,
    /// Another device than the writer has needed it, so it is worth sending ahead.
    is_shared: bool,
}

impl BufferResidency {
    pub(super) fn new(size: u64, holders: DeviceMask) -> Self {
        let whole = (size > 0).then(|| (0..size, Run { holders, prefetched: Vec::new() }));
        Self { runs: whole.into_iter().collect(), is_shared: false }
    }

    /// The runs that make up those of `bytes` that exist.
    fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, &Run)> {
        let runs = self.runs.overlapping(bytes.clone());
        runs.map(move |(all, run)| (all.start.max(bytes.start)..all.end.min(bytes.end), run))
            .filter(|(part, _)| !part.is_empty())
    }

    fn update(&mut self, bytes: Range<u64>, mut change: impl FnMut(Range<u64>, &mut Run)) {
        let parts: Vec<_> = self.within(bytes).map(|(part, run)| (part, run.clone())).collect();
        for (part, mut run) in parts {
            change(part.clone(), &mut run);
            self.runs.insert(part, run);
        }
    }

    /// `bytes` in parts, each with the devices that hold it.
    pub fn holders(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, DeviceMask)> {
        self.within(bytes).map(|(part, run)| (part, run.holders))
    }

    pub fn write(&mut self, bytes: Range<u64>, writers: DeviceMask) {
        self.update(bytes, |_, run| *run = Run { holders: writers, prefetched: Vec::new() });
    }

    /// Forgets what other devices than these hold.
    pub fn restrict_to(&mut self, devices: DeviceMask) {
        self.update(0..u64::MAX, |_, run| run.holders = run.holders & devices);
    }

    /// Counts `bytes` as resident on `devices`. Gives each part that the caller must bring to a
    /// device to make that true.
    pub fn supply(
        &mut self,
        bytes: Range<u64>,
        devices: DeviceMask,
    ) -> Vec<(Range<u64>, usize, Source)> {
        let mut missing = Vec::new();
        if self.holders(bytes.clone()).all(|(_, holders)| (devices & !holders).is_empty()) {
            return missing;
        }
        self.is_shared = true;
        self.update(bytes, |part, run| {
            for to in (devices & !run.holders).iter() {
                let source = match run.prefetched.extract_if(.., |it| it.1.route.to == to).last() {
                    Some(Prefetch(start, copy)) => Source::Prefetched(copy, part.start - start),
                    None => Source::Device(run.holders.lowest()),
                };
                missing.push((part.clone(), to, source));
            }
            run.holders |= devices;
        });
        missing
    }

    /// What is worth sending ahead to `devices`: the bytes, their sender and their receiver.
    pub fn to_prefetch(&self, devices: DeviceMask) -> Vec<(Range<u64>, usize, usize)> {
        let mut wanted = Vec::new();
        for (part, run) in self.runs.iter().filter(|_| self.is_shared) {
            let served: DeviceMask = run.prefetched.iter().map(|it| it.1.route.to).collect();
            let receivers = (devices & !run.holders & !served).iter();
            wanted.extend(receivers.map(|to| (part.clone(), run.holders.lowest(), to)));
        }
        wanted
    }

    pub fn add_prefetched(&mut self, bytes: Range<u64>, copy: StagedCopy) {
        let prefetch = Prefetch(bytes.start, Arc::new(copy));
        self.update(bytes, |_, run| run.prefetched.push(prefetch.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_is_held_by_its_last_writers() {
        let (mut buffer, mut model) = (BufferResidency::new(40, DeviceMask(3)), [3; 40]);
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..500 {
            let (start, length, devices) = (random.u64(..45), random.u64(..25), random.u32(1..4));
            buffer.write(start..start + length, DeviceMask(devices));
            model
                .iter_mut()
                .skip(start as usize)
                .take(length as usize)
                .for_each(|it| *it = devices);
            let parts: Vec<_> = buffer.holders(0..u64::MAX).collect();
            let held = parts.iter().flat_map(|(bytes, holders)| bytes.clone().map(|_| holders.0));
            assert_eq!(held.collect::<Vec<_>>(), model);
            assert_eq!(parts.len(), model.chunk_by(|a, b| a == b).count());
        }
    }
}
