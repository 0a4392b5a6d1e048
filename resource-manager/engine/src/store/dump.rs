//! A store as one stream of bytes, for a backup. redb's own file cannot be copied while checkpoints go on.

use std::ops::Bound;
use std::sync::Arc;

use prost::Message;
use redb::{ReadTransaction, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableHandle, WriteTransaction};
use unanim_wal::{Disk, File, Lsn, Piece};

use super::{Contents, META, PREPARED, RowsTable, Store, UndoTable, VERSION, contents, corrupted, failed, unseal};
use crate::Error;

const FILE: &str = "store.dump";
const MAGIC: &[u8; 8] = b"unanimDU";

const CHUNK_BYTES: usize = 256 << 10;

/// A chunk ends after the entry that fills it, and a row with its key is far smaller than this.
const CHUNK_BYTES_MAX: u32 = 64 << 20;

/// How much a restore loads in one transaction of redb.
const LOAD_BYTES: usize = 32 << 20;

/// Entries of one of redb's tables. The last chunk names none.
#[derive(Message)]
struct Chunk {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(string, tag = "2")]
    table: String,
    #[prost(message, repeated, tag = "3")]
    entries: Vec<Entry>,
}

#[derive(Clone, Message)]
struct Entry {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    /// That of a change, or of a prepared transaction.
    #[prost(uint64, tag = "2")]
    number: u64,
    #[prost(bytes, optional, tag = "3")]
    value: Option<Vec<u8>>,
}

/// The store as of one checkpoint. Taking a piece blocks.
pub struct Dump {
    transaction: ReadTransaction,
    path: Arc<str>,
    pub position: Lsn,
    /// Those still to do, the next one last.
    tables: Vec<String>,
    /// The last entry that was taken from that.
    after: Option<(Vec<u8>, u64)>,
    chunks: u64,
}

impl Store {
    pub fn dump(&self, identity: u128) -> Result<Dump, Error> {
        let dump = || Dump::new(self.database.begin_read()?, identity, self.path.clone());
        dump().map_err(|error| failed(&self.path, error))
    }

    /// Makes the store of an empty folder from the dump in a backup.
    pub fn load(backup: &dyn Disk, disk: &dyn Disk, identity: u128) -> Result<(Self, Contents), Error> {
        let (store, _) = Self::open(disk, identity, LOAD_BYTES)?;
        let (mut reader, mut is_done) = (Reader::open(backup)?, false);
        while !is_done {
            let (mut chunks, mut bytes) = (Vec::new(), 0);
            while !is_done && bytes < LOAD_BYTES {
                let chunk = reader.next()?;
                (is_done, bytes) = (chunk.is_none(), bytes + chunk.as_ref().map_or(0, Chunk::encoded_len));
                chunks.extend(chunk);
            }
            let load = || {
                let transaction = store.database.begin_write()?;
                chunks.iter().try_for_each(|chunk| insert(&transaction, chunk))?;
                Ok(transaction.commit()?)
            };
            load().map_err(|error| failed(&store.path, error))?;
        }
        let contents = store.database.begin_read().map_err(Into::into).and_then(|it| contents(&it, identity));
        Ok((store, contents.map_err(|error| failed(&reader.path, error))?))
    }
}

impl Dump {
    pub(super) fn new(transaction: ReadTransaction, identity: u128, path: Arc<str>) -> Result<Self, redb::Error> {
        let position = contents(&transaction, identity)?.progress.position;
        let tables =
            [String::new()].into_iter().chain(transaction.list_tables()?.map(|it| it.name().to_owned())).collect();
        Ok(Self { transaction, path, position, tables, after: None, chunks: 0 })
    }

    /// About its size, from the number of rows and the first of them.
    pub fn bytes(&self) -> u64 {
        let estimate = |name: &String| {
            let rows = self.transaction.open_table(RowsTable::new(name)).ok()?;
            let first =
                rows.iter().ok()?.take(16).flatten().map(|(key, row)| key.value().len() + row.value().len() + 6);
            let (count, bytes) = first.fold((0, 0), |(count, bytes), size| (count + 1, bytes + size as u64));
            (rows.len().ok()? * bytes).checked_div(count)
        };
        self.tables.iter().filter(|name| name.starts_with("rows/")).filter_map(estimate).sum()
    }

