//! All that transactions share, under one mutex.
//!
//! A record is appended to the log, and its effect noted for the next checkpoint, within one hold of that mutex. So a
//! checkpoint that takes the log's position and the notes together gets exactly the effects of the log up to there.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use prost::Message;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;
use unanim_host::{Ceiling, Reservation, Timestamp};
use unanim_wal::{Lsn, Wal};

use crate::changes::Changes;
use crate::locks::{Holder, Locks, Standing};
use crate::record::{Event, Outcome, Record};
use crate::store::{Progress, Snapshot, Undo, Unsaved};
use crate::versions::{Stamp, Versions};
use crate::{Error, Isolation, Options, OwnerId, Statistics};

/// How many versions are collected in one hold of the mutex.
pub const COLLECT_AT_ONCE: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Active,
    Prepared,
    /// Its commit record is not durable yet. Nothing may roll it back, and nobody may see its changes.
    Committing,
    /// It keeps its locks until its changes in the store are undone.
    RollingBack,
}

/// What a transaction needs the next checkpoint to do for it.
pub enum StoreWork {
    Store { evict: bool },
    Undo(Undo),
}

/// A transaction that has not ended.
pub struct Open {
    pub holder: Holder,
    pub isolation: Isolation,
    pub read_only: bool,
    pub began: Instant,
    pub phase: Phase,
    /// Set while it may commit with a timestamp as low as this, but is not visible yet.
    pub in_doubt_from: Option<Timestamp>,
    pub snapshot: Option<Timestamp>,
    /// The snapshot of the outermost statement that waits for one within it.
    pub suspended: Option<Timestamp>,
    pub changes: Changes,
    /// Why it was rolled back, for its handle to find.
    pub doom: Arc<OnceLock<Error>>,
    /// Present while it has work with the checkpointer. Its waiters are dropped when that is done.
    pub unsettled: Option<Vec<oneshot::Sender<()>>>,
}

impl Open {
    pub fn new(holder: Holder, isolation: Isolation, read_only: bool) -> Self {
        Self {
            holder,
            isolation,
            read_only,
            began: Instant::now(),
            phase: Phase::Active,
            in_doubt_from: None,
            snapshot: None,
            suspended: None,
            changes: Changes::default(),
            doom: Arc::default(),
            unsettled: None,
        }
    }

    pub fn outcome(&self, timestamp: Timestamp) -> Outcome {
        let changes = &self.changes;
        let dropped_tables = changes.dropped_tables.clone();
        Outcome { timestamp, stored: changes.stored(), writes: changes.unstored(), dropped_tables }
    }
}

pub struct State {
    pub options: Options,
    pub next_id: OwnerId,
    pub ceiling: Ceiling,
    /// The highest commit timestamp in the log.
    pub last_commit: Timestamp,
    /// The position after the latest commit or prepare record.
    pub written: Lsn,
    pub statistics: Statistics,
    pub open: BTreeMap<OwnerId, Box<Open>>,
    pub locks: Locks,
    pub versions: Versions,
    /// Replaced together with whatever else a checkpoint changes here, so a reader gets both from one instant.
    pub store: Arc<Snapshot>,
    /// The open transactions that have evicted changes.
    pub outgrown: BTreeSet<OwnerId>,
    pub uncommitted_bytes: usize,
    /// The transactions in [`Phase::Committing`], by the position of their record.
    pub committing: VecDeque<(Lsn, OwnerId, Timestamp)>,
    pub next_checkpoint: NextCheckpoint,
    /// The store reflects the log up to here.
    pub checkpointed: Lsn,
    pub wake_checkpointer: Arc<Notify>,
    /// Why the store takes nothing more.
    pub failure: Option<Error>,
}

#[derive(Default)]
pub struct NextCheckpoint {
    pub unsaved: Unsaved,
    pub work: BTreeMap<OwnerId, StoreWork>,
    pub waiters: Vec<oneshot::Sender<()>>,
    pub log_bytes: usize,
    pub committed_bytes: usize,
}

