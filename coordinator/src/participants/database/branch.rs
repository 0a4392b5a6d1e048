//! A branch on a connection of ours, from its start to its vote.
//!
//! A call takes the connection out of the branch, and puts it back only once the server has answered. So a call that is
//! dropped, interrupted or cut off closes the connection, and leaves a state that says what the server may still hold.

use std::mem;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::Parts;

use super::waits::Activity;
use super::{Database, Lease, Names, Reading};
use crate::Result;
use crate::participants::Work;

/// After this the outcome of a commit in one phase is taken from its receipt.
const COMMIT_WAIT: Duration = Duration::from_secs(10);

pub struct Branch {
    pub names: Names,
    pub began_at: Timestamp,
    /// Calls take turns on this.
    pub state: Arc<tokio::sync::Mutex<State>>,
    pub activity: Mutex<Activity>,
    interruption: (CancellationToken, OnceLock<Error>),
}

pub enum State {
    Open(Open),
    Prepared(Open),
    /// It is on the application's connection.
    Enlisted,
    /// We have closed its connection, which the server may not know. It is not prepared.
    Lost,
    /// The same, but it may be prepared.
    Adrift,
    /// We know only its name.
    Unknown,
    /// The server has nothing of it.
    Ended,
}

pub struct Open {
    pub lease: Lease,
    /// Those that the server has, oldest first.
    savepoints: Vec<u64>,
    wrote: bool,
    deadline: Instant,
    _prepared_slot: Option<OwnedSemaphorePermit>,
}

fn lost() -> Error {
    Error::new(SqlState::UNREACHABLE, "the branch was lost with its connection")
}

impl State {
    fn take(&mut self) -> Result<Open> {
        match mem::replace(self, Self::Lost) {
            Self::Open(open) => Ok(open),
            other => {
                *self = other;
                Err(lost())
            }
        }
    }
}

impl Open {
    /// Sets the savepoints that are new, and first releases those before them that the transaction no longer has.
    async fn catch_up(&mut self, savepoints: &[u64]) -> Result<()> {
        if savepoints.is_empty() {
            return Ok(());
        }
        let kept = self.savepoints.iter().rposition(|it| savepoints.contains(it)).map_or(0, |last| last + 1);
        let mut sql: Vec<_> =
            self.savepoints.drain(kept..).take(1).map(|it| format!("RELEASE SAVEPOINT s{it}")).collect();
        let newest = self.savepoints.last().copied().unwrap_or(0);
        for &new in savepoints.iter().filter(|&&it| it > newest) {
            sql.push(format!("SAVEPOINT s{new}"));
            self.savepoints.push(new);
        }
        if sql.is_empty() { Ok(()) } else { self.lease.savepoints(&sql.join(";")).await }
    }
}

impl Branch {
    pub fn new(names: Names, began_at: Timestamp, state: State) -> Arc<Self> {
        let (activity, interruption) = Default::default();
        Arc::new(Self { names, began_at, state: Arc::new(state.into()), activity, interruption })
    }

    /// Fails the call in progress, and all later ones.
    pub fn interrupt(&self, cause: Error) {
        let _ = self.interruption.1.set(cause);
        self.interruption.0.cancel();
    }

    /// Runs a call that may wait for a lock, where the deadlock detector can see and end it.
    async fn watched<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.activity.lock().start();
        let result = self.interruption.0.run_until_cancelled(call).await;
        self.activity.lock().stop();
        self.interruption.1.get().map_or_else(|| result.unwrap_or_else(|| Err(lost())), |cause| Err(cause.clone()))
    }

    /// Whether the connection is still of use after a call that ended so.
    fn survives<T>(&self, result: &Result<T>) -> bool {
        !self.interruption.0.is_cancelled() && !result.as_ref().is_err_and(|it| it.sqlstate() == SqlState::UNREACHABLE)
    }

    fn put_back<T>(&self, state: &mut State, open: Open, result: Result<T>) -> Result<T> {
        if self.survives(&result) {
            *state = State::Open(open);
        }
        result
    }

    pub async fn go_back(&self, savepoint: u64) -> Result<bool> {
        let mut state = self.state.lock().await;
        let mut open = state.take()?;
        open.savepoints.retain(|&it| it <= savepoint);
        let result = open.lease.savepoints(&format!("ROLLBACK TO SAVEPOINT s{savepoint}")).await.map(|()| open.wrote);
        self.put_back(&mut state, open, result)
    }
}

