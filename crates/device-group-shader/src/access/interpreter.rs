//! Symbolic execution of a shader.
//!
//! Each block is run once, with what is known on all the paths that lead to it.

use rustc_hash::{FxHashMap, FxHashSet};
use spirv::Op;
use vklink::spirv_reader::Instruction;

use super::{
    arithmetic,
    declarations::{Declarations, ids},
    expression::BindingSlot,
    loops,
    memory::{Memory, State},
    pattern::{AccessPattern, Cases, Location},
    value::{Pointer, Value},
};

/// Past this many instructions, calls are no longer followed. Past half as many, only those that reach memory are.
const MAX_STEPS: usize = 50_000;
const MAX_CALL_DEPTH: u32 = 24;
/// A function this short may give a size or an index, whatever its arguments.
const SHORT_FUNCTION: usize = 40;

/// One call of a function.
#[derive(Default)]
struct Frame {
    values: FxHashMap<u32, Value>,
    /// The type of each of `values`.
    kinds: FxHashMap<u32, u32>,
    /// The state on entry to each block that a branch leads to and that has yet to run, by its
    /// label.
    waiting: FxHashMap<u32, State>,
    passed: FxHashSet<u32>,
    /// By the label of each loop's head.
    loops: FxHashMap<u32, Loop>,
    returned: Option<(State, Value)>,
}

struct Loop {
    /// The label of the block that follows it.
    merge: u32,
    /// The variables that it writes, each with its value at the start of a round.
    variables: Vec<(usize, Value)>,
}

struct Interpreter<'a> {
    module: &'a Declarations<'a>,
    memory: Memory<'a>,
    bindings: FxHashMap<u32, FxHashSet<BindingSlot>>,
    steps: usize,
    depth: u32,
}

