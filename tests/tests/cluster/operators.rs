//! `unanim tx`, and branches that an operator forces.

use std::time::Instant;

use serde_json::{Value, json};
use unanim_tests::{Bed, PATIENCE, Point, Relay, Server, within};

use crate::crashes::Relayed;
use crate::{bank, free_balance, start_transfer};

fn listed(coordinator: &Server) -> Vec<Value> {
    coordinator.ask(&["tx", "list"]).unwrap()["transactions"].as_array().unwrap().clone()
}

fn outcome(coordinator: &Server, id: &str) -> Value {
    coordinator.ask(&["tx", "outcome", id]).unwrap()["outcome"].take()
}

#[test]
fn an_open_transaction_is_listed_shown_and_rolled_back() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let (coordinator, mut shell) = (&cluster.coordinator, cluster.coordinator.shell());
    start_transfer(&mut shell);
    let id = listed(coordinator)[0]["transaction"].as_str().unwrap().to_owned();
    let shown = coordinator.ask(&["tx", "show", &id]).unwrap();
    assert_eq!((&shown["outcome"], &shown["branches"][1]["resource"]), (&json!("active"), &json!("west")));
    assert!(coordinator.ask(&["tx", "forget", &id]).unwrap_err().contains("not listed as mixed"));
    assert!(cluster.east.ask(&["tx", "resolve", &id, "--commit"]).unwrap_err().contains("no prepared branch"));

    coordinator.ask(&["tx", "rollback", &id]).unwrap();
    assert_eq!((outcome(coordinator, &id), listed(coordinator)), (json!("rolled_back"), Vec::new()));
    assert_eq!(within(PATIENCE, "the rollback", || free_balance(&cluster.east)), 100);
    assert!(shell.fails("COMMIT", "57014").contains("an operator"));

    start_transfer(&mut shell);
    let id = shell.run("COMMIT")["transaction"].as_str().unwrap().to_owned();
    assert!(coordinator.ask(&["tx", "rollback", &id]).unwrap_err().contains("25P01"));
    assert_eq!(outcome(coordinator, &id), "committed");
    for stranger in
        ["00000000-0000-0000-0000-000000000000", "ffffffff-ffff-ffff-ffff-ffffffffffff", &id.replace('7', "6")]
    {
        assert_eq!(outcome(coordinator, stranger), "unknown");
    }
    assert!(coordinator.ask(&["tx", "outcome", "nonsense"]).unwrap_err().contains("not a transaction id"));
}

#[test]
fn a_forced_branch_is_forgotten_if_it_agrees_and_is_mixed_until_cleared_if_not() {
    for (held, decision) in [(Point::Vote, "--rollback"), (Point::Commit, "--commit")] {
        for (way, balance) in [("--commit", 110), ("--rollback", 100)] {
            let bed = Bed::default();
            let mut cluster = Relayed::start(&bed, &[]);
            let mut shell = cluster.coordinator.shell();
            start_transfer(&mut shell);
            cluster.relays[1].hold(held);
            shell.send("COMMIT");
            cluster.relays[1].await_message(held);
            cluster.coordinator.kill();
            drop(shell);

            let branches = |node: &Server| node.ask(&["tx", "list"]).unwrap()["branches"].take();
            let id = branches(&cluster.nodes[1])[0]["transaction"].as_str().unwrap().to_owned();
            cluster.nodes[1].ask(&["tx", "resolve", &id, way]).unwrap();
            cluster.nodes[1].restart();
            assert_eq!(branches(&cluster.nodes[1])[0]["state"], way.replace("--", "forced_"));
            assert_eq!(free_balance(&cluster.nodes[1]), Some(balance));

            cluster.relays.iter().for_each(Relay::release);
            cluster.coordinator.start();
            let (east, agreed) = if decision == "--commit" { (90, "committed") } else { (100, "rolled_back") };
            let expected = if way == decision { agreed } else { "mixed" };
            assert_eq!(outcome(&cluster.coordinator, &id), expected);
            assert_eq!(cluster.settled(Instant::now()), [east, balance]);
            if way != decision {
                cluster.coordinator.restart();
                assert_eq!(
                    (&listed(&cluster.coordinator)[0]["state"], &cluster.coordinator.status()["mixed"]),
                    (&json!("mixed"), &json!(1))
                );
                cluster.coordinator.ask(&["tx", "forget", &id]).unwrap();
                cluster.coordinator.restart();
            }
            let is_over = || listed(&cluster.coordinator).is_empty() && branches(&cluster.nodes[1]) == json!([]);
            within(PATIENCE, "the branch to be forgotten", || is_over().then_some(()));
            assert_eq!(outcome(&cluster.coordinator, &id), expected);
        }
    }
}

#[test]
fn a_branch_of_another_manager_is_forced_and_forgotten_by_its_xid() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let (east, mut shell) = (&cluster.east, cluster.east.shell());
    for statement in ["XA START 'x'", "UPDATE acct SET bal = 1", "XA END 'x'", "XA PREPARE 'x'"] {
        shell.run(statement);
    }
    let xid = east.ask(&["tx", "list"]).unwrap()["branches"][0]["xid"].as_str().unwrap().to_owned();
    assert!(east.ask(&["tx", "forget", &xid]).unwrap_err().contains("no forced branch"));
    east.ask(&["tx", "resolve", &xid, "--commit"]).unwrap();
    shell.fails("XA ROLLBACK 'x'", "XA007");
    east.ask(&["tx", "forget", &xid]).unwrap();
    shell.fails("XA ROLLBACK 'x'", "XAE04");
    assert_eq!(free_balance(east), Some(1));
}
