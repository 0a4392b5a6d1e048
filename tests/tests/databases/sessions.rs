//! The pool of connections.

use futures_util::future::join_all;
use serde_json::json;
use unanim_client::TransactionOptions;
use unanim_tests::{Database, Fault, Kind, runtime};

use crate::{Bank, add, flavour, on_each_server, phases, pick};

on_each_server!(
    nothing_is_left_in_a_session_for_the_next_transaction,
    full_pools_neither_deadlock_nor_hold_up_phase_two,
    a_restart_of_the_server_costs_no_later_transaction,
);

fn nothing_is_left_in_a_session_for_the_next_transaction(kind: Kind) {
    let bank = Bank::over(Database::start(kind, &[]), "?pool_size=1", &[]);
    let (probe, session) = pick(
        kind,
        (
            "SELECT current_user, current_setting('search_path'), current_setting('work_mem'), to_regclass('left') IS NULL, \
             (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'), (SELECT count(*) FROM pg_listening_channels()), \
             (SELECT count(*) FROM pg_prepared_statements WHERE from_sql), (SELECT count(*) FROM pg_cursors WHERE is_holdable)",
            "SELECT pg_backend_pid()",
        ),
        (
            "SELECT DATABASE(), @v, @@sql_mode, @@foreign_key_checks, @@autocommit, IS_USED_LOCK('left'), CURRENT_ROLE(), \
             @@character_set_client, @@time_zone, (SELECT count(*) FROM bank.acct)",
            "SELECT CONNECTION_ID()",
        ),
    );
    bank.db.run(pick(
        kind,
        "CREATE ROLE clerk",
        "CREATE ROLE clerk; GRANT clerk TO CURRENT_USER(); CREATE DATABASE other",
    ));
    // The connection is closed after each of the last two.
    let changes = pick(
        kind,
        [
            "SET search_path = ''",
            "SELECT set_config('work_mem', '77MB', false), pg_advisory_lock(1)",
            "SET ROLE clerk",
            "SET SESSION AUTHORIZATION clerk",
            "RESET ALL",
            "CREATE TEMP TABLE \"left\" ()",
            "LISTEN news",
            "DECLARE kept CURSOR WITH HOLD FOR SELECT 1",
            "DO $$ BEGIN EXECUTE 'PREPARE left_over AS SELECT 1'; END $$",
            "DEALLOCATE ALL",
        ]
        .to_vec(),
        vec![
            "SET @v = 1, sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES', foreign_key_checks = 0, time_zone = '+01:00'",
            "SET autocommit = 0",
            "SET NAMES latin1",
            "DO GET_LOCK('left', 0)",
            "DO RELEASE_ALL_LOCKS()",
            // MySQL allows neither here.
            flavour("USE other", "DO 0"),
            flavour("CREATE TEMPORARY TABLE acct (id INT)", "DO 0"),
            "SET ROLE clerk",
            "SET ROLE clerk",
        ],
    );
    let mut shell = bank.shell();
    let mut ask = |sql: &str| shell.rows(&format!("@db {sql}"));
    let (clean, first_session) = (ask(probe), ask(session));
    for (index, change) in changes.iter().enumerate() {
        let (change, write) = (format!("@db {change}"), add("db", 1, 1));
        for (also, end) in
            [(&*add("node1", 1, 1), "COMMIT"), ("@node1 SELECT 1", "COMMIT"), ("@node1 SELECT 1", "ROLLBACK")]
        {
            let reply = bank.begin(&[&write, &change, also]).0.ask(end);
            // PostgreSQL cannot prepare some of them.
            assert!(reply["ok"] == true || reply["error"]["sqlstate"] == "0A000", "{change}: {reply}");
            assert_eq!(ask(probe), clean, "{change}");
        }
        bank.shell().run(&change);
        assert_eq!(ask(probe), clean, "{change}");
        assert_eq!(ask(session) == first_session, index < changes.len() - 2, "{change}");
    }
}

fn full_pools_neither_deadlock_nor_hold_up_phase_two(kind: Kind) {
    let db = Database::start(kind, &[]);
    let [one, four] =
        [("one", 1), ("four", 4)].map(|(name, size)| format!("--resource={name}={}?pool_size={size}", db.url()));
    let also_four = four.replacen("four", "also_four", 1);
    let bank = Bank::over(db, "?pool_size=1", &[&one, &four, &also_four]);

    // Each holds the only connection that the other needs.
    let (mut first, mut second) = (bank.begin(&[&add("db", 1, 1)]).0, bank.begin(&[&add("one", 2, 1)]).0);
    first.send(&add("one", 3, 0));
    second.send("@db SELECT 1");
    let errors = [first.reply(), second.reply()].map(|mut reply| reply["error"].take());
    assert!(errors.iter().any(|it| json!([it["sqlstate"], it["retryable"]]) == json!(["53300", true])), "{errors:?}");
    drop((first, second));

    // A crowd that takes two pools in both orders only queues.
    let client = bank.client();
    let crowd = (0..32).map(async |number| {
        let order = if number % 2 == 0 { ["four", "also_four"] } else { ["also_four", "four"] };
        let batch = client.batch().options(TransactionOptions::default().attempts(1));
        batch.execute(order[0], "SELECT 1", ()).execute(order[1], "SELECT 1", ()).commit().await.unwrap();
    });
    runtime().block_on(join_all(crowd));

    // Phase two loses its connection, and the next transaction takes the pool's only slot.
    let commit = bank.wire.trap(phases(kind).1, Fault::Hold);
    let (mut committing, mut next) = (bank.transfer(1).0, bank.begin(&[]).0);
    committing.send("COMMIT");
    commit.wait();
    next.send(&add("db", 1, 1));
    commit.cut();
    assert_eq!((committing.reply()["ok"].take(), next.reply()["ok"].take()), (json!(true), json!(true)));
    assert_eq!(bank.balances(), (110, 90));
}

fn a_restart_of_the_server_costs_no_later_transaction(kind: Kind) {
    let mut bank = Bank::open(kind);
    let mut open = [1, 2].map(|account| bank.transfer(account).0);
    bank.transfer(3).0.run("COMMIT");
    bank.db.crash();
    assert!(open[0].fails("@db SELECT 1", "08006").contains("db"));
    bank.shell().fails("@db SELECT 1", "08006");
    bank.begin(&[&add("node1", 3, 1)]).0.run("COMMIT");
    bank.db.resume();
    // A new connection must not stand in for the one that had the work.
    assert_eq!(open[1].ask("COMMIT")["outcome"], "rolled_back");
    bank.transfer(1).0.run("COMMIT");
    bank.db.restart();
    bank.transfer(1).0.run("COMMIT");
    assert_eq!((bank.balances(), bank.db.run("SELECT bal FROM acct WHERE id = 2")), ((120, 80), "100".into()));
}
