//! What the devices on standby have missed.

use std::ops::Range;

use ash::vk::{self, Handle};
use device_group_graph::{Access, Residency, Resource, ResourceId};
use device_group_plan::DeviceMask;
use rustc_hash::FxHashMap;

use crate::{
    build::Submission,
    command::{Command, Transfer},
    track::{Object, Resources, Writers},
};

/// This bounds the hitch when a device wakes.
const MAX_BYTES: u64 = 128 << 20;
/// Each subresource is sent in an allocation of its own, so it counts as at least this.
const MIN_BYTES: u64 = 256 << 10;

/// The residency says who holds what shaders have written, and that is gathered when it is read. A device that
/// wakes is sent only the rest: what is *owed*. That is judged as of the last submission that it missed, because
/// the one that wakes it may first read an upload as unlisted, and only then write to it.
#[derive(Default)]
pub struct Backlog {
    /// The span of each buffer that has been written, and whether it is owed.
    pub(super) buffers: FxHashMap<vk::Buffer, (Range<u64>, bool)>,
    /// Each image whose contents or layout have changed, and whether it is owed.
    pub(super) images: FxHashMap<vk::Image, bool>,
}

fn hull(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}

/// A list that is discarded in each frame may still hold uploads that last longer.
fn is_owed(resources: &Resources, buffer: vk::Buffer) -> bool {
    matches!(resources.writers(buffer), Writers::Transfers | Writers::ListBuilders(_))
}

impl Backlog {
    /// Tells whether the devices on `standby` can do without a submission. If so, notes what they miss.
    pub fn try_add(
        &mut self,
        resources: &Resources,
        residency: &Residency,
        submission: &Submission,
        standby: DeviceMask,
    ) -> bool {
        let needs_them = |command: &Command| match command {
            // An acceleration structure cannot be sent, so each device has to build it.
            Command::Structure(_) => true,
            Command::Transfer(transfer) => copies_results_from(residency, transfer, standby),
            _ => false,
        };
        if outside_passes(submission).any(needs_them) {
            return false;
        }
        let new = self.additions(resources, submission);
        let is_same = new.images.is_empty() && new.buffers.is_empty();
        if !is_same && self.bytes_to_send(resources, &new).is_none_or(|bytes| bytes > MAX_BYTES) {
            return false;
        }
        self.images.extend(new.images);
        self.buffers.extend(new.buffers);
        self.buffers.iter_mut().for_each(|(&buffer, entry)| entry.1 = is_owed(resources, buffer));
        for (&image, is_owed) in self.images.iter_mut().filter(|it| *it.1) {
            *is_owed = resources.find_image(image).is_some_and(|state| !state.is_rendered());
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
    fn additions(&self, resources: &Resources, submission: &Submission) -> Self {
        let mut new = Self::default();
        let mut touch = |image| {
            if !self.images.contains_key(&image) {
                new.images.insert(image, true);
            }
        };
        for write in submission.graph.iter().flat_map(|step| step.uses_to(Access::Write)) {
            if let ResourceId::Image(image, _) = write.resource.id {
                touch(Handle::from_raw(image));
            }
        }
        for command in outside_passes(submission) {
            match command {
                Command::Barrier(barrier) => barrier.images.iter().for_each(|it| touch(it.image)),
                Command::Transfer(Transfer::Upload { to, .. }) => touch(to.0),
                _ => {}
            }
        }
        for (buffer, bytes) in &submission.buffer_writes {
            let bytes = bytes.start..bytes.end.min(resources.buffer_size(*buffer));
            let known = self.buffers.get(buffer).map(|it| &it.0);
            let wider = known.map_or(bytes.clone(), |known| hull(known, &bytes));
            if !bytes.is_empty() && known != Some(&wider) {
                let entry = new.buffers.entry(*buffer);
                entry.and_modify(|(span, _)| *span = hull(span, &wider)).or_insert((wider, true));
            }
        }
        new
    }

    /// What waking would take with `new` on the backlog, if all of it can be sent.
    fn bytes_to_send(&self, resources: &Resources, new: &Self) -> Option<u64> {
        let kept = self.buffers.iter().filter(|it| !new.buffers.contains_key(it.0));
        let owed = kept.chain(&new.buffers).filter(|it| is_owed(resources, *it.0));
        let mut bytes: u64 = owed.map(|(_, (span, _))| span.end - span.start).sum();
        for &image in self.images.keys().chain(new.images.keys()) {
            let state = resources.find_image(image).filter(|state| state.is_transferable())?;
            for level in resources.levels(image).filter(|_| !state.is_rendered()) {
                let texels = state.extent(level.mip).as_u64vec3().element_product();
                bytes += (texels * state.texel_bytes()).max(MIN_BYTES) * level.layers.end;
            }
        }
        Some(bytes)
    }
}

fn outside_passes<'s>(submission: &'s Submission) -> impl Iterator<Item = &'s Command<'s>> {
    let all = submission.sources.iter().map(|source| source.commands);
    all.filter(|commands| !matches!(commands[0], Command::BeginPass(_))).flatten()
}

/// Whether a transfer copies the result of a query that only some of `devices` have.
pub fn copies_results_from(
    residency: &Residency,
    transfer: &Transfer,
    devices: DeviceMask,
) -> bool {
    let Transfer::Results { pool, queries, .. } = transfer else { return false };
    let (pool, queries) =
        (Resource::queries(pool.as_raw()), queries.start.into()..queries.end.into());
    let pieces = residency.pieces(pool, &queries, DeviceMask::ALL, (!devices).lowest());
    pieces.iter().any(|(_, cell)| devices.contains(cell.device))
}
