//! Passes a call on another run's transaction on to that run, with the caller's own rights.

use std::sync::Arc;

use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use unanim_proto::v1::call_request::Request;
use unanim_proto::v1::call_response::Response;
use unanim_proto::v1::outcome_request::Of;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Call, CallError, Caller, CoordinatorApi, Parts, Service};

use super::ANSWER_WITHIN;
use crate::{Connection, Coordinator, Result, TransactionId};

/// A call of any kind.
struct Any(Request);

impl Call for Any {
    type Api = CoordinatorApi;
    type Response = Response;

    fn into_request(self) -> Request {
        self.0
    }

    fn from_response(response: Response) -> Option<Response> {
        Some(response)
    }
}

/// The transaction that a call is about, if only its own run can serve it.
pub fn subject_of(request: &Request) -> Option<TransactionId> {
    let text = match request {
        Request::Execute(it) => it.token.as_ref()?,
        Request::Savepoint(v1::SavepointRequest { token, .. })
        | Request::Enlist(v1::EnlistRequest { token, .. })
        | Request::Commit(v1::CommitRequest { token })
        | Request::Rollback(v1::RollbackRequest { token }) => token,
        Request::Batch(v1::BatchRequest { transaction, .. })
        | Request::Abort(v1::AbortRequest { transaction })
        | Request::Outcome(v1::OutcomeRequest { of: Some(Of::Transaction(transaction)) }) => transaction,
        _ => return None,
    };
    text.split('.').next()?.parse().ok()
}

/// By this code, with no resource, a client knows that the transaction's own coordinator may not know of the failure.
pub fn not_passed_on(cause: &Error) -> Error {
    Error::new(SqlState::UNREACHABLE, format!("cannot pass the call on to its coordinator: {}", cause.message()))
}

impl Coordinator {
    /// If that run has ended, the call is answered here, from the log.
    pub(crate) async fn forward(
        self: Arc<Self>,
        id: TransactionId,
        request: Request,
        caller: Caller,
        cancel: CancellationToken,
        parts: Parts,
    ) -> Result<Response> {
        if let Some(shared) = self.shared().filter(|shared| shared.is_new(shared.run_of(id))) {
            // An outcome then says why it is unknown.
            if let (Err(error), false) = (shared.refresh().await, matches!(request, Request::Outcome(_))) {
                let is_commit = matches!(request, Request::Commit(_) | Request::Batch(_));
                return Err(if is_commit { CallError::NoAnswer(error).for_commit() } else { not_passed_on(&error) });
            }
        }
        let here = Connection::unary(self.clone(), caller).of_a_peer();
        let Some(address) = self.owner_of(id) else { return here.call(request, cancel, parts).await };
        let link = self.peers.link(&address, caller.role)?;
        let response = match request {
            Request::Outcome(_) => match timeout(ANSWER_WITHIN, link.call(Any(request.clone()))).await {
                Ok(Ok(Response::Outcome(answer))) if answer.outcome() != v1::Outcome::Unknown => {
                    Response::Outcome(answer)
                }
                _ => return here.call(request, cancel, parts).await,
            },
            Request::Commit(_) | Request::Batch(_) => link.call(Any(request)).await.map_err(|error| match error {
                CallError::Refused(error) => error,
                // Even if this one was not sent, an earlier one may have been.
                other => CallError::NoAnswer(other.into()).for_commit(),
            })?,
            _ => {
                let cancelled = || Error::new(SqlState::CANCELLED, "the call was cancelled");
                let answer = cancel.run_until_cancelled(link.relay(Any(request), &parts)).await;
                answer.ok_or_else(cancelled)?.map_err(|error| match error {
                    CallError::Refused(error) => error,
                    other => not_passed_on(&other.into()),
                })?
            }
        };
        if let Response::Commit(v1::CommitResponse { clock, pending, .. })
        | Response::Batch(v1::BatchResponse { commit: Some(v1::CommitResponse { clock, pending, .. }), .. })
        | Response::Outcome(v1::OutcomeResponse { clock, pending, .. }) = &response
        {
            let _ = self.observe(*clock);
            self.carry(id, pending.iter().map(String::as_str));
        }
        Ok(response)
    }
}
