//! The locks that a session holds across its transactions, with MySQL's rules for them.

use std::collections::BTreeSet;

use unanim_engine::{Lock, Locker, Mode, Object};
use unanim_proto::{Error, SqlState};
use unanim_sql::{Confinement, LockedTables, Patience, Query, SchemaChange, SessionState, TableLock};

use super::Session;
use crate::Result;

#[derive(Default)]
pub struct SessionLocks {
    /// `LOCK TABLES`, which also confines the session to what it named.
    tables: Option<((Locker, LockedTables), Vec<TableLock>)>,
    /// `FLUSH TABLES WITH READ LOCK`.
    against_writes: Option<Locker>,
    /// `LOCK INSTANCE FOR BACKUP`.
    backup: Option<Locker>,
}

fn refused(message: impl Into<String>) -> Error {
    Error::new(SqlState::WRONG_STATE, message)
}

impl SessionLocks {
    pub fn is_empty(&self) -> bool {
        !self.restricts_statements() && self.backup.is_none()
    }

    pub fn restricts_statements(&self) -> bool {
        self.tables.is_some() || self.against_writes.is_some()
    }

    pub fn confinement(&self) -> Confinement {
        let tables = self.tables.as_ref().map(|((_, tables), _)| tables.clone());
        Confinement { tables, forbids_writes: self.against_writes.is_some() }
    }

    pub fn admit_query(&self, query: &Query) -> Result<()> {
        let mut aliases = BTreeSet::new();
        for used in query.uses().iter().filter(|used| used.is_shared() && self.restricts_statements()) {
            self.admit_write(query.writes(used))?;
            // What a view or a foreign key leads to was locked along with it.
            let Some(alias) = &used.alias else { continue };
            self.admit_table(used.name(), Some(alias), query.writes(used))?;
            if self.tables.is_some() && !aliases.insert(alias) {
                return Err(refused(format!("{alias:?} is used twice; LOCK TABLES needs an alias for each use")));
            }
        }
        Ok(())
    }

    pub fn admit_schema_change(&self, change: &SchemaChange, state: &SessionState) -> Result<()> {
        self.admit_write(true)?;
        if self.tables.is_some() && change.subjects().is_empty() {
            return Err(refused("this session has tables locked, so the statement must name its table, with ON"));
        }
        change.subjects().iter().filter(|it| !state.has_table(it)).try_for_each(|it| self.admit_table(it, None, true))
    }

    /// A session never waits for its own locks, so they have to refuse it instead.
    fn admit_write(&self, writes: bool) -> Result<()> {
        if writes && self.against_writes.is_some() {
            return Err(refused("this session holds the global read lock; UNLOCK TABLES releases it"));
        }
        Ok(())
    }

    fn admit_table(&self, table: &str, alias: Option<&str>, writes: bool) -> Result<()> {
        let Some((_, named)) = &self.tables else { return Ok(()) };
        let locks = named.iter().filter(|lock| lock.table == table && alias.is_none_or(|alias| lock.alias == alias));
        match locks.map(|lock| lock.write).max() {
            None => Err(refused(format!("table {:?} was not named in LOCK TABLES", alias.unwrap_or(table)))),
            Some(false) if writes => Err(refused(format!("table {table:?} is locked only for reading"))),
            Some(_) => Ok(()),
        }
    }

    /// For tables that were dropped or renamed. A new table of the same name would not be locked.
    pub fn forget_tables(&mut self, dropped: &[String]) {
        if let Some((_, named)) = &mut self.tables {
            named.retain(|lock| !dropped.contains(&lock.table));
        }
    }

    pub fn release_tables(&mut self) {
        self.tables = None;
    }

    pub fn unlock_instance(&mut self) {
        self.backup = None;
    }
}

impl Session {
    pub(super) async fn lock_tables(&mut self, wanted: Vec<TableLock>, patience: &Patience) -> Result<()> {
        let mut aliases = BTreeSet::new();
        if let Some(TableLock { alias, .. }) = wanted.iter().find(|lock| !aliases.insert(&lock.alias)) {
            return Err(Error::new(SqlState::DUPLICATE_ALIAS, format!("{alias:?} is named twice; give one an alias")));
        }
        self.locks.admit_write(wanted.iter().any(|lock| lock.write))?;
        self.commit().await?;
        self.locks.release_tables();
        self.locks.tables =
            Some((self.node.database.lock_tables(self.id, &self.state, &wanted, patience).await?, wanted));
        Ok(())
    }

    /// Commits only if tables were locked, and not for the global read lock alone.
    pub(super) async fn unlock_tables(&mut self) -> Result<()> {
        let committed = if self.locks.tables.is_some() { self.commit().await } else { Ok(()) };
        (self.locks.tables, self.locks.against_writes) = (None, None);
        committed
    }

    pub(super) async fn lock_against_writes(&mut self, patience: &Patience) -> Result<()> {
        if self.locks.tables.is_some() {
            return Err(refused("this session has tables locked; UNLOCK TABLES first"));
        }
        self.commit().await?;
        self.locks.against_writes = Some(self.share(Object::Instance, patience).await?);
        Ok(())
    }

    pub(super) async fn lock_for_backup(&mut self, patience: &Patience) -> Result<()> {
        self.locks.backup = Some(self.share(Object::Schema, patience).await?);
        Ok(())
    }

    async fn share(&self, object: Object, patience: &Patience) -> Result<Locker> {
        self.node.database.lock(self.id, &[Lock::Whole(object, Mode::Share)], patience).await
    }
}
