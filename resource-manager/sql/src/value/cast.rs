//! Turns a value into one of another type. `Type::conversion_to` says which casts exist.

use std::num::IntErrorKind;
use std::str::FromStr;

use bigdecimal::{BigDecimal, ToPrimitive};
use unanim_proto::{Error, SqlState, Value};

use super::{Type, decimal, literal, out_of_range, time};
use crate::{Result, unsupported};

/// Text that is too long is cut if the cast is `explicit`, and otherwise refused.
pub fn cast(value: Value, to: Type, explicit: bool) -> Result<Value> {
    Ok(match (value, to) {
        (Value::Null, _) => Value::Null,
        (value, Type::Unknown) => value,
        (Value::Text(text), _) if to.is_text() => Value::Text(fit_text(text, to, explicit)?),
        (Value::Text(text), _) => return cast(parse(&text, to)?, to, explicit),
        (value, _) if to.is_text() => Value::Text(fit_text(value.to_string(), to, explicit)?),

        (Value::Integer(integer), _) if to.is_integer() => fit_integer(Some(integer), to)?,
        (Value::Decimal(decimal), _) if to.is_integer() => fit_integer(decimal::round(&decimal, 0).to_i64(), to)?,
        (Value::Real(float), _) if to.is_integer() => fit_integer(float.round_ties_even().to_i64(), to)?,
        (Value::Double(float), _) if to.is_integer() => fit_integer(float.round_ties_even().to_i64(), to)?,
        (Value::Boolean(boolean), _) if to.is_integer() => Value::Integer(boolean.into()),
        (Value::Integer(integer), Type::Boolean) => Value::Boolean(integer != 0),

        (value, Type::Whole | Type::Numeric(None)) => Value::Decimal(to_decimal(value)?),
        (value, Type::Numeric(Some((precision, scale)))) => {
            Value::Decimal(decimal::fit(to_decimal(value)?, precision, scale)?)
        }

        (Value::Integer(integer), Type::Real) => Value::Real(integer as f32),
        (Value::Integer(integer), Type::Double) => Value::Double(integer as f64),
        (Value::Decimal(decimal), Type::Real | Type::Double) => parse(&decimal.to_plain_string(), to)?,
        (Value::Real(float), Type::Double) => Value::Double(float.into()),
        (Value::Double(float), Type::Real) => {
            let narrow = float as f32;
            if narrow.is_infinite() != float.is_infinite() || (narrow == 0.0) != (float == 0.0) {
                return Err(out_of_range(to));
            }
            Value::Real(narrow)
        }

        (value, _) => match (time::timestamp_of(&value), to) {
            (Some(timestamp), Type::Date) => Value::Date(time::checked(Some(timestamp))?.date()),
            (Some(timestamp), Type::Timestamp(digits) | Type::TimestampTz(digits)) => {
                let step = 10_i64.pow(6 - u32::from(digits));
                let rounded =
                    time::from_microseconds((time::microseconds(timestamp) + step / 2).div_euclid(step) * step)?;
                if let Type::Timestamp(_) = to { rounded.into() } else { rounded.and_utc().into() }
            }
            _ if Type::of(&value) == Some(to) => value,
            _ => return Err(Error::new(SqlState::CANNOT_CAST, format!("{} cannot become {to}", literal(&value)))),
        },
    })
}

/// Checks the result of integer arithmetic, where `None` stands for an overflow of 64 bits.
pub fn fit_integer(integer: Option<i64>, kind: Type) -> Result<Value> {
    let fits = |integer: &i64| match kind {
        Type::SmallInt => i16::try_from(*integer).is_ok(),
        Type::Int => i32::try_from(*integer).is_ok(),
        _ => true,
    };
    integer.filter(fits).map(Value::Integer).ok_or_else(|| out_of_range(kind))
}

fn fit_text(mut text: String, kind: Type, explicit: bool) -> Result<String> {
    if let Type::Varchar(length) | Type::Char(Some(length)) = kind
        && let Some((cut, _)) = text.char_indices().nth(length as usize)
    {
        if !explicit && text[cut..].bytes().any(|it| it != b' ') {
            let message = format!("{} is too long for {kind}", literal(&Value::Text(text)));
            return Err(Error::new(SqlState::TEXT_TOO_LONG, message));
        }
        text.truncate(cut);
    }
    if let Type::Char(_) = kind {
        text.truncate(text.trim_end_matches(' ').len());
    }
    Ok(text)
}

