//! Functions of text and of bytes. Positions count characters, from 1.

use std::collections::{BTreeMap, BTreeSet};

use unanim_proto::{Error, SqlState, Value};

use super::{Function, Signature, integer, invalid, strict, text};
use crate::value::Type::{BigInt, Bytes, Int, Text};
use crate::value::check_length;
use crate::{Result, unsupported};

const OF_TEXT: &[Signature] = &[(&[Text], Text)];
const OF_COUNT: &[Signature] = &[(&[Text, BigInt], Text)];
const MEASURES: &[Signature] = &[(&[Text], Int), (&[Bytes], Int)];
const TRIMS: &[Signature] = &[(&[Text], Text), (&[Text, Text], Text)];
const PARTS: &[Signature] = &[(&[Text, BigInt], Text), (&[Text, BigInt, BigInt], Text)];
const PADS: &[Signature] = &[(&[Text, BigInt], Text), (&[Text, BigInt, Text], Text)];

pub const FUNCTIONS: &[Function] = &[
    strict(&["||"], &[(&[Text, Text], Text), (&[Bytes, Bytes], Bytes)], |a| {
        let joined = [bytes(&a[0]), bytes(&a[1])].concat();
        check_length(joined.len())?;
        Ok(if let Value::Text(_) = a[0] { String::from_utf8(joined).ok().into() } else { joined.into() })
    }),
    // It takes any number of arguments, of any type.
    Function { names: &["concat_ws"], signatures: &[], strict: false, body: join },
    strict(&["length", "char_length", "character_length"], MEASURES, |a| {
        Ok(if let Value::Text(text) = &a[0] { length(text) } else { bytes(&a[0]).len() as i64 }.into())
    }),
    strict(&["octet_length"], MEASURES, |a| Ok((bytes(&a[0]).len() as i64).into())),
    strict(&["lower", "lcase"], OF_TEXT, |a| Ok(text(&a[0]).to_lowercase().into())),
    strict(&["upper", "ucase"], OF_TEXT, |a| Ok(text(&a[0]).to_uppercase().into())),
    strict(&["initcap"], OF_TEXT, |a| Ok(capitalized(text(&a[0])).into())),
    strict(&["reverse"], OF_TEXT, |a| Ok(text(&a[0]).chars().rev().collect::<String>().into())),
    strict(&["substring", "substr"], PARTS, |a| {
        let start = integer(&a[1]).saturating_sub(1);
        match a.get(2).map(integer) {
            Some(..0) => Err(Error::new(SqlState::NEGATIVE_LENGTH, "a substring's length cannot be negative")),
            count => Ok(slice(text(&a[0]), start, count.map_or(i64::MAX, |count| start.saturating_add(count)))),
        }
    }),
    // Oracle's, for the expressions of routines. It takes 0 for 1, and counts a negative start from the end.
    strict(&["SUBSTR"], PARTS, |a| {
        let (text, start) = (text(&a[0]), integer(&a[1]));
        let start = if start < 0 { length(text) + start } else { start.max(1) - 1 };
        let count = if start < 0 { 0 } else { a.get(2).map_or(i64::MAX, integer) };
        Ok(slice(text, start, start.saturating_add(count)))
    }),
    strict(&["left"], OF_COUNT, |a| {
        let (text, count) = (text(&a[0]), integer(&a[1]));
        Ok(slice(text, 0, if count < 0 { length(text) + count } else { count }))
    }),
    strict(&["right"], OF_COUNT, |a| {
        let (text, count) = (text(&a[0]), integer(&a[1]));
        Ok(slice(text, if count < 0 { count.saturating_neg() } else { length(text) - count }, i64::MAX))
    }),
    strict(&["btrim"], TRIMS, |a| Ok(text(&a[0]).trim_matches(trimmed(a)).into())),
    strict(&["ltrim"], TRIMS, |a| Ok(text(&a[0]).trim_start_matches(trimmed(a)).into())),
    strict(&["rtrim"], TRIMS, |a| Ok(text(&a[0]).trim_end_matches(trimmed(a)).into())),
    strict(&["lpad"], PADS, |a| padded(a).map(|(text, padding)| (padding + &text).into())),
    strict(&["rpad"], PADS, |a| padded(a).map(|(text, padding)| (text + &padding).into())),
    strict(&["repeat"], OF_COUNT, |a| {
        let count = integer(&a[1]).max(0) as usize;
        check_length(text(&a[0]).len().saturating_mul(count))?;
        Ok(text(&a[0]).repeat(count).into())
    }),
    strict(&["replace"], &[(&[Text, Text, Text], Text), (&[Text, Text], Text)], |a| {
        let (within, from, to) = (text(&a[0]), text(&a[1]), a.get(2).map_or("", text));
        if from.is_empty() {
            return Ok(within.into());
        }
        check_length(within.len() + within.matches(from).count() * to.len().saturating_sub(from.len()))?;
        Ok(within.replace(from, to).into())
    }),
    strict(&["translate"], &[(&[Text, Text, Text], Text)], |a| {
        let (mut map, mut to) = (BTreeMap::new(), text(&a[2]).chars());
        for from in text(&a[1]).chars() {
            map.entry(from).or_insert(to.next());
        }
        Ok(text(&a[0]).chars().filter_map(|it| *map.get(&it).unwrap_or(&Some(it))).collect::<String>().into())
    }),
    strict(&["strpos", "instr"], &[(&[Text, Text], Int)], |a| {
        Ok(text(&a[0]).find(text(&a[1])).map_or(0, |at| length(&text(&a[0])[..at]) + 1).into())
    }),
    strict(&["starts_with"], &[(&[Text, Text], crate::value::Type::Boolean)], |a| {
        Ok(text(&a[0]).starts_with(text(&a[1])).into())
    }),
    strict(&["split_part"], &[(&[Text, Text, BigInt], Text)], |a| {
        let (whole, separator, place) = (text(&a[0]), text(&a[1]), integer(&a[2]));
        let index = (place.unsigned_abs() as usize).checked_sub(1).ok_or_else(|| invalid("parts count from 1"))?;
        let part = match place {
            _ if separator.is_empty() => (index == 0).then_some(whole),
            ..0 => whole.split(separator).count().checked_sub(index + 1).and_then(|at| whole.split(separator).nth(at)),
            _ => whole.split(separator).nth(index),
        };
        Ok(part.unwrap_or_default().into())
    }),
    strict(&["ascii"], &[(&[Text], Int)], |a| Ok(text(&a[0]).chars().next().map_or(0, u32::from).into())),
    strict(&["chr"], &[(&[BigInt], Text)], |a| {
        let character = integer(&a[0]).try_into().ok().filter(|&code| code > 0).and_then(char::from_u32);
        Ok(character.ok_or_else(|| invalid(format!("{} is no character", a[0])))?.to_string().into())
    }),
    strict(&["encode"], &[(&[Bytes, Text], Text)], |a| only_hex(&a[1]).map(|()| hex::encode(bytes(&a[0])).into())),
    strict(&["decode"], &[(&[Text, Text], Bytes)], |a| {
        only_hex(&a[1])?;
        Ok(hex::decode(text(&a[0])).map_err(|error| invalid(format!("invalid hexadecimal data: {error}")))?.into())
    }),
];

