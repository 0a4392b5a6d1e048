//! Follows rows whose primary keys change, for a cursor or a statement that has found them by their earlier keys.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use unanim_engine::{Savepoint, TableId};

use super::{Grant, Pool};
use crate::Result;

/// What a move takes, beyond its two keys.
const MOVE_BYTES: usize = 400;

/// A table's storage, a key, and the round in which a row left that key or came to it.
type Place = (TableId, Bytes, u64);

/// A transaction's moves. They are noted only while there is a [`Watch`].
#[derive(Default)]
pub struct Moves(Weak<Mutex<Journal>>);

struct Journal {
    /// Where the row went that had the key. `None` if a row only came to it, so that any earlier one was deleted.
    places: BTreeMap<Place, Option<Bytes>>,
    /// The same in order, each with where the transaction stood before it.
    order: Vec<(Savepoint, Place)>,
    /// The rows of one round move at once, as in `SET id = id + 1`.
    round: u64,
    grant: Grant,
}

/// Sees the moves from one moment on.
pub struct Watch {
    journal: Arc<Mutex<Journal>>,
    first_round: u64,
}

impl Moves {
    pub fn watch(&mut self, pool: &Arc<Pool>) -> Watch {
        let journal = self.0.upgrade().unwrap_or_else(|| {
            let (places, order) = Default::default();
            Arc::new(Mutex::new(Journal { places, order, round: 0, grant: Grant::new(pool) }))
        });
        self.0 = Arc::downgrade(&journal);
        let first_round = journal.lock().round + 1;
        Watch { journal, first_round }
    }

    pub fn begin_round(&self) {
        if let Some(journal) = self.0.upgrade() {
            journal.lock().round += 1;
        }
    }

    /// Comes before the write. `now` is where the transaction stands.
    pub fn note(&self, storage: TableId, [from, to]: [&Bytes; 2], now: Savepoint) -> Result<()> {
        let Some(journal) = self.0.upgrade() else { return Ok(()) };
        let Journal { places, order, round, grant } = &mut *journal.lock();
        grant.grow(MOVE_BYTES + from.len() + to.len(), "following the rows whose keys change")?;
        let [left, reached] = [from, to].map(|key| (storage, key.clone(), *round));
        places.insert(left.clone(), Some(to.clone()));
        places.entry(reached.clone()).or_insert(None);
        order.extend([(now, left), (now, reached)]);
        Ok(())
    }

    /// Forgets those that a rollback to `now` has undone.
    pub fn forget_from(&self, now: Savepoint) {
        let Some(journal) = self.0.upgrade() else { return };
        let Journal { places, order, .. } = &mut *journal.lock();
        while let Some((_, place)) = order.pop_if(|(before, _)| *before >= now) {
            places.remove(&place);
        }
    }
}

impl Journal {
    fn next(&self, storage: TableId, key: &Bytes, first_round: u64) -> Option<(&Place, &Option<Bytes>)> {
        self.places.range((storage, key.clone(), first_round)..=(storage, key.clone(), u64::MAX)).next()
    }
}

impl Watch {
    /// Whether a row has left this key, or come to it.
    pub fn has_seen(&self, storage: TableId, key: &Bytes) -> bool {
        self.journal.lock().next(storage, key, self.first_round).is_some()
    }

    /// The present key of the row that had `key`. `None` if it was deleted, and another has moved to its place.
    pub fn follow(&self, storage: TableId, mut key: Bytes) -> Option<Bytes> {
        let (journal, mut first_round) = (self.journal.lock(), self.first_round);
        while let Some((&(.., round), to)) = journal.next(storage, &key, first_round) {
            (key, first_round) = (to.clone()?, round + 1);
        }
        Some(key)
    }
}
