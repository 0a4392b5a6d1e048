//! A table's definition, and how its rows and index entries are laid out in the engine.
//!
//! Each index is a table of the engine. The primary one maps the key to the row. Any other maps its columns to the
//! row's primary key, with that key added to its own unless the columns alone are sure to be unique.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use unanim_engine::TableId;
use unanim_proto::{Error, SqlState, Value};

use super::{Names, Statistics, Trigger};
use crate::Result;
use crate::expr::Expr;
use crate::value::{Type, is_null, key, row};

const KEY_BYTES_MAX: usize = 8 << 10;
const ROW_BYTES_MAX: usize = 16 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Table {
    /// What is locked to lock the table. It is never used again after the table is dropped.
    pub id: TableId,
    pub name: String,
    /// A column keeps its position for good, also once it is dropped.
    pub columns: Vec<Column>,
    /// With no columns, each row gets a hidden number.
    pub primary: Index,
    pub indexes: Vec<Index>,
    pub checks: Vec<Check>,
    pub foreign_keys: Vec<ForeignKey>,
    /// In the order of their creation, in which they fire.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub triggers: Vec<Arc<Trigger>>,
    #[serde(skip)]
    pub statistics: Arc<Statistics>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    pub not_null: bool,
    pub default: Option<Filler>,
    pub dropped: bool,
}

/// Where a column's value comes from if none is given.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Filler {
    Expression {
        text: String,
        sequences: Vec<TableId>,
    },
    /// A sequence that comes and goes with the column.
    Sequence(TableId, Generation),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Generation {
    ByDefault,
    Always,
    AutoIncrement,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Index {
    pub name: String,
    pub storage: TableId,
    /// A table that has no rows, only locks: those that keep a key in existence for a foreign key. They are apart from
    /// the row's own lock so that an order can be added while its customer's balance is being changed.
    pub guard: TableId,
    pub columns: Vec<KeyColumn>,
    pub unique: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyColumn {
    pub position: usize,
    pub descending: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub text: String,
    pub columns: Names,
    /// Its registers are the positions of the columns.
    #[serde(skip)]
    pub condition: Expr,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<usize>,
    pub parent: TableId,
    /// In the order of a unique index of the parent.
    pub parent_columns: Vec<usize>,
    pub on_delete: OnChange,
    pub on_update: OnChange,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnChange {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
}

impl OnChange {
    pub fn writes(self) -> bool {
        matches!(self, Self::Cascade | Self::SetNull)
    }
}

impl Index {
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().map(|column| column.position)
    }

    /// The start of the keys whose first columns have these values.
    pub fn prefix<'a>(&self, values: impl IntoIterator<Item = &'a Value>) -> Vec<u8> {
        let mut prefix = Vec::new();
        for (column, value) in self.columns.iter().zip(values) {
            key::append_ordered(&mut prefix, value, column.descending, column.descending);
        }
        prefix
    }

    fn columns_of(&self, row: &[Value]) -> Vec<u8> {
        self.prefix(self.positions().map(|position| &row[position]))
    }

    /// The key that no other row may have, if there is one. NULLs never collide.
    pub fn unique_key(&self, row: &[Value]) -> Option<Vec<u8>> {
        (self.unique && !self.positions().any(|position| is_null(&row[position]))).then(|| self.columns_of(row))
    }

    pub fn entry(&self, row: &[Value], primary_key: &[u8]) -> Result<Bytes> {
        let key = self.unique_key(row).unwrap_or_else(|| [&self.columns_of(row), primary_key].concat());
        within(key, KEY_BYTES_MAX, format_args!("a key of index {:?}", self.name))
    }
}

impl Table {
    pub fn live_columns(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.dropped)
    }

    pub fn position(&self, name: &str) -> Result<usize> {
        self.live_columns().find(|(_, column)| column.name == name).map(|(position, _)| position).ok_or_else(|| {
            Error::new(SqlState::UNDEFINED_COLUMN, format!("column {name:?} of table {:?} does not exist", self.name))
        })
    }

    pub fn column_list(&self, positions: impl IntoIterator<Item = usize>) -> String {
        positions.into_iter().map(|position| &*self.columns[position].name).collect::<Vec<_>>().join(", ")
    }

    /// The primary one first.
    pub fn all_indexes(&self) -> impl Iterator<Item = &Index> {
        std::iter::once(&self.primary).chain(&self.indexes)
    }

    pub fn unique_indexes(&self) -> impl Iterator<Item = &Index> {
        self.all_indexes().filter(|index| index.unique)
    }

    /// The index that a foreign key refers to.
    pub fn referred_index(&self, key: &ForeignKey) -> Option<&Index> {
        self.unique_indexes().find(|index| index.positions().eq(key.parent_columns.iter().copied()))
    }

    /// The index that finds the rows with some value of one of its foreign keys. Failing one, all rows are read.
    pub fn finder(&self, key: &ForeignKey) -> Option<&Index> {
        let serves = |index: &&Index| {
            index
                .columns
                .get(..key.columns.len())
                .is_some_and(|first| first.iter().all(|it| key.columns.contains(&it.position)))
        };
        self.all_indexes().find(serves)
    }

    /// The columns that decide which parent a row has, and where that parent would look for it.
    pub fn placing(&self, key: &ForeignKey) -> Vec<usize> {
        let indexed = self.finder(key).into_iter().chain([&self.primary]).flat_map(Index::positions);
        key.columns.iter().copied().chain(indexed).collect()
    }

    pub fn encode_row(&self, row: &[Value]) -> Result<Bytes> {
        within(row::encode(row), ROW_BYTES_MAX, format_args!("a row of table {:?}", self.name))
    }

    /// Leaves NULL for the columns that are not `wanted`.
    pub fn decode_into(&self, mut bytes: &[u8], row: &mut [Value], wanted: impl Fn(usize) -> bool) -> Result<()> {
        for (position, (value, column)) in row.iter_mut().zip(&self.columns).enumerate() {
            *value = row::take(&mut bytes, wanted(position) && !column.dropped).ok_or_else(|| {
                Error::new(SqlState::DATA_CORRUPTED, format!("a row of table {:?} is unreadable", self.name))
            })?;
        }
        Ok(())
    }

    pub fn decode(&self, bytes: &[u8]) -> Result<Vec<Value>> {
        let mut row = vec![Value::Null; self.columns.len()];
        self.decode_into(bytes, &mut row, |_| true).map(|()| row)
    }
}

fn within(bytes: Vec<u8>, limit: usize, what: std::fmt::Arguments) -> Result<Bytes> {
    if bytes.len() > limit {
        return Err(Error::new(
            SqlState::LIMIT_EXCEEDED,
            format!("{what} has {} bytes, and may have {limit}", bytes.len()),
        ));
    }
    // They stay in memory for long, so they give up their spare capacity.
    Ok(bytes.into_boxed_slice().into())
}
