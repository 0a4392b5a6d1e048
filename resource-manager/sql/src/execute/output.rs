//! A statement's result, on its way to the client or to a routine.

use std::sync::Arc;

use async_trait::async_trait;
use unanim_proto::{Error, SqlState, Value, v1};

use super::memory::Workspace;
use super::spool::{Reader, Spool};
use super::{Execution, Result, unreadable_spill};
use crate::plan::Field;
use crate::value::{self, cast::present, row};

/// Rows are sent ahead in parts of about this size.
const PART_BYTES: usize = 128 << 10;

/// A row is never split between messages, so it has to fit in one.
const ROW_BYTES_MAX: usize = 24 << 20;

/// What a statement produced, apart from the rows that went ahead to its [`Sink`].
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Output {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
    pub affected: Option<u64>,
    /// The lines that its routines wrote with DBMS_OUTPUT.
    pub printed: Vec<String>,
}

/// Takes the rows of a large result. The statement waits for as long as this does.
#[async_trait]
pub trait Sink: Send + Sync {
    async fn send(&self, part: Output) -> std::result::Result<(), Error>;
}

impl Output {
    pub fn table(columns: &[&str], rows: impl IntoIterator<Item = Vec<Value>>) -> Self {
        Self {
            columns: columns.iter().map(|&name| name.to_owned()).collect(),
            rows: rows.into_iter().collect(),
            ..Default::default()
        }
    }
}

impl From<Output> for v1::StatementResult {
    fn from(Output { columns, rows, affected, printed }: Output) -> Self {
        Self { columns, rows: rows.into_iter().map(v1::Row::from_iter).collect(), affected, output: printed }
    }
}

/// Counts a row as it grows, since its values can repeat one large one.
#[derive(Default)]
pub struct RowSize(usize);

impl RowSize {
    pub fn add(&mut self, value: Value) -> Result<Value> {
        self.0 += value::size(&value);
        if self.0 > ROW_BYTES_MAX {
            let message = format!("a row would be larger than {} MiB", ROW_BYTES_MAX >> 20);
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message).into());
        }
        Ok(value)
    }
}

pub struct Results<'p> {
    fields: &'p [Field],
    rows: Vec<Vec<Value>>,
    bytes: usize,
}

impl<'p> Results<'p> {
    pub fn new(fields: &'p [Field]) -> Self {
        Self { fields, rows: Vec::new(), bytes: 0 }
    }

    /// Adds the row that is in the registers.
    pub async fn push(&mut self, x: &mut Execution<'_>) -> Result<()> {
        let (mut row, mut size) = (Vec::with_capacity(self.fields.len()), RowSize::default());
        for field in self.fields {
            row.push(size.add(present(x.value(&field.value).await?, field.kind))?);
        }
        if let Some(kept) = &mut x.kept {
            return kept.push(&row).await;
        }
        if x.query.explain.is_none() {
            self.rows.push(row);
            self.bytes += size.0;
        }
        if self.bytes >= PART_BYTES {
            let part = std::mem::replace(self, Self::new(self.fields));
            x.invocation.send(part.finish()).await?;
        }
        Ok(())
    }

    pub fn finish(self) -> Output {
        Output {
            columns: self.fields.iter().map(|field| field.name.clone()).collect(),
            rows: self.rows,
            ..Default::default()
        }
    }
}

/// The rows of a result that a routine is to read.
pub struct Kept {
    spool: Spool,
    pub count: u64,
    pub bytes: usize,
    /// With zero, the statement runs to its end and nothing is kept.
    limit: u64,
    width: usize,
}

pub struct KeptRows {
    reader: Reader,
    width: usize,
}

impl Kept {
    pub(super) fn new(workspace: &Arc<Workspace>, limit: u64) -> Self {
        Self { spool: Spool::new(workspace), count: 0, bytes: 0, limit, width: 0 }
    }

    pub(super) fn is_full(&self) -> bool {
        self.limit > 0 && self.count >= self.limit
    }

    async fn push(&mut self, values: &[Value]) -> Result<()> {
        if self.count < self.limit {
            let record = row::encode(values);
            (self.count, self.bytes, self.width) = (self.count + 1, self.bytes + record.len(), values.len());
            self.spool.push(&record).await?;
        }
        Ok(())
    }

    pub fn into_rows(self) -> KeptRows {
        KeptRows { reader: self.spool.into_reader(), width: self.width }
    }
}

impl KeptRows {
    pub async fn next(&mut self) -> crate::Result<Option<Vec<Value>>> {
        let Some(record) = self.reader.next().await? else { return Ok(None) };
        let mut rest = &record[..];
        (0..self.width)
            .map(|_| row::take(&mut rest, true).ok_or_else(unreadable_spill))
            .collect::<crate::Result<_>>()
            .map(Some)
    }
}
