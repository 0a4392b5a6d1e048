//! Runs a plan in a transaction. The caller undoes the statement if it fails.

mod keys;
mod select;
mod write;

use std::vec;

use unanim_engine::{Engine, Keys, Row, Scan, Transaction, Wait};
use unanim_proto::{Error, SqlState, Value, v1};

use crate::expr::Expr;
use crate::plan::{Action, Query, TableUse};

/// How much one statement may hold of rows to return, to sort or to move.
const HELD_BYTES_MAX: usize = 64 << 20;

/// What a statement produced.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Output {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
    pub affected: Option<u64>,
}

impl Output {
    pub fn table(columns: &[&str], rows: impl IntoIterator<Item = Vec<Value>>) -> Self {
        Self {
            columns: columns.iter().map(|&name| name.to_owned()).collect(),
            rows: rows.into_iter().collect(),
            affected: None,
        }
    }
}

impl From<Output> for v1::StatementResult {
    fn from(Output { columns, rows, affected }: Output) -> Self {
        let rows = rows.into_iter().map(|row| v1::Row { values: row.into_iter().map(Into::into).collect() }).collect();
        Self { columns, rows, affected }
    }
}

/// The engine's errors are put into words later, where the catalog is at hand.
pub enum Failure {
    Sql(Error),
    Engine(unanim_engine::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Sql(error)
    }
}

impl From<unanim_engine::Error> for Failure {
    fn from(error: unanim_engine::Error) -> Self {
        Self::Engine(error)
    }
}

type Result<T> = std::result::Result<T, Failure>;

pub struct Execution<'a> {
    pub engine: &'a Engine,
    pub transaction: &'a mut Transaction,
    pub parameters: &'a [Value],
    pub wait: Wait,
}

impl Execution<'_> {
    /// The query's tables must be locked, so that they cannot be dropped meanwhile.
    pub async fn run(&mut self, query: &Query) -> Result<Output> {
        let affected = match &query.action {
            Action::Lock(_) => return Ok(Output::default()),
            Action::Select(select) => return self.select(query.tables.first(), select).await,
            Action::Insert(rows) => self.insert(&query.tables[0].table, rows).await?,
            Action::Update { filter, assignments } => {
                self.update(&query.tables[0], filter.as_ref(), assignments).await?
            }
            Action::Delete { filter } => self.delete(&query.tables[0], filter.as_ref()).await?,
        };
        Ok(Output { affected: Some(affected), ..Output::default() })
    }

    fn passes(&self, filter: Option<&Expr>, values: &[Value]) -> Result<bool> {
        Ok(filter.map_or(Ok(Some(true)), |filter| filter.test(values, self.parameters))? == Some(true))
    }
}

/// The rows of a table that pass a filter, in the order of the key.
struct Matches<'a> {
    source: &'a TableUse,
    filter: Option<&'a Expr>,
    keys: vec::IntoIter<Keys>,
    scan: Option<Scan>,
}

struct Match {
    row: Row,
    values: Vec<Value>,
}

impl<'a> Matches<'a> {
    fn new(source: &'a TableUse, filter: Option<&'a Expr>, parameters: &[Value]) -> Self {
        Self {
            source,
            filter,
            keys: keys::keys_for(filter, &source.table.definition.key, parameters).into_iter(),
            scan: None,
        }
    }

    async fn next(&mut self, execution: &mut Execution<'_>) -> Result<Option<Match>> {
        let TableUse { table, purpose, .. } = self.source;
        loop {
            if let Some(scan) = &mut self.scan
                && let Some(row) = execution.transaction.next(scan).await?
            {
                if let Some(found) = self.judge(execution, row)? {
                    return Ok(Some(found));
                }
            } else if let Some(keys) = self.keys.next() {
                self.scan = Some(execution.transaction.scan(table.id, keys, *purpose, execution.wait).await?);
            } else {
                return Ok(None);
            }
        }
    }

    /// Locks a match as the statement needs. If the row changed during the wait, it has to match again.
    async fn claim(&self, execution: &mut Execution<'_>, found: Match) -> Result<Option<Match>> {
        let seen = found.row.value.clone();
        match execution.transaction.claim(found.row, self.source.purpose, execution.wait).await? {
            Some(row) if row.value == seen => Ok(Some(Match { row, values: found.values })),
            Some(row) => self.judge(execution, row),
            None => Ok(None),
        }
    }

    async fn next_claimed(&mut self, execution: &mut Execution<'_>) -> Result<Option<Match>> {
        while let Some(found) = self.next(execution).await? {
            if let Some(claimed) = self.claim(execution, found).await? {
                return Ok(Some(claimed));
            }
        }
        Ok(None)
    }

    fn judge(&self, execution: &Execution<'_>, row: Row) -> Result<Option<Match>> {
        let values = self.source.table.definition.decode_row(&row.value)?;
        Ok(execution.passes(self.filter, &values)?.then_some(Match { row, values }))
    }
}

/// Counts the memory that a statement holds on to.
#[derive(Default)]
struct Held {
    bytes: usize,
}

impl Held {
    fn add(&mut self, bytes: usize, what: &str) -> Result<()> {
        self.bytes += bytes;
        if self.bytes > HELD_BYTES_MAX {
            let message = format!("{what} would take more than {} MiB; narrow the statement", HELD_BYTES_MAX >> 20);
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message).into());
        }
        Ok(())
    }
}

fn size_of_row(values: &[Value]) -> usize {
    let texts = values.iter().map(|value| if let Value::Text(text) = value { text.len() } else { 0 });
    size_of::<Vec<Value>>() + size_of_val(values) + texts.sum::<usize>()
}
