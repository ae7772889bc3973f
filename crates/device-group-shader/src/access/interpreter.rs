//! Symbolic execution of a compute shader.
//!
//! Each block is run once, with what is known on all the paths that lead to it. A loop's head forgets every
//! variable that is written from there on, so that one pass through a loop stands for all.

use rustc_hash::{FxHashMap, FxHashSet};
use spirv::Op;
use vklink::spirv_reader::Instruction;

use super::{
    arithmetic,
    declarations::{Declarations, ids},
    pattern::{AccessPattern, Cases, Element, Location, MemoryAccess},
    term::{BindingSlot, Input, Operator, Term},
    value::{Pointer, Value},
};

/// Past this many instructions, calls are no longer followed.
const MAX_STEPS: usize = 50_000;
const MAX_CALL_DEPTH: u32 = 24;
/// A function this short may give a size or an index, whatever its arguments.
const SHORT_FUNCTION: usize = 40;

/// What is known at one point of the shader.
#[derive(Clone)]
struct State {
    /// The cases in which an invocation may get to this point.
    cases: Cases,
    /// For each writable binding, the cases in which it may get here without having stored there.
    unwritten: Vec<Cases>,
    variables: Vec<Value>,
}

impl State {
    fn only(&self, cases: Cases) -> Self {
        let unwritten = self.unwritten.iter().map(|it| it & cases).collect();
        Self { cases: self.cases & cases, unwritten, variables: self.variables.clone() }
    }

    fn join(&mut self, other: &Self) {
        self.unwritten.iter_mut().zip(&other.unwritten).for_each(|(own, other)| *own |= other);
        for (own, theirs) in self.variables.iter_mut().zip(&other.variables) {
            *own = own.merged(self.cases, theirs, other.cases);
        }
        self.cases |= other.cases;
    }
}

/// One call of a function.
#[derive(Default)]
struct Frame {
    values: FxHashMap<u32, Value>,
    /// The type of each of `values`.
    kinds: FxHashMap<u32, u32>,
    /// The state on entry to each block that a branch leads to and that has yet to run, by its
    /// label.
    waiting: FxHashMap<u32, State>,
    /// The blocks that have been passed, and whether each heads a loop.
    passed: FxHashMap<u32, bool>,
    returned: Option<(State, Value)>,
}

struct Interpreter<'a> {
    module: &'a Declarations<'a>,
    pattern: AccessPattern,
    bindings: FxHashMap<u32, FxHashSet<BindingSlot>>,
    steps: usize,
    depth: u32,
}

/// `None` if the module is not a compute shader, or its control flow or a store cannot be followed.
pub fn interpret(all: &[Instruction]) -> Option<AccessPattern> {
    let module = &Declarations::of(all)?;
    let pattern =
        AccessPattern { workgroup_size: module.workgroup_size, ..AccessPattern::default() };
    let mut this =
        Interpreter { module, pattern, bindings: FxHashMap::default(), steps: 0, depth: 0 };
    let unwritten = vec![Cases::MAX; module.writable.len()];
    let mut state = State { cases: Cases::MAX, unwritten, variables: module.inputs.clone() };
    module
        .arrays
        .iter()
        .for_each(|&slot| this.note_access(&mut state, slot, Location::Anywhere, true));
    this.run(module.functions.get(&module.entry)?, Vec::new(), &mut state)?;
    this.pattern.unwritten = module.writable.iter().copied().zip(state.unwritten).collect();
    Some(this.pattern)
}

