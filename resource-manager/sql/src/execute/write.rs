//! Runs INSERT, UPDATE and DELETE.

use bytes::Bytes;
use unanim_proto::{Error, SqlState, Value};

use super::{Execution, Held, Match, Matches, Result};
use crate::catalog::Table;
use crate::describe::literals;
use crate::encoding;
use crate::expr::Expr;
use crate::plan::TableUse;

/// How many new keys are looked up in one trip to the store.
const INSERT_AT_ONCE: usize = 512;

impl Execution<'_> {
    pub(super) async fn insert(&mut self, table: &Table, rows: &[Vec<Expr>]) -> Result<u64> {
        let definition = &table.definition;
        for chunk in rows.chunks(INSERT_AT_ONCE) {
            let (mut encoded, mut held) = (Vec::with_capacity(chunk.len()), Held::default());
            for row in chunk {
                let values = row.iter().map(|expr| Ok(expr.eval(&[], self.parameters)?.into_owned()));
                let values = values.collect::<Result<Vec<_>>>()?;
                let value = definition.encode_row(&values)?;
                let key = if definition.key.is_empty() {
                    encoding::encode([&Value::Integer(self.engine.clock().tick().cast_signed())])
                } else {
                    definition.encode_key(&values)?
                };
                held.add(value.len(), "the new rows")?;
                encoded.push((key, value));
            }
            self.add(table, &encoded).await?;
        }
        Ok(rows.len() as u64)
    }

    async fn add(&mut self, table: &Table, rows: &[(Bytes, Bytes)]) -> Result<()> {
        let Some(taken) = self.transaction.insert(table.id, rows, self.wait.limit()).await? else { return Ok(()) };
        let (definition, key) = (&table.definition, literals(&rows[taken].0));
        let message =
            format!("table {:?} already has the key {key} (constraint {:?})", definition.name, definition.key_name);
        Err(Error::new(SqlState::UNIQUE_VIOLATION, message).into())
    }

    pub(super) async fn update(
        &mut self,
        source: &TableUse,
        filter: Option<&Expr>,
        assignments: &[(usize, Expr)],
    ) -> Result<u64> {
        let definition = &source.table.definition;
        let assigns_key = assignments.iter().any(|(column, _)| definition.key.contains(column));
        // A row whose key changes is put back only at the end, so that the scan cannot meet it again.
        let (mut moved, mut held) = (Vec::new(), Held::default());
        let mut matches = Matches::new(source, filter, self.parameters);
        let mut count = 0;
        while let Some(Match { row, mut values }) = matches.next_claimed(self).await? {
            let assigned = assignments
                .iter()
                .map(|(column, expr)| Ok((*column, expr.eval(&values, self.parameters)?.into_owned())));
            for (column, value) in assigned.collect::<Result<Vec<_>>>()? {
                values[column] = value;
            }
            let value = definition.encode_row(&values)?;
            match assigns_key.then(|| definition.encode_key(&values)).transpose()?.filter(|key| *key != row.key) {
                Some(key) => {
                    held.add(size_of::<(Bytes, Bytes)>() + key.len() + value.len(), "the rows whose key changes")?;
                    moved.push((key, value));
                    self.transaction.replace(row, None).await?;
                }
                None => self.transaction.replace(row, Some(value)).await?,
            }
            count += 1;
        }
        for chunk in moved.chunks(INSERT_AT_ONCE) {
            self.add(&source.table, chunk).await?;
        }
        Ok(count)
    }

    pub(super) async fn delete(&mut self, source: &TableUse, filter: Option<&Expr>) -> Result<u64> {
        let mut matches = Matches::new(source, filter, self.parameters);
        let mut count = 0;
        while let Some(found) = matches.next_claimed(self).await? {
            self.transaction.replace(found.row, None).await?;
            count += 1;
        }
        Ok(count)
    }
}
