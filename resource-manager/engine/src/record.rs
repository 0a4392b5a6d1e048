//! The records of a node's log, as Protocol Buffers.

use bytes::Bytes;
use prost::{Message, Oneof};
use unanim_host::Timestamp;
use unanim_wal::Description;

use crate::{KeyMode, KeyRange, Keys, Lock, Mode, Object, OwnerId, TableId};

#[derive(Clone, Message)]
pub struct Record {
    #[prost(uint64, tag = "1")]
    pub transaction: OwnerId,
    #[prost(oneof = "Event", tags = "2, 3, 4, 5, 6, 7, 8")]
    pub event: Option<Event>,
}

#[derive(Clone, Oneof)]
pub enum Event {
    /// A commit in one step.
    #[prost(message, tag = "2")]
    Commit(Outcome),
    #[prost(message, tag = "3")]
    Prepare(Prepare),
    /// The commit timestamp of a prepared transaction.
    #[prost(uint64, tag = "4")]
    CommitPrepared(Timestamp),
    /// Only a prepared transaction logs its rollback. Any other is rolled back by having no commit record.
    #[prost(message, tag = "5")]
    RollbackPrepared(()),
    /// Uncommitted changes, about to reach the store.
    #[prost(message, tag = "6")]
    Store(Writes),
    /// The stored changes from this one on are about to be undone.
    #[prost(uint64, tag = "7")]
    Undo(u64),
    /// The clock starts above this after a restart. It belongs to no transaction.
    #[prost(uint64, tag = "8")]
    Ceiling(Timestamp),
}

#[derive(Clone, Message)]
pub struct Write {
    #[prost(uint64, tag = "1")]
    pub table: TableId,
    #[prost(bytes = "bytes", tag = "2")]
    pub key: Bytes,
    /// `None` deletes the row.
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub value: Option<Bytes>,
}

#[derive(Clone, Message)]
pub struct Writes {
    #[prost(message, repeated, tag = "1")]
    pub writes: Vec<Write>,
}

/// What a transaction does if it commits.
#[derive(Clone, Message)]
pub struct Outcome {
    /// The commit timestamp, or in a prepare record the vote.
    #[prost(uint64, tag = "1")]
    pub timestamp: Timestamp,
    /// How many changes the store holds already.
    #[prost(uint64, tag = "2")]
    pub stored: u64,
    /// The changes after those, in order.
    #[prost(message, repeated, tag = "3")]
    pub writes: Vec<Write>,
    #[prost(uint64, repeated, tag = "4")]
    pub dropped_tables: Vec<TableId>,
}

#[derive(Clone, Message)]
pub struct Prepare {
    #[prost(message, required, tag = "1")]
    pub outcome: Outcome,
    /// What the caller knows the transaction by.
    #[prost(bytes = "bytes", tag = "2")]
    pub name: Bytes,
    /// Whether the vote bounds the commit timestamp, so that readers at or above it must wait.
    #[prost(bool, tag = "3")]
    pub timed: bool,
    #[prost(message, repeated, tag = "4")]
    pub locks: Vec<SavedLock>,
}

#[derive(Clone, Message)]
pub struct SavedLock {
    /// 0 the instance, 1 the schema, 2 a table, 3 a row, 4 a range.
    #[prost(uint32, tag = "1")]
    kind: u32,
    /// An index into `Mode::ALL` or `KeyMode::ALL`.
    #[prost(uint32, tag = "2")]
    mode: u32,
    #[prost(uint64, tag = "3")]
    table: TableId,
    #[prost(bytes = "bytes", tag = "4")]
    start: Bytes,
    #[prost(bytes = "bytes", optional, tag = "5")]
    end: Option<Bytes>,
}

impl SavedLock {
    /// `None` for a lock that only stood for a wait.
    pub fn save(lock: Lock) -> Option<Self> {
        let whole = |kind, table, mode: Mode| Self { kind, mode: mode as u32, table, ..Self::default() };
        Some(match lock {
            Lock::Whole(Object::Instance, mode) => whole(0, 0, mode),
            Lock::Whole(Object::Schema, mode) => whole(1, 0, mode),
            Lock::Whole(Object::Table(table), mode) => whole(2, table, mode),
            Lock::Whole(Object::Outcome(_), _) => return None,
            Lock::Keys(table, Keys::One(start), mode) => Self { kind: 3, mode: mode as u32, table, start, end: None },
            Lock::Keys(table, Keys::Range(KeyRange { start, end }), mode) => {
                Self { kind: 4, mode: mode as u32, table, start, end }
            }
        })
    }

    pub fn restore(self) -> Option<Lock> {
        let Self { kind, mode, table, start, end } = self;
        let whole = |object| Some(Lock::Whole(object, *Mode::ALL.get(mode as usize)?));
        let keys = |keys| Some(Lock::Keys(table, keys, *KeyMode::ALL.get(mode as usize)?));
        match kind {
            0 => whole(Object::Instance),
            1 => whole(Object::Schema),
            2 => whole(Object::Table(table)),
            3 => keys(Keys::One(start)),
            4 => keys(Keys::Range(KeyRange { start, end })),
            _ => None,
        }
    }
}

/// A record's kind and its main facts, for people. `name` words what a prepared transaction is known by.
pub fn describe(record: &[u8], name: impl Fn(&[u8]) -> String) -> Result<Description, String> {
    let Record { transaction, event } = Record::decode(record).map_err(|error| error.to_string())?;
    let changes = |it: &Outcome| {
        vec![
            ("timestamp", it.timestamp.to_string()),
            ("changes", it.stored.saturating_add(it.writes.len() as u64).to_string()),
        ]
    };
    let (kind, facts) = match event.ok_or("a record is of an unknown kind")? {
        Event::Commit(outcome) => ("commit", changes(&outcome)),
        Event::Prepare(it) => ("prepare", [changes(&it.outcome), vec![("xid", name(&it.name))]].concat()),
        Event::CommitPrepared(timestamp) => ("commit_prepared", vec![("timestamp", timestamp.to_string())]),
        Event::RollbackPrepared(()) => ("rollback_prepared", Vec::new()),
        Event::Store(Writes { writes }) => ("store", vec![("changes", writes.len().to_string())]),
        Event::Undo(mark) => ("undo", vec![("from", mark.to_string())]),
        Event::Ceiling(timestamp) => return Ok(("ceiling", vec![("timestamp", timestamp.to_string())])),
    };
    Ok((kind, [vec![("local", transaction.to_string())], facts].concat()))
}
