//! Each server in turn is struck while the list-append workload runs.

use std::thread::sleep;
use std::time::Duration;

use unanim_tests::history::Trial;

use crate::fleet::{Fleet, NODES, SERVERS};

/// Long enough for the pings of a caller to time out.
const OUTAGE: Duration = Duration::from_secs(6);

fn strike_in_turn(servers: &[&'static str], fault: impl Fn(&mut Fleet, &'static str)) {
    let mut fleet = Fleet::start();
    let trial = Trial::start(&fleet.address, &NODES);
    for server in servers {
        fault(&mut fleet, server);
        trial.await_resolution();
        trial.await_progress();
    }
    trial.audit();
}

#[test]
#[ignore = "needs Docker"]
fn a_kill() {
    strike_in_turn(&SERVERS, |fleet, server| {
        assert_eq!(fleet.signal(server, "KILL"), "137");
        fleet.resume(server);
    });
}

#[test]
#[ignore = "needs Docker"]
fn a_rolling_restart() {
    strike_in_turn(&SERVERS, |fleet, server| {
        assert_eq!(fleet.signal(server, "TERM"), "0");
        fleet.resume(server);
    });
}

#[test]
#[ignore = "needs Docker"]
fn a_pause() {
    strike_in_turn(&SERVERS, |fleet, server| {
        fleet.pause(server);
        sleep(if ["coordinator", "node1"].contains(&server) { OUTAGE } else { OUTAGE / 6 });
        fleet.unpause(server);
    });
}

#[test]
#[ignore = "needs Docker"]
fn a_partition() {
    strike_in_turn(&SERVERS, |fleet, server| {
        let losses = |fleet: &Fleet| fleet.log("coordinator").matches("is unreachable").count();
        let before = losses(fleet);
        fleet.disconnect(server);
        sleep(OUTAGE);
        unanim_tests::within(unanim_tests::PATIENCE, "the loss to be noticed", || {
            (losses(fleet) > before).then_some(())
        });
        fleet.connect(server);
    });
}

/// An empty node takes the old address, and must not be mistaken for it.
#[test]
#[ignore = "needs Docker"]
fn a_node_that_comes_back_at_a_new_address() {
    strike_in_turn(&["node1"], |fleet, node| {
        let old = fleet.ip_address(node);
        fleet.remove(node);
        fleet.create("squatter");
        fleet.create(node);
        assert!(fleet.ip_address("squatter") == old && fleet.ip_address(node) != old);
    });
}
