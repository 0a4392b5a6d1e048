//! The branches of a node, and the XA state table.
//!
//! | Call | absent | active | idle | prepared | rollback-only |
//! |---|---|---|---|---|---|
//! | start | → active | DUPID | DUPID | DUPID | DUPID |
//! | join, resume | NOTA | PROTO | → active | PROTO | RB |
//! | end | NOTA | → idle, or RB → rollback-only | PROTO | PROTO | RB |
//! | prepare | NOTA | PROTO | → prepared, or RB → absent | PROTO | RB → absent |
//! | commit, one phase | NOTA | PROTO | OK or RB → absent | PROTO | RB |
//! | commit | NOTA | PROTO | PROTO | → absent | RB |
//! | rollback | NOTA | PROTO | → absent | → absent | → absent |
//! | forget | NOTA | PROTO | PROTO | PROTO | PROTO |
//!
//! A branch that votes read-only counts as prepared, but logs nothing and so is not listed and does not last.
//!
//! Each call changes the table before it returns, so calls take effect in the order in which they arrive. The future
//! that it returns waits for the disk.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::future::ready;
use std::mem;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_engine::{OwnerId, Prepared, SessionId, Transaction, TransactionOptions};
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_sql::Database;

use crate::Result;
use crate::work::Work;

/// The part of a call that waits for the disk.
pub type Durable<T> = BoxFuture<'static, Result<T>>;

enum State {
    Active(Work),
    /// Active, with its work lent to a statement that this token stops.
    Running(CancellationToken),
    Idle(Work),
    Prepared(Prepared),
    /// It holds its locks until it learns the commit timestamp.
    VotedReadOnly {
        _locks: Transaction,
    },
    RollbackOnly(Error),
}

/// What a branch lasts for, until it is prepared.
#[derive(Clone, Copy)]
pub struct Tenure {
    pub connection: Option<SessionId>,
    pub deadline: Option<Instant>,
}

struct Branch {
    id: OwnerId,
    state: State,
    tenure: Tenure,
}

impl Drop for Branch {
    fn drop(&mut self) {
        if let State::Running(statement) = &self.state {
            statement.cancel();
        }
    }
}

/// Who decides a prepared branch, which tells how it gets its commit timestamp.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manager {
    /// A coordinator, which collects timestamps with the votes.
    Coordinator,
    /// Whoever sends XA statements.
    Statements,
}

pub struct Vote {
    pub read_only: bool,
    pub timestamp: Timestamp,
}

pub struct Branches {
    database: Arc<Database>,
    table: Mutex<BTreeMap<Xid, Branch>>,
}

impl Branches {
    pub fn new(database: Arc<Database>, recovered: Vec<Prepared>) -> Result<Self> {
        let restore = |prepared: Prepared| {
            let xid = Xid::from_message(v1::Xid::decode(&prepared.name()[..]).ok())?;
            tracing::info!(%xid, "a branch is still prepared");
            Ok((
                xid,
                Branch {
                    id: prepared.id(),
                    state: State::Prepared(prepared),
                    tenure: Tenure { connection: None, deadline: None },
                },
            ))
        };
        Ok(Self { database, table: Mutex::new(recovered.into_iter().map(restore).collect::<Result<_>>()?) })
    }

    pub fn start(&self, xid: Xid, options: TransactionOptions, tenure: Tenure) -> Result<()> {
        match self.table.lock().entry(xid) {
            Entry::Occupied(entry) => {
                Err(Error::new(SqlState::XA_DUPLICATE_XID, format!("branch {} exists already", entry.key())))
            }
            Entry::Vacant(entry) => {
                let transaction = self.database.engine().begin(options).map_err(|error| self.database.error(error))?;
                entry.insert(Branch { id: transaction.id(), state: State::Active(Work::new(transaction)), tenure });
                Ok(())
            }
        }
    }

    /// Moves a branch from one state to the next. With no next state it is gone.
    fn step<T>(&self, xid: &Xid, call: impl FnOnce(State, &mut Branch) -> (Option<State>, Result<T>)) -> Result<T> {
        let mut table = self.table.lock();
        let branch = table.get_mut(xid).ok_or_else(|| unknown(xid))?;
        let state = mem::replace(&mut branch.state, State::RollbackOnly(Error::new(SqlState::XA_ROLLED_BACK, "")));
        let (next, result) = call(state, branch);
        match next {
            Some(next) => branch.state = next,
            None => drop(table.remove(xid)),
        }
        result
    }

