//! Whole queries: set operations and VALUES, and the clauses that follow them.

use std::time::Duration;

use sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier};
use unanim_engine::Purpose;

use super::coerce::common_type;
use super::expr::arithmetic;
use super::literal::constant;
use super::scope::Visible;
use super::{Binder, Bound, QUERY_DEPTH, Typed, refuse, syntax};
use crate::expr::{Comparison, Expr, Op, Register};
use crate::functions::aggregate::Aggregate;
use crate::parse::simple_name;
use crate::plan::{Call, Field, Grouping, Logical, Operator, Paging, WaitClause};
use crate::value::Type;
use crate::value::arithmetic::Arithmetic;
use crate::{Result, unsupported};

/// `FOR UPDATE` or `FOR SHARE`.
#[derive(Clone)]
pub struct LockRequest {
    pub purpose: Purpose,
    pub wait: WaitClause,
    pub of: Option<String>,
}

/// The clauses that follow a query's body.
#[derive(Default)]
pub struct Tail<'q> {
    pub order: &'q [ast::OrderByExpr],
    pub page: Paging,
    pub locks: Vec<LockRequest>,
}

impl Binder<'_> {
    /// `lock` comes from a query around it.
    pub(super) fn query(&mut self, query: &ast::Query, lock: Option<LockRequest>) -> Result<Bound> {
        refuse(&[
            (query.for_clause.is_some() || query.format_clause.is_some(), "choosing an output format"),
            (query.settings.is_some(), "SETTINGS"),
            (!query.pipe_operators.is_empty(), "a pipe operator"),
        ])?;
        self.nested(QUERY_DEPTH, |binder| {
            let outer_ctes = binder.ctes.len();
            binder.with(query.with.as_ref())?;
            let order = match &query.order_by {
                None => &[][..],
                Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(items), interpolate: None }) => items,
                Some(other) => return Err(unsupported(other)),
            };
            let locks =
                query.locks.iter().map(|it| binder.lock_request(it)).chain(lock.map(Ok)).collect::<Result<_>>()?;
            let tail = Tail { order, locks, page: binder.within(Vec::new(), |binder| binder.paging(query))?.0 };
            let bound = binder.body(&query.body, tail);
            binder.ctes.truncate(outer_ctes);
            bound
        })
    }

    pub(super) fn body(&mut self, body: &SetExpr, tail: Tail) -> Result<Bound> {
        let bound = match body {
            SetExpr::Select(select) => return self.select(select, tail),
            SetExpr::Query(inner) if tail.locks.len() < 2 => self.query(inner, tail.locks.first().cloned())?,
            _ if !tail.locks.is_empty() => return Err(unsupported("locking the rows of a set operation or of VALUES")),
            SetExpr::Values(values) => self.values(values)?,
            SetExpr::SetOperation { .. } => self.set_operations(body)?,
            SetExpr::Table(_) => return Err(unsupported("TABLE as a query")),
            _ => return Err(unsupported("a write within a query")),
        };
        if tail.order.is_empty() && tail.page.limit.is_none() && tail.page.offset.is_none() {
            return Ok(bound);
        }
        let Bound { logical, fields } = self.as_relation(bound)?;
        let sort = |binder: &mut Self| binder.sort_keys(tail.order, &fields);
        let (order, _) = self.within(Visible::all_of(None, fields.clone()), sort)?;
        let mut bound = Bound { logical, fields };
        let keys = self.sort_registers(&mut bound, order, true)?;
        Ok(bound.sorted(keys, &tail.page, true).paged(tail.page))
    }

    fn lock_request(&self, clause: &ast::LockClause) -> Result<LockRequest> {
        let wait = match (&clause.nonblock, self.wait) {
            (None, wait) => wait.map_or(WaitClause::None, WaitClause::For),
            (Some(ast::NonBlock::Nowait), None) => WaitClause::For(Duration::ZERO),
            (Some(ast::NonBlock::SkipLocked), None) => WaitClause::SkipLocked,
            (Some(other), Some(_)) => return Err(syntax(format!("WAIT and {other} exclude each other"))),
        };
        let purpose = if clause.lock_type == ast::LockType::Update { Purpose::ForUpdate } else { Purpose::ForShare };
        Ok(LockRequest { purpose, wait, of: clause.of.as_ref().map(simple_name).transpose()? })
    }

    pub(super) fn count(&mut self, count: Option<&ast::Expr>) -> Result<Option<Expr>> {
        count.map(|count| self.expr(count)?.stored_as(Type::BigInt, "LIMIT or OFFSET")).transpose()
    }

    fn paging(&mut self, query: &ast::Query) -> Result<Paging> {
        let (offset, limit) = match &query.limit_clause {
            None => (None, None),
            Some(ast::LimitClause::OffsetCommaLimit { offset, limit }) => (Some(offset), Some(limit)),
            Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) => {
                refuse(&[(!limit_by.is_empty(), "LIMIT BY")])?;
                (offset.as_ref().map(|offset| &offset.value), limit.as_ref())
            }
        };
        let mut page = Paging { offset: self.count(offset)?, limit: self.count(limit)? };
        if let Some(fetch) = &query.fetch {
            refuse(&[(fetch.with_ties, "WITH TIES"), (fetch.percent, "PERCENT")])?;
            if page.limit.replace(self.count(fetch.quantity.as_ref())?.unwrap_or(Expr::constant(1))).is_some() {
                return Err(syntax("LIMIT and FETCH exclude each other"));
            }
        }
        Ok(page)
    }

    /// Has each field, as the type given for it, in a register that the query itself fills.
    pub(super) fn in_registers(&mut self, bound: Bound, kinds: &[Type]) -> Result<(Logical, Vec<Register>)> {
        let (own, mut computed, mut registers) = (bound.logical.outputs(), Vec::new(), Vec::new());
        for (Field { name, kind, value }, &to) in bound.fields.into_iter().zip(kinds) {
            let value = Typed { expr: value, kind }.to(to)?;
            registers.push(self.register_for(value, name, &own, &mut computed)?);
        }
        Ok((bound.logical.project(computed), registers))
    }

    /// The register that holds a value: one of `own` if it is just that, or else a new one, added to `computed`.
    pub(super) fn register_for(
        &mut self,
        value: Expr,
        label: String,
        own: &[Register],
        computed: &mut Vec<(Register, Expr)>,
    ) -> Result<Register> {
        if let Some(register) = value.as_column().filter(|it| own.binary_search(it).is_ok()) {
            return Ok(register);
        }
        let register = self.register(label)?;
        self.read(register);
        computed.push((register, value));
        Ok(register)
    }

    /// For a FROM clause, where a column that nothing reads need not be computed.
    pub(super) fn as_table(&mut self, bound: Bound) -> Result<Bound> {
        let first = self.registers.len();
        let is_needed: Vec<_> = bound.fields.iter().map(|field| field.value.is_volatile()).collect();
        let bound = self.as_relation(bound)?;
        for (field, is_needed) in bound.fields.iter().zip(is_needed) {
            if let Some(computed) = field.value.as_column().filter(|&it| it >= first) {
                self.registers[computed].is_read = is_needed;
            }
        }
        Ok(bound)
    }

    /// For another query to read from.
    pub(super) fn as_relation(&mut self, bound: Bound) -> Result<Bound> {
        let (names, kinds): (Vec<_>, Vec<_>) =
            bound.fields.iter().map(|it| (it.name.clone(), it.kind.settled())).unzip();
        let (logical, registers) = self.in_registers(bound, &kinds)?;
        Ok(Bound { logical, fields: fields(names, &kinds, &registers) })
    }

    pub(super) fn fresh_registers<'n>(
        &mut self,
        labels: impl IntoIterator<Item = &'n String>,
    ) -> Result<Vec<Register>> {
        let registers = labels.into_iter().map(|label| self.register(label.clone())).collect::<Result<Vec<_>>>()?;
        registers.iter().for_each(|&register| drop(self.read(register)));
        Ok(registers)
    }

    fn values(&mut self, values: &ast::Values) -> Result<Bound> {
        let rows = values.rows.iter().map(|row| Ok(self.within(Vec::new(), |binder| binder.all(&row.content))?.0));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let width = rows.first().map_or(0, Vec::len);
        if width == 0 || rows.iter().any(|row| row.len() != width) {
            return Err(syntax("the rows of VALUES must have the same number of values, and at least one"));
        }
        let kind = |at: usize| Ok(common_type(rows.iter().map(|row| row[at].kind), "VALUES")?.base().settled());
        let kinds = (0..width).map(kind).collect::<Result<Vec<_>>>()?;
        let rows = rows.into_iter().map(|row| row.into_iter().zip(&kinds).map(|(it, &kind)| it.to(kind)).collect());
        let names: Vec<_> = (1..=width).map(|number| format!("column{number}")).collect();
        let registers = self.fresh_registers(&names)?;
        let fields = fields(names, &kinds, &registers);
        Ok(Bound { logical: Logical::leaf(Operator::Values(registers, rows.collect::<Result<_>>()?)), fields })
    }

    /// A run of like unions is one operation, however long it is.
    fn set_operations(&mut self, mut left: &SetExpr) -> Result<Bound> {
        let mut chain = Vec::new();
        while let SetExpr::SetOperation { left: rest, op, set_quantifier, right } = left {
            chain.push((*op, keeps_all(*set_quantifier)?, &**right));
            left = rest;
        }
        chain.reverse();
        let arm = |binder: &mut Self, body| binder.nested(QUERY_DEPTH, |binder| binder.body(body, Tail::default()));
        let mut result = arm(self, left)?;
        for run in chain.chunk_by(|a, b| a.0 == SetOperator::Union && (a.0, a.1) == (b.0, b.1)) {
            self.spend_joins(if run[0].0 == SetOperator::Union { 2 } else { 4 })?;
            let rest = run.iter().map(|(.., body)| arm(self, body)).collect::<Result<Vec<_>>>()?;
            result = self.combine(run[0].0, run[0].1, [result].into_iter().chain(rest).collect())?;
        }
        Ok(result)
    }

    pub(super) fn combine(&mut self, operator: SetOperator, keeps_all: bool, mut arms: Vec<Bound>) -> Result<Bound> {
        let (what, width) = (operator.to_string(), arms[0].fields.len());
        if arms.iter().any(|arm| arm.fields.len() != width) {
            return Err(syntax(format!("the queries of {what} must have the same number of columns")));
        }
        if operator != SetOperator::Union {
            for (arm, is_left) in arms.iter_mut().zip([true, false]) {
                arm.fields.push(Field {
                    name: "is_left".to_owned(),
                    kind: Type::Boolean,
                    value: Expr::constant(is_left),
                });
            }
        }
        let kind = |at: usize| {
            let kind = common_type(arms.iter().map(|arm| arm.fields[at].kind), &what)?;
            Ok(if arms.iter().all(|arm| arm.fields[at].kind == kind) { kind } else { kind.base() }.settled())
        };
        let kinds = (0..arms[0].fields.len()).map(kind).collect::<Result<Vec<_>>>()?;
        let names: Vec<_> = arms[0].fields.iter().map(|field| field.name.clone()).collect();
        let (inputs, from) =
            arms.into_iter().map(|arm| self.in_registers(arm, &kinds)).collect::<Result<(Vec<_>, Vec<_>)>>()?;
        let mut registers = self.fresh_registers(&names)?;
        let all = Logical::Apply(Operator::Append(registers.clone(), from).into(), inputs);
        let logical = match registers.split_off(width).pop() {
            Some(is_left) => {
                self.count_sides(all, &registers, is_left, operator == SetOperator::Intersect, keeps_all)?
            }
            None if keeps_all => all,
            None => all.distinct(registers.clone()),
        };
        Ok(Bound { logical, fields: fields(names, &kinds, &registers) })
    }

    /// INTERSECT and EXCEPT: groups the rows of both sides, and decides by how often each side has the row.
    fn count_sides(
        &mut self,
        all: Logical,
        keys: &[Register],
        is_left: Register,
        intersects: bool,
        keeps_all: bool,
    ) -> Result<Logical> {
        let counts = self.fresh_registers(&["left".to_owned(), "right".to_owned()])?;
        let count = |filter| {
            let args = vec![Expr::constant(true)];
            Call {
                aggregate: Aggregate::Count,
                kind: Type::BigInt,
                args,
                distinct: false,
                filter: Some(filter),
                order: Vec::new(),
            }
        };
        let calls =
            vec![(counts[0], count(Expr::column(is_left))), (counts[1], count(Expr::column(is_left).negated()))];
        let counted = all.then(Operator::Aggregate(Grouping { keys: keys.to_vec(), carried: keys.to_vec(), calls }));
        let [left, right] = [0, 1].map(|side| Typed { expr: Expr::column(counts[side]), kind: Type::BigInt });
        let is_zero =
            |count: Typed| Expr::new(Op::Compare(Comparison::EQUAL), [count.expr, constant(0, Type::Int).expr]);
        Ok(match (keeps_all, intersects) {
            (true, true) => counted.then(Operator::Repeat(self.call("least", vec![left, right])?.expr)),
            (true, false) => counted.then(Operator::Repeat(arithmetic(Arithmetic::Subtract, left, right)?.expr)),
            (false, true) => counted.filter(vec![is_zero(left).negated(), is_zero(right).negated()]),
            (false, false) => counted.filter(vec![is_zero(right)]),
        })
    }
}

pub fn keeps_all(quantifier: SetQuantifier) -> Result<bool> {
    match quantifier {
        SetQuantifier::All => Ok(true),
        SetQuantifier::Distinct | SetQuantifier::None => Ok(false),
        other => Err(unsupported(other)),
    }
}

pub fn fields(names: Vec<String>, kinds: &[Type], registers: &[Register]) -> Vec<Field> {
    let columns = names.into_iter().zip(kinds).zip(registers);
    columns.map(|((name, &kind), &register)| Field { name, kind, value: Expr::column(register) }).collect()
}
