//! Follows rows whose primary keys change, for a cursor or a statement that has found them by their earlier keys.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use unanim_engine::{Savepoint, TableId};

use super::{Grant, Pool};
use crate::Result;

/// What a journal takes for one end of a move, beyond its key.
const PLACE_BYTES: usize = 200;

/// A key, and the round in which a row left it or came to it.
type Place = (Bytes, u64);

/// A transaction's moves, by their table's storage. They are noted only while that table has a [`Watch`].
#[derive(Default)]
pub struct Moves(BTreeMap<TableId, Weak<Mutex<Journal>>>);

struct Journal {
    /// Where the row went that had the key. `None` if a row only came to it, so that any earlier one was deleted.
    places: BTreeMap<Place, Option<Bytes>>,
    /// The same in order, each with where the transaction stood before it.
    order: Vec<(Savepoint, Place)>,
    /// Where it stood when each watch began.
    watches: BTreeMap<u64, Savepoint>,
    /// The rows of one round move at once, as in `SET id = id + 1`. A new watch takes a round for itself.
    round: u64,
    grant: Grant,
}

/// Sees the moves in one table from one moment on.
pub struct Watch {
    journal: Arc<Mutex<Journal>>,
    round: u64,
}

impl Moves {
    fn journal(&self, storage: TableId) -> Option<Arc<Mutex<Journal>>> {
        self.0.get(&storage)?.upgrade()
    }

    /// `now` is where the transaction stands.
    pub fn watch(&mut self, storage: TableId, now: Savepoint, pool: &Arc<Pool>) -> Watch {
        let journal = self.journal(storage).unwrap_or_else(|| {
            let (places, order, watches) = Default::default();
            Arc::new(Mutex::new(Journal { places, order, watches, round: 0, grant: Grant::new(pool) }))
        });
        self.0.retain(|_, journal| journal.strong_count() > 0);
        self.0.insert(storage, Arc::downgrade(&journal));
        let round = journal.lock().begin_round();
        journal.lock().watches.insert(round, now);
        Watch { journal, round }
    }

    pub fn begin_round(&self, storage: TableId) {
        if let Some(journal) = self.journal(storage) {
            journal.lock().begin_round();
        }
    }

    /// Comes before the write.
    pub fn note(&self, storage: TableId, [from, to]: [&Bytes; 2], now: Savepoint) -> Result<()> {
        let Some(journal) = self.journal(storage) else { return Ok(()) };
        let Journal { places, order, round, grant, .. } = &mut *journal.lock();
        grant.grow(2 * PLACE_BYTES + from.len() + to.len(), "following the rows whose keys change")?;
        let [left, reached] = [from, to].map(|key| (key.clone(), *round));
        places.insert(left.clone(), Some(to.clone()));
        places.entry(reached.clone()).or_insert(None);
        order.extend([(now, left), (now, reached)]);
        Ok(())
    }

    /// Forgets what a rollback to `now` has undone.
    pub fn forget_from(&self, now: Savepoint) {
        for journal in self.0.values().filter_map(Weak::upgrade) {
            let Journal { places, order, watches, grant, .. } = &mut *journal.lock();
            while let Some((_, place)) = order.pop_if(|(before, _)| *before >= now) {
                places.remove(&place);
                grant.shrink(PLACE_BYTES + place.0.len());
            }
            while let Some(last) = watches.last_entry().filter(|last| *last.get() > now) {
                last.remove();
            }
        }
    }
}

impl Journal {
    fn begin_round(&mut self) -> u64 {
        self.round += 1;
        self.round
    }
}

impl Watch {
    /// Whether the transaction has gone back to before it began, where the same keys may be those of other rows.
    pub fn is_undone(&self) -> bool {
        !self.journal.lock().watches.contains_key(&self.round)
    }

    pub fn has_seen_any(&self) -> bool {
        self.journal.lock().order.last().is_some_and(|(_, (_, round))| *round > self.round)
    }

    /// The present key of the row that had `key`. `None` if there was none or it was deleted, and another has moved to
    /// its place.
    pub fn follow(&self, mut key: Bytes) -> Option<Bytes> {
        let (journal, mut after) = (self.journal.lock(), self.round);
        while let Some((&(_, round), to)) =
            journal.places.range((key.clone(), after + 1)..=(key.clone(), u64::MAX)).next()
        {
            (key, after) = (to.clone()?, round);
        }
        Some(key)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.journal.lock().watches.remove(&self.round);
    }
}
