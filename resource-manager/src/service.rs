//! The node's calls, whether they come on a stream or one by one.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_engine::{Isolation, SessionId, TransactionOptions};
use unanim_proto::v1::node_call_request::Request;
use unanim_proto::v1::node_call_response::Response;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::{Answer, NodeApi, Parts, Service};
use unanim_sql::{Control, Invocation, Output, SessionState, Sink, Statement};

use crate::branches::{Durable, Loan, Manager, Tenure};
use crate::session::Session;
use crate::variables::TIMEOUT_MAX;
use crate::{Node, Result};

const DEFAULT_BRANCH_TIMEOUT: Duration = Duration::from_secs(60);

/// One caller of a node.
pub struct Connection {
    node: Arc<Node>,
    /// A unary call has neither an id to tie branches to nor a session.
    stream: Option<(SessionId, Arc<Mutex<Session>>)>,
}

impl Service for Connection {
    type Api = NodeApi;

    fn call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Answer<NodeApi> {
        let (branches, started) = (self.node.branches.clone(), self.start_call(request, cancel, parts));
        async move { branches.answer(started).await }.boxed()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(id) = self.id() {
            self.node.branches.expire(|tenure| tenure.connection == Some(id));
        }
    }
}

impl Connection {
    /// For a stream, which lasts until this is dropped.
    pub fn open(node: Arc<Node>) -> Self {
        let stream = (node.engine().new_session(), Arc::new(Mutex::new(Session::new(node.clone()))));
        Self { node, stream: Some(stream) }
    }

    pub(crate) fn unary(node: Arc<Node>) -> Self {
        Self { node, stream: None }
    }

    fn id(&self) -> Option<SessionId> {
        self.stream.as_ref().map(|(id, _)| *id)
    }

    /// Does the part of a call that has to happen in order.
    fn start_call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Result<Durable<Response>> {
        let branches = &self.node.branches;
        let done = |response| Ok(ready(Ok(response)).boxed());
        match request {
            Request::XaStart(request) => {
                let xid = Xid::from_message(request.xid)?;
                match flag(request.flag)? {
                    v1::StartFlag::Unspecified => self.start(xid, request.options.unwrap_or_default())?,
                    v1::StartFlag::Join | v1::StartFlag::Resume => branches.resume(&xid, self.id())?,
                }
                done(Response::XaStart(v1::XaStartResponse {}))
            }
            Request::XaExecute(request) => {
                let xid = Xid::from_message(request.xid)?;
                self.observe(request.clock)?;
                request.start.map(|options| self.start(xid.clone(), options)).transpose()?;
                let loan = branches.lend(xid, &cancel)?;
                Ok(execute_in_branch(self.node.clone(), loan, request.statement, cancel, parts).boxed())
            }
            Request::XaEnd(request) => {
                let xid = Xid::from_message(request.xid)?;
                match flag(request.flag)? {
                    v1::EndFlag::Unspecified | v1::EndFlag::Suspend => branches.end(&xid)?,
                    v1::EndFlag::Fail => branches.fail(&xid)?,
                }
                done(Response::XaEnd(v1::XaEndResponse {}))
            }
            Request::XaPrepare(request) => self.prepare(request),
            Request::XaCommit(request) => self.commit(request),
            Request::XaRollback(request) => {
                let xid = Xid::from_message(request.xid)?;
                if request.end {
                    let _ = branches.fail(&xid);
                }
                Ok(respond(branches.rollback(&xid)?, |()| Response::XaRollback(v1::XaRollbackResponse {})))
            }
            Request::XaRecover(_) => {
                let node = self.identity();
                let response =
                    |xids: Vec<Xid>| v1::XaRecoverResponse { xids: xids.into_iter().map(Into::into).collect(), node };
                Ok(respond(branches.recover(), |xids| Response::XaRecover(response(xids))))
            }
            Request::XaForget(request) => {
                branches.forget(&Xid::from_message(request.xid)?)?;
                done(Response::XaForget(v1::XaForgetResponse {}))
            }
            Request::Autocommit(request) => {
                self.observe(request.clock)?;
                Ok(autocommit(self.node.clone(), request, cancel, parts).boxed())
            }
            Request::Session(request) => {
                let session = self.stream.as_ref().and_then(|(_, session)| session.clone().try_lock_owned().ok());
                let busy = || Error::new(SqlState::PROTOCOL_VIOLATION, "the session is still running a statement");
                let mut session = session.ok_or_else(busy)?;
                Ok(Box::pin(async move {
                    let invocation =
                        Invocation::new(request.statement.unwrap_or_default(), session.patience(cancel), Caller(parts));
                    let (result, error) = match async { session.execute(&invocation?).await }.await {
                        Ok(output) => (Some(output.into()), None),
                        Err(error) => (None, Some(error.into())),
                    };
                    let (in_transaction, customized) = (session.in_transaction(), session.is_customized());
                    Ok(Response::Session(v1::SessionResponse { result, error, in_transaction, customized }))
                }))
            }
        }
    }

