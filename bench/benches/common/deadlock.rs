//! Times deadlocks across two resources: from sending the statement that closes the cycle, until the victim has its
//! error and the survivor its lock.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use unanim_client::{Client, SqlState};

const ADD: &str = "UPDATE t SET n = n + 1 WHERE id = 1";

async fn deadlock(client: &Client, [east, west]: [&str; 2], pause: Duration) -> Duration {
    let (older, younger) = (client.begin().await.unwrap(), client.begin().await.unwrap());
    older.on(east).execute(ADD, ()).await.unwrap();
    younger.on(west).execute(ADD, ()).await.unwrap();
    let close = async {
        tokio::time::sleep(pause).await;
        (Instant::now(), older.on(west).execute(ADD, ()).await)
    };
    let (lost, (closed, won)) = tokio::join!(younger.on(east).execute(ADD, ()), close);
    let lasted = closed.elapsed();
    assert_eq!((lost.unwrap_err().sqlstate(), won), (SqlState::DEADLOCK, Ok(1)));
    older.commit().await.unwrap();
    lasted
}

/// Each cycle closes up to `rhythm` after its first wait began, and so at any point of the detection's own rhythm.
pub async fn time_deadlocks(client: &Client, resources: [&str; 2], rounds: usize, rhythm: Duration) -> String {
    for resource in resources.map(|name| client.on(name)) {
        resource.execute("DROP TABLE IF EXISTS t", ()).await.unwrap();
        resource.execute("CREATE TABLE t (id INT PRIMARY KEY, n BIGINT)", ()).await.unwrap();
        resource.execute("INSERT INTO t VALUES (1, 0)", ()).await.unwrap();
    }
    let mut times = Vec::new();
    for _ in 0..rounds {
        times.push(deadlock(client, resources, Duration::from_millis(2) + rhythm.mul_f64(fastrand::f64())).await);
    }
    times.sort();
    let [p50, p99, max] = [rounds / 2, rounds * 99 / 100, rounds - 1].map(|index| times[index]);
    format!("p50 {p50:.1?}, p99 {p99:.1?}, longest {max:.1?}")
}

/// Runs `work` beside the transfers of `unanim bench`, if there are flags for that.
pub async fn beside_load<T>(flags: Option<String>, work: impl Future<Output = T>) -> T {
    let bench = |flags: String| {
        let mut command = Command::new(unanim_tests::binary());
        command.args(["bench", "--accounts=1000", "--seconds=600"]).args(flags.split(' ')).stderr(Stdio::null()).spawn()
    };
    let load = flags.map(bench);
    tokio::time::sleep(Duration::from_secs(1)).await;
    let result = work.await;
    if let Some(mut load) = load.map(Result::unwrap) {
        assert!(load.try_wait().unwrap().is_none(), "the load ended early");
        load.kill().and_then(|()| load.wait()).unwrap();
    }
    result
}
