//! Runs one statement as a whole or not at all, whether a client sent it or a routine.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use unanim_engine::{Suspended, Transaction};
use unanim_proto::{Error, SqlState, Value};

use crate::catalog::{Relation, Schema};
use crate::execute::{self, Execution, Kept};
use crate::parse::Explain;
use crate::plan::Action;
use crate::request::Request;
use crate::routines::Nesting;
use crate::{Database, Invocation, Output, Query, Result, SessionState, Statement, TransactionState};

/// How long a statement that has failed waits for its client to take what it printed.
const LAST_WORDS_FOR: Duration = Duration::from_secs(1);

/// All that a statement runs in.
pub struct Environment<'a> {
    pub database: &'a Arc<Database>,
    /// A routine that commits or rolls back puts the next transaction in its place.
    pub transaction: &'a mut Transaction,
    pub state: &'a mut TransactionState,
    pub session: &'a mut SessionState,
    pub invocation: &'a Invocation,
    pub nesting: Nesting,
}

/// What a statement of a routine produced.
pub struct Answer {
    pub query: Arc<Query>,
    pub affected: Option<u64>,
    pub kept: Option<Kept>,
    /// For a block, its parameters as it left them.
    pub parameters: Vec<Value>,
}

impl Database {
    /// Runs a query. If it fails it is undone, and the transaction can go on unless the engine has rolled it back.
    pub async fn run(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        state: &mut TransactionState,
        session: &mut SessionState,
        query: Arc<Query>,
        invocation: &Invocation,
    ) -> Result<Output> {
        let start = transaction.savepoint();
        if let Action::Block(_) = query.action {
            state.floors.push(start);
        }
        state.begin_statement(transaction);
        let nesting = Nesting::outermost(state);
        let mut environment = Environment { database: self, transaction, state, session, invocation, nesting };
        // Pinned here, or each future that it is moved into would be larger by its size.
        let result = invocation
            .bound(pin!(async {
                let done = environment.execute(Request::of(invocation), query, None).await;
                done.map(|(output, _)| output).map_err(|failure| self.word(failure))
            }))
            .await;
        let start = state.floors.drain(..).fold(start, Ord::min);
        let ended = match result {
            Ok(_) => transaction.end_statement().await,
            Err(_) => {
                transaction.resume_statement(Suspended::default());
                Box::pin(transaction.roll_back_to(start)).await
            }
        };
        state.prune(transaction, 0);
        state.end_statement(result.is_ok());
        session.routines.end_statement();
        let result = ended.map_err(|error| self.error(error)).and(result);
        let printed = invocation.printout.lock().take();
        match result {
            Ok(output) => Ok(Output { printed, ..output }),
            Err(error) => {
                if !printed.is_empty() {
                    let sending = invocation.send(Output { printed, ..Output::default() });
                    let _ = Box::pin(tokio::time::timeout(LAST_WORDS_FOR, sending)).await;
                }
                Err(error)
            }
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
}

impl Environment<'_> {
    pub fn reborrow(&mut self) -> Environment<'_> {
        let Self { database, transaction, state, session, invocation, nesting } = self;
        Environment { database, transaction, state, session, invocation, nesting: nesting.clone() }
    }

    pub async fn prepare(&mut self, request: Request<'_>) -> Result<Statement> {
        self.database.prepare_request(self.session, request, &self.invocation.patience).await
    }

    /// Runs a routine's statement, and keeps up to `rows` rows of its result.
    pub async fn run(&mut self, request: Request<'_>, query: Arc<Query>, rows: u64) -> execute::Result<Answer> {
        self.session.confinement.admit(&query)?;
        self.nesting.admit(&query)?;
        if self.state.only_reads && !query.only_reads() && !matches!(query.action, Action::Block(_)) {
            let message = "a function cannot write or lock from DDL, or from a SELECT outside any transaction";
            return Err(Error::new(SqlState::READ_ONLY, message).into());
        }
        self.state.floors.push(self.transaction.savepoint());
        let result = self.execute(request, query, Some(rows)).await;
        let start = self.state.floors.pop().expect("it was pushed above");
        match result {
            Ok(_) => self.transaction.end_statement().await?,
            Err(_) if self.transaction.check().is_err() => {}
            Err(_) => Box::pin(self.transaction.roll_back_to(start)).await?,
        }
        self.state.prune(self.transaction, self.nesting.scope);
        result.map(|(_, answer)| answer)
    }

    /// Without `rows`, the result goes to the client.
    async fn execute(
        &mut self,
        request: Request<'_>,
        mut query: Arc<Query>,
        rows: Option<u64>,
    ) -> execute::Result<(Output, Answer)> {
        let schema = loop {
            self.state.is_used |= !matches!(query.action, Action::Block(_));
            self.database.open_relations(self.transaction, &query, self.invocation.patience.lock_timeout).await?;
            if let Some(schema) = self.schema_for(&query) {
                break schema;
            }
            // DDL came first while the query waited for its locks.
            query = match Box::pin(self.prepare(request)).await? {
                Statement::Query(fresh) => fresh,
                _ => {
                    let changed = Error::new(SqlState::WRONG_STATE, "a table changed while it was waited for");
                    return Err(changed.retryable(true).into());
                }
            };
        };
        if let (Action::Block(unit), Some(schema)) = (&query.action, &schema) {
            let (output, parameters) = self.run_block(unit, schema, request.parameters).await?;
            return Ok((output, Answer { query, affected: None, kept: None, parameters }));
        }
        let (output, kept) = Execution::new(self.reborrow(), &query, request.parameters, schema).run(rows).await?;
        let affected = output.affected;
        Ok((output, Answer { query, affected, kept, parameters: Vec::new() }))
    }

    /// `None` unless the query is current. Within that, the schema that its routines are to be compiled for.
    fn schema_for(&self, query: &Query) -> Option<Option<Arc<Schema>>> {
        // Taken first: if the query is still current afterwards, this is the schema that it was made from.
        let schema = query.has_routines.then(|| Arc::new(self.database.schema(self.session)));
        self.database.is_current(query, self.session).then_some(schema)
    }
}
