//! Evaluates an expression, under three-valued logic.
//!
//! This never waits. At a subquery, a sequence or a routine it halts, and is run again with the answer. So a subquery
//! in an arm of CASE runs only if that arm is taken, and the usual expression costs no future.

use std::borrow::Cow;

use unanim_host::Host;
use unanim_proto::{Error, Value};

use super::{Ambient, Comparison, Expr, Op};
use crate::value::arithmetic::negate;
use crate::value::cast::{cast, present};
use crate::value::{self, Type, compare, is_null, time};

/// What stays the same throughout a statement.
pub struct Context<'a> {
    pub parameters: &'a [Value],
    /// In nanoseconds since the Unix epoch.
    pub transaction_time: u64,
    pub statement_time: u64,
    pub host: &'a dyn Host,
}

pub struct Scope<'a> {
    pub registers: &'a [Value],
    pub context: &'a Context<'a>,
    /// For the parts at which earlier tries have halted.
    pub answers: &'a [(&'a Expr, Value)],
}

pub enum Halt<'e> {
    Failed(Box<Error>),
    /// It needs the value of this part, whose arguments are these.
    Needs(&'e Expr, Vec<Value>),
}

impl From<Error> for Halt<'_> {
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}

fn truth(truth: Option<bool>) -> Value {
    truth.map_or(Value::Null, Value::Boolean)
}

fn compared(comparison: Comparison, a: &Value, b: &Value) -> Option<bool> {
    (!is_null(a) && !is_null(b)).then(|| comparison.holds(compare(a, b)))
}

/// OR if `decisive` is true, and AND if it is false. It stops at the first operand that decides.
fn connect<E>(decisive: bool, operands: impl Iterator<Item = Result<Option<bool>, E>>) -> Result<Value, E> {
    let mut result = Some(!decisive);
    for operand in operands {
        match operand? {
            Some(operand) if operand == decisive => return Ok(Value::Boolean(decisive)),
            Some(_) => {}
            None => result = None,
        }
    }
    Ok(truth(result))
}

