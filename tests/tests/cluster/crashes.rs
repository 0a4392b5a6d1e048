//! kill -9 of the real coordinator and of a real node, at each step of the protocol and at random.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use unanim_client::{Client, Outcome, TransactionOptions};
use unanim_tests::{Bed, PATIENCE, Point, Relay, Server, within};

use crate::{free_balance, open_accounts, start_transfer};

const LOCKS_FREE_WITHIN: Duration = Duration::from_secs(5);

/// A cluster with a relay in front of each node.
pub struct Relayed {
    pub coordinator: Server,
    pub nodes: [Server; 2],
    pub relays: [Relay; 2],
}

impl Relayed {
    pub fn start(bed: &Bed, flags: &[&str]) -> Self {
        let nodes = ["east", "west"].map(|name| bed.node(name, &[]));
        let relays = [0, 1].map(|index| Relay::to(&nodes[index].address));
        let resources = [("east", &*relays[0].address), ("west", &*relays[1].address)];
        let coordinator = bed.coordinator("coordinator", &resources, flags).started();
        open_accounts(&coordinator);
        Self { coordinator, nodes, relays }
    }

    /// Both balances, once neither row is locked.
    pub fn settled(&self, since: Instant) -> [i64; 2] {
        let left = || LOCKS_FREE_WITHIN.saturating_sub(since.elapsed());
        [0, 1].map(|index| within(left(), "the locks to be free", || free_balance(&self.nodes[index])))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Victim {
    Coordinator,
    East,
    West,
}

/// Holds one message at each node, kills the victim there, and returns whether the transfer took effect,
/// which the client must have been told. With `None`, that node's messages pass until it has answered what the other is being asked.
fn kill_at(held: [Option<Point>; 2], victim: Victim) -> bool {
    let bed = Bed::default();
    let mut cluster = Relayed::start(&bed, &[]);
    let mut client = cluster.coordinator.shell();
    start_transfer(&mut client);
    let answered = if held[1] == Some(Point::Prepare) { Point::Vote } else { Point::Acknowledgement };
    cluster.relays.iter().zip(held).for_each(|(relay, point)| point.into_iter().for_each(|point| relay.hold(point)));
    client.send("COMMIT");
    cluster.relays.iter().zip(held).for_each(|(relay, point)| relay.await_message(point.unwrap_or(answered)));

    let server = match victim {
        Victim::Coordinator => &mut cluster.coordinator,
        Victim::East => &mut cluster.nodes[0],
        Victim::West => &mut cluster.nodes[1],
    };
    server.restart();
    let restarted = Instant::now();
    cluster.relays.iter().for_each(Relay::release);

    let told = client.reply()["outcome"].as_str().unwrap().to_owned();
    let balances = cluster.settled(restarted);
    let context = format!("{victim:?} killed at {held:?}: told {told}, balances {balances:?}");
    assert!([[90, 110], [100, 100]].contains(&balances), "{context}");
    let committed = balances[0] == 90;
    assert_eq!(told, if committed { "committed" } else { "rolled_back" }, "{context}");
    within(PATIENCE, "the decision to be retired", || {
        let status = cluster.coordinator.status();
        (status["committing"] == 0 && status["in_doubt"] == 0).then_some(())
    });
    committed
}

#[test]
fn before_prepare() {
    for victim in [Victim::Coordinator, Victim::East] {
        assert!(!kill_at([Some(Point::Prepare); 2], victim));
    }
}

#[test]
fn after_one_vote() {
    let held = [None, Some(Point::Prepare)];
    assert!(!kill_at(held, Victim::Coordinator));
    assert!(!kill_at(held, Victim::West));
    // The vote was a promise, and outlives the voter.
    assert!(kill_at(held, Victim::East));
}

#[test]
fn after_all_votes() {
    let held = [Some(Point::Vote); 2];
    assert!(!kill_at(held, Victim::Coordinator));
    // The vote may or may not outrun the news of the voter's death.
    kill_at(held, Victim::East);
}

#[test]
fn after_the_decision() {
    for victim in [Victim::Coordinator, Victim::East] {
        assert!(kill_at([Some(Point::Commit); 2], victim));
    }
}

#[test]
fn after_one_commit() {
    for victim in [Victim::Coordinator, Victim::East, Victim::West] {
        assert!(kill_at([None, Some(Point::Commit)], victim));
    }
}

#[test]
fn before_the_acknowledgements() {
    for victim in [Victim::Coordinator, Victim::East] {
        assert!(kill_at([Some(Point::Acknowledgement); 2], victim));
    }
}

#[test]
fn the_client_learns_the_fate_of_a_commit_in_one_phase_or_says_that_it_cannot() {
    for (point, victim, outcome, balance) in [
        (Point::Commit, Victim::East, "rolled_back", 100),
        (Point::Commit, Victim::Coordinator, "rolled_back", 100),
        (Point::Acknowledgement, Victim::Coordinator, "committed", 0),
        (Point::Acknowledgement, Victim::Coordinator, "unknown", 0),
    ] {
        let bed = Bed::default();
        let mut cluster = Relayed::start(&bed, &[]);
        let mut client = cluster.coordinator.shell();
        client.run("BEGIN");
        client.run("@east UPDATE acct SET bal = 0 WHERE id = 1");
        cluster.relays[0].hold(point);
        client.send("COMMIT");
        cluster.relays[0].await_message(point);
        let server = if victim == Victim::East { &mut cluster.nodes[0] } else { &mut cluster.coordinator };
        if outcome == "unknown" {
            server.kill()
        } else {
            server.restart()
        }

        let reply = client.reply();
        assert_eq!(reply["outcome"], outcome, "{reply}");
        assert_eq!(reply["error"]["sqlstate"] == "08007", outcome == "unknown", "{reply}");
        assert_eq!(reply["error"]["retryable"] == true, outcome == "rolled_back", "{reply}");
        assert_eq!(cluster.settled(Instant::now()), [balance, 100]);
    }
}

/// Each transfer also writes its id and amount on both nodes, so the books can be checked one transfer at a time.
async fn transfer_until(client: Client, mut rng: Rng, stop: CancellationToken) -> Vec<(i64, Outcome)> {
    let mut told = Vec::new();
    while !stop.is_cancelled() {
        let (id, amount, accounts) = (rng.i64(..), rng.i64(-9..=9), [rng.i32(1..=20), rng.i32(1..=20)]);
        let transfer = client.transact_with(TransactionOptions::default().attempts(rng.u32(1..=2)), async |tx| {
            for (node, change, account) in [("east", -amount, accounts[0]), ("west", amount, accounts[1])] {
                assert_eq!(
                    tx.on(node).execute("UPDATE acct SET bal = bal + $1 WHERE id = $2", (change, account)).await?,
                    1
                );
                tx.on(node).execute("INSERT INTO moves VALUES ($1, $2)", (id, change)).await?;
            }
            Ok(())
        });
        let outcome =
            transfer.await.map_or_else(|error| error.outcome().unwrap_or(Outcome::RolledBack), |()| Outcome::Committed);
        told.push((id, outcome));
        if outcome != Outcome::Committed {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    told
}

#[test]
fn eight_clients_transfer_through_thirty_random_kills() {
    let (bed, runtime) = (Bed::default(), tokio::runtime::Runtime::new().unwrap());
    // Little memory, so that kills also land in checkpoints.
    let cluster = bed.cluster(&["--memory", "256KiB"], &[]);
    let mut servers = [cluster.east, cluster.west, cluster.coordinator];
    for node in &servers[..2] {
        let mut shell = node.shell();
        shell.run("CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT NOT NULL)");
        shell.run("CREATE TABLE moves (id BIGINT PRIMARY KEY, amount BIGINT NOT NULL)");
        (1..=20).for_each(|id| drop(shell.run(&format!("INSERT INTO acct VALUES ({id}, 0)"))));
    }

    let (mut rng, stop) = (Rng::new(), CancellationToken::new());
    let mut clients = JoinSet::new();
    for _ in 0..8 {
        let client = runtime.block_on(Client::connect(&servers[2].address)).unwrap();
        clients.spawn_on(transfer_until(client, rng.fork(), stop.clone()), runtime.handle());
    }
    let moves = |node: &Server| node.shell().rows("SELECT count(*) FROM moves")[0][0].as_i64().unwrap();
    for _ in 0..30 {
        // Each kill waits for the cluster to be committing again, so that none is wasted on an idle one.
        let before = moves(&servers[0]);
        within(PATIENCE, "more commits", || (moves(&servers[0]) > before + 8).then_some(()));
        std::thread::sleep(Duration::from_millis(rng.u64(..150)));
        servers[rng.usize(..3)].restart();
    }
    stop.cancel();
    let told = runtime.block_on(clients.join_all()).concat();

    let [east, west] = [0, 1].map(|index| {
        let mut shell = servers[index].shell();
        let sum = |table: &str| format!("SELECT {table} FOR UPDATE NOWAIT");
        let total = within(LOCKS_FREE_WITHIN, "the locks to be free", || {
            shell.ask(&sum("sum(bal) FROM acct"))["rows"][0][0].as_i64()
        });
        assert_eq!(shell.rows(&sum("sum(amount) FROM moves"))[0][0], total, "the balances and the moves disagree");
        shell
            .rows("SELECT id FROM moves")
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row[0].as_i64().unwrap())
            .collect::<BTreeSet<_>>()
    });
    assert_eq!(east, west, "a transfer is split");
    for (id, outcome) in &told {
        assert!(
            *outcome == Outcome::Unknown || east.contains(id) == (*outcome == Outcome::Committed),
            "{id} was reported {outcome}"
        );
    }
    let count = |outcome| told.iter().filter(|(_, it)| *it == outcome).count();
    println!(
        "{} committed, {} rolled back, {} unknown",
        count(Outcome::Committed),
        count(Outcome::RolledBack),
        count(Outcome::Unknown)
    );
    assert!(count(Outcome::RolledBack) > 0);
}
