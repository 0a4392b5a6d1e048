//! DDL. A statement first becomes a `draft` of the next catalog. Then one transaction locks what differs, does to the
//! rows whatever the differences call for, and stores the new definitions. So it is atomic, whatever crashes.

mod alter;
mod draft;
mod routine;
mod statement;
mod temporary;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use unanim_engine::{
    Isolation, KeyMode, Keys, Lock, Locker, Mode, Object, Purpose, SessionId, TableId, Transaction, TransactionOptions,
    Wait,
};
use unanim_proto::{Error, SqlState};

pub use self::draft::Draft;
pub use self::routine::{no_routine, no_trigger};
pub use self::statement::{Alteration, Constraint, Content, Ddl, Removal, Role, SequenceOptions, TriggerHeader};
pub use self::temporary::{Earlier, SessionState};
use crate::bind::Binder;
use crate::catalog::{CATALOG, Catalog, Relation, Schema, Table, is_temporary};
use crate::execute::{self, Execution};
use crate::parse::placed;
use crate::routines::Nesting;
use crate::statement::Environment;
use crate::{Database, Invocation, Output, Result, TransactionState};

#[derive(Debug)]
pub struct SchemaChange(pub(crate) Arc<Ddl>);

impl SchemaChange {
    /// The tables and views that it names as its subject.
    pub fn subjects(&self) -> &[String] {
        match &*self.0 {
            Ddl::CreateTable { name, .. } | Ddl::AlterTable { name, .. } | Ddl::CreateView { name, .. } => {
                std::slice::from_ref(name)
            }
            Ddl::CreateSequence { name, .. } | Ddl::AlterSequence { name, .. } => std::slice::from_ref(name),
            Ddl::Drop { names, .. } | Ddl::Truncate { names, .. } => names,
            Ddl::CreateRoutine { name, .. } | Ddl::CompileRoutine { name, .. } | Ddl::DropRoutine { name, .. } => {
                std::slice::from_ref(name)
            }
            Ddl::CreateTrigger { header, .. } => std::slice::from_ref(&header.table),
            Ddl::DropIndex { table, .. } | Ddl::DropTrigger { table, .. } => table.as_slice(),
            Ddl::AlterTrigger { .. } => &[],
        }
    }

    /// Whether its subjects' names are gone afterwards.
    pub fn frees_names(&self) -> bool {
        match &*self.0 {
            Ddl::AlterTable { alterations, .. } => alterations.iter().any(|it| matches!(it, Alteration::Rename(_))),
            other => matches!(other, Ddl::Drop { .. }),
        }
    }

    /// Whether it only creates or drops temporary tables, which commits nothing. See [`Database::change_temporary`].
    pub fn is_temporary(&self, session: &SessionState) -> bool {
        match &*self.0 {
            Ddl::CreateTable { temporary, .. } => *temporary,
            Ddl::Drop { only_temporary, names, .. } => {
                *only_temporary || names.iter().all(|name| session.has_table(name))
            }
            _ => false,
        }
    }
}

/// A relation before and after.
type Difference = (TableId, Option<Relation>, Option<Relation>);

fn differences(before: &Schema, after: &Schema) -> Vec<Difference> {
    let ids: BTreeSet<_> = before.relations().chain(after.relations()).map(Relation::id).collect();
    let all = ids.into_iter().map(|id| (id, before.by_id(id).cloned(), after.by_id(id).cloned()));
    all.filter(|(_, old, new)| !old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.is(new))).collect()
}

fn storage(relation: &Option<Relation>) -> BTreeSet<TableId> {
    relation
        .iter()
        .filter_map(Relation::as_table)
        .flat_map(|table| table.all_indexes())
        .map(|index| index.storage)
        .collect()
}

/// A change that only has to commit. Its locks outlast the commit, until the catalog in memory has followed.
struct Staged {
    transaction: Transaction,
    locks: Locker,
    /// `None` if it does not change.
    shared: Option<Arc<Catalog>>,
    temporary: Catalog,
    /// The storage that was filled or emptied, which older snapshots would find empty.
    refilled: Vec<TableId>,
}

