//! Results, and their conversion to Rust types.

use std::any::type_name;
use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;

use unanim_proto::v1;

use crate::{Error, Result, SqlState, Value};

/// What a statement produced. It derefs to a slice of its rows.
#[derive(Debug, Clone, PartialEq)]
pub struct Rows {
    columns: Arc<[String]>,
    rows: Vec<Row>,
    affected: Option<u64>,
}

impl Rows {
    pub(crate) fn new(result: v1::StatementResult) -> Self {
        let columns: Arc<[String]> = result.columns.into();
        let row =
            |row: v1::Row| Row { columns: columns.clone(), values: row.values.into_iter().map(Into::into).collect() };
        Self { rows: result.rows.into_iter().map(row).collect(), columns, affected: result.affected }
    }

    /// The names of the columns. Empty unless the statement was a query.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// How many rows an INSERT, UPDATE or DELETE matched.
    pub fn affected(&self) -> Option<u64> {
        self.affected
    }
}

impl Deref for Rows {
    type Target = [Row];

    fn deref(&self) -> &[Row] {
        &self.rows
    }
}

impl IntoIterator for Rows {
    type Item = Row;
    type IntoIter = std::vec::IntoIter<Row>;

    fn into_iter(self) -> Self::IntoIter {
        self.rows.into_iter()
    }
}

impl<'a> IntoIterator for &'a Rows {
    type Item = &'a Row;
    type IntoIter = std::slice::Iter<'a, Row>;

    fn into_iter(self) -> Self::IntoIter {
        self.rows.iter()
    }
}

/// One row of a result.
#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    columns: Arc<[String]>,
    values: Vec<Value>,
}

impl Row {
    /// A column, by its name or its position from 0, as a Rust type. Use an `Option` if it can be NULL.
    pub fn get<T: FromValue>(&self, column: impl Column) -> Result<T> {
        let value = column.position(&self.columns).and_then(|position| self.values.get(position));
        let missing = || Error::new(SqlState::UNDEFINED_COLUMN, format!("the row has no column {column:?}"));
        T::from_value(value.ok_or_else(missing)?)
            .map_err(|error| error.leading_to(error.sqlstate(), &format!("column {column:?}")))
    }

    /// All values, in the order of the columns.
    pub fn values(&self) -> &[Value] {
        &self.values
    }
}

/// A way to pick a column: its name, or its position from 0.
pub trait Column: Debug {
    /// Its position among columns of these names.
    fn position(&self, names: &[String]) -> Option<usize>;
}

impl Column for usize {
    fn position(&self, _: &[String]) -> Option<usize> {
        Some(*self)
    }
}

impl Column for &str {
    fn position(&self, names: &[String]) -> Option<usize> {
        names.iter().position(|name| name == self)
    }
}

/// A Rust type that a SQL value converts to without loss.
pub trait FromValue: Sized {
    /// Converts the value, or says why it does not fit.
    fn from_value(value: &Value) -> Result<Self>;
}

fn unfit<T>(value: &Value, sqlstate: SqlState) -> Error {
    let sqlstate = if *value == Value::Null { SqlState::NULL_NOT_ALLOWED } else { sqlstate };
    Error::new(sqlstate, format!("{value:?} does not convert to {}", type_name::<T>()))
}

impl FromValue for Value {
    fn from_value(value: &Value) -> Result<Self> {
        Ok(value.clone())
    }
}

impl FromValue for bool {
    fn from_value(value: &Value) -> Result<Self> {
        if let Value::Boolean(boolean) = value {
            Ok(*boolean)
        } else {
            Err(unfit::<Self>(value, SqlState::TYPE_MISMATCH))
        }
    }
}

impl FromValue for String {
    fn from_value(value: &Value) -> Result<Self> {
        if let Value::Text(text) = value {
            Ok(text.clone())
        } else {
            Err(unfit::<Self>(value, SqlState::TYPE_MISMATCH))
        }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Result<Self> {
        (*value != Value::Null).then(|| T::from_value(value)).transpose()
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl FromValue for $type {
            fn from_value(value: &Value) -> Result<Self> {
                let Value::Integer(integer) = value else { return Err(unfit::<Self>(value, SqlState::TYPE_MISMATCH)) };
                Self::try_from(*integer).map_err(|_| unfit::<Self>(value, SqlState::OUT_OF_RANGE))
            }
        }
    )*};
}

integers!(i8, i16, i32, i64, u8, u16, u32, u64, usize);
