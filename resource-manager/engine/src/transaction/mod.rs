//! A transaction's handle: its locks here, its reads in `read`, its changes in `write` and its end in `finish`.

mod finish;
mod read;
mod reader;
mod write;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::MutexGuard;
use unanim_host::Timestamp;

pub use self::finish::{Prepared, ReadVoter};
pub use self::read::{Purpose, Row, Scan};
pub use self::write::{Savepoint, Suspended};
use crate::locks::{Holder, Standing};
use crate::shared::Shared;
use crate::state::{Open, State};
use crate::{
    Error, Isolation, KeyMode, Keys, Lock, Mode, Object, OwnerId, SessionId, TableId, TransactionOptions, UNGUARDED,
    Wait,
};

/// Dropping it rolls it back.
///
/// Any of its futures may be dropped half way. The caller then rolls back, wholly or to a savepoint, before going on.
pub struct Transaction {
    shared: Arc<Shared>,
    id: OwnerId,
    session: SessionId,
    isolation: Isolation,
    read_only: bool,
    began_at: Timestamp,
    wall_time: u64,
    /// Set if the engine has rolled it back.
    doom: Arc<OnceLock<Error>>,
    /// How many changes it has made, for savepoints.
    changes: u64,
    drops_tables: bool,
    /// Locks that it holds. A statement asks for each several times in a row.
    last_table_lock: Option<(TableId, Mode)>,
    last_row_lock: Option<(TableId, Bytes, KeyMode)>,
    /// Set once it is no longer this handle's to roll back.
    finished: bool,
}

impl Transaction {
    pub(crate) fn begin(shared: Arc<Shared>, options: TransactionOptions) -> Result<Self, Error> {
        let TransactionOptions { isolation, read_only, session, began_at, snapshot, housekeeping } = options;
        let read_only = read_only || isolation == Isolation::ReadUncommitted;
        let began_at = began_at.unwrap_or_else(|| shared.clock.tick());
        let wall_time = shared.host.wall_time();
        let mut state = shared.state.lock();
        shared.check(&state)?;
        if !housekeeping && state.open.len() >= state.options.transactions_max {
            return Err(Error::TooManyTransactions { limit: state.options.transactions_max });
        }
        let id = state.new_id();
        let holder = Holder::transaction(id, session.unwrap_or(id));
        let snapshot = snapshot.filter(|_| isolation.reads_one_snapshot(read_only));
        let open = Open { snapshot, ..Open::new(holder, isolation, read_only) };
        let doom = open.doom.clone();
        state.locks.register(holder, began_at, Standing::Working);
        state.open.insert(id, Box::new(open));
        drop(state);
        Ok(Self {
            shared,
            id,
            session: holder.session,
            isolation,
            read_only,
            began_at,
            wall_time,
            doom,
            changes: 0,
            drops_tables: false,
            last_table_lock: None,
            last_row_lock: None,
            finished: false,
        })
    }

    pub fn id(&self) -> OwnerId {
        self.id
    }

    pub fn session(&self) -> SessionId {
        self.session
    }

    /// Pass it to a retry, which then cannot lose deadlocks for ever.
    pub fn began_at(&self) -> Timestamp {
        self.began_at
    }

    /// When this attempt began, in nanoseconds since the Unix epoch.
    pub fn wall_time(&self) -> u64 {
        self.wall_time
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub fn has_written(&self) -> bool {
        self.changes > 0 || self.drops_tables
    }

    /// Fails, with the reason, if the engine has rolled the transaction back.
    pub fn check(&self) -> Result<(), Error> {
        self.doom.get().cloned().map_or(Ok(()), Err)
    }

    /// The engine's state, in which this transaction is sure to be active.
    fn state(&self) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.shared.state.lock();
        self.check()?;
        Ok(state)
    }

    /// Rolls back for a reason that the transaction cannot survive.
    fn abort(&self, state: &mut State, why: Error) -> Error {
        state.abort(self.id, why.clone());
        why
    }

    /// Rolls back for a reason of the caller's, which every later call then gets.
    pub fn abandon(&mut self, why: Error) -> Error {
        self.abort(&mut self.shared.state.lock(), why)
    }

    /// Locks a table until the transaction ends. A mode that lets it write also locks the instance for that.
    pub async fn lock_table(&mut self, table: TableId, mode: Mode, limit: Duration) -> Result<(), Error> {
        if self.last_table_lock == Some((table, mode)) {
            return self.check();
        }
        if mode.covers(Mode::RowExclusive) && table < UNGUARDED {
            self.lock(Lock::Whole(Object::Instance, Mode::RowExclusive), limit).await?;
        }
        self.lock(Lock::Whole(Object::Table(table), mode), limit).await?;
        self.last_table_lock = Some((table, mode));
        Ok(())
    }

    /// Locks a key until the transaction ends, whether or not a row has it.
    pub async fn lock_key(&mut self, table: TableId, key: Bytes, mode: KeyMode, limit: Duration) -> Result<(), Error> {
        self.lock_keys(table, Keys::One(key), mode, Wait::For(limit)).await
    }

    async fn lock(&mut self, lock: Lock, limit: Duration) -> Result<(), Error> {
        let requested = self.shared.request(&mut *self.state()?, self.id, lock, Wait::For(limit));
        requested.granted().await
    }

    async fn lock_keys(&mut self, table: TableId, mut keys: Keys, mode: KeyMode, wait: Wait) -> Result<(), Error> {
        let row = if let Keys::One(key) = &keys { Some((table, key.clone(), mode)) } else { None };
        if row.is_some() && row == self.last_row_lock {
            return self.check();
        }
        let requested = {
            let mut state = self.state()?;
            if state.locks.key_lock_bytes(self.id, table) > state.options.row_lock_bytes() {
                keys = Keys::ALL;
            } else if !wait.skips() {
                // Not for a worker on a queue, since the others would then find it empty.
                state.locks.try_to_escalate(self.id, table, mode);
            }
            self.shared.request(&mut state, self.id, Lock::Keys(table, keys, mode), wait)
        };
        requested.granted().await?;
        self.last_row_lock = row;
        Ok(())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if !self.finished
            && let Ok(mut state) = self.state()
        {
            state.roll_back(self.id);
        }
    }
}
