//! A statement's result, on its way to the client.

use async_trait::async_trait;
use unanim_proto::{Error, SqlState, Value, v1};

use super::{Execution, Result};
use crate::plan::Field;
use crate::value::{self, cast::present};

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
            affected: None,
        }
    }
}

impl From<Output> for v1::StatementResult {
    fn from(Output { columns, rows, affected }: Output) -> Self {
        Self { columns, rows: rows.into_iter().map(v1::Row::from_iter).collect(), affected }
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
            affected: None,
        }
    }
}
