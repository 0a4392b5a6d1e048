//! Routines through the client and the shell. The language itself is tested by the scenarios.

use serde_json::json;
use unanim_client::SqlState;
use unanim_tests::{Bed, PATIENCE, within};

use crate::Database;

#[tokio::test]
async fn a_client_gets_what_a_block_assigns_prints_and_raises() {
    let database = Database::start(&[]).await;
    let db = database.client.on("db");
    let rows = db.query("BEGIN DBMS_OUTPUT.PUT_LINE(:note); :total := :total * 2; END;", ("a'; b", 21)).await.unwrap();
    assert_eq!((rows.output(), rows.columns()), (&["a'; b".to_owned()][..], &["total".to_owned()][..]));
    assert_eq!(rows[0].get::<i64>(0).unwrap(), 42);

    let block = "BEGIN LOOP DBMS_OUTPUT.PUT_LINE(repeat('x', 400000)); EXIT WHEN $1 = 0; $1 := $1 - 1; END LOOP;
        RAISE_APPLICATION_ERROR(-20007, 'no'); END;";
    let mut stream = db.stream(block, (9,)).await.unwrap();
    let error = stream.next().await.unwrap_err();
    assert_eq!((error.sqlstate(), error.native_code()), (SqlState::RAISED, Some("-20007")));
    assert!(matches!(stream.output(), [_, _, last] if last.contains("dropped")));
}

#[test]
fn an_endless_loop_lets_others_work_and_ends_when_it_is_cancelled_or_its_client_goes() {
    let bed = Bed::default();
    let mut node = bed.server("node", "node", &[]);
    node.command.splice(0..0, ["env", "TOKIO_WORKER_THREADS=1"].map(String::from));
    node.start();
    let (mut looping, mut other) = (node.shell(), node.shell());
    other.run("CREATE TABLE t (a INT)");
    other.run("CREATE TABLE started (a INT)");
    other.run(
        "CREATE PROCEDURE spin AS PRAGMA AUTONOMOUS_TRANSACTION; BEGIN
         INSERT INTO started VALUES (1); COMMIT; INSERT INTO t VALUES (2);
         LOOP BEGIN LOOP NULL; END LOOP; EXCEPTION WHEN OTHERS THEN COMMIT; END; END LOOP; END; /",
    );
    looping.run("BEGIN ISOLATION LEVEL READ COMMITTED");
    looping.run("INSERT INTO t VALUES (0)");
    let mut start = |shell: &mut unanim_tests::Shell| {
        shell.send("BEGIN INSERT INTO t VALUES (1); spin; EXCEPTION WHEN OTHERS THEN COMMIT; END; /");
        within(PATIENCE, "the loop", || (other.run("DELETE FROM started")["affected"] == 1).then_some(()));
    };
    start(&mut looping);
    looping.interrupt();
    assert_eq!(looping.reply()["error"]["sqlstate"], "57014");
    assert_eq!(looping.rows("SELECT a FROM t"), json!([[0]]));

    start(&mut looping);
    drop(looping);
    other.run("LOCK TABLES t WRITE");
    assert_eq!(other.rows("SELECT a FROM t"), json!([]));
}

#[test]
fn source_of_any_depth_or_length_is_refused_or_run() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut shell = node.shell();
    shell.run("CREATE FUNCTION f(n INT) RETURN INT AS BEGIN RETURN n; END; /");
    let nested = |open: &str, core: &str, close: &str, depth| open.repeat(depth) + core + &close.repeat(depth);
    for depth in [20, 5_000] {
        for body in [
            nested("BEGIN ", "NULL;", " END;", depth),
            nested("IF TRUE THEN ", "NULL;", " END IF;", depth),
            nested("DECLARE PROCEDURE p IS BEGIN ", "NULL;", " END; BEGIN p; END;", depth),
            format!("n := {};", nested("f(", "1", ")", depth)),
            format!("n := {};", nested("(", "n", ")", depth)),
            format!("n := {};", nested("(SELECT ", "n", ")", depth)),
        ] {
            let reply = shell.ask(&format!("DECLARE n INT; BEGIN {body} END; /"));
            assert_eq!(reply["error"]["sqlstate"].as_str(), (depth > 20).then_some("54001"), "{body:.60}: {reply}");
        }
    }
    shell.fails(&format!("CREATE PROCEDURE p AS BEGIN /*{}*/ NULL; END; /", "x".repeat(1 << 20)), "54000");
}

#[test]
fn the_shell_shows_what_was_printed_as_text_and_points_at_a_mistake() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let script = "set serveroutput on size unlimited\r\nBEGIN\r\n  DBMS_OUTPUT.PUT_LINE('a' || chr(27));\r\nEND;\r\n/\r\nBEGIN\r\n  -- é\r\n  nothing;\r\nEND;\r\n/\r\n";
    let output = node.sql().args(["-c", script]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "OK\na\\u{1b}\nOK\n");
    assert!(String::from_utf8_lossy(&output.stderr).ends_with("line 8:   nothing;\n          ^\n"), "{output:?}");
}

#[test]
fn a_lost_transaction_in_which_a_routine_may_have_committed_is_not_retryable() {
    let bed = Bed::default();
    let mut node = bed.node("node", &[]);
    let mut shell = node.shell();
    for statement in ["CREATE TABLE t (a INT)", "BEGIN", "BEGIN INSERT INTO t VALUES (1); COMMIT; END; /"] {
        shell.run(statement);
    }
    node.restart();
    let reply = shell.ask("COMMIT");
    assert_eq!(reply["error"]["retryable"], false, "{reply}");
    assert_eq!(node.shell().rows("SELECT a FROM t"), json!([[1]]));
}

#[test]
fn the_end_of_an_autonomous_transaction_does_not_invite_its_caller_to_retry() {
    let bed = Bed::default();
    let node = bed.node("node", &["--deadlock", "wait-die"]);
    let (mut older, mut caller) = (node.shell(), node.shell());
    older.run("CREATE TABLE t (a INT PRIMARY KEY)");
    for (shell, key) in [(&mut older, 1), (&mut caller, 2)] {
        shell.run("BEGIN");
        shell.run(&format!("INSERT INTO t VALUES ({key})"));
    }
    let reply = caller.ask("DECLARE PRAGMA AUTONOMOUS_TRANSACTION; BEGIN INSERT INTO t VALUES (1); COMMIT; END; /");
    assert_eq!((&reply["error"]["sqlstate"], &reply["error"]["retryable"]), (&json!("40P01"), &json!(false)));
    assert_eq!(caller.rows("SELECT a FROM t WHERE a = 2"), json!([[2]]));
}
