//! `to_char` and its inverses, with the patterns that PostgreSQL and Oracle share.

use bigdecimal::{BigDecimal, Signed};
use chrono::{Datelike, Month, NaiveDate, NaiveDateTime, Timelike};
use unanim_proto::{Error, SqlState, Value};

use super::{Function, invalid, strict, text, timestamp};
use crate::value::Type::{self, Date, Double, Text};
use crate::value::cast::cast;
use crate::value::{decimal, time};
use crate::{Result, unsupported};

const NUMERIC: Type = Type::NUMERIC;
const ZONED: Type = Type::TIMESTAMP_TZ;

const PATTERN_BYTES_MAX: usize = 1_000;

pub const FUNCTIONS: &[Function] = &[
    strict(
        &["to_char"],
        &[
            (&[ZONED, Text], Text),
            (&[NUMERIC, Text], Text),
            (&[Double, Text], Text),
            (&[Text], Text),
            (&[NUMERIC], Text),
            (&[Double], Text),
            (&[Date], Text),
            (&[Type::TIMESTAMP], Text),
            (&[ZONED], Text),
        ],
        |a| match a {
            [at @ Value::TimestampTz(_), format] => write_time(timestamp(at), pattern(format)?).map(Value::from),
            [number, format] => match cast(number.clone(), NUMERIC, false)? {
                Value::Decimal(number) => write_number(&number, pattern(format)?).map(Value::from),
                other => Ok(other),
            },
            _ => Ok(a[0].clone()),
        },
    ),
    strict(&["to_date"], &[(&[Text, Text], Date), (&[Text], Date)], read_time),
    strict(&["to_timestamp"], &[(&[Text, Text], ZONED), (&[Double], ZONED)], |a| {
        if a.len() == 1 { super::time::from_epoch(&a[0]) } else { read_time(a) }
    }),
    strict(&["to_number"], &[(&[Text], NUMERIC), (&[Text, Text], NUMERIC)], |a| {
        let Some(format) = a.get(1) else { return Ok(a[0].clone()) };
        let places = NumberPattern::new(pattern(format)?)?.fraction.len();
        let digits = text(&a[0]).replace([',', '$', ' '], "");
        let digits = digits.strip_suffix('-').map_or(digits.clone(), |digits| format!("-{digits}"));
        Ok(match cast(digits.into(), NUMERIC, false)? {
            Value::Decimal(number) if decimal::scale(&number) > places as i64 => {
                number.with_scale(places as i64).into()
            }
            number => number,
        })
    }),
];

fn pattern(format: &Value) -> Result<&str> {
    Some(text(format)).filter(|it| it.len() <= PATTERN_BYTES_MAX).ok_or_else(|| invalid("the pattern is too long"))
}

enum Piece<'a> {
    Text(&'a str),
    /// Its name, how it was spelt, and whether `FM` has taken its padding away.
    Field(&'static str, &'a str, bool),
}

fn pieces(mut rest: &str) -> Result<Vec<Piece<'_>>> {
    // Longest first, where one starts another. The last few are refused rather than printed as text.
    const FIELDS: &str = "FM YYYY IYYY YY MONTH MON MM MI MS DDD DD DAY DY D HH24 HH12 HH SSSSS SSSS SS US FF1 FF2 FF3 FF4 FF5 \
        FF6 FF AM PM Q IW ID WW TZH TZM TZ OF FX TH CC RM RR BC AD Y I J W";
    let (mut pieces, mut bare) = (Vec::new(), false);
    while let Some(first) = rest.chars().next() {
        let starts = |field: &&str| rest.get(..field.len()).is_some_and(|it| it.eq_ignore_ascii_case(field));
        if let Some(quoted) = rest.strip_prefix('"') {
            let (text, after) = quoted.split_once('"').unwrap_or((quoted, ""));
            pieces.push(Piece::Text(text));
            rest = after;
            continue;
        }
        let field = FIELDS.split(' ').find(starts);
        let (spelt, after) = rest.split_at(field.map_or(first.len_utf8(), str::len));
        match field {
            Some("FM") => bare = true,
            Some(field) => pieces.push(Piece::Field(field, spelt, std::mem::take(&mut bare))),
            None => pieces.push(Piece::Text(spelt)),
        }
        rest = after;
    }
    Ok(pieces)
}

fn month_name(month: u32) -> &'static str {
    Month::try_from(month as u8).map_or("", |month| month.name())
}