    pub(super) fn count_entries(mut self) -> Result<(Lsn, u64), redb::Error> {
        let mut count = 0;
        while let Some(chunk) = self.next_chunk()? {
            count += chunk.entries.len() as u64;
        }
        Ok((self.position, count))
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>, redb::Error> {
        let Some(table) = self.tables.pop() else { return Ok(None) };
        let (mut entries, mut bytes, after) = (Vec::new(), 0, self.after.take());
        // A damaged value must fail the backup, or it would be found only when that is needed.
        let mut take = |key: &[u8], number, value: Option<&[u8]>, is_sealed: bool| {
            value.filter(|_| is_sealed).map(|value| unseal(key, value)).transpose()?;
            entries.push(Entry { key: key.to_vec(), number, value: value.map(<[u8]>::to_vec) });
            bytes += key.len() + value.map_or(0, <[u8]>::len) + 8;
            Ok::<_, redb::Error>(bytes < CHUNK_BYTES)
        };
        let start = after.as_ref().map_or(Bound::Unbounded, |(key, number)| Bound::Excluded((&key[..], *number)));
        match table.split('/').next().unwrap_or_default() {
            "" => {}
            "meta" => {
                for entry in self.transaction.open_table(META)?.iter()? {
                    let (name, value) = entry?;
                    take(name.value().as_bytes(), 0, Some(&value.value().to_le_bytes()), false)?;
                }
            }
            "prepared" => {
                for entry in
                    self.transaction.open_table(PREPARED)?.range((start.map(|(_, id)| id), Bound::Unbounded))?
                {
                    let (id, record) = entry?;
                    if !take(&id.value().to_le_bytes(), id.value(), Some(record.value()), true)? {
                        break;
                    }
                }
            }
            "undo" => {
                for entry in self.transaction.open_table(UndoTable::new(&table))?.range((start, Bound::Unbounded))? {
                    let (place, before) = entry?;
                    if !take(place.value().0, place.value().1, before.value(), true)? {
                        break;
                    }
                }
            }
            _ => {
                let rows = self.transaction.open_table(RowsTable::new(&table))?;
                for entry in rows.range((start.map(|(key, _)| key), Bound::Unbounded))? {
                    let (key, row) = entry?;
                    if !take(key.value(), 0, Some(row.value()), true)? {
                        break;
                    }
                }
            }
        }
        if bytes >= CHUNK_BYTES {
            self.after = entries.last().map(|entry| (entry.key.clone(), entry.number));
            self.tables.push(table.clone());
        }
        self.chunks += 1;
        Ok(Some(Chunk { number: self.chunks, table, entries }))
    }
}

impl Iterator for Dump {
    type Item = Result<Piece, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let frame = |chunk: Chunk| {
            let (start, body) = (if chunk.number == 1 { header() } else { Vec::new() }, chunk.encode_to_vec());
            let [length, checksum] = [body.len() as u32, crc32fast::hash(&body)].map(u32::to_le_bytes);
            Piece { file: FILE.to_owned(), bytes: [&start, &length[..], &checksum, &body].concat() }
        };
        self.next_chunk().map_err(|error| failed(&self.path, error)).map(|chunk| chunk.map(frame)).transpose()
    }
}

fn header() -> Vec<u8> {
    [&MAGIC[..], &(VERSION as u32).to_le_bytes()].concat()
}

fn insert(transaction: &WriteTransaction, Chunk { table, entries, .. }: &Chunk) -> Result<(), redb::Error> {
    let mut all = entries.iter().map(|Entry { key, number, value }| (&key[..], *number, value.as_deref()));
    match table.split('/').next().unwrap_or_default() {
        "meta" => {
            let mut meta = transaction.open_table(META)?;
            all.try_for_each(|(name, _, value)| meta.insert(&*String::from_utf8_lossy(name), number(value)).map(drop))?;
        }
        "prepared" => {
            let mut prepared = transaction.open_table(PREPARED)?;
            all.try_for_each(|(_, id, record)| prepared.insert(id, record.unwrap_or_default()).map(drop))?;
        }
        "undo" => {
            let mut undo = transaction.open_table(UndoTable::new(table))?;
            all.try_for_each(|(key, number, before)| undo.insert((key, number), before).map(drop))?;
        }
        _ => {
            let mut rows = transaction.open_table(RowsTable::new(table))?;
            all.try_for_each(|(key, _, row)| rows.insert(key, row.unwrap_or_default()).map(drop))?;
        }
    }
    Ok(())
}

fn number(value: Option<&[u8]>) -> u128 {
    value.and_then(|bytes| bytes.try_into().ok()).map_or(0, u128::from_le_bytes)
}

/// Reads all of a backup's dump, if it has one, and returns its position and how many entries it has.
pub fn check_dump(backup: &dyn Disk) -> Result<Option<(Lsn, u64)>, Error> {
    if backup.open(FILE).is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
        return Ok(None);
    }
    let (mut reader, mut position, mut count) = (Reader::open(backup)?, 0, 0);
    while let Some(Chunk { table, entries, .. }) = reader.next()? {
        let field = entries.iter().find(|entry| table == "meta" && entry.key == b"position");
        position = field.map_or(position, |entry| number(entry.value.as_deref()) as Lsn);
        count += entries.len() as u64;
    }
    Ok(Some((position, count)))
}

struct Reader {
    file: Arc<dyn File>,
    path: String,
    offset: u64,
    chunks: u64,
}

impl Reader {
    fn open(backup: &dyn Disk) -> Result<Self, Error> {
        let path = backup.path(FILE);
        let file = backup.open(FILE).map_err(|error| failed(&path, error.into()))?;
        let mut reader = Self { file, path, offset: 0, chunks: 0 };
        if reader.take(header().len())? != header() {
            return Err(reader.damaged("it is no dump, or one of a later release"));
        }
        Ok(reader)
    }

    fn next(&mut self) -> Result<Option<Chunk>, Error> {
        let fields = self.take(8)?;
        let [length, checksum] = [0, 1].map(|index| u32::from_le_bytes(fields.as_chunks().0[index]));
        let body = self.take(length.min(CHUNK_BYTES_MAX) as usize)?;
        self.chunks += 1;
        let chunk = (crc32fast::hash(&body) == checksum).then(|| Chunk::decode(&body[..]).ok()).flatten();
        let chunk =
            chunk.filter(|chunk| chunk.number == self.chunks).ok_or_else(|| self.damaged("a chunk is invalid"))?;
        Ok(Some(chunk).filter(|chunk| !chunk.table.is_empty()))
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length];
        self.file.read_at(self.offset, &mut bytes).map_err(|error| self.damaged(&error.to_string()))?;
        self.offset += length as u64;
        Ok(bytes)
    }

    fn damaged(&self, problem: &str) -> Error {
        failed(&self.path, corrupted(&format!("{problem}, near offset {}", self.offset)))
    }
}
