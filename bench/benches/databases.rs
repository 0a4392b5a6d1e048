//! Transfers and deadlocks across PostgreSQL and MariaDB, with their default durability.

mod common;

use std::time::Duration;

use common::deadlock::{beside_load, time_deadlocks};
use unanim_client::Client;
use unanim_tests::{Bed, Database, Kind, runtime};

const PAIRS: [[&str; 2]; 2] = [["pg", "pg2"], ["pg", "my"]];

fn main() {
    let postgres = Database::postgres_for_benchmarks;
    let servers = [("pg", postgres()), ("pg2", postgres()), ("my", Database::start(Kind::Mariadb, &[]))];
    let bed = Bed::default();
    let mut coordinator = bed.server("coordinator", "coordinator", &[]);
    coordinator.command.extend(servers.iter().map(|(name, db)| format!("--resource={name}={}", db.url())));
    coordinator.start();

    for _ in 0..3 {
        for ([from, to], clients) in PAIRS.into_iter().flat_map(|pair| [(pair, "1"), (pair, "16")]) {
            let result = coordinator.ask(&["bench", "--from", from, "--to", to, "--clients", clients]).unwrap();
            println!("{from} to {to}, {clients} clients: {result}");
        }
    }
    let receipts = servers.each_ref().map(|(_, db)| db.run("SELECT count(*) FROM unanim_receipts"));
    println!("receipts just after that: {receipts:?}");

    runtime().block_on(async {
        let client = Client::connect(&coordinator.address).await.unwrap();
        for (pair @ [from, to], is_loaded) in PAIRS.into_iter().flat_map(|pair| [(pair, false), (pair, true)]) {
            let load =
                is_loaded.then(|| format!("--addr {} --from {from} --to {to} --clients 16", coordinator.address));
            let times = beside_load(load, time_deadlocks(&client, pair, 100, Duration::from_millis(200))).await;
            println!(
                "deadlock across {from} and {to}, {}: {times}",
                if is_loaded { "beside 16 clients" } else { "idle" }
            );
        }
    });
}
