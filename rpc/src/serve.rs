//! The server's end of a stream.

use std::collections::BTreeMap;
use std::mem;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use unanim_proto::{Error, SqlState};

use crate::api::{Inbound, Outbound};
use crate::{Api, Call, QUEUED_FRAMES_MAX};

/// Past this, a stream is not read until some call is answered. It is far above the servers' limits on transactions,
/// so only a caller that does not read its answers gets here.
const CALLS_MAX: usize = 100_000;

/// A result is cut into parts of about this size.
const PART_BYTES: usize = 64 << 10;

pub type Answer<A> = BoxFuture<'static, Result<<A as Api>::Response, Error>>;

pub type Responses<A> = ReceiverStream<Result<<A as Api>::ResponseFrame, Status>>;

pub type Reply<T> = Result<tonic::Response<T>, Status>;

/// Handles the calls of one stream, and is dropped when the stream ends.
pub trait Service: Send + 'static {
    type Api: Api;

    /// Called in the order in which requests arrive, so whatever it does before it returns happens in that order.
    ///
    /// The answer is always driven to its end, also if the caller is gone, so that no commit is dropped half way.
    /// `cancel` says that the caller has lost interest.
    fn call(&self, request: <Self::Api as Api>::Request, cancel: CancellationToken) -> Answer<Self::Api>;
}

/// Answers `frames` until they end, or `stop` is cancelled and the calls in progress are answered.
pub fn serve<S: Service>(
    service: S,
    frames: impl Stream<Item = Result<<S::Api as Api>::RequestFrame, Status>> + Send + 'static,
    stop: CancellationToken,
) -> Responses<S::Api> {
    let (responses, receiver) = mpsc::channel(QUEUED_FRAMES_MAX);
    tokio::spawn(async move {
        let ended = stop.child_token();
        let _cancel_calls = ended.clone().drop_guard();
        let running = Arc::new(Mutex::new(BTreeMap::new()));
        let room = Arc::new(Semaphore::new(CALLS_MAX));
        let mut frames = pin!(frames.take_until(stop.cancelled()));
        while let Some(frame) = frames.next().await {
            let (id, inbound) = match frame {
                Ok(frame) => S::Api::read_request(frame),
                Err(status) => return drop(responses.try_send(Err(status))),
            };
            let cancel = ended.child_token();
            let answer: Answer<S::Api> = match inbound {
                Inbound::Call(request) => service.call(request, cancel.clone()),
                Inbound::Unknown => Box::pin(async { Err(Error::new(SqlState::NOT_SUPPORTED, "unknown call")) }),
                Inbound::Cancel => {
                    running.lock().get(&id).map(CancellationToken::cancel);
                    continue;
                }
            };
            running.lock().insert(id, cancel);
            let permit = room.clone().acquire_owned().await;
            let (running, responses) = (running.clone(), responses.clone());
            tokio::spawn(async move {
                let answer = answer.await;
                running.lock().remove(&id);
                send_answer::<S::Api>(&responses, id, answer).await;
                drop(permit);
            });
        }
    });
    ReceiverStream::new(receiver)
}

async fn send_answer<A: Api>(
    responses: &mpsc::Sender<Result<A::ResponseFrame, Status>>,
    id: u64,
    mut answer: Result<A::Response, Error>,
) {
    if let Some(result) = answer.as_mut().ok().and_then(A::result) {
        let mut bytes = 0;
        for row in mem::take(&mut result.rows) {
            bytes += row.encoded_len() + 2;
            result.rows.push(row);
            if bytes >= PART_BYTES {
                let part = A::response_frame(id, Outbound::Rows(mem::take(&mut result.rows)));
                if responses.send(Ok(part)).await.is_err() {
                    return;
                }
                bytes = 0;
                // Lets other answers in ahead of the next part.
                tokio::task::yield_now().await;
            }
        }
    }
    let _ = responses.send(Ok(A::response_frame(id, Outbound::Answer(answer)))).await;
}

/// Answers a unary call with the same handler as the stream's.
pub async fn unary<S: Service, C: Call<Api = S::Api>>(service: S, request: tonic::Request<C>) -> Reply<C::Response> {
    let cancel = CancellationToken::new();
    let _cancel_if_dropped = cancel.clone().drop_guard();
    let answer = tokio::spawn(service.call(request.into_inner().into_request(), cancel));
    let response = answer.await.map_err(|_| Status::unknown("the server is stopping"))??;
    Ok(tonic::Response::new(C::from_response(response).expect("a service answers each call in kind")))
}
