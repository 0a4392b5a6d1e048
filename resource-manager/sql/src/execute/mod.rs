//! Runs a plan in a transaction. The caller undoes the statement if it fails.
//!
//! Each node of the plan becomes a [`Cursor`], which is asked for one row at a time and leaves it in the registers. So
//! rows are found only as fast as the client takes them.

mod aggregate;
mod cursor;
mod foreign_keys;
mod hash_table;
mod join;
mod memory;
mod moves;
mod operators;
mod output;
mod scan;
mod sort;
mod spool;
mod subquery;
mod triggers;
mod write;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use unanim_engine::{Engine, Transaction, Wait};
use unanim_proto::{Error, SqlState, Value};

use self::cursor::Rows;
use self::foreign_keys::Unchecked;
use self::memory::Workspace;
pub use self::memory::{FREE_BYTES, Grant, Pool};
pub use self::moves::{Moves, Watch};
use self::output::Results;
pub use self::output::{Kept, KeptRows, Output, Sink};
use self::spool::Spool;
use self::subquery::Remembered;
use self::triggers::Triggers;
use crate::catalog::{Schema, Table};
use crate::expr::{Context, Expr, Halt, Register, Scope};
use crate::parse::Explain;
use crate::plan::{Action, Counts, Query, WaitClause, explain};
use crate::routines::{Nesting, Raised};
use crate::statement::Environment;
use crate::value::{is_null, key, row};
use crate::{Database, Invocation, SessionState, TransactionState};

/// The engine's errors are put into words later, where the catalog is at hand.
pub enum Failure {
    Sql(Error),
    Engine(unanim_engine::Error),
    /// On its way through routines, which may handle it.
    Raised(Arc<Raised>),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Sql(error)
    }
}

impl From<unanim_engine::Error> for Failure {
    fn from(error: unanim_engine::Error) -> Self {
        Self::Engine(error)
    }
}

pub type Result<T> = std::result::Result<T, Failure>;

pub struct Execution<'a> {
    database: &'a Arc<Database>,
    engine: &'a Engine,
    transaction: &'a mut Transaction,
    state: &'a mut TransactionState,
    nesting: Nesting,
    /// Present if the query has routines.
    schema: Option<Arc<Schema>>,
    /// Present if the result is for a routine.
    kept: Option<Kept>,
    session: &'a mut SessionState,
    invocation: &'a Invocation,
    query: &'a Query,
    context: Context<'a>,
    registers: Vec<Value>,
    workspace: Arc<Workspace>,
    /// By the subquery's number.
    remembered: BTreeMap<usize, Remembered>,
    /// The last round of each recursion, by its first register.
    rounds: BTreeMap<Register, Spool>,
    unchecked: Option<Unchecked>,
    triggers: Triggers<'a>,
    counts: Option<Counts>,
}

impl WaitClause {
    pub fn or(self, lock_timeout: Duration) -> Wait {
        match self {
            Self::None => Wait::For(lock_timeout),
            Self::For(limit) => Wait::For(limit),
            Self::SkipLocked => Wait::SkipLocked(lock_timeout),
        }
    }
}

impl<'a> Execution<'a> {
    /// The query's relations must be locked, so that they cannot change meanwhile.
    pub fn new(
        environment: Environment<'a>,
        query: &'a Query,
        parameters: &'a [Value],
        schema: Option<Arc<Schema>>,
    ) -> Self {
        let Environment { database, transaction, state, session, invocation, nesting } = environment;
        let (engine, host) = (database.engine(), database.engine().host());
        let transaction_time = transaction.wall_time();
        Self {
            database,
            engine,
            transaction,
            state,
            nesting,
            schema,
            kept: None,
            session,
            invocation,
            query,
            context: Context { parameters, transaction_time, statement_time: host.wall_time(), host },
            registers: vec![Value::Null; query.registers.len()],
            workspace: Arc::new(Workspace::new(database.pool.clone())),
            remembered: BTreeMap::new(),
            rounds: BTreeMap::new(),
            unchecked: None,
            triggers: Triggers::default(),
            counts: (query.explain == Some(Explain::Analyze)).then(Counts::new),
        }
    }

