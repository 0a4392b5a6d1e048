//! The caller's end of a stream.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::mem;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};
use unanim_proto::{Error, SqlState, limits, v1};

use crate::api::{Inbound, Outbound};
use crate::{Api, Call, CallError, MESSAGE_BYTES_MAX};

/// How many parts of a result may be on their way, or waiting to be taken.
const CREDIT: u32 = 4;

/// One stream. The server ties transactions and sessions to it, so it is never replaced behind a caller's back.
pub struct Connection<A: Api> {
    shared: Arc<Shared<A>>,
}

/// The stream stays open for as long as its connection, or a call on it, holds this.
struct Shared<A: Api> {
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
    /// Made with the first part, since most calls have none.
    parts: Option<mpsc::Sender<v1::StatementResult>>,
    next: Option<oneshot::Sender<Delivery<A>>>,
}

enum Delivery<A: Api> {
    Answer(Result<A::Response, CallError>),
    /// The parts, and what comes after the last of them.
    Parts(mpsc::Receiver<v1::StatementResult>, oneshot::Receiver<Delivery<A>>),
}

/// What comes next in a call.
pub enum Step<Response> {
    Part(v1::StatementResult),
    Answer(Result<Response, CallError>),
}

/// A call in progress. Dropping it asks the server to stop the call.
pub struct Exchange<C: Call> {
    shared: Arc<Shared<C::Api>>,
    id: u64,
    parts: Option<mpsc::Receiver<v1::StatementResult>>,
    next: oneshot::Receiver<Delivery<C::Api>>,
    owes_credit: bool,
    call: PhantomData<fn() -> C>,
}

impl<A: Api> Connection<A> {
    pub(crate) fn new(
        address: String,
        frames: mpsc::Sender<A::RequestFrame>,
        responses: BoxStream<'static, Result<A::ResponseFrame, String>>,
    ) -> Self {
        let calls = Arc::new(Mutex::new(Calls { next_id: 1, waiting: BTreeMap::new(), lost: None }));
        let closed = CancellationToken::new();
        let receiving = receive(address, responses, calls.clone(), closed.clone());
        tokio::spawn(closed.clone().run_until_cancelled_owned(receiving));
        Self { shared: Arc::new(Shared { frames, calls, _close_on_drop: closed.clone().drop_guard(), closed }) }
    }

    pub fn is_open(&self) -> bool {
        self.shared.calls.lock().lost.is_none()
    }

    /// Completes when the stream is lost or dropped. It does not keep the stream open.
    pub fn closed(&self) -> impl Future<Output = ()> + use<A> {
        self.shared.closed.clone().cancelled_owned()
    }

    /// Returns the whole answer. Dropping the future asks the server to stop the call.
    pub async fn call<C: Call<Api = A>>(&self, request: C) -> Result<C::Response, CallError> {
        let (mut exchange, mut rows) = (self.start(request).await?, Vec::new());
        loop {
            match exchange.receive().await {
                Step::Part(part) => rows.extend(part.rows),
                Step::Answer(answer) => {
                    let mut response = answer?;
                    A::result(&mut response).map(|result| result.rows.splice(..0, rows));
                    return in_kind::<C>(response);
                }
            }
        }
    }

    /// Sends a request.
    pub async fn start<C: Call<Api = A>>(&self, request: C) -> Result<Exchange<C>, CallError> {
        let request = request.into_request();
        A::check_limits(&request).map_err(CallError::NotSent)?;
        let room = self.shared.frames.reserve().await.ok();
        let mut calls = self.shared.calls.lock();
        let (None, Some(room)) = (&calls.lost, room) else {
            return Err(CallError::NotSent(calls.lost.clone().unwrap_or_else(closed)));
        };
        let id = calls.next_id;
        let frame = A::request_frame(id, Inbound::Call(request, CREDIT));
        // The server would end the whole stream over it.
        if frame.encoded_len() > MESSAGE_BYTES_MAX {
            return Err(CallError::NotSent(limits::request_too_large()));
        }
        let (sender, next) = oneshot::channel();
        calls.next_id += 1;
        calls.waiting.insert(id, Waiting { parts: None, next: Some(sender) });
        room.send(frame);
        Ok(Exchange { shared: self.shared.clone(), id, parts: None, next, owes_credit: false, call: PhantomData })
    }
}

