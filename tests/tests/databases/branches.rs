//! The protocol while nothing breaks.

use serde_json::json;
use unanim_client::{Outcome, Protocol};
use unanim_tests::{Database, Fault, Kind, runtime};

use crate::{Bank, add, eventually, flavour, has_no_receipts, on_each_server, pick};

on_each_server!(
    the_protocol_follows_the_number_of_writers,
    a_failed_statement_dooms_the_transaction_unless_a_savepoint_takes_it_back,
    a_statement_that_would_end_the_branch_is_never_sent,
    each_level_reaches_the_server,
    a_timeout_stops_a_running_statement,
    batches_and_keys_work_as_on_nodes,
);

fn the_protocol_follows_the_number_of_writers(kind: Kind) {
    let bank = Bank::open(kind);
    bank.db.run(pick(
        kind,
        "CREATE FUNCTION deposit() RETURNS int LANGUAGE sql AS 'UPDATE acct SET bal = bal + 1 WHERE id = 1 RETURNING 1'",
        "CREATE FUNCTION deposit() RETURNS int BEGIN UPDATE acct SET bal = bal + 1 WHERE id = 1; RETURN 1; END",
    ));
    let (read, take, give) = ("@db SELECT * FROM acct GROUP BY bal, id", &*add("node1", 1, -1), &*add("db", 1, 1));
    for (statements, protocol) in [
        (&[take, give][..], "two_phase"),
        (&[give, "@node1 SELECT * FROM acct"], "one_phase"),
        // On a connection that has just written.
        (&[read, "@db UPDATE acct SET bal = 0 WHERE id = 9", take], "one_phase"),
        (&[read, "@node1 SELECT * FROM acct"], "read_only"),
        (&["@db SELECT deposit()", take], "two_phase"),
        (&["@db SELECT * FROM acct FOR UPDATE", take], "two_phase"),
    ] {
        let (mut shell, id) = bank.begin(statements);
        let reply = shell.run("COMMIT");
        assert_eq!((&reply["protocol"], &reply["pending"]), (&json!(protocol), &json!(null)), "{statements:?}");
        assert_eq!(bank.outcome(&id), "committed");
    }
    let (mut shell, id) = bank.begin(&["@db SELECT deposit()", take]);
    shell.run("ROLLBACK");
    assert_eq!((bank.balances(), bank.outcome(&id)), ((103, 96), json!("rolled_back")));
    bank.settle();
    eventually("the receipts to go", || has_no_receipts(&bank.db));
    assert_eq!(bank.coordinator.status()["mixed"], 0);
}

/// PostgreSQL would answer the prepare with a silent rollback, and MariaDB would commit the earlier statements.
fn a_failed_statement_dooms_the_transaction_unless_a_savepoint_takes_it_back(kind: Kind) {
    let bank = Bank::open(kind);
    for (statement, sqlstate, number) in [
        ("INSERT INTO acct VALUES (2, 0)", "23505", "1062"),
        ("UPDATE acct SET bal = -1", "23514", flavour("4025", "3819")),
        ("UPDATE acct SET bal = NULL", "23502", "1048"),
        ("SELECT * FROM nowhere", "42P01", "1146"),
        ("SELECT colour FROM acct", "42703", "1054"),
        ("SELEC 1", "42601", "1064"),
    ] {
        let (mut shell, _) = bank.transfer(1);
        let error = shell.ask(&format!("@db {statement}"))["error"].take();
        let expected = json!([sqlstate, pick(kind, sqlstate, number), "db"]);
        assert_eq!(json!([error["sqlstate"], error["native_code"], error["resource"]]), expected);
        assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");
    }
    let client = bank.client();
    let ignoring = client.transact(async |tx| {
        tx.on("db").execute("UPDATE acct SET bal = 0 WHERE id = 1", ()).await?;
        tx.on("db").execute("INSERT INTO acct VALUES (2, 0)", ()).await.unwrap_err();
        Ok(())
    });
    assert_eq!(runtime().block_on(ignoring).unwrap_err().outcome(), Some(Outcome::RolledBack));
    assert_eq!(bank.balances(), (100, 100));

    let (mut shell, _) = bank.begin(&["SAVEPOINT a"]);
    shell.fails("@db COMMIT", "2D000");
    for statement in ["ROLLBACK TO a", &add("db", 1, 1), "SAVEPOINT b", &add("db", 1, 2), "RELEASE b", "SAVEPOINT c"] {
        shell.run(statement);
    }
    shell.run(&add("db", 1, 4));
    shell.run(&add("node1", 1, 4));
    shell.fails("@db INSERT INTO acct VALUES (2, 0)", "23505");
    for statement in
        ["ROLLBACK TO c", &add("db", 1, 8), "ROLLBACK TO c", &add("db", 1, 16), &add("node1", 1, 1), "COMMIT"]
    {
        shell.run(statement);
    }
    assert_eq!(bank.balances(), (119, 101));
}

