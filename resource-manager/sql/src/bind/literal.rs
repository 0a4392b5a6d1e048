//! Literals and parameters.

use sqlparser::ast;
use unanim_proto::{Error, SqlState, Value};

use super::{Binder, Typed, syntax};
use crate::expr::{Expr, Op};
use crate::value::arithmetic::Arithmetic;
use crate::value::{Type, decimal, time};
use crate::{Result, unsupported};

pub fn constant(value: impl Into<Value>, kind: Type) -> Typed {
    Typed { expr: Expr::constant(value), kind }
}

pub fn null() -> Typed {
    constant(Value::Null, Type::Unknown)
}

/// Of the narrowest of INT, BIGINT and NUMERIC that holds it.
pub fn number(digits: &str) -> Result<Typed> {
    let digits = &*digits.replace('_', "");
    if let Ok(integer) = digits.parse::<i64>() {
        return Ok(constant(integer, if i32::try_from(integer).is_ok() { Type::Int } else { Type::BigInt }));
    }
    let decimal = decimal::parse(digits).ok_or_else(|| syntax(format!("{digits} is no number")))?;
    Ok(constant(decimal?, Type::NUMERIC))
}

impl Binder<'_> {
    pub(super) fn literal(&mut self, value: &ast::Value) -> Result<Typed> {
        use ast::Value as Literal;
        Ok(match value {
            Literal::Null => null(),
            Literal::Boolean(boolean) => constant(*boolean, Type::Boolean),
            Literal::Number(digits, false) => number(digits)?,
            Literal::SingleQuotedString(text)
            | Literal::EscapedStringLiteral(text)
            | Literal::UnicodeStringLiteral(text)
            | Literal::NationalStringLiteral(text) => constant(text, Type::Unknown),
            Literal::DollarQuotedString(text) => constant(&text.value, Type::Unknown),
            Literal::HexStringLiteral(digits) => {
                constant(hex::decode(digits).map_err(|error| syntax(format!("{value}: {error}")))?, Type::Bytes)
            }
            Literal::Placeholder(name) => {
                let index = name.strip_prefix('$').and_then(|digits| digits.parse::<usize>().ok()?.checked_sub(1));
                let missing = || Error::new(SqlState::UNDEFINED_PARAMETER, format!("there is no parameter {name}"));
                let index = index.filter(|&index| index < self.parameters.len()).ok_or_else(missing)?;
                Typed::new(Op::Parameter(index), [], self.parameters[index])
            }
            other => return Err(unsupported(format_args!("the literal {other}"))),
        })
    }

    /// `INTERVAL '1 day'`, `INTERVAL '1' DAY` or `INTERVAL count DAY`.
    pub(super) fn interval(&mut self, interval: &ast::Interval) -> Result<Typed> {
        let value = self.expr(&interval.value)?;
        let Some(field) = &interval.leading_field else { return value.cast(Type::Interval) };
        let is_plain = interval.last_field.is_none() && interval.fractional_seconds_precision.is_none();
        let unit = time::unit(&field.to_string()).filter(|_| is_plain).ok_or_else(|| unsupported(interval))?;
        let count = value.stored_as(Type::Double, "the length of an interval")?;
        Ok(Typed::new(
            Op::Arithmetic(Arithmetic::Multiply, Type::Interval),
            [Expr::constant(unit), count],
            Type::Interval,
        ))
    }
}
