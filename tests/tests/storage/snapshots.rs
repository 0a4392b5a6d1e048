//! Snapshots across nodes: under random load, and each rule against the race that it prevents.

use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use unanim_proto::{Error, Outcome, SqlState, v1};
use unanim_tests::Point;
use unanim_tests::sim::{COORDINATOR, Direct, Front, NODES, Rows, Tx, World, numbers};

use crate::{ACCOUNTS, ADD, READ, for_seeds};

const SECOND: u64 = 1_000_000_000;

/// Longer than anything takes that waits for nobody.
const MOMENT: Duration = Duration::from_millis(100);

fn read_only() -> v1::BeginRequest {
    v1::BeginRequest { read_only: true, ..Default::default() }
}

/// Moves money between two nodes, or within one after a look at another.
async fn transfer(front: &Front, rng: &mut Rng) -> Option<()> {
    let level = rng.choice([
        v1::IsolationLevel::Serializable,
        v1::IsolationLevel::Snapshot,
        v1::IsolationLevel::ReadCommitted,
    ])?;
    let tx = front.caller()?.begin(v1::BeginRequest { isolation: level.into(), ..Default::default() }).await.ok()?;
    let amount = rng.i64(1..50);
    tx.run(rng.choice(NODES)?, &format!("SELECT bal FROM acct WHERE id = {}", rng.u8(1..=4))).await.ok()?;
    for change in [-amount, amount] {
        let update = format!("UPDATE acct SET bal = bal + ({change}) WHERE id = {}", rng.u8(1..=4));
        tx.run(rng.choice(NODES)?, &update).await.ok()?;
    }
    tx.commit().await.ok().map(drop)
}

async fn audit(front: &Front, rng: &mut Rng) -> Option<()> {
    let snapshot = v1::BeginRequest { isolation: v1::IsolationLevel::Snapshot.into(), ..Default::default() };
    let (tx, mut nodes, mut sum) = (front.caller()?.begin(rng.choice([snapshot, read_only()])?).await.ok()?, NODES, 0);
    rng.shuffle(&mut nodes);
    for node in nodes {
        sum += tx.run(node, "SELECT sum(bal) FROM acct").await.ok()?[0][0];
        sleep(Duration::from_millis(rng.u64(..20))).await;
    }
    assert_eq!(sum, 1_200);
    Some(())
}

#[test]
fn every_sum_is_exact_while_clocks_are_skewed_and_servers_restart() {
    let mut totals = [0; 2];
    for_seeds(20, async |mut rng| {
        let (mut world, stop) = (World::new(&mut rng).with(&ACCOUNTS).await, CancellationToken::new());
        let client = |audits: bool| {
            let (front, mut rng, stop) = (world.front.clone(), rng.fork(), stop.clone());
            async move {
                let mut done = 0;
                while !stop.is_cancelled() {
                    let result = if audits { audit(&front, &mut rng).await } else { transfer(&front, &mut rng).await };
                    done += usize::from(result.is_some());
                    sleep(Duration::from_millis(rng.u64(1..10))).await;
                }
                (audits, done)
            }
        };
        let clients: JoinSet<_> = [false, false, false, true, true].into_iter().map(client).collect();
        for _ in 0..8 {
            sleep(Duration::from_millis(rng.u64(..400))).await;
            world.restart(rng.usize(..=COORDINATOR)).await;
        }
        stop.cancel();
        clients.join_all().await.into_iter().for_each(|(audits, done)| totals[usize::from(audits)] += done);
        sleep(Duration::from_secs(3)).await;
        audit(&world.front, &mut rng).await.expect("a quiet cluster serves a snapshot");
    });
    println!("transfers and audits: {totals:?}");
    assert!(totals.iter().all(|&done| done > 20), "{totals:?}");
}

/// With clocks that agree, but for the one server given.
async fn bank(rng: &mut Rng, ahead: Option<usize>) -> World {
    let mut world = World::new(rng);
    world.skews = std::array::from_fn(|server| Some(Duration::from_secs(if Some(server) == ahead { 60 } else { 0 })));
    world.with(&ACCOUNTS).await
}

