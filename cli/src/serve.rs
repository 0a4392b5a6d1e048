//! `unanim node`, `coordinator` and `up`: starts servers, and stops them cleanly on a signal or a failed disk.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::{BoxFuture, select_all};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, lookup_host};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use unanim_coordinator::{
    Coordinator, DecisionLog, LocalLog, NodeParticipant, OutcomeIndex, Replayed, Retention, SledIndex,
};
use unanim_host::OsHost;
use unanim_proto::{Error, SqlState};
use unanim_resource_manager::{Connection, Node};
use unanim_rpc::{LocalConnector, Port, Site};
use unanim_wal::OsDisk;

use crate::args::{self, Common, CoordinatorSettings, Resources};
use crate::demo::DyingLog;
use crate::{backup, etcd, signals};

/// A server that is listening.
struct Server {
    address: SocketAddr,
    failed: BoxFuture<'static, Error>,
    /// Stops taking calls, answers those in progress, and closes the log.
    stop: BoxFuture<'static, Result<()>>,
}

pub async fn node(args::Node { dir, listen, settings, common }: args::Node) -> Result<()> {
    let port = port(&listen, &common).await?;
    run(async || {
        let disk = lock(&dir, common.archive.as_deref())?;
        Ok(vec![start_node(disk, &listen, port.clone(), settings.options(common.outcomes)).await?.1])
    })
    .await
}

pub async fn coordinator(args: args::Coordinator) -> Result<()> {
    let args::Coordinator { dir, decision_log, listen, settings, common, .. } = &args;
    // A bad URL is refused before anything is opened.
    settings.resources(&common.security)?;
    let shared = decision_log.as_deref().map(|url| etcd::address(&args).map(|address| (etcd::space(url), address)));
    let (shared, port) = (shared.transpose()?, port(listen, common).await?);
    run(async || {
        // Each run has connections of its own, so that its unprepared work ends with it.
        let resources = settings.resources(&common.security)?;
        let coordinator = match (&shared, dir) {
            (Some((space, address)), _) => {
                let (log, replayed) = etcd::join(space, address, common.outcomes.outcome_age).await?;
                start_coordinator(Box::new(log), replayed, resources, settings, common)?
            }
            (None, Some(dir)) => {
                open_coordinator(lock(dir, common.archive.as_deref())?, dir, resources, settings, common).await?
            }
            (None, None) => args::misuse("give --dir or --decision-log"),
        };
        Ok(vec![serve_coordinator(coordinator, listen, port.clone(), Vec::new()).await?])
    })
    .await
}

pub async fn up(args: args::Up) -> Result<()> {
    let (resources, common) = (args.coordinator.resources(&args.common.security)?, &args.common);
    let existing = (1..).take_while(|number| args.dir.join(format!("node{number}")).is_dir()).count();
    let names: Vec<_> =
        (1..=args.nodes.map_or(existing.max(2), usize::from)).map(|number| format!("node{number}")).collect();
    if let Some(name) = names.iter().find(|name| resources.contains_key(name.as_str())) {
        args::misuse(&format!("{name} is the name of one of the nodes that `up` runs"));
    }
    let port = port(&args.listen, common).await?;
    run(async || {
        let mut resources = resources.clone();
        let (disk, mut servers, mut nodes) = (lock(&args.dir, common.archive.as_deref())?, Vec::new(), Vec::new());
        for name in &names {
            let archive = common.archive.as_ref().map(|archive| archive.join(name));
            let (disk, options) = (lock(&args.dir.join(name), archive.as_deref())?, args.node.options(common.outcomes));
            let starting = start_node(disk, "127.0.0.1:0", port.clone(), options);
            let (node, server) = starting.instrument(tracing::info_span!("node", %name)).await?;
            nodes.push((name.clone(), node.clone()));
            let link =
                LocalConnector { address: server.address.to_string(), open: move || Connection::open(node.clone()) };
            resources.insert(name.parse()?, Arc::new(NodeParticipant::new(link)));
            servers.push(server);
        }
        let coordinator = open_coordinator(disk, &args.dir, resources, &args.coordinator, common).await?;
        servers.push(serve_coordinator(coordinator, &args.listen, port.clone(), nodes).await?);
        Ok(servers)
    })
    .await
}

/// Checks the settings of a port before anything is opened.
async fn port(address: &str, common: &Common) -> Result<Port> {
    let (security, cannot_listen) = (&common.security, || format!("cannot listen on {address}"));
    let (access, tls) = (security.access()?, security.tls()?);
    if lookup_host(address).await.with_context(cannot_listen)?.any(|it| !it.ip().to_canonical().is_loopback()) {
        if access.is_open() && !security.demands_certificates() {
            ensure!(
                security.allow_unauthenticated,
                "{}: it is beyond loopback, and there is no authentication; give --token-file or --tls-client-ca, \
                 or else --allow-unauthenticated",
                cannot_listen()
            );
            tracing::warn!(address, "there is no authentication, so whoever can reach this address has full access");
        } else if tls.is_none() {
            tracing::warn!(address, "there is no TLS, so tokens and data cross the network as they are");
        }
    }
    let own_name = address.rsplit_once(':').map(|(host, _)| host.to_owned());
    let hosts = security.allow_host.iter().cloned().chain(own_name).collect();
    Ok(Port {
        access,
        tls,
        hosts,
        connections_max: affordable(common.max_connections),
        drain_timeout: common.drain_timeout,
    })
}

/// Connections must leave files for the log, which stops the server if it cannot open one.
fn affordable(connections: usize) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let half = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| (files / 2).max(1) as usize);
    if half < connections {
        tracing::warn!(connections = half, "the limit on open files allows fewer connections than --max-connections");
    }
    connections.min(half)
}

