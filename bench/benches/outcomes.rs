//! What a coordinator's outcomes cost as they pile up to their limit, and go on expiring. The transactions are
//! empty, since that makes outcomes fastest.

use std::time::Instant;

use tokio::task::JoinSet;
use unanim_client::Client;
use unanim_tests::Bed;

const CLIENTS: u32 = 250;

#[tokio::main]
async fn main() {
    run("1000000", 10).await;
    run("10000000", 12).await;
}

async fn run(outcome_count: &str, millions: u32) {
    println!("--outcome-count {outcome_count}");
    let bed = Bed::default();
    let mut cluster = bed.cluster(&[], &["--outcome-count", outcome_count]);
    let client = Client::connect(&cluster.coordinator.address).await.unwrap();
    let (began, mut firsts) = (Instant::now(), Vec::new());
    for millions in 1..=millions {
        firsts.push(client.batch().commit().await.unwrap().id);
        let commit = |client: Client| async move {
            for _ in 0..1_000_000 / CLIENTS {
                client.batch().commit().await.unwrap();
            }
        };
        (0..CLIENTS).map(|_| commit(client.clone())).collect::<JoinSet<_>>().join_all().await;
        let (memory, log) = (cluster.coordinator.memory("VmRSS"), cluster.coordinator.log_size());
        println!("{millions:>2} million after {:>4.0?}: memory {memory:.0} MB, log {log:.0} MB", began.elapsed());
        assert!(memory < 2_000.0, "stopping before the machine runs out of memory");
    }

    let killed = Instant::now();
    cluster.coordinator.restart();
    println!("restart after kill -9: {:.2?}, peak {:.0} MB", killed.elapsed(), cluster.coordinator.memory("VmHWM"));
    let client = Client::connect(&cluster.coordinator.address).await.unwrap();
    for (millions, id) in firsts.iter().enumerate() {
        let (asked, outcome) = (Instant::now(), client.outcome(id).await.unwrap());
        println!("the first after {millions:>2} million is {outcome}, in {:.1?}", asked.elapsed());
    }
}
