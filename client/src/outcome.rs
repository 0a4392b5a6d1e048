//! What became of a transaction, and how the client finds that out after a lost answer.

use std::fmt;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use unanim_proto::v1;
use unanim_proto::v1::outcome_request::Of;

use crate::{Client, Error, Outcome, Result, Rows, SqlState};

const ASK_EVERY: Duration = Duration::from_millis(100);

/// The outcome of a dead coordinator's transaction may be open until its lease has ended.
const TAKEOVER: Duration = Duration::from_secs(10);

/// How a transaction committed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// No resource was written.
    ReadOnly,
    /// One resource was written, and decided by itself.
    OnePhase,
    /// The resources that were written prepared, and the coordinator logged the decision.
    TwoPhase,
}

impl Protocol {
    fn from_message(protocol: v1::CommitProtocol) -> Self {
        match protocol {
            v1::CommitProtocol::ReadOnly => Self::ReadOnly,
            v1::CommitProtocol::OnePhase => Self::OnePhase,
            _ => Self::TwoPhase,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadOnly => "read_only",
            Self::OnePhase => "one_phase",
            Self::TwoPhase => "two_phase",
        })
    }
}

/// A transaction that has committed.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Committed {
    /// Its id.
    pub id: String,
    /// How it committed.
    pub protocol: Protocol,
    /// The PostgreSQL, MySQL and MariaDB resources that have yet to apply it. Later statements through the coordinator
    /// see the commit or fail, but other clients of those databases do not see it yet.
    pub pending: Vec<String>,
    /// What each statement of a batch produced. `None` if the answer was lost, and only the outcome could be learned.
    pub results: Option<Vec<Rows>>,
}

/// The success of a transaction with an idempotency key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Once<T> {
    /// It has committed now.
    Ran(T),
    /// It has changed nothing, because the transaction with this id had committed with the same key.
    Repeated(String),
}

impl<T> Once<T> {
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Once<U> {
        match self {
            Self::Ran(value) => Once::Ran(change(value)),
            Self::Repeated(first) => Once::Repeated(first),
        }
    }

    /// For a transaction that has no key.
    pub(crate) fn ran(self) -> Result<T> {
        match self {
            Self::Ran(value) => Ok(value),
            Self::Repeated(_) => {
                Err(Error::new(SqlState::PROTOCOL_VIOLATION, "a transaction with no key was a repeat"))
            }
        }
    }
}

impl Client {
    /// What became of the transaction with this id, whoever ran it. It is unknown wherever it cannot be proven.
    pub async fn outcome(&self, transaction: &str) -> Result<Outcome> {
        let answer = self.ask(Of::Transaction(transaction.to_owned())).await?;
        Ok(Outcome::from_message(answer.outcome).unwrap_or(Outcome::Unknown))
    }

    /// The id of the transaction that has committed with this idempotency key, if one is on record.
    pub async fn committed_with_key(&self, key: &str) -> Result<Option<String>> {
        let answer = self.ask(Of::IdempotencyKey(key.to_owned())).await?;
        Ok((answer.outcome() == v1::Outcome::Committed).then_some(answer.transaction))
    }

    async fn ask(&self, of: Of) -> Result<v1::OutcomeResponse> {
        let answer = self.links().call(v1::OutcomeRequest { of: Some(of) }).await?;
        self.observe(answer.clock);
        if !answer.pending.is_empty() {
            self.carry(&answer.transaction);
        }
        Ok(answer)
    }

    pub(crate) fn take_commit(&self, id: &str, answer: v1::CommitResponse) -> Once<Committed> {
        self.observe(answer.clock);
        if answer.repeat_of.is_empty() {
            if !answer.pending.is_empty() {
                self.carry(id);
            }
            let protocol = Protocol::from_message(answer.protocol());
            Once::Ran(Committed { id: id.to_owned(), protocol, pending: answer.pending, results: None })
        } else {
            self.carry(&answer.repeat_of);
            Once::Repeated(answer.repeat_of)
        }
    }

    /// Asks what became of a commit that ended in `unknown`, until there is an answer or `wait` is over.
    pub(crate) async fn settle(
        &self,
        id: &str,
        token: Option<&str>,
        unknown: Error,
        wait: Duration,
    ) -> Result<Committed> {
        let asking = async {
            loop {
                // The coordinator may have seen neither the commit nor the end of the stream. Only one of a commit and
                // a rollback ever gets through, so this cannot undo anything.
                if let Some(token) = token {
                    let _ = self.links().call(v1::RollbackRequest { token: token.to_owned() }).await;
                }
                let answer = self.ask(Of::Transaction(id.to_owned())).await.unwrap_or_default();
                match answer.outcome() {
                    v1::Outcome::Committed => {
                        let (id, protocol) = (id.to_owned(), Protocol::from_message(answer.protocol()));
                        return Ok(Committed { id, protocol, pending: answer.pending, results: None });
                    }
                    v1::Outcome::RolledBack => {
                        let message = format!("a connection was lost during the commit, and {id} has rolled back");
                        return Err(Error::new(SqlState::UNREACHABLE, message).rolled_back());
                    }
                    v1::Outcome::Mixed => {
                        let message = format!("a branch of {id} has ended against the decision");
                        return Err(Error::new(SqlState::XA_MIXED, message).with_outcome(Outcome::Mixed));
                    }
                    _ => sleep(ASK_EVERY).await,
                }
            }
        };
        let still_unknown = |_| Err(unknown.leading_to(SqlState::OUTCOME_UNKNOWN, &format!("transaction {id}")));
        let wait = if self.links().are_several() && !wait.is_zero() { wait.saturating_add(TAKEOVER) } else { wait };
        timeout(wait, asking).await.unwrap_or_else(still_unknown)
    }
}
