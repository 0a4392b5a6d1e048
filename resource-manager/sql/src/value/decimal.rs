//! Exact decimals, with PostgreSQL's rules for the scale of a result. A scale is never negative.

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, Signed, Zero};
use unanim_proto::{Error, SqlState};

use super::{Type, division_by_zero, out_of_range};
use crate::Result;

/// On either side of the point. It bounds the time that one operation takes.
pub const DIGITS_MAX: i64 = 1_000;

/// A quotient has at least this many significant digits.
const QUOTIENT_DIGITS: i64 = 16;

pub fn scale(value: &BigDecimal) -> i64 {
    value.fractional_digit_count()
}

/// How many digits it has before the point. Below 0.1 that is negative.
pub fn whole_digits(value: &BigDecimal) -> i64 {
    if value.is_zero() { i64::MIN / 2 } else { value.digits() as i64 - scale(value) }
}

/// `None` if it is no number.
pub fn parse(text: &str) -> Option<Result<BigDecimal>> {
    let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = [whole, fraction].concat();
    let exponent: i32 = exponent.parse().ok().filter(|_| digits.bytes().all(|it| it.is_ascii_digit()))?;
    if digits.len() as i64 > 4 * DIGITS_MAX || i64::from(exponent).abs() > 4 * DIGITS_MAX {
        return Some(Err(out_of_range(Type::NUMERIC)));
    }
    let digits: BigInt = digits.parse().ok()?;
    let digits = if number.starts_with('-') { -digits } else { digits };
    Some(checked(BigDecimal::new(digits, fraction.len() as i64 - i64::from(exponent))))
}

pub fn checked(value: BigDecimal) -> Result<BigDecimal> {
    let scale = scale(&value);
    let is_small = value.as_bigint_and_scale().0.bits() < 128 && scale >= 0;
    if !is_small && whole_digits(&value) > DIGITS_MAX {
        return Err(out_of_range(Type::NUMERIC));
    }
    Ok(if (0..=DIGITS_MAX).contains(&scale) { value } else { round(&value, scale.max(0)) })
}

/// Halves go away from zero. With negative `places`, to tens, hundreds and so on.
pub fn round(value: &BigDecimal, places: i64) -> BigDecimal {
    to_places(value, places, RoundingMode::HalfUp)
}

pub fn to_places(value: &BigDecimal, places: i64, mode: RoundingMode) -> BigDecimal {
    let places = places.clamp(-2 * DIGITS_MAX, DIGITS_MAX);
    let rounded = value.with_scale_round(places, mode);
    if places < 0 { rounded.with_scale(0) } else { rounded }
}

pub fn fit(value: BigDecimal, precision: u16, places: i16) -> Result<BigDecimal> {
    let rounded = if scale(&value) == i64::from(places) { value } else { round(&value, places.into()) };
    if whole_digits(&rounded) > i64::from(precision) - i64::from(places) {
        let kind = Type::Numeric(Some((precision, places)));
        return Err(Error::new(SqlState::OUT_OF_RANGE, format!("{} does not fit {kind}", rounded.to_plain_string())));
    }
    Ok(rounded)
}

fn digits_at(value: &BigDecimal, scale: i64) -> BigInt {
    value.with_scale(scale).into_bigint_and_scale().0
}

/// Combines the digits of two numbers at the larger of their scales.
pub fn aligned(a: &BigDecimal, b: &BigDecimal, combine: impl FnOnce(BigInt, BigInt) -> BigInt) -> Result<BigDecimal> {
    let scale = scale(a).max(scale(b));
    checked(BigDecimal::new(combine(digits_at(a, scale), digits_at(b, scale)), scale))
}

pub fn multiply(a: &BigDecimal, b: &BigDecimal) -> Result<BigDecimal> {
    let ((a, a_scale), (b, b_scale)) = (a.as_bigint_and_scale(), b.as_bigint_and_scale());
    checked(BigDecimal::new(&*a * &*b, a_scale + b_scale))
}

pub fn divide(a: &BigDecimal, b: &BigDecimal) -> Result<BigDecimal> {
    if b.is_zero() {
        return Err(division_by_zero());
    }
    // PostgreSQL counts in groups of four digits, and guesses the quotient's size from the first group of each side.
    let first_group = |value: &BigDecimal| {
        let weight = if value.is_zero() { 0 } else { (whole_digits(value) - 1).div_euclid(4) };
        (weight, digits_at(&value.abs(), -4 * weight))
    };
    let ((a_weight, a_first), (b_weight, b_first)) = (first_group(a), first_group(b));
    let weight = a_weight - b_weight - i64::from(a_first <= b_first);
    let places = (QUOTIENT_DIGITS - 4 * weight).max(scale(a)).max(scale(b)).min(DIGITS_MAX);

    let (dividend, divisor) = (digits_at(a, places + scale(b)), digits_at(b, scale(b)));
    let half = divisor.abs() / 2 * dividend.signum();
    checked(BigDecimal::new((dividend + half) / divisor, places))
}
