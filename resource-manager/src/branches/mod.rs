//! The branches of a node, and the XA state table.
//!
//! | Call | absent | active | idle | prepared | rollback-only | forced |
//! |---|---|---|---|---|---|---|
//! | start | → active | DUPID | DUPID | DUPID | DUPID | DUPID |
//! | join, resume | NOTA | PROTO | → active | PROTO | RB | PROTO |
//! | end | NOTA | → idle, or RB → rollback-only | PROTO | PROTO | RB | PROTO |
//! | prepare | NOTA | PROTO | → prepared, or RB → absent | PROTO | RB → absent | PROTO |
//! | commit, one phase | NOTA | PROTO | OK or RB → absent, or RETRY | PROTO | RB | HEUR |
//! | commit | NOTA | PROTO | PROTO | → absent | RB | HEUR |
//! | rollback | NOTA | PROTO | → absent | → absent | → absent | HEUR |
//! | force | NOTA | PROTO | PROTO | → forced | PROTO | PROTO |
//! | forget | NOTA | PROTO | PROTO | PROTO | PROTO | → absent |
//!
//! A branch that votes read-only counts as prepared, but logs nothing and so is not listed and does not last.
//!
//! Each call changes the table before it returns, so calls take effect in the order in which they arrive. The future
//! that it returns waits for the disk.

mod forced;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::future::ready;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_engine::{OwnerId, Prepared, ReadVoter, SessionId, TransactionOptions};
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_sql::Database;
use unanim_wal::Description;

use crate::work::Work;
use crate::{Result, ledger};

/// The part of a call that waits for the disk.
pub type Durable<T> = BoxFuture<'static, Result<T>>;

enum State {
    Active(Box<Work>),
    /// Active, with its work lent to a statement that this token stops.
    Running(CancellationToken),
    Idle(Box<Work>),
    Prepared(Prepared),
    /// It holds its locks until it learns the commit timestamp.
    VotedReadOnly(ReadVoter),
    RollbackOnly(Error),
    /// On its way from prepared to forced.
    Forcing,
    /// An operator has finished it, and it has not been forgotten.
    Forced {
        committed: bool,
    },
}

impl State {
    /// Whether the branch outlasts its tenure and a restart.
    fn is_durable(&self) -> bool {
        matches!(self, Self::Prepared(_) | Self::Forcing | Self::Forced { .. })
    }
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
    pub timestamp: Timestamp,
    /// Set if the branch only read: the highest commit timestamp that it can take.
    pub ceiling: Option<Timestamp>,
}

pub struct Branches {
    database: Arc<Database>,
    table: Mutex<BTreeMap<Xid, Branch>>,
}

impl Branches {
    pub async fn open(database: Arc<Database>, recovered: Vec<Prepared>) -> Result<Self> {
        let mut table = BTreeMap::new();
        let restored = |id, state| Branch { id, state, tenure: Tenure { connection: None, deadline: None } };
        let forced = BTreeMap::from_iter(ledger::forced(database.engine()).await.map_err(|it| database.error(it))?);
        for prepared in recovered {
            match forced.get(prepared.name()) {
                Some(&commit) => forced::finish(prepared, commit).await.map_err(|it| database.error(it))?,
                None => {
                    let xid = xid_of(prepared.name())?;
                    tracing::info!(%xid, "a branch is still prepared");
                    table.insert(xid, restored(prepared.id(), State::Prepared(prepared)));
                }
            }
        }
        for (name, committed) in forced {
            table.insert(xid_of(&name)?, restored(0, State::Forced { committed }));
        }
        Ok(Self { database, table: Mutex::new(table) })
    }

    pub fn start(&self, xid: Xid, options: TransactionOptions, tenure: Tenure) -> Result<()> {
        match self.table.lock().entry(xid) {
            Entry::Occupied(entry) => {
                Err(Error::new(SqlState::XA_DUPLICATE_XID, format!("branch {} exists already", entry.key())))
            }
            Entry::Vacant(entry) => {
                let transaction = self.database.engine().begin(options).map_err(|error| self.database.error(error))?;
                entry.insert(Branch {
                    id: transaction.id(),
                    state: State::Active(Work::new(transaction, Default::default()).into()),
                    tenure,
                });
                Ok(())
            }
        }
    }

