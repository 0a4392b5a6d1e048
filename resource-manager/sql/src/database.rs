use std::sync::Arc;

use futures_util::future::OptionFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use unanim_engine::Engine;
use unanim_proto::{Error, SqlState};

use crate::bind::{Binder, Budget};
use crate::cache::Cache;
use crate::catalog::{Catalog, Relation, Schema, Statistics, Table};
use crate::execute::{Failure, Pool};
use crate::parse::{Parsed, parse_as, placed, too_deep};
use crate::plan::Action;
use crate::request::{Request, Role};
use crate::routines::compile_block;
use crate::value::Type;
use crate::{Control, Invocation, Patience, Query, Result, SchemaChange, SessionState};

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
        if query.routines_version != shared.routines_version
            || (query.has_routines && query.versions[0] != shared.version)
            || (query.has_routines && !query.is_fill && query.versions[1] != session.temporary.version)
        {
            return false;
        }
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
        self.prepare_request(session, Request::of(invocation), &invocation.patience).await
    }

    pub(crate) async fn prepare_request(
        self: &Arc<Self>,
        session: &SessionState,
        request: Request<'_>,
        patience: &Patience,
    ) -> Result<Statement> {
        let cached = self.plans.lock().get(&request).filter(|query| self.is_current(query, session));
        let (mut query, mut is_new) = match cached {
            Some(query) => (query, false),
            None => match Box::pin(self.plan(session, request, patience)).await? {
                Statement::Query(query) => (query, true),
                other => return Ok(other),
            },
        };
        if !query.estimated.is_empty()
            && Box::pin(self.renew_estimates(&query)).await
            && let Statement::Query(better) = Box::pin(self.plan(session, request, patience)).await?
        {
            (query, is_new) = (better, true);
        }
        if is_new {
            self.plans.lock().put(&request, query.clone());
        }
        Ok(Statement::Query(query))
    }

    async fn plan(&self, session: &SessionState, request: Request<'_>, patience: &Patience) -> Result<Statement> {
        let (schema, Request { sql, role, names, .. }) = (self.schema(session), request);
        let kinds: Vec<_> = request.kinds().collect();
        if sql.len() <= SHORT_STATEMENT_BYTES {
            match plan(&schema, (sql, role, names), &kinds, Budget::SMALL) {
                Err(error) if error.sqlstate() == SqlState::TOO_COMPLEX => {}
                planned => return planned.map_err(|error| placed(error, sql)),
            }
        }
        let planning = async {
            let turn = (sql.len() > LONG_STATEMENT_BYTES).then(|| self.long_plans.clone().acquire_owned());
            let (turn, sql, names) = (OptionFuture::from(turn).await, sql.to_owned(), names.to_vec());
            let work = move || {
                let _turn = turn;
                let planned = plan(&schema, (&sql, role, &names), &kinds, Budget::for_length(sql.len()));
                planned.map_err(|error| placed(error, &sql))
            };
            self.bind_elsewhere(work).await
        };
        patience.bound(planning).await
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

    pub(crate) fn word(&self, failure: Failure) -> Error {
        match failure {
            Failure::Sql(error) => error,
            Failure::Engine(error) => self.error(error),
            Failure::Raised(raised) => raised.report(),
        }
    }
}

fn plan(
    schema: &Schema,
    (sql, role, names): (&str, Role, &[String]),
    kinds: &[Type],
    budget: Budget,
) -> Result<Statement> {
    let parsed = parse_as(sql, role, names, kinds.len())?;
    let needed = match &parsed {
        Parsed::Tree(tree) => tree.parameters,
        Parsed::Block(block) => block.parameters,
        _ => 0,
    };
    if needed != kinds.len() && !role.is_static() {
        let message = format!("the statement takes {needed} parameters, but {} were given", kinds.len());
        return Err(Error::new(SqlState::UNDEFINED_PARAMETER, message));
    }
    let binder = Binder::new(schema, kinds, budget).in_role(role, names);
    let query = match parsed {
        Parsed::Control(control) => return Ok(Statement::Control(control)),
        Parsed::Ddl(ddl) => return Ok(Statement::Schema(SchemaChange(Arc::new(ddl)))),
        Parsed::LockTable { tables, mode, wait } => binder.lock_table(&tables, mode, wait)?,
        Parsed::Tree(tree) => binder.statement(&tree)?,
        // Compiling one is no work for the async runtime.
        Parsed::Block(_) if budget.is_small() => return Err(too_deep()),
        Parsed::Block(block) => {
            let unit = compile_block(schema, &block, kinds)?;
            Query { bytes: unit.bytes, ..binder.finish(Action::Block(Arc::new(unit))) }
        }
    };
    Ok(Statement::Query(Arc::new(query)))
}
