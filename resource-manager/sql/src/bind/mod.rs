//! From a syntax tree to a logical one: resolves names against the catalog, and gives every expression its type.
//!
//! A clause that was parsed is honoured or refused, never ignored.

mod call;
mod change;
mod coerce;
mod expr;
mod from;
mod insert;
mod instead;
mod literal;
mod query;
mod routine;
mod scope;
mod select;
mod subquery;
mod target;
mod with;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use sqlparser::ast;
use unanim_engine::{Mode, Purpose, TableId};
use unanim_proto::{Error, SqlState};

pub use self::coerce::Typed;

use self::scope::Scope;
use self::with::Cte;
use crate::catalog::{Check, Event, Relation, Schema, Table, View, ViewSource};
use crate::expr::{Expr, Register};
use crate::parse::{self, Tree, too_deep};
use crate::plan::{Action, Field, Logical, Origin, Plan, Planner, Query, Subquery, Use, WaitClause};
use crate::request::Role;
use crate::value::Type;
use crate::{Result, unsupported};

/// How deep expressions may nest. A query within another counts as [`QUERY_DEPTH`].
const DEPTH_MAX: usize = 500;
const QUERY_DEPTH: usize = 6;

/// How much a statement may grow to, once its views and WITH queries are written out.
#[derive(Clone, Copy)]
pub struct Budget {
    /// Expressions and registers.
    pub nodes: usize,
    /// Joins, subqueries and set operations, each of which can make the plan deeper. Running it recurses that deep.
    pub joins: usize,
}

impl Budget {
    /// What is quick enough to plan on the async runtime.
    pub const SMALL: Self = Self { nodes: 2_000, joins: 3 };

    pub fn is_small(self) -> bool {
        self.nodes == Self::SMALL.nodes
    }

    pub fn for_length(bytes: usize) -> Self {
        Self { nodes: 500_000 + bytes, joins: 1_000 }
    }
}

pub struct Binder<'a> {
    schema: &'a Schema,
    parameters: &'a [Type],
    role: Role,
    /// In a routine's static SQL, the variable that each parameter stands for.
    variables: &'a [String],
    /// What the statement does to its table, unless it is MERGE.
    event: Option<Event>,
    /// From `FOR UPDATE WAIT n`.
    wait: Option<Duration>,
    budget: Budget,
    spent: usize,
    depth: usize,

    /// Innermost last.
    scopes: Vec<Scope>,
    ctes: Vec<Cte>,
    /// The view whose query is being bound.
    view: Option<Arc<View>>,

    registers: Vec<Origin>,
    /// Every read of a register so far, from which a subquery learns what it needs of the queries around it.
    reads: Vec<Register>,
    volatile_calls: usize,
    /// How often a volatile WITH query has been named.
    volatile_ctes: usize,
    /// Set while a WITH query is bound for the second time or later.
    is_rebinding: bool,
    uses: Vec<Use>,
    /// The relations that the text itself names, each with the registers of its columns by position.
    named: Vec<(Relation, Vec<Register>)>,
    subqueries: Vec<Arc<Subquery>>,
    rests_on_estimates: Cell<bool>,
    /// Set while a default is bound, which keeps its meaning whatever functions are created.
    hides_routines: bool,
    has_triggers: bool,
    calls: Vec<TableId>,
    locked: Vec<TableId>,
}

/// The name and the type of a column.
type Heading = (String, Type);

/// A query, whose fields are yet to be computed from its rows.
struct Bound {
    logical: Logical,
    fields: Vec<Field>,
}

impl<'a> Binder<'a> {
    pub fn new(schema: &'a Schema, parameters: &'a [Type], budget: Budget) -> Self {
        Self {
            schema,
            parameters,
            role: Role::Client,
            variables: &[],
            event: None,
            wait: None,
            budget,
            spent: 0,
            depth: 0,
            scopes: vec![Scope::default()],
            ctes: Vec::new(),
            view: None,
            registers: Vec::new(),
            reads: Vec::new(),
            volatile_calls: 0,
            volatile_ctes: 0,
            is_rebinding: false,
            uses: Vec::new(),
            named: Vec::new(),
            subqueries: Vec::new(),
            rests_on_estimates: Cell::new(false),
            hides_routines: false,
            has_triggers: false,
            calls: Vec::new(),
            locked: Vec::new(),
        }
    }

