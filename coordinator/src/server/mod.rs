//! The coordinator's calls, whether they come on a stream or one by one.

mod batch;
mod grpc;
mod operator;
mod transaction;

use std::future::ready;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};
use unanim_proto::v1::call_request::Request;
use unanim_proto::v1::call_response::Response;
use unanim_proto::v1::outcome_request::Of;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Answer, Caller, CoordinatorApi, Parts, Service};

use crate::coordinator::Begun;
use crate::driver::Step;
use crate::outcomes::is_beyond_record;
use crate::peers::{not_passed_on, subject_of};
use crate::protocol::Protocol;
use crate::{Coordinator, Ending, Result};

/// One caller of a coordinator.
pub struct Connection {
    coordinator: Arc<Coordinator>,
    caller: Caller,
    /// Another coordinator's calls are not passed on again, and are answered for this one alone.
    is_of_a_peer: bool,
    gone: CancellationToken,
    /// Absent for a unary call, whose transactions last until they time out.
    _cancel_on_drop: Option<DropGuard>,
}

impl Service for Connection {
    type Api = CoordinatorApi;

    fn call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Answer<CoordinatorApi> {
        let may_forward = !self.is_of_a_peer && self.coordinator.shared().is_some();
        if may_forward && let Some(id) = subject_of(&request).filter(|&id| self.coordinator.is_foreign(id)) {
            return self.coordinator.clone().forward(id, request, self.caller, cancel, parts).boxed();
        }
        self.start_call(request, cancel, parts).unwrap_or_else(|error| ready(Err(error)).boxed())
    }

    /// A statement that did not run must not be missing from a commit.
    fn refuse(&self, request: Request, error: Error) -> Error {
        if matches!(request, Request::Execute(_))
            && subject_of(&request).is_some_and(|id| self.coordinator.is_foreign(id))
        {
            return not_passed_on(&error);
        }
        let is_valid = |token| matches!(self.coordinator.registry.lock().role(token), Ok(Some(_)));
        if let Request::Execute(v1::ExecuteRequest { token: Some(token), .. }) = request
            && let Ok(token) = token.parse()
            && is_valid(token)
        {
            let _ = self.coordinator.abort(token.id, error.clone());
        }
        error
    }
}

impl Connection {
    /// For a stream from within the process.
    pub fn open(coordinator: Arc<Coordinator>) -> Self {
        Self::stream(coordinator, Caller::LOCAL)
    }

    /// The stream lasts until this is dropped.
    fn stream(coordinator: Arc<Coordinator>, caller: Caller) -> Self {
        let gone = CancellationToken::new();
        Self { coordinator, caller, is_of_a_peer: false, _cancel_on_drop: Some(gone.clone().drop_guard()), gone }
    }

    pub(crate) fn unary(coordinator: Arc<Coordinator>, caller: Caller) -> Self {
        Self { coordinator, caller, is_of_a_peer: false, gone: CancellationToken::new(), _cancel_on_drop: None }
    }

    #[must_use]
    pub fn of_a_peer(self) -> Self {
        Self { is_of_a_peer: true, ..self }
    }

