//! The ways to read one table: by its primary key or by another index, each within the keys that can match.

use std::sync::Arc;

use bytes::Bytes;
use unanim_engine::{KeyRange, Keys};
use unanim_proto::Value;

use super::cost::{self, FETCH, READ, SEEK, STEP, WHOLE_TABLE};
use super::ranges::{Interval, Range, Search};
use super::{Node, Plan, Planner, SortKey, Source};
use crate::catalog::Index;
use crate::expr::{Expr, Register};
use crate::value::key::after;

/// Past this many combinations, or bytes of them, further columns of a key are left to the conditions.
const PREFIXES_MAX: usize = 10_000;
const PREFIX_BYTES_MAX: usize = 1 << 20;

#[derive(Debug, Clone)]
pub struct Access {
    pub source: Arc<Source>,
    /// Among the table's secondary indexes. `None` is the primary one.
    pub secondary: Option<usize>,
    /// For the first columns of the index. All but the last are lists of single values.
    ranges: Vec<Range>,
    pub bounds: Vec<Expr>,
    pub backwards: bool,
}

impl Access {
    fn new(source: &Arc<Source>, secondary: Option<usize>, conditions: &[Expr]) -> (Self, f64) {
        let mut access =
            Self { source: source.clone(), secondary, ranges: Vec::new(), bounds: Vec::new(), backwards: false };
        let (table, mut share) = (&source.table, 1.0);
        for position in secondary.map_or(&table.primary, |at| &table.indexes[at]).positions() {
            let search = |bounds: &mut _| {
                let (column, kind) = (source.first + position, table.columns[position].kind);
                Search { column, kind, own: source.columns(), bounds }.all_of(conditions)
            };
            let mut own_bounds = Vec::new();
            let alone = search(&mut own_bounds);
            if !alone.narrows() {
                break;
            }
            share *= cost::share(table, position, &alone, &own_bounds);
            access.ranges.push(search(&mut access.bounds));
            if alone.points().is_none() {
                break;
            }
        }
        (access, share)
    }

    pub fn index(&self) -> &Index {
        self.secondary.map_or(&self.source.table.primary, |at| &self.source.table.indexes[at])
    }

    /// How many columns of the index it is narrowed by.
    pub fn narrowed(&self) -> usize {
        self.ranges.len()
    }

    /// Whether it looks up whole keys of a unique index, which no other way could better.
    pub fn is_lookup(&self) -> bool {
        let is_value = |range: &Range| range.points().is_some() && !matches!(range, Range::Null);
        self.index().unique && self.ranges.len() == self.index().columns.len() && self.ranges.iter().all(is_value)
    }

    /// Whether its rows come in this order forwards or backwards, and if so whether backwards.
    fn direction(&self, order: &[SortKey]) -> Option<bool> {
        let (table, first) = (&self.source.table, self.source.first);
        let fixed = self.index().positions().zip(&self.ranges).filter(|(_, range)| range.points() == Some(1));
        let fixed: Vec<Register> = fixed.map(|(position, _)| first + position).collect();
        // The entries of an index that agree are in the order of the primary key.
        let mut columns = self.index().columns.iter().chain(&table.primary.columns);
        let (mut done, mut backwards) = (fixed, None);
        for key in order {
            if done.contains(&key.by) {
                continue;
            }
            let Some(column) = columns.find(|column| !done.contains(&(first + column.position))) else {
                return table.primary.unique.then_some(backwards.unwrap_or(false));
            };
            let against = key.descending != column.descending;
            let nulls_agree = key.nulls_first == key.descending || table.columns[column.position].not_null;
            if first + column.position != key.by || !nulls_agree || *backwards.get_or_insert(against) != against {
                return None;
            }
            done.push(key.by);
        }
        Some(backwards.unwrap_or(false))
    }