    /// Moves a branch from one state to the next. With no next state it is gone.
    fn step<T>(&self, xid: &Xid, call: impl FnOnce(State, &mut Branch) -> (Option<State>, Result<T>)) -> Result<T> {
        let mut table = self.table.lock();
        let branch = table.get_mut(xid).ok_or_else(|| unknown(xid))?;
        let state = mem::replace(&mut branch.state, State::Forcing);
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
        let vote_read_only = |mut voter: ReadVoter| {
            let vote = voter.vote().map_ok(|(timestamp, ceiling)| Vote { timestamp, ceiling: Some(ceiling) });
            (Some(State::VotedReadOnly(voter)), Ok(self.worded(vote)))
        };
        self.step(xid, |state, _| match state {
            State::Idle(work) if manager == Manager::Coordinator && !work.transaction.has_written() => work
                .transaction
                .into_read_voter()
                .map_or_else(|cause| (None, Err(self.database.error(cause))), vote_read_only),
            State::VotedReadOnly(voter) if manager == Manager::Coordinator => vote_read_only(voter),
            State::Idle(work) => match work.transaction.prepare(name(xid), manager == Manager::Coordinator) {
                Ok(prepared) => {
                    let vote = Vote { timestamp: prepared.vote(), ceiling: None };
                    let vote = self.worded(prepared.durable().map_ok(|()| vote));
                    (Some(State::Prepared(prepared)), Ok(vote))
                }
                Err(cause) => (None, Err(self.database.error(cause))),
            },
            State::RollbackOnly(cause) => (None, Err(cause)),
            other => refuse(xid, other, "prepare"),
        })
    }

    /// Commits at or below `ceiling`, and leaves `receipt` in the ledger.
    pub fn commit_one_phase(
        &self,
        xid: &Xid,
        ceiling: Option<Timestamp>,
        receipt: Option<Bytes>,
    ) -> Result<Durable<Timestamp>> {
        let (ceiling, receipt) = (ceiling.unwrap_or(Timestamp::MAX), receipt.map(|key| (ledger::RECEIPTS, key)));
        self.step(xid, |state, _| match state {
            State::Idle(mut work) => match work.transaction.commit_within(ceiling, receipt) {
                Ok(committed) => (None, Ok(self.worded(committed))),
                Err(transaction) => {
                    work.transaction = *transaction;
                    let late = Error::new(SqlState::XA_RETRY, "the node's clock is past the ceiling of the commit");
                    (Some(State::Idle(work)), Err(late))
                }
            },
            other => refuse_to_finish(xid, other, "commit in one phase"),
        })
    }

    /// Rolls back the branches of a global transaction that have not voted, so that none can commit in one phase.
    pub fn bar(&self, xid: &Xid) {
        self.table.lock().retain(|other, branch| branch.state.is_durable() || !other.is_sibling_of(xid));
    }

    /// `decided` is the timestamp of a decision that is durable at the caller.
    pub fn commit(&self, xid: &Xid, decided: Option<Timestamp>) -> Result<Durable<Timestamp>> {
        self.step(xid, |state, _| match (state, decided) {
            (State::Prepared(prepared), Some(timestamp)) => (None, Ok(self.worded(prepared.commit_decided(timestamp)))),
            (State::Prepared(prepared), None) => (None, Ok(self.worded(prepared.commit()))),
            (State::VotedReadOnly(voter), _) => {
                if let Some(timestamp) = decided {
                    voter.release(timestamp);
                }
                (None, Ok(ready(Ok(decided.unwrap_or_default())).boxed()))
            }
            (other, _) => refuse_to_finish(xid, other, "commit"),
        })
    }

    pub fn rollback(&self, xid: &Xid) -> Result<Durable<()>> {
        self.step(xid, |state, _| match state {
            State::Idle(work) => (None, Ok(self.worded(work.transaction.rollback()))),
            State::Prepared(prepared) => (None, Ok(self.worded(prepared.rollback()))),
            // Nothing commits on the strength of its vote, so the clock need not move.
            State::VotedReadOnly(voter) => {
                voter.release(0);
                (None, Ok(ready(Ok(())).boxed()))
            }
            State::RollbackOnly(_) => (None, Ok(ready(Ok(())).boxed())),
            other => refuse_to_finish(xid, other, "roll back"),
        })
    }

