//! Finds prepared branches that no transaction owns, and finishes them.
//!
//! One look is not enough. A rollback can be lost, and a prepare can arrive after we have looked. So each resource is
//! scanned at start, whenever contact returns, and every few seconds.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};
use unanim_proto::Xid;

use crate::protocol::{self, Finding, Resolution};
use crate::{Coordinator, Participant, ResourceName, Result, TransactionId};

const SCAN_EVERY: Duration = Duration::from_secs(2);
const RECONNECT_EVERY: Duration = Duration::from_millis(200);
const RESOLVE_AT_ONCE: usize = 256;

pub async fn scan_for_ever(coordinator: Arc<Coordinator>, resource: ResourceName, participant: Arc<dyn Participant>) {
    let mut was_reachable = None;
    loop {
        let scanned = participant.recover().await;
        if was_reachable.replace(scanned.is_ok()) != Some(scanned.is_ok()) {
            match &scanned {
                Ok(prepared) => tracing::info!(%resource, prepared = prepared.len(), "the resource is reachable"),
                Err(error) => tracing::warn!(%resource, %error, "the resource is unreachable; trying again"),
            }
        }
        let Ok(prepared) = scanned else {
            sleep(RECONNECT_EVERY).await;
            continue;
        };
        let (coordinator, resource, participant) = (&coordinator, &resource, &*participant);
        let resolve = |xid: Xid| async move {
            match resolve(coordinator, participant, xid.clone()).await {
                Ok(Resolution::Leave) => {}
                Ok(resolution) => tracing::info!(%resource, %xid, ?resolution, "resolved a branch in doubt"),
                Err(error) => tracing::warn!(%resource, %xid, %error, "cannot resolve a branch in doubt yet"),
            }
        };
        stream::iter(prepared).for_each_concurrent(RESOLVE_AT_ONCE, resolve).await;
        let _ = timeout(SCAN_EVERY, participant.lost()).await;
    }
}

async fn resolve(coordinator: &Coordinator, participant: &dyn Participant, xid: Xid) -> Result<Resolution> {
    let finding = match TransactionId::of_branch(coordinator.log.identity(), &xid) {
        None => Finding::Foreign,
        // An owner that is stuck in phase two may be looking for the branch under a name that has since changed.
        Some(id) if coordinator.owned.lock().get(&id).is_some_and(|owner| owner.problem.is_none()) => Finding::Owned,
        Some(id) => Finding::Orphan(coordinator.log.committed_at(id).await?),
    };
    let resolution = protocol::resolve(finding);
    match resolution {
        Resolution::Leave => {}
        Resolution::Commit(timestamp) => participant.commit(xid, timestamp, &[]).await?,
        Resolution::RollBack => participant.rollback(xid).await?,
    }
    Ok(resolution)
}
