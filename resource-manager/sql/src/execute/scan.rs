//! Reads a table through one of its indexes, and locks the rows that were read.

use std::collections::VecDeque;

use async_trait::async_trait;
use bytes::Bytes;
use unanim_engine::{KeyMode, Keys, Purpose, Row, Wait};
use unanim_proto::Value;

use super::cursor::Cursor;
use super::{Execution, Result};
use crate::plan::{Access, Locking, Source};

/// How many rows are fetched for an index at first, and at most. A LIMIT should not pay for, or lock, many more.
const BATCH_MIN: usize = 4;
const BATCH_MAX: usize = 256;

pub struct Scan<'p> {
    access: &'p Access,
    /// Those yet to be scanned, last first.
    keys: Option<Vec<Keys>>,
    scan: Option<unanim_engine::Scan>,
    /// The primary keys that a secondary index has given, and then their rows.
    unfetched: Vec<Bytes>,
    fetched: VecDeque<Row>,
    batch: usize,
}

impl<'p> Scan<'p> {
    pub fn new(access: &'p Access) -> Self {
        Self { access, keys: None, scan: None, unfetched: Vec::new(), fetched: VecDeque::new(), batch: BATCH_MIN }
    }

    async fn next_entry(&mut self, x: &mut Execution<'_>) -> Result<Option<Row>> {
        let (access, source) = (self.access, &self.access.source);
        if self.keys.is_none() {
            let mut keys = match source.current.map(|at| &x.context.parameters[at]) {
                Some(Value::Bytes(key)) => vec![Keys::One(Bytes::copy_from_slice(key))],
                Some(_) => Vec::new(),
                None => access.keys(&x.values(&access.bounds).await?),
            };
            if !access.backwards {
                keys.reverse();
            }
            self.keys = Some(keys);
        }
        loop {
            if let Some(scan) = &mut self.scan
                && let Some(row) = x.transaction.next(scan).await?
            {
                return Ok(Some(row));
            }
            let Some(keys) = self.keys.as_mut().and_then(Vec::pop) else { return Ok(None) };
            let wait = source.wait.or(x.lock_timeout());
            let scan = match access.secondary {
                Some(_) => x.transaction.scan_index(access.index().storage, keys, source.purpose, wait).await?,
                None => x.transaction.scan(access.index().storage, keys, source.purpose, wait).await?,
            };
            self.scan = Some(if access.backwards { scan.backwards() } else { scan });
        }
    }

    async fn next_by_index(&mut self, x: &mut Execution<'_>) -> Result<Option<Row>> {
        if self.fetched.is_empty() {
            Box::pin(self.fetch(x)).await?;
        }
        Ok(self.fetched.pop_front())
    }

    async fn fetch(&mut self, x: &mut Execution<'_>) -> Result<()> {
        let source = &self.access.source;
        while self.fetched.is_empty() {
            while self.unfetched.len() < self.batch
                && let Some(entry) = self.next_entry(x).await?
            {
                self.unfetched.push(entry.value);
            }
            if self.unfetched.is_empty() {
                break;
            }
            let wait = source.wait.or(x.lock_timeout());
            let rows = x.transaction.fetch(source.table.primary.storage, &self.unfetched, source.purpose, wait).await?;
            self.unfetched.drain(..rows.len());
            self.fetched.extend(rows.into_iter().flatten());
            self.batch = BATCH_MAX.min(self.batch * 4);
        }
        Ok(())
    }
}

#[async_trait]
impl Cursor for Scan<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let source = &self.access.source;
        let row =
            if self.access.secondary.is_some() { self.next_by_index(x).await? } else { self.next_entry(x).await? };
        let Some(Row { key, value, as_of, .. }) = row else { return Ok(false) };
        x.load(source, &value)?;
        if source.purpose != Purpose::Read {
            x.registers[source.key()] = key[..].into();
            x.registers[source.version()] = [&value[..], &as_of.to_le_bytes()].concat().into();
        }
        Ok(true)
    }
}

impl Execution<'_> {
    pub(super) fn load(&mut self, source: &Source, row: &[u8]) -> Result<()> {
        let is_read = |position: usize| self.query.registers[source.first + position].is_read;
        Ok(source.table.decode_into(row, &mut self.registers[source.columns()], is_read)?)
    }

    /// The row as the scan found it. `None` if an outer join has put NULLs in its place.
    pub(super) fn found(&self, source: &Source) -> Option<Row> {
        let (Value::Bytes(key), Value::Bytes(version)) =
            (&self.registers[source.key()], &self.registers[source.version()])
        else {
            return None;
        };
        let (value, as_of) = version.split_last_chunk()?;
        let [key, value] = [&key[..], value].map(Bytes::copy_from_slice);
        Some(Row { key, value, table: source.table.primary.storage, as_of: u64::from_le_bytes(*as_of) })
    }

    /// Locks a row, and returns it as it is now.
    pub(super) async fn claim_row(&mut self, found: Row, purpose: Purpose, wait: Wait) -> Result<Option<Row>> {
        match self.transaction.claim(found, purpose, wait).await? {
            // The engine reckons with changes by others since the row was found, but not with those of our routines.
            Some(row) if self.query.has_routines && purpose == Purpose::Write => {
                let reading = self.transaction.lock_and_read(row.table, row.key, KeyMode::Exclusive, wait.limit());
                Ok(Box::pin(reading).await?)
            }
            row => Ok(row),
        }
    }

    /// Locks the rows in the registers, and returns the last as it is now. `None` if one is gone, is to be skipped, or
    /// has changed during the wait so that it no longer matches.
    pub(super) async fn claim(&mut self, locking: &Locking) -> Result<Option<Row>> {
        let (mut claimed, mut has_changed) = (None, false);
        for source in &locking.sources {
            let Some(found) = self.found(source) else { return Ok(None) };
            let (seen, wait) = (found.value.clone(), source.wait.or(self.lock_timeout()));
            let Some(row) = self.claim_row(found, source.purpose, wait).await? else { return Ok(None) };
            if row.value != seen {
                self.load(source, &row.value)?;
                has_changed = true;
            }
            claimed = Some(row);
        }
        if has_changed {
            // A subquery that has become a join shares its registers with the cursors of that join.
            let registers = self.registers.clone();
            let passes = self.passes(&locking.recheck).await?;
            self.registers = registers;
            claimed = claimed.filter(|_| passes);
        }
        Ok(claimed)
    }
}
