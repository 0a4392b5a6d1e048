//! Timeouts, recovery scans and identities.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;
use unanim_proto::v1;
use unanim_proto::v1::node_service_client::NodeServiceClient;
use unanim_tests::{Bed, PATIENCE, Point, Relay, within};

use crate::crashes::Relayed;
use crate::{bank, free_balance, open_accounts, start_transfer};

#[test]
fn a_timeout_frees_the_locks_and_nothing_after_it_commits() {
    let bed = Bed::default();
    let cluster = bed.cluster(&[], &["--transaction-timeout", "2s"]);
    open_accounts(&cluster.coordinator);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    assert_eq!(within(PATIENCE, "the timeout", || free_balance(&cluster.west)), 100);
    assert_eq!(cluster.coordinator.status()["active"], 0);
    shell.fails("@east UPDATE acct SET bal = 0 WHERE id = 2", "57014");
    assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");
    assert_eq!(shell.rows("@east SELECT bal FROM acct"), json!([[100], [100]]));
}

#[test]
fn a_timeout_stops_a_statement_that_waits() {
    let bed = Bed::default();
    let cluster = bed.cluster(&["--lock-timeout", "1h"], &["--transaction-timeout", "2s"]);
    open_accounts(&cluster.coordinator);
    let (mut holder, mut shell) = (cluster.east.shell(), cluster.coordinator.shell());
    holder.run("BEGIN");
    holder.run("UPDATE acct SET bal = 1 WHERE id = 1");
    shell.fails("@east UPDATE acct SET bal = 2 WHERE id = 1", "57014");
    shell.run("BEGIN");
    shell.fails("@east UPDATE acct SET bal = 3 WHERE id = 1", "57014");
    within(PATIENCE, "the waits to end", || (holder.lock_waits() == 0).then_some(()));
    holder.run("COMMIT");
    assert_eq!(free_balance(&cluster.east), Some(1));
}

#[test]
fn a_timeout_aborts_the_vote_but_never_the_decision() {
    for (held, outcome, balances) in [(Point::Vote, "rolled_back", [100, 100]), (Point::Commit, "committed", [90, 110])]
    {
        let bed = Bed::default();
        let cluster = Relayed::start(&bed, &["--transaction-timeout", "2s"]);
        let mut shell = cluster.coordinator.shell();
        start_transfer(&mut shell);
        cluster.relays[1].hold(held);
        assert_eq!(shell.ask("COMMIT")["outcome"], outcome);
        // Past the timeout, and past a scan that sees the prepared branch.
        std::thread::sleep(Duration::from_secs(if held == Point::Commit { 3 } else { 0 }));
        cluster.relays[1].release();
        assert_eq!(cluster.settled(Instant::now()), balances);
    }
}

#[test]
fn a_client_that_vanishes_during_its_commit_does_not_stop_it() {
    let bed = Bed::default();
    let cluster = Relayed::start(&bed, &[]);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    cluster.relays[1].hold(Point::Vote);
    shell.send("COMMIT");
    cluster.relays[1].await_message(Point::Vote);
    drop(shell);
    assert_eq!(cluster.coordinator.status()["active"], 1);
    cluster.relays[1].release();
    assert_eq!(cluster.settled(Instant::now()), [90, 110]);
}

#[test]
fn an_acknowledged_commit_is_seen_although_phase_two_is_late() {
    let bed = Bed::default();
    let cluster = Relayed::start(&bed, &[]);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    cluster.relays[1].hold(Point::Commit);
    shell.run("COMMIT");
    shell.send("@west SELECT bal FROM acct WHERE id = 1");
    let mut watcher = cluster.nodes[1].shell();
    within(PATIENCE, "the reader to wait", || (watcher.lock_waits() == 1).then_some(()));
    cluster.relays[1].release();
    assert_eq!(shell.reply()["rows"], json!([[110]]));
}

