//! Temporary tables. Their rows are in the engine like any others, so they roll back and may outgrow memory. Their
//! definitions are only in their session, and their rows are removed once that no longer has them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use unanim_engine::{Isolation, Keys, TableId, TransactionOptions};

use super::{SchemaChange, storage};
use crate::catalog::{COUNTERS, Catalog, Relation, forget_counter, is_temporary};
use crate::routines::Memory;
use crate::{Confinement, Database, Query, Result, execute};

/// An open or prepared transaction may still hold a table that its session has let go of.
const RETRY_EVERY: Duration = Duration::from_secs(1);

/// What SQL remembers for one session, or for one branch that has none.
#[derive(Default)]
pub struct SessionState {
    pub(crate) temporary: Catalog,
    database: Weak<Database>,
    /// The last number from each sequence, and under `None` from any.
    drawn: BTreeMap<Option<TableId>, i64>,
    pub(crate) routines: Memory,
    /// What the session's own locks leave to the statements of its routines.
    pub confinement: Confinement,
}

/// The temporary tables as they were, in case the query that fills a new one fails.
pub struct Earlier(Catalog);

impl SessionState {
    pub fn has_table(&self, name: &str) -> bool {
        self.temporary.find(name).is_some()
    }

    /// Whether it has temporary tables, or variables of packages.
    pub fn has_content(&self) -> bool {
        self.temporary.relations().len() > 0 || self.routines.has_variables()
    }

    pub fn go_back_to(&mut self, Earlier(catalog): Earlier) {
        self.keep_only(catalog);
    }

    pub(crate) fn drawn(&self, sequence: Option<TableId>) -> Option<i64> {
        self.drawn.get(&sequence).copied()
    }

    pub(crate) fn note_drawn(&mut self, sequence: TableId, number: i64) {
        self.drawn.extend([(Some(sequence), number), (None, number)]);
    }

    fn keep_only(&mut self, catalog: Catalog) {
        let (before, (mut tables, mut counters)) =
            (std::mem::replace(&mut self.temporary, catalog), <(BTreeSet<_>, Vec<_>)>::default());
        for gone in
            before.relations().filter(|it| self.temporary.find(it.name()).is_none_or(|kept| kept.id() != it.id()))
        {
            tables.extend(storage(&Some(gone.clone())));
            counters.extend(if let Relation::Sequence(sequence) = gone { Some(sequence.counter) } else { None });
        }
        remove_later(self.database.clone(), tables, counters);
    }
}

impl Drop for SessionState {
    fn drop(&mut self) {
        self.keep_only(Catalog::default());
    }
}

impl Database {
    /// Creates or drops temporary tables at once, whatever transaction is open. For CREATE TABLE AS it returns the
    /// query that the caller then runs.
    pub async fn change_temporary(
        self: &Arc<Self>,
        session: &mut SessionState,
        change: &SchemaChange,
    ) -> Result<Option<(Arc<Query>, Earlier)>> {
        let (draft, earlier) = (self.draft(self.schema(session), &change.0).await?, Earlier(session.temporary.clone()));
        session.database = Arc::downgrade(self);
        session.keep_only(draft.schema.temporary);
        Ok(draft.fill.map(|fill| (fill, earlier)))
    }

    /// Removes what the sessions of an earlier run have left.
    pub(crate) async fn sweep_temporary(self: &Arc<Self>) -> execute::Result<()> {
        let tables = self.engine.tables().await?.into_iter().filter(|&id| is_temporary(id)).collect();
        let counter = |it: &Relation| if let Relation::Sequence(sequence) = it { Some(sequence.counter) } else { None };
        let in_use: BTreeSet<_> = self.catalog.read().relations().filter_map(counter).collect();
        let mut transaction = self.engine.begin(TransactionOptions {
            isolation: Isolation::ReadUncommitted,
            housekeeping: true,
            ..Default::default()
        })?;
        let (mut rows, mut counters) = (transaction.scan_newest(COUNTERS, Keys::ALL, Duration::ZERO), Vec::new());
        while let Some(row) = transaction.next(&mut rows).await? {
            counters.extend(row.key[..].try_into().map(TableId::from_be_bytes).ok().filter(|it| !in_use.contains(it)));
        }
        remove_later(Arc::downgrade(self), tables, counters);
        Ok(())
    }

    async fn remove(&self, tables: &BTreeSet<TableId>, counters: &[TableId]) -> execute::Result<()> {
        let mut transaction = self.engine.begin(Default::default())?;
        for &table in tables {
            transaction.drop_table(table, Duration::ZERO).await?;
        }
        for &counter in counters {
            forget_counter(&mut transaction, counter).await?;
        }
        Ok(transaction.commit().await.map(drop)?)
    }
}

fn remove_later(database: Weak<Database>, tables: BTreeSet<TableId>, counters: Vec<TableId>) {
    if !(tables.is_empty() && counters.is_empty())
        && let Ok(runtime) = Handle::try_current()
    {
        runtime.spawn(async move {
            while let Some(database) = database.upgrade()
                && database.remove(&tables, &counters).await.is_err()
            {
                drop(database);
                tokio::time::sleep(RETRY_EVERY).await;
            }
        });
    }
}
