//! Making a step of a dispatch.

use std::sync::Arc;

use ash::vk::{self, Handle};
use device_group_graph::{
    Access, Affinity, Domain, Footprint, Grain, Map, Repeatability, ResourceId, Step,
};
use glam::{UVec2, UVec3};

use super::{
    builder::GraphBuilder,
    jobs::{self, JobId, Load, Reading},
    partition::{ElementUse, Partition, Partitioner},
    reach::{Launch, Target},
    shading::{BoundBytes, Sampled, Shading, Uses},
    submission::{Grid, Obstacle, Source},
};
use crate::{
    command::Dispatch,
    hints::{Margin, Role},
    track::{Level, Writers},
};

/// Fewer seldom fill one GPU, so they are repeated until the clock says otherwise.
const MIN_INVOCATIONS: u64 = 4096;
/// The limit that desktop drivers give wgpu.
const MAX_WORKGROUPS: UVec3 = UVec3::splat(65_535);

/// A dispatch in which no invocation touches what another stores to a binding.
struct Proof {
    partition: Partition,
    grid: Grid,
    is_marked: bool,
    /// It has enough invocations for several GPUs.
    is_large: bool,
    is_costly: bool,
    /// Invocations that are sure to be on one device may still race, as in their workgroup's own memory.
    may_race: bool,
}

/// A map for each of a partition's reads of images, and for each buffer, where those keep within one.
struct ReadMaps {
    images: Vec<Option<Arc<dyn Map>>>,
    buffers: Vec<Option<Arc<dyn Map>>>,
}

fn is_one_invocation(shading: &Shading, dispatch: &Dispatch) -> bool {
    let kernel = shading.pipeline().1.and_then(|shaders| shaders.kernel.as_ref());
    matches!(dispatch, Dispatch::Direct(UVec3::ONE))
        && kernel.is_some_and(|kernel| kernel.pattern.workgroup_size == UVec3::ONE)
}

impl GraphBuilder<'_, '_> {
    pub(super) fn dispatch(
        &mut self,
        step: &mut Step,
        source: &mut Source,
        shading: &mut Shading,
        dispatch: &Dispatch,
    ) {
        if let &Dispatch::Indirect((buffer, at)) = dispatch {
            self.read_bytes(step, buffer, at..at + 12);
        }
        shading.run(self.resources);
        source.pipeline = shading.pipeline().0;
        let uses = shading.take_uses();
        if uses.buffers.iter().any(|it| self.hints.is_fragment_list(it.buffer)) {
            self.list_fragment_lists(step);
        }
        let (may_race, obstacle) = match uses.role {
            Some(role) => (!matches!(role, Role::Tiles { .. }), None),
            // The proof counts even while one device is awake, because this submission may wake the others.
            None => match self.prove(step, shading, &uses, dispatch) {
                Ok(proof) if self.awake.len() < 2 => (proof.may_race, None),
                Ok(proof) => {
                    let maps = self.map_reads(shading, &uses, &proof);
                    let job = jobs::of_dispatches(source.pipeline.as_raw(), proof.is_large);
                    self.join_job(job, &uses, &proof, &maps);
                    source.job = Some(job);
                    match self.is_worth_dividing(source.pipeline, job, &uses, &proof, &maps) {
                        Ok(pays) => {
                            source.obstacle =
                                (!pays && self.plan.is_split).then_some(Obstacle::Cheap);
                            source.grid = Some(proof.grid);
                            self.divide(step, &uses, proof, maps, pays);
                            let cost = self.jobs.exchange_cost(job);
                            return step.domain.iter_mut().for_each(|it| it.exchange_cost = cost);
                        }
                        Err(obstacle) => (proof.may_race, obstacle),
                    }
                }
                Err(obstacle) => (
                    obstacle != Obstacle::StoresNothing && !is_one_invocation(shading, dispatch),
                    Some(obstacle),
                ),
            },
        };
        source.obstacle = obstacle.filter(|_| self.plan.is_split && self.awake.len() > 1);
        self.classify_stores(step, &uses, may_race);
        source.grid = self.tile(step, shading, &uses, dispatch);
        if source.grid.is_none() {
            self.modify_stored_images(step, &uses);
            uses.sampled
                .iter()
                .for_each(|it| self.use_texels(step, &it.level, Access::Read, Footprint::Whole));
        }
    }

