//! Values as keys: the bytes of two keys compare as their values do, and are equal if the values are.
//!
//! Indexes, sorts and hash tables all use it. Each value is a tag and a body that is the start of no other body, so
//! keys of several columns compare column by column, and inverting a value's bytes makes it descend.

use bigdecimal::Signed;
use bytes::Bytes;
use chrono::Timelike;
use unanim_proto::{Interval, Value};

use super::{decimal, time};

/// For `NULLS FIRST` against the direction of a sort.
const LOW_NULL: u8 = 0x01;
const FALSE: u8 = 0x02;
const TRUE: u8 = 0x03;
const INTEGER: u8 = 0x10;
const NEGATIVE: u8 = 0x11;
const ZERO: u8 = 0x12;
const POSITIVE: u8 = 0x13;
const FLOAT: u8 = 0x14;
const TEXT: u8 = 0x20;
const BYTES: u8 = 0x21;
const TIME: u8 = 0x30;
const INTERVAL: u8 = 0x31;
const UUID: u8 = 0x40;
/// Above every value. All tags are below 0x80, so an inverted one can be told from the others.
const NULL: u8 = 0x7E;

const SIGN: u64 = 1 << 63;

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>) -> Vec<u8> {
    let mut key = Vec::with_capacity(16);
    values.into_iter().for_each(|value| append(&mut key, value));
    key
}

pub fn append_ordered(key: &mut Vec<u8>, value: &Value, descending: bool, nulls_first: bool) {
    let start = key.len();
    if matches!(value, Value::Null) && nulls_first != descending {
        key.push(LOW_NULL)
    } else {
        append(key, value)
    }
    if descending {
        invert(&mut key[start..]);
    }
}

pub fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

pub fn append(key: &mut Vec<u8>, value: &Value) {
    let mut fixed = |tag, body: &[u8]| {
        key.push(tag);
        key.extend(body);
    };
    let signed = |integer: i64| (integer.cast_unsigned() ^ SIGN).to_be_bytes();
    match value {
        Value::Null => key.push(NULL),
        Value::Boolean(boolean) => key.push(if *boolean { TRUE } else { FALSE }),
        Value::Integer(integer) => fixed(INTEGER, &signed(*integer)),
        Value::Real(float) => append(key, &Value::Double((*float).into())),
        Value::Double(float) => {
            let bits = if float.is_nan() { SIGN - 1 } else { (float + 0.0).to_bits() };
            fixed(FLOAT, &if bits & SIGN == 0 { bits ^ SIGN } else { !bits }.to_be_bytes());
        }
        // The place of the first digit, and then the digits.
        Value::Decimal(number) => {
            let digits = number.as_bigint_and_scale().0.magnitude().to_string();
            if digits == "0" {
                return key.push(ZERO);
            }
            let place = (digits.len() as i64 - decimal::scale(number) + 0x8000) as u16;
            let mut body = [&place.to_be_bytes(), digits.trim_end_matches('0').as_bytes(), &[0]].concat();
            if number.is_negative() {
                invert(&mut body);
            }
            fixed(if number.is_negative() { NEGATIVE } else { POSITIVE }, &body);
        }
        Value::Text(text) => append_string(key, TEXT, text.as_bytes()),
        Value::Bytes(bytes) => append_string(key, BYTES, bytes),
        Value::Interval(interval) => {
            fixed(INTERVAL, &(time::length(*interval).cast_unsigned() ^ 1 << 127).to_be_bytes())
        }
        Value::Uuid(uuid) => fixed(UUID, uuid.as_bytes()),
        other => fixed(TIME, &signed(time::microseconds(time::timestamp_of(other).expect("no other type is left")))),
    }
}

/// Each 0x00 is written as 0x00 0xFF, and 0x00 0x00 ends it.
fn append_string(key: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    key.push(tag);
    for piece in bytes.split(|&byte| byte == 0) {
        key.extend(piece);
        key.extend([0x00, 0xFF]);
    }
    key.pop();
    key.push(0x00);
}

/// Above every key that starts with the values in `prefix`, and below every greater one.
pub fn after(prefix: &[u8]) -> Bytes {
    [prefix, &[0xFF]].concat().into()
}

