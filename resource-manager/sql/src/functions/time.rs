//! Functions of dates, timestamps and intervals.

use bigdecimal::BigDecimal;
use chrono::{Datelike, Days, Months, NaiveDate, NaiveDateTime, NaiveTime};
use unanim_proto::{Error, Interval, Value};

use super::{Function, Signature, double, integer, invalid, strict, text, timestamp};
use crate::Result;
use crate::value::Type::{self, BigInt, Date, Double, Int, Text};
use crate::value::time::{self, DAY, HOUR, MINUTE, SECOND};

const PLAIN: Type = Type::TIMESTAMP;
const ZONED: Type = Type::TIMESTAMP_TZ;

const FIELD: &[Signature] = &[(&[PLAIN], Int), (&[ZONED], Int)];

pub const FUNCTIONS: &[Function] = &[
    strict(&["extract"], &[(&[Text, ZONED], Type::NUMERIC), (&[Text, Type::Interval], Type::NUMERIC)], |a| {
        extract(text(&a[0]), &a[1])
    }),
    strict(&["date_part"], &[(&[Text, ZONED], Double), (&[Text, Type::Interval], Double)], |a| {
        extract(text(&a[0]), &a[1])
    }),
    strict(&["year"], FIELD, |a| extract("year", &a[0])),
    strict(&["month"], FIELD, |a| extract("month", &a[0])),
    strict(&["day", "dayofmonth"], FIELD, |a| extract("day", &a[0])),
    strict(&["hour"], FIELD, |a| extract("hour", &a[0])),
    strict(&["minute"], FIELD, |a| extract("minute", &a[0])),
    strict(&["date"], &[(&[PLAIN], Date), (&[ZONED], Date)], |a| Ok(a[0].clone())),
    strict(&["date_trunc"], &[(&[Text, ZONED], ZONED), (&[Text, PLAIN], PLAIN)], |a| {
        truncate(text(&a[0]), timestamp(&a[1]))
    }),
    strict(&["make_date"], &[(&[Int, Int, Int], Date), (&[BigInt, BigInt, BigInt], Date)], |a| {
        let [year, month, day] = [0, 1, 2].map(|index| u16::try_from(integer(&a[index])).unwrap_or(0));
        Ok(NaiveDate::from_ymd_opt(year.into(), month.into(), day.into()).ok_or_else(time::out_of_range)?.into())
    }),
    strict(&["datediff"], &[(&[ZONED, ZONED], Int)], |a| {
        Ok((timestamp(&a[0]).date() - timestamp(&a[1]).date()).num_days().into())
    }),
    strict(&["last_day"], &[(&[Date], Date), (&[ZONED], Date)], |a| Ok(last_day(timestamp(&a[0]).date()).into())),
    strict(&["add_months"], &[(&[Date, BigInt], Date), (&[PLAIN, BigInt], PLAIN), (&[ZONED, BigInt], ZONED)], |a| {
        let (from, months) = (timestamp(&a[0]), integer(&a[1]).try_into().map_err(|_| time::out_of_range())?);
        let to = time::add(from, Interval { months, ..Interval::default() })?;
        // As in Oracle, the end of a month stays the end.
        Ok(if from.date() == last_day(from.date()) { last_day(to.date()).and_time(to.time()) } else { to }.into())
    }),
    strict(&["age"], &[(&[ZONED, ZONED], Type::Interval)], |a| match [timestamp(&a[0]), timestamp(&a[1])] {
        [later, earlier] if later >= earlier => Ok(age(later, earlier).into()),
        [earlier, later] => Ok(time::negated(age(later, earlier))?.into()),
    }),
    // AT TIME ZONE.
    strict(&["timezone"], &[(&[Text, ZONED], PLAIN), (&[Text, PLAIN], ZONED)], |a| {
        match time::zone_offset(text(&a[0])).transpose()? {
            Some(0) => Ok(a[1].clone()),
            _ => Err(crate::unsupported("AT TIME ZONE, for any zone but UTC,")),
        }
    }),
];