fn statement(sql: &str) -> Option<v1::Statement> {
    Some(v1::Statement { sql: sql.to_owned(), ..Default::default() })
}

/// Runs a statement in a new branch of the test's own.
async fn in_branch(node: &Direct, snapshot: u64, sql: &str) -> Result<(Option<v1::Xid>, Rows), Error> {
    let xid = Some(v1::Xid { format_id: 1, gtrid: format!("{snapshot} {}", sql.len()).into(), bqual: Vec::new() });
    let isolation = if snapshot > 0 { v1::IsolationLevel::Snapshot } else { v1::IsolationLevel::Serializable };
    let start = Some(v1::BranchOptions { isolation: isolation.into(), snapshot, ..Default::default() });
    let request = v1::XaExecuteRequest { xid: xid.clone(), start, statement: statement(sql), ..Default::default() };
    Ok((xid, numbers(node.call(request).await?.result)))
}

async fn read_at(world: &World, node: usize, snapshot: u64) -> Result<i64, Error> {
    Ok(in_branch(&world.sockets[node].direct(), snapshot, READ).await?.1[0][0])
}

fn commit_alone(xid: Option<v1::Xid>) -> v1::XaCommitRequest {
    v1::XaCommitRequest { xid, one_phase: true, end: true, ..Default::default() }
}

/// Changes account 1 behind the coordinator's back, and returns the commit's timestamp.
async fn write_locally(world: &World, node: usize) -> u64 {
    let node = world.sockets[node].direct();
    node.call(commit_alone(in_branch(&node, 0, ADD).await.unwrap().0)).await.unwrap().timestamp
}

async fn now_on(world: &World, node: usize) -> u64 {
    world.sockets[node].direct().call(v1::XaRecoverRequest::default()).await.unwrap().clock
}

async fn push_clock(world: &World, node: usize, seconds: u64) {
    let clock = now_on(world, node).await + seconds * SECOND;
    let request = v1::AutocommitRequest { statement: statement("SELECT 1"), clock, timeout_ms: 0 };
    world.sockets[node].direct().call(request).await.unwrap();
}

#[test]
fn a_node_commits_above_the_snapshots_that_it_served_before_a_restart() {
    for_seeds(10, async |mut rng| {
        let mut world = bank(&mut rng, None).await;
        world.cut_power(COORDINATOR);
        let snapshot = now_on(&world, 0).await + 60 * SECOND;
        assert_eq!(read_at(&world, 0, snapshot).await, Ok(100));
        world.restart(0).await;
        assert!(write_locally(&world, 0).await > snapshot);
    });
}

#[test]
fn a_snapshot_holds_what_the_coordinator_acknowledged_before_a_restart() {
    for_seeds(10, async |mut rng| {
        for is_autocommit in [false, true] {
            let mut world = bank(&mut rng, None).await;
            let tx = world.caller().started(&[("east", "SELECT 1")]).await;
            push_clock(&world, 0, 60).await;
            if is_autocommit {
                world.caller().alone("east", ADD).await.unwrap();
            } else {
                tx.run("east", ADD).await.unwrap();
                push_clock(&world, 0, 60).await;
                tx.commit().await.unwrap();
            }
            world.restart(COORDINATOR).await;
            // Before it has heard from any node.
            let reader = world.caller().begin(v1::BeginRequest { snapshot_now: true, ..read_only() }).await.unwrap();
            assert_eq!(reader.run("east", READ).await.unwrap(), [[101]]);
        }
    });
}

#[test]
fn a_snapshot_holds_the_commits_up_to_the_clock_that_its_client_carries() {
    for_seeds(1, async |mut rng| {
        let world = bank(&mut rng, None).await;
        push_clock(&world, 0, 60).await;
        let clock = write_locally(&world, 0).await;
        let mut readers = Vec::new();
        for clock in [0, clock] {
            readers.push(
                world.caller().begin(v1::BeginRequest { snapshot_now: true, clock, ..read_only() }).await.unwrap(),
            );
        }
        assert_eq!(readers[0].run("east", READ).await.unwrap(), [[100]]);
        assert_eq!(readers[1].run("east", READ).await.unwrap(), [[101]]);
    });
}

