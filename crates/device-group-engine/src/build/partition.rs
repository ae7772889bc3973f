//! Whether one dispatch can be divided, now that its bindings and its workgroups are known.
//!
//! It can if each invocation stores only to its own texel of images of one size, and to its own element of
//! buffers, and reads those resources nowhere else. No invocation can then see what another has stored, so
//! it does not matter on which device each runs. A device gets all the layers of its columns and rows, so in an
//! image only those two have to be the invocation's own. A dispatch of several layers that stores only to buffers is
//! cut the other way, into slabs of whole layers, since those are what lies together in a buffer.

use std::ops::Range;

use device_group_graph::Elements;
use device_group_shader::access::{
    AccessPattern, Affine, BindingSlot, Element, Expression, Inputs, Location, MemoryAccess,
};
use glam::{U64Vec3, UVec2, UVec3};

use super::{
    shading::{BoundBytes, Uses},
    submission::Obstacle,
};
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
    /// The grid is one row, of the dispatch's layers.
    pub is_in_slabs: bool,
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

/// Where each invocation's own bytes of a buffer are.
#[derive(Clone, Copy, PartialEq)]
struct Layout {
    /// In slabs, each element of this is a whole layer.
    elements: Elements,
    bytes_each: u64,
    /// The invocations that have bytes.
    extent: UVec3,
    /// Those beyond them are not kept out, and may get the last element.
    is_open_ended: bool,
}

