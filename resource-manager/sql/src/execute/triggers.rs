//! Fires the triggers of a table as a statement writes it.
//!
//! The order is Oracle's: before the statement, then before and after each row, then after the statement. Those after
//! a row wait for its cascades, which would otherwise take the rows that they add for children of the old key.

use unanim_engine::Row;
use unanim_proto::{SqlState, Value};

use super::cursor::Rows;
use super::output::{Output, Results};
use super::spool::Spool;
use super::writer::Change;
use super::{Execution, Result};
use crate::catalog::{Event, Table, Timing};
use crate::plan::{Effect, Write};
use crate::routines::Firing;

/// The triggers of one table, during one statement or one cascade.
pub struct Triggers<'t> {
    table: &'t Table,
    /// The positions that it updates.
    assigned: Vec<usize>,
    /// The events whose BEFORE triggers for the statement have fired.
    begun: Vec<Event>,
    /// The changes that have been made, and whose AFTER triggers have not fired.
    made: Option<Spool>,
}

/// A row before and after.
type Sides = [Option<Vec<Value>>; 2];

impl<'t> Triggers<'t> {
    /// `None` if there are none to fire.
    pub fn of(x: &Execution<'_>, table: &'t Table, assigned: impl FnOnce() -> Vec<usize>) -> Option<Box<Self>> {
        let has_some = x.query.has_routines && table.triggers.iter().any(|it| it.enabled);
        has_some.then(|| Box::new(Self { table, assigned: assigned(), begun: Vec::new(), made: None }))
    }

    pub async fn begin(&mut self, x: &mut Execution<'_>, event: Event) -> Result<()> {
        if self.begun.contains(&event) {
            return Ok(());
        }
        self.begun.push(event);
        self.fire(x, Timing::Before, event, None).await
    }

    pub async fn end(&self, x: &mut Execution<'_>) -> Result<()> {
        for &event in &self.begun {
            self.fire(x, Timing::After, event, None).await?;
        }
        Ok(())
    }

    /// Returns the new row as the triggers leave it.
    pub async fn before_row(
        &mut self,
        x: &mut Execution<'_>,
        old: Option<&Row>,
        new: Option<Vec<Value>>,
    ) -> Result<Option<Vec<Value>>> {
        let mut sides = [old.map(|row| self.table.decode(&row.value)).transpose()?, new];
        self.begin(x, event_of(&sides)).await?;
        self.fire(x, Timing::Before, event_of(&sides), Some(&mut sides)).await?;
        Ok(sides[1].take())
    }

    pub async fn note(&mut self, x: &mut Execution<'_>, changes: &[Change]) -> Result<()> {
        if self.table.triggers.iter().any(|it| it.timing == Timing::After && it.for_each_row) {
            for change in changes {
                let mut record = Vec::new();
                change.encode(&mut record);
                self.made.get_or_insert_with(|| Spool::new(&x.workspace)).push(&record).await?;
            }
        }
        Ok(())
    }

    pub async fn after_rows(&mut self, x: &mut Execution<'_>) -> Result<()> {
        let Some(mut made) = self.made.take().map(Spool::into_reader) else { return Ok(()) };
        while let Some(record) = made.next().await? {
            let mut sides = Change::decode(&record)?.rows(self.table)?;
            self.fire(x, Timing::After, event_of(&sides), Some(&mut sides)).await?;
        }
        Ok(())
    }

    async fn fire(
        &self,
        x: &mut Execution<'_>,
        timing: Timing,
        event: Event,
        mut row: Option<&mut Sides>,
    ) -> Result<()> {
        for trigger in &self.table.triggers {
            if trigger.timing == timing && trigger.for_each_row == row.is_some() && trigger.fires(event, &self.assigned)
            {
                let firing = Firing { table: self.table, trigger, event, assigned: &self.assigned };
                let (mut environment, schema) = x.environment();
                environment.fire(schema, firing, row.as_deref_mut()).await?;
            }
        }
        Ok(())
    }
}

fn event_of(sides: &Sides) -> Event {
    match sides {
        [None, _] => Event::Insert,
        [_, None] => Event::Delete,
        _ => Event::Update,
    }
}

impl<'a> Execution<'a> {
    /// Hands each row to the INSTEAD OF triggers of a view.
    pub(super) async fn write_instead(&mut self, write: &'a Write) -> Result<Output> {
        let triggers = Triggers { table: &write.table, assigned: write.assigned(), begun: Vec::new(), made: None };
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
            triggers.fire(self, Timing::InsteadOf, event_of(&sides), Some(&mut sides)).await?;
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
