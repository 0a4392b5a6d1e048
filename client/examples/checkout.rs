//! Places an order in PostgreSQL, takes the goods from MariaDB and charges a wallet on a node, all or nothing.
//!
//! Start `unanim up --resource orders=postgres://… --resource stock=mysql://…`, then
//! `cargo run --example checkout [ADDRESS]`.

use unanim_client::{Client, Result, SqlState};

const PRICE: i64 = 30;

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "http://127.0.0.1:7400".to_owned());
    let client = Client::connect(address).await?;
    let tables = [
        ("orders", "example_orders", "id INT PRIMARY KEY, count INT"),
        ("stock", "example_stock", "item VARCHAR(20) PRIMARY KEY, count INT CHECK (count >= 0)"),
        ("node1", "example_wallets", "owner INT PRIMARY KEY, balance BIGINT CHECK (balance >= 0)"),
    ];
    for (resource, table, columns) in tables {
        client.on(resource).execute(&format!("DROP TABLE IF EXISTS {table}"), ()).await?;
        client.on(resource).execute(&format!("CREATE TABLE {table} ({columns})"), ()).await?;
    }
    client.on("stock").execute("INSERT INTO example_stock VALUES ($1, $2)", ("chair", 5)).await?;
    client.on("node1").execute("INSERT INTO example_wallets VALUES ($1, $2)", (1, 100)).await?;

    // The second finds too few chairs, and the third too little money.
    for (order, count) in [(1, 2), (2, 4), (3, 3)] {
        match check_out(&client, order, count).await {
            Ok(()) => println!("order {order} is placed"),
            Err(error) if error.sqlstate() == SqlState::CHECK_VIOLATION => println!("order {order} is not: {error}"),
            Err(error) => return Err(error),
        }
    }

    for (resource, table, _) in tables {
        for row in client.on(resource).query(&format!("SELECT * FROM {table}"), ()).await? {
            println!("{table} has {} {}", row.values()[0], row.values()[1]);
        }
    }
    Ok(())
}

async fn check_out(client: &Client, order: i32, count: i64) -> Result<()> {
    client
        .transact(async |tx| {
            tx.on("orders").execute("INSERT INTO example_orders VALUES ($1, $2)", (order, count)).await?;
            tx.on("stock")
                .execute("UPDATE example_stock SET count = count - $1 WHERE item = $2", (count, "chair"))
                .await?;
            let charge = "UPDATE example_wallets SET balance = balance - $1 WHERE owner = $2";
            tx.on("node1").execute(charge, (count * PRICE, 1)).await?;
            Ok(())
        })
        .await
}
