//! The manual's examples in Rust, and the README's with two databases. `tests/python/test_docs.py` runs the others.

use std::path::Path;

use serde_json::json;
use unanim_client::{Client, ConnectOptions, Error, Once, Transaction};
use unanim_tests::{Bed, Database, Kind, runtime};

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn each_example_in_rust_is_in_this_file() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let bare = |code: &str| code.split_whitespace().collect::<String>();
    let (here, mut count) = (bare(include_str!("manual.rs")), 0);
    let pages = root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    for page in pages.chain([root.join("README.md")]).filter(|path| path.extension().is_some_and(|it| it == "md")) {
        for block in blocks(&std::fs::read_to_string(&page).unwrap(), "rust") {
            // The address is the test's own.
            let block = block.replace("\"http://127.0.0.1:7400\"", "address");
            assert!(here.contains(&bare(&block)), "{}: {block}", page.display());
            count += 1;
        }
    }
    assert!(count > 0);
}

#[rustfmt::skip]
async fn readme(address: &str) -> Result<Client, Error> {
    let client = Client::connect(address).await?;
    client.transact(async |tx| {
        tx.on("node1").execute("UPDATE accounts SET balance = balance - $1 WHERE id = $2", (10, 1)).await?;
        tx.on("node2").execute("UPDATE accounts SET balance = balance + $1 WHERE id = $2", (10, 7)).await?;
        Ok(())
    }).await?;
    Ok(client)
}

async fn pay(tx: &Transaction) -> Result<u64, Error> {
    tx.on("node1").execute("UPDATE accounts SET balance = balance - 1", ()).await
}

#[rustfmt::skip]
async fn once(client: &Client) -> Result<(), Error> {
    match client.transact_once("payment 7f3a", async |tx| pay(tx).await).await? {
        Once::Ran(receipt) => println!("paid: {receipt}"),
        Once::Repeated(id) => println!("transaction {id} had paid already"),
        _ => {}
    }
    Ok(())
}

#[rustfmt::skip]
async fn batch(client: &Client) -> Result<(), Error> {
    client.batch()
        .expect_rows(1, "east", "UPDATE items SET stock = $1, version = version + 1 WHERE id = $2 AND version = $3", (4, 1, 7))
        .execute("west", "INSERT INTO orders VALUES ($1, $2)", (31, 1))
        .commit().await?;
    Ok(())
}

#[rustfmt::skip]
async fn enlist(client: &Client, pool: &sqlx::PgPool) -> Result<(), Error> {
    client.transact(async |tx| {
        let mut orders = tx.enlist("orders", pool.acquire().await?).await?;
        sqlx::query("INSERT INTO orders VALUES (31, 'chair')").execute(&mut **orders).await?;
        tx.on("stock").execute("UPDATE items SET count = count - 1 WHERE name = $1", ("chair",)).await?;
        Ok(())
    }).await?;
    Ok(())
}

#[expect(dead_code, reason = "it is only compiled, since it names a host that is not ours")]
#[rustfmt::skip]
async fn secured() -> Result<Client, Box<dyn std::error::Error>> {
    let options = ConnectOptions::default().token(std::env::var("UNANIM_TOKEN")?).tls_ca(std::fs::read("ca.pem")?);
    let client = Client::connect_with("https://db.example.com:7400", &options).await?;
    Ok(client)
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB"]
fn the_examples_do_what_they_say() {
    let (bed, orders, stock) =
        (Bed::default(), Database::start(Kind::Postgres, &[]), Database::start(Kind::Mariadb, &[]));
    let (east, west) = (bed.node("east", &[]), bed.node("west", &[]));
    let resources = [
        format!("--resource=orders={}", orders.url()),
        format!("--resource=stock={}", stock.url()),
        format!("--resource=east=unanim://{}", east.address),
        format!("--resource=west=unanim://{}", west.address),
    ];
    let server = bed.server("up", "up", &resources.each_ref().map(String::as_str)).started();
    let mut shell = server.shell();
    for statement in blocks(include_str!("../../../README.md"), "sql").concat().split_terminator(";\n") {
        shell.run(statement.trim());
    }
    assert_eq!([orders.run("SELECT item FROM orders"), stock.run("SELECT count FROM items")], ["chair", "0"]);

    for statement in [
        "@orders DELETE FROM orders",
        "@stock UPDATE items SET count = 5",
        "@east CREATE TABLE items AS SELECT 1 AS id, 5 AS stock, 7 AS version",
        "@west CREATE TABLE orders (id INT, item INT)",
    ] {
        shell.run(statement);
    }
    runtime().block_on(async {
        let client = readme(&server.address).await.unwrap();
        once(&client).await.unwrap();
        once(&client).await.unwrap();
        batch(&client).await.unwrap();
        enlist(&client, &sqlx::PgPool::connect(&orders.url()).await.unwrap()).await.unwrap();
    });
    for (query, rows) in [
        ("@node1 SELECT balance FROM accounts", json!([[79]])),
        ("@node2 SELECT balance FROM accounts", json!([[120]])),
        ("@east SELECT stock, version FROM items", json!([[4, 8]])),
        ("@west SELECT * FROM orders", json!([[31, 1]])),
        ("@orders SELECT * FROM orders", json!([[31, "chair"]])),
        ("@stock SELECT count FROM items", json!([[4]])),
    ] {
        assert_eq!(shell.rows(query), rows, "{query}");
    }
}
