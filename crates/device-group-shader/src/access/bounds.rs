//! Interval arithmetic: all the values that an expression may have, for some of the invocations.

use std::ops::RangeInclusive;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::expression::{Coordinate, Expression, Inputs, Kind, Operator, Term};

/// The two ends of an axis that wraps take two. More are joined across their narrowest gaps.
const MAX_RUNS: usize = 4;
/// What one operation on floats may be off by, relative to its largest number. That is 16 units in the last
/// place, which also covers a driver that fuses or reorders some.
const ROUNDING: f64 = 1.0 / (1 << 20) as f64;
/// Past these, a float may have overflowed, or have been flushed to zero.
const FLOATS: RangeInclusive<f64> = 1e-30..=1e30;
const WORD: f64 = 4_294_967_296.0;
/// Bounds the work on loops within loops.
const MAX_OPERATIONS: u32 = 20_000;

type Run = [f64; 2];
type Runs = SmallVec<[Run; 2]>;

/// A set of numbers, as some closed intervals in rising order. Integers are held as signed ones.
#[derive(Debug, Clone, PartialEq)]
pub struct Bounds(Runs);

impl Bounds {
    /// Any integer, or any float, be it infinite or not a number.
    pub fn any() -> Self {
        Self(smallvec![[f64::NEG_INFINITY, f64::INFINITY]])
    }

    /// The numbers from `low` to `high`, and those two.
    pub fn between(low: impl Into<f64>, high: impl Into<f64>) -> Self {
        Self::of([[low.into(), high.into()]])
    }

    /// The numbers that are in any of these intervals.
    pub fn of(runs: impl IntoIterator<Item = [f64; 2]>) -> Self {
        let mut all = SmallVec::<[Run; 8]>::from_iter(runs);
        if !all.iter().flatten().all(|end| end.abs() <= *FLOATS.end()) {
            return Self::any();
        }
        all.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));
        all.dedup_by(|next, last| {
            let touches = next[0] <= last[1];
            last[1] = if touches { last[1].max(next[1]) } else { last[1] };
            touches
        });
        while all.len() > MAX_RUNS {
            let gap = |at: &usize| all[*at][0] - all[at - 1][1];
            let at = (1..all.len()).min_by(|a, b| gap(a).total_cmp(&gap(b))).unwrap_or(1);
            all[at - 1][1] = all.remove(at)[1];
        }
        Self(all.into_iter().collect())
    }

    /// Its intervals. The ends are infinite if nothing is known.
    pub fn runs(&self) -> &[[f64; 2]] {
        &self.0
    }

    /// Its least and its greatest number, unless nothing is known.
    pub fn hull(&self) -> Option<[f64; 2]> {
        Some([self.0.first()?[0], self.0.last()?[1]]).filter(|it| it[0].is_finite())
    }

    /// The bits of the one integer that it holds, if there is no other.
    pub(super) fn word(&self) -> Option<u32> {
        self.hull().filter(|it| it[0] == it[1]).map(|it| it[0] as i64 as u32)
    }

    fn union(&self, other: &Self) -> Self {
        Self::of(self.0.iter().chain(&other.0).copied())
    }

    fn holds(&self, other: &Self) -> bool {
        other.0.iter().all(|run| self.0.iter().any(|it| it[0] <= run[0] && run[1] <= it[1]))
    }

    /// The intervals as an operator takes them. `None` for a float that may not be a number.
    fn taken_as(&self, kind: Kind) -> Option<Runs> {
        let least = match kind {
            Kind::Float => return self.hull().map(|_| self.0.clone()),
            Kind::Signed => -WORD / 2.0,
            Kind::Unsigned => 0.0,
        };
        Some(self.0.iter().flat_map(|&run| wrapped(run, least, WORD)).collect())
    }
}

/// What is left of some integers modulo `period`, counted from `least`.
fn wrapped([low, high]: Run, least: f64, period: f64) -> Runs {
    let greatest = least + period - 1.0;
    // Larger numbers than this have lost their last digits.
    if high - low >= period || low.abs().max(high.abs()) > 2.0_f64.powi(52) {
        return smallvec![[least, greatest]];
    }
    let start = least + (low - least).rem_euclid(period);
    match start + (high - low) {
        end if end <= greatest => smallvec![[start, end]],
        end => smallvec![[least, end - period], [start, greatest]],
    }
}

/// The extremes of a function that is monotonic in each argument.
fn corners(a: Run, b: Run, function: impl Fn(f64, f64) -> f64) -> Run {
    let all =
        [function(a[0], b[0]), function(a[0], b[1]), function(a[1], b[0]), function(a[1], b[1])];
    [
        all.into_iter().fold(f64::INFINITY, f64::min),
        all.into_iter().fold(f64::NEG_INFINITY, f64::max),
    ]
}

