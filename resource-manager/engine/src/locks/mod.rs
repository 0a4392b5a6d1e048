//! The lock table. It only keeps the books: a waiter is a future elsewhere, and `state` rolls back the victims.
//!
//! The rules:
//!
//! - A request is granted if it conflicts with no holder, and with no waiter ahead of it. So nobody starves.
//! - A session's lockers conflict neither with each other nor with its transactions. It waits for one lock at a time.
//! - Whenever a holder or a waiter leaves, the queue is looked through again from the front.
//! - Locks are released all at once, when their owner ends.

mod deadlock;
mod graph;
mod modes;
mod queue;

use std::collections::BTreeMap;

use bytes::Bytes;
use tokio::sync::{oneshot, watch};
use unanim_host::Timestamp;

pub use self::deadlock::Edge;
pub use self::graph::{Party, WaitEdge};
pub use self::modes::{KeyMode, Lock, Mode, Object};
use self::queue::{Queue, Waiter};
use crate::{Error, Keys, OwnerId, SessionId, TableId};

/// With this many row locks in a table, an owner tries for one lock on all its keys.
const ESCALATE_AT: usize = 5_000;

/// Every request looks through a table's ranges, so one counts as this many rows.
const RANGE_WEIGHT: usize = 20;

const FEW_ROWS: usize = 16;

/// Roughly what a row lock costs beyond its key.
const ROW_LOCK_BYTES: usize = 160;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub owner: OwnerId,
    pub session: SessionId,
    is_transaction: bool,
}

impl Holder {
    pub fn transaction(owner: OwnerId, session: SessionId) -> Self {
        Self { owner, session, is_transaction: true }
    }

    pub fn locker(owner: OwnerId, session: SessionId) -> Self {
        Self { owner, session, is_transaction: false }
    }

    /// Two transactions are never allies: a session may begin the next while the last is still being undone.
    fn is_allied_with(self, other: Self) -> bool {
        self == other || (self.session == other.session && !(self.is_transaction && other.is_transaction))
    }
}

/// What a deadlock may do to an owner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// A transaction at work, which can be rolled back.
    Working,
    /// A transaction that is prepared, committing or being undone. It waits for no lock here, and cannot lose one.
    Finishing,
    /// A locker. Its wait can be refused, but what it holds stays.
    Session,
    /// A locker that will give up what it has and ask again, so refusing it breaks a cycle at no cost.
    Yielding,
}

struct Owner {
    holder: Holder,
    began_at: Timestamp,
    standing: Standing,
    held: BTreeMap<Object, Box<Holdings>>,
}

/// One owner's locks on one object.
#[derive(Default)]
struct Holdings {
    modes: Vec<Mode>,
    rows: Vec<Bytes>,
    ranges: usize,
    bytes: usize,
    /// After a failed try at escalation, the next comes at this weight.
    escalate_at: usize,
}

/// What a request does about those in its way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Wait,
    /// Gives up if it would have to wait, for a holder or for a waiter.
    Try,
    /// Gives up only for a holder. `SKIP LOCKED` must not pass over a row that nobody has locked.
    TryAheadOfWaiters,
}

pub enum Request {
    Granted,
    /// Not granted, and the caller would not wait.
    Busy(Vec<OwnerId>),
    Queued(oneshot::Receiver<Result<(), Error>>),
}

/// A lock that is held or awaited.
#[derive(Debug, Clone)]
pub struct LockInfo {
    pub owner: OwnerId,
    pub session: SessionId,
    pub lock: Lock,
    /// `None` if it is granted.
    pub blockers: Option<Vec<OwnerId>>,
}

#[derive(Default)]
pub struct Locks {
    queues: BTreeMap<Object, Box<Queue>>,
    owners: BTreeMap<OwnerId, Owner>,
    /// The queue in which each waiting session stands.
    waiting: BTreeMap<SessionId, Object>,
    /// Sessions that have come to wait for somebody new since the deadlock policy last looked.
    unchecked: Vec<SessionId>,
    /// How many waits have begun, which numbers them.
    waits: u64,
    /// Rises whenever somebody may have come to wait for somebody new.
    changes: watch::Sender<u64>,
}

impl Locks {
    pub fn register(&mut self, holder: Holder, began_at: Timestamp, standing: Standing) {
        self.owners.insert(holder.owner, Owner { holder, began_at, standing, held: BTreeMap::new() });
    }

    pub fn set_standing(&mut self, owner: OwnerId, standing: Standing) {
        self.owner_mut(owner).standing = standing;
    }

    fn owner_mut(&mut self, owner: OwnerId) -> &mut Owner {
        self.owners.get_mut(&owner).expect("an owner is registered until it ends")
    }

