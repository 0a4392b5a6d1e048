//! Functions of numbers.

use bigdecimal::{BigDecimal, RoundingMode, Signed, ToPrimitive, Zero};
use unanim_proto::{Error, SqlState, Value};

use super::{Function, Signature, double, integer, strict};
use crate::Result;
use crate::value::Type::{BigInt, Double, Int, Real, SmallInt};
use crate::value::arithmetic::negate;
use crate::value::cast::cast;
use crate::value::{Type, decimal, out_of_range};

const NUMERIC: Type = Type::NUMERIC;

const OF_DOUBLE: &[Signature] = &[(&[Double], Double)];
const ROUNDS: &[Signature] = &[(&[Double], Double), (&[NUMERIC], NUMERIC)];
const ROUNDS_TO: &[Signature] = &[
    (&[Double], Double),
    (&[NUMERIC], NUMERIC),
    (&[NUMERIC, BigInt], NUMERIC),
    (&[Double, BigInt], Double),
    // Oracle's `trunc` of a date.
    (&[Type::TIMESTAMP], Type::TIMESTAMP),
    (&[Type::TIMESTAMP_TZ], Type::TIMESTAMP_TZ),
];
const KEEPS_TYPE: &[Signature] = &[
    (&[Double], Double),
    (&[SmallInt], SmallInt),
    (&[Int], Int),
    (&[BigInt], BigInt),
    (&[Type::Whole], Type::Whole),
    (&[NUMERIC], NUMERIC),
    (&[Real], Real),
];
const BITS: &[Signature] = &[(&[Int, Int], Int), (&[BigInt, BigInt], BigInt)];

pub const FUNCTIONS: &[Function] = &[
    strict(&["abs"], KEEPS_TYPE, |a| if sign(&a[0]) < 0 { negate(&a[0], BigInt) } else { Ok(a[0].clone()) }),
    strict(&["sign"], ROUNDS, |a| Ok(sign(&a[0]).into())),
    strict(&["round"], ROUNDS_TO.split_at(4).0, |a| rounded(a, RoundingMode::HalfUp, f64::round_ties_even)),
    strict(&["trunc", "truncate"], ROUNDS_TO, |a| rounded(a, RoundingMode::Down, f64::trunc)),
    strict(&["ceil", "ceiling"], ROUNDS, |a| rounded(a, RoundingMode::Ceiling, f64::ceil)),
    strict(&["floor"], ROUNDS, |a| rounded(a, RoundingMode::Floor, f64::floor)),
    strict(&["trim_scale"], &[(&[NUMERIC], NUMERIC)], |a| match a {
        [Value::Decimal(number)] => Ok(number.with_scale(number.normalized().fractional_digit_count().max(0)).into()),
        _ => Ok(a[0].clone()),
    }),
    strict(&["div"], &[(&[NUMERIC, NUMERIC], NUMERIC)], |a| match a {
        [Value::Decimal(a), Value::Decimal(b)] if !b.is_zero() => {
            let scale = decimal::scale(a).max(decimal::scale(b));
            let [a, b] = [a, b].map(|it| it.with_scale(scale).into_bigint_and_scale().0);
            Ok(BigDecimal::from(a / b).into())
        }
        _ => Err(crate::value::division_by_zero()),
    }),
    strict(&["power", "pow"], &[(&[Double, Double], Double), (&[NUMERIC, NUMERIC], NUMERIC)], power),
    strict(&["sqrt"], ROUNDS, |a| match &a[0] {
        negative if sign(negative) < 0 => Err(Error::new(SqlState::INVALID_POWER, "a negative number has no root")),
        Value::Decimal(square) => Ok(square.sqrt().map(|root| to_precision(&root, square)).into()),
        square => Ok(double(square).sqrt().into()),
    }),
    strict(&["exp"], ROUNDS, |a| finite(float(&a[0])?.exp())),
    strict(&["ln"], ROUNDS, |a| Ok(positive(&a[0])?.ln().into())),
    strict(
        &["log", "log10"],
        &[(&[Double], Double), (&[NUMERIC], NUMERIC), (&[NUMERIC, NUMERIC], NUMERIC)],
        |a| match a {
            [base, number] => finite(positive(number)?.ln() / positive(base)?.ln()),
            _ => Ok(positive(&a[0])?.log10().into()),
        },
    ),
    strict(&["pi"], &[(&[], Double)], |_| Ok(std::f64::consts::PI.into())),
    strict(&["sin"], OF_DOUBLE, |a| Ok(double(&a[0]).sin().into())),
    strict(&["cos"], OF_DOUBLE, |a| Ok(double(&a[0]).cos().into())),
    strict(&["tan"], OF_DOUBLE, |a| Ok(double(&a[0]).tan().into())),
    strict(&["bitand"], BITS, |a| Ok((integer(&a[0]) & integer(&a[1])).into())),
    strict(&["bitor"], BITS, |a| Ok((integer(&a[0]) | integer(&a[1])).into())),
];

