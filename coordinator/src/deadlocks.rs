//! Breaks the deadlocks that no single resource can see.
//!
//! Each resource is asked for its waits, and holds the answer back until they change. So with no waiters nothing is
//! sent. Their answers are from different instants, and a cycle among them may never have existed as a whole. It counts
//! only if a second look finds the very same waits, which then all lasted from the first look to the second.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use unanim_proto::{Error, SqlState, Xid, v1};

use crate::driver::Command;
use crate::protocol::{Edge, Party, Who, cycles};
use crate::{Coordinator, ResourceName, TransactionId};

const RECONNECT_EVERY: Duration = Duration::from_millis(200);

/// A slower resource is asked again, so that it holds up other resources' deadlocks no longer than this.
const ANSWER_WITHIN: Duration = Duration::from_millis(500);

type Edges = Arc<BTreeSet<Edge>>;

struct Detector {
    coordinator: Arc<Coordinator>,
    /// The version and the edges that each resource gave last.
    graphs: Mutex<BTreeMap<ResourceName, (u64, Edges)>>,
    changed: Notify,
}

pub async fn watch_for_ever(coordinator: Arc<Coordinator>) {
    let detector = &Detector { coordinator, graphs: Mutex::default(), changed: Notify::new() };
    let mut watchers = Vec::new();
    detector.coordinator.resources.keys().for_each(|resource| watchers.push(detector.watch(resource)));
    let detecting = async {
        loop {
            detector.changed.notified().await;
            detector.detect().await;
        }
    };
    join(join_all(watchers), detecting).await;
}

pub fn edges(resource: &ResourceName, waits: Vec<v1::Wait>) -> BTreeSet<Edge> {
    let party = |v1::Party { session, began_at, xid }| {
        let id = Xid::from_message(xid).ok().and_then(|xid| TransactionId::of_any_branch(&xid));
        Party { began_at, who: id.map_or_else(|| Who::Local(resource.clone(), session), Who::Global) }
    };
    let edge = |wait: v1::Wait| {
        Some(Edge {
            resource: resource.clone(),
            wait: wait.id,
            waiter: party(wait.waiter?),
            blocker: party(wait.blocker?),
        })
    };
    waits.into_iter().filter_map(edge).collect()
}

impl Detector {
    async fn watch(&self, resource: &ResourceName) {
        let (participant, mut version) = (&self.coordinator.resources[resource], None);
        loop {
            match participant.waits(version).await {
                Ok(report) => {
                    // A second look may have left a version from before the resource restarted.
                    if version.replace(report.version).is_none() {
                        self.graphs.lock().remove(resource);
                    }
                    self.take(resource, report);
                }
                Err(error) => {
                    version = None;
                    self.graphs.lock().remove(resource);
                    if error.sqlstate() == SqlState::NOT_SUPPORTED {
                        participant.lost().await;
                    }
                    sleep(RECONNECT_EVERY).await;
                }
            }
        }
    }

    /// Passes the wounds of a report on, keeps its edges, and returns them.
    fn take(&self, resource: &ResourceName, report: v1::WaitsResponse) -> Edges {
        for v1::LostBranch { xid, error } in report.lost {
            let id = Xid::from_message(xid).ok().and_then(|xid| self.coordinator.transaction_of(&xid));
            if let Some((id, error)) = id.zip(error) {
                // One that is past its statements hears of it with the vote.
                let _ =
                    self.coordinator.registry.lock().send(id, Command::Abort(Error::from(error).at(resource), None));
            }
        }
        let edges = Arc::new(edges(resource, report.waits));
        let mut graphs = self.graphs.lock();
        if graphs.get(resource).is_none_or(|(version, _)| *version <= report.version) {
            graphs.insert(resource.clone(), (report.version, edges.clone()));
        }
        self.changed.notify_one();
        edges
    }

    async fn detect(&self) {
        let first: Vec<_> = self.graphs.lock().values().map(|(_, edges)| edges.clone()).collect();
        let suspects = cycles(first.iter().flat_map(|edges| edges.iter()));
        let involved: BTreeSet<_> = suspects.iter().flatten().map(|edge| &edge.resource).collect();
        let mut looks = Vec::new();
        involved.into_iter().for_each(|resource| looks.push(self.look_again(resource)));
        let second = join_all(looks).await;

        let has_lasted = |edge: &&Edge| second.iter().any(|edges| edges.contains(edge));
        let mut victims = Vec::new();
        for cycle in suspects.iter().filter(|cycle| cycle.iter().all(has_lasted)) {
            let described = cycle.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ");
            self.coordinator.counters.deadlocks.inc();
            tracing::debug!(cycle = described, "breaking a deadlock");
            let Edge { resource, wait, .. } = cycle[0];
            victims.push(timeout(ANSWER_WITHIN, self.coordinator.resources[resource].break_wait(*wait, described)));
        }
        // The second look has set off another round, which finds these gone or tries again.
        join_all(victims).await;
    }

    async fn look_again(&self, resource: &ResourceName) -> Edges {
        match timeout(ANSWER_WITHIN, self.coordinator.resources[resource].waits(None)).await {
            Ok(Ok(report)) => self.take(resource, report),
            Ok(Err(_)) => Arc::default(),
            Err(_) => {
                self.changed.notify_one();
                Arc::default()
            }
        }
    }
}