#[test]
fn a_reader_waits_only_for_a_row_that_is_prepared_at_or_below_its_snapshot() {
    for_seeds(4, async |mut rng| {
        let world = World::new(&mut rng).with(&ACCOUNTS).await;
        let writer = world.caller().started(&[("east", ADD), ("west", ADD)]).await;
        let early = world.caller().begin(read_only()).await.unwrap();
        assert_eq!(early.run("east", READ).await.unwrap(), [[100]]);
        world.sockets[1].stall_at(Point::Commit);
        let clock = writer.commit().await.unwrap().clock;

        assert_eq!(
            timeout(
                MOMENT,
                read_at(&world, 1, early.id().parse::<unanim_coordinator::TransactionId>().unwrap().time())
            )
            .await,
            Ok(Ok(100))
        );
        let mut late = std::pin::pin!(read_at(&world, 1, clock));
        assert!(timeout(MOMENT, &mut late).await.is_err());
        world.sockets[1].release();
        assert_eq!(late.await, Ok(101));
    });
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Mishap {
    None,
    ReaderRestarts,
    ReaderLosesItsStream,
}

/// A transaction reads on `east` and writes on `west`. Once `east` has voted, the clock of `west` jumps, and something
/// befalls `east`. A later write over what was read must sort after the transaction, unless that rolls back.
async fn overwrite_what_was_read(
    rng: &mut Rng,
    mishap: Mishap,
    jump: u64,
    two_writers: bool,
) -> Option<v1::CommitProtocol> {
    let mut world = bank(rng, None).await;
    let statements = [("east", READ), ("west", ADD), ("north", ADD)];
    let tx = world.caller().started(&statements[..2 + usize::from(two_writers)]).await;
    world.sockets[1].stall_at(if two_writers { Point::Prepare } else { Point::Commit });
    let commit = tx.commit();
    world.sockets[1].stalled().await;
    sleep(MOMENT).await;
    match mishap {
        Mishap::None => assert!(timeout(MOMENT, write_locally(&world, 0)).await.is_err(), "the reader keeps its locks"),
        Mishap::ReaderRestarts => world.restart(0).await,
        Mishap::ReaderLosesItsStream => world.sockets[0].listen(world.sockets[0].close().unwrap()),
    }
    push_clock(&world, 1, jump).await;
    let early = if mishap == Mishap::None { None } else { Some(write_locally(&world, 0).await) };
    world.sockets[1].release();
    let answer = commit.await;
    let overwritten_at = match early {
        Some(timestamp) => timestamp,
        None => write_locally(&world, 0).await,
    };
    assert_eq!(read_at(&world, 1, overwritten_at).await, Ok(if answer.is_ok() { 101 } else { 100 }));
    answer
        .inspect_err(|error| assert!(error.is_retryable() && error.outcome() == Some(Outcome::RolledBack)))
        .ok()
        .map(|it| it.protocol())
}

#[test]
fn timestamps_follow_the_serial_order_through_a_branch_that_only_read() {
    use v1::CommitProtocol::{OnePhase, TwoPhase};
    for_seeds(3, async |mut rng| {
        for mishap in [Mishap::None, Mishap::ReaderRestarts, Mishap::ReaderLosesItsStream] {
            for (two_writers, protocol) in [(false, OnePhase), (true, TwoPhase)] {
                let within_ceiling = overwrite_what_was_read(&mut rng, mishap, 0, two_writers).await;
                assert_eq!(within_ceiling, Some(protocol), "{mishap:?}");
                // The reader is asked again, and can agree only if it still has its locks.
                let past_ceiling = overwrite_what_was_read(&mut rng, mishap, 60, two_writers).await;
                assert_eq!(past_ceiling, (mishap == Mishap::None).then_some(TwoPhase), "{mishap:?}");
            }
        }
    });
}

#[test]
fn a_local_commit_counts_as_prepared_until_it_is_visible() {
    for_seeds(20, async |mut rng| {
        let world = bank(&mut rng, None).await;
        let (node, snapshot) = (world.sockets[0].direct(), now_on(&world, 0).await + SECOND);
        let (xid, _) = in_branch(&node, 0, ADD).await.unwrap();
        // It has its timestamp now, and its sync is yet to come.
        let commit = tokio::spawn(node.call(commit_alone(xid)));
        assert_eq!(read_at(&world, 0, snapshot).await, Ok(101));
        assert!(commit.await.unwrap().unwrap().timestamp <= snapshot);
    });
}

async fn snapshot_before_a_change(world: &World) -> Tx {
    let reader = world.caller().begin(read_only()).await.unwrap();
    reader.run("east", READ).await.unwrap();
    world.caller().alone("west", ADD).await.unwrap();
    reader
}

#[test]
fn a_snapshot_that_comes_late_is_served_or_refused_but_never_served_wrong() {
    for_seeds(6, async |mut rng| {
        let mut world = World::new(&mut rng);
        world.node_options.engine.version_age = Duration::from_secs(10);
        let mut world = world.with(&ACCOUNTS).await;
        let too_old = |result: Result<Rows, Error>| result.unwrap_err().sqlstate() == SqlState::SERIALIZATION_FAILURE;

        for (seconds, is_kept) in [(5, true), (40, false)] {
            let before = world.caller().alone("west", READ).await.unwrap();
            let reader = snapshot_before_a_change(&world).await;
            sleep(Duration::from_secs(seconds)).await;
            world.caller().alone("west", "CHECKPOINT").await.unwrap();
            let result = reader.run("west", READ).await;
            assert!(if is_kept { result == Ok(before) } else { too_old(result) });
        }
        let reader = snapshot_before_a_change(&world).await;
        world.restart(1).await;
        sleep(MOMENT).await;
        assert!(too_old(reader.run("west", READ).await));
    });
}

#[test]
fn a_branch_of_xa_statements_holds_up_no_snapshot_and_commits_above_it() {
    for_seeds(4, async |mut rng| {
        let world = bank(&mut rng, Some(COORDINATOR)).await;
        let session = world.sockets[0].direct();
        let run = async |sql| {
            assert_eq!(session.call(v1::SessionRequest { statement: statement(sql) }).await.unwrap().error, None);
        };
        for sql in ["XA START 'x'", ADD, "XA END 'x'", "XA PREPARE 'x'"] {
            run(sql).await;
        }
        let reader = world.caller().begin(read_only()).await.unwrap();
        assert_eq!(timeout(MOMENT, reader.run("east", READ)).await.unwrap().unwrap(), [[100]]);
        run("XA COMMIT 'x'").await;
        assert_eq!(reader.run("east", READ).await.unwrap(), [[100]]);
        assert_eq!(world.caller().alone("east", READ).await.unwrap(), [[101]]);
    });
}

#[test]
fn neither_a_rollback_nor_a_bad_timestamp_pushes_a_clock() {
    for_seeds(1, async |mut rng| {
        let mut world = bank(&mut rng, None).await;
        let (node, before) = (world.sockets[0].direct(), now_on(&world, 0).await);
        for _ in 0..10 {
            let (xid, _) = in_branch(&node, 0, READ).await.unwrap();
            node.call(v1::XaEndRequest { xid: xid.clone(), flag: 0 }).await.unwrap();
            let options = Some(v1::BranchOptions { snapshot: u64::MAX, ..Default::default() });
            node.call(v1::XaStartRequest { xid: xid.clone(), flag: v1::StartFlag::Resume.into(), options })
                .await
                .unwrap();
            assert!(node.call(v1::XaPrepareRequest { xid: xid.clone(), end: true, clock: 0 }).await.unwrap().read_only);
            node.call(v1::XaRollbackRequest { xid, end: false }).await.unwrap();
        }
        let far_ahead = v1::BeginRequest { clock: before + 200_000 * SECOND, ..Default::default() };
        assert_eq!(world.caller().call(far_ahead).await.unwrap_err().sqlstate(), "22023");
        world.restart(0).await;
        assert!(now_on(&world, 0).await < before + 5 * SECOND);
    });
}
