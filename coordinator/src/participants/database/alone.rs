//! A statement that commits by itself.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use unanim_proto::{Error, Outcome, SqlState, v1};
use unanim_rpc::Parts;

use super::sql::EXECUTABLE_COMMENT;
use super::{Database, names};
use crate::Result;

/// Lets the server's own timeout strike first, since only that proves that nothing has committed.
const GRACE: Duration = Duration::from_secs(2);

/// What starts a statement that can run others.
const ROUTINE_VERBS: [&str; 12] =
    ["BEGIN", "CALL", "CASE", "DO", "EXECUTE", "FOR", "IF", "LOOP", "REPEAT", "SET", "WHILE", EXECUTABLE_COMMENT];

/// Ends a session when dropped. Closing its socket is not enough to stop a running statement.
struct Eviction(Arc<Database>, Option<String>);

impl Drop for Eviction {
    fn drop(&mut self) {
        if let Some((tag, runtime)) = self.1.take().zip(tokio::runtime::Handle::try_current().ok()) {
            let database = self.0.clone();
            runtime.spawn(async move { database.evict(&tag).await });
        }
    }
}

impl Database {
    pub(super) async fn run_alone(
        &self,
        statement: &v1::Statement,
        parts: &Parts,
        limit: Duration,
    ) -> Result<v1::StatementResult> {
        let (tag, slots) = (format!("unanim:{}", names::secret()), self.sessions.admit(true).await?);
        let (mut lease, begun) = self.sessions.lease(slots, |it| it.begin_alone(&tag, limit)).await?;
        begun?;
        let mut eviction = Eviction(self.this(), Some(tag));
        let late = |_| Err(Error::new(SqlState::UNREACHABLE, format!("no answer in {limit:?}")));
        match timeout(limit + GRACE, lease.run_alone(statement, parts)).await.unwrap_or_else(late) {
            // Even a SELECT can write, through a function.
            Err(error) if error.sqlstate() == SqlState::UNREACHABLE => {
                Err(error.leading_to(SqlState::OUTCOME_UNKNOWN, "the statement may have committed"))
            }
            Err(error) if error.outcome().is_some() => Err(error),
            result => {
                eviction.1 = None;
                self.recycle(lease);
                result.map_err(|error| match error.is_retryable() && self.may_commit_in_steps(statement) {
                    true => error
                        .leading_to(error.sqlstate(), "the routine may have committed part of its work")
                        .with_outcome(Outcome::Unknown),
                    false => error,
                })
            }
        }
    }

    fn may_commit_in_steps(&self, statement: &v1::Statement) -> bool {
        ROUTINE_VERBS.contains(&&*self.read(&statement.sql).verb())
    }
}
