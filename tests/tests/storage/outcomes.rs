//! Each rule about outcomes, against the race that it prevents.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::sleep;
use unanim_coordinator::DecisionLog;
use unanim_proto::v1::outcome_request::Of;
use unanim_proto::{Outcome, v1};
use unanim_tests::Point;
use unanim_tests::sim::{COORDINATOR, SimDisk, Tx, World};

use crate::{ACCOUNTS, ADD, READ, for_seeds};

const SETTLE: Duration = Duration::from_secs(5);

async fn bank(rng: &mut Rng) -> World {
    World::new(rng).with(&ACCOUNTS).await
}

/// The coordinator dies while a commit in one phase, or its answer, is on the wire.
async fn die_in_one_phase(world: &mut World, at: Point) -> Tx {
    let tx = world.caller().started(&[("east", ADD)]).await;
    world.sockets[0].stall_at(at);
    let commit = tx.commit();
    world.sockets[0].stalled().await;
    world.restart(COORDINATOR).await;
    assert_eq!(commit.await.unwrap_err().outcome(), Some(Outcome::Unknown));
    tx
}

#[test]
fn a_commit_in_one_phase_that_only_its_node_knows_of_is_found() {
    for_seeds(10, async |mut rng| {
        let mut world = bank(&mut rng).await;
        let tx = die_in_one_phase(&mut world, Point::Acknowledgement).await;
        world.cut_power(0);
        assert_eq!(world.caller().outcome(tx.id()).await, Outcome::Unknown);
        world.start(0).await;
        // One "yes" is enough, whoever else is silent.
        world.cut_power(1);
        assert_eq!(world.caller().outcome(tx.id()).await, Outcome::Committed);
    });
}

/// The client takes 25P01 to mean that its commit found nothing to commit.
#[test]
fn a_commit_that_a_clean_stop_cuts_short_is_unknown() {
    for_seeds(1, async |mut rng| {
        let mut world = bank(&mut rng).await;
        let tx = world.caller().started(&[("east", ADD)]).await;
        world.sockets[0].stall_at(Point::Acknowledgement);
        let commit = tx.commit();
        world.sockets[0].stalled().await;
        world.stop_coordinator().await;
        assert_eq!(commit.await.unwrap_err().sqlstate(), "08007");
    });
}

#[test]
fn a_commit_in_one_phase_that_arrives_after_its_outcome_was_asked_for_is_barred() {
    for_seeds(10, async |mut rng| {
        for (is_asked_first, outcome, balance) in [(true, Outcome::RolledBack, 100), (false, Outcome::Committed, 101)] {
            let mut world = bank(&mut rng).await;
            let tx = die_in_one_phase(&mut world, Point::Commit).await;
            if is_asked_first {
                assert_eq!(world.caller().outcome(tx.id()).await, outcome);
            }
            world.sockets[0].release();
            sleep(SETTLE).await;
            assert_eq!(world.caller().alone("east", READ).await.unwrap(), [[balance]]);
            assert_eq!(world.caller().outcome(tx.id()).await, outcome);
        }
    });
}

#[test]
fn a_node_that_lost_its_data_or_its_old_receipts_proves_no_rollback() {
    for_seeds(4, async |mut rng| {
        for is_wiped in [true, false] {
            let mut world = World::new(&mut rng);
            world.node_options.outcome_age = Duration::from_secs(30);
            let mut world = world.with(&ACCOUNTS).await;
            let tx = die_in_one_phase(&mut world, Point::Acknowledgement).await;
            if is_wiped {
                world.disks[0] = SimDisk::new(&mut rng);
                world.restart(0).await;
            } else {
                world.caller().alone("east", "CHECKPOINT").await.unwrap();
                sleep(Duration::from_secs(60)).await;
            }
            // Before the coordinator has scanned the node, after that, and after a restart.
            for _ in 0..3 {
                assert_eq!(world.caller().outcome(tx.id()).await, Outcome::Unknown);
                sleep(SETTLE).await;
                world.restart(COORDINATOR).await;
            }
        }
    });
}

