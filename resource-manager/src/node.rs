//! An open node, and the statements that mean the same whoever sends them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_engine::{Engine, Isolation, SessionId, TransactionOptions};
use unanim_host::Host;
use unanim_proto::{Error, SqlState, Value, Xid};
use unanim_sql::{Control, Database, Invocation, Output, Patience, Query, Scope, SessionState, TransactionState, Xa};
use unanim_wal::Disk;

use crate::Result;
use crate::backup::BACKUPS_MAX;
use crate::branches::Branches;
use crate::ledger::{self, Retention};
use crate::variables::Variables;

const EXPIRE_EVERY: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub engine: unanim_engine::Options,
    pub lock_timeout: Duration,
    /// What all sorts and joins together may have on disk.
    pub spill_bytes: u64,
    /// Commits in one phase are remembered for this time or this count, whichever runs out first.
    pub outcome_age: Duration,
    pub outcome_count: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            engine: Default::default(),
            lock_timeout: Duration::from_secs(10),
            spill_bytes: 4 << 30,
            outcome_age: Duration::from_secs(24 * 3600),
            outcome_count: 10_000_000,
        }
    }
}

pub struct Node {
    pub(crate) database: Arc<Database>,
    pub(crate) branches: Arc<Branches>,
    /// What the flags said, which `SET GLOBAL … = DEFAULT` goes back to.
    pub(crate) defaults: Variables,
    pub(crate) globals: Mutex<Variables>,
    pub(crate) backups: Semaphore,
    /// What `KILL QUERY` cancels, for each session that is running a statement.
    running: Mutex<BTreeMap<SessionId, CancellationToken>>,
}

impl Node {
    /// Opens or creates a node in a data folder, and recovers it.
    pub async fn open(disk: Arc<dyn Disk>, host: Arc<dyn Host>, options: Options) -> Result<Arc<Self>> {
        let began = Instant::now();
        let opened = Engine::open(disk, host, options.engine).await;
        let (engine, recovered) = opened.map_err(|error| Error::new(SqlState::IO_ERROR, error.to_string()))?;
        let (redone, undone, prepared) = (recovered.redone, recovered.undone, recovered.prepared.len());
        let database = Database::open(engine, options.spill_bytes).await?;
        let branches = Arc::new(Branches::open(database.clone(), recovered.prepared).await?);
        tracing::info!(redone, undone, prepared, took = ?began.elapsed(), "recovered");

        tokio::spawn(expire_branches(Arc::downgrade(&branches)));
        let retention = Retention { age: options.outcome_age, count: options.outcome_count };
        tokio::spawn(ledger::prune_for_ever(Arc::downgrade(&database), retention));
        let defaults = Variables::new(options.lock_timeout);
        let (globals, backups) = (Mutex::new(defaults), Semaphore::new(BACKUPS_MAX));
        Ok(Arc::new(Self { database, branches, defaults, globals, backups, running: Mutex::default() }))
    }

    pub(crate) fn engine(&self) -> &Engine {
        self.database.engine()
    }

    pub(crate) fn identity(&self) -> Vec<u8> {
        self.engine().identity().to_be_bytes().to_vec()
    }

    /// Completes if the disk fails. The node is of no use after that, until it is opened again.
    pub async fn failed(&self) -> Error {
        self.database.error(self.engine().failed().await)
    }

    /// Takes a checkpoint and seals the log. Prepared branches stay prepared.
    pub async fn close(&self) -> Result<()> {
        self.database.close().await
    }

