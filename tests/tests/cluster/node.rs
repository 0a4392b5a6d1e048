//! A node's locks, as its sessions see them, and data that outgrows its memory.

use serde_json::{Value, json};
use unanim_tests::scenario::settle;
use unanim_tests::{Bed, Server, Shell};

/// A node with a table `t` of this many rows, whose `v` is 0.
fn loaded(bed: &Bed, flags: &[&str], rows: usize) -> Server {
    let node = bed.node("node", flags);
    let mut shell = node.shell();
    shell.run("CREATE TABLE t (id INT PRIMARY KEY, v INT, pad TEXT)");
    for first in (0..rows).step_by(500) {
        let values: Vec<_> = (first..rows).take(500).map(|id| format!("({id}, 0, '{id:0100}')")).collect();
        shell.run(&format!("INSERT INTO t VALUES {}", values.join(", ")));
    }
    node
}

/// The type, keys and mode of each lock on rows.
fn key_locks(shell: &mut Shell) -> Value {
    let locks = shell.rows("SHOW LOCKS");
    locks
        .as_array()
        .unwrap()
        .iter()
        .filter(|lock| !lock[4].is_null())
        .map(|lock| json!([lock[2], lock[4], lock[5]]))
        .collect()
}

#[test]
fn table_modes_conflict_as_in_oracle() {
    let modes = ["ROW SHARE", "ROW EXCLUSIVE", "SHARE", "SHARE ROW EXCLUSIVE", "EXCLUSIVE"];
    let allowed = ["yyyy-", "yy---", "y-y--", "y----", "-----"];
    let bed = Bed::default();
    let node = loaded(&bed, &[], 0);
    let (mut holder, mut asker) = (node.shell(), node.shell());
    for (held, allowed) in modes.iter().zip(allowed) {
        holder.run("BEGIN");
        holder.run(&format!("LOCK TABLE t IN {held} MODE"));
        let granted =
            modes.map(
                |asked| {
                    if asker.ask(&format!("LOCK TABLE t IN {asked} MODE NOWAIT"))["ok"] == true { 'y' } else { '-' }
                },
            );
        assert_eq!(String::from_iter(granted), allowed, "while {held} is held");
    }
}

/// A serializable reader locks exactly the keys that it looks at, so its locks show whether it scanned.
#[test]
fn a_key_lookup_does_not_scan() {
    let bed = Bed::default();
    let node = loaded(&bed, &[], 10);
    let mut shell = node.shell();
    shell.run("CREATE TABLE pair (a TEXT, b INT, PRIMARY KEY (a, b))");
    let thousand = (0..1_000).map(|it: i32| it.to_string()).collect::<Vec<_>>().join(", ");
    let long_range = format!(">= ('{0}…') and <= ('{0}…')", "x".repeat(100));
    for (condition, locked) in [
        ("t WHERE id = 3", &["(3)"][..]),
        ("t WHERE v = 0 AND 1 + 2 = id", &["(3)"]),
        ("t WHERE id IN (5, 3, 3, NULL) OR id = '7'", &["(3)", "(5)", "(7)"]),
        ("t WHERE id BETWEEN 2 AND 8 AND id > 4", &["> (4) and <= (8)"]),
        ("t WHERE id < 2 OR 8 <= id", &["< (2)", ">= (8)"]),
        ("t WHERE id = 1 AND id = 2", &[]),
        ("t WHERE id = 1 OR v = 1", &["all"]),
        ("pair WHERE b = 2 AND a = 'x'", &["('x', 2)"]),
        ("pair WHERE a = 'x' AND b > 2", &["> ('x', 2) and <= ('x')"]),
        ("pair WHERE b = 2", &["all"]),
        // A key for each of the thousand would repeat the long text a thousand times.
        (&format!("pair WHERE a = '{}' AND b IN ({thousand})", "x".repeat(5_000)), &[&*long_range]),
    ] {
        shell.run("BEGIN");
        shell.run(&format!("SELECT * FROM {condition}"));
        assert!(
            key_locks(&mut shell).as_array().unwrap().iter().map(|lock| &lock[1]).eq(locked),
            "{condition}: {}",
            key_locks(&mut shell)
        );
    }
}