impl NextCheckpoint {
    pub fn is_due(&self, options: &Options) -> bool {
        !self.work.is_empty()
            || !self.waiters.is_empty()
            || self.log_bytes >= options.checkpoint_bytes
            || self.committed_bytes >= options.committed_bytes() / 2
    }
}

impl State {
    pub fn new(options: Options, store: Snapshot, progress: Progress) -> Self {
        Self {
            options,
            next_id: progress.next_id,
            ceiling: Ceiling::default(),
            last_commit: progress.last_commit,
            written: 0,
            statistics: Statistics::default(),
            open: BTreeMap::new(),
            locks: Locks::default(),
            versions: Versions::after_restart(progress.last_commit),
            store: Arc::new(store),
            outgrown: BTreeSet::new(),
            uncommitted_bytes: 0,
            committing: VecDeque::new(),
            next_checkpoint: NextCheckpoint::default(),
            checkpointed: progress.position,
            wake_checkpointer: Arc::default(),
            failure: None,
        }
    }

    pub fn new_id(&mut self) -> OwnerId {
        self.next_id += 1;
        self.next_id - 1
    }

    pub fn transaction(&mut self, id: OwnerId) -> &mut Open {
        self.open.get_mut(&id).expect("the transaction is open")
    }

    pub fn set_phase(&mut self, id: OwnerId, phase: Phase) {
        self.transaction(id).phase = phase;
        self.locks.set_standing(id, Standing::Finishing);
    }

    /// Changes a transaction's changes, and keeps the totals right.
    pub fn with_changes(&mut self, id: OwnerId, change: impl FnOnce(&mut Changes, &mut Versions)) {
        let changes = &mut self.open.get_mut(&id).expect("the transaction is open").changes;
        self.uncommitted_bytes -= changes.bytes();
        change(changes, &mut self.versions);
        self.uncommitted_bytes += changes.bytes();
        if changes.outgrown {
            self.outgrown.insert(id);
        }
    }

    pub fn log(&mut self, wal: &Wal, transaction: OwnerId, event: Event) -> (Lsn, Bytes) {
        let is_write = matches!(event, Event::Commit(_) | Event::Prepare(_) | Event::CommitPrepared(_));
        let record = Record { transaction, event: Some(event) }.encode_to_vec();
        self.next_checkpoint.log_bytes += record.len();
        self.wake_if_due();
        let lsn = wal.append(&record);
        if is_write {
            self.written = lsn;
        }
        (lsn, record.into())
    }

    /// A ceiling above `timestamp`.
    pub fn reserve(&mut self, wal: &Wal, timestamp: Timestamp) -> Reservation {
        let log =
            |ceiling| wal.append(&Record { transaction: 0, event: Some(Event::Ceiling(ceiling)) }.encode_to_vec());
        self.ceiling.reserve(timestamp, log)
    }

    fn wake_if_due(&self) {
        if self.next_checkpoint.is_due(&self.options) {
            self.wake_checkpointer.notify_one();
        }
    }

    /// Logs a commit. It stays invisible until [`Self::publish_through`] is told that the record is durable.
    pub fn log_commit(&mut self, wal: &Wal, id: OwnerId, timestamp: Timestamp) -> Lsn {
        self.last_commit = self.last_commit.max(timestamp);
        self.statistics.commits += 1;
        let open = &self.open[&id];
        let outcome = open.outcome(timestamp);
        let next = &mut self.next_checkpoint;
        next.committed_bytes += open.changes.bytes();
        next.unsaved.commit(id, outcome.clone(), &open.changes.stored_tables);
        let event = if open.phase == Phase::Prepared {
            next.unsaved.resolve(id);
            Event::CommitPrepared(timestamp)
        } else {
            Event::Commit(outcome)
        };
        self.set_phase(id, Phase::Committing);
        self.transaction(id).in_doubt_from = Some(timestamp);
        self.log(wal, id, event).0
    }

