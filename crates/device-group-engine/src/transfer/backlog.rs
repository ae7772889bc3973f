//! What the devices on standby have missed.

use std::ops::Range;

use ash::vk;
use device_group_plan::DeviceMask;
use rustc_hash::FxHashMap;

use crate::{
    command::{Command, Transfer},
    schedule::{BufferWrite, Step},
    track::{Object, Resources},
};

/// This bounds the hitch when a device wakes.
const MOST_BYTES: u64 = 128 << 20;
/// Each subresource is sent in an allocation of its own, so it counts as at least this.
const LEAST_BYTES: u64 = 256 << 10;

/// Rendered images and divergent buffers are gathered when they are read, so a device that wakes is not
/// sent their contents. Which those are is judged as of the last submission that it missed. The one that
/// wakes it may first read an upload, which no step notes, and only then write to it.
#[derive(Default)]
pub struct Backlog {
    /// The span of each buffer that has been written. No divergent buffer is listed.
    pub(super) buffers: FxHashMap<vk::Buffer, Range<u64>>,
    /// Each image whose contents or layout have changed, and whether it is rendered.
    pub(super) images: FxHashMap<vk::Image, bool>,
}

fn hull(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}

impl Backlog {
    /// Tells whether the devices on `standby` can do without a submission. If so, notes what they miss.
    pub fn try_add(
        &mut self,
        resources: &Resources,
        steps: &[Step],
        writes: &[BufferWrite],
        standby: DeviceMask,
    ) -> bool {
        // An acceleration structure cannot be sent, so each device has to build it.
        let builds = |step: &Step| matches!(step.commands[0], Command::Structure(_));
        if steps.iter().any(|step| builds(step) || copies_results_from(resources, step, standby)) {
            return false;
        }
        let new = self.additions(resources, steps, writes);
        let is_same = new.images.is_empty() && new.buffers.is_empty();
        if !is_same && self.bytes_to_send(resources, &new).is_none_or(|bytes| bytes > MOST_BYTES) {
            return false;
        }
        self.images.extend(new.images);
        self.buffers.extend(new.buffers);
        self.buffers.retain(|&buffer, _| !resources.is_divergent(buffer));
        for (&image, is_rendered) in self.images.iter_mut().filter(|it| !*it.1) {
            *is_rendered = resources.find_image(image).is_some_and(|state| state.is_rendered());
        }
        true
    }

    pub fn forget(&mut self, object: &Object) {
        match object {
            Object::Buffer(buffer) => _ = self.buffers.remove(buffer),
            Object::Image(image) => _ = self.images.remove(image),
            Object::Canvas(canvas) => _ = self.images.remove(&*canvas.raw),
            _ => {}
        }
    }

    /// The entries that a submission would add or widen.
    fn additions(&self, resources: &Resources, steps: &[Step], writes: &[BufferWrite]) -> Self {
        let mut new = Self::default();
        let mut touch = |image| {
            if !self.images.contains_key(&image) {
                new.images.insert(image, false);
            }
        };
        for step in steps {
            step.writes.iter().for_each(|id| touch(id.image));
            match step.commands[0] {
                Command::Barrier(barrier) => barrier.images.iter().for_each(|it| touch(it.image)),
                Command::Transfer(Transfer::Upload { to, .. }) => touch(to.0),
                _ => {}
            }
        }
        for (buffer, bytes) in writes.iter().filter(|write| !resources.is_divergent(write.0)) {
            let bytes = bytes.start..bytes.end.min(resources.buffer_size(*buffer));
            let known = self.buffers.get(buffer);
            let wider = known.map_or(bytes.clone(), |known| hull(known, &bytes));
            if !bytes.is_empty() && known != Some(&wider) {
                let entry = new.buffers.entry(*buffer);
                entry.and_modify(|span| *span = hull(span, &wider)).or_insert(wider);
            }
        }
        new
    }

    /// What waking would take with `new` on the backlog, if all of it can be sent.
    fn bytes_to_send(&self, resources: &Resources, new: &Self) -> Option<u64> {
        let kept = self.buffers.iter().filter(|it| !new.buffers.contains_key(it.0));
        let mut bytes: u64 = kept.chain(&new.buffers).map(|(_, it)| it.end - it.start).sum();
        for &image in self.images.keys().chain(new.images.keys()) {
            let state = resources.find_image(image).filter(|state| state.is_transferable())?;
            for id in resources.subresources(image).filter(|_| !state.is_rendered()) {
                let texels = state.extent(id.mip).as_u64vec3().element_product();
                bytes += (texels * state.texel_bytes()).max(LEAST_BYTES);
            }
        }
        Some(bytes)
    }
}

/// Whether a step copies the result of a query that one of `devices` wrote. No other device can do
/// that.
fn copies_results_from(resources: &Resources, step: &Step, devices: DeviceMask) -> bool {
    let Command::Transfer(Transfer::Results { pool, queries, .. }) = step.commands[0] else {
        return false;
    };
    resources.query_owners(*pool, queries.clone()).flatten().any(|owner| devices.contains(owner))
}