    /// Does the part of a call that has to happen in order.
    fn start_call(
        &self,
        request: Request,
        cancel: CancellationToken,
        parts: Parts,
    ) -> Result<BoxFuture<'static, Result<Response>>> {
        let (coordinator, caller) = (self.coordinator.clone(), self.caller);
        Ok(match request {
            Request::Begin(request) => {
                begin(coordinator, request, self.gone.child_token()).map_ok(Response::Begin).boxed()
            }
            Request::Execute(v1::ExecuteRequest { token: Some(token), resource, statement, .. }) => {
                let step = Step::Execute {
                    resource,
                    statement: statement.unwrap_or_default(),
                    parts,
                    is_last_write: false,
                    caller,
                };
                let respond = |result| Response::Execute(v1::ExecuteResponse { result: Some(result), clock: 0 });
                coordinator.step(token.parse()?, step, cancel)?.map_ok(respond).boxed()
            }
            Request::Execute(request) => Box::pin(async move {
                let cancelled = || {
                    Error::new(SqlState::OUTCOME_UNKNOWN, "the statement was cancelled, but may have committed first")
                };
                let running = cancel.run_until_cancelled(coordinator.autocommit(request, caller, parts));
                running.await.ok_or_else(cancelled)?.map(Response::Execute)
            }),
            Request::Savepoint(request) => {
                let invalid = |error| Error::new(SqlState::INVALID_ARGUMENT, format!("savepoint action: {error}"));
                let step =
                    Step::Savepoint(v1::SavepointAction::try_from(request.action).map_err(invalid)?, request.name);
                let done = coordinator.step(request.token.parse()?, step, cancel)?;
                done.map_ok(|_| Response::Savepoint(v1::SavepointResponse {})).boxed()
            }
            Request::Enlist(request) => {
                let (token, kind, (script, has_script)) = (request.token.parse()?, request.kind(), oneshot::channel());
                let resource = request.resource;
                let step =
                    if request.started { Step::Vet { resource } } else { Step::Enlist { resource, kind, script } };
                let done = coordinator.step(token, step, cancel)?;
                done.and_then(async |_| Ok(Response::Enlist(has_script.await.unwrap_or_default()))).boxed()
            }
            Request::Commit(request) => coordinator.commit(request.token.parse()?)?.map_ok(Response::Commit).boxed(),
            Request::Rollback(request) => coordinator
                .rollback(request.token.parse()?)?
                .map(|()| Ok(Response::Rollback(v1::RollbackResponse {})))
                .boxed(),
            Request::Batch(request) => coordinator.batch(request, caller, cancel).map_ok(Response::Batch).boxed(),
            Request::Reserve(_) => {
                ready(Ok(Response::Reserve(v1::ReserveResponse { transaction: coordinator.reserve() }))).boxed()
            }
            Request::Outcome(request) => outcome(coordinator, request).map_ok(Response::Outcome).boxed(),
            Request::List(_) if self.is_of_a_peer => {
                ready(Ok(Response::List(coordinator.list_from(&[], caller)))).boxed()
            }
            Request::List(_) => {
                async move { Ok(Response::List(coordinator.list(&coordinator.scan_all().await, caller).await)) }.boxed()
            }
            Request::BranchWaits(_) => {
                caller.must_be_operator("act as a coordinator")?;
                async move { Ok(Response::BranchWaits(coordinator.branch_waits().await)) }.boxed()
            }
            Request::Abort(request) => operator::abort(coordinator, caller, request)?,
            Request::Forget(request) => operator::forget(coordinator, caller, request).boxed(),
            Request::Resolve(request) => operator::resolve(coordinator, caller, request).boxed(),
            Request::Abandon(request) => operator::abandon(coordinator, caller, request, !self.is_of_a_peer).boxed(),
            Request::Accept(request) => operator::accept(coordinator, caller, request).boxed(),
            Request::Backup(_) => operator::back_up(coordinator, caller, cancel, parts).boxed(),
            Request::Status(request) => async move { Ok(Response::Status(coordinator.status(request).await)) }.boxed(),
        })
    }
}

async fn begin(
    coordinator: Arc<Coordinator>,
    request: v1::BeginRequest,
    gone: CancellationToken,
) -> Result<v1::BeginResponse> {
    Ok(match coordinator.begin(request, None, gone).await? {
        Begun::New { originator, shared } => v1::BeginResponse {
            transaction: originator.id.to_string(),
            token: originator.to_string(),
            shared_token: shared.to_string(),
            repeat_of: String::new(),
        },
        Begun::RepeatOf(first) => v1::BeginResponse { repeat_of: first.to_string(), ..Default::default() },
    })
}

async fn outcome(coordinator: Arc<Coordinator>, request: v1::OutcomeRequest) -> Result<v1::OutcomeResponse> {
    let mut response = v1::OutcomeResponse { outcome: v1::Outcome::Unknown.into(), ..Default::default() };
    let id = match request.of.unwrap_or(Of::Transaction(String::new())) {
        Of::Transaction(id) => Some(id.parse()?),
        Of::IdempotencyKey(key) => coordinator.log.look_up_key(&key).await?,
    };
    let Some(id) = id else {
        return Ok(v1::OutcomeResponse { reason: "no commit with that key is on record".to_owned(), ..response });
    };
    response.transaction = id.to_string();
    match coordinator.outcome(id).await {
        Err(unknown) => {
            (response.reason, response.is_beyond_record) = (unknown.message().to_owned(), is_beyond_record(&unknown));
        }
        Ok(None) => response.set_outcome(v1::Outcome::Active),
        Ok(Some(Ending { mixed: true, .. })) => response.set_outcome(v1::Outcome::Mixed),
        Ok(Some(Ending { commit: None, .. })) => response.set_outcome(v1::Outcome::RolledBack),
        Ok(Some(Ending { commit: Some((protocol, _)), .. })) => {
            response.set_outcome(v1::Outcome::Committed);
            response.set_protocol(protocol.into());
            response.pending = coordinator.pending_resources(id);
            response.clock = coordinator.acknowledge().await?;
        }
    }
    Ok(response)
}

impl From<Protocol> for v1::CommitProtocol {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::ReadOnly => Self::ReadOnly,
            Protocol::OnePhase => Self::OnePhase,
            Protocol::TwoPhase => Self::TwoPhase,
        }
    }
}