/// Values that are equal to those of a key, for showing it. `None` if the bytes are no key.
pub fn decode(key: &[u8]) -> Option<Vec<Value>> {
    let (mut values, mut rest) = (Vec::new(), key.iter().copied());
    while let Some(tag) = rest.next() {
        let mask = if tag < 0x80 { 0x00 } else { 0xFF };
        values.push(decode_body(tag ^ mask, &mut rest.by_ref().map(|byte| byte ^ mask))?);
    }
    Some(values)
}

fn decode_body(tag: u8, bytes: &mut impl Iterator<Item = u8>) -> Option<Value> {
    let mut number = |length| (0..length).try_fold(0_u128, |number, _| Some(number << 8 | u128::from(bytes.next()?)));
    Some(match tag {
        NULL => Value::Null,
        FALSE | TRUE => Value::Boolean(tag == TRUE),
        INTEGER => Value::Integer((number(8)? as u64 ^ SIGN).cast_signed()),
        FLOAT => Value::Double(f64::from_bits(
            number(8).map(|it| it as u64).map(|it| if it & SIGN == 0 { !it } else { it ^ SIGN })?,
        )),
        TIME => {
            let timestamp = time::from_microseconds((number(8)? as u64 ^ SIGN).cast_signed()).ok()?;
            let is_date = timestamp.num_seconds_from_midnight() == 0 && timestamp.nanosecond() == 0;
            if is_date { timestamp.date().into() } else { timestamp.into() }
        }
        INTERVAL => {
            let (length, day) = ((number(16)? ^ 1 << 127).cast_signed(), i128::from(time::DAY));
            Interval { months: 0, days: (length / day).try_into().ok()?, microseconds: (length % day) as i64 }.into()
        }
        UUID => uuid::Uuid::from_u128(number(16)?).into(),
        ZERO => Value::Decimal(0.into()),
        NEGATIVE | POSITIVE => {
            let (mask, sign) = if tag == NEGATIVE { (0xFF, "-") } else { (0x00, "") };
            let place = i32::from(number(2)? as u16 ^ u16::from_be_bytes([mask; 2])) - 0x8000;
            let digits: String = bytes.map(|byte| char::from(byte ^ mask)).take_while(|&it| it != '\0').collect();
            Value::Decimal(decimal::parse(&format!("{sign}0.{digits}e{place}"))?.ok()?)
        }
        TEXT | BYTES => {
            let mut string = Vec::new();
            while let Some(byte) = bytes.next().map(|byte| (byte != 0 || bytes.next() == Some(0xFF)).then_some(byte))? {
                string.push(byte);
            }
            if tag == TEXT { Value::Text(String::from_utf8(string).ok()?) } else { Value::Bytes(string) }
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::{compare, samples};

    #[test]
    fn keys_sort_as_their_values_do_whatever_follows() {
        let (low, high) = (Value::Boolean(false), Value::Null);
        let descending = |value| {
            let mut key = Vec::new();
            append_ordered(&mut key, value, true, true);
            key
        };
        let samples = samples();
        for pair in samples.iter().flat_map(|values| values.windows(2)) {
            let (a, b) = (&pair[0], &pair[1]);
            assert!(compare(a, b).is_lt() && compare(b, b).is_eq(), "{pair:?}");
            assert!(encode([a, &high]) < encode([b, &low]) && encode([b]) < encode([&high]), "{pair:?}");
            assert!(encode([a, &high]) < after(&encode([a])) && after(&encode([a])) <= encode([b]), "{pair:?}");
            assert!(after(&descending(b)) <= descending(a), "{pair:?}");
            assert_eq!(encode(&decode(&descending(a)).unwrap()), encode([a]), "{a:?}");
        }
    }

    #[test]
    fn equal_values_have_equal_keys() {
        let decimal = |text| Value::Decimal(decimal::parse(text).unwrap().unwrap());
        assert_eq!(encode([&decimal("1.50"), &decimal("-0.0")]), encode([&decimal("1.5"), &decimal("0")]));
        assert_eq!(
            encode([&Value::Double(-0.0), &Value::Double(-f64::NAN)]),
            encode([&0_f32.into(), &f32::NAN.into()])
        );
    }
}
