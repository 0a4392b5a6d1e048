//! Finds an outcome, by its id or its idempotency key, without reading the log.
//!
//! The index is never the only copy of anything, because sled's `flush` does not reach stable storage. It records how
//! far it has got, and whatever it lacks is put in again from the log.

use std::io;
use std::path::Path;

use parking_lot::Mutex;
use prost::Message;
use sled::IVec;
use unanim_wal::Lsn;

use super::Ending;
use super::record::{self, Ended};
use crate::TransactionId;

const CACHE_BYTES: u64 = 4 << 20;

const RUN_ITEMS_MAX: usize = 128;

const KEY_BY_POSITION: u8 = 0xFD;
const ID_BY_KEY: u8 = 0xFE;

/// An index in another layout lacks this, and so is rebuilt.
const PROGRESS_KEY: &[u8] = b"\xFFprogress 2";

/// Every method blocks. After a crash it holds some prefix of what was put in.
pub trait OutcomeIndex: Send + Sync + 'static {
    /// The position that was last given to [`Self::add`] for this log. An index of another log is emptied.
    fn progress(&self, log: u128) -> io::Result<Option<Lsn>>;

    /// Adds entries, and notes that with them it has all from before the checkpoint at `position`.
    fn add(&self, log: u128, entries: &[Entry], position: Lsn) -> io::Result<()>;

    fn get(&self, id: TransactionId) -> io::Result<Option<Ending>>;

    fn get_by_key(&self, key: &str) -> io::Result<Option<TransactionId>>;

    /// Removes some or all of the entries that were logged before `position`.
    fn prune(&self, position: Lsn) -> io::Result<()>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub id: TransactionId,
    pub ending: Ending,
    /// Its idempotency key.
    pub key: Option<String>,
    /// The position after its record.
    pub position: Lsn,
}

/// | sled's key | Value |
/// |---|---|
/// | the last id of a [`Run`], which sorts before the rest | the run |
/// | `FD`, a position | an idempotency key |
/// | `FE`, an idempotency key | the position, and the id |
pub struct SledIndex {
    tree: sled::Db,
    /// Held while a run is read or changed, since a split takes several writes.
    turn: Mutex<()>,
}

/// The endings of neighbouring ids. They share a value, since sled spends as much on a small one as on a large one.
#[derive(Message)]
struct Run {
    /// Sorted by id.
    #[prost(message, repeated, tag = "1")]
    items: Vec<Item>,
}

#[derive(Clone, Message)]
struct Item {
    #[prost(message, required, tag = "1")]
    ended: Ended,
    #[prost(uint64, tag = "2")]
    position: Lsn,
}

impl SledIndex {
    /// Starts afresh if the index in `folder` cannot be opened.
    pub fn open(folder: &Path) -> io::Result<Self> {
        // Without its flusher thread, which would sync twice a second for ever.
        let config = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let tree = config.open().or_else(|error| {
            tracing::warn!(%error, folder = %folder.display(), "rebuilding the index of outcomes from the log");
            std::fs::remove_dir_all(folder)?;
            config.open()
        })?;
        Ok(Self { tree, turn: Mutex::default() })
    }

    /// The run where an id belongs, unless that is past the last.
    fn run_for(&self, id: &[u8]) -> io::Result<Option<(IVec, Vec<Item>)>> {
        let Some((key, run)) = self.tree.range(id..&[KEY_BY_POSITION][..]).next().transpose()? else { return Ok(None) };
        Ok(Some((key, Run::decode(&run[..]).map_err(|_| unreadable())?.items)))
    }

    /// Takes items off the front of a sorted list, and puts them into their run.
    fn add_some(&self, items: &mut &[Item]) -> io::Result<()> {
        let _turn = self.turn.lock();
        let (count, mut run) = match self.run_for(&items[0].ended.id)? {
            None => (items.len().min(RUN_ITEMS_MAX), Vec::new()),
            Some((last, mut run)) => {
                // A crash during a split leaves copies of what the run before has.
                let before = self.tree.get_lt(&last)?.map(|(key, _)| key).unwrap_or_default();
                run.retain(|item| item.ended.id[..] > *before);
                (items.partition_point(|item| item.ended.id[..] <= *last), run)
            }
        };
        run.splice(..0, items.split_off(..count).unwrap_or_default().iter().cloned());
        run.sort_by(|a, b| a.ended.id.cmp(&b.ended.id));
        run.dedup_by(|old, new| old.ended.id == new.ended.id);
        // In halves if it has grown too long, and the one that keeps the key goes last.
        run.chunks(run.len().div_ceil(run.len().div_ceil(2 * RUN_ITEMS_MAX))).try_for_each(|part| self.put(part))
    }

