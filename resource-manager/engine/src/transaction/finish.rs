//! Commit, prepare and rollback.
//!
//! Each takes effect when it is called. The future that it returns only waits, so dropping it loses nothing.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;
use unanim_host::Timestamp;
use unanim_wal::Lsn;

use super::Transaction;
use crate::locks::Standing;
use crate::record::{Event, Prepare, SavedLock};
use crate::shared::Shared;
use crate::state::{Phase, State};
use crate::{Error, OwnerId, Technique};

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
    pub fn commit(mut self) -> impl Future<Output = Result<Timestamp, Error>> + use<> {
        let started = self.ready().map(|mut state| {
            let timestamp = self.shared.clock.tick();
            (timestamp, self.has_written().then(|| commit_when_durable(&self.shared, &mut state, self.id, timestamp)))
        });
        // One that changed nothing ends when it is dropped here.
        self.finished = matches!(started, Ok((_, Some(_))));
        async move {
            let (timestamp, committing) = started?;
            if let Some(committing) = committing {
                committing.await?;
            }
            Ok(timestamp)
        }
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
        state.next_checkpoint.unsaved.prepared.insert(self.id, Some(record));
        state.set_phase(self.id, Phase::Prepared);
        drop(state);
        self.finished = true;
        Ok(Prepared { lsn, ..Prepared::new(self.shared.clone(), self.id, name, vote) })
    }

    /// The vote of a transaction that changed nothing. It keeps its locks, safe from any deadlock, until dropped.
    pub fn vote_read_only(&mut self) -> Result<Timestamp, Error> {
        self.ready()?.locks.set_standing(self.id, Standing::Finishing);
        Ok(self.shared.clock.tick())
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
        state.next_checkpoint.unsaved.prepared.insert(self.id, None);
        state.roll_back(self.id);
        drop(state);
        async move {
            self.shared.wal.sync(lsn).await.map_err(Error::unknown)?;
            self.shared.settle(self.id).await
        }
    }
}
