//! The log, the engine and a whole cluster on the simulated disk. `SEEDS=N` tries more seeds, and `SEED=N` one.

mod cluster;
mod concurrency;
mod decisions;
mod engine;
mod model;
mod wal;

use fastrand::Rng;

/// Runs a test once for each seed, each time on a fresh runtime whose clock moves only when all tasks wait.
fn for_seeds(count: u64, mut test: impl AsyncFnMut(Rng)) {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    for seed in variable("SEED").map_or(0..variable("SEEDS").unwrap_or(count), |seed| seed..seed + 1) {
        println!("SEED={seed}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(test(Rng::with_seed(seed)));
    }
}
