//! The new-order and payment transactions of TPC-C, over four warehouses on two nodes. An order may take stock from
//! the other node, and a customer may pay there. Afterwards it checks the specification's consistency conditions.
//!
//! Start `unanim up`, then `cargo run --release --example tpcc [ADDRESS [TRANSACTIONS [CUSTOMERS]]]`. It replaces the
//! TPC-C tables on `node1` and `node2`. The specification has 3,000 customers to a district, and the default is 300.
//! It is an example, and no TPC-C result: it has two of the five transactions, and no think times.

mod consistency;
mod load;
mod transactions;

use std::process::ExitCode;

use unanim_client::{Client, Protocol, Result};

use crate::transactions::{NewOrder, Payment};

const NODES: [&str; 2] = ["node1", "node2"];
const WAREHOUSES: i32 = 4;
const DISTRICTS: i32 = 10;
const TERMINALS: i32 = 8;

fn node_of(warehouse: i32) -> &'static str {
    NODES[warehouse as usize % NODES.len()]
}

#[derive(Clone, Copy)]
struct Scale {
    /// In each district, which starts with as many orders.
    customers: i32,
}

impl Scale {
    fn items(self) -> i32 {
        self.customers * 100 / 3
    }

    fn names(self) -> i32 {
        self.customers / 3
    }

    /// The orders that start as delivered.
    fn delivered(self) -> i32 {
        self.customers * 7 / 10
    }
}

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let args: Vec<_> = std::env::args().collect();
    let number = |at: usize, default| args.get(at).map_or(Some(default), |it| it.parse().ok());
    let (Some(count @ 0..), Some(customers @ 3..=3_000)) = (number(2, 2_000), number(3, 300)) else {
        eprintln!("usage: tpcc [ADDRESS [TRANSACTIONS [CUSTOMERS, from 3 to 3000]]]");
        return Ok(ExitCode::from(2));
    };
    let (client, scale) =
        (Client::connect(args.get(1).map_or("127.0.0.1:7400", String::as_str)).await?, Scale { customers });
    load::load(&client, scale).await?;
    println!("loaded {WAREHOUSES} warehouses, with {customers} customers to a district");

    let terminal =
        |number| tokio::spawn(run_terminal(client.clone(), scale, number % WAREHOUSES + 1, count / TERMINALS));
    let mut endings = Vec::new();
    for terminal in (0..TERMINALS).map(terminal).collect::<Vec<_>>() {
        endings.extend(terminal.await.expect("a terminal does not panic")?);
    }
    let count = |wanted| endings.iter().filter(|&&it| it == wanted).count();
    let (alone, across, refused) = (count(Some(Protocol::OnePhase)), count(Some(Protocol::TwoPhase)), count(None));
    println!("{alone} committed on one node, {across} across both, and {refused} rolled back for an unknown item");
    Ok(if consistency::check(&client, scale).await? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns how each transaction committed, if it did.
async fn run_terminal(client: Client, scale: Scale, home: i32, count: i32) -> Result<Vec<Option<Protocol>>> {
    let mut endings = Vec::new();
    for _ in 0..count {
        let (is_order, order, payment) =
            (fastrand::bool(), NewOrder::random(scale, home), Payment::random(scale, home));
        endings.push(loop {
            let tx = client.begin().await?;
            let ending = match if is_order { order.run(&tx).await } else { payment.run(&tx).await.map(|()| true) } {
                Ok(true) => tx.commit().await.map(Some),
                Ok(false) => tx.rollback().await.map(|()| None),
                Err(error) => tx.rollback().await.and(Err(error)),
            };
            if !ending.as_ref().is_err_and(|error| error.is_retryable()) {
                break ending?;
            }
        });
    }
    Ok(endings)
}
