//! The functions of SQL. `bind::call` has those that are more than a mapping of values, such as `coalesce` and `now`.

pub mod aggregate;
mod format;
pub mod like;
mod number;
mod text;
mod time;

use std::fmt;

use chrono::NaiveDateTime;
use unanim_proto::{Error, SqlState, Value};

use crate::Result;
use crate::value::{Conversion, Type, is_null};

/// The types of the arguments, and of the result.
type Signature = (&'static [Type], Type);

pub struct Function {
    names: &'static [&'static str],
    /// Where several would do, the first is taken.
    signatures: &'static [Signature],
    /// Whether a NULL argument makes the result NULL.
    strict: bool,
    /// Its result is cast to the signature's type.
    body: fn(&[Value]) -> Result<Value>,
}

const fn strict(
    names: &'static [&'static str],
    signatures: &'static [Signature],
    body: fn(&[Value]) -> Result<Value>,
) -> Function {
    Function { names, signatures, strict: true, body }
}

impl Function {
    pub fn named(name: &str) -> Option<&'static Self> {
        let all = [text::FUNCTIONS, number::FUNCTIONS, time::FUNCTIONS, format::FUNCTIONS, like::FUNCTIONS];
        all.into_iter().flatten().find(|function| function.names.contains(&name))
    }

    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    /// Of the signatures that implicit casts lead to, the one that needs the fewest. If it `narrows`, any number
    /// will also do for an integer, and as a last resort for text.
    pub fn signature(&self, given: &[Type], narrows: bool) -> Option<Signature> {
        let casts = |(wanted, _): &Signature| {
            let cast = |(&given, &wanted): (&Type, &Type)| {
                let is_exact =
                    given == Type::Unknown || given.base() == wanted || (given, wanted) == (Type::Whole, Type::NUMERIC);
                match given.conversion_to(wanted)? {
                    Conversion::Implicit => Some(usize::from(!is_exact)),
                    _ if !narrows || !given.is_number() => None,
                    _ if wanted.is_integer() => Some(100),
                    _ => (wanted == Type::Text).then_some(1_000),
                }
            };
            (wanted.len() == given.len()).then(|| given.iter().zip(*wanted).map(cast).sum::<Option<usize>>())?
        };
        let possible = self.signatures.iter().filter_map(|signature| Some((casts(signature)?, *signature)));
        possible.min_by_key(|(casts, _)| *casts).map(|(_, signature)| signature)
    }

    pub fn call(&self, args: &[Value]) -> Result<Value> {
        if self.strict && args.iter().any(is_null) { Ok(Value::Null) } else { (self.body)(args) }
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

// The signatures have seen to the types of the arguments.

fn text(value: &Value) -> &str {
    if let Value::Text(text) = value { text } else { "" }
}

fn integer(value: &Value) -> i64 {
    if let Value::Integer(integer) = value { *integer } else { 0 }
}

fn double(value: &Value) -> f64 {
    if let Value::Double(double) = value { *double } else { 0.0 }
}

fn timestamp(value: &Value) -> NaiveDateTime {
    crate::value::time::timestamp_of(value).unwrap_or_default()
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_ARGUMENT, message)
}
