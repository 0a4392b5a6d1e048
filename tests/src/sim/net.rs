//! Streams to a node within the process.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use unanim_proto::v1::node_call_response::Response;
use unanim_proto::{Error, SqlState, v1};
use unanim_resource_manager::{Connection, Node};
use unanim_rpc::{Call, Connector, NodeApi};

use crate::Point;

type Listener = (Arc<Node>, CancellationToken);

/// An address that a node can listen on.
#[derive(Clone, Default)]
pub struct Socket {
    listener: Arc<Mutex<Option<Listener>>>,
    stall: watch::Sender<Stall>,
    frames: Arc<Mutex<u64>>,
}

#[derive(Default, PartialEq)]
enum Stall {
    #[default]
    None,
    At(Point),
    Reached,
}

impl Socket {
    pub fn listen(&self, node: Arc<Node>) {
        *self.listener.lock() = Some((node, CancellationToken::new()));
    }

    /// Breaks every stream, and loses what was on its way. Returns the node, which may listen again.
    pub fn close(&self) -> Option<Arc<Node>> {
        let (node, broken) = self.listener.lock().take()?;
        broken.cancel();
        Some(node)
    }

    /// The next such message, and all behind it on its stream, wait for [`Self::release`]. They outlive their sender.
    pub fn stall_at(&self, point: Point) {
        self.stall.send_replace(Stall::At(point));
    }

    pub async fn stalled(&self) {
        let mut stall = self.stall.subscribe();
        tokio::time::timeout(Duration::from_secs(60), stall.wait_for(|it| *it == Stall::Reached))
            .await
            .unwrap()
            .unwrap();
    }

    pub fn release(&self) {
        self.stall.send_replace(Stall::None);
    }

    /// How many frames the node has been sent.
    pub fn frames(&self) -> u64 {
        *self.frames.lock()
    }

    async fn pass(&self, point: Option<Point>) {
        if point.is_some_and(|point| *self.stall.borrow() == Stall::At(point)) {
            self.stall.send_replace(Stall::Reached);
            self.stall.subscribe().wait_for(|it| *it != Stall::Reached).await.unwrap();
        }
    }

    /// A stream of the test's own, on which nothing stalls.
    pub fn direct(&self) -> Direct {
        Direct::to(self.listener.lock().clone().expect("the node is up").0)
    }
}

pub struct Direct(Connection);

impl Direct {
    pub fn to(node: Arc<Node>) -> Self {
        Self(Connection::open(node))
    }

    pub fn call<C: Call<Api = NodeApi>>(
        &self,
        request: C,
    ) -> impl Future<Output = Result<C::Response, Error>> + use<C> {
        super::caller::call(&self.0, request)
    }
}

#[async_trait]
impl Connector<NodeApi> for Socket {
    fn address(&self) -> &str {
        "simulated"
    }

    async fn connect(
        &self,
        frames: mpsc::Receiver<v1::NodeCallRequest>,
    ) -> Result<BoxStream<'static, Result<v1::NodeCallResponse, String>>, Error> {
        let (node, broken) =
            self.listener.lock().clone().ok_or_else(|| Error::new(SqlState::UNREACHABLE, "connection refused"))?;
        let (inward, outward) = (self.clone(), self.clone());
        let requests = ReceiverStream::new(frames).then(move |frame| {
            let socket = inward.clone();
            async move {
                *socket.frames.lock() += 1;
                socket.pass(frame.request.as_ref().and_then(|call| Point::of(call).0)).await;
                Ok(frame)
            }
        });
        let responses = unanim_rpc::serve(Connection::open(node), requests, broken.clone()).then(move |frame| {
            let socket = outward.clone();
            async move {
                let frame = frame.map_err(|status| status.to_string())?;
                let point = match frame.response {
                    Some(Response::XaPrepare(_)) => Some(Point::Vote),
                    Some(Response::XaCommit(_)) => Some(Point::Acknowledgement),
                    _ => None,
                };
                socket.pass(point).await;
                Ok(frame)
            }
        });
        Ok(responses.take_until(broken.cancelled_owned()).boxed())
    }
}
