//! The shell on one node. The node does all the work, so this only guards against a lost session.

use std::sync::Arc;

use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{CallError, Connection, GrpcConnector, Link, NodeApi};
use unanim_sql::{Control, Xa};

use super::reply::Reply;

pub struct SessionShell {
    link: Link<NodeApi>,
    connection: Arc<Connection<NodeApi>>,
    in_transaction: bool,
    customized: bool,
}

impl SessionShell {
    pub async fn connect(address: &str) -> Result<Self, Error> {
        let link = Link::new(GrpcConnector::new(address)?);
        Ok(Self { connection: link.connection().await?, link, in_transaction: false, customized: false })
    }

    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    pub async fn execute(&mut self, sql: &str, cancel: impl Future<Output = ()>) -> Result<Reply, Error> {
        if self.connection.is_open() || self.reconnect(sql).await? {
            let request =
                v1::SessionRequest { statement: Some(v1::Statement { sql: sql.to_owned(), parameters: Vec::new() }) };
            match self.connection.call_until(request, cancel).await {
                Ok(response) => return Ok(self.note(response)),
                Err(error) => return self.fail(sql, error),
            }
        }
        Ok(Reply::Done)
    }

    fn note(&mut self, response: v1::SessionResponse) -> Reply {
        (self.in_transaction, self.customized) = (response.in_transaction, response.customized);
        let v1::StatementResult { columns, rows, affected } = response.result.unwrap_or_default();
        let rows = rows.into_iter().map(|row| row.values.into_iter().map(Into::into).collect()).collect();
        Reply::of_statement(columns, rows, affected)
    }

    fn fail(&mut self, sql: &str, error: CallError) -> Result<Reply, Error> {
        let first_word = sql.split_whitespace().next().unwrap_or_default().to_ascii_uppercase();
        let is_lost = !matches!(error, CallError::Refused(_)) && !self.connection.is_open();
        let error = match Control::parse(sql).ok().flatten() {
            Some(Control::End { commit, .. }) if is_lost => {
                self.in_transaction = false;
                if !commit {
                    return Ok(Reply::Done);
                }
                let error = error.for_commit();
                if error.outcome().is_some() { error } else { error.rolled_back() }
            }
            control if is_lost && begins(control.as_ref()) && !self.in_transaction => {
                self.in_transaction = true;
                error.into()
            }
            _ if self.in_transaction && matches!(&*first_word, "INSERT" | "UPDATE" | "DELETE") => error.into(),
            _ => CallError::for_statement(sql)(error),
        };
        // Only a commit's error has an outcome, and a commit ends the transaction whatever comes of it.
        self.in_transaction &= is_lost || error.outcome().is_none();
        Err(error)
    }

    /// Opens a new session, unless statements meant for the old one would go wrong in it. Returns whether `sql` is
    /// still to be run.
    async fn reconnect(&mut self, sql: &str) -> Result<bool, Error> {
        let lost = |what| {
            Error::new(SqlState::UNREACHABLE, format!("the session on {} was lost, {what}", self.link.address()))
        };
        let control = Control::parse(sql).ok().flatten();
        if let Some(Control::End { commit, .. }) = control {
            let had_work = std::mem::take(&mut self.in_transaction) || self.customized;
            return if commit && had_work {
                Err(lost("and its transaction rolled back").rolled_back())
            } else {
                Ok(false)
            };
        }
        if self.customized {
            return Err(lost("with its settings and locks; start the shell again").retryable(false));
        }
        if self.in_transaction && !begins(control.as_ref()) {
            return Err(lost("and its transaction rolled back; ROLLBACK or BEGIN opens a new session"));
        }
        self.in_transaction = begins(control.as_ref());
        self.connection = self.link.connection().await?;
        self.in_transaction = false;
        Ok(true)
    }
}

fn begins(control: Option<&Control>) -> bool {
    matches!(control, Some(Control::Begin(_) | Control::Xa(Xa::Start(_))))
}
