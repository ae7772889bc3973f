//! A submission as steps, each with all that it reads and writes.

use std::{fmt::Debug, ops::Range, sync::Arc};

use device_group_plan::rect::URect;
use glam::UVec2;
use smallvec::SmallVec;

use crate::{elements::Elements, resource::Resource};

/// The steps of one submission, in the order in which one GPU would run them.
pub type Graph<'a> = [Step<'a>];

/// What a step does with a part of a resource. A step's discards come before its reads, and its reads before
/// its writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Declares that nothing depends on what earlier steps have left there.
    Discard,
    /// Needs the latest contents.
    Read,
    /// Replaces the contents. A step that may leave some of them as they were has a `Read` too.
    Write,
    /// Replaces some of the contents with what every device has, as an upload of a few texels does. So a device
    /// that was up to date stays so, and one that was not needs nothing.
    Patch,
    /// Changes no contents, but no other use may move past it. A change of an image's layout is one.
    Order,
}

/// Which texels of a resource go with a part of the step's domain.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Footprint {
    /// All of them, whatever the part. It is the only footprint of a step that has no domain.
    Whole,
    /// The texels under the part, and this many more on each side.
    Near(UVec2),
    /// The texels under the part's 2x2 quads, from which derivatives are taken.
    Quads,
    /// The texels under the part, in a mip level that is this many times halved.
    Level(u32),
    /// As `Level`, and the texels within a margin, or with `None` all. Unlike a `Near` margin, which each device
    /// computes again, these are always received.
    Gathered(u32, Option<u32>),
    /// For a read, what the step's [map](Step::maps) with this index gives.
    Mapped(usize),
    /// The bytes of each invocation's own element.
    Elements(Elements),
    /// All of them, on the step's [lead](crate::Placement::lead) alone, as a query is written.
    OnLead,
    /// For a step [at its source](Affinity::AtSource): this many bytes for each plane that it reads.
    Strided(u64),
}

impl Footprint {
    /// Exactly the texels under the part.
    pub const OWN_PIXEL: Self = Self::Near(UVec2::ZERO);
}

/// What a part of a domain may read of one resource.
#[derive(Debug, Clone, PartialEq)]
pub enum Reached {
    /// These rectangles of each layer.
    Texels(SmallVec<[URect; 2]>),
    /// These bytes.
    Bytes(SmallVec<[Range<u64>; 2]>),
}

/// A footprint of any shape, such as a halo that wraps round, or a mirror image.
pub trait Map: Debug {
    /// All that the pixels or the invocations of `part` may read.
    fn reach(&self, part: URect) -> Reached;
}

/// One step's access to one part of a resource.
#[derive(Debug, Clone, PartialEq)]
pub struct Use {
    /// What is used.
    pub resource: Resource,
    /// Which of its layers, bytes or queries.
    pub span: Range<u64>,
    /// What is done with them.
    pub access: Access,
    /// Which texels of each.
    pub footprint: Footprint,
}

/// What comes of running a step on several devices that have the same inputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Repeatability {
    /// Each gets the same bytes.
    #[default]
    Exact,
    /// Each gets a *variant* of its own, and any of them gives the same picture. Culling is such a step: it
    /// lists the same draws in whatever order its atomics run. A device may draw from its own variants, as long
    /// as it mixes in none of another's. Any other use gets the variant of the step's lead.
    Equivalent,
    /// Each may get other bytes, so only one run counts. Its workgroups may still be shared out, if it has a domain of them.
    Unique,
}

/// Where a step is best run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Affinity {
    /// On every device that is awake, because it costs less to repeat than its results do to send.
    #[default]
    Everywhere,
    /// Where later steps need its results.
    WhereNeeded,
    /// On the frame's [leader](crate::FramePlan::leader).
    Leader,
    /// On the lead of the step with this index, as a pass's timestamps are.
    With(usize),
    /// It is a copy, of which each part is made by a device that holds the source.
    AtSource,
}

/// What sort of commands a step has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Kind {
    /// A render pass.
    Pass,
    /// A compute dispatch.
    Dispatch,
    /// Copies, fills, clears or builds of acceleration structures, with any barriers between them.
    #[default]
    Transfer,
    /// Pipeline barriers and nothing else.
    Barrier,
    /// A command on a query pool. No work is moved past one, since that would change what it measures.
    Query,
}

/// The units in which a domain is divided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Grain {
    /// Pixels of a render pass, which scissors divide.
    #[default]
    Pixels,
    /// Workgroups that each make a square of pixels with this side, whatever was there.
    Tiles(u32),
    /// Workgroups of this size, whose invocations each keep to their own texel or element.
    Workgroups(UVec2),
    /// Texels of a copy. Each device copies them all, but needs and keeps only its own.
    Texels,
}

