//! The real coordinator, nodes, engine, log and client on a simulated clock, network and disk. One seed gives one run.
//!
//! `SEEDS=N` runs more seeds and `SEED=N` one, which `TRACE=1` shows event by event.

mod audit;
mod cluster;
mod etcd;
mod faults;
mod machine;
mod network;
mod port;
mod probes;
mod settings;
mod sweep;
mod votes;

use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use parking_lot::Mutex;

use crate::cluster::Cluster;
use crate::probes::{Counts, Trace};
use crate::settings::Settings;

const SEEDS: u64 = 60;

/// A simulation that reaches none of these has gone soft.
const RARE_PATHS: [&str; 17] = [
    "check: a flipped bit was refused",
    "check: a prepared lock outlived its process",
    "check: a recovery was cut short by its disk",
    "fault: a node was away while outcomes expired",
    "fault: failed sync",
    "fault: full disk",
    "path: a ping timed out",
    "path: a vote rode with a statement",
    "path: breaking a deadlock",
    "path: cut a torn tail off the log",
    "path: finished a commit from before the restart",
    "path: recovered (prepared)",
    "path: recovered (undone)",
    "path: resolved a branch in doubt (Commit)",
    "path: resolved a branch in doubt (RollBack)",
    "path: rolling back a transaction that timed out",
    "transactions: unknown to their client",
];

const SHARED_SEEDS: u64 = 24;

const RARE_SHARED_PATHS: [&str; 8] = [
    "fault: a coordinator was lost for good",
    "path: a lease ran out",
    "path: a run was fenced",
    "path: a write whose answer was lost had landed",
    "path: cannot renew the lease; refusing transactions",
    "path: resolved a branch in doubt (RollBack)",
    "path: took over the decisions of a run that has ended",
    "transactions: unknown to their client",
];

fn simulate(seed: u64, is_shared: bool) -> Result<Trace, String> {
    probes::observe(|| {
        let mut rng = Rng::with_seed(seed);
        let settings = Settings::draw(&mut rng, is_shared);
        probes::note(&format!("{settings:?}"));
        let mut cluster = Cluster::new(rng, settings);
        faults::rage(&mut cluster);
        audit::heal(&mut cluster);
        audit::audit(&mut cluster);
        if !is_shared {
            audit::damage_a_log(&mut cluster);
        }
        audit::count_transactions(&cluster);
    })
}

/// Shares the numbers from zero out among the cores, while `is_left` holds. Returns the sum of the counts, or the first failure.
fn in_parallel(
    is_left: impl Fn(u64) -> bool + Sync,
    run: impl Fn(u64) -> Result<Trace, String> + Sync,
) -> Result<Counts, (u64, String)> {
    let (next, total) = (AtomicU64::new(0), Mutex::new(Ok(Counts::new())));
    let work = || {
        for number in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&it| is_left(it)) {
            match (run(number), &mut *total.lock()) {
                (Ok(trace), Ok(total)) => {
                    trace.counts.into_iter().for_each(|(name, n)| *total.entry(name).or_default() += n)
                }
                (Err(failure), total @ Ok(_)) => return *total = Err((number, failure)),
                _ => return,
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            std::thread::Builder::new().stack_size(16 << 20).spawn_scoped(scope, work).unwrap();
        }
    });
    total.into_inner()
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

fn run_seeds(test: &str, is_shared: bool, seeds: u64, rare_paths: &[&str]) {
    let (first, count) = variable("SEED").map_or((0, variable("SEEDS").unwrap_or(seeds)), |seed| (seed, 1));
    let counts = in_parallel(|number| number < count, |number| simulate(first + number, is_shared));
    let counts = counts.unwrap_or_else(|(number, failure)| {
        let replay = format!("SEED={} TRACE=1 cargo test --test simulation {test} -- --nocapture", first + number);
        panic!("{failure}\n\nReplay it with: {replay}")
    });
    counts.iter().for_each(|(name, count)| println!("{count:>10}  {name}"));
    let missed: Vec<_> = rare_paths.iter().filter(|&&path| !counts.contains_key(path)).collect();
    assert!(count < seeds || missed.is_empty(), "never reached: {missed:?}");
}

#[test]
fn the_promises_hold() {
    run_seeds("promises", false, SEEDS, &RARE_PATHS);
}

#[test]
fn they_hold_through_takeovers() {
    run_seeds("takeovers", true, SHARED_SEEDS, &RARE_SHARED_PATHS);
}

#[test]
fn one_seed_gives_one_run() {
    let mut digests = Vec::new();
    for seed in 0..variable("SEEDS").unwrap_or(8) {
        let run = move || simulate(seed, seed % 4 == 3).unwrap();
        let trace = run();
        assert_eq!(std::thread::spawn(run).join().unwrap(), trace, "seed {seed}");
        assert!(!digests.contains(&trace.digest), "the digest does not tell runs apart");
        digests.push(trace.digest);
    }
}
