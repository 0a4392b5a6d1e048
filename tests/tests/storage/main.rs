//! The log, the engine and single rules of a cluster, on the simulated disk. `SEEDS=N` tries more seeds, and `SEED=N` one.

mod backups;
mod batches;
mod concurrency;
mod deadlocks;
mod decisions;
mod engine;
mod model;
mod outcomes;
mod serial;
mod snapshots;
mod wal;

use fastrand::Rng;

/// Accounts 1 to 4, which hold 100 each.
const ACCOUNTS: [&str; 2] = [
    "CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT NOT NULL)",
    "INSERT INTO acct VALUES (1, 100), (2, 100), (3, 100), (4, 100)",
];
const READ: &str = "SELECT bal FROM acct WHERE id = 1";
const ADD: &str = "UPDATE acct SET bal = bal + 1 WHERE id = 1";

/// Runs a test once for each seed, each time on a fresh runtime whose clock moves only when all tasks wait.
fn for_seeds(count: u64, mut test: impl AsyncFnMut(Rng)) {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    for seed in variable("SEED").map_or(0..variable("SEEDS").unwrap_or(count), |seed| seed..seed + 1) {
        println!("SEED={seed}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(test(Rng::with_seed(seed)));
    }
}
