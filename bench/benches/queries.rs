//! How lookups and joins scale with a table's size, and what a bound statement saves. One caller, straight to a node.

use std::time::{Duration, Instant};

use unanim_proto::{Value, v1};
use unanim_rpc::{GrpcConnector, Link, NodeApi};
use unanim_tests::{Bed, Server};

const SMALL: i64 = 100_000;
const LARGE: i64 = 10_000_000;
const ROUNDS: usize = 5;

struct Node(Link<NodeApi>);

impl Node {
    async fn run(&self, sql: &str, parameters: &[i64]) -> Vec<v1::Row> {
        let parameters = parameters.iter().map(|&it| Value::from(it).into()).collect();
        let statement = Some(v1::Statement { sql: sql.to_owned(), parameters, ..Default::default() });
        self.0.call(v1::AutocommitRequest { statement, ..Default::default() }).await.unwrap().result.unwrap().rows
    }

    /// It leaves no row in memory, so that a small table is read through the cache as a large one is.
    async fn restart(&self, server: &mut Server, memory: &str) {
        self.run("CHECKPOINT", &[]).await;
        let closed = self.0.connection().await.unwrap().closed();
        server.command.truncate(6);
        server.command.extend(["--memory", memory].map(String::from));
        server.restart();
        closed.await;
    }

    /// `code` takes each value below `rows` once, in another order than `id`.
    async fn load(&self, table: &str, rows: i64, constraint: &str) {
        self.run(&format!("CREATE TABLE {table} (id BIGINT PRIMARY KEY, code BIGINT {constraint}, note TEXT)"), &[])
            .await;
        let insert = format!("INSERT INTO {table} SELECT n, n * 7 % $3, 'row ' || n FROM generate_series($1, $2) n");
        for first in (0..rows).step_by(50_000) {
            self.run(&insert, &[first, first + 49_999, rows]).await;
        }
    }

    /// The mean time of a statement that finds one row. `?` is a random number below `rows`.
    async fn time(&self, sql: &str, rows: i64, count: u32, is_bound: bool) -> Duration {
        let began = Instant::now();
        for _ in 0..count {
            let number = fastrand::i64(0..rows);
            let found = if is_bound {
                self.run(sql, &[number]).await
            } else {
                self.run(&sql.replace('?', &number.to_string()), &[]).await
            };
            assert_eq!(found.len(), 1);
        }
        began.elapsed() / count
    }
}

/// Takes turns, so that a noisy machine slows both alike, and prints the medians.
async fn compare(what: &str, measure: impl AsyncFn(bool) -> Duration) {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        times[0].push(measure(false).await);
        times[1].push(measure(true).await);
    }
    let [first, second] = times.map(|mut times| *times.select_nth_unstable(ROUNDS / 2).1);
    println!("{what:<56} {first:>9.1?} {second:>9.1?} {:>6.2}x", second.as_secs_f64() / first.as_secs_f64());
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let bed = Bed::default();
    let mut server = bed.node("node", &[]);
    let node = Node(Link::new(GrpcConnector::new(&server.address).unwrap()));
    for (table, rows) in [("a1", SMALL), ("b1", SMALL), ("a10", 10 * SMALL), ("b10", 10 * SMALL)] {
        node.load(table, rows, "").await;
    }
    node.restart(&mut server, "256MiB").await;
    node.run("ANALYZE", &[]).await;
    let join = async |is_large| {
        let (suffix, rows) = if is_large { (10, 10 * SMALL) } else { (1, SMALL) };
        let sql = format!(
            "SELECT 1 FROM a{suffix} a JOIN b{suffix} b ON a.code = b.code HAVING count(a.note || b.note) = {rows}"
        );
        node.time(&sql, 1, 1, false).await
    };
    compare("equi-join, 100,000 and 1,000,000 rows a side", &join).await;
    node.restart(&mut server, "8GiB").await;
    node.run("ANALYZE", &[]).await;
    compare("the same, with room for both", &join).await;
    node.restart(&mut server, "256MiB").await;

    let began = Instant::now();
    node.load("small", SMALL, "UNIQUE").await;
    node.load("large", LARGE, "UNIQUE").await;
    println!("loaded in {:.0?}, with a peak of {:.0} MB", began.elapsed(), server.memory("VmHWM"));
    node.restart(&mut server, "8GiB").await;
    node.run("ANALYZE small, large", &[]).await;
    for table in ["small", "large"] {
        for first in (0..LARGE).step_by(50_000) {
            node.run(&format!("SELECT count(*) FROM {table} WHERE code BETWEEN $1 AND $2"), &[first, first + 49_999])
                .await;
        }
    }

    for (what, column) in [("key", "id"), ("index", "code")] {
        let lookup = async |is_large| {
            let (table, rows) = if is_large { ("large", LARGE) } else { ("small", SMALL) };
            node.time(&format!("SELECT note FROM {table} WHERE {column} = ?"), rows, 10_000, true).await
        };
        compare(&format!("lookup by {what}, 100,000 and 10,000,000 rows"), lookup).await;
    }
    for (what, sql) in [
        ("lookup", "SELECT note FROM small WHERE id = ?"),
        (
            "join of three",
            "SELECT c.note FROM small a, small b, small c WHERE a.id = ? AND b.code = a.id AND c.id = b.code",
        ),
    ] {
        compare(&format!("{what}, bound and literal"), async |is_literal: bool| {
            node.time(sql, SMALL, 5_000, !is_literal).await
        })
        .await;
    }
}