#[test]
fn outcomes_outlast_retirement_and_the_index_and_then_are_unknown() {
    for_seeds(4, async |mut rng| {
        let mut world = World::new(&mut rng);
        world.retention.age = Duration::from_secs(100);
        let mut world = world.with(&ACCOUNTS).await;
        let mut expected = Vec::new();
        for statements in [&[("east", ADD), ("west", ADD)][..], &[("east", ADD)], &[("east", READ)]] {
            let tx = world.caller().started(statements).await;
            assert_eq!(world.caller().outcome(tx.id()).await, Outcome::Active);
            tx.commit().await.unwrap();
            expected.push((tx.id().to_owned(), Outcome::Committed));
        }
        expected.push((world.caller().started(&[("east", ADD)]).await.id().to_owned(), Outcome::RolledBack));
        for (seconds, is_kept) in [(5, true), (80, true), (30, false)] {
            sleep(Duration::from_secs(seconds)).await;
            for (id, outcome) in &expected {
                assert_eq!(world.caller().outcome(id).await, if is_kept { *outcome } else { Outcome::Unknown }, "{id}");
            }
            world.restart(COORDINATOR).await;
        }
    });
}

#[test]
fn of_racing_transactions_with_one_key_one_commits_whatever_crashes() {
    for_seeds(40, async |mut rng| {
        let mut world = bank(&mut rng).await;
        let keyed = || v1::BeginRequest { idempotency_key: "order 7".to_owned(), ..Default::default() };
        let mut rivals = Vec::new();
        for account in 1..=3 {
            rivals.push(world.caller().begin(keyed()).await.unwrap());
            let add = format!("UPDATE acct SET bal = bal + 1 WHERE id = {account}");
            rivals.last().unwrap().run("east", &add).await.unwrap();
        }
        let commits: Vec<_> = rivals.iter().map(Tx::commit).collect();
        sleep(Duration::from_millis(rng.u64(..15))).await;
        world.restart(COORDINATOR).await;
        let answers = join_all(commits).await;

        let last = world.caller().begin(keyed()).await.unwrap();
        if last.begun.repeat_of.is_empty() {
            last.run("east", "UPDATE acct SET bal = bal + 1 WHERE id = 4").await.unwrap();
            assert_eq!(last.commit().await.unwrap().protocol(), v1::CommitProtocol::TwoPhase);
        }
        sleep(SETTLE).await;
        assert_eq!(world.caller().alone("east", "SELECT sum(bal) FROM acct").await.unwrap(), [[401]]);
        let by_key = v1::OutcomeRequest { of: Some(Of::IdempotencyKey(keyed().idempotency_key)) };
        let winner = world.caller().call(by_key).await.unwrap().transaction;
        for (rival, answer) in rivals.iter().zip(answers) {
            let has_won = rival.id() == winner;
            assert!(answer.is_err() || answer.unwrap().repeat_of == if has_won { "" } else { &winner });
            let outcome = if has_won { Outcome::Committed } else { Outcome::RolledBack };
            assert_eq!(world.caller().outcome(rival.id()).await, outcome);
        }
    });
}

/// The backup lacks the decision, which one branch has already carried out.
#[test]
fn a_restored_log_presumes_nothing_of_older_branches() {
    for_seeds(4, async |mut rng| {
        let mut world = bank(&mut rng).await;
        world.cut_power(COORDINATOR);
        let backup = world.disks[COORDINATOR].power_cut();
        world.restart(COORDINATOR).await;
        let tx = world.caller().started(&[("east", ADD), ("west", ADD)]).await;
        world.sockets[1].stall_at(Point::Commit);
        tx.commit().await.unwrap();
        world.sockets[1].stalled().await;
        world.cut_power(COORDINATOR);
        world.restart(1).await;

        world.disks[COORDINATOR] = backup;
        let (log, ..) = world.open_log().await;
        log.mark_restored(1).await.unwrap();
        log.close().await.unwrap();
        world.restart(COORDINATOR).await;
        sleep(SETTLE).await;
        assert_eq!(world.caller().outcome(tx.id()).await, Outcome::Unknown);
        let listed = world.caller().call(v1::ListRequest {}).await.unwrap().transactions;
        assert_eq!(
            listed.iter().map(|it| (&*it.transaction, it.state())).collect::<Vec<_>>(),
            [(tx.id(), v1::TransactionState::InDoubt)]
        );
    });
}

