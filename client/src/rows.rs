//! Results, and their conversion to Rust types.

use std::any::type_name;
use std::fmt::Debug;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use bigdecimal::{BigDecimal, ToPrimitive};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use unanim_proto::v1;
use uuid::Uuid;

use crate::{Error, Interval, Result, SqlState, Value};

/// What a statement produced. It derefs to a slice of its rows.
#[derive(Debug, Clone, PartialEq)]
pub struct Rows {
    pub(crate) columns: Arc<[String]>,
    pub(crate) rows: Vec<Row>,
    pub(crate) affected: Option<u64>,
    pub(crate) output: Vec<String>,
}

impl Rows {
    pub(crate) fn from_message(result: v1::StatementResult) -> Result<Self> {
        let columns: Arc<[String]> = result.columns.into();
        let rows = result.rows.into_iter().map(|row| Ok(Row { columns: columns.clone(), values: row.try_into()? }));
        Ok(Self { rows: rows.collect::<Result<_>>()?, columns, affected: result.affected, output: result.output })
    }

    /// The names of the columns. Empty unless the statement returns rows.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// How many rows an INSERT, UPDATE, DELETE or MERGE matched.
    pub fn affected(&self) -> Option<u64> {
        self.affected
    }

    /// The lines that a node's routines wrote with `DBMS_OUTPUT`.
    pub fn output(&self) -> &[String] {
        &self.output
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
    pub(crate) columns: Arc<[String]>,
    pub(crate) values: Vec<Value>,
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

macro_rules! from_variants {
    ($($type:ty: $($pattern:pat => $converted:expr),+;)*) => {$(
        impl FromValue for $type {
            fn from_value(value: &Value) -> Result<Self> {
                match value {
                    $($pattern => Ok($converted),)+
                    _ => Err(unfit::<Self>(value, SqlState::TYPE_MISMATCH)),
                }
            }
        }
    )*};
}

from_variants! {
    // MySQL has no other booleans.
    bool: Value::Boolean(it) => *it, Value::Integer(it @ (0 | 1)) => *it == 1;
    String: Value::Text(it) => it.clone();
    Vec<u8>: Value::Bytes(it) => it.clone();
    BigDecimal: Value::Decimal(it) => it.clone(), Value::Integer(it) => it.into(), Value::Unsigned(it) => it.into();
    f32: Value::Real(it) => *it;
    f64: Value::Double(it) => *it, Value::Real(it) => (*it).into();
    NaiveDate: Value::Date(it) => *it;
    NaiveDateTime: Value::Timestamp(it) => *it;
    DateTime<Utc>: Value::TimestampTz(it) => *it;
    Interval: Value::Interval(it) => *it;
}

/// For the types that a database may send as text.
fn parse<T: FromStr>(value: &Value) -> Result<T> {
    let Value::Text(text) = value else { return Err(unfit::<T>(value, SqlState::TYPE_MISMATCH)) };
    text.parse().map_err(|_| unfit::<T>(value, SqlState::INVALID_TEXT))
}

impl FromValue for Uuid {
    fn from_value(value: &Value) -> Result<Self> {
        if let Value::Uuid(uuid) = value { Ok(*uuid) } else { parse(value) }
    }
}

impl FromValue for NaiveTime {
    fn from_value(value: &Value) -> Result<Self> {
        parse(value)
    }
}

impl FromValue for serde_json::Value {
    fn from_value(value: &Value) -> Result<Self> {
        parse(value)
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
                let integer = match value {
                    Value::Integer(integer) => Some(i128::from(*integer)),
                    Value::Unsigned(integer) => Some(i128::from(*integer)),
                    Value::Decimal(decimal) if decimal.is_integer() => decimal.to_i128(),
                    _ => return Err(unfit::<Self>(value, SqlState::TYPE_MISMATCH)),
                };
                integer.and_then(|it| Self::try_from(it).ok()).ok_or_else(|| unfit::<Self>(value, SqlState::OUT_OF_RANGE))
            }
        }
    )*};
}

integers!(i8, i16, i32, i64, u8, u16, u32, u64, usize);
