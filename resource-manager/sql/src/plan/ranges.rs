//! Works out which values of one column can pass some conditions, so that only those keys are read and locked.
//!
//! The answer may be too wide, since the conditions are still tested on every row, but never too narrow.

use std::sync::Arc;

use unanim_proto::Value;

use crate::expr::{Comparison, Expr, Op, Register};
use crate::functions::like;
use crate::value::{Type, is_null, key};

/// Its numbers are indexes into a list of expressions, which are evaluated each time that the scan starts.
#[derive(Debug, Clone)]
pub enum Range {
    All,
    Compare(Comparison, usize),
    Like(usize),
    Null,
    NotNull,
    Among(Arc<[Value]>),
    And(Vec<Range>),
    Or(Vec<Range>),
}

/// Keys of one column, from `start` up to but not including `end`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

/// The column that a [`Range`] is being made for.
pub struct Search<'a> {
    pub column: Register,
    pub kind: Type,
    /// The registers of the column's own table, which a bound cannot read.
    pub own: std::ops::Range<Register>,
    pub bounds: &'a mut Vec<Expr>,
}

impl Search<'_> {
    pub fn all_of<'e>(&mut self, conditions: impl IntoIterator<Item = &'e Expr>) -> Range {
        let mut ranges: Vec<_> = conditions.into_iter().map(|it| self.range(it)).filter(Range::narrows).collect();
        if ranges.len() > 1 { Range::And(ranges) } else { ranges.pop().unwrap_or(Range::All) }
    }

    fn range(&mut self, condition: &Expr) -> Range {
        let any_of = |ranges: Vec<_>| if ranges.iter().all(Range::narrows) { Range::Or(ranges) } else { Range::All };
        match (&condition.op, &condition.args[..]) {
            (Op::And, operands) => self.all_of(operands),
            (Op::Or, operands) => any_of(operands.iter().map(|it| self.range(it)).collect()),
            (Op::Compare(it), [column, value]) if self.is_column(column) => self.compared(*it, value),
            (Op::Compare(it), [value, column]) if self.is_column(column) => self.compared(it.mirrored(), value),
            (Op::Between, [column, low, high]) if self.is_column(column) => {
                Range::And(vec![self.compared(Comparison::AT_LEAST, low), self.compared(Comparison::AT_MOST, high)])
            }
            (Op::In, [column, list @ ..]) if self.is_column(column) => {
                any_of(list.iter().map(|item| self.compared(Comparison::EQUAL, item)).collect())
            }
            (Op::InSorted(list), [column]) if self.is_column(column) => Range::Among(list.clone()),
            (Op::IsNull, [column]) if self.is_column(column) => Range::Null,
            (Op::Not, [Expr { op: Op::IsNull, args }]) if self.is_column(&args[0]) => Range::NotNull,
            (Op::Column(_), _) if self.is_column(condition) => Range::Among([true.into()].into()),
            (Op::Not, [column]) if self.is_column(column) => Range::Among([false.into()].into()),
            (Op::Call(function, _), [column, pattern, escape])
                if function.0.name() == "like" && self.is_column(column) && *escape == Expr::constant("\\") =>
            {
                let is_open =
                    matches!(pattern.as_constant(), Some(Value::Text(it)) if like::fixed_start(it).is_empty());
                self.bound(pattern).filter(|_| !is_open).map_or(Range::All, Range::Like)
            }
            _ => Range::All,
        }
    }

    fn is_column(&self, expr: &Expr) -> bool {
        match expr.op {
            // These casts change no key.
            Op::Cast { to: to @ (Type::Double | Type::TIMESTAMP | Type::TIMESTAMP_TZ), .. } => {
                self.kind.shares_keys_with(to) && self.is_column(&expr.args[0])
            }
            _ => expr.as_column() == Some(self.column),
        }
    }

    fn bound(&mut self, value: &Expr) -> Option<usize> {
        (!value.is_volatile() && !value.reads(|register| self.own.contains(&register))).then(|| {
            self.bounds.push(value.clone());
            self.bounds.len() - 1
        })
    }

    fn compared(&mut self, comparison: Comparison, with: &Expr) -> Range {
        self.bound(with).map_or(Range::All, |bound| Range::Compare(comparison, bound))
    }
}

impl Range {
    pub fn narrows(&self) -> bool {
        !matches!(self, Self::All)
    }

    /// How many single values it allows at most. `None` if it is not just a list of those.
    pub fn points(&self) -> Option<usize> {
        match self {
            Self::Compare(Comparison::EQUAL, _) | Self::Null => Some(1),
            Self::Among(values) => Some(values.len()),
            Self::And(ranges) => ranges.iter().filter_map(Self::points).min(),
            Self::Or(ranges) => ranges.iter().map(Self::points).sum(),
            _ => None,
        }
    }

    /// Disjoint, and in ascending order.
    pub fn intervals(&self, bounds: &[Value]) -> Vec<Interval> {
        match self {
            Self::All => vec![Interval::all()],
            Self::Compare(comparison, bound) => around(*comparison, &bounds[*bound]),
            Self::Like(bound) => {
                let Value::Text(pattern) = &bounds[*bound] else { return Vec::new() };
                let start = key::encode([&Value::Text(like::fixed_start(pattern))]);
                // As if the text went on with a byte that is above any of UTF-8.
                vec![Interval { end: [&start[..start.len() - 2], &[0xF8, 0, 0]].concat(), start }]
            }
            Self::Null => vec![Interval::point(&Value::Null)],
            Self::NotNull => vec![Interval::not_null()],
            Self::Among(values) => unite(values.iter().map(Interval::point)),
            Self::And(ranges) => ranges.iter().map(|it| it.intervals(bounds)).fold(vec![Interval::all()], intersect),
            Self::Or(ranges) => unite(ranges.iter().flat_map(|it| it.intervals(bounds))),
        }
    }
}

impl Interval {
    pub fn all() -> Self {
        Self { start: Vec::new(), end: vec![0xFF] }
    }

    fn not_null() -> Self {
        Self { start: Vec::new(), end: key::encode([&Value::Null]) }
    }

    fn point(value: &Value) -> Self {
        let start = key::encode([value]);
        Self { end: key::after(&start).into(), start }
    }

    pub fn is_point(&self) -> bool {
        !self.start.is_empty() && self.end.strip_suffix(&[0xFF]) == Some(&self.start)
    }

    /// For a column that has no NULLs, where a range that ends just before them may as well have no end.
    pub fn include_null(&mut self) {
        if self.end == Self::not_null().end {
            self.end = Self::all().end;
        }
    }

    pub fn is_null(&self) -> bool {
        self.start == key::encode([&Value::Null])
    }

    /// The same values in a descending column. Each bound lies just before or just after a value, and changes sides.
    pub fn mirrored(self) -> Self {
        let mirror = |mut bound: Vec<u8>| {
            let was_after = bound.last() == Some(&0xFF) && key::decode(&bound[..bound.len() - 1]).is_some();
            bound.truncate(bound.len() - usize::from(was_after));
            key::invert(&mut bound);
            bound.extend((!was_after).then_some(0xFF));
            bound
        };
        Self { start: mirror(self.end), end: mirror(self.start) }
    }
}

fn around(comparison: Comparison, value: &Value) -> Vec<Interval> {
    if is_null(value) {
        return Vec::new();
    }
    let (all, Interval { start: at, end: above }) = (Interval::not_null(), Interval::point(value));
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
