//! Queries within expressions.

use std::sync::Arc;

use sqlparser::ast;

use super::coerce::comparison_type;
use super::{Binder, Bound, Typed, refuse, syntax};
use crate::Result;
use crate::expr::{ById, Comparison, Expr, Op, Register};
use crate::plan::{Logical, Subquery, SubqueryKind};
use crate::value::Type;

/// How far binding had got when a subquery began.
struct Start {
    register: Register,
    reads: usize,
    volatile_calls: usize,
    volatile_ctes: usize,
}

impl Binder<'_> {
    fn begin_subquery(&mut self, query: &ast::Query) -> Result<(Start, Bound)> {
        self.spend_joins(1)?;
        let start = Start {
            register: self.registers.len(),
            reads: self.reads.len(),
            volatile_calls: self.volatile_calls,
            volatile_ctes: self.volatile_ctes,
        };
        Ok((start, self.query(query, None)?))
    }

    fn end_subquery(
        &mut self,
        start: Start,
        kind: SubqueryKind,
        logical: Logical,
        results: Vec<Register>,
    ) -> Result<Op> {
        let mut outer: Vec<_> = self.reads.drain(start.reads..).filter(|&it| it < start.register).collect();
        outer.sort_unstable();
        outer.dedup();
        self.reads.extend(&outer);
        let reruns = !outer.is_empty() && self.volatile_ctes > start.volatile_ctes;
        refuse(&[(reruns, "a correlated subquery of a WITH query that draws from a sequence or is random")])?;
        let (number, is_volatile) = (self.subqueries.len() + 1, self.volatile_calls > start.volatile_calls);
        let subquery =
            Arc::new(Subquery { number, kind, plan: self.plan(&logical), logical, results, outer, is_volatile });
        self.subqueries.push(subquery.clone());
        Ok(Op::Subquery(ById(subquery)))
    }

    pub(super) fn scalar(&mut self, query: &ast::Query) -> Result<Typed> {
        let (start, bound) = self.begin_subquery(query)?;
        let [field] = &bound.fields[..] else { return Err(syntax("this subquery must have one column")) };
        let kind = field.kind.settled();
        let (logical, results) = self.in_registers(bound, &[kind])?;
        Ok(Typed::new(self.end_subquery(start, SubqueryKind::Scalar, logical, results)?, [], kind))
    }

    pub(super) fn exists(&mut self, query: &ast::Query) -> Result<Expr> {
        let (start, bound) = self.begin_subquery(query)?;
        Ok(Expr::new(self.end_subquery(start, SubqueryKind::Exists, bound.logical, Vec::new())?, []))
    }

    pub(super) fn any(&mut self, operand: &ast::Expr, comparison: Comparison, query: &ast::Query) -> Result<Expr> {
        let given = self.row(operand)?;
        let (start, bound) = self.begin_subquery(query)?;
        if given.len() != bound.fields.len() {
            return Err(syntax(format!("the subquery has {} columns, and needs {}", bound.fields.len(), given.len())));
        }
        let common = |(arg, field): (&Typed, &crate::plan::Field)| comparison_type(&[arg.kind, field.kind]);
        let kinds = given.iter().zip(&bound.fields).map(common).collect::<Result<Vec<_>>>()?;
        let kinds: Vec<_> = kinds.into_iter().map(|kind| if kind.is_integer() { Type::BigInt } else { kind }).collect();
        let args = given.into_iter().zip(&kinds).map(|(arg, &kind)| arg.to(kind)).collect::<Result<Vec<_>>>()?;
        let (logical, results) = self.in_registers(bound, &kinds)?;

        let operands = kinds.iter().map(|_| self.register("operand".to_owned())).collect::<Result<Vec<_>>>()?;
        let row = |registers: &[Register]| {
            registers.iter().zip(&kinds).map(|(&it, &kind)| Typed { expr: Expr::column(it), kind }).collect()
        };
        let test = self.compare_rows(comparison, row(&operands), row(&results))?;
        let kind = SubqueryKind::Any { operands, test, is_equality: comparison == Comparison::EQUAL };
        Ok(Expr::new(self.end_subquery(start, kind, logical, results)?, args))
    }
}
