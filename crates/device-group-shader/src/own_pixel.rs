//! Proving that a fragment fetches only the texel at its own position.
//!
//! Each coordinate of a fetch is followed back through conversions, vectors, structures, local
//! variables and calls. Whatever is not understood ends the proof. A uniform that is subtracted on the way,
//! such as a viewport's corner, makes it a condition that this uniform be zero.

use std::cell::{Cell, RefCell};

use rustc_hash::{FxHashMap, FxHashSet};
use spirv::{BuiltIn, Decoration, GlslStd450Op as Glsl, Op};
use vklink::spirv_reader::Instruction;

/// Bounds the work on one coordinate, and the depth of the recursion.
const MAX_STEPS: u32 = 300;
/// No image is wider or taller, so a clamp to this changes no fragment's position.
const LARGEST_COORDINATE: f32 = 65536.0;

struct Store {
    /// `None` for an index that is not constant.
    path: Vec<Option<u32>>,
    value: u32,
    place: usize,
    /// The store is outside every branch and loop.
    always: bool,
}

#[derive(Default)]
struct Module<'a> {
    /// The instruction that defines each value, and its index in the module.
    values: FxHashMap<u32, (&'a Instruction<'a>, usize)>,
    /// Every type, with its number of components if it is a vector.
    types: FxHashMap<u32, Option<u32>>,
    position: Option<u32>,
    stores: FxHashMap<u32, Vec<Store>>,
    /// Variables that something but a load or a store uses.
    escaped: FxHashSet<u32>,
    /// Each parameter's function, and its index among that function's parameters.
    parameters: FxHashMap<u32, (u32, usize)>,
    arguments: FxHashMap<u32, Vec<&'a [u32]>>,
    returned: FxHashMap<u32, Vec<u32>>,
    /// Per structure or pointer type, the types that it is made of.
    members: FxHashMap<u32, &'a [u32]>,
    /// Each member's offset in bytes, keyed by its structure's type and its index.
    offsets: FxHashMap<(u32, u32), u32>,
    steps: Cell<u32>,
    /// The uniforms that the current proof has seen subtracted from the position.
    shifts: RefCell<Vec<UniformWord>>,
}

/// A uniform variable, and an offset in it.
pub type UniformWord = (u32, u32);

/// Finds which of the image `variables` are only ever fetched from at the fragment's position. Each
/// comes with the uniform floats that must be zero for that to hold.
pub fn images(
    all: &[Instruction],
    code: &[Instruction],
    variables: &FxHashSet<u32>,
) -> FxHashMap<u32, Vec<UniformWord>> {
    if !code.iter().any(|it| it.op == Op::ImageFetch) {
        return FxHashMap::default();
    }
    let module = Module::new(all);
    let mut proved: FxHashMap<_, _> = variables.iter().map(|&id| (id, Vec::new())).collect();
    let mut loaded = FxHashMap::default();
    for &Instruction { op, operands, .. } in code {
        let others = match (op, operands) {
            (Op::Load, &[_, id, variable, ..]) if variables.contains(&variable) => {
                loaded.insert(id, variable);
                continue;
            }
            (Op::ImageFetch, &[_, _, image, coordinate, ref rest @ ..]) => {
                const OFFSETS: u32 = 0b11_1000;
                let is_own = |axis| {
                    module.steps.set(0);
                    module.is_axis(coordinate, &[axis], axis)
                };
                let is_offset = rest.first().is_some_and(|mask| mask & OFFSETS != 0);
                let (is_own, shifts) = (!is_offset && is_own(0) && is_own(1), module.shifts.take());
                let known = loaded.get(&image).and_then(|variable| proved.get_mut(variable));
                known.into_iter().for_each(|known| known.extend(&shifts));
                if is_own { &[] } else { &[image][..] }
            }
            (
                Op::ImageQuerySizeLod
                | Op::ImageQuerySize
                | Op::ImageQueryLevels
                | Op::ImageQuerySamples,
                _,
            ) => &[],
            _ => operands,
        };
        others.iter().for_each(|id| _ = proved.remove(loaded.get(id).unwrap_or(id)));
    }
    proved
}

