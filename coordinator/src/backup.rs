//! A backup of the decision log and all nodes, which holds each global transaction whole or not at all.
//!
//! No commit starts while the nodes, and then the log, fix the instant of their copies. So a decision in the log's copy
//! had all its votes before any node's instant, and a commit in a node's copy was decided before the log's. A restore
//! finishes the prepared branches by that log.

use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{try_join, try_join_all};
use tokio::time::timeout;
use unanim_proto::{Error, SqlState, Value, limits, v1};
use unanim_rpc::{Exchange, Parts, Step};
use unanim_wal::{LogCopy, Piece, Wal, offload_each};

use crate::{Coordinator, Medium, ResourceName, Result};

pub const BACKUPS_MAX: usize = 4;

/// Commits wait for at most this long. Then the backup fails instead.
const PAUSE_MAX: Duration = Duration::from_secs(2);

type Copy = Exchange<v1::NodeBackupRequest>;

fn failure(error: unanim_wal::Error) -> Error {
    Error::new(SqlState::IO_ERROR, error.to_string())
}

impl Coordinator {
    /// Waits while a backup fixes its instant.
    pub(crate) async fn pass_barrier(&self) {
        if self.barrier.try_read().is_err() {
            drop(Box::pin(self.barrier.read()).await);
        }
    }

    pub(crate) async fn back_up(&self, parts: &Parts) -> Result<v1::BackupResponse> {
        let Medium::Local(wal) = self.log.medium() else {
            let message = "with the decision log in etcd, copy each node with `backup --node`, and etcd with its tools";
            return Err(Error::new(SqlState::NOT_SUPPORTED, message));
        };
        let busy = |_| limits::exceeded(format!("{BACKUPS_MAX} backups are running already"));
        let _turn = self.backups.try_acquire().map_err(busy)?;
        // A node that is away should fail the backup before any commit has to wait for it.
        let mut checks = Vec::new();
        self.resources
            .iter()
            .filter(|(_, it)| it.holds_readers())
            .for_each(|(name, _)| checks.push(self.check_ready(name)));
        try_join_all(checks).await?;

        let late =
            |_| Err(Error::new(SqlState::CANCELLED, format!("a server did not join the backup in {PAUSE_MAX:?}")));
        let (log, copies) = timeout(PAUSE_MAX, self.cut(wal)).await.unwrap_or_else(late)?;
        parts.send(v1::StatementResult::default()).await?;

        let (mut relays, mut left_out) = (Vec::new(), Vec::new());
        for (name, copy) in self.resources.keys().zip(copies) {
            match copy {
                Some(copy) => relays.push(relay(name, copy, parts)),
                None => left_out.push(name.to_string()),
            }
        }
        try_join(send_log(wal, log, parts), try_join_all(relays)).await?;
        Ok(v1::BackupResponse { left_out })
    }

    async fn check_ready(&self, resource: &ResourceName) -> Result<()> {
        self.admit(resource).await.map_err(|error| error.at(resource))
    }

    async fn cut(&self, wal: &Wal) -> Result<(LogCopy, Vec<Option<Copy>>)> {
        let (hold, _barrier) = (wal.hold(), self.barrier.write().await);
        let mut cuts = Vec::new();
        self.resources.keys().for_each(|name| cuts.push(self.cut_node(name)));
        let copies = try_join_all(cuts).await?;
        Ok((hold.cut(0).await.map_err(failure)?, copies))
    }

    async fn cut_node(&self, name: &ResourceName) -> Result<Option<Copy>> {
        let Some(mut copy) = self.resources[name].back_up().await.map_err(|error| error.at(name))? else {
            return Ok(None);
        };
        match copy.next().await {
            Step::Part(_) => Ok(Some(copy)),
            Step::Answer(answer) => Err(answer.map_or_else(Error::from, |_| malformed()).at(name)),
        }
    }
}

async fn send_log(wal: &Wal, log: LogCopy, parts: &Parts) -> Result<()> {
    let (total, mut pieces) = (log.bytes(), pin!(offload_each(wal.disk().clone(), log)));
    while let Some(piece) = pieces.next().await {
        let Piece { file, bytes } = piece.map_err(failure)?;
        parts.send_piece("", file, bytes, total).await?;
    }
    Ok(())
}

async fn relay(name: &ResourceName, mut copy: Copy, parts: &Parts) -> Result<()> {
    loop {
        let rows = match copy.next().await {
            Step::Part(part) => part.rows,
            Step::Answer(answer) => return answer.map(drop).map_err(|error| Error::from(error).at(name)),
        };
        for row in rows {
            let Ok([_, Value::Text(file), Value::Bytes(bytes), Value::Integer(total)]) =
                <[Value; 4]>::try_from(Vec::try_from(row)?)
            else {
                return Err(malformed().at(name));
            };
            parts.send_piece(name, file, bytes, total as u64).await?;
        }
    }
}

fn malformed() -> Error {
    Error::new(SqlState::PROTOCOL_VIOLATION, "its backup is malformed")
}
