use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use redb::{ReadableTable, Table, WriteTransaction};

use super::{META, PREPARED, Progress, RowsTable, Store, UndoTable, failed, rows_name, seal, undo_name};
use crate::keys::MapKey;
use crate::record::{Outcome, Write};
use crate::{Error, OwnerId, TableId};

/// How much of one rollback a checkpoint does, so that a long one holds up no other work.
const UNDO_BYTES_MAX: usize = 16 << 20;

/// What the log has said since the last checkpoint.
#[derive(Default)]
pub struct Unsaved {
    /// Oldest first. They are sorted when they are saved, away from the engine's mutex.
    rows: BTreeMap<TableId, Vec<(MapKey, Option<Bytes>)>>,
    dropped_tables: Vec<TableId>,
    /// The prepare records to keep.
    prepared: BTreeMap<OwnerId, Bytes>,
    /// Those to remove first.
    resolved: Vec<OwnerId>,
    /// The undo entries of transactions that committed.
    needless_undo: Vec<(OwnerId, TableId)>,
}

impl Unsaved {
    pub fn prepare(&mut self, id: OwnerId, record: Bytes) {
        self.prepared.insert(id, record);
    }

    /// Most prepare records come and go between two checkpoints, and never reach the store.
    pub fn resolve(&mut self, id: OwnerId) {
        if self.prepared.remove(&id).is_none() {
            self.resolved.push(id);
        }
    }

    pub fn commit(&mut self, id: OwnerId, outcome: Outcome, stored_tables: &BTreeSet<TableId>) {
        for Write { table, key, value } in outcome.writes {
            self.rows.entry(table).or_default().push((key.into(), value));
        }
        for table in outcome.dropped_tables {
            self.rows.remove(&table);
            self.dropped_tables.push(table);
        }
        self.needless_undo.extend(stored_tables.iter().map(|&table| (id, table)));
    }
}

/// All that one checkpoint writes, atomically.
pub struct Batch {
    pub progress: Progress,
    pub unsaved: Unsaved,
    /// Uncommitted changes: whose, the number of the first, and the changes.
    pub uncommitted: Vec<(OwnerId, u64, Vec<Write>)>,
    pub undos: Vec<(OwnerId, Undo)>,
}

/// The part of a rollback that is still to be done in the store.
pub struct Undo {
    /// The changes from this number on are undone.
    pub mark: u64,
    pub tables: BTreeSet<TableId>,
    /// Where to go on in the first of `tables`.
    pub resume_at: Vec<u8>,
}

impl Undo {
    pub fn is_done(&self) -> bool {
        self.tables.is_empty()
    }
}

impl Store {
    /// Applies a batch durably, and returns its rollbacks with the progress that they made.
    pub fn apply(&self, batch: Batch) -> Result<Vec<(OwnerId, Undo)>, Error> {
        let Batch { progress, unsaved, uncommitted, mut undos } = batch;
        let apply = || {
            let mut transaction = self.database.begin_write()?;
            // Otherwise opening the file after a crash would read all of it.
            transaction.set_quick_repair(true);
            // Committed changes go first, since an uncommitted one to the same row is newer.
            save(&transaction, unsaved)?;
            for (id, first, writes) in uncommitted {
                store_uncommitted(&transaction, id, first, &writes)?;
            }
            for (id, undo) in &mut undos {
                undo_some(&transaction, *id, undo)?;
            }
            save_progress(&mut transaction.open_table(META)?, progress)?;
            Ok(transaction.commit()?)
        };
        apply().map_err(|error| failed(&self.path, error))?;
        Ok(undos)
    }
}

pub fn save_progress(meta: &mut Table<&str, u128>, progress: Progress) -> Result<(), redb::Error> {
    let Progress { position, clock, last_commit, next_id } = progress;
    for (name, value) in [("position", position), ("clock", clock), ("last_commit", last_commit), ("next_id", next_id)]
    {
        meta.insert(name, u128::from(value))?;
    }
    Ok(())
}

