//! What recent frames have done with each image and divided buffer, from which this frame's needs are guessed.
//!
//! Whether the next frame will read what this one leaves is known only afterwards. A wrong guess costs a late
//! transfer or a needless one, and never a pixel.

use std::ops::Range;

use device_group_plan::{DeviceMask, strategy::Effects};
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use crate::{
    program::Placement,
    residency::Need,
    resource::ResourceId,
    spans,
    step::{Access, Affinity, Footprint, Step, Use},
};

/// An image counts as carried over for this many frames after one last read its past.
const REMEMBERED_FRAMES: u64 = 8;
/// Of one resource in one frame. Any more are fetched when they are needed.
const MAX_STATE_READS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
struct Record {
    /// The last writer's frame. `None` while it holds only zeroes, or an upload.
    written_in: Option<u64>,
    /// It was made from a camera's picture.
    shows_scene: bool,
    /// The last frame that read what an earlier frame left in it, and the devices that read all of it.
    carried_over: Option<(u64, DeviceMask)>,
}

/// The state that the passes carry from frame to frame, beside the residency.
#[derive(Debug, Default)]
pub struct History {
    frame: u64,
    images: FxHashMap<ResourceId, RangeMap<u64, Record>>,
    /// The last frame in which each buffer's elements were written by several devices.
    divided_in: FxHashMap<ResourceId, u64>,
    /// The last frame that read what an earlier one left in such a buffer, or by a stencil in an image, and what each
    /// device read.
    state_reads: FxHashMap<ResourceId, (u64, Vec<Need>)>,
    effects: Effects,
    /// This submission's reads of what an earlier frame left, by the indices of their step and their use.
    rereads: Vec<(usize, usize)>,
    /// Whether any step has had to gather: in the last frame, and in this one so far.
    has_gathered: [bool; 2],
}

impl History {
    /// The number of the current frame.
    pub fn frame(&self) -> u64 {
        self.frame
    }

    /// Gives what the frame's passes have done with the cameras' pictures. That does not depend on where they
    /// ran, so a strategy can be chosen by it without flapping.
    pub fn end_frame(&mut self) -> Effects {
        (self.frame, self.has_gathered) = (self.frame + 1, [self.has_gathered[1], false]);
        std::mem::take(&mut self.effects)
    }

    /// Follows the destruction of a resource.
    pub fn forget(&mut self, id: ResourceId) {
        self.images.remove(&id);
        self.divided_in.remove(&id);
        self.state_reads.remove(&id);
    }

    /// Follows a step as it is added to a graph, at this index.
    pub fn observe(&mut self, at: usize, step: &Step) {
        if at == 0 {
            self.rereads.clear();
        }
        // Each part of such a copy is made where it lies, under any strategy.
        if step.affinity == Affinity::AtSource {
            return;
        }
        let (frame, mut shows_scene) = (self.frame, step.hints.shades_scene);
        let images = step.uses.iter().enumerate().filter(|(_, usage)| usage.resource.is_image());
        for (index, read) in images.filter(|(_, usage)| usage.access == Access::Read) {
            self.rereads
                .extend(self.is_from_the_past(read.resource.id, &read.span).then_some((at, index)));
            let records = self
                .images
                .get(&read.resource.id)
                .into_iter()
                .flat_map(|it| spans::within(it, &read.span));
            for (_, record) in records.filter(|(_, record)| record.shows_scene) {
                let age = record.written_in.map(|then| frame - then);
                shows_scene |= age == Some(0);
                self.effects.read_neighbours |= age == Some(0)
                    && ![Footprint::OWN_PIXEL, Footprint::Quads].contains(&read.footprint);
                self.effects.read_history |=
                    age == Some(1) || (age == Some(0) && step.affinity == Affinity::Everywhere);
            }
        }
        let written_in = (!step.hints.is_internal).then_some(frame);
        for write in step.uses_to(Access::Write).filter(|it| it.resource.is_image()) {
            self.update(write, |record| *record = Record { written_in, shows_scene, ..*record });
        }
    }

