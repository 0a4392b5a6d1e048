//! What `unanim sql` adds of its own: scripts, `@NAME`, and care after errors and lost connections.

use serde_json::json;
use unanim_tests::{Bed, PATIENCE, Server, within};

use crate::{bank, free_balance, start_transfer};

/// The exit status, standard output and standard error of a script.
fn script(server: &Server, arguments: &[&str]) -> (i32, String, String) {
    let output = server.sql().args(arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn replies_have_the_documented_shapes() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let mut shell = cluster.coordinator.shell();
    let id = shell.run("START TRANSACTION ISOLATION LEVEL SERIALIZABLE")["transaction"].take();
    assert_eq!(shell.run("USE east"), json!({"ok": true}));
    assert_eq!(shell.run("UPDATE acct SET bal = bal WHERE id = 1"), json!({"ok": true, "affected": 1}));
    let rows = json!({"ok": true, "columns": ["id", "b", "t", "n"], "rows": [[1, true, "a\n\"", null]]});
    assert_eq!(shell.run("SELECT id, bal > 0 AS b, 'a\n\"' AS t, NULL AS n FROM acct LIMIT 1"), rows);
    assert_eq!(
        shell.run("COMMIT"),
        json!({"ok": true, "transaction": id, "outcome": "committed", "protocol": "one_phase"})
    );
    shell.run("ROLLBACK");
    let reply = shell.ask("COMMIT");
    assert!(reply["error"]["sqlstate"] == "25P01" && reply["outcome"] == "unknown", "{reply}");
}

#[test]
fn a_script_stops_at_its_first_error_and_rolls_back() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let (code, _, said) = script(
        &cluster.coordinator,
        &["-c", "BEGIN; @east UPDATE acct SET bal = 0; @north SELECT 1; COMMIT; @west DELETE FROM acct"],
    );
    assert!(code == 1 && said.contains("\"north\"") && said.contains("east, west"), "{said}");
    let (code, _, said) = script(&cluster.west, &["-c", "BEGIN; UPDATE acct SET bal = 0; SELEC 1; COMMIT"]);
    assert!(code == 1 && said.contains("42601"), "{said}");
    let (_, _, said) = script(&cluster.west, &["-c", "BEGIN; UPDATE acct SET bal = 0"]);
    assert!(said.contains("rolled back"), "{said}");
    assert_eq!([free_balance(&cluster.east), free_balance(&cluster.west)], [Some(100); 2]);
}

#[test]
fn a_file_from_windows_runs_and_text_cannot_steer_the_terminal() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let file = bed.path("script.sql");
    std::fs::write(
        &file,
        "\u{feff}-- a comment; with more\r\nUSE west;\r\nSELECT 'é;\x1b[2J' AS t, bal\r\nFROM acct WHERE id = 2",
    )
    .unwrap();
    let (code, shown, _) = script(&cluster.coordinator, &["-f", file.to_str().unwrap()]);
    assert!(code == 0 && shown.contains(r"| é;\u{1b}[2J | 100 |"), "{shown}");
}

#[test]
fn every_kind_of_error_makes_a_global_transaction_rollback_only() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let mut shell = cluster.coordinator.shell();
    for (statement, sqlstate) in [
        ("@north SELECT 1", "42704"),
        ("SELECT 1", "42704"),
        ("USE north", "42704"),
        ("@east SELEC 1", "42601"),
        ("@east", "42601"),
        ("@east SELECT '\0'", "22021"),
        ("COMMIT NOW", "42601"),
        ("BEGIN", "25001"),
        ("ROLLBACK TO s", "3B001"),
        ("@east COMMIT", "2D000"),
        ("@east SAVEPOINT s", "2D000"),
        ("@east XA START 'x'", "2D000"),
        ("@east LOCK TABLES acct WRITE", "2D000"),
        ("@east DROP TABLE acct", "2D000"),
    ] {
        start_transfer(&mut shell);
        shell.fails(statement, sqlstate);
        shell.fails("@west SELECT 1", "25P02");
        assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back", "{statement}");
    }
    assert_eq!([free_balance(&cluster.east), free_balance(&cluster.west)], [Some(100); 2]);
}