    fn prove(
        &self,
        step: &Step,
        shading: &Shading,
        uses: &Uses,
        dispatch: &Dispatch,
    ) -> Result<Proof, Obstacle> {
        let shaders = shading.pipeline().1.ok_or(Obstacle::NotFollowed)?;
        let (kernel, known_count) = match (shaders.kernel.as_ref(), dispatch) {
            _ if shaders.has_atomics => Err(Obstacle::Atomics),
            (_, Dispatch::Direct(count)) if count.min_element() == 0 => {
                Err(Obstacle::StoresNothing)
            }
            (Some(kernel), &Dispatch::Direct(count)) => Ok((kernel, Some(count))),
            (Some(kernel), Dispatch::Indirect(_)) if kernel.can_be_confined => Ok((kernel, None)),
            _ => Err(Obstacle::NotFollowed),
        }?;
        let (count, is_indirect) = (known_count.unwrap_or(MAX_WORKGROUPS), known_count.is_none());
        let (workgroup_size, resources) = (kernel.pattern.workgroup_size, &*self.resources);
        let is_marked = self.hints.split_safe_dispatches.iter().any(|label| label == step.label);
        let partitioner = Partitioner {
            pattern: &kernel.pattern,
            grid: count.saturating_mul(workgroup_size),
            is_indirect,
            inputs: &|input| shading.input(input, known_count, resources),
            bound: &|slot| shading.bytes(slot, resources).map(|(_, start, end)| (start, end)),
            is_marked,
        };
        let partition = partitioner.divide(uses, resources)?;
        let extent = if is_indirect { partition.size.extend(1) } else { partitioner.grid };
        let invocations = extent.as_u64vec3().to_array().into_iter().fold(1, u64::saturating_mul);
        let is_large = invocations >= MIN_INVOCATIONS && !step.hints.makes_table;
        let (reads_count, is_in_slabs) =
            (kernel.reads_count && !is_indirect, partition.is_in_slabs);
        let tile =
            if is_in_slabs { UVec2::new(workgroup_size.z, 1) } else { workgroup_size.truncate() };
        // An indirect dispatch may have layers, or rows, that all store to the same places.
        let may_race = kernel.shares_memory || partition.may_race || is_indirect;
        let has_loose_edges = kernel.tolerates_stale_inputs && !may_race;
        let grid = Grid { tile, count, is_indirect, is_in_slabs, reads_count, has_loose_edges };
        Ok(Proof {
            partition,
            grid,
            is_marked,
            is_large,
            is_costly: kernel.is_costly || is_marked,
            may_race,
        })
    }

    fn map_reads(
        &mut self,
        shading: &Shading,
        uses: &Uses,
        Proof { partition, grid, .. }: &Proof,
    ) -> ReadMaps {
        let (resources, launch) =
            (&*self.resources, || (partition.size, Launch::Workgroups(*grid)));
        let mut map = |slot, target| self.maps.get(shading, resources, (slot, target), launch());
        let images = partition
            .reads
            .iter()
            .map(|(level, slot)| map((*slot)?, Target::Texels(resources.size(level))));
        let images = images.collect();
        let buffers = uses.buffers.iter().zip(&partition.buffers).map(|(it, own)| {
            let is_wanted = own.is_none() && resources.writers(it.buffer) != Writers::Transfers;
            let (_, start, end) = shading.bytes(it.slot, resources).filter(|_| is_wanted)?;
            map(it.slot, Target::Bytes(start..end))
        });
        ReadMaps { images, buffers: buffers.collect() }
    }

