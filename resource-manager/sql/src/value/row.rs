//! Values as the bytes of a row, exactly and compactly. Each is a tag, and then numbers or a counted string.

use std::ops::RangeInclusive;

use bigdecimal::BigDecimal;
use bigdecimal::num_bigint::BigInt;
use chrono::{Datelike, NaiveDate};
use prost::encoding::{decode_varint, encode_varint};
use unanim_proto::{Interval, Value};

use super::decimal::DIGITS_MAX;
use super::time;

/// Far beyond what any operation gives. Showing or comparing a number takes as long as its scale is large.
const SCALES: RangeInclusive<i64> = -10 * DIGITS_MAX..=10 * DIGITS_MAX;

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INTEGER: u8 = 3;
const DECIMAL: u8 = 4;
const REAL: u8 = 5;
const DOUBLE: u8 = 6;
const TEXT: u8 = 7;
const BYTES: u8 = 8;
const DATE: u8 = 9;
const TIMESTAMP: u8 = 10;
const TIMESTAMP_TZ: u8 = 11;
const INTERVAL: u8 = 12;
const UUID: u8 = 13;

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>) -> Vec<u8> {
    let mut row = Vec::new();
    values.into_iter().for_each(|value| append(&mut row, value));
    row
}

pub fn append(row: &mut Vec<u8>, value: &Value) {
    let mut put = |tag, numbers: &[i64], string: Option<&[u8]>| {
        row.push(tag);
        numbers.iter().for_each(|&number| encode_varint((number << 1 ^ number >> 63).cast_unsigned(), row));
        string.inspect(|string| append_string(row, string));
    };
    match value {
        Value::Null => put(NULL, &[], None),
        Value::Boolean(boolean) => put(if *boolean { TRUE } else { FALSE }, &[], None),
        Value::Integer(integer) => put(INTEGER, &[*integer], None),
        Value::Decimal(decimal) => {
            let (digits, scale) = decimal.as_bigint_and_scale();
            put(DECIMAL, &[scale], Some(&digits.to_signed_bytes_le()));
        }
        Value::Real(float) => put(REAL, &[float.to_bits().into()], None),
        Value::Double(float) => put(DOUBLE, &[float.to_bits().cast_signed()], None),
        Value::Text(text) => put(TEXT, &[], Some(text.as_bytes())),
        Value::Bytes(bytes) => put(BYTES, &[], Some(bytes)),
        Value::Date(date) => put(DATE, &[date.num_days_from_ce().into()], None),
        Value::Timestamp(timestamp) => put(TIMESTAMP, &[time::microseconds(*timestamp)], None),
        Value::TimestampTz(instant) => put(TIMESTAMP_TZ, &[instant.timestamp_micros()], None),
        Value::Interval(it) => put(INTERVAL, &[it.months.into(), it.days.into(), it.microseconds], None),
        Value::Uuid(uuid) => put(UUID, &[], Some(uuid.as_bytes())),
        other => unreachable!("no type accepts {other:?}"),
    }
}

pub fn append_string(out: &mut Vec<u8>, string: &[u8]) {
    encode_varint(string.len() as u64, out);
    out.extend(string);
}

pub fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = decode_varint(bytes).ok()?.try_into().ok()?;
    bytes.split_off(..length)
}

fn take_number(bytes: &mut &[u8]) -> Option<i64> {
    decode_varint(bytes).ok().map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

/// The next value, or NULL if it is not `wanted`. Past the end all are NULL, as a column is that was added later.
///
/// `None` if the bytes are not a value.
pub fn take(bytes: &mut &[u8], wanted: bool) -> Option<Value> {
    let Some(&tag) = bytes.split_off_first() else { return Some(Value::Null) };
    let number = if matches!(tag, INTEGER..=DOUBLE | DATE..=INTERVAL) { take_number(bytes)? } else { 0 };
    let string = if matches!(tag, DECIMAL | TEXT | BYTES | UUID) { take_string(bytes)? } else { &[] };
    Some(match tag {
        INTERVAL => {
            let (months, days) = (number.try_into().ok()?, take_number(bytes)?.try_into().ok()?);
            Value::Interval(Interval { months, days, microseconds: take_number(bytes)? })
        }
        NULL..=UUID if !wanted || tag == NULL => Value::Null,
        FALSE | TRUE => Value::Boolean(tag == TRUE),
        INTEGER => Value::Integer(number),
        DECIMAL if SCALES.contains(&number) => {
            Value::Decimal(BigDecimal::new(BigInt::from_signed_bytes_le(string), number))
        }
        REAL => Value::Real(f32::from_bits(number.try_into().ok()?)),
        DOUBLE => Value::Double(f64::from_bits(number.cast_unsigned())),
        TEXT => Value::Text(std::str::from_utf8(string).ok()?.to_owned()),
        BYTES => Value::Bytes(string.to_vec()),
        DATE => Value::Date(NaiveDate::from_num_days_from_ce_opt(number.try_into().ok()?)?),
        TIMESTAMP => Value::Timestamp(time::from_microseconds(number).ok()?),
        TIMESTAMP_TZ => Value::TimestampTz(time::from_microseconds(number).ok()?.and_utc()),
        UUID => Value::Uuid(uuid::Uuid::from_slice(string).ok()?),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_comes_back_as_it_was_and_a_cut_one_never_does() {
        for value in crate::value::samples().concat() {
            let bytes = encode([&value]);
            assert_eq!(format!("{:?}", take(&mut &bytes[..], true).unwrap()), format!("{value:?}"));
            assert!((1..bytes.len()).all(|length| take(&mut &bytes[..length], true).is_none()), "{value:?}");
        }
    }

    #[test]
    fn a_decimal_with_an_absurd_scale_is_no_value() {
        let bytes = encode([&Value::Decimal(BigDecimal::new(1.into(), i64::MIN))]);
        assert_eq!(take(&mut &bytes[..], true), None);
    }
}
