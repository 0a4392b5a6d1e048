//! The types of variables: those of SQL, and records, collections and cursors.

use std::fmt;
use std::sync::Arc;

use unanim_proto::{Error, SqlState, Value};

use crate::Result;
use crate::value::{Conversion, Type};

/// Types made of types can double with each declaration, and all that walks a value recurses as deep as its type.
const WEIGHT_MAX: usize = 8_192;
const LEVEL_WEIGHT: usize = 64;

/// Two are the same if they are built alike, whatever they are called.
#[derive(Debug, Clone, PartialEq)]
pub enum Kind {
    /// Only an integer can have a range.
    Scalar {
        kind: Type,
        not_null: bool,
        range: Option<(i32, i32)>,
    },
    Record(Arc<[Field]>),
    Collection(Arc<Shape>),
    Cursor,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    pub name: String,
    pub kind: Kind,
    pub default: Value,
}

#[derive(Debug, PartialEq)]
pub struct Shape {
    pub element: Kind,
    pub keys: Keys,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Keys {
    /// An associative array, which takes any key of this type.
    Any(Type),
    /// A nested table, or with a limit a VARRAY. It is NULL until it is constructed, and grows only by EXTEND.
    Counted(Option<i64>),
}

impl Kind {
    pub const BOOLEAN: Self = Self::of(Type::Boolean);
    pub const INTEGER: Self = Self::of(Type::BigInt);
    pub const TEXT: Self = Self::of(Type::Text);

    pub const fn of(kind: Type) -> Self {
        Self::Scalar { kind, not_null: false, range: None }
    }

    pub const fn within(low: i32, high: i32, not_null: bool) -> Self {
        Self::Scalar { kind: Type::Int, not_null, range: Some((low, high)) }
    }

    /// A record with these columns.
    pub fn row(columns: impl IntoIterator<Item = (String, Type)>) -> Self {
        let field = |(name, kind): (_, Type)| Field { name, kind: Self::of(kind.settled()), default: Value::Null };
        Self::Record(columns.into_iter().map(field).collect())
    }

    pub fn record(fields: Vec<Field>) -> Result<Self> {
        Self::Record(fields.into()).checked()
    }

    pub fn collection(element: Self, keys: Keys) -> Result<Self> {
        Self::Collection(Arc::new(Shape { element, keys })).checked()
    }

    fn checked(self) -> Result<Self> {
        let mut left = WEIGHT_MAX;
        match self.weigh(&mut left) {
            Some(()) => Ok(self),
            None => Err(Error::new(SqlState::TOO_COMPLEX, "the type has too many fields, or is nested too deeply")),
        }
    }

    fn weigh(&self, left: &mut usize) -> Option<()> {
        *left = left.checked_sub(if self.scalar().is_some() { 1 } else { LEVEL_WEIGHT })?;
        match self {
            Self::Record(fields) => fields.iter().try_for_each(|field| field.kind.weigh(left)),
            Self::Collection(shape) => shape.element.weigh(left),
            Self::Scalar { .. } | Self::Cursor => Some(()),
        }
    }

    pub fn scalar(&self) -> Option<Type> {
        if let Self::Scalar { kind, .. } = self { Some(*kind) } else { None }
    }

    /// Without its length or precision.
    pub fn base(&self) -> Self {
        match *self {
            Self::Scalar { kind, not_null, range } => Self::Scalar { kind: kind.base(), not_null, range },
            _ => self.clone(),
        }
    }

    pub fn in_range(&self, value: Value) -> Result<Value> {
        if let (&Self::Scalar { range: Some((low, high)), .. }, Value::Integer(number)) = (self, &value)
            && !(low.into()..=high.into()).contains(number)
        {
            return Err(Error::new(
                SqlState::OUT_OF_RANGE,
                format!("{number} is not in the range from {low} to {high}"),
            ));
        }
        Ok(value)
    }

    /// The type that it has as a parameter of SQL. Text takes the type that its place needs, as a quoted literal does.
    pub fn in_sql(&self) -> Result<Type> {
        match self.scalar() {
            Some(Type::Text | Type::Varchar(_)) => Ok(Type::Unknown),
            Some(kind) => Ok(kind),
            None => Err(Error::new(SqlState::TYPE_MISMATCH, format!("a single value is needed here, not {self}"))),
        }
    }

    /// `None` if a value of `given` cannot be assigned to it. The less it has to be converted, the lower the number.
    pub fn distance(&self, given: &Self) -> Option<usize> {
        match (self, given) {
            (Self::Scalar { kind: to, .. }, Self::Scalar { kind: from, .. }) => match from.conversion_to(*to)? {
                _ if from.settled().base() == to.base() => Some(0),
                _ if from.settled().common(*to).is_some() => Some(1),
                Conversion::Explicit if !from.is_text() => None,
                _ => Some(10),
            },
            (_, Self::Scalar { kind: Type::Unknown, .. }) => Some(20),
            _ if self == given => Some(0),
            (Self::Record(to), Self::Record(from)) if to.len() == from.len() => {
                to.iter().zip(&**from).all(|(to, from)| to.kind.distance(&from.kind).is_some()).then_some(1)
            }
            _ => None,
        }
    }

    pub fn admit(&self, given: &Self) -> Result<()> {
        let mismatch = || Error::new(SqlState::TYPE_MISMATCH, format!("{self} is needed here, not {given}"));
        self.distance(given).map(drop).ok_or_else(mismatch)
    }
}

impl Shape {
    /// Of `SQL%BULK_ROWCOUNT`.
    pub fn of_counts() -> Self {
        Self { element: Kind::INTEGER, keys: Keys::Any(Type::BigInt) }
    }

    /// Of `SQL%BULK_EXCEPTIONS`.
    pub fn of_exceptions() -> Self {
        let fields = ["error_index", "error_code"].map(|name| (name.to_owned(), Type::BigInt));
        Self { element: Kind::row(fields), keys: Keys::Any(Type::BigInt) }
    }

    pub fn key(&self) -> Kind {
        if let Keys::Any(kind) = self.keys { Kind::of(kind) } else { Kind::INTEGER }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scalar { kind, .. } => kind.settled().fmt(f),
            Self::Record(fields) => write!(f, "a record of {} fields", fields.len()),
            Self::Collection(shape) => write!(f, "a collection of {}", shape.element),
            Self::Cursor => f.write_str("a cursor"),
        }
    }
}
