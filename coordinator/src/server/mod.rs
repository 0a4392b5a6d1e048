//! The coordinator's calls, whether they come on a stream or one by one.

mod grpc;

use std::future::ready;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};
use unanim_proto::v1::call_request::Request;
use unanim_proto::v1::call_response::Response;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Answer, CoordinatorApi, Parts, Service};

use crate::driver::Command;
use crate::protocol::Protocol;
use crate::{Coordinator, Result, TransactionId};

/// One caller of a coordinator.
pub struct Connection {
    coordinator: Arc<Coordinator>,
    gone: CancellationToken,
    /// Absent for a unary call, whose transactions last until they time out.
    _cancel_on_drop: Option<DropGuard>,
}

impl Service for Connection {
    type Api = CoordinatorApi;

    fn call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Answer<CoordinatorApi> {
        let coordinator = self.coordinator.clone();
        let started = match request {
            Request::Begin(request) => coordinator
                .begin(request, self.gone.child_token())
                .map(|id| ready(Ok(Response::Begin(v1::BeginResponse { transaction: id.to_string() }))).boxed()),
            Request::Execute(request) if request.transaction.is_empty() => {
                Ok(autocommit(coordinator, request, cancel, parts).boxed())
            }
            Request::Execute(request) => self.execute(request, cancel, parts),
            Request::Commit(request) => request.transaction.parse().map(|id| self.commit(id)),
            Request::Rollback(request) => request.transaction.parse().and_then(|id| self.rollback(id)),
            Request::Status(request) => {
                Ok(async move { Ok(Response::Status(coordinator.status(request.brief).await)) }.boxed())
            }
        };
        started.unwrap_or_else(|error| ready(Err(error)).boxed())
    }
}

impl Connection {
    /// For a stream, which lasts until this is dropped.
    pub fn open(coordinator: Arc<Coordinator>) -> Self {
        let gone = CancellationToken::new();
        Self { coordinator, _cancel_on_drop: Some(gone.clone().drop_guard()), gone }
    }

    fn unary(coordinator: Arc<Coordinator>) -> Self {
        Self { coordinator, gone: CancellationToken::new(), _cancel_on_drop: None }
    }

    fn execute(
        &self,
        request: v1::ExecuteRequest,
        cancel: CancellationToken,
        parts: Parts,
    ) -> Result<Answer<CoordinatorApi>> {
        let id = request.transaction.parse()?;
        let commands =
            self.coordinator.owned.lock().get(&id).and_then(|it| it.commands.clone()).ok_or_else(|| not_open(id))?;
        let (answer, mut answered) = oneshot::channel();
        let _ = commands.send(Command::Execute {
            resource: request.resource,
            statement: request.statement.unwrap_or_default(),
            parts,
            answer,
        });
        Ok(Box::pin(async move {
            let result = match cancel.run_until_cancelled(&mut answered).await {
                Some(result) => result,
                None => {
                    let _ = commands.send(Command::Cancel);
                    answered.await
                }
            };
            Ok(Response::Execute(v1::ExecuteResponse { result: Some(result.map_err(|_| not_open(id))??) }))
        }))
    }

    fn commit(&self, id: TransactionId) -> Answer<CoordinatorApi> {
        let (answer, answered) = oneshot::channel();
        let commands = self.coordinator.owned.lock().get_mut(&id).and_then(|it| it.commands.take());
        commands.map(|commands| commands.send(Command::Commit(answer)));
        let coordinator = self.coordinator.clone();
        Box::pin(async move {
            let protocol = match answered.await {
                Ok(result) => result?,
                // A repeated call. No record proves nothing, since a commit in one phase leaves none here.
                Err(_) if matches!(coordinator.log.committed_at(id).await, Ok(Some(_))) => Protocol::TwoPhase,
                Err(_) => return Err(not_open(id).leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown")),
            };
            let protocol = match protocol {
                Protocol::ReadOnly => v1::CommitProtocol::ReadOnly,
                Protocol::OnePhase => v1::CommitProtocol::OnePhase,
                Protocol::TwoPhase => v1::CommitProtocol::TwoPhase,
            };
            Ok(Response::Commit(v1::CommitResponse { protocol: protocol.into() }))
        })
    }

    fn rollback(&self, id: TransactionId) -> Result<Answer<CoordinatorApi>> {
        let (done, is_done) = oneshot::channel();
        if let Some(owned) = self.coordinator.owned.lock().get_mut(&id) {
            let ending = || {
                Error::new(SqlState::WRONG_STATE, format!("transaction {id} is already being committed or rolled back"))
            };
            let _ = owned.commands.take().ok_or_else(ending)?.send(Command::Rollback(done));
        }
        Ok(is_done.map(|_| Ok(Response::Rollback(v1::RollbackResponse {}))).boxed())
    }
}

async fn autocommit(
    coordinator: Arc<Coordinator>,
    request: v1::ExecuteRequest,
    cancel: CancellationToken,
    parts: Parts,
) -> Result<Response> {
    let running = coordinator.autocommit(&request.resource, request.statement.unwrap_or_default(), parts);
    let cancelled =
        || Error::new(SqlState::OUTCOME_UNKNOWN, "the statement was cancelled, but may have committed first");
    let result = cancel.run_until_cancelled(running).await.ok_or_else(cancelled)??;
    Ok(Response::Execute(v1::ExecuteResponse { result: Some(result) }))
}

fn not_open(id: TransactionId) -> Error {
    Error::new(SqlState::NO_TRANSACTION, format!("transaction {id} is not open: it has ended, or timed out long ago"))
}