    fn put(&self, items: &[Item]) -> io::Result<()> {
        self.tree.insert(&items[items.len() - 1].ended.id, Run { items: items.to_vec() }.encode_to_vec())?;
        Ok(())
    }

    /// Returns whether the first run has gone whole.
    fn prune_first_run(&self, position: Lsn) -> io::Result<bool> {
        let _turn = self.turn.lock();
        let Some((key, items)) = self.run_for(&[])? else { return Ok(false) };
        match items.iter().position(|item| item.position > position) {
            None => Ok(self.tree.remove(key)?.is_some()),
            Some(0) => Ok(false),
            Some(first_kept) => self.put(&items[first_kept..]).map(|()| false),
        }
    }
}

fn unreadable() -> io::Error {
    io::Error::other("an entry of the index of outcomes is unreadable")
}

fn split_position(value: &[u8]) -> io::Result<(Lsn, &[u8])> {
    value.split_first_chunk().map(|(position, rest)| (u64::from_be_bytes(*position), rest)).ok_or_else(unreadable)
}

fn prefixed(prefix: u8, bytes: &[u8]) -> Vec<u8> {
    [&[prefix], bytes].concat()
}

impl OutcomeIndex for SledIndex {
    fn progress(&self, log: u128) -> io::Result<Option<Lsn>> {
        let saved = self.tree.get(PROGRESS_KEY)?;
        let position =
            saved.and_then(|it| Some(u64::from_le_bytes(it.strip_prefix(&log.to_le_bytes())?.try_into().ok()?)));
        if position.is_none() {
            self.tree.clear()?;
        }
        Ok(position)
    }

    fn add(&self, log: u128, entries: &[Entry], position: Lsn) -> io::Result<()> {
        let item = |&Entry { id, ending, position, .. }: &Entry| Item { ended: Ended::of(id, ending), position };
        let mut items: Vec<_> = entries.iter().map(item).collect();
        items.sort_by(|a, b| a.ended.id.cmp(&b.ended.id));
        // One by one, with the progress last. Each insert copies a page, and within a `sled::Batch` those copies pile up
        // faster than sled ever frees them.
        let mut rest = &items[..];
        while !rest.is_empty() {
            self.add_some(&mut rest)?;
        }
        for Entry { id, key, position, .. } in entries {
            let (Some(key), position) = (key, &position.to_be_bytes()[..]) else { continue };
            self.tree.insert(prefixed(KEY_BY_POSITION, position), key.as_bytes())?;
            self.tree.insert(prefixed(ID_BY_KEY, key.as_bytes()), [position, id.0.as_bytes()].concat())?;
        }
        self.tree.insert(PROGRESS_KEY, [&log.to_le_bytes()[..], &position.to_le_bytes()].concat())?;
        Ok(self.tree.flush().map(drop)?)
    }

    fn get(&self, id: TransactionId) -> io::Result<Option<Ending>> {
        let (id, _turn) = (id.0.as_bytes(), self.turn.lock());
        let run = if id[0] < KEY_BY_POSITION { self.run_for(id)? } else { None };
        let item = run.and_then(|(_, items)| items.into_iter().find(|item| item.ended.id == id));
        item.map(|item| Ending::try_from(&item.ended).map_err(|_| unreadable())).transpose()
    }

    fn get_by_key(&self, key: &str) -> io::Result<Option<TransactionId>> {
        let Some(value) = self.tree.get(prefixed(ID_BY_KEY, key.as_bytes()))? else { return Ok(None) };
        record::transaction_id(split_position(&value)?.1).map(Some).map_err(|_| unreadable())
    }

    /// Ids sort by when their transactions began, so the few that ended out of that order go a little later.
    fn prune(&self, position: Lsn) -> io::Result<()> {
        while self.prune_first_run(position)? {}
        for entry in self.tree.range(vec![KEY_BY_POSITION]..=prefixed(KEY_BY_POSITION, &position.to_be_bytes())) {
            let (place, key) = entry?;
            // A rebuilt index may hold a key's earlier use, which had expired, beside its later one.
            let key = prefixed(ID_BY_KEY, &key);
            if let Some(value) = self.tree.get(&key)?
                && split_position(&value)?.0 <= position
            {
                self.tree.remove(key)?;
            }
            self.tree.remove(place)?;
        }
        Ok(())
    }
}