    /// Disjoint sets of keys in ascending order, given the values of [`Self::bounds`].
    pub fn keys(&self, bounds: &[Value]) -> Vec<Keys> {
        let (index, mut prefixes) = (self.index(), vec![(Vec::new(), false)]);
        for (range, column) in self.ranges.iter().zip(&index.columns) {
            let mut intervals = range.intervals(bounds);
            if self.source.table.columns[column.position].not_null {
                intervals.iter_mut().for_each(Interval::include_null);
            }
            let bytes = prefixes.iter().map(|(prefix, _)| prefix.len()).sum::<usize>() * intervals.len();
            if bytes > PREFIX_BYTES_MAX || (prefixes.len() > 1 && prefixes.len() * intervals.len() > PREFIXES_MAX) {
                intervals = vec![Interval::all()];
            }
            let mut intervals: Vec<_> = intervals.into_iter().map(|it| (it.is_null(), it)).collect();
            if column.descending {
                intervals = intervals.into_iter().rev().map(|(is_null, it)| (is_null, it.mirrored())).collect();
            }
            let combined = prefixes.iter().flat_map(|prefix| intervals.iter().map(move |interval| (prefix, interval)));
            if !intervals.iter().all(|(_, interval)| interval.is_point()) {
                let range = |((prefix, _), (_, it)): (&(Vec<u8>, _), &(_, Interval))| {
                    between([prefix, &it.start[..]].concat().into(), [prefix, &it.end[..]].concat().into())
                };
                return combined.map(range).collect();
            }
            let extended = combined
                .map(|((prefix, had_null), (is_null, it))| ([prefix, &it.start[..]].concat(), had_null | is_null));
            prefixes = extended.collect();
        }
        let is_whole_key = index.unique && self.ranges.len() == index.columns.len();
        let keys = |(prefix, has_null): (Vec<u8>, bool)| match Bytes::from(prefix) {
            key if is_whole_key && !has_null => Keys::One(key),
            prefix => between(prefix.clone(), after(&prefix)),
        };
        prefixes.into_iter().map(keys).collect()
    }
}

fn between(start: Bytes, end: Bytes) -> Keys {
    Keys::Range(KeyRange { start, end: Some(end).filter(|end| end[..] != [0xFF]) })
}

impl Planner<'_> {
    /// The cheapest way to read a table in some order, if there is one. Only a share of the rows may be `needed`.
    pub fn scan(
        &self,
        source: &Arc<Source>,
        conditions: Vec<Expr>,
        order: &[SortKey],
        needed: Option<f64>,
    ) -> Option<Plan> {
        let outputs: Arc<[Register]> = (source.first..=source.version()).collect();
        let total = source.table.statistics.rows().max(1.0);
        let mut rows = (total * self.selectivity(&conditions, &outputs)).max(1.0);
        let mut best: Option<(f64, Access, f64, f64)> = None;
        let indexes = (0..source.table.indexes.len()).filter(|_| source.current.is_none());
        for secondary in std::iter::once(None).chain(indexes.map(Some)) {
            let (mut access, share) = Access::new(source, secondary, &conditions);
            let Some(backwards) = access.direction(order) else { continue };
            access.backwards = backwards;
            let seeks: f64 = access.ranges.iter().filter_map(Range::points).map(|points| points as f64).product();
            // A column more makes a lock narrower, also where the sample is too small to show a gain.
            let read = if access.is_lookup() {
                seeks * 0.5
            } else {
                (total * share).max(1.0) + 1.0 / (1 + access.narrowed()) as f64
            };
            rows = rows.min(read.ceil());
            let startup = if secondary.is_some() { 2.0 * SEEK } else { SEEK };
            let each = READ + STEP + if secondary.is_some() { FETCH } else { 0.0 };
            let mut cost =
                seeks.max(1.0) * startup + read * each + if access.ranges.is_empty() { WHOLE_TABLE } else { 0.0 };
            if secondary.is_none() && access.is_lookup() && seeks <= 1.0 {
                cost = startup;
            }
            let price = startup + (cost - startup) * needed.map_or(1.0, |needed| (needed / rows).min(1.0));
            if best.as_ref().is_none_or(|(lowest, ..)| price < *lowest) {
                best = Some((price, access, cost, startup));
            }
        }
        let (_, access, cost, startup) = best?;
        if access.secondary.is_some() || !access.is_lookup() {
            self.rests_on_estimates.set(self.rests_on_estimates.get() || !source.table.indexes.is_empty());
        }
        Some(Plan { node: Node::Scan(access), inputs: Vec::new(), filter: conditions, outputs, rows, cost, startup })
    }
}
