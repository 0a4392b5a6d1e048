//! A server as its caller sees it: the network, and a stream that is opened when it is needed.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use unanim_proto::{Error, SqlState};

use crate::{Api, Call, Connection, QUEUED_FRAMES_MAX};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The network, as a caller sees it.
#[async_trait]
pub trait Connector<A: Api>: Send + Sync + 'static {
    /// The server, for messages.
    fn address(&self) -> &str;

    /// Opens a stream that carries `frames` there, in order, and returns what comes back, or why that ended.
    async fn connect(
        &self,
        frames: mpsc::Receiver<A::RequestFrame>,
    ) -> Result<BoxStream<'static, Result<A::ResponseFrame, String>>, Error>;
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
    /// With its number.
    current: Mutex<Option<(u64, Arc<Connection<A>>)>>,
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

    /// Passes the parts of the result on as they come, and takes them only as fast as that goes.
    #[cfg(feature = "server")]
    pub async fn relay<C: Call<Api = A>>(&self, request: C, parts: &crate::Parts) -> Result<C::Response, CallError> {
        self.connection().await.map_err(CallError::NotSent)?.start(request).await?.relay(parts).await
    }

    /// The open stream, if there is one.
    pub fn connected(&self) -> Option<Arc<Connection<A>>> {
        self.current.lock().clone().map(|(_, connection)| connection).filter(|connection| connection.is_open())
    }

    /// The number of the open stream, which no other has had.
    pub fn contact(&self) -> Option<u64> {
        self.current.lock().as_ref().filter(|(_, connection)| connection.is_open()).map(|(number, _)| *number)
    }

    /// The open stream, or a new one.
    pub async fn connection(&self) -> Result<Arc<Connection<A>>, Error> {
        match self.connected() {
            Some(connection) => Ok(connection),
            None => Box::pin(self.connect()).await,
        }
    }

    async fn connect(&self) -> Result<Arc<Connection<A>>, Error> {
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
        let late = |_| Err(Error::new(SqlState::UNREACHABLE, format!("no answer in {CONNECT_TIMEOUT:?}")));
        match connecting.await.unwrap_or_else(late) {
            Ok(responses) => {
                let connection = Arc::new(Connection::new(self.address().to_owned(), sender, responses));
                let mut current = self.current.lock();
                *current = Some((current.as_ref().map_or(0, |(number, _)| number + 1), connection.clone()));
                Ok(connection)
            }
            Err(cause) => {
                let what = if cause.sqlstate() == SqlState::UNREACHABLE { "cannot reach" } else { "refused by" };
                let error = cause.leading_to(cause.sqlstate(), &format!("{what} {}", self.address()));
                Err(attempt.insert((began, error)).1.clone())
            }
        }
    }
}
