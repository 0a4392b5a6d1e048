//! DDL for routines and triggers. One that does not compile is not created.
//!
//! Nothing keeps what a routine needs from being changed or dropped. It then fails when it is next called, and works
//! again once that is mended.

use std::sync::Arc;

use unanim_proto::{Error, SqlState};

use super::draft::{Editor, check_name, exists};
use super::{Removal, TriggerHeader};
use crate::catalog::{Relation, Routine, RoutineKind, Table, Timing, Trigger, View, is_temporary};
use crate::routines::{compile_routine, compile_trigger};
use crate::{Result, unsupported};

const TRIGGERS_MAX: usize = 100;

pub fn no_routine(kind: &str, name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_OPERATOR, format!("{kind} {name:?} does not exist"))
}

pub fn no_trigger(name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_OBJECT, format!("trigger {name:?} does not exist"))
}

impl Editor<'_> {
    fn routine(&self, name: &str, kind: RoutineKind) -> Result<Arc<Routine>> {
        let relation = self.schema.shared.find(name).ok_or_else(|| no_routine(kind.name(), name))?;
        relation.as_routine().filter(|it| it.kind == kind).cloned().ok_or_else(|| relation.is_not_a(kind.name()))
    }

    /// A package whose specification is replaced keeps its body, which may have to be replaced next.
    pub fn create_routine(&mut self, name: &str, kind: RoutineKind, source: &str) -> Result<()> {
        check_name(name)?;
        let earlier = self.is_taken(name, false).then(|| self.routine(name, kind)).transpose()?;
        let (id, body) = earlier.map_or_else(|| (self.new_id(false), None), |it| (it.id, it.body.clone()));
        let routine = Routine { id, name: name.to_owned(), kind, source: source.to_owned(), body: None };
        self.put(Relation::Routine(Arc::new(Routine { body, ..routine.clone() })));
        compile_routine(&self.schema, &routine).map(drop)
    }

    pub fn create_body(&mut self, name: &str, source: &str, replace: bool, if_not_exists: bool) -> Result<()> {
        let package = self.routine(name, RoutineKind::Package)?;
        if package.body.is_some() && !replace {
            return if if_not_exists { Ok(()) } else { Err(exists(name)) };
        }
        let package = Arc::new(Routine { body: Some(source.to_owned()), ..Routine::clone(&package) });
        self.put(Relation::Routine(package.clone()));
        compile_routine(&self.schema, &package).map(drop)
    }

    pub fn check_routine(&self, name: &str, kind: RoutineKind) -> Result<()> {
        self.schema.program(self.routine(name, kind)?.id).map(drop)
    }

    pub fn drop_routine(&mut self, name: &str, kind: RoutineKind, only_body: bool, removal: Removal) -> Result<()> {
        if removal.if_exists && !self.is_taken(name, false) {
            return Ok(());
        }
        let routine = self.routine(name, kind)?;
        if !only_body {
            self.schema.home_of(routine.id).remove(routine.id);
        } else if routine.body.is_some() {
            self.put(Relation::Routine(Arc::new(Routine { body: None, ..Routine::clone(&routine) })));
        } else if !removal.if_exists {
            return Err(no_routine("package body", name));
        }
        self.settle_dependents(removal.cascade)
    }

    pub fn create_trigger(&mut self, header: &TriggerHeader, replace: bool, source: &str) -> Result<()> {
        let &TriggerHeader { ref name, timing, for_each_row, enabled, .. } = header;
        check_name(name)?;
        let owner = self.schema.get(&header.table)?.clone();
        match self.schema.trigger(name) {
            Some((other, _)) if replace && other.id() == owner.id() => {}
            Some(_) if header.if_not_exists => return Ok(()),
            Some((other, _)) => {
                let message = format!("{} {:?} already has a trigger {name:?}", other.kind(), other.name());
                return Err(Error::new(SqlState::DUPLICATE_OBJECT, message));
            }
            None if owner.triggers().len() >= TRIGGERS_MAX => {
                return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a table may have {TRIGGERS_MAX} triggers")));
            }
            None => {}
        }
        let columns = match (&owner, timing) {
            _ if is_temporary(owner.id()) => return Err(unsupported("a trigger on a temporary table")),
            (Relation::View(_), Timing::InsteadOf) if for_each_row && header.columns.is_empty() => Vec::new(),
            (Relation::View(_), Timing::InsteadOf) => {
                return Err(unsupported("an INSTEAD OF trigger for the statement, or with UPDATE OF,"));
            }
            (_, Timing::InsteadOf) => return Err(owner.is_not_a("view")),
            (Relation::Table(table), _) => header.columns.iter().map(|it| table.position(it)).collect::<Result<_>>()?,
            _ => return Err(owner.is_not_a("table")),
        };
        let (id, events, source) = (self.new_id(false), header.events.clone(), source.to_owned());
        let trigger = Trigger { id, name: name.clone(), timing, events, columns, for_each_row, enabled, source };
        compile_trigger(&self.schema, &owner, &trigger)?;
        self.set_trigger(&owner, name, Some(trigger));
        Ok(())
    }

    pub fn alter_trigger(&mut self, name: &str, enabled: Option<bool>) -> Result<()> {
        let (owner, trigger) = self.schema.trigger(name).ok_or_else(|| no_trigger(name))?;
        let Some(enabled) = enabled else { return self.schema.trigger_program(owner.id(), trigger).map(drop) };
        self.set_trigger(&owner.clone(), name, Some(Trigger { enabled, ..Trigger::clone(trigger) }));
        Ok(())
    }

    pub fn drop_trigger(&mut self, name: &str, table: Option<&str>, if_exists: bool) -> Result<()> {
        match self.schema.trigger(name).filter(|(owner, _)| table.is_none_or(|table| owner.name() == table)) {
            Some((owner, _)) => self.set_trigger(&owner.clone(), name, None),
            None if if_exists => {}
            None => return Err(no_trigger(name)),
        }
        Ok(())
    }

    /// One that is replaced keeps its place in the order.
    fn set_trigger(&mut self, owner: &Relation, name: &str, trigger: Option<Trigger>) {
        let mut triggers = owner.triggers().to_vec();
        let place =
            triggers.iter().position(|it| it.name == name).map_or(triggers.len()..triggers.len(), |at| at..at + 1);
        triggers.splice(place, trigger.map(Arc::new));
        match owner {
            Relation::Table(table) => self.put_table(Table { triggers, ..Table::clone(table) }),
            Relation::View(view) => self.put(Relation::View(Arc::new(View { triggers, ..View::clone(view) }))),
            Relation::Sequence(_) | Relation::Routine(_) => {}
        }
    }
}