fn a_statement_that_would_end_the_branch_is_never_sent(kind: Kind) {
    let bank = Bank::open(kind);
    let common =
        ["COMMIT", " ;commit;", "ROLLBACK AND CHAIN", "BEGIN", "START TRANSACTION", "SELECT 1; COMMIT", "SAVEPOINT s1"];
    let own = pick(
        kind,
        &[
            "END",
            "ABORT",
            "/* /* */ SELECT */ COMMIT",
            "--\rCOMMIT",
            "PREPARE/**/TRANSACTION 'a'",
            "COMMIT PREPARED 'a'",
        ][..],
        &[
            "XA END 'a'",
            "/*! XA END 'a' */",
            "/*M!999999 SELECT */ XA END 'a'",
            "/* /* */ COMMIT",
            "# SELECT\nCOMMIT",
            "EXECUTE IMMEDIATE 'COMMIT'",
            "BEGIN NOT ATOMIC XA END 'a'; END",
            "a: LOOP DO 1; END LOOP",
            "IF 1 THEN XA END 'a'; END IF",
            "SET STATEMENT max_statement_time = 1 FOR XA END 'a'",
            "CREATE TABLE t (id INT)",
            "TRUNCATE acct",
            "ANALYZE TABLE acct",
            "LOCK TABLES acct WRITE",
        ],
    );
    let (client, sent) = (bank.client(), bank.wire.trap("marked", Fault::LoseReply));
    runtime().block_on(async {
        for statement in common.iter().chain(own) {
            let tx = client.begin().await.unwrap();
            tx.on("db").execute("UPDATE acct SET bal = 0", ()).await.unwrap();
            let error = tx.on("db").execute(&format!("{statement} -- marked"), ()).await.unwrap_err();
            assert_eq!(error.sqlstate(), "2D000", "{statement}");
        }
        // On a pooled connection it would begin a transaction that nobody could end.
        assert_eq!(client.on("db").execute("BEGIN -- marked", ()).await.unwrap_err().sqlstate(), "0A000");
    });
    assert!(!sent.has_sprung());

    // The server refuses what we cannot see.
    bank.db.run(pick(
        kind,
        "CREATE PROCEDURE sneak() LANGUAGE plpgsql AS 'BEGIN COMMIT; END'",
        "CREATE PROCEDURE sneak() COMMIT",
    ));
    bank.transfer(1).0.fails("@db CALL sneak()", "2D000");
    let two = runtime().block_on(client.on("db").execute("UPDATE acct SET bal = 0; SELECT 1", ()));
    assert_eq!(two.unwrap_err().sqlstate(), "42601");
    assert_eq!(bank.balances(), (100, 100));
}