pub fn from_epoch(seconds: &Value) -> Result<Value> {
    let microseconds = Some((double(seconds) * 1e6).round()).filter(|it| it.is_finite());
    Ok(time::from_microseconds(microseconds.ok_or_else(time::out_of_range)? as i64)?.into())
}

fn last_day(date: NaiveDate) -> NaiveDate {
    date + Days::new((u32::from(date.num_days_in_month()) - date.day()).into())
}

fn time_of_day(timestamp: NaiveDateTime) -> i64 {
    time::microseconds(timestamp).rem_euclid(DAY)
}

fn unknown_field(field: &str) -> Error {
    invalid(format!("{field:?} is no field of this type"))
}

fn extract(field: &str, from: &Value) -> Result<Value> {
    let (name, at) = (field.to_ascii_lowercase(), timestamp(from));
    let (years, months, days, clock, epoch) = match *from {
        Value::Interval(Interval { months, days, microseconds }) => {
            let hours = i128::from(months / 12) * 8_766 + i128::from(months % 12) * 720 + i128::from(days) * 24;
            (months / 12, months % 12, days, microseconds, hours * i128::from(HOUR) + i128::from(microseconds))
        }
        _ => (at.year(), at.month() as i32, at.day() as i32, time_of_day(at), time::microseconds(at).into()),
    };
    Ok(match name.strip_suffix('s').unwrap_or(&name) {
        "year" => years.into(),
        "month" => months.into(),
        "day" => days.into(),
        "hour" => (clock / HOUR).into(),
        "minute" => (clock % HOUR / MINUTE).into(),
        "second" => BigDecimal::new((clock % MINUTE).into(), 6).into(),
        "millisecond" => BigDecimal::new((clock % MINUTE).into(), 3).into(),
        "microsecond" => (clock % MINUTE).into(),
        "epoch" => BigDecimal::new(epoch.into(), 6).into(),
        _ if matches!(from, Value::Interval(_)) => return Err(unknown_field(field)),
        "century" => ((years + 99) / 100).into(),
        "decade" => (years / 10).into(),
        "quarter" => at.quarter().into(),
        "week" => at.iso_week().week().into(),
        "isoyear" => at.iso_week().year().into(),
        "dow" => at.weekday().num_days_from_sunday().into(),
        "isodow" => at.weekday().number_from_monday().into(),
        "doy" => at.ordinal().into(),
        _ => return Err(unknown_field(field)),
    })
}

fn truncate(field: &str, at: NaiveDateTime) -> Result<Value> {
    let first_of_month = at.date() - Days::new(at.day0().into());
    let date = match time::unit(field).ok_or_else(|| unknown_field(field))? {
        Interval { microseconds: step @ 1.., .. } => {
            return Ok(time::from_microseconds(time::microseconds(at) - time_of_day(at) % step)?.into());
        }
        Interval { days: 1, .. } => at.date(),
        Interval { days: 7, .. } => at.date() - Days::new(at.weekday().num_days_from_monday().into()),
        Interval { months: months @ ..=12, .. } => first_of_month - Months::new(at.month0() % months as u32),
        _ => return Err(crate::unsupported(format_args!("truncating to a {field}"))),
    };
    Ok(date.and_time(NaiveTime::MIN).into())
}

/// Subtracts field by field, and borrows the days of the earlier month.
fn age(later: NaiveDateTime, earlier: NaiveDateTime) -> Interval {
    let mut microseconds = time_of_day(later) - time_of_day(earlier);
    let mut days = later.day() as i32 - earlier.day() as i32;
    let mut months = (later.year() - earlier.year()) * 12 + later.month() as i32 - earlier.month() as i32;
    if microseconds < 0 {
        (microseconds, days) = (microseconds + 86_400 * SECOND, days - 1);
    }
    if days < 0 {
        (days, months) = (days + i32::from(earlier.num_days_in_month()), months - 1);
    }
    Interval { months, days, microseconds }
}