fn magnitude(run: Run) -> f64 {
    run[0].abs().max(run[1].abs())
}

/// Widens a float by what rounding a number of this size may have done to it.
fn rounded([low, high]: Run, size: f64) -> Run {
    let error = if size == 0.0 { 0.0 } else { size * ROUNDING + FLOATS.start() };
    [low - error, high + error]
}

fn truth(may_be_false: bool, may_be_true: bool) -> Run {
    [f64::from(!may_be_false), f64::from(may_be_true)]
}

impl Operator {
    /// The kinds of its operands and of its result.
    fn kinds(self) -> (Kind, Kind) {
        use Operator::*;
        match self {
            Add(it) | Subtract(it) | Multiply(it) | Divide(it) | Remainder(it) => (it, it),
            Min(it) | Max(it) | Abs(it) | ShiftRight(it) => (it, it),
            Less(it) => (it, Kind::Signed),
            ToFloat(it) => (it, Kind::Float),
            ToInteger(it) => (Kind::Float, it),
            Floor | Fract | Wave => (Kind::Float, Kind::Float),
            FloatBits => (Kind::Unsigned, Kind::Float),
            Equal | BitAnd | ShiftLeft | Select | Either => (Kind::Signed, Kind::Signed),
        }
    }

    /// `None` if Vulkan leaves the result undefined, or nothing useful is known of it.
    fn on_runs(self, a: Run, b: Run) -> Option<Runs> {
        use Operator::*;
        let is_float = self.kinds().0 == Kind::Float;
        let inexact = |run, size| if is_float { rounded(run, size) } else { run };
        let (larger, is_shift) = (magnitude(a).max(magnitude(b)), 0.0 <= b[0] && b[1] < 32.0);
        let run = match self {
            Add(_) => inexact(corners(a, b, |a, b| a + b), larger),
            Subtract(_) => inexact(corners(a, b, |a, b| a - b), larger),
            Multiply(_) => inexact(corners(a, b, |a, b| a * b), magnitude(a) * magnitude(b)),
            Divide(_) if b[0] <= *FLOATS.start() && -FLOATS.start() <= b[1] => return None,
            Divide(Kind::Float) => {
                let quotient = corners(a, b, |a, b| a / b);
                rounded(quotient, magnitude(quotient))
            }
            Divide(_) => corners(a, b, |a, b| (a / b).trunc()),
            Remainder(_) if a[0] < 0.0 || b[0] <= 0.0 => return None,
            Remainder(_) if b[0] == b[1] => return Some(wrapped(a, 0.0, b[0])),
            Remainder(_) => [0.0, b[1] - 1.0],
            Min(_) => corners(a, b, f64::min),
            Max(_) => corners(a, b, f64::max),
            Abs(_) => [a[0].max(-a[1]).max(0.0), magnitude(a)],
            Less(Kind::Float) => truth(true, true),
            Less(_) => truth(a[1] >= b[0], a[0] < b[1]),
            Equal => truth(a != b || a[0] != a[1], a[0] <= b[1] && b[0] <= a[1]),
            BitAnd if a[0] == a[1] && b[0] == b[1] => [(a[0] as i64 & b[0] as i64) as f64; 2],
            BitAnd if b[0] == b[1] && b[0] >= 0.0 && (b[0] as u64 + 1).is_power_of_two() => {
                return Some(wrapped(a, 0.0, b[0] + 1.0));
            }
            BitAnd => [
                0.0,
                [a, b].into_iter().filter(|it| it[0] >= 0.0).map(|it| it[1]).reduce(f64::min)?,
            ],
            ShiftRight(_) if is_shift => corners(a, b, |a, b| (a / b.exp2()).floor()),
            ShiftLeft if is_shift => corners(a, b, |a, b| a * b.exp2()),
            FloatBits if a[0] == a[1] => [f32::from_bits(a[0] as u32).into(); 2],
            ToFloat(_) if magnitude(a) <= f64::from(1 << f32::MANTISSA_DIGITS) => a,
            ToFloat(_) => rounded(a, magnitude(a)),
            ToInteger(Kind::Signed) if -WORD / 2.0 <= a[0] && a[1] < WORD / 2.0 => {
                a.map(f64::trunc)
            }
            ToInteger(Kind::Unsigned) if -1.0 < a[0] && a[1] < WORD => a.map(f64::trunc),
            Floor => a.map(f64::floor),
            Fract => {
                let [low, high] = rounded(a.map(|it| it - a[0].floor()), 1.0);
                return Some(match high < 1.0 {
                    true => smallvec![[low, high]],
                    false => smallvec![[0.0, (high - 1.0).min(1.0)], [low, 1.0]],
                });
            }
            Wave => [-1.01, 1.01],
            _ => return None,
        };
        Some(smallvec![run])
    }

