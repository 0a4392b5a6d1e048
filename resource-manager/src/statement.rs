//! Runs the statements that come without a session: in a branch, or committing by themselves.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_engine::TransactionOptions;
use unanim_host::Timestamp;
use unanim_proto::v1::node_call_response::Response;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::Parts;
use unanim_sql::{Control, Invocation, Output, SessionState, Sink, Statement};

use crate::branches::Loan;
use crate::variables::TIMEOUT_MAX;
use crate::{Node, Result};

pub fn milliseconds(count: u64) -> Option<Duration> {
    (count > 0).then(|| Duration::from_millis(count).min(TIMEOUT_MAX))
}

/// A snapshot is served only once no vote can fall below it, also after a restart.
pub async fn cover(node: Arc<Node>, snapshot: Timestamp) -> Result<()> {
    if snapshot == 0 {
        return Ok(());
    }
    node.engine().cover(snapshot).await.map_err(|error| node.database.error(error))
}

pub struct Recipient(pub Parts);

#[async_trait]
impl Sink for Recipient {
    async fn send(&self, part: Output) -> Result<()> {
        self.0.send(part.into()).await
    }
}

fn needs_session() -> Error {
    Error::new(SqlState::NOT_SUPPORTED, "this statement needs a session on the node, as `unanim sql --node` opens")
}

pub async fn execute_in_branch(
    node: &Arc<Node>,
    mut loan: Loan,
    snapshot: Timestamp,
    statement: Option<v1::Statement>,
    cancel: CancellationToken,
    parts: Parts,
) -> Result<v1::XaExecuteResponse> {
    if loan.work().transaction.reads_one_snapshot() {
        Box::pin(cover(node.clone(), snapshot)).await?;
    }
    let (work, variables) = (loan.work(), *node.globals.lock());
    let invocation = &Invocation::new(statement.unwrap_or_default(), variables.patience(cancel), Recipient(parts))?;
    let would_end =
        || Error::new(SqlState::WOULD_END_BRANCH, "transaction control and DDL are not allowed within a branch");
    let output = match node.database.prepare(&work.state, invocation).await? {
        Statement::Query(query) => {
            let _announced = node.announce(work.transaction.id(), &invocation.patience);
            work.run(&node.database, None, query, invocation).await?
        }
        Statement::Schema(change) if change.is_temporary(&work.state) => return Err(needs_session()),
        Statement::Schema(_) => return Err(would_end()),
        Statement::Control(Control::Set(_) | Control::LockInstance | Control::UnlockInstance) => {
            return Err(needs_session());
        }
        Statement::Control(control) => {
            Box::pin(node.inspect(&control, &variables, &work.state, invocation)).await.ok_or_else(would_end)??
        }
    };
    Ok(v1::XaExecuteResponse {
        result: Some(output.into()),
        wrote: work.transaction.has_written(),
        node: node.identity(),
        clock: node.engine().clock().tick(),
        vote: None,
    })
}

pub async fn autocommit(
    node: Arc<Node>,
    request: v1::AutocommitRequest,
    cancel: CancellationToken,
    parts: Parts,
) -> Result<Response> {
    let (variables, state) = (*node.globals.lock(), &mut SessionState::default());
    let mut patience = variables.patience(cancel);
    patience.deadline =
        milliseconds(request.timeout_ms).map(|it| Instant::now() + it).into_iter().chain(patience.deadline).min();
    let session = node.engine().new_session();
    let _announced = node.announce(session, &patience);
    let invocation = &Invocation::new(request.statement.unwrap_or_default(), patience, Recipient(parts))?;
    let output = match node.database.prepare(state, invocation).await? {
        Statement::Query(query) => {
            let (isolation, read_only) = (variables.isolation, variables.read_only);
            let options = TransactionOptions { isolation, read_only, session: Some(session), ..Default::default() };
            node.run_alone(state, query, options, invocation).await?
        }
        Statement::Schema(change) if change.is_temporary(state) => return Err(needs_session()),
        Statement::Schema(_) if variables.read_only => return Err(node.database.error(unanim_engine::Error::ReadOnly)),
        Statement::Schema(change) => Box::pin(node.database.change_schema(session, state, &change, invocation)).await?,
        Statement::Control(control) => {
            node.inspect(&control, &variables, state, invocation).await.ok_or_else(needs_session)??
        }
    };
    Ok(Response::Autocommit(v1::AutocommitResponse {
        result: Some(output.into()),
        clock: node.engine().clock().tick(),
        landmark: node.landmark(),
    }))
}
