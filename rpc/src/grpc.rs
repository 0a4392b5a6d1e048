//! The real network: HTTP/2 over TCP, with the same settings at both ends.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{BoxStream, unfold};
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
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

/// A connection that took longer than this to open may have waited for a machine that was away.
const FRESH_FOR: Duration = Duration::from_millis(300);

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
        let channel = connect_freshly(|| self.endpoint.connect()).await.map_err(|error| root_cause(&error))?;
        let responses = A::open_stream(channel, in_bursts(frames)).await.map_err(|status| describe(&status))?;
        Ok(responses.map_err(|status| describe(&status)).boxed())
    }
}

/// While TCP keeps trying an address, the name may move and another server take the address over. So after a slow
/// attempt the name is looked up again. If that is slow too, it is just the network.
async fn connect_freshly<T, F: Future<Output = T>>(connect: impl Fn() -> F) -> T {
    let began = Instant::now();
    let first = connect().await;
    if began.elapsed() < FRESH_FOR { first } else { timeout(FRESH_FOR, connect()).await.unwrap_or(first) }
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

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_connection_gives_way_to_a_quick_one() {
        for (milliseconds, chosen) in [([1, 1], 0), ([1_000, 1], 1), ([1_000, 1_000], 0)] {
            let attempts = Cell::new(0);
            let connect = async || {
                let attempt = attempts.replace(attempts.get() + 1);
                tokio::time::sleep(Duration::from_millis(milliseconds[attempt])).await;
                attempt
            };
            assert_eq!(connect_freshly(connect).await, chosen);
        }
    }
}
