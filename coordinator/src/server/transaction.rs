//! The calls on an open transaction. Each checks its token, and reaches the driver, before it returns.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use unanim_proto::{Error, Outcome, SqlState, v1};

use crate::driver::{Command, Step};
use crate::ids::Token;
use crate::protocol::{Protocol, Success};
use crate::registry::{Role, not_open};
use crate::{Coordinator, Ending, Result, TransactionId};

fn only_originator(what: &str) -> Error {
    Error::new(SqlState::NOT_ALLOWED, format!("only the originator of a transaction may {what}"))
}

impl Coordinator {
    pub(super) fn step(
        self: Arc<Self>,
        token: Token,
        step: Step,
        cancel: CancellationToken,
    ) -> Result<impl Future<Output = Result<v1::StatementResult>>> {
        let (reply, mut replied) = oneshot::channel();
        let mut registry = self.registry.lock();
        match (registry.role(token)?, &step) {
            // It could take back the originator's work, or hide its failure.
            (Some(Role::Sharer), Step::Savepoint(..)) => return Err(only_originator("use savepoints")),
            // It would not know when to prepare.
            (Some(Role::Sharer), Step::Enlist { .. } | Step::Vet { .. }) => {
                return Err(only_originator("enlist a connection"));
            }
            _ => {}
        }
        registry.send(token.id, Command::Step(step, reply))?;
        drop(registry);
        Ok(async move {
            let result = match cancel.run_until_cancelled(&mut replied).await {
                Some(result) => result,
                None => {
                    let _ = self.abort(token.id, Error::new(SqlState::CANCELLED, "a statement was cancelled"));
                    replied.await
                }
            };
            result.map_err(|_| not_open(token.id))?
        })
    }

    pub(super) fn commit(self: Arc<Self>, token: Token) -> Result<impl Future<Output = Result<v1::CommitResponse>>> {
        let (answer, answered) = oneshot::channel();
        let mut registry = self.registry.lock();
        if registry.role(token)? == Some(Role::Sharer) {
            return Err(only_originator("commit it"));
        }
        let is_sent = registry.send(token.id, Command::Commit(answer)).is_ok();
        drop(registry);
        Ok(async move {
            let answer = match self.shared() {
                None => answered.await,
                // The decision goes on being written. Only its client is let go.
                Some(shared) => match select(answered, Box::pin(shared.troubled())).await {
                    Either::Left((answer, _)) => answer,
                    Either::Right((cause, _)) => {
                        Ok(Err(cause.leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown")))
                    }
                },
            };
            match answer {
                Ok(success) => self.confirm(success?).await,
                // 25P01 would tell the client that this call has committed nothing.
                Err(_) if is_sent && self.is_halted() => {
                    Err(Error::new(SqlState::OUTCOME_UNKNOWN, "the coordinator stopped during the commit"))
                }
                Err(_) => Err(Box::pin(self.ended_before(token.id)).await),
            }
        })
    }

    pub(super) async fn confirm(&self, success: Success) -> Result<v1::CommitResponse> {
        let (mut repeat_of, mut pending) = Default::default();
        let protocol = match success {
            Success::Committed(protocol) => protocol,
            Success::Pending(resources) => {
                pending = resources.iter().map(ToString::to_string).collect();
                Protocol::TwoPhase
            }
            Success::RepeatOf(first) => {
                repeat_of = first.to_string();
                Box::pin(self.check_repeat(first)).await.map(|()| Protocol::TwoPhase)?
            }
        };
        // A decision has its timestamp in the log.
        let clock = if protocol == Protocol::TwoPhase { self.clock.tick() } else { self.acknowledge().await? };
        Ok(v1::CommitResponse { protocol: v1::CommitProtocol::from(protocol).into(), clock, repeat_of, pending })
    }

    /// The answer to a commit that comes too late, or a second time.
    async fn ended_before(&self, id: TransactionId) -> Error {
        let outcome = match self.outcome(id).await {
            Ok(Some(Ending { mixed: true, .. })) => Outcome::Mixed,
            Ok(Some(Ending { commit: Some(_), .. })) => Outcome::Committed,
            Ok(Some(Ending { commit: None, .. })) => Outcome::RolledBack,
            Ok(None) | Err(_) => Outcome::Unknown,
        };
        let message = format!("transaction {id} is not open, and its outcome is {outcome}");
        Error::new(SqlState::NO_TRANSACTION, message).with_outcome(outcome)
    }

    pub(super) fn rollback(&self, token: Token) -> Result<impl Future<Output = ()> + use<>> {
        let (done, is_done) = oneshot::channel();
        let mut registry = self.registry.lock();
        let command = if registry.role(token)? == Some(Role::Sharer) {
            let cause = "a service that shares the transaction has marked it rollback-only";
            Command::Abort(Error::new(SqlState::ROLLBACK_ONLY, cause), Some(done))
        } else {
            Command::Rollback(done)
        };
        registry.send(token.id, command).map(|()| is_done.map(drop))
    }

    /// Fails if the client's commit or rollback came first.
    pub(super) fn abort(&self, id: TransactionId, cause: Error) -> Result<impl Future<Output = ()> + use<>> {
        let (done, is_done) = oneshot::channel();
        self.registry.lock().send(id, Command::Abort(cause, Some(done))).map(|()| is_done.map(drop))
    }
}
