//! Fires the triggers of a table as a statement writes it.
//!
//! The order is Oracle's: before the statement, then before and after each row, then after the statement. Those after
//! a row wait for its cascades, which would otherwise take the rows that they add for children of the old key.

use std::sync::Arc;

use unanim_engine::Row;
use unanim_proto::{SqlState, Value};

use super::cursor::Rows;
use super::output::{Output, Results};
use super::spool::Spool;
use super::writer::Change;
use super::{Execution, Result, unreadable_spill};
use crate::catalog::{Event, Table, Timing, Trigger};
use crate::plan::{Effect, Write};
use crate::routines::Firing;

/// What the triggers of a statement, and of its cascades, have yet to do.
#[derive(Default)]
pub struct Triggers<'a> {
    /// Each table that is written, with the positions that are updated.
    targets: Vec<(&'a Table, Arc<[usize]>)>,
    /// The triggers for the statement that it has come to, each once for an event.
    reached: Vec<(Target, &'a Arc<Trigger>, Event)>,
    /// The changes whose AFTER triggers have not fired, in the order in which they were made.
    made: Option<Spool>,
}

/// A place in [`Triggers::targets`].
#[derive(Clone, Copy)]
pub struct Target(usize);

/// A row before and after.
type Sides = [Option<Vec<Value>>; 2];

fn event_of(sides: &Sides) -> Event {
    match sides {
        [None, _] => Event::Insert,
        [_, None] => Event::Delete,
        _ => Event::Update,
    }
}

impl<'a> Execution<'a> {
    /// `None` if the table has no triggers to fire.
    pub(super) fn target(&mut self, table: &'a Table, assigned: impl FnOnce() -> Vec<usize>) -> Option<Target> {
        if !self.query.has_routines || !table.triggers.iter().any(|it| it.enabled) {
            return None;
        }
        let (targets, assigned) = (&mut self.triggers.targets, assigned());
        let known = targets.iter().position(|(it, positions)| it.id == table.id && **positions == assigned);
        targets.extend(known.is_none().then(|| (table, assigned.into())));
        Some(Target(known.unwrap_or(targets.len() - 1)))
    }

    pub(super) async fn before_statement(&mut self, target: Target, event: Event) -> Result<()> {
        let (table, assigned) = self.triggers.targets[target.0].clone();
        for trigger in table.triggers.iter().filter(|it| !it.for_each_row && it.fires(event, &assigned)) {
            if !self.triggers.reached.iter().any(|&(_, it, on)| it.id == trigger.id && on == event) {
                self.triggers.reached.push((target, trigger, event));
                if trigger.timing == Timing::Before {
                    self.fire(target, trigger, event, None).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn after_statement(&mut self) -> Result<()> {
        for (target, trigger, event) in std::mem::take(&mut self.triggers.reached) {
            if trigger.timing == Timing::After {
                Box::pin(self.fire(target, trigger, event, None)).await?;
            }
        }
        Ok(())
    }

    /// Returns the new row as the triggers leave it.
    pub(super) async fn before_row(
        &mut self,
        target: Target,
        old: Option<&Row>,
        new: Option<Vec<Value>>,
    ) -> Result<Option<Vec<Value>>> {
        let mut sides = [old.map(|row| self.triggers.targets[target.0].0.decode(&row.value)).transpose()?, new];
        self.before_statement(target, event_of(&sides)).await?;
        self.fire_for_row(target, Timing::Before, &mut sides).await?;
        Ok(sides[1].take())
    }

    pub(super) async fn note_made(&mut self, target: Target, changes: &[Change]) -> Result<()> {
        let Triggers { targets, made, .. } = &mut self.triggers;
        if targets[target.0].0.triggers.iter().any(|it| it.timing == Timing::After && it.for_each_row) {
            for change in changes {
                let mut record = target.0.to_le_bytes().to_vec();
                change.encode(&mut record);
                made.get_or_insert_with(|| Spool::new(&self.workspace)).push(&record).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn after_rows(&mut self) -> Result<()> {
        let Some(mut made) = self.triggers.made.take().map(Spool::into_reader) else { return Ok(()) };
        while let Some(record) = made.next().await? {
            let (target, change) = record.split_first_chunk().ok_or_else(unreadable_spill)?;
            let target = Target(usize::from_le_bytes(*target));
            let mut sides = Change::decode(change)?.rows(self.triggers.targets[target.0].0)?;
            self.fire_for_row(target, Timing::After, &mut sides).await?;
        }
        Ok(())
    }

    async fn fire_for_row(&mut self, target: Target, timing: Timing, row: &mut Sides) -> Result<()> {
        let ((table, assigned), event) = (self.triggers.targets[target.0].clone(), event_of(row));
        for trigger in &table.triggers {
            if trigger.timing == timing && trigger.for_each_row && trigger.fires(event, &assigned) {
                self.fire(target, trigger, event, Some(row)).await?;
            }
        }
        Ok(())
    }

    async fn fire(
        &mut self,
        target: Target,
        trigger: &Arc<Trigger>,
        event: Event,
        row: Option<&mut Sides>,
    ) -> Result<()> {
        let (table, assigned) = self.triggers.targets[target.0].clone();
        let (mut environment, schema) = self.environment();
        environment.fire(schema, Firing { table, trigger, event, assigned: &assigned }, row).await
    }

    /// Hands each row to the INSTEAD OF triggers of a view.
    pub(super) async fn write_instead(&mut self, write: &'a Write) -> Result<Output> {
        let target = self.target(&write.table, || write.assigned()).expect("it has such a trigger");
        let registers = write.first..write.first + write.table.columns.len();
        let (mut input, mut results, mut count) = (Rows::open(&write.input), Results::new(&write.returning), 0);
        let limit = self.count(&write.limit, SqlState::INVALID_LIMIT).await?;
        while limit.is_none_or(|limit| count < limit) && input.next(self).await? {
            let old = self.registers[registers.clone()].to_vec();
            let mut sides = match &write.clauses[0].effect {
                Effect::Insert(values) => [None, Some(self.values(values).await?)],
                Effect::Update(assignments) => [Some(old.clone()), Some(self.assigned(old, assignments).await?)],
                Effect::Delete | Effect::Nothing => [Some(old), None],
            };
            self.fire_for_row(target, Timing::InsteadOf, &mut sides).await?;
            if let [_, Some(mut new)] = sides {
                self.registers[registers.clone()].swap_with_slice(&mut new);
            }
            if !write.returning.is_empty() {
                results.push(self).await?;
            }
            count += 1;
        }
        Ok(Output { affected: Some(count), ..results.finish() })
    }
}
