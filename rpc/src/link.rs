//! The caller's end of a stream.

use std::collections::BTreeMap;
use std::future::pending;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use unanim_proto::{Error, SqlState, v1};

use crate::api::Outbound;
use crate::{Api, Call, MESSAGE_BYTES_MAX, QUEUED_FRAMES_MAX};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The network, as a caller sees it.
#[async_trait]
pub trait Connector<A: Api>: Send + Sync + 'static {
    /// The server, for messages.
    fn address(&self) -> &str;

    /// Opens a stream that carries `frames` there, in order, and returns what comes back. Errors are for people.
    async fn connect(
        &self,
        frames: mpsc::Receiver<A::RequestFrame>,
    ) -> Result<BoxStream<'static, Result<A::ResponseFrame, String>>, String>;
}

/// How a call failed. The difference matters for a commit.
#[derive(Debug, Clone)]
pub enum CallError {
    /// The server never saw the request.
    NotSent(Error),
    /// The server may have acted on it.
    NoAnswer(Error),
    /// The server answered with an error.
    Refused(Error),
}

impl CallError {
    /// The error to report for a call that would have committed something.
    pub fn for_commit(self) -> Error {
        match self {
            Self::NoAnswer(error) => error.leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown"),
            other => other.into(),
        }
    }

    /// How to report a failure of `sql`, which commits by itself. Only a plain query is sure to have changed nothing.
    pub fn for_statement(sql: &str) -> fn(Self) -> Error {
        let first_word = sql.split_whitespace().next().unwrap_or_default();
        let only_reads = ["SELECT", "SHOW"].iter().any(|word| word.eq_ignore_ascii_case(first_word));
        if only_reads { Error::from } else { Self::for_commit }
    }
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        let (CallError::NotSent(error) | CallError::NoAnswer(error) | CallError::Refused(error)) = error;
        error
    }
}

/// A server, and the stream to it, which is opened again when it is needed and broken.
pub struct Link<A: Api> {
    connector: Box<dyn Connector<A>>,
    current: Mutex<Option<Arc<Connection<A>>>>,
    /// Held while connecting. It keeps when and why the last attempt failed.
    attempt: tokio::sync::Mutex<Option<(Instant, Error)>>,
}

impl<A: Api> Link<A> {
    pub fn new(connector: impl Connector<A>) -> Self {
        Self { connector: Box::new(connector), current: Mutex::new(None), attempt: tokio::sync::Mutex::new(None) }
    }

    pub fn address(&self) -> &str {
        self.connector.address()
    }

    pub async fn call<C: Call<Api = A>>(&self, request: C) -> Result<C::Response, CallError> {
        self.connection().await.map_err(CallError::NotSent)?.call(request).await
    }

    /// The open stream, if there is one.
    pub fn connected(&self) -> Option<Arc<Connection<A>>> {
        self.current.lock().clone().filter(|connection| connection.is_open())
    }

    /// The open stream, or a new one.
    pub async fn connection(&self) -> Result<Arc<Connection<A>>, Error> {
        if let Some(connection) = self.connected() {
            return Ok(connection);
        }
        let asked_at = Instant::now();
        let mut attempt = self.attempt.lock().await;
        if let Some(connection) = self.connected() {
            return Ok(connection);
        }
        // Callers share an attempt that began after they asked. So none waits for more than two timeouts, and none
        // fails on a server that was already back.
        if let Some((_, error)) = attempt.as_ref().filter(|(began, _)| *began > asked_at) {
            return Err(error.clone());
        }
        let began = Instant::now();
        let (sender, frames) = mpsc::channel(QUEUED_FRAMES_MAX);
        let connecting = timeout(CONNECT_TIMEOUT, self.connector.connect(frames));
        match connecting.await.unwrap_or_else(|_| Err(format!("no answer in {CONNECT_TIMEOUT:?}"))) {
            Ok(responses) => {
                let connection = Arc::new(Connection::new(self.address().to_owned(), sender, responses));
                Ok(self.current.lock().insert(connection).clone())
            }
            Err(cause) => {
                let error = Error::new(SqlState::UNREACHABLE, format!("cannot reach {}: {cause}", self.address()));
                Err(attempt.insert((began, error)).1.clone())
            }
        }
    }
}

/// One stream. The server ties transactions and sessions to it, so it is never replaced behind a caller's back.
pub struct Connection<A: Api> {
    frames: mpsc::Sender<A::RequestFrame>,
    calls: Arc<Mutex<Calls<A>>>,
    closed: CancellationToken,
    _close_on_drop: DropGuard,
}

struct Calls<A: Api> {
    next_id: u64,
    waiting: BTreeMap<u64, Waiting<A>>,
    lost: Option<Error>,
}

struct Waiting<A: Api> {
    rows: Vec<v1::Row>,
    answer: oneshot::Sender<Result<A::Response, CallError>>,
}

