use std::fmt;

use bigdecimal::BigDecimal;
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike, Utc};
use uuid::Uuid;

use crate::v1::value::Kind;
use crate::{Error, SqlState, v1};

/// Reading digits takes quadratic time, so a message cannot have any number of them.
const DECIMAL_BYTES_MAX: usize = 20_000;

const EPOCH: NaiveDate = DateTime::UNIX_EPOCH.naive_utc().date();

/// One SQL value. It prints as PostgreSQL would print it.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub enum Value {
    /// NULL.
    #[default]
    Null,
    /// A BOOLEAN.
    Boolean(bool),
    /// A SMALLINT, an INT or a BIGINT.
    Integer(i64),
    /// A BIGINT UNSIGNED that is too large for [`Self::Integer`].
    Unsigned(u64),
    /// A NUMERIC, with its scale.
    Decimal(BigDecimal),
    /// A REAL.
    Real(f32),
    /// A DOUBLE PRECISION.
    Double(f64),
    /// A TEXT, a VARCHAR or a CHAR, or the text of a type that has no variant here, such as JSON or TIME.
    Text(String),
    /// A BYTEA.
    Bytes(Vec<u8>),
    /// A DATE.
    Date(NaiveDate),
    /// A TIMESTAMP. SQL keeps whole microseconds.
    Timestamp(NaiveDateTime),
    /// A TIMESTAMP WITH TIME ZONE, which is an instant. SQL keeps whole microseconds.
    TimestampTz(DateTime<Utc>),
    /// An INTERVAL.
    Interval(Interval),
    /// A UUID.
    Uuid(Uuid),
}

/// A span of time. Its parts stay apart because months differ in length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Interval {
    /// Whole months.
    pub months: i32,
    /// Whole days.
    pub days: i32,
    /// The rest.
    pub microseconds: i64,
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Boolean(value) => value.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Unsigned(value) => value.fmt(f),
            Self::Decimal(value) => value.write_plain_string(f),
            Self::Real(value) => write_float(f, value, 6),
            Self::Double(value) => write_float(f, value, 15),
            Self::Text(value) => value.fmt(f),
            Self::Bytes(value) => write!(f, "\\x{}", hex::encode(value)),
            Self::Date(value) => value.fmt(f),
            Self::Timestamp(value) => {
                write!(f, "{} ", value.date())?;
                let seconds = u64::from(value.num_seconds_from_midnight());
                write_time(f, seconds * 1_000_000 + u64::from(value.nanosecond() / 1_000))
            }
            Self::TimestampTz(value) => write!(f, "{}+00", Self::Timestamp(value.naive_utc())),
            Self::Interval(value) => value.fmt(f),
            Self::Uuid(value) => value.fmt(f),
        }
    }
}

/// The fewest digits that read back as the same number, with an exponent from `10^plain_below` on.
fn write_float(f: &mut fmt::Formatter<'_>, value: impl fmt::Display + fmt::LowerExp, plain_below: i32) -> fmt::Result {
    let scientific = format!("{value:e}");
    match scientific.split_once('e').and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((_, exponent)) if (-4..plain_below).contains(&exponent) => write!(f, "{value}"),
        Some((digits, exponent)) => write!(f, "{digits}e{exponent:+03}"),
        None => f.write_str(&scientific.replace("inf", "Infinity")),
    }
}

