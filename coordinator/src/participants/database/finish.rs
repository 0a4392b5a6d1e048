//! Ends a branch: on its own connection if we have that, and else by its name, trusting only its receipt.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use unanim_proto::{Error, SqlState, Xid, v1};

use super::branch::{Branch, State};
use super::{Database, Found, Names, Prepared};
use crate::Result;

/// How long a rollback lets a prepare go on, rather than lose its connection.
const PREPARE_GRACE: Duration = Duration::from_millis(200);

/// After this a branch's own connection is given up.
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

/// How long a session may take to go away.
const GONE_WITHIN: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// MariaDB offers a closed connection's branch to others before InnoDB has let go of it. A commit in between
/// "succeeds", does nothing, and hides the branch until the next restart.
const DETACH_MARGIN: Duration = Duration::from_millis(100);

/// The server's own timeouts end the sessions beyond this many.
const ABANDONED_MAX: usize = 10_000;

/// For a commit, the identity of the database that voted, if that is known.
type Decision<'a> = Option<&'a [u8]>;

/// Takes a branch off the list when dropped. After a failure, the next attempt starts from its name.
pub struct Delisting(Arc<Database>, pub Arc<Branch>);

impl Drop for Delisting {
    fn drop(&mut self) {
        let (mut branches, xid) = (self.0.branches.lock(), &self.1.names.xid);
        if branches.get(xid).is_some_and(|listed| Arc::ptr_eq(listed, &self.1)) {
            branches.remove(xid);
        }
    }
}

fn replaced() -> Error {
    Error::new(SqlState::XA_UNKNOWN_XID, "the database, or its table unanim_receipts, was lost or replaced")
}

impl Database {
    pub(super) async fn finish(&self, xid: Xid, decision: Decision<'_>) -> Result<()> {
        let unknown = |xid: &Xid| Branch::new(self.names(xid.clone()), 0, State::Unknown);
        let branch = self.branches.lock().entry(xid).or_insert_with_key(unknown).clone();
        let mut turn = std::pin::pin!(branch.state.clone().lock_owned());
        let mut state = match timeout(PREPARE_GRACE, &mut turn).await {
            Ok(state) => state,
            Err(_) => {
                branch.interrupt(Error::new(SqlState::CANCELLED, "the transaction has ended"));
                turn.await
            }
        };
        let (delisting, names) = (Delisting(self.this(), branch.clone()), &branch.names);
        let found = mem::replace(&mut *state, State::Unknown);
        if !matches!(found, State::Enlisted) {
            branch.activity.lock().session = None;
        }
        let is_prepared = matches!(found, State::Prepared(_));
        let finished = match found {
            State::Ended => Ok(()),
            State::Lost => self.evict(&names.tag).await,
            State::Unknown => self.finish_by_name(names, decision, false).await,
            State::Adrift => self.finish_by_name(names, decision, true).await,
            State::Enlisted if decision.is_none() && self.is_attached(names).await => {
                self.roll_back_later(delisting, state);
                return Ok(());
            }
            State::Enlisted => self.finish_enlisted(names, decision).await,
            State::Open(mut open) | State::Prepared(mut open) => {
                let finishing = match decision {
                    _ if is_prepared => open.lease.finish(&names.handle, decision.is_some()),
                    Some(_) => open.lease.release(names),
                    None => open.lease.abandon(names),
                };
                match timeout(ANSWER_WITHIN, finishing).await {
                    Ok(Ok(())) => {
                        self.recycle(open.lease);
                        Ok(())
                    }
                    Ok(Err(error)) if error.sqlstate() == SqlState::XA_FORCED_COMMIT => Err(error),
                    _ => {
                        drop(open);
                        self.finish_by_name(names, decision.filter(|_| is_prepared), true).await
                    }
                }
            }
        };
        finished.inspect(|()| *state = State::Ended)
    }

    pub(super) async fn finish_by_name(&self, names: &Names, decision: Decision<'_>, had_session: bool) -> Result<()> {
        let found = self.settle(names, decision.is_some(), had_session).await?;
        match (decision, found) {
            (Some(_), Some(Found::TwoPhase)) | (Some([]), _) => Ok(()),
            (Some(identity), None) => {
                self.check_identity(identity).await?;
                Err(Error::new(SqlState::WRONG_STATE, "the table of receipts could not be read"))
            }
            (Some(identity), Some(_)) => {
                self.check_identity(identity).await?;
                Err(Error::new(SqlState::XA_ROLLED_BACK, "the branch is gone, and has not committed"))
            }
            (None, Some(Found::TwoPhase)) => Err(Error::new(SqlState::XA_FORCED_COMMIT, "the branch has committed")),
            (None, _) => Ok(()),
        }
    }

