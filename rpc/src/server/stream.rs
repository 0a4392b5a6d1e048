//! The server's end of a stream.

use std::collections::BTreeMap;
use std::future::ready;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Status;
use unanim_proto::{Error, SqlState, limits, v1};

use super::guard::reworded;
use super::parts::Outlet;
use crate::api::{Inbound, Outbound};
use crate::grpc::in_bursts;
use crate::{Api, Call, MESSAGE_BYTES_MAX, Parts, QUEUED_FRAMES_MAX};

/// Past this, a stream is not read until some call is answered. It is far above the servers' limits on transactions,
/// so only a caller that does not read its answers gets here.
const CALLS_MAX: usize = 100_000;

/// What the requests in progress on a stream may hold. Small ones do not count, so a commit always gets through.
const REQUEST_BYTES_MAX: usize = 256 << 20;
const SMALL_REQUEST_BYTES: usize = 16 << 10;

/// While more than this waits to be sent, no call starts. If the caller then takes nothing for so long, its stream ends.
const BACKLOG_BYTES_MAX: usize = 64 << 20;
const STALL_MAX: Duration = Duration::from_secs(3);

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

    /// Told of a request that is answered with `error` in place of being run.
    fn refuse(&self, _request: <Self::Api as Api>::Request, error: Error) -> Error {
        error
    }
}

/// Answers `frames` until they end, or `stop` is cancelled and the calls in progress are answered.
pub fn serve<S: Service>(
    service: S,
    frames: impl Stream<Item = Result<<S::Api as Api>::RequestFrame, Status>> + Send + 'static,
    stop: CancellationToken,
) -> Responses<S::Api> {
    let (responses, receiver) = mpsc::channel(QUEUED_FRAMES_MAX);
    let backlog = Arc::new(Backlog::default());
    let (running, requested, stalled) = Default::default();
    let calls = Arc::new(Calls::<S::Api> { responses, running, requested, backlog: backlog.clone(), stalled, stop });
    tokio::spawn(async move {
        tokio::select! {
            biased;
            () = calls.start_all(service, frames) => {}
            () = calls.backlog.stalled() => {
                tracing::warn!("ending a stream whose caller has stopped reading");
                calls.stalled.cancel();
            }
        }
        calls.running.lock().clear();
    });
    let take = move |(frame, bytes)| {
        backlog.bytes.fetch_sub(bytes, Relaxed);
        backlog.taken.fetch_add(1, Relaxed);
        frame
    };
    in_bursts(receiver).map(take).boxed()
}

/// The answers that a caller has yet to take.
#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    /// How many frames it has taken.
    taken: AtomicUsize,
    filled: Notify,
}

impl Backlog {
    fn is_full(&self) -> bool {
        self.bytes.load(Relaxed) > BACKLOG_BYTES_MAX
    }

    async fn stalled(&self) {
        loop {
            self.filled.notified().await;
            let (taken, since) = (self.taken.load(Relaxed), Instant::now());
            while self.is_full() && self.taken.load(Relaxed) == taken {
                if since.elapsed() >= STALL_MAX {
                    return;
                }
                sleep(STALL_MAX / 30).await;
            }
            if self.is_full() {
                self.filled.notify_one();
            }
        }
    }
}

/// The calls in progress on one stream.
struct Calls<A: Api> {
    /// With each frame, its size.
    responses: mpsc::Sender<(Result<A::ResponseFrame, Status>, usize)>,
    /// Removing an entry cancels its call.
    running: Mutex<BTreeMap<u64, (DropGuard, Parts)>>,
    /// The size of the large requests among them.
    requested: AtomicUsize,
    backlog: Arc<Backlog>,
    stalled: CancellationToken,
    stop: CancellationToken,
}

