//! The aggregates, and their running totals. All but `count(*)` pass over NULLs.

use std::collections::BTreeSet;

use bigdecimal::BigDecimal;
use unanim_proto::Value;

use super::{double, text};
use crate::Result;
use crate::value::arithmetic::Arithmetic;
use crate::value::cast::cast;
use crate::value::{self, Type, compare, is_null, key};

/// Roughly what an entry of a set or a list costs beyond its bytes.
const ENTRY_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Aggregate {
    Count,
    Sum,
    Average,
    Min,
    Max,
    Every,
    Any,
    /// Its second argument is the separator.
    Join,
    Spread {
        of_sample: bool,
        root: bool,
    },
}

impl Aggregate {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "count" => Self::Count,
            "sum" => Self::Sum,
            "avg" => Self::Average,
            "min" => Self::Min,
            "max" => Self::Max,
            "bool_and" | "every" => Self::Every,
            "bool_or" => Self::Any,
            "string_agg" | "group_concat" | "listagg" => Self::Join,
            "stddev" | "stddev_samp" | "stddev_pop" | "variance" | "var_samp" | "var_pop" => {
                Self::Spread { of_sample: !name.ends_with("pop"), root: name.starts_with("stddev") }
            }
            _ => return None,
        })
    }

    /// The type that its argument is cast to, and that of the result.
    pub fn signature(self, given: Type) -> Option<(Type, Type)> {
        let is_summable = given.is_number() || given == Type::Interval;
        Some(match (self, given) {
            (Self::Count, _) => (given, Type::BigInt),
            (Self::Min | Self::Max, _) => (given.settled(), given.settled()),
            (Self::Every | Self::Any, Type::Boolean | Type::Unknown) => (Type::Boolean, Type::Boolean),
            (Self::Join, _) => (Type::Text, Type::Text),
            (Self::Sum | Self::Average, Type::Unknown) => (Type::NUMERIC, Type::NUMERIC),
            (Self::Sum, Type::SmallInt | Type::Int) => (given, Type::BigInt),
            (Self::Sum, Type::BigInt) => (given, Type::Whole),
            (Self::Average, Type::SmallInt | Type::Int | Type::BigInt | Type::Whole) => (given, Type::NUMERIC),
            (Self::Average, Type::Real) => (Type::Double, Type::Double),
            (Self::Sum | Self::Average, _) if is_summable => (given, given.base()),
            (Self::Spread { .. }, _) if given.is_number() => (Type::Double, Type::Double),
            _ => return None,
        })
    }
}

#[derive(Default)]
pub struct Total {
    count: i64,
    state: State,
    /// For DISTINCT.
    seen: BTreeSet<Vec<u8>>,
}

#[derive(Default)]
enum State {
    #[default]
    Empty,
    /// Wide enough that only the final sum can overflow.
    Integers(i128),
    Value(Value),
    /// Each piece's sort key, separator and text.
    Pieces(Vec<(Vec<u8>, String, String)>),
    /// By Welford's method, which does not subtract large numbers.
    Spread {
        mean: f64,
        squares: f64,
    },
}

impl Total {
    /// Returns how many more bytes it holds. `order` is the row's key under the aggregate's own ORDER BY.
    pub fn add(
        &mut self,
        aggregate: Aggregate,
        kind: Type,
        distinct: bool,
        args: &[Value],
        order: Vec<u8>,
    ) -> Result<usize> {
        let (value, mut grown) = (&args[0], 0);
        if is_null(value) {
            return Ok(0);
        }
        if distinct {
            let key = key::encode(args);
            grown = key.len() + ENTRY_BYTES;
            if !self.seen.insert(key) {
                return Ok(0);
            }
        }
        self.count += 1;
        if let State::Empty = self.state {
            self.state = match (aggregate, value) {
                (Aggregate::Count, _) => return Ok(grown),
                (Aggregate::Sum | Aggregate::Average, Value::Integer(_)) => State::Integers(0),
                (Aggregate::Join, _) => State::Pieces(Vec::new()),
                (Aggregate::Spread { .. }, _) => State::Spread { mean: 0.0, squares: 0.0 },
                _ => {
                    self.state = State::Value(value.clone());
                    return Ok(grown + value::size(value));
                }
            };
        }
        match (&mut self.state, aggregate) {
            (State::Integers(sum), _) => *sum += i128::from(super::integer(value)),
            (State::Value(sum), Aggregate::Sum | Aggregate::Average) => {
                *sum = Arithmetic::Add.apply(sum, value, kind)?
            }
            (State::Value(extreme), _) => {
                let is_least = matches!(aggregate, Aggregate::Min | Aggregate::Every);
                if compare(value, extreme).is_lt() == is_least {
                    grown += value::size(value).saturating_sub(value::size(extreme));
                    extreme.clone_from(value);
                }
            }
            (State::Pieces(pieces), _) => {
                grown += order.len() + args.iter().map(value::size).sum::<usize>() + ENTRY_BYTES;
                pieces.push((order, text(&args[1]).to_owned(), text(value).to_owned()));
            }
            (State::Spread { mean, squares }, _) => {
                let distance = double(value) - *mean;
                *mean += distance / self.count as f64;
                *squares += distance * (double(value) - *mean);
            }
            (State::Empty, _) => {}
        }
        Ok(grown)
    }

    pub fn finish(self, aggregate: Aggregate, kind: Type) -> Result<Value> {
        let result = match (self.state, aggregate) {
            (_, Aggregate::Count) => self.count.into(),
            (State::Integers(sum), _) => BigDecimal::from(sum).into(),
            (State::Value(value), _) => value,
            (State::Pieces(mut pieces), _) => {
                pieces.sort_by(|a, b| a.0.cmp(&b.0));
                let joined: String =
                    pieces.iter().flat_map(|(_, separator, text)| [&**separator, text]).skip(1).collect();
                value::check_length(joined.len())?;
                joined.into()
            }
            (State::Spread { squares, .. }, Aggregate::Spread { of_sample, root }) => {
                let variance =
                    Some(self.count - i64::from(of_sample)).filter(|&it| it > 0).map(|it| squares / it as f64);
                variance.map(|variance| if root { variance.sqrt() } else { variance }).into()
            }
            _ => Value::Null,
        };
        if aggregate == Aggregate::Average {
            let count = cast(self.count.into(), if kind == Type::Interval { Type::Double } else { kind }, false)?;
            return Arithmetic::Divide.apply(&result, &count, kind);
        }
        cast(result, kind, false)
    }
}
