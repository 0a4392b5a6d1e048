use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use unanim_engine::{Engine, Transaction};
use unanim_proto::{Error, SqlState};

use crate::bind::{Binder, Budget};
use crate::cache::Cache;
use crate::catalog::{Catalog, Relation, Schema, Statistics, Table};
use crate::execute::{self, Execution, Failure, Pool};
use crate::parse::{Explain, Parsed, parse, placed};
use crate::plan::Action;
use crate::value::Type;
use crate::{Control, Invocation, Output, Query, Result, SchemaChange, SessionState};

/// A longer statement is planned away from the async runtime.
const SHORT_STATEMENT_BYTES: usize = 1 << 10;

/// Longer statements take turns, since the largest need some hundred MB while they are planned.
const LONG_STATEMENT_BYTES: usize = 256 << 10;
const LONG_PLANS_MAX: usize = 2;

/// The parser, and copying its trees, recurse with large frames. Only what is touched of this takes memory.
const BINDING_STACK_BYTES: usize = 256 << 20;

/// A statement waits for a sample of so many rows. A larger table is sampled whole in the background.
const QUICK_SAMPLE_ROWS: u64 = 30_000;

/// The tables of one engine.
pub struct Database {
    pub(crate) engine: Engine,
    pub(crate) catalog: RwLock<Arc<Catalog>>,
    pub(crate) pool: Arc<Pool>,
    plans: Mutex<Cache>,
    /// Lets one table at a time be sampled in the background.
    sampling: Arc<Semaphore>,
    long_plans: Arc<Semaphore>,
}

#[derive(Debug)]
pub enum Statement {
    Query(Arc<Query>),
    Schema(SchemaChange),
    Control(Control),
}

impl Database {
    /// Sorts and joins may have up to `spill_bytes` on disk, all together.
    pub async fn open(engine: Engine, spill_bytes: u64) -> Result<Arc<Self>> {
        let pool = Arc::new(Pool::open(engine.disk().clone(), engine.options().memory_bytes / 2, spill_bytes).await?);
        let (catalog, plans) = Default::default();
        let [sampling, long_plans] = [1, LONG_PLANS_MAX].map(|permits| Arc::new(Semaphore::new(permits)));
        let database = Arc::new(Self { engine, catalog, pool, plans, sampling, long_plans });
        database.load_catalog().await.map_err(|failure| database.word(failure))?;
        database.sweep_temporary().await.map_err(|failure| database.word(failure))?;
        Ok(database)
    }

    /// Takes a checkpoint and seals the log.
    pub async fn close(&self) -> Result<()> {
        let catalog = self.catalog.read().clone();
        for relation in catalog.relations() {
            if let Relation::Sequence(sequence) = relation {
                // If this fails, the sequence only leaves a gap.
                let _ = sequence.release(&self.engine).await;
            }
        }
        self.engine.close().await.map_err(|error| self.error(error))
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub(crate) fn schema(&self, session: &SessionState) -> Schema {
        Schema { shared: self.catalog.read().clone(), temporary: session.temporary.clone() }
    }

    pub(crate) fn is_current(&self, query: &Query, session: &SessionState) -> bool {
        let shared = self.catalog.read();
        query.uses.iter().all(|used| {
            let now = match used.alias {
                Some(_) if !query.is_fill => session.temporary.find(used.name()).or_else(|| shared.find(used.name())),
                _ => session.temporary.by_id(used.relation.id()).or_else(|| shared.by_id(used.relation.id())),
            };
            now.is_some_and(|now| now.is(&used.relation))
        })
    }

    /// Parses and plans a statement, or finds its plan. Only a query can have parameters.
    pub async fn prepare(self: &Arc<Self>, session: &SessionState, invocation: &Invocation) -> Result<Statement> {
        let cached = self.plans.lock().get(invocation).filter(|query| self.is_current(query, session));
        let (mut query, mut is_new) = match cached {
            Some(query) => (query, false),
            None => match Box::pin(self.plan(session, invocation)).await? {
                Statement::Query(query) => (query, true),
                other => return Ok(other),
            },
        };
        if !query.estimated.is_empty()
            && Box::pin(self.renew_estimates(&query)).await
            && let Statement::Query(better) = Box::pin(self.plan(session, invocation)).await?
        {
            (query, is_new) = (better, true);
        }
        if is_new {
            self.plans.lock().put(invocation, query.clone());
        }
        Ok(Statement::Query(query))
    }

    async fn plan(&self, session: &SessionState, invocation: &Invocation) -> Result<Statement> {
        let (schema, Invocation { sql, names, .. }) = (self.schema(session), invocation);
        let kinds: Vec<_> = invocation.parameters.iter().filter_map(Type::of).collect();
        if sql.len() <= SHORT_STATEMENT_BYTES {
            match plan(&schema, sql, names, &kinds, Budget::SMALL) {
                Err(error) if error.sqlstate() == SqlState::TOO_COMPLEX => {}
                planned => return planned.map_err(|error| placed(error, sql)),
            }
        }
        let planning = async {
            let turn = (sql.len() > LONG_STATEMENT_BYTES).then(|| self.long_plans.clone().acquire_owned());
            let (turn, sql, names) = (OptionFuture::from(turn).await, sql.clone(), names.clone());
            let work = move || {
                let _turn = turn;
                plan(&schema, &sql, &names, &kinds, Budget::for_length(sql.len())).map_err(|error| placed(error, &sql))
            };
            self.bind_elsewhere(work).await
        };
        invocation.patience.bound(planning).await
    }

    /// Runs parsing and binding of any size, away from the async runtime.
    pub(crate) async fn bind_elsewhere<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        self.engine.offload(|| stacker::grow(BINDING_STACK_BYTES, work)).await
    }

