//! The one port of a server, for gRPC and for plain HTTP.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use unanim_proto::v1;

use super::guard::Guard;
use super::{Access, Tls};
use crate::PING_AFTER;

/// A server is more patient than a caller, since a client that is merely slow loses its transactions.
pub const SERVER_PING_TIMEOUT: Duration = Duration::from_secs(10);

pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection that has made no admitted request by then is closed, so that strangers cannot use up the limit.
const PROVE_WITHIN: Duration = Duration::from_secs(10);

/// So many connections past the limit are told why, for this long. Any more are just closed.
const REFUSING_MAX: usize = 64;
const REFUSE_FOR: Duration = Duration::from_secs(1);

/// Unary calls and streams in progress on one connection. Its caller holds any more back.
const REQUESTS_MAX: u32 = 1_000;

#[derive(Clone)]
pub struct Port {
    pub access: Access,
    pub tls: Option<Tls>,
    /// The names under which browsers may reach it, beside `localhost` and any IP address.
    pub hosts: Vec<String>,
    pub connections_max: usize,
    /// How long a stopping server waits for the calls in progress.
    pub drain_timeout: Duration,
}

impl Default for Port {
    fn default() -> Self {
        let (access, tls, hosts) = Default::default();
        Self { access, tls, hosts, connections_max: 4_096, drain_timeout: DRAIN_TIMEOUT }
    }
}

/// What is behind a port.
pub struct Site {
    /// The full name of the gRPC service.
    pub service: &'static str,
    pub grpc: Routes,
    pub web: Router,
}

/// Serves until `stop` is cancelled and the connections have drained.
pub async fn listen(listener: TcpListener, port: Port, mut site: Site, stop: CancellationToken) -> io::Result<()> {
    let (mut health, health_service) = tonic_health::server::health_reporter();
    health.set_service_status(site.service, ServingStatus::Serving).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(site.service)
            .with_service_name("grpc.health.v1.Health")
    };
    site.grpc = (site.grpc.add_service(health_service))
        .add_service(reflection().build_v1().map_err(io::Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(io::Error::other)?)
        .prepare();

    let (admitted, refusing) = (Arc::new(Semaphore::new(port.connections_max)), Arc::new(Semaphore::new(REFUSING_MAX)));
    let (guard, connections, cut) = (Arc::new(Guard { port, site }), TaskTracker::new(), CancellationToken::new());
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let Ok((socket, peer)) = accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection"))
        else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let slot = admitted.clone().try_acquire_owned();
        let has_room = slot.is_ok();
        if let Ok(slot) = slot.or_else(|_| refusing.clone().try_acquire_owned()) {
            let serving = converse(socket, peer, guard.clone(), has_room, stop.clone());
            connections.spawn(cut.clone().run_until_cancelled_owned(serving.map(|_| drop(slot))));
        }
    }
    drop(listener);
    for service in ["", guard.site.service] {
        health.set_service_status(service, ServingStatus::NotServing).await;
        // This ends the streams that watch it.
        health.clear_service_status(service).await;
    }
    connections.close();
    if timeout(guard.port.drain_timeout, connections.wait()).await.is_err() {
        tracing::warn!(connections = connections.len(), "no longer waiting for calls in progress");
    }
    cut.cancel();
    Ok(())
}

async fn converse(
    socket: TcpStream,
    peer: SocketAddr,
    guard: Arc<Guard>,
    has_room: bool,
    stop: CancellationToken,
) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let patience = if has_room { PROVE_WITHIN } else { REFUSE_FOR };
    let socket = match &guard.port.tls {
        None => Either::Left(socket),
        Some(Tls(acceptor)) => {
            let secured = stop.run_until_cancelled(timeout(patience, acceptor.accept(socket))).await?.ok()?;
            Either::Right(secured.inspect_err(|error| tracing::debug!(%peer, %error, "a TLS handshake failed")).ok()?)
        }
    };

    let is_proven = Arc::new(AtomicBool::new(false));
    let service = service_fn(|request| {
        let (guard, is_proven) = (guard.clone(), is_proven.clone());
        let prove = move || is_proven.store(true, Ordering::Relaxed);
        async move { Ok::<_, Infallible>(guard.answer(request, peer, has_room, prove).await) }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new());
    builder.http2().timer(TokioTimer::new()).max_concurrent_streams(REQUESTS_MAX);
    builder.http2().keep_alive_interval(PING_AFTER).keep_alive_timeout(SERVER_PING_TIMEOUT);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
    tokio::select! {
        biased;
        ended = &mut connection => return ended.ok(),
        () = stop.cancelled() => {}
        true = sleep(patience).map(|()| !is_proven.load(Ordering::Relaxed)) => {}
    }
    connection.as_mut().graceful_shutdown();
    match timeout(REFUSE_FOR, &mut connection).await {
        Err(_) if is_proven.load(Ordering::Relaxed) => connection.await.ok(),
        _ => None,
    }
}
