use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use redb::{
    ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition, TableError, TableHandle,
};

use super::{RowsTable, UndoTable, failed, rows_name, undo_name, unseal};
use crate::window::{BYTES_MAX, Seen, Stride, Window};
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

/// A key, and what a reader sees there if that is known.
type Sought = (Bytes, Option<Seen>);

impl Snapshot {
    /// The values of rows that the caller has locked, so that nobody else's changes need hiding.
    pub fn get_locked(&self, table: TableId, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        let read = || {
            let Some(rows) = self.open(RowsTable::new(&rows_name(table)))? else { return Ok(vec![None; keys.len()]) };
            keys.iter().map(|key| rows.get(&key[..])?.map(|sealed| unseal(key, sealed.value())).transpose()).collect()
        };
        read().map_err(|error| failed(&self.path, error))
    }

    /// Fills in what is not known about some keys, and leaves off those that do not fit in a window.
    pub fn complete(&self, table: TableId, mut wanted: Vec<Sought>, hidden: &[Hidden]) -> Result<Vec<Sought>, Error> {
        let read = || {
            let (rows, mut bytes) = (self.open(RowsTable::new(&rows_name(table)))?, 0);
            for index in 0..wanted.len() {
                if bytes >= BYTES_MAX {
                    wanted.truncate(index);
                    break;
                }
                let (key, seen @ None) = &mut wanted[index] else { continue };
                let sealed = rows.as_ref().map(|rows| rows.get(&key[..])).transpose()?.flatten();
                *seen = Some(sealed.map(|sealed| unseal(key, sealed.value())).transpose()?.into());
                for &writer in hidden {
                    let mut before = self.before_images(table, &Keys::One(key.clone()), Stride::default(), writer)?;
                    *seen = before.rows.remove(key).or(seen.take());
                }
                bytes += seen.as_ref().map_or(0, Seen::bytes);
            }
            Ok(wanted)
        };
        read().map_err(|error| failed(&self.path, error))
    }

    pub fn tables(&self) -> Result<Vec<TableId>, Error> {
        let tables = self.transaction.list_tables().map_err(|error| failed(&self.path, error.into()))?;
        Ok(tables.filter_map(|table| table.name().strip_prefix("rows/")?.parse().ok()).collect())
    }

    pub fn count(&self, table: TableId) -> Result<u64, Error> {
        let read = || Ok(self.open(RowsTable::new(&rows_name(table)))?.map_or(Ok(0), |rows| rows.len())?);
        read().map_err(|error| failed(&self.path, error))
    }

    /// The first rows among `keys`.
    pub fn window(&self, table: TableId, keys: &Keys, stride: Stride, hidden: &[Hidden]) -> Result<Window, Error> {
        let read = || {
            let mut window = self.rows(table, keys, stride)?;
            for &writer in hidden {
                window.cover_with(self.before_images(table, keys, stride, writer)?);
            }
            Ok(window)
        };
        read().map_err(|error| failed(&self.path, error))
    }

    fn rows(&self, table: TableId, keys: &Keys, stride: Stride) -> Result<Window, redb::Error> {
        let mut window = Window::new(stride);
        let Some(rows) = self.open(RowsTable::new(&rows_name(table)))? else { return Ok(window) };
        if let Keys::One(key) = keys {
            if let Some(sealed) = rows.get(&key[..])? {
                window.push(key.clone(), Seen::Value(unseal(key, sealed.value())?));
            }
            return Ok(window);
        }
        for entry in stride.walk(rows.range(keys.bounds())?) {
            let (key, sealed) = entry?;
            if !window.push(Bytes::copy_from_slice(key.value()), Seen::Value(unseal(key.value(), sealed.value())?)) {
                break;
            }
        }
        Ok(window)
    }

    fn before_images(
        &self,
        table: TableId,
        keys: &Keys,
        stride: Stride,
        writer: Hidden,
    ) -> Result<Window, redb::Error> {
        let mut window = Window::new(stride);
        let Some(undo) = self.open(UndoTable::new(&undo_name(writer.transaction, table)))? else { return Ok(window) };
        let (start, end) = keys.bounds();
        let end = match end {
            Bound::Included(key) => Bound::Included((key, u64::MAX)),
            other => other.map(|key| (key, 0)),
        };
        for entry in stride.walk(undo.range((start.map(|key| (key, 0)), end))?) {
            let (place, before) = entry?;
            let (key, _) = place.value();
            // Only a row's first entry has the committed value, and going backwards it comes last.
            if !stride.backwards && window.rows.contains_key(key) {
                continue;
            }
            let seen = match before.value() {
                _ if writer.in_doubt => Seen::InDoubt(writer.transaction),
                Some(sealed) => Seen::Value(unseal(key, sealed)?),
                None => Seen::Absent,
            };
            if let Some(later) = window.rows.get_mut(key) {
                *later = seen;
            } else if !window.push(Bytes::copy_from_slice(key), seen) {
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
