//! Works out which keys a condition can match, so that only those are read and locked.
//!
//! It runs for each execution, when the parameters are known. The answer may be too wide, since the condition is still
//! tested on every row, but never too narrow.

use bytes::Bytes;
use unanim_engine::{KeyRange, Keys};
use unanim_proto::Value;

use crate::encoding::{after, encode};
use crate::expr::{Comparison, Expr};

/// Past this many combinations, or bytes of them, further columns of a key are left to the condition.
const PREFIXES_MAX: usize = 10_000;
const PREFIX_BYTES_MAX: usize = 1 << 20;

/// Encoded values of one column, from `start` up to but not including `end`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Interval {
    start: Bytes,
    end: Bytes,
}

impl Interval {
    fn all() -> Self {
        Self { start: Bytes::new(), end: after(&[]) }
    }

    fn is_point(&self) -> bool {
        !self.start.is_empty() && self.end == after(&self.start)
    }
}

/// Disjoint sets of keys, in ascending order.
pub fn keys_for(filter: Option<&Expr>, key: &[usize], parameters: &[Value]) -> Vec<Keys> {
    let Some(filter) = filter.filter(|_| !key.is_empty()) else { return vec![Keys::ALL] };
    let mut prefixes = vec![Bytes::new()];
    for &column in key {
        let mut intervals = Search { column, parameters }.intervals(filter);
        let bytes = prefixes.iter().map(Bytes::len).sum::<usize>() * intervals.len();
        if bytes > PREFIX_BYTES_MAX || (prefixes.len() > 1 && prefixes.len() * intervals.len() > PREFIXES_MAX) {
            intervals = vec![Interval::all()];
        }
        let combined = prefixes.iter().flat_map(|prefix| intervals.iter().map(move |interval| (prefix, interval)));
        let join = |prefix: &Bytes, rest: &Bytes| Bytes::from([&prefix[..], rest].concat());
        if !intervals.iter().all(Interval::is_point) {
            let range = |(prefix, interval): (_, &Interval)| {
                let end = Some(join(prefix, &interval.end)).filter(|end| *end != after(&[]));
                Keys::Range(KeyRange { start: join(prefix, &interval.start), end })
            };
            return combined.map(range).collect();
        }
        prefixes = combined.map(|(prefix, point)| join(prefix, &point.start)).collect();
    }
    prefixes.into_iter().map(Keys::One).collect()
}

struct Search<'a> {
    column: usize,
    parameters: &'a [Value],
}

impl Search<'_> {
    /// The values of the column for which `condition` can be true: disjoint, and in ascending order.
    fn intervals(&self, condition: &Expr) -> Vec<Interval> {
        match condition {
            Expr::And(operands) => operands.iter().map(|it| self.intervals(it)).fold(vec![Interval::all()], intersect),
            Expr::Or(operands) => unite(operands.iter().flat_map(|it| self.intervals(it))),
            Expr::Compare(comparison, operands) => match &**operands {
                [column, value] if self.is_column(column) => self.compared(*comparison, value),
                [value, column] if self.is_column(column) => self.compared(comparison.mirrored(), value),
                _ => vec![Interval::all()],
            },
            Expr::Between(operands) if self.is_column(&operands[0]) => intersect(
                self.compared(Comparison::AT_LEAST, &operands[1]),
                self.compared(Comparison::AT_MOST, &operands[2]),
            ),
            Expr::In(operand, list) if self.is_column(operand) => {
                unite(list.iter().flat_map(|item| self.compared(Comparison::EQUAL, item)))
            }
            Expr::InSorted(operand, list) if self.is_column(operand) => {
                unite(list.iter().flat_map(|value| around(Comparison::EQUAL, value)))
            }
            _ => vec![Interval::all()],
        }
    }

    fn is_column(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Column(column) if *column == self.column)
    }

    fn compared(&self, comparison: Comparison, with: &Expr) -> Vec<Interval> {
        // An error is left for the condition to raise, if a row gets that far.
        match with.is_constant().then(|| with.eval(&[], self.parameters)) {
            Some(Ok(value)) => around(comparison, &value),
            _ => vec![Interval::all()],
        }
    }
}

fn around(comparison: Comparison, value: &Value) -> Vec<Interval> {
    if *value == Value::Null {
        return Vec::new();
    }
    let (all, at) = (Interval::all(), encode([value]));
    let above = after(&at);
    match comparison {
        Comparison { less: true, equal: false, greater: true } => {
            vec![Interval { end: at, ..all.clone() }, Interval { start: above, ..all }]
        }
        Comparison { less, equal, greater } => {
            let (start, end) = if equal { (at, above) } else { (above, at) };
            vec![Interval { start: if less { all.start } else { start }, end: if greater { all.end } else { end } }]
        }
    }
}

fn unite(intervals: impl Iterator<Item = Interval>) -> Vec<Interval> {
    let mut intervals: Vec<_> = intervals.collect();
    intervals.sort();
    intervals.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches && next.end > last.end {
            last.end = next.end.clone();
        }
        touches
    });
    intervals
}

fn intersect(left: Vec<Interval>, right: Vec<Interval>) -> Vec<Interval> {
    let (mut left, mut right, mut common) = (&left[..], &right[..], Vec::new());
    while let ([a, left_rest @ ..], [b, right_rest @ ..]) = (left, right) {
        let (start, end) = ((&a.start).max(&b.start), (&a.end).min(&b.end));
        if start < end {
            common.push(Interval { start: start.clone(), end: end.clone() });
        }
        if a.end <= b.end { left = left_rest } else { right = right_rest }
    }
    common
}
