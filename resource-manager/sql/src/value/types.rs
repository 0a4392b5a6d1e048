//! The types, and which of them go together.

use std::fmt;

use serde::{Deserialize, Serialize};
use unanim_proto::Value;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Type {
    /// NULL, a quoted literal or a text parameter, each of which takes the type that its place needs.
    Unknown,
    Boolean,
    SmallInt,
    Int,
    BigInt,
    /// A NUMERIC that is known to be whole, as a sum of BIGINT is. A client gets it as an integer if it fits.
    Whole,
    /// With its precision and scale.
    Numeric(Option<(u16, i16)>),
    Real,
    Double,
    Text,
    Varchar(u32),
    /// Its values are kept without trailing blanks, and padded for the client.
    Char(Option<u32>),
    Bytes,
    Date,
    /// With its digits of a second.
    Timestamp(u8),
    TimestampTz(u8),
    Interval,
    Uuid,
}

/// Where a cast is allowed. Each place allows those before it too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Conversion {
    Implicit,
    Assignment,
    Explicit,
}

#[derive(PartialEq)]
enum Family {
    Number,
    Text,
    Time,
}

impl Type {
    pub const NUMERIC: Self = Self::Numeric(None);
    pub const TIMESTAMP: Self = Self::Timestamp(6);
    pub const TIMESTAMP_TZ: Self = Self::TimestampTz(6);

    /// The type that a parameter has by its value. `None` for a value of a later release.
    pub fn of(value: &Value) -> Option<Self> {
        Some(match value {
            Value::Null | Value::Text(_) => Self::Unknown,
            Value::Boolean(_) => Self::Boolean,
            Value::Integer(_) => Self::BigInt,
            Value::Decimal(_) => Self::NUMERIC,
            Value::Real(_) => Self::Real,
            Value::Double(_) => Self::Double,
            Value::Bytes(_) => Self::Bytes,
            Value::Date(_) => Self::Date,
            Value::Timestamp(_) => Self::TIMESTAMP,
            Value::TimestampTz(_) => Self::TIMESTAMP_TZ,
            Value::Interval(_) => Self::Interval,
            Value::Uuid(_) => Self::Uuid,
            _ => return None,
        })
    }

    /// Without its length or precision.
    pub fn base(self) -> Self {
        match self {
            Self::Numeric(_) => Self::NUMERIC,
            Self::Varchar(_) => Self::Text,
            Self::Char(_) => Self::Char(None),
            Self::Timestamp(_) => Self::TIMESTAMP,
            Self::TimestampTz(_) => Self::TIMESTAMP_TZ,
            other => other,
        }
    }

    /// What it is if nothing around it decides.
    pub fn settled(self) -> Self {
        if self == Self::Unknown { Self::Text } else { self }
    }

    /// Within a family, a type converts by itself to those of a higher rank.
    fn rank(self) -> Option<(Family, u8)> {
        Some(match self {
            Self::SmallInt => (Family::Number, 0),
            Self::Int => (Family::Number, 1),
            Self::BigInt => (Family::Number, 2),
            Self::Whole => (Family::Number, 3),
            Self::Numeric(_) => (Family::Number, 4),
            Self::Real => (Family::Number, 5),
            Self::Double => (Family::Number, 6),
            Self::Char(_) => (Family::Text, 0),
            Self::Text | Self::Varchar(_) => (Family::Text, 1),
            Self::Date => (Family::Time, 0),
            Self::Timestamp(_) => (Family::Time, 1),
            Self::TimestampTz(_) => (Family::Time, 2),
            _ => return None,
        })
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::SmallInt | Self::Int | Self::BigInt)
    }

    pub fn is_number(self) -> bool {
        matches!(self.rank(), Some((Family::Number, _)))
    }

    pub fn is_text(self) -> bool {
        matches!(self.rank(), Some((Family::Text, _)))
    }

    pub fn is_time(self) -> bool {
        matches!(self.rank(), Some((Family::Time, _)))
    }

    /// The type that holds the values of both, as for the arms of CASE.
    pub fn common(self, other: Self) -> Option<Self> {
        match (self, other) {
            _ if self == other => Some(self),
            (Self::Unknown, known) | (known, Self::Unknown) => Some(known.base()),
            _ => {
                let ((family, rank), (other_family, other_rank)) = self.rank().zip(other.rank())?;
                (family == other_family).then(|| if rank >= other_rank { self } else { other }.base())
            }
        }
    }

    /// The type in which an operator takes both.
    pub fn for_operator(self, other: Self) -> Option<Self> {
        Some(match (self, other) {
            (Self::Real, it) | (it, Self::Real) if it.is_number() && it != Self::Real => Self::Double,
            (Self::Char(_), Self::Varchar(_)) | (Self::Varchar(_), Self::Char(_)) => Self::Char(None),
            _ => self.common(other)?.base(),
        })
    }

    pub fn conversion_to(self, to: Self) -> Option<Conversion> {
        Some(match self.rank().zip(to.rank()) {
            _ if self == Self::Unknown || self.base() == to.base() => Conversion::Implicit,
            Some(((family, rank), (to_family, to_rank))) if family == to_family => {
                if rank <= to_rank || self.is_text() { Conversion::Implicit } else { Conversion::Assignment }
            }
            _ if to.is_text() => Conversion::Assignment,
            _ if self.is_text() => Conversion::Explicit,
            _ if (self == Self::Boolean && to.is_integer()) || (self.is_integer() && to == Self::Boolean) => {
                Conversion::Explicit
            }
            _ => return None,
        })
    }

    /// Whether each value of this type is, as it stands, one of `to`.
    pub fn is_within(self, to: Self) -> bool {
        match (self, to) {
            (Self::SmallInt, Self::Int | Self::BigInt) | (Self::Int, Self::BigInt) => true,
            (Self::Whole, Self::Numeric(None)) => true,
            (_, Self::Text) => self.is_text() || self == Self::Unknown,
            _ => self == to || self.base() == to,
        }
    }

    /// Whether equal values of the two types have equal keys.
    pub fn shares_keys_with(self, other: Self) -> bool {
        let is_float = |kind| matches!(kind, Self::Real | Self::Double);
        let both = |test: fn(Self) -> bool| test(self) && test(other);
        self.base() == other.base() || [Self::is_integer, Self::is_text, Self::is_time, is_float].into_iter().any(both)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unknown => "UNKNOWN",
            Self::Boolean => "BOOLEAN",
            Self::SmallInt => "SMALLINT",
            Self::Int => "INT",
            Self::BigInt => "BIGINT",
            Self::Whole | Self::Numeric(None) => "NUMERIC",
            Self::Numeric(Some((precision, scale))) => return write!(f, "NUMERIC({precision},{scale})"),
            Self::Real => "REAL",
            Self::Double => "DOUBLE PRECISION",
            Self::Text => "TEXT",
            Self::Varchar(length) => return write!(f, "VARCHAR({length})"),
            Self::Char(Some(length)) => return write!(f, "CHAR({length})"),
            Self::Char(None) => "CHAR",
            Self::Bytes => "BYTEA",
            Self::Date => "DATE",
            Self::Timestamp(6) => "TIMESTAMP",
            Self::Timestamp(digits) => return write!(f, "TIMESTAMP({digits})"),
            Self::TimestampTz(6) => "TIMESTAMP WITH TIME ZONE",
            Self::TimestampTz(digits) => return write!(f, "TIMESTAMP({digits}) WITH TIME ZONE"),
            Self::Interval => "INTERVAL",
            Self::Uuid => "UUID",
        })
    }
}
