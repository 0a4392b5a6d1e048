//! Makes changes to a table and its indexes.
//!
//! Unless the statement streams, nothing is changed until all changes are known. So it never sees its own work, and
//! visits each row once. Then all old keys go before any new one comes, so that `SET id = id + 1` meets no duplicate.

use bytes::Bytes;
use unanim_engine::{KeyMode, Row};
use unanim_proto::{Error, SqlState, Value};

use super::spool::Spool;
use super::triggers::Target;
use super::{Execution, Result, unreadable_spill};
use crate::catalog::{Index, Table};
use crate::value::row::{append_string, take_string};
use crate::value::{is_null, key, literals};

/// How many new keys are looked up in one trip to the store.
const BATCH_ROWS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;

/// A row's key and its bytes, before and after.
pub struct Change {
    pub old: Option<(Bytes, Bytes)>,
    pub new: Option<(Bytes, Bytes)>,
}

impl Change {
    pub fn encode(&self, record: &mut Vec<u8>) {
        for side in [&self.old, &self.new] {
            let (key, value) = side.clone().unwrap_or_default();
            append_string(record, &key);
            append_string(record, &value);
        }
    }

    /// It copies, since the engine may keep a key for long.
    pub fn decode(mut record: &[u8]) -> Result<Self> {
        let mut string = || take_string(&mut record).map(Bytes::copy_from_slice).ok_or_else(unreadable_spill);
        let mut side = || Ok::<_, Error>(Some((string()?, string()?)).filter(|(key, _)| !key.is_empty()));
        Ok(Self { old: side()?, new: side()? })
    }

    /// The values before and after.
    pub fn rows(&self, table: &Table) -> Result<[Option<Vec<Value>>; 2]> {
        let decode = |side: &Option<(_, Bytes)>| side.as_ref().map(|(_, value)| table.decode(value)).transpose();
        Ok([decode(&self.old)?, decode(&self.new)?])
    }

    fn keeps_key(&self) -> bool {
        self.old.as_ref().zip(self.new.as_ref()).is_some_and(|(old, new)| old.0 == new.0)
    }
}

/// Each goes over all changes before the next starts.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Remove,
    Add,
}

pub struct Writer<'t> {
    table: &'t Table,
    streams: bool,
    writes_rows: bool,
    indexes: Vec<&'t Index>,
    /// The indexes that foreign keys refer to.
    referred: Vec<&'t Index>,
    has_keys_to_check: bool,
    batch: Vec<Change>,
    batch_bytes: usize,
    waiting: Option<Spool>,
    /// Present if the table has triggers.
    pub target: Option<Target>,
}

impl<'t> Writer<'t> {
    pub fn new(x: &Execution<'_>, table: &'t Table, streams: bool) -> Self {
        let children = x.foreign_keys().into_iter().filter(|(_, key)| key.parent == table.id);
        let referred: Vec<_> = children.filter_map(|(_, key)| table.referred_index(key)).collect();
        let has_keys_to_check = !referred.is_empty() || !table.foreign_keys.is_empty();
        let indexes = table.indexes.iter().collect();
        Self {
            table,
            streams,
            writes_rows: true,
            indexes,
            referred,
            has_keys_to_check,
            batch: Vec::new(),
            batch_bytes: 0,
            waiting: None,
            target: None,
        }
    }

    /// Makes it do only what was not yet done for the table as it was.
    pub fn revising(mut self, old: &Table) -> Self {
        self.indexes.retain(|index| !old.indexes.iter().any(|it| it.storage == index.storage));
        self.has_keys_to_check = self.table.foreign_keys != old.foreign_keys;
        Self { writes_rows: false, ..self }
    }

    /// Returns the new row as the BEFORE triggers leave it.
    pub async fn before_row(
        &mut self,
        x: &mut Execution<'_>,
        old: Option<&Row>,
        new: Option<Vec<Value>>,
    ) -> Result<Option<Vec<Value>>> {
        if let Some(target) = self.target { Box::pin(x.before_row(target, old, new)).await } else { Ok(new) }
    }

    /// Makes the changes so far, then their cascades, and then fires the AFTER triggers of all those rows.
    pub async fn complete(&mut self, x: &mut Execution<'_>) -> Result<()> {
        self.flush(x).await?;
        if x.unchecked.is_some() {
            Box::pin(x.run_cascades()).await?;
        }
        if x.query.has_routines { Box::pin(x.after_rows()).await } else { Ok(()) }
    }

