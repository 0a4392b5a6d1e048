//! `unanim restore`, and the two commands that tell a coordinator of a restore.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use tokio::task::block_in_place;
use unanim_coordinator::{DecisionLog, Retention, decided_in};
use unanim_host::{Host, OsHost};
use unanim_proto::{Error, Xid, v1};
use unanim_resource_manager::{Connection, Node};
use unanim_rpc::{Link, LocalConnector, NodeApi};
use unanim_wal::{LogFiles, OsDisk};

use super::{Contents, Progress, RESTORING, folder_of, make_empty, shown};
use crate::args::{Accept, MarkRestored, Restore};
use crate::serve::{lock, open_log, plain};
use crate::text::{complain, say};

/// Fails for an archive that a server is still writing.
fn open(folder: &Path) -> Result<LogFiles> {
    Ok(LogFiles::open(Arc::new(OsDisk::still(folder)?))?)
}

pub async fn restore(args: Restore) -> Result<()> {
    let contents = Contents::read(&args.backup)?;
    let chosen = args.node.as_deref().or(args.coordinator.then_some(""));
    let servers: Vec<_> = contents.servers().filter(|&server| chosen.is_none_or(|name| name == server)).collect();
    if servers.is_empty() {
        let held = contents.servers().map(shown).collect::<Vec<_>>().join(", ");
        bail!("the backup does not hold {}; it holds {held}", shown(chosen.unwrap_or_default()));
    }
    // Whatever can be refused is refused before anything is written.
    let mut logs = Vec::new();
    for &server in &servers {
        let log = open(&folder_of(&args.backup, server))?;
        let archive = args
            .archive
            .as_ref()
            .map(|root| Some(root.join(server)).filter(|it| it.join("wal").is_dir()).unwrap_or(root.clone()));
        logs.push(match archive {
            Some(archive) => {
                log.continued_by(open(&archive)?).with_context(|| format!("cannot roll {} forward", shown(server)))?
            }
            None => log,
        });
    }
    // A node that is rolled forward has gone on beyond the backup's decisions, and is left to its coordinator.
    let decides = contents.coordinator && args.archive.is_none();
    let decisions = decides.then(|| open(&folder_of(&args.backup, ""))).transpose()?;
    make_empty(&args.dir)?;

    let root = Arc::new(OsDisk::lock(&args.dir)?);
    File::create(args.dir.join(RESTORING))?;
    File::open(&args.dir)?.sync_all()?;
    for (&server, log) in servers.iter().zip(logs) {
        let is_within = servers.len() > 1 && !server.is_empty();
        let dir = if is_within { args.dir.join(server) } else { args.dir.clone() };
        let disk = if is_within { Arc::new(OsDisk::lock(&dir)?) } else { root.clone() };
        let marker = dir.join(RESTORING);
        File::create(&marker)?;
        complain(format_args!("restoring {} into {}", shown(server), dir.display()));
        let end = if server.is_empty() {
            let end = block_in_place(|| {
                log.read(log.start(), |_, _| Ok(())).and_then(|it| log.install(&*disk, log.start()).map(|()| it.end))
            })?;
            mark(disk, &dir).await.map(|()| end)?
        } else {
            let (part, mut progress) = (OsDisk::read_only(&folder_of(&args.backup, server)), Progress(Instant::now()));
            let tell = |position| progress.tell(|| format!("{server}: at record {position}"));
            let end = block_in_place(|| unanim_resource_manager::restore(&part, &log, &*disk, tell))?;
            settle(disk, server, decisions.as_ref()).await.map(|()| end)?
        };
        if is_within {
            fs::remove_file(marker)?;
            File::open(&dir)?.sync_all()?;
        }
        say(format_args!("restored {} up to record {end}", shown(server)))?;
    }
    fs::remove_file(args.dir.join(RESTORING))?;
    File::open(&args.dir)?.sync_all()?;
    complain("start the servers, and run `unanim status`, which reports anything that was lost");
    Ok(())
}

/// Opens a restored node once, and finishes its prepared branches by the decision log of the same backup.
async fn settle(disk: Arc<OsDisk>, name: &str, decisions: Option<&LogFiles>) -> Result<()> {
    let Some(decisions) = decisions else { return Ok(()) };
    let options =
        unanim_resource_manager::Options { outcome_age: Duration::MAX, outcome_count: u64::MAX, ..Default::default() };
    let node = Node::open(disk, Arc::new(OsHost), options).await.map_err(plain)?;
    let served = node.clone();
    let link = Link::<NodeApi>::new(LocalConnector {
        address: name.to_owned(),
        open: move || Connection::open(served.clone()),
    });
    let mut branches = link.call(v1::XaRecoverRequest::default()).await.map_err(Error::from)?.branches;
    branches.retain(|branch| branch.state() == v1::BranchState::Prepared);
    let prepared = branches.into_iter().map(|branch| Xid::from_message(branch.xid)).collect::<Result<Vec<_>, _>>()?;
    let decided = if prepared.is_empty() { Vec::new() } else { block_in_place(|| decided_in(decisions, prepared))? };
    let finish = async |(xid, decision): (Xid, _)| {
        let xid = Some(xid.into());
        match decision {
            Some(timestamp) => link.call(v1::XaCommitRequest { xid, timestamp, ..Default::default() }).await.map(drop),
            None => link.call(v1::XaRollbackRequest { xid, end: false }).await.map(drop),
        }
    };
    futures_util::future::try_join_all(decided.into_iter().map(finish)).await.map_err(Error::from)?;
    node.close().await.map_err(plain)
}

async fn mark(disk: Arc<OsDisk>, dir: &Path) -> Result<()> {
    // Nothing may expire under settings other than the coordinator's own.
    let keep_all = Retention { age: Duration::MAX, count: u64::MAX, ..Default::default() };
    let (log, _) = open_log(disk, dir, keep_all).await?;
    log.mark_restored(OsHost.random() as u64).await.map_err(plain)?;
    log.close().await.map_err(plain)
}

pub async fn mark_restored(MarkRestored { dir, decision_log }: MarkRestored) -> Result<()> {
    if let Some(url) = decision_log {
        crate::etcd::space(&url).mark_restored(OsHost.random() as u64).await.map_err(plain)?;
    } else if let Some(dir) = dir {
        ensure!(dir.join("wal").is_dir(), "{} holds no decision log", dir.display());
        mark(lock(&dir, None)?, &dir).await?;
    }
    Ok(say("marked: an earlier branch that has no decision on record now waits for `unanim tx resolve`")?)
}

pub async fn accept(Accept { resource, target, .. }: Accept) -> Result<()> {
    target.login.at(&target.addr)?.call(v1::AcceptRequest { resource: resource.unwrap_or_default() }).await?;
    Ok(if target.json { say(json!({"accepted": true})) } else { say("accepted") }?)
}
