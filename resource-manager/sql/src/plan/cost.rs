//! The estimates that plans are compared by. Only their ratios matter, and those are for a warm cache.

use unanim_proto::Value;

use super::Planner;
use super::ranges::{Range, Search};
use crate::catalog::Table;
use crate::expr::{Comparison, Expr, Op, Register};

/// Starting to read at some key: a trip to the store's thread, and down its tree.
pub const SEEK: f64 = 25.0;
/// Reading the next row or index entry.
pub const READ: f64 = 0.5;
/// Fetching the row that an index entry leads to, in a batch with others.
pub const FETCH: f64 = 2.5;
/// Testing or computing something for a row.
pub const STEP: f64 = 0.1;
/// Putting a row into a hash table, and looking one up.
pub const BUILD: f64 = 0.6;
pub const PROBE: f64 = 0.3;
/// Reading a whole table also locks all of it. Its price makes a key or an index win while the table is small.
pub const WHOLE_TABLE: f64 = 3_000.0;

// The shares of rows that pass, where nothing better is known.
const EQUAL: f64 = 0.005;
const ONE_SIDED: f64 = 0.1;
const OTHER: f64 = 0.33;

pub fn sort(rows: f64) -> f64 {
    rows * (BUILD + STEP * rows.max(2.0).log2())
}

/// The share of a table's rows whose column is within a range.
pub fn share(table: &Table, position: usize, range: &Range, bounds: &[Expr]) -> f64 {
    let summary = table.statistics.summary();
    let is_key = table.unique_indexes().any(|index| index.positions().eq([position]));
    let one = if is_key {
        1.0 / table.statistics.rows().max(1.0)
    } else {
        summary.distinct(position).map_or(EQUAL, f64::recip)
    };
    let values: Option<Vec<Value>> = bounds.iter().map(|bound| bound.as_constant().cloned()).collect();
    let sampled = values.filter(|_| range.points().is_none_or(|points| !is_key && points <= 100)).and_then(|values| {
        range.intervals(&values).iter().map(|it| summary.share(position, &it.start, &it.end)).sum::<Option<f64>>()
    });
    sampled.unwrap_or_else(|| guess(range, one)).min(1.0)
}

fn guess(range: &Range, one: f64) -> f64 {
    match range {
        _ if range.points().is_some() => range.points().unwrap_or(1) as f64 * one,
        Range::All | Range::NotNull | Range::Compare(Comparison { less: true, greater: true, .. }, _) => 1.0,
        Range::And(ranges) => ranges.iter().map(|it| guess(it, one)).product(),
        Range::Or(ranges) => ranges.iter().map(|it| guess(it, one)).sum(),
        _ => ONE_SIDED,
    }
}

impl Planner<'_> {
    /// The share of rows that pass all of the conditions. Registers that are not `own` count as constants.
    pub fn selectivity<'e>(&self, conditions: impl IntoIterator<Item = &'e Expr>, own: &[Register]) -> f64 {
        let (mut share_of_all, mut by_column) = (1.0, Vec::<(Register, Vec<&Expr>)>::new());
        for condition in conditions {
            let mut read = Vec::new();
            condition.reads(|register| {
                read.extend(own.binary_search(&register).ok().map(|_| register).filter(|it| !read.contains(it)));
                false
            });
            match (&read[..], &condition.op) {
                ([], Op::Constant(value)) if *value != Value::Boolean(true) => share_of_all = 0.0,
                ([], _) => {}
                (&[column], _) => match by_column.iter_mut().find(|(it, _)| *it == column) {
                    Some((_, conditions)) => conditions.push(condition),
                    None => by_column.push((column, vec![condition])),
                },
                (_, Op::Compare(Comparison::EQUAL)) => {
                    share_of_all /=
                        read.iter().filter_map(|&it| self.distinct(it)).reduce(f64::max).unwrap_or(1.0 / EQUAL);
                }
                (_, Op::Or) => {
                    share_of_all *= condition.args.iter().map(|it| self.selectivity([it], own)).sum::<f64>().min(1.0)
                }
                (_, Op::And) => share_of_all *= self.selectivity(&condition.args, own),
                _ => share_of_all *= OTHER,
            }
        }
        by_column.into_iter().map(|(column, conditions)| self.of_column(column, conditions)).product::<f64>()
            * share_of_all
    }

    fn of_column(&self, column: Register, conditions: Vec<&Expr>) -> f64 {
        let Some((table, position)) = &self.registers[column].column else { return OTHER };
        let (kind, mut bounds) = (table.columns[*position].kind, Vec::new());
        let range = Search { column, kind, own: column..column + 1, bounds: &mut bounds }.all_of(conditions);
        if range.narrows() { share(table, *position, &range, &bounds) } else { OTHER }
    }

    /// How many different values a register takes, if it is a table's column.
    pub fn distinct(&self, register: Register) -> Option<f64> {
        let (table, position) = self.registers[register].column.as_ref()?;
        if table.unique_indexes().any(|index| index.positions().eq([*position])) {
            return Some(table.statistics.rows().max(1.0));
        }
        table.statistics.summary().distinct(*position)
    }
}