fn write_time(at: NaiveDateTime, pattern: &str) -> Result<String> {
    const DAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
    let (day, microseconds) = (at.weekday().num_days_from_sunday(), at.nanosecond() / 1_000);
    let write = |piece| {
        let (field, spelt, bare) = match piece {
            Piece::Text(text) => return Ok(text.to_owned()),
            Piece::Field(field, spelt, bare) => (field, spelt, bare),
        };
        let number = |number: u32, width: usize| if bare { number.to_string() } else { format!("{number:0width$}") };
        let fraction = |digits: usize| format!("{microseconds:06}")[..digits].to_owned();
        let name = |name: &str, width: usize| {
            let name = if bare { name.to_owned() } else { format!("{name:width$}") };
            match spelt.as_bytes() {
                [first, ..] if first.is_ascii_lowercase() => name.to_lowercase(),
                [_, second, ..] if second.is_ascii_lowercase() => name,
                _ => name.to_uppercase(),
            }
        };
        Ok(match field {
            "YYYY" => number(at.year() as u32, 4),
            "IYYY" => number(at.iso_week().year() as u32, 4),
            "YY" => number(at.year() as u32 % 100, 2),
            "Q" => number(at.quarter(), 1),
            "MM" => number(at.month(), 2),
            "MONTH" => name(month_name(at.month()), 9),
            "MON" => name(&month_name(at.month())[..3], 3),
            "IW" => number(at.iso_week().week(), 2),
            "WW" => number(at.ordinal0() / 7 + 1, 2),
            "DDD" => number(at.ordinal(), 3),
            "DD" => number(at.day(), 2),
            "D" => number(day + 1, 1),
            "ID" => number(at.weekday().number_from_monday(), 1),
            "DAY" => name(DAYS[day as usize], 9),
            "DY" => name(&DAYS[day as usize][..3], 3),
            "HH24" => number(at.hour(), 2),
            "HH12" | "HH" => number(at.hour12().1, 2),
            "AM" | "PM" => name(if at.hour12().0 { "PM" } else { "AM" }, 2),
            "MI" => number(at.minute(), 2),
            "SS" => number(at.second(), 2),
            "SSSS" | "SSSSS" => at.num_seconds_from_midnight().to_string(),
            "MS" => fraction(3),
            "US" | "FF" => fraction(6),
            "TZ" => name("UTC", 3),
            "OF" | "TZH" => "+00".to_owned(),
            "TZM" => "00".to_owned(),
            _ => fraction(field.strip_prefix("FF").and_then(|it| it.parse().ok()).ok_or_else(|| unknown(spelt))?),
        })
    };
    pieces(pattern)?.into_iter().map(write).collect()
}

fn unknown(pattern: impl std::fmt::Display) -> Error {
    unsupported(format_args!("{pattern} in a pattern"))
}

fn read_time(args: &[Value]) -> Result<Value> {
    let [given, format] = args else { return Ok(args[0].clone()) };
    let mismatch =
        || Error::new(SqlState::INVALID_DATE, format!("{:?} does not match {:?}", text(given), text(format)));
    let (mut rest, mut afternoon) = (text(given), None);
    let [mut year, mut month, mut day, mut hour, mut minute, mut second, mut microsecond] = [1, 1, 1, 0, 0, 0, 0];
    for piece in pieces(pattern(format)?)? {
        let Piece::Field(field, spelt, _) = piece else {
            let Piece::Text(text) = piece else { continue };
            rest = rest.strip_prefix(text).unwrap_or(rest);
            continue;
        };
        rest = rest.trim_start_matches(|it: char| !it.is_alphanumeric());
        if rest.is_empty() {
            break;
        }
        let mut take = |most: usize, is_part: fn(&u8) -> bool| {
            let (taken, after) = rest.split_at(rest.bytes().take(most).take_while(is_part).count());
            rest = after;
            taken
        };
        let mut digits = |most| take(most, u8::is_ascii_digit).parse::<u32>().map_err(|_| mismatch());
        match field {
            "YYYY" => year = digits(4)?,
            "YY" => year = digits(2).map(|year| year + if year < 70 { 2000 } else { 1900 })?,
            "MM" => month = digits(2)?,
            "DD" => day = digits(2)?,
            "HH24" => hour = digits(2)?,
            "HH12" | "HH" => (hour, afternoon) = (digits(2)?, afternoon.or(Some(false))),
            "MI" => minute = digits(2)?,
            "SS" => second = digits(2)?,
            "MONTH" | "MON" => {
                let name = take(if field == "MON" { 3 } else { 9 }, u8::is_ascii_alphabetic);
                month = name.parse::<Month>().map_err(|_| mismatch())?.number_from_month();
            }
            "DAY" | "DY" => drop(take(9, u8::is_ascii_alphabetic)),
            "AM" | "PM" => match take(2, u8::is_ascii_alphabetic).to_ascii_uppercase().as_str() {
                half @ ("AM" | "PM") => afternoon = Some(half == "PM"),
                _ => return Err(mismatch()),
            },
            _ if ["MS", "US", "FF"].contains(&&field[..2.min(field.len())]) => {
                microsecond = format!("{:0<6}", take(6, u8::is_ascii_digit)).parse().map_err(|_| mismatch())?;
            }
            _ => return Err(unknown(spelt)),
        }
    }
    if let Some(afternoon) = afternoon {
        hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * u32::from(afternoon)).ok_or_else(mismatch)?;
    }
    let date = NaiveDate::from_ymd_opt(year as i32, month, day);
    Ok(time::checked(date.and_then(|date| date.and_hms_micro_opt(hour, minute, second, microsecond)))?.into())
}

