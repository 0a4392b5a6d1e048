//! The rows on disk, in redb. Everything here blocks.
//!
//! | redb table | Key | Value |
//! |---|---|---|
//! | `meta` | a name | the format version, the log's identity, and the fields of [`Progress`] |
//! | `rows/TABLE` | a row's key | its value |
//! | `undo/TRANSACTION/TABLE` | a row's key, and the number of the change | the value before that change |
//! | `prepared` | a transaction | its prepare record, which thereby outlives the log |
//!
//! redb checks its pages only when it repairs a file, so each value ends in a checksum of ours.

mod backend;
mod dump;
mod overlay;
mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableHandle};
use unanim_host::Timestamp;
use unanim_wal::{Disk, Lsn};

use self::backend::Backend;
pub use self::backend::if_cached;
pub use self::dump::{Dump, check_dump};
pub use self::read::{Hidden, Snapshot};
pub use self::write::{Batch, Undo, Unsaved};
use crate::{Error, OwnerId, TableId};

const FILE: &str = "store.redb";
const DRAFT: &str = "store.new";
const VERSION: u128 = 1;

const META: TableDefinition<&str, u128> = TableDefinition::new("meta");
const PREPARED: TableDefinition<u64, &[u8]> = TableDefinition::new("prepared");

type RowsTable<'a> = TableDefinition<'a, &'static [u8], &'static [u8]>;
type UndoTable<'a> = TableDefinition<'a, (&'static [u8], u64), Option<&'static [u8]>>;

fn rows_name(table: TableId) -> String {
    format!("rows/{table}")
}

fn undo_name(transaction: OwnerId, table: TableId) -> String {
    format!("undo/{transaction}/{table}")
}

fn parse_undo_name(name: &str) -> Option<(OwnerId, TableId)> {
    let (transaction, table) = name.strip_prefix("undo/")?.split_once('/')?;
    Some((transaction.parse().ok()?, table.parse().ok()?))
}

/// How far the engine had got at the last checkpoint.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    /// The store reflects the log up to here.
    pub position: Lsn,
    /// Above every timestamp given or reserved.
    pub clock: Timestamp,
    /// The highest commit timestamp.
    pub last_commit: Timestamp,
    pub next_id: OwnerId,
}

/// What recovery starts from.
pub struct Contents {
    pub progress: Progress,
    pub prepared: Vec<Bytes>,
    /// The transactions with undo entries, and in which tables.
    pub undoable: BTreeMap<OwnerId, BTreeSet<TableId>>,
}

pub struct Store {
    database: Database,
    path: Arc<str>,
}

impl Store {
    /// Opens the store that belongs to the log with this identity, or makes an empty one.
    pub fn open(disk: &dyn Disk, identity: u128, cache_bytes: usize) -> Result<(Self, Contents), Error> {
        let path: Arc<str> = disk.path(FILE).into();
        let open = || {
            let file = match disk.open(FILE) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => create(disk, identity)?,
                file => file?,
            };
            // redb would take an empty file for a new database.
            if file.size()? == 0 {
                return Err(corrupted("it is empty"));
            }
            let database = Database::builder().set_cache_size(cache_bytes).create_with_backend(Backend(file))?;
            let contents = contents(&database.begin_read()?, identity)?;
            Ok((Self { database, path: path.clone() }, contents))
        };
        open().map_err(|error| failed(&path, error))
    }

    pub fn snapshot(&self) -> Result<Snapshot, Error> {
        let transaction = self.database.begin_read().map_err(|error| failed(&self.path, error.into()))?;
        Ok(Snapshot { transaction, path: self.path.clone() })
    }

    /// Reads all of a folder's store, which stays as it is, and returns its position and how many entries it has.
    pub fn check(disk: &dyn Disk, identity: u128) -> Result<(Lsn, u64), Error> {
        let path: Arc<str> = disk.path(FILE).into();
        let check = || {
            let file = Arc::new(overlay::Overlay::new(disk.open(FILE)?)?);
            let mut database = Database::builder().set_cache_size(32 << 20).create_with_backend(Backend(file))?;
            if !database.check_integrity()? {
                return Err(corrupted("a page does not match its checksum"));
            }
            Dump::new(database.begin_read()?, identity, path.clone())?.count_entries()
        };
        // redb trusts the pages that it reads first.
        let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(check));
        checked.unwrap_or_else(|_| Err(corrupted("its pages make no sense"))).map_err(|error| failed(&path, error))
    }

    /// How many changes of a transaction it holds.
    pub fn stored_changes(&self, id: OwnerId, tables: &BTreeSet<TableId>) -> Result<u64, Error> {
        let count = || {
            let (transaction, mut count) = (self.database.begin_read()?, 0);
            for &table in tables {
                for entry in transaction.open_table(UndoTable::new(&undo_name(id, table)))?.iter()? {
                    count = count.max(entry?.0.value().1.saturating_add(1));
                }
            }
            Ok(count)
        };
        count().map_err(|error| failed(&self.path, error))
    }

    pub fn damaged(&self, problem: &str) -> Error {
        failed(&self.path, corrupted(problem))
    }
}

