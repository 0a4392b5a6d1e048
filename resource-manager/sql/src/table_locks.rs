//! The locks that a session takes for itself, with `LOCK TABLES` and the like.

use std::collections::BTreeMap;

use unanim_engine::{Lock, Locker, Mode, Object, SessionId, TableId};

use crate::bind::Binder;
use crate::catalog::{Relation, Schema, is_temporary};
use crate::{Database, Patience, Result, SessionState, TableLock};

impl Database {
    /// Takes the locks of `LOCK TABLES`, all at once.
    pub async fn lock_tables(
        &self,
        id: SessionId,
        session: &SessionState,
        wanted: &[TableLock],
        patience: &Patience,
    ) -> Result<Locker> {
        let mut held: Option<(Locker, Vec<Lock>)> = None;
        loop {
            let (schema, wanted) = (self.schema(session), wanted.to_vec());
            let needed = self.bind_elsewhere(move || locks_for(&schema, &wanted)).await?;
            // DDL may have come first during the wait, and then the names mean other tables.
            match held.take().filter(|(_, locks)| *locks == needed) {
                Some((locker, _)) => return Ok(locker),
                None => held = Some((self.lock(id, &needed, patience).await?, needed)),
            }
        }
    }

    /// Takes locks for a session, all at once.
    pub async fn lock(&self, session: SessionId, locks: &[Lock], patience: &Patience) -> Result<Locker> {
        let locking = self.engine.locker(session).lock_all(locks, patience.lock_timeout);
        patience.bound(async { locking.await.map_err(|error| self.error(error)) }).await
    }
}

/// As in MySQL, a view brings its tables, and a table brings those that its foreign keys read or cascade to.
fn locks_for(schema: &Schema, wanted: &[TableLock]) -> Result<Vec<Lock>> {
    let mut waiting = Vec::new();
    for TableLock { table, write, .. } in wanted {
        let reached = Binder::for_definition(schema).lock_table(std::slice::from_ref(table), Mode::Share, None)?.uses;
        waiting.extend(reached.into_iter().map(|used| (used.relation, *write)));
    }
    let (mut writes, mut related) = (BTreeMap::<TableId, bool>::new(), Vec::new());
    while let Some((relation, write)) = waiting.pop() {
        if matches!(relation, Relation::Sequence(_)) || writes.get(&relation.id()).is_some_and(|&known| known >= write)
        {
            continue;
        }
        writes.insert(relation.id(), write);
        related.extend(relation.as_table().iter().flat_map(|table| &table.foreign_keys).map(|key| key.parent));
        for (child, key) in schema.children(relation.id()) {
            related.push(child.id);
            if write && (key.on_delete.writes() || key.on_update.writes()) {
                waiting.push((Relation::Table(child.clone()), true));
            }
        }
    }
    for id in related {
        writes.entry(id).or_default();
    }
    writes.retain(|&id, _| !is_temporary(id));
    let instance = writes.values().any(|&write| write).then_some(Lock::Whole(Object::Instance, Mode::RowExclusive));
    let lock = |(id, write)| Lock::Whole(Object::Table(id), if write { Mode::Exclusive } else { Mode::Share });
    Ok(writes.into_iter().map(lock).chain(instance).collect())
}
