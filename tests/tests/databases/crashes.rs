//! Transfers between PostgreSQL and MariaDB, while either of them or the coordinator is killed at random.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use unanim_client::{Client, Outcome, Result, Transaction};
use unanim_tests::{Bed, Database, Kind, binary, runtime, within};

use crate::eventually;

const CLIENTS: usize = 8;
const CRASHES: usize = 20;
const ACCOUNTS: u32 = 40;

/// What a client was told of a transaction, and whether that wrote to both databases or only to this one.
struct Told {
    id: String,
    outcome: Outcome,
    only: Option<&'static str>,
}

async fn transfer(tx: &Transaction, only: Option<&str>) -> Result<()> {
    let mut order = only.map_or(["pg", "my"], |only| [only; 2]);
    fastrand::shuffle(&mut order);
    let amount = fastrand::i32(1..10);
    for (resource, amount) in order.into_iter().zip([-amount, amount]) {
        let account = fastrand::u32(..ACCOUNTS);
        tx.on(resource).execute("UPDATE acct SET bal = bal + $1 WHERE id = $2", (amount, account)).await?;
        tx.on(resource).execute("INSERT INTO journal VALUES ($1, $2)", (tx.id(), amount)).await?;
    }
    Ok(())
}

async fn work(client: Client, commits: Arc<AtomicU64>, stop: Arc<AtomicBool>) -> Vec<Told> {
    let mut told = Vec::new();
    while !stop.load(SeqCst) {
        if let Ok(tx) = client.begin().await {
            let (id, only) =
                (tx.id().to_owned(), fastrand::choice([None, None, None, None, Some("pg"), Some("my")]).unwrap());
            let outcome = match transfer(&tx, only).await {
                Ok(()) => tx.commit().await.map_or_else(|error| error.outcome().unwrap(), |_| Outcome::Committed),
                Err(_) => tx.rollback().await.map(|()| Outcome::RolledBack).unwrap(),
            };
            told.push(Told { id, outcome, only });
            if outcome == Outcome::Committed {
                commits.fetch_add(u64::from(only.is_none()), SeqCst);
                continue;
            }
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    told
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB"]
fn nothing_is_split_lost_or_misreported() {
    let (bed, mut databases) = (Bed::default(), [Kind::Postgres, Kind::Mariadb].map(|kind| Database::start(kind, &[])));
    let rows: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
    for db in &databases {
        db.run("CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT); CREATE TABLE journal (id CHAR(36), amount INT)");
        db.run(&format!("INSERT INTO acct VALUES {}", rows.join(",")));
    }
    let resources = [format!("--resource=pg={}", databases[0].url()), format!("--resource=my={}", databases[1].url())];
    let mut coordinator = bed.server("coordinator", "coordinator", &[&resources[0], &resources[1]]).started();
    let (commits, stop) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
    let connect = || runtime().block_on(Client::connect(&coordinator.address)).unwrap();
    let (auditor, clients) =
        (connect(), [(); CLIENTS].map(|()| runtime().spawn(work(connect(), commits.clone(), stop.clone()))));

    let mut victims: Vec<_> = (0..CRASHES).map(|number| number % 3).collect();
    fastrand::shuffle(&mut victims);
    for victim in victims {
        let enough = commits.load(SeqCst) + fastrand::u64(10..40);
        eventually("more commits", || commits.load(SeqCst) >= enough);
        std::thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
        databases.get_mut(victim).map_or_else(|| coordinator.restart(), Database::restart);
    }
    stop.store(true, SeqCst);
    within(Duration::from_secs(15), "every branch to be finished", || {
        let is_idle = clients.iter().all(|client| client.is_finished()) && coordinator.status()["committing"] == 0;
        (is_idle && databases.iter().all(|db| db.prepared().is_empty())).then_some(())
    });

    let told: Vec<_> = runtime().block_on(join_all(clients)).into_iter().flat_map(|told| told.unwrap()).collect();
    let journal = |db: &Database| db.run("SELECT id FROM journal").lines().map(str::to_owned).collect::<BTreeSet<_>>();
    let journals = BTreeMap::from([("pg", journal(&databases[0])), ("my", journal(&databases[1]))]);
    for Told { id, outcome, only } in &told {
        let on_record = runtime().block_on(auditor.outcome(id)).unwrap();
        assert!(matches!(on_record, Outcome::Committed | Outcome::RolledBack), "{id} is {on_record}");
        assert!([on_record, Outcome::Unknown].contains(outcome), "{id} is {on_record}, and its client heard {outcome}");
        for (&resource, journal) in &journals {
            let belongs = on_record == Outcome::Committed && only.is_none_or(|only| only == resource);
            assert_eq!(journal.contains(id), belongs, "{id} is {on_record} on {resource}");
        }
    }
    let sum = |db: &Database, sql| db.run(sql).parse::<i64>().unwrap();
    let totals = databases.each_ref().map(|db| sum(db, "SELECT sum(bal) FROM acct"));
    assert_eq!(totals, databases.each_ref().map(|db| sum(db, "SELECT sum(amount) FROM journal")));
    assert_eq!((totals[0] + totals[1], coordinator.status()["mixed"].as_u64()), (0, Some(0)));
    for db in &databases {
        db.run("SELECT * FROM acct FOR UPDATE NOWAIT");
        eventually("the receipts to go", || crate::has_no_receipts(db));
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB"]
fn the_example_commits_across_both_and_a_node() {
    let (bed, [orders, stock]) =
        (Bed::default(), [Kind::Postgres, Kind::Mariadb].map(|kind| Database::start(kind, &[])));
    let resources = [format!("--resource=orders={}", orders.url()), format!("--resource=stock={}", stock.url())];
    let up = bed.server("up", "up", &[&resources[0], &resources[1]]).started();
    let output = Command::new(binary().with_file_name("examples/checkout")).arg(&up.address).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        [orders.run("SELECT count FROM example_orders"), stock.run("SELECT count FROM example_stock")],
        ["2", "3"]
    );
    assert_eq!(up.shell().rows("@node1 SELECT balance FROM example_wallets")[0][0], 40);
}