/// A value as the client gets it.
pub fn present(value: Value, kind: Type) -> Value {
    match (value, kind) {
        (Value::Text(mut text), Type::Char(Some(length))) => {
            text.extend(std::iter::repeat_n(' ', (length as usize).saturating_sub(text.chars().count())));
            Value::Text(text)
        }
        (Value::Decimal(whole), Type::Whole) => whole.to_i64().map_or(Value::Decimal(whole), Value::Integer),
        (value, _) => value,
    }
}

fn to_decimal(value: Value) -> Result<BigDecimal> {
    // A float gives only the digits that it is sure of.
    let digits = match value {
        Value::Integer(integer) => return Ok(integer.into()),
        Value::Decimal(decimal) => return decimal::checked(decimal),
        Value::Real(float) => format!("{float:.5e}"),
        Value::Double(float) => format!("{float:.14e}"),
        other => other.to_string(),
    };
    let parsed = decimal::parse(&digits).ok_or_else(|| unsupported(format_args!("{digits} as a NUMERIC")))?;
    decimal::checked(parsed?.normalized())
}

fn parse(given: &str, kind: Type) -> Result<Value> {
    let invalid = || Error::new(SqlState::INVALID_TEXT, format!("{given:?} is not a valid {kind}"));
    let text = given.trim();
    Ok(match kind {
        Type::Boolean => match text.to_ascii_lowercase().as_str() {
            "t" | "true" | "y" | "yes" | "on" | "1" => true.into(),
            "f" | "false" | "n" | "no" | "off" | "0" => false.into(),
            _ => return Err(invalid()),
        },
        Type::SmallInt | Type::Int | Type::BigInt => match text.parse() {
            Ok(integer) => Value::Integer(integer),
            Err(error) if matches!(error.kind(), IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
                return Err(out_of_range(kind));
            }
            Err(_) => return Err(invalid()),
        },
        Type::Whole | Type::Numeric(_) => match decimal::parse(text) {
            Some(decimal) => Value::Decimal(decimal?),
            None if text.parse::<f64>().is_ok_and(|it| !it.is_finite()) && !text.contains(char::is_numeric) => {
                return Err(unsupported(format_args!("{text} as a NUMERIC")));
            }
            None => return Err(invalid()),
        },
        Type::Real => Value::Real(parse_float(text, kind).ok_or_else(invalid)??),
        Type::Double => Value::Double(parse_float(text, kind).ok_or_else(invalid)??),
        Type::Bytes => Value::Bytes(parse_bytes(given).ok_or_else(invalid)?),
        Type::Date | Type::Timestamp(_) | Type::TimestampTz(_) => time::parse_timestamp(text, kind)?.into(),
        Type::Interval => time::parse_interval(text)?.into(),
        Type::Uuid => Value::Uuid(text.parse().map_err(|_| invalid())?),
        Type::Unknown | Type::Text | Type::Varchar(_) | Type::Char(_) => unreachable!("text needs no reading"),
    })
}

fn parse_float<F: FromStr + Into<f64> + Copy>(text: &str, kind: Type) -> Option<Result<F>> {
    let float: F = text.parse().ok()?;
    let has_digits = text.split(['e', 'E']).next()?.contains(|it| matches!(it, '1'..='9'));
    let is_lost = has_digits && (float.into() == 0.0 || float.into().is_infinite());
    Some(if is_lost { Err(out_of_range(kind)) } else { Ok(float) })
}

/// `\x` and hexadecimal digits, or else the text's own bytes with `\\` and `\ooo` as escapes.
fn parse_bytes(text: &str) -> Option<Vec<u8>> {
    if let Some(digits) = text.strip_prefix("\\x") {
        return hex::decode(digits.replace(' ', "")).ok();
    }
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((plain, escaped)) = rest.split_once('\\') {
        bytes.extend(plain.as_bytes());
        let length = if escaped.starts_with('\\') { 1 } else { 3 };
        bytes.push(if length == 1 { b'\\' } else { u8::from_str_radix(escaped.get(..3)?, 8).ok()? });
        rest = &escaped[length..];
    }
    bytes.extend(rest.as_bytes());
    Some(bytes)
}
