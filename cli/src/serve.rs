//! `unanim node`, `coordinator` and `up`: starts servers, and stops them cleanly on a signal or a failed disk.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::{BoxFuture, select_all};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tracing::Instrument;
use unanim_coordinator::{Coordinator, DecisionLog, LocalLog, OutcomeIndex, Replayed, Retention, SledIndex};
use unanim_host::OsHost;
use unanim_proto::Error;
use unanim_resource_manager::Node;
use unanim_wal::OsDisk;

use crate::args::{self, CoordinatorSettings, Outcomes, Resources};
use crate::demo::DyingLog;
use crate::signals;
use crate::text::say;

/// A server that is listening.
struct Server {
    address: SocketAddr,
    failed: BoxFuture<'static, Error>,
    /// Stops taking calls, answers those in progress, and closes the log.
    stop: BoxFuture<'static, Result<()>>,
}

pub async fn node(args: args::Node) -> Result<()> {
    run(async {
        Ok(vec![start_node(&args.place.dir, &args.place.listen, args.settings.options(args.outcomes)).await?])
    })
    .await
}

pub async fn coordinator(args: args::Coordinator) -> Result<()> {
    let (resources, args::Place { dir, listen }) = (args.settings.resources(), &args.place);
    run(async { Ok(vec![start_coordinator(lock(dir)?, dir, listen, resources, &args.settings, args.outcomes).await?]) })
        .await
}

pub async fn up(args: args::Up) -> Result<()> {
    let mut resources = args.coordinator.resources();
    let existing = (1..).take_while(|number| args.dir.join(format!("node{number}")).is_dir()).count();
    let names: Vec<_> =
        (1..=args.nodes.map_or(existing.max(2), usize::from)).map(|number| format!("node{number}")).collect();
    if let Some(name) = names.iter().find(|name| resources.contains_key(name.as_str())) {
        args::misuse(&format!("{name} is the name of one of the nodes that `up` runs"));
    }
    run(async {
        let disk = lock(&args.dir)?;
        let mut servers = Vec::new();
        for name in &names {
            let (dir, span) = (args.dir.join(name), tracing::info_span!("node", %name));
            let node = start_node(&dir, "127.0.0.1:0", args.node.options(args.outcomes)).instrument(span).await?;
            let name = name.parse()?;
            let participant = unanim_coordinator::connect(&name, &format!("unanim://{}", node.address))?;
            resources.insert(name, participant);
            servers.push(node);
        }
        servers
            .push(start_coordinator(disk, &args.dir, &args.listen, resources, &args.coordinator, args.outcomes).await?);
        Ok(servers)
    })
    .await
}

pub async fn mark_restored(args::MarkRestored { dir }: args::MarkRestored) -> Result<()> {
    ensure!(dir.join("wal").is_dir(), "{} holds no decision log", dir.display());
    // Nothing may expire under settings other than the coordinator's own.
    let keep_all = Retention { age: Duration::MAX, count: u64::MAX, ..Default::default() };
    let (log, _) = open_log(lock(&dir)?, &dir, keep_all).await?;
    log.mark_restored(&OsHost).await.map_err(plain)?;
    Ok(say("marked: an earlier branch that has no decision on record now waits for `unanim tx resolve`")?)
}

async fn run(start: impl Future<Output = Result<Vec<Server>>>) -> Result<()> {
    signals::survive_file_size_limit()?;
    let mut stop_requested = std::pin::pin!(signals::stop_requested()?);
    let mut servers = tokio::select! {
        servers = start => servers?,
        // A recovery that is cut short just runs again.
        () = &mut stop_requested => return Ok(()),
    };
    let mut result = tokio::select! {
        () = stop_requested => Ok(()),
        (error, ..) = select_all(servers.iter_mut().map(|server| &mut server.failed)) => {
            Err(anyhow!("{}; stopping, since only a restart can tell what reached the disk", error.message()))
        }
    };
    tracing::info!("stopping");
    // A coordinator goes before its nodes, which it needs to finish its commits.
    for server in servers.into_iter().rev() {
        result = result.and(server.stop.await);
    }
    result.inspect(|()| tracing::info!("stopped"))
}

fn lock(dir: &Path) -> Result<Arc<OsDisk>> {
    Ok(Arc::new(tokio::task::block_in_place(|| OsDisk::lock(dir))?))
}

/// A failure to start needs no SQLSTATE.
fn plain(error: Error) -> anyhow::Error {
    anyhow!("{}", error.message())
}

async fn start_node(dir: &Path, address: &str, options: unanim_resource_manager::Options) -> Result<Server> {
    let node = Node::open(lock(dir)?, Arc::new(OsHost), options).await.map_err(plain)?;
    let (address, stop_listening) = listen("node", address, |stop| node.routes(stop)).await?;
    let watched = node.clone();
    let stop = async move { stop_listening.await.and(node.close().await.map_err(plain)) };
    Ok(Server { address, failed: Box::pin(async move { watched.failed().await }), stop: Box::pin(stop) })
}

async fn open_log(disk: Arc<OsDisk>, dir: &Path, retention: Retention) -> Result<(LocalLog, Replayed)> {
    let index_folder = dir.join("outcomes");
    let open_index = move || Ok(Arc::new(SledIndex::open(&index_folder)?) as Arc<dyn OutcomeIndex>);
    LocalLog::open(disk, Arc::new(OsHost), open_index, retention).await.map_err(plain)
}

async fn start_coordinator(
    disk: Arc<OsDisk>,
    dir: &Path,
    address: &str,
    resources: Resources,
    settings: &CoordinatorSettings,
    outcomes: Outcomes,
) -> Result<Server> {
    let retention = Retention { age: outcomes.outcome_age, count: outcomes.outcome_count, ..Default::default() };
    let (log, replayed) = open_log(disk, dir, retention).await?;
    let log: Box<dyn DecisionLog> = match settings.die_after_decision {
        Some(count) => Box::new(DyingLog::new(log, count)),
        None => Box::new(log),
    };
    let options =
        unanim_coordinator::Options { transaction_timeout: settings.transaction_timeout, ..Default::default() };
    let coordinator = Coordinator::start(log, replayed, resources, Arc::new(OsHost), options);
    let (address, stop_listening) = listen("coordinator", address, |stop| coordinator.routes(stop)).await?;
    let watched = coordinator.clone();
    let stop = async move { stop_listening.await.and(coordinator.close().await.map_err(plain)) };
    Ok(Server { address, failed: Box::pin(async move { watched.failed().await }), stop: Box::pin(stop) })
}

/// Serves until the returned future is awaited.
async fn listen(
    role: &str,
    address: &str,
    routes: impl FnOnce(CancellationToken) -> Routes,
) -> Result<(SocketAddr, BoxFuture<'static, Result<()>>)> {
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let (address, stop) = (listener.local_addr()?, CancellationToken::new());
    if !address.ip().is_loopback() {
        tracing::warn!(%address, "there is no authentication, so whoever can reach this address has full access");
    }
    let serving = tokio::spawn(unanim_rpc::listen(listener, routes(stop.clone()), stop.clone()));
    tracing::info!(%address, "the {role} is listening");
    let stop_listening = async move {
        stop.cancel();
        Ok(serving.await??)
    };
    Ok((address, Box::pin(stop_listening)))
}