impl<A: Api> Calls<A> {
    async fn start_all(
        self: &Arc<Self>,
        service: impl Service<Api = A>,
        frames: impl Stream<Item = Result<A::RequestFrame, Status>>,
    ) {
        let (room, mut frames) = (Arc::new(Semaphore::new(CALLS_MAX)), pin!(frames.take_until(self.stop.cancelled())));
        while let Some(frame) = frames.next().await {
            match frame.map(|frame| (frame.encoded_len(), A::read_request(frame))) {
                Ok((_, (id, Inbound::Cancel))) => drop(self.running.lock().remove(&id)),
                Ok((_, (id, Inbound::Credit(credit)))) => {
                    self.running.lock().get(&id).inspect(|(_, parts)| parts.allow(credit));
                }
                Ok((bytes, (id, call))) => {
                    while self.backlog.is_full() && !self.responses.is_closed() {
                        sleep(STALL_MAX / 300).await;
                    }
                    let permit = room.clone().acquire_owned().await;
                    let bytes = if bytes > SMALL_REQUEST_BYTES { bytes } else { 0 };
                    let answer =
                        self.start(&service, id, call, bytes).unwrap_or_else(|error| ready(Err(error)).boxed());
                    let mut answering = Box::pin(self.clone().answer(id, answer, bytes).map(|()| drop(permit)));
                    // Many calls finish without waiting, and those need no task.
                    if (&mut answering).now_or_never().is_none() {
                        tokio::spawn(answering);
                    }
                }
                Err(status) => return drop(self.responses.try_send((Err(reworded(status)), 0))),
            }
        }
    }

    fn start(
        self: &Arc<Self>,
        service: &impl Service<Api = A>,
        id: u64,
        call: Inbound<A::Request>,
        bytes: usize,
    ) -> Result<Answer<A>, Error> {
        let is_too_much = bytes > 0 && self.requested.fetch_add(bytes, Relaxed) + bytes > REQUEST_BYTES_MAX;
        let Inbound::Call(request, credit) = call else {
            return Err(Error::new(SqlState::NOT_SUPPORTED, "unknown call"));
        };
        if is_too_much {
            let message = format!("the requests in progress on a stream may have {} MiB", REQUEST_BYTES_MAX >> 20);
            return Err(service.refuse(request, limits::exceeded(message).retryable(true)));
        }
        let (cancel, parts) = (CancellationToken::new(), Parts::to_stream(self.clone(), id, credit));
        self.running.lock().insert(id, (cancel.clone().drop_guard(), parts.clone()));
        Ok(service.call(request, cancel, parts))
    }

    async fn answer(self: Arc<Self>, id: u64, answer: Answer<A>, request_bytes: usize) {
        let answer = answer.await.map_err(|error| match error.sqlstate() {
            SqlState::CANCELLED if self.stop.is_cancelled() => {
                Error::new(SqlState::UNREACHABLE, "the server is stopping")
            }
            _ => error,
        });
        self.requested.fetch_sub(request_bytes, Relaxed);
        self.running.lock().remove(&id).map(|(cancel, _)| cancel.disarm());
        if let Err(error) = self.send(id, Outbound::Answer(answer)).await {
            let _ = self.send(id, Outbound::Answer(Err(error))).await;
        }
    }

    async fn send(&self, id: u64, says: Outbound<A::Response>) -> Result<(), Error> {
        let frame = A::response_frame(id, says);
        let mut waiting = Waiting { backlog: &self.backlog, bytes: frame.encoded_len() };
        if self.backlog.bytes.fetch_add(waiting.bytes, Relaxed) + waiting.bytes > BACKLOG_BYTES_MAX {
            self.backlog.filled.notify_one();
        }
        // The caller would end the whole stream over it, and with that everybody else's transactions.
        if waiting.bytes > MESSAGE_BYTES_MAX {
            return Err(limits::exceeded(format!("a row is larger than {} MiB", MESSAGE_BYTES_MAX >> 20)));
        }
        let room = self.stalled.run_until_cancelled(self.responses.reserve()).await.and_then(Result::ok);
        let room = room.ok_or_else(|| Error::new(SqlState::CANCELLED, "the caller is gone"))?;
        room.send((Ok(frame), std::mem::take(&mut waiting.bytes)));
        Ok(())
    }
}

/// Takes a frame out of the backlog if it never reaches the queue.
struct Waiting<'a> {
    backlog: &'a Backlog,
    bytes: usize,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.backlog.bytes.fetch_sub(self.bytes, Relaxed);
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
