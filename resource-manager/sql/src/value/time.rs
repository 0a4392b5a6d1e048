//! Dates, timestamps and intervals: reading them from text, and their arithmetic. A node's time zone is UTC.

use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use unanim_proto::{Error, Interval, SqlState, Value};

use super::Type;
use crate::{Result, unsupported};

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// Where an interval's months have to be days.
const MONTH_DAYS: i64 = 30;

pub fn out_of_range() -> Error {
    Error::new(SqlState::DATE_OUT_OF_RANGE, "a date or time is out of range")
}

pub fn checked(timestamp: Option<NaiveDateTime>) -> Result<NaiveDateTime> {
    timestamp.filter(|it| (1..=9999).contains(&it.year())).ok_or_else(out_of_range)
}

/// A date or either kind of timestamp, as a plain timestamp.
pub fn timestamp_of(value: &Value) -> Option<NaiveDateTime> {
    match value {
        Value::Date(date) => Some(date.and_time(NaiveTime::MIN)),
        Value::Timestamp(timestamp) => Some(*timestamp),
        Value::TimestampTz(instant) => Some(instant.naive_utc()),
        _ => None,
    }
}

pub fn microseconds(timestamp: NaiveDateTime) -> i64 {
    timestamp.and_utc().timestamp_micros()
}

pub fn from_microseconds(microseconds: i64) -> Result<NaiveDateTime> {
    checked(DateTime::from_timestamp_micros(microseconds).map(|instant| instant.naive_utc()))
}

/// What intervals are compared by.
pub fn length(Interval { months, days, microseconds }: Interval) -> i128 {
    i128::from(i64::from(months) * MONTH_DAYS + i64::from(days)) * i128::from(DAY) + i128::from(microseconds)
}

/// A month that is too short for the day gives its last.
pub fn add(timestamp: NaiveDateTime, interval: Interval) -> Result<NaiveDateTime> {
    let months = Months::new(interval.months.unsigned_abs());
    let moved =
        if interval.months < 0 { timestamp.checked_sub_months(months) } else { timestamp.checked_add_months(months) };
    let rest = TimeDelta::days(interval.days.into()) + TimeDelta::microseconds(interval.microseconds);
    checked(moved.and_then(|it| it.checked_add_signed(rest)))
}

pub fn between(later: NaiveDateTime, earlier: NaiveDateTime) -> Interval {
    let difference = microseconds(later) - microseconds(earlier);
    Interval { months: 0, days: (difference / DAY) as i32, microseconds: difference % DAY }
}

pub fn sum(a: Interval, b: Interval) -> Result<Interval> {
    let sum = || {
        let (months, days) = (a.months.checked_add(b.months)?, a.days.checked_add(b.days)?);
        Some(Interval { months, days, microseconds: a.microseconds.checked_add(b.microseconds)? })
    };
    sum().ok_or_else(out_of_range)
}

pub fn negated(interval: Interval) -> Result<Interval> {
    let negated = || {
        let (months, days) = (interval.months.checked_neg()?, interval.days.checked_neg()?);
        Some(Interval { months, days, microseconds: interval.microseconds.checked_neg()? })
    };
    negated().ok_or_else(out_of_range)
}

/// Applies `scale` to each part. A fraction of a month becomes days, and one of a day becomes time.
pub fn scaled(interval: Interval, scale: impl Fn(f64) -> f64) -> Result<Interval> {
    let tidy = |number: f64| (number * 1e6).round() / 1e6;
    let (months, days) = (scale(interval.months.into()), scale(interval.days.into()));
    let spilled_days = tidy(months.fract() * MONTH_DAYS as f64);
    let seconds = tidy((days.fract() + spilled_days.fract()) * 86_400.0);
    let days = days.trunc() + spilled_days.trunc() + (seconds / 86_400.0).trunc();
    let microseconds = (scale(interval.microseconds as f64) + seconds % 86_400.0 * 1e6).round_ties_even();
    if !(months.abs() < i32::MAX.into() && days.abs() < i32::MAX.into() && microseconds.abs() < i64::MAX as f64) {
        return Err(out_of_range());
    }
    Ok(Interval { months: months as i32, days: days as i32, microseconds: microseconds as i64 })
}

fn invalid(text: &str, kind: Type) -> Error {
    Error::new(SqlState::INVALID_DATE, format!("{text:?} is not a valid {kind}"))
}

fn number<T: std::str::FromStr>(digits: &str) -> Option<T> {
    digits.bytes().all(|it| it.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// `H:M[:S[.F]]`, as hours, minutes and microseconds.
fn clock(text: &str) -> Option<(i64, i64, i64)> {
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "0"));
    let seconds: f64 = seconds.parse().ok().filter(|_| seconds.bytes().all(|it| it.is_ascii_digit() || it == b'.'))?;
    let whole = |digits| number::<u32>(digits).map(i64::from);
    Some((whole(hours)?, whole(minutes)?, (seconds * 1e6).round_ties_even() as i64))
}

