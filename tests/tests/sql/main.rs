//! A node's SQL, through real processes.

mod differential;
mod generate;
mod integrity;
mod plans;
mod results;
mod routines;

use unanim_client::Client;
use unanim_tests::{Bed, Server};

/// A node behind a coordinator, which calls it `db`.
struct Database {
    client: Client,
    node: Server,
    _coordinator: Server,
    _bed: Bed,
}

impl Database {
    async fn start(flags: &[&str]) -> Self {
        let bed = Bed::default();
        let node = bed.node("node", flags);
        let coordinator = bed.coordinator("coordinator", &[("db", &node.address)], &[]).started();
        let client = Client::connect(&coordinator.address).await.unwrap();
        Self { client, node, _coordinator: coordinator, _bed: bed }
    }
}
