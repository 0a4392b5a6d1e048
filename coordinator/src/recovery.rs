//! Finds prepared branches that no transaction owns, and finishes them.
//!
//! One look is not enough. A rollback can be lost, and a prepare can arrive after we have looked. So each resource is
//! scanned at start, whenever contact returns or another coordinator ends, and every few seconds.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use futures_util::{StreamExt, TryFutureExt, stream};
use tokio::time::sleep;
use unanim_proto::{SqlState, Xid, v1};

use crate::decisions::Membership;
use crate::participants::Scan;
use crate::protocol::{self, Finding, Resolution};
use crate::registry::{Owned, Stage};
use crate::{Coordinator, Participant, Recorded, ResourceName, Result, TransactionId};

const SCAN_EVERY: Duration = Duration::from_secs(2);
const RECONNECT_EVERY: Duration = Duration::from_millis(200);
const RESOLVE_AT_ONCE: usize = 256;

pub async fn scan_for_ever(coordinator: Arc<Coordinator>, resource: ResourceName, participant: Arc<dyn Participant>) {
    let (coordinator, resource) = (&*coordinator, &resource);
    let (mut was_reachable, mut found, mut membership) = (None, Vec::new(), Membership::default());
    loop {
        // Before anything is presumed of what the scan has found, since the log may turn out to be an old copy.
        let scanned =
            participant.recover().and_then(async |scan| coordinator.vet(resource, true).await.map(|()| scan)).await;
        let prepared = |scan: &Scan| {
            let prepared = scan.branches.iter().filter(|(_, state)| *state == v1::BranchState::Prepared);
            prepared.filter_map(|(xid, _)| TransactionId::of_any_branch(xid)).collect()
        };
        coordinator.counters.note_scan(resource, scanned.as_ref().ok().map(prepared));
        if was_reachable.replace(scanned.is_ok()) != Some(scanned.is_ok()) {
            match &scanned {
                Ok(scan) => tracing::info!(%resource, prepared = scan.branches.len(), "the resource is reachable"),
                Err(error) => tracing::warn!(%resource, %error, "the resource is unreachable; trying again"),
            }
        }
        let Ok(mut scan) = scanned else {
            // It may come back without its last commits. If the log fails, the coordinator stops.
            let _ = coordinator.save_landmark(resource).await;
            sleep(RECONNECT_EVERY).await;
            continue;
        };
        scan.findings.extend(coordinator.finding_on(resource));
        report(resource, &found, &scan.findings);
        found = scan.findings;
        // Or snapshots could stay too old for a node whose clock is ahead.
        let _ = coordinator.observe(scan.clock);
        if let Some(identity) = &scan.identity {
            // If the log fails, the coordinator stops.
            let _ = coordinator.enrol(resource, identity).await;
        }

        let mixed = coordinator.log.mixed();
        let is_known = |(xid, state): &(Xid, v1::BranchState)| {
            let known = coordinator.transaction_of(xid).and_then(|id| mixed.get(&id));
            *state != v1::BranchState::Prepared && known.is_some_and(|mixed| mixed.resources.contains(resource))
        };
        let branches: Vec<_> = scan.branches.into_iter().filter(|it| !is_known(it)).map(|(xid, _)| xid).collect();
        let resolve = |xid: Xid| async move {
            match resolve(coordinator, resource, xid.clone()).await {
                Ok(Resolution::Leave) => {}
                Ok(resolution) => tracing::info!(%resource, %xid, ?resolution, "resolved a branch in doubt"),
                Err(error) => tracing::warn!(%resource, %xid, %error, "cannot resolve a branch in doubt yet"),
            }
        };
        stream::iter(branches).for_each_concurrent(RESOLVE_AT_ONCE, resolve).await;
        coordinator.deliver_carried(resource).await;
        let changed = OptionFuture::from(coordinator.shared().map(|shared| shared.changed(&membership)));
        tokio::select! {
            biased;
            () = participant.lost() => {}
            Some(now) = changed => membership = now,
            () = sleep(SCAN_EVERY) => {}
        }
    }
}

/// Logs what is new among the findings.
fn report(resource: &ResourceName, before: &[v1::Finding], findings: &[v1::Finding]) {
    for v1::Finding { check, blocking, problem, fix } in findings {
        match (before.iter().any(|it| it.check == *check), blocking) {
            (true, _) => {}
            (false, true) => tracing::error!(%resource, ?problem, ?fix, "commits will fail there"),
            (false, false) => tracing::warn!(%resource, ?problem, ?fix, "the resource needs attention"),
        }
    }
}

async fn resolve(coordinator: &Coordinator, resource: &ResourceName, xid: Xid) -> Result<Resolution> {
    let Some(id) = coordinator.transaction_of(&xid) else { return Ok(protocol::resolve(Finding::Foreign)) };
    // An owner that is stuck in phase two may be looking for the branch under a name that has since changed.
    let is_at_work = |owner: &Owned| owner.stage != Stage::Over && owner.problem.is_none();
    let is_owned = coordinator.registry.lock().owned.get(&id).is_some_and(is_at_work);
    let mut has_expired = false;
    let finding = if is_owned || coordinator.owner_of(id).is_some() {
        Finding::Owned
    } else {
        let recorded = coordinator.log.look_up(id).await?;
        has_expired = recorded == Recorded::Expired;
        match recorded {
            Recorded::Ended(ending) => Finding::Orphan(ending.commit.map(|(_, timestamp)| timestamp)),
            Recorded::Open => Finding::Owned,
            // A commit's record does not expire before every branch has acknowledged it.
            Recorded::Nothing | Recorded::Expired if id.is_from(coordinator.log.lineage()) => Finding::Orphan(None),
            Recorded::Nothing | Recorded::Expired => Finding::BeforeRestore,
        }
    };
    let resolution = protocol::resolve(finding);
    match resolution {
        Resolution::Leave => {}
        Resolution::Commit(timestamp) => coordinator.finish_branch(id, resource, xid, Some((timestamp, &[]))).await?,
        // Since the scan, an old decision may have been delivered and retired. Its receipt then contradicts nothing.
        Resolution::RollBack if has_expired && !coordinator.resources[resource].holds_readers() => {
            match coordinator.resources[resource].rollback(xid).await {
                Err(error) if error.sqlstate() == SqlState::XA_FORCED_COMMIT => return Ok(Resolution::Leave),
                result => result?,
            }
        }
        Resolution::RollBack => coordinator.finish_branch(id, resource, xid, None).await?,
    }
    Ok(resolution)
}