pub struct Partitioner<'a> {
    pub pattern: &'a AccessPattern,
    /// The number of invocations on each axis.
    pub grid: UVec3,
    /// That is only the most that there can be.
    pub is_indirect: bool,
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
        partition.is_in_slabs = self.layers() > 1 && size.is_none();
        let mut layouts = Vec::new();
        for buffer in &uses.buffers {
            let layout = match self.layout(buffer.slot, size) {
                Err(obstacle) if buffer.is_stored_to && is_stored(buffer.slot) => {
                    return Err(obstacle);
                }
                found => found.ok(),
            };
            partition.buffers.push(
                layout.map(|it| (it.elements, self.access(buffer.slot, it, buffer.is_stored_to))),
            );
            layouts.push(layout);
        }
        let grid =
            if partition.is_in_slabs { UVec2::new(self.grid.z, 1) } else { self.grid.truncate() };
        let written = partition.buffers.iter().flatten().filter(|it| it.1 != ElementUse::Reads);
        let extent = || written.map(|it| it.0.extent().min(grid)).reduce(UVec2::max);
        partition.size = size.or_else(extent).ok_or(Obstacle::StoresNothing)?;
        for (own, layout) in partition.buffers.iter_mut().zip(&layouts) {
            // The invocations past the end of such an array must be on the device that has its last element.
            if layout.is_some_and(|it| it.is_open_ended && it.extent.truncate() != partition.size)
                && own.take().is_some_and(|it| it.1 != ElementUse::Reads)
            {
                return Err(Obstacle::Unguarded);
            }
        }

        let sampled = uses.sampled.iter().map(|it| (&it.level, it.slot));
        let only_read = sampled.chain(unused.into_iter().map(|it| (&it.0, it.1)));
        for (level, slot) in only_read {
            if self.accesses(slot).is_empty() {
                partition.measured.push(level.clone());
                continue;
            }
            let is_own = !partition.is_in_slabs
                && resources.size(level) == partition.size
                && self.check_texels(slot, partition.size).is_ok();
            let is_stored_too = partition.writes.iter().any(|it| it.overlaps(level));
            if is_stored_too && (!is_own || self.grid.z > 1) {
                return Err(Obstacle::ReadsElsewhere);
            }
            partition.reads.push((level.clone(), (!is_own).then_some(slot)));
        }
        check_aliases(uses, &partition, &layouts).map(|()| partition)
    }

    /// The layers of invocations that have elements of their own.
    fn layers(&self) -> u32 {
        if self.is_indirect { 1 } else { self.grid.z }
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
        !(self.is_marked || self.is_indirect)
            && self.grid.cmpge(extent).all()
            && self.accesses(slot).iter().all(|access| access.is_store)
            && unwritten.is_some_and(|&cases| {
                !self.pattern.may_be(cases, &(UVec3::ZERO..extent), self.inputs)
            })
    }

    fn access(&self, slot: BindingSlot, layout: Layout, is_writable: bool) -> ElementUse {
        let is_whole = |access: &MemoryAccess| matches!(access.location, Location::Element(Element { stride, .. }) if u64::from(stride) == layout.bytes_each);
        let accesses = self.accesses(slot);
        if !is_writable || !accesses.iter().any(|access| access.is_store) {
            ElementUse::Reads
        } else if accesses.iter().all(is_whole) && self.replaces(slot, layout.extent) {
            ElementUse::Replaces
        } else {
            ElementUse::Modifies
        }
    }

    /// The layout of a buffer's elements, if each invocation accesses only its own.
    fn layout(&self, slot: BindingSlot, picture: Option<UVec2>) -> Result<Layout, Obstacle> {
        (self.layers() == 1 || picture.is_none()).then_some(()).ok_or(Obstacle::Depth)?;
        let (accesses, bound) =
            (self.accesses(slot), (self.bound)(slot).ok_or(Obstacle::NotFollowed)?);
        let mut all = accesses.iter().map(|access| self.layout_of(access, bound));
        let first = all.next().unwrap_or(Err(Obstacle::StoresNothing));
        let proved = all.fold(first, |a, b| match (a, b) {
            (Ok(a), Ok(b)) => (a == b).then_some(a).ok_or(Obstacle::StoresElsewhere),
            (Err(a), Err(b)) => Err(a.min(b)),
            (Err(obstacle), _) | (_, Err(obstacle)) => Err(obstacle),
        });
        // The game's promise is only of the buffers that it stores to.
        let promised = accesses
            .iter()
            .filter(|it| self.is_marked && self.grid.z == 1 && it.is_store)
            .find_map(|access| {
                let Location::Element(element) = &access.location else { return None };
                self.laid_out(
                    element,
                    1,
                    UVec2::new(picture.map_or(self.grid.x, |it| it.x), self.grid.y),
                    bound,
                )
            });
        proved.or_else(|obstacle| promised.ok_or(obstacle))
    }

    /// The layout in which each invocation owns `count` consecutive elements of an array, in layers of this size.
    fn laid_out(
        &self,
        element: &Element,
        count: u64,
        layer: UVec2,
        (first, last): (u64, u64),
    ) -> Option<Layout> {
        let (start, bytes_each) =
            (first + u64::from(element.start), count * u64::from(element.stride));
        let layer_bytes = bytes_each.checked_mul(layer.as_u64vec2().element_product())?;
        let end = start.saturating_add(layer_bytes.checked_mul(self.layers().into())?).min(last);
        let (size, width) =
            if self.layers() == 1 { (bytes_each, layer.x) } else { (layer_bytes, self.grid.z) };
        let elements = (start < end).then_some(Elements { start, size, width, end })?;
        let extent = if self.layers() == 1 {
            elements.extent().extend(1)
        } else {
            layer.extend(elements.extent().x)
        };
        Some(Layout { elements, bytes_each, extent, is_open_ended: false })
    }

    fn layout_of(&self, access: &MemoryAccess, bound: (u64, u64)) -> Result<Layout, Obstacle> {
        let Location::Element(element) = &access.location else { return Err(access.into()) };
        let (index, limit) = element.index.unclamped();
        let Affine { steps: U64Vec3 { x: count, y, z }, constant } =
            match self.affine(index, self.inputs) {
                None if self.affine(index, &|_| Some(1)).is_some() => {
                    return Err(Obstacle::UnknownRows);
                }
                known => known.filter(|it| it.constant < it.steps.x).ok_or(access)?,
            };
        let times = |whole: u64, part: u64| {
            (whole.checked_rem(part) == Some(0))
                .then(|| u32::try_from(whole / part).ok())
                .flatten()
                .ok_or(access)
        };
        let (width, height) = match (self.grid.y, self.grid.z) {
            _ if self.is_indirect && z != 0 => return Err(access.into()),
            _ if self.is_indirect && y == 0 => (self.grid.x, 1),
            (rows, _) if self.is_indirect => (times(y, count)?, rows),
            (1, 1) => (self.grid.x, 1),
            (1, _) => (times(z, count)?, 1),
            (rows, 1) => (times(y, count)?, rows),
            _ => (times(y, count)?, times(z, y)?),
        };
        let layout = self
            .laid_out(element, count, UVec2::new(width, height), bound)
            .ok_or(Obstacle::Unguarded)?;

        // An index past the end would be clamped, or do anything at all.
        let in_array = (bound.1 - layout.elements.start) / u64::from(element.stride);
        let most = limit.map(|it| it.uniform(self.inputs).ok_or(Obstacle::UnknownRows));
        let allowed = most
            .transpose()?
            .map_or(in_array, |most| in_array.min(u64::from(most.saturating_add(1) << 1 >> 1)));
        if self.is_indirect && y == 0 {
            // How many there are is usually on the GPU too, so no guard could be followed. None is needed where the
            // index cannot wrap: wgpu has it clamped to the last element, or has the driver discard the access.
            let is_contained =
                allowed == in_array && count.saturating_mul(self.grid.x.into()) <= 1 << 31;
            return is_contained
                .then_some(Layout { is_open_ended: true, ..layout })
                .ok_or(Obstacle::Unguarded);
        }
        let in_bounds = allowed.saturating_sub(constant).div_ceil(count);
        let (rows, [w, h]) = (in_bounds / u64::from(width), [width, height].map(u64::from));
        // The first invocation whose element is not in the array.
        let last =
            U64Vec3::new(in_bounds % w, rows % h, (rows / h).min(self.layers().into())).as_uvec3();
        let depth = if self.is_indirect { self.grid.z } else { last.z + 1 };
        let beyond = [
            UVec3::new(width, 0, 0)..self.grid,
            UVec3::new(0, height, 0)..self.grid,
            last..UVec3::new(width, last.y + 1, depth),
            UVec3::new(0, last.y + 1, last.z)..UVec3::new(width, height, depth),
            UVec3::new(0, 0, depth)..self.grid,
        ];
        let may_touch = |it: Range<UVec3>| {
            self.pattern.may_be(access.cases, &(it.start..it.end.min(self.grid)), self.inputs)
        };
        if beyond.into_iter().any(may_touch) { Err(Obstacle::Unguarded) } else { Ok(layout) }
    }
}

/// Two bindings of one buffer must agree on whose each byte is, if either is stored to.
fn check_aliases(
    uses: &Uses,
    partition: &Partition,
    layouts: &[Option<Layout>],
) -> Result<(), Obstacle> {
    let all = uses.buffers.iter().zip(layouts);
    let clashes = |((stored, layout), own): (
        (&BoundBytes, &Option<Layout>),
        &Option<(Elements, ElementUse)>,
    )| {
        let Some((elements, ElementUse::Modifies | ElementUse::Replaces)) = own else {
            return false;
        };
        let mut others = all.clone().filter(|it| it.0.buffer == stored.buffer && it.1 != layout);
        others.any(|(it, _)| it.bytes.start < elements.end && elements.start < it.bytes.end)
    };
    if all.clone().zip(&partition.buffers).any(clashes) {
        Err(Obstacle::ReadsElsewhere)
    } else {
        Ok(())
    }
}

impl From<&MemoryAccess> for Obstacle {
    fn from(stray: &MemoryAccess) -> Self {
        if stray.is_store { Self::StoresElsewhere } else { Self::ReadsElsewhere }
    }
}
