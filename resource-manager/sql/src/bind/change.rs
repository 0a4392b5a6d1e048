//! UPDATE, DELETE and MERGE, and what every write needs.

use std::sync::Arc;

use sqlparser::ast::{
    self, AssignmentTarget, JoinConstraint, MergeAction, MergeClauseKind, MergeInsertKind, MergeUpdateKind,
};
use unanim_engine::Purpose;

use super::from::From;
use super::insert::{always_generated, is_default};
use super::target::Target;
use super::{Binder, Bound, refuse, syntax};
use crate::catalog::{Event, Filler, Generation, Relation, Table, Timing, Trigger};
use crate::expr::{Expr, Op};
use crate::plan::{Clause, Conflict, Effect, JoinKind, Locking, Logical, Node, Operator, Paging, Repeats, Write};
use crate::request::Role;
use crate::{Result, unsupported};

impl Target {
    fn as_from(&self) -> From {
        let logical = self.instead.clone().unwrap_or_else(|| Logical::Scan(self.source.clone()));
        From { logical, columns: self.columns.clone(), sources: Vec::new() }
    }
}

/// The clauses that UPDATE and DELETE have in common.
struct Search<'q> {
    table: &'q ast::TableWithJoins,
    others: &'q [ast::TableWithJoins],
    condition: Option<&'q ast::Expr>,
    order: &'q [ast::OrderByExpr],
    limit: Option<&'q ast::Expr>,
    returning: Option<&'q [ast::SelectItem]>,
}