async fn run(start: impl AsyncFn() -> Result<Vec<Server>>) -> Result<()> {
    signals::survive_file_size_limit()?;
    let mut stop_requested = std::pin::pin!(signals::stop_requested()?);
    loop {
        let mut servers = tokio::select! {
            servers = start() => servers?,
            // A recovery that is cut short just runs again.
            () = &mut stop_requested => return Ok(()),
        };
        let failure = tokio::select! {
            () = &mut stop_requested => None,
            (error, ..) = select_all(servers.iter_mut().map(|server| &mut server.failed)) => Some(error),
        };
        let was_fenced = failure.as_ref().is_some_and(|error| error.sqlstate() == SqlState::UNREACHABLE);
        match &failure {
            Some(error) if was_fenced => tracing::warn!(%error, "joining again, as a new run"),
            _ => tracing::info!("stopping"),
        }
        let why = "stopping, since only a restart can tell what reached the disk";
        let mut result = failure.map_or(Ok(()), |error| Err(anyhow!("{}; {why}", error.message())));
        // A coordinator goes before its nodes, which it needs to finish its commits.
        for server in servers.into_iter().rev() {
            result = result.and(server.stop.await);
        }
        if !was_fenced {
            return result.inspect(|()| tracing::info!("stopped"));
        }
    }
}

pub fn lock(dir: &Path, archive: Option<&Path>) -> Result<Arc<OsDisk>> {
    tokio::task::block_in_place(|| {
        backup::check_is_data_folder(dir)?;
        etcd::check_is_not_moved(dir)?;
        let disk = OsDisk::lock(dir)?;
        let Some(archive) = archive else { return Ok(Arc::new(disk)) };
        Ok(Arc::new(disk.with_archive(OsDisk::lock(archive).context("cannot use --archive")?)))
    })
}

/// A failure to start needs no SQLSTATE.
pub fn plain(error: Error) -> anyhow::Error {
    anyhow!("{}", error.message())
}

async fn start_node(
    disk: Arc<OsDisk>,
    address: &str,
    port: Port,
    options: unanim_resource_manager::Options,
) -> Result<(Arc<Node>, Server)> {
    let node = Node::open(disk, Arc::new(OsHost), options).await.map_err(plain)?;
    let [reporting, watched, closing] = [(); 3].map(|()| node.clone());
    let site = |stop| node.site(stop).with_metrics(move |metrics| reporting.report(metrics));
    let (address, stop_listening) = listen("node", address, port, site).await?;
    let stop = async move { stop_listening.await.and(closing.close().await.map_err(plain)) };
    Ok((node, Server { address, failed: Box::pin(async move { watched.failed().await }), stop: Box::pin(stop) }))
}

pub async fn open_log(disk: Arc<OsDisk>, dir: &Path, retention: Retention) -> Result<(LocalLog, Replayed)> {
    let index_folder = dir.join("outcomes");
    let open_index = move || Ok(Arc::new(SledIndex::open(&index_folder)?) as Arc<dyn OutcomeIndex>);
    LocalLog::open(disk, Arc::new(OsHost), open_index, retention).await.map_err(plain)
}

async fn open_coordinator(
    disk: Arc<OsDisk>,
    dir: &Path,
    resources: Resources,
    settings: &CoordinatorSettings,
    common: &Common,
) -> Result<Arc<Coordinator>> {
    let args::Outcomes { outcome_age: age, outcome_count: count } = common.outcomes;
    let (log, replayed) = open_log(disk, dir, Retention { age, count, ..Default::default() }).await?;
    start_coordinator(Box::new(log), replayed, resources, settings, common)
}

fn start_coordinator(
    mut log: Box<dyn DecisionLog>,
    replayed: Replayed,
    resources: Resources,
    settings: &CoordinatorSettings,
    common: &Common,
) -> Result<Arc<Coordinator>> {
    if let Some(count) = settings.die_after_decision {
        log = Box::new(DyingLog::new(log, count));
    }
    let (transaction_timeout, transactions_max) = (settings.transaction_timeout, settings.max_transactions);
    let options = unanim_coordinator::Options { transaction_timeout, transactions_max };
    let dial = settings.node_login.dial(&common.security)?;
    Ok(Coordinator::start_among(dial, log, replayed, resources, Arc::new(OsHost), options))
}

/// Its metrics include those of `nodes`, whose own ports change with each start.
async fn serve_coordinator(
    coordinator: Arc<Coordinator>,
    address: &str,
    port: Port,
    nodes: Vec<(String, Arc<Node>)>,
) -> Result<Server> {
    let (reporting, watched) = (coordinator.clone(), coordinator.clone());
    let site = |stop| {
        coordinator.site(stop).with_metrics(move |metrics| {
            reporting.report(metrics);
            nodes.iter().for_each(|(name, node)| node.report(&metrics.labelled("node", name)));
        })
    };
    let (address, stop_listening) = listen("coordinator", address, port, site).await?;
    let stop = async move { stop_listening.await.and(coordinator.close().await.map_err(plain)) };
    Ok(Server { address, failed: Box::pin(async move { watched.failed().await }), stop: Box::pin(stop) })
}

/// Serves until the returned future is awaited.
async fn listen(
    role: &str,
    address: &str,
    port: Port,
    site: impl FnOnce(CancellationToken) -> Site,
) -> Result<(SocketAddr, BoxFuture<'static, Result<()>>)> {
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let (address, stop) = (listener.local_addr()?, CancellationToken::new());
    let serving = tokio::spawn(unanim_rpc::listen(listener, port, site(stop.clone()), stop.clone()));
    tracing::info!(%address, "the {role} is listening");
    let stop_listening = async move {
        stop.cancel();
        Ok(serving.await??)
    };
    Ok((address, Box::pin(stop_listening)))
}