    /// Checks and encodes a change to a row that has been claimed.
    pub fn prepare(&self, x: &Execution<'_>, old: Option<Row>, new: Option<&[Value]>) -> Result<Change> {
        let old = old.map(|row| (row.key, row.value));
        let Some(new) = new else { return Ok(Change { old, new: None }) };
        x.check_row(self.table, new)?;
        let key = match &old {
            _ if self.table.primary.unique => self.table.primary.entry(new, &[])?,
            Some((hidden, _)) => hidden.clone(),
            None => key::encode([&Value::Integer(x.engine.clock().tick().cast_signed())]).into(),
        };
        Ok(Change { old, new: Some((key, self.table.encode_row(new)?)) })
    }

    pub async fn add(&mut self, x: &mut Execution<'_>, change: Change) -> Result<()> {
        self.batch_bytes += change.old.iter().chain(&change.new).map(|(_, value)| value.len()).sum::<usize>();
        self.batch.push(change);
        if self.batch.len() < BATCH_ROWS && self.batch_bytes < BATCH_BYTES {
            return Ok(());
        }
        if self.streams {
            return Box::pin(self.flush(x)).await;
        }
        let mut record = Vec::new();
        for change in self.take_batch() {
            let mut encoded = Vec::new();
            change.encode(&mut encoded);
            append_string(&mut record, &encoded);
        }
        Ok(self.waiting.get_or_insert_with(|| Spool::new(&x.workspace)).push(&record).await?)
    }

    fn take_batch(&mut self) -> Vec<Change> {
        self.batch_bytes = 0;
        std::mem::take(&mut self.batch)
    }

    pub async fn flush(&mut self, x: &mut Execution<'_>) -> Result<()> {
        let (last, waiting) = (self.take_batch(), self.waiting.take());
        x.state.moves.begin_round(self.table.primary.storage);
        for pass in [Pass::Remove, Pass::Add] {
            let mut earlier = waiting.as_ref().map(Spool::read);
            while let Some(reader) = &mut earlier
                && let Some(record) = reader.next().await?
            {
                let mut rest = &record[..];
                let batch =
                    std::iter::from_fn(|| take_string(&mut rest)).map(Change::decode).collect::<Result<Vec<_>>>()?;
                self.apply(x, &batch, pass).await?;
            }
            self.apply(x, &last, pass).await?;
        }
        Ok(())
    }

    async fn apply(&self, x: &mut Execution<'_>, batch: &[Change], pass: Pass) -> Result<()> {
        if pass == Pass::Remove {
            return self.remove_old(x, batch).await;
        }
        self.add_new(x, batch).await?;
        if let Some(target) = self.target { Box::pin(x.note_made(target, batch)).await } else { Ok(()) }
    }

    /// A change that a routine has made to the row since it was read would be lost, and its index entries left behind.
    async fn require_unchanged(&self, x: &mut Execution<'_>, (key, value): &(Bytes, Bytes)) -> Result<()> {
        let (storage, limit) = (self.table.primary.storage, x.lock_timeout());
        if x.transaction
            .lock_and_read(storage, key.clone(), KeyMode::Exclusive, limit)
            .await?
            .is_some_and(|it| it.value == value)
        {
            return Ok(());
        }
        let message = format!(
            "a trigger or a function has changed a row of table {:?} that the statement is about to change; \
             assign to :new instead, or use an AFTER trigger",
            self.table.name
        );
        Err(Error::new(SqlState::CHANGED_BY_TRIGGER, message).into())
    }

    /// The entries that a change takes out of an index and puts into it, unless they are the same.
    fn entries(index: &Index, change: &Change, rows: &[Option<Vec<Value>>; 2]) -> Result<[Option<(Bytes, Bytes)>; 2]> {
        let entry = |side: &Option<(Bytes, _)>, row: &Option<Vec<Value>>| {
            side.as_ref()
                .zip(row.as_ref())
                .map(|((key, _), row)| index.entry(row, key).map(|it| (it, key.clone())))
                .transpose()
        };
        let (old, new) = (entry(&change.old, &rows[0])?, entry(&change.new, &rows[1])?);
        Ok(if old == new { [None, None] } else { [old, new] })
    }

    fn rows(&self, change: &Change) -> Result<[Option<Vec<Value>>; 2]> {
        if self.indexes.is_empty() && !self.has_keys_to_check { Ok([None, None]) } else { change.rows(self.table) }
    }

