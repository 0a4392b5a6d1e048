//! The real network: HTTP/2 over TCP, with the same settings at both ends.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{BoxStream, unfold};
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server, Uri};
use unanim_proto::{Error, SqlState};

use crate::{Api, Connector};

/// Pings find a peer that vanished without closing its socket, so that its locks go and its callers get an answer.
pub const PING_AFTER: Duration = Duration::from_secs(1);
pub const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// A server is more patient, since a client that is merely slow loses its transactions.
pub const SERVER_PING_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a stopping server waits for its callers to take their last answers.
pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

pub struct GrpcConnector {
    address: String,
    endpoint: Endpoint,
}

impl GrpcConnector {
    /// Takes `HOST:PORT` or `http://HOST:PORT`.
    pub fn new(address: &str) -> Result<Self, Error> {
        let bare = address.strip_prefix("http://").unwrap_or(address).trim_end_matches('/');
        let uri = format!("http://{bare}").parse::<Uri>().ok();
        let Some(uri) = uri.filter(|uri| uri.port().is_some() && !bare.contains(['/', '@', '?', '#'])) else {
            return Err(Error::new(SqlState::INVALID_ARGUMENT, format!("{address:?} is not of the form HOST:PORT")));
        };
        let endpoint = Endpoint::from(uri)
            .tcp_nodelay(true)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT);
        Ok(Self { address: bare.to_owned(), endpoint })
    }
}

#[async_trait]
impl<A: Api> Connector<A> for GrpcConnector {
    fn address(&self) -> &str {
        &self.address
    }

    async fn connect(
        &self,
        frames: mpsc::Receiver<A::RequestFrame>,
    ) -> Result<BoxStream<'static, Result<A::ResponseFrame, String>>, String> {
        let channel = self.endpoint.connect().await.map_err(|error| root_cause(&error))?;
        let responses = A::open_stream(channel, in_bursts(frames)).await.map_err(|status| describe(&status))?;
        Ok(responses.map_err(|status| describe(&status)).boxed())
    }
}

/// Tonic writes to the socket whenever a stream has no more. So the first frame after a pause lets all tasks that are
/// ready add theirs, which takes no time if there are none.
pub(crate) fn in_bursts<T>(frames: mpsc::Receiver<T>) -> impl Stream<Item = T> {
    unfold(frames, async |mut frames| {
        if let Ok(frame) = frames.try_recv() {
            return Some((frame, frames));
        }
        let first = frames.recv().await?;
        tokio::task::yield_now().await;
        Some((first, frames))
    })
}

fn describe(status: &tonic::Status) -> String {
    match std::error::Error::source(status) {
        Some(source) => root_cause(source),
        None if status.code() == tonic::Code::Unimplemented => {
            "it is another kind of server; is a node taken for a coordinator, or the other way round?".to_owned()
        }
        None => status.message().to_owned(),
    }
}

/// The outer layers only say "transport error".
fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// Serves `routes` until `stop` is cancelled and the connections have drained.
pub async fn listen(listener: TcpListener, routes: Routes, stop: CancellationToken) -> std::io::Result<()> {
    let serving = Server::builder()
        .http2_keepalive_interval(Some(PING_AFTER))
        .http2_keepalive_timeout(Some(SERVER_PING_TIMEOUT))
        .add_routes(routes)
        .serve_with_incoming_shutdown(TcpIncoming::from(listener).with_nodelay(Some(true)), stop.cancelled());
    tokio::select! {
        result = serving => result.map_err(std::io::Error::other),
        () = async { stop.cancelled().await; tokio::time::sleep(DRAIN_TIMEOUT).await } => Ok(()),
    }
}