fn write_time(f: &mut fmt::Formatter<'_>, microseconds: u64) -> fmt::Result {
    let (seconds, fraction) = (microseconds / 1_000_000, format!(".{:06}", microseconds % 1_000_000));
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    write!(f, "{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A positive part that follows a negative one says so.
        let (mut space, mut plus) = ("", "");
        for (count, unit) in [(self.months / 12, "year"), (self.months % 12, "mon"), (self.days, "day")] {
            if count != 0 {
                let (sign, plural) = (if count > 0 { plus } else { "" }, if count == 1 { "" } else { "s" });
                write!(f, "{space}{sign}{count} {unit}{plural}")?;
                (space, plus) = (" ", if count < 0 { "+" } else { "" });
            }
        }
        if self.microseconds != 0 || space.is_empty() {
            write!(f, "{space}{}", if self.microseconds < 0 { "-" } else { plus })?;
            write_time(f, self.microseconds.unsigned_abs())?;
        }
        Ok(())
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

value_from!(bool => Boolean, &str => Text, String => Text, &String => Text, Vec<u8> => Bytes, &[u8] => Bytes);
value_from!(i8 => Integer, i16 => Integer, i32 => Integer, i64 => Integer);
value_from!(u8 => Integer, u16 => Integer, u32 => Integer, BigDecimal => Decimal, f32 => Real, f64 => Double);
value_from!(NaiveDate => Date, NaiveDateTime => Timestamp, DateTime<Utc> => TimestampTz);
value_from!(Interval => Interval, Uuid => Uuid);

impl From<u64> for Value {
    fn from(value: u64) -> Self {
        value.try_into().map_or(Self::Unsigned(value), Self::Integer)
    }
}

impl From<NaiveTime> for Value {
    fn from(value: NaiveTime) -> Self {
        Self::Text(value.to_string())
    }
}

impl From<serde_json::Value> for Value {
    fn from(value: serde_json::Value) -> Self {
        Self::Text(value.to_string())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl TryFrom<v1::Value> for Value {
    type Error = Error;

    fn try_from(value: v1::Value) -> Result<Self, Error> {
        let Some(kind) = value.kind else { return Ok(Self::Null) };
        let invalid = |what| Error::new(SqlState::INVALID_ARGUMENT, format!("a message holds an invalid {what}"));
        let instant = |microseconds| DateTime::from_timestamp_micros(microseconds).ok_or_else(|| invalid("timestamp"));
        Ok(match kind {
            Kind::Boolean(value) => Self::Boolean(value),
            Kind::Integer(value) => Self::Integer(value),
            Kind::Unsigned(value) => value.into(),
            Kind::Decimal(digits) => Self::Decimal(plain_decimal(&digits).ok_or_else(|| invalid("decimal"))?),
            Kind::Real(value) => Self::Real(value),
            Kind::Double(value) => Self::Double(value),
            Kind::Text(value) => Self::Text(value),
            Kind::Bytes(value) => Self::Bytes(value),
            Kind::Date(days) => {
                Self::Date(EPOCH.checked_add_signed(TimeDelta::days(days.into())).ok_or_else(|| invalid("date"))?)
            }
            Kind::Timestamp(microseconds) => Self::Timestamp(instant(microseconds)?.naive_utc()),
            Kind::TimestampTz(microseconds) => Self::TimestampTz(instant(microseconds)?),
            Kind::Interval(v1::Interval { months, days, microseconds }) => {
                Self::Interval(Interval { months, days, microseconds })
            }
            Kind::Uuid(bytes) => Self::Uuid(Uuid::from_slice(&bytes).map_err(|_| invalid("UUID"))?),
        })
    }
}

fn plain_decimal(text: &str) -> Option<BigDecimal> {
    let mut parts = text.strip_prefix('-').unwrap_or(text).splitn(2, '.');
    let is_plain = parts.all(|digits| !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit()));
    (is_plain && text.len() <= DECIMAL_BYTES_MAX).then(|| text.parse().ok())?
}

impl From<Value> for v1::Value {
    fn from(value: Value) -> Self {
        let kind = match value {
            Value::Null => return Self { kind: None },
            Value::Boolean(value) => Kind::Boolean(value),
            Value::Integer(value) => Kind::Integer(value),
            Value::Unsigned(value) => Kind::Unsigned(value),
            Value::Decimal(value) => Kind::Decimal(value.to_plain_string()),
            Value::Real(value) => Kind::Real(value),
            Value::Double(value) => Kind::Double(value),
            Value::Text(value) => Kind::Text(value),
            Value::Bytes(value) => Kind::Bytes(value),
            Value::Date(value) => Kind::Date((value - EPOCH).num_days() as i32),
            Value::Timestamp(value) => Kind::Timestamp(value.and_utc().timestamp_micros()),
            Value::TimestampTz(value) => Kind::TimestampTz(value.timestamp_micros()),
            Value::Interval(Interval { months, days, microseconds }) => {
                Kind::Interval(v1::Interval { months, days, microseconds })
            }
            Value::Uuid(value) => Kind::Uuid(value.as_bytes().to_vec()),
        };
        Self { kind: Some(kind) }
    }
}

impl FromIterator<Value> for v1::Row {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        Self { values: values.into_iter().map(Into::into).collect() }
    }
}

impl TryFrom<v1::Row> for Vec<Value> {
    type Error = Error;

    fn try_from(row: v1::Row) -> Result<Self, Error> {
        row.values.into_iter().map(Value::try_from).collect()
    }
}