    /// Returns whether the statistics are other than those that the query was planned with.
    async fn renew_estimates(self: &Arc<Self>, query: &Query) -> bool {
        for (table, _) in query.estimated.iter().filter(|(table, _)| table.statistics.claim_renewal()) {
            let is_large = table.statistics.is_beyond(QUICK_SAMPLE_ROWS);
            // Without a sample there still is a plan, so a failure here is not the statement's.
            if is_large || matches!(Statistics::renew(&self.engine, table, QUICK_SAMPLE_ROWS).await, Ok(false)) {
                self.sample_in_background(table.clone());
            }
        }
        query.estimated.iter().any(|(table, generation)| table.statistics.summary().generation != *generation)
    }

    fn sample_in_background(self: &Arc<Self>, table: Arc<Table>) {
        let (database, sampling, generation) =
            (self.clone(), self.sampling.clone(), table.statistics.summary().generation);
        tokio::spawn(async move {
            let _turn = sampling.acquire().await;
            if !table.statistics.summary().is_whole_since(generation) {
                let _ = Statistics::renew(&database.engine, &table, u64::MAX).await;
            }
        });
    }

    /// `ANALYZE`.
    pub async fn analyze(&self, session: &SessionState, names: &[String], invocation: &Invocation) -> Result<()> {
        let schema = self.schema(session);
        let named = names.iter().map(|name| schema.table(name)).collect::<Result<Vec<_>>>()?;
        for table in if names.is_empty() { schema.tables().collect() } else { named } {
            let sampling =
                async { Statistics::renew(&self.engine, table, u64::MAX).await.map_err(|failure| self.word(failure)) };
            invocation.patience.bound(sampling).await?;
        }
        Ok(())
    }

    /// Runs a query. If it fails it is undone, and the transaction can go on unless the engine has rolled it back.
    pub async fn run(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        session: &mut SessionState,
        query: Arc<Query>,
        invocation: &Invocation,
    ) -> Result<Output> {
        let start = transaction.savepoint();
        let work =
            async { self.execute(transaction, session, query, invocation).await.map_err(|failure| self.word(failure)) };
        let result = invocation.patience.bound(work).await;
        let ended = match result {
            Ok(_) => transaction.end_statement().await,
            Err(_) => Box::pin(transaction.roll_back_to(start)).await,
        };
        ended.map_err(|error| self.error(error))?;
        result
    }

    async fn execute(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        session: &mut SessionState,
        mut query: Arc<Query>,
        invocation: &Invocation,
    ) -> execute::Result<Output> {
        loop {
            self.open_relations(transaction, &query, invocation.patience.lock_timeout).await?;
            if self.is_current(&query, session) {
                return Execution::new(self, transaction, session, invocation, &query).run().await;
            }
            // DDL came first while the query waited for its locks.
            query = match Box::pin(self.prepare(session, invocation)).await? {
                Statement::Query(fresh) => fresh,
                _ => {
                    return Err(Error::new(SqlState::WRONG_STATE, "a table changed while it was waited for")
                        .retryable(true)
                        .into());
                }
            };
        }
    }

    pub(crate) async fn open_relations(
        &self,
        transaction: &mut Transaction,
        query: &Query,
        lock_timeout: Duration,
    ) -> execute::Result<()> {
        for used in query.uses.iter().filter(|_| query.explain != Some(Explain::Plan)) {
            let (id, wait) = (used.relation.id(), used.wait.or(lock_timeout));
            match (&query.action, &used.relation) {
                (Action::Lock(_), Relation::Sequence(_)) => {}
                (Action::Lock(mode), _) => transaction.lock_table(id, *mode, wait.limit()).await?,
                _ => transaction.open_table(id, used.purpose, wait).await?,
            }
        }
        Ok(())
    }

    pub(crate) fn word(&self, failure: Failure) -> Error {
        match failure {
            Failure::Sql(error) => error,
            Failure::Engine(error) => self.error(error),
        }
    }
}

fn plan(schema: &Schema, sql: &str, names: &[String], kinds: &[Type], budget: Budget) -> Result<Statement> {
    let parsed = parse(sql, names)?;
    let needed = if let Parsed::Tree(tree) = &parsed { tree.parameters } else { 0 };
    if needed != kinds.len() {
        let message = format!("the statement takes {needed} parameters, but {} were given", kinds.len());
        return Err(Error::new(SqlState::UNDEFINED_PARAMETER, message));
    }
    let binder = Binder::new(schema, kinds, budget);
    Ok(match parsed {
        Parsed::Control(control) => Statement::Control(control),
        Parsed::Ddl(ddl) => Statement::Schema(SchemaChange(Arc::new(ddl))),
        Parsed::LockTable { tables, mode, wait } => Statement::Query(Arc::new(binder.lock_table(&tables, mode, wait)?)),
        Parsed::Tree(tree) => Statement::Query(Arc::new(binder.statement(&tree)?)),
    })
}