    /// Finishes the branch if it is prepared, and returns what is left of its receipt, unless there is no table.
    async fn settle(&self, names: &Names, commit: bool, mut evicts: bool) -> Result<Option<Found>> {
        for _ in 0..3 {
            // A prepare may still be running, so the list counts only once the session is gone.
            if evicts || self.find_prepared(&names.xid).await?.is_some() {
                self.evict(&names.tag).await?;
            }
            if let Some(Prepared { handle, .. }) = self.find_prepared(&names.xid).await? {
                self.await_detachment().await?;
                match self.control(|it| it.finish(&handle, commit)).await {
                    Ok(()) if self.dialect.kind() == v1::DatabaseKind::Postgres => {
                        return Ok(Some(if commit { Found::TwoPhase } else { Found::Nothing }));
                    }
                    Err(error) if error.sqlstate() != SqlState::XA_UNKNOWN_XID => return Err(error),
                    _ => {}
                }
            }
            let Some(table) = self.table().await? else { return Ok(None) };
            match self.control(|it| it.receipt(&table.name, &names.key)).await? {
                Found::Uncommitted => sleep(LOOK_EVERY * 5).await,
                found => return Ok(Some(found)),
            }
            evicts = true;
        }
        let message = match self.find_prepared(&names.xid).await? {
            Some(_) => "another session holds the prepared branch",
            None => "the server holds the branch's rows but does not list it; if that lasts, restart the server",
        };
        Err(Error::new(SqlState::WRONG_STATE, message))
    }

    pub(super) async fn find_prepared(&self, xid: &Xid) -> Result<Option<Prepared>> {
        Ok(self.control(|it| it.prepared()).await?.into_iter().find(|it| it.xid == *xid))
    }

    /// If it takes too long, the receipt will tell whether going on was a mistake.
    async fn await_detachment(&self) -> Result<()> {
        let deadline = Instant::now() + GONE_WITHIN;
        while self.dialect.kind() == v1::DatabaseKind::Mysql && Instant::now() < deadline {
            sleep(DETACH_MARGIN).await;
            if self.control(|it| it.has_detached()).await? {
                break;
            }
        }
        Ok(())
    }

    /// Ends the session with a tag, and waits until it is gone.
    pub(super) async fn evict(&self, tag: &str) -> Result<()> {
        let deadline = Instant::now() + GONE_WITHIN;
        loop {
            match self.control(|it| it.kill(tag)).await {
                Ok(false) => return Ok(()),
                Ok(true) if Instant::now() < deadline => sleep(LOOK_EVERY).await,
                Ok(true) => return Err(Error::new(SqlState::WRONG_STATE, "the branch's session has yet to end")),
                Err(error) => {
                    let mut abandoned = self.abandoned.lock();
                    let is_new = abandoned.len() < ABANDONED_MAX && abandoned.iter().all(|it| it != tag);
                    if is_new && matches!(error.sqlstate(), SqlState::UNREACHABLE | SqlState::TOO_MANY_CONNECTIONS) {
                        abandoned.push(tag.to_owned());
                    }
                    return Err(error);
                }
            }
        }
    }

    pub(super) fn evict_abandoned(&self) {
        for tag in mem::take(&mut *self.abandoned.lock()) {
            let this = self.this();
            tokio::spawn(async move { this.evict(&tag).await });
        }
    }

    async fn check_identity(&self, identity: &[u8]) -> Result<()> {
        let setup = self.refresh().await?;
        if setup.table.as_ref().is_some_and(|table| table.identity == identity) { Ok(()) } else { Err(replaced()) }
    }

    /// Whether a branch has committed in one phase. If not, it never will.
    pub(super) async fn has_committed_alone(&self, names: &Names, identity: &[u8]) -> Result<bool> {
        // Also because MySQL shows a commit just before it is durable.
        self.evict(&names.tag).await?;
        let table = self.table().await?.ok_or_else(replaced)?;
        match self.control(|it| it.receipt(&table.name, &names.key)).await? {
            Found::OnePhase => Ok(true),
            Found::TwoPhase => Ok(false),
            Found::Nothing => self.check_identity(identity).await.map(|()| false),
            Found::Uncommitted if self.find_prepared(&names.xid).await?.is_some() => Ok(false),
            Found::Uncommitted => Err(Error::new(SqlState::OUTCOME_UNKNOWN, "its branch there has yet to end")),
        }
    }
}
