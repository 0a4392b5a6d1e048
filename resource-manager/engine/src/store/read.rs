use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, TableError};

use super::{RowsTable, UndoTable, failed, rows_name, undo_name, unseal};
use crate::window::{Seen, Window};
use crate::{Error, Keys, OwnerId, TableId};

/// The store as of one checkpoint. Later ones do not change it.
pub struct Snapshot {
    pub(super) transaction: ReadTransaction,
    pub(super) path: Arc<str>,
}

/// An open transaction whose changes in the store a reader must not see.
#[derive(Clone, Copy)]
pub struct Hidden {
    pub transaction: OwnerId,
    /// Whether it may yet commit at or below the reader's snapshot.
    pub in_doubt: bool,
}

impl Snapshot {
    /// The values of rows that the caller has locked, so that nobody else's changes need hiding.
    pub fn get_locked(&self, table: TableId, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        let read = || {
            let Some(rows) = self.open(RowsTable::new(&rows_name(table)))? else { return Ok(vec![None; keys.len()]) };
            keys.iter().map(|key| rows.get(&key[..])?.map(|sealed| unseal(key, sealed.value())).transpose()).collect()
        };
        read().map_err(|error| failed(&self.path, error))
    }

    /// The first rows among `keys`.
    pub fn window(&self, table: TableId, keys: &Keys, hidden: &[Hidden]) -> Result<Window, Error> {
        let read = || {
            let mut window = self.rows(table, keys)?;
            for &writer in hidden {
                window.cover_with(self.before_images(table, keys, writer)?);
            }
            Ok(window)
        };
        read().map_err(|error| failed(&self.path, error))
    }

    fn rows(&self, table: TableId, keys: &Keys) -> Result<Window, redb::Error> {
        let mut window = Window::default();
        let Some(rows) = self.open(RowsTable::new(&rows_name(table)))? else { return Ok(window) };
        for entry in rows.range(keys.bounds())? {
            let (key, sealed) = entry?;
            if !window.push(Bytes::copy_from_slice(key.value()), Seen::Value(unseal(key.value(), sealed.value())?)) {
                break;
            }
        }
        Ok(window)
    }

    fn before_images(&self, table: TableId, keys: &Keys, writer: Hidden) -> Result<Window, redb::Error> {
        let mut window = Window::default();
        let Some(undo) = self.open(UndoTable::new(&undo_name(writer.transaction, table)))? else { return Ok(window) };
        let (start, end) = keys.bounds();
        let end = match end {
            Bound::Included(key) => Bound::Included((key, u64::MAX)),
            other => other.map(|key| (key, 0)),
        };
        for entry in undo.range((start.map(|key| (key, 0)), end))? {
            let (place, before) = entry?;
            let (key, _) = place.value();
            // Only a row's first entry has the committed value.
            if window.rows.contains_key(key) {
                continue;
            }
            let seen = match before.value() {
                _ if writer.in_doubt => Seen::InDoubt(writer.transaction),
                Some(sealed) => Seen::Value(unseal(key, sealed)?),
                None => Seen::Absent,
            };
            if !window.push(Bytes::copy_from_slice(key), seen) {
                break;
            }
        }
        Ok(window)
    }

    fn open<K: redb::Key, V: redb::Value>(
        &self,
        table: TableDefinition<K, V>,
    ) -> Result<Option<ReadOnlyTable<K, V>>, TableError> {
        match self.transaction.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => table.map(Some),
        }
    }
}
