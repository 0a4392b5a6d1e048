//! All that the console shows, as one JSON object.

use std::time::Duration;

use futures_util::future::{join, join_all, join3};
use prometheus::core::Metric;
use serde_json::{Value, json};
use tokio::time::timeout;
use unanim_proto::{Xid, v1};
use unanim_rpc::{Caller, Role};

use crate::metrics::BUCKETS;
use crate::protocol::{Edge, Party, Who};
use crate::{Coordinator, ResourceName, TransactionId, deadlocks};

/// Of each list. Those in trouble come first, and then the oldest.
const SHOWN_MAX: usize = 100;

const WAITS_WITHIN: Duration = Duration::from_secs(1);

pub async fn gather(coordinator: &Coordinator, caller: Caller) -> Value {
    let mut questions = Vec::new();
    coordinator.resources.keys().for_each(|resource| questions.push(waits(coordinator, resource)));
    let (scans, waits) = join(coordinator.scan_and_vet(), join_all(questions)).await;
    let waits = coordinator.with_peers_waits(waits.into_iter().flatten().collect());
    let (status, listing, waits) =
        join3(coordinator.full_status(&scans), coordinator.list(&scans, caller), waits).await;
    let mut transactions = listing.transactions;
    // A scan also sees branches that were about to be finished, and are gone by the time the list is made.
    let is_passing = |it: &v1::TransactionStatus| {
        it.problem.is_empty() && it.state() == v1::TransactionState::InDoubt && it.age_ms < 2_000
    };
    transactions.retain(|it| !is_passing(it));
    transactions.sort_by_key(|it| it.problem.is_empty() && it.state() == v1::TransactionState::Active);

    let (counters, times) = (&coordinator.counters, coordinator.counters.transaction_time.metric());
    let times = times.get_histogram();
    json!({
        "identity": status.identity,
        "is_operator": caller.role == Role::Operator,
        "findings": status.findings.iter().map(finding).collect::<Value>(),
        "coordinators": status.coordinators.iter().map(peer).collect::<Value>(),
        "resources": status.resources.iter().map(resource).collect::<Value>(),
        "transactions": transactions.iter().take(SHOWN_MAX).map(transaction).collect::<Value>(),
        "transaction_count": transactions.len(),
        "waits": waits.iter().take(SHOWN_MAX).map(wait).collect::<Value>(),
        "committed": times.get_sample_count(),
        "rolled_back": counters.rollbacks.get(),
        "latency_bounds": BUCKETS,
        "latency_counts": times.get_bucket().iter().map(|bucket| bucket.cumulative_count()).collect::<Value>(),
    })
}

async fn waits(coordinator: &Coordinator, resource: &ResourceName) -> Vec<Edge> {
    let report = timeout(WAITS_WITHIN, coordinator.resources[resource].waits(None)).await.ok().and_then(Result::ok);
    deadlocks::edges(resource, report.unwrap_or_default().waits).into_iter().collect()
}

fn word(constant: &str, prefix: &str) -> String {
    constant.trim_start_matches(prefix).to_lowercase()
}

fn finding(it: &v1::Finding) -> Value {
    json!({"blocking": it.blocking, "problem": it.problem, "fix": it.fix})
}

fn peer(it: &v1::CoordinatorStatus) -> Value {
    json!({"run": it.run, "address": it.address, "is_this": it.is_this, "problem": it.problem})
}

fn resource(it: &v1::ResourceStatus) -> Value {
    let foreign = it.foreign.iter().take(SHOWN_MAX).filter_map(|xid| Xid::from_message(Some(xid.clone())).ok());
    let foreign = foreign.map(|xid| {
        json!({"xid": xid.to_string(), "transaction": TransactionId::of_any_branch(&xid).map(|id| id.to_string())})
    });
    json!({
        "name": it.name,
        "url": it.url,
        "reachable": it.reachable,
        "problem": it.problem,
        "in_doubt": it.in_doubt,
        "foreign": foreign.collect::<Value>(),
        "findings": it.findings.iter().map(finding).collect::<Value>(),
    })
}

fn transaction(it: &v1::TransactionStatus) -> Value {
    let branch = |it: &v1::BranchStatus| {
        json!({
            "resource": it.resource,
            "state": word(it.state().as_str_name(), "BRANCH_STATE_"),
            "statement": it.statement,
            "timeline": it.timeline.iter().map(|it| json!({"name": it.name, "age_us": it.age_us})).collect::<Value>(),
        })
    };
    json!({
        "id": it.transaction,
        "state": word(it.state().as_str_name(), "TRANSACTION_STATE_"),
        "age_ms": it.age_ms,
        "problem": it.problem,
        "branches": it.branches.iter().map(branch).collect::<Value>(),
    })
}

fn wait(edge: &Edge) -> Value {
    let name = |party: &Party| match &party.who {
        Who::Global(id) => id.to_string(),
        Who::Local(resource, session) => format!("{resource} session {session}"),
    };
    json!({"resource": &*edge.resource, "waiter": name(&edge.waiter), "blocker": name(&edge.blocker)})
}