    pub fn resume(&self, xid: &Xid, connection: Option<SessionId>) -> Result<()> {
        self.step(xid, |state, branch| match state {
            State::Idle(work) => {
                branch.tenure.connection = connection;
                (Some(State::Active(work)), Ok(()))
            }
            other => refuse(xid, other, "resume"),
        })
    }

    /// Lends an active branch to one statement. `cancel` is cancelled if the branch ends meanwhile.
    pub fn lend(self: &Arc<Self>, xid: Xid, cancel: &CancellationToken) -> Result<Loan> {
        let work = self.step(&xid, |state, _| match state {
            State::Active(work) => (Some(State::Running(cancel.clone())), Ok(work)),
            other => refuse(&xid, other, "run a statement in"),
        })?;
        Ok(Loan { branches: self.clone(), xid, work: Some(work) })
    }

    pub fn end(&self, xid: &Xid) -> Result<()> {
        self.step(xid, |state, _| match state {
            State::Active(work) => match work.transaction.check().map_err(|cause| self.database.error(cause)) {
                Ok(()) => (Some(State::Idle(work)), Ok(())),
                Err(cause) => (Some(State::RollbackOnly(cause.clone())), Err(cause)),
            },
            other => refuse(xid, other, "end"),
        })
    }

    /// Ends a branch whose work failed.
    pub fn fail(&self, xid: &Xid) -> Result<()> {
        self.step(xid, |state, _| {
            match state {
                State::Running(statement) => statement.cancel(),
                State::Active(_) => {}
                other => return refuse(xid, other, "end"),
            }
            let cause = Error::new(SqlState::XA_ROLLED_BACK, format!("branch {xid} was ended as failed"));
            (Some(State::RollbackOnly(cause)), Ok(()))
        })
    }

    pub fn prepare(&self, xid: &Xid, manager: Manager) -> Result<Durable<Vote>> {
        self.step(xid, |state, _| match state {
            State::Idle(Work { mut transaction, .. })
                if manager == Manager::Coordinator && !transaction.has_written() =>
            {
                match transaction.vote_read_only() {
                    Ok(timestamp) => {
                        let vote = ready(Ok(Vote { read_only: true, timestamp })).boxed();
                        (Some(State::VotedReadOnly { _locks: transaction }), Ok(vote))
                    }
                    Err(cause) => (None, Err(self.database.error(cause))),
                }
            }
            State::Idle(Work { transaction, .. }) => {
                let name = v1::Xid::from(xid.clone()).encode_to_vec().into();
                match transaction.prepare(name, manager == Manager::Coordinator) {
                    Ok(prepared) => {
                        let vote = Vote { read_only: false, timestamp: prepared.vote() };
                        let vote = self.worded(prepared.durable().map_ok(|()| vote));
                        (Some(State::Prepared(prepared)), Ok(vote))
                    }
                    Err(cause) => (None, Err(self.database.error(cause))),
                }
            }
            State::RollbackOnly(cause) => (None, Err(cause)),
            other => refuse(xid, other, "prepare"),
        })
    }

    pub fn commit_one_phase(&self, xid: &Xid) -> Result<Durable<Timestamp>> {
        self.step(xid, |state, _| match state {
            State::Idle(work) => (None, Ok(self.worded(work.transaction.commit()))),
            other => refuse(xid, other, "commit in one phase"),
        })
    }

    /// `decided` is the timestamp of a decision that is durable at the caller.
    pub fn commit(&self, xid: &Xid, decided: Option<Timestamp>) -> Result<Durable<Timestamp>> {
        self.step(xid, |state, _| match (state, decided) {
            (State::Prepared(prepared), Some(timestamp)) => (None, Ok(self.worded(prepared.commit_decided(timestamp)))),
            (State::Prepared(prepared), None) => (None, Ok(self.worded(prepared.commit()))),
            (State::VotedReadOnly { .. }, _) => (None, Ok(ready(Ok(decided.unwrap_or_default())).boxed())),
            (other, _) => refuse(xid, other, "commit"),
        })
    }