    fn apply(self, a: &Bounds, b: &Bounds) -> Option<Bounds> {
        let ((kind, result), mut all) = (self.kinds(), SmallVec::<[Run; 8]>::new());
        let (firsts, seconds) = (a.taken_as(kind)?, b.taken_as(kind)?);
        for (&a, &b) in firsts.iter().flat_map(|a| seconds.iter().map(move |b| (a, b))) {
            for run in self.on_runs(a, b)? {
                match result {
                    Kind::Float => all.push(run),
                    _ => all.extend(wrapped(run, -WORD / 2.0, WORD)),
                }
            }
        }
        Some(Bounds::of(all))
    }
}

/// Finds the bounds of one shader's expressions, for the invocations whose coordinates it is given.
pub struct Evaluator<'a> {
    carried: &'a [[Expression; 2]],
    inputs: Inputs<'a>,
    coordinates: &'a dyn Fn(Coordinate) -> Bounds,
    /// By each expression's address.
    known: FxHashMap<usize, Bounds>,
    /// The bounds that are being tried for some loops' variables.
    assumed: Vec<(usize, Bounds)>,
    operations: u32,
}

impl<'a> Evaluator<'a> {
    pub(super) fn new(
        carried: &'a [[Expression; 2]],
        inputs: Inputs<'a>,
        coordinates: &'a dyn Fn(Coordinate) -> Bounds,
    ) -> Self {
        Self {
            carried,
            inputs,
            coordinates,
            known: FxHashMap::default(),
            assumed: Vec::new(),
            operations: 0,
        }
    }

    /// All that it may be.
    pub fn bounds(&mut self, expression: &'a Expression) -> Bounds {
        let point = |number: f64| Bounds::between(number, number);
        let found = match *expression.term() {
            Term::Constant(number) => return point(number),
            Term::Input(input) => {
                return (self.inputs)(input)
                    .map_or_else(Bounds::any, |it| point((it as i32).into()));
            }
            Term::Coordinate(coordinate) => return (self.coordinates)(coordinate),
            _ if let Some(known) = self.known.get(&expression.address()) => return known.clone(),
            _ if self.operations > MAX_OPERATIONS => None,
            Term::Unknown => None,
            Term::Carried(variable) => self.in_any_round(variable),
            Term::Operation(operator, ref operands) => self.operate(operator, operands),
        };
        self.operations += 1;
        self.known.entry(expression.address()).or_insert(found.unwrap_or_else(Bounds::any)).clone()
    }

    fn operate(&mut self, operator: Operator, operands: &'a [Expression]) -> Option<Bounds> {
        match (operator, operands) {
            (Operator::Select, [condition, a, b]) => Some(match self.bounds(condition).word() {
                Some(0) => self.bounds(b),
                Some(_) => self.bounds(a),
                None => self.bounds(a).union(&self.bounds(b)),
            }),
            (Operator::Either, [a, b]) => Some(self.bounds(a).union(&self.bounds(b))),
            (_, [a]) => operator.apply(&self.bounds(a), &Bounds::between(0, 0)),
            (_, [a, b]) => operator.apply(&self.bounds(a), &self.bounds(b)),
            _ => None,
        }
    }

    /// Guesses that the variable runs far in the direction of its first step, sees where the loop's own test then
    /// stops it, and proves by induction that it stays within that.
    fn in_any_round(&mut self, variable: usize) -> Option<Bounds> {
        const MAX_NESTING: usize = 3;
        const FAR: f64 = (1 << 30) as f64;
        if let Some((_, assumed)) = self.assumed.iter().find(|it| it.0 == variable) {
            return Some(assumed.clone());
        }
        let [first, next] =
            self.carried.get(variable).filter(|_| self.assumed.len() < MAX_NESTING)?;
        // Whatever the first value depends on, it is not this variable.
        self.assumed.push((variable, Bounds::any()));
        let first = self.bounds(first);
        self.assumed.pop();
        let mut after = |bounds: &Bounds| {
            let outer = std::mem::take(&mut self.known);
            self.assumed.push((variable, bounds.clone()));
            let found = self.bounds(next);
            (self.known, _) = (outer, self.assumed.pop());
            found.union(&first)
        };
        let ([low, high], [lower, higher]) = (first.hull()?, after(&first).hull()?);
        let far = Bounds::between(
            if lower < low { -FAR } else { low },
            if higher > high { FAR } else { high },
        );
        let mut bounds = far;
        // Rounding at such a distance is coarse, so a second go is needed for floats.
        for _ in 0..2 {
            let [low, high] = after(&bounds).hull()?;
            bounds = Bounds::between(low, high);
        }
        bounds.holds(&after(&bounds)).then_some(bounds)
    }
}