/// `UTC` or an offset such as `+02`, `-0530` or `+05:30`, in microseconds east.
pub fn zone_offset(zone: &str) -> Option<Result<i64>> {
    if ["", "z", "utc", "gmt"].iter().any(|it| it.eq_ignore_ascii_case(zone)) {
        return Some(Ok(0));
    }
    let Some(digits) = zone.strip_prefix(['+', '-']) else {
        let is_name = zone.starts_with(char::is_alphabetic);
        return is_name
            .then(|| Err(unsupported(format_args!("the time zone {zone:?}, which is not UTC or an offset,"))));
    };
    let compact = digits.split_at_checked(2).filter(|_| digits.len() == 4);
    let (hours, minutes) = digits.split_once(':').or(compact).unwrap_or((digits, "0"));
    let (hours, minutes) = (i64::from(number::<u8>(hours)?), i64::from(number::<u8>(minutes)?));
    let offset = (hours * HOUR + minutes * MINUTE) * if zone.starts_with('-') { -1 } else { 1 };
    Some(if hours < 16 && minutes < 60 { Ok(offset) } else { Err(out_of_range()) })
}

/// ISO 8601, with the time and the zone optional. The zone counts only if `kind` has one.
pub fn parse_timestamp(text: &str, kind: Type) -> Result<NaiveDateTime> {
    if ["now", "today", "tomorrow", "yesterday", "epoch", "infinity", "-infinity"]
        .iter()
        .any(|it| it.eq_ignore_ascii_case(text))
    {
        return Err(unsupported(format_args!("{text:?} as a {kind}")));
    }
    let parts = || {
        let (date, rest) = text.trim().split_once([' ', 'T', 't']).unwrap_or((text.trim(), ""));
        let [year, month, day] = match date.split(['-', '/']).collect::<Vec<_>>()[..] {
            [year, month, day] if year.len() >= 4 => [year, month, day],
            [_] if date.len() == 8 => [date.get(..4)?, date.get(4..6)?, date.get(6..)?],
            _ => return None,
        };
        let date = NaiveDate::from_ymd_opt(number(year)?, number(month)?, number(day)?);
        let rest = rest.trim_start();
        let (time, zone) = rest.split_at(rest.find(|it| !matches!(it, '0'..='9' | ':' | '.')).unwrap_or(rest.len()));
        Some((date, if time.is_empty() { (0, 0, 0) } else { clock(time)? }, zone_offset(zone.trim())?))
    };
    let (date, (hours, minutes, seconds), offset) = parts().ok_or_else(|| invalid(text, kind))?;
    let (offset, is_valid) = (offset?, hours <= 24 && minutes < 60 && seconds < 61 * SECOND);
    let time = is_valid.then(|| hours * HOUR + minutes * MINUTE + seconds).filter(|&time| time <= DAY);
    let beyond = || Error::new(SqlState::DATE_OUT_OF_RANGE, format!("{text:?} has a field out of range"));
    let (date, time) = date.zip(time).ok_or_else(beyond)?;
    let shift = match kind {
        Type::Date => 0,
        Type::TimestampTz(_) => time - offset,
        _ => time,
    };
    from_microseconds(microseconds(date.and_time(NaiveTime::MIN)) + shift)
}

pub fn unit(name: &str) -> Option<Interval> {
    let name = name.to_ascii_lowercase();
    let singular = name.strip_suffix('s').filter(|stem| stem.len() > 1).unwrap_or(&name);
    let (months, days, microseconds) = match singular {
        "century" | "centurie" => (1_200, 0, 0),
        "decade" => (120, 0, 0),
        "year" | "yr" | "y" => (12, 0, 0),
        "quarter" => (3, 0, 0),
        "month" | "mon" => (1, 0, 0),
        "week" | "w" => (0, 7, 0),
        "day" | "d" => (0, 1, 0),
        "hour" | "hr" | "h" => (0, 0, HOUR),
        "minute" | "min" | "m" => (0, 0, MINUTE),
        "second" | "sec" | "s" => (0, 0, SECOND),
        "millisecond" | "ms" => (0, 0, 1_000),
        "microsecond" | "us" => (0, 0, 1),
        _ => return None,
    };
    Some(Interval { months, days, microseconds })
}

/// Such as `1 year 2 days 03:00`, `90 minutes ago` or `1.5h`.
pub fn parse_interval(text: &str) -> Result<Interval> {
    let invalid = || invalid(text, Type::Interval);
    let (mut total, mut words) = (None, text.split_whitespace().peekable());
    while let Some(word) = words.next() {
        let part = if word.eq_ignore_ascii_case("ago") && words.peek().is_none() {
            return negated(total.ok_or_else(invalid)?);
        } else if let Some((hours, minutes, seconds)) = clock(word.strip_prefix(['+', '-']).unwrap_or(word)) {
            let length = hours.checked_mul(HOUR).filter(|_| minutes < 60 && seconds < 61 * SECOND);
            let length = length.and_then(|it| it.checked_add(minutes * MINUTE + seconds)).ok_or_else(out_of_range)?;
            Interval { microseconds: if word.starts_with('-') { -length } else { length }, ..Interval::default() }
        } else {
            let (count, name) = word.split_at(word.find(char::is_alphabetic).unwrap_or(word.len()));
            let bare = if words.peek().is_some_and(|next| next.contains(':')) { "day" } else { "second" };
            let name = if name.is_empty() { words.next_if(|it| unit(it).is_some()).unwrap_or(bare) } else { name };
            let (count, unit) = count.parse::<f64>().ok().zip(unit(name)).ok_or_else(invalid)?;
            scaled(unit, |part| if unit.months >= 12 { (part * count).round() } else { part * count })?
        };
        total = Some(sum(total.unwrap_or_default(), part)?);
    }
    total.ok_or_else(invalid)
}