    fn join_job(&mut self, job: JobId, uses: &Uses, proof: &Proof, maps: &ReadMaps) {
        let &Proof { ref partition, grid, is_large, is_costly, .. } = proof;
        let (resources, buffers) = (&*self.resources, uses.buffers.iter().zip(&partition.buffers));
        let id = |it: &BoundBytes| ResourceId::Buffer(it.buffer.as_raw());
        let reading = |is_own: bool, map: &Option<_>| match map {
            _ if is_own => Reading::OwnPlace,
            Some(_) => Reading::Halo,
            None => Reading::Anywhere,
        };
        let texels = partition
            .reads
            .iter()
            .zip(&maps.images)
            .map(|((level, slot), map)| (level.id(), reading(slot.is_none(), map)));
        let bytes = buffers
            .clone()
            .zip(&maps.buffers)
            .filter(|((_, own), _)| own.is_none_or(|it| it.1 != ElementUse::Replaces));
        let reads =
            texels.chain(bytes.map(|((it, own), map)| (id(it), reading(own.is_some(), map))));
        let texels = partition.writes.iter().map(|it| (it.id(), resources.bytes(it)));
        let bytes = buffers.filter_map(|(it, own)| {
            own.filter(|own| own.1 != ElementUse::Reads)
                .map(|(all, _)| (id(it), all.end - all.start))
        });
        let workgroups = if grid.is_in_slabs {
            grid.count.z.into()
        } else {
            grid.count.truncate().as_u64vec2().element_product()
        };
        let load = Load { workgroups, is_large, is_costly };
        self.jobs.add_dispatch(job, load, reads, texels.chain(bytes));
    }

    /// Gives whether it pays to send its results. The error is `None` for a dispatch that is better not divided
    /// under this strategy.
    fn is_worth_dividing(
        &mut self,
        pipeline: vk::Pipeline,
        job: JobId,
        uses: &Uses,
        proof: &Proof,
        maps: &ReadMaps,
    ) -> Result<bool, Option<Obstacle>> {
        let &Proof { ref partition, grid, is_marked, is_large, is_costly, .. } = proof;
        let is_alternate = self.plan.next.is_some();
        // Under alternate, state would have to cross between the devices in every frame.
        if is_alternate && self.carries_state(uses, partition) {
            self.jobs.note_state(job);
            return Err(None);
        }
        let pays = is_marked
            || if self.plan.is_split { self.jobs.decision(job).1 } else { is_large && is_costly };
        let is_dead = is_alternate && self.jobs.is_stateless(job);
        // Whoever reads a divided buffer gathers it, and its pixels do not say who that is.
        if partition.stores_bytes() && !is_dead && !(pays && (self.plan.is_split || is_alternate)) {
            return Err(Some(Obstacle::Cheap));
        }
        // Run only where it is needed, a stencil would leave its state scattered, for the next frame to gather.
        if self.plan.is_split
            && !pays
            && maps.images.iter().any(Option::is_some)
            && !self.jobs.is_stateless(job)
        {
            return Err(Some(Obstacle::Cheap));
        }
        // Each workgroup count needs a pipeline variant, which pays only if the count recurs.
        if grid.reads_count && !self.resources.repeats_count(pipeline, grid.count, self.clock.frame)
        {
            return Err(Some(Obstacle::NewCount));
        }
        Ok(pays)
    }

    fn carries_state(&self, uses: &Uses, partition: &Partition) -> bool {
        let is_past = |buffer| {
            self.resources
                .stored_in(buffer)
                .is_some_and(|it| (1..=2).contains(&(self.clock.frame - it)))
        };
        let mut buffers = uses.buffers.iter().zip(&partition.buffers);
        partition.keeps_contents()
            || partition
                .reads
                .iter()
                .any(|(level, _)| self.history.is_from_the_past(level.id(), &level.layers))
            || buffers.any(|(it, own)| {
                own.is_none_or(|own| own.1 == ElementUse::Reads) && is_past(it.buffer)
            })
    }

