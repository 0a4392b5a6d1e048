//! Parameters go to the server as text, which suits any type. Results come back in its binary formats.

use std::fmt::Write;

use bytes::{Buf, BytesMut};
use chrono::{Datelike, NaiveDate, NaiveTime, TimeDelta};
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};
use tokio_postgres::{Row, Statement};
use unanim_proto::{Interval, Value, v1};

use super::nonsense;
use crate::Result;

type Fallible<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const EPOCH: NaiveDate = NaiveDate::from_ymd_opt(2000, 1, 1).unwrap();
const DAY_MICROSECONDS: i64 = 86_400_000_000;

/// The calendar repeats itself after 400 years.
const CYCLE_DAYS: i64 = 146_097;

/// A message may hold no longer decimal.
const DECIMAL_BYTES_MAX: usize = 20_000;

/// The type that the value would have as a literal. Text and NULL take the type that their place needs, if they have one.
pub fn type_of(value: &Value, has_place: bool) -> Type {
    match value {
        Value::Boolean(_) => Type::BOOL,
        Value::Integer(integer) if i32::try_from(*integer).is_ok() => Type::INT4,
        Value::Integer(_) => Type::INT8,
        Value::Unsigned(_) | Value::Decimal(_) => Type::NUMERIC,
        Value::Real(_) => Type::FLOAT4,
        Value::Double(_) => Type::FLOAT8,
        Value::Bytes(_) => Type::BYTEA,
        Value::Date(_) => Type::DATE,
        Value::Timestamp(_) => Type::TIMESTAMP,
        Value::TimestampTz(_) => Type::TIMESTAMPTZ,
        Value::Interval(_) => Type::INTERVAL,
        Value::Uuid(_) => Type::UUID,
        _ if has_place => Type::UNKNOWN,
        _ => Type::TEXT,
    }
}

#[derive(Debug)]
pub struct Parameter<'a>(pub &'a Value);