    /// Lets `KILL QUERY session` cancel the statement for as long as the result lives.
    pub(crate) fn announce(&self, session: SessionId, patience: &Patience) -> Announced<'_> {
        self.running.lock().insert(session, patience.cancel.clone());
        Announced { node: self, session }
    }

    /// Runs a query as a transaction of its own.
    pub(crate) async fn run_alone(
        &self,
        session: &mut SessionState,
        query: Arc<Query>,
        mut options: TransactionOptions,
        invocation: &Invocation,
    ) -> Result<Output> {
        let mut state = TransactionState::local(options);
        state.only_reads = query.only_reads();
        // One snapshot is as good as any level for a lone SELECT, and it neither waits for writers nor blocks them.
        if query.only_reads() {
            options.isolation = Isolation::Snapshot;
        }
        let mut attempt = async || {
            let mut transaction = self.engine().begin(options).map_err(|error| self.database.error(error))?;
            let ran = self.database.run(&mut transaction, &mut state, session, query.clone(), invocation).await;
            let output = ran.map_err(|error| state.qualify(error))?;
            transaction.commit().await.map(|_| output).map_err(|error| state.qualify(self.database.error(error)))
        };
        match attempt().await {
            // The commit of a very large transaction makes every earlier snapshot too old. Nobody has seen this one.
            Err(error)
                if error.sqlstate() == SqlState::SERIALIZATION_FAILURE
                    && query.only_reads()
                    && !query.has_routines()
                    && !invocation.has_sent() =>
            {
                Box::pin(attempt()).await
            }
            result => result,
        }
    }

    /// Carries out a statement that neither needs nor affects a transaction. `None` if it is of another kind.
    pub(crate) async fn inspect(
        &self,
        control: &Control,
        variables: &Variables,
        session: &SessionState,
        invocation: &Invocation,
    ) -> Option<Result<Output>> {
        Some(match control {
            Control::Show(listing) => self.database.show(session, listing).await,
            Control::Analyze(tables) => {
                self.database.analyze(session, tables, invocation).await.map(|()| Output::default())
            }
            Control::ShowVariables { scope, like } => {
                let variables = if *scope == Scope::Global { *self.globals.lock() } else { *variables };
                Ok(variables.show(self.engine().options(), like.as_deref()))
            }
            Control::ShowLocks => {
                let database = self.database.clone();
                Ok(self.engine().offload(move || database.show_locks()).await)
            }
            Control::ShowTransactions => {
                let xids = self.branches.xids();
                Ok(self.database.show_transactions(|id| xids.get(&id).map(Xid::to_string)))
            }
            Control::Checkpoint => {
                self.engine().checkpoint().await.map(|()| Output::default()).map_err(|error| self.database.error(error))
            }
            Control::Cancel { session } => {
                let cancelled = self.running.lock().get(session).map(CancellationToken::cancel);
                let idle =
                    || Error::new(SqlState::UNDEFINED_OBJECT, format!("session {session} is running no statement"));
                cancelled.map(|()| Output::default()).ok_or_else(idle)
            }
            Control::Xa(Xa::Recover { hexadecimal }) => self.branches.recover().await.map(|branches| {
                let columns = ["formatID", "gtrid_length", "bqual_length", "data"];
                Output::table(&columns, branches.iter().map(|(xid, _)| recover_row(xid, *hexadecimal)))
            }),
            _ => return None,
        })
    }
}

fn recover_row(xid: &Xid, hexadecimal: bool) -> Vec<Value> {
    let bytes = [xid.gtrid(), xid.bqual()].concat();
    // Bytes that are not text are shown in hexadecimal in any case, rather than with replacement characters.
    let text = std::str::from_utf8(&bytes).ok().filter(|_| !hexadecimal);
    let data = text.map_or_else(|| format!("0x{}", hex::encode_upper(&bytes)), str::to_owned);
    vec![xid.format_id().into(), (xid.gtrid().len() as i64).into(), (xid.bqual().len() as i64).into(), data.into()]
}

pub struct Announced<'a> {
    node: &'a Node,
    session: SessionId,
}

impl Drop for Announced<'_> {
    fn drop(&mut self) {
        self.node.running.lock().remove(&self.session);
    }
}

async fn expire_branches(branches: Weak<Branches>) {
    loop {
        tokio::time::sleep(EXPIRE_EVERY).await;
        let Some(branches) = branches.upgrade() else { return };
        let now = Instant::now();
        branches.expire(|tenure| tenure.deadline.is_some_and(|deadline| deadline <= now));
    }
}