    async fn remove_old(&self, x: &mut Execution<'_>, batch: &[Change]) -> Result<()> {
        let limit = x.lock_timeout();
        for change in batch {
            let Some(old) = &change.old else { continue };
            if x.query.has_routines {
                Box::pin(self.require_unchanged(x, old)).await?;
            }
            if let Some((key, _)) = change.new.as_ref().filter(|_| !change.keeps_key()) {
                x.state.moves.note(self.table.primary.storage, [&old.0, key], x.transaction.savepoint())?;
            }
            let rows = &self.rows(change)?;
            for index in &self.referred {
                // This waits for everybody who has added a child of the key, and keeps out any who would.
                if let Some(key) = vanished_key(index, rows) {
                    x.transaction.lock_key(index.guard, key.into(), KeyMode::Exclusive, limit).await?;
                }
            }
            for index in &self.indexes {
                if let [Some(entry), _] = Self::entries(index, change, rows)? {
                    x.transaction.overwrite(index.storage, entry, None, limit).await?;
                }
            }
            let stays = change.new.as_ref().filter(|_| change.keeps_key()).map(|(_, value)| value.clone());
            x.transaction.overwrite(self.table.primary.storage, old.clone(), stays, limit).await?;
        }
        Ok(())
    }

    async fn add_new(&self, x: &mut Execution<'_>, batch: &[Change]) -> Result<()> {
        if self.indexes.is_empty() && !self.has_keys_to_check && self.writes_rows && batch.iter().all(Change::keeps_key)
        {
            self.table.statistics.note(batch.len() as u64, 0);
            return Ok(());
        }
        Box::pin(self.add_keys(x, batch)).await
    }

    async fn add_keys(&self, x: &mut Execution<'_>, batch: &[Change]) -> Result<()> {
        let (mut entries, mut growth) = (vec![(Vec::new(), Vec::new()); 1 + self.indexes.len()], 0);
        for change in batch {
            let rows = self.rows(change)?;
            let row = change.new.clone().filter(|_| self.writes_rows && !change.keeps_key());
            let others = self.indexes.iter().map(|index| Self::entries(index, change, &rows).map(|[_, new]| new));
            for ((entries, owners), entry) in entries.iter_mut().zip([Ok(row)].into_iter().chain(others)) {
                if let Some(entry) = entry? {
                    entries.push(entry);
                    owners.push(change);
                }
            }
            let sets_key =
                |key: &crate::catalog::ForeignKey| super::foreign_keys::new_reference(self.table, key, &rows).is_some();
            if self.has_keys_to_check
                && (self.table.foreign_keys.iter().any(sets_key)
                    || self.referred.iter().any(|it| vanished_key(it, &rows).is_some()))
            {
                x.check_later(self.table, change, &rows).await?;
            }
            growth += i64::from(change.new.is_some()) - i64::from(change.old.is_some());
        }
        let indexes = [&self.table.primary].into_iter().chain(self.indexes.iter().copied());
        for (index, (entries, owners)) in indexes.zip(entries) {
            if !entries.is_empty()
                && let Some(taken) =
                    x.transaction.insert(index.storage, &entries, x.invocation.patience.lock_timeout).await?
            {
                let [_, row] = owners[taken].rows(self.table)?;
                return Err(duplicate(self.table, index, &row.unwrap_or_default()).into());
            }
        }
        if self.writes_rows {
            self.table.statistics.note(batch.len() as u64, growth);
        }
        Ok(())
    }
}

/// The key that a change takes out of a unique index.
pub fn vanished_key(index: &Index, [old, new]: &[Option<Vec<Value>>; 2]) -> Option<Vec<u8>> {
    index
        .unique_key(old.as_ref()?)
        .filter(|old| new.as_ref().and_then(|new| index.unique_key(new)).as_ref() != Some(old))
}

fn duplicate(table: &Table, index: &Index, row: &[Value]) -> Error {
    let (columns, values) =
        (table.column_list(index.positions()), literals(index.positions().filter_map(|it| row.get(it))));
    let message =
        format!("table {:?} already has the key ({columns}) = {values} (constraint {:?})", table.name, index.name);
    Error::new(SqlState::UNIQUE_VIOLATION, message)
}

impl Execution<'_> {
    pub(super) fn check_row(&self, table: &Table, row: &[Value]) -> Result<()> {
        if let Some((_, column)) = table.live_columns().find(|(position, it)| it.not_null && is_null(&row[*position])) {
            let message = format!("column {:?} of table {:?} cannot be NULL", column.name, table.name);
            return Err(Error::new(SqlState::NOT_NULL_VIOLATION, message).into());
        }
        for check in &table.checks {
            if self.test(&check.condition, row)? == Some(false) {
                // The text has the names that the columns had when it was written.
                let text = if check.columns.iter().all(|(name, position)| table.columns[*position].name == *name) {
                    format!(" ({})", check.text)
                } else {
                    String::new()
                };
                let message =
                    format!("a row of table {:?} violates check constraint {:?}{text}", table.name, check.name);
                return Err(Error::new(SqlState::CHECK_VIOLATION, message).into());
            }
        }
        Ok(())
    }
}