#[test]
fn a_writer_does_not_commit_on_the_strength_of_a_reader_that_lost_its_locks() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let mut shell = cluster.coordinator.shell();
    shell.run("BEGIN");
    shell.run("@west SELECT bal FROM acct WHERE id = 1");
    shell.run("@east UPDATE acct SET bal = 0 WHERE id = 1");
    cluster.west.restart();
    let reply = shell.ask("COMMIT");
    assert!(reply["outcome"] == "rolled_back" && reply["error"]["retryable"] == true, "{reply}");
    assert_eq!(within(PATIENCE, "the rollback", || free_balance(&cluster.east)), 100);
}

/// Only the periodic scan can find a branch that is prepared while the connection stays up.
#[tokio::test(flavor = "multi_thread")]
async fn a_late_prepare_is_rolled_back_and_other_managers_branches_are_left_alone() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let identity = cluster.coordinator.status()["identity"].as_str().unwrap().to_owned();
    let mut node = NodeServiceClient::connect(format!("http://{}", cluster.east.address)).await.unwrap();
    let mut shell = cluster.coordinator.shell();
    shell.run("BEGIN");
    let id = shell.run("ROLLBACK")["transaction"].as_str().unwrap().replace('-', "");
    for (account, log) in [(2, "0".repeat(32)), (1, identity)] {
        let gtrid = format!("{log}{id}").into_bytes();
        let xid = Some(v1::Xid { format_id: unanim_proto::Xid::COORDINATOR_FORMAT, gtrid, bqual: b"east".to_vec() });
        let statement =
            Some(v1::Statement { sql: format!("UPDATE acct SET bal = 0 WHERE id = {account}"), ..Default::default() });
        node.xa_execute(v1::XaExecuteRequest {
            xid: xid.clone(),
            start: Some(Default::default()),
            statement,
            ..Default::default()
        })
        .await
        .unwrap();
        node.xa_prepare(v1::XaPrepareRequest { xid, end: true, clock: 0 }).await.unwrap();
    }
    assert_eq!(within(Duration::from_secs(5), "the scan", || free_balance(&cluster.east)), 100);
    let east = cluster.coordinator.status()["resources"][0].take();
    assert_eq!((&east["in_doubt"], east["foreign"].as_array().unwrap().len()), (&json!(0), 1));

    // Nor may an operator finish one behind a coordinator's back, where nobody would learn of it.
    let xid = east["foreign"][0].as_str().unwrap();
    cluster.east.shell().fails(&format!("XA ROLLBACK {xid}"), "XAE05");
}

#[test]
fn a_wiped_node_cannot_pass_for_one_that_committed() {
    let bed = Bed::default();
    let mut cluster = Relayed::start(&bed, &[]);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    cluster.relays[1].hold(Point::Commit);
    shell.run("COMMIT");
    cluster.relays[1].await_message(Point::Commit);

    let (west, kept) = (&mut cluster.nodes[1], bed.path("kept"));
    west.kill();
    std::fs::rename(&west.dir, &kept).unwrap();
    west.start();
    cluster.relays.iter().for_each(Relay::release);
    cluster.coordinator.restart();
    let problem = within(PATIENCE, "the report", || {
        cluster.coordinator.status()["resources"][1]["problem"].as_str().map(str::to_owned)
    });
    assert!(problem.contains("lost or replaced"), "{problem}");
    assert_eq!(cluster.coordinator.status()["committing"], 1);

    west.kill();
    std::fs::remove_dir_all(&west.dir).unwrap();
    std::fs::rename(&kept, &west.dir).unwrap();
    west.start();
    assert_eq!(cluster.settled(Instant::now()), [90, 110]);
}