#[test]
fn show_says_who_waits_for_whom_and_the_error_names_the_cycle() {
    let bed = Bed::default();
    let node = loaded(&bed, &[], 3);
    let (mut shells, mut watcher) = ([(); 3].map(|()| node.shell()), node.shell());
    for (id, shell) in shells.iter_mut().enumerate() {
        shell.run("BEGIN");
        shell.run(&format!("UPDATE t SET v = 1 WHERE id = {id}"));
    }
    shells[1].send("UPDATE t SET v = 2 WHERE id = 2");
    shells[2].send("UPDATE t SET v = 2 WHERE id = 0");
    settle(std::slice::from_ref(&node), &mut shells.iter_mut().collect::<Vec<_>>());

    let shown = watcher.rows("SHOW TRANSACTIONS");
    let ids = [0, 1, 2].map(|index| shown[index][0].to_string());
    let waits: Value = shown.as_array().unwrap().iter().map(|it| json!([it[2], it[7], it[8]])).collect();
    let row = |id| format!("row ({id}) of table \"t\" in EXCLUSIVE mode");
    assert_eq!(waits, json!([["active", null, null], ["waiting", row(2), ids[2]], ["waiting", row(0), ids[0]]]));

    // The oldest closes the cycle, and the youngest pays.
    shells[0].send("UPDATE t SET v = 2 WHERE id = 1");
    let error = shells[2].reply()["error"].take();
    assert!(error["sqlstate"] == "40P01" && error["retryable"] == true, "{error}");
    for (waiter, blocker) in [(0, 1), (1, 2), (2, 0)] {
        let edge = format!("transaction {} waits for transaction {}, for {}", ids[waiter], ids[blocker], row(blocker));
        assert!(error["message"].as_str().unwrap().contains(&edge), "{error}");
    }
}

#[test]
fn many_row_locks_escalate_once_nobody_is_in_the_way() {
    let bed = Bed::default();
    let node = loaded(&bed, &["--lock-timeout", "0s"], 8_000);
    let (mut big, mut other) = (node.shell(), node.shell());
    other.run("BEGIN");
    other.run("UPDATE t SET v = 1 WHERE id = 7999");
    big.run("BEGIN ISOLATION LEVEL READ COMMITTED");
    big.run("UPDATE t SET v = 2 WHERE id < 5500");
    other.run("COMMIT");
    assert_eq!(key_locks(&mut other).as_array().unwrap().len(), 5_500);

    big.run("UPDATE t SET v = 2 WHERE id BETWEEN 5500 AND 7000");
    assert_eq!(key_locks(&mut other), json!([["table", "all", "EXCLUSIVE"]]));
    other.fails("UPDATE t SET v = 3 WHERE id = 7998", "55P03");
    assert_eq!(other.rows("SELECT sum(v) FROM t"), json!([[1]]));
}

#[test]
fn a_transaction_larger_than_memory_is_atomic_however_it_ends() {
    let bed = Bed::default();
    let mut node = loaded(&bed, &["--memory", "512KiB"], 6_000);
    let total = |node: &Server| node.shell().rows("SELECT sum(v) FROM t")[0][0].take();
    let updating = |node: &Server, begin: &str| {
        let mut shell = node.shell();
        shell.run(begin);
        assert_eq!(shell.run("UPDATE t SET v = v + 1")["affected"], 6_000);
        shell
    };

    let mut shell = updating(&node, "BEGIN");
    assert_eq!(total(&node), 0);
    shell.fails("UPDATE t SET v = v + 1 + 1 / (5999 - id)", "22012");
    assert_eq!(shell.rows("SELECT sum(v) FROM t"), json!([[6_000]]));
    shell.run("ROLLBACK");
    assert_eq!(total(&node), 0);

    let _crashed = updating(&node, "BEGIN");
    node.restart();
    assert!(total(&node) == 0 && node.log().contains("undone=1"), "{}", node.log());

    updating(&node, "BEGIN").run("COMMIT");
    let mut shell = updating(&node, "XA START 'big'");
    shell.run("XA END 'big'");
    shell.run("XA PREPARE 'big'");
    node.command.extend(["--recovery".to_owned(), "deferred".to_owned()]);
    node.restart();
    assert!(total(&node) == 6_000 && node.log().contains("prepared=1"), "{}", node.log());
    node.shell().run("XA COMMIT 'big'");
    node.shell().fails("UPDATE t SET v = v + 1", "54000");
    assert_eq!(total(&node), 12_000);
}

/// Its own spill evicts the version that it waited for, which makes the statement's snapshot too old.
#[test]
fn a_large_read_committed_update_survives_a_commit_that_it_waited_for() {
    let bed = Bed::default();
    let node = loaded(&bed, &["--memory", "1MiB"], 3_000);
    let (mut small, mut large) = (node.shell(), node.shell());
    small.run("BEGIN");
    small.run("UPDATE t SET v = 10 WHERE id = 0");
    large.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED");
    large.send("UPDATE t SET v = v + 1");
    settle(std::slice::from_ref(&node), &mut [&mut large]);
    small.run("COMMIT");
    assert_eq!(large.reply()["affected"], 3_000);
    assert_eq!(small.rows("SELECT sum(v) FROM t"), json!([[3_010]]));
}

#[test]
fn skip_locked_skips_only_rows_that_are_locked() {
    let bed = Bed::default();
    let node = loaded(&bed, &[], 6_000);
    let [mut worker, mut counter, mut other] = [(); 3].map(|()| node.shell());
    worker.run("BEGIN");
    worker.run("SELECT id FROM t LIMIT 5500 FOR UPDATE SKIP LOCKED");
    counter.run("BEGIN");
    counter.send("SELECT count(*) FROM t");
    settle(std::slice::from_ref(&node), &mut [&mut counter]);
    assert_eq!(other.rows("SELECT count(*) FROM t FOR UPDATE SKIP LOCKED"), json!([[500]]));
}