impl Interpreter<'_> {
    /// Runs a function, and gives what it returns.
    fn run(
        &mut self,
        code: &[Instruction],
        arguments: Vec<Value>,
        state: &mut State,
    ) -> Option<Value> {
        let (mut frame, outer_variables) = (Frame::default(), state.variables.len());
        let first_block = code.iter().position(|it| it.op == Op::Label)?;
        let parameters = code[..first_block].iter().filter(|it| it.op == Op::FunctionParameter);
        for (parameter, value) in parameters.zip(arguments) {
            frame.define(parameter.operands, value);
        }
        frame.waiting.insert(*code[first_block].operands.first()?, state.clone());
        let mut rest = &code[first_block..];
        while let [Instruction { op: Op::Label, operands: [label], .. }, after @ ..] = rest {
            let length =
                after.iter().position(|it| matches!(it.op, Op::Label | Op::FunctionEnd))?;
            let (end, body) = after[..length].split_last()?;
            let heads_loop = body.iter().any(|it| it.op == Op::LoopMerge);
            frame.passed.insert(*label, heads_loop);
            if let Some(mut state) = frame.waiting.remove(label) {
                if heads_loop {
                    forget_written(code, after, &frame, &mut state);
                }
                self.steps += length;
                body.iter().try_for_each(|it| self.step(it, &mut frame, &mut state))?;
                self.branch(end, &mut frame, state)?;
            }
            rest = &after[length..];
        }
        let (end, value) = frame.returned?;
        *state = end;
        state.variables.truncate(outer_variables);
        Some(value)
    }

    fn branch(&self, end: &Instruction, frame: &mut Frame, state: State) -> Option<()> {
        match (end.op, end.operands) {
            (Op::Branch, &[label]) => frame.go_to(label, state),
            (Op::BranchConditional, &[condition, then, otherwise, ..]) => {
                let (yes, no) = self.value(frame, condition).cases();
                frame.go_to(then, state.only(yes))?;
                frame.go_to(otherwise, state.only(no))
            }
            // WGSL's selectors have 32 bits, so labels and literals take turns.
            (Op::Switch, &[selector, ref rest @ ..]) => {
                let kind = frame.kinds.get(&selector).map(|&kind| self.module.kind(kind).1);
                (kind.is_none_or(|it| it.first() == Some(&32))).then_some(())?;
                rest.iter().step_by(2).try_for_each(|&label| frame.go_to(label, state.clone()))
            }
            (Op::Return | Op::ReturnValue, _) => {
                let value =
                    end.operands.first().map(|&id| self.value(frame, id)).unwrap_or_default();
                // Where two resources met, neither would be known to be touched.
                (!matches!(value, Value::Image(_) | Value::Pointer(_))).then_some(())?;
                let (all, known) =
                    frame.returned.get_or_insert_with(|| (state.clone(), value.clone()));
                *known = known.merged(all.cases, &value, state.cases);
                all.join(&state);
                Some(())
            }
            (Op::Unreachable, _) => Some(()),
            _ => None,
        }
    }

    fn value(&self, frame: &Frame, id: u32) -> Value {
        frame.values.get(&id).or(self.module.globals.get(&id)).cloned().unwrap_or_default()
    }

    fn step(
        &mut self,
        instruction: &Instruction,
        frame: &mut Frame,
        state: &mut State,
    ) -> Option<()> {
        let &Instruction { op, operands, .. } = instruction;
        let value = |id| self.value(frame, id);
        let result = match (op, operands) {
            (Op::SelectionMerge | Op::LoopMerge, _) => return Some(()),
            (Op::Store, &[pointer, stored, ..]) => {
                return self.store(value(pointer), value(stored), state);
            }
            (Op::ImageWrite, &[image, at, _]) => {
                self.note_texel(state, value(image), value(at), true);
                return Some(());
            }
            (Op::Variable, &[kind, _, _, ref initial @ ..]) => {
                let unknown =
                    || self.module.filled(self.module.pointee(kind), 0, 0, &|_| Value::Unknown);
                state.variables.push(initial.first().map_or_else(unknown, |&id| value(id)));
                Pointer::Local(state.variables.len() - 1, Vec::new()).into()
            }
            (Op::Load, &[_, _, pointer, ..]) => self.load(value(pointer), state),
            (Op::AccessChain | Op::InBoundsAccessChain, &[_, _, base, ref indices @ ..]) => {
                match value(base) {
                    Value::Pointer(base) => indices
                        .iter()
                        .fold((*base).clone(), |it, &at| self.descend(it, &value(at)))
                        .into(),
                    _ => Value::Unknown,
                }
            }
            (Op::ImageRead | Op::ImageFetch, &[_, _, image, at, ref rest @ ..]) => {
                const OFFSETS: u32 = 0b11_1000;
                let is_offset = rest.first().is_some_and(|mask| mask & OFFSETS != 0);
                let at = if is_offset { Value::Unknown } else { value(at) };
                self.note_texel(state, value(image), at, false);
                Value::Unknown
            }
            (Op::ImageQuerySize | Op::ImageQuerySizeLod, &[kind, _, image, ref level @ ..]) => {
                let is_first = level.iter().all(|&level| value(level).constant() == Some(0));
                match value(image) {
                    Value::Image(slot) if is_first && self.module.components(kind) == Some(2) => (0
                        ..2)
                        .map(|axis| Term::Input(Input::ImageSize(slot, axis)).into())
                        .collect(),
                    _ => Value::Unknown,
                }
            }
            (Op::ImageQueryLevels | Op::ImageQuerySamples, _) => Value::Unknown,
            (Op::ArrayLength, &[_, _, buffer, member]) => {
                self.length(value(buffer), member).unwrap_or_default()
            }
            (Op::FunctionCall, &[_, _, callee, ref arguments @ ..]) => {
                self.call(callee, arguments.iter().map(|&id| value(id)).collect(), state)?
            }
            _ => self.compute(instruction, frame).unwrap_or_else(|| {
                ids(instruction)
                    .iter()
                    .for_each(|&id| self.give_up_on(&self.value(frame, id), state));
                Value::Unknown
            }),
        };
        if operands.first().is_some_and(|&kind| self.module.is_type(kind)) {
            frame.define(operands, result);
        }
        Some(())
    }

    /// `None` for an instruction that is not followed.
    fn compute(
        &mut self,
        &Instruction { op, operands, .. }: &Instruction,
        frame: &Frame,
    ) -> Option<Value> {
        let (&[kind, _], operands) = operands.split_first_chunk()?;
        let (module, comparisons) = (self.module, &mut self.pattern.comparisons);
        let value =
            |id: &u32| frame.values.get(id).or(module.globals.get(id)).cloned().unwrap_or_default();
        let components =
            |id: &u32| match (value(id), frame.kinds.get(id).and_then(|&it| module.components(it)))
            {
                (Value::Composite(parts), _) => parts.to_vec(),
                (_, Some(count)) => vec![Value::Unknown; count as usize],
                (scalar, None) => vec![scalar],
            };
        let each = |ids: &[u32], operation: &mut dyn FnMut(&[Value]) -> Option<Value>| {
            let all: Vec<_> = ids.iter().map(value).collect();
            (!all.iter().any(|it| matches!(it, Value::Image(_) | Value::Pointer(_))))
                .then_some(())?;
            let Some(count) = module.components(kind) else { return operation(&all) };
            (0..count)
                .map(|at| operation(&Vec::from_iter(all.iter().map(|it| it.part(Some(at))))))
                .collect()
        };
        let path = |indices: &[u32]| Vec::from_iter(indices.iter().copied().map(Some));
        Some(match (op, operands) {
            (Op::CopyObject, [it]) if module.kind(kind).0 != Op::TypePointer => value(it),
            (Op::Bitcast, [it]) => each(&[*it], &mut |it| {
                let scalar = module.member(kind, 0).map_or(kind, |it| it.0);
                (module.stored_bytes(scalar) == 4).then(|| it[0].clone())
            })?,
            (Op::CompositeExtract, [whole, indices @ ..]) => value(whole).at(path(indices)),
            (Op::CompositeInsert, [part, whole, indices @ ..]) => {
                value(whole).replacing(&path(indices), value(part))
            }
            (Op::CompositeConstruct, parts) => match module.components(kind) {
                Some(count) => {
                    let all: Vec<_> = parts.iter().flat_map(components).collect();
                    if all.len() == count as usize {
                        Value::Composite(all.into())
                    } else {
                        Value::Unknown
                    }
                }
                None => parts.iter().map(value).collect(),
            },
            (Op::VectorShuffle, [first, second, picks @ ..]) => {
                // A vector has two components at least, so one is a vector of unknown length.
                let first = Some(components(first)).filter(|it| it.len() > 1)?;
                let both = Value::from_iter(first.into_iter().chain(components(second)));
                picks.iter().map(|&at| both.part(Some(at))).collect()
            }
            (Op::Any | Op::All, [vector]) => arithmetic::reduce(op, &value(vector)),
            (Op::ExtInst, &[set, function, ref arguments @ ..]) if Some(set) == module.glsl => {
                each(arguments, &mut |it| arithmetic::of_function(function, it))?
            }
            _ => each(operands, &mut |it| arithmetic::of_components(op, it, comparisons))?,
        })
    }

    fn call(&mut self, callee: u32, arguments: Vec<Value>, state: &mut State) -> Option<Value> {
        let (module, code) = (self.module, *self.module.functions.get(&callee)?);
        let bindings =
            self.bindings.entry(callee).or_insert_with(|| module.bindings_of(callee)).clone();
        let is_symbolic = |it: &Value| match it {
            Value::Pointer(pointer) if let Pointer::Local(at, _) = **pointer => {
                state.variables[at].is_symbolic()
            }
            _ => it.is_symbolic(),
        };
        let matters = code.len() <= SHORT_FUNCTION
            || arguments.iter().any(is_symbolic)
            || module.writable.iter().any(|slot| bindings.contains(slot));
        if matters && self.steps < MAX_STEPS && self.depth < MAX_CALL_DEPTH {
            self.depth += 1;
            let returned = self.run(code, arguments, state);
            self.depth -= 1;
            return returned;
        }
        arguments.iter().for_each(|argument| self.give_up_on(argument, state));
        bindings
            .into_iter()
            .for_each(|slot| self.note_access(state, slot, Location::Anywhere, true));
        Some(Value::Unknown)
    }

    fn descend(&self, pointer: Pointer, index: &Value) -> Pointer {
        let member = |kind, offset: u32| {
            let (kind, start) = self.module.member(kind, index.constant()?)?;
            Some((kind, offset.checked_add(start)?))
        };
        match pointer {
            Pointer::Local(variable, path) => {
                Pointer::Local(variable, [path, vec![index.constant()]].concat())
            }
            Pointer::Uniform(source, kind, offset) => member(kind, offset)
                .map_or(Pointer::Untracked, |it| Pointer::Uniform(source, it.0, it.1)),
            Pointer::Storage(slot, kind, start) => match self.module.elements(kind) {
                Some((element, stride)) => {
                    let (index, is_whole) =
                        (index.index().cloned(), self.module.stored_bytes(element) == stride);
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

    fn length(&self, buffer: Value, member: u32) -> Option<Value> {
        let Value::Pointer(pointer) = buffer else { return None };
        let Pointer::Storage(slot, kind, 0) = *pointer else { return None };
        let (array, start) = self.module.member(kind, member)?;
        let bytes = Term::Input(Input::BufferSize(slot))
            .with(Operator::Subtract, &Term::Constant(start))?;
        bytes
            .with(Operator::Divide, &Term::Constant(self.module.elements(array)?.1))
            .map(Value::from)
    }

    fn load(&mut self, pointer: Value, state: &mut State) -> Value {
        let Value::Pointer(pointer) = pointer else { return Value::Unknown };
        match *pointer {
            Pointer::Local(variable, ref path) => {
                return state.variables[variable].at(path.iter().copied());
            }
            Pointer::Uniform(source, kind, offset) => {
                return self
                    .module
                    .filled(kind, offset, 0, &|at| Term::Input(Input::Word(source, at)).into());
            }
            Pointer::Image(slot) => return Value::Image(slot),
            _ => self.note_memory(state, &pointer, false),
        }
        Value::Unknown
    }

    fn store(&mut self, pointer: Value, value: Value, state: &mut State) -> Option<()> {
        let Value::Pointer(pointer) = pointer else { return None };
        if matches!(value, Value::Image(_) | Value::Pointer(_)) {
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
                self.note_access(state, slot, Location::Element(it.clone()), is_store)
            }
            Pointer::Storage(slot, ..) | Pointer::Within(slot) | Pointer::Image(slot) => {
                self.note_access(state, slot, Location::Anywhere, is_store)
            }
            _ => {}
        }
    }

    fn note_texel(&mut self, state: &mut State, image: Value, at: Value, is_store: bool) {
        let Value::Image(slot) = image else { return };
        let location = match &at {
            Value::Composite(parts) if let [Value::Number(x), Value::Number(y)] = &parts[..] => {
                Location::Texel([(**x).clone(), (**y).clone()])
            }
            _ => Location::Anywhere,
        };
        self.note_access(state, slot, location, is_store)
    }

    /// Notes that anything may be done with a value.
    fn give_up_on(&mut self, value: &Value, state: &mut State) {
        match value {
            &Value::Image(slot) => self.note_access(state, slot, Location::Anywhere, true),
            Value::Pointer(pointer) => match **pointer {
                Pointer::Local(variable, _) => state.variables[variable] = Value::Unknown,
                Pointer::Element(slot, _) => {
                    self.note_access(state, slot, Location::Anywhere, true)
                }
                _ => self.note_memory(state, pointer, true),
            },
            _ => {}
        }
    }

    fn note_access(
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
        match known.iter_mut().find(|it| (&it.location, it.is_store) == (&location, is_store)) {
            Some(access) => access.cases |= state.cases,
            None => known.push(MemoryAccess { location, is_store, cases: state.cases }),
        }
    }
}

impl Frame {
    /// Gives a value to an instruction's result. `operands` start with that result's type and id.
    fn define(&mut self, operands: &[u32], value: Value) {
        if let &[kind, id, ..] = operands {
            self.kinds.insert(id, kind);
            self.values.insert(id, value);
        }
    }

    /// `None` for a branch back to a block that heads no loop.
    fn go_to(&mut self, label: u32, state: State) -> Option<()> {
        if let Some(&heads_loop) = self.passed.get(&label) {
            return heads_loop.then_some(());
        }
        self.waiting.entry(label).and_modify(|known| known.join(&state)).or_insert(state);
        Some(())
    }
}

/// Forgets each variable that `rest`, the end of `function`, does more with than load.
fn forget_written(
    function: &[Instruction],
    rest: &[Instruction],
    frame: &Frame,
    state: &mut State,
) {
    let is_chain = |it: &&Instruction| matches!(it.op, Op::AccessChain | Op::InBoundsAccessChain);
    let mut roots = FxHashMap::<u32, u32>::default();
    for chain in function.iter().filter(is_chain) {
        if let &[_, id, base, ..] = chain.operands {
            roots.insert(id, roots.get(&base).copied().unwrap_or(base));
        }
    }
    for id in rest.iter().filter(|it| it.op != Op::Load && !is_chain(it)).flat_map(ids) {
        if let Some(Value::Pointer(pointer)) = frame.values.get(roots.get(id).unwrap_or(id))
            && let Pointer::Local(variable, _) = **pointer
        {
            state.variables[variable] = Value::Unknown;
        }
    }
}
