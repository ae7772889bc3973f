//! Making a step of a copy, a fill, a clear or a barrier.

use std::ops::Range;

use ash::vk::{self, Handle};
use device_group_graph::{Access, Affinity, Domain, Footprint, Grain, Kind, Resource, Step, Use};

use super::builder::{ALL_BYTES, GraphBuilder, use_unlisted};
use crate::{
    command::{Barrier, Command, Transfer},
    track::{Level, Writers},
};

impl GraphBuilder<'_, '_> {
    /// A barrier on a buffer is no use of it: a step that is moved gets barriers of its own.
    pub(super) fn barrier(&mut self, step: &mut Step, barrier: &Barrier) {
        step.kind = Kind::Barrier;
        if !barrier.memory.is_empty() {
            use_unlisted(step, Access::Order);
        }
        for change in barrier.images {
            for level in self
                .resources
                .view(change.image, change.subresource_range)
                .iter()
                .flat_map(|it| it.levels())
            {
                self.use_texels(step, &level, Access::Order, Footprint::Whole);
                if change.old_layout == vk::ImageLayout::UNDEFINED
                    && self.resources.image(&level).is_rendered()
                {
                    self.use_texels(step, &level, Access::Discard, Footprint::Whole);
                }
            }
        }
    }

    /// Whether the barrier at this index only guards the target of a read-back, and a like barrier follows that.
    /// Recording orders the writes to such a target by itself, and the later barrier orders all else, so thousands
    /// of read-backs in a row need only their first and their last.
    pub(super) fn is_between_read_backs(&mut self, commands: &[Command], at: usize) -> bool {
        use Command::{Barrier as Wait, Transfer as Copy};
        let Some([Copy(earlier), Wait(own), Copy(copy), Wait(next), ..]) =
            commands.get(at.wrapping_sub(1)..)
        else {
            return false;
        };
        let mut is_read_back = |buffer| self.resources.read_back_writers(buffer).is_some();
        (own.stages, own.flags) == (next.stages, next.flags)
            && own.memory.is_empty()
            && own.images.is_empty()
            && own.buffers.iter().all(|it| is_read_back(it.buffer))
            && [earlier, copy].iter().all(|it| it.target().is_some_and(&mut is_read_back))
    }

    pub(super) fn transfer(&mut self, step: &mut Step, transfer: &Transfer) {
        let is_read_back =
            transfer.target().is_some_and(|to| self.resources.read_back_writers(to).is_some());
        if is_read_back || matches!(transfer, Transfer::Results { .. }) {
            return self.copy_out(step, transfer, is_read_back);
        }
        let span = |start: u64, size: u64| start..start + size;
        match *transfer {
            Transfer::Fill { to, ref bytes, .. } => self.replace_bytes(step, to, bytes.clone()),
            Transfer::Update { to: (to, at), bytes } => {
                self.replace_bytes(step, to, span(at, bytes.len() as u64))
            }
            Transfer::Buffers { from, to, regions, host } => {
                for region in regions {
                    if host.is_none() {
                        self.read_bytes(step, from, span(region.src_offset, region.size));
                    }
                    self.replace_bytes(step, to, span(region.dst_offset, region.size));
                }
                if let Some(uploaded) = self.resources.uploaded(to) {
                    transfer.uploads().for_each(|(offset, bytes)| uploaded.note(offset, bytes));
                }
            }
            Transfer::Upload { from, to, regions } => {
                self.read_bytes(step, from, ALL_BYTES);
                regions.iter().for_each(|it| {
                    self.use_copied(step, to.0, it.image_subresource, Access::Patch)
                });
            }
            Transfer::Download { from, to, regions } => {
                regions.iter().for_each(|it| {
                    self.use_copied(step, from.0, it.image_subresource, Access::Read)
                });
                self.read_bytes(step, to, ALL_BYTES);
                self.replace_bytes(step, to, ALL_BYTES);
            }
            // It costs less to repeat than to send, so every device runs it.
            Transfer::Clear { to, ranges, .. } => {
                for &range in ranges {
                    for level in
                        self.resources.view(to.0, range).iter().flat_map(|view| view.levels())
                    {
                        let is_whole = range.aspect_mask == self.resources.image(&level).aspects();
                        self.write_texels(step, &level, is_whole);
                    }
                }
            }
            Transfer::Blit { from, to, regions, .. } => self.convert(
                step,
                from.0,
                to.0,
                regions.iter().map(|it| (it.src_subresource, it.dst_subresource)),
            ),
            Transfer::Resolve { from, to, regions } => self.convert(
                step,
                from.0,
                to.0,
                regions.iter().map(|it| (it.src_subresource, it.dst_subresource)),
            ),
            Transfer::Images { from, to, regions } => self.copy_image(step, from.0, to.0, regions),
            Transfer::Results { .. } => {}
        }
    }

