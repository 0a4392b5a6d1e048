//! A coordinator that is killed, paused or cut off, and an etcd that loses its leader or its quorum.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;
use unanim_client::Once;
use unanim_coordinator::etcd::LEASE;
use unanim_tests::history::Trial;
use unanim_tests::{Database, Fault, Kind, Point, Relay, Server, Wire, runtime, within};

use crate::{TAKEOVER, Team, begin_transfer, eventually, free_balances, outcome, redirect, run_of};

fn own_run(coordinator: &Server) -> Option<u64> {
    let status = coordinator.ask(&["status"]).ok()?;
    status["coordinators"].as_array()?.iter().find(|it| it["is_this"] == true)?["run"].as_u64()
}

/// The first coordinator is struck under load, while it also holds a row that nothing else uses.
fn under_load(members: usize, strike: impl FnOnce(&mut Team)) {
    let mut team = Team::over_nodes(members).open();
    let trial = Trial::start(&team.addresses(), &["east", "west"]);
    let (_shell, held) = begin_transfer(&team.first, 1);
    strike(&mut team);
    let struck = Instant::now();
    assert_eq!(within(TAKEOVER, "its rows", || free_balances(&team.second, 1)), [100, 100]);
    trial.await_resolution_within(TAKEOVER.saturating_sub(struck.elapsed()));
    println!("nothing was in doubt after {:?}", struck.elapsed());
    assert_eq!(outcome(&team.second, &held), "rolled_back");
    trial.await_progress();
    trial.audit();
}

#[test]
#[ignore = "needs etcd"]
fn a_coordinator_is_killed_for_good() {
    under_load(1, |team| team.first.kill());
}

#[test]
#[ignore = "needs etcd"]
fn a_coordinator_is_stopped_for_good() {
    under_load(1, |team| team.first.signal(Signal::STOP));
}

#[test]
#[ignore = "needs etcd"]
fn a_coordinator_and_the_leader_of_etcd_are_killed() {
    under_load(3, |team| {
        team.etcd.kill(team.etcd.leader());
        team.first.kill();
    });
}

#[test]
#[ignore = "needs etcd"]
fn the_quorum_is_lost_and_regained() {
    under_load(3, |team| {
        let leader = team.etcd.leader();
        let lost = [leader, (leader + 1) % 3];
        lost.into_iter().for_each(|member| team.etcd.kill(member));
        team.first.kill();
        eventually("a refusal", || team.second.shell().ask("BEGIN")["error"]["retryable"] == true);
        lost.into_iter().for_each(|member| team.etcd.resume(member));
        team.etcd.leader();
    });
}

#[test]
#[ignore = "needs etcd"]
fn without_a_quorum_nothing_is_presumed() {
    let mut team = Team::over_nodes(1);
    let relay = Relay::to(&team.nodes[1].address);
    redirect(&mut team.first, &team.nodes[1].address, &relay.address);
    team.first.command.push("--die-after-decision=1".into());
    let mut team = team.open();
    let (mut undecided, undecided_id) = begin_transfer(&team.first, 1);
    relay.hold(Point::Prepare);
    undecided.send("COMMIT");
    relay.await_message(Point::Prepare);
    let prepared = |team: &Team| team.nodes[0].shell().rows("XA RECOVER").as_array().unwrap().len();
    eventually("a vote", || prepared(&team) == 1);
    // With a key it takes a decision, also on one node.
    let client = crate::connect(&team.first.address);
    runtime().spawn(async move {
        client.batch().execute("east", "UPDATE acct SET bal = 7 WHERE id = 2", ()).commit_once("decided").await
    });
    team.first.wait();
    team.etcd.kill(0);

    sleep(LEASE * 2);
    assert_eq!(prepared(&team), 2);
    assert_eq!(outcome(&team.second, &undecided_id), "unknown");
    assert_eq!(team.second.status()["findings"][0]["check"], "decision_log");
    team.etcd.resume(0);
    team.etcd.leader();
    assert_eq!(within(TAKEOVER, "the undecided one", || free_balances(&team.second, 1)), [100, 100]);
    assert_eq!(free_balances(&team.second, 2), Some([7, 100]));
    eventually("the decision to be retired", || team.etcd.keys("pending/").is_empty());
}

