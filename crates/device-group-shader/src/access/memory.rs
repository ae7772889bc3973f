//! Following pointers and images, and noting each access to a binding.

use spirv::{ImageOperands, Op};
use vklink::spirv_reader::Instruction;

use super::{
    arithmetic::apply,
    declarations::Declarations,
    expression::{BindingSlot, Input, Kind, Operator, Term},
    pattern::{AccessPattern, Cases, Element, Location, MemoryAccess},
    value::{Pointer, Value},
};

/// A shader with more accesses to one binding than this may reach any of it.
const MAX_ACCESSES: usize = 256;

/// What is known at one point of the shader.
#[derive(Clone)]
pub struct State {
    /// The cases in which an invocation may get to this point.
    pub cases: Cases,
    /// For each writable binding, the cases in which it may get here without having stored there.
    pub unwritten: Vec<Cases>,
    pub variables: Vec<Value>,
}

impl State {
    pub fn only(&self, cases: Cases) -> Self {
        let unwritten = self.unwritten.iter().map(|it| it & cases).collect();
        Self { cases: self.cases & cases, unwritten, variables: self.variables.clone() }
    }

    pub fn join(&mut self, other: &Self) {
        self.unwritten.iter_mut().zip(&other.unwritten).for_each(|(own, other)| *own |= other);
        for (own, theirs) in self.variables.iter_mut().zip(&other.variables) {
            *own = own.merged([self.cases, other.cases], theirs);
        }
        self.cases |= other.cases;
    }
}

pub struct Memory<'a> {
    pub module: &'a Declarations<'a>,
    /// All that has been found so far.
    pub pattern: AccessPattern,
}

