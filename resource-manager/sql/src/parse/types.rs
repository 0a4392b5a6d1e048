//! The names of types.

use sqlparser::ast::DataType;
use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState};

use super::words::Words;
use crate::value::{Type, decimal};
use crate::{Result, unsupported};

const LENGTH_MAX: i64 = 10 << 20;

/// For a type that `sqlparser` has read, as in a cast.
pub fn named(name: &DataType) -> Result<Type> {
    let tokens = super::tokenize(&name.to_string())?;
    let mut words = Words::new(&tokens);
    Some(parse(&mut words)?).filter(|_| words.is_done()).ok_or_else(|| unsupported(format_args!("the type {name}")))
}

pub fn parse(words: &mut Words) -> Result<Type> {
    let mut name = words.name()?;
    if ["character", "char", "nchar"].contains(&&*name) && words.take("VARYING") {
        name = "varchar".to_owned();
    }
    let _ = (name == "double" && words.take("PRECISION")) || (name == "signed" && words.take("INTEGER"));
    let mut modifiers = Vec::new();
    if words.take_token(&Token::LParen) {
        // Oracle's `*` is its greatest precision.
        modifiers = words.list(|words| if words.take_token(&Token::Mul) { Ok(38) } else { words.integer() })?;
        // Oracle's unit of a length. Ours is always the character.
        let _ = words.take("CHAR") || words.take("BYTE");
        words.expect_token(&Token::RParen)?;
    }
    let within = |number: i64, range: std::ops::RangeInclusive<i64>| {
        let invalid = || Error::new(SqlState::INVALID_ARGUMENT, format!("{number} is out of range for {name}(…)"));
        range.contains(&number).then_some(number).ok_or_else(invalid)
    };
    let kind = match (&*name, &modifiers[..]) {
        ("boolean" | "bool", []) => Type::Boolean,
        // MySQL's width of an integer is only for display.
        ("smallint" | "int2" | "tinyint", [] | [_]) => Type::SmallInt,
        ("int" | "integer" | "int4" | "mediumint", [] | [_]) => Type::Int,
        ("bigint" | "int8" | "signed", [] | [_]) => Type::BigInt,
        ("numeric" | "decimal" | "dec" | "number", []) => Type::NUMERIC,
        ("numeric" | "decimal" | "dec" | "number", [precision, scale @ ..]) if scale.len() < 2 => {
            let scale = within(scale.first().copied().unwrap_or(0), -decimal::DIGITS_MAX..=decimal::DIGITS_MAX)?;
            Type::Numeric(Some((within(*precision, 1..=decimal::DIGITS_MAX)? as u16, scale as i16)))
        }
        ("real" | "float4" | "binary_float", []) | ("float", [1..=24]) => Type::Real,
        ("double" | "float8" | "float" | "binary_double", []) | ("float", [25..=126]) => Type::Double,
        ("text" | "clob" | "nclob" | "tinytext" | "mediumtext" | "longtext" | "varchar" | "varchar2", []) => Type::Text,
        ("varchar" | "varchar2" | "nvarchar" | "nvarchar2", [length]) => {
            Type::Varchar(within(*length, 1..=LENGTH_MAX)? as u32)
        }
        ("char" | "character" | "nchar", [] | [_]) => {
            Type::Char(Some(within(modifiers.first().copied().unwrap_or(1), 1..=LENGTH_MAX)? as u32))
        }
        ("bytea" | "blob" | "tinyblob" | "mediumblob" | "longblob", []) => Type::Bytes,
        ("date", []) => Type::Date,
        ("timestamp" | "datetime" | "timestamptz", [] | [_]) => {
            let digits = within(modifiers.first().copied().unwrap_or(6), 0..=9)?.min(6) as u8;
            let has_zone = words.take("WITH TIME ZONE") || words.take("WITH LOCAL TIME ZONE");
            words.take("WITHOUT TIME ZONE");
            if has_zone || name == "timestamptz" { Type::TimestampTz(digits) } else { Type::Timestamp(digits) }
        }
        ("interval", []) => Type::Interval,
        ("uuid", []) => Type::Uuid,
        (_, []) => return Err(unsupported(format_args!("the type {}", name.to_uppercase()))),
        _ => return Err(unsupported(format_args!("the type {}(…)", name.to_uppercase()))),
    };
    Ok(kind)
}