    fn divide(
        &mut self,
        step: &mut Step,
        uses: &Uses,
        Proof { partition, grid, may_race, .. }: Proof,
        maps: ReadMaps,
        pays: bool,
    ) {
        let stores_bytes = partition.stores_bytes();
        let differs = may_race || (stores_bytes && self.depends_on_device(uses, stores_bytes));
        step.repeatability = if differs { Repeatability::Unique } else { Repeatability::Exact };
        step.affinity = Affinity::WhereNeeded;
        let (grain, size) = (Grain::Workgroups(grid.grain(partition.size)), partition.size);
        let has_loose_edges = grid.has_loose_edges;
        step.domain = Some(Domain {
            grain,
            size,
            follows_target: pays,
            has_loose_edges,
            // Each part of an indirect one needs a pipeline of its own.
            runs_in_parts: pays && !grid.is_indirect,
            ..Domain::default()
        });
        for ((&BoundBytes { buffer, ref bytes, .. }, own), map) in
            uses.buffers.iter().zip(partition.buffers).zip(maps.buffers)
        {
            let Some((elements, usage)) = own else {
                let footprint = step.mapped(map);
                self.read_bytes_by(step, buffer, bytes.clone(), footprint);
                continue;
            };
            // An invocation that has an element of its own reads no other bytes.
            let (bytes, footprint) = (elements.start..elements.end, Footprint::Elements(elements));
            if usage != ElementUse::Reads {
                self.resources.note_store(buffer, self.clock.frame);
                self.write_bytes(step, buffer, bytes.clone(), footprint, Writers::Divergent);
            }
            if usage != ElementUse::Replaces && self.resources.writers(buffer) != Writers::Transfers
            {
                self.use_bytes(step, buffer, bytes, Access::Read, footprint);
            }
        }
        partition
            .writes
            .iter()
            .for_each(|level| self.use_texels(step, level, Access::Write, Footprint::OWN_PIXEL));
        partition
            .measured
            .iter()
            .for_each(|level| self.use_texels(step, level, Access::Order, Footprint::Whole));
        for ((level, slot), map) in partition.reads.iter().zip(maps.images) {
            let footprint = if slot.is_some() { step.mapped(map) } else { Footprint::OWN_PIXEL };
            self.use_texels(step, level, Access::Read, footprint);
        }
    }

    /// Gives a dispatch the domain of its role, if it is bound as that assumes.
    fn tile(
        &mut self,
        step: &mut Step,
        shading: &Shading,
        uses: &Uses,
        dispatch: &Dispatch,
    ) -> Option<Grid> {
        let (role @ Role::Tiles { side, first_level, viewport, .. }, Dispatch::Direct(groups)) =
            (uses.role?, dispatch)
        else {
            return None;
        };
        let base = |level: &Level| self.resources.size(&Level { mip: 0, ..level.clone() });
        let size = base(&uses.stored_images.first()?.0);
        let (tile, count) = (UVec2::splat(side), (size + side - 1) / side);
        let mut stored = uses.stored_images.iter();
        let fits = *groups == count.extend(1)
            && step.may_skip_draws()
            && uses.sampled.iter().all(|it| base(&it.level) == size)
            && stored.all(|(level, slot)| {
                base(level) == size && level.mip + first_level.unwrap_or(slot.1) == slot.1
            })
            && shading.floats(viewport, self.resources)
                == Some([0.0, 0.0, size.x as f32, size.y as f32].map(f32::to_bits));
        fits.then_some(())?;
        step.domain = Some(Domain { grain: Grain::Tiles(side), size, ..Domain::default() });
        uses.stored_images
            .iter()
            .for_each(|(it, _)| self.use_texels(step, it, Access::Write, Footprint::Level(it.mip)));
        for &Sampled { ref level, slot, is_last_mip, .. } in &uses.sampled {
            let footprint = match role.margin(slot) {
                Some(Margin::Texels(margin)) if level.mip == 0 => {
                    Footprint::Near(UVec2::splat(margin))
                }
                Some(Margin::InEachMip(margin)) => {
                    Footprint::Gathered(level.mip, (!is_last_mip).then_some(margin))
                }
                _ => Footprint::Whole,
            };
            self.use_texels(step, level, Access::Read, footprint);
        }
        Some(Grid {
            tile,
            count: *groups,
            is_indirect: false,
            is_in_slabs: false,
            reads_count: false,
            has_loose_edges: false,
        })
    }
}