    /// A copy to memory that the host reads, or of the results of queries. It has one read for each of its regions,
    /// in their order, unless it has to be made on one device.
    fn copy_out(&mut self, step: &mut Step, transfer: &Transfer, is_read_back: bool) {
        let read = |resource, span| Use {
            resource,
            span,
            access: Access::Read,
            footprint: Footprint::Whole,
        };
        step.affinity = Affinity::AtSource;
        match *transfer {
            Transfer::Buffers { from, regions, .. } => {
                let source = Resource::buffer(from.as_raw());
                step.uses.extend(
                    regions.iter().map(|it| read(source, it.src_offset..it.src_offset + it.size)),
                );
                if self.hints.is_fragment_list(from) {
                    self.list_fragment_lists(&mut Step::default());
                }
            }
            Transfer::Download { from, regions, .. } => {
                let levels = regions
                    .iter()
                    .filter_map(|it| self.resources.copied(from.0, it.image_subresource));
                step.uses
                    .extend(levels.clone().map(|it| read(self.resources.resource(&it), it.layers)));
                let is_flat = |it: Level| {
                    self.resources.image(&it).is_copyable()
                        && self.resources.image(&it).extent(it.mip).z == 1
                };
                if levels.filter(|it| is_flat(it.clone())).count() < regions.len() {
                    step.affinity = Affinity::Leader;
                }
            }
            Transfer::Results { pool, ref queries, to: (to, start), stride, .. } => {
                step.uses.push(read(
                    Resource::queries(pool.as_raw()),
                    queries.start.into()..queries.end.into(),
                ));
                if !is_read_back {
                    let bytes = start..start + queries.len() as u64 * stride;
                    self.note_writer(&mut Step::default(), to, Writers::Divergent);
                    self.write_bytes(
                        step,
                        to,
                        bytes,
                        Footprint::Strided(stride),
                        Writers::Divergent,
                    );
                }
            }
            _ => step.affinity = Affinity::Leader,
        }
    }

    fn replace_bytes(&mut self, step: &mut Step, buffer: vk::Buffer, bytes: Range<u64>) {
        self.write_bytes(step, buffer, bytes, Footprint::Whole, Writers::Transfers);
    }

    fn use_copied(
        &mut self,
        step: &mut Step,
        image: vk::Image,
        part: vk::ImageSubresourceLayers,
        access: Access,
    ) {
        self.resources
            .copied(image, part)
            .iter()
            .for_each(|level| self.use_texels(step, level, access, Footprint::Whole));
    }

    fn write_texels(&mut self, step: &mut Step, level: &Level, is_whole: bool) {
        match is_whole {
            true => self.use_texels(step, level, Access::Write, Footprint::Whole),
            false => self.modify_texels(step, level, Footprint::Whole),
        }
    }

    /// Only a copy of whole subresources has a domain, and so can be divided.
    fn copy_image(
        &mut self,
        step: &mut Step,
        from: vk::Image,
        to: vk::Image,
        regions: &[vk::ImageCopy],
    ) {
        step.affinity = Affinity::WhereNeeded;
        for &vk::ImageCopy { src_subresource, dst_subresource, extent, .. } in regions {
            let Some((source, target)) = self
                .resources
                .copied(from, src_subresource)
                .zip(self.resources.copied(to, dst_subresource))
            else {
                continue;
            };
            let is_whole = |level: &Level, part: vk::ImageSubresourceLayers| {
                let image = self.resources.image(level);
                image.extent(level.mip).to_array() == [extent.width, extent.height, extent.depth]
                    && part.aspect_mask == image.aspects()
            };
            let (reads_all, writes_all) =
                (is_whole(&source, src_subresource), is_whole(&target, dst_subresource));
            if regions.len() == 1 && reads_all && writes_all {
                step.domain = Some(Domain {
                    grain: Grain::Texels,
                    size: self.resources.size(&target),
                    ..Domain::default()
                });
                self.use_texels(step, &target, Access::Write, Footprint::OWN_PIXEL);
                return self.use_texels(step, &source, Access::Read, Footprint::OWN_PIXEL);
            }
            self.write_texels(step, &target, writes_all);
            self.use_texels(step, &source, Access::Read, Footprint::Whole);
        }
    }

    /// A blit or a resolve, with the source's and the target's side of each region.
    fn convert(
        &mut self,
        step: &mut Step,
        from: vk::Image,
        to: vk::Image,
        parts: impl Iterator<Item = (vk::ImageSubresourceLayers, vk::ImageSubresourceLayers)>,
    ) {
        step.affinity = Affinity::WhereNeeded;
        for (source, target) in parts {
            self.use_copied(step, to, target, Access::Write);
            self.use_copied(step, to, target, Access::Read);
            self.use_copied(step, from, source, Access::Read);
        }
    }
}
