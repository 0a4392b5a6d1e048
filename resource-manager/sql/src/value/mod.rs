//! SQL's values: their types, order, casts and arithmetic, and their two forms as bytes.

pub mod arithmetic;
pub mod cast;
pub mod decimal;
pub mod key;
pub mod row;
pub mod time;
mod types;

use std::cmp::Ordering;

use unanim_proto::{Error, SqlState, Value};

pub use self::types::{Conversion, Type};
use crate::Result;

/// No function makes a longer text than a row could hold.
pub const VALUE_BYTES_MAX: usize = 16 << 20;

/// The order of two values of one type, neither of which is NULL. Text goes by its bytes.
pub fn compare(a: &Value, b: &Value) -> Ordering {
    match (a, b) {
        (Value::Integer(a), Value::Integer(b)) => a.cmp(b),
        (Value::Text(a), Value::Text(b)) => a.cmp(b),
        (Value::Decimal(a), Value::Decimal(b)) => a.cmp(b),
        // NaN equals itself, and is above every number.
        (Value::Double(a), Value::Double(b)) => a.partial_cmp(b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan())),
        (Value::Date(a), Value::Date(b)) => a.cmp(b),
        (Value::Timestamp(a), Value::Timestamp(b)) => a.cmp(b),
        (Value::TimestampTz(a), Value::TimestampTz(b)) => a.cmp(b),
        _ => key::encode([a]).cmp(&key::encode([b])),
    }
}

pub fn is_null(value: &Value) -> bool {
    matches!(value, Value::Null)
}

/// Roughly what a value takes in memory.
pub fn size(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Decimal(decimal) => decimal.as_bigint_and_scale().0.bits() as usize / 3,
            _ => 0,
        }
}

/// Call it before making a text of this length.
pub fn check_length(bytes: usize) -> Result<()> {
    if bytes > VALUE_BYTES_MAX {
        let message = format!("a value would be longer than {} MiB", VALUE_BYTES_MAX >> 20);
        return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
    }
    Ok(())
}

/// As SQL would write it, cut short for a message.
pub fn literal(value: &Value) -> String {
    const CHARACTERS_MAX: usize = 100;
    let text = value.to_string();
    let text = match text.char_indices().nth(CHARACTERS_MAX) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text,
    };
    match value {
        Value::Null | Value::Boolean(_) | Value::Integer(_) | Value::Decimal(_) => text,
        Value::Real(_) | Value::Double(_) => text,
        _ => format!("'{}'", text.escape_debug()),
    }
}

pub fn literals<'a>(values: impl IntoIterator<Item = &'a Value>) -> String {
    format!("({})", values.into_iter().map(literal).collect::<Vec<_>>().join(", "))
}

pub fn out_of_range(kind: Type) -> Error {
    Error::new(SqlState::OUT_OF_RANGE, format!("{kind} out of range"))
}

pub fn division_by_zero() -> Error {
    Error::new(SqlState::DIVISION_BY_ZERO, "division by zero")
}

#[cfg(test)]
pub fn samples() -> Vec<Vec<Value>> {
    let read = |kind: Type, texts: &[&str]| -> Vec<Value> {
        texts.iter().map(|&text| cast::cast(text.into(), kind, false).unwrap()).collect()
    };
    let floats = ["-Infinity", "-1e30", "-1.5", "-1e-30", "0", "1e-30", "2", "Infinity", "NaN"];
    let times = ["0001-01-01", "1969-12-31 23:59:59.999999", "1970-01-01", "9999-12-31 23:59:59"];
    vec![
        [i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX].map(Value::Integer).to_vec(),
        ["", "\0", "\0\0", "\0a", "a", "a\0", "a\0b", "a\u{1}", "ab", "é", "€"].map(Value::from).to_vec(),
        vec![false.into(), true.into()],
        read(
            Type::NUMERIC,
            &["-1e40", "-10", "-9.99", "-1.01", "-1", "-0.001", "0.00", "0.5", "1", "1.10", "12", "1e40"],
        ),
        read(Type::Real, &floats),
        read(Type::Double, &floats),
        read(Type::Bytes, &["", "\\x00", "\\x0000", "\\x00ff", "\\x01", "\\xff", "\\xff00"]),
        read(Type::Date, &["0001-01-01", "1969-12-31", "1970-01-01", "9999-12-31"]),
        read(Type::TIMESTAMP, &times),
        read(Type::TIMESTAMP_TZ, &times),
        read(Type::Interval, &["-1 year", "-1 second", "0 seconds", "25 hours", "29 days", "1 month"]),
        read(Type::Uuid, &["00000000-0000-0000-0000-000000000000", "ffffffff-0000-0000-0000-0000000000ff"]),
    ]
}