fn sign(number: &Value) -> i64 {
    let of_float = |float: f64| i64::from(float > 0.0) - i64::from(float < 0.0);
    match number {
        Value::Decimal(decimal) => i64::from(decimal.is_positive()) - i64::from(decimal.is_negative()),
        Value::Real(float) => of_float((*float).into()),
        Value::Double(float) => of_float(*float),
        other => integer(other).signum(),
    }
}

fn float(number: &Value) -> Result<f64> {
    Ok(double(&cast(number.clone(), Double, false)?))
}

fn finite(result: f64) -> Result<Value> {
    if result.is_infinite() { Err(out_of_range(Double)) } else { Ok(result.into()) }
}

fn positive(number: &Value) -> Result<f64> {
    if sign(number) <= 0 {
        return Err(Error::new(SqlState::INVALID_LOGARITHM, format!("{number} has no logarithm")));
    }
    float(number)
}

fn rounded(args: &[Value], mode: RoundingMode, of_float: fn(f64) -> f64) -> Result<Value> {
    match args {
        [Value::Double(float)] => Ok(of_float(*float).into()),
        [Value::Double(float), _] if !float.is_finite() => Ok((*float).into()),
        [float @ Value::Double(_), places] => {
            rounded(&[cast(float.clone(), NUMERIC, false)?, places.clone()], mode, of_float)
        }
        [Value::Decimal(number), places @ ..] => {
            Ok(decimal::to_places(number, places.first().map_or(0, integer), mode).into())
        }
        _ => cast(args[0].clone(), Type::Date, false),
    }
}

/// Sixteen significant digits, and no fewer places than the argument had.
fn to_precision(result: &BigDecimal, argument: &BigDecimal) -> BigDecimal {
    decimal::round(result, (16 - decimal::whole_digits(result).max(-decimal::DIGITS_MAX)).max(decimal::scale(argument)))
}

fn power(args: &[Value]) -> Result<Value> {
    let (base, exponent) = (float(&args[0])?, float(&args[1])?);
    if (base == 0.0 && exponent < 0.0) || (base < 0.0 && exponent.fract() != 0.0) {
        return Err(Error::new(SqlState::INVALID_POWER, format!("{} has no power {}", args[0], args[1])));
    }
    // Interest over whole periods stays exact.
    if let [Value::Decimal(base), Value::Decimal(exponent)] = args
        && let Some(times) = exponent.to_u32().filter(|_| exponent.is_integer() && !exponent.is_negative())
        && base.digits() * u64::from(times) <= 10 * decimal::DIGITS_MAX as u64
    {
        let (digits, scale) = base.as_bigint_and_scale();
        let exact = BigDecimal::new(digits.pow(times), scale * i64::from(times));
        return Ok(decimal::round(&exact, scale.max(16)).into());
    }
    finite(base.powf(exponent))
}
