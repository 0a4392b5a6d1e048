//! The end of a run: heals everything, and then holds the cluster to its promises.

use std::time::Duration;

use unanim_client::Outcome;
use unanim_coordinator::etcd::LEASE;
use unanim_proto::v1;
use unanim_rpc::Link;
use unanim_tests::history::{IN_DOUBT_FOR, Key};
use unanim_tests::promise;

use crate::cluster::{CLIENTS, Cluster, Exit};
use crate::port::Route;
use crate::probes;

/// Long enough for an idle log to be sealed.
const SEALED_AFTER: Duration = Duration::from_millis(400);

/// The clients go, since no new traffic may be needed.
pub fn heal(cluster: &mut Cluster) {
    cluster.mark(CLIENTS, "everything heals");
    cluster.kill(CLIENTS);
    cluster.network.heal();
    cluster.team.iter().for_each(|team| team.etcd.set_doubt(0.0));
    let allowed = IN_DOUBT_FOR + if cluster.team.is_some() { LEASE } else { Duration::ZERO };
    for server in cluster.servers() {
        cluster.set_paused(server, false);
        cluster.machines[server].disk.cancel_plan();
    }
    // A server may still be on its way down.
    loop {
        cluster.start_servers();
        let deadline = cluster.now + allowed;
        let all_listen = |cluster: &Cluster| cluster.servers().all(|server| cluster.is_listening(server));
        cluster.run_until("the deadline", |cluster| cluster.now >= deadline || !all_listen(cluster));
        if all_listen(cluster) {
            break;
        }
    }
    let problem = unsettled(cluster);
    promise!(5, problem.is_none(), "{allowed:?} after healing: {problem:?}");
}

/// What is in doubt, unfinished, locked or out of reach.
fn unsettled(cluster: &mut Cluster) -> Option<String> {
    let (link, workload) = (Link::new(Route { from: CLIENTS, port: cluster.front.clone() }), cluster.workload.clone());
    cluster.as_client(async move |client| {
        let status = link.call(v1::StatusRequest::default()).await.unwrap();
        promise!(1, status.mixed == 0, "{status:?}");
        let is_settled = |resource: &v1::ResourceStatus| resource.reachable && resource.in_doubt == 0;
        if status.active + status.committing > 0 || !status.resources.iter().all(is_settled) {
            return Some(format!("{status:?}"));
        }
        workload.lists(&client).await.err().map(|error| error.to_string())
    })
}

/// Asking makes the coordinator look, but not act.
pub fn await_settled(cluster: &mut Cluster) {
    let deadline = cluster.now + IN_DOUBT_FOR;
    while let Some(problem) = unsettled(cluster) {
        promise!(5, cluster.now < deadline, "{problem}");
        cluster.run_for(Duration::from_millis(200));
    }
}

/// For a cluster that has settled.
pub fn audit(cluster: &mut Cluster) {
    // A coordinator that restarts with an earlier time does not vouch for ids from its future.
    let knows_all = cluster.settings.keeps_outcomes() && !cluster.machines.iter().any(|it| it.has_gone_back_in_time);
    let workload = cluster.workload.clone();
    let records = workload.history().0.into_iter().enumerate();
    let asked: Vec<_> = records.filter(|(_, it)| it.is_open() || cluster.rng.u8(..16) == 0).collect();
    let lists = cluster.as_client(async move |client| {
        let one_key_a_node: Vec<_> = (0..workload.mix.nodes.len() as Key).collect();
        let written = workload.append_to(&client, &one_key_a_node, 0).await;
        promise!(5, written.is_ok(), "nothing commits any more: {written:?}");
        for (index, record) in asked {
            let outcome = workload.ask_after(&client, index).await.unwrap();
            let is_in_doubt = outcome == Some(Outcome::Active) || (outcome == Some(Outcome::Unknown) && knows_all);
            promise!(5, !is_in_doubt, "the outcome is still {outcome:?}: {record:?}");
        }
        workload.lists(&client).await.unwrap()
    });
    if let Err(violation) = cluster.workload.history().check(&lists) {
        panic!("{violation}");
    }
}

/// Flips one bit in a server's log. The server must refuse to start and name the file, or else have lost nothing.
pub fn damage_a_log(cluster: &mut Cluster) {
    let server = cluster.rng.usize(cluster.servers());
    let disk = cluster.machines[server].disk.clone();
    let segments = || {
        let names = disk.names().into_iter().filter(|name| name.starts_with("wal/"));
        names.map(|name| (disk.read(&name), name)).filter(|(bytes, _)| !bytes.is_empty()).collect::<Vec<_>>()
    };
    // The log is written once more some seconds after the last commit, when a stamp or a landmark is renewed.
    let mut earlier = Vec::new();
    while earlier != segments() {
        earlier = segments();
        cluster.run_for(SEALED_AFTER);
    }
    cluster.kill(server);
    let (_, name) = cluster.rng.choice(earlier).unwrap();
    // The kill has given the machine a new one.
    let disk = cluster.machines[server].disk.clone();
    disk.damage(&name, |bytes| {
        let bit = cluster.rng.usize(..bytes.len() * 8);
        bytes[bit / 8] ^= 1 << (bit % 8);
    });
    cluster.start(server);
    while !cluster.is_listening(server) {
        if let Some(Exit { result, .. }) = cluster.step().pop() {
            promise!(8, result.as_ref().is_err_and(|it| it.message().contains(&name)), "{name} gives {result:?}");
            return probes::count("check: a flipped bit was refused");
        }
    }
    probes::count("check: a flipped bit was harmless");
    heal(cluster);
    audit(cluster);
}

pub fn count_transactions(cluster: &Cluster) {
    for record in cluster.workload.history().0 {
        let outcome = match record.told.first() {
            _ if record.acknowledged.is_some() => "acknowledged",
            Some(Outcome::RolledBack) => "rolled back",
            _ if record.ops.is_empty() && record.id.is_none() => "never begun",
            _ => "unknown to their client",
        };
        probes::add(&format!("transactions: {outcome}"), 1);
        probes::note(&format!("{record:?}"));
    }
}