fn each_level_reaches_the_server(kind: Kind) {
    let bank = Bank::open(kind);
    let (mut shell, read) = (bank.shell(), "@db SELECT bal FROM acct WHERE id = 2");
    for (modes, sees_change) in [
        ("", kind == Kind::Postgres),
        ("ISOLATION LEVEL READ COMMITTED", true),
        ("ISOLATION LEVEL REPEATABLE READ", false),
        ("READ ONLY", false),
        ("ISOLATION LEVEL SNAPSHOT", false),
    ] {
        shell.run(&format!("BEGIN {modes}"));
        if modes.ends_with("SNAPSHOT") && pick(kind, false, flavour(false, true)) {
            shell.fails(read, "0A000");
            shell.run("ROLLBACK");
            continue;
        }
        let before = shell.rows(read);
        bank.db.run("UPDATE acct SET bal = bal + 1 WHERE id = 2");
        assert_eq!(shell.rows(read) != before, sees_change, "{modes}");
        match modes {
            "READ ONLY" => drop(shell.fails(&add("db", 2, 1), "25006")),
            "ISOLATION LEVEL SNAPSHOT" => drop(shell.fails(&add("db", 2, 1), "40001")),
            _ => assert_eq!(shell.run("COMMIT")["protocol"], "read_only"),
        }
        shell.run("ROLLBACK");
    }

    // Write skew.
    let mut shells = [bank.shell(), bank.shell()];
    for shell in &mut shells {
        shell.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
        shell.run("@db SELECT sum(bal) FROM acct");
    }
    for (shell, account) in shells.iter_mut().zip(1..) {
        shell.send(&add("db", account, -100));
    }
    let updated = shells.each_mut().map(|shell| shell.reply());
    let committed = shells.each_mut().map(|shell| shell.ask("COMMIT"));
    assert_eq!(committed.iter().filter(|reply| reply["ok"] == true).count(), 1, "{updated:?} {committed:?}");
    assert!(committed.iter().all(|reply| reply["ok"] == true || reply["error"]["retryable"] == true));
}

fn a_timeout_stops_a_running_statement(kind: Kind) {
    let bank = Bank::over(Database::start(kind, &[]), "", &["--transaction-timeout=1s"]);
    let sleep = pick(kind, "@db SELECT pg_sleep(1000)", "@db SELECT SLEEP(1000) FROM acct");
    let (mut shell, id) = bank.transfer(1);
    shell.fails(sleep, "57014");
    assert_eq!(bank.outcome(&id), "rolled_back");
    bank.settle();
    bank.shell().fails(sleep, "57014");

    // So do Ctrl-C and a client that goes away, long before any timeout.
    let bank = Bank::open(kind);
    let running = pick(
        kind,
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'",
        "SELECT count(*) FROM information_schema.PROCESSLIST WHERE STATE = 'User sleep'",
    );
    for (mut shell, interrupts) in [(bank.transfer(1).0, true), (bank.transfer(2).0, false), (bank.shell(), true)] {
        shell.send(sleep);
        eventually("the statement to run", || bank.db.run(running) == "1");
        if interrupts {
            shell.interrupt()
        } else {
            drop(shell)
        }
        eventually("the statement to stop", || bank.db.run(running) == "0");
    }
    bank.settle();
    assert_eq!(bank.balances(), (100, 100));
}

fn batches_and_keys_work_as_on_nodes(kind: Kind) {
    const ADD: &str = "UPDATE acct SET bal = bal + $2 WHERE id = $1";
    let bank = Bank::open(kind);
    let client = bank.client();
    runtime().block_on(async {
        let batch =
            |account| client.batch().expect_rows(1, "node1", ADD, (1, -5)).expect_rows(1, "db", ADD, (account, 5));
        assert_eq!(batch(1).commit().await.unwrap().protocol, Protocol::TwoPhase);
        assert_eq!(batch(9).commit().await.unwrap_err().sqlstate(), "P0002");
        // A row that matches counts, though it does not change.
        let unchanged = client.batch().expect_rows(1, "db", ADD, (1, 0)).execute("db", "SELECT $1", (7,));
        let results = unchanged.commit().await.unwrap().results.unwrap();
        assert_eq!(results[1][0].get::<i32>(0).unwrap(), 7);
        for _ in 0..2 {
            client.batch().execute("db", ADD, (1, 1)).commit_once("key").await.unwrap();
        }
    });
    assert_eq!(bank.balances(), (106, 95));
}