    pub fn request(&mut self, owner: OwnerId, lock: &Lock, manner: Manner) -> Request {
        if self.holds(owner, lock) {
            return Request::Granted;
        }
        let me = self.owners[&owner].holder;
        let Some(queue) = self.queues.get_mut(&lock.object()).filter(|queue| queue.is_contested(me, lock)) else {
            self.grant(owner, lock.clone());
            return Request::Granted;
        };
        let has_keys = self.owners[&owner].held.get(&lock.object()).is_some_and(|it| it.has_keys());
        let position = if manner == Manner::TryAheadOfWaiters { 0 } else { queue.position_for(me, has_keys, lock) };
        let blocked = queue.blockers(me, lock, position).next().is_some();
        if blocked && manner != Manner::Wait {
            return Request::Busy(distinct_owners(queue.blockers(me, lock, position)));
        }
        let overtaken = queue.waiters.iter().skip(position).filter(|waiter| waiter.lock.conflicts_with(lock));
        self.unchecked.extend(overtaken.map(|waiter| waiter.holder.session));
        if !blocked {
            self.grant(owner, lock.clone());
            return Request::Granted;
        }
        let (answer, receiver) = oneshot::channel();
        self.waits += 1;
        queue.waiters.insert(position, Waiter { id: self.waits, holder: me, lock: lock.clone(), answer });
        let earlier = self.waiting.insert(me.session, lock.object());
        assert!(earlier.is_none(), "a session waits for one lock at a time");
        self.unchecked.push(me.session);
        self.note_change();
        Request::Queued(receiver)
    }

    fn holds(&self, owner: OwnerId, lock: &Lock) -> bool {
        let owner = &self.owners[&owner];
        let Some(holdings) = owner.held.get(&lock.object()) else { return false };
        match lock {
            Lock::Whole(_, wanted) => holdings.modes.iter().any(|mode| mode.covers(*wanted)),
            Lock::Keys(_, keys, wanted) => self.queues[&lock.object()].holds_keys(owner.holder, keys, *wanted),
        }
    }

    /// Grants without asking, which is also how recovery gives locks back.
    pub fn grant(&mut self, owner: OwnerId, lock: Lock) {
        let owner = self.owners.get_mut(&owner).expect("an owner is registered until it ends");
        let (me, holdings) = (owner.holder, owner.held.entry(lock.object()).or_default());
        let queue = self.queues.entry(lock.object()).or_default();
        if queue.waiters.iter().any(|waiter| waiter.lock.conflicts_with(&lock)) {
            self.changes.send_modify(|count| *count += 1);
        }
        match lock {
            Lock::Whole(_, mode) if holdings.modes.contains(&mode) => {}
            Lock::Whole(_, mode) => {
                holdings.modes.push(mode);
                queue.add_whole(me, mode);
            }
            Lock::Keys(_, Keys::One(key), mode) => {
                if queue.add_row(me, key.clone(), mode) {
                    holdings.bytes += key.len() + ROW_LOCK_BYTES;
                    holdings.rows.push(key);
                }
            }
            Lock::Keys(_, Keys::Range(range), mode) => {
                if Keys::ALL.lies_within(&range) {
                    holdings.drop_keys(queue, me, mode);
                }
                holdings.ranges += 1;
                holdings.bytes +=
                    RANGE_WEIGHT * ROW_LOCK_BYTES + range.start.len() + range.end.as_ref().map_or(0, Bytes::len);
                queue.add_range(me, range, mode);
            }
        }
    }

    /// What an owner's row and range locks in a table take.
    pub fn key_lock_bytes(&self, owner: OwnerId, table: TableId) -> usize {
        self.owners[&owner].held.get(&Object::Table(table)).map_or(0, |holdings| holdings.bytes)
    }

    /// Trades many row locks for one on all keys of the table, if that is free.
    pub fn try_to_escalate(&mut self, owner: OwnerId, table: TableId, mode: KeyMode) {
        let Some(holdings) = self.owner_mut(owner).held.get(&Object::Table(table)) else { return };
        let weight = holdings.rows.len() + holdings.ranges * RANGE_WEIGHT;
        if weight >= holdings.escalate_at.max(ESCALATE_AT)
            && let Request::Busy(_) = self.request(owner, &Lock::Keys(table, Keys::ALL, mode), Manner::Try)
        {
            self.owner_mut(owner).held.entry(Object::Table(table)).or_default().escalate_at = weight + ESCALATE_AT / 4;
        }
    }

    /// Takes an owner's request out of its queue, if it has one there, and says whom it was waiting for.
    pub fn stop_waiting(&mut self, owner: OwnerId, why: Option<Error>) -> Option<Vec<OwnerId>> {
        let session = self.owners.get(&owner)?.holder.session;
        let (queue, position) = self.waiter(session).filter(|(queue, at)| queue.waiters[*at].holder.owner == owner)?;
        let waiter = &queue.waiters[position];
        let blockers = distinct_owners(queue.blockers(waiter.holder, &waiter.lock, position));
        let object = self.waiting.remove(&session)?;
        let waiter = self.queues.get_mut(&object)?.waiters.remove(position)?;
        if let Some(error) = why {
            let _ = waiter.answer.send(Err(error));
        }
        self.grant_waiters(object, |other| other.conflicts_with(&waiter.lock));
        Some(blockers)
    }

    fn waiter(&self, session: SessionId) -> Option<(&Queue, usize)> {
        let queue = &self.queues[self.waiting.get(&session)?];
        Some((queue, queue.waiters.iter().position(|waiter| waiter.holder.session == session)?))
    }

