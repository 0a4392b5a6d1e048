//! Reading, at each isolation level.
//!
//! | Level | Finds rows in | Locks |
//! |---|---|---|
//! | read uncommitted | the newest data | nothing |
//! | read committed | the statement's snapshot | the rows claimed, and reads them again |
//! | repeatable read | a fresh snapshot | every row found, and reads it again |
//! | snapshot | the transaction's snapshot | the rows claimed, and fails if they have changed |
//! | serializable | the newest committed data | the keys asked for, before it looks |
//!
//! A serializable transaction that is read-only reads a snapshot instead. With `SKIP LOCKED` the two locking levels
//! lock only the rows claimed.

use std::collections::btree_map;
use std::time::Duration;

use bytes::Bytes;
use unanim_host::Timestamp;

use super::Transaction;
use super::reader::Reader;
use crate::state::State;
use crate::versions::Chain;
use crate::window::{Seen, Stride};
use crate::{Error, Isolation, KeyMode, Keys, Lock, Mode, Object, OwnerId, TableId, UNGUARDED, Wait};

/// The snapshot of a reader whose locks keep all writers out.
pub(super) const LATEST: Timestamp = Timestamp::MAX;

/// Why rows are read, which decides the locks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Read,
    ForShare,
    ForUpdate,
    Write,
}

#[derive(Debug, Clone)]
pub struct Row {
    pub key: Bytes,
    pub value: Bytes,
    pub table: TableId,
    /// The snapshot in which it has this value.
    pub as_of: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Uncommitted,
    At(Timestamp),
    /// The same, but once that snapshot is too old a fresh one will do, since each row is read again under its lock.
    AtOrAfter(Timestamp),
    /// A new snapshot for each window.
    Fresh,
}

/// A walk through some keys of a table, in order. See [`Transaction::next`].
pub struct Scan {
    table: TableId,
    keys: Keys,
    wait: Wait,
    source: Source,
    /// The lock on each row found, before the caller sees it.
    lock_each: Option<KeyMode>,
    stride: Stride,
    rows: btree_map::IntoIter<Bytes, Seen>,
    rows_as_of: Timestamp,
    /// The keys after `rows`.
    rest: Option<Keys>,
}

impl Scan {
    fn new(table: TableId, keys: Keys, wait: Wait, source: Source, lock_each: Option<KeyMode>) -> Self {
        let (stride, rows) = Default::default();
        Self { table, rest: Some(keys.clone()), keys, wait, source, lock_each, stride, rows, rows_as_of: 0 }
    }

    /// Makes it go from the last key to the first.
    pub fn backwards(mut self) -> Self {
        self.stride.backwards = true;
        self
    }

    fn keys_from(&self, key: Bytes) -> Keys {
        if self.stride.backwards { self.keys.ending_with(&key) } else { self.keys.starting_at(key) }
    }
}

impl Transaction {
    pub fn reads_one_snapshot(&self) -> bool {
        self.isolation.reads_one_snapshot(self.read_only)
    }

    /// The snapshot of the transaction, or under read committed of the statement. The first call takes it.
    pub fn snapshot(&mut self) -> Result<Timestamp, Error> {
        let mut state = self.state()?;
        Ok(*state.transaction(self.id).snapshot.get_or_insert_with(|| self.shared.clock.tick()))
    }

    /// Takes the table lock that a purpose needs. [`Self::scan`] and [`Self::insert`] do so too.
    pub async fn open_table(&mut self, table: TableId, purpose: Purpose, wait: Wait) -> Result<(), Error> {
        if self.read_only && purpose != Purpose::Read && table < UNGUARDED {
            return Err(Error::ReadOnly);
        }
        let mode = if purpose == Purpose::Write { Mode::RowExclusive } else { Mode::RowShare };
        self.lock_table(table, mode, wait.limit()).await
    }

