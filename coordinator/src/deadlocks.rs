//! Breaks the deadlocks that no single resource can see.
//!
//! Each resource is asked for its waits, and holds the answer back until they change. So with no waiters nothing is
//! sent. Their answers are from different instants, and a cycle among them may never have existed as a whole. It counts
//! only if a second look finds the very same waits, which then all lasted from the first look to the second.
//!
//! With several coordinators, each sees all waits on nodes. On other databases it knows only its own branches, so there
//! it asks the others too. All find the same victim, and whoever can end its wait does.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all, join3};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::Role;

use crate::driver::Command;
use crate::protocol::{Edge, Party, Who, cycles};
use crate::{Coordinator, ResourceName, TransactionId};

const RECONNECT_EVERY: Duration = Duration::from_millis(200);

/// A slower resource is asked again, so that it holds up other resources' deadlocks no longer than this.
const ANSWER_WITHIN: Duration = Duration::from_millis(500);

const ASK_PEERS_EVERY: Duration = Duration::from_millis(100);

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
            detector.detect(false).await;
        }
    };
    let coordinator = &detector.coordinator;
    let needs_peers = coordinator.shared().is_some() && coordinator.resources.values().any(|it| !it.holds_readers());
    let asking_peers = async {
        loop {
            sleep(ASK_PEERS_EVERY).await;
            if detector.graphs.lock().values().any(|(_, edges)| !edges.is_empty()) {
                detector.detect(true).await;
            }
        }
    };
    join3(join_all(watchers), detecting, OptionFuture::from(needs_peers.then_some(asking_peers))).await;
}

impl Coordinator {
    /// What only we know of the waits, for another coordinator.
    pub(crate) async fn branch_waits(&self) -> v1::BranchWaitsResponse {
        let mut looks = Vec::new();
        for (resource, participant) in self.resources.iter().filter(|(_, it)| !it.holds_readers()) {
            looks.push(async move {
                let report = timeout(ANSWER_WITHIN, participant.waits(None)).await.ok().and_then(Result::ok);
                let (waits, branches) = (report.unwrap_or_default().waits, participant.sessions());
                v1::ResourceWaits { resource: resource.to_string(), waits, branches }
            });
        }
        v1::BranchWaitsResponse { resources: join_all(looks).await }
    }

    /// Adds the other coordinators' edges to ours, and puts each one's branches in the place of their sessions.
    pub(crate) async fn with_peers_waits(&self, mut all: BTreeSet<Edge>) -> BTreeSet<Edge> {
        let mut branches: Vec<_> = self.resources.iter().map(|(name, it)| (name.clone(), it.sessions())).collect();
        let answers = self.ask_peers(v1::BranchWaitsRequest {}, Role::Operator).await;
        for report in answers.into_iter().filter_map(|it| it.answer.ok()).flat_map(|it| it.resources) {
            let Ok(resource) = report.resource.parse() else { continue };
            all.extend(edges(&resource, report.waits));
            branches.push((resource, report.branches));
        }
        let mut holders = BTreeMap::new();
        for (resource, parties) in branches {
            holders
                .extend(parties.into_iter().map(|it| (Who::Local(resource.clone(), it.session), party(&resource, it))));
        }
        // Only a waiter's own coordinator can tell one of its waits from the next.
        all.retain(|edge| !holders.contains_key(&edge.waiter.who));
        let named =
            |edge: Edge| Edge { blocker: holders.get(&edge.blocker.who).cloned().unwrap_or(edge.blocker), ..edge };
        all.into_iter().map(named).collect()
    }
}

fn party(resource: &ResourceName, v1::Party { session, began_at, xid }: v1::Party) -> Party {
    let id = Xid::from_message(xid).ok().and_then(|xid| TransactionId::of_any_branch(&xid));
    Party { began_at, who: id.map_or_else(|| Who::Local(resource.clone(), session), Who::Global) }
}

pub fn edges(resource: &ResourceName, waits: Vec<v1::Wait>) -> BTreeSet<Edge> {
    let edge = |wait: v1::Wait| {
        Some(Edge {
            resource: resource.clone(),
            wait: wait.id,
            waiter: party(resource, wait.waiter?),
            blocker: party(resource, wait.blocker?),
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

    async fn detect(&self, asks_peers: bool) {
        let coordinator = &self.coordinator;
        let completed = async |mut looks: Vec<Edges>| {
            if asks_peers {
                let ours = looks.iter().flat_map(|edges| edges.iter().cloned()).collect();
                looks = vec![Arc::new(coordinator.with_peers_waits(ours).await)];
            }
            looks
        };
        let first = self.graphs.lock().values().map(|(_, edges)| edges.clone()).collect();
        let first = completed(first).await;
        let suspects = cycles(first.iter().flat_map(|edges| edges.iter()));
        if suspects.is_empty() {
            return;
        }
        let mut involved: BTreeSet<_> = suspects.iter().flatten().map(|edge| &edge.resource).collect();
        involved.retain(|&resource| coordinator.resources.contains_key(resource));
        let mut looks = Vec::new();
        involved.into_iter().for_each(|resource| looks.push(self.look_again(resource)));
        let second = completed(join_all(looks).await).await;

        let has_lasted = |edge: &&Edge| second.iter().any(|edges| edges.contains(edge));
        let mut victims = Vec::new();
        for cycle in suspects.iter().filter(|cycle| cycle.iter().all(has_lasted)) {
            let Edge { resource, wait, waiter, .. } = cycle[0];
            let is_anothers = matches!(waiter.who, Who::Global(id) if coordinator.is_foreign(id));
            let Some(participant) = coordinator.resources.get(resource).filter(|it| it.holds_readers() || !is_anothers)
            else {
                continue;
            };
            let described = cycle.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ");
            coordinator.counters.deadlocks.inc();
            tracing::debug!(cycle = described, "breaking a deadlock");
            victims.push(timeout(ANSWER_WITHIN, participant.break_wait(*wait, described)));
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