fn bytes(value: &Value) -> &[u8] {
    if let Value::Bytes(bytes) = value { bytes } else { text(value).as_bytes() }
}

fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

/// The characters from `start` up to but not including `end`, counted from 0.
fn slice(text: &str, start: i64, end: i64) -> Value {
    text.chars().take(end.max(0) as usize).skip(start.max(0) as usize).collect::<String>().into()
}

fn join(args: &[Value]) -> Result<Value> {
    let Value::Text(separator) = &args[0] else { return Ok(Value::Null) };
    let shown = |value: &Value| match value {
        Value::Null => None,
        Value::Boolean(boolean) => Some(if *boolean { "t" } else { "f" }.to_owned()),
        other => Some(other.to_string()),
    };
    let pieces: Vec<_> = args[1..].iter().filter_map(shown).collect();
    check_length(pieces.iter().map(|piece| piece.len() + separator.len()).sum())?;
    Ok(pieces.join(separator).into())
}

fn capitalized(text: &str) -> String {
    let (mut result, mut in_word) = (String::new(), false);
    for character in text.chars() {
        if in_word {
            result.extend(character.to_lowercase())
        } else {
            result.extend(character.to_uppercase())
        }
        in_word = character.is_alphanumeric();
    }
    result
}

fn trimmed(args: &[Value]) -> impl Fn(char) -> bool {
    let characters: BTreeSet<_> = args.get(1).map_or(" ", text).chars().collect();
    move |character| characters.contains(&character)
}

/// The text, cut to the width, and what fills it up.
fn padded(args: &[Value]) -> Result<(String, String)> {
    let width = integer(&args[1]).max(0) as usize;
    check_length(width)?;
    let cut: String = text(&args[0]).chars().take(width).collect();
    let padding = args.get(2).map_or(" ", text).chars().cycle().take(width - cut.chars().count()).collect();
    Ok((cut, padding))
}

fn only_hex(format: &Value) -> Result<()> {
    if text(format).eq_ignore_ascii_case("hex") {
        Ok(())
    } else {
        Err(unsupported(format_args!("the encoding {format}")))
    }
}
