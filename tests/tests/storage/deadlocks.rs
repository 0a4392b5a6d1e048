//! Deadlocks across nodes. The clock is simulated, so the times here count the pauses in the code, and no work.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use unanim_proto::{Error, SqlState, v1};
use unanim_resource_manager::DeadlockPolicy;
use unanim_tests::sim::{NODES, Rows, Tx, World};

use crate::{ACCOUNTS, ADD, for_seeds};

const BROKEN_WITHIN: Duration = Duration::from_millis(100);

async fn bank(rng: &mut Rng, policy: DeadlockPolicy) -> World {
    let mut world = World::new(rng);
    (world.node_options.engine.deadlock, world.node_options.lock_timeout) = (policy, Duration::from_secs(3600));
    world.with(&ACCOUNTS).await
}

async fn add_and_commit(tx: &Tx, node: &str) -> Result<Rows, Error> {
    let rows = tx.run(node, ADD).await?;
    tx.commit().await.map(|_| rows)
}

#[test]
fn a_ring_over_three_nodes_loses_only_its_youngest_whoever_closes_it() {
    for_seeds(20, async |mut rng| {
        let mut world = bank(&mut rng, DeadlockPolicy::Detect).await;
        // A restarted node counts its waits from the start again.
        for _ in 0..3 {
            let mut ring = Vec::new();
            for node in NODES {
                ring.push(world.caller().started(&[(node, ADD)]).await);
            }
            let delays = [(); 3].map(|()| Duration::from_millis(rng.u64(..50)));
            let closed = Instant::now() + *delays.iter().max().unwrap();
            let step = async |(index, tx): (usize, &Tx)| {
                sleep(delays[index]).await;
                add_and_commit(tx, NODES[(index + 1) % 3])
                    .await
                    .err()
                    .map(|error| (error.sqlstate(), closed.elapsed() < BROKEN_WITHIN))
            };
            assert_eq!(
                join_all(ring.iter().enumerate().map(step)).await,
                [None, None, Some((SqlState::DEADLOCK, true))]
            );
            world.restart(rng.usize(..3)).await;
            sleep(Duration::from_secs(1)).await;
        }
    });
}

#[test]
fn a_retry_keeps_the_age_of_its_first_attempt() {
    for_seeds(4, async |mut rng| {
        let world = bank(&mut rng, DeadlockPolicy::Detect).await;
        let retry_of = world.caller().started(&[]).await.id().to_owned();
        let newcomer = world.caller().started(&[("west", ADD)]).await;
        let retry = world.caller().begin(v1::BeginRequest { retry_of, ..Default::default() }).await.unwrap();
        retry.run("east", ADD).await.unwrap();
        let (won, lost) = tokio::join!(add_and_commit(&retry, "west"), add_and_commit(&newcomer, "east"));
        assert_eq!((won.unwrap(), lost.unwrap_err().sqlstate()), (vec![vec![1]], SqlState::DEADLOCK));
    });
}

#[test]
fn a_cycle_through_a_local_transaction_counts() {
    for_seeds(4, async |mut rng| {
        let world = bank(&mut rng, DeadlockPolicy::Detect).await;
        let first = world.caller().started(&[("east", ADD)]).await;
        let second = world.caller().started(&[("west", ADD)]).await;
        sleep(Duration::from_millis(10)).await;
        let session = world.sockets[0].direct();
        let local = async |sql: &str| {
            let statement = Some(v1::Statement { sql: sql.to_owned(), ..Default::default() });
            session.call(v1::SessionRequest { statement }).await.unwrap().error.map(|error| error.sqlstate)
        };
        let add_to_2 = "UPDATE acct SET bal = bal + 1 WHERE id = 2";
        assert_eq!((local("BEGIN").await, local(add_to_2).await), (None, None));
        let second = async { second.run("east", add_to_2).await.and(second.commit().await) };
        let (lost, second, first) = tokio::join!(local(ADD), second, add_and_commit(&first, "west"));
        assert_eq!((lost.as_deref(), second.err(), first.err()), (Some("40P01"), None, None));
    });
}

#[test]
fn a_wound_frees_the_other_branches_of_an_idle_victim() {
    for_seeds(4, async |mut rng| {
        let world = bank(&mut rng, DeadlockPolicy::WoundWait).await;
        let old = world.caller().started(&[]).await;
        let victim = world.caller().started(&[("east", ADD), ("west", ADD)]).await;
        old.run("east", ADD).await.unwrap();
        // Being younger still, this one only waits.
        timeout(BROKEN_WITHIN, world.caller().started(&[("west", ADD)])).await.unwrap();
        assert_eq!(victim.run("north", ADD).await.unwrap_err().sqlstate(), SqlState::DEADLOCK);
    });
}

#[test]
fn a_long_wait_is_no_deadlock_and_watching_it_costs_nothing() {
    for_seeds(1, async |mut rng| {
        let world = bank(&mut rng, DeadlockPolicy::Detect).await;
        let frames_in = async |seconds| {
            sleep(Duration::from_secs(1)).await;
            let before = world.sockets[0].frames();
            sleep(Duration::from_secs(seconds)).await;
            world.sockets[0].frames() - before
        };
        // Recovery's scan comes every two seconds.
        assert_eq!(frames_in(20).await, 10);
        let (holder, waiter) =
            (world.caller().started(&[("east", ADD)]).await, world.caller().started(&[("west", ADD)]).await);
        let hold = async { (frames_in(20).await, holder.commit().await.err()) };
        assert_eq!(tokio::join!(hold, add_and_commit(&waiter, "east")), ((10, None), Ok(vec![vec![1]])));
    });
}
