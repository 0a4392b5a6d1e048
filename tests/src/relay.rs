//! Stands between a coordinator and a node, and holds chosen messages back. That stops the real processes at an exact
//! step of the protocol, with no hook in either.

use std::collections::BTreeSet;
use std::future::pending;
use std::sync::Arc;

use futures_util::StreamExt;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Streaming};
use unanim_proto::v1::node_call_request::Request as Call;
use unanim_proto::v1::node_service_server::{NodeService, NodeServiceServer};
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Answer, CallError, Connection, GrpcConnector, Link, NodeApi, Parts, Reply, Responses, Service, Step};

use crate::{PATIENCE, within};

/// A message of the commit protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Point {
    Prepare,
    Vote,
    Commit,
    Acknowledgement,
    Rollback,
}

impl Point {
    /// That of a call, and that of its answer.
    pub(crate) fn of(call: &Call) -> (Option<Self>, Option<Self>) {
        match call {
            Call::XaPrepare(_) => (Some(Self::Prepare), Some(Self::Vote)),
            Call::XaCommit(_) => (Some(Self::Commit), Some(Self::Acknowledgement)),
            Call::XaRollback(_) => (Some(Self::Rollback), None),
            _ => (None, None),
        }
    }
}

#[derive(Default)]
struct Gates {
    closed: BTreeSet<Point>,
    reached: BTreeSet<Point>,
}

pub struct Relay {
    pub address: String,
    gates: watch::Sender<Gates>,
    _runtime: Runtime,
}

impl Relay {
    pub fn to(node: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, gates) = (listener.local_addr().unwrap().to_string(), watch::Sender::default());
        let routes = Routes::new(NodeServiceServer::new(Front { node: node.to_owned(), gates: gates.clone() }));
        let site = unanim_rpc::Site { service: "relay", grpc: routes, web: Default::default() };
        runtime.spawn(unanim_rpc::listen(listener, Default::default(), site, CancellationToken::new()));
        Self { address, gates, _runtime: runtime }
    }

    /// From now on these messages wait. A held request is lost if either side dies meanwhile.
    pub fn hold(&self, point: Point) {
        self.gates.send_modify(|gates| {
            gates.closed.insert(point);
            gates.reached.remove(&point);
        });
    }

    pub fn release(&self) {
        self.gates.send_modify(|gates| gates.closed.clear());
    }

    /// Waits until such a message has come, held or not.
    pub fn await_message(&self, point: Point) {
        within(PATIENCE, &format!("{point:?}"), || self.gates.borrow().reached.contains(&point).then_some(()));
    }
}

struct Front {
    node: String,
    gates: watch::Sender<Gates>,
}

/// One stream from the coordinator, and its own stream to the node.
struct Forward {
    upstream: Arc<Connection<NodeApi>>,
    gates: watch::Sender<Gates>,
    /// Breaks the coordinator's stream.
    cut: CancellationToken,
}

async fn pass(gates: &watch::Sender<Gates>, point: Option<Point>) {
    let Some(point) = point else { return };
    gates.send_if_modified(|gates| gates.reached.insert(point));
    gates.subscribe().wait_for(|gates| !gates.closed.contains(&point)).await.unwrap();
}

/// Any call, in the stream's own terms.
struct AnyCall(Call);

impl unanim_rpc::Call for AnyCall {
    type Api = NodeApi;
    type Response = v1::node_call_response::Response;

    fn into_request(self) -> Call {
        self.0
    }

    fn from_response(response: Self::Response) -> Option<Self::Response> {
        Some(response)
    }
}

async fn forward(
    upstream: &Connection<NodeApi>,
    request: Call,
    cancel: &CancellationToken,
    parts: &Parts,
) -> Result<v1::node_call_response::Response, CallError> {
    let mut exchange = upstream.start(AnyCall(request)).await?;
    loop {
        match cancel.run_until_cancelled(exchange.next()).await {
            Some(Step::Part(part)) => drop(cancel.run_until_cancelled(parts.send(part)).await),
            Some(Step::Answer(answer)) => return answer,
            None => break,
        }
    }
    exchange.cancel().await;
    loop {
        if let Step::Answer(answer) = exchange.next().await {
            return answer;
        }
    }
}

impl Service for Forward {
    type Api = NodeApi;

    fn call(&self, request: Call, cancel: CancellationToken, parts: Parts) -> Answer<NodeApi> {
        let (there, back) = Point::of(&request);
        let (upstream, gates, cut) = (self.upstream.clone(), self.gates.clone(), self.cut.clone());
        Box::pin(async move {
            let passed = cancel.run_until_cancelled(pass(&gates, there)).await.is_some();
            let answer = if passed { Some(forward(&upstream, request, &cancel, &parts).await) } else { None };
            // The node must notice a dead coordinator even while an answer is held.
            drop(upstream);
            match answer {
                Some(Ok(response)) => {
                    pass(&gates, back).await;
                    Ok(response)
                }
                Some(Err(CallError::Refused(error))) => Err(error),
                None => Err(Error::new(SqlState::OUTCOME_UNKNOWN, "lost in the relay")),
                Some(Err(_)) => {
                    cut.cancel();
                    pending().await
                }
            }
        })
    }
}

#[tonic::async_trait]
impl NodeService for Front {
    async fn node_call(&self, request: Request<Streaming<v1::NodeCallRequest>>) -> Reply<Responses<NodeApi>> {
        let upstream = Link::<NodeApi>::new(GrpcConnector::new(&self.node)?).connection().await?;
        let (stop, cut) = (CancellationToken::new(), CancellationToken::new());
        // When the node dies, the answers that it has already sent still arrive, and then the stream ends.
        let (node_gone, stopping) = (upstream.closed(), stop.clone());
        tokio::spawn(async move {
            node_gone.await;
            stopping.cancel();
        });
        let forward = Forward { upstream, gates: self.gates.clone(), cut: cut.clone() };
        Ok(Response::new(
            unanim_rpc::serve(forward, request.into_inner(), stop).take_until(cut.cancelled_owned()).boxed(),
        ))
    }
}
