//! The rows that are in memory: those with an uncommitted change, and those changed recently.
//!
//! Each has a chain: the value that it had before (`base`), the committed versions since, and at most one uncommitted
//! `intent`, whose writer holds the row's exclusive lock. A row with no chain is in the store, and has not changed
//! since its table's `horizon`. So a snapshot at or above the horizon can be served, and one below it cannot.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use tokio::time::Instant;
use unanim_host::Timestamp;
use unanim_wal::Lsn;

use crate::keys::MapKey;
use crate::{Keys, OwnerId, TableId};

#[derive(Default)]
pub struct Chain {
    base: Option<Bytes>,
    versions: VecDeque<(Timestamp, Option<Bytes>)>,
    pub intent: Option<Intent>,
}

#[derive(Clone)]
pub struct Intent {
    pub writer: OwnerId,
    /// `None` deletes the row.
    pub value: Option<Bytes>,
}

impl Chain {
    pub fn committed_at(&self, snapshot: Timestamp) -> Option<Bytes> {
        let version = self.versions.iter().rfind(|(committed, _)| *committed <= snapshot);
        version.map_or(&self.base, |(_, value)| value).clone()
    }

    fn is_empty(&self) -> bool {
        self.versions.is_empty() && self.intent.is_none()
    }

    pub fn last_commit(&self) -> Option<Timestamp> {
        self.versions.back().map(|(committed, _)| *committed)
    }
}

#[derive(Default)]
struct Table {
    chains: BTreeMap<MapKey, Box<Chain>>,
    horizon: Timestamp,
}

/// When and where a transaction committed.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub timestamp: Timestamp,
    pub lsn: Lsn,
    pub published: Instant,
}

struct Published {
    stamp: Stamp,
    table: TableId,
    key: Bytes,
    bytes: usize,
}

#[derive(Default)]
pub struct Versions {
    tables: BTreeMap<TableId, Table>,
    /// Every version, oldest first.
    published: VecDeque<Published>,
    bytes: usize,
    /// The horizon of every table is at least this.
    floor: Timestamp,
}

impl Versions {
    /// A restart loses all old versions, so no snapshot from before the last commit can be served.
    pub fn after_restart(last_commit: Timestamp) -> Self {
        Self { floor: last_commit, ..Self::default() }
    }

    /// What the committed versions take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn horizon(&self, table: TableId) -> Timestamp {
        self.tables.get(&table).map_or(0, |table| table.horizon).max(self.floor)
    }

    pub fn raise_horizon(&mut self, table: TableId, to: Timestamp) {
        let table = self.tables.entry(table).or_default();
        table.horizon = table.horizon.max(to);
    }

    pub fn chain(&self, table: TableId, key: &Bytes) -> Option<&Chain> {
        self.tables.get(&table)?.chains.get(&key.clone().into()).map(Box::as_ref)
    }

    pub fn chains<'a>(
        &'a self,
        table: TableId,
        keys: &Keys,
    ) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a Chain)> + use<'a> {
        let chains = self.tables.get(&table).map(|table| table.chains.range(keys.map_bounds()));
        chains.into_iter().flatten().map(|(key, chain)| (&key.bytes, &**chain))
    }

    /// Sets a row's intent, and returns the one that it replaces. `before` is the row's value until now.
    pub fn write(&mut self, table: TableId, key: Bytes, before: Option<Bytes>, intent: Intent) -> Option<Intent> {
        let chains = &mut self.tables.entry(table).or_default().chains;
        let chain = chains.entry(key.into()).or_insert_with(|| Box::new(Chain { base: before, ..Chain::default() }));
        assert!(chain.intent.as_ref().is_none_or(|held| held.writer == intent.writer), "two writers share a row");
        chain.intent.replace(intent)
    }

    /// Takes back a [`Self::write`].
    pub fn revert(&mut self, table: TableId, key: &Bytes, replaced: Option<Intent>) {
        let Some(table) = self.tables.get_mut(&table) else { return };
        let Entry::Occupied(mut chain) = table.chains.entry(key.clone().into()) else { return };
        chain.get_mut().intent = replaced;
        if chain.get().is_empty() {
            chain.remove();
        }
    }

    /// Turns a row's intent, if it still has one, into its newest version.
    pub fn publish(&mut self, table: TableId, key: Bytes, bytes: usize, stamp: Stamp) {
        let key = MapKey::from(key);
        let Some(chain) = self.tables.get_mut(&table).and_then(|table| table.chains.get_mut(&key)) else { return };
        let Some(intent) = chain.intent.take() else { return };
        assert!(chain.last_commit().is_none_or(|last| last < stamp.timestamp), "versions of a row are out of order");
        if chain.versions.is_empty() {
            chain.versions.reserve_exact(1);
        }
        chain.versions.push_back((stamp.timestamp, intent.value));
        self.bytes += bytes;
        self.published.push_back(Published { stamp, table, key: key.bytes, bytes });
    }

    /// Forgets a row whose intent, and all before it, the store now holds.
    pub fn evict(&mut self, table: TableId, key: &Bytes) {
        let Some(table) = self.tables.get_mut(&table) else { return };
        if let Some(last) = table.chains.remove(&key.clone().into()).and_then(|chain| chain.last_commit()) {
            table.horizon = table.horizon.max(last);
        }
    }

    pub fn drop_table(&mut self, table: TableId) {
        self.tables.remove(&table);
    }

    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.tables.keys().copied()
    }

    pub fn oldest(&self) -> Option<Stamp> {
        self.published.front().map(|version| version.stamp)
    }

    /// Folds the oldest version into its row's base. The store must hold it, since its chain may go with it.
    pub fn collect_oldest(&mut self) {
        let Some(Published { stamp, table, key, bytes }) = self.published.pop_front() else { return };
        self.bytes -= bytes;
        let Some(table) = self.tables.get_mut(&table) else { return };
        table.horizon = table.horizon.max(stamp.timestamp);
        let Entry::Occupied(mut entry) = table.chains.entry(key.into()) else { return };
        let chain = entry.get_mut();
        // If the row was evicted meanwhile, this is a new chain that never had the version.
        if chain.versions.front().is_some_and(|(committed, _)| *committed == stamp.timestamp) {
            chain.base = chain.versions.pop_front().and_then(|(_, value)| value);
            if chain.is_empty() {
                entry.remove();
            }
        }
    }
}
