//! The real network, from the caller's end: HTTP/2 over TCP or TLS.

use std::net::SocketAddr;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join;
use futures_util::stream::{BoxStream, unfold};
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::net::lookup_host;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::Code;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Endpoint, Uri};
use unanim_proto::{Error, SqlState};

use crate::{Api, ConnectOptions, Connector};

/// Pings find a peer that vanished without closing its socket, so that its locks go and its callers get an answer.
pub const PING_AFTER: Duration = Duration::from_secs(1);
pub const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// A connection that took longer than this to open may have waited for a machine that was away.
const FRESH_FOR: Duration = Duration::from_millis(300);

/// Marks a stream from another coordinator, whose calls are not passed on again. It gives no rights.
pub const PEER_HEADER: &str = "unanim-peer";

pub struct GrpcConnector {
    address: String,
    endpoint: Endpoint,
    authorization: Option<AsciiMetadataValue>,
    is_of_a_peer: bool,
}

impl GrpcConnector {
    pub fn new(address: &str) -> Result<Self, Error> {
        Self::with(address, &ConnectOptions::default())
    }

    /// Takes `HOST:PORT`, `http://HOST:PORT`, or for TLS `https://HOST:PORT`.
    pub fn with(address: &str, options: &ConnectOptions) -> Result<Self, Error> {
        let invalid = |message: String| Error::new(SqlState::INVALID_ARGUMENT, message);
        let has_tls = address.starts_with("https://") || options.asks_for_tls();
        let bare = ["http://", "https://"].iter().find_map(|it| address.strip_prefix(it)).unwrap_or(address);
        let bare = bare.trim_end_matches('/');
        let uri = format!("{}://{bare}", if has_tls { "https" } else { "http" }).parse::<Uri>().ok();
        let Some(uri) = uri.filter(|uri| uri.port().is_some() && !bare.contains(['/', '@', '?', '#'])) else {
            return Err(invalid(format!("{address:?} is not of the form HOST:PORT")));
        };
        let mut endpoint = Endpoint::from(uri.clone())
            .tcp_nodelay(true)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT);
        if has_tls {
            let secured = endpoint.tls_config(options.tls(uri.host().unwrap_or_default().trim_matches(['[', ']'])));
            endpoint = secured.map_err(|error| invalid(format!("cannot set up TLS: {}", root_cause(&error))))?;
        }
        let authorization = options.token.as_ref().map(|token| format!("Bearer {token}").parse::<AsciiMetadataValue>());
        let mut authorization =
            authorization.transpose().map_err(|_| invalid("the token has a control character".to_owned()))?;
        authorization.iter_mut().for_each(|value| value.set_sensitive(true));
        Ok(Self { address: bare.to_owned(), endpoint, authorization, is_of_a_peer: false })
    }

    #[must_use]
    pub fn of_a_peer(self) -> Self {
        Self { is_of_a_peer: true, ..self }
    }

    /// For a gRPC server of another kind.
    pub fn into_endpoint(self) -> Endpoint {
        self.endpoint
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
    ) -> Result<BoxStream<'static, Result<A::ResponseFrame, String>>, Error> {
        let look_up = async || lookup_host(&self.address).await.into_iter().flatten().collect();
        let channel = connect_freshly(self.endpoint.connect(), look_up).await;
        let channel = channel.ok_or_else(|| Error::new(SqlState::UNREACHABLE, "its name has moved meanwhile"))?;
        let channel = channel.map_err(|error| Error::new(SqlState::UNREACHABLE, root_cause(&error)))?;
        let mut request = tonic::Request::new(in_bursts(frames));
        self.authorization.clone().map(|value| request.metadata_mut().insert("authorization", value));
        if self.is_of_a_peer {
            request.metadata_mut().insert(PEER_HEADER, AsciiMetadataValue::from_static("1"));
        }
        let responses = A::open_stream(channel, request).await.map_err(|status| refusal(&status))?;
        Ok(responses.map_err(|status| describe(&status)).boxed())
    }
}

/// While TCP keeps trying an address, the name may move and another server take the address over. So a slow attempt
/// counts only if the name still leads where it did.
async fn connect_freshly<T, E, F: Future<Output = Vec<SocketAddr>>>(
    connecting: impl Future<Output = Result<T, E>>,
    look_up: impl Fn() -> F,
) -> Option<Result<T, E>> {
    let began = Instant::now();
    let (connected, before) = join(connecting, look_up()).await;
    let is_fresh =
        connected.is_err() || began.elapsed() < FRESH_FOR || look_up().await.iter().any(|it| before.contains(it));
    is_fresh.then_some(connected)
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

fn refusal(status: &tonic::Status) -> Error {
    let (is_from_server, cause) = (std::error::Error::source(status).is_none(), describe(status));
    match status.code() {
        Code::Unauthenticated if is_from_server => Error::new(SqlState::NOT_AUTHENTICATED, cause),
        Code::ResourceExhausted if is_from_server => Error::new(SqlState::LIMIT_EXCEEDED, cause).retryable(true),
        _ if is_from_server => Error::new(SqlState::UNREACHABLE, cause),
        _ => Error::new(SqlState::UNREACHABLE, format!("{cause}; does it want TLS, or a client certificate?")),
    }
}

fn describe(status: &tonic::Status) -> String {
    match std::error::Error::source(status) {
        Some(source) => root_cause(source),
        None if status.code() == Code::Unimplemented => {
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

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_connection_counts_only_if_the_name_has_stayed() {
        for (milliseconds, later, counts) in
            [(1, None, true), (1_000, Some(1), true), (1_000, Some(2), false), (1_000, None, false)]
        {
            let port = Cell::new(Some(1));
            let connecting = tokio::time::sleep(Duration::from_millis(milliseconds)).map(Ok::<_, ()>);
            let look_up =
                async || Vec::from_iter(port.replace(later).map(|port| SocketAddr::from(([127, 0, 0, 1], port))));
            assert_eq!(connect_freshly(connecting, look_up).await.is_some(), counts, "{milliseconds} {later:?}");
        }
    }
}