impl<'a> Scope<'a> {
    pub fn test<'e: 'a>(&self, condition: &'e Expr) -> Result<Option<bool>, Halt<'e>> {
        Ok(if let Value::Boolean(boolean) = *self.eval(condition)? { Some(boolean) } else { None })
    }

    pub fn eval<'e: 'a>(&self, expr: &'e Expr) -> Result<Cow<'a, Value>, Halt<'e>> {
        let (args, arg) = (&expr.args, |index: usize| self.eval(&expr.args[index]));
        Ok(Cow::Owned(match &expr.op {
            Op::Constant(value) => return Ok(Cow::Borrowed(value)),
            Op::Parameter(index) => return Ok(Cow::Borrowed(&self.context.parameters[*index])),
            Op::Column(register) => return Ok(Cow::Borrowed(&self.registers[*register])),
            Op::And | Op::Or => connect(expr.op == Op::Or, args.iter().map(|it| self.test(it)))?,
            Op::Not => truth(self.test(&args[0])?.map(|it| !it)),
            Op::IsNull => is_null(&*arg(0)?).into(),
            Op::Compare(comparison) => truth(compared(*comparison, &*arg(0)?, &*arg(1)?)),
            Op::Arithmetic(arithmetic, kind) => arithmetic.apply(&*arg(0)?, &*arg(1)?, *kind)?,
            Op::Case | Op::Switch | Op::Coalesce | Op::NullIf | Op::Extreme(_) => return self.choose(expr),
            _ => self.compute(expr)?,
        }))
    }

    /// The operators whose result is one of their arguments.
    fn choose<'e: 'a>(&self, expr: &'e Expr) -> Result<Cow<'a, Value>, Halt<'e>> {
        let (args, mut chosen) = (&expr.args, Cow::Owned(Value::Null));
        match expr.op {
            Op::Case | Op::Switch => {
                let operand = (expr.op == Op::Switch).then(|| self.eval(&args[0])).transpose()?;
                for arm in args[operand.iter().len()..].chunks_exact(2) {
                    let holds = match &operand {
                        Some(operand) => compared(Comparison::EQUAL, operand, &*self.eval(&arm[0])?),
                        None => self.test(&arm[0])?,
                    };
                    if holds == Some(true) {
                        return self.eval(&arm[1]);
                    }
                }
                chosen = self.eval(&args[args.len() - 1])?;
            }
            Op::NullIf => {
                let value = self.eval(&args[0])?;
                if compared(Comparison::EQUAL, &value, &*self.eval(&args[1])?) != Some(true) {
                    chosen = value;
                }
            }
            Op::Extreme(wanted) => {
                for arg in args {
                    let value = self.eval(arg)?;
                    if !is_null(&value) && (is_null(&chosen) || compare(&value, &chosen) == wanted) {
                        chosen = value;
                    }
                }
            }
            _ => {
                for arg in args {
                    chosen = self.eval(arg)?;
                    if !is_null(&chosen) {
                        break;
                    }
                }
            }
        }
        Ok(chosen)
    }

    fn compute<'e: 'a>(&self, expr: &'e Expr) -> Result<Value, Halt<'e>> {
        let (args, arg) = (&expr.args, |index: usize| self.eval(&expr.args[index]));
        Ok(match &expr.op {
            Op::Same => {
                let (a, b) = (arg(0)?, arg(1)?);
                compared(Comparison::EQUAL, &a, &b).unwrap_or(is_null(&a) && is_null(&b)).into()
            }
            Op::Between => {
                let (value, bounds) = (arg(0)?, [(Comparison::AT_LEAST, 1), (Comparison::AT_MOST, 2)]);
                connect(
                    false,
                    bounds.into_iter().map(|(it, bound)| arg(bound).map(|bound| compared(it, &value, &bound))),
                )?
            }
            Op::In => {
                let value = arg(0)?;
                let equals = |item| self.eval(item).map(|item| compared(Comparison::EQUAL, &value, &item));
                connect(true, args[1..].iter().map(equals))?
            }
            Op::InSorted(list) => {
                let value = arg(0)?;
                truth((!is_null(&value)).then(|| list.binary_search_by(|item| compare(item, &value)).is_ok()))
            }
            Op::Negate(kind) => negate(&*arg(0)?, *kind)?,
            Op::Cast { to, explicit } => cast(arg(0)?.into_owned(), *to, *explicit)?,
            Op::Pad(kind) => present(arg(0)?.into_owned(), *kind),
            Op::Call(function, kind) => cast(function.0.call(&self.all(args)?)?, *kind, false)?,
            Op::Ambient(ambient) => self.context.ambient(*ambient)?,
            _ => match self.answers.iter().find(|(part, _)| std::ptr::eq(*part, expr)) {
                Some((_, answer)) => answer.clone(),
                None => return Err(Halt::Needs(expr, self.all(args)?)),
            },
        })
    }

    fn all<'e: 'a>(&self, args: &'e [Expr]) -> Result<Vec<Value>, Halt<'e>> {
        let (mut values, mut bytes) = (Vec::with_capacity(args.len()), 0);
        for arg in args {
            let value = self.eval(arg)?;
            bytes += value::size(&value);
            value::check_length(bytes / 3)?;
            values.push(value.into_owned());
        }
        Ok(values)
    }
}

impl Context<'_> {
    fn ambient(&self, ambient: Ambient) -> crate::Result<Value> {
        let nanoseconds = match ambient {
            Ambient::TransactionTime => self.transaction_time,
            Ambient::StatementTime => self.statement_time,
            Ambient::ClockTime => self.host.wall_time(),
            Ambient::Random => return Ok(Value::Double((self.host.random() >> 75) as f64 / (1_u64 << 53) as f64)),
            Ambient::RandomUuid => {
                return Ok(uuid::Builder::from_random_bytes(self.host.random().to_le_bytes()).into_uuid().into());
            }
        };
        cast(time::from_microseconds((nanoseconds / 1_000).cast_signed())?.into(), Type::TIMESTAMP_TZ, false)
    }
}