impl Memory<'_> {
    pub fn descend(&self, pointer: Pointer, index: Value) -> Pointer {
        let member = |kind, offset: u32| {
            let (kind, start) = self.module.part(kind, index.constant()?)?;
            Some((kind, offset.checked_add(start)?))
        };
        match pointer {
            Pointer::Local(variable, path) => {
                Pointer::Local(variable, [path, vec![index]].concat())
            }
            Pointer::Uniform(source, kind, offset) => member(kind, offset)
                .map_or(Pointer::Untracked, |it| Pointer::Uniform(source, it.0, it.1)),
            Pointer::Storage(slot, kind, start) => match self.module.elements(kind) {
                Some((element, stride)) => {
                    let (index, is_whole) =
                        (index.expression(), self.module.stored_bytes(element) == stride);
                    Pointer::Element(slot, Element { index, start, stride, is_whole })
                }
                None => member(kind, start)
                    .map_or(Pointer::Within(slot), |it| Pointer::Storage(slot, it.0, it.1)),
            },
            Pointer::Element(slot, element) => {
                Pointer::Element(slot, Element { is_whole: false, ..element })
            }
            other => other,
        }
    }

    pub fn length(&self, buffer: Value, member: u32) -> Option<Value> {
        let Value::Pointer(pointer) = buffer else { return None };
        let Pointer::Storage(slot, kind, 0) = *pointer else { return None };
        let (array, start) = self.module.member(kind, member)?;
        let size = Term::Input(Input::BufferSize(slot)).into();
        let bytes = apply(Operator::Subtract(Kind::Signed), [&size, &start.into()]);
        Some(apply(
            Operator::Divide(Kind::Unsigned),
            [&bytes, &self.module.elements(array)?.1.into()],
        ))
    }

    pub fn load(&mut self, pointer: Value, state: &mut State) -> Value {
        let Value::Pointer(pointer) = pointer else { return Value::Unknown };
        match *pointer {
            Pointer::Local(variable, ref path) => {
                return state.variables[variable].at(path);
            }
            Pointer::Uniform(source, kind, offset) => {
                return self.module.filled(kind, offset, 0, &|at, is_float| {
                    let bits = Term::Input(Input::Word(source, at)).into();
                    if is_float { apply(Operator::FloatBits, [&bits]) } else { bits }
                });
            }
            Pointer::Image(slot) => return Value::Image(slot, None),
            Pointer::Sampler(slot) => return Value::Sampler(slot),
            _ => self.note_memory(state, &pointer, false),
        }
        Value::Unknown
    }

    pub fn store(&mut self, pointer: Value, value: Value, state: &mut State) -> Option<()> {
        let Value::Pointer(pointer) = pointer else { return None };
        if value.is_reference() {
            return None;
        }
        match *pointer {
            Pointer::Local(at, ref path) => {
                state.variables[at] = state.variables[at].replacing(path, value)
            }
            _ => self.note_memory(state, &pointer, true),
        }
        Some(())
    }

    fn note_memory(&mut self, state: &mut State, pointer: &Pointer, is_store: bool) {
        match *pointer {
            Pointer::Element(slot, ref it) => {
                self.note(state, slot, Location::Element(it.clone()), is_store)
            }
            Pointer::Storage(slot, ..) | Pointer::Within(slot) | Pointer::Image(slot) => {
                self.note(state, slot, Location::Anywhere, is_store)
            }
            _ => {}
        }
    }

    /// The result of an instruction on an image, if it is one that is followed.
    pub fn use_image(
        &mut self,
        &Instruction { op, operands, .. }: &Instruction,
        value: &dyn Fn(u32) -> Value,
        state: &mut State,
    ) -> Option<Value> {
        use Op::*;
        let (image, at, extras) = match (op, operands) {
            (SampledImage, &[_, _, image, sampler]) => {
                let (Value::Image(image, _), Value::Sampler(sampler)) =
                    (value(image), value(sampler))
                else {
                    return None;
                };
                return Some(Value::Image(image, Some(sampler)));
            }
            (ImageQuerySize | ImageQuerySizeLod, &[kind, _, image, ref level @ ..]) => {
                let is_first = level.iter().all(|&level| value(level).constant() == Some(0));
                let (Value::Image(slot, _), true) = (value(image), is_first) else {
                    return Some(Value::Unknown);
                };
                let axes = 0..self.module.components(kind)?.min(3) as usize;
                return Some(
                    axes.map(|axis| Term::Input(Input::ImageSize(slot, axis)).into()).collect(),
                );
            }
            (ImageQueryLevels | ImageQuerySamples, _) => return Some(Value::Unknown),
            (ImageWrite, &[image, at, _]) => (image, at, &[][..]),
            (
                ImageRead | ImageFetch | ImageSampleImplicitLod | ImageSampleExplicitLod,
                &[_, _, image, at, ref extras @ ..],
            )
            | (
                ImageSampleDrefImplicitLod
                | ImageSampleDrefExplicitLod
                | ImageGather
                | ImageDrefGather,
                &[_, _, image, at, _, ref extras @ ..],
            ) => (image, at, extras),
            _ => return None,
        };
        let (Value::Image(slot, sampler), at) = (value(image), value(at)) else { return None };
        let pair = |vector: &Value| [0, 1].map(|axis| vector.part(axis).expression());
        let location = match (sampler, texel_offset(extras)) {
            (Some(sampler), Some(offset)) => {
                let offset = offset.map_or_else(|| Value::from_iter([0.into(), 0.into()]), value);
                Location::Sample { at: pair(&at), offset: pair(&offset), sampler }
            }
            (None, Some(None)) => {
                let is_flat = matches!(&at, Value::Composite(parts) if parts.len() == 2);
                let ([x, y], z) = (pair(&at), if is_flat { 0.into() } else { at.part(2) });
                Location::Texel([x, y, z.expression()])
            }
            _ => Location::Anywhere,
        };
        self.note(state, slot, location, op == ImageWrite);
        Some(Value::Unknown)
    }

    /// Notes that anything may be done with a value.
    pub fn give_up_on(&mut self, value: &Value, state: &mut State) {
        match value {
            &Value::Image(slot, _) => self.note(state, slot, Location::Anywhere, true),
            Value::Pointer(pointer) => match **pointer {
                Pointer::Local(variable, _) => state.variables[variable] = Value::Unknown,
                Pointer::Element(slot, _) => self.note(state, slot, Location::Anywhere, true),
                _ => self.note_memory(state, pointer, true),
            },
            _ => {}
        }
    }

    pub fn note(
        &mut self,
        state: &mut State,
        slot: BindingSlot,
        location: Location,
        is_store: bool,
    ) {
        let is_whole = matches!(
            location,
            Location::Texel(_) | Location::Element(Element { is_whole: true, .. })
        );
        let written =
            self.module.writable.iter().zip(&mut state.unwritten).filter(|it| *it.0 == slot);
        written.filter(|_| is_store && is_whole).for_each(|(_, cases)| *cases = 0);
        let known = self.pattern.accesses.entry(slot).or_default();
        let location = if known.len() < MAX_ACCESSES { location } else { Location::Anywhere };
        match known.iter_mut().find(|it| (&it.location, it.is_store) == (&location, is_store)) {
            Some(access) => access.cases |= state.cases,
            None => known.push(MemoryAccess { location, is_store, cases: state.cases }),
        }
    }
}

/// The id of the constant offset among an instruction's image operands, if it has one. `None` for any other offset.
fn texel_offset(extras: &[u32]) -> Option<Option<u32>> {
    let Some((&mask, ids)) = extras.split_first() else { return Some(None) };
    let has = |flag| usize::from(ImageOperands::from_bits_retain(mask).intersects(flag));
    let before = has(ImageOperands::BIAS) + has(ImageOperands::LOD) + 2 * has(ImageOperands::GRAD);
    match (
        has(ImageOperands::CONST_OFFSET),
        has(ImageOperands::OFFSET | ImageOperands::CONST_OFFSETS | ImageOperands::OFFSETS),
    ) {
        (0, 0) => Some(None),
        (_, 0) => ids.get(before).copied().map(Some),
        _ => None,
    }
}