/// The grid of pixels or invocations that a step works on.
#[derive(Debug, Clone, Default)]
pub struct Domain {
    /// How it can be divided.
    pub grain: Grain,
    /// Its size, in pixels or invocations.
    pub size: UVec2,
    /// The rectangles to which a pass's draws are confined.
    pub clips: SmallVec<[URect; 1]>,
    /// It is costly, and so is divided as the target is even where a later step wants all of it.
    pub follows_target: bool,
    /// The part of the target, and of its `Near` inputs, that it stands for, if that is not all.
    pub window: Option<URect>,
    /// It has occlusion queries, so one device must draw all of it.
    pub counts_samples: bool,
    /// A device's area need not be whole workgroups. Its other invocations run without their inputs, and do no harm.
    pub has_loose_edges: bool,
    /// Any rectangle of its workgroups can be dispatched by itself, at no cost to the others.
    pub runs_in_parts: bool,
    /// The share of the domain that the devices could compute in the time that an exchange takes, if that is known.
    pub exchange_cost: f32,
}

/// Guesses from a step's label. They only steer the placement, so a false one is merely slow.
#[derive(Debug, Clone, Copy, Default)]
pub struct LabelHints {
    /// It shades the scene, so splitting it is worth a gather afterwards.
    pub shades_scene: bool,
    /// It draws a shadow map.
    pub draws_shadow_map: bool,
    /// It fills a small table that every device reads, so dividing it would not pay for the gather.
    pub makes_table: bool,
    /// The graphics library has added it, so it is not shown to the game, and what it writes is no frame's picture.
    pub is_internal: bool,
}

/// The unit of work that is placed on devices.
#[derive(Debug, Clone, Default)]
pub struct Step<'a> {
    /// Its debug label, which may be empty.
    pub label: &'a str,
    /// What its label suggests.
    pub hints: LabelHints,
    /// What sort of commands it has.
    pub kind: Kind,
    /// All that it reads and writes. Ranges stay ranges: an array of any number of layers is one use.
    pub uses: Vec<Use>,
    /// What its [`Footprint::Mapped`] uses refer to.
    pub maps: Vec<Arc<dyn Map>>,
    /// `None` if it cannot be divided.
    pub domain: Option<Domain>,
    /// Whether it may run on several devices.
    pub repeatability: Repeatability,
    /// Where it should.
    pub affinity: Affinity,
    /// It is content with its own device's [variants](Repeatability::Equivalent).
    pub accepts_variants: bool,
}

impl Step<'_> {
    /// Declares a use, unless it is empty or repeats the last.
    pub fn add(
        &mut self,
        resource: Resource,
        span: Range<u64>,
        access: Access,
        footprint: Footprint,
    ) {
        let usage = Use { resource, span, access, footprint };
        if !usage.span.is_empty() && self.uses.last() != Some(&usage) {
            self.uses.push(usage);
        }
    }

    /// The footprint of a read that keeps within a map, or with `None` of one that may go anywhere.
    pub fn mapped(&mut self, map: Option<Arc<dyn Map>>) -> Footprint {
        let Some(map) = map else { return Footprint::Whole };
        self.maps.push(map);
        Footprint::Mapped(self.maps.len() - 1)
    }

    /// Declares a write that may leave some of the contents as they were.
    pub fn modify(&mut self, resource: Resource, span: Range<u64>, footprint: Footprint) {
        self.add(resource, span.clone(), Access::Read, footprint);
        self.add(resource, span, Access::Write, footprint);
    }

    /// Its uses of one sort.
    pub fn uses_to(&self, access: Access) -> impl Iterator<Item = &Use> + Clone {
        self.uses.iter().filter(move |usage| usage.access == access)
    }

    /// Whether its draws leave nothing but pixels, so that one which covers none need not run. A vertex shader
    /// that stores does so whatever the scissor.
    pub fn may_skip_draws(&self) -> bool {
        (self.affinity, self.repeatability) == (Affinity::WhereNeeded, Repeatability::Exact)
    }

    /// Whether it is a render pass that seems to draw a shadow map.
    pub fn is_shadow_map(&self) -> bool {
        self.hints.draws_shadow_map && self.kind == Kind::Pass
    }

    /// Whether its inputs are gathered in every frame that is split.
    pub(crate) fn always_gathers(&self) -> bool {
        self.uses.iter().any(|usage| matches!(usage.footprint, Footprint::Gathered(..)))
    }
}
