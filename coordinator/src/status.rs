//! What `unanim status` and `unanim tx list` show.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Caller, Role};

use crate::participants::Scan;
use crate::peers::Answered;
use crate::registry::Stage;
use crate::{Coordinator, ResourceName, Result, TransactionId};

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

pub async fn answer_in_time<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(Error::new(SqlState::UNREACHABLE, format!("no answer in {ANSWER_WITHIN:?}")));
    timeout(ANSWER_WITHIN, call).await.unwrap_or_else(late)
}

type Scans<'a> = Vec<(&'a ResourceName, Result<Scan>)>;

impl Coordinator {
    pub(crate) async fn scan_all(&self) -> Scans<'_> {
        let mut scans = Vec::new();
        self.resources.values().for_each(|participant| scans.push(answer_in_time(participant.recover())));
        let scans = join_all(scans).await;
        self.resources.keys().zip(scans).collect()
    }

    pub(crate) async fn status(&self, v1::StatusRequest { brief, thorough }: v1::StatusRequest) -> v1::StatusResponse {
        if thorough {
            // What they find comes with the scans.
            let mut checks = Vec::new();
            self.resources.values().for_each(|participant| checks.push(answer_in_time(participant.check())));
            join_all(checks).await;
        }
        if brief { self.status_from(&[], true) } else { self.full_status(&self.scan_and_vet().await).await }
    }

    /// With the other coordinators' transactions.
    pub(crate) async fn full_status(&self, scans: &[(&ResourceName, Result<Scan>)]) -> v1::StatusResponse {
        let Some(shared) = self.shared() else { return self.status_from(scans, false) };
        let _ = shared.refresh().await;
        let answers = self.ask_peers(v1::StatusRequest { brief: true, thorough: false }, Role::Operator).await;
        let (mut status, run) = (self.status_from(scans, false), shared.run());
        let address = shared.address_of(run).unwrap_or_default();
        status.coordinators.push(v1::CoordinatorStatus { run, address, is_this: true, problem: String::new() });
        for Answered { run, address, answer } in answers {
            let problem = answer.as_ref().err().map(|error| error.message().to_owned()).unwrap_or_default();
            status.coordinators.push(v1::CoordinatorStatus { run, address, is_this: false, problem });
            status.active += answer.as_ref().map_or(0, |it| it.active);
            status.committing += answer.map_or(0, |it| it.committing);
        }
        status.coordinators.sort_by_key(|it| it.run);
        status
    }

    /// With the other coordinators' transactions.
    pub(crate) async fn list(&self, scans: &[(&ResourceName, Result<Scan>)], caller: Caller) -> v1::ListResponse {
        let Some(shared) = self.shared() else { return self.list_from(scans, caller) };
        let _ = shared.refresh().await;
        let answers = self.ask_peers(v1::ListRequest {}, caller.role).await;
        let v1::ListResponse { transactions, mut unreachable } = self.list_from(scans, caller);
        let mut found: BTreeMap<_, _> = transactions.into_iter().map(|it| (it.transaction.clone(), it)).collect();
        for Answered { address, answer, .. } in answers {
            unreachable.extend(answer.is_err().then(|| format!("the coordinator at {address}")));
            for mut theirs in answer.into_iter().flat_map(|it| it.transactions) {
                // Their view of what is mixed may be older than ours.
                let ours = found.get(&theirs.transaction);
                if [Some(&theirs), ours].into_iter().flatten().any(|it| it.state() == v1::TransactionState::Mixed) {
                    continue;
                }
                for branch in &mut theirs.branches {
                    let scanned = ours.and_then(|it| it.branches.iter().find(|it| it.resource == branch.resource));
                    branch.state = scanned.map_or(0, |it| it.state);
                }
                found.insert(theirs.transaction.clone(), theirs);
            }
        }
        v1::ListResponse { transactions: found.into_values().collect(), unreachable }
    }

    /// So what is shown includes a restore that recovery has yet to notice.
    pub(crate) async fn scan_and_vet(&self) -> Scans<'_> {
        let (scans, mut vettings) = (self.scan_all().await, Vec::new());
        for (resource, _) in scans.iter().filter(|(_, scan)| scan.is_ok()) {
            vettings.push(answer_in_time(self.vet(resource, false)));
        }
        let mut vetted = join_all(vettings).await.into_iter();
        scans
            .into_iter()
            .map(|(name, scan)| (name, scan.and_then(|scan| vetted.next().transpose().map(|_| scan))))
            .collect()
    }

    fn status_from(&self, scans: &[(&ResourceName, Result<Scan>)], brief: bool) -> v1::StatusResponse {
        let mut resources = Vec::new();
        for (name, participant) in &self.resources {
            resources.push(v1::ResourceStatus { name: name.to_string(), url: participant.url(), ..Default::default() });
        }
        for (status, (name, scan)) in resources.iter_mut().zip(scans) {
            match scan {
                Ok(scan) => {
                    let prepared = scan.branches.iter().filter(|(_, state)| *state == v1::BranchState::Prepared);
                    let (ours, foreign): (Vec<_>, Vec<_>) =
                        prepared.partition(|(xid, _)| self.transaction_of(xid).is_some());
                    (status.reachable, status.in_doubt, status.findings) =
                        (true, ours.len() as u64, scan.findings.clone());
                    status.foreign = foreign.into_iter().map(|(xid, _)| xid.clone().into()).collect();
                }
                Err(error) => status.problem = error.message().to_owned(),
            }
            status.findings.extend(self.finding_on(name));
        }

        let (mixed, findings) = (self.log.mixed().len() as u64, self.own_findings());
        let owned = &self.registry.lock().owned;
        for problem in owned.values().filter_map(|it| it.problem.as_ref()).filter(|_| !brief) {
            let name = problem.resource().unwrap_or_default();
            // A decision can name a resource that has since been taken out of the configuration.
            let index = resources.iter().position(|it| it.name == name).unwrap_or_else(|| {
                resources.push(v1::ResourceStatus { name: name.to_owned(), ..Default::default() });
                resources.len() - 1
            });
            if resources[index].problem.is_empty() {
                resources[index].problem = problem.message().to_owned();
            }
        }
        let [active, committing] = [Stage::Undecided, Stage::Committing]
            .map(|stage| owned.values().filter(|it| it.stage == stage).count() as u64);
        v1::StatusResponse {
            identity: self.identity(),
            active,
            committing,
            resources,
            mixed,
            findings,
            coordinators: Vec::new(),
        }
    }

    pub(crate) fn list_from(&self, scans: &[(&ResourceName, Result<Scan>)], caller: Caller) -> v1::ListResponse {
        let (mut listing, mut unreachable) = (Listing { now: self.clock.tick(), found: BTreeMap::new() }, Vec::new());
        for (resource, scan) in scans {
            let Ok(scan) = scan else {
                unreachable.push(resource.to_string());
                continue;
            };
            for (xid, state) in &scan.branches {
                let Some(id) = self.transaction_of(xid) else { continue };
                let status = listing.add(id, v1::TransactionState::InDoubt, []);
                status.branches.push(v1::BranchStatus {
                    resource: resource.to_string(),
                    state: (*state).into(),
                    ..Default::default()
                });
                if !id.is_from(self.log.lineage()) {
                    status.problem = "it is from before the decision log was restored".to_owned();
                }
            }
        }
        for (&id, owned) in &self.registry.lock().owned {
            let state = match owned.stage {
                Stage::Undecided => v1::TransactionState::Active,
                Stage::Committing => v1::TransactionState::Committing,
                Stage::Over => continue,
            };
            let status = listing.add(id, state, owned.branches.iter().map(|branch| &branch.resource));
            for shown in &mut status.branches {
                let Some(branch) = owned.branches.iter().find(|it| *it.resource == shown.resource) else { continue };
                shown.timeline = branch.events();
                // It may have another application's data in it.
                if caller.role == Role::Operator {
                    shown.statement.clone_from(&branch.statement);
                }
            }
            status.problem = owned.problem.as_ref().map(|it| it.message().to_owned()).unwrap_or_default();
            if owned.secrets.is_some() {
                status.age_ms = owned.began.elapsed().as_millis() as u64;
            }
        }
        for (id, mixed) in self.log.mixed() {
            let (decided, forced) =
                if mixed.decision.is_some() { ("commit", "rolled back or lost") } else { ("roll back", "committed") };
            let resources = mixed.resources.iter().map(|name| &**name).collect::<Vec<_>>().join(", ");
            listing.add(id, v1::TransactionState::Mixed, &mixed.resources).problem =
                format!("the decision was to {decided}, but its branch on {resources} was {forced}");
        }
        v1::ListResponse { transactions: listing.found.into_values().collect(), unreachable }
    }
}

struct Listing {
    now: u64,
    found: BTreeMap<TransactionId, v1::TransactionStatus>,
}

impl Listing {
    /// A later call for the same transaction knows its state better.
    fn add<'a>(
        &mut self,
        id: TransactionId,
        state: v1::TransactionState,
        resources: impl IntoIterator<Item = &'a ResourceName>,
    ) -> &mut v1::TransactionStatus {
        let age_ms = self.now.saturating_sub(id.time()) / 1_000_000;
        let new = || v1::TransactionStatus { transaction: id.to_string(), age_ms, ..Default::default() };
        let status = self.found.entry(id).or_insert_with(new);
        status.set_state(state);
        for resource in resources {
            if status.branches.iter().all(|branch| branch.resource != **resource) {
                status.branches.push(v1::BranchStatus { resource: resource.to_string(), ..Default::default() });
            }
        }
        status
    }
}
