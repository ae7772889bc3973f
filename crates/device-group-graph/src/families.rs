//! Which resources may refer to each other's entries.
//!
//! Culling writes a list of draws whose entries are indices into a list of instances. One device's variant of
//! the first is of no use with another's of the second. So the results of an
//! [equivalent](Repeatability::Equivalent) step, and all that is computed from them, make a *family*, which a
//! device must have from one source.

use rustc_hash::FxHashMap;

use crate::{
    resource::{Mobility, ResourceId},
    step::{Access, Repeatability, Step},
};

/// A union-find forest. Each member leads to another, or to itself if it is its family's root.
#[derive(Default)]
pub struct Families(FxHashMap<ResourceId, ResourceId>);

impl Families {
    /// The root of a resource's family, if it has one.
    pub fn of(&mut self, member: ResourceId) -> Option<ResourceId> {
        let mut root = *self.0.get(&member)?;
        while self.0[&root] != root {
            root = self.0[&root];
        }
        self.0.insert(member, root);
        Some(root)
    }

    /// Follows the next step.
    pub fn add(&mut self, step: &Step) {
        let is_equivalent = step.repeatability == Repeatability::Equivalent;
        // What is drawn from a variant does not depend on which it was.
        if step.accepts_variants && !is_equivalent {
            return;
        }
        let mut roots =
            Vec::from_iter(step.uses_to(Access::Read).filter_map(|it| self.of(it.resource.id)));
        if roots.is_empty() && !is_equivalent {
            return;
        }
        let written =
            step.uses_to(Access::Write).filter(|it| it.resource.mobility != Mobility::Replicated);
        roots.extend(written.map(|it| self.of(it.resource.id).unwrap_or(it.resource.id)));
        self.0.extend(roots.iter().map(|&root| (root, roots[0])));
    }
}
