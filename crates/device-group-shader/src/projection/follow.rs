//! Running a vertex shader on [terms](super::terms).
//!
//! Only code that each vertex runs exactly once is *certain*. Within a branch or a loop, and after one that may
//! return, variables read as unknown and each store makes its target so.

use rustc_hash::{FxHashMap, FxHashSet};
use spirv::{BuiltIn, Decoration, GlslStd450Op as Glsl, Op, StorageClass};
use vklink::spirv_reader::Instruction;

use super::{
    terms::{Id, Term, Terms},
    value::{Place, Value},
};
use crate::access::{Declarations, ids};

/// These bound the work on a module.
const MAX_STEPS: usize = 200_000;
const MAX_DEPTH: u32 = 15;

/// Each id's value, and its type.
type Values = FxHashMap<u32, (Value, u32)>;

struct Follower<'a> {
    module: &'a Declarations<'a>,
    terms: Terms,
    /// Ids are unique in a module, and no function is entered twice at once.
    values: Values,
    variables: Vec<Value>,
    /// The variable that takes the position.
    position: Option<usize>,
    steps: usize,
}

/// The position's x, y and w.
pub fn position(all: &[Instruction], module: &Declarations) -> Option<(Terms, [Id; 3])> {
    let (terms, values, variables) = Default::default();
    let mut this = Follower { module, terms, values, variables, position: None, steps: 0 };
    all.iter().take_while(|it| it.op != Op::Function).try_for_each(|it| this.step(it, true, 0))?;
    this.call(module.entry?, Vec::new(), true, 0)?;
    let position = &this.variables[this.position?];
    let [Value::Float(x), Value::Float(y), Value::Float(w)] = [0, 1, 3].map(|it| position.part(it))
    else {
        return None;
    };
    Some((this.terms, [x, y, w]))
}

