use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use unanim_host::{Host, HybridClock, Timestamp};
use unanim_wal::{Disk, Landmark, Recovery, Role, offload};

use crate::shared::Shared;
use crate::state::{Phase, State};
use crate::store::Store;
use crate::{
    Backup, DeadlockPolicy, Error, Isolation, Lock, LockInfo, Locker, Options, OwnerId, Prepared, Recovered, SessionId,
    TableId, Transaction, TransactionOptions, WaitEdge, checkpoint, recovery,
};

/// An undo that takes longer than this goes on in the background, behind its locks.
const UNDO_BEFORE_OPENING: Duration = Duration::from_secs(1);

/// An open data folder. Dropping it is like a crash, and [`Engine::close`] is the clean way.
pub struct Engine {
    shared: Arc<Shared>,
    _checkpointer: AbortOnDropHandle<()>,
}

/// A transaction that has not ended.
#[derive(Debug, Clone)]
pub struct TransactionInfo {
    pub id: OwnerId,
    pub session: SessionId,
    pub phase: Phase,
    pub isolation: Isolation,
    pub read_only: bool,
    pub age: Duration,
    pub changes: u64,
    /// The lock that it waits for, and who is in the way.
    pub waits_for: Option<(Lock, Vec<OwnerId>)>,
}

/// Counts since the engine was opened.
#[derive(Debug, Clone, Copy, Default)]
pub struct Statistics {
    /// Those that changed something.
    pub commits: u64,
    pub checkpoints: u64,
    pub deadlocks: u64,
    pub lock_waits: u64,
    pub lock_wait_time: Duration,
    /// Those that are waiting now.
    pub lock_waiters: u64,
}

impl Engine {
    /// Opens or creates the engine in a data folder, and recovers it.
    pub async fn open(disk: Arc<dyn Disk>, host: Arc<dyn Host>, options: Options) -> Result<(Self, Recovered), Error> {
        let (shared, losers, recovered) = offload(&*disk.clone(), move || recover(disk, host, options)).await?;
        let checkpointer = AbortOnDropHandle::new(tokio::spawn(checkpoint::run(shared.clone())));
        let undo = async {
            for id in losers {
                shared.settle(id).await?;
            }
            Ok::<_, Error>(())
        };
        timeout(UNDO_BEFORE_OPENING, undo).await.unwrap_or(Ok(()))?;
        Ok((Self { shared, _checkpointer: checkpointer }, recovered))
    }

    /// A random number, drawn when the folder was made.
    pub fn identity(&self) -> u128 {
        self.shared.wal.identity()
    }

    /// That of the latest durable commit or prepare.
    pub fn landmark(&self) -> Landmark {
        self.shared.wal.landmark(self.shared.state.lock().written)
    }

    /// False if the folder has gone back to an older state since it gave that landmark.
    pub fn has(&self, landmark: Landmark) -> bool {
        self.shared.wal.has(landmark)
    }

    pub fn statistics(&self) -> (Statistics, unanim_wal::Statistics) {
        (self.shared.state.lock().statistics, self.shared.wal.statistics())
    }

    /// Fixes the instant of a backup. It has every commit and prepare from before this call.
    pub async fn back_up(&self) -> Result<Backup, Error> {
        Backup::cut(&self.shared).await
    }

    pub fn options(&self) -> Options {
        self.shared.state.lock().options
    }

    /// The clock of snapshots and commits. A tick that a committed transaction took is never given again.
    pub fn clock(&self) -> &HybridClock {
        &self.shared.clock
    }

    pub fn host(&self) -> &dyn Host {
        &*self.shared.host
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.shared.disk
    }

    /// Every table that may have rows.
    pub async fn tables(&self) -> Result<BTreeSet<TableId>, Error> {
        let (mut tables, store) = {
            let state = self.shared.state.lock();
            (state.versions.tables().collect::<BTreeSet<_>>(), state.store.clone())
        };
        tables.extend(self.offload(move || store.tables()).await?);
        Ok(tables)
    }

    /// How many rows a table had at the last checkpoint.
    pub async fn stored_rows(&self, table: TableId) -> Result<u64, Error> {
        let store = self.shared.state.lock().store.clone();
        self.offload(move || store.count(table)).await
    }

    /// Makes every snapshot taken so far too old for a table, as one that was filled from another needs.
    pub fn bar_snapshots(&self, table: TableId) {
        self.shared.state.lock().versions.raise_horizon(table, self.shared.clock.tick());
    }

    pub fn new_session(&self) -> SessionId {
        self.shared.state.lock().new_id()
    }

