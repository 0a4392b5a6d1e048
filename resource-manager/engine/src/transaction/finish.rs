//! Commit, prepare and rollback.
//!
//! Each takes effect when it is called. The future that it returns only waits, so dropping it loses nothing.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::Either;
use parking_lot::MutexGuard;
use unanim_host::Timestamp;
use unanim_wal::Lsn;

use super::Transaction;
use crate::locks::{Manner, Request, Standing};
use crate::record::{Event, Prepare, SavedLock, Write};
use crate::shared::Shared;
use crate::state::{Phase, State};
use crate::{Error, KeyMode, Keys, Lock, OwnerId, TableId, Technique};

impl Transaction {
    /// Runs every check that can refuse a commit or a prepare. After it, only the disk can.
    fn ready(&self) -> Result<MutexGuard<'_, State>, Error> {
        let mut state = self.state()?;
        if state.transaction(self.id).unsettled.is_some() {
            return Err(self.abort(&mut state, Error::Interrupted));
        }
        self.shared.check(&state)?;
        Ok(state)
    }

    /// Commits, and returns the commit timestamp once that is durable. Any error but [`Error::Unknown`] means that the
    /// transaction is rolled back.
    pub fn commit(self) -> impl Future<Output = Result<Timestamp, Error>> + use<> {
        self.commit_within(Timestamp::MAX, None).ok().expect("no timestamp is above the highest")
    }

    /// Commits at or below `ceiling`, or else gives the transaction back as it was.
    ///
    /// `receipt` is a new row that commits with the changes, if there are any. Its value is the commit timestamp and
    /// the wall clock's time, both big-endian.
    pub fn commit_within(
        mut self,
        ceiling: Timestamp,
        receipt: Option<(TableId, Bytes)>,
    ) -> Result<impl Future<Output = Result<Timestamp, Error>> + use<>, Box<Self>> {
        let started = self.ready().and_then(|mut state| {
            let timestamp = self.shared.clock.tick();
            if timestamp > ceiling {
                return Ok(None);
            }
            if !self.has_written() {
                // It logs nothing, yet what overwrites its reads after a restart must get a later timestamp.
                let (shared, reservation) = (self.shared.clone(), state.reserve(&self.shared.wal, timestamp));
                let covered = async move { Ok(shared.wal.sync(reservation.position).await?) };
                return Ok(Some((timestamp, Either::Left(covered))));
            }
            receipt.map(|(table, key)| self.add_receipt(&mut state, table, key, timestamp)).transpose()?;
            Ok(Some((timestamp, Either::Right(commit_when_durable(&self.shared, &mut state, self.id, timestamp)))))
        });
        let Some(started) = started.transpose() else { return Err(Box::new(self)) };
        // One that changed nothing ends when it is dropped here.
        self.finished = matches!(started, Ok((_, Either::Right(_))));
        Ok(async move {
            let (timestamp, durable) = started?;
            durable.await.map(|()| timestamp)
        })
    }

    fn add_receipt(&self, state: &mut State, table: TableId, key: Bytes, timestamp: Timestamp) -> Result<(), Error> {
        let lock = Lock::Keys(table, Keys::One(key.clone()), KeyMode::Exclusive);
        if let Request::Busy(blockers) = state.locks.request(self.id, &lock, Manner::Try) {
            return Err(Error::LockNotAvailable { lock, blockers, waited: Duration::ZERO });
        }
        let value = [timestamp, self.shared.host.wall_time()].map(u64::to_be_bytes).concat().into();
        let write = Write { table, key, value: Some(value) };
        state.with_changes(self.id, |changes, versions| changes.push(versions, self.id, write, None));
        Ok(())
    }

    /// Logs the transaction's changes and locks under `name`. The vote counts once [`Prepared::durable`] succeeds.
    ///
    /// If `timed`, the caller will choose a commit timestamp from the votes, and so readers whose snapshot is above
    /// the vote wait for the outcome. Otherwise the timestamp is taken at commit, and readers pass.
    pub fn prepare(mut self, name: Bytes, timed: bool) -> Result<Prepared, Error> {
        let mut state = self.ready()?;
        let vote = self.shared.clock.tick();
        let locks = state.locks.held_by(self.id).into_iter().filter_map(SavedLock::save).collect();
        let open = state.transaction(self.id);
        (open.in_doubt_from, open.snapshot) = (timed.then_some(vote), None);
        let prepare = Prepare { outcome: open.outcome(vote), name: name.clone(), timed, locks };
        let (lsn, record) = state.log(&self.shared.wal, self.id, Event::Prepare(prepare));
        state.next_checkpoint.unsaved.prepare(self.id, record);
        state.set_phase(self.id, Phase::Prepared);
        drop(state);
        self.finished = true;
        Ok(Prepared { lsn, ..Prepared::new(self.shared.clone(), self.id, name, vote) })
    }

    /// Prepares a transaction that changed nothing. It logs nothing, and keeps its locks, safe from any deadlock.
    pub fn into_read_voter(self) -> Result<ReadVoter, Error> {
        self.ready()?.locks.set_standing(self.id, Standing::Finishing);
        Ok(ReadVoter { transaction: self, ceiling: 0 })
    }

    /// The future completes when the locks are released, which takes a while if the store has to be undone.
    pub fn rollback(self) -> impl Future<Output = Result<(), Error>> + use<> {
        let (shared, id) = (self.shared.clone(), self.id);
        drop(self);
        async move { shared.settle(id).await }
    }
}

