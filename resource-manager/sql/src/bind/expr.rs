//! Operators, and the other forms of expression that have a syntax of their own.

use sqlparser::ast::{self, BinaryOperator as Binary, Expr as Ast, UnaryOperator as Unary};
use unanim_proto::Value;

use super::coerce::{comparable, no_operator, unify};
use super::literal::{constant, null, number};
use super::scope::{no_column, no_table};
use super::{Binder, Typed, syntax};
use crate::expr::{Comparison, Expr, Op};
use crate::parse::{name_of, types};
use crate::request::Role;
use crate::value::arithmetic::Arithmetic;
use crate::value::{Type, compare, is_null};
use crate::{Result, unsupported};

/// A shorter list is as quick to go through as to search.
const SORTED_LIST_MIN: usize = 8;

pub fn comparison(operator: &Binary) -> Option<Comparison> {
    Some(match operator {
        Binary::Eq => Comparison::EQUAL,
        Binary::NotEq => Comparison::EQUAL.negated(),
        Binary::LtEq => Comparison::AT_MOST,
        Binary::Gt => Comparison::AT_MOST.negated(),
        Binary::GtEq => Comparison::AT_LEAST,
        Binary::Lt => Comparison::AT_LEAST.negated(),
        _ => return None,
    })
}

pub fn arithmetic(operator: Arithmetic, left: Typed, right: Typed) -> Result<Typed> {
    let kinds = [left.kind, right.kind];
    let [to_left, to_right, kind] =
        operator.signature(left.kind, right.kind).ok_or_else(|| no_operator(operator, &kinds))?;
    Ok(Typed::new(Op::Arithmetic(operator, kind), [left.to(to_left)?, right.to(to_right)?], kind))
}

pub fn case(operand: Option<Typed>, arms: Vec<(Typed, Typed)>, otherwise: Typed) -> Result<Typed> {
    let (tests, mut results): (Vec<_>, Vec<_>) = arms.into_iter().unzip();
    results.push(otherwise);
    let (mut results, kind) = unify(results, "CASE")?;
    let (op, mut args) = match operand {
        Some(operand) => (Op::Switch, comparable([operand].into_iter().chain(tests).collect::<Vec<_>>())?),
        None => {
            (Op::Case, tests.into_iter().map(|it| it.stored_as(Type::Boolean, "a condition")).collect::<Result<_>>()?)
        }
    };
    let (tests, otherwise) = (args.split_off(usize::from(op == Op::Switch)), results.pop());
    args.extend(tests.into_iter().zip(results).flat_map(<[Expr; 2]>::from).chain(otherwise));
    Ok(Typed::new(op, args, kind))
}

