//! Cuts a server's power at each of its disk operations in turn, and again at each operation of the recovery.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::Retention;
use unanim_resource_manager::{EngineOptions, Technique};
use unanim_tests::history::Mix;
use unanim_tests::sim::Fault;

use crate::audit::{audit, await_settled};
use crate::cluster::{CLIENTS, COORDINATOR, Cluster, FIRST_NODE};
use crate::settings::Settings;
use crate::{in_parallel, probes, variable};

/// What timers start, such as the seal of a log or a checkpoint of the decisions, has happened by then.
const AFTERMATH: Duration = Duration::from_millis(280);

/// Enough for a transaction to outgrow its memory, and so to reach the store before it commits.
const LARGE: usize = 10_000;

/// The keys and the padding of each. The even keys are on the first node.
type Transactions = &'static [(&'static [i64], usize)];

struct Sweep {
    victim: usize,
    technique: Technique,
    segment_bytes: u64,
    transactions: Transactions,
}

impl Sweep {
    fn settings(&self) -> Settings {
        let Self { technique, segment_bytes, .. } = *self;
        let engine = EngineOptions { technique, segment_bytes, memory_bytes: 64 << 10, ..Default::default() };
        let nodes = vec!["node1".to_owned(), "node2".to_owned()];
        Settings {
            mix: Mix { nodes, keys: 4, padding_max: 0, pause_max: Duration::ZERO, uses_idempotency_keys: false },
            clients: 0,
            is_shared: false,
            coordinator: Default::default(),
            retention: Retention { count: 1, segment_bytes, ..Default::default() },
            nodes: vec![unanim_resource_manager::Options { engine, ..Default::default() }],
            network_latency_max: 0,
            disk_latency_max: 0,
            skew_max: Duration::ZERO,
        }
    }

    /// Cuts the power after so many operations. Returns false if the aftermath of `is_over` passes first.
    fn cut(&self, cluster: &mut Cluster, after: u64, mut is_over: impl FnMut(&Cluster) -> bool) -> bool {
        let mut end = None;
        cluster.machines[self.victim].disk.plan(after, Fault::Crash);
        while end.is_none_or(|end| cluster.now < end) {
            if let Some(exit) = cluster.step().pop() {
                exit.check();
                cluster.cut_power(self.victim);
                return true;
            }
            end = end.or(is_over(cluster).then_some(cluster.now + AFTERMATH));
        }
        cluster.machines[self.victim].disk.cancel_plan();
        false
    }

    /// Returns how many of the two cuts have struck.
    fn run(&self, [first, second]: [u64; 2]) -> usize {
        // What a cut loses is drawn anew for each.
        let mut cluster = Cluster::new(Rng::with_seed(variable("SEED").unwrap_or(0) + first), self.settings());
        cluster.run_for(Duration::from_millis(10));
        let (workload, transactions, victim) = (cluster.workload.clone(), self.transactions, self.victim);
        let segments = |cluster: &Cluster| {
            Vec::from_iter(cluster.machines[victim].disk.names().into_iter().filter(|it| it.starts_with("wal/")))
        };
        let segments_before = segments(&cluster);
        let result = cluster.spawn_client(async move |client| {
            for &(keys, padding) in transactions {
                workload.append_to(&client, keys, padding).await?;
                if victim == COORDINATOR {
                    // It takes checkpoints by itself, and each lets the outcomes before the last one expire.
                    tokio::time::sleep(AFTERMATH).await;
                }
            }
            client.on("node1").execute("CHECKPOINT", ()).await
        });
        if !self.cut(&mut cluster, first, |_| result.lock().is_some()) {
            result.lock().take().unwrap().unwrap();
            let segments = segments(&cluster);
            assert!(segments.first() > segments_before.first(), "no checkpoint has let a segment go");
            assert!(segments.last() > segments_before.last(), "no segment was started");
            return 0;
        }
        cluster.start(victim);
        let has_struck_again = self.cut(&mut cluster, second, |cluster| cluster.is_listening(victim));
        cluster.kill(CLIENTS);
        cluster.start_servers();
        await_settled(&mut cluster);
        audit(&mut cluster);
        1 + usize::from(has_struck_again)
    }

    fn run_all(&self) {
        let past_the_end = AtomicU64::new(u64::MAX);
        let sweep_recovery = |first| {
            for second in 0.. {
                probes::note(&format!("cuts after {first} and {second} operations"));
                match self.run([first, second]) {
                    0 => {
                        past_the_end.fetch_min(first, Relaxed);
                        return;
                    }
                    1 => return probes::count("first cuts"),
                    _ => probes::count("second cuts"),
                }
            }
        };
        let is_left = |first| first < past_the_end.load(Relaxed);
        let counts = in_parallel(is_left, |first| probes::observe(|| sweep_recovery(first)));
        let counts = counts.unwrap_or_else(|(first, failure)| panic!("with a cut after {first} operations, {failure}"));
        println!("{} first cuts, and {} second", counts["first cuts"], counts["second cuts"]);
    }
}

#[test]
fn the_coordinator() {
    let transactions: Transactions = &[(&[0, 1], 0), (&[0], 0), (&[1, 2], 0)];
    Sweep { victim: COORDINATOR, technique: Technique::Combined, segment_bytes: 300, transactions }.run_all();
}

#[test]
fn a_node_that_redoes() {
    let transactions: Transactions = &[(&[0, 1], 0), (&[0], 0)];
    Sweep { victim: FIRST_NODE, technique: Technique::Deferred, segment_bytes: 600, transactions }.run_all();
}

#[test]
fn a_node_that_undoes() {
    let transactions: Transactions = &[(&[0, 1], LARGE)];
    Sweep { victim: FIRST_NODE, technique: Technique::Combined, segment_bytes: 4 << 10, transactions }.run_all();
}