impl Binder<'_> {
    pub(super) fn update(&mut self, update: &ast::Update) -> Result<Write> {
        refuse(&[
            (update.or.is_some(), "UPDATE OR"),
            (update.output.is_some(), "OUTPUT"),
            (update.on_cluster.is_some() || update.settings.is_some(), "ON CLUSTER or SETTINGS"),
        ])?;
        let others = match &update.from {
            Some(ast::UpdateTableFromKind::AfterSet(from) | ast::UpdateTableFromKind::BeforeSet(from)) => &from[..],
            None => &[],
        };
        let (condition, limit, returning) =
            (update.selection.as_ref(), update.limit.as_ref(), update.returning.as_deref());
        let search = Search { table: &update.table, others, condition, order: &update.order_by, limit, returning };
        self.search(search, |binder, table| binder.assignments(table, &update.assignments))
    }

    pub(super) fn delete(&mut self, delete: &ast::Delete) -> Result<Write> {
        let (ast::FromTable::WithFromKeyword(tables) | ast::FromTable::WithoutKeyword(tables)) = &delete.from;
        refuse(&[
            (!delete.tables.is_empty() || tables.len() != 1, "a DELETE from several tables"),
            (delete.output.is_some(), "OUTPUT"),
            (delete.on_cluster.is_some() || delete.settings.is_some(), "ON CLUSTER or SETTINGS"),
        ])?;
        let (condition, limit, returning) =
            (delete.selection.as_ref(), delete.limit.as_ref(), delete.returning.as_deref());
        let others = delete.using.as_deref().unwrap_or_default();
        let search = Search { table: &tables[0], others, condition, order: &delete.order_by, limit, returning };
        self.search(search, |_, _| Ok(Effect::Delete))
    }

    fn search(&mut self, search: Search, effect: impl FnOnce(&mut Self, &Target) -> Result<Effect>) -> Result<Write> {
        refuse(&[(
            !search.table.joins.is_empty(),
            "JOIN after the table that is written, in place of FROM or USING,",
        )])?;
        let (mut target, limit) = (self.target_factor(&search.table.relation)?, self.count(search.limit)?);
        if self.role == Role::CurrentOf {
            refuse(&[(target.instead.is_some(), "WHERE CURRENT OF for a view with an INSTEAD OF trigger")])?;
            Arc::make_mut(&mut target.source).current = self.parameters.len().checked_sub(1);
        }
        let mut from = target.as_from();
        if let Some(others) = self.from(search.others, &[])? {
            from = self.join(from, JoinKind::Inner, others, &JoinConstraint::None)?;
        }
        let ((conditions, effect, order), columns) = self.within(from.columns, |binder| {
            let conditions =
                [target.through_view.clone().unwrap_or_default(), binder.conditions(search.condition, "WHERE")?]
                    .concat();
            Ok((conditions, effect(binder, &target)?, binder.sort_keys(search.order, &[])?))
        })?;
        target.columns = columns;
        let recheck = [from.logical.join_conditions(), conditions.clone()].concat();
        let mut bound = Bound { logical: from.logical.filter(conditions), fields: Vec::new() };
        let keys = self.sort_registers(&mut bound, order, false)?;
        let input = bound.sorted(keys, &Paging { offset: None, limit: limit.clone() }, false).logical;
        let clauses = vec![Clause { matched: true, condition: None, effect }];
        let repeats = if search.others.is_empty() { Repeats::Allow } else { Repeats::Skip };
        Ok(Write { limit, repeats, ..self.write(target, &input, Some(recheck), clauses, None, search.returning)? })
    }

    pub(super) fn assignments(&mut self, target: &Target, assignments: &[ast::Assignment]) -> Result<Effect> {
        let (table, mut names, mut values) = (&*target.source.table, Vec::new(), Vec::new());
        for ast::Assignment { target, value } in assignments {
            match (target, value) {
                (AssignmentTarget::ColumnName(name), value) => {
                    names.push(name.clone());
                    values.push(value);
                }
                (AssignmentTarget::Tuple(targets), ast::Expr::Tuple(row)) if targets.len() == row.len() => {
                    names.extend(targets.iter().cloned());
                    values.extend(row);
                }
                (_, ast::Expr::Tuple(_)) => return Err(syntax("SET has more columns than values, or fewer")),
                _ => return Err(unsupported("setting several columns from one subquery")),
            }
        }
        let assignment = |(position, value): (usize, &ast::Expr)| {
            let column = &table.columns[position];
            let value = match column.default {
                _ if is_default(value) => self.default(table, position)?,
                Some(Filler::Sequence(_, Generation::Always)) => return Err(always_generated(&column.name)),
                _ => self.expr(value).and_then(|value| self.assign(value, column))?,
            };
            Ok((position, value))
        };
        target
            .positions(&names, values.len())?
            .into_iter()
            .zip(values)
            .map(assignment)
            .collect::<Result<_>>()
            .map(Effect::Update)
    }

    pub(super) fn merge(&mut self, merge: &ast::Merge) -> Result<Write> {
        let returning = match &merge.output {
            Some(ast::OutputClause::Returning { select_items, .. }) => Some(&select_items[..]),
            Some(_) => return Err(unsupported("OUTPUT")),
            None if merge.clauses.is_empty() => return Err(syntax("MERGE needs a WHEN clause")),
            None => None,
        };
        let (mut target, source) = (self.target_factor(&merge.table)?, self.factor(&merge.source, &[])?);
        refuse(&[(target.through_view.is_some(), "MERGE into a view")])?;
        let source_columns = source.columns.clone();
        let From { logical, columns, .. } =
            self.join(source, JoinKind::Inner, target.as_from(), &JoinConstraint::None)?;
        let (on, columns) = self.within(columns, |binder| binder.conditions(Some(&merge.on), "ON"))?;
        let mut clauses = Vec::new();
        for clause in &merge.clauses {
            refuse(&[(clause.clause_kind == MergeClauseKind::NotMatchedBySource, "WHEN NOT MATCHED BY SOURCE")])?;
            let visible = if clause.clause_kind == MergeClauseKind::Matched { &columns } else { &source_columns };
            clauses.push(self.within(visible.clone(), |binder| binder.merge_clause(&target, clause))?.0);
        }
        let kind = if clauses.iter().all(|clause| clause.matched) { JoinKind::Inner } else { JoinKind::Left };
        let Logical::Join(_, sides, _) = logical else { unreachable!("a join was made above") };
        target.columns = columns;
        let write = self.write(target, &Logical::Join(kind, sides, on.clone()), Some(on), clauses, None, returning)?;
        Ok(Write { repeats: Repeats::Refuse, ..write })
    }

    fn merge_clause(&mut self, target: &Target, clause: &ast::MergeClause) -> Result<Clause> {
        let table = &*target.source.table;
        let matched = clause.clause_kind == MergeClauseKind::Matched;
        // Oracle puts the condition after the action.
        let (effect, trailing) = match (&clause.action, matched) {
            (MergeAction::DoNothing { .. }, _) => (Effect::Nothing, &None),
            (MergeAction::Delete { .. }, true) => (Effect::Delete, &None),
            (
                MergeAction::Update(
                    update @ ast::MergeUpdateExpr { kind: MergeUpdateKind::Set(set), delete_predicate: None, .. },
                ),
                true,
            ) => (self.assignments(target, set)?, &update.update_predicate),
            (
                MergeAction::Insert(insert @ ast::MergeInsertExpr { kind: MergeInsertKind::Values(values), .. }),
                false,
            ) if values.rows.len() == 1 => {
                let row = &values.rows[0].content;
                let positions = target.positions(&insert.columns, row.len())?;
                let row = self.listed_row(table, &positions, row, false)?;
                (self.new_row(table, positions.into_iter().zip(row).collect())?, &insert.insert_predicate)
            }
            _ => return Err(unsupported(clause)),
        };
        let conditions =
            clause.predicate.iter().chain(trailing).map(|it| self.condition(it, "WHEN")).collect::<Result<Vec<_>>>()?;
        Ok(Clause {
            matched,
            effect,
            condition: (!conditions.is_empty()).then(|| Expr::new(crate::expr::Op::And, conditions)),
        })
    }

    /// `recheck` is present if the input finds rows of the table.
    pub(super) fn write(
        &mut self,
        Target { source, columns, instead, .. }: Target,
        input: &Logical,
        recheck: Option<Vec<Expr>>,
        clauses: Vec<Clause>,
        conflict: Option<Conflict>,
        returning: Option<&[ast::SelectItem]>,
    ) -> Result<Write> {
        let table = source.table.clone();
        let (returning, _) = self.within(columns, |binder| binder.fields(returning.unwrap_or_default()))?;
        let is_read_once = self.uses.iter().filter(|it| it.relation.id() == table.id).count() == 1;
        let effects = || clauses.iter().chain(conflict.iter().map(|it| &it.clause)).map(|clause| &clause.effect);
        let assigns = |position| {
            effects().any(|it| matches!(it, Effect::Update(set) if set.iter().any(|(it, _)| *it == position)))
        };
        let has = |event| effects().any(|it| it.event() == Some(event));
        // A trigger before the row may assign anything.
        let is_open = has(Event::Update)
            && table
                .triggers
                .iter()
                .any(|it| it.awaits(Event::Update) && it.timing == Timing::Before && it.for_each_row);
        let changes = |columns: &[usize]| is_open || columns.iter().copied().any(assigns);
        let cascades =
            self.depend_on_foreign_keys(&table, &|columns| has(Event::Insert) || changes(columns), &|columns| {
                has(Event::Delete) || changes(columns)
            })?;
        let awaits = |it: &Arc<Trigger>| effects().filter_map(Effect::event).any(|event| it.awaits(event));
        self.has_triggers |= table.triggers.iter().any(awaits);

        // Routines may change any table, so the rows to write are all found before the first runs.
        let has_routines = self.has_triggers || !self.calls.is_empty();
        let input = if has_routines { self.plan(&input.clone().then(Operator::Materialize)) } else { self.plan(input) };
        let moves_keys = table.unique_indexes().any(|it| it.positions().any(assigns));
        let streams = match (&recheck, &input.node) {
            (None, _) => true,
            (_, Node::Scan(access)) => access.secondary.is_none() && is_read_once && !moves_keys,
            _ => false,
        };
        // Making each change at once must not alter what the statement itself finds, as its own subqueries, a cascade
        // to its later rows, or a key that it has yet to free would.
        let mut computed = (clauses.iter().chain(conflict.iter().map(|it| &it.clause)).flat_map(Clause::exprs))
            .chain(returning.iter().map(|it| &it.value));
        let reads_itself = !is_read_once && computed.any(|it| it.any(&mut |op| matches!(op, Op::Subquery(_))));
        drop(computed);
        let is_stepwise =
            has_routines && !(moves_keys || reads_itself || (has(Event::Delete) && (cascades || has(Event::Insert))));
        let locking = |recheck| Locking { sources: vec![source.clone()], recheck, is_of_one_table: false };
        Ok(Write {
            table,
            first: source.first,
            input,
            target: recheck.filter(|_| instead.is_none()).map(locking),
            clauses,
            conflict,
            repeats: Repeats::Allow,
            limit: None,
            returning,
            streams,
            is_stepwise,
            is_instead: instead.is_some(),
        })
    }

    /// Notes the parents of the keys that the statement `sets`, and the children of those that it `removes`. Returns
    /// whether it may write any of those.
    fn depend_on_foreign_keys(
        &mut self,
        table: &Arc<Table>,
        sets: &dyn Fn(&[usize]) -> bool,
        removes: &dyn Fn(&[usize]) -> bool,
    ) -> Result<bool> {
        let (schema, mut written) = (self.schema, vec![table.clone()]);
        let mut done = 0;
        while let Some(next) = written.get(done).cloned() {
            // What a cascade does to a table is not worked out, so it may be anything.
            let is_cascade = done > 0;
            for key in next.foreign_keys.iter().filter(|key| is_cascade || sets(&next.placing(key))) {
                self.depend(schema.referred(key.parent)?.clone(), Purpose::Read);
            }
            let is_referred =
                next.unique_indexes().any(|index| is_cascade || removes(&index.positions().collect::<Vec<_>>()));
            for (child, key) in is_referred.then(|| schema.children(next.id)).into_iter().flatten() {
                if is_cascade || removes(&key.parent_columns) {
                    let writes = key.on_delete.writes() || key.on_update.writes();
                    self.depend(Relation::Table(child.clone()), if writes { Purpose::Write } else { Purpose::Read });
                    self.has_triggers |= writes && child.triggers.iter().any(|it| it.enabled);
                    if writes && !written[1..].iter().any(|it| it.id == child.id) {
                        written.push(child.clone());
                    }
                }
            }
            done += 1;
        }
        Ok(written.len() > 1)
    }
}
