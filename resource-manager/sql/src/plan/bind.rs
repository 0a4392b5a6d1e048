//! Resolves the names and types in expressions.
//!
//! As in PostgreSQL, NULL, a quoted literal and a parameter have no type of their own, and take the one that their
//! place asks for.

use sqlparser::ast::{self, BinaryOperator as Binary, UnaryOperator as Unary};
use unanim_proto::{Error, SqlState, Value};

use super::refuse;
use crate::catalog::{Column, Definition};
use crate::expr::{Arithmetic, Comparison, Expr};
use crate::parse::{name_of, simple_name, too_deep};
use crate::types::Type;
use crate::{Result, unsupported};

/// Evaluation recurses this deep. A chain of AND or OR counts once.
const DEPTH_MAX: usize = 500;
const PARAMETERS_MAX: usize = 65_535;

/// One use of a parameter.
#[derive(Debug)]
pub struct Slot {
    /// 0 for `$1`.
    pub index: usize,
    pub kind: Option<Type>,
}

#[derive(Debug)]
pub enum Aggregate {
    Count(Expr),
    Sum(Expr),
    Min(Expr),
    Max(Expr),
}

struct Typed(Expr, Option<Type>);

#[derive(Default)]
pub struct Binder<'a> {
    /// The table whose columns may be named, and what it is called here.
    pub table: Option<(&'a Definition, String)>,
    pub slots: Vec<Slot>,
    /// Present where aggregates are allowed. Each binds as a column of the one row that they make together.
    pub aggregates: Option<Vec<Aggregate>>,
    /// A column that was named outside any aggregate, in a place that allows them.
    pub bare_column: Option<String>,
    depth: usize,
}

impl<'a> Binder<'a> {
    pub fn over(table: &'a Definition, alias: &str) -> Self {
        Self { table: Some((table, alias.to_owned())), ..Self::default() }
    }

    /// Binds an expression of any type.
    pub fn value(&mut self, expr: &ast::Expr) -> Result<Expr> {
        Ok(self.bind(expr)?.0)
    }

    /// Binds an expression that `place` needs to be of one type.
    pub fn value_of(&mut self, kind: Type, place: &str, expr: &ast::Expr) -> Result<Expr> {
        match self.bind(expr)? {
            Typed(_, Some(found)) if found.widened() != kind.widened() => Err(mismatch(place, kind, found)),
            typed => self.settle(typed, kind),
        }
    }

    /// Binds what is stored in a column.
    pub fn assigned_to(&mut self, column: &Column, expr: &ast::Expr) -> Result<Expr> {
        if let ast::Expr::Identifier(word) = expr
            && word.quote_style.is_none()
            && word.value.eq_ignore_ascii_case("DEFAULT")
        {
            return Ok(Expr::Literal(Value::Null));
        }
        match self.bind(expr)? {
            Typed(expr, Some(found)) if found != column.kind => {
                if column.kind != Type::Text && found.widened() != column.kind.widened() {
                    return Err(mismatch(&format!("column {:?}", column.name), column.kind, found));
                }
                Ok(Expr::Assign(column.kind, Box::new(expr)))
            }
            typed => self.settle(typed, column.kind),
        }
    }

    /// Gives a type to an expression that has none.
    fn settle(&mut self, typed: Typed, kind: Type) -> Result<Expr> {
        Ok(match typed {
            Typed(Expr::Literal(value), None) => Expr::Literal(kind.accept(value)?),
            Typed(Expr::Parameter(slot), None) => {
                self.slots[slot].kind = Some(kind);
                Expr::Parameter(slot)
            }
            Typed(expr, _) => expr,
        })
    }