    /// With `rows`, it keeps up to so many of the result for a routine, and sends the client none.
    pub async fn run(mut self, rows: Option<u64>) -> Result<(Output, Option<Kept>)> {
        if rows.is_some() && self.query.explain.is_some() {
            return Err(crate::unsupported("EXPLAIN in a routine").into());
        }
        self.kept = rows.map(|rows| Kept::new(&self.workspace, rows));
        let (query, began) = (self.query, Instant::now());
        let output = match &query.action {
            _ if query.explain == Some(Explain::Plan) => Output::default(),
            Action::Lock(_) | Action::Block(_) => Output::default(),
            Action::Write(write) if write.is_instead => Box::pin(self.write_instead(write)).await?,
            Action::Write(write) => self.write(write).await?,
            Action::Select(plan, fields) => {
                let (mut rows, mut results) = (Rows::open(plan), Results::new(fields));
                while !self.kept.as_ref().is_some_and(Kept::is_full) && rows.next(&mut self).await? {
                    results.push(&mut self).await?;
                }
                results.finish()
            }
        };
        if query.explain.is_none() {
            return Ok((output, self.kept));
        }
        let mut lines = explain(query, self.counts.as_ref());
        if self.counts.is_some() {
            lines.extend(Some(self.workspace.spilled()).filter(|&it| it > 0).map(|it| format!("Spilled: {it} bytes")));
            lines.push(format!("Execution Time: {:.3} ms", began.elapsed().as_secs_f64() * 1e3));
        }
        Ok((Output::table(&["QUERY PLAN"], lines.into_iter().map(|line| vec![line.into()])), None))
    }

    /// What the query's routines run in.
    fn environment(&mut self) -> (Environment<'_>, &Arc<Schema>) {
        let Self { database, transaction, state, session, invocation, nesting, schema, .. } = self;
        let environment = Environment { database, transaction, state, session, invocation, nesting: nesting.clone() };
        (environment, schema.as_ref().expect("a query with routines is given its schema"))
    }

    fn watch(&mut self, table: &Table) -> Watch {
        self.state.moves.watch(table.primary.storage, self.transaction.savepoint(), &self.database.pool)
    }

    fn lock_timeout(&self) -> Duration {
        self.invocation.patience.lock_timeout
    }

    async fn value(&mut self, expr: &Expr) -> Result<Value> {
        let mut answers = Vec::new();
        loop {
            let scope = Scope { registers: &self.registers, context: &self.context, answers: &answers };
            let (part, args) = match scope.eval(expr) {
                Ok(value) => return Ok(value.into_owned()),
                Err(Halt::Failed(error)) => return Err(Failure::Sql(*error)),
                Err(Halt::Needs(part, args)) => (part, args),
            };
            answers.push((part, Box::pin(self.answer(part, args)).await?));
        }
    }

    async fn values(&mut self, exprs: &[Expr]) -> Result<Vec<Value>> {
        let (mut values, mut size) = (Vec::with_capacity(exprs.len()), output::RowSize::default());
        for expr in exprs {
            values.push(size.add(self.value(expr).await?)?);
        }
        Ok(values)
    }

    async fn passes(&mut self, conditions: &[Expr]) -> Result<bool> {
        for condition in conditions {
            if !matches!(self.value(condition).await?, Value::Boolean(true)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// For a condition that has no subquery and no sequence, over any row.
    fn test(&self, condition: &Expr, row: &[Value]) -> Result<Option<bool>> {
        Scope { registers: row, context: &self.context, answers: &[] }.test(condition).map_err(|halt| match halt {
            Halt::Failed(error) => Failure::Sql(*error),
            Halt::Needs(..) => unreachable!("binding has refused such a condition"),
        })
    }

    /// `None` if any of them is NULL, and so equals nothing.
    async fn key(&mut self, exprs: &[Expr]) -> Result<Option<Vec<u8>>> {
        let mut key = Vec::new();
        for expr in exprs {
            match self.value(expr).await? {
                value if is_null(&value) => return Ok(None),
                value => key::append(&mut key, &value),
            }
        }
        Ok(Some(key))
    }

    fn key_of(&self, registers: &[Register]) -> Vec<u8> {
        key::encode(registers.iter().map(|&register| &self.registers[register]))
    }

    /// Those of these registers that anything reads, for [`Self::restore`] to put back.
    fn save(&self, registers: &[Register]) -> Vec<u8> {
        row::encode(registers.iter().filter(|&&it| self.query.registers[it].is_read).map(|&it| &self.registers[it]))
    }

    /// With no bytes, it makes them NULL.
    fn restore(&mut self, registers: &[Register], mut saved: &[u8]) -> Result<()> {
        for &register in registers.iter().filter(|&&it| self.query.registers[it].is_read) {
            self.registers[register] = row::take(&mut saved, true).ok_or_else(unreadable_spill)?;
        }
        Ok(())
    }

    /// The value of LIMIT or OFFSET. NULL is as if there were none.
    async fn count(&mut self, count: &Option<Expr>, if_negative: SqlState) -> Result<Option<u64>> {
        let Some(count) = count else { return Ok(None) };
        let Value::Integer(count) = self.value(count).await? else { return Ok(None) };
        Ok(Some(count.try_into().map_err(|_| Error::new(if_negative, "LIMIT and OFFSET cannot be negative"))?))
    }
}

fn unreadable_spill() -> Error {
    Error::new(SqlState::DATA_CORRUPTED, "what the statement spilled to disk is unreadable")
}