#[test]
fn an_id_that_was_reserved_for_a_batch_lapses_when_its_outcome_is_asked_for() {
    for_seeds(1, async |mut rng| {
        let world = bank(&mut rng).await;
        let transaction = world.caller().call(v1::ReserveRequest {}).await.unwrap().transaction;
        assert_eq!(world.caller().outcome(&transaction).await, Outcome::RolledBack);
        let statement = Some(v1::Statement { sql: ADD.to_owned(), ..Default::default() });
        let statements = vec![v1::BatchStatement { resource: "east".to_owned(), statement, expected_rows: None }];
        let late = world.caller().call(v1::BatchRequest { options: None, statements, transaction }).await;
        assert_eq!(late.unwrap_err().sqlstate(), "25P01");
        assert_eq!(world.caller().alone("east", READ).await.unwrap(), [[100]]);
    });
}

/// However the power cut falls, a branch that is no longer prepared is remembered as forced.
#[test]
fn a_forced_branch_is_never_taken_for_one_that_obeyed() {
    for_seeds(40, async |mut rng| {
        let mut world = bank(&mut rng).await;
        let tx = world.caller().started(&[("east", ADD), ("west", ADD)]).await;
        world.sockets[1].stall_at(Point::Commit);
        tx.commit().await.unwrap();
        world.sockets[1].stalled().await;
        world.cut_power(COORDINATOR);

        let west = world.sockets[1].direct();
        let xid = west.call(v1::XaRecoverRequest::default()).await.unwrap().branches.remove(0).xid;
        let forcing = tokio::spawn(west.call(v1::XaForceRequest { xid, commit: false }));
        sleep(Duration::from_millis(rng.u64(..8))).await;
        let was_acknowledged = forcing.is_finished();
        world.restart(1).await;
        world.start(COORDINATOR).await;
        sleep(SETTLE).await;
        world.restart(COORDINATOR).await;
        let found = (world.caller().outcome(tx.id()).await, world.caller().alone("west", READ).await.unwrap()[0][0]);
        assert!(
            found == (Outcome::Mixed, 100) || (found == (Outcome::Committed, 101) && !was_acknowledged),
            "{found:?}"
        );
    });
}

#[test]
fn a_repeat_of_a_mixed_transaction_is_no_success() {
    for_seeds(1, async |mut rng| {
        let world = bank(&mut rng).await;
        let keyed = || v1::BeginRequest { idempotency_key: "order 7".to_owned(), ..Default::default() };
        let tx = world.caller().begin(keyed()).await.unwrap();
        tx.run("west", ADD).await.unwrap();
        world.sockets[1].stall_at(Point::Commit);
        tx.commit().await.unwrap();
        let west = world.sockets[1].direct();
        let xid = west.call(v1::XaRecoverRequest::default()).await.unwrap().branches.remove(0).xid;
        west.call(v1::XaForceRequest { xid, commit: false }).await.unwrap();
        world.sockets[1].release();
        sleep(SETTLE).await;
        assert_eq!(world.caller().call(keyed()).await.unwrap_err().outcome(), Some(Outcome::Mixed));
    });
}

#[test]
fn a_node_that_is_full_of_prepared_branches_restarts_and_ends_them() {
    for_seeds(1, async |mut rng| {
        let mut world = World::new(&mut rng);
        world.node_options.engine.transactions_max = 4;
        let mut world = world.with(&ACCOUNTS).await;
        let xid = |number: u8| Some(v1::Xid { format_id: 1, gtrid: vec![number], bqual: Vec::new() });
        let east = world.sockets[0].direct();
        for number in 1..=4 {
            let statement =
                Some(v1::Statement { sql: format!("DELETE FROM acct WHERE id = {number}"), ..Default::default() });
            let start = Some(v1::BranchOptions::default());
            east.call(v1::XaExecuteRequest { xid: xid(number), start, statement, ..Default::default() }).await.unwrap();
            east.call(v1::XaPrepareRequest { xid: xid(number), end: true, clock: 0 }).await.unwrap();
        }
        world.restart(0).await;
        assert_eq!(world.caller().alone("east", "SELECT 1").await.unwrap_err().sqlstate(), "54000");
        world.sockets[0].direct().call(v1::XaForceRequest { xid: xid(1), commit: false }).await.unwrap();
        assert_eq!(world.caller().alone("east", "SELECT 1").await.unwrap(), [[1]]);
    });
}