    pub fn publish_through(&mut self, durable: Lsn) {
        while let Some(&(lsn, id, timestamp)) = self.committing.front().filter(|(lsn, ..)| *lsn <= durable) {
            self.committing.pop_front();
            self.publish(id, timestamp, lsn);
        }
    }

    pub fn publish(&mut self, id: OwnerId, timestamp: Timestamp, lsn: Lsn) {
        let stamp = Stamp { timestamp, lsn, published: Instant::now() };
        let count = self.transaction(id).changes.count();
        // Before unlocking, or a waiter would read the old row.
        self.with_changes(id, |changes, versions| std::mem::take(changes).publish(versions, stamp));
        self.end(id);
        // Each commit makes room for its own versions, which spreads the work of collecting.
        self.collect_versions(COLLECT_AT_ONCE.min(count as usize));
    }

    /// Forgets a transaction that has no changes left, and releases its locks.
    pub fn end(&mut self, id: OwnerId) {
        self.open.remove(&id);
        self.outgrown.remove(&id);
        self.locks.unregister(id);
    }

    /// Takes back the changes from `mark` on. If some are in the store, that leaves the transaction unsettled.
    pub fn roll_back_to(&mut self, id: OwnerId, mark: u64) {
        let open = self.transaction(id);
        if open.unsettled.is_none() && mark >= open.changes.stored() {
            self.with_changes(id, |changes, versions| changes.revert(versions, mark));
        } else {
            self.request_undo(id, mark);
        }
    }

    fn request_undo(&mut self, id: OwnerId, mark: u64) {
        let tables = self.transaction(id).changes.stored_tables.clone();
        self.request_work(id, StoreWork::Undo(Undo { mark, tables, resume_at: Vec::new() }));
    }

    /// Replaces any earlier request of the transaction.
    pub fn request_work(&mut self, id: OwnerId, work: StoreWork) {
        self.transaction(id).unsettled.get_or_insert_default();
        self.next_checkpoint.work.insert(id, work);
        self.wake_checkpointer.notify_one();
    }

    /// Rolls a transaction back whole, at once unless the store has to be undone.
    pub fn roll_back(&mut self, id: OwnerId) {
        self.set_phase(id, Phase::RollingBack);
        let open = self.transaction(id);
        (open.in_doubt_from, open.snapshot) = (None, None);
        if open.unsettled.is_none() && open.changes.stored_tables.is_empty() {
            self.roll_back_to(id, 0);
            self.end(id);
        } else {
            self.request_undo(id, 0);
        }
    }

    /// Ends an owner's wait with an error, and rolls it back if it is a transaction.
    pub fn abort(&mut self, id: OwnerId, why: Error) {
        self.locks.stop_waiting(id, Some(why.clone()));
        if let Some(open) = self.open.get(&id).filter(|open| open.phase == Phase::Active) {
            let _ = open.doom.set(why);
            self.roll_back(id);
        }
    }

    pub fn break_deadlocks(&mut self) {
        while let Some((victim, why)) = self.locks.next_victim(self.options.deadlock) {
            self.statistics.deadlocks += 1;
            self.abort(victim, why);
            self.locks.note_change();
        }
    }

    /// Collects up to `limit` versions, and says whether there may be more to collect.
    pub fn collect_versions(&mut self, limit: usize) -> bool {
        let oldest_snapshot =
            LazyCell::new(|| self.open.values().filter_map(|open| open.suspended.or(open.snapshot)).min());
        let now = Instant::now();
        for _ in 0..limit {
            let Some(oldest) = self.versions.oldest().filter(|it| it.lsn <= self.checkpointed) else { return false };
            let wanted = || {
                now - oldest.published < self.options.version_age
                    || oldest_snapshot.is_some_and(|snapshot| snapshot < oldest.timestamp)
            };
            if self.versions.bytes() <= self.options.committed_bytes() / 4 * 3 && wanted() {
                return false;
            }
            self.versions.collect_oldest();
        }
        true
    }
}
