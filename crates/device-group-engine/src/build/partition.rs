//! Whether one dispatch can be divided, now that its bindings and its workgroups are known.
//!
//! It can if each invocation stores only to its own texel of images of one size, and to its own element of
//! buffers, and reads those resources nowhere else. No invocation can then see what another has stored, so
//! it does not matter on which device each runs. A device gets all the layers of its columns and rows, so in an
//! image only those two have to be the invocation's own.

use ash::vk;
use device_group_graph::Elements;
use device_group_shader::access::{
    AccessPattern, Affine, BindingSlot, Element, Expression, Inputs, Location, MemoryAccess,
};
use glam::{U64Vec3, UVec2, UVec3};

use super::{shading::Uses, submission::Obstacle};
use crate::track::{Level, Resources};

/// What an invocation does with its own element of a buffer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ElementUse {
    Reads,
    Modifies,
    Replaces,
}

/// What a dispatch that can be divided reads and writes.
#[derive(Debug, Default)]
pub struct Partition {
    /// The grid that is shared out: the size of the images stored to, or with none the extent of
    /// the elements.
    pub size: UVec2,
    /// Each comes with its binding, unless invocations read only their own texels of it.
    pub reads: Vec<(Level, Option<BindingSlot>)>,
    pub writes: Vec<Level>,
    /// The images of which the shader only asks the size. They must still be in their layouts.
    pub measured: Vec<Level>,
    /// Invocations of one column and row may touch each other's layers.
    pub may_race: bool,
    /// Each invocation's own element of each buffer in [`Uses::buffers`], and what it does there.
    /// `None` for a buffer that may be read anywhere.
    pub buffers: Vec<Option<(Elements, ElementUse)>>,
}

pub struct Partitioner<'a> {
    pub pattern: &'a AccessPattern,
    /// The number of invocations on each axis.
    pub grid: UVec3,
    pub inputs: Inputs<'a>,
    /// Where a binding's bytes start and end.
    pub bound: &'a dyn Fn(BindingSlot) -> Option<(u64, u64)>,
    /// The game has marked it as safe to divide.
    pub is_marked: bool,
}

impl Partition {
    pub fn stores_bytes(&self) -> bool {
        self.buffers.iter().flatten().any(|it| it.1 != ElementUse::Reads)
    }

    /// Whether any of what it writes depends on what was there.
    pub fn keeps_contents(&self) -> bool {
        self.reads.iter().any(|read| self.writes.iter().any(|it| it.overlaps(&read.0)))
            || self.buffers.iter().flatten().any(|it| it.1 == ElementUse::Modifies)
    }
}

