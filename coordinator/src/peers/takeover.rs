//! Finishes what an ended run has left.
//!
//! One run inherits its pending decisions, and delivers them as it would its own after a restart. All roll back its
//! unprepared work here, and its undecided branches in [`crate::recovery`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, join3};
use tokio::time::{sleep, timeout};

use crate::decisions::{Membership, SharedLog};
use crate::driver::Command;
use crate::registry::Stage;
use crate::status::answer_in_time;
use crate::{Coordinator, Participant, Result};

const RETRY_AFTER: Duration = Duration::from_millis(200);

/// A statement of an ended run may still be on its way, so its work is looked for more than once.
const EVICTIONS: u8 = 3;
const EVICT_EVERY: Duration = Duration::from_secs(1);

pub async fn stand_by(coordinator: Arc<Coordinator>) {
    let Some(shared) = coordinator.shared() else { return };
    let (log, mut evictions) = (coordinator.log.lineage().identity, Vec::new());
    coordinator.resources.values().for_each(|participant| evictions.push(evict_for_ever(shared, log, &**participant)));
    join3(inherit_for_ever(&coordinator, shared), join_all(evictions), give_way_for_ever(&coordinator, shared)).await;
}

async fn inherit_for_ever(coordinator: &Arc<Coordinator>, shared: &SharedLog) {
    let mut known = Membership::default();
    loop {
        known = shared.changed(&known).await;
        let live = shared.live();
        coordinator.peers.links.lock().retain(|(address, _), _| live.values().any(|it| it == address));
        while let Err(error) = inherit(coordinator, shared).await {
            tracing::debug!(%error, "cannot take over yet");
            sleep(RETRY_AFTER).await;
        }
    }
}

async fn inherit(coordinator: &Arc<Coordinator>, shared: &SharedLog) -> Result<()> {
    for run in shared.orphans().await? {
        let decisions = shared.inherit(run).await?;
        if !decisions.is_empty() {
            tracing::info!(run, decisions = decisions.len(), "took over the decisions of a run that has ended");
        }
        decisions.into_iter().for_each(|decision| coordinator.resume(decision));
    }
    Ok(())
}

/// A run that is paused or cut off keeps its connections, and so its locks, for longer than its lease.
async fn evict_for_ever(shared: &SharedLog, log: u128, participant: &dyn Participant) {
    let (mut known, mut left) = (Membership::default(), BTreeMap::new());
    loop {
        if let Ok(membership) = timeout(EVICT_EVERY, shared.changed(&known)).await {
            known = membership;
        }
        let (live, recent) = (shared.live(), shared.recently_ended());
        left.retain(|run, times| *times > 0 || recent.contains(run));
        for &run in recent.iter().chain(live.keys()) {
            left.entry(run).or_insert(EVICTIONS);
        }
        let is_due = |(run, times): &(&_, &u8)| **times > 0 && !live.contains_key(run);
        let due: BTreeSet<_> = left.iter().filter(is_due).map(|(&run, _)| run).collect();
        if !due.is_empty() && answer_in_time(participant.evict_runs(log, &due)).await.is_ok() {
            left.iter_mut().filter(|(run, _)| due.contains(run)).for_each(|(_, times)| *times -= 1);
        }
    }
}

/// A run that may have lost its lease lets go of what it can. Its decisions are no longer its to take back.
async fn give_way_for_ever(coordinator: &Coordinator, shared: &SharedLog) {
    loop {
        let cause = shared.troubled().await;
        {
            let mut registry = coordinator.registry.lock();
            let undecided = registry.owned.iter().filter(|(_, owned)| owned.stage == Stage::Undecided);
            for id in undecided.map(|(&id, _)| id).collect::<Vec<_>>() {
                let _ = registry.send(id, Command::Abort(cause.clone(), None));
            }
        }
        sleep(RETRY_AFTER).await;
    }
}