    /// Where rows are found. `None` if they are locked first.
    fn source(&mut self, purpose: Purpose, wait: Wait) -> Result<Option<Source>, Error> {
        Ok(match self.isolation {
            Isolation::ReadUncommitted if purpose == Purpose::Read => Some(Source::Uncommitted),
            Isolation::ReadCommitted if purpose != Purpose::Read => Some(Source::AtOrAfter(self.snapshot()?)),
            level if level == Isolation::ReadCommitted || self.reads_one_snapshot() => {
                Some(Source::At(self.snapshot()?))
            }
            _ if wait.skips() => Some(Source::Fresh),
            _ => None,
        })
    }

    pub async fn scan(&mut self, table: TableId, keys: Keys, purpose: Purpose, wait: Wait) -> Result<Scan, Error> {
        self.start_scan(table, keys, purpose, wait, false).await
    }

    /// For a table whose entries move, as an index's do when a row changes, and could then be met twice or never. So
    /// read committed keeps to its snapshot or fails, and repeatable read locks the range.
    pub async fn scan_index(
        &mut self,
        table: TableId,
        keys: Keys,
        purpose: Purpose,
        wait: Wait,
    ) -> Result<Scan, Error> {
        self.start_scan(table, keys, purpose, wait, true).await
    }

    async fn start_scan(
        &mut self,
        table: TableId,
        keys: Keys,
        purpose: Purpose,
        wait: Wait,
        moves: bool,
    ) -> Result<Scan, Error> {
        self.open_table(table, purpose, wait).await?;
        let mode = match (purpose, &keys) {
            (Purpose::Read | Purpose::ForShare, _) => KeyMode::Shared,
            (_, Keys::Range(_)) => KeyMode::Update,
            (_, Keys::One(_)) => KeyMode::Exclusive,
        };
        let (source, lock_each) = match self.source(purpose, wait)? {
            Some(Source::AtOrAfter(snapshot)) if moves => (Source::At(snapshot), None),
            Some(source) => (source, None),
            None if self.isolation == Isolation::RepeatableRead && !moves => (Source::Fresh, Some(mode)),
            None => {
                self.lock_keys(table, keys.clone(), mode, wait).await?;
                (Source::At(LATEST), None)
            }
        };
        Ok(Scan::new(table, keys, wait, source, lock_each))
    }

    /// Walks the newest committed rows and the transaction's own, whatever its level, and locks nothing, not even the
    /// table. It is for checks that must not be misled by an old snapshot. Under read uncommitted it never waits.
    pub fn scan_newest(&self, table: TableId, keys: Keys, limit: Duration) -> Scan {
        let source = if self.isolation == Isolation::ReadUncommitted { Source::Uncommitted } else { Source::Fresh };
        Scan::new(table, keys, Wait::For(limit), source, None)
    }

    /// Looks up rows that an index has led to, in one trip to the store, as a scan for each would.
    ///
    /// It answers for the first key at least, and for fewer than all if the rows are large.
    pub async fn fetch(
        &mut self,
        table: TableId,
        keys: &[Bytes],
        purpose: Purpose,
        wait: Wait,
    ) -> Result<Vec<Option<Row>>, Error> {
        self.open_table(table, purpose, wait).await?;
        let source = self.source(purpose, wait)?;
        if source.is_none() {
            let mode = if let Purpose::Read | Purpose::ForShare = purpose { KeyMode::Shared } else { KeyMode::Update };
            for key in keys {
                self.lock_keys(table, Keys::One(key.clone()), mode, wait).await?;
            }
        }
        loop {
            let (mut wanted, as_of, hidden, store) = {
                let mut state = self.state()?;
                let reader = self.reader(&mut state, table, source.unwrap_or(Source::At(LATEST)))?;
                let in_memory = |key: &Bytes| reader.state.versions.chain(table, key).and_then(|it| reader.see(it));
                let wanted: Vec<_> = keys.iter().map(|key| (key.clone(), in_memory(key))).collect();
                (wanted, reader.snapshot, reader.hidden(table), reader.state.store.clone())
            };
            if wanted.iter().any(|(_, seen)| seen.is_none()) {
                wanted = self.shared.read(keys.len(), move || store.complete(table, wanted.clone(), &hidden)).await?;
            }
            let in_doubt =
                |(_, seen): &(_, _)| if let Some(Seen::InDoubt(writer)) = seen { Some(*writer) } else { None };
            if let Some(writer) = wanted.iter().find_map(in_doubt).filter(|_| !wait.skips()) {
                self.await_outcome(writer, wait.limit()).await?;
                continue;
            }
            let row = |(key, seen)| {
                if let Some(Seen::Value(value)) = seen { Some(Row { key, value, table, as_of }) } else { None }
            };
            return Ok(wanted.into_iter().map(row).collect());
        }
    }