    fn bind(&mut self, expr: &ast::Expr) -> Result<Typed> {
        if self.depth == DEPTH_MAX {
            return Err(too_deep());
        }
        self.depth += 1;
        let typed = match expr {
            ast::Expr::Nested(inner) => self.bind(inner),
            ast::Expr::Value(literal) => self.literal(&literal.value),
            ast::Expr::Identifier(name) => self.column(None, name),
            ast::Expr::CompoundIdentifier(parts) if parts.len() == 2 => self.column(Some(&parts[0]), &parts[1]),
            ast::Expr::UnaryOp { op, expr } => self.unary(op, expr),
            ast::Expr::BinaryOp { op: op @ (Binary::And | Binary::Or), .. } => self.connective(op, expr),
            ast::Expr::BinaryOp { left, op, right } => self.binary(left, op, right),
            ast::Expr::IsNull(operand) => self.is_null(operand, false),
            ast::Expr::IsNotNull(operand) => self.is_null(operand, true),
            ast::Expr::Between { expr, negated, low, high } => self.between([expr, low, high], *negated),
            ast::Expr::In { expr, target: ast::InTarget::List(list), negated, global: false } => {
                self.in_list(expr, list, *negated)
            }
            ast::Expr::Function(function) => self.aggregate(function),
            other => Err(unsupported(format_args!("the expression {other}"))),
        };
        self.depth -= 1;
        typed
    }

    fn literal(&mut self, literal: &ast::Value) -> Result<Typed> {
        let untyped = |value| Ok(Typed(Expr::Literal(value), None));
        match literal {
            ast::Value::Null => untyped(Value::Null),
            ast::Value::Boolean(boolean) => Ok(Typed(Expr::Literal(Value::Boolean(*boolean)), Some(Type::Boolean))),
            ast::Value::Number(digits, false) => integer(digits),
            ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => untyped(text.into()),
            ast::Value::DollarQuotedString(text) => untyped(Value::from(&text.value)),
            ast::Value::Placeholder(name) if name.starts_with('$') => {
                let number = name[1..].parse::<usize>().ok().filter(|number| (1..=PARAMETERS_MAX).contains(number));
                let number = number.ok_or_else(|| {
                    Error::new(SqlState::UNDEFINED_PARAMETER, format!("{name} is not one of $1 to ${PARAMETERS_MAX}"))
                })?;
                self.slots.push(Slot { index: number - 1, kind: None });
                Ok(Typed(Expr::Parameter(self.slots.len() - 1), None))
            }
            other => Err(unsupported(format_args!("the literal {other}"))),
        }
    }

