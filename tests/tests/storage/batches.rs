//! Batches, whose prepares go beside their last statement, and a coordinator that is full.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use unanim_proto::{Error, SqlState, v1};
use unanim_resource_manager::DeadlockPolicy;
use unanim_tests::sim::{Caller, World};

use crate::{ACCOUNTS, ADD, READ, for_seeds};

/// Each statement must match one row.
async fn batch(caller: Caller, statements: [(&str, &str); 2]) -> Result<v1::CommitProtocol, Error> {
    let statement = |(resource, sql): (&str, &str)| v1::BatchStatement {
        resource: resource.to_owned(),
        statement: Some(v1::Statement { sql: sql.to_owned(), ..Default::default() }),
        expected_rows: Some(1),
    };
    let answer = caller.call(v1::BatchRequest { statements: statements.map(statement).into(), ..Default::default() });
    Ok(answer.await?.commit.unwrap().protocol())
}

async fn balances(caller: &Caller) -> [i64; 2] {
    [caller.alone("east", READ).await.unwrap()[0][0], caller.alone("west", READ).await.unwrap()[0][0]]
}

async fn prepared(caller: &Caller, node: &str) -> u64 {
    let status = caller.call(v1::StatusRequest::default()).await.unwrap();
    status.resources.into_iter().find(|it| it.name == node).unwrap().in_doubt
}

#[test]
fn a_last_statement_that_fails_takes_the_early_votes_back() {
    for_seeds(4, async |mut rng| {
        let world = World::new(&mut rng).with(&ACCOUNTS).await;
        let caller = world.caller();
        for (sql, sqlstate) in [
            ("UPDATE acct SET bal = 0", SqlState::TOO_MANY_ROWS),
            ("UPDATE acct SET bal = 0 WHERE id = 9", SqlState::NO_ROW),
            ("UPDATE acct SET bal = NULL WHERE id = 1", SqlState::NOT_NULL_VIOLATION),
        ] {
            assert_eq!(batch(caller.clone(), [("east", ADD), ("west", sql)]).await.unwrap_err().sqlstate(), sqlstate);
            assert_eq!([prepared(&caller, "east").await, prepared(&caller, "west").await], [0, 0]);
            assert_eq!(balances(&caller).await, [100, 100]);
        }
    });
}

#[test]
fn a_batch_with_one_writer_still_commits_in_one_phase() {
    for_seeds(1, async |mut rng| {
        let world = World::new(&mut rng).with(&ACCOUNTS).await;
        for statements in [[("east", ADD), ("west", READ)], [("west", READ), ("east", ADD)], [("east", ADD); 2]] {
            assert_eq!(batch(world.caller(), statements).await, Ok(v1::CommitProtocol::OnePhase));
        }
    });
}

#[test]
fn a_deadlock_through_an_early_vote_costs_one_transaction() {
    for_seeds(12, async |mut rng| {
        for policy in [DeadlockPolicy::Detect, DeadlockPolicy::WaitDie, DeadlockPolicy::WoundWait] {
            let mut world = World::new(&mut rng);
            (world.node_options.engine.deadlock, world.node_options.lock_timeout) = (policy, Duration::from_secs(3600));
            let world = world.with(&ACCOUNTS).await;
            let caller = world.caller();
            // The batch waits for this one on east, so it is the older of the two that deadlock.
            let gate = if rng.bool() { Some(caller.started(&[("east", ADD)]).await) } else { None };
            let mut other = if gate.is_none() { Some(caller.started(&[("west", ADD)]).await) } else { None };
            let running = tokio::spawn(batch(caller.clone(), [("east", ADD), ("west", ADD)]));
            sleep(Duration::from_millis(200)).await;
            if let Some(gate) = gate {
                other = Some(caller.started(&[("west", ADD)]).await);
                caller.call(v1::RollbackRequest { token: gate.begun.token }).await.unwrap();
                sleep(Duration::from_millis(200)).await;
            }
            let other = other.unwrap();
            let closing = async { other.run("east", ADD).await.and(other.commit().await) };
            let both = timeout(Duration::from_secs(1), async { (closing.await.err(), running.await.unwrap().err()) });
            let lost: Vec<_> = <[_; 2]>::from(both.await.unwrap()).into_iter().flatten().collect();
            assert!(matches!(&lost[..], [only] if only.is_retryable()), "under {policy:?}: {lost:?}");
            assert_eq!(balances(&caller).await, [101, 101]);
        }
    });
}

#[test]
fn past_capacity_new_transactions_are_refused_and_running_ones_finish() {
    for_seeds(1, async |mut rng| {
        let world = World::new(&mut rng).with(&ACCOUNTS).await;
        let (caller, transfer) = (world.caller(), [("east", ADD), ("west", ADD)]);
        let running = caller.started(&transfer[..1]).await;
        for _ in 1..unanim_coordinator::Options::default().transactions_max {
            caller.started(&[]).await;
        }
        let refusal = batch(caller.clone(), transfer).await.unwrap_err();
        assert_eq!((refusal.sqlstate(), refusal.is_retryable()), (SqlState::LIMIT_EXCEEDED, true));
        running.run("west", ADD).await.unwrap();
        running.commit().await.unwrap();
        sleep(Duration::from_millis(200)).await;
        assert_eq!(batch(caller.clone(), transfer).await, Ok(v1::CommitProtocol::TwoPhase));
        assert_eq!(balances(&caller).await, [102, 102]);
    });
}