impl Database {
    /// Waits for all who use the relations, prepared branches too, and commits the change.
    pub async fn change_schema(
        self: &Arc<Self>,
        id: SessionId,
        session: &mut SessionState,
        change: &SchemaChange,
        invocation: &Invocation,
    ) -> Result<Output> {
        let staging =
            async { self.stage(id, session, &change.0, invocation).await.map_err(|failure| self.word(failure)) };
        let (Staged { transaction, locks, shared, temporary, refilled }, output) =
            invocation.patience.bound(staging).await?;
        let database = self.clone();
        // A task of its own, because the catalog must follow the commit even if this future is dropped.
        let committing = tokio::spawn(async move {
            transaction.commit().await?;
            refilled.into_iter().for_each(|storage| database.engine.bar_snapshots(storage));
            if let Some(shared) = shared {
                *database.catalog.write() = shared;
            }
            drop(locks);
            Ok(())
        });
        let committed = committing.await.map_err(|_| Error::new(SqlState::OUTCOME_UNKNOWN, "the node is stopping"))?;
        committed.map_err(|error| self.error(error))?;
        session.temporary = temporary;
        Ok(output)
    }

    async fn draft(self: &Arc<Self>, schema: Schema, ddl: &Arc<Ddl>) -> Result<Draft> {
        let (database, ddl) = (self.clone(), ddl.clone());
        let draft = move || {
            Draft::new(schema, &ddl, database.engine.clock()).map_err(|error| match &*ddl {
                Ddl::CreateRoutine { source, .. } | Ddl::CreateTrigger { source, .. } => placed(error, source),
                _ => error,
            })
        };
        self.bind_elsewhere(draft).await
    }

    async fn stage(
        self: &Arc<Self>,
        id: SessionId,
        session: &mut SessionState,
        ddl: &Arc<Ddl>,
        invocation: &Invocation,
    ) -> execute::Result<(Staged, Output)> {
        let mut held: Option<(Locker, Vec<Lock>)> = None;
        let (locks, draft, differences) = loop {
            let before = self.schema(session);
            let draft = self.draft(before.clone(), ddl).await?;
            let differences = differences(&before, &draft.schema);
            let needed = locks_for(&differences);
            // Whoever holds the catalog's lock has drafted from the truth, since nobody else can change it.
            match held.take().filter(|(_, locks)| needed.iter().all(|lock| locks.contains(lock))) {
                Some((locker, _)) => break (locker, draft, differences),
                None => held = Some((self.lock(id, &needed, &invocation.patience).await?, needed)),
            }
        };
        let (limit, mut refilled) = (invocation.patience.lock_timeout, Vec::new());
        // A copy reads a snapshot, or it would wait for writers while it holds up all other DDL.
        let isolation = if draft.fill.is_some() { Isolation::Snapshot } else { Isolation::Serializable };
        let mut transaction =
            self.engine.begin(TransactionOptions { isolation, session: Some(id), ..Default::default() })?;
        for (id, old, new) in &differences {
            if let (Some(Relation::Table(was)), Some(Relation::Table(table))) = (old, new) {
                refilled.extend(storage(new).difference(&storage(old)));
                if !draft.emptied.contains(id) {
                    self.convert(&mut transaction, session, invocation, &draft.schema, [was, table]).await?;
                }
            }
            if !is_temporary(*id) {
                store(&mut transaction, *id, new.as_ref(), limit).await?;
            }
        }
        let mut output = Output::default();
        if let Some(fill) = &draft.fill {
            refilled.extend(differences.iter().flat_map(|(.., new)| storage(new)));
            self.open_relations(&mut transaction, fill, limit).await?;
            // The functions that it calls must not write, since nothing but the new table may be locked so late.
            let state = &mut TransactionState::reading();
            let (nesting, schema) = (Nesting::outermost(state), Some(Arc::new(self.schema(session))));
            let environment =
                Environment { database: self, transaction: &mut transaction, state, session, invocation, nesting };
            (output, _) = Execution::new(environment, fill, &[], schema).run(None).await?;
        }
        for (_, old, new) in &differences {
            discard(&mut transaction, old, new, limit).await?;
        }
        let Schema { shared, temporary } = draft.schema;
        let shared = differences.iter().any(|(id, ..)| !is_temporary(*id)).then_some(shared);
        Ok((Staged { transaction, locks, shared, temporary, refilled }, output))
    }