impl Partitioner<'_> {
    pub fn divide(&self, uses: &Uses, resources: &Resources) -> Result<Partition, Obstacle> {
        let mut partition = Partition::default();
        let is_stored = |slot| self.accesses(slot).iter().any(|access| access.is_store);
        let (stored, unused): (Vec<_>, Vec<_>) =
            uses.stored_images.iter().partition(|it| is_stored(it.1));
        let size = stored.first().map(|it: &&(Level, BindingSlot)| resources.size(&it.0));
        for &&(ref level, slot) in &stored {
            let (own_size, image) = (resources.size(level), resources.image(level));
            if Some(own_size) != size {
                return Err(Obstacle::Sizes);
            }
            let is_alone = stored.iter().filter(|it| it.1 == slot).count() == 1;
            self.check_texels(slot, own_size)?;
            (is_alone && image.is_copyable()).then_some(()).ok_or(Obstacle::StoresElsewhere)?;
            let extent = resources.extent(level);
            let has_own_layers = self.accesses(slot).iter().all(|it| self.is_own(it, 2, extent.z));
            partition.may_race |= self.grid.z > 1 && !has_own_layers;
            partition.writes.push(level.clone());
            if !(has_own_layers && self.replaces(slot, extent)) {
                partition.reads.push((level.clone(), None));
            }
        }
        for buffer in &uses.buffers {
            partition.buffers.push(match self.elements(buffer.slot, size) {
                Err(obstacle) if buffer.is_stored_to && is_stored(buffer.slot) => {
                    return Err(obstacle);
                }
                Ok(elements) => {
                    Some((elements, self.access(buffer.slot, elements, buffer.is_stored_to)))
                }
                Err(_) => None,
            });
        }
        let written = partition.buffers.iter().flatten().filter(|it| it.1 != ElementUse::Reads);
        let extent =
            || written.map(|it| it.0.extent().min(self.grid.truncate())).reduce(UVec2::max);
        partition.size = size.or_else(extent).ok_or(Obstacle::StoresNothing)?;

        let sampled = uses.sampled.iter().map(|it| (&it.level, it.slot));
        let only_read = sampled.chain(unused.into_iter().map(|it| (&it.0, it.1)));
        for (level, slot) in only_read {
            if self.accesses(slot).is_empty() {
                partition.measured.push(level.clone());
                continue;
            }
            let is_own = resources.size(level) == partition.size
                && self.check_texels(slot, partition.size).is_ok();
            let is_stored_too = partition.writes.iter().any(|it| it.overlaps(level));
            if is_stored_too && (!is_own || self.grid.z > 1) {
                return Err(Obstacle::ReadsElsewhere);
            }
            partition.reads.push((level.clone(), (!is_own).then_some(slot)));
        }
        self.check_aliases(uses, &partition).map(|()| partition)
    }

    fn accesses(&self, slot: BindingSlot) -> &[MemoryAccess] {
        self.pattern.accesses.get(&slot).map_or(&[], Vec::as_slice)
    }

    /// `None` unless it is affine in the global id. An axis on which there is only one invocation has no step.
    fn affine(&self, index: &Expression, inputs: Inputs) -> Option<Affine> {
        let mut affine = index.affine(self.pattern.workgroup_size, inputs)?;
        affine.steps.z *= u64::from(self.grid.z > 1);
        Some(affine)
    }

    /// Whether an access goes to the invocation's own place, on an axis that is this long.
    fn is_own(&self, access: &MemoryAccess, axis: usize, length: u32) -> bool {
        let Location::Texel(at) = &access.location else { return false };
        let (index, limit) = at[axis].unclamped();
        let mut own = Affine::axis(axis);
        own.steps.z *= u64::from(self.grid.z > 1);
        // Only invocations beyond the image are clamped, and each reads a texel of its own device's.
        let is_harmless = |limit: u32| !access.is_store && (length - 1..1 << 31).contains(&limit);
        self.affine(index, self.inputs) == Some(own)
            && limit.is_none_or(|it| it.uniform(self.inputs).is_some_and(is_harmless))
    }

    /// Whether each invocation keeps to its own column and row.
    fn check_texels(&self, slot: BindingSlot, size: UVec2) -> Result<(), Obstacle> {
        let is_own =
            |access: &MemoryAccess| (0..2).all(|axis| self.is_own(access, axis, size[axis]));
        let strays = self.accesses(slot).iter().filter(|access| !self.is_marked && !is_own(access));
        strays.map(Obstacle::from).min().map_or(Ok(()), Err)
    }

    /// Whether each of these invocations is sure to store, and none loads.
    fn replaces(&self, slot: BindingSlot, extent: UVec3) -> bool {
        let unwritten = self.pattern.unwritten.get(&slot);
        !self.is_marked
            && self.grid.cmpge(extent).all()
            && self.accesses(slot).iter().all(|access| access.is_store)
            && unwritten.is_some_and(|&cases| {
                !self.pattern.may_be(cases, &(UVec3::ZERO..extent), self.inputs)
            })
    }

    fn access(&self, slot: BindingSlot, elements: Elements, is_writable: bool) -> ElementUse {
        let is_whole = |access: &MemoryAccess| matches!(access.location, Location::Element(Element { stride, .. }) if u64::from(stride) == elements.size);
        let accesses = self.accesses(slot);
        if !is_writable || !accesses.iter().any(|access| access.is_store) {
            ElementUse::Reads
        } else if accesses.iter().all(is_whole) && self.replaces(slot, elements.extent().extend(1))
        {
            ElementUse::Replaces
        } else {
            ElementUse::Modifies
        }
    }

    /// The layout of a buffer's elements, if each invocation accesses only its own.
    fn elements(&self, slot: BindingSlot, picture: Option<UVec2>) -> Result<Elements, Obstacle> {
        (self.grid.z == 1).then_some(()).ok_or(Obstacle::Depth)?;
        let (accesses, bound) =
            (self.accesses(slot), (self.bound)(slot).ok_or(Obstacle::NotFollowed)?);
        let mut all = accesses.iter().map(|access| self.elements_of(access, bound));
        let first = all.next().unwrap_or(Err(Obstacle::StoresNothing));
        let proved = all.fold(first, |a, b| match (a, b) {
            (Ok(a), Ok(b)) => (a == b).then_some(a).ok_or(Obstacle::StoresElsewhere),
            (Err(a), Err(b)) => Err(a.min(b)),
            (Err(obstacle), _) | (_, Err(obstacle)) => Err(obstacle),
        });
        // The game's promise is only of the buffers that it stores to.
        let promised =
            accesses.iter().filter(|it| self.is_marked && it.is_store).find_map(|access| {
                let Location::Element(element) = &access.location else { return None };
                self.laid_out(element, 1, picture.map_or(self.grid.x, |it| it.x), bound)
            });
        proved.or_else(|obstacle| promised.ok_or(obstacle))
    }

    /// The layout in which each invocation owns `count` consecutive elements of an array.
    fn laid_out(
        &self,
        element: &Element,
        count: u64,
        width: u32,
        (first, last): (u64, u64),
    ) -> Option<Elements> {
        let (start, size) = (first + u64::from(element.start), count * u64::from(element.stride));
        let all = size.checked_mul(u64::from(width) * u64::from(self.grid.y))?;
        let end = start.saturating_add(all).min(last);
        (start < end).then_some(Elements { start, size, width, end })
    }

    fn elements_of(&self, access: &MemoryAccess, bound: (u64, u64)) -> Result<Elements, Obstacle> {
        let Location::Element(element) = &access.location else { return Err(access.into()) };
        let (index, limit) = element.index.unclamped();
        let Affine { steps: U64Vec3 { x: count, y, .. }, constant } =
            match self.affine(index, self.inputs) {
                None if self.affine(index, &|_| Some(1)).is_some() => {
                    return Err(Obstacle::UnknownRows);
                }
                known => known.filter(|it| it.constant < it.steps.x).ok_or(access)?,
            };
        let width = match self.grid.y {
            1 => self.grid.x,
            _ => (y % count == 0).then_some((y / count) as u32).ok_or(access)?,
        };
        let elements = self.laid_out(element, count, width, bound).ok_or(Obstacle::Unguarded)?;

        // An index past the end would be clamped, or do anything at all.
        let in_array = (bound.1 - elements.start) / u64::from(element.stride);
        let most = limit.map(|it| it.uniform(self.inputs).ok_or(Obstacle::UnknownRows));
        let allowed = most
            .transpose()?
            .map_or(in_array, |most| in_array.min(u64::from(most.saturating_add(1) << 1 >> 1)));
        let in_bounds = allowed.saturating_sub(constant).div_ceil(count);
        let last = UVec2::new(
            (in_bounds % u64::from(width)) as u32,
            (in_bounds / u64::from(width)) as u32,
        );
        let beyond = [
            (UVec2::new(width, 0), self.grid.truncate()),
            (last, UVec2::new(width, last.y + 1)),
            (UVec2::new(0, last.y + 1), UVec2::new(width, self.grid.y)),
        ];
        let may_touch = |(min, max): (UVec2, UVec2)| {
            self.pattern.may_be(
                access.cases,
                &(min.extend(0)..max.extend(1).min(self.grid)),
                self.inputs,
            )
        };
        if beyond.into_iter().any(may_touch) { Err(Obstacle::Unguarded) } else { Ok(elements) }
    }

    /// Two bindings of one buffer must agree on whose each byte is, if either is stored to.
    fn check_aliases(&self, uses: &Uses, partition: &Partition) -> Result<(), Obstacle> {
        let all: Vec<(vk::Buffer, _, _)> = uses
            .buffers
            .iter()
            .zip(&partition.buffers)
            .map(|(it, own)| (it.buffer, &it.bytes, *own))
            .collect();
        let clashes = |&(buffer, _, own): &(_, _, Option<(Elements, ElementUse)>)| {
            let Some((elements, ElementUse::Modifies | ElementUse::Replaces)) = own else {
                return false;
            };
            let mut others =
                all.iter().filter(|it| it.0 == buffer && it.2.map(|it| it.0) != Some(elements));
            others.any(|(_, bytes, _)| bytes.start < elements.end && elements.start < bytes.end)
        };
        if all.iter().any(clashes) { Err(Obstacle::ReadsElsewhere) } else { Ok(()) }
    }
}

impl From<&MemoryAccess> for Obstacle {
    fn from(stray: &MemoryAccess) -> Self {
        if stray.is_store { Self::StoresElsewhere } else { Self::ReadsElsewhere }
    }
}
