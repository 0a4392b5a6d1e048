//! A connection that runs users' statements.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::Parts;

use super::Backend;
use super::script::{self, LOCAL, SESSION};
use crate::Result;
use crate::participants::database::names::ONE_PHASE;
use crate::participants::database::{Names, Reading, Session};

/// What a connection knows of its present user.
#[derive(Default)]
pub struct Visit {
    /// The statements that began the branch. There are none for a statement that commits by itself.
    pub begin: Vec<String>,
    pub is_read_only: bool,
    /// Whether the branch has done anything, so that it cannot be begun again.
    pub is_under_way: bool,
    pub wrote: bool,
    pub may_change_schema: bool,
    /// Whether it has left something that a reset would not clear.
    pub spoils: bool,
    /// Whether the reset has gone with phase two.
    pub is_cleared: bool,
}

impl Visit {
    pub fn is_in_branch(&self) -> bool {
        !self.begin.is_empty()
    }
}

#[async_trait]
impl Session for Backend {
    fn id(&self) -> u64 {
        self.pid
    }

    async fn begin(&mut self, names: &Names, options: &v1::BranchOptions) -> Result<()> {
        let mut begin = script::begin(names, options, SESSION);
        begin.extend(self.limits.apply(LOCAL, options.timeout_ms));
        self.visit = Visit { begin, is_read_only: options.read_only, ..Visit::default() };
        self.run(&self.visit.begin.join(";")).await
    }

    async fn execute(&mut self, statement: &v1::Statement, parts: &Parts) -> Result<(v1::StatementResult, bool)> {
        let result = self.run_statement(statement, parts).await;
        self.visit.is_under_way = true;
        Ok((result?, self.visit.wrote))
    }

    async fn savepoints(&mut self, sql: &str) -> Result<()> {
        self.visit.is_under_way = true;
        self.run(sql).await
    }

    async fn confirm_reading(&mut self) -> Result<Reading> {
        match self.row(script::READING).await?.map(|it| it == "t") {
            [true, _] => Ok(Reading::Wrote),
            // Only a commit makes the server check its reads against other transactions, and that can still fail.
            [false, true] => self.run("COMMIT").await.map(|()| Reading::Ended),
            [false, false] => Ok(Reading::Open),
        }
    }

    async fn sign(&mut self, names: &Names, table: &str) -> Result<()> {
        self.run(&format!("{};{}", script::sign(names, table, ONE_PHASE, SESSION).join(";"), script::FORCE_SYNC)).await
    }

    async fn commit_alone(&mut self, _: &Names) -> Result<()> {
        self.run("COMMIT").await.map_err(|error| {
            let is_refusal = error.native_code().is_some() && error.sqlstate() != SqlState::UNREACHABLE;
            if is_refusal { error } else { error.leading_to(SqlState::OUTCOME_UNKNOWN, "no answer to the commit") }
        })
    }

    async fn release(&mut self, _: &Names) -> Result<()> {
        self.run("COMMIT").await
    }

    async fn prepare(&mut self, names: &Names, table: &str) -> Result<()> {
        self.is_unreplicated.store(false, SeqCst);
        match self.run(&script::prepare(names, table, SESSION).join(";")).await {
            // 08006, because the branch is prepared and has left the connection.
            Ok(()) if self.is_unreplicated.load(SeqCst) => {
                Err(Error::new(SqlState::UNREACHABLE, "the prepare may not have reached the synchronous standby"))
            }
            // Every slot for prepared transactions is taken.
            Err(error) if error.sqlstate() == "53200" => Err(error.retryable(true)),
            other => other,
        }
    }

    async fn abandon(&mut self, _: &Names) -> Result<()> {
        self.run("ROLLBACK").await
    }

    async fn begin_alone(&mut self, tag: &str, timeout: Duration) -> Result<()> {
        let limits = self.limits.apply(SESSION, timeout.as_millis() as u64).collect::<Vec<_>>().join(";");
        self.visit = Visit::default();
        self.run(&format!("SET application_name = '{tag}';{};{limits}", script::FORCE_SYNC)).await
    }

    async fn run_alone(&mut self, statement: &v1::Statement, parts: &Parts) -> Result<v1::StatementResult> {
        let result = self.run_statement(statement, parts).await;
        // At once, since the client's next statement may get another connection before this one is reset.
        if self.visit.may_change_schema {
            self.cache.outdate_all();
        }
        result
    }

    async fn reset(&mut self) -> Result<bool> {
        if self.visit.may_change_schema {
            self.cache.outdate_all();
        }
        Ok(!self.visit.spoils && (self.visit.is_cleared || self.clear().await?))
    }
}

impl Backend {
    /// Returns whether nothing of its user is left.
    pub(super) async fn clear(&self) -> Result<bool> {
        let Some(unlock) = &self.unlock else { return Ok(false) };
        let (reset, unlocked) = join(self.run(script::RESET), self.client.query_one(unlock, &[])).await;
        reset.and(Ok(!unlocked?.try_get::<_, bool>(0)?))
    }
}