/// Returns the sealed value that the row had.
fn put(rows: &mut Table<&[u8], &[u8]>, key: &[u8], sealed: Option<&[u8]>) -> Result<Option<Vec<u8>>, redb::Error> {
    let before = match sealed {
        Some(sealed) => rows.insert(key, sealed)?,
        None => rows.remove(key)?,
    };
    Ok(before.map(|before| before.value().to_vec()))
}

fn save(transaction: &WriteTransaction, unsaved: Unsaved) -> Result<(), redb::Error> {
    for (table, mut changed) in unsaved.rows {
        changed.reverse();
        changed.sort_by(|a, b| a.0.cmp(&b.0));
        changed.dedup_by(|older, newest| older.0 == newest.0);
        let mut rows = transaction.open_table(RowsTable::new(&rows_name(table)))?;
        for (MapKey { bytes: key, .. }, value) in changed {
            put(&mut rows, &key, value.map(|value| seal(&key, &value)).as_deref())?;
        }
    }
    for table in unsaved.dropped_tables {
        transaction.delete_table(RowsTable::new(&rows_name(table)))?;
    }
    for (id, table) in unsaved.needless_undo {
        transaction.delete_table(UndoTable::new(&undo_name(id, table)))?;
    }
    let mut prepared = transaction.open_table(PREPARED)?;
    for id in unsaved.resolved {
        prepared.remove(id)?;
    }
    for (id, record) in unsaved.prepared {
        prepared.insert(id, &seal(&id.to_le_bytes(), &record)[..])?;
    }
    Ok(())
}

fn store_uncommitted(
    transaction: &WriteTransaction,
    id: OwnerId,
    first: u64,
    writes: &[Write],
) -> Result<(), redb::Error> {
    let mut numbers = first..;
    for run in writes.chunk_by(|a, b| a.table == b.table) {
        let mut rows = transaction.open_table(RowsTable::new(&rows_name(run[0].table)))?;
        let mut undo = transaction.open_table(UndoTable::new(&undo_name(id, run[0].table)))?;
        for (Write { key, value, .. }, number) in run.iter().zip(&mut numbers) {
            let before = put(&mut rows, key, value.as_ref().map(|value| seal(key, value)).as_deref())?;
            undo.insert((&key[..], number), before.as_deref())?;
        }
    }
    Ok(())
}

/// Gives each row the value from before its first change at or after the mark. Doing so twice is harmless.
fn undo_some(transaction: &WriteTransaction, id: OwnerId, undo: &mut Undo) -> Result<(), redb::Error> {
    let mut bytes = 0;
    while let Some(&table) = undo.tables.first() {
        let mut rows = transaction.open_table(RowsTable::new(&rows_name(table)))?;
        let mut entries = transaction.open_table(UndoTable::new(&undo_name(id, table)))?;
        let (mut current, mut undone, mut stopped_at) = (None, Vec::<Vec<u8>>::new(), None);
        for entry in entries.range((&undo.resume_at[..], 0)..)? {
            let (place, before) = entry?;
            let (key, number) = place.value();
            if current.as_deref() != Some(key) {
                if bytes >= UNDO_BYTES_MAX {
                    stopped_at = Some(key.to_vec());
                    break;
                }
                current = Some(key.to_vec());
            }
            bytes += key.len() + before.value().map_or(0, <[u8]>::len) + 64;
            if number >= undo.mark && undone.last() != current.as_ref() {
                bytes += put(&mut rows, key, before.value())?.map_or(0, |replaced| replaced.len());
                undone.push(key.to_vec());
            }
        }
        // A rollback of everything removes its entries all at once, which is much faster.
        if undo.mark > 0 {
            for key in &undone {
                entries.retain_in((&key[..], undo.mark)..=(&key[..], u64::MAX), |_, _| false)?;
            }
        } else if stopped_at.is_none() {
            transaction.delete_table(entries)?;
        }
        if let Some(key) = stopped_at {
            undo.resume_at = key;
            break;
        }
        undo.resume_at.clear();
        undo.tables.remove(&table);
    }
    Ok(())
}
