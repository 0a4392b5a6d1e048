//! Carries the frames of the real client and servers over the simulated network.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc::{self, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tokio_util::sync::CancellationToken;
use unanim_proto::v1;
use unanim_proto::v1::call_request::Request as ToCoordinator;
use unanim_proto::v1::node_call_request::Request as ToNode;
use unanim_proto::{Error, SqlState};
use unanim_rpc::{Api, Connector, Service};

use crate::network::{Liberties, Network, Socket};
use crate::probes;

pub trait Frame: Clone + Debug + Send + Sync + 'static {
    fn liberties(&self) -> Liberties;
}

/// The protocol must bear these in any order, and most of them any number of times. For a statement and for a commit
/// in one phase, which are never sent again, it relies on the stream to deliver them at most once.
impl Frame for v1::NodeCallRequest {
    fn liberties(&self) -> Liberties {
        match &self.request {
            Some(ToNode::XaCommit(commit)) => Liberties { repeat: !commit.one_phase, reorder: true },
            Some(ToNode::XaPrepare(_) | ToNode::XaRollback(_)) => Liberties { repeat: true, reorder: true },
            _ => Liberties::default(),
        }
    }
}

impl Frame for v1::CallRequest {
    fn liberties(&self) -> Liberties {
        let reorder = matches!(self.request, Some(ToCoordinator::Commit(_) | ToCoordinator::Batch(_)));
        Liberties { repeat: false, reorder }
    }
}

impl Frame for v1::NodeCallResponse {
    fn liberties(&self) -> Liberties {
        Liberties { repeat: self.part.is_none(), reorder: self.part.is_none() }
    }
}

impl Frame for v1::CallResponse {
    fn liberties(&self) -> Liberties {
        Liberties { repeat: self.part.is_none(), reorder: self.part.is_none() }
    }
}

pub trait Framed: Api<RequestFrame: Frame, ResponseFrame: Frame> {}

impl<A: Api<RequestFrame: Frame, ResponseFrame: Frame>> Framed for A {}

/// A server's address.
pub struct Port<A: Api> {
    network: Network,
    machine: usize,
    listener: Mutex<Option<UnboundedSender<Incoming<A>>>>,
}

/// A stream that is yet to be accepted. Dropping it refuses it.
struct Incoming<A: Api> {
    socket: Socket,
    requests: BoxStream<'static, A::RequestFrame>,
    responses: UnboundedSender<A::ResponseFrame>,
    accepted: CancellationToken,
}

/// A port as one machine sees it.
pub struct Route<A: Api> {
    pub from: usize,
    pub port: Arc<Port<A>>,
}

impl<A: Framed> Port<A> {
    pub fn new(network: &Network, machine: usize) -> Arc<Self> {
        Arc::new(Self { network: network.clone(), machine, listener: Mutex::new(None) })
    }

    pub fn is_open(&self) -> bool {
        self.listener.lock().as_ref().is_some_and(|listener| !listener.is_closed())
    }

    /// Serves until `stop` is cancelled and the calls in progress are answered.
    pub async fn serve<S: Service<Api = A>>(&self, open: impl Fn() -> S, stop: CancellationToken) {
        let ((listener, mut backlog), mut streams) = (unbounded_channel(), JoinSet::new());
        *self.listener.lock() = Some(listener);
        while let Some(Some(incoming)) = stop.run_until_cancelled(backlog.recv()).await {
            let Incoming { socket, requests, responses, accepted } = incoming;
            send_once(&socket, move || accepted.cancel());
            let answers = unanim_rpc::serve(open(), requests.map(Ok), stop.clone());
            streams.spawn(send_all(socket, answers.map(Result::unwrap), responses));
        }
        drop(backlog);
        streams.join_all().await;
    }
}

#[async_trait]
impl<A: Framed> Connector<A> for Route<A> {
    fn address(&self) -> &str {
        "simulated"
    }

    async fn connect(
        &self,
        frames: mpsc::Receiver<A::RequestFrame>,
    ) -> Result<BoxStream<'static, Result<A::ResponseFrame, String>>, Error> {
        let [near, far] = self.port.network.open(self.from, self.port.machine);
        let ((outbox, requests), (responses, received)) = (inbox(&far), inbox(&near));
        let (accepted, port) = (CancellationToken::new(), self.port.clone());
        let incoming = Incoming { socket: far, requests, responses, accepted: accepted.clone() };
        send_once(&near, move || drop(port.listener.lock().as_ref().map(|listener| listener.send(incoming))));
        near.closed
            .run_until_cancelled(accepted.cancelled())
            .await
            .ok_or_else(|| Error::new(SqlState::UNREACHABLE, "connection refused"))?;
        tokio::spawn(send_all(near, ReceiverStream::new(frames), outbox));
        Ok(received.map(Ok).boxed())
    }
}

fn send_once(socket: &Socket, arrive: impl FnOnce() + Send + 'static) {
    let arrive = Mutex::new(Some(arrive));
    socket.send(Liberties::default(), Arc::new(move || arrive.lock().take().unwrap()()));
}

/// It keeps a sender of its own, since only the network may tell it that the other end has gone.
fn inbox<F: Frame>(socket: &Socket) -> (UnboundedSender<F>, BoxStream<'static, F>) {
    let ((sender, frames), closed) = (unbounded_channel(), socket.closed.clone());
    let kept = sender.clone();
    let end = async move {
        closed.cancelled().await;
        drop(kept);
    };
    (sender, UnboundedReceiverStream::new(frames).take_until(end).boxed())
}

async fn send_all<F: Frame>(socket: Socket, frames: impl Stream<Item = F>, far_inbox: UnboundedSender<F>) {
    let sending = frames.take_until(socket.closed.cancelled()).for_each(|frame| {
        probes::show(format_args!("sends {frame:?}"));
        let far_inbox = far_inbox.clone();
        socket.send(frame.liberties(), Arc::new(move || drop(far_inbox.send(frame.clone()))));
        std::future::ready(())
    });
    sending.await;
}