#[test]
fn an_unreachable_resource_stops_neither_the_start_nor_other_transactions() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    cluster.west.kill();
    cluster.coordinator.restart();
    let mut shell = cluster.coordinator.shell();
    shell.run("@east UPDATE acct SET bal = 50 WHERE id = 1");
    assert_eq!(cluster.coordinator.status()["resources"][1]["reachable"], false);

    shell.run("BEGIN");
    shell.run("@east UPDATE acct SET bal = 0 WHERE id = 1");
    assert!(shell.fails("@west SELECT 1", "08006").starts_with("west: "));
    assert_eq!(within(PATIENCE, "the other branch to be rolled back", || free_balance(&cluster.east)), 50);
    shell.run("ROLLBACK");
    cluster.west.start();
    shell.run("@west SELECT 1");
}

#[test]
fn a_frozen_node_is_given_up_on_and_is_put_right_when_it_thaws() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    cluster.west.signal(Signal::STOP);
    assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");
    cluster.west.signal(Signal::CONT);
    for node in [&cluster.east, &cluster.west] {
        assert_eq!(within(Duration::from_secs(5), "the locks to be free", || free_balance(node)), 100);
    }
}

#[test]
fn a_lost_or_garbled_index_loses_no_decision() {
    let bed = Bed::default();
    let mut cluster = Relayed::start(&bed, &[]);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    cluster.relays[1].hold(Point::Commit);
    shell.run("COMMIT");

    let index = cluster.coordinator.dir.join("outcomes");
    cluster.coordinator.kill();
    for file in std::fs::read_dir(&index).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_file()) {
        std::fs::write(file, [0xAB; 9_000]).unwrap();
    }
    cluster.coordinator.start();
    cluster.coordinator.kill();
    std::fs::remove_dir_all(index).unwrap();
    cluster.coordinator.start();
    cluster.relays[1].release();
    assert_eq!(cluster.settled(Instant::now()), [90, 110]);
}

/// SKIP LOCKED waits for nothing, so it shows whether phase two came first.
#[test]
fn a_later_statement_delivers_the_commits_that_a_restart_held_up() {
    let bed = Bed::default();
    let mut cluster = Relayed::start(&bed, &[]);
    let mut shell = cluster.coordinator.shell();
    for balance in [110, 120, 130] {
        start_transfer(&mut shell);
        cluster.relays[1].hold(Point::Commit);
        shell.run("COMMIT");
        cluster.relays[1].await_message(Point::Commit);
        cluster.nodes[1].restart();
        cluster.relays[1].release();
        assert_eq!(shell.rows("@west SELECT bal FROM acct WHERE id = 1 FOR UPDATE SKIP LOCKED"), json!([[balance]]));
    }
}

#[test]
fn a_committed_branch_is_finished_although_its_resource_was_renamed() {
    let bed = Bed::default();
    let mut cluster = Relayed::start(&bed, &[]);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    cluster.relays[1].hold(Point::Commit);
    shell.run("COMMIT");
    *cluster.coordinator.command.last_mut().unwrap() =
        format!("--resource=renamed=unanim://{}", cluster.nodes[1].address);
    cluster.coordinator.restart();
    assert_eq!(cluster.settled(Instant::now()), [90, 110]);
    assert_eq!(cluster.coordinator.status()["resources"][2]["name"], "west");
}

#[test]
fn a_node_that_stops_under_a_waiting_statement_frees_the_other_branches() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let (mut holder, mut shell) = (cluster.west.shell(), cluster.coordinator.shell());
    holder.run("XA START 'h'");
    holder.run("DELETE FROM acct");
    holder.run("XA END 'h'");
    holder.run("XA PREPARE 'h'");
    shell.run("BEGIN");
    shell.run("@east DELETE FROM acct");
    shell.send("@west DELETE FROM acct");
    within(PATIENCE, "the wait", || (holder.lock_waits() == 1).then_some(()));
    cluster.west.signal(Signal::TERM);
    assert_eq!(shell.reply()["error"]["sqlstate"], "08006");
    assert_eq!(within(PATIENCE, "the rollback", || free_balance(&cluster.east)), 100);
}