fn commit_when_durable(
    shared: &Arc<Shared>,
    state: &mut State,
    id: OwnerId,
    timestamp: Timestamp,
) -> impl Future<Output = Result<(), Error>> + use<> {
    let lsn = state.log_commit(&shared.wal, id, timestamp);
    state.committing.push_back((lsn, id, timestamp));
    let (shared, technique) = (shared.clone(), state.options.technique);
    // A task of its own, so that the locks are released even if nobody waits. If the sync fails they never are: only
    // recovery can tell what became of the record.
    let task = tokio::spawn(async move {
        shared.wal.sync(lsn).await?;
        shared.state.lock().publish_through(lsn);
        force_store(&shared, technique).await
    });
    async move { task.await.unwrap_or(Err(unanim_wal::Error::Closed.into())).map_err(Error::unknown) }
}

async fn force_store(shared: &Shared, technique: Technique) -> Result<(), Error> {
    if technique == Technique::Immediate { shared.checkpoint().await } else { Ok(()) }
}

/// A branch that only read, and waits to learn its global transaction's commit timestamp.
///
/// Whoever overwrites what it read must get a later timestamp than that. If it is dropped untold, all that it knows is
/// the ceiling of its vote, so it moves the clock there. A restart does the same.
pub struct ReadVoter {
    transaction: Transaction,
    ceiling: Timestamp,
}

impl ReadVoter {
    /// The lowest and the highest commit timestamp that it can take.
    pub fn vote(&mut self) -> impl Future<Output = Result<(Timestamp, Timestamp), Error>> + use<> {
        let shared = self.transaction.shared.clone();
        let vote = shared.clock.tick();
        let reservation = shared.state.lock().reserve(&shared.wal, vote);
        self.ceiling = self.ceiling.max(reservation.ceiling);
        async move { Ok(shared.wal.sync(reservation.position).await.map(|()| (vote, reservation.ceiling))?) }
    }

    pub fn release(mut self, committed_at: Timestamp) {
        self.ceiling = committed_at;
    }
}

impl Drop for ReadVoter {
    fn drop(&mut self) {
        self.transaction.shared.clock.advance(self.ceiling);
    }
}

/// A transaction that has promised to commit if asked. Dropping this handle leaves it so, as does any crash.
pub struct Prepared {
    shared: Arc<Shared>,
    id: OwnerId,
    name: Bytes,
    vote: Timestamp,
    lsn: Lsn,
}

impl Prepared {
    pub(crate) fn new(shared: Arc<Shared>, id: OwnerId, name: Bytes, vote: Timestamp) -> Self {
        Self { shared, id, name, vote, lsn: 0 }
    }

    pub fn id(&self) -> OwnerId {
        self.id
    }

    pub fn name(&self) -> &Bytes {
        &self.name
    }

    /// Above every snapshot that had been taken when it prepared.
    pub fn vote(&self) -> Timestamp {
        self.vote
    }

    pub fn durable(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        let (shared, lsn) = (self.shared.clone(), self.lsn);
        async move { shared.wal.sync(lsn).await.map_err(Error::unknown) }
    }

    /// Commits at a timestamp of the engine's choosing. The changes become visible once that is durable.
    pub fn commit(self) -> impl Future<Output = Result<Timestamp, Error>> + use<> {
        let mut state = self.shared.state.lock();
        let timestamp = self.shared.clock.tick();
        let committing = commit_when_durable(&self.shared, &mut state, self.id, timestamp);
        async move { committing.await.map(|()| timestamp) }
    }

    /// Commits at the timestamp of a decision that is durable elsewhere.
    ///
    /// So the changes are visible and the locks free at once, and the record waits for a sync to share: a crash that
    /// loses it only means that the decision is delivered again. The future completes when it is durable.
    pub fn commit_decided(self, timestamp: Timestamp) -> impl Future<Output = Result<Timestamp, Error>> + use<> {
        let timestamp = timestamp.max(self.vote);
        self.shared.clock.advance(timestamp);
        let mut state = self.shared.state.lock();
        let lsn = state.log_commit(&self.shared.wal, self.id, timestamp);
        state.publish(self.id, timestamp, lsn);
        let technique = state.options.technique;
        drop(state);
        async move {
            self.shared.wal.durable(lsn).await.map_err(Error::unknown)?;
            force_store(&self.shared, technique).await.map_err(Error::unknown)?;
            Ok(timestamp)
        }
    }

    /// The future completes when the rollback is durable and the locks are released.
    pub fn rollback(self) -> impl Future<Output = Result<(), Error>> + use<> {
        let mut state = self.shared.state.lock();
        let (lsn, _) = state.log(&self.shared.wal, self.id, Event::RollbackPrepared(()));
        state.next_checkpoint.unsaved.resolve(self.id);
        state.roll_back(self.id);
        drop(state);
        async move {
            self.shared.wal.sync(lsn).await.map_err(Error::unknown)?;
            self.shared.settle(self.id).await
        }
    }
}