/// A pipe goes on after errors, and must not run the rest of a transaction as statements that commit one by one.
#[test]
fn statements_after_a_failed_begin_or_a_lost_connection_do_not_commit() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    for (server, update) in
        [(&mut cluster.coordinator, "@west UPDATE acct SET bal = 0"), (&mut cluster.west, "UPDATE acct SET bal = 0")]
    {
        let mut shell = server.shell();
        shell.run("BEGIN");
        server.restart();
        assert!(shell.ask(update)["ok"] == false && shell.ask(update)["ok"] == false);
        assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");

        shell.run("BEGIN");
        server.restart();
        // Whether the next transaction begins or is refused, the update stays within it.
        shell.ask("ROLLBACK AND CHAIN");
        shell.ask(update);
        shell.run("ROLLBACK");

        server.kill();
        shell.fails("BEGIN", "08006");
        server.start();
        assert_eq!(shell.ask(update)["ok"], false);
        shell.run("ROLLBACK");
        shell.run("BEGIN");
    }
    let mut shell = cluster.west.shell();
    shell.run("SET autocommit = 0");
    cluster.west.restart();
    shell.run("ROLLBACK");
    shell.fails("UPDATE acct SET bal = 0", "08006");
    assert_eq!(free_balance(&cluster.west), Some(100));
}

#[test]
fn ctrl_c_or_kill_query_cancels_one_statement_on_a_node() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    let (mut holder, mut shell) = (cluster.east.shell(), cluster.east.shell());
    holder.run("BEGIN");
    holder.run("UPDATE acct SET bal = 2 WHERE id = 2");
    shell.run("BEGIN");
    shell.run("INSERT INTO acct VALUES (3, 3)");
    for by_signal in [true, false] {
        shell.send("UPDATE acct SET bal = 0 WHERE id IN (1, 2)");
        let waiting = within(PATIENCE, "the wait", || {
            holder.rows("SHOW TRANSACTIONS").as_array().unwrap().iter().find(|it| it[2] == "waiting").cloned()
        });
        if by_signal {
            shell.interrupt()
        } else {
            drop(holder.run(&format!("KILL QUERY {}", waiting[1])))
        }
        assert_eq!(shell.reply()["error"]["sqlstate"], "57014");
    }
    shell.run("COMMIT");
    assert_eq!(shell.rows("SELECT bal FROM acct"), json!([[100], [100], [3]]));
}

#[test]
fn work_that_committed_implicitly_is_never_called_rolled_back_or_retryable() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let (_, _, said) =
        script(&cluster.east, &["-c", "BEGIN; DELETE FROM acct WHERE id = 2; CREATE TABLE acct (id INT)"]);
    assert!(said.contains("committed") && !said.contains("rolled back"), "{said}");

    let (mut holder, mut shell) = (cluster.east.shell(), cluster.east.shell());
    holder.run("CREATE TABLE busy (id INT)");
    holder.run("LOCK TABLES busy WRITE");
    shell.run("SET lock_timeout = 0");
    shell.run("BEGIN");
    shell.run("UPDATE acct SET bal = 1");
    let error = shell.ask("LOCK TABLES busy WRITE")["error"].take();
    assert!(error["sqlstate"] == "55P03" && error["retryable"] == false, "{error}");

    shell.run("SET lock_timeout = DEFAULT");
    shell.run("BEGIN");
    shell.run("UPDATE acct SET bal = 2");
    shell.send("DROP TABLE busy");
    within(PATIENCE, "the wait", || (holder.lock_waits() == 1).then_some(()));
    cluster.east.restart();
    assert_eq!((&shell.reply()["outcome"], &shell.ask("COMMIT")["outcome"]), (&json!("unknown"), &json!("unknown")));
    assert_eq!(shell.rows("SELECT bal FROM acct"), json!([[2]]));
}