    /// For the text that a definition holds.
    pub fn for_definition(schema: &'a Schema) -> Self {
        Self::new(schema, &[], Budget::for_length(0))
    }

    pub fn statement(mut self, tree: &Tree) -> Result<Query> {
        self.wait = tree.wait;
        let action = self.action(&tree.statement)?;
        self.rests_on_estimates.set(self.rests_on_estimates.get() || tree.explain.is_some());
        Ok(Query { explain: tree.explain, ..self.finish(action) })
    }

    fn action(&mut self, statement: &ast::Statement) -> Result<Action> {
        self.event = match statement {
            ast::Statement::Insert(_) => Some(Event::Insert),
            ast::Statement::Update(_) => Some(Event::Update),
            ast::Statement::Delete(_) => Some(Event::Delete),
            _ => None,
        };
        let write = match statement {
            ast::Statement::Query(query) => {
                if let ast::SetExpr::Insert(write)
                | ast::SetExpr::Update(write)
                | ast::SetExpr::Delete(write)
                | ast::SetExpr::Merge(write) = &*query.body
                {
                    self.with(query.with.as_ref())?;
                    return self.action(write);
                }
                let Bound { logical, fields } = self.query(query, None)?;
                return Ok(Action::Select(self.plan(&logical), fields));
            }
            ast::Statement::Insert(insert) => self.insert(insert)?,
            ast::Statement::Update(update) => self.update(update)?,
            ast::Statement::Delete(delete) => self.delete(delete)?,
            ast::Statement::Merge(merge) => self.merge(merge)?,
            _ => return Err(unsupported("this kind of statement")),
        };
        Ok(Action::Write(Box::new(write)))
    }

    /// Oracle's `LOCK TABLE`, which for a view locks the tables beneath it.
    pub fn lock_table(mut self, names: &[String], mode: Mode, wait: Option<Duration>) -> Result<Query> {
        for name in names {
            self.named_relation(name, None, None)?;
        }
        self.uses.iter_mut().for_each(|it| it.wait = wait.map_or(WaitClause::None, WaitClause::For));
        Ok(self.finish(Action::Lock(mode)))
    }

    pub fn finish(self, action: Action) -> Query {
        let tables = self.uses.iter().filter_map(|it| it.relation.as_table()).filter(|_| self.rests_on_estimates.get());
        let estimated = tables.map(|table| (table.clone(), table.statistics.summary().generation)).collect();
        let inserted = match &action {
            Action::Write(it) if it.target.is_none() && !it.is_instead => it.first..it.first + it.table.columns.len(),
            _ => 0..0,
        };
        let read = self.registers.iter().enumerate().filter(|(at, _)| !self.calls.is_empty() && !inserted.contains(at));
        let scanned: BTreeSet<_> = read.filter_map(|(_, it)| Some(it.column.as_ref()?.0.id)).collect();
        Query {
            scanned: scanned.into_iter().collect(),
            has_routines: self.has_triggers || !self.calls.is_empty() || matches!(action, Action::Block(_)),
            calls: self.calls,
            versions: self.schema.versions(),
            routines_version: self.schema.shared.routines_version,
            locked: self.locked,
            action,
            explain: None,
            uses: self.uses,
            is_fill: false,
            registers: self.registers,
            subqueries: self.subqueries,
            parameters: self.parameters.to_vec(),
            estimated,
            bytes: self.spent * 4 * size_of::<Expr>(),
        }
    }

    /// The condition of a check, whose registers are the positions of the table's columns.
    pub fn check(mut self, table: &Table, check: &Check) -> Result<(Expr, Vec<usize>)> {
        (0..table.columns.len()).try_for_each(|_| self.register(String::new()).map(drop))?;
        self.scopes = vec![Scope::of(self.visible_columns(table, &table.name, 0, &check.columns))];
        let condition = self.condition(&parse::expression(&check.text)?, "CHECK")?;
        refuse(&[(!self.calls.is_empty(), "a stored function in CHECK")])?;
        if !self.subqueries.is_empty() || self.volatile_calls > 0 || !self.uses.is_empty() {
            return Err(unsupported("a subquery, a sequence or a volatile function in CHECK"));
        }
        Ok((condition, (0..table.columns.len()).filter(|&it| self.registers[it].is_read).collect()))
    }

