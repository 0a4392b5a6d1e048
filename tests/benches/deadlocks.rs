//! How long a deadlock across two nodes lasts: from sending the statement that closes the cycle, until the victim has
//! its error and the survivor its lock. Each server is a process of its own.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use unanim_client::{Client, SqlState};
use unanim_tests::{Bed, binary};

const ROUNDS: usize = 500;
const ADD: &str = "UPDATE t SET n = n + 1 WHERE id = 1";

async fn deadlock(client: &Client) -> Duration {
    let (older, younger) = (client.begin().await.unwrap(), client.begin().await.unwrap());
    older.on("east").execute(ADD, ()).await.unwrap();
    younger.on("west").execute(ADD, ()).await.unwrap();
    let close = async {
        // At any point of whatever rhythm the detection has.
        tokio::time::sleep(Duration::from_millis(fastrand::u64(2..30))).await;
        (Instant::now(), older.on("west").execute(ADD, ()).await)
    };
    let (lost, (closed, won)) = tokio::join!(younger.on("east").execute(ADD, ()), close);
    let lasted = closed.elapsed();
    assert_eq!((lost.unwrap_err().sqlstate(), won), (SqlState::DEADLOCK, Ok(1)));
    older.commit().await.unwrap();
    lasted
}

#[tokio::main]
async fn main() {
    for (policy, is_loaded) in [("detect", false), ("detect", true), ("wound-wait", false), ("wound-wait", true)] {
        let bed = Bed::default();
        let cluster = bed.cluster(&["--deadlock", policy, "--lock-timeout", "1h"], &[]);
        let client = Client::connect(&cluster.coordinator.address).await.unwrap();
        for node in ["east", "west"].map(|name| client.on(name)) {
            node.execute("CREATE TABLE t (id INT PRIMARY KEY, n BIGINT)", ()).await.unwrap();
            node.execute("INSERT INTO t VALUES (1, 0)", ()).await.unwrap();
        }
        let flags =
            format!("bench --addr {} --from east --to west --accounts 1000 --seconds 600", cluster.coordinator.address);
        let load =
            is_loaded.then(|| Command::new(binary()).args(flags.split(' ')).stderr(Stdio::null()).spawn().unwrap());
        tokio::time::sleep(Duration::from_secs(1)).await;

        let mut times = Vec::new();
        for _ in 0..ROUNDS {
            times.push(deadlock(&client).await);
        }
        if let Some(mut load) = load {
            assert!(load.try_wait().unwrap().is_none(), "the load ended early");
            load.kill().and_then(|()| load.wait()).unwrap();
        }
        times.sort();
        let [p50, p99, max] = [ROUNDS / 2, ROUNDS * 99 / 100, ROUNDS - 1].map(|index| times[index]);
        let beside = if is_loaded { "beside 64 clients" } else { "idle" };
        println!("{policy}, {beside}: p50 {p50:.1?}, p99 {p99:.1?}, longest {max:.1?}");
    }
}
