//! `+`, `-`, `*`, `/` and `%`. A result that does not fit its type is an error.

use std::fmt;

use bigdecimal::Zero;
use unanim_proto::{Interval, Value};

use super::cast::{cast, fit_integer};
use super::{Type, decimal, division_by_zero, out_of_range, time};
use crate::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Arithmetic {
    /// The types that the operands are cast to, and that of the result.
    pub fn signature(self, left: Type, right: Type) -> Option<[Type; 3]> {
        use Arithmetic::{Add, Divide, Multiply, Remainder, Subtract};
        let instant = |kind: Type| if kind == Type::Date { Type::TIMESTAMP } else { kind.base() };
        let is_factor = |kind: Type| kind.is_number() || kind == Type::Unknown;
        Some(match (self, left, right) {
            (Add | Subtract, Type::Date, days) if days.is_integer() => [left, days, Type::Date],
            (Add, days, Type::Date) if days.is_integer() => [days, right, Type::Date],
            (Subtract, Type::Date, Type::Date | Type::Unknown) | (Subtract, Type::Unknown, Type::Date) => {
                [Type::Date, Type::Date, Type::Int]
            }
            (Add | Subtract, at, Type::Interval) | (Add, at, Type::Unknown) if at.is_time() => {
                [at, Type::Interval, instant(at)]
            }
            (Add, Type::Interval | Type::Unknown, at) if at.is_time() => [Type::Interval, at, instant(at)],
            // As in Oracle, a number is so many days.
            (Add | Subtract, at, days) if at.is_time() && days.is_number() => [at, Type::Double, instant(at)],
            (Multiply | Divide, Type::Interval, factor) if is_factor(factor) => [left, Type::Double, left],
            (Multiply, factor, Type::Interval) if is_factor(factor) => [Type::Double, right, right],
            _ => match (self, left.for_operator(right)?) {
                (Subtract, at) if at.is_time() => [at, at, Type::Interval],
                (Add | Subtract, Type::Interval) => [Type::Interval; 3],
                (Remainder, Type::Real | Type::Double) => return None,
                (Divide, Type::Whole) | (_, Type::Unknown) => [Type::NUMERIC; 3],
                (_, number) if number.is_number() => [number; 3],
                _ => return None,
            },
        })
    }

    /// The operands have the types of a signature whose result is `kind`.
    pub fn apply(self, left: &Value, right: &Value, kind: Type) -> Result<Value> {
        match (left, right) {
            (Value::Null, _) | (_, Value::Null) => Ok(Value::Null),
            (&Value::Integer(a), &Value::Integer(b)) => {
                let result = match self {
                    Self::Add => a.checked_add(b),
                    Self::Subtract => a.checked_sub(b),
                    Self::Multiply => a.checked_mul(b),
                    _ if b == 0 => return Err(division_by_zero()),
                    Self::Divide => a.checked_div(b),
                    Self::Remainder => Some(a.wrapping_rem(b)),
                };
                fit_integer(result, kind)
            }
            (Value::Decimal(a), Value::Decimal(b)) => Ok(Value::Decimal(match self {
                Self::Add => decimal::aligned(a, b, |a, b| a + b)?,
                Self::Subtract => decimal::aligned(a, b, |a, b| a - b)?,
                Self::Multiply => decimal::multiply(a, b)?,
                Self::Divide => decimal::divide(a, b)?,
                Self::Remainder if b.is_zero() => return Err(division_by_zero()),
                Self::Remainder => decimal::aligned(a, b, |a, b| a % b)?,
            })),
            (&Value::Real(a), &Value::Real(b)) => cast(self.on_floats(a.into(), b.into())?.into(), kind, false),
            (&Value::Double(a), &Value::Double(b)) => self.on_floats(a, b).map(Value::Double),
            _ => cast(self.on_times(left, right)?, kind, false),
        }
    }

    fn on_floats(self, a: f64, b: f64) -> Result<f64> {
        let result = match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            _ if b == 0.0 && !a.is_nan() => return Err(division_by_zero()),
            _ => a / b,
        };
        let vanished = result == 0.0 && a != 0.0 && b != 0.0 && matches!(self, Self::Multiply | Self::Divide);
        if (result.is_infinite() || vanished) && a.is_finite() && b.is_finite() {
            return Err(out_of_range(Type::Double));
        }
        Ok(result)
    }

    fn on_times(self, left: &Value, right: &Value) -> Result<Value> {
        let signed = |interval| if self == Self::Subtract { time::negated(interval) } else { Ok(interval) };
        Ok(match (left, right, time::timestamp_of(left), time::timestamp_of(right)) {
            (Value::Date(a), Value::Date(b), ..) => (*a - *b).num_days().into(),
            (_, _, Some(a), Some(b)) => time::between(a, b).into(),
            (_, &Value::Interval(by), Some(at), _) | (&Value::Interval(by), _, _, Some(at)) => {
                time::add(at, signed(by)?)?.into()
            }
            (_, &Value::Integer(days), Some(at), _) | (&Value::Integer(days), _, _, Some(at)) => {
                let days = days.try_into().map_err(|_| time::out_of_range())?;
                time::add(at, signed(Interval { days, ..Interval::default() })?)?.into()
            }
            (_, &Value::Double(days), Some(at), _) => {
                time::add(at, signed(time::scaled(Interval { days: 1, ..Interval::default() }, |part| part * days)?)?)?
                    .into()
            }
            (&Value::Interval(a), &Value::Interval(b), ..) => time::sum(a, signed(b)?)?.into(),
            (&Value::Interval(interval), &Value::Double(by), ..)
            | (&Value::Double(by), &Value::Interval(interval), ..) => match self {
                Self::Multiply => time::scaled(interval, |part| part * by)?.into(),
                _ if by == 0.0 => return Err(division_by_zero()),
                _ => time::scaled(interval, |part| part / by)?.into(),
            },
            _ => unreachable!("no signature takes {left:?} {self} {right:?}"),
        })
    }
}

pub fn negate(value: &Value, kind: Type) -> Result<Value> {
    Ok(match value {
        Value::Integer(integer) => fit_integer(integer.checked_neg(), kind)?,
        Value::Decimal(decimal) => Value::Decimal(-decimal),
        Value::Real(float) => Value::Real(-float),
        Value::Double(float) => Value::Double(-float),
        Value::Interval(interval) => time::negated(*interval)?.into(),
        _ => Value::Null,
    })
}

impl fmt::Display for Arithmetic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["+", "-", "*", "/", "%"][*self as usize])
    }
}
