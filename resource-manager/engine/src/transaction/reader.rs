//! Decides what one transaction sees of the others' work.

use unanim_host::Timestamp;

use crate::state::State;
use crate::store::Hidden;
use crate::versions::Chain;
use crate::window::{Seen, Stride, Window};
use crate::{Keys, OwnerId, TableId};

pub struct Reader<'a> {
    pub state: &'a State,
    pub id: OwnerId,
    pub snapshot: Timestamp,
    pub dirty: bool,
}

impl Reader<'_> {
    fn sees(&self, writer: OwnerId) -> bool {
        self.dirty || writer == self.id
    }

    fn in_doubt(&self, writer: OwnerId) -> bool {
        self.state.open[&writer].in_doubt_from.is_some_and(|earliest| earliest <= self.snapshot)
    }

    pub fn hidden(&self, table: TableId) -> Vec<Hidden> {
        let writers = self.state.outgrown.iter().copied();
        writers
            .filter(|&writer| !self.sees(writer) && self.state.open[&writer].changes.stored_tables.contains(&table))
            .map(|writer| Hidden { transaction: writer, in_doubt: self.in_doubt(writer) })
            .collect()
    }

    /// `None` if the store has to tell.
    pub fn see(&self, chain: &Chain) -> Option<Seen> {
        Some(match &chain.intent {
            Some(intent) if self.sees(intent.writer) => intent.value.clone().into(),
            Some(intent) if self.in_doubt(intent.writer) => Seen::InDoubt(intent.writer),
            // The chain may be based on the writer's own earlier change. The store has the committed value.
            Some(intent) if chain.last_commit().is_none() && self.state.outgrown.contains(&intent.writer) => {
                return None;
            }
            _ => chain.committed_at(self.snapshot).into(),
        })
    }

    pub fn memory(&self, table: TableId, keys: &Keys, stride: Stride) -> Window {
        let mut window = Window::new(stride);
        if let Keys::One(key) = keys {
            if let Some(seen) = self.state.versions.chain(table, key).and_then(|chain| self.see(chain)) {
                window.push(key.clone(), seen);
            }
            return window;
        }
        let mut left_to_store = Vec::new();
        for (key, chain) in stride.walk(self.state.versions.chains(table, keys)) {
            // It counts towards the window's size all the same, which bounds the time under the mutex.
            let seen = self.see(chain).unwrap_or_else(|| {
                left_to_store.push(key);
                Seen::Absent
            });
            if !window.push(key.clone(), seen) {
                break;
            }
        }
        left_to_store.into_iter().for_each(|key| drop(window.rows.remove(key)));
        window
    }
}