impl<C: Call> Exchange<C> {
    /// The next part, or last the answer. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Step<C::Response> {
        match self.receive().await {
            Step::Part(part) => Step::Part(part),
            Step::Answer(answer) => Step::Answer(answer.and_then(in_kind::<C>)),
        }
    }

    /// Asks the server to stop the call. It is still answered.
    pub async fn cancel(&self) {
        let _ = self.shared.frames.send(C::Api::request_frame(self.id, Inbound::Cancel)).await;
    }

    /// Passes the parts on, and returns the answer.
    #[cfg(feature = "server")]
    pub async fn relay(mut self, parts: &crate::Parts) -> Result<C::Response, CallError> {
        loop {
            match self.next().await {
                // The server goes on until it hears of this, and may commit meanwhile.
                Step::Part(part) => parts.send(part).await.map_err(CallError::NoAnswer)?,
                Step::Answer(answer) => return answer,
            }
        }
    }

    async fn receive(&mut self) -> Step<<C::Api as Api>::Response> {
        if self.owes_credit {
            let _ = self.shared.frames.send(C::Api::request_frame(self.id, Inbound::Credit(1))).await;
            self.owes_credit = false;
        }
        loop {
            if let Some(parts) = &mut self.parts
                && let Some(part) = parts.recv().await
            {
                self.owes_credit = true;
                return Step::Part(part);
            }
            match (&mut self.next).await {
                Ok(Delivery::Answer(answer)) => return Step::Answer(answer),
                Ok(Delivery::Parts(parts, next)) => (self.parts, self.next) = (Some(parts), next),
                Err(_) => return Step::Answer(Err(CallError::NoAnswer(closed()))),
            }
        }
    }
}

impl<C: Call> Drop for Exchange<C> {
    fn drop(&mut self) {
        let frames = &self.shared.frames;
        // It must arrive, or a statement that waits for credit would wait for ever.
        if self.shared.calls.lock().waiting.remove(&self.id).is_some()
            && let Err(TrySendError::Full(frame)) = frames.try_send(C::Api::request_frame(self.id, Inbound::Cancel))
            && let Ok(runtime) = Handle::try_current()
        {
            let frames = frames.clone();
            runtime.spawn(async move { frames.send(frame).await });
        }
    }
}

fn in_kind<C: Call>(response: <C::Api as Api>::Response) -> Result<C::Response, CallError> {
    let mismatch = || Error::new(SqlState::PROTOCOL_VIOLATION, "the server answered a different call");
    C::from_response(response).ok_or_else(|| CallError::NoAnswer(mismatch()))
}

fn closed() -> Error {
    Error::new(SqlState::UNREACHABLE, "the connection is closed")
}

async fn receive<A: Api>(
    address: String,
    mut responses: BoxStream<'static, Result<A::ResponseFrame, String>>,
    calls: Arc<Mutex<Calls<A>>>,
    closed: CancellationToken,
) {
    let cause = loop {
        match responses.next().await {
            Some(Ok(frame)) => {
                if !calls.lock().deliver(frame) {
                    break "the server sent more of a result than it was asked for".to_owned();
                }
            }
            Some(Err(cause)) => break cause,
            None => break "the server closed it".to_owned(),
        }
    };
    let error = Error::new(SqlState::UNREACHABLE, format!("lost the connection to {address}: {cause}"));
    let mut calls = calls.lock();
    for waiting in mem::take(&mut calls.waiting).into_values() {
        waiting.answer(Err(CallError::NoAnswer(error.clone())));
    }
    calls.lost = Some(error);
    closed.cancel();
}

impl<A: Api> Calls<A> {
    /// Returns false if the frame is a part beyond its call's credit.
    fn deliver(&mut self, frame: A::ResponseFrame) -> bool {
        match A::read_response(frame) {
            (id, Outbound::Part(part)) => self.waiting.get_mut(&id).is_none_or(|waiting| waiting.add(part)),
            (id, Outbound::Answer(answer)) => {
                if let Some(waiting) = self.waiting.remove(&id) {
                    waiting.answer(answer.map_err(CallError::Refused));
                }
                true
            }
        }
    }
}

impl<A: Api> Waiting<A> {
    fn add(&mut self, part: v1::StatementResult) -> bool {
        let parts = self.parts.get_or_insert_with(|| {
            let ((parts, part_receiver), (next, next_receiver)) = (mpsc::channel(CREDIT as usize), oneshot::channel());
            self.next.replace(next).map(|first| first.send(Delivery::Parts(part_receiver, next_receiver)));
            parts
        });
        !matches!(parts.try_send(part), Err(TrySendError::Full(_)))
    }

    fn answer(self, answer: Result<A::Response, CallError>) {
        self.next.map(|next| next.send(Delivery::Answer(answer)));
    }
}
