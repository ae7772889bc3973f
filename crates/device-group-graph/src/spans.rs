//! Values that are kept per span of planes.

use std::ops::Range;

use rangemap::RangeMap;

/// Some consecutive planes of a resource.
pub type Span = Range<u64>;

pub fn overlap(a: &Span, b: &Span) -> Span {
    a.start.max(b.start)..a.end.min(b.end)
}

/// The entries that overlap `span`, cut to it.
pub fn within<'m, T>(
    map: &'m RangeMap<u64, T>,
    span: &Span,
) -> impl Iterator<Item = (Span, &'m T)> + use<'m, T> {
    let span = span.clone();
    let runs = map.overlapping(span.clone()).map(move |(run, value)| (overlap(run, &span), value));
    runs.filter(|(run, _)| !run.is_empty())
}

/// Changes the value of each part of `span`. A part that has none starts from `missing`.
pub fn update<T: Clone + PartialEq>(
    map: &mut RangeMap<u64, T>,
    span: &Span,
    missing: &T,
    mut change: impl FnMut(&Span, &mut T),
) {
    let known = within(map, span).map(|(run, value)| (run, value.clone()));
    let parts: smallvec::SmallVec<[_; 2]> =
        known.chain(map.gaps(span).map(|gap| (gap, missing.clone()))).collect();
    for (run, mut value) in parts {
        change(&run, &mut value);
        map.insert(run, value);
    }
}
