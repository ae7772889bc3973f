//! Making a step of a dispatch.

use glam::{UVec2, UVec3};

use super::{
    builder::{StepBuilder, keep_stored_images},
    hints::{Margin, Role},
    partition::{Partition, Partitioner},
    shading::{BoundBytes, Sampled, Shading, Uses},
    step::{Access, BufferUse, Footprint, Grid, Kind, Obstacle, PlacementRule, Shape, Step},
};
use crate::{command::Dispatch, track::SubresourceId};

/// Fewer leave most of one GPU idle, so a second has nothing to add.
const LEAST_INVOCATIONS: u64 = 4096;

/// A dispatch in which no invocation touches what another stores.
struct Proof {
    partition: Partition,
    grid: Grid,
    /// It has enough work to be worth sending its results.
    pays: bool,
}

fn is_one_invocation(shading: &Shading, dispatch: &Dispatch) -> bool {
    let kernel = shading.pipeline().1.and_then(|shaders| shaders.kernel.as_ref());
    matches!(dispatch, Dispatch::Direct(UVec3::ONE))
        && kernel.is_some_and(|kernel| kernel.pattern.workgroup_size == UVec2::ONE)
}

impl StepBuilder<'_> {
    pub(super) fn dispatch(&mut self, step: &mut Step, shading: &mut Shading, dispatch: &Dispatch) {
        if let &Dispatch::Indirect((buffer, at)) = dispatch {
            self.read_bytes(step, buffer, at..at + 12);
        }
        shading.run(self.resources);
        let uses = shading.take_uses();
        if uses.buffers.iter().any(|it| self.hints.is_fragment_list(it.buffer)) {
            self.track_fragment_lists();
        }
        let may_race = match uses.role {
            Some(role) => !matches!(role, Role::Tiles(..)),
            // The proof counts even while one device is awake, because this submission may wake the others.
            None => match self.prove(step, shading, &uses, dispatch) {
                Ok(_) if self.awake.len() < 2 => false,
                Ok(proof) => match self.shape(&uses, &proof) {
                    Ok(shape) => {
                        step.obstacle = (!shape.follows_target && self.plan.is_split)
                            .then_some(Obstacle::Cheap);
                        return self.divided(step, &uses, shape, proof.partition);
                    }
                    Err(obstacle) => {
                        step.obstacle = obstacle.filter(|_| self.plan.is_split);
                        false
                    }
                },
                Err(obstacle) => {
                    step.obstacle =
                        (self.plan.is_split && self.awake.len() > 1).then_some(obstacle);
                    obstacle != Obstacle::StoresNothing && !is_one_invocation(shading, dispatch)
                }
            },
        };
        self.place_stores(step, &uses, may_race);
        if !self.tiled(step, &uses, dispatch) {
            uses.sampled.iter().for_each(|it| step.read(it.id, Footprint::Whole));
            keep_stored_images(step, &uses);
        }
    }

    fn prove(
        &self,
        step: &Step,
        shading: &Shading,
        uses: &Uses,
        dispatch: &Dispatch,
    ) -> Result<Proof, Obstacle> {
        let (pipeline, shaders) = shading.pipeline();
        let shaders = shaders.ok_or(Obstacle::NotFollowed)?;
        let (kernel, count) = match (shaders.kernel.as_ref(), dispatch) {
            _ if shaders.has_atomics => Err(Obstacle::Atomics),
            (_, Dispatch::Indirect(_)) => Err(Obstacle::Indirect),
            (_, Dispatch::Direct(UVec3 { z: 2.., .. })) => Err(Obstacle::Depth),
            (_, Dispatch::Direct(count)) if count.min_element() == 0 => {
                Err(Obstacle::StoresNothing)
            }
            (None, _) => Err(Obstacle::NotFollowed),
            (Some(kernel), Dispatch::Direct(count)) => Ok((kernel, count.truncate())),
        }?;
        let (workgroup_size, resources) = (kernel.pattern.workgroup_size, &*self.resources);
        let is_vouched_for =
            self.hints.split_safe_dispatches.iter().any(|label| label == step.label);
        let partitioner = Partitioner {
            pattern: &kernel.pattern,
            grid: count.saturating_mul(workgroup_size),
            inputs: &|input| shading.input(input, count, resources),
            bound: &|slot| shading.bytes(slot, resources).map(|(_, start, end)| (start, end)),
            is_vouched_for,
        };
        let partition = partitioner.divide(uses, resources)?;
        let is_large = partitioner.grid.as_u64vec2().element_product() >= LEAST_INVOCATIONS;
        let pays = is_vouched_for || (kernel.is_costly && is_large && !step.hints.makes_table);
        let counted_by = kernel.counting_code.as_ref().map(|_| pipeline);
        Ok(Proof { partition, grid: Grid { workgroup_size, count, counted_by }, pays })
    }

    /// The error is `None` for a dispatch that is better not divided under this strategy.
    fn shape(&mut self, uses: &Uses, proof: &Proof) -> Result<Shape, Option<Obstacle>> {
        let &Proof { ref partition, grid, pays } = proof;
        // Under alternate, state would have to cross between the devices in every frame.
        if self.plan.next.is_some() && self.carries_state(uses, partition) {
            return Err(None);
        }
        // Whoever reads a divided buffer gathers it, and its pixels do not say who that is.
        if partition.stores_bytes() && !(pays && (self.plan.is_split || self.plan.next.is_some())) {
            return Err(Some(Obstacle::Cheap));
        }
        // Each workgroup count needs a pipeline variant, which pays only if the count recurs.
        if grid
            .counted_by
            .is_some_and(|it| !self.resources.repeats_count(it, grid.count, self.clock.frame))
        {
            return Err(Some(Obstacle::NewCount));
        }
        let (kind, size) = (Kind::Invocations(grid), partition.size);
        Ok(Shape { kind, size, follows_target: pays, ..Shape::default() })
    }

    fn carries_state(&self, uses: &Uses, partition: &Partition) -> bool {
        let is_past =
            |frame: Option<u64>| frame.is_some_and(|it| (1..=2).contains(&(self.clock.frame - it)));
        let mut buffers = uses.buffers.iter().zip(&partition.buffers);
        partition.keeps_contents()
            || partition
                .reads
                .iter()
                .any(|it| is_past(self.resources.state(it.0).contents().written_in))
            || buffers.any(|(it, own)| {
                own.is_none_or(|own| own.1 == Access::Reads)
                    && is_past(self.resources.stored_in(it.buffer))
            })
    }

    fn divided(&mut self, step: &mut Step, uses: &Uses, shape: Shape, partition: Partition) {
        (step.rule, step.shape) = (PlacementRule::WhereNeeded, Some(shape));
        let stores_bytes = partition.stores_bytes();
        for (&BoundBytes { buffer, ref bytes, .. }, own) in
            uses.buffers.iter().zip(partition.buffers)
        {
            // An invocation that has an element of its own reads no other bytes.
            let anywhere = if own.is_some() { 0..0 } else { bytes.clone() };
            if stores_bytes {
                self.read_alike(step, buffer, anywhere);
            } else {
                self.read_bytes(step, buffer, anywhere);
            }
            let Some((elements, access)) = own else { continue };
            let bytes = elements.start..elements.end;
            if access != Access::Reads {
                self.resources.mark_divergent(buffer, self.awake);
                self.resources.note_store(buffer, self.clock.frame);
            }
            if self.resources.is_divergent(buffer) {
                step.buffers.push(BufferUse { buffer, bytes, access, elements: Some(elements) });
            }
        }
        partition.reads.into_iter().for_each(|(id, footprint)| step.read(id, footprint));
        step.writes.extend(partition.writes);
    }

    /// Gives a dispatch the shape of its role, and tells whether it could.
    fn tiled(&self, step: &mut Step, uses: &Uses, dispatch: &Dispatch) -> bool {
        let base = |id: SubresourceId| self.resources.size(SubresourceId { mip: 0, ..id });
        let stored = uses.stored_images.iter().map(|it| it.0);
        let size = stored.clone().next().map(base).unwrap_or_default();
        let mut images = stored.clone().chain(uses.sampled.iter().map(|it| it.id));
        let (role, side) = match (uses.role, dispatch) {
            // The role holds only if the workgroups tile the images exactly as it says.
            (Some(role @ Role::Tiles(side, _)), Dispatch::Direct(groups))
                if *groups == ((size + side - 1) / side).extend(1)
                    && step.rule == PlacementRule::WhereNeeded
                    && images.all(|id| base(id) == size) =>
            {
                (role, side)
            }
            _ => return false,
        };
        step.shape = Some(Shape { kind: Kind::Tiles(side), size, ..Shape::default() });
        step.writes.extend(stored);
        for &Sampled { id, slot, is_last_mip, .. } in &uses.sampled {
            let footprint = match role.margin(slot) {
                Some(Margin::Texels(margin)) if id.mip == 0 => {
                    Footprint::Near(UVec2::splat(margin))
                }
                Some(Margin::InEachMip(margin)) => {
                    Footprint::Gathered((!is_last_mip).then_some(margin))
                }
                _ => Footprint::Whole,
            };
            step.read(id, footprint);
        }
        true
    }
}
