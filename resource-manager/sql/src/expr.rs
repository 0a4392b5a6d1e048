//! Expressions whose names and types are resolved, and their evaluation under three-valued logic.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::mem::discriminant;

use unanim_proto::{Error, SqlState, Value};

use crate::Result;
use crate::types::Type;

#[derive(Debug)]
pub enum Expr {
    Literal(Value),
    /// An index into the statement's converted parameters.
    Parameter(usize),
    Column(usize),
    Arithmetic(Arithmetic, Type, Box<[Expr; 2]>),
    Compare(Comparison, Box<[Expr; 2]>),
    /// The value, the lower bound and the upper bound.
    Between(Box<[Expr; 3]>),
    In(Box<Expr>, Vec<Expr>),
    /// The same for a list of literals, sorted so that a long one costs little per row.
    InSorted(Box<Expr>, Vec<Value>),
    IsNull(Box<Expr>),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    /// Makes a value fit a column of another type.
    Assign(Type, Box<Expr>),
}

#[derive(Debug, Clone, Copy)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

/// The orderings for which a comparison holds.
#[derive(Debug, Clone, Copy)]
pub struct Comparison {
    pub less: bool,
    pub equal: bool,
    pub greater: bool,
}

impl Comparison {
    pub const EQUAL: Self = Self { less: false, equal: true, greater: false };
    pub const AT_LEAST: Self = Self { less: false, equal: true, greater: true };
    pub const AT_MOST: Self = Self { less: true, equal: true, greater: false };

    /// The same with its operands swapped.
    pub fn mirrored(self) -> Self {
        Self { less: self.greater, greater: self.less, ..self }
    }

    fn test(self, left: &Value, right: &Value) -> Result<Option<bool>> {
        if *left == Value::Null || *right == Value::Null {
            return Ok(None);
        }
        // Planning has checked all but two parameters compared with each other.
        if discriminant(left) != discriminant(right) {
            return Err(Error::new(SqlState::TYPE_MISMATCH, format!("{left} and {right} are of different types")));
        }
        Ok(Some(match left.cmp(right) {
            Ordering::Less => self.less,
            Ordering::Equal => self.equal,
            Ordering::Greater => self.greater,
        }))
    }
}

impl Arithmetic {
    fn apply(self, left: i64, right: i64) -> Result<Option<i64>> {
        Ok(match self {
            Self::Add => left.checked_add(right),
            Self::Subtract => left.checked_sub(right),
            Self::Multiply => left.checked_mul(right),
            Self::Divide | Self::Remainder if right == 0 => {
                return Err(Error::new(SqlState::DIVISION_BY_ZERO, "division by zero"));
            }
            Self::Divide => left.checked_div(right),
            Self::Remainder => Some(left.wrapping_rem(right)),
        })
    }
}

impl Expr {
    pub fn eval<'a>(&'a self, row: &'a [Value], parameters: &'a [Value]) -> Result<Cow<'a, Value>> {
        let eval = |expr: &'a Self| expr.eval(row, parameters);
        let truth = match self {
            Self::Literal(value) => return Ok(Cow::Borrowed(value)),
            Self::Parameter(index) => return Ok(Cow::Borrowed(&parameters[*index])),
            Self::Column(index) => return Ok(Cow::Borrowed(&row[*index])),
            Self::Arithmetic(operator, result, operands) => {
                return Ok(Cow::Owned(match (&*eval(&operands[0])?, &*eval(&operands[1])?) {
                    (Value::Integer(left), Value::Integer(right)) => result.fit(operator.apply(*left, *right)?)?,
                    _ => Value::Null,
                }));
            }
            Self::Assign(target, operand) => {
                return Ok(Cow::Owned(match eval(operand)?.into_owned() {
                    value if *target == Type::Text && value != Value::Null => Value::Text(value.to_string()),
                    value => target.accept(value)?,
                }));
            }
            Self::Compare(comparison, operands) => comparison.test(&*eval(&operands[0])?, &*eval(&operands[1])?)?,
            Self::Between(operands) => {
                let value = eval(&operands[0])?;
                let bounds = [Comparison::AT_LEAST, Comparison::AT_MOST].into_iter().zip(&operands[1..]);
                connect(false, bounds.map(|(comparison, bound)| comparison.test(&value, &*eval(bound)?)))?
            }
            Self::In(operand, list) => {
                let value = eval(operand)?;
                connect(true, list.iter().map(|item| Comparison::EQUAL.test(&value, &*eval(item)?)))?
            }
            Self::InSorted(operand, list) => match &*eval(operand)? {
                Value::Null => None,
                value if list.binary_search(value).is_ok() => Some(true),
                _ => (list.first() != Some(&Value::Null)).then_some(false),
            },
            Self::IsNull(operand) => Some(*eval(operand)? == Value::Null),
            Self::Not(operand) => operand.test(row, parameters)?.map(|truth| !truth),
            Self::And(operands) => connect(false, operands.iter().map(|operand| operand.test(row, parameters)))?,
            Self::Or(operands) => connect(true, operands.iter().map(|operand| operand.test(row, parameters)))?,
        };
        Ok(Cow::Owned(truth.into()))
    }

    /// Evaluates a condition. `None` is unknown.
    pub fn test(&self, row: &[Value], parameters: &[Value]) -> Result<Option<bool>> {
        Ok(if let Value::Boolean(truth) = *self.eval(row, parameters)? { Some(truth) } else { None })
    }

    /// Whether it is the same for every row.
    pub fn is_constant(&self) -> bool {
        let all = |operands: &[Self]| operands.iter().all(Self::is_constant);
        match self {
            Self::Literal(_) | Self::Parameter(_) => true,
            Self::Column(_) => false,
            Self::Arithmetic(_, _, operands) | Self::Compare(_, operands) => all(&operands[..]),
            Self::Between(operands) => all(&operands[..]),
            Self::In(operand, list) => operand.is_constant() && all(list),
            Self::InSorted(operand, _) | Self::IsNull(operand) | Self::Not(operand) | Self::Assign(_, operand) => {
                operand.is_constant()
            }
            Self::And(operands) | Self::Or(operands) => all(operands),
        }
    }
}

/// OR if `decisive` is true, AND if it is false: one decisive operand settles it, or else one unknown makes it unknown.
fn connect(decisive: bool, operands: impl Iterator<Item = Result<Option<bool>>>) -> Result<Option<bool>> {
    let mut result = Some(!decisive);
    for operand in operands {
        match operand? {
            Some(truth) if truth == decisive => return Ok(Some(decisive)),
            Some(_) => {}
            None => result = None,
        }
    }
    Ok(result)
}
