//! A branch on the application's own connection.
//!
//! The client library starts and prepares it, with statements that we supply, and we take its word for neither. MariaDB
//! lets no other connection finish the branch, so the library does that too. If it does not, we end its connection.

use std::time::Duration;

use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep};
use unanim_proto::{Error, SqlState, Xid, v1};

use super::branch::{Branch, State};
use super::finish::Delisting;
use super::{Database, Names, Prepared};
use crate::Result;
use crate::protocol::PhaseTwo;

/// How long an application has to leave a branch whose outcome is settled.
const GRACE: Duration = Duration::from_secs(1);

impl Database {
    pub(super) async fn expect_connection(
        &self,
        xid: Xid,
        kind: v1::DatabaseKind,
        options: &v1::BranchOptions,
    ) -> Result<v1::EnlistResponse> {
        if kind != self.dialect.kind() {
            let message = format!("the connection is to another kind of database than {}", self.url);
            return Err(Error::new(SqlState::INVALID_ARGUMENT, message));
        }
        if options.read_only {
            return Err(Error::new(SqlState::READ_ONLY, "a read-only transaction cannot enlist a connection"));
        }
        let table = self.table_for_writing().await?;
        let branch = Branch::new(self.names(xid.clone()), options.began_at, State::Enlisted);
        self.branches.lock().insert(xid, branch.clone());
        Ok(self.dialect.script(&branch.names, &table.name, options))
    }

    /// Seeing the session's tag proves that it is on this very server, and not on a copy.
    pub(super) async fn accept_connection(&self, branch: &Branch) -> Result<PhaseTwo> {
        let table = self.table_for_writing().await?;
        let Some(session) = self.control(|it| it.find(&branch.names.tag)).await? else {
            let message = format!("the connection is not to the server and database of {}", self.url);
            return Err(Error::new(SqlState::INVALID_ARGUMENT, message));
        };
        if let Some(objection) = self.control(|it| it.objection_to(session, &table.name)).await? {
            return Err(Error::new(SqlState::NOT_ALLOWED, format!("cannot enlist the connection: {objection}")));
        }
        let mut activity = branch.activity.lock();
        // For all we know, it is running a statement from now on.
        (activity.session, activity.is_enlisted) = (Some(session), true);
        activity.start();
        Ok(if self.dialect.kind() == v1::DatabaseKind::Mysql { PhaseTwo::LeftToClient } else { PhaseTwo::Awaited })
    }

    /// Returns the database's identity.
    pub(super) async fn confirm_prepared(&self, branch: &Branch) -> Result<Vec<u8>> {
        let is_accepted = branch.activity.lock().stop();
        let table = self.table_for_writing().await?;
        match self.find_prepared(&branch.names.xid).await?.filter(|_| is_accepted) {
            Some(Prepared { may_finish: true, .. }) => Ok(table.identity),
            Some(_) => {
                Err(Error::new(SqlState::NOT_ALLOWED, "the branch was prepared under a role that we do not have"))
            }
            None => Err(Error::new(SqlState::WRONG_STATE, "the enlisted connection has not prepared its branch")),
        }
    }

    pub(super) async fn is_attached(&self, names: &Names) -> bool {
        matches!(self.control(|it| it.find(&names.tag)).await, Ok(Some(_)))
    }

    pub(super) async fn finish_enlisted(&self, names: &Names, decision: Option<&[u8]>) -> Result<()> {
        let (deadline, mut pause) = (Instant::now() + GRACE, Duration::from_millis(1));
        while self.is_attached(names).await {
            if Instant::now() > deadline {
                return self.finish_by_name(names, decision, true).await;
            }
            sleep(pause).await;
            pause = (pause * 2).min(GRACE / 20);
        }
        self.finish_by_name(names, decision, decision.is_none()).await
    }

    /// The application cannot roll back before it has our answer, so that must not wait for it.
    pub(super) fn roll_back_later(&self, delisting: Delisting, turn: OwnedMutexGuard<State>) {
        let this = self.this();
        tokio::spawn(async move {
            let (_turn, delisting) = (turn, delisting);
            // Whatever this leaves prepared, recovery finds.
            this.finish_enlisted(&delisting.1.names, None).await
        });
    }
}
