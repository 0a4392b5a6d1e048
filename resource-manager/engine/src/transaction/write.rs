//! Changing rows, and taking changes back.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use unanim_host::Timestamp;

use super::read::LATEST;
use super::{Purpose, Row, Transaction};
use crate::changes::Changes;
use crate::record::Write;
use crate::state::StoreWork;
use crate::{Error, Isolation, KeyMode, Keys, Mode, TableId, Technique, Wait};

/// When memory is short, a transaction that holds less than this is not worth a checkpoint.
const SPILL_BYTES_MIN: usize = 16 << 10;

/// A point to roll back to. Locks taken since then stay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Savepoint(u64);

/// A statement that has stood aside for others. The default stands for none at all.
#[derive(Default)]
pub struct Suspended {
    snapshot: Option<Timestamp>,
    outer: Option<Timestamp>,
}

impl Transaction {
    /// Adds rows. If a key is taken, it stops there and returns that row's index.
    pub async fn insert(
        &mut self,
        table: TableId,
        rows: &[(Bytes, Bytes)],
        limit: Duration,
    ) -> Result<Option<usize>, Error> {
        self.open_table(table, Purpose::Write, Wait::For(limit)).await?;
        if self.isolation == Isolation::Snapshot {
            self.snapshot()?;
        }
        let keys: Vec<_> = rows.iter().map(|(key, _)| key.clone()).collect();
        for key in &keys {
            self.lock_keys(table, Keys::One(key.clone()), KeyMode::Exclusive, Wait::For(limit)).await?;
        }
        let existing = self.latest(table, &keys).await?;
        let mut added = BTreeSet::new();
        for (index, ((key, value), existing)) in rows.iter().zip(existing).enumerate() {
            if existing.is_some() || !added.insert(key) {
                return Ok(Some(index));
            }
            self.write(Write { table, key: key.clone(), value: Some(value.clone()) }, None).await?;
        }
        Ok(None)
    }

    /// Gives a new value to a row that was just claimed for writing, or with `None` deletes it.
    pub async fn replace(&mut self, row: Row, value: Option<Bytes>) -> Result<(), Error> {
        assert!(row.as_of == LATEST, "a row is claimed before it is changed");
        self.write(Write { table: row.table, key: row.key, value }, Some(row.value)).await
    }

    /// The same for a row whose value the caller knows without reading it, such as the index entry of a claimed row.
    pub async fn overwrite(
        &mut self,
        table: TableId,
        (key, before): (Bytes, Bytes),
        value: Option<Bytes>,
        limit: Duration,
    ) -> Result<(), Error> {
        self.lock_key(table, key.clone(), KeyMode::Exclusive, limit).await?;
        self.write(Write { table, key, value }, Some(before)).await
    }

    /// Removes all of a table's rows at commit, for older snapshots too. No savepoint takes this back.
    pub async fn drop_table(&mut self, table: TableId, limit: Duration) -> Result<(), Error> {
        self.open_table(table, Purpose::Write, Wait::For(limit)).await?;
        self.lock_table(table, Mode::Exclusive, limit).await?;
        self.state()?.transaction(self.id).changes.dropped_tables.push(table);
        self.drops_tables = true;
        Ok(())
    }

    async fn write(&mut self, write: Write, before: Option<Bytes>) -> Result<(), Error> {
        let (spills, backlog) = {
            let mut state = self.state()?;
            self.shared.check(&state)?;
            let options = state.options;
            let deferred = options.technique == Technique::Deferred;
            let short = state.uncommitted_bytes + Changes::cost(&write, before.as_ref()) > options.uncommitted_bytes();
            if short && deferred {
                return Err(Error::OutOfMemory { limit: options.uncommitted_bytes() });
            }
            state.with_changes(self.id, |changes, versions| changes.push(versions, self.id, write, before));
            let bytes = state.transaction(self.id).changes.bytes();
            let spills = !deferred && (bytes > options.spill_bytes() || (short && bytes > SPILL_BYTES_MIN));
            if spills {
                state.request_work(self.id, StoreWork::Store { evict: true });
            }
            let unsaved = state.versions.oldest().is_some_and(|version| version.lsn > state.checkpointed);
            (spills, unsaved && state.versions.bytes() > options.committed_bytes())
        };
        self.changes += 1;
        if spills {
            self.shared.settle(self.id).await
        } else if backlog {
            // Commits are outrunning checkpoints, and memory can be freed only as fast as those go.
            self.shared.checkpoint().await
        } else {
            tokio::task::coop::consume_budget().await;
            Ok(())
        }
    }

    /// Ends a statement that succeeded. Read committed takes a new snapshot for the next.
    pub async fn end_statement(&mut self) -> Result<(), Error> {
        {
            let mut state = self.state()?;
            let immediate = state.options.technique == Technique::Immediate;
            let open = state.transaction(self.id);
            open.snapshot.take_if(|_| self.isolation == Isolation::ReadCommitted);
            if !immediate || open.changes.stored() == open.changes.count() {
                return Ok(());
            }
            state.request_work(self.id, StoreWork::Store { evict: false });
        }
        self.shared.settle(self.id).await
    }

    /// Lets statements run within the present one, as a trigger's do. Under read committed each gets its own snapshot.
    pub fn suspend_statement(&mut self) -> Result<Suspended, Error> {
        if self.isolation != Isolation::ReadCommitted {
            return Ok(Suspended::default());
        }
        let mut state = self.state()?;
        let open = state.transaction(self.id);
        let suspended = Suspended { snapshot: open.snapshot.take(), outer: open.suspended };
        open.suspended = suspended.outer.or(suspended.snapshot);
        Ok(suspended)
    }

    pub fn resume_statement(&mut self, Suspended { snapshot, outer }: Suspended) {
        if self.isolation == Isolation::ReadCommitted
            && let Ok(mut state) = self.state()
        {
            let open = state.transaction(self.id);
            (open.snapshot, open.suspended) = (snapshot, outer);
        }
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint(self.changes)
    }

    /// Takes back the changes since a savepoint, which also ends a statement that failed.
    pub async fn roll_back_to(&mut self, Savepoint(mark): Savepoint) -> Result<(), Error> {
        self.shared.settle(self.id).await?;
        {
            let mut state = self.state()?;
            state.transaction(self.id).snapshot.take_if(|_| self.isolation == Isolation::ReadCommitted);
            state.roll_back_to(self.id, mark);
        }
        self.changes = self.changes.min(mark);
        self.shared.settle(self.id).await
    }
}