    /// Copies the rows of a table that has moved, and otherwise checks and indexes them as far as there is need.
    async fn convert(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        session: &mut SessionState,
        invocation: &Invocation,
        schema: &Schema,
        [old, new]: [&Arc<Table>; 2],
    ) -> execute::Result<()> {
        let has_moved = old.primary.storage != new.primary.storage;
        let is_stricter =
            new.live_columns().any(|(at, it)| it.not_null && !old.columns.get(at).is_some_and(|it| it.not_null))
                || new.indexes.iter().any(|index| !old.indexes.iter().any(|it| it.storage == index.storage))
                || new
                    .checks
                    .iter()
                    .any(|check| !old.checks.iter().any(|it| (&it.text, &it.columns) == (&check.text, &check.columns)))
                || new.foreign_keys.iter().any(|key| !old.foreign_keys.contains(key));
        if !has_moved && !is_stricter {
            return Ok(());
        }
        let query = Binder::for_definition(schema).conversion(old, new)?;
        self.open_relations(transaction, &query, invocation.patience.lock_timeout).await?;
        let (state, nesting) = (&mut TransactionState::default(), Nesting::default());
        let environment = Environment { database: self, transaction, state, session, invocation, nesting };
        let execution = Execution::new(environment, &query, &[], None);
        if has_moved { execution.run(None).await.map(drop) } else { execution.revise(old).await }
    }

    /// Fills the catalog in memory from the engine.
    pub(crate) async fn load_catalog(&self) -> execute::Result<()> {
        let mut transaction =
            self.engine.begin(TransactionOptions { read_only: true, housekeeping: true, ..Default::default() })?;
        let mut entries = transaction.scan(CATALOG, Keys::ALL, Purpose::Read, Wait::For(Duration::ZERO)).await?;
        let mut catalog = Catalog::default();
        while let Some(row) = transaction.next(&mut entries).await? {
            let unreadable =
                |error| Error::new(SqlState::DATA_CORRUPTED, format!("an entry of the catalog is unreadable: {error}"));
            let mut relation = serde_json::from_slice(&row.value).map_err(unreadable)?;
            if let Relation::Table(table) = &mut relation {
                Arc::make_mut(table).compile_checks()?;
            }
            catalog.put(relation);
        }
        *self.catalog.write() = Arc::new(catalog);
        Ok(())
    }
}

impl Table {
    fn compile_checks(&mut self) -> Result<()> {
        for at in 0..self.checks.len() {
            self.checks[at].condition = Binder::for_definition(&Schema::default()).check(self, &self.checks[at])?.0;
        }
        Ok(())
    }
}

fn locks_for(differences: &[Difference]) -> Vec<Lock> {
    let shared = || differences.iter().filter(|(id, ..)| !is_temporary(*id));
    let existing = shared().filter(|(_, old, _)| old.is_some());
    // The catalog comes last, so that waiting for a busy table holds up no other DDL.
    let mut locks: Vec<_> = existing.map(|(id, ..)| Lock::Whole(Object::Table(*id), Mode::Exclusive)).collect();
    if shared().next().is_some() {
        locks.insert(0, Lock::Whole(Object::Instance, Mode::RowExclusive));
        locks.insert(1, Lock::Whole(Object::Schema, Mode::RowExclusive));
        locks.push(Lock::Whole(Object::Table(CATALOG), Mode::Exclusive));
    }
    locks
}

async fn store(
    transaction: &mut Transaction,
    id: TableId,
    relation: Option<&Relation>,
    limit: Duration,
) -> execute::Result<()> {
    let key = Bytes::copy_from_slice(&id.to_be_bytes());
    let value = relation.map(|it| Bytes::from(serde_json::to_vec(it).expect("a definition has no map and no float")));
    transaction.open_table(CATALOG, Purpose::Write, Wait::For(limit)).await?;
    match (transaction.lock_and_read(CATALOG, key.clone(), KeyMode::Exclusive, limit).await?, value) {
        (Some(row), value) => transaction.replace(row, value).await?,
        (None, Some(value)) => drop(transaction.insert(CATALOG, &[(key, value)], limit).await?),
        (None, None) => {}
    }
    Ok(())
}

/// Removes the storage and the counter that `old` has and `new` has not.
async fn discard(
    transaction: &mut Transaction,
    old: &Option<Relation>,
    new: &Option<Relation>,
    limit: Duration,
) -> execute::Result<()> {
    for &storage in storage(old).difference(&storage(new)) {
        transaction.drop_table(storage, limit).await?;
    }
    match (old, new) {
        (Some(Relation::Sequence(old)), Some(Relation::Sequence(new))) if old.counter == new.counter => Ok(()),
        (Some(Relation::Sequence(old)), _) => crate::catalog::forget_counter(transaction, old.counter).await,
        _ => Ok(()),
    }
}
