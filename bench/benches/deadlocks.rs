//! How long a deadlock across two nodes lasts. Each server is a process of its own.

mod common;

use std::time::Duration;

use common::deadlock::{beside_load, time_deadlocks};
use unanim_client::Client;
use unanim_tests::Bed;

#[tokio::main]
async fn main() {
    for (policy, is_loaded) in [("detect", false), ("detect", true), ("wound-wait", false), ("wound-wait", true)] {
        let bed = Bed::default();
        let cluster = bed.cluster(&["--deadlock", policy, "--lock-timeout", "1h"], &[]);
        let client = Client::connect(&cluster.coordinator.address).await.unwrap();
        let load = is_loaded.then(|| format!("--addr {} --from east --to west", cluster.coordinator.address));
        let times = beside_load(load, time_deadlocks(&client, ["east", "west"], 500, Duration::from_millis(28))).await;
        println!("{policy}, {}: {times}", if is_loaded { "beside 64 clients" } else { "idle" });
    }
}
