//! A backup is the store as of a checkpoint, and the log from there to one instant. So it is what a crash would leave.

use std::iter::Chain;

use unanim_wal::{Disk, LogCopy, LogFiles, Piece, offload};

use crate::Error;
use crate::shared::Shared;
use crate::store::{Dump, Store, check_dump};

type LogPieces = std::iter::Map<LogCopy, fn(Result<Piece, unanim_wal::Error>) -> Result<Piece, Error>>;

/// Taking a piece blocks. Until it is dropped, the log keeps its segments and the store its replaced pages.
pub struct Backup {
    /// About how many it has.
    pub bytes: u64,
    pub pieces: Chain<LogPieces, Dump>,
}

impl Backup {
    pub(crate) async fn cut(shared: &Shared) -> Result<Self, Error> {
        // The hold comes first, or a later checkpoint could discard the log that follows this one.
        let (hold, store, identity) = (shared.wal.hold(), shared.store.clone(), shared.wal.identity());
        let dump = offload(&*shared.disk, move || store.dump(identity).map(|dump| (dump.bytes(), dump)));
        let (dump_bytes, dump) = dump.await?;
        let log = hold.cut(dump.position).await?;
        let (bytes, widen): (_, fn(Result<_, _>) -> _) = (log.bytes() + dump_bytes, |piece| Ok(piece?));
        Ok(Self { bytes, pieces: log.map(widen).chain(dump) })
    }
}

/// Reads all of the store beside a log, or of its dump, and returns how many entries it has. An archive has neither.
pub fn check(disk: &dyn Disk, log: &LogFiles) -> Result<Option<u64>, Error> {
    let checked = if log.is_copy() { check_dump(disk)? } else { Some(Store::check(disk, log.identity())?) };
    let Some((position, entries)) = checked else { return Ok(None) };
    log.read(position, |_, _| Ok(()))?;
    Ok(Some(entries))
}
