//! The real coordinator and real nodes through power cuts, which unlike kill -9 reveal a missing sync.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use unanim_proto::{Outcome, v1};
use unanim_tests::sim::{COORDINATOR, Caller, Front, NODES, World};

use crate::for_seeds;

#[derive(Debug, Clone, PartialEq)]
struct Told {
    row: i64,
    writers: usize,
    transaction: String,
    outcome: Outcome,
}

/// Writes `row` on the first `writers` of two nodes, and reads on the other.
async fn write(caller: &Caller, row: i64, writers: usize) -> Option<Told> {
    let tx = caller.begin(v1::BeginRequest::default()).await.ok()?;
    let told = |outcome| Some(Told { row, writers, transaction: tx.id().to_owned(), outcome });
    let (insert, select) =
        (format!("INSERT INTO done VALUES ({row})"), format!("SELECT id FROM done WHERE id = {row}"));
    for (index, node) in NODES[..2].iter().enumerate() {
        if tx.run(node, if index < writers { &insert } else { &select }).await.is_err() {
            return told(Outcome::RolledBack);
        }
    }
    if let Err(error) = tx.commit().await {
        return told(error.outcome().unwrap());
    }
    assert_ne!(
        caller.alone(NODES[writers - 1], &select).await,
        Ok(Vec::new()),
        "an acknowledged commit is not visible"
    );
    told(Outcome::Committed)
}

async fn client(front: Front, mut rng: Rng, stop: CancellationToken) -> Vec<Told> {
    let mut told = Vec::new();
    while !stop.is_cancelled() {
        if let Some(caller) = front.caller() {
            told.extend(write(&caller, rng.i64(0..i64::MAX), rng.choice([1, 2, 2]).unwrap()).await);
        }
        sleep(Duration::from_millis(rng.u64(1..5))).await;
    }
    told
}

async fn run(mut rng: Rng) -> Vec<Told> {
    let mut world = World::new(&mut rng).with(&["CREATE TABLE done (id BIGINT PRIMARY KEY)"]).await;
    let stop = CancellationToken::new();
    let clients: JoinSet<_> = (0..4).map(|_| client(world.front.clone(), rng.fork(), stop.clone())).collect();
    for _ in 0..10 {
        sleep(Duration::from_millis(rng.u64(..120))).await;
        let mut victims = rng.choose_multiple([0, 1, COORDINATOR], world.rng.usize(1..=3));
        victims.iter().for_each(|&server| world.cut_power(server));
        rng.shuffle(&mut victims);
        for server in victims {
            sleep(Duration::from_millis(rng.u64(..30))).await;
            world.start(server).await;
        }
    }
    stop.cancel();
    let told = clients.join_all().await.concat();

    sleep(Duration::from_secs(5)).await;
    let caller = world.caller();
    let status = caller.call(v1::StatusRequest::default()).await.unwrap();
    assert!(
        status.active + status.committing == 0 && status.resources.iter().all(|it| it.reachable && it.in_doubt == 0),
        "{status:?}"
    );
    let mut stored = Vec::new();
    for node in &NODES[..2] {
        let rows = caller.alone(node, "SELECT id FROM done FOR UPDATE NOWAIT").await;
        stored.push(BTreeSet::from_iter(rows.expect("no lock is left").concat()));
    }
    for it in &told {
        let landed = stored[0].contains(&it.row);
        let truth = if landed { Outcome::Committed } else { Outcome::RolledBack };
        assert_eq!(stored[1].contains(&it.row), landed && it.writers == 2, "{it:?} is split");
        assert!([truth, Outcome::Unknown].contains(&it.outcome), "{it:?} is untrue");
        assert_eq!(caller.outcome(&it.transaction).await, truth, "{it:?}");
    }
    told
}

#[test]
fn no_transaction_is_split_lost_or_misreported() {
    let mut outcomes = BTreeMap::<_, usize>::new();
    for_seeds(30, async |rng| {
        run(rng).await.iter().for_each(|it| *outcomes.entry(it.outcome.to_string()).or_default() += 1)
    });
    println!("{outcomes:?}");
    assert_eq!(outcomes.len(), 3, "some outcome never occurred: {outcomes:?}");
}

#[test]
fn one_seed_gives_one_run() {
    let mut runs = [Vec::new(), Vec::new()];
    for history in &mut runs {
        for_seeds(2, async |rng| history.push(run(rng).await));
    }
    assert_eq!(runs[0], runs[1]);
}