    /// The branches that are prepared or forced. Both those listed and those missing are so on disk by the time of the
    /// answer.
    pub fn recover(&self) -> Durable<Vec<(Xid, v1::BranchState)>> {
        let listed = |(xid, branch): (&Xid, &Branch)| match branch.state {
            State::Prepared(_) | State::Forcing => Some((xid.clone(), v1::BranchState::Prepared)),
            State::Forced { committed: true } => Some((xid.clone(), v1::BranchState::ForcedCommit)),
            State::Forced { committed: false } => Some((xid.clone(), v1::BranchState::ForcedRollback)),
            _ => None,
        };
        let (branches, database) = (self.table.lock().iter().filter_map(listed).collect(), self.database.clone());
        self.worded(async move { database.engine().sync().await.map(|()| branches) })
    }

    pub fn unprepared(&self) -> Vec<v1::Xid> {
        self.table.lock().iter().filter(|(_, it)| !it.state.is_durable()).map(|(xid, _)| xid.clone().into()).collect()
    }

    /// The earliest vote of a prepared branch, and how many branches are forced.
    pub fn census(&self) -> (Option<Timestamp>, usize) {
        let table = self.table.lock();
        let vote = |it: &Branch| if let State::Prepared(prepared) = &it.state { Some(prepared.vote()) } else { None };
        (
            table.values().filter_map(vote).min(),
            table.values().filter(|it| matches!(it.state, State::Forced { .. })).count(),
        )
    }

    /// The branches that lost a deadlock between two statements.
    pub fn wounded(&self) -> Vec<(Xid, Error)> {
        let wounded = |(xid, branch): (&Xid, &Branch)| {
            let State::Active(work) = &branch.state else { return None };
            let cause = work.transaction.check().err().filter(|_| !work.is_lost())?;
            Some((xid.clone(), self.database.error(cause)))
        };
        self.table.lock().iter().filter_map(wounded).collect()
    }

    /// Waits for a call's answer. "Unknown XID" can rest on a commit record, so it waits for the disk too.
    pub async fn answer<T>(&self, call: Result<Durable<T>>) -> Result<T> {
        if call.as_ref().is_err_and(|error| error.sqlstate() == SqlState::XA_UNKNOWN_XID) {
            Box::pin(self.database.engine().sync()).await.map_err(|error| self.database.error(error))?;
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
        self.table.lock().retain(|_, branch| branch.state.is_durable() || !is_over(branch.tenure));
    }

    pub fn exists(&self, xid: &Xid) -> bool {
        self.table.lock().contains_key(xid)
    }

    /// Whether a branch is still tied to this connection. A prepared one is tied to none.
    pub fn belongs_to(&self, xid: &Xid, connection: SessionId) -> bool {
        let is_tied = |branch: &Branch| branch.tenure.connection == Some(connection) && !branch.state.is_durable();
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
    work: Option<Box<Work>>,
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

/// What the engine and the ledger know a branch by.
fn name(xid: &Xid) -> Bytes {
    v1::Xid::from(xid.clone()).encode_to_vec().into()
}

fn xid_of(name: &[u8]) -> Result<Xid> {
    Xid::from_message(v1::Xid::decode(name).ok())
}

/// The kind and the main facts of a record in a node's log.
pub fn describe(record: &[u8]) -> std::result::Result<Description, String> {
    unanim_engine::describe(record, |name| xid_of(name).map_or_else(|_| hex::encode(name), |xid| xid.to_string()))
}

fn refuse_to_finish<T>(xid: &Xid, state: State, verb: &str) -> (Option<State>, Result<T>) {
    let (sqlstate, how) = match state {
        State::Forced { committed: true } => (SqlState::XA_FORCED_COMMIT, "committed"),
        State::Forced { committed: false } => (SqlState::XA_FORCED_ROLLBACK, "rolled back"),
        other => return refuse(xid, other, verb),
    };
    (Some(state), Err(Error::new(sqlstate, format!("an operator has {how} branch {xid}"))))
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
        State::Prepared(_) | State::VotedReadOnly(_) => "prepared",
        State::Forcing => "being forced",
        State::Forced { .. } => "forced",
        State::RollbackOnly(_) => "rollback-only",
    };
    Error::new(SqlState::XA_WRONG_STATE, format!("cannot {verb} branch {xid}: it is {state}"))
}
