//! What a step's stores mean for running it on several devices, and its uses of the buffers that it binds.

use device_group_graph::{Access, Affinity, Footprint, Repeatability, Step};

use super::{
    builder::{ALL_BYTES, GraphBuilder},
    shading::{BoundBytes, Uses},
};
use crate::{
    hints::Role,
    track::{Clock, Writers},
};

impl GraphBuilder<'_, '_> {
    /// For a pass, or a dispatch that is not divided by its invocations. `may_race` unless it is known that no
    /// invocation touches what another stores.
    pub(super) fn classify_stores(&mut self, step: &mut Step, uses: &Uses, may_race: bool) {
        let is_divergent =
            |it: &BoundBytes| self.resources.writers(it.buffer) == Writers::Divergent;
        let mut stores = uses.buffers.iter().filter(|it| it.is_stored_to);
        let (stores_bytes, stores_texels) =
            (stores.clone().next().is_some(), !uses.stored_images.is_empty());
        // Invocations that store to one place do so in no fixed order, even without atomics.
        let differs = uses.has_atomics || may_race || self.depends_on_device(uses, stores_bytes);
        (step.repeatability, step.affinity) = match uses.role {
            _ if !stores_bytes && !stores_texels => (Repeatability::Exact, Affinity::WhereNeeded),
            Some(Role::BuildsLists | Role::CopiesArguments)
                if !stores_texels && !stores.any(is_divergent) =>
            {
                return self.build_lists(step, uses);
            }
            Some(Role::Tiles { .. }) if !stores_bytes => {
                (Repeatability::Exact, Affinity::WhereNeeded)
            }
            _ if differs => (Repeatability::Unique, Affinity::Leader),
            // Its inputs are on one device, and its results are likely to be needed only there.
            _ if stores_bytes && uses.buffers.iter().any(is_divergent) => {
                (Repeatability::Exact, Affinity::Leader)
            }
            _ if stores_bytes => (Repeatability::Exact, Affinity::Everywhere),
            _ => (Repeatability::Exact, Affinity::WhereNeeded),
        };
        let by = if step.affinity == Affinity::Leader {
            Writers::Divergent
        } else {
            Writers::RepeatedShaders
        };
        for &BoundBytes { buffer, ref bytes, is_stored_to, .. } in &uses.buffers {
            if is_stored_to {
                self.resources.note_store(buffer, self.clock.frame);
                self.write_bytes(step, buffer, bytes.clone(), Footprint::Whole, by);
            }
            self.read_bytes(step, buffer, bytes.clone());
        }
    }

    /// Whether two devices may compute different values from the same inputs. A ray that meets two triangles at
    /// once may take either, by how its device built the structure, which no picture shows but a buffer may.
    pub(super) fn depends_on_device(&self, uses: &Uses, stores_bytes: bool) -> bool {
        (uses.has_ray_queries && stores_bytes) || (self.is_mixed && uses.depends_on_model)
    }

    fn build_lists(&mut self, step: &mut Step, uses: &Uses) {
        (step.repeatability, step.affinity) = (Repeatability::Equivalent, Affinity::WhereNeeded);
        step.accepts_variants = true;
        for &BoundBytes { buffer, ref bytes, is_stored_to, .. } in &uses.buffers {
            let (known, now) = (self.resources.writers(buffer), self.clock);
            let is_spent = |then: Clock| match uses.role {
                Some(Role::CopiesArguments) => is_stored_to && then != now,
                _ => then.frame != now.frame && self.hints.transient_lists.contains(&buffer),
            };
            if matches!(known, Writers::ListBuilders(then) if is_spent(then)) {
                self.use_bytes(step, buffer, ALL_BYTES, Access::Discard, Footprint::Whole);
                self.resources.set_writers(buffer, Writers::ListBuilders(now));
            }
            // A variant is of a whole buffer, whichever part each builder binds.
            if is_stored_to {
                self.write_bytes(
                    step,
                    buffer,
                    ALL_BYTES,
                    Footprint::Whole,
                    Writers::ListBuilders(now),
                );
            }
            self.read_bytes(step, buffer, if is_stored_to { ALL_BYTES } else { bytes.clone() });
        }
    }

    /// A shader can store to any texel, and those that it leaves alone must survive.
    pub(super) fn modify_stored_images(&mut self, step: &mut Step, uses: &Uses) {
        uses.stored_images
            .iter()
            .for_each(|(level, _)| self.modify_texels(step, level, Footprint::Whole));
    }
}
