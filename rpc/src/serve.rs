//! The server's end of a stream.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Status;
use unanim_proto::{Error, SqlState, v1};

use crate::api::{Inbound, Outbound};
use crate::grpc::in_bursts;
use crate::parts::Outlet;
use crate::{Api, Call, MESSAGE_BYTES_MAX, Parts, QUEUED_FRAMES_MAX};

/// Past this, a stream is not read until some call is answered. It is far above the servers' limits on transactions,
/// so only a caller that does not read its answers gets here.
const CALLS_MAX: usize = 100_000;

pub type Answer<A> = BoxFuture<'static, Result<<A as Api>::Response, Error>>;

pub type Responses<A> = BoxStream<'static, Result<<A as Api>::ResponseFrame, Status>>;

pub type Reply<T> = Result<tonic::Response<T>, Status>;

/// Handles the calls of one stream, and is dropped when the stream ends.
pub trait Service: Send + 'static {
    type Api: Api;

    /// Called in the order in which requests arrive, so whatever it does before it returns happens in that order.
    ///
    /// The answer is always driven to its end, also if the caller is gone, so that no commit is dropped half way.
    /// `cancel` says that the caller has lost interest, and `parts` takes rows ahead of the answer.
    fn call(&self, request: <Self::Api as Api>::Request, cancel: CancellationToken, parts: Parts) -> Answer<Self::Api>;
}

/// Answers `frames` until they end, or `stop` is cancelled and the calls in progress are answered.
pub fn serve<S: Service>(
    service: S,
    frames: impl Stream<Item = Result<<S::Api as Api>::RequestFrame, Status>> + Send + 'static,
    stop: CancellationToken,
) -> Responses<S::Api> {
    let (responses, receiver) = mpsc::channel(QUEUED_FRAMES_MAX);
    tokio::spawn(async move {
        let room = Arc::new(Semaphore::new(CALLS_MAX));
        let calls = Arc::new(Calls::<S::Api> { responses, running: Mutex::default(), stop: stop.clone() });
        let mut frames = pin!(frames.take_until(stop.cancelled()));
        while let Some(frame) = frames.next().await {
            match frame.map(S::Api::read_request) {
                Ok((id, Inbound::Cancel)) => drop(calls.running.lock().remove(&id)),
                Ok((id, Inbound::Credit(credit))) => {
                    calls.running.lock().get(&id).inspect(|(_, parts)| parts.allow(credit));
                }
                Ok((id, call)) => {
                    let (cancel, permit) = (CancellationToken::new(), room.clone().acquire_owned().await);
                    let answer = match call {
                        Inbound::Call(request, credit) => {
                            let parts = Parts::to_stream(calls.clone(), id, credit);
                            calls.running.lock().insert(id, (cancel.clone().drop_guard(), parts.clone()));
                            service.call(request, cancel, parts)
                        }
                        _ => Box::pin(async { Err(Error::new(SqlState::NOT_SUPPORTED, "unknown call")) }),
                    };
                    let mut answering = Box::pin(calls.clone().answer(id, answer).map(|()| drop(permit)));
                    // Many calls finish without waiting, and those need no task.
                    if (&mut answering).now_or_never().is_none() {
                        tokio::spawn(answering);
                    }
                }
                Err(status) => {
                    let _ = calls.responses.try_send(Err(status));
                    break;
                }
            }
        }
        calls.running.lock().clear();
    });
    in_bursts(receiver).boxed()
}

/// The calls in progress on one stream.
struct Calls<A: Api> {
    responses: mpsc::Sender<Result<A::ResponseFrame, Status>>,
    /// Removing an entry cancels its call.
    running: Mutex<BTreeMap<u64, (DropGuard, Parts)>>,
    stop: CancellationToken,
}

impl<A: Api> Calls<A> {
    async fn answer(self: Arc<Self>, id: u64, answer: Answer<A>) {
        let answer = answer.await.map_err(|error| match error.sqlstate() {
            SqlState::CANCELLED if self.stop.is_cancelled() => {
                Error::new(SqlState::UNREACHABLE, "the server is stopping")
            }
            _ => error,
        });
        self.running.lock().remove(&id).map(|(cancel, _)| cancel.disarm());
        if let Err(error) = self.send(id, Outbound::Answer(answer)).await {
            let _ = self.send(id, Outbound::Answer(Err(error))).await;
        }
    }

    async fn send(&self, id: u64, says: Outbound<A::Response>) -> Result<(), Error> {
        let frame = A::response_frame(id, says);
        // The caller would end the whole stream over it, and with that everybody else's transactions.
        if frame.encoded_len() > MESSAGE_BYTES_MAX {
            let message = format!("a row is larger than {} MiB", MESSAGE_BYTES_MAX >> 20);
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
        }
        self.responses.send(Ok(frame)).await.map_err(|_| Error::new(SqlState::CANCELLED, "the caller is gone"))
    }
}

impl<A: Api> Outlet for Calls<A> {
    fn send_part(&self, id: u64, part: v1::StatementResult) -> BoxFuture<'_, Result<(), Error>> {
        self.send(id, Outbound::Part(part)).boxed()
    }
}

/// Answers a unary call with the same handler as the stream's.
pub async fn unary<S: Service, C: Call<Api = S::Api>>(service: S, request: tonic::Request<C>) -> Reply<C::Response> {
    let (cancel, parts) = (CancellationToken::new(), Parts::collected());
    let _cancel_if_dropped = cancel.clone().drop_guard();
    let answer = tokio::spawn(service.call(request.into_inner().into_request(), cancel, parts.clone()));
    let mut response = answer.await.map_err(|_| Status::unknown("the server is stopping"))??;
    if let Some(result) = S::Api::result(&mut response) {
        result.rows.splice(..0, parts.take_collected());
    }
    Ok(tonic::Response::new(C::from_response(response).expect("a service answers each call in kind")))
}
