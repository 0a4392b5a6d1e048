//! Moves money between two nodes, and shows that a refused transfer changes neither.
//!
//! Start `unanim up`, then `cargo run --example transfer [ADDRESS]`.

use unanim_client::{Client, Result, SqlState};

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "http://127.0.0.1:7400".to_owned());
    let client = Client::connect(address).await?;
    for node in ["node1", "node2"].map(|name| client.on(name)) {
        node.execute("DROP TABLE IF EXISTS example_accounts", ()).await?;
        node.execute("CREATE TABLE example_accounts (id INT PRIMARY KEY, balance BIGINT CHECK (balance >= 0))", ())
            .await?;
        node.execute("INSERT INTO example_accounts VALUES ($1, $2)", (1, 100)).await?;
    }

    for amount in [30, 500] {
        match transfer(&client, amount).await {
            Ok(()) => println!("moved {amount}"),
            Err(error) if error.sqlstate() == SqlState::CHECK_VIOLATION => println!("could not move {amount}: {error}"),
            Err(error) => return Err(error),
        }
    }

    for name in ["node1", "node2"] {
        let row = client.on(name).query_one("SELECT balance FROM example_accounts WHERE id = $1", (1,)).await?;
        println!("{name} has {}", row.get::<i64>("balance")?);
    }
    Ok(())
}

async fn transfer(client: &Client, amount: i64) -> Result<()> {
    const ADD: &str = "UPDATE example_accounts SET balance = balance + $1 WHERE id = $2";
    client
        .transact(async |tx| {
            tx.on("node2").execute(ADD, (amount, 1)).await?;
            tx.on("node1").execute(ADD, (-amount, 1)).await?;
            Ok(())
        })
        .await
}
