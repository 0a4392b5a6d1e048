//! Several coordinators over a real etcd.

mod etcd;
mod moving;
mod takeover;
mod view;

use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use unanim_client::Client;
use unanim_tests::{Bed, Database, Etcd, PATIENCE, Server, Shell, binary, runtime, within};

/// How soon a dead coordinator's rows must be free.
const TAKEOVER: Duration = Duration::from_secs(10);

const ACCOUNTS: [&str; 2] = [
    "CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT NOT NULL)",
    "INSERT INTO acct VALUES (1, 100), (2, 100), (3, 100)",
];

/// Two coordinators over the resources `east` and `west`, which each have the accounts 1, 2 and 3.
struct Team {
    first: Server,
    second: Server,
    /// None if the resources are other databases.
    nodes: Vec<Server>,
    etcd: Etcd,
    bed: Bed,
}

impl Team {
    /// With its coordinators not started.
    fn over_nodes(members: usize) -> Self {
        let bed = Bed::default();
        let nodes = vec![bed.node("east", &[]), bed.node("west", &[])];
        let urls = [0, 1].map(|index| format!("unanim://{}", nodes[index].address));
        Self::over(bed, Etcd::start(members, &[]), nodes, urls)
    }

    fn over_databases(databases: &[Database; 2]) -> Self {
        Self::over(Bed::default(), Etcd::start(1, &[]), Vec::new(), databases.each_ref().map(Database::url))
    }

    fn over(bed: Bed, etcd: Etcd, nodes: Vec<Server>, [east, west]: [String; 2]) -> Self {
        let resources = [format!("--resource=east={east}"), format!("--resource=west={west}")];
        let [first, second] =
            ["first", "second"].map(|name| bed.member(name, &etcd.url(), &[&resources[0], &resources[1]]));
        Self { first, second, nodes, etcd, bed }
    }

    fn open(mut self) -> Self {
        self.first.start();
        self.second.start();
        open_accounts(&self.second);
        self
    }

    fn addresses(&self) -> String {
        format!("{},{}", self.first.address, self.second.address)
    }

    /// Once it has reached both.
    fn client(&self) -> Client {
        let client = connect(&self.addresses());
        eventually("both to have a transaction", || {
            let open = [(); 2].map(|()| runtime().block_on(client.begin()).unwrap());
            run_of(open[0].id()) != run_of(open[1].id())
        });
        client
    }
}

fn open_accounts(coordinator: &Server) {
    let mut shell = coordinator.shell();
    for (resource, sql) in ["east", "west"].into_iter().flat_map(|it| ACCOUNTS.map(|sql| (it, sql))) {
        shell.run(&format!("@{resource} {sql}"));
    }
}

fn connect(addresses: &str) -> Client {
    runtime().block_on(Client::connect(addresses)).unwrap()
}

/// The run that gave an id.
fn run_of(id: &str) -> u32 {
    (u128::from_str_radix(&id.replace('-', ""), 16).unwrap() >> 32) as u32 % (1 << 22)
}

/// Has one coordinator reach something by another address.
fn redirect(server: &mut Server, from: &str, to: &str) {
    server.command.iter_mut().for_each(|word| *word = word.replace(from, to));
}

/// A shell that has moved 10 from an account on `east` to the same on `west`, and the transaction's id.
fn begin_transfer(coordinator: &Server, account: u8) -> (Shell, String) {
    let mut shell = coordinator.shell();
    let id = shell.run("BEGIN")["transaction"].as_str().unwrap().to_owned();
    shell.run(&format!("@east UPDATE acct SET bal = bal - 10 WHERE id = {account}"));
    shell.run(&format!("@west UPDATE acct SET bal = bal + 10 WHERE id = {account}"));
    (shell, id)
}

/// Those of one account, unless either is locked.
fn free_balances(coordinator: &Server, account: u8) -> Option<[i64; 2]> {
    let mut shell = coordinator.shell();
    let mut read = |resource| {
        shell.ask(&format!("@{resource} SELECT bal FROM acct WHERE id = {account} FOR UPDATE NOWAIT"))["rows"][0][0]
            .as_i64()
    };
    Some([read("east")?, read("west")?])
}

fn outcome(coordinator: &Server, id: &str) -> Value {
    coordinator.ask(&["tx", "outcome", id]).unwrap()["outcome"].take()
}

#[track_caller]
fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    within(PATIENCE, what, || holds().then_some(()));
}

/// Returns its exit status, and all that it said.
fn unanim(arguments: &[&str]) -> (Option<i32>, String) {
    let output = Command::new(binary()).args(arguments).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}
