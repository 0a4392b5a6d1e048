//! The calls that need the operator's token. Each is logged.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;
use unanim_proto::v1::call_response::Response;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Caller, Parts};

use crate::{Coordinator, Result};

pub fn abort(
    coordinator: Arc<Coordinator>,
    caller: Caller,
    request: v1::AbortRequest,
) -> Result<BoxFuture<'static, Result<Response>>> {
    caller.act(format_args!("roll back transaction {}", request.transaction))?;
    let cause = Error::new(SqlState::CANCELLED, "an operator rolled the transaction back");
    let done = coordinator.abort(request.transaction.parse()?, cause)?;
    Ok(done.map(|()| Ok(Response::Abort(v1::AbortResponse {}))).boxed())
}

pub async fn forget(coordinator: Arc<Coordinator>, caller: Caller, request: v1::ForgetRequest) -> Result<Response> {
    caller.act(format_args!("forget transaction {}", request.transaction))?;
    coordinator.clear(request.transaction.parse()?).await.map(|()| Response::Forget(v1::ForgetResponse {}))
}

pub async fn resolve(coordinator: Arc<Coordinator>, caller: Caller, request: v1::ResolveRequest) -> Result<Response> {
    let v1::ResolveRequest { resource, branch, commit } = request;
    caller.act(format_args!("force {branch} on {resource} to {}", if commit { "commit" } else { "roll back" }))?;
    coordinator.force(&resource, &branch, commit).await.map(|()| Response::Resolve(v1::ResolveResponse {}))
}

pub async fn abandon(
    coordinator: Arc<Coordinator>,
    caller: Caller,
    request: v1::AbandonRequest,
    asks_peers: bool,
) -> Result<Response> {
    let v1::AbandonRequest { transaction, resource } = &request;
    caller.act(format_args!("abandon the branch of {transaction} on {resource}"))?;
    let mut result = coordinator.abandon(transaction.parse()?, &resource.parse()?).await;
    // Any of them may have inherited it.
    if result.is_err() && asks_peers {
        let answers = coordinator.ask_peers(request, caller.role).await;
        result = answers.into_iter().fold(result, |result, it| it.answer.map(drop).or(result));
    }
    result.map(|()| Response::Abandon(v1::AbandonResponse {}))
}

pub async fn accept(coordinator: Arc<Coordinator>, caller: Caller, request: v1::AcceptRequest) -> Result<Response> {
    let what = if request.resource.is_empty() { "the decision log" } else { &request.resource };
    caller.act(format_args!("accept the state of {what}"))?;
    coordinator.accept(&request.resource).await.map(|()| Response::Accept(v1::AcceptResponse {}))
}

pub async fn back_up(
    coordinator: Arc<Coordinator>,
    caller: Caller,
    cancel: CancellationToken,
    parts: Parts,
) -> Result<Response> {
    caller.act("take a backup")?;
    let cancelled = || Err(Error::new(SqlState::CANCELLED, "the backup was cancelled"));
    cancel.run_until_cancelled(coordinator.back_up(&parts)).await.unwrap_or_else(cancelled).map(Response::Backup)
}