#[derive(Default)]
struct NumberPattern {
    bare: bool,
    currency: bool,
    /// `S` or `MI`, and whether it comes last.
    sign: Option<(char, bool)>,
    /// Of `9`, `0` and `,`.
    whole: String,
    has_point: bool,
    fraction: String,
}

impl NumberPattern {
    fn new(pattern: &str) -> Result<Self> {
        let pattern = pattern.to_ascii_uppercase();
        let mut it = Self { bare: pattern.contains("FM"), ..Self::default() };
        for character in pattern.replace("FM", "").replace("MI", "M").chars() {
            let has_digits = !it.whole.is_empty() || it.has_point;
            match character {
                '9' | '0' if it.has_point => it.fraction.push(character),
                '9' | '0' => it.whole.push(character),
                ',' | 'G' if !it.has_point => it.whole.push(','),
                '.' | 'D' if !it.has_point => it.has_point = true,
                '$' if !has_digits => it.currency = true,
                'S' | 'M' => it.sign = Some((character, has_digits)),
                other => return Err(unknown(other)),
            }
        }
        Ok(it)
    }
}

fn write_number(number: &BigDecimal, pattern: &str) -> Result<String> {
    let it = NumberPattern::new(pattern)?;
    let rounded = decimal::round(number, it.fraction.len() as i64);
    let plain = rounded.abs().to_plain_string();
    let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
    let whole = if whole == "0" && !it.fraction.is_empty() { "" } else { whole };
    let places = it.whole.bytes().filter(|&place| place != b',').count();
    let overflows = whole.len() > places;

    let (mut digits, mut body) =
        (if overflows { "#".repeat(places) } else { format!("{whole:>places$}") }, String::new());
    let mut blanks = 0;
    for place in it.whole.chars() {
        match if place == ',' { place } else { digits.remove(0) } {
            ' ' if place == '0' || !body.is_empty() => body.push('0'),
            ' ' | ',' if body.is_empty() => blanks += 1,
            shown => body.push(shown),
        }
    }
    if it.has_point {
        let kept = if it.bare { it.fraction.rfind('0').map_or(0, |at| at + 1) } else { fraction.len() };
        let shown = &fraction[..kept.max(fraction.trim_end_matches('0').len())];
        body += if it.bare && body.is_empty() && shown.is_empty() { "0." } else { "." };
        body += &if overflows { "#".repeat(fraction.len()) } else { shown.to_owned() };
    }
    let sign = match it.sign {
        _ if rounded.is_negative() => "-",
        Some(('S', _)) => "+",
        _ if it.bare => "",
        _ => " ",
    };
    let (currency, blanks) = (if it.currency { "$" } else { "" }, " ".repeat(if it.bare { 0 } else { blanks }));
    Ok(match it.sign {
        Some((_, true)) => format!("{currency}{blanks}{body}{sign}"),
        Some(('M', false)) => format!("{currency}{sign}{blanks}{body}"),
        _ => format!("{currency}{blanks}{sign}{body}"),
    })
}