#[test]
#[ignore = "needs etcd"]
fn one_that_is_woken_after_the_takeover_cannot_decide_and_joins_again() {
    let mut team = Team::over_nodes(1);
    let wire = Wire::to(&team.etcd.members[0].address);
    redirect(&mut team.first, &team.etcd.members[0].address, &wire.address);
    let mut team = team.open();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    // It has all the votes, and its decision is on the way.
    let decision = wire.trap(&format!("/test/pending/{:06x}/0", run_of(&id)), Fault::Hold);
    shell.send("COMMIT");
    decision.wait();
    team.first.signal(Signal::STOP);
    assert_eq!(within(TAKEOVER, "its rows", || free_balances(&team.second, 1)), [100, 100]);

    decision.release();
    team.first.signal(Signal::CONT);
    assert_ne!(shell.reply()["outcome"], "committed");
    eventually("a new run", || own_run(&team.first).is_some_and(|run| run > u64::from(run_of(&id))));
    assert_eq!([outcome(&team.first, &id), outcome(&team.second, &id)], ["rolled_back"; 2]);
    begin_transfer(&team.first, 1).0.run("COMMIT");
    assert_eq!(free_balances(&team.first, 1), Some([90, 110]));
}

#[test]
#[ignore = "needs etcd"]
fn one_that_has_not_heard_of_its_end_cannot_commit_in_one_phase() {
    let mut team = Team::over_nodes(1);
    let wire = Wire::to(&team.etcd.members[0].address);
    redirect(&mut team.first, &team.etcd.members[0].address, &wire.address);
    let team = team.open();
    let mut shell = team.first.shell();
    let id = shell.run("BEGIN")["transaction"].as_str().unwrap().to_owned();
    // This gives it a ceiling, so that it needs no write for the next seconds.
    begin_transfer(&team.first, 2).0.run("COMMIT");
    wire.set_down(true);
    wire.close();
    let key = team.etcd.run(&["get", &format!("/test/live/{:06x}", run_of(&id)), "--write-out=json"]);
    let lease = serde_json::from_str::<serde_json::Value>(&key).unwrap()["kvs"][0]["lease"].as_i64().unwrap();
    team.etcd.run(&["lease", "revoke", &format!("{lease:x}")]);
    eventually("the other's answer", || outcome(&team.second, &id) == "rolled_back");

    shell.ask("@east UPDATE acct SET bal = 0 WHERE id = 1");
    assert_ne!(shell.ask("COMMIT")["outcome"], "committed");
    assert_eq!(within(TAKEOVER, "its rows", || free_balances(&team.second, 1)), [100, 100]);
}

#[test]
#[ignore = "needs etcd"]
fn a_decision_whose_answer_is_lost_is_written_again_and_not_taken_for_a_repeat() {
    let mut team = Team::over_nodes(1);
    let wire = Wire::to(&team.etcd.members[0].address);
    redirect(&mut team.first, &team.etcd.members[0].address, &wire.address);
    let team = team.open();
    let (client, run) = (crate::connect(&team.first.address), own_run(&team.first));
    for (key, fault) in [("unanswered", Fault::LoseReply), ("late", Fault::Hold)] {
        let (trap, client) = (wire.trap(&format!("/test/pending/{:06x}/0", run.unwrap()), fault), client.clone());
        let commit = runtime().spawn(async move {
            client.batch().execute("east", "UPDATE acct SET bal = bal + 1 WHERE id = 1", ()).commit_once(key).await
        });
        trap.cut();
        assert!(matches!(runtime().block_on(commit).unwrap(), Ok(Once::Ran(_))), "{key}");
        // The first form of the write arrives once its decision is retired, and must not bring that back.
        eventually("the decision to be retired", || team.etcd.keys("pending/").is_empty());
        trap.release();
    }
    begin_transfer(&team.first, 2).0.run("COMMIT");
    eventually("nothing to be pending", || team.etcd.keys("pending/").is_empty());
    assert_eq!((free_balances(&team.second, 1), own_run(&team.first)), (Some([102, 100]), run));
}

#[test]
#[ignore = "needs etcd"]
fn one_that_is_cut_off_from_etcd_lets_go_and_its_clients_move_on() {
    let mut team = Team::over_nodes(1);
    let wire = Wire::to(&team.etcd.members[0].address);
    redirect(&mut team.first, &team.etcd.members[0].address, &wire.address);
    let team = team.open();
    let (client, (mut shell, id)) = (team.client(), begin_transfer(&team.first, 1));
    wire.set_down(true);
    wire.close();
    assert_eq!(within(TAKEOVER, "its rows", || free_balances(&team.second, 1)), [100, 100]);
    eventually("it to refuse", || team.first.shell().ask("BEGIN")["error"]["sqlstate"] == "08006");
    assert_ne!(shell.ask("COMMIT")["outcome"], "committed");
    for _ in 0..4 {
        assert_ne!(run_of(runtime().block_on(client.begin()).unwrap().id()), run_of(&id));
    }
    wire.set_down(false);
    eventually("a new run", || own_run(&team.first).is_some_and(|run| run > u64::from(run_of(&id))));
}