    /// Makes sure that a default suits its column, and returns the sequences that it draws from.
    pub fn default_sequences(mut self, text: &str, column: &crate::catalog::Column) -> Result<Vec<TableId>> {
        let default = self.expr(&parse::expression(text)?)?;
        refuse(&[
            (!self.subqueries.is_empty(), "a subquery in DEFAULT"),
            (!self.calls.is_empty(), "a stored function in DEFAULT"),
        ])?;
        self.assign(default, column)?;
        Ok(self.uses.iter().map(|it| it.relation.id()).collect())
    }

    /// The columns of a query, and what it names.
    pub fn describe(mut self, query: &ast::Query) -> Result<(Vec<Heading>, Vec<ViewSource>)> {
        let fields = self.query(query, None)?.fields;
        let mut sources = Vec::<ViewSource>::new();
        for (relation, registers) in &self.named {
            let (name, id, columns) = (relation.name().to_owned(), relation.id(), relation.names());
            let used =
                registers.iter().zip(0..).filter(|(it, _)| self.registers[**it].is_read).map(|(_, position)| position);
            match sources.iter_mut().find(|source| source.id == id) {
                Some(source) => source.used.extend(used),
                None => sources.push(ViewSource { name, id, columns, used: used.collect() }),
            }
        }
        Ok((fields.into_iter().map(|field| (field.name, field.kind.settled())).collect(), sources))
    }

    fn plan(&self, logical: &Logical) -> Arc<Plan> {
        let planner = Planner { registers: &self.registers, rests_on_estimates: &self.rests_on_estimates };
        Arc::new(planner.plan(logical, Vec::new()))
    }

    fn spend(&mut self, nodes: usize) -> Result<()> {
        self.spent += nodes;
        if self.spent > self.budget.nodes { Err(too_large()) } else { Ok(()) }
    }

    fn spend_joins(&mut self, count: usize) -> Result<()> {
        self.budget.joins = self.budget.joins.checked_sub(count).ok_or_else(too_large)?;
        Ok(())
    }

    fn nested<T>(&mut self, levels: usize, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.spend(1)?;
        self.depth += levels;
        let bound = if self.depth > DEPTH_MAX { Err(too_deep()) } else { bind(self) };
        self.depth -= levels;
        bound
    }

    fn register(&mut self, label: String) -> Result<Register> {
        self.spend(1)?;
        self.registers.push(Origin { label, column: None, is_read: false });
        Ok(self.registers.len() - 1)
    }

    fn read(&mut self, register: Register) -> Expr {
        self.registers[register].is_read = true;
        self.reads.push(register);
        Expr::column(register)
    }

    /// Another use of an expression.
    fn repeat(&mut self, expr: &Expr) -> Result<Expr> {
        self.spend(expr.size())?;
        expr.reads(|register| {
            self.read(register);
            false
        });
        Ok(expr.clone())
    }

    /// Notes a relation that the statement needs without naming it.
    fn depend(&mut self, relation: Relation, purpose: Purpose) {
        let is_known = |it: &Use| it.relation.id() == relation.id() && it.purpose == purpose && it.alias.is_none();
        if !self.uses.iter().any(is_known) {
            self.uses.push(Use { relation, alias: None, purpose, wait: WaitClause::None });
        }
    }
}

fn too_large() -> Error {
    Error::new(SqlState::TOO_COMPLEX, "the statement has too many joins, subqueries or expressions")
}

/// Fails on the first clause that is present.
fn refuse(clauses: &[(bool, &str)]) -> Result<()> {
    clauses.iter().find(|(present, _)| *present).map_or(Ok(()), |(_, name)| Err(unsupported(name)))
}

fn syntax(message: impl Into<String>) -> Error {
    Error::new(SqlState::SYNTAX, message)
}
