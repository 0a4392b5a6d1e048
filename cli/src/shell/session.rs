//! The shell on one node. The node does all the work, so this only guards against a lost session.

use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{CallError, Connection, Links, NodeApi, Step};
use unanim_sql::{Control, Xa, is_procedural};

use super::{Printer, Reply, State};
use crate::args::Remote;

pub struct SessionShell {
    link: Links<NodeApi>,
    connection: Arc<Connection<NodeApi>>,
    in_transaction: bool,
    /// Whether the last statement showed that the node has rolled the transaction back.
    has_failed: bool,
    customized: bool,
    /// Whether the session was lost under a statement that may have committed or prepared its transaction.
    in_doubt: bool,
    /// Whether the open transaction has run a routine, which may have committed the first part of it.
    has_called: bool,
}

impl SessionShell {
    pub async fn connect(remote: &Remote) -> Result<Self, Error> {
        let link = remote.links()?;
        Ok(Self {
            connection: link.connection().await?,
            link,
            in_transaction: false,
            has_failed: false,
            customized: false,
            in_doubt: false,
            has_called: false,
        })
    }

    pub fn state(&self) -> State {
        match (self.in_transaction && !self.in_doubt, self.has_failed || !self.connection.is_open()) {
            (false, _) => State::Idle,
            (true, false) => State::Open,
            (true, true) => State::Failed,
        }
    }

    pub async fn execute(
        &mut self,
        sql: &str,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Result<Reply, Error> {
        if !self.connection.is_open()
            && let Some(result) = self.after_loss(sql).await
        {
            return result.map_err(|error| self.qualify(error));
        }
        let response = match self.exchange(sql, printer, cancel).await {
            Ok(response) => response,
            Err(error) if self.connection.is_open() => return Err(error.into()),
            Err(error) => return self.lost_under(sql, error).map_err(|error| self.qualify(error)),
        };
        (self.in_transaction, self.customized) = (response.in_transaction, response.customized);
        let calls = ["CALL", "EXEC"].iter().any(|verb| sql.get(..4).is_some_and(|it| it.eq_ignore_ascii_case(verb)))
            || is_procedural(sql);
        self.has_called = self.in_transaction && (self.has_called || calls);
        let error = response.error.map(Error::from);
        // An error that has come out of a routine has left the transaction alive, whatever its code.
        self.has_failed = error
            .as_ref()
            .filter(|it| it.native_code().is_none())
            .map(Error::sqlstate)
            .is_some_and(|it| it.ends_transaction() || it == SqlState::ROLLBACK_ONLY);
        if let Some(error) = error {
            return Err(error);
        }
        let result = response.result.unwrap_or_default();
        let affected = result.affected;
        print(result, printer).map(|()| Reply::Ran { affected })
    }

    /// A cancelled statement is still answered, and the answer tells the state of the session.
    async fn exchange(
        &self,
        sql: &str,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Result<v1::SessionResponse, CallError> {
        let statement = Some(v1::Statement { sql: sql.to_owned(), ..Default::default() });
        let (mut exchange, mut cancel) =
            (self.connection.start(v1::SessionRequest { statement }).await?, pin!(cancel.fuse()));
        loop {
            tokio::select! {
                biased;
                () = &mut cancel => exchange.cancel().await,
                step = exchange.next() => match step {
                    Step::Part(part) => print(part, printer).map_err(CallError::NoAnswer)?,
                    Step::Answer(answer) => return answer,
                },
            }
        }
    }

    /// For the loss of a session.
    fn qualify(&self, error: Error) -> Error {
        let is_retryable = error.is_retryable() && !self.has_called;
        error.retryable(is_retryable)
    }

    /// Reports a statement that the session did not survive.
    fn lost_under(&mut self, sql: &str, error: CallError) -> Result<Reply, Error> {
        let (control, first_word) =
            (Control::parse(sql).ok().flatten(), sql.split_whitespace().next().unwrap_or_default());
        let error = match control {
            Some(Control::End { commit: false, .. } | Control::Savepoint(_) | Control::RollbackTo(_)) => error.into(),
            Some(Control::Begin(_)) if !self.in_transaction => error.into(),
            _ if self.in_transaction
                && ["INSERT", "UPDATE", "DELETE", "MERGE", "WITH"]
                    .iter()
                    .any(|it| it.eq_ignore_ascii_case(first_word)) =>
            {
                error.into()
            }
            _ => CallError::for_statement(sql)(error),
        };
        self.in_doubt = self.in_transaction && error.outcome().is_some();
        self.in_transaction |= begins(control.as_ref());
        if let Some(Control::End { commit, chain, .. }) = control {
            self.end_lost(commit, chain, error)
        } else {
            Err(error)
        }
    }

    /// Opens a new session, unless statements meant for the old one would go wrong in it. Returns the answer to `sql`
    /// if it is not to be run.
    async fn after_loss(&mut self, sql: &str) -> Option<Result<Reply, Error>> {
        let lost = Error::new(SqlState::UNREACHABLE, format!("the session on {} was lost", self.link.addresses()[0]));
        let lost =
            if self.in_doubt { lost.leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown") } else { lost };
        let control = Control::parse(sql).ok().flatten();
        let refusal = match control {
            Some(Control::End { commit, chain, .. }) => return Some(self.end_lost(commit, chain, lost)),
            _ if self.customized => {
                lost.leading_to(lost.sqlstate(), "start the shell again, for its settings and locks").retryable(false)
            }
            Some(Control::Begin(_) | Control::Xa(_)) => {
                return self.reconnect(begins(control.as_ref())).await.err().map(Err);
            }
            _ if self.in_transaction => lost.leading_to(lost.sqlstate(), "ROLLBACK or BEGIN opens a new session"),
            _ => return self.reconnect(false).await.err().map(Err),
        };
        Some(Err(refusal))
    }

    async fn reconnect(&mut self, to_begin: bool) -> Result<(), Error> {
        // If a transaction cannot begin, the statements meant for it are refused like those of a lost one.
        (self.in_transaction, self.in_doubt) = (to_begin, false);
        self.connection = self.link.connection().await?;
        (self.in_transaction, self.has_called) = (false, false);
        Ok(())
    }

    fn end_lost(&mut self, commit: bool, chain: Option<bool>, cause: Error) -> Result<Reply, Error> {
        let in_doubt = cause.outcome().is_some();
        (self.in_transaction, self.in_doubt) = (chain == Some(true), false);
        match (commit, in_doubt) {
            (true, false) => Err(cause.rolled_back()),
            (false, false) if !self.in_transaction => Ok(Reply::Done),
            _ => Err(cause),
        }
    }
}

fn print(result: v1::StatementResult, printer: &mut Printer) -> Result<(), Error> {
    if printer.columns.is_empty() {
        printer.columns = result.columns;
    }
    printer.output.extend(result.output);
    result.rows.into_iter().try_for_each(|row| printer.add(row.try_into()?))
}

fn begins(control: Option<&Control>) -> bool {
    matches!(control, Some(Control::Begin(_) | Control::Xa(Xa::Start(_) | Xa::Resume(_))))
}