    /// Locks a key, and returns the row that has it now.
    pub async fn lock_and_read(
        &mut self,
        table: TableId,
        key: Bytes,
        mode: KeyMode,
        limit: Duration,
    ) -> Result<Option<Row>, Error> {
        if self.isolation == Isolation::Snapshot {
            self.snapshot()?;
        }
        self.lock_key(table, key.clone(), mode, limit).await?;
        let value = self.latest(table, std::slice::from_ref(&key)).await?.pop().flatten();
        Ok(value.map(|value| Row { key, value, table, as_of: LATEST }))
    }

    /// The next row of a scan. Unless the purpose is to read, the caller goes on to [`Self::claim`] those it wants.
    pub async fn next(&mut self, scan: &mut Scan) -> Result<Option<Row>, Error> {
        loop {
            match if scan.stride.backwards { scan.rows.next_back() } else { scan.rows.next() } {
                None => match scan.rest.take() {
                    Some(keys) => self.fill(scan, keys).await?,
                    None => return Ok(None),
                },
                Some((key, Seen::Value(value))) => {
                    let row = Row { key, value, table: scan.table, as_of: scan.rows_as_of };
                    let Some(mode) = scan.lock_each else { return Ok(Some(row)) };
                    if let Some(row) = self.lock_and_refresh(row, mode, scan.wait).await? {
                        return Ok(Some(row));
                    }
                }
                Some((key, Seen::InDoubt(writer))) if !scan.wait.skips() => {
                    self.await_outcome(writer, scan.wait.limit()).await?;
                    self.fill(scan, scan.keys_from(key)).await?;
                }
                Some((_, Seen::Absent | Seen::InDoubt(_))) => {}
            }
        }
    }

    /// Locks a row as `purpose` needs, and returns it as it is now, for the caller to judge again if it differs.
    /// `None` if it is gone, or locked and to be skipped.
    pub async fn claim(&mut self, row: Row, purpose: Purpose, wait: Wait) -> Result<Option<Row>, Error> {
        match purpose {
            Purpose::Read => Ok(Some(row)),
            Purpose::ForShare => self.lock_and_refresh(row, KeyMode::Shared, wait).await,
            Purpose::ForUpdate | Purpose::Write => self.lock_and_refresh(row, KeyMode::Exclusive, wait).await,
        }
    }

    async fn lock_and_refresh(&mut self, row: Row, mode: KeyMode, wait: Wait) -> Result<Option<Row>, Error> {
        let Row { table, key, value, as_of } = row;
        match self.lock_keys(table, Keys::One(key.clone()), mode, wait).await {
            Err(Error::LockNotAvailable { lock: Lock::Keys(_, Keys::One(_), _), .. }) if wait.skips() => {
                return Ok(None);
            }
            locked => locked?,
        }
        let known = {
            let mut state = self.state()?;
            self.check_unchanged(&mut state, table, &key)?;
            match self.latest_in_memory(&state, table, &key) {
                // A change since `as_of` would have left a chain.
                None if as_of >= state.versions.horizon(table) => Some(Some(value)),
                in_memory => in_memory,
            }
        };
        let value = match known {
            Some(value) => value,
            None => self.latest(table, std::slice::from_ref(&key)).await?.pop().flatten(),
        };
        Ok(value.map(|value| Row { key, value, table, as_of: LATEST }))
    }