/// `None` if the module does not have exactly one shader, or its control flow or a store cannot be followed.
pub fn interpret(module: &Declarations) -> Option<AccessPattern> {
    let pattern =
        AccessPattern { workgroup_size: module.workgroup_size, ..AccessPattern::default() };
    let (memory, bindings) = (Memory { module, pattern }, FxHashMap::default());
    let mut this = Interpreter { module, memory, bindings, steps: 0, depth: 0 };
    let unwritten = vec![Cases::MAX; module.writable.len()];
    let mut state = State { cases: Cases::MAX, unwritten, variables: module.interface.clone() };
    for &slot in &module.unfollowed {
        this.memory.note(&mut state, slot, Location::Anywhere, true);
    }
    this.run(module.functions.get(&module.entry?)?, Vec::new(), &mut state)?;
    let mut pattern = this.memory.pattern;
    pattern.unwritten = module.writable.iter().copied().zip(state.unwritten).collect();
    for &(output, variable, component) in &module.outputs {
        let value = &state.variables[variable];
        pattern
            .outputs
            .push((output, component.map_or(value.clone(), |at| value.part(at)).expression()));
    }
    Some(pattern)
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
            frame.passed.insert(*label);
            if let Some(mut state) = frame.waiting.remove(label) {
                if let Some(header) = body.iter().find(|it| it.op == Op::LoopMerge) {
                    let merge = *header.operands.first()?;
                    let is_merge = |it: &Instruction| it.op == Op::Label && it.operands == [merge];
                    let written = loops::written(code, &after[..after.iter().position(is_merge)?]);
                    let variables = self.begin_loop(&written, &frame, &mut state);
                    frame.loops.insert(*label, Loop { merge, variables });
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

    /// Makes the variables that these pointers lead into stand for their values in any round.
    fn begin_loop(
        &mut self,
        written: &[u32],
        frame: &Frame,
        state: &mut State,
    ) -> Vec<(usize, Value)> {
        let mut variables = Vec::<(usize, Value)>::new();
        for id in written {
            if let Some(Value::Pointer(pointer)) =
                frame.values.get(id).or(self.module.globals.get(id))
                && let Pointer::Local(at, _) = **pointer
                && variables.iter().all(|it| it.0 != at)
            {
                state.variables[at] =
                    loops::carry(&state.variables[at], &mut self.memory.pattern.carried);
                variables.push((at, state.variables[at].clone()));
            }
        }
        variables
    }

    /// `None` for a branch back to a block that does not head the loop that it is in.
    fn go_to(&mut self, frame: &mut Frame, label: u32, state: State) -> Option<()> {
        if !frame.passed.contains(&label) {
            frame.waiting.entry(label).and_modify(|known| known.join(&state)).or_insert(state);
            return Some(());
        }
        let own = frame.loops.get(&label).filter(|it| !frame.passed.contains(&it.merge))?;
        for (at, start) in &own.variables {
            loops::close(start, &state.variables[*at], &mut self.memory.pattern.carried);
        }
        Some(())
    }

    fn branch(&mut self, end: &Instruction, frame: &mut Frame, state: State) -> Option<()> {
        match (end.op, end.operands) {
            (Op::Branch, &[label]) => self.go_to(frame, label, state),
            (Op::BranchConditional, &[condition, then, otherwise, ..]) => {
                let condition = self.value(frame, condition);
                let (yes, no) = condition.cases();
                [(then, yes, true), (otherwise, no, false)].into_iter().try_for_each(
                    |(label, cases, outcome)| {
                        let mut state = state.only(cases);
                        loops::narrow(&condition.expression(), outcome, &mut state.variables);
                        self.go_to(frame, label, state)
                    },
                )
            }
            // WGSL's selectors have 32 bits, so labels and literals take turns.
            (Op::Switch, &[selector, ref rest @ ..]) => {
                let kind = frame.kinds.get(&selector).map(|&kind| self.module.kind(kind).1);
                (kind.is_none_or(|it| it.first() == Some(&32))).then_some(())?;
                rest.iter()
                    .step_by(2)
                    .try_for_each(|&label| self.go_to(frame, label, state.clone()))
            }
            (Op::Return | Op::ReturnValue, _) => {
                let value =
                    end.operands.first().map(|&id| self.value(frame, id)).unwrap_or_default();
                // Where two resources met, neither would be known to be touched.
                (!value.is_reference()).then_some(())?;
                let (all, known) =
                    frame.returned.get_or_insert_with(|| (state.clone(), value.clone()));
                *known = known.merged([all.cases, state.cases], &value);
                all.join(&state);
                Some(())
            }
            (Op::Unreachable | Op::Kill | Op::TerminateInvocation, _) => Some(()),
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
        let (module, memory) = (self.module, &mut self.memory);
        let value =
            |id| frame.values.get(&id).or(module.globals.get(&id)).cloned().unwrap_or_default();
        let result = match (op, operands) {
            (Op::SelectionMerge | Op::LoopMerge, _) => return Some(()),
            (Op::Store, &[pointer, stored, ..]) => {
                return memory.store(value(pointer), value(stored), state);
            }
            (Op::Variable, &[kind, _, _, ref initial @ ..]) => {
                let unknown = || module.filled(module.pointee(kind), 0, 0, &|_, _| Value::Unknown);
                state.variables.push(initial.first().map_or_else(unknown, |&id| value(id)));
                Pointer::Local(state.variables.len() - 1, Vec::new()).into()
            }
            (Op::Load, &[_, _, pointer, ..]) => memory.load(value(pointer), state),
            (Op::AccessChain | Op::InBoundsAccessChain, &[_, _, base, ref indices @ ..]) => {
                match value(base) {
                    Value::Pointer(base) => indices
                        .iter()
                        .fold((*base).clone(), |it, &at| memory.descend(it, value(at)))
                        .into(),
                    _ => Value::Unknown,
                }
            }
            (Op::ArrayLength, &[_, _, buffer, member]) => {
                memory.length(value(buffer), member).unwrap_or_default()
            }
            (Op::FunctionCall, &[_, _, callee, ref arguments @ ..]) => {
                let arguments = arguments.iter().map(|&id| value(id)).collect();
                self.call(callee, arguments, state)?
            }
            _ if let Some(result) = memory.use_image(instruction, &value, state) => result,
            _ => self.compute(instruction, frame).unwrap_or_else(|| {
                ids(instruction).iter().for_each(|&id| self.memory.give_up_on(&value(id), state));
                Value::Unknown
            }),
        };
        if op != Op::ImageWrite && operands.first().is_some_and(|&kind| self.module.is_type(kind)) {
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
        let (module, comparisons) = (self.module, &mut self.memory.pattern.comparisons);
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
            (!all.iter().any(Value::is_reference) && module.is_followed(kind)).then_some(())?;
            let Some(count) = module.components(kind) else { return operation(&all) };
            // A scalar among vectors goes with each component.
            let part = |it: &Value, at| {
                if matches!(it, Value::Composite(_)) { it.part(at) } else { it.clone() }
            };
            (0..count)
                .map(|at| operation(&Vec::from_iter(all.iter().map(|it| part(it, at)))))
                .collect()
        };
        let path = |indices: &[u32]| Vec::from_iter(indices.iter().map(|&at| Value::from(at)));
        Some(match (op, operands) {
            (Op::CopyObject, [it]) if module.kind(kind).0 != Op::TypePointer => value(it),
            (Op::Bitcast, [it]) => {
                let from =
                    frame.kinds.get(it).copied().or(module.constant_kinds.get(it).copied())?;
                (module.is_integer(from) && module.is_integer(kind)).then(|| value(it))?
            }
            (Op::CompositeExtract, [whole, indices @ ..]) => value(whole).at(&path(indices)),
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
                picks.iter().map(|&at| both.part(at)).collect()
            }
            (
                Op::Transpose
                | Op::MatrixTimesVector
                | Op::VectorTimesMatrix
                | Op::MatrixTimesMatrix,
                _,
            ) if module.is_vertex() => {
                arithmetic::of_matrices(op, &Vec::from_iter(operands.iter().map(value)))?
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
        let reaches_memory =
            !bindings.is_empty() || arguments.iter().any(|it| matches!(it, Value::Image(..)));
        let may_tell = code.len() <= SHORT_FUNCTION || arguments.iter().any(is_symbolic);
        let limit = if reaches_memory { MAX_STEPS } else { usize::from(may_tell) * MAX_STEPS / 2 };
        if self.steps < limit && self.depth < MAX_CALL_DEPTH {
            self.depth += 1;
            let returned = self.run(code, arguments, state);
            self.depth -= 1;
            return returned;
        }
        arguments.iter().for_each(|argument| self.memory.give_up_on(argument, state));
        bindings
            .into_iter()
            .for_each(|slot| self.memory.note(state, slot, Location::Anywhere, true));
        Some(Value::Unknown)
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
}
