//! What only PostgreSQL does.

use serde_json::json;
use unanim_tests::{Database, Fault, Kind};

use crate::{Bank, add, eventually};

#[test]
#[ignore = "needs PostgreSQL"]
fn what_it_refuses_to_prepare_rolls_back_with_its_reason() {
    let bank = Bank::open(Kind::Postgres);
    bank.db.run("CREATE TABLE late (id INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    for (statement, sqlstate, alone) in [
        ("CREATE TEMP TABLE t ()", "0A000", "committed"),
        ("NOTIFY news", "0A000", "committed"),
        ("SELECT pg_notify('news', '')", "0A000", "committed"),
        ("INSERT INTO late VALUES (1), (1)", "23505", "rolled_back"),
    ] {
        let statement = format!("@db {statement}");
        let reply = bank.begin(&[&add("node1", 1, 1), &statement]).0.ask("COMMIT");
        assert_eq!(json!([reply["outcome"], reply["error"]["sqlstate"]]), json!(["rolled_back", sqlstate]));
        assert_eq!(bank.begin(&[&statement]).0.ask("COMMIT")["outcome"], alone);
    }
    bank.begin(&["@db CREATE TABLE made ()", &add("node1", 1, 1)]).0.run("COMMIT");
    bank.shell().run("@db VACUUM made");
    bank.begin(&[]).0.fails("@db VACUUM made", "25001");
    bank.shell().fails("@db COPY made FROM STDIN", "0A000");
    assert_eq!(bank.balances(), (100, 101));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_write_through_a_foreign_table_does_not_pass_for_a_read() {
    let bank = Bank::open(Kind::Postgres);
    let (host, port) = bank.db.address.split_once(':').unwrap();
    bank.db.run(&format!(
        "CREATE EXTENSION postgres_fdw; \
         CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{host}', port '{port}', dbname 'postgres'); \
         CREATE USER MAPPING FOR test SERVER far OPTIONS (user 'test'); \
         CREATE FOREIGN TABLE far (id INT, bal BIGINT) SERVER far OPTIONS (table_name 'acct'); \
         CREATE FUNCTION clear() RETURNS void LANGUAGE sql AS 'UPDATE far SET bal = 0'"
    ));
    bank.begin(&["@db SELECT clear()", &add("node1", 1, 1)]).0.fails("COMMIT", "0A000");
    bank.begin(&["@db SELECT * FROM far", &add("node1", 1, 1)]).0.run("COMMIT");
    assert_eq!(bank.balances(), (100, 101));
}

/// The read-only anomaly of Fekete, O'Neil and O'Neil. Had the reader rolled back, the writer would commit.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_serializable_reader_commits_so_that_its_reads_count() {
    let bank = Bank::open(Kind::Postgres);
    let (mut writer, mut reader) = (bank.db.direct(), bank.shell());
    writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT bal FROM acct WHERE id = 2");
    bank.db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE acct SET bal = 0 WHERE id = 2; COMMIT");
    for statement in ["BEGIN ISOLATION LEVEL SERIALIZABLE", "@db SELECT * FROM acct", &add("node1", 1, 1)] {
        reader.run(statement);
    }
    assert_eq!(reader.run("COMMIT")["protocol"], "one_phase");
    assert!(writer.ask("UPDATE acct SET bal = 0 WHERE id = 1; COMMIT").unwrap_err().contains("E40001"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn few_slots_for_prepared_branches_make_commits_queue_and_none_make_them_fail() {
    let mut bank = Bank::over(Database::start(Kind::Postgres, &["max_prepared_transactions=1"]), "", &[]);
    let mut shells = [1, 2, 3].map(|account| bank.transfer(account).0);
    shells.iter_mut().for_each(|shell| shell.send("COMMIT"));
    shells.iter_mut().for_each(|shell| assert_eq!(shell.reply()["outcome"], "committed"));

    bank.db.run("BEGIN; PREPARE TRANSACTION 'foreign'");
    let error = bank.transfer(1).0.ask("COMMIT")["error"].take();
    assert_eq!(json!([error["sqlstate"], error["retryable"]]), json!(["53200", true]));
    bank.db.run("ROLLBACK PREPARED 'foreign'");
    bank.db.run("CHECKPOINT");
    bank.db.settings = vec!["max_prepared_transactions=0".into()];
    bank.db.restart();
    assert!(bank.transfer(1).0.fails("COMMIT", "55000").contains("max_prepared_transactions"));
    bank.begin(&[&add("db", 1, 1)]).0.run("COMMIT");
    assert_eq!(bank.balances(), (111, 90));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_is_synced_although_the_server_would_not() {
    let settings = ["synchronous_commit=off", "wal_writer_delay=10s", "wal_writer_flush_after=1GB"];
    let mut bank = Bank::over(Database::start(Kind::Postgres, &settings), "", &[]);
    bank.begin(&[&add("db", 1, 1), "@db SET synchronous_commit = off"]).0.run("COMMIT");
    bank.db.restart();
    assert_eq!(bank.balances().0, 101);
    bank.shell().run(&add("db", 1, 1));
    bank.db.restart();
    assert_eq!(bank.balances().0, 102);
}

/// The standby never comes, so a prepare waits for it until it is cancelled or its session is ended.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_prepare_that_did_not_reach_the_standby_is_a_no() {
    let bank = Bank::open(Kind::Postgres);
    let await_standby = |names: &str| {
        bank.db.run(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'"));
        bank.db.run("SELECT pg_reload_conf()");
    };
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%PREPARE TRANSACTION%'";
    for signal in ["pg_cancel_backend", "pg_terminate_backend"] {
        await_standby("absent");
        // Only a commit that waits shows that the setting has reached the server's other processes.
        let probe = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query LIKE 'INSERT INTO acct%' AND wait_event = 'SyncRep'";
        eventually("the setting", || {
            std::thread::scope(|scope| {
                let insert = scope.spawn(|| bank.db.run("INSERT INTO acct SELECT max(id) + 1, 0 FROM acct"));
                let mut has_waited = false;
                while !insert.is_finished() {
                    has_waited |= !bank.db.run(probe).is_empty();
                }
                has_waited
            })
        });
        let (mut shell, _) = bank.transfer(1);
        shell.send("COMMIT");
        eventually("the wait", || bank.db.run(&format!("SELECT {signal}(pid) {waiting}")) == "t");
        assert_eq!(shell.reply()["outcome"], "rolled_back");
        await_standby("");
        bank.settle();
        assert_eq!(bank.balances(), (100, 100));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_prepare_that_lands_after_recovery_has_looked_is_found_later() {
    let mut bank = Bank::open(Kind::Postgres);
    let (prepare, (mut shell, _)) = (bank.wire.trap("PREPARE TRANSACTION", Fault::Hold), bank.transfer(1));
    shell.send("COMMIT");
    prepare.wait();
    drop(shell);
    bank.coordinator.restart();
    eventually("the first scan", || bank.coordinator.log().matches("resource=db prepared=0").count() == 2);
    prepare.release();
    eventually("a later scan", || bank.coordinator.log().contains("resolved a branch in doubt resource=db"));
    bank.settle();
    assert_eq!(bank.balances(), (100, 100));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_decision_is_kept_while_our_role_may_not_finish_the_branch() {
    let mut bank = Bank::open(Kind::Postgres);
    bank.db.run("CREATE USER clerk PASSWORD 'word'; GRANT ALL ON ALL TABLES IN SCHEMA public TO clerk");
    bank.strand(&[(1, "committed")], true);
    bank.coordinator.command.iter_mut().for_each(|word| *word = word.replace("//test@", "//clerk:word@"));
    bank.coordinator.start();
    eventually("the problem", || {
        bank.coordinator.status()["resources"][0]["problem"].to_string().contains("permission")
    });
    bank.shell().fails("@db SELECT * FROM acct", "08006");
    bank.db.force("COMMIT", &bank.db.prepared()[0]);
    bank.settle();
    assert_eq!((bank.balances(), bank.coordinator.status()["mixed"].take()), ((110, 90), json!(0)));

    // A branch that took another role is prepared under ours.
    bank.db.run("CREATE ROLE teller; GRANT teller TO clerk; GRANT ALL ON acct TO teller");
    bank.begin(&["@db SET LOCAL ROLE teller", &add("db", 1, 1), &add("node1", 1, 1)]).0.run("COMMIT");
    assert_eq!(bank.balances(), (111, 91));
}
