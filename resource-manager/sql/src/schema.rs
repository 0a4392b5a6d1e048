//! CREATE TABLE and DROP TABLE, each a transaction of its own.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use unanim_engine::{Keys, Lock, Locker, Mode, Object, Purpose, SessionId, Transaction, TransactionOptions, Wait};
use unanim_proto::{Error, SqlState, Value};

use crate::catalog::{CATALOG, Catalog, Definition, Table};
use crate::execute::Failure;
use crate::{Database, Patience, Result, Statement, encoding};

const TABLES_MAX: usize = 10_000;

#[derive(Debug)]
pub struct SchemaChange(pub(crate) Change);

#[derive(Debug)]
pub enum Change {
    Create { definition: Arc<Definition>, sql: String, if_not_exists: bool },
    Drop { names: Vec<String>, if_exists: bool },
}

impl SchemaChange {
    pub fn drops(&self) -> bool {
        matches!(self.0, Change::Drop { .. })
    }

    /// The tables that it creates or drops.
    pub fn tables(&self) -> &[String] {
        match &self.0 {
            Change::Create { definition, .. } => std::slice::from_ref(&definition.name),
            Change::Drop { names, .. } => names,
        }
    }
}

/// A change that only has to commit. Its locks outlast the commit, until the catalog in memory has followed.
struct Staged {
    transaction: Transaction,
    _locks: Locker,
    added: Option<(u64, Arc<Definition>)>,
    removed: Vec<Arc<Table>>,
}

impl Database {
    /// Waits for all who use the tables, prepared branches too, and commits the change.
    pub async fn change_schema(&self, session: SessionId, change: &SchemaChange, patience: &Patience) -> Result<()> {
        let staging = async { self.stage(session, &change.0, patience).await.map_err(|failure| self.word(failure)) };
        let staged = patience.bound(staging).await?;
        let catalog = self.catalog.clone();
        // A task of its own, because the catalog must follow the commit even if this future is dropped.
        let committed = tokio::spawn(staged.commit(catalog)).await;
        let committed = committed.map_err(|_| Error::new(SqlState::OUTCOME_UNKNOWN, "the node is stopping"))?;
        committed.map_err(|error| self.error(error))
    }

    async fn stage(
        &self,
        session: SessionId,
        change: &Change,
        patience: &Patience,
    ) -> std::result::Result<Staged, Failure> {
        let (locks, removed) = loop {
            let removed = self.to_drop(change)?;
            let mut locks = vec![
                Lock::Whole(Object::Instance, Mode::RowExclusive),
                Lock::Whole(Object::Schema, Mode::RowExclusive),
                // One change at a time, so the catalog in memory is the truth for whoever holds this.
                Lock::Whole(Object::Table(CATALOG), Mode::Exclusive),
            ];
            locks.extend(removed.iter().map(|table| Lock::Whole(Object::Table(table.id), Mode::Exclusive)));
            let locks = self.lock(session, &locks, patience).await?;
            if self.to_drop(change)?.iter().map(|table| table.id).eq(removed.iter().map(|table| table.id)) {
                break (locks, removed);
            }
        };
        let limit = patience.lock_timeout;
        let mut transaction = self.engine.begin(TransactionOptions { session: Some(session), ..Default::default() })?;
        for table in &removed {
            let key = Keys::One(catalog_key(&table.definition.name));
            let mut entry = transaction.scan(CATALOG, key, Purpose::Write, Wait::For(limit)).await?;
            while let Some(row) = transaction.next(&mut entry).await? {
                transaction.replace(row, None).await?;
            }
            transaction.drop_table(table.id, limit).await?;
        }
        let mut added = None;
        if let Change::Create { definition, sql, if_not_exists } = change {
            if self.catalog.count() >= TABLES_MAX {
                return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a node may have {TABLES_MAX} tables")).into());
            }
            let id = self.engine.clock().tick();
            let entry =
                (catalog_key(&definition.name), encoding::encode(&[Value::Integer(id.cast_signed()), sql.into()]));
            if transaction.insert(CATALOG, &[entry], limit).await?.is_none() {
                added = Some((id, definition.clone()));
            } else if !if_not_exists {
                return Err(Error::new(
                    SqlState::DUPLICATE_TABLE,
                    format!("table {:?} exists already", definition.name),
                )
                .into());
            }
        }
        Ok(Staged { transaction, _locks: locks, added, removed })
    }

    fn to_drop(&self, change: &Change) -> Result<Vec<Arc<Table>>> {
        let Change::Drop { names, if_exists } = change else { return Ok(Vec::new()) };
        names.iter().map(|name| self.catalog.get(name)).filter(|table| table.is_ok() || !if_exists).collect()
    }
}

impl Staged {
    async fn commit(self, catalog: Arc<Catalog>) -> std::result::Result<(), unanim_engine::Error> {
        let Self { transaction, _locks, added, removed } = self;
        transaction.commit().await?;
        removed.iter().for_each(|table| catalog.remove(table));
        added.into_iter().for_each(|(id, definition)| catalog.add(id, definition));
        Ok(())
    }
}

fn catalog_key(name: &str) -> Bytes {
    encoding::encode([&Value::from(name)])
}

/// Fills the catalog in memory from the engine.
pub async fn load(database: &Database) -> std::result::Result<(), Failure> {
    let mut transaction = database.engine.begin(TransactionOptions { read_only: true, ..Default::default() })?;
    let mut entries = transaction.scan(CATALOG, Keys::ALL, Purpose::Read, Wait::For(Duration::ZERO)).await?;
    while let Some(row) = transaction.next(&mut entries).await? {
        let (id, definition) = read_entry(database, &row.value).await?;
        database.catalog.add(id, definition);
    }
    Ok(())
}

async fn read_entry(database: &Database, entry: &[u8]) -> Result<(u64, Arc<Definition>)> {
    if let Some([Value::Integer(id), Value::Text(sql)]) = encoding::decode(entry).as_deref()
        && let Statement::Schema(SchemaChange(Change::Create { definition, .. })) = database.prepare(sql, &[]).await?
    {
        return Ok((id.cast_unsigned(), definition));
    }
    Err(Error::new(SqlState::DATA_CORRUPTED, "an entry of the catalog is unreadable"))
}
