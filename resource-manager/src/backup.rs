//! Sends a backup to its caller.

use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use unanim_proto::{limits, v1};
use unanim_rpc::Parts;
use unanim_wal::{Piece, offload_each};

use crate::{Node, Result};

pub const BACKUPS_MAX: usize = 4;

impl Node {
    pub(crate) async fn back_up(self: Arc<Self>, parts: Parts) -> Result<v1::BackupResponse> {
        let busy = |_| limits::exceeded(format!("{BACKUPS_MAX} backups are running already"));
        let _turn = self.backups.try_acquire().map_err(busy)?;
        let backup = self.engine().back_up().await.map_err(|error| self.database.error(error))?;
        parts.send(v1::StatementResult::default()).await?;
        let mut pieces = pin!(offload_each(self.engine().disk().clone(), backup.pieces));
        while let Some(piece) = pieces.next().await {
            let Piece { file, bytes } = piece.map_err(|error| self.database.error(error))?;
            parts.send_piece("", file, bytes, backup.bytes).await?;
        }
        Ok(v1::BackupResponse::default())
    }
}