/// Builds the file under another name, so that a crash never leaves half of one.
fn create(disk: &dyn Disk, identity: u128) -> Result<Arc<dyn unanim_wal::File>, redb::Error> {
    let file = disk.create(DRAFT)?;
    let database = Database::builder().create_with_backend(Backend(file.clone()))?;
    let transaction = database.begin_write()?;
    let mut meta = transaction.open_table(META)?;
    meta.insert("version", VERSION)?;
    meta.insert("identity", identity)?;
    write::save_progress(&mut meta, Progress { next_id: 1, ..Progress::default() })?;
    drop((meta, transaction.open_table(PREPARED)?));
    transaction.commit()?;
    drop(database);
    file.sync()?;
    disk.rename(DRAFT, FILE)?;
    disk.sync_folder("")?;
    Ok(file)
}

fn contents(transaction: &ReadTransaction, identity: u128) -> Result<Contents, redb::Error> {
    let meta = transaction.open_table(META)?;
    let field = |name: &str| -> Result<u128, redb::Error> {
        Ok(meta.get(name)?.ok_or_else(|| corrupted(&format!("it has no {name}")))?.value())
    };
    let version = field("version")?;
    if version > VERSION {
        let message = format!("it has format version {version}, but this release reads only up to {VERSION}");
        return Err(io::Error::other(message).into());
    }
    if field("identity")? != identity {
        return Err(io::Error::other("it belongs to another log than the one beside it").into());
    }
    let (position, clock, next_id) = (field("position")? as u64, field("clock")? as u64, field("next_id")? as u64);
    let last_commit = field("last_commit")? as u64;

    let mut prepared = Vec::new();
    for entry in transaction.open_table(PREPARED)?.iter()? {
        let (id, record) = entry?;
        prepared.push(unseal(&id.value().to_le_bytes(), record.value())?);
    }
    let mut undoable = BTreeMap::<_, BTreeSet<_>>::new();
    for (id, table) in transaction.list_tables()?.filter_map(|table| parse_undo_name(table.name())) {
        undoable.entry(id).or_default().insert(table);
    }
    Ok(Contents { progress: Progress { position, clock, last_commit, next_id }, prepared, undoable })
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

fn seal(key: &[u8], value: &[u8]) -> Vec<u8> {
    [value, &checksum(key, value)].concat()
}

fn unseal(key: &[u8], sealed: &[u8]) -> Result<Bytes, redb::Error> {
    match sealed.split_last_chunk() {
        Some((value, stored)) if *stored == checksum(key, value) => Ok(Bytes::copy_from_slice(value)),
        _ => Err(corrupted("a value does not match its checksum")),
    }
}

fn corrupted(problem: &str) -> redb::Error {
    redb::Error::Corrupted(problem.to_owned())
}

fn failed(path: &str, error: redb::Error) -> Error {
    let kind = if let redb::Error::Io(cause) = &error { Some(cause.kind()) } else { None };
    Error::Store { path: path.to_owned(), cause: error.to_string(), kind }
}