impl ToSql for Parameter<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Fallible<IsNull> {
        match self.0 {
            Value::Null => return Ok(IsNull::Yes),
            Value::Date(date) => out.write_str(&calendar_text(*date, 0, "")),
            Value::Timestamp(it) => out.write_str(&calendar_text(it.date(), 0, &time_text(it.time()))),
            Value::TimestampTz(it) => {
                out.write_str(&calendar_text(it.date_naive(), 0, &(time_text(it.time()) + "+00")))
            }
            // With a sign on each part, it means the same under every IntervalStyle.
            Value::Interval(Interval { months, days, microseconds }) => {
                write!(out, "{months:+} months {days:+} days {microseconds:+} microseconds")
            }
            other => write!(out, "{other}"),
        }?;
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

fn time_text(time: NaiveTime) -> String {
    format!(" {time}")
}

/// As the server writes a date that is so many years later.
fn calendar_text(date: NaiveDate, more_years: i64, time: &str) -> String {
    let year = i64::from(date.year()) + more_years;
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    format!("{year:04}-{:02}-{:02}{time}{era}", date.month(), date.day())
}

pub fn names(statement: &Statement) -> Vec<String> {
    statement.columns().iter().map(|column| column.name().to_owned()).collect()
}

pub fn is_known(kind: &Type) -> bool {
    reader(kind).is_some()
}

pub fn read_row(row: &Row) -> Result<v1::Row> {
    let value = |index| row.try_get::<_, Option<Cell>>(index).map(|cell| cell.map_or(Value::Null, |cell| cell.0));
    (0..row.len()).map(|index| value(index).map_err(|_| nonsense())).collect()
}

struct Cell(Value);

impl FromSql<'_> for Cell {
    fn from_sql(kind: &Type, bytes: &[u8]) -> Fallible<Self> {
        reader(kind).ok_or("the type is unknown")?(bytes).map(Self)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

type Reader = fn(&[u8]) -> Fallible<Value>;

fn reader(kind: &Type) -> Option<Reader> {
    Some(match *kind {
        Type::BOOL => |mut bytes| Ok((bytes.try_get_u8()? != 0).into()),
        Type::INT2 => |mut bytes| Ok(bytes.try_get_i16()?.into()),
        Type::INT4 => |mut bytes| Ok(bytes.try_get_i32()?.into()),
        Type::INT8 => |mut bytes| Ok(bytes.try_get_i64()?.into()),
        Type::OID => |mut bytes| Ok(bytes.try_get_u32()?.into()),
        Type::FLOAT4 => |mut bytes| Ok(bytes.try_get_f32()?.into()),
        Type::FLOAT8 => |mut bytes| Ok(bytes.try_get_f64()?.into()),
        Type::NUMERIC => read_numeric,
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::JSON | Type::XML | Type::VOID => read_text,
        // After a byte for the format's version.
        Type::JSONB => |bytes| read_text(bytes.get(1..).unwrap_or_default()),
        Type::BYTEA => |bytes| Ok(bytes.into()),
        Type::UUID => |bytes| Ok(uuid::Uuid::from_slice(bytes).map_err(|_| "that is no UUID")?.into()),
        Type::DATE => read_date,
        Type::TIMESTAMP => |bytes| read_timestamp(bytes, false),
        Type::TIMESTAMPTZ => |bytes| read_timestamp(bytes, true),
        Type::INTERVAL => |mut bytes| {
            let (microseconds, days, months) = (bytes.try_get_i64()?, bytes.try_get_i32()?, bytes.try_get_i32()?);
            Ok(Interval { months, days, microseconds }.into())
        },
        _ if matches!(kind.kind(), Kind::Enum(_)) => read_text,
        _ => return None,
    })
}

fn read_text(bytes: &[u8]) -> Fallible<Value> {
    // It is not UTF-8 only if the user has changed client_encoding.
    Ok(std::str::from_utf8(bytes).map_or_else(|_| bytes.into(), Value::from))
}

/// Digits in base 10,000, of which the first has the power `weight`.
fn read_numeric(mut bytes: &[u8]) -> Fallible<Value> {
    let (count, weight) = (bytes.try_get_u16()?, i32::from(bytes.try_get_i16()?));
    let (sign, scale) = (bytes.try_get_u16()?, usize::from(bytes.try_get_u16()?));
    let sign = match sign {
        0x0000 => "",
        0x4000 => "-",
        0xD000 => return Ok("Infinity".into()),
        0xF000 => return Ok("-Infinity".into()),
        _ => return Ok("NaN".into()),
    };
    let digits = (0..count).map(|_| bytes.try_get_u16()).collect::<std::result::Result<Vec<_>, _>>()?;
    let group = |power: i32| {
        let digit = usize::try_from(weight - power).ok().and_then(|index| digits.get(index));
        format!("{:04}", digit.unwrap_or(&0))
    };
    let whole: String = (0..=weight).rev().map(group).collect();
    let fraction: String = (1..=scale.div_ceil(4) as i32).map(|place| group(-place)).collect();
    let whole = Some(whole.trim_start_matches('0')).filter(|it| !it.is_empty()).unwrap_or("0");
    let text = format!("{sign}{whole}{}{}", if scale == 0 { "" } else { "." }, &fraction[..scale]);
    Ok(if text.len() > DECIMAL_BYTES_MAX { text.into() } else { Value::Decimal(text.parse()?) })
}

/// The date, or else as text one that is too late for a [`Value`].
fn date(days: i64, time: &str) -> std::result::Result<NaiveDate, String> {
    let early = EPOCH + TimeDelta::days(days.rem_euclid(CYCLE_DAYS));
    let text = || calendar_text(early, days.div_euclid(CYCLE_DAYS) * 400, time);
    EPOCH.checked_add_signed(TimeDelta::days(days)).ok_or_else(text)
}

fn read_date(mut bytes: &[u8]) -> Fallible<Value> {
    Ok(match bytes.try_get_i32()? {
        i32::MAX => "infinity".into(),
        i32::MIN => "-infinity".into(),
        days => date(days.into(), "").map_or_else(Value::from, Value::from),
    })
}

fn read_timestamp(mut bytes: &[u8], is_instant: bool) -> Fallible<Value> {
    let microseconds = match bytes.try_get_i64()? {
        i64::MAX => return Ok("infinity".into()),
        i64::MIN => return Ok("-infinity".into()),
        finite => finite,
    };
    let time = NaiveTime::MIN + TimeDelta::microseconds(microseconds.rem_euclid(DAY_MICROSECONDS));
    let time_text = time_text(time) + if is_instant { "+00" } else { "" };
    Ok(match date(microseconds.div_euclid(DAY_MICROSECONDS), &time_text) {
        Ok(date) if is_instant => date.and_time(time).and_utc().into(),
        Ok(date) => date.and_time(time).into(),
        Err(text) => text.into(),
    })
}
