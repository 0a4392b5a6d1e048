//! A decision log in etcd: joining it, and `unanim move-log`.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use unanim_coordinator::Replayed;
use unanim_coordinator::etcd::{EtcdLog, GrpcEtcd, Space};
use unanim_host::{Host, OsHost};
use unanim_proto::{Error, SqlState};
use unanim_wal::{LogFiles, OsDisk};

use crate::args::{self, MoveLog, misuse};
use crate::backup::check_is_data_folder;
use crate::serve::plain;
use crate::text::say;

/// In a folder whose log has been moved.
const MOVED: &str = "moved-to-etcd";

const RETRY_AFTER: Duration = Duration::from_millis(200);

/// Checked here rather than by clap, whose messages would repeat the URL and any password in it.
pub fn space(url: &str) -> Space {
    let (etcd, prefix) =
        GrpcEtcd::parse(url).unwrap_or_else(|error| misuse(&format!("--decision-log: {}", error.message())));
    Space::new(etcd, &prefix)
}

pub fn check_is_not_moved(dir: &Path) -> Result<()> {
    ensure!(!dir.join(MOVED).exists(), "the log in {} has been moved to etcd; use --decision-log", dir.display());
    Ok(())
}

/// Where the other coordinators reach this one.
pub fn address(args: &args::Coordinator) -> Result<String> {
    // The image names a folder by default, so only one that is in use is a mistake.
    if let Some(dir) = args.dir.as_ref().filter(|dir| dir.join("manifest").exists()) {
        let message = "has a decision log of its own, with branches that only it can finish; use `unanim move-log`";
        ensure!(dir.join(MOVED).exists(), "{} {message}", dir.display());
    }
    let is_vague = args.listen.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_unspecified() || it.port() == 0);
    if is_vague && args.advertise.is_none() {
        misuse("give --advertise HOST:PORT, since the other coordinators cannot reach this one at its --listen");
    }
    Ok(args.advertise.clone().unwrap_or_else(|| args.listen.clone()))
}

/// It waits for an etcd that is away, since servers may start in any order.
pub async fn join(space: &Space, address: &str, outcome_age: Duration) -> Result<(EtcdLog, Replayed)> {
    let mut has_warned = false;
    loop {
        match EtcdLog::join(space.clone(), address, outcome_age, Arc::new(OsHost)).await {
            Err(error) if error.sqlstate() == SqlState::UNREACHABLE => {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(%error, "waiting for etcd");
                }
                tokio::time::sleep(RETRY_AFTER).await;
            }
            joined => return joined.map_err(plain),
        }
    }
}

pub async fn move_log(MoveLog { dir, decision_log }: MoveLog) -> Result<()> {
    let space = space(&decision_log);
    let count = tokio::task::spawn_blocking(move || {
        check_is_data_folder(&dir)?;
        let (log, marker) = (LogFiles::open(Arc::new(OsDisk::still(&dir)?))?, dir.join(MOVED));
        let retire = |is_continued: bool| {
            // The coordinators of a second copy would roll back the branches of the first.
            if marker.exists() && !is_continued {
                let message = format!("that log has been moved already; if nothing came of it, delete {marker:?}");
                return Err(Error::new(SqlState::WRONG_STATE, message));
            }
            let marked = File::create(&marker).and_then(|_| File::open(&dir)?.sync_all());
            marked.map_err(|error| Error::new(SqlState::IO_ERROR, format!("{}: {error}", marker.display())))
        };
        space.move_in(&log, OsHost.wall_time(), retire).map_err(plain)
    });
    let done =
        count.await??.map_or("that log is in etcd already".to_owned(), |it| format!("moved, with {it} outcomes"));
    Ok(say(format_args!("{done}; start the coordinators with --decision-log"))?)
}