    pub fn begin(&self, options: TransactionOptions) -> Result<Transaction, Error> {
        Transaction::begin(self.shared.clone(), options)
    }

    /// An owner for locks that outlast the session's transactions.
    pub fn locker(&self, session: SessionId) -> Locker {
        Locker::new(self.shared.clone(), session)
    }

    /// Makes all that has been logged durable. An answer that rests on what the engine has done waits for this.
    pub async fn sync(&self) -> Result<(), Error> {
        Ok(self.shared.wal.sync(self.shared.wal.end()).await?)
    }

    /// Completes once no restart can give `timestamp` or an earlier one again. That seldom takes a sync.
    pub async fn cover(&self, timestamp: Timestamp) -> Result<(), Error> {
        let reservation = self.shared.state.lock().reserve(&self.shared.wal, timestamp);
        Ok(self.shared.wal.sync(reservation.position).await?)
    }

    /// Moves every commit so far into the store.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.shared.checkpoint().await
    }

    /// Runs blocking or lengthy work away from the async runtime.
    pub async fn offload<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        offload(&*self.shared.disk, work).await
    }

    /// Every lock that is awaited, and up to `limit` of those held.
    pub fn locks(&self, limit: usize) -> Vec<LockInfo> {
        self.shared.state.lock().locks.list(limit)
    }

    /// A count that rises whenever [`Self::waits`] may have a new edge, or a transaction has lost a deadlock.
    pub fn wait_changes(&self) -> watch::Receiver<u64> {
        self.shared.state.lock().locks.changes()
    }

    /// The wait-for graph, for finding cycles that go through other engines. Empty if the policy is to find none.
    pub fn waits(&self) -> Vec<WaitEdge> {
        let state = self.shared.state.lock();
        if state.options.deadlock == DeadlockPolicy::Timeout { Vec::new() } else { state.locks.graph() }
    }

    /// Makes a waiter lose the deadlock that `cycle` describes, unless that wait is over.
    pub fn break_wait(&self, wait: u64, cycle: String) {
        let mut state = self.shared.state.lock();
        if let Some(owner) = state.locks.owner_of_wait(wait) {
            state.statistics.deadlocks += 1;
            state.abort(owner, Error::GlobalDeadlock(cycle));
        }
    }

    pub fn transactions(&self) -> Vec<TransactionInfo> {
        let state = self.shared.state.lock();
        let describe = |(&id, open): (_, &crate::state::Open)| TransactionInfo {
            id,
            session: open.holder.session,
            phase: open.phase,
            isolation: open.isolation,
            read_only: open.read_only,
            age: open.began.elapsed(),
            changes: open.changes.count(),
            waits_for: state.locks.blockers_of(id),
        };
        state.open.iter().map(|(id, open)| describe((id, open))).collect()
    }

    /// Completes if the disk fails. The engine then takes no more changes until it is opened again.
    pub async fn failed(&self) -> Error {
        self.shared.failed().await
    }

    /// Takes a checkpoint and seals the log. Prepared transactions stay prepared.
    pub async fn close(&self) -> Result<(), Error> {
        self.shared.checkpoint().await?;
        Ok(self.shared.wal.close().await?)
    }
}

fn recover(
    disk: Arc<dyn Disk>,
    host: Arc<dyn Host>,
    options: Options,
) -> Result<(Arc<Shared>, Vec<OwnerId>, Recovered), Error> {
    let log =
        unanim_wal::Options { role: Role::Node, fresh_identity: host.random(), segment_bytes: options.segment_bytes };
    let log = Recovery::open(disk.clone(), log)?;
    let (store, contents) = Store::open(&*disk, log.identity(), options.cache_bytes())?;
    let (wal, analysis) = recovery::analyse(log, &store, contents)?;

    let clock = HybridClock::new(host.clone());
    clock.advance(analysis.progress.clock);
    let mut state = State::new(options, store.snapshot()?, analysis.progress);
    let (losers, redone) = (analysis.undo(&mut state), analysis.winners.len());
    let in_doubt = analysis.redo(&mut state)?;
    state.written = wal.end();

    let (state, store) = (Mutex::new(state), Arc::new(store));
    let shared = Arc::new(Shared { state, wal, store, disk, host, clock, store_failed: CancellationToken::new() });
    let prepared = in_doubt.into_iter().map(|(id, name, vote)| Prepared::new(shared.clone(), id, name, vote)).collect();
    Ok((shared.clone(), losers.clone(), Recovered { redone, undone: losers.len(), prepared }))
}