fn negated_if(negated: bool, condition: Expr) -> Typed {
    Typed::boolean(if negated { condition.folded().negated() } else { condition })
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &Ast) -> Result<Typed> {
        let bound = self.nested(1, |binder| match expr {
            Ast::Value(value) => binder.literal(&value.value),
            Ast::Nested(inner) => binder.expr(inner),
            Ast::BinaryOp { left, op, right } => binder.binary(left, op, right),
            Ast::UnaryOp { op, expr } => binder.unary(op, expr),
            Ast::Function(function) => binder.function(function),
            Ast::Identifier(name) => binder.identifier(None, name),
            Ast::CompoundIdentifier(parts) if parts.len() == 2 => binder.identifier(Some(&parts[0]), &parts[1]),
            other => binder.predicate(other),
        })?;
        Ok(Typed { expr: bound.expr.folded(), ..bound })
    }

    pub(super) fn condition(&mut self, expr: &Ast, clause: &str) -> Result<Expr> {
        self.expr(expr)?.stored_as(Type::Boolean, format_args!("the condition of {clause}"))
    }

    pub(super) fn conditions(&mut self, expr: Option<&Ast>, clause: &str) -> Result<Vec<Expr>> {
        let conditions =
            expr.map(|expr| self.condition(expr, clause)).transpose()?.map(Expr::conjuncts).unwrap_or_default();
        // One that is never true spares the others, and their errors.
        let never = conditions.iter().any(|it| it.as_constant().is_some_and(|it| *it != Value::Boolean(true)));
        Ok(if never { vec![Expr::constant(false)] } else { conditions })
    }

    pub(super) fn all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Ast>) -> Result<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    /// The members of a row such as `(a, b)`, or else the one value.
    pub(super) fn row(&mut self, expr: &Ast) -> Result<Vec<Typed>> {
        if let Ast::Tuple(members) = expr { self.all(members) } else { self.all([expr]) }
    }

    fn identifier(&mut self, table: Option<&ast::Ident>, name: &ast::Ident) -> Result<Typed> {
        let (table, is_word, name) = (table.map(name_of), name.quote_style.is_none(), name_of(name));
        if let Some(column) = self.column(table.as_deref(), &name)? {
            return Ok(column);
        }
        if let Some(value) = self.variable_or_call(table.as_deref(), &name)? {
            return Ok(value);
        }
        match (table, &*name) {
            (None, "sysdate" | "systimestamp") if is_word => self.call(&name, Vec::new()),
            (None, "rownum" | "rowid") if is_word => Err(unsupported(name.to_uppercase())),
            (None, "default") if is_word => Err(syntax("DEFAULT is not allowed here")),
            (None, _) => Err(no_column(&name)),
            (Some(sequence), "nextval" | "currval") => self.sequence_call(&name, Some(&sequence), Vec::new()),
            (Some(table), _) => Err(no_table(&table)),
        }
    }

    fn unary(&mut self, operator: &Unary, operand: &Ast) -> Result<Typed> {
        if let (Unary::Minus, Ast::Value(literal)) = (operator, operand)
            && let ast::Value::Number(digits, false) = &literal.value
        {
            return number(&format!("-{digits}"));
        }
        // In PostgreSQL a sign binds more tightly than `^`, and in the parser less.
        if let (Unary::Minus, Ast::BinaryOp { left, op: Binary::BitwiseXor, right }) = (operator, operand)
            && self.role != Role::Procedural
        {
            let args = vec![self.nested(1, |binder| binder.unary(operator, left))?, self.expr(right)?];
            return self.call("power", args);
        }
        if *operator == Unary::Not {
            return Ok(negated_if(true, self.condition(operand, "NOT")?));
        }
        let operand = self.expr(operand)?;
        let kind = if operand.kind == Type::Unknown { Type::NUMERIC } else { operand.kind.base() };
        match operator {
            Unary::Plus | Unary::Minus if !kind.is_number() && kind != Type::Interval => {
                Err(no_operator(operator, &[kind]))
            }
            Unary::Plus => Ok(Typed { expr: operand.to(kind)?, kind }),
            Unary::Minus => Ok(Typed::new(Op::Negate(kind), [operand.to(kind)?], kind)),
            other => Err(unsupported(format_args!("the operator {other}"))),
        }
    }

    fn binary(&mut self, mut left: &Ast, operator: &Binary, right: &Ast) -> Result<Typed> {
        if let Binary::And | Binary::Or = operator {
            // A chain is one level, however long it is.
            let mut operands = vec![right];
            while let Ast::BinaryOp { left: rest, op, right } = left
                && op == operator
            {
                operands.push(right);
                left = rest;
            }
            let (op, name) = if *operator == Binary::And { (Op::And, "AND") } else { (Op::Or, "OR") };
            let operands = operands.into_iter().chain([left]).rev().map(|it| self.condition(it, name));
            return Ok(Typed::new(op, operands.collect::<Result<Vec<_>>>()?, Type::Boolean));
        }
        if let Some(comparison) = comparison(operator) {
            let (left, right) = (self.row(left)?, self.row(right)?);
            return self.compare_rows(comparison, left, right).map(Typed::boolean);
        }
        let (left, right) = (self.expr(left)?, self.expr(right)?);
        let function = match operator {
            Binary::Plus => return arithmetic(Arithmetic::Add, left, right),
            Binary::Minus => return arithmetic(Arithmetic::Subtract, left, right),
            Binary::Multiply => return arithmetic(Arithmetic::Multiply, left, right),
            Binary::Divide => return self.trimmed(arithmetic(Arithmetic::Divide, left, right)?),
            Binary::Modulo => return arithmetic(Arithmetic::Remainder, left, right),
            Binary::Spaceship => return Ok(Typed::new(Op::Same, comparable([left, right])?, Type::Boolean)),
            Binary::StringConcat => "||",
            Binary::BitwiseXor => "power",
            Binary::BitwiseAnd => "bitand",
            Binary::BitwiseOr => "bitor",
            other => return Err(unsupported(format_args!("the operator {other}"))),
        };
        self.call(function, vec![left, right])
    }

    /// Rows are ordered by their first members that differ.
    pub(super) fn compare_rows(&mut self, comparison: Comparison, left: Vec<Typed>, right: Vec<Typed>) -> Result<Expr> {
        if left.len() != right.len() || left.is_empty() {
            return Err(syntax(format!("a row of {} values is compared with one of {}", left.len(), right.len())));
        }
        let mut pairs =
            left.into_iter().zip(right).map(|pair| comparable(<[_; 2]>::from(pair))).collect::<Result<Vec<_>>>()?;
        let compare = |comparison, pair| Expr::new(Op::Compare(comparison), pair);
        if pairs.len() == 1 {
            return Ok(compare(comparison, pairs.remove(0)));
        }
        if comparison.less == comparison.greater {
            let op = if comparison.equal { Op::And } else { Op::Or };
            return Ok(Expr::new(op, pairs.into_iter().map(|pair| compare(comparison, pair)).collect::<Vec<_>>()));
        }
        let (mut alternatives, mut equal_so_far) = (Vec::new(), Vec::new());
        for (left_to_go, pair) in (0..pairs.len()).rev().zip(pairs) {
            let mut alternative = equal_so_far.iter().map(|it| self.repeat(it)).collect::<Result<Vec<_>>>()?;
            alternative
                .push(compare(Comparison { equal: comparison.equal && left_to_go == 0, ..comparison }, pair.clone()));
            alternatives.push(Expr::new(Op::And, alternative));
            equal_so_far.push(compare(Comparison::EQUAL, pair));
        }
        Ok(Expr::new(Op::Or, alternatives))
    }

    fn predicate(&mut self, expr: &Ast) -> Result<Typed> {
        let is_negated = matches!(
            expr,
            Ast::IsNotNull(_) | Ast::IsNotUnknown(_) | Ast::IsNotTrue(_) | Ast::IsNotFalse(_) | Ast::IsDistinctFrom(..)
        );
        let mut is = |operand, truth: bool| -> Result<_> {
            Ok(Expr::new(Op::Same, [self.condition(operand, "IS")?, Expr::constant(truth)]))
        };
        let (condition, negated) = match expr {
            Ast::IsTrue(it) | Ast::IsNotTrue(it) => (is(it, true)?, is_negated),
            Ast::IsFalse(it) | Ast::IsNotFalse(it) => (is(it, false)?, is_negated),
            Ast::IsNull(it) | Ast::IsNotNull(it) => (Expr::new(Op::IsNull, [self.expr(it)?.expr]), is_negated),
            Ast::IsUnknown(it) | Ast::IsNotUnknown(it) => {
                (Expr::new(Op::IsNull, [self.condition(it, "IS")?]), is_negated)
            }
            Ast::IsDistinctFrom(a, b) | Ast::IsNotDistinctFrom(a, b) => {
                (Expr::new(Op::Same, comparable(self.all([&**a, b])?)?), is_negated)
            }
            Ast::Between { expr, negated, low, high } => {
                (Expr::new(Op::Between, comparable(self.all([&**expr, low, high])?)?), *negated)
            }
            Ast::In { expr, target: ast::InTarget::List(list), negated, global: false } => {
                (self.among(expr, list)?, *negated)
            }
            Ast::In { expr, target: ast::InTarget::Subquery(query), negated, global: false } => {
                (self.any(expr, Comparison::EQUAL, query)?, *negated)
            }
            Ast::AnyOp { left, compare_op, right, .. } | Ast::AllOp { left, compare_op, right } => {
                let (Ast::Subquery(query), Some(comparison)) = (&**right, comparison(compare_op)) else {
                    return Err(unsupported("ANY or ALL of an array, or with an operator that is no comparison,"));
                };
                let is_all = matches!(expr, Ast::AllOp { .. });
                (self.any(left, if is_all { comparison.negated() } else { comparison }, query)?, is_all)
            }
            Ast::Exists { subquery, negated } => (self.exists(subquery)?, *negated),
            Ast::Like { negated, any: false, expr: text, pattern, escape_char }
            | Ast::ILike { negated, any: false, expr: text, pattern, escape_char } => {
                let escape = escape_char.as_ref().map_or(Ok(constant("\\", Type::Text)), |it| self.expr(it))?;
                let args = vec![self.expr(text)?.padded(), self.expr(pattern)?, escape];
                (self.call(if let Ast::Like { .. } = expr { "like" } else { "ilike" }, args)?.expr, *negated)
            }
            other => return self.special_form(other),
        };
        Ok(negated_if(negated, condition))
    }

    fn among(&mut self, operand: &Ast, list: &[Ast]) -> Result<Expr> {
        if let Ast::Tuple(_) = operand {
            let equals = |item| {
                let (left, right) = (self.row(operand)?, self.row(item)?);
                self.compare_rows(Comparison::EQUAL, left, right)
            };
            return Ok(Expr::new(Op::Or, list.iter().map(equals).collect::<Result<Vec<_>>>()?));
        }
        let mut args = comparable(self.all([operand].into_iter().chain(list))?)?;
        let constants = args[1..].iter().map(|item| item.as_constant().filter(|it| !is_null(it)).cloned());
        let Some(mut sorted) = constants.collect::<Option<Vec<Value>>>().filter(|it| it.len() >= SORTED_LIST_MIN)
        else {
            return Ok(Expr::new(Op::In, args));
        };
        sorted.sort_by(compare);
        args.truncate(1);
        Ok(Expr::new(Op::InSorted(sorted.into()), args))
    }

    fn special_form(&mut self, expr: &Ast) -> Result<Typed> {
        use ast::{CastKind, CeilFloorKind, DateTimeField, TrimWhereField};
        const WHOLE: CeilFloorKind = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
        let (function, args) = match expr {
            Ast::Subquery(query) => return self.scalar(query),
            Ast::Interval(interval) => return self.interval(interval),
            Ast::TypedString(it) => return self.literal(&it.value.value)?.cast(types::named(&it.data_type)?),
            Ast::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None } => {
                return self.expr(expr)?.cast(types::named(data_type)?);
            }
            Ast::Case { operand, conditions, else_result, .. } => {
                let operand = operand.as_ref().map(|it| self.expr(it)).transpose()?;
                let arms = conditions.iter().map(|arm| Ok((self.expr(&arm.condition)?, self.expr(&arm.result)?)));
                let arms = arms.collect::<Result<_>>()?;
                return case(operand, arms, else_result.as_ref().map_or(Ok(null()), |it| self.expr(it))?);
            }
            Ast::Extract { field, expr, .. } => {
                ("extract", vec![constant(field.to_string().replace('\'', ""), Type::Text), self.expr(expr)?])
            }
            Ast::Substring { expr, substring_from, substring_for, shorthand, .. } => {
                if !shorthand
                    && matches!(substring_from.as_deref(), Some(Ast::Value(it)) if matches!(it.value, ast::Value::SingleQuotedString(_)))
                {
                    return Err(unsupported("SUBSTRING by a regular expression"));
                }
                let from = substring_from.as_ref().map_or(Ok(constant(1, Type::Int)), |it| self.expr(it))?;
                let name = if *shorthand && self.role == Role::Procedural { "SUBSTR" } else { "substring" };
                (name, [vec![self.expr(expr)?, from], self.all(substring_for.as_deref())?].concat())
            }
            Ast::Trim { trim_where, trim_what, expr, trim_characters } => {
                let function = match trim_where {
                    Some(TrimWhereField::Leading) => "ltrim",
                    Some(TrimWhereField::Trailing) => "rtrim",
                    _ => "btrim",
                };
                (
                    function,
                    self.all(
                        [&**expr].into_iter().chain(trim_what.as_deref()).chain(trim_characters.iter().flatten()),
                    )?,
                )
            }
            Ast::Position { expr, r#in } => ("strpos", self.all([&**r#in, expr])?),
            Ast::Ceil { expr, field: WHOLE } => ("ceil", self.all([&**expr])?),
            Ast::Floor { expr, field: WHOLE } => ("floor", self.all([&**expr])?),
            Ast::AtTimeZone { timestamp, time_zone } => ("timezone", self.all([&**time_zone, timestamp])?),
            Ast::Collate { .. } => return Err(unsupported("COLLATE")),
            Ast::OuterJoin(_) => return Err(unsupported("the outer join operator (+)")),
            Ast::Tuple(_) => return Err(unsupported("a row outside a comparison")),
            other => return Err(unsupported(other)),
        };
        self.call(function, args)
    }
}
