//! A node and its coordinator each keep a landmark of the other's log, and so notice if the other is restored.

use std::sync::Arc;

use prost::Message;
use unanim_proto::{Error, SqlState, v1};
use unanim_wal::Landmark;

use crate::{Node, Result, ledger};

impl Node {
    pub(crate) fn landmark(&self) -> Option<v1::Landmark> {
        let Landmark { run, position } = self.engine().landmark();
        Some(v1::Landmark { run, position })
    }

    pub(crate) async fn stamp(
        self: Arc<Self>,
        v1::Stamping { log, known, stamp }: v1::Stamping,
    ) -> Result<v1::Stamped> {
        if log.len() != size_of::<u128>() {
            return Err(Error::new(SqlState::XA_INVALID, "the identity of a log has 16 bytes"));
        }
        let v1::Landmark { run, position } = known.unwrap_or_default();
        let has_gone_back = !self.engine().has(Landmark { run, position });
        let new = stamp.filter(|_| !has_gone_back).map(|stamp| stamp.encode_to_vec().into());
        let old =
            ledger::swap_stamp(self.engine(), log.into(), new).await.map_err(|error| self.database.error(error))?;
        Ok(v1::Stamped { has_gone_back, stamp: old.and_then(|old| v1::Landmark::decode(old).ok()) })
    }
}