    /// The table that `qualifier` names, or with none the only one.
    pub fn table(&self, qualifier: Option<&str>) -> Result<Option<&'a Definition>> {
        match (&self.table, qualifier) {
            (table, Some(name)) if table.as_ref().is_none_or(|(_, alias)| alias != name) => {
                Err(Error::new(SqlState::UNDEFINED_TABLE, format!("table {name:?} is not part of the statement")))
            }
            (table, _) => Ok(table.as_ref().map(|&(table, _)| table)),
        }
    }

    fn column(&mut self, qualifier: Option<&ast::Ident>, name: &ast::Ident) -> Result<Typed> {
        let name = name_of(name);
        let Some(table) = self.table(qualifier.map(name_of).as_deref())? else {
            return Err(Error::new(SqlState::UNDEFINED_COLUMN, format!("column {name:?} does not exist")));
        };
        let index = table.column(&name)?;
        if self.aggregates.is_some() {
            self.bare_column.get_or_insert(name);
        }
        Ok(Typed(Expr::Column(index), Some(table.columns[index].kind)))
    }

    fn unary(&mut self, operator: &Unary, operand: &ast::Expr) -> Result<Typed> {
        let zero = || Typed(Expr::Literal(Value::Integer(0)), Some(Type::Int));
        match (operator, operand) {
            (Unary::Not, _) => Ok(condition(self.value_of(Type::Boolean, "the operand of NOT", operand)?, true)),
            // The least integer has no positive counterpart to negate.
            (Unary::Minus, ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, false), .. })) => {
                integer(&format!("-{digits}"))
            }
            (Unary::Minus, _) => self.bind(operand).and_then(|it| self.arithmetic(Arithmetic::Subtract, zero(), it)),
            (Unary::Plus, _) => self.bind(operand).and_then(|it| self.arithmetic(Arithmetic::Add, zero(), it)),
            _ => Err(unsupported(format_args!("the operator {operator}"))),
        }
    }

    /// Flattens a chain without recursing, since generated SQL has long ones.
    fn connective(&mut self, operator: &Binary, mut chain: &ast::Expr) -> Result<Typed> {
        let mut operands = Vec::new();
        while let ast::Expr::BinaryOp { left, op, right } = chain
            && op == operator
        {
            operands.push(&**right);
            chain = left;
        }
        operands.push(chain);
        let bound = operands.into_iter().rev().map(|it| self.value_of(Type::Boolean, "an operand of AND or OR", it));
        let bound = bound.collect::<Result<_>>()?;
        Ok(condition(if *operator == Binary::And { Expr::And(bound) } else { Expr::Or(bound) }, false))
    }

    fn binary(&mut self, left: &ast::Expr, operator: &Binary, right: &ast::Expr) -> Result<Typed> {
        let arithmetic = match operator {
            Binary::Plus => Arithmetic::Add,
            Binary::Minus => Arithmetic::Subtract,
            Binary::Multiply => Arithmetic::Multiply,
            Binary::Divide => Arithmetic::Divide,
            Binary::Modulo => Arithmetic::Remainder,
            Binary::Eq | Binary::NotEq | Binary::Lt | Binary::LtEq | Binary::Gt | Binary::GtEq => {
                let comparison = Comparison {
                    less: matches!(operator, Binary::Lt | Binary::LtEq | Binary::NotEq),
                    equal: matches!(operator, Binary::Eq | Binary::LtEq | Binary::GtEq),
                    greater: matches!(operator, Binary::Gt | Binary::GtEq | Binary::NotEq),
                };
                return Ok(condition(Expr::Compare(comparison, boxed(self.comparable([left, right])?)), false));
            }
            _ => return Err(unsupported(format_args!("the operator {operator}"))),
        };
        let (left, right) = (self.bind(left)?, self.bind(right)?);
        self.arithmetic(arithmetic, left, right)
    }

    fn arithmetic(&mut self, operator: Arithmetic, left: Typed, right: Typed) -> Result<Typed> {
        if let Some(found) = left.1.into_iter().chain(right.1).find(|kind| !kind.is_integer()) {
            return Err(Error::new(SqlState::UNDEFINED_OPERATOR, format!("arithmetic needs integers, not {found}")));
        }
        let kind = if (left.1, right.1) == (Some(Type::Int), Some(Type::Int)) { Type::Int } else { Type::BigInt };
        let operands = [self.settle(left, kind)?, self.settle(right, kind)?];
        Ok(Typed(Expr::Arithmetic(operator, kind, Box::new(operands)), Some(kind)))
    }

    /// Binds operands that are compared with each other, as one type. Parameters alone keep theirs.
    fn comparable<'e>(&mut self, operands: impl IntoIterator<Item = &'e ast::Expr>) -> Result<Vec<Expr>> {
        let operands = operands.into_iter().map(|operand| self.bind(operand)).collect::<Result<Vec<_>>>()?;
        let mut kinds = operands.iter().filter_map(|typed| typed.1);
        let first = kinds.next();
        if let Some((first, other)) = first.zip(kinds.find(|other| Some(other.widened()) != first.map(Type::widened))) {
            return Err(Error::new(SqlState::UNDEFINED_OPERATOR, format!("{first} cannot be compared with {other}")));
        }
        let has_text = || operands.iter().any(|typed| matches!(typed.0, Expr::Literal(Value::Text(_))));
        let kind = first.map(Type::widened).or_else(|| has_text().then_some(Type::Text));
        let settle = |typed: Typed| if let Some(kind) = kind { self.settle(typed, kind) } else { Ok(typed.0) };
        operands.into_iter().map(settle).collect()
    }

    fn is_null(&mut self, operand: &ast::Expr, negated: bool) -> Result<Typed> {
        Ok(condition(Expr::IsNull(Box::new(self.value(operand)?)), negated))
    }

    fn between(&mut self, operands: [&ast::Expr; 3], negated: bool) -> Result<Typed> {
        Ok(condition(Expr::Between(boxed(self.comparable(operands)?)), negated))
    }

    fn in_list(&mut self, operand: &ast::Expr, list: &[ast::Expr], negated: bool) -> Result<Typed> {
        let mut list = self.comparable([operand].into_iter().chain(list))?;
        let operand = Box::new(list.remove(0));
        let literals = list.iter().map(|item| if let Expr::Literal(value) = item { Some(value.clone()) } else { None });
        let test = match literals.collect::<Option<Vec<_>>>() {
            Some(mut values) => {
                values.sort();
                Expr::InSorted(operand, values)
            }
            None => Expr::In(operand, list),
        };
        Ok(condition(test, negated))
    }

    fn aggregate(&mut self, function: &ast::Function) -> Result<Typed> {
        let name = simple_name(&function.name)?;
        let ("count" | "sum" | "min" | "max", ast::FunctionArguments::List(list)) = (name.as_str(), &function.args)
        else {
            return Err(unsupported(format_args!("the function {name}")));
        };
        refuse(&[
            (function.over.is_some(), "OVER"),
            (function.filter.is_some(), "FILTER"),
            (!function.within_group.is_empty(), "WITHIN GROUP"),
            (list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct), "DISTINCT in an aggregate"),
            (function.null_treatment.is_some() || !list.clauses.is_empty(), "a clause in an aggregate"),
            (function.parameters != ast::FunctionArguments::None, "a second argument list"),
        ])?;
        // Taken away while the argument is bound, so that aggregates do not nest.
        let Some(mut aggregates) = self.aggregates.take() else {
            return Err(Error::new(SqlState::GROUPING, format!("the aggregate {name} is not allowed here")));
        };
        let argument = match &list.args[..] {
            [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(argument))] => self.bind(argument)?,
            [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)] if name == "count" => {
                Typed(Expr::Literal(Value::Boolean(true)), None)
            }
            _ => return Err(Error::new(SqlState::UNDEFINED_OPERATOR, format!("{name} takes one argument"))),
        };
        let kind = argument.1.unwrap_or(if name == "sum" { Type::BigInt } else { Type::Text });
        let (aggregate, kind) = match name.as_str() {
            "count" => (Aggregate::Count(argument.0), Type::BigInt),
            "min" => (Aggregate::Min(self.settle(argument, kind)?), kind),
            "max" => (Aggregate::Max(self.settle(argument, kind)?), kind),
            _ if kind.is_integer() => (Aggregate::Sum(self.settle(argument, kind)?), Type::BigInt),
            _ => return Err(Error::new(SqlState::UNDEFINED_OPERATOR, format!("sum needs integers, not {kind}"))),
        };
        let column = Expr::Column(aggregates.len());
        aggregates.push(aggregate);
        self.aggregates = Some(aggregates);
        Ok(Typed(column, Some(kind)))
    }
}

fn integer(digits: &str) -> Result<Typed> {
    if digits.contains(['.', 'e', 'E']) {
        return Err(unsupported(format_args!("the fractional number {digits}")));
    }
    let value = Type::BigInt.accept(digits.replace('_', "").into())?;
    let kind = if Type::Int.accept(value.clone()).is_ok() { Type::Int } else { Type::BigInt };
    Ok(Typed(Expr::Literal(value), Some(kind)))
}

fn condition(test: Expr, negated: bool) -> Typed {
    Typed(if negated { Expr::Not(Box::new(test)) } else { test }, Some(Type::Boolean))
}

fn boxed<const N: usize>(operands: Vec<Expr>) -> Box<[Expr; N]> {
    operands.try_into().expect("each operand is bound to one expression")
}

fn mismatch(place: &str, wanted: Type, found: Type) -> Error {
    Error::new(SqlState::TYPE_MISMATCH, format!("{place} must be {wanted}, not {found}"))
}