    /// Whether some layers of an image hold what one of the last two frames has written.
    pub fn is_from_the_past(&self, id: ResourceId, layers: &Range<u64>) -> bool {
        self.records(id, layers)
            .any(|it| it.written_in.is_some_and(|then| matches!(self.frame - then, 1 | 2)))
    }

    /// The indices of the last graph's steps that read what an earlier frame left.
    pub fn rereading_steps(&self) -> impl Iterator<Item = usize> {
        self.rereads.iter().map(|reread| reread.0)
    }

    /// Notes a placed step's reads of what an earlier frame left.
    pub(crate) fn note_run(&mut self, at: usize, step: &Step, placement: &Placement) {
        self.has_gathered[1] |= placement.has_gathered;
        let (frame, first) = (self.frame, self.rereads.partition_point(|it| it.0 < at));
        for place in first..self.rereads.partition_point(|it| it.0 <= at) {
            // Uses may have been added to the step since, but only at the end.
            let read = &step.uses[self.rereads[place].1];
            let readers = if read.footprint == Footprint::Whole {
                placement.drawing
            } else {
                DeviceMask::NONE
            };
            if matches!(read.footprint, Footprint::Mapped(_)) {
                self.note_state_read(step, read, placement);
            }
            self.update(read, |record| {
                let others = record.carried_over.filter(|it| it.0 == frame).unwrap_or_default().1;
                record.carried_over = Some((frame, others | readers));
            });
        }
        for read in step.uses_to(Access::Read) {
            if self
                .divided_in
                .get(&read.resource.id)
                .is_some_and(|then| matches!(frame - then, 1 | 2))
            {
                self.note_state_read(step, read, placement);
            }
        }
        let divided =
            step.uses_to(Access::Write).filter(|it| matches!(it.footprint, Footprint::Elements(_)));
        self.divided_in.extend(
            divided.filter(|_| placement.devices.len() > 1).map(|it| (it.resource.id, frame)),
        );
    }

    fn note_state_read(&mut self, step: &Step, read: &Use, placement: &Placement) {
        let (then, needs) = self.state_reads.entry(read.resource.id).or_default();
        if std::mem::replace(then, self.frame) != self.frame {
            needs.clear();
        }
        if needs.len() < MAX_STATE_READS {
            let need = |(span, regions)| Need { resource: read.resource, span, regions };
            needs.extend(placement.parts(step, read).into_iter().map(need));
        }
    }

    /// If the next frame is likely to read what this write leaves, the devices that are likely to read all of it.
    pub(crate) fn next_readers(&self, write: &Use) -> Option<DeviceMask> {
        let known = self.records(write.resource.id, &write.span).filter_map(|it| it.carried_over);
        known.filter(|it| self.frame - it.0 < REMEMBERED_FRAMES).map(|it| it.1).reduce(|a, b| a | b)
    }

    /// What each device is likely to read of a resource in the next frame, if that is a simulation's state. Two
    /// resources may take turns at that.
    pub(crate) fn next_state_reads(&self, id: ResourceId) -> Option<&[Need]> {
        self.state_reads.get(&id).filter(|it| self.frame - it.0 < 2).map(|it| &it.1[..])
    }

    /// What the last frame did is the best guess at this one.
    pub(crate) fn expects_gathers(&self) -> bool {
        self.has_gathered[0]
    }

    fn records(&self, id: ResourceId, layers: &Range<u64>) -> impl Iterator<Item = &Record> {
        self.images.get(&id).into_iter().flat_map(|it| spans::within(it, layers)).map(|it| it.1)
    }

    fn update(&mut self, usage: &Use, mut change: impl FnMut(&mut Record)) {
        let records = self.images.entry(usage.resource.id).or_default();
        spans::update(records, &usage.span, &Record::default(), |_, record| change(record));
    }
}
