use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use unanim_engine::{Engine, Lock, Locker, Mode, Object, SessionId, Transaction, Wait};
use unanim_proto::{Error, SqlState, Value};

use crate::catalog::Catalog;
use crate::execute::{Execution, Failure};
use crate::plan::{self, Action, WaitClause};
use crate::{Control, Output, Query, Result, SchemaChange, TableLock, parse, schema};

const CACHED_PLANS_MAX: NonZeroUsize = NonZeroUsize::new(1_024).unwrap();

/// A longer statement is not cached, and is planned away from the async runtime.
const SHORT_STATEMENT_BYTES: usize = 2 << 10;

/// The tables of one engine.
pub struct Database {
    pub(crate) engine: Engine,
    pub(crate) catalog: Arc<Catalog>,
    plans: Mutex<LruCache<String, Arc<Query>>>,
}

#[derive(Debug)]
pub enum Statement {
    Query(Arc<Query>),
    Schema(SchemaChange),
    Control(Control),
}

/// When a statement gives up.
#[derive(Clone)]
pub struct Patience {
    /// For each lock, unless the statement says otherwise.
    pub lock_timeout: Duration,
    pub deadline: Option<Instant>,
    pub cancel: CancellationToken,
}

impl Patience {
    /// Drops `work` if the statement is cancelled or runs out of time.
    pub(crate) async fn bound<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let deadline = async {
            sleep_until(self.deadline?).await;
            Some(())
        };
        tokio::select! {
            biased;
            () = self.cancel.cancelled() => Err(Error::new(SqlState::CANCELLED, "the statement was cancelled")),
            result = work => result,
            Some(()) = deadline => Err(Error::new(SqlState::CANCELLED, "the statement timed out")),
        }
    }
}

impl Database {
    pub async fn open(engine: Engine) -> Result<Arc<Self>> {
        let plans = Mutex::new(LruCache::new(CACHED_PLANS_MAX));
        let database = Self { engine, catalog: Arc::default(), plans };
        schema::load(&database).await.map_err(|failure| database.word(failure))?;
        Ok(Arc::new(database))
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Parses and plans a statement. Only a query can have parameters.
    pub async fn prepare(&self, sql: &str, parameters: &[Value]) -> Result<Statement> {
        let statement = if sql.len() > SHORT_STATEMENT_BYTES {
            let (catalog, sql) = (self.catalog.clone(), sql.to_owned());
            self.engine.offload(move || plan::plan(&catalog, &sql, parse::parse(&sql)?)).await?
        } else {
            if let Some(query) = self.plans.lock().get(sql).filter(|query| !query.is_stale()) {
                return Ok(Statement::Query(query.clone()));
            }
            let statement = plan::plan(&self.catalog, sql, parse::parse(sql)?)?;
            if let Statement::Query(query) = &statement {
                self.plans.lock().put(sql.to_owned(), query.clone());
            }
            statement
        };
        if !matches!(statement, Statement::Query(_)) {
            plan::expect_parameters(0, parameters)?;
        }
        Ok(statement)
    }

    /// Runs a query. If it fails it is undone, and the transaction can go on unless the engine has rolled it back.
    pub async fn run(
        &self,
        transaction: &mut Transaction,
        query: Arc<Query>,
        parameters: &[Value],
        patience: &Patience,
    ) -> Result<Output> {
        let start = transaction.savepoint();
        let work = async {
            self.execute(transaction, query, parameters, patience.lock_timeout)
                .await
                .map_err(|failure| self.word(failure))
        };
        let result = patience.bound(work).await;
        let ended =
            if result.is_ok() { transaction.end_statement().await } else { transaction.roll_back_to(start).await };
        ended.map_err(|error| self.error(error))?;
        result
    }

    async fn execute(
        &self,
        transaction: &mut Transaction,
        mut query: Arc<Query>,
        parameters: &[Value],
        lock_timeout: Duration,
    ) -> std::result::Result<Output, Failure> {
        let wait = match query.wait {
            WaitClause::None => Wait::For(lock_timeout),
            WaitClause::For(limit) => Wait::For(limit),
            WaitClause::SkipLocked => Wait::SkipLocked(lock_timeout),
        };
        loop {
            let converted = query.convert(parameters)?;
            for it in &query.tables {
                match query.action {
                    Action::Lock(mode) => transaction.lock_table(it.table.id, mode, wait.limit()).await?,
                    _ => transaction.open_table(it.table.id, it.purpose, wait).await?,
                }
            }
            if !query.is_stale() {
                return Execution { engine: &self.engine, transaction, parameters: &converted, wait }.run(&query).await;
            }
            // A table was dropped while the query waited for it. Another may have its name by now.
            let Statement::Query(fresh) = self.prepare(&query.sql, parameters).await? else {
                unreachable!("the same text is the same kind of statement");
            };
            query = fresh;
        }
    }

    /// Takes the locks of `LOCK TABLES`, all at once.
    pub async fn lock_tables(&self, session: SessionId, wanted: &[TableLock], patience: &Patience) -> Result<Locker> {
        loop {
            let tables = wanted.iter().map(|it| self.catalog.get(&it.table)).collect::<Result<Vec<_>>>()?;
            let mode = |it: &TableLock| if it.write { Mode::Exclusive } else { Mode::Share };
            let mut locks: Vec<_> =
                tables.iter().zip(wanted).map(|(table, it)| Lock::Whole(Object::Table(table.id), mode(it))).collect();
            if wanted.iter().any(|it| it.write) {
                locks.push(Lock::Whole(Object::Instance, Mode::RowExclusive));
            }
            let locker = self.lock(session, &locks, patience).await?;
            if !tables.iter().any(|table| table.is_dropped()) {
                return Ok(locker);
            }
        }
    }

    /// Takes locks for a session, all at once.
    pub async fn lock(&self, session: SessionId, locks: &[Lock], patience: &Patience) -> Result<Locker> {
        let locking = self.engine.locker(session).lock_all(locks, patience.lock_timeout);
        patience.bound(async { locking.await.map_err(|error| self.error(error)) }).await
    }

    pub(crate) fn word(&self, failure: Failure) -> Error {
        match failure {
            Failure::Sql(error) => error,
            Failure::Engine(error) => self.error(error),
        }
    }
}
