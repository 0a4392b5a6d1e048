//! Transfers on this build and on another, closely enough to show a few per cent. See `bench/run`.
//!
//! A machine's speed drifts by more than that within seconds. So the clusters all exist at once, and take short turns
//! while the others are frozen. A second cluster of the other build shows how much is chance.

mod common;

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use common::Load;
use rustix::process::Signal;
use unanim_tests::{Bed, Cluster, binary};

const ROUNDS: usize = 24;
const SECONDS: u32 = 12;
const TURN: Duration = Duration::from_millis(200);

fn signal(Cluster { coordinator, east, west }: &mut Cluster, signal: Signal) {
    [coordinator, east, west].into_iter().for_each(|server| server.signal(signal));
}

/// The rate of each, on fresh servers.
fn round(programs: [&Path; 3], mode: &str) -> [f64; 3] {
    let mut order = [0, 1, 2];
    fastrand::shuffle(&mut order);
    let beds = order.map(|at| Bed::with_program(programs[at]));
    let mut clusters = beds.each_ref().map(|bed| bed.cluster(&[], &[]));
    let start = |it: &Cluster| Load::start(&it.coordinator.address, &format!("--mode {mode}"), SECONDS, Stdio::piped());
    let mut loads = clusters.each_ref().map(start);
    clusters.iter_mut().for_each(|cluster| signal(cluster, Signal::STOP));
    while !loads.iter_mut().all(Load::has_ended) {
        for cluster in &mut clusters {
            signal(cluster, Signal::CONT);
            std::thread::sleep(TURN);
            signal(cluster, Signal::STOP);
        }
    }
    let mut rates = [0.0; 3];
    for (at, figures) in order.into_iter().zip(loads.map(Load::finish)) {
        assert_eq!(figures.get("failed"), 0.0);
        rates[at] = figures.get("tps");
    }
    rates
}

/// The geometric mean, and two standard errors to either side of it.
fn summary(ratios: [f64; ROUNDS]) -> String {
    let (logs, count) = (ratios.map(f64::ln), ROUNDS as f64);
    let mean = logs.iter().sum::<f64>() / count;
    let margin = 2.0 * (logs.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (count - 1.0) / count).sqrt();
    format!("{:.3} ({:.3} to {:.3})", mean.exp(), (mean - margin).exp(), (mean + margin).exp())
}

fn main() {
    let other = std::env::var_os("OTHER_BINARY").expect("OTHER_BINARY names the build to compare with");
    let other = Path::new(&other);
    println!("| Load | This build to the other | The other to itself |");
    println!("|---|---|---|");
    for mode in ["batch", "interactive"] {
        let rounds = [(); ROUNDS].map(|()| round([binary(), other, other], mode));
        let [ours, control] = [0, 1].map(|side| summary(rounds.map(|rates| rates[side] / rates[2])));
        println!("| `{mode}` | {ours} | {control} |");
    }
}