impl<A: Api> Connection<A> {
    fn new(
        address: String,
        frames: mpsc::Sender<A::RequestFrame>,
        responses: BoxStream<'static, Result<A::ResponseFrame, String>>,
    ) -> Self {
        let calls = Arc::new(Mutex::new(Calls { next_id: 1, waiting: BTreeMap::new(), lost: None }));
        let closed = CancellationToken::new();
        let receiving = receive(address, responses, calls.clone(), closed.clone());
        tokio::spawn(closed.clone().run_until_cancelled_owned(receiving));
        Self { frames, calls, _close_on_drop: closed.clone().drop_guard(), closed }
    }

    pub fn is_open(&self) -> bool {
        self.calls.lock().lost.is_none()
    }

    /// Completes when the stream is lost or dropped. It does not keep the stream open.
    pub fn closed(&self) -> impl Future<Output = ()> + use<A> {
        self.closed.clone().cancelled_owned()
    }

    /// Dropping the future asks the server to stop the call.
    pub async fn call<C: Call<Api = A>>(&self, request: C) -> Result<C::Response, CallError> {
        self.call_until(request, pending()).await
    }

    /// Once `cancel` completes, asks the server to stop the call, and goes on waiting for its answer.
    pub async fn call_until<C: Call<Api = A>>(
        &self,
        request: C,
        cancel: impl Future<Output = ()>,
    ) -> Result<C::Response, CallError> {
        let response = self.exchange(request.into_request(), cancel).await?;
        let mismatch = || Error::new(SqlState::PROTOCOL_VIOLATION, "the server answered a different call");
        C::from_response(response).ok_or_else(|| CallError::NoAnswer(mismatch()))
    }

    /// Makes a call in the stream's own terms.
    pub async fn exchange(
        &self,
        request: A::Request,
        cancel: impl Future<Output = ()>,
    ) -> Result<A::Response, CallError> {
        let room = self.frames.reserve().await.ok();
        let (sender, answer) = oneshot::channel();
        let id = {
            let mut calls = self.calls.lock();
            let (None, Some(room)) = (&calls.lost, room) else {
                return Err(CallError::NotSent(calls.lost.clone().unwrap_or_else(closed)));
            };
            let id = calls.next_id;
            let frame = A::request_frame(id, Some(request));
            // The server would end the whole stream over it.
            if frame.encoded_len() > MESSAGE_BYTES_MAX {
                let message = format!("the request is larger than {} MiB", MESSAGE_BYTES_MAX >> 20);
                return Err(CallError::NotSent(Error::new(SqlState::LIMIT_EXCEEDED, message)));
            }
            calls.next_id += 1;
            calls.waiting.insert(id, Waiting { rows: Vec::new(), answer: sender });
            room.send(frame);
            id
        };
        let _cancel_if_dropped = InFlight { connection: self, id };
        let mut answer = pin!(async { answer.await.unwrap_or_else(|_| Err(CallError::NoAnswer(closed()))) });
        tokio::select! {
            biased;
            answer = &mut answer => return answer,
            () = cancel => {}
        }
        let _ = self.frames.send(A::request_frame(id, None)).await;
        answer.await
    }
}

fn closed() -> Error {
    Error::new(SqlState::UNREACHABLE, "the connection is closed")
}

struct InFlight<'a, A: Api> {
    connection: &'a Connection<A>,
    id: u64,
}

impl<A: Api> Drop for InFlight<'_, A> {
    fn drop(&mut self) {
        if self.connection.calls.lock().waiting.remove(&self.id).is_some() {
            // If the queue is full, the call just runs to its end.
            let _ = self.connection.frames.try_send(A::request_frame(self.id, None));
        }
    }
}

async fn receive<A: Api>(
    address: String,
    mut responses: BoxStream<'static, Result<A::ResponseFrame, String>>,
    calls: Arc<Mutex<Calls<A>>>,
    closed: CancellationToken,
) {
    let cause = loop {
        match responses.next().await {
            Some(Ok(frame)) => calls.lock().deliver(frame),
            Some(Err(cause)) => break cause,
            None => break "the server closed it".to_owned(),
        }
    };
    let error = Error::new(SqlState::UNREACHABLE, format!("lost the connection to {address}: {cause}"));
    let mut calls = calls.lock();
    for waiting in mem::take(&mut calls.waiting).into_values() {
        let _ = waiting.answer.send(Err(CallError::NoAnswer(error.clone())));
    }
    calls.lost = Some(error);
    closed.cancel();
}

impl<A: Api> Calls<A> {
    fn deliver(&mut self, frame: A::ResponseFrame) {
        match A::read_response(frame) {
            (id, Outbound::Rows(rows)) => {
                if let Some(waiting) = self.waiting.get_mut(&id) {
                    waiting.rows.extend(rows);
                }
            }
            (id, Outbound::Answer(mut answer)) => {
                let Some(waiting) = self.waiting.remove(&id) else { return };
                if let Some(result) = answer.as_mut().ok().and_then(A::result) {
                    result.rows.splice(..0, waiting.rows);
                }
                let _ = waiting.answer.send(answer.map_err(CallError::Refused));
            }
        }
    }
}
