//! Puts in the casts that make types agree.

use unanim_proto::{Error, SqlState};

use super::Binder;
use crate::Result;
use crate::catalog::Column;
use crate::expr::{Expr, Op};
use crate::value::cast::cast;
use crate::value::{Conversion, Type};

#[derive(Debug, Clone)]
pub struct Typed {
    pub expr: Expr,
    pub kind: Type,
}

impl Typed {
    pub fn new(op: Op, args: impl Into<Vec<Expr>>, kind: Type) -> Self {
        Self { expr: Expr::new(op, args), kind }
    }

    pub fn boolean(expr: Expr) -> Self {
        Self { expr, kind: Type::Boolean }
    }

    /// For a conversion that is known to exist.
    pub fn to(self, to: Type) -> Result<Expr> {
        self.converted(to, false)
    }

    fn converted(self, to: Type, explicit: bool) -> Result<Expr> {
        if self.kind.is_within(to) {
            return Ok(self.expr);
        }
        // A quoted literal that is no value of its type is a mistake even if no row gets to it.
        match self.expr.as_constant().map(|value| cast(value.clone(), to, explicit)) {
            Some(folded) if folded.is_ok() || self.kind == Type::Unknown => folded.map(Expr::constant),
            _ => Ok(Expr::new(Op::Cast { to, explicit }, [self.expr])),
        }
    }

    pub fn cast(self, to: Type) -> Result<Self> {
        if self.kind.conversion_to(to).is_none() {
            return Err(Error::new(SqlState::CANNOT_CAST, format!("{} cannot be cast to {to}", self.kind)));
        }
        Ok(Self { expr: self.converted(to, true)?, kind: to })
    }

    /// For a place, called `what`, that holds a value of one type.
    pub fn stored_as(self, to: Type, what: impl std::fmt::Display) -> Result<Expr> {
        if self.kind.conversion_to(to).is_none_or(|needed| needed > Conversion::Assignment) {
            return Err(Error::new(SqlState::TYPE_MISMATCH, format!("{what} must be of type {to}, not {}", self.kind)));
        }
        self.to(to)
    }

    /// With the trailing blanks of a CHAR.
    pub fn padded(self) -> Self {
        if let Type::Char(Some(_)) = self.kind { Self::new(Op::Pad(self.kind), [self.expr], Type::Text) } else { self }
    }
}

pub fn no_operator(operator: impl std::fmt::Display, kinds: &[Type]) -> Error {
    let kinds: Vec<_> = kinds.iter().map(Type::to_string).collect();
    Error::new(SqlState::UNDEFINED_OPERATOR, format!("there is no {operator} for ({})", kinds.join(", ")))
}

/// The type that the alternatives of `what` come to.
pub fn common_type(kinds: impl IntoIterator<Item = Type>, what: &str) -> Result<Type> {
    kinds.into_iter().try_fold(Type::Unknown, |common, kind| {
        let mismatch = || Error::new(SqlState::TYPE_MISMATCH, format!("{what} cannot mix {common} and {kind}"));
        if common == Type::Unknown { Ok(kind) } else { common.common(kind).ok_or_else(mismatch) }
    })
}

/// Casts alternatives to one type.
pub fn unify(values: Vec<Typed>, what: &str) -> Result<(Vec<Expr>, Type)> {
    let kind = common_type(values.iter().map(|it| it.kind), what)?;
    let kind = if values.iter().all(|it| it.kind == kind) { kind } else { kind.base() }.settled();
    Ok((values.into_iter().map(|it| it.to(kind)).collect::<Result<_>>()?, kind))
}

pub fn comparison_type(kinds: &[Type]) -> Result<Type> {
    let common =
        |common: Type, &kind| common.for_operator(kind).ok_or_else(|| no_operator("comparison", &[common, kind]));
    Ok(kinds[1..].iter().try_fold(kinds[0], common)?.settled())
}

/// Casts values to the type in which they are compared.
pub fn comparable(values: impl Into<Vec<Typed>>) -> Result<Vec<Expr>> {
    let values = values.into();
    let kind = comparison_type(&values.iter().map(|it| it.kind).collect::<Vec<_>>())?;
    // An integer of any width compares with any other as it is.
    let kind = if kind.is_integer() { Type::BigInt } else { kind };
    values.into_iter().map(|it| it.to(kind)).collect()
}

impl Binder<'_> {
    pub(super) fn assign(&self, value: Typed, column: &Column) -> Result<Expr> {
        value.stored_as(column.kind, format_args!("column {:?}", column.name))
    }
}