    /// Under snapshot isolation the first to change a row wins.
    fn check_unchanged(&self, state: &mut State, table: TableId, key: &Bytes) -> Result<(), Error> {
        let Some(snapshot) = state.transaction(self.id).snapshot.filter(|_| self.reads_one_snapshot()) else {
            return Ok(());
        };
        match state.versions.chain(table, key).and_then(Chain::last_commit) {
            Some(committed) if committed > snapshot => Err(self.abort(state, Error::WriteConflict(table))),
            None if snapshot < state.versions.horizon(table) => Err(self.abort(state, Error::SnapshotTooOld(table))),
            _ => Ok(()),
        }
    }

    /// The value of a locked row, if it has a chain.
    fn latest_in_memory(&self, state: &State, table: TableId, key: &Bytes) -> Option<Option<Bytes>> {
        let chain = state.versions.chain(table, key)?;
        Some(chain.intent.as_ref().map_or_else(|| chain.committed_at(LATEST), |own| own.value.clone()))
    }

    /// The values of locked rows.
    pub(super) async fn latest(&mut self, table: TableId, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        let (in_memory, store) = {
            let mut state = self.state()?;
            keys.iter().try_for_each(|key| self.check_unchanged(&mut state, table, key))?;
            (keys.iter().map(|key| self.latest_in_memory(&state, table, key)).collect::<Vec<_>>(), state.store.clone())
        };
        let missing: Vec<_> =
            keys.iter().zip(&in_memory).filter(|(_, it)| it.is_none()).map(|(key, _)| key.clone()).collect();
        let mut stored = Vec::new().into_iter();
        if !missing.is_empty() {
            stored = self.shared.read(missing.len(), move || store.get_locked(table, &missing)).await?.into_iter();
        }
        Ok(in_memory.into_iter().map(|value| value.or_else(|| stored.next()).flatten()).collect())
    }

    fn reader<'a>(&self, state: &'a mut State, table: TableId, source: Source) -> Result<Reader<'a>, Error> {
        let snapshot = match source {
            Source::Uncommitted => LATEST,
            Source::At(snapshot) => snapshot,
            Source::AtOrAfter(snapshot) if snapshot >= state.versions.horizon(table) => snapshot,
            Source::AtOrAfter(_) | Source::Fresh => self.shared.clock.tick(),
        };
        if snapshot < state.versions.horizon(table) {
            return Err(self.abort(state, Error::SnapshotTooOld(table)));
        }
        Ok(Reader { state, id: self.id, snapshot, dirty: source == Source::Uncommitted })
    }

    /// Reads the first window of `keys`. Memory and the store's snapshot are taken at one instant.
    async fn fill(&mut self, scan: &mut Scan, keys: Keys) -> Result<(), Error> {
        let (table, stride) = (scan.table, scan.stride);
        let (mut window, hidden, store) = {
            let mut state = self.state()?;
            let reader = self.reader(&mut state, table, scan.source)?;
            scan.rows_as_of = reader.snapshot;
            (reader.memory(table, &keys, stride), reader.hidden(table), reader.state.store.clone())
        };
        if matches!(keys, Keys::Range(_)) || window.rows.is_empty() {
            let (in_memory, rows) = (window, if let Keys::One(_) = keys { 1 } else { usize::MAX });
            window = self.shared.read(rows, move || store.window(table, &keys, stride, &hidden)).await?;
            window.cover_with(in_memory);
        } else {
            // Long runs of lookups that memory answers must not keep the thread to themselves.
            tokio::task::coop::consume_budget().await;
        }
        scan.stride.lengthen();
        scan.rest = window.next.map(|next| scan.keys_from(next));
        scan.rows = window.rows.into_iter();
        Ok(())
    }

    /// Waits as for a lock, so that the wait has a timeout and shows among the others.
    async fn await_outcome(&mut self, writer: OwnerId, limit: Duration) -> Result<(), Error> {
        let requested = {
            let mut state = self.state()?;
            if !state.open.contains_key(&writer) {
                return Ok(());
            }
            state.locks.grant(writer, Lock::Whole(Object::Outcome(writer), Mode::Exclusive));
            self.shared.request(
                &mut state,
                self.id,
                Lock::Whole(Object::Outcome(writer), Mode::Share),
                Wait::For(limit),
            )
        };
        requested.granted().await
    }
}
