//! Who holds and who awaits the locks on one object.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{Holder, KeyMode, Lock, Mode};
use crate::keys::MapKey;
use crate::{Error, KeyRange, Keys};

#[derive(Default)]
pub struct Queue {
    /// The holders of the whole object, by mode.
    whole: [BTreeSet<Holder>; Mode::ALL.len()],
    rows: BTreeMap<MapKey, Vec<(Holder, KeyMode)>>,
    ranges: Vec<(Holder, KeyMode, KeyRange)>,
    pub waiters: VecDeque<Waiter>,
}

pub struct Waiter {
    pub id: u64,
    pub holder: Holder,
    pub lock: Lock,
    pub answer: oneshot::Sender<Result<(), Error>>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.whole.iter().all(BTreeSet::is_empty)
            && self.rows.is_empty()
            && self.ranges.is_empty()
            && self.waiters.is_empty()
    }

    fn key_holders<'a>(&'a self, keys: &'a Keys) -> impl Iterator<Item = (Holder, KeyMode)> + 'a {
        let ranges = self.ranges.iter().filter(|(.., range)| keys.overlaps_range(range));
        let rows = self.rows.range(keys.map_bounds()).flat_map(|(_, holders)| holders.iter().copied());
        ranges.map(|&(holder, mode, _)| (holder, mode)).chain(rows)
    }

    /// The holders of granted locks that conflict with `lock`. One may come up more than once.
    pub fn conflicting_holders<'a>(&'a self, lock: &'a Lock) -> impl Iterator<Item = Holder> + 'a {
        let (whole, keys) = match lock {
            Lock::Whole(_, wanted) => {
                let modes = Mode::ALL.into_iter().filter(|mode| mode.conflicts_with(*wanted));
                (Some(modes.flat_map(|mode| self.whole[mode as usize].iter().copied())), None)
            }
            Lock::Keys(_, keys, wanted) => {
                let holders = self.key_holders(keys).filter(|(_, mode)| mode.conflicts_with(*wanted));
                (None, Some(holders.map(|(holder, _)| holder)))
            }
        };
        whole.into_iter().flatten().chain(keys.into_iter().flatten())
    }

    /// Whether anybody else holds or awaits a lock that conflicts.
    pub fn is_contested(&self, me: Holder, lock: &Lock) -> bool {
        self.conflicting_holders(lock).any(|holder| holder != me)
            || self.waiters.iter().any(|waiter| waiter.lock.conflicts_with(lock))
    }

    /// Whom a request at `position` in the queue waits for: conflicting holders, and conflicting waiters ahead of it.
    pub fn blockers<'a>(&'a self, me: Holder, lock: &'a Lock, position: usize) -> impl Iterator<Item = Holder> + 'a {
        let ahead = self.waiters.iter().take(position).filter(|waiter| waiter.lock.conflicts_with(lock));
        self.conflicting_holders(lock)
            .chain(ahead.map(|waiter| waiter.holder))
            .filter(move |it| !me.is_allied_with(*it))
    }

    /// Where a new request belongs. That is the back, with two exceptions that would else be needless deadlocks: an
    /// upgrade goes first, and a request goes ahead of any waiter that already waits for its session.
    pub fn position_for(&self, me: Holder, has_keys: bool, lock: &Lock) -> usize {
        let mine = |holder: Holder| me.is_allied_with(holder);
        let is_upgrade = || match lock {
            Lock::Whole(..) => self.whole.iter().flatten().copied().any(mine),
            Lock::Keys(_, keys, _) => self.key_holders(keys).any(|(holder, _)| mine(holder)),
        };
        if self.waiters.is_empty() || is_upgrade() {
            return 0;
        }
        let waits_for_me = |waiter: &Waiter| {
            (has_keys || matches!(waiter.lock, Lock::Whole(..))) && self.conflicting_holders(&waiter.lock).any(mine)
        };
        self.waiters.iter().position(waits_for_me).unwrap_or(self.waiters.len())
    }

    pub fn holds_keys(&self, me: Holder, keys: &Keys, wanted: KeyMode) -> bool {
        let in_row = match keys {
            Keys::One(key) => {
                self.rows.get(&key.clone().into()).into_iter().flatten().any(|&(it, mode)| it == me && mode >= wanted)
            }
            Keys::Range(_) => false,
        };
        in_row || self.ranges.iter().any(|(it, mode, range)| *it == me && *mode >= wanted && keys.lies_within(range))
    }

    pub fn row_mode(&self, me: Holder, key: &Bytes) -> Option<KeyMode> {
        self.rows.get(&key.clone().into())?.iter().find(|(holder, _)| *holder == me).map(|&(_, mode)| mode)
    }

    pub fn ranges_of(&self, me: Holder) -> impl Iterator<Item = (KeyMode, &KeyRange)> {
        self.ranges.iter().filter(move |(holder, ..)| *holder == me).map(|(_, mode, range)| (*mode, range))
    }

    pub fn add_whole(&mut self, me: Holder, mode: Mode) {
        self.whole[mode as usize].insert(me);
    }

    pub fn add_range(&mut self, me: Holder, range: KeyRange, mode: KeyMode) {
        self.ranges.push((me, mode, range));
    }

    /// Returns false if this only strengthened a lock that `me` had.
    pub fn add_row(&mut self, me: Holder, key: Bytes, mode: KeyMode) -> bool {
        let holders = self.rows.entry(key.into()).or_insert_with(|| Vec::with_capacity(1));
        if let Some((_, held)) = holders.iter_mut().find(|(holder, _)| *holder == me) {
            *held = mode.max(*held);
            return false;
        }
        holders.push((me, mode));
        true
    }

    pub fn remove_whole(&mut self, me: Holder, mode: Mode) {
        self.whole[mode as usize].remove(&me);
    }

    pub fn remove_ranges(&mut self, me: Holder, up_to: KeyMode) {
        self.ranges.retain(|(holder, mode, _)| *holder != me || *mode > up_to);
    }

    pub fn remove_row(&mut self, me: Holder, key: &Bytes) {
        if let Entry::Occupied(mut holders) = self.rows.entry(key.clone().into()) {
            holders.get_mut().retain(|(holder, _)| *holder != me);
            if holders.get().is_empty() {
                holders.remove();
            }
        }
    }
}
