//! The column types, and how a value gets into one.

use std::fmt;
use std::num::IntErrorKind;

use sqlparser::ast::DataType;
use unanim_proto::{Error, SqlState, Value};

use crate::{Result, unsupported};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Boolean,
    Int,
    BigInt,
    Text,
}

impl Type {
    pub fn named(name: &DataType) -> Result<Self> {
        match name {
            DataType::Boolean | DataType::Bool => Ok(Self::Boolean),
            DataType::Int(None) | DataType::Integer(None) | DataType::Int4(None) => Ok(Self::Int),
            DataType::BigInt(None) | DataType::Int8(None) => Ok(Self::BigInt),
            DataType::Text => Ok(Self::Text),
            other => Err(unsupported(format_args!("the type {other}"))),
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int | Self::BigInt)
    }

    /// The type in which values of this one are compared.
    pub fn widened(self) -> Self {
        if self.is_integer() { Self::BigInt } else { self }
    }

    /// Checks the result of integer arithmetic, where `None` stands for an overflow of 64 bits.
    pub fn fit(self, integer: Option<i64>) -> Result<Value> {
        match integer {
            Some(integer) if self == Self::BigInt || i32::try_from(integer).is_ok() => Ok(Value::Integer(integer)),
            _ => Err(Error::new(SqlState::OUT_OF_RANGE, format!("{self} out of range"))),
        }
    }

    /// Converts a parameter or a quoted literal. Text is read as this type, and any other value must already be of it.
    pub fn accept(self, value: Value) -> Result<Value> {
        let invalid = |text: &str| Error::new(SqlState::INVALID_TEXT, format!("{text:?} is not a valid {self}"));
        match (self, value) {
            (_, Value::Null) => Ok(Value::Null),
            (Self::Text, Value::Text(text)) => Ok(Value::Text(text)),
            (Self::Boolean, Value::Boolean(boolean)) => Ok(Value::Boolean(boolean)),
            (Self::Int | Self::BigInt, Value::Integer(integer)) => self.fit(Some(integer)),
            (Self::Int | Self::BigInt, Value::Text(text)) => match text.trim().parse() {
                Ok(integer) => self.fit(Some(integer)),
                Err(error) if matches!(error.kind(), IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
                    self.fit(None)
                }
                Err(_) => Err(invalid(&text)),
            },
            (Self::Boolean, Value::Text(text)) => match text.trim().to_ascii_lowercase().as_str() {
                "t" | "true" | "y" | "yes" | "on" | "1" => Ok(Value::Boolean(true)),
                "f" | "false" | "n" | "no" | "off" | "0" => Ok(Value::Boolean(false)),
                _ => Err(invalid(&text)),
            },
            (_, value) => Err(Error::new(SqlState::TYPE_MISMATCH, format!("{value} is not of type {self}"))),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Boolean => "BOOLEAN",
            Self::Int => "INT",
            Self::BigInt => "BIGINT",
            Self::Text => "TEXT",
        })
    }
}
