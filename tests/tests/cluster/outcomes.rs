//! What the client makes of a lost answer, and of a repeated request.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::future::join_all;
use unanim_client::{Client, Once, Outcome, Protocol};
use unanim_tests::{Bed, Cluster, PATIENCE, Wire, within};

use crate::bank;
use crate::client::{ADD, balances, connected};

async fn wired(bed: &Bed) -> (Cluster, Wire, Client) {
    let cluster = bank(bed);
    let wire = Wire::to(&cluster.coordinator.address);
    let client = Client::connect(&wire.address).await.unwrap();
    (cluster, wire, client)
}

fn await_balance(cluster: &Cluster, balance: i64) {
    let mut east = cluster.east.shell();
    within(PATIENCE, "the commit", || (east.rows("SELECT bal FROM acct WHERE id = 1")[0][0] == balance).then_some(()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_truth_is_reported_when_a_commit_or_its_reply_is_lost() {
    for (nodes, protocol) in [(&["east"][..], Protocol::OnePhase), (&["east", "west"], Protocol::TwoPhase)] {
        let bed = Bed::default();
        let (cluster, wire, client) = wired(&bed).await;
        for arrives in [false, true] {
            let tx = client.begin().await.unwrap();
            for node in nodes {
                tx.on(node).execute(ADD, (1, 1)).await.unwrap();
            }
            if arrives {
                wire.lose_replies()
            } else {
                wire.lose_requests()
            }
            let mut commit = Box::pin(tx.commit());
            assert!(futures_util::poll!(&mut commit).is_pending());
            await_balance(&cluster, 100 + i64::from(arrives));
            wire.cut();
            let told = commit.await.map_err(|error| (error.outcome(), error.is_retryable()));
            assert_eq!(told, if arrives { Ok(protocol) } else { Err((Some(Outcome::RolledBack), true)) });
        }
        assert_eq!(balances(&cluster), [101, 99 + nodes.len() as i64]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_whose_request_or_reply_is_lost_runs_once() {
    let bed = Bed::default();
    let (cluster, wire, client) = wired(&bed).await;
    let batch = || client.batch().execute("east", ADD, (1, 1)).execute("west", ADD, (-1, 1)).commit();
    // Its answer brings the id for the next.
    batch().await.unwrap();
    for (arrives, before_the_cut) in [(false, 101), (true, 103)] {
        if arrives {
            wire.lose_replies()
        } else {
            wire.lose_requests()
        }
        let mut commit = Box::pin(batch());
        assert!(futures_util::poll!(&mut commit).is_pending());
        await_balance(&cluster, before_the_cut);
        wire.cut();
        assert_eq!(commit.await.unwrap().results.is_some(), !arrives);
    }
    assert_eq!(balances(&cluster), [103, 97]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_commits_once_among_rivals_and_across_a_restart() {
    let bed = Bed::default();
    let (mut cluster, client) = connected(&bed).await;
    let runs = AtomicU32::new(0);
    let pay = async |key: &str| {
        let paying = client.transact_once(key, async |tx| {
            runs.fetch_add(1, SeqCst);
            tx.on("east").execute(ADD, (1, 1)).await?;
            // The rivals of the first fail here, or else get as far as their commit.
            tx.on("west").execute(if key == "a" { "INSERT INTO acct VALUES (3, 0)" } else { "SELECT 1" }, ()).await?;
            Ok(tx.id().to_owned())
        });
        paying.await
    };
    for key in ["a", "b"] {
        let answers: Vec<_> = join_all((0..6).map(|_| pay(key))).await.into_iter().map(Result::unwrap).collect();
        let first = client.committed_with_key(key).await.unwrap().unwrap();
        let count = |wanted: Once<String>| answers.iter().filter(|&it| *it == wanted).count();
        assert_eq!((count(Once::Ran(first.clone())), count(Once::Repeated(first.clone()))), (1, 5), "{answers:?}");

        cluster.coordinator.restart();
        let before = runs.load(SeqCst);
        assert_eq!((pay(key).await, runs.load(SeqCst)), (Ok(Once::Repeated(first.clone())), before));
        assert_eq!(
            client.batch().execute("east", ADD, (1, 1)).commit_once(key).await,
            Ok(Once::Repeated(first.clone()))
        );
        assert_eq!(cluster.coordinator.ask(&["tx", "outcome", "--key", key]).unwrap()["transaction"], first);
    }
    assert_eq!(balances(&cluster), [102, 100]);
    for (key, sqlstate) in [(String::new(), "22023"), ("k".repeat(257), "54000")] {
        assert_eq!(client.transact_once(&key, async |_| Ok(())).await.unwrap_err().sqlstate(), sqlstate);
    }
}
