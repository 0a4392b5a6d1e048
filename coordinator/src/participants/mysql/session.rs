//! A connection that runs users' statements.

use std::time::Duration;

use async_trait::async_trait;
use mysql_async::consts::StatusFlags;
use unanim_proto::{Error, Outcome, SqlState, v1};
use unanim_rpc::Parts;

use super::{Thread, failure, has_number, script};
use crate::Result;
use crate::participants::database::names::ONE_PHASE;
use crate::participants::database::{Names, Reading, Session};

/// The errors of a commit that has certainly not happened: it lost a deadlock, found its branch rolled back, timed
/// out on a global read lock, or met a read-only server.
const REFUSALS: [u16; 6] = [1213, 1402, 1613, 1614, 1205, 1290];

/// The warning that a rollback has left changes behind.
const NOT_UNDONE: &str = "1196";

impl Thread {
    pub(super) fn has_status(&self, flag: StatusFlags) -> Option<bool> {
        self.conn.last_ok_packet().map(|it| it.status_flags().contains(flag))
    }

    /// Runs a rollback, and gives `sqlstate` if it could not undo everything.
    pub(super) async fn undo(&mut self, sql: &str, sqlstate: SqlState) -> Result<()> {
        self.run(sql).await?;
        if self.conn.get_warnings() > 0
            && self.query("SHOW WARNINGS").await?.iter().any(|row| row.contains(&NOT_UNDONE.into()))
        {
            return Err(Error::new(sqlstate, "a table that is not InnoDB was changed, and that cannot be rolled back"));
        }
        Ok(())
    }
}

#[async_trait]
impl Session for Thread {
    fn id(&self) -> u64 {
        self.conn.id().into()
    }

    async fn begin(&mut self, names: &Names, options: &v1::BranchOptions) -> Result<()> {
        self.is_read_only = options.read_only;
        let sql = format!(
            "{};{}",
            script::limits(options.timeout_ms, self.is_mariadb),
            script::begin(names, options).join(";")
        );
        self.run(&sql).await.map_err(|error| match has_number(&error, &[1193]) {
            true => error.leading_to(SqlState::NOT_SUPPORTED, "this server has no SNAPSHOT level for writers"),
            false => error,
        })
    }

    async fn execute(&mut self, statement: &v1::Statement, parts: &Parts) -> Result<(v1::StatementResult, bool)> {
        // A procedure has tried to commit, or the statement would have done so implicitly.
        self.run_statement(statement, parts, true).await.map_err(|error| match has_number(&error, &[1399]) {
            true => error.leading_to(SqlState::WOULD_END_BRANCH, "the statement would end the branch"),
            false => error,
        })
    }

    async fn savepoints(&mut self, sql: &str) -> Result<()> {
        self.undo(sql, SqlState::NOT_SUPPORTED).await
    }

    async fn confirm_reading(&mut self) -> Result<Reading> {
        // The server's list of transactions is only a cache, so the session's counters have to tell.
        let wrote = !self.query(script::WRITES).await?.is_empty();
        Ok(if wrote && !self.is_read_only { Reading::Wrote } else { Reading::Open })
    }

    async fn sign(&mut self, names: &Names, table: &str) -> Result<()> {
        self.run(&script::sign(names, table, ONE_PHASE).join(";")).await
    }

    async fn commit_alone(&mut self, names: &Names) -> Result<()> {
        self.run(&format!("XA COMMIT {} ONE PHASE", names.handle)).await.map_err(|error| {
            match has_number(&error, &REFUSALS) {
                true => error,
                false => error.leading_to(SqlState::OUTCOME_UNKNOWN, "the commit may have taken effect"),
            }
        })
    }

    async fn release(&mut self, names: &Names) -> Result<()> {
        self.run(&format!("XA END {0}; XA COMMIT {0} ONE PHASE", names.handle)).await
    }

    async fn prepare(&mut self, names: &Names, table: &str) -> Result<()> {
        self.run(&script::prepare(names, table).join(";")).await
    }

    async fn abandon(&mut self, names: &Names) -> Result<()> {
        // This fails after a deadlock, and the rollback is needed all the same.
        let _ = self.run(&format!("XA END {}", names.handle)).await;
        self.undo(&format!("XA ROLLBACK {}", names.handle), SqlState::XA_FORCED_COMMIT).await
    }

    async fn begin_alone(&mut self, tag: &str, timeout: Duration) -> Result<()> {
        self.is_read_only = false;
        self.run(&format!("{};{}", script::limits(timeout.as_millis() as u64, self.is_mariadb), script::tag(tag))).await
    }

    async fn run_alone(&mut self, statement: &v1::Statement, parts: &Parts) -> Result<v1::StatementResult> {
        let (result, _) = self.run_statement(statement, parts, false).await?;
        if self.has_status(StatusFlags::SERVER_STATUS_IN_TRANS) == Some(true) {
            let message = "the statement left a transaction open, which is rolled back";
            return Err(Error::new(SqlState::TRANSACTION_ACTIVE, message).with_outcome(Outcome::Unknown));
        }
        Ok(result)
    }

    async fn reset(&mut self) -> Result<bool> {
        // This fails if a procedure has left a branch of its own, which the reset would lose.
        self.run("ROLLBACK AND NO CHAIN NO RELEASE").await?;
        // A reset keeps the role and the current database.
        Ok(self.conn.reset().await.map_err(failure)? && self.settle_in().await? == self.role)
    }
}
