//! The changes of one open transaction, in the order made, and where each of them is.
//!
//! ```text
//! 0            evicted            stored             count
//! | store only  | store and memory | memory only      |
//! ```
//!
//! A change in the store has an undo entry beside it. Most transactions never store anything before they commit.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::record::Write;
use crate::versions::{Intent, Stamp, Versions};
use crate::{OwnerId, TableId};

/// Roughly what a change costs beyond its key and values.
const CHANGE_BYTES: usize = 320;

struct Change {
    write: Write,
    replaced: Option<Intent>,
    bytes: usize,
}

#[derive(Default)]
pub struct Changes {
    /// Those from `evicted` on.
    in_memory: Vec<Change>,
    evicted: u64,
    stored: u64,
    bytes: usize,
    /// The tables that have undo entries of this transaction, or are about to.
    pub stored_tables: BTreeSet<TableId>,
    /// Set for good at the first eviction. From then on other readers must look at the undo entries.
    pub outgrown: bool,
    pub dropped_tables: Vec<TableId>,
}

impl Changes {
    /// For a transaction that recovery found with `count` changes in the store.
    pub fn in_store(count: u64, stored_tables: BTreeSet<TableId>) -> Self {
        Self { evicted: count, stored: count, outgrown: !stored_tables.is_empty(), stored_tables, ..Self::default() }
    }

    pub fn count(&self) -> u64 {
        self.evicted + self.in_memory.len() as u64
    }

    pub fn stored(&self) -> u64 {
        self.stored
    }

    /// What the changes in memory take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn cost(write: &Write, before: Option<&Bytes>) -> usize {
        CHANGE_BYTES + write.key.len() + write.value.iter().chain(before).map(Bytes::len).sum::<usize>()
    }

    pub fn push(&mut self, versions: &mut Versions, writer: OwnerId, write: Write, before: Option<Bytes>) {
        let bytes = Self::cost(&write, before.as_ref());
        let replaced =
            versions.write(write.table, write.key.clone(), before, Intent { writer, value: write.value.clone() });
        self.bytes += bytes;
        self.in_memory.push(Change { write, replaced, bytes });
    }

    pub fn unstored(&self) -> Vec<Write> {
        self.in_memory[(self.stored - self.evicted) as usize..].iter().map(|change| change.write.clone()).collect()
    }

    /// Notes that the store now holds every change, and drops them from memory if asked.
    pub fn all_stored(&mut self, versions: &mut Versions, evict: bool) {
        self.stored = self.count();
        self.outgrown |= evict;
        if self.outgrown {
            for Change { write, .. } in std::mem::take(&mut self.in_memory) {
                versions.evict(write.table, &write.key);
            }
            (self.evicted, self.bytes) = (self.stored, 0);
        }
    }

    /// Takes back the changes from `mark` on. Those in the store must have been undone there.
    pub fn revert(&mut self, versions: &mut Versions, mark: u64) {
        let keep = (mark.saturating_sub(self.evicted) as usize).min(self.in_memory.len());
        for Change { write, replaced, bytes } in self.in_memory.drain(keep..).rev() {
            versions.revert(write.table, &write.key, replaced);
            self.bytes -= bytes;
        }
        self.evicted = self.evicted.min(mark);
        self.stored = self.stored.min(mark);
    }

    /// Makes the changes visible to everybody.
    pub fn publish(self, versions: &mut Versions, stamp: Stamp) {
        // Newest first, so that a row written twice is charged for the value that stays.
        for Change { write, bytes, .. } in self.in_memory.into_iter().rev() {
            versions.publish(write.table, write.key, bytes, stamp);
        }
        if self.outgrown {
            // The old values go with the undo entries, so earlier snapshots can no longer be served.
            self.stored_tables.iter().for_each(|&table| versions.raise_horizon(table, stamp.timestamp));
        }
        self.dropped_tables.iter().for_each(|&table| versions.drop_table(table));
    }
}
