//! INSERT, with its defaults and with what it does about a key that is taken.

use std::mem;
use std::sync::Arc;

use sqlparser::ast::{self, ConflictTarget, OnConflictAction, OnInsert};
use unanim_engine::{Purpose, TableId};
use unanim_proto::{Error, SqlState};

use super::scope::{Scope, Visible};
use super::target::Target;
use super::{Binder, Bound, Typed, refuse, syntax};
use crate::catalog::{Filler, Generation, Relation, Table};
use crate::expr::{Expr, SequenceCall};
use crate::parse::{self, name_of, simple_name};
use crate::plan::{Action, Clause, Conflict, Effect, Logical, Operator, Query, Repeats, WaitClause, Write};
use crate::value::Type;
use crate::{Result, unsupported};

pub fn is_default(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}

impl Binder<'_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Result<Write> {
        refuse(&[
            (insert.or.is_some(), "INSERT OR"),
            (insert.replace_into, "REPLACE"),
            (insert.overwrite || insert.by_name || insert.priority.is_some(), "a modifier of INSERT"),
            (insert.partitioned.is_some() || !insert.after_columns.is_empty(), "PARTITION"),
            (!insert.assignments.is_empty(), "INSERT … SET"),
            (insert.overriding == Some(ast::InsertOverriding::User), "OVERRIDING USER VALUE"),
            (insert.output.is_some(), "OUTPUT"),
            (insert.settings.is_some() || insert.format_clause.is_some(), "SETTINGS or FORMAT"),
            (insert.multi_table_insert_type.is_some(), "an INSERT into several tables"),
        ])?;
        let ast::TableObject::TableName(name) = &insert.table else {
            return Err(unsupported("an INSERT into a function or a query"));
        };
        let target = self.target(&simple_name(name)?, insert.table_alias.as_ref().map(|it| name_of(&it.alias)))?;
        let (table, first_use, overrides) = (target.source.table.clone(), self.uses.len(), insert.overriding.is_some());
        let (mut input, given) = match insert.source.as_deref() {
            None => (Logical::unit(), Vec::new()),
            Some(query) => match plain_values(query) {
                Some(values) => self.listed_rows(&target, &insert.columns, values, overrides)?,
                None => self.selected_rows(&target, &insert.columns, query, overrides)?,
            },
        };
        if self.uses[first_use..].iter().any(|it| it.relation.id() == table.id) {
            input = input.then(Operator::Materialize);
        }
        let clause = Clause { matched: false, condition: None, effect: self.new_row(&table, given)? };
        let conflict = self.conflict(&target, insert)?;
        let is_postgres_update =
            matches!(&insert.on, Some(OnInsert::OnConflict(it)) if it.action != OnConflictAction::DoNothing);
        let repeats = if is_postgres_update { Repeats::Refuse } else { Repeats::Allow };
        Ok(Write { repeats, ..self.write(target, &input, None, vec![clause], conflict, insert.returning.as_deref())? })
    }

    /// For CREATE TABLE AS.
    pub fn fill(mut self, table: &Arc<Table>, query: &ast::Query) -> Result<Query> {
        let target = self.table_target(table, &table.name, &Relation::Table(table.clone()).names())?;
        let (input, given) = self.selected_rows(&target, &[], query, false)?;
        let clause = Clause { matched: false, condition: None, effect: self.new_row(table, given)? };
        let write = self.write(target, &input, None, vec![clause], None, None)?;
        Ok(Query { is_fill: true, ..self.finish(Action::Write(Box::new(write))) })
    }

    /// For ALTER TABLE: reads the rows of `old`, and makes each a row of `new`.
    pub fn conversion(mut self, old: &Arc<Table>, new: &Arc<Table>) -> Result<Query> {
        let source = self.source(old, &old.name, Purpose::ForShare, WaitClause::None)?;
        let mut given = Vec::new();
        for (position, column) in new.live_columns().filter(|(position, _)| *position < old.columns.len()) {
            let value = Typed { expr: self.read(source.first + position), kind: old.columns[position].kind };
            given.push((position, self.assign(value, column)?));
        }
        let clause = Clause { matched: false, condition: None, effect: self.new_row(new, given)? };
        let input = Logical::Scan(source.clone());
        let untriggered = Arc::new(Table { triggers: Vec::new(), ..Table::clone(new) });
        let target = self.table_target(&untriggered, &new.name, &Vec::new())?;
        self.depend(Relation::Table(new.clone()), Purpose::Write);
        let write = self.write(target, &input, None, vec![clause], None, None)?;
        Ok(self.finish(Action::Write(Box::new(write))))
    }

    fn listed_rows(
        &mut self,
        target: &Target,
        names: &[ast::ObjectName],
        values: &ast::Values,
        overrides: bool,
    ) -> Result<(Logical, Vec<(usize, Expr)>)> {
        let (table, positions) =
            (&*target.source.table, target.positions(names, values.rows.first().map_or(0, |row| row.content.len()))?);
        let mut rows = Vec::with_capacity(values.rows.len());
        for row in &values.rows {
            rows.push(self.listed_row(table, &positions, &row.content, overrides)?);
        }
        let registers = self.fresh_registers(positions.iter().map(|&it| &table.columns[it].name))?;
        let given = positions.into_iter().zip(registers.iter().copied().map(Expr::column)).collect();
        Ok((Logical::leaf(Operator::Values(registers, rows)), given))
    }

    pub(super) fn listed_row(
        &mut self,
        table: &Table,
        positions: &[usize],
        row: &[ast::Expr],
        overrides: bool,
    ) -> Result<Vec<Expr>> {
        if row.len() != positions.len() {
            return Err(syntax(format!("{} values are given for {} columns", row.len(), positions.len())));
        }
        let value = |(expr, &position)| {
            if is_default(expr) {
                return self.default(table, position);
            }
            let value = self.expr(expr)?;
            self.inserted(table, position, value, overrides)
        };
        row.iter().zip(positions).map(value).collect()
    }

    fn selected_rows(
        &mut self,
        target: &Target,
        names: &[ast::ObjectName],
        query: &ast::Query,
        overrides: bool,
    ) -> Result<(Logical, Vec<(usize, Expr)>)> {
        let mut bound = self.query(query, None)?;
        let (table, positions) = (&*target.source.table, target.positions(names, bound.fields.len())?);
        for (field, &position) in bound.fields.iter_mut().zip(&positions) {
            let value = Typed { expr: mem::take(&mut field.value), kind: field.kind };
            (field.value, field.kind) =
                (self.inserted(table, position, value, overrides)?, table.columns[position].kind);
        }
        let Bound { logical, fields } = self.as_relation(bound)?;
        Ok((logical, positions.into_iter().zip(fields.into_iter().map(|field| field.value)).collect()))
    }

    fn inserted(&mut self, table: &Table, position: usize, value: Typed, overrides: bool) -> Result<Expr> {
        let column = &table.columns[position];
        match column.default {
            Some(Filler::Sequence(_, Generation::Always)) if !overrides => Err(always_generated(&column.name)),
            Some(Filler::Sequence(sequence, Generation::AutoIncrement)) => {
                let given = self.assign(value, column)?;
                let expr = self.draw(SequenceCall::Fill, self.schema.referred(sequence)?.clone(), vec![given])?;
                self.assign(Typed { expr, kind: Type::BigInt }, column)
            }
            _ => self.assign(value, column),
        }
    }

    pub(super) fn default(&mut self, table: &Table, position: usize) -> Result<Expr> {
        let column = &table.columns[position];
        let value = match &column.default {
            None => return Ok(Expr::default()),
            Some(Filler::Sequence(sequence, _)) => Typed {
                expr: self.draw(SequenceCall::Next, self.schema.referred(*sequence)?.clone(), Vec::new())?,
                kind: Type::BigInt,
            },
            Some(Filler::Expression { text, .. }) => {
                let scopes = mem::replace(&mut self.scopes, vec![Scope::default()]);
                self.hides_routines = true;
                let value = self.expr(&parse::expression(text)?)?;
                (self.scopes, self.hides_routines) = (scopes, false);
                value
            }
        };
        self.assign(value, column)
    }

    pub(super) fn new_row(&mut self, table: &Table, given: Vec<(usize, Expr)>) -> Result<Effect> {
        let mut row = vec![None; table.columns.len()];
        given.into_iter().for_each(|(position, value)| row[position] = Some(value));
        let value = |(position, given): (_, Option<_>)| given.map_or_else(|| self.default(table, position), Ok);
        row.into_iter().enumerate().map(value).collect::<Result<_>>().map(Effect::Insert)
    }

    fn conflict(&mut self, target: &Target, insert: &ast::Insert) -> Result<Option<Conflict>> {
        let table = &target.source.table;
        let (arbiter, update) = match &insert.on {
            None if insert.insert_alias.is_some() => {
                return Err(syntax("an alias for the new row needs ON DUPLICATE KEY UPDATE"));
            }
            None if insert.ignore => (None, None),
            None => return Ok(None),
            Some(_) if insert.ignore => return Err(unsupported("IGNORE together with another clause for conflicts")),
            Some(OnInsert::DuplicateKeyUpdate(assignments)) => (None, Some((assignments, None))),
            Some(OnInsert::OnConflict(ast::OnConflict { conflict_target, action })) => {
                match (action, conflict_target) {
                    (OnConflictAction::DoNothing, arbiter) => (arbiter.as_ref(), None),
                    (_, None) => {
                        return Err(syntax("ON CONFLICT DO UPDATE needs the columns or the name of a unique key"));
                    }
                    (OnConflictAction::DoUpdate(it), arbiter) => {
                        (arbiter.as_ref(), Some((&it.assignments, it.selection.as_ref())))
                    }
                }
            }
            Some(other) => return Err(unsupported(other)),
        };
        refuse(&[(target.through_view.is_some(), "a clause for conflicts on a view")])?;
        let excluded = self.source(table, "excluded", Purpose::Read, WaitClause::None)?.first;
        let mut aliases = vec!["excluded".to_owned()];
        if let Some(alias) = &insert.insert_alias {
            refuse(&[(alias.col_aliases.as_ref().is_some_and(|it| !it.is_empty()), "renaming the new row's columns")])?;
            aliases.push(simple_name(&alias.row_alias)?);
        }
        let names = Relation::Table(table.clone()).names();
        let new = aliases.iter().flat_map(|alias| self.visible_columns(table, alias, excluded, &names));
        let columns = target.columns.iter().cloned().chain(new.map(|it| Visible { needs_table: true, ..it })).collect();
        let (clause, _) = self.within(columns, |binder| {
            let Some((assignments, condition)) = update else {
                return Ok(Clause { matched: true, condition: None, effect: Effect::Nothing });
            };
            let condition = condition.map(|it| binder.condition(it, "WHERE")).transpose()?;
            Ok(Clause { matched: true, condition, effect: binder.assignments(target, assignments)? })
        })?;
        Ok(Some(Conflict { arbiters: arbiters(table, arbiter)?, excluded, clause }))
    }
}