impl Follower<'_> {
    fn value(&self, id: u32) -> Value {
        self.values.get(&id).map(|it| it.0.clone()).unwrap_or_default()
    }

    fn kind_of(&self, id: u32) -> u32 {
        self.values.get(&id).map_or(0, |it| it.1)
    }

    /// `None` if its control flow, or the target of a store, cannot be followed.
    fn call(
        &mut self,
        function: u32,
        arguments: Vec<Value>,
        is_certain: bool,
        depth: u32,
    ) -> Option<Value> {
        let code = *self.module.functions.get(&function).filter(|_| depth < MAX_DEPTH)?;
        let mut blocks = code[..code.len() - 1].chunk_by(|_, next| next.op != Op::Label).peekable();
        let parameters = blocks.next()?.iter().filter(|it| it.op == Op::FunctionParameter);
        for (parameter, value) in parameters.zip(arguments) {
            let &[kind, id] = parameter.operands else { return None };
            self.values.insert(id, (value, kind));
        }
        // The next block that is certain, and the blocks that must all have come before it.
        let mut certain = blocks.peek()?[0].operands.first().copied().filter(|_| is_certain);
        let (mut waiting, mut passed) = (FxHashSet::<u32>::default(), FxHashSet::default());
        let mut returned = Value::Unknown;
        for block in blocks {
            let (label, end) = (*block[0].operands.first()?, block.last()?);
            let merge = block.iter().find(|it| matches!(it.op, Op::SelectionMerge | Op::LoopMerge));
            waiting.remove(&label);
            passed.insert(label);
            let is_reached = certain == Some(label);
            (!is_reached || waiting.is_empty()).then_some(())?;
            let is_certain = is_reached && merge.is_none_or(|it| it.op != Op::LoopMerge);
            block.iter().try_for_each(|it| self.step(it, is_certain, depth))?;
            let targets = match (end.op, end.operands) {
                (Op::Branch, targets) => targets.to_vec(),
                (Op::BranchConditional, &[_, then, otherwise, ..]) => vec![then, otherwise],
                // Literals that are wider than a word pass for blocks that never come.
                (Op::Switch, [_, rest @ ..]) => rest.iter().step_by(2).copied().collect(),
                (Op::Return | Op::ReturnValue, value) => {
                    let value = value.first().filter(|_| is_certain);
                    (returned, certain) = (value.map_or(returned, |&it| self.value(it)), None);
                    continue;
                }
                (Op::Unreachable, _) => continue,
                _ => return None,
            };
            waiting.extend(targets.iter().filter(|it| !passed.contains(*it)));
            if is_reached {
                certain = match (merge, &targets[..]) {
                    (Some(merge), _) => merge.operands.first().copied(),
                    (None, &[next]) => Some(next),
                    _ => return None,
                };
            }
        }
        certain.is_none().then_some(returned)
    }

    fn step(&mut self, instruction: &Instruction, is_certain: bool, depth: u32) -> Option<()> {
        self.steps += 1;
        (self.steps + self.terms.count() < MAX_STEPS).then_some(())?;
        let &Instruction { op, operands, .. } = instruction;
        let result = match (op, operands) {
            (Op::Store, &[pointer, stored, ..]) => {
                let stored = if is_certain { self.value(stored) } else { Value::Unknown };
                return self.store(self.value(pointer), stored);
            }
            (Op::Variable, &[kind, id, class, ref initial @ ..]) => {
                let initial = initial.first().map(|&it| self.value(it)).unwrap_or_default();
                self.variable(self.module.pointee(kind), id, class, initial)
            }
            (Op::Load, &[_, _, pointer, ..]) => match self.value(pointer) {
                Value::Local(variable, path) if is_certain => self.variables[variable].at(&path),
                Value::Buffer(place) => self.load(place, 0),
                _ => Value::Unknown,
            },
            (Op::AccessChain | Op::InBoundsAccessChain, &[_, _, base, ref indices @ ..]) => {
                let base = self.value(base);
                indices.iter().fold(base, |pointer, &at| self.descend(pointer, self.value(at)))
            }
            (Op::FunctionCall, &[_, _, callee, ref arguments @ ..]) => {
                let arguments = arguments.iter().map(|&it| self.value(it)).collect();
                self.call(callee, arguments, is_certain, depth + 1)?
            }
            (Op::CopyMemory | Op::CopyMemorySized, &[target, ..]) => {
                return self.store(self.value(target), Value::Unknown);
            }
            // Its first operand is a type, or names one, and yet it has no result.
            (Op::Name | Op::MemberName | Op::Decorate | Op::MemberDecorate, _) => return Some(()),
            _ if (Op::TypeVoid..=Op::TypeForwardPointer).contains(&op) => return Some(()),
            (_, &[kind, _, ref rest @ ..]) if self.module.is_type(kind) => {
                self.compute(op, kind, rest).unwrap_or_else(|| {
                    // It may store through a pointer, as `modf` does.
                    ids(instruction)
                        .iter()
                        .for_each(|&it| _ = self.store(self.value(it), Value::Unknown));
                    Value::Unknown
                })
            }
            _ => return Some(()),
        };
        self.values.insert(operands[1], (result, operands[0]));
        Some(())
    }

    fn store(&mut self, pointer: Value, value: Value) -> Option<()> {
        let Value::Local(at, path) = pointer else { return None };
        self.variables[at] = self.variables[at].replacing(&path, value);
        Some(())
    }

    fn variable(&mut self, kind: u32, id: u32, class: u32, initial: Value) -> Value {
        let decoration = |decoration| self.module.decoration(id, decoration);
        let is = |built_in: BuiltIn| decoration(Decoration::BuiltIn) == Some(built_in as u32);
        let location = decoration(Decoration::Location)
            .filter(|_| decoration(Decoration::Component).is_none());
        let initial = match StorageClass::from_u32(class) {
            Some(StorageClass::Uniform | StorageClass::StorageBuffer)
                if let Some(&slot) = self.module.slots.get(&id)
                    && self.module.kind(kind).0 == Op::TypeStruct =>
            {
                let offset = self.terms.add(Term::Bits(0));
                return Value::Buffer(Place { slot, kind, offset, column_stride: None });
            }
            Some(StorageClass::Input) if is(BuiltIn::InstanceIndex) => {
                Value::Integer(self.terms.add(Term::Instance))
            }
            Some(StorageClass::Input)
                if let Some(location) = location.filter(|_| self.is_float(kind)) =>
            {
                let axes = 0..self.module.components(kind).unwrap_or(0);
                axes.map(|axis| Value::Float(self.terms.add(Term::Point(location, axis)))).collect()
            }
            Some(StorageClass::Output | StorageClass::Private | StorageClass::Function) => initial,
            _ => return Value::Elsewhere,
        };
        self.position = self.position.or(is(BuiltIn::Position).then_some(self.variables.len()));
        self.variables.push(initial);
        Value::Local(self.variables.len() - 1, Vec::new())
    }

    /// Whether it is a 32-bit float, or a vector of those.
    fn is_float(&self, kind: u32) -> bool {
        match self.module.kind(kind) {
            (Op::TypeVector, &[part, _]) => self.module.kind(part) == (Op::TypeFloat, &[32]),
            other => other == (Op::TypeFloat, &[32]),
        }
    }

    fn descend(&mut self, pointer: Value, index: Value) -> Value {
        let index = if let Value::Integer(it) = index { Some(it) } else { None };
        let constant = index.and_then(|it| self.terms.constant(it));
        match pointer {
            Value::Local(variable, path) => Value::Local(variable, [path, vec![constant]].concat()),
            Value::Buffer(place) => match self.module.elements(place.kind).zip(index) {
                Some(((kind, stride), index)) => {
                    let bytes = self.terms.add(Term::Element(index, stride));
                    let offset = self.terms.add(Term::Integer('+', place.offset, bytes));
                    Value::Buffer(Place { kind, offset, ..place })
                }
                None => constant
                    .and_then(|at| self.member(place, at))
                    .map_or(Value::Elsewhere, Value::Buffer),
            },
            other => other,
        }
    }

    /// A structure's member, a matrix's column, or a vector's component.
    fn member(&mut self, place: Place, at: u32) -> Option<Place> {
        let ((kind, start), column_stride) = match self.module.kind(place.kind) {
            (Op::TypeMatrix, &[column, count]) if at < count => {
                ((column, place.column_stride?.checked_mul(at)?), None)
            }
            _ => (self.module.member(place.kind, at)?, self.module.column_stride(place.kind, at)),
        };
        Some(Place { kind, offset: self.terms.after(place.offset, start), column_stride, ..place })
    }

    /// An array that is loaded whole is unknown.
    fn load(&mut self, place: Place, depth: u32) -> Value {
        match self.module.kind(place.kind) {
            (op @ (Op::TypeInt | Op::TypeFloat), [32, ..]) => {
                let word = self.terms.add(Term::Word(place.slot, place.offset));
                self.scalar(word, op == Op::TypeFloat)
            }
            _ if depth < MAX_DEPTH && self.terms.count() < MAX_STEPS => {
                let parts = Vec::from_iter((0..).map_while(|at| self.member(place, at)));
                parts.into_iter().map(|part| self.load(part, depth + 1)).collect()
            }
            _ => Value::Unknown,
        }
    }

    fn scalar(&mut self, bits: Id, is_float: bool) -> Value {
        if is_float {
            Value::Float(self.terms.add(Term::Number(bits)))
        } else {
            Value::Integer(bits)
        }
    }

    /// The number of a vector's components or of a matrix's columns, and their type.
    fn parts(&self, kind: u32) -> Option<(u32, u32)> {
        let (Op::TypeVector | Op::TypeMatrix, &[part, count @ 2..=4]) = self.module.kind(kind)
        else {
            return None;
        };
        Some((count, part))
    }

    /// A vector's components, or a scalar by itself.
    fn components(&self, id: u32) -> Vec<Value> {
        let (value, count) = (self.value(id), self.module.components(self.kind_of(id)));
        count.map_or(vec![value.clone()], |count| (0..count).map(|at| value.part(at)).collect())
    }

    fn constant(&mut self, kind: u32, bits: u32) -> Value {
        match (self.module.kind(kind), self.parts(kind)) {
            ((op @ (Op::TypeInt | Op::TypeFloat), [32, ..]), _) => {
                let bits = self.terms.add(Term::Bits(bits));
                self.scalar(bits, op == Op::TypeFloat)
            }
            (_, Some((count, part))) => (0..count).map(|_| self.constant(part, bits)).collect(),
            _ => Value::Unknown,
        }
    }

    /// `None` for an instruction that is not followed.
    fn compute(&mut self, op: Op, kind: u32, operands: &[u32]) -> Option<Value> {
        let path = |indices: &[u32]| Vec::from_iter(indices.iter().copied().map(Some));
        let count = self.parts(kind).map_or(0, |it| it.0);
        Some(match (op, operands) {
            (Op::Constant, &[bits]) => self.constant(kind, bits),
            (Op::ConstantNull, _) => self.constant(kind, 0),
            (Op::CopyObject, &[it]) => self.value(it),
            (Op::CompositeExtract, [whole, at @ ..]) => self.value(*whole).at(&path(at)),
            (Op::CompositeInsert, &[part, whole, ref at @ ..]) => {
                self.value(whole).replacing(&path(at), self.value(part))
            }
            (Op::CompositeConstruct, parts) if self.module.components(kind).is_some() => {
                let all = Vec::from_iter(parts.iter().flat_map(|&it| self.components(it)));
                (all.len() == count as usize).then(|| all.into_iter().collect())?
            }
            (Op::CompositeConstruct | Op::ConstantComposite, parts) => {
                parts.iter().map(|&it| self.value(it)).collect()
            }
            (Op::VectorShuffle, &[first, second, ref picks @ ..]) => {
                self.parts(self.kind_of(first))?;
                let both =
                    Value::from_iter([first, second].iter().flat_map(|&it| self.components(it)));
                picks.iter().map(|&at| both.part(at)).collect()
            }
            (Op::Transpose, &[matrix]) => self.transposed(matrix)?,
            (Op::Dot, &[a, b]) => {
                let (a, b) = (self.components(a), self.value(b));
                self.combination(&Value::from_iter(a.clone()), &b, a.len() as u32)
            }
            (Op::MatrixTimesVector, &[matrix, vector]) => {
                let (columns, _) = self.parts(self.kind_of(matrix))?;
                self.combination(&self.value(matrix), &self.value(vector), columns)
            }
            (Op::VectorTimesMatrix, &[vector, matrix]) => {
                let ((rows, _), matrix) =
                    (self.parts(self.kind_of(vector))?, self.transposed(matrix)?);
                self.combination(&matrix, &self.value(vector), rows)
            }
            (Op::MatrixTimesMatrix, &[a, b]) => {
                let ((columns, _), a, b) =
                    (self.parts(self.kind_of(a))?, self.value(a), self.value(b));
                (0..count).map(|at| self.combination(&a, &b.part(at), columns)).collect()
            }
            (Op::ArrayLength, &[buffer, member]) => {
                let Value::Buffer(place) = self.value(buffer) else { return None };
                let array = self.member(place, member)?;
                let stride = self.terms.add(Term::Bits(self.module.elements(array.kind)?.1));
                let bytes = self.terms.add(Term::Bytes(place.slot));
                let rest = self.terms.add(Term::Integer('-', bytes, array.offset));
                Value::Integer(self.terms.add(Term::Integer('/', rest, stride)))
            }
            (Op::ExtInst, &[set, function, a, b])
                if Some(set) == self.module.glsl && function == Glsl::UMin as u32 =>
            {
                let (Value::Integer(a), Value::Integer(b)) = (self.value(a), self.value(b)) else {
                    return None;
                };
                Value::Integer(self.terms.add(Term::Least(a, b)))
            }
            (Op::FNegate, &[a]) => self.each(op, &self.value(a), &self.value(a)),
            (Op::FMul | Op::VectorTimesScalar | Op::MatrixTimesScalar, &[a, b]) => {
                self.each(Op::FMul, &self.value(a), &self.value(b))
            }
            (Op::FAdd | Op::FSub | Op::IAdd | Op::ISub | Op::IMul, &[a, b]) => {
                self.each(op, &self.value(a), &self.value(b))
            }
            _ => return None,
        })
    }

    fn transposed(&self, matrix: u32) -> Option<Value> {
        let ((columns, column), matrix) = (self.parts(self.kind_of(matrix))?, self.value(matrix));
        let row = |row| Value::from_iter((0..columns).map(|at| matrix.part(at).part(row)));
        Some((0..self.parts(column)?.0).map(row).collect())
    }

    /// The sum of some parts, each times its weight.
    fn combination(&mut self, parts: &Value, weights: &Value, count: u32) -> Value {
        let all = (0..count).map(|at| self.each(Op::FMul, &parts.part(at), &weights.part(at)));
        let all = Vec::from_iter(all).into_iter();
        all.reduce(|sum, next| self.each(Op::FAdd, &sum, &next)).unwrap_or_default()
    }

    /// An operation on each component. A scalar `b` goes with all of `a`'s.
    fn each(&mut self, op: Op, a: &Value, b: &Value) -> Value {
        let terms = &mut self.terms;
        match (op, a, b) {
            (_, Value::Composite(parts), _) => {
                let other =
                    |at| if matches!(b, Value::Composite(_)) { b.part(at) } else { b.clone() };
                (0..).zip(parts.iter()).map(|(at, part)| self.each(op, part, &other(at))).collect()
            }
            (Op::FNegate, &Value::Float(a), _) => Value::Float(terms.add(Term::Negated(a))),
            (Op::FAdd, &Value::Float(a), &Value::Float(b)) => {
                Value::Float(terms.add(Term::Sum(a, b)))
            }
            (Op::FSub, &Value::Float(a), &Value::Float(b)) => {
                let negated = terms.add(Term::Negated(b));
                Value::Float(terms.add(Term::Sum(a, negated)))
            }
            (Op::FMul, &Value::Float(a), &Value::Float(b)) => {
                terms.product(a, b).map_or(Value::Unknown, Value::Float)
            }
            (Op::IAdd | Op::ISub | Op::IMul, &Value::Integer(a), &Value::Integer(b)) => {
                let operator = match op {
                    Op::IAdd => '+',
                    Op::ISub => '-',
                    _ => '*',
                };
                Value::Integer(terms.add(Term::Integer(operator, a, b)))
            }
            _ => Value::Unknown,
        }
    }
}