impl Database {
    pub(super) fn branch(&self, xid: &Xid) -> Result<Arc<Branch>> {
        self.branches.lock().get(xid).cloned().ok_or_else(lost)
    }

    pub(super) async fn start(&self, xid: Xid, options: &v1::BranchOptions, is_alone: bool) -> Result<()> {
        let branch = Branch::new(self.names(xid.clone()), options.began_at, State::Ended);
        let mut state = branch.state.lock().await;
        self.branches.lock().insert(xid, branch.clone());
        let deadline = Instant::now() + Duration::from_millis(options.timeout_ms);
        self.setup().await?;
        let slots = self.sessions.admit(is_alone).await?;
        *state = State::Lost;
        let (lease, begun) = self.sessions.lease(slots, |it| it.begin(&branch.names, options)).await?;
        begun?;
        branch.activity.lock().session = Some(lease.id());
        *state = State::Open(Open { lease, savepoints: Vec::new(), wrote: false, deadline, _prepared_slot: None });
        Ok(())
    }

    pub(super) async fn run(&self, branch: &Branch, work: &Work, parts: &Parts) -> Result<(v1::StatementResult, bool)> {
        let mut state = branch.state.lock().await;
        let mut open = state.take()?;
        let running = branch.watched(async {
            open.catch_up(&work.savepoints).await?;
            let (result, wrote) = open.lease.execute(&work.statement, parts).await?;
            open.wrote |= wrote;
            Ok((result, open.wrote))
        });
        let result = running.await;
        branch.put_back(&mut state, open, result)
    }

    /// Returns the database's identity if the branch has prepared, and `None` if it has only read.
    pub(super) async fn vote(&self, branch: Arc<Branch>) -> Result<Option<Vec<u8>>> {
        let (this, mut state) = (self.this(), branch.state.clone().lock_owned().await);
        if let State::Enlisted = *state {
            return self.confirm_prepared(&branch).await.map(Some);
        }
        // It goes on if another branch's "no" drops this call, so that the rollback can use the same connection.
        let voting = tokio::spawn(async move { this.prepare_own(&branch, &mut state).await });
        voting.await.unwrap_or_else(|_| Err(lost()))
    }

    async fn prepare_own(&self, branch: &Branch, state: &mut State) -> Result<Option<Vec<u8>>> {
        let mut open = state.take()?;
        let reading = if open.wrote { Ok(Reading::Wrote) } else { branch.watched(open.lease.confirm_reading()).await };
        let table = match reading {
            Ok(Reading::Wrote) => self.table_for_writing().await,
            Ok(Reading::Ended) => {
                *state = State::Ended;
                branch.activity.lock().session = None;
                self.recycle(open.lease);
                return Ok(None);
            }
            other => return branch.put_back(state, open, other.map(|_| None)),
        };
        let table = match table {
            Ok(table) => table,
            Err(error) => return branch.put_back(state, open, Err(error)),
        };
        open._prepared_slot = self.prepared_slot().await;
        *state = State::Adrift;
        match branch.watched(open.lease.prepare(&branch.names, &table.name)).await {
            Ok(()) => {
                *state = State::Prepared(open);
                Ok(Some(table.identity))
            }
            Err(error) => branch.put_back(state, open, Err(error)),
        }
    }

    pub(super) async fn commit_alone(&self, branch: &Branch) -> Result<()> {
        let mut state = branch.state.lock().await;
        let mut open = state.take()?;
        // The commit is sent only once the receipt is written. So if there is none, no commit can be on its way.
        let signing = branch.watched(async {
            let table = self.table_for_writing().await?;
            let signed = timeout_at(open.deadline, open.lease.sign(&branch.names, &table.name)).await;
            signed
                .inspect_err(|_| branch.interrupt(Error::new(SqlState::CANCELLED, "the transaction timed out")))
                .map_err(|_| lost())?
        });
        if let Err(error) = signing.await {
            return branch.put_back(&mut state, open, Err(error));
        }
        let late =
            |_| Err(Error::new(SqlState::OUTCOME_UNKNOWN, format!("no answer to the commit in {COMMIT_WAIT:?}")));
        match timeout(COMMIT_WAIT, open.lease.commit_alone(&branch.names)).await.unwrap_or_else(late) {
            Ok(()) => {
                *state = State::Ended;
                self.branches.lock().remove(&branch.names.xid);
                self.recycle(open.lease);
                Ok(())
            }
            Err(error) if error.outcome().is_some() => Err(error),
            refused => branch.put_back(&mut state, open, refused),
        }
    }
}