pub fn always_generated(column: &str) -> Error {
    Error::new(SqlState::GENERATED_ALWAYS, format!("column {column:?} is always generated, and takes only DEFAULT"))
}

/// VALUES with no clause around it, which alone may say DEFAULT.
fn plain_values(query: &ast::Query) -> Option<&ast::Values> {
    let is_plain =
        query.with.is_none() && query.order_by.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
    let is_plain = is_plain
        && query.locks.is_empty()
        && query.for_clause.is_none()
        && query.settings.is_none()
        && query.format_clause.is_none();
    if let (ast::SetExpr::Values(values), true) = (&*query.body, is_plain) { Some(values) } else { None }
}

fn arbiters(table: &Table, target: Option<&ConflictTarget>) -> Result<Vec<TableId>> {
    let mut indexes: Vec<_> = table.unique_indexes().collect();
    match target {
        None => return Ok(indexes.iter().map(|index| index.storage).collect()),
        Some(ConflictTarget::OnConstraint(name)) => {
            let name = simple_name(name)?;
            indexes.retain(|index| index.name == name);
        }
        Some(ConflictTarget::Columns { columns, predicate }) => {
            refuse(&[(predicate.is_some(), "WHERE after the columns of ON CONFLICT")])?;
            let wanted = columns.iter().map(|it| table.position(&name_of(it))).collect::<Result<Vec<_>>>()?;
            indexes.retain(|index| {
                index.columns.len() == wanted.len() && index.positions().all(|it| wanted.contains(&it))
            });
        }
    }
    if indexes.is_empty() {
        return Err(Error::new(
            SqlState::INVALID_REFERENCE,
            format!("table {:?} has no such unique key for ON CONFLICT", table.name),
        ));
    }
    Ok(indexes.iter().map(|index| index.storage).collect())
}
