//! Finds an outcome, by its id or its idempotency key, without reading the log.
//!
//! The index is never the only copy of anything, because sled's `flush` does not reach stable storage. It records how
//! far it has got, and whatever it lacks is put in again from the log.

use std::io;
use std::path::Path;

use prost::Message;
use unanim_wal::Lsn;

use super::Ending;
use super::record::{self, Ended};
use crate::TransactionId;

const CACHE_BYTES: u64 = 4 << 20;

const KEY_BY_POSITION: u8 = 0xFD;
const ID_BY_KEY: u8 = 0xFE;
const PROGRESS_KEY: &[u8] = b"\xFFprogress";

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
/// | an id, which sorts before the rest | the position, and the ending |
/// | `FD`, a position | an idempotency key |
/// | `FE`, an idempotency key | the position, and the id |
pub struct SledIndex {
    tree: sled::Db,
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
        Ok(Self { tree })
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
        // One by one, with the progress last. Each insert copies a page, and within a `sled::Batch` those copies pile up
        // faster than sled ever frees them.
        for Entry { id, ending, key, position } in entries {
            let (id, position) = (&id.0.as_bytes()[..], &position.to_be_bytes()[..]);
            self.tree.insert(id, [position, &Ended::from(*ending).encode_to_vec()].concat())?;
            if let Some(key) = key {
                self.tree.insert(prefixed(KEY_BY_POSITION, position), key.as_bytes())?;
                self.tree.insert(prefixed(ID_BY_KEY, key.as_bytes()), [position, id].concat())?;
            }
        }
        self.tree.insert(PROGRESS_KEY, [&log.to_le_bytes()[..], &position.to_le_bytes()].concat())?;
        Ok(self.tree.flush().map(drop)?)
    }

    fn get(&self, id: TransactionId) -> io::Result<Option<Ending>> {
        let Some(value) = self.tree.get(id.0.as_bytes())?.filter(|_| id.0.as_bytes()[0] < KEY_BY_POSITION) else {
            return Ok(None);
        };
        let ended = Ended::decode(split_position(&value)?.1).map_err(|_| unreadable())?;
        Ending::try_from(&ended).map(Some).map_err(|_| unreadable())
    }

    fn get_by_key(&self, key: &str) -> io::Result<Option<TransactionId>> {
        let Some(value) = self.tree.get(prefixed(ID_BY_KEY, key.as_bytes()))? else { return Ok(None) };
        record::transaction_id(split_position(&value)?.1).map(Some).map_err(|_| unreadable())
    }

    /// Ids sort by when their transactions began, so the few that ended out of that order go a little later.
    fn prune(&self, position: Lsn) -> io::Result<()> {
        for entry in self.tree.range(..[KEY_BY_POSITION]) {
            let (id, value) = entry?;
            if split_position(&value)?.0 > position {
                break;
            }
            self.tree.remove(id)?;
        }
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
