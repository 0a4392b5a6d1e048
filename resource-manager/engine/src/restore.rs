//! Makes a data folder from a backup, and rolls it forward through a log of any length. Everything here blocks.
//!
//! Recovery cannot do that. It holds the commits since one checkpoint in memory, and counts on the store for the
//! changes of large transactions. Here each record is applied as its checkpoint once applied it.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use bytes::Bytes;
use prost::Message;
use unanim_wal::{Disk, LogFiles, Lsn};

use crate::record::{Event, Outcome, Record, Write, Writes};
use crate::store::{Batch, Contents, Progress, Store, Undo, Unsaved};
use crate::{Error, OwnerId, TableId};

const BATCH_BYTES: usize = 16 << 20;

/// Returns the position that it has reached, and tells `progress` of some on the way.
pub fn restore(
    backup: &dyn Disk,
    log: &LogFiles,
    disk: &dyn Disk,
    mut progress: impl FnMut(Lsn),
) -> Result<Lsn, Error> {
    let (store, Contents { progress: base, prepared, undoable }) = Store::load(backup, disk, log.identity())?;
    let restarts: BTreeSet<_> = log.run_starts().collect();
    if restarts.first().is_none_or(|&first| first > base.position) {
        return Err(store.damaged("the server has restarted too often since this backup; use a later one"));
    }
    let (unsaved, stored, in_doubt) = Default::default();
    let mut replay = Replay { store, progress: base, unsaved, unsaved_bytes: 0, stored, prepared: in_doubt };
    for (id, tables) in undoable {
        replay.stored.insert(id, (replay.store.stored_changes(id, &tables)?, tables));
    }
    for record in prepared {
        replay.apply(&record)?;
    }
    replay.save(Vec::new(), Vec::new())?;

    let mut failure = None;
    let read = log.read(base.position, |position, record| {
        let applied = if restarts.contains(&(position - 1)) { replay.undo_losers() } else { Ok(()) };
        replay.progress.position = position;
        progress(position);
        applied.and_then(|()| replay.apply(record)).map_err(|error| failure.insert(error).to_string())
    });
    let end = failure.map_or(read.map_err(Error::from), Err)?.end;
    replay.save(Vec::new(), Vec::new())?;
    log.install(disk, end)?;
    Ok(end)
}

struct Replay {
    store: Store,
    progress: Progress,
    unsaved: Unsaved,
    unsaved_bytes: usize,
    /// How many changes of each open transaction the store holds, and in which tables.
    stored: BTreeMap<OwnerId, (u64, BTreeSet<TableId>)>,
    prepared: BTreeMap<OwnerId, Outcome>,
}

impl Replay {
    fn apply(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let record = Record::decode(bytes).ok().and_then(|it| Some((it.transaction, it.event?)));
        let (id, event) = record.ok_or_else(|| self.store.damaged("a record of the log is of an unknown kind"))?;
        self.progress.next_id = self.progress.next_id.max(id.saturating_add(1));
        match event {
            Event::Commit(outcome) => self.commit(id, outcome)?,
            Event::Prepare(prepare) => {
                self.progress.clock = self.progress.clock.max(prepare.outcome.timestamp);
                self.unsaved.prepare(id, Bytes::copy_from_slice(bytes));
                self.prepared.insert(id, prepare.outcome);
            }
            Event::CommitPrepared(timestamp) => {
                let outcome = self.resolve(id)?;
                self.commit(id, Outcome { timestamp, ..outcome })?;
            }
            Event::RollbackPrepared(()) => drop(self.resolve(id)?),
            Event::Store(Writes { writes }) => {
                let (count, tables) = self.stored.entry(id).or_default();
                let first = mem::replace(count, *count + writes.len() as u64);
                tables.extend(writes.iter().map(|write| write.table));
                self.save(vec![(id, first, writes)], Vec::new())?;
            }
            Event::Undo(mark) => self.undo(id, mark)?,
            Event::Ceiling(ceiling) => self.progress.clock = self.progress.clock.max(ceiling),
        }
        self.unsaved_bytes += bytes.len();
        if self.unsaved_bytes >= BATCH_BYTES { self.save(Vec::new(), Vec::new()).map(drop) } else { Ok(()) }
    }

    fn commit(&mut self, id: OwnerId, outcome: Outcome) -> Result<(), Error> {
        let (count, tables) = self.stored.remove(&id).unwrap_or_default();
        if count != outcome.stored {
            return Err(self.store.damaged(&format!("the log lacks changes of transaction {id}")));
        }
        self.progress.clock = self.progress.clock.max(outcome.timestamp);
        self.progress.last_commit = self.progress.last_commit.max(outcome.timestamp);
        self.unsaved.commit(id, outcome, &tables);
        Ok(())
    }

    fn resolve(&mut self, id: OwnerId) -> Result<Outcome, Error> {
        self.unsaved.resolve(id);
        let not_prepared = || self.store.damaged(&format!("transaction {id} is finished but was not prepared"));
        self.prepared.remove(&id).ok_or_else(not_prepared)
    }

    /// All at once. The server may have taken several checkpoints over it, but held the locks throughout.
    fn undo(&mut self, id: OwnerId, mark: u64) -> Result<(), Error> {
        let Some((count, tables)) = self.stored.remove(&id) else { return Ok(()) };
        let mut undos = vec![(id, Undo { mark, tables: tables.clone(), resume_at: Vec::new() })];
        while undos.iter().any(|(_, undo)| !undo.is_done()) {
            undos = self.save(Vec::new(), undos)?;
        }
        self.stored.extend((mark > 0).then_some((id, (count.min(mark), tables))));
        Ok(())
    }

    /// A crash may have kept logged changes from the server's store, and then it never logged their undo.
    fn undo_losers(&mut self) -> Result<(), Error> {
        let losers: Vec<_> = self.stored.keys().copied().filter(|id| !self.prepared.contains_key(id)).collect();
        losers.into_iter().try_for_each(|id| self.undo(id, 0))
    }

    fn save(
        &mut self,
        uncommitted: Vec<(OwnerId, u64, Vec<Write>)>,
        undos: Vec<(OwnerId, Undo)>,
    ) -> Result<Vec<(OwnerId, Undo)>, Error> {
        self.unsaved_bytes = 0;
        self.store.apply(Batch { progress: self.progress, unsaved: mem::take(&mut self.unsaved), uncommitted, undos })
    }
}
