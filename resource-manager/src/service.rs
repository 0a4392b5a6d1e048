//! The node's calls, whether they come on a stream or one by one.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use unanim_engine::{Isolation, SessionId, TransactionOptions};
use unanim_host::Timestamp;
use unanim_proto::v1::node_call_request::Request;
use unanim_proto::v1::node_call_response::Response;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::{Answer, Caller, NodeApi, Parts, Service, trace};
use unanim_sql::Invocation;

use crate::branches::{Durable, Manager, Tenure, Vote};
use crate::ledger::{self, Receipt};
use crate::session::Session;
use crate::statement::{Recipient, autocommit, cover, execute_in_branch, milliseconds};
use crate::{Node, Result, access};

const DEFAULT_BRANCH_TIMEOUT: Duration = Duration::from_secs(60);
const RECEIPT_BYTES_MAX: usize = 64;

/// One caller of a node.
pub struct Connection {
    node: Arc<Node>,
    caller: Caller,
    /// A unary call has neither an id to tie branches to nor a session.
    stream: Option<(SessionId, Arc<Mutex<Session>>)>,
}

impl Service for Connection {
    type Api = NodeApi;

    fn call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Answer<NodeApi> {
        self.start_call(request, cancel, parts).unwrap_or_else(|error| {
            let branches = self.node.branches.clone();
            async move { branches.answer(Err(error)).await }.boxed()
        })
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
    /// For a stream from within the process.
    pub fn open(node: Arc<Node>) -> Self {
        Self::stream(node, Caller::LOCAL)
    }

    /// The stream lasts until this is dropped.
    pub(crate) fn stream(node: Arc<Node>, caller: Caller) -> Self {
        let stream = (node.engine().new_session(), Arc::new(Mutex::new(Session::new(node.clone(), caller))));
        Self { node, caller, stream: Some(stream) }
    }

    pub(crate) fn unary(node: Arc<Node>, caller: Caller) -> Self {
        Self { node, caller, stream: None }
    }

    fn id(&self) -> Option<SessionId> {
        self.stream.as_ref().map(|(id, _)| *id)
    }

    /// Does the part of a call that has to happen in order.
    fn start_call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Result<Durable<Response>> {
        access::admit_call(self.caller, &request)?;
        let branches = &self.node.branches;
        let done = |response| Ok(ready(Ok(response)).boxed());
        match request {
            Request::XaStart(request) => {
                let (xid, options) = (Xid::from_message(request.xid)?, request.options.unwrap_or_default());
                let snapshot = match flag(request.flag)? {
                    v1::StartFlag::Unspecified => self.start(xid, options).map(|()| options.snapshot)?,
                    v1::StartFlag::Join | v1::StartFlag::Resume => branches.resume(&xid, self.id()).map(|()| 0)?,
                };
                let covered = cover(self.node.clone(), snapshot).boxed();
                Ok(respond(covered, |()| Response::XaStart(v1::XaStartResponse {})))
            }
            Request::XaExecute(request) => self.execute(request, cancel, parts),
            Request::XaRollbackTo(request) => {
                let (mut loan, node) = (branches.lend(Xid::from_message(request.xid)?, &cancel)?, self.node.clone());
                Ok(Box::pin(async move {
                    loan.work().roll_back_to_global(&node.database, request.savepoint).await?;
                    let wrote = loan.work().transaction.has_written();
                    Ok(Response::XaRollbackTo(v1::XaRollbackToResponse { wrote }))
                }))
            }
            Request::XaEnd(request) => {
                let xid = Xid::from_message(request.xid)?;
                match flag(request.flag)? {
                    v1::EndFlag::Unspecified | v1::EndFlag::Suspend => branches.end(&xid)?,
                    v1::EndFlag::Fail => branches.fail(&xid)?,
                }
                done(Response::XaEnd(v1::XaEndResponse {}))
            }
            Request::XaPrepare(request) => {
                let xid = Xid::from_message(request.xid)?;
                self.observe(request.clock)?;
                Ok(respond(prepare(&self.node, &xid, request.end)?, Response::XaPrepare))
            }
            Request::XaCommit(request) => self.commit(request),
            Request::XaRollback(request) => {
                let xid = Xid::from_message(request.xid)?;
                if request.end {
                    let _ = branches.fail(&xid);
                }
                Ok(respond(branches.rollback(&xid)?, |()| Response::XaRollback(v1::XaRollbackResponse {})))
            }
            Request::XaRecover(request) => Ok(recover(self.node.clone(), request, branches.recover()).boxed()),
            Request::Backup(_) => {
                let running = cancel.run_until_cancelled_owned(self.node.clone().back_up(parts));
                let cancelled = || Err(Error::new(SqlState::CANCELLED, "the backup was cancelled"));
                Ok(running.map(move |done| done.unwrap_or_else(cancelled).map(Response::Backup)).boxed())
            }
            Request::XaForce(request) => {
                let forced = branches.force(Xid::from_message(request.xid)?, request.commit)?;
                Ok(respond(forced, |()| Response::XaForce(v1::XaForceResponse {})))
            }
            Request::XaForget(request) => {
                let forgotten = branches.forget(Xid::from_message(request.xid)?)?;
                Ok(respond(forgotten, |()| Response::XaForget(v1::XaForgetResponse {})))
            }
            Request::XaOutcome(request) => {
                let missing = || Error::new(SqlState::XA_INVALID, "the call has no receipt");
                let receipt = receipt(request.receipt)?.ok_or_else(missing)?;
                branches.bar(&Xid::from_message(request.xid)?);
                Ok(outcome(self.node.clone(), receipt).boxed())
            }
            Request::Waits(request) => Ok(respond(self.node.clone().waits(request, cancel).boxed(), Response::Waits)),
            Request::BreakWait(request) => {
                self.node.engine().break_wait(request.id, request.cycle);
                done(Response::BreakWait(v1::BreakWaitResponse {}))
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
                    let invocation = Invocation::new(
                        request.statement.unwrap_or_default(),
                        session.patience(cancel),
                        Recipient(parts),
                    );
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
        self.observe(options.snapshot)?;
        let options = TransactionOptions {
            isolation,
            read_only: options.read_only || globals.read_only,
            began_at: given(options.began_at),
            snapshot: given(options.snapshot),
            ..Default::default()
        };
        self.node.branches.start(xid, options, Tenure { connection: self.id(), deadline: Some(deadline) })
    }

    fn execute(
        &self,
        request: v1::XaExecuteRequest,
        cancel: CancellationToken,
        parts: Parts,
    ) -> Result<Durable<Response>> {
        let xid = Xid::from_message(request.xid)?;
        let span = tracing::debug_span!(target: trace::SPANS, "statement", %xid, trace_id = tracing::field::Empty);
        trace::parse(&request.traceparent).inspect(|parent| trace::adopt(&span, parent));
        self.observe(request.clock)?;
        request.start.map(|options| self.start(xid.clone(), options)).transpose()?;
        let (voter, mut loan) = (request.may_prepare.then(|| xid.clone()), self.node.branches.lend(xid, &cancel)?);
        if !request.savepoints.is_empty() {
            loan.work().set_global_savepoints(&request.savepoints)?;
        }
        let (node, snapshot) = (self.node.clone(), request.start.map_or(0, |options| options.snapshot));
        let running = async move {
            let mut response = execute_in_branch(&node, loan, snapshot, request.statement, cancel, parts).await?;
            if let Some(xid) = voter.filter(|_| response.wrote) {
                response.vote = Some(node.branches.answer(prepare(&node, &xid, true)).await?);
            }
            Ok(Response::XaExecute(response))
        };
        Ok(running.instrument(span).boxed())
    }

    fn commit(&self, request: v1::XaCommitRequest) -> Result<Durable<Response>> {
        let (xid, branches) = (Xid::from_message(request.xid)?, &self.node.branches);
        if !request.node.is_empty() && request.node != self.node.identity() {
            let message = format!(
                "branch {xid} was prepared on node {}, but this is node {}: its data folder was lost or replaced",
                hex::encode(&request.node),
                hex::encode(self.node.identity()),
            );
            return Err(Error::new(SqlState::WRONG_STATE, message));
        }
        self.observe(request.timestamp)?;
        let receipt = receipt(request.receipt)?;
        if request.one_phase && request.end {
            let _ = branches.end(&xid);
        }
        let committed = if request.one_phase {
            branches.commit_one_phase(&xid, given(request.ceiling), receipt)
        } else {
            branches.commit(&xid, given(request.timestamp))
        };
        let node = self.node.clone();
        Ok(respond(committed?, move |timestamp| {
            Response::XaCommit(v1::XaCommitResponse { timestamp, landmark: node.landmark() })
        }))
    }
}

fn prepare(node: &Arc<Node>, xid: &Xid, ends: bool) -> Result<Durable<v1::XaPrepareResponse>> {
    // Whatever stops the branch from ending stops the next step too, with the right error.
    if ends {
        let _ = node.branches.end(xid);
    }
    let (voting, node) = (node.branches.prepare(xid, Manager::Coordinator)?, node.clone());
    let respond = move |Vote { timestamp, ceiling }| v1::XaPrepareResponse {
        read_only: ceiling.is_some(),
        timestamp,
        node: node.identity(),
        ceiling: ceiling.unwrap_or(0),
        landmark: node.landmark(),
    };
    Ok(voting.map_ok(respond).boxed())
}

async fn recover(
    node: Arc<Node>,
    v1::XaRecoverRequest { stamping, open }: v1::XaRecoverRequest,
    found: Durable<Vec<(Xid, v1::BranchState)>>,
) -> Result<Response> {
    let stamped = OptionFuture::from(stamping.map(|stamping| node.clone().stamp(stamping))).await.transpose()?;
    let branch = |(xid, state): (Xid, _)| v1::RecoveredBranch { xid: Some(xid.into()), state: i32::from(state) };
    let (branches, clock) = (found.await?.into_iter().map(branch).collect(), node.engine().clock().tick());
    let (landmark, open) = (node.landmark(), if open { node.branches.unprepared() } else { Vec::new() });
    Ok(Response::XaRecover(v1::XaRecoverResponse { branches, node: node.identity(), clock, landmark, stamped, open }))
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

fn given(timestamp: Timestamp) -> Option<Timestamp> {
    Some(timestamp).filter(|&it| it > 0)
}

fn receipt(bytes: Vec<u8>) -> Result<Option<Bytes>> {
    if bytes.len() > RECEIPT_BYTES_MAX {
        return Err(Error::new(SqlState::XA_INVALID, format!("a receipt may have {RECEIPT_BYTES_MAX} bytes")));
    }
    Ok((!bytes.is_empty()).then(|| bytes.into()))
}

async fn outcome(node: Arc<Node>, receipt: Bytes) -> Result<Response> {
    let receipt = ledger::receipt(node.engine(), receipt).await.map_err(|error| node.database.error(error))?;
    let (outcome, timestamp) = match receipt {
        Receipt::Committed(timestamp) => (v1::Outcome::Committed, timestamp),
        Receipt::Absent => (v1::Outcome::RolledBack, 0),
        Receipt::Expired => (v1::Outcome::Unknown, 0),
    };
    Ok(Response::XaOutcome(v1::XaOutcomeResponse { outcome: outcome.into(), timestamp, node: node.identity() }))
}
