//! Finds a retired decision without reading the log.
//!
//! The index is never the only copy of anything, because sled's `flush` does not reach stable storage. It records how
//! far it has got, and whatever it lacks is put in again from the log.

use std::io;
use std::path::Path;

use unanim_host::Timestamp;
use unanim_wal::Lsn;

use crate::TransactionId;

const CACHE_BYTES: u64 = 4 << 20;

/// Sorts after every version 7 UUID.
const PROGRESS_KEY: &[u8] = b"\xFFprogress";

/// Every method blocks. After a crash it holds what some prefix of the calls had put in.
pub trait OutcomeIndex: Send + Sync + 'static {
    /// The position that was last given to [`Self::add`] for this log. An index of another log is emptied.
    fn progress(&self, log: u128) -> io::Result<Option<Lsn>>;

    /// Adds commits, and notes that with them it has all from before the checkpoint at `position`.
    fn add(&self, log: u128, commits: &[Commit], position: Lsn) -> io::Result<()>;

    fn get(&self, id: TransactionId) -> io::Result<Option<Timestamp>>;

    /// Removes some or all of the commits that were logged before `position`.
    fn prune(&self, position: Lsn) -> io::Result<()>;
}

/// A transaction, its commit timestamp, and the position after its record.
pub type Commit = (TransactionId, Timestamp, Lsn);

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

fn decode_entry(value: &[u8]) -> io::Result<(Timestamp, Lsn)> {
    match value.as_chunks() {
        (&[timestamp, position], []) => Ok((u64::from_le_bytes(timestamp), u64::from_le_bytes(position))),
        _ => Err(io::Error::other("an entry of the index of outcomes is unreadable")),
    }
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

    fn add(&self, log: u128, commits: &[Commit], position: Lsn) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for (id, timestamp, logged_at) in commits {
            batch.insert(id.0.as_bytes(), [timestamp.to_le_bytes(), logged_at.to_le_bytes()].as_flattened());
        }
        batch.insert(PROGRESS_KEY, [&log.to_le_bytes()[..], &position.to_le_bytes()].concat());
        self.tree.apply_batch(batch)?;
        Ok(self.tree.flush().map(drop)?)
    }

    fn get(&self, id: TransactionId) -> io::Result<Option<Timestamp>> {
        self.tree.get(id.0.as_bytes())?.map(|value| Ok(decode_entry(&value)?.0)).transpose()
    }

    /// Ids sort by when their transactions began, so the few that committed out of that order go a little later.
    fn prune(&self, position: Lsn) -> io::Result<()> {
        for entry in self.tree.range(..PROGRESS_KEY) {
            let (key, value) = entry?;
            if decode_entry(&value)?.1 > position {
                break;
            }
            self.tree.remove(key)?;
        }
        Ok(())
    }
}