#[test]
#[ignore = "needs etcd, PostgreSQL and MariaDB"]
fn the_work_of_a_stopped_coordinator_on_other_databases_is_finished() {
    let databases = [Kind::Postgres, Kind::Mariadb].map(|kind| Database::start(kind, &[]));
    let mut team = Team::over_databases(&databases);
    let wires = databases.each_ref().map(|it| Wire::to(&it.address));
    databases.iter().zip(&wires).for_each(|(db, wire)| redirect(&mut team.first, &db.address, &wire.address));
    let mut team = team.open();
    let (_open, open) = begin_transfer(&team.first, 1);
    let (mut undecided_shell, undecided) = begin_transfer(&team.first, 2);
    let (mut decided_shell, decided) = begin_transfer(&team.first, 3);
    let prepare = wires[1].trap("XA PREPARE", Fault::LoseReply);
    undecided_shell.send("COMMIT");
    prepare.wait();
    let commits = [wires[0].trap("COMMIT PREPARED", Fault::Hold), wires[1].trap("XA COMMIT", Fault::Hold)];
    decided_shell.send("COMMIT");
    commits.iter().for_each(|trap| _ = trap.wait());
    team.first.signal(Signal::STOP);

    let all =
        || Some([free_balances(&team.second, 1)?, free_balances(&team.second, 2)?, free_balances(&team.second, 3)?]);
    assert_eq!(within(TAKEOVER, "its rows", all), [[100, 100], [100, 100], [90, 110]]);
    assert_eq!(
        [open, undecided, decided].map(|id| outcome(&team.second, &id)),
        ["rolled_back", "rolled_back", "committed"]
    );
    eventually("the receipts to go", || {
        databases.iter().all(|db| db.run("SELECT count(*) FROM unanim_receipts WHERE note LIKE '%phase'") == "0")
    });
    assert_eq!(team.second.status()["mixed"], 0);
}

#[test]
#[ignore = "needs etcd"]
fn an_heir_reports_a_branch_that_was_forced_and_its_own_heir_goes_on() {
    let mut team = Team::over_nodes(1);
    team.first.command.push("--die-after-decision=1".into());
    let mut team = team.open();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    shell.send("COMMIT");
    team.first.wait();
    team.nodes[1].ask(&["tx", "resolve", &id, "--rollback"]).unwrap();
    team.nodes[1].kill();
    eventually("an heir", || team.etcd.keys("heir/").len() == 1);
    team.second.signal(Signal::TERM);
    team.second.wait();

    team.nodes[1].start();
    team.first.start();
    eventually("the report", || team.etcd.keys("pending/").is_empty() && team.first.status()["mixed"] == 1);
    team.second.start();
    assert_eq!(team.second.ask(&["tx", "list"]).unwrap()["transactions"][0]["state"], "mixed");
    team.second.ask(&["tx", "forget", &id]).unwrap();
    assert_eq!((team.first.status()["mixed"].take(), outcome(&team.first, &id)), (json!(0), json!("mixed")));
}

#[test]
#[ignore = "needs etcd"]
fn a_rolling_restart_fails_no_transaction() {
    let mut team = Team::over_nodes(3).open();
    let (client, commits, stop) = (team.client(), Arc::new(AtomicI64::new(0)), Arc::new(AtomicBool::new(false)));
    let workers = [1, 2, 3, 1, 2, 3].map(|account| {
        let (client, commits, stop) = (client.clone(), commits.clone(), stop.clone());
        runtime().spawn(async move {
            while !stop.load(SeqCst) {
                let transfer = client.transact(async |tx| {
                    tx.on("east").execute("UPDATE acct SET bal = bal - 1 WHERE id = $1", (account,)).await?;
                    tx.on("west").execute("UPDATE acct SET bal = bal + 1 WHERE id = $1", (account,)).await
                });
                transfer.await.unwrap();
                commits.fetch_add(1, SeqCst);
            }
        })
    });
    let await_progress = || {
        let enough = commits.load(SeqCst) + 50;
        eventually("commits", || commits.load(SeqCst) > enough || workers.iter().any(|it| it.is_finished()));
    };
    let Team { first, second, nodes, etcd, .. } = &mut team;
    for server in [first, second].into_iter().chain(nodes) {
        await_progress();
        server.signal(Signal::TERM);
        assert!(server.wait().success());
        server.start();
    }
    for member in 0..3 {
        await_progress();
        etcd.kill(member);
        etcd.resume(member);
        etcd.run(&["endpoint", "health", "--cluster", "--command-timeout=20s"]);
    }
    stop.store(true, SeqCst);
    workers.into_iter().for_each(|worker| runtime().block_on(worker).unwrap());
    let sum = |node| -> i64 {
        runtime().block_on(client.on(node).query_one("SELECT sum(bal)::BIGINT FROM acct", ())).unwrap().get(0).unwrap()
    };
    assert_eq!([sum("east"), sum("west")], [300 - commits.load(SeqCst), 300 + commits.load(SeqCst)]);
}
