//! The tables that exist.
//!
//! The engine's table 0 maps each name to the table's id and its `CREATE TABLE` statement. All of it is also kept in
//! memory, where it changes only while the table's exclusive lock is held.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::RwLock;
use unanim_engine::TableId;
use unanim_proto::{Error, SqlState, Value};

use crate::expr::Expr;
use crate::types::Type;
use crate::{Result, encoding};

pub const CATALOG: TableId = 0;

const KEY_BYTES_MAX: usize = 8 << 10;
const ROW_BYTES_MAX: usize = 16 << 20;

#[derive(Debug)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    pub not_null: bool,
}

#[derive(Debug)]
pub struct Check {
    pub name: String,
    pub text: String,
    pub condition: Expr,
}

#[derive(Debug)]
pub struct Definition {
    pub name: String,
    pub columns: Vec<Column>,
    /// The columns of the primary key. With none, each row gets a hidden number.
    pub key: Vec<usize>,
    pub key_name: String,
    pub checks: Vec<Check>,
}

#[derive(Debug)]
pub struct Table {
    /// Never used again after the table is dropped.
    pub id: TableId,
    pub definition: Arc<Definition>,
    dropped: AtomicBool,
}

impl Table {
    /// Whether plans that use it are stale. The answer lasts as long as the asker holds a lock on the table.
    pub fn is_dropped(&self) -> bool {
        self.dropped.load(Ordering::SeqCst)
    }
}

impl Definition {
    pub fn column(&self, name: &str) -> Result<usize> {
        self.columns.iter().position(|column| column.name == name).ok_or_else(|| {
            Error::new(SqlState::UNDEFINED_COLUMN, format!("column {name:?} of table {:?} does not exist", self.name))
        })
    }

    /// Checks a row against the constraints, and encodes it.
    pub fn encode_row(&self, row: &[Value]) -> Result<Bytes> {
        let table = &self.name;
        if let Some((column, _)) =
            self.columns.iter().zip(row).find(|(it, value)| it.not_null && **value == Value::Null)
        {
            let message = format!("column {:?} of table {table:?} cannot be NULL", column.name);
            return Err(Error::new(SqlState::NOT_NULL_VIOLATION, message));
        }
        for Check { name, text, condition } in &self.checks {
            if condition.test(row, &[])? == Some(false) {
                let message = format!("a row of table {table:?} violates check constraint {name:?} ({text})");
                return Err(Error::new(SqlState::CHECK_VIOLATION, message));
            }
        }
        self.within(encoding::encode(row), "row", ROW_BYTES_MAX)
    }

    pub fn encode_key(&self, row: &[Value]) -> Result<Bytes> {
        self.within(encoding::encode(self.key.iter().map(|&column| &row[column])), "key", KEY_BYTES_MAX)
    }

    fn within(&self, bytes: Bytes, what: &str, limit: usize) -> Result<Bytes> {
        if bytes.len() > limit {
            let message = format!("a {what} of table {:?} has {} bytes, and may have {limit}", self.name, bytes.len());
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
        }
        Ok(bytes)
    }

    pub fn decode_row(&self, bytes: &[u8]) -> Result<Vec<Value>> {
        let row = encoding::decode(bytes).filter(|row| row.len() == self.columns.len());
        row.ok_or_else(|| Error::new(SqlState::DATA_CORRUPTED, format!("a row of table {:?} is unreadable", self.name)))
    }
}

#[derive(Default)]
pub struct Catalog {
    tables: RwLock<BTreeMap<String, Arc<Table>>>,
}

impl Catalog {
    pub fn get(&self, name: &str) -> Result<Arc<Table>> {
        let table = self.tables.read().get(name).cloned();
        table.ok_or_else(|| Error::new(SqlState::UNDEFINED_TABLE, format!("table {name:?} does not exist")))
    }

    pub fn by_id(&self, id: TableId) -> Option<Arc<Table>> {
        self.tables.read().values().find(|table| table.id == id).cloned()
    }

    pub fn count(&self) -> usize {
        self.tables.read().len()
    }

    pub fn add(&self, id: TableId, definition: Arc<Definition>) {
        self.tables.write().insert(definition.name.clone(), Arc::new(Table { id, definition, dropped: false.into() }));
    }

    pub fn remove(&self, table: &Table) {
        self.tables.write().remove(&table.definition.name);
        table.dropped.store(true, Ordering::SeqCst);
    }
}