impl<'a> Module<'a> {
    fn new(all: &'a [Instruction<'a>]) -> Self {
        let (mut module, mut merges) = (Self::default(), Vec::new());
        let (mut function, mut parameters) = (0, 0);
        let position = [Decoration::BuiltIn as u32, BuiltIn::FragCoord as u32];
        for (place, instruction @ &Instruction { op, operands, .. }) in all.iter().enumerate() {
            if let &[kind, id, ..] = operands
                && module.types.contains_key(&kind)
            {
                module.values.insert(id, (instruction, place));
            }
            match (op, operands) {
                (Op::Decorate, &[id, ref what @ ..]) if what == position => {
                    module.position = Some(id)
                }
                (Op::MemberDecorate, &[id, member, what, offset])
                    if what == Decoration::Offset as u32 =>
                {
                    module.offsets.insert((id, member), offset);
                }
                (Op::TypeStruct, &[id, ref parts @ ..])
                | (Op::TypePointer, &[id, _, ref parts @ ..]) => {
                    module.members.insert(id, parts);
                    module.types.insert(id, None);
                }
                (Op::TypeVector, &[id, _, count]) => _ = module.types.insert(id, Some(count)),
                (_, &[id, ..]) if (Op::TypeVoid..=Op::TypeFunction).contains(&op) => {
                    _ = module.types.insert(id, None)
                }
                (Op::Function, &[_, id, ..]) => (function, parameters) = (id, 0),
                (Op::FunctionParameter, &[_, id]) => {
                    module.parameters.insert(id, (function, parameters));
                    parameters += 1;
                }
                (Op::SelectionMerge | Op::LoopMerge, &[label, ..]) => merges.push(label),
                (Op::Label, &[label]) => _ = merges.pop_if(|merge| *merge == label),
                (Op::ReturnValue, &[value]) => {
                    module.returned.entry(function).or_default().push(value)
                }
                (Op::Store, &[pointer, value, ..]) => {
                    let (variable, path) = module.pointee(pointer);
                    let store = Store { path, value, place, always: merges.is_empty() };
                    module.stores.entry(variable).or_default().push(store);
                }
                (Op::FunctionCall, &[_, _, callee, ref arguments @ ..]) => {
                    module.arguments.entry(callee).or_default().push(arguments);
                    module.let_escape(arguments);
                }
                (Op::ExtInst, &[_, _, _, _, ref arguments @ ..]) => module.let_escape(arguments),
                (
                    Op::CopyMemory
                    | Op::CopyObject
                    | Op::InBoundsAccessChain
                    | Op::Select
                    | Op::Phi,
                    _,
                ) => module.let_escape(operands),
                _ => {}
            }
        }
        module
    }

    fn let_escape(&mut self, ids: &[u32]) {
        ids.iter().for_each(|&id| _ = self.escaped.insert(self.pointee(id).0));
    }

    fn parts(&self, id: u32) -> (Op, &'a [u32]) {
        self.values.get(&id).map_or((Op::Nop, &[]), |(it, _)| (it.op, &it.operands[2..]))
    }

    /// A scalar constant's bits, or those of a constant vector's component.
    fn constant(&self, id: u32, path: &[u32]) -> Option<u32> {
        match (self.parts(id), path) {
            ((Op::Constant, &[bits]), _) => Some(bits),
            ((Op::ConstantComposite, parts), &[at]) => self.constant(*parts.get(at as usize)?, &[]),
            _ => None,
        }
    }

    fn components(&self, id: u32) -> Option<u32> {
        *self.types.get(&self.values.get(&id)?.0.operands[0])?
    }

    /// The variable that a pointer leads into, and the way there.
    fn pointee(&self, mut pointer: u32) -> (u32, Vec<Option<u32>>) {
        let mut path = Vec::new();
        while let (Op::AccessChain, &[base, ref indices @ ..]) = self.parts(pointer)
            && path.len() < MAX_STEPS as usize
            && !indices.is_empty()
        {
            path.splice(..0, indices.iter().map(|&index| self.constant(index, &[])));
            pointer = base;
        }
        (pointer, path)
    }

    /// Whether the scalar at `path` in a value is this axis of the fragment's position, whole or not.
    fn is_axis(&self, id: u32, path: &[u32], axis: u32) -> bool {
        if self.steps.replace(self.steps.get() + 1) > MAX_STEPS {
            return false;
        }
        let same = |id| self.is_axis(id, path, axis);
        match (self.parts(id), path) {
            (
                (Op::ConvertFToS | Op::ConvertFToU | Op::ConvertSToF | Op::ConvertUToF, &[value]),
                _,
            ) => same(value),
            ((Op::FSub, &[value, shift]), _) => {
                let word = self.uniform_word(shift, path).filter(|_| same(value));
                word.map(|word| self.shifts.borrow_mut().push(word)).is_some()
            }
            ((Op::Bitcast, &[value]), _) => {
                matches!(self.parts(value).0, Op::ConvertFToS | Op::ConvertFToU) && same(value)
            }
            ((Op::ExtInst, &[_, function, value, ref rest @ ..]), _) => {
                self.keeps_coordinates(function, rest, path) && same(value)
            }
            ((Op::CompositeExtract, &[whole, ref indices @ ..]), _) => {
                self.is_axis(whole, &[indices, path].concat(), axis)
            }
            ((Op::VectorShuffle, &[first, second, ref picks @ ..]), &[at]) => {
                picks.get(at as usize).is_some_and(|&at| self.is_in_row(&[first, second], at, axis))
            }
            ((Op::CompositeConstruct, parts), &[at]) if self.components(id).is_some() => {
                self.is_in_row(parts, at, axis)
            }
            ((Op::CompositeConstruct, parts), &[at, ref rest @ ..]) => {
                parts.get(at as usize).is_some_and(|&part| self.is_axis(part, rest, axis))
            }
            ((Op::Load, &[pointer, ..]), _) => {
                self.is_stored(pointer, self.values[&id].1, path, axis)
            }
            ((Op::FunctionCall, &[callee, ..]), _) => {
                self.returned.get(&callee).is_some_and(|values| values.iter().copied().all(same))
            }
            ((Op::FunctionParameter, _), _) => {
                self.parameters.get(&id).is_some_and(|(function, at)| {
                    let mut calls = self.arguments.get(function).into_iter().flatten();
                    calls.all(|arguments| arguments.get(*at).copied().is_some_and(same))
                })
            }
            _ => false,
        }
    }

    /// Where the float at `path` in a value was loaded from, if that is a uniform.
    fn uniform_word(&self, id: u32, path: &[u32]) -> Option<UniformWord> {
        if self.steps.replace(self.steps.get() + 1) > MAX_STEPS {
            return None;
        }
        let (variable, start) = match (self.parts(id), path) {
            ((Op::CompositeExtract, &[whole, ref indices @ ..]), _) => {
                return self.uniform_word(whole, &[indices, path].concat());
            }
            ((Op::VectorShuffle, &[first, second, ref picks @ ..]), &[at]) if first == second => {
                return self
                    .uniform_word(first, &[picks.get(at as usize)? % self.components(first)?]);
            }
            ((Op::Load, &[pointer, ..]), _) => self.pointee(pointer),
            _ => return None,
        };
        let (&[pointer, _, class], Op::Variable) =
            (self.values.get(&variable)?.0.operands, self.parts(variable).0)
        else {
            return None;
        };
        let (mut kind, mut offset) = (*self.members.get(&pointer)?.first()?, 0_u32);
        for at in start.into_iter().chain(path.iter().copied().map(Some)) {
            let (at, members) = (at?, self.members.get(&kind));
            (kind, offset) = match members {
                Some(all) => {
                    (*all.get(at as usize)?, offset.checked_add(*self.offsets.get(&(kind, at))?)?)
                }
                None => (
                    0,
                    offset.checked_add(
                        4 * self
                            .types
                            .get(&kind)?
                            .filter(|&count| at < count.min(4))
                            .and(Some(at))?,
                    )?,
                ),
            };
        }
        (class == spirv::StorageClass::Uniform as u32).then_some((variable, offset))
    }

    /// As [`is_axis`](Self::is_axis), for a component of scalars and vectors that are laid end to end.
    fn is_in_row(&self, parts: &[u32], mut at: u32, axis: u32) -> bool {
        for &part in parts {
            match self.components(part) {
                None if at == 0 => return self.is_axis(part, &[], axis),
                Some(count) if at < count => return self.is_axis(part, &[at], axis),
                count => at -= count.unwrap_or(1),
            }
        }
        false
    }

    /// Rounding down, and the clamp that naga puts before a conversion.
    fn keeps_coordinates(&self, function: u32, arguments: &[u32], path: &[u32]) -> bool {
        let float = |id| self.constant(id, path).map(f32::from_bits);
        match (Glsl::from_u32(function), arguments) {
            (Some(Glsl::Floor | Glsl::Trunc), _) => true,
            (Some(Glsl::FClamp), &[low, high]) => float(low)
                .zip(float(high))
                .is_some_and(|(low, high)| low <= 0.0 && high >= LARGEST_COORDINATE),
            _ => false,
        }
    }

    fn is_stored(&self, pointer: u32, place: usize, path: &[u32], axis: u32) -> bool {
        let (variable, start) = self.pointee(pointer);
        let Some(start) = start.into_iter().collect::<Option<Vec<_>>>() else { return false };
        let path = [&start, path].concat();
        if Some(variable) == self.position {
            return path == [axis];
        }
        let local = spirv::StorageClass::Function as u32;
        let is_local =
            matches!(self.parts(variable), (Op::Variable, &[class, ..]) if class == local);
        let may_reach =
            |store: &&Store| store.path.iter().zip(&path).all(|(a, b)| a.is_none_or(|a| a == *b));
        let mut stores = self.stores.get(&variable).into_iter().flatten().filter(may_reach);
        let holds_axis = |store: &Store| {
            let rest = path.get(store.path.len()..).filter(|_| !store.path.contains(&None));
            rest.is_some_and(|rest| self.is_axis(store.value, rest, axis))
        };
        is_local
            && !self.escaped.contains(&variable)
            && stores.clone().any(|store| store.always && store.place < place)
            && stores.all(holds_axis)
    }
}
