//! WITH, and its recursive form.

use std::mem;
use std::rc::Rc;

use sqlparser::ast::{self, SetExpr, SetOperator};
use unanim_proto::{Error, SqlState};

use super::query::{Tail, fields, keeps_all};
use super::{Binder, Bound, QUERY_DEPTH, refuse};
use crate::Result;
use crate::expr::{Expr, Register};
use crate::parse::name_of;
use crate::plan::{Field, Logical, Operator};
use crate::value::Type;

/// A WITH query. It is bound anew wherever it is named, like a view.
pub struct Cte {
    pub name: String,
    meaning: Meaning,
    /// How many scopes were open where it was defined.
    scopes: usize,
}

enum Meaning {
    Query {
        definition: Rc<ast::Cte>,
        recursive: bool,
        volatile_uses: usize,
    },
    /// Within its own recursive part: the recursion's first register, and its columns.
    LastRound(Register, Vec<Field>),
    /// Anywhere else within itself.
    Itself,
}

fn bad_recursion(name: &str) -> Error {
    let message = format!("{name:?} may name itself only once, in the FROM clause after its UNION");
    Error::new(SqlState::INVALID_RECURSION, message)
}

impl Binder<'_> {
    pub(super) fn with(&mut self, with: Option<&ast::With>) -> Result<()> {
        let (Some(with), first) = (with, self.ctes.len()) else { return Ok(()) };
        for definition in &with.cte_tables {
            let name = name_of(&definition.alias.name);
            if self.ctes[first..].iter().any(|cte| cte.name == name) {
                return Err(Error::new(SqlState::DUPLICATE_ALIAS, format!("WITH names {name:?} twice")));
            }
            refuse(&[(definition.from.is_some(), "FROM after a WITH query")])?;
            // Once here, for its mistakes, even if nothing names it.
            if !self.is_rebinding {
                let uses = self.uses.len();
                self.expand(definition, with.recursive)?;
                self.uses.truncate(uses);
            }
            let meaning =
                Meaning::Query { definition: Rc::new(definition.clone()), recursive: with.recursive, volatile_uses: 0 };
            self.ctes.push(Cte { name, meaning, scopes: self.scopes.len() });
        }
        Ok(())
    }

    /// Binds a WITH query where it is named, but with what could be seen where it was defined.
    pub(super) fn cte(&mut self, at: usize) -> Result<Bound> {
        let Cte { name, meaning, scopes } = &mut self.ctes[at];
        let (definition, recursive) = match meaning {
            Meaning::Query { definition, recursive, .. } => (definition.clone(), *recursive),
            Meaning::LastRound(recursion, columns) if *scopes == self.scopes.len() => {
                let (recursion, mut fields) = (*recursion, mem::take(columns));
                *meaning = Meaning::Itself;
                let registers = self.fresh_registers(fields.iter().map(|field| &field.name))?;
                fields.iter_mut().zip(&registers).for_each(|(field, &register)| field.value = Expr::column(register));
                return Ok(Bound { logical: Logical::leaf(Operator::LastRound(recursion, registers)), fields });
            }
            _ => return Err(bad_recursion(name)),
        };
        let (hidden_scopes, hidden_ctes) = (self.scopes.split_off(*scopes), self.ctes.split_off(at));
        let (volatile_calls, was_rebinding) = (self.volatile_calls, mem::replace(&mut self.is_rebinding, true));
        let bound = self.expand(&definition, recursive)?;
        self.is_rebinding = was_rebinding;
        self.scopes.extend(hidden_scopes);
        self.ctes.extend(hidden_ctes);
        if let Meaning::Query { volatile_uses, .. } = &mut self.ctes[at].meaning
            && self.volatile_calls > volatile_calls
        {
            (*volatile_uses, self.volatile_ctes) = (*volatile_uses + 1, self.volatile_ctes + 1);
            refuse(&[(*volatile_uses > 1, "naming a WITH query twice that draws from a sequence or is random")])?;
        }
        let is_fenced = definition.materialized == Some(ast::CteAsMaterialized::Materialized);
        Ok(if is_fenced { Bound { logical: bound.logical.then(Operator::Materialize), ..bound } } else { bound })
    }

    fn expand(&mut self, definition: &ast::Cte, recursive: bool) -> Result<Bound> {
        let (query, name, at) = (&definition.query, name_of(&definition.alias.name), self.ctes.len());
        if recursive {
            self.ctes.push(Cte { name, meaning: Meaning::Itself, scopes: self.scopes.len() });
        }
        let is_bare =
            query.with.is_none() && query.order_by.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
        let bound = match &*query.body {
            SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right }
                if recursive && is_bare && query.locks.is_empty() =>
            {
                self.nested(QUERY_DEPTH, |binder| {
                    binder.recursion(&definition.alias, left, right, keeps_all(*set_quantifier)?)
                })?
            }
            _ => self.query(query, None)?,
        };
        self.ctes.truncate(at);
        let mut bound = self.as_table(bound)?;
        super::from::rename(&mut bound.fields, &definition.alias)?;
        Ok(bound)
    }

    fn recursion(
        &mut self,
        alias: &ast::TableAlias,
        start: &SetExpr,
        step: &SetExpr,
        keeps_all: bool,
    ) -> Result<Bound> {
        self.spend_joins(1)?;
        let (at, mut start) = (self.ctes.len() - 1, self.body(start, Tail::default())?);
        super::from::rename(&mut start.fields, alias)?;
        let (names, kinds): (Vec<_>, Vec<_>) =
            start.fields.iter().map(|it| (it.name.clone(), it.kind.base().settled())).unzip();
        let registers = self.fresh_registers(&names)?;
        let fields = fields(names, &kinds, &registers);
        self.ctes[at].meaning = Meaning::LastRound(registers[0], fields.clone());
        let step = self.body(step, Tail::default())?;
        if !matches!(self.ctes[at].meaning, Meaning::Itself) || step.fields.len() != fields.len() {
            return self.combine(SetOperator::Union, keeps_all, vec![start, step]);
        }
        for (field, &kind) in step.fields.iter().zip(&kinds) {
            if field.kind.common(kind).map(Type::base) != Some(kind) && !(field.kind.is_integer() && kind.is_integer())
            {
                let message = format!("a column of a recursive query starts as {kind} and goes on as {}", field.kind);
                return Err(Error::new(SqlState::TYPE_MISMATCH, message));
            }
        }
        let ((start, from_start), (step, from_step)) =
            (self.in_registers(start, &kinds)?, self.in_registers(step, &kinds)?);
        let recursion = Operator::Recursion { registers, inputs: [from_start, from_step], distinct: !keeps_all };
        Ok(Bound { logical: Logical::Apply(recursion.into(), vec![start, step]), fields })
    }
}
