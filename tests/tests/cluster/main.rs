//! The `unanim` binary, as real processes.

mod anomalies;
mod client;
mod commands;
mod coordinator;
mod crashes;
mod folders;
mod history;
mod node;
mod operators;
mod outbox;
mod outcomes;
mod propagation;
mod scenarios;
mod shell;
mod statements;
mod syncs;
mod xa;

use unanim_tests::{Bed, Cluster, Server};

/// Gives `east` and `west` a table `acct` with the accounts 1 and 2, which hold 100 each.
fn open_accounts(coordinator: &Server) {
    let mut shell = coordinator.shell();
    for node in ["east", "west"] {
        shell.run(&format!("@{node} CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT NOT NULL CHECK (bal >= 0))"));
        shell.run(&format!("@{node} INSERT INTO acct VALUES (1, 100), (2, 100)"));
    }
}

fn bank(bed: &Bed) -> Cluster {
    let cluster = bed.cluster(&[], &[]);
    open_accounts(&cluster.coordinator);
    cluster
}

/// Begins a transfer of 10 from account 1 on `east` to account 1 on `west`.
fn start_transfer(shell: &mut unanim_tests::Shell) {
    shell.run("BEGIN");
    shell.run("@east UPDATE acct SET bal = bal - 10 WHERE id = 1");
    shell.run("@west UPDATE acct SET bal = bal + 10 WHERE id = 1");
}

/// The balance of account 1, as its node tells it, unless the row is locked.
fn free_balance(node: &Server) -> Option<i64> {
    node.shell().ask("SELECT bal FROM acct WHERE id = 1 FOR UPDATE NOWAIT")["rows"][0][0].as_i64()
}
