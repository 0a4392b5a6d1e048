//! The example of a participant that is no node.

use serde_json::json;
use unanim_tests::{Bed, PATIENCE, Point, Relay, binary, within};

#[test]
fn the_outbox_commits_together_with_a_node_through_crashes() {
    let bed = Bed::default();
    let (east, mut outbox) = (bed.node("east", &[]), bed.server("node", "outbox", &[]));
    let command = [binary().with_file_name("examples/outbox"), outbox.dir.clone(), outbox.address.clone().into()];
    outbox.command = command.map(|word| word.display().to_string()).to_vec();
    outbox.start();
    let relay = Relay::to(&outbox.address);
    let mut coordinator =
        bed.coordinator("coordinator", &[("east", &east.address), ("outbox", &relay.address)], &[]).started();
    let mut shell = coordinator.shell();
    shell.run("@east CREATE TABLE orders (id INT PRIMARY KEY)");

    for statement in ["BEGIN", "@outbox SEND alone", "SAVEPOINT s", "@outbox SEND taken back", "ROLLBACK TO s"] {
        shell.run(statement);
    }
    assert_eq!(shell.run("COMMIT")["protocol"], "two_phase");

    for (order, held, outcome) in [(1, Point::Vote, "rolled_back"), (2, Point::Commit, "committed")] {
        within(PATIENCE, "phase two", || (coordinator.status()["committing"] == 0).then_some(()));
        shell.run("BEGIN");
        shell.run(&format!("@east INSERT INTO orders VALUES ({order})"));
        shell.run(&format!("@outbox SEND order {order}"));
        relay.hold(held);
        shell.send("COMMIT");
        relay.await_message(held);
        coordinator.kill();
        outbox.restart();
        relay.release();
        coordinator.start();
        assert_eq!(shell.reply()["outcome"], outcome);
        within(PATIENCE, "recovery", || (coordinator.status()["in_doubt"] == 0).then_some(()));
    }
    let mut shell = coordinator.shell();
    assert_eq!(shell.rows("@outbox LIST"), json!([["alone"], ["order 2"]]));
    assert_eq!(shell.rows("@east SELECT id FROM orders"), json!([[2]]));
}
