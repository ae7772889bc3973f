//! Reads that keep near their invocation's own place, though not to it, as the graph is told of them.
//!
//! A shader's [pattern](AccessPattern) and what is bound give a [`Map`] from a part of the step's domain to what
//! that part may read. Most frames repeat the last, so maps are kept, and each remembers its answers.

use std::{
    fmt,
    hash::{Hash, Hasher},
    ops::Range,
    sync::{Arc, OnceLock},
};

use device_group_graph::{Map, Reached};
use device_group_plan::{
    layout::{area, full},
    rect::URect,
};
use device_group_shader::{
    ShaderUse,
    access::{AccessPattern, BindingSlot, Input, Location},
    reach::{Addressing, Invocations, Varyings, Vertex},
};
use glam::UVec2;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{shading::Shading, submission::Grid};
use crate::track::Resources;

/// When there are more maps than this, as uniforms that keep changing would make, all are dropped.
const MAX_MAPS: usize = 512;
/// The same for one map's answers, as a split's lines move. A solver asks for each device and round.
const MAX_ANSWERS: usize = 2048;

/// Which invocations go with a part of a domain.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Launch {
    /// Those of a dispatch.
    Workgroups(Grid),
    Draw {
        is_multisampled: bool,
        /// Empty unless they are few, and known.
        vertices: Vec<Vertex>,
        /// The bits of its x, y, width and height.
        viewport: [u32; 4],
    },
}

/// What is read.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Target {
    /// A mip level of this size.
    Texels(UVec2),
    /// The bytes of a buffer that are bound.
    Bytes(Range<u64>),
}

/// Compares by identity.
#[derive(Clone)]
struct Shaders(Arc<ShaderUse>);

impl PartialEq for Shaders {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Shaders {}

impl Hash for Shaders {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state)
    }
}

/// All that a map depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    shaders: Shaders,
    slot: BindingSlot,
    target: Target,
    domain: UVec2,
    launch: Launch,
    inputs: Vec<(Input, u32)>,
    samplers: Vec<(BindingSlot, Addressing)>,
}

struct BoundedRead {
    key: Key,
    pattern: Arc<AccessPattern>,
    varyings: OnceLock<Varyings>,
    answers: Mutex<FxHashMap<URect, Reached>>,
}

/// `None` stands for a map that gives nearly all of its target, whatever it is asked.
#[derive(Default)]
pub struct Maps(FxHashMap<Key, Option<Arc<BoundedRead>>>);

impl Maps {
    /// The map of the bound shader's reads of one binding, if they have bounds that are of any use.
    pub(super) fn get(
        &mut self,
        shading: &Shading,
        resources: &Resources,
        (slot, target): (BindingSlot, Target),
        (domain, launch): (UVec2, Launch),
    ) -> Option<Arc<dyn Map>> {
        let shaders = shading.pipeline().1?;
        let (pattern, names) =
            (shaders.pattern.as_ref()?, shaders.bindings.get(&slot)?.bounded_by.as_ref()?);
        let workgroups =
            if let Launch::Workgroups(grid) = launch { grid.known_count() } else { None };
        let of_vertices =
            shaders.vertices.iter().flat_map(|it| it.inputs_of(it.outputs.iter().map(|it| &it.1)));
        let known = |name| Some((name, shading.input(name, workgroups, resources)?));
        let inputs = names.iter().copied().chain(of_vertices).filter_map(known).collect();
        let mut samplers = Vec::new();
        for access in pattern.accesses.get(&slot).into_iter().flatten() {
            if let Location::Sample { sampler, .. } = access.location
                && samplers.iter().all(|it: &(_, _)| it.0 != sampler)
            {
                samplers.push((sampler, shading.addressing(sampler, resources)));
            }
        }
        if self.0.len() >= MAX_MAPS {
            self.0.clear();
        }
        let key = Key {
            shaders: Shaders(shaders.clone()),
            slot,
            target,
            domain,
            launch,
            inputs,
            samplers,
        };
        let map = self.0.entry(key).or_insert_with_key(|key| {
            let (varyings, answers) = Default::default();
            let map = BoundedRead { key: key.clone(), pattern: pattern.clone(), varyings, answers };
            map.is_narrow().then(|| Arc::new(map))
        });
        map.clone().map(|it| it as _)
    }
}

impl BoundedRead {
    /// Whether a quarter of the domain's rows, or of its columns, leaves out a quarter of the target.
    fn is_narrow(&self) -> bool {
        let size = self.key.domain;
        let (start, end) = (size * 3 / 8, (size * 5).map(|it| it.div_ceil(8)));
        let stripes =
            [URect::new(0, start.y, size.x, end.y), URect::new(start.x, 0, end.x, size.y)];
        stripes.into_iter().any(|stripe| match (self.evaluate(stripe), &self.key.target) {
            (Reached::Texels(rects), &Target::Texels(all)) => {
                4 * rects.into_iter().map(area).sum::<u64>() <= 3 * area(full(all))
            }
            (Reached::Bytes(spans), Target::Bytes(all)) => {
                4 * spans.iter().map(|it| it.end - it.start).sum::<u64>()
                    <= 3 * (all.end - all.start)
            }
            _ => false,
        })
    }

    fn evaluate(&self, part: URect) -> Reached {
        let Key { shaders, slot, target, domain, launch, inputs, samplers } = &self.key;
        let inputs = &|name| inputs.iter().find(|it| it.0 == name).map(|it| it.1);
        let invocations = match *launch {
            Launch::Workgroups(grid) => {
                Invocations::Global(grid.invocations(part, *domain, self.pattern.workgroup_size))
            }
            Launch::Draw { is_multisampled, ref vertices, viewport } => {
                let varyings = self.varyings.get_or_init(|| {
                    let viewport = viewport.map(f32::from_bits);
                    let run = |it| Varyings::of(it, vertices, viewport, inputs);
                    shaders.0.vertices.as_deref().map(run).unwrap_or_default()
                });
                // A derivative takes in what the other fragments of a quad have read.
                let side = if shaders.0.has_derivatives { 2 } else { 1 };
                let pixels = part.min / side * side..(part.max + side - 1) / side * side;
                Invocations::Fragments { pixels, is_multisampled, varyings }
            }
        };
        match target {
            &Target::Texels(size) => {
                let addressing = |slot| {
                    samplers.iter().find(|it| it.0 == slot).map_or(Addressing::Unknown, |it| it.1)
                };
                let [columns, rows] =
                    self.pattern.texels(*slot, size, &invocations, inputs, &addressing);
                let rect = |x: &Range<u64>, y: &Range<u64>| {
                    URect::new(x.start as u32, y.start as u32, x.end as u32, y.end as u32)
                };
                Reached::Texels(
                    rows.iter().flat_map(|y| columns.iter().map(move |x| rect(x, y))).collect(),
                )
            }
            Target::Bytes(Range { start, end }) => {
                let spans = self.pattern.bytes(*slot, end - start, &invocations, inputs);
                Reached::Bytes(
                    spans.into_iter().map(|it| start + it.start..start + it.end).collect(),
                )
            }
        }
    }
}

impl Map for BoundedRead {
    fn reach(&self, part: URect) -> Reached {
        let mut answers = self.answers.lock();
        if answers.len() >= MAX_ANSWERS {
            answers.clear();
        }
        answers.entry(part).or_insert_with(|| self.evaluate(part)).clone()
    }
}

impl fmt::Debug for BoundedRead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BoundedRead").field(&self.key.slot).finish()
    }
}
