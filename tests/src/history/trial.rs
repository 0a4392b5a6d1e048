//! The workload against real servers, for a test that breaks them meanwhile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::task::JoinSet;
use unanim_client::{Client, Outcome};
use unanim_proto::v1;
use unanim_rpc::{CoordinatorApi, Links};

use super::{IN_DOUBT_FOR, Mix, Workload};
use crate::{PATIENCE, promise, runtime, within};

const CLIENTS: usize = 6;

/// After this many appends on each node, every client is back at work.
const FULL_SWING: usize = 30;

pub struct Trial {
    workload: Arc<Workload>,
    client: Client,
    operator: Links<CoordinatorApi>,
    running: JoinSet<()>,
}

impl Trial {
    /// Returns once transactions commit on every node.
    pub fn start(coordinator: &str, nodes: &[&str]) -> Self {
        let (nodes, pause_max) = (nodes.iter().map(|&name| name.to_owned()).collect(), Duration::from_millis(10));
        let mix = Mix { nodes, keys: 60, padding_max: 2_000, pause_max, uses_idempotency_keys: true };
        let (workload, mut running) = (Arc::new(Workload::new(mix)), JoinSet::new());
        let client = runtime().block_on(Client::connect(coordinator)).unwrap();
        runtime().block_on(workload.create_tables(&client)).unwrap();
        for _ in 0..CLIENTS {
            let (workload, client) = (workload.clone(), client.clone());
            running.spawn_on(async move { workload.run(&client, Rng::new()).await }, runtime().handle());
        }
        let trial = Self { workload, client, operator: Links::to(coordinator, &Default::default()).unwrap(), running };
        trial.await_progress();
        trial
    }

    /// Waits until transactions that begin from now on have committed on every node.
    pub fn await_progress(&self) {
        let begun = self.workload.begun();
        within(PATIENCE, "commits on every node", || {
            (self.workload.least_appends_since(begun) >= FULL_SWING).then_some(())
        });
    }

    /// For a cluster that has just become whole again. What was in doubt must be resolved in time.
    pub fn await_resolution(&self) {
        self.await_resolution_within(IN_DOUBT_FOR);
    }

    pub fn await_resolution_within(&self, limit: Duration) {
        let healed = Instant::now();
        loop {
            let asked_after = healed.elapsed();
            let listing = runtime().block_on(self.operator.call(v1::ListRequest {}));
            let is_left_over = |it: &v1::TransactionStatus| {
                it.state() != v1::TransactionState::Active && Duration::from_millis(it.age_ms) > healed.elapsed()
            };
            if listing.as_ref().is_ok_and(|it| it.unreachable.is_empty() && !it.transactions.iter().any(is_left_over)) {
                return;
            }
            promise!(5, asked_after < limit, "{asked_after:?} after healing: {listing:?}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Stops the clients, and compares all that they were told with what the nodes hold.
    pub fn audit(self) {
        self.workload.stop();
        runtime().block_on(self.running.join_all());
        let lists = within(PATIENCE, "every lock to go", || runtime().block_on(self.workload.lists(&self.client)).ok());
        for (index, record) in self.workload.history().0.iter().enumerate().filter(|(_, it)| it.is_open()) {
            let outcome = runtime().block_on(self.workload.ask_after(&self.client, index)).unwrap();
            promise!(5, !matches!(outcome, Some(Outcome::Active | Outcome::Unknown)), "{outcome:?}: {record:?}");
        }
        let history = self.workload.history();
        history.check(&lists).unwrap_or_else(|violation| panic!("{violation}"));
        let acknowledged = history.0.iter().filter(|record| record.acknowledged.is_some()).count();
        println!("{acknowledged} of {} transactions were acknowledged", history.0.len());
    }
}