    fn identity(&self) -> Vec<u8> {
        self.node.engine().identity().to_be_bytes().to_vec()
    }

    fn observe(&self, timestamp: u64) -> Result<()> {
        self.node
            .engine()
            .clock()
            .observe(timestamp)
            .map_err(|error| Error::new(SqlState::XA_INVALID, error.to_string()))
    }

    fn start(&self, xid: Xid, options: v1::BranchOptions) -> Result<()> {
        let globals = *self.node.globals.lock();
        let isolation = match flag(options.isolation)? {
            v1::IsolationLevel::Unspecified => globals.isolation,
            v1::IsolationLevel::ReadUncommitted => Isolation::ReadUncommitted,
            v1::IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
            v1::IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
            v1::IsolationLevel::Snapshot => Isolation::Snapshot,
            v1::IsolationLevel::Serializable => Isolation::Serializable,
        };
        let deadline = Instant::now() + milliseconds(options.timeout_ms).unwrap_or(DEFAULT_BRANCH_TIMEOUT);
        let (read_only, began_at) =
            (options.read_only || globals.read_only, Some(options.began_at).filter(|&it| it > 0));
        let options = TransactionOptions { isolation, read_only, session: None, began_at };
        self.node.branches.start(xid, options, Tenure { connection: self.id(), deadline: Some(deadline) })
    }

    fn prepare(&self, request: v1::XaPrepareRequest) -> Result<Durable<Response>> {
        let xid = Xid::from_message(request.xid)?;
        self.observe(request.clock)?;
        // Whatever stops the branch from ending stops the next step too, with the right error.
        if request.end {
            let _ = self.node.branches.end(&xid);
        }
        let node = self.identity();
        Ok(respond(self.node.branches.prepare(&xid, Manager::Coordinator)?, |vote| {
            Response::XaPrepare(v1::XaPrepareResponse { read_only: vote.read_only, timestamp: vote.timestamp, node })
        }))
    }

    fn commit(&self, request: v1::XaCommitRequest) -> Result<Durable<Response>> {
        let (xid, branches) = (Xid::from_message(request.xid)?, &self.node.branches);
        if !request.node.is_empty() && request.node != self.identity() {
            let message = format!(
                "branch {xid} was prepared on node {}, but this is node {}: its data folder was lost or replaced",
                hex::encode(&request.node),
                hex::encode(self.identity()),
            );
            return Err(Error::new(SqlState::WRONG_STATE, message));
        }
        self.observe(request.timestamp)?;
        if request.one_phase && request.end {
            let _ = branches.end(&xid);
        }
        let decided = Some(request.timestamp).filter(|&it| it > 0);
        let committed =
            if request.one_phase { branches.commit_one_phase(&xid) } else { branches.commit(&xid, decided) };
        Ok(respond(committed?, |timestamp| Response::XaCommit(v1::XaCommitResponse { timestamp })))
    }
}

fn respond<T: 'static>(
    durable: Durable<T>,
    response: impl FnOnce(T) -> Response + Send + 'static,
) -> Durable<Response> {
    durable.map(|result| result.map(response)).boxed()
}

fn flag<T: TryFrom<i32>>(number: i32) -> Result<T> {
    T::try_from(number).map_err(|_| Error::new(SqlState::XA_INVALID, format!("{number} is no known flag or level")))
}

fn milliseconds(count: u64) -> Option<Duration> {
    (count > 0).then(|| Duration::from_millis(count).min(TIMEOUT_MAX))
}

struct Caller(Parts);

#[async_trait]
impl Sink for Caller {
    async fn send(&self, part: Output) -> Result<()> {
        self.0.send(part.into()).await
    }
}

fn needs_session() -> Error {
    Error::new(SqlState::NOT_SUPPORTED, "this statement needs a session on the node, as `unanim sql --node` opens")
}

async fn execute_in_branch(
    node: Arc<Node>,
    mut loan: Loan,
    statement: Option<v1::Statement>,
    cancel: CancellationToken,
    parts: Parts,
) -> Result<Response> {
    let (work, variables) = (loan.work(), *node.globals.lock());
    let invocation = &Invocation::new(statement.unwrap_or_default(), variables.patience(cancel), Caller(parts))?;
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
            node.inspect(&control, &variables, &work.state, invocation).await.ok_or_else(would_end)??
        }
    };
    Ok(Response::XaExecute(v1::XaExecuteResponse {
        result: Some(output.into()),
        wrote: work.transaction.has_written(),
    }))
}

async fn autocommit(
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
    let invocation = &Invocation::new(request.statement.unwrap_or_default(), patience, Caller(parts))?;
    let output = match node.database.prepare(state, invocation).await? {
        Statement::Query(query) => {
            let (isolation, read_only) = (variables.isolation, variables.read_only);
            let options = TransactionOptions { isolation, read_only, session: Some(session), began_at: None };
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
    }))
}