    pub fn rollback(&self, xid: &Xid) -> Result<Durable<()>> {
        self.step(xid, |state, _| match state {
            State::Idle(work) => (None, Ok(self.worded(work.transaction.rollback()))),
            State::Prepared(prepared) => (None, Ok(self.worded(prepared.rollback()))),
            State::VotedReadOnly { .. } | State::RollbackOnly(_) => (None, Ok(ready(Ok(())).boxed())),
            other => refuse(xid, other, "roll back"),
        })
    }

    /// No branch is ever finished heuristically, so there is never one to forget.
    pub fn forget(&self, xid: &Xid) -> Result<()> {
        self.step(xid, |state, _| {
            let error = wrong_state(xid, &state, "forget");
            (Some(state), Err(error))
        })
    }

    /// The prepared branches. Both those listed and those missing are so on disk by the time of the answer.
    pub fn recover(&self) -> Durable<Vec<Xid>> {
        let table = self.table.lock();
        let prepared = table.iter().filter(|(_, branch)| matches!(branch.state, State::Prepared(_)));
        let (xids, database) = (prepared.map(|(xid, _)| xid.clone()).collect(), self.database.clone());
        self.worded(async move { database.engine().sync().await.map(|()| xids) })
    }

    /// Waits for a call's answer. "Unknown XID" can rest on a commit record, so it waits for the disk too.
    pub async fn answer<T>(&self, call: Result<Durable<T>>) -> Result<T> {
        if call.as_ref().is_err_and(|error| error.sqlstate() == SqlState::XA_UNKNOWN_XID) {
            self.database.engine().sync().await.map_err(|error| self.database.error(error))?;
        }
        call?.await
    }

    fn worded<T>(
        &self,
        wait: impl Future<Output = std::result::Result<T, unanim_engine::Error>> + Send + 'static,
    ) -> Durable<T> {
        let database = self.database.clone();
        wait.map_err(move |error| database.error(error)).boxed()
    }

    /// Rolls back the branches whose tenure is over, unless they are prepared.
    pub fn expire(&self, is_over: impl Fn(Tenure) -> bool) {
        self.table.lock().retain(|_, branch| matches!(branch.state, State::Prepared(_)) || !is_over(branch.tenure));
    }

    pub fn exists(&self, xid: &Xid) -> bool {
        self.table.lock().contains_key(xid)
    }

    /// Whether a branch is still tied to this connection. A prepared one is tied to none.
    pub fn belongs_to(&self, xid: &Xid, connection: SessionId) -> bool {
        let is_tied = |branch: &Branch| {
            branch.tenure.connection == Some(connection) && !matches!(branch.state, State::Prepared(_))
        };
        self.table.lock().get(xid).is_some_and(is_tied)
    }

    /// The XID of each branch's transaction.
    pub fn xids(&self) -> BTreeMap<OwnerId, Xid> {
        self.table.lock().iter().map(|(xid, branch)| (branch.id, xid.clone())).collect()
    }
}

/// A branch's work while a statement runs in it. Dropping it gives the work back, or rolls it back if the branch ended.
pub struct Loan {
    branches: Arc<Branches>,
    xid: Xid,
    work: Option<Work>,
}

impl Loan {
    pub fn work(&mut self) -> &mut Work {
        self.work.as_mut().expect("the work is here until the loan is dropped")
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut table = self.branches.table.lock();
        if let Some((branch, work)) = table.get_mut(&self.xid).zip(self.work.take())
            && branch.id == work.transaction.id()
            && matches!(branch.state, State::Running(_))
        {
            branch.state = State::Active(work);
        }
    }
}

pub fn unknown(xid: &Xid) -> Error {
    Error::new(SqlState::XA_UNKNOWN_XID, format!("there is no branch {xid}"))
}

/// Leaves the branch as it is.
fn refuse<T>(xid: &Xid, state: State, verb: &str) -> (Option<State>, Result<T>) {
    let error = if let State::RollbackOnly(cause) = &state { cause.clone() } else { wrong_state(xid, &state, verb) };
    (Some(state), Err(error))
}

fn wrong_state(xid: &Xid, state: &State, verb: &str) -> Error {
    let state = match state {
        State::Active(_) => "active",
        State::Running(_) => "running a statement",
        State::Idle(_) => "idle",
        State::Prepared(_) | State::VotedReadOnly { .. } => "prepared",
        State::RollbackOnly(_) => "rollback-only",
    };
    Error::new(SqlState::XA_WRONG_STATE, format!("cannot {verb} branch {xid}: it is {state}"))
}