    /// Releases all that an owner holds. It stays registered.
    pub fn release(&mut self, owner: OwnerId) {
        let owner = self.owner_mut(owner);
        let me = owner.holder;
        for (object, mut holdings) in std::mem::take(&mut owner.held) {
            let queue = self.queues.get_mut(&object).expect("a queue lasts as long as its holders");
            // With many waiters for rows, most have nothing to do with these.
            let is_small = holdings.ranges == 0 && holdings.rows.len() <= FEW_ROWS;
            let rows = (is_small && !queue.waiters.is_empty()).then(|| holdings.rows.clone());
            holdings.modes.iter().for_each(|&mode| queue.remove_whole(me, mode));
            holdings.drop_keys(queue, me, KeyMode::Exclusive);
            self.grant_waiters(object, |lock| match (lock, &rows) {
                (Lock::Keys(_, Keys::One(key), _), Some(rows)) => rows.contains(key),
                _ => true,
            });
        }
    }

    pub fn unregister(&mut self, owner: OwnerId) {
        self.stop_waiting(owner, None);
        self.release(owner);
        self.owners.remove(&owner);
    }

    fn grant_waiters(&mut self, object: Object, may_be_free: impl Fn(&Lock) -> bool) {
        let mut position = 0;
        while let Some(queue) = self.queues.get_mut(&object) {
            let Some(waiter) = queue.waiters.get(position) else {
                if queue.is_empty() {
                    self.queues.remove(&object);
                }
                return;
            };
            if !may_be_free(&waiter.lock) || queue.blockers(waiter.holder, &waiter.lock, position).next().is_some() {
                position += 1;
            } else if let Some(waiter) = queue.waiters.remove(position) {
                self.waiting.remove(&waiter.holder.session);
                self.grant(waiter.holder.owner, waiter.lock);
                let _ = waiter.answer.send(Ok(()));
            }
        }
    }

    pub fn held_by(&self, owner: OwnerId) -> Vec<Lock> {
        let owner = &self.owners[&owner];
        let mut locks = Vec::new();
        for (&object, holdings) in &owner.held {
            locks.extend(holdings.modes.iter().map(|&mode| Lock::Whole(object, mode)));
            let (Object::Table(table), queue) = (object, &self.queues[&object]) else { continue };
            let ranges = queue.ranges_of(owner.holder).map(|(mode, range)| (Keys::Range(range.clone()), mode));
            let rows = holdings
                .rows
                .iter()
                .filter_map(|key| Some((Keys::One(key.clone()), queue.row_mode(owner.holder, key)?)));
            locks.extend(ranges.chain(rows).map(|(keys, mode)| Lock::Keys(table, keys, mode)));
        }
        locks
    }

    /// Whom an owner waits for, if it does.
    pub fn blockers_of(&self, owner: OwnerId) -> Option<(Lock, Vec<OwnerId>)> {
        let (queue, position) = self.waiter(self.owners.get(&owner)?.holder.session)?;
        let waiter = Some(&queue.waiters[position]).filter(|waiter| waiter.holder.owner == owner)?;
        Some((waiter.lock.clone(), distinct_owners(queue.blockers(waiter.holder, &waiter.lock, position))))
    }

    /// Every wait, and up to `limit` granted locks.
    pub fn list(&self, limit: usize) -> Vec<LockInfo> {
        let info = |owner: &Owner, lock, blockers| {
            let Holder { owner, session, .. } = owner.holder;
            LockInfo { owner, session, lock, blockers }
        };
        let granted = self
            .owners
            .values()
            .flat_map(|owner| self.held_by(owner.holder.owner).into_iter().map(move |lock| info(owner, lock, None)));
        let awaited = self.owners.values().filter_map(|owner| {
            self.blockers_of(owner.holder.owner).map(|(lock, blockers)| info(owner, lock, Some(blockers)))
        });
        granted.take(limit).chain(awaited).collect()
    }
}

impl Holdings {
    fn has_keys(&self) -> bool {
        !self.rows.is_empty() || self.ranges > 0
    }

    /// Drops the row and range locks that are no stronger than `up_to`.
    fn drop_keys(&mut self, queue: &mut Queue, me: Holder, up_to: KeyMode) {
        self.rows.retain(|key| {
            let stays = up_to < KeyMode::Exclusive && queue.row_mode(me, key).is_some_and(|mode| mode > up_to);
            if !stays {
                queue.remove_row(me, key);
            }
            stays
        });
        if self.ranges > 0 {
            queue.remove_ranges(me, up_to);
            self.ranges = queue.ranges_of(me).count();
        }
        let key_bytes: usize = self.rows.iter().map(Bytes::len).sum();
        self.bytes = key_bytes + (self.rows.len() + self.ranges * RANGE_WEIGHT) * ROW_LOCK_BYTES;
    }
}

fn distinct_owners(holders: impl Iterator<Item = Holder>) -> Vec<OwnerId> {
    let mut owners: Vec<_> = holders.map(|holder| holder.owner).collect();
    owners.sort_unstable();
    owners.dedup();
    owners
}
