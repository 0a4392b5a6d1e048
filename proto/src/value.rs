use std::fmt;

use crate::v1;
use crate::v1::value::Kind;

/// One SQL value. Values of one type are ordered as in SQL, with text by its bytes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Value {
    /// NULL.
    Null,
    /// A BOOLEAN.
    Boolean(bool),
    /// An INT or a BIGINT.
    Integer(i64),
    /// A TEXT.
    Text(String),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Boolean(value) => value.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Text(value) => value.fmt(f),
        }
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

value_from!(bool => Boolean, &str => Text, String => Text, &String => Text);
value_from!(i8 => Integer, i16 => Integer, i32 => Integer, i64 => Integer);
value_from!(u8 => Integer, u16 => Integer, u32 => Integer);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl From<v1::Value> for Value {
    fn from(value: v1::Value) -> Self {
        match value.kind {
            None => Self::Null,
            Some(Kind::Boolean(value)) => Self::Boolean(value),
            Some(Kind::Integer(value)) => Self::Integer(value),
            Some(Kind::Text(value)) => Self::Text(value),
        }
    }
}

impl From<Value> for v1::Value {
    fn from(value: Value) -> Self {
        let kind = match value {
            Value::Null => None,
            Value::Boolean(value) => Some(Kind::Boolean(value)),
            Value::Integer(value) => Some(Kind::Integer(value)),
            Value::Text(value) => Some(Kind::Text(value)),
        };
        Self { kind }
    }
}
