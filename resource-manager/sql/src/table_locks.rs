//! The locks that a session takes for itself, with `LOCK TABLES` and the like.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use unanim_engine::{Lock, Locker, Mode, Object, SessionId, TableId};
use unanim_proto::{Error, SqlState};

use crate::bind::Binder;
use crate::catalog::{Relation, Schema, is_temporary};
use crate::{Database, Patience, Query, Result, SessionState, TableLock};

/// The tables that `LOCK TABLES` has come to, each with whether it may be written.
pub type LockedTables = Arc<BTreeMap<TableId, bool>>;

/// A session never waits for its own locks, so they have to refuse the statements of its routines instead.
#[derive(Default)]
pub struct Confinement {
    pub tables: Option<LockedTables>,
    pub forbids_writes: bool,
}

impl Confinement {
    pub(crate) fn is_none(&self) -> bool {
        self.tables.is_none() && !self.forbids_writes
    }

    pub(crate) fn admit(&self, query: &Query) -> Result<()> {
        for used in query.uses.iter().filter(|it| it.is_shared() && !self.is_none()) {
            // What a view or a foreign key leads to was locked along with it.
            let locked = self.tables.as_ref().filter(|_| used.alias.is_some()).map(|it| it.get(&used.relation.id()));
            let problem = match (locked, query.writes(used)) {
                (_, true) if self.forbids_writes => "cannot be written while this session holds the global read lock",
                (Some(None), _) => "was not locked by LOCK TABLES",
                (Some(Some(false)), true) => "is locked only for reading",
                _ => continue,
            };
            return Err(Error::new(
                SqlState::WRONG_STATE,
                format!("{} {:?} {problem}", used.relation.kind(), used.name()),
            ));
        }
        Ok(())
    }
}

impl Database {
    /// Takes the locks of `LOCK TABLES`, all at once.
    pub async fn lock_tables(
        &self,
        id: SessionId,
        session: &SessionState,
        wanted: &[TableLock],
        patience: &Patience,
    ) -> Result<(Locker, LockedTables)> {
        let mut held: Option<(Locker, BTreeMap<TableId, bool>)> = None;
        loop {
            let (schema, wanted) = (self.schema(session), wanted.to_vec());
            let needed = self.bind_elsewhere(move || tables_for(&schema, &wanted)).await?;
            // DDL may have come first during the wait, and then the names mean other tables.
            match held.take().filter(|(_, locks)| *locks == needed) {
                Some((locker, _)) => return Ok((locker, Arc::new(needed))),
                None => held = Some((self.lock(id, &locks_for(&needed), patience).await?, needed)),
            }
        }
    }

    /// Takes locks for a session, all at once.
    pub async fn lock(&self, session: SessionId, locks: &[Lock], patience: &Patience) -> Result<Locker> {
        let locking = self.engine.locker(session).lock_all(locks, patience.lock_timeout);
        patience.bound(async { locking.await.map_err(|error| self.error(error)) }).await
    }
}

/// As in MySQL, a view brings its tables. A table brings those that its foreign keys read or cascade to, and if it is
/// to be written, those that its triggers read and write, through any routines.
fn tables_for(schema: &Schema, wanted: &[TableLock]) -> Result<BTreeMap<TableId, bool>> {
    let mut waiting = Vec::new();
    for TableLock { table, write, .. } in wanted {
        let reached = Binder::for_definition(schema).lock_table(std::slice::from_ref(table), Mode::Share, None)?;
        waiting.extend(reached.uses.iter().map(|used| (used.relation.id(), *write)));
        waiting.extend(reached.calls.iter().map(|&id| (id, false)));
    }
    let (mut writes, mut related, mut routines) = (BTreeMap::<TableId, bool>::new(), Vec::new(), BTreeSet::new());
    while let Some((id, write)) = waiting.pop() {
        let relation = schema.referred(id)?;
        if relation.as_routine().is_some() && routines.insert(id) {
            waiting.extend(&schema.program(id)?.uses);
        }
        if matches!(relation, Relation::Sequence(_) | Relation::Routine(_))
            || writes.get(&id).is_some_and(|&known| known >= write)
        {
            continue;
        }
        writes.insert(id, write);
        for trigger in relation.triggers().iter().filter(|it| write && it.enabled) {
            waiting.extend(&schema.trigger_program(id, trigger)?.uses);
        }
        related.extend(relation.as_table().iter().flat_map(|table| &table.foreign_keys).map(|key| key.parent));
        for (child, key) in schema.children(id) {
            related.push(child.id);
            if write && (key.on_delete.writes() || key.on_update.writes()) {
                waiting.push((child.id, true));
            }
        }
    }
    for id in related {
        writes.entry(id).or_default();
    }
    writes.retain(|&id, _| !is_temporary(id));
    Ok(writes)
}

fn locks_for(tables: &BTreeMap<TableId, bool>) -> Vec<Lock> {
    let instance = tables.values().any(|&write| write).then_some(Lock::Whole(Object::Instance, Mode::RowExclusive));
    let lock = |(&id, &write)| Lock::Whole(Object::Table(id), if write { Mode::Exclusive } else { Mode::Share });
    tables.iter().map(lock).chain(instance).collect()
}
