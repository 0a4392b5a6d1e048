//! Parameters and results, in the binary protocol.

use chrono::{Datelike, NaiveDate, NaiveDateTime, Timelike};
use mysql_async::consts::ColumnType;
use mysql_async::{Column, Row, Value as Native};
use unanim_proto::{Error, Interval, SqlState, Value, v1};

use crate::Result;

const BINARY_CHARSET: u16 = 63;
const DECIMAL_DIGITS_MAX: usize = 65;
const DECIMAL_SCALE_MAX: usize = 30;
const DAY_MICROSECONDS: i128 = 86_400_000_000;

/// A value, and its placeholder. The driver sends several types alike, so a cast has to tell them apart.
pub fn parameter(value: Value) -> Result<(String, Native)> {
    let plain = |native| Ok(("?".to_owned(), native));
    let cast = |kind: &str, native| Ok((format!("CAST(? AS {kind})"), native));
    let out_of_range = |what| Err(Error::new(SqlState::OUT_OF_RANGE, format!("MySQL cannot hold {what}")));
    match value {
        Value::Null => plain(Native::NULL),
        Value::Boolean(boolean) => plain(Native::Int(boolean.into())),
        Value::Integer(integer) => plain(Native::Int(integer)),
        Value::Unsigned(integer) => plain(Native::UInt(integer)),
        Value::Real(float) if float.is_finite() => plain(Native::Float(float)),
        Value::Double(float) if float.is_finite() => plain(Native::Double(float)),
        Value::Real(_) | Value::Double(_) => out_of_range("an infinity or NaN"),
        // As text it would be added and compared as a double.
        Value::Decimal(decimal) => {
            let text = decimal.to_plain_string();
            let scale = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            if scale > DECIMAL_SCALE_MAX || text.bytes().filter(u8::is_ascii_digit).count() > DECIMAL_DIGITS_MAX {
                return out_of_range("a decimal of more than 65 digits, or 30 after the point");
            }
            cast(&format!("DECIMAL({DECIMAL_DIGITS_MAX},{scale})"), Native::Bytes(text.into()))
        }
        Value::Bytes(bytes) => cast("BINARY", Native::Bytes(bytes)),
        Value::Date(date) => cast("DATE", timestamp(date.into())?),
        Value::Timestamp(it) => plain(timestamp(it)?),
        Value::TimestampTz(it) => plain(timestamp(it.naive_utc())?),
        Value::Interval(Interval { months, days, microseconds }) => {
            let length = i128::from(days) * DAY_MICROSECONDS + i128::from(microseconds);
            let (seconds, fraction) = (length.unsigned_abs() / 1_000_000, (length.unsigned_abs() % 1_000_000) as u32);
            if months != 0 || seconds >= 839 * 3600 {
                return out_of_range("an interval with months, or of 839 hours or more");
            }
            let [hours, minutes, second] = [seconds / 3600 % 24, seconds / 60 % 60, seconds % 60].map(|it| it as u8);
            plain(Native::Time(length < 0, (seconds / 86_400) as u32, hours, minutes, second, fraction))
        }
        other => plain(Native::Bytes(other.to_string().into())),
    }
}

fn timestamp(it: NaiveDateTime) -> Result<Native> {
    let year = u16::try_from(it.year()).ok().filter(|&year| year <= 9999);
    let year = year.ok_or_else(|| Error::new(SqlState::DATE_OUT_OF_RANGE, "MySQL holds the years 0 to 9999"))?;
    let [month, day, hour, minute, second] =
        [it.month(), it.day(), it.hour(), it.minute(), it.second()].map(|it| it as u8);
    Ok(Native::Date(year, month, day, hour, minute, second, it.nanosecond() / 1_000))
}

pub fn read_row(row: Row, columns: &[Column]) -> v1::Row {
    row.unwrap_raw()
        .into_iter()
        .zip(columns)
        .map(|(value, column)| read(value.unwrap_or(Native::NULL), column))
        .collect()
}

fn read(value: Native, column: &Column) -> Value {
    use ColumnType::*;
    match (value, column.column_type()) {
        (Native::NULL, _) => Value::Null,
        (Native::Int(integer), _) => integer.into(),
        (Native::UInt(integer), _) => integer.into(),
        (Native::Float(float), _) => float.into(),
        (Native::Double(float), _) => float.into(),
        (Native::Date(year, month, day, hour, minute, second, fraction), kind) => {
            let date = NaiveDate::from_ymd_opt(year.into(), month.into(), day.into());
            let timestamp =
                date.and_then(|it| it.and_hms_micro_opt(hour.into(), minute.into(), second.into(), fraction));
            // The server also allows zeros for the parts of a date.
            let text = || format!("{year:04}-{month:02}-{day:02}");
            match (kind, timestamp) {
                (MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE, _) => date.map_or_else(|| text().into(), Value::from),
                (MYSQL_TYPE_TIMESTAMP, Some(timestamp)) => timestamp.and_utc().into(),
                (_, Some(timestamp)) => timestamp.into(),
                (_, None) => format!("{} {}", text(), time(hour.into(), minute, second, fraction)).into(),
            }
        }
        (Native::Time(is_negative, days, hours, minute, second, fraction), _) => {
            let time = time(u64::from(days) * 24 + u64::from(hours), minute, second, fraction);
            format!("{}{time}", if is_negative { "-" } else { "" }).into()
        }
        (Native::Bytes(bytes), MYSQL_TYPE_BIT) if bytes.len() <= 8 => {
            bytes.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)).into()
        }
        (Native::Bytes(bytes), MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL) => {
            let text = String::from_utf8_lossy(&bytes);
            text.parse().map_or_else(|_| Value::from(&*text), Value::Decimal)
        }
        (Native::Bytes(bytes), kind) if column.character_set() == BINARY_CHARSET && kind != MYSQL_TYPE_JSON => {
            bytes.into()
        }
        (Native::Bytes(bytes), _) => String::from_utf8(bytes).map_or_else(|it| it.into_bytes().into(), Value::from),
    }
}

fn time(hours: u64, minute: u8, second: u8, fraction: u32) -> String {
    let fraction = format!(".{fraction:06}");
    format!("{hours:02}:{minute:02}:{second:02}{}", fraction.trim_end_matches('0').trim_end_matches('.'))
}
