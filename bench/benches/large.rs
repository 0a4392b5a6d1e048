//! One node with 1 GB of rows: its peak memory under `--memory 64MiB`, and its restart time with the defaults.

use std::time::{Duration, Instant};

use unanim_tests::{Bed, Server, Shell};

const ROWS: u32 = 1_000_000;
const ROW_BYTES: usize = 1_000;

fn run(shell: &mut Shell, statement: &str) -> serde_json::Value {
    shell.send(statement);
    let reply = shell.reply_within(Duration::from_secs(1_800));
    assert_eq!(reply["ok"], true, "{reply}");
    reply
}

fn step(node: &mut Server, what: &str, work: impl FnOnce(&mut Server)) {
    let began = Instant::now();
    work(node);
    println!("{what:<46} {:>6.2} s, peak memory {:>4.0} MB", began.elapsed().as_secs_f64(), node.memory("VmHWM"));
}

fn expect_total(node: &Server, each: u32) {
    assert_eq!(run(&mut node.shell(), "SELECT sum(v) FROM t")["rows"][0][0], each * ROWS);
}

fn main() {
    let bed = Bed::default();
    let node = &mut bed.node("node", &["--memory", "64MiB", "--lock-timeout", "1h"]);
    let shell = &mut node.shell();
    run(shell, "CREATE TABLE t (id INT PRIMARY KEY, v INT, pad TEXT)");
    step(node, "load", |_| {
        for first in (0..ROWS).step_by(1_000) {
            let rows: Vec<_> = (first..first + 1_000).map(|id| format!("({id}, 0, '{id:0ROW_BYTES$}')")).collect();
            run(shell, &format!("INSERT INTO t VALUES {}", rows.join(", ")));
        }
    });

    for (end, each) in [("COMMIT", 1), ("ROLLBACK", 1), ("kill -9", 1)] {
        run(shell, "BEGIN");
        step(node, "update every row", |_| assert_eq!(run(shell, "UPDATE t SET v = v + 1")["affected"], ROWS));
        if end == "kill -9" {
            step(node, "kill -9 and restart", Server::restart);
            step(node, "finish the undo, behind its locks", |node| {
                drop(run(&mut node.shell(), "SELECT v FROM t WHERE id = 0 FOR UPDATE"))
            });
        } else {
            step(node, end, |_| drop(run(shell, end)));
        }
        step(node, "read every row", |node| expect_total(node, each));
    }

    // Changes all over the table, and just too few for a checkpoint to have begun.
    node.command.truncate(6);
    node.restart();
    let shell = &mut node.shell();
    let mut ids = (0..ROWS).step_by(71).map(|id| id.to_string()).peekable();
    while ids.peek().is_some() {
        run(
            shell,
            &format!("UPDATE t SET v = v WHERE id IN ({})", ids.by_ref().take(10).collect::<Vec<_>>().join(", ")),
        );
    }
    step(node, "defaults: kill -9 and restart with a long log", Server::restart);
    println!("{}", node.log().lines().rfind(|line| line.contains("recovered")).unwrap());
    expect_total(node, 1);
}
