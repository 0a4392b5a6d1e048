//! Cycles that no one server can see. The benchmark `deadlocks` measures how soon they are broken.

use std::time::Duration;

use serde_json::json;
use unanim_tests::{Database, Kind, Shell};

use crate::{ACCOUNTS, Bank, add, await_lock_waits, eventually, on_each_server};

on_each_server!(the_youngest_of_a_cycle_loses_and_a_plain_wait_goes_on);

/// Far below any timeout.
const SOON: Duration = Duration::from_secs(5);

fn assert_loses(younger: &mut Shell, older: &mut Shell) {
    let error = younger.reply_within(SOON)["error"].take();
    assert_eq!(json!([error["sqlstate"], error["retryable"]]), json!(["40P01", true]), "{error}");
    assert_eq!(older.reply_within(SOON)["ok"], true);
}

fn the_youngest_of_a_cycle_loses_and_a_plain_wait_goes_on(kind: Kind) {
    let bank = Bank::open(kind);
    for (first, second) in [("db", "node1"), ("node1", "db")] {
        let (mut older, mut younger) = (bank.begin(&[&add(first, 1, 1)]).0, bank.begin(&[&add(second, 1, 1)]).0);
        older.send(&add(second, 1, 1));
        younger.send(&add(first, 1, 1));
        assert_loses(&mut younger, &mut older);
        older.run("COMMIT");
    }

    // Through a session that is none of ours.
    let (mut older, mut younger) = (bank.begin(&[&add("db", 1, 1)]).0, bank.begin(&[&add("node1", 1, 1)]).0);
    let mut outsider = bank.db.direct();
    outsider.run("BEGIN; UPDATE acct SET bal = 0 WHERE id = 2");
    let outsider = std::thread::spawn(move || outsider.run("SELECT bal FROM acct WHERE id = 1 FOR UPDATE; ROLLBACK"));
    younger.send(&add("db", 2, 1));
    bank.await_lock_waits(2);
    std::thread::sleep(Duration::from_millis(700));
    assert!(younger.is_waiting());
    older.send(&add("node1", 1, 1));
    assert_loses(&mut younger, &mut older);
    older.run("COMMIT");
    assert_eq!((outsider.join().unwrap(), bank.balances()), ("103".into(), (103, 103)));
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB"]
fn a_cycle_over_both_servers_is_broken_but_stale_views_make_no_victim() {
    let mariadb = Database::start(Kind::Mariadb, &[]);
    mariadb.run(&ACCOUNTS.join(";"));
    let bank = Bank::over(Database::start(Kind::Postgres, &[]), "", &[&format!("--resource=my={}", mariadb.url())]);
    let (mut older, mut younger) = (bank.begin(&[&add("db", 1, 1)]).0, bank.begin(&[&add("my", 1, 1)]).0);
    older.send(&add("my", 1, 1));
    younger.send(&add("db", 1, 1));
    assert_loses(&mut younger, &mut older);
    older.run("COMMIT");
    if unanim_tests::is_mysql() {
        return;
    }

    // A reader that comes often keeps a wait in MariaDB's views after it has ended, which would look like half of a cycle.
    let (mut older, mut younger) =
        (bank.begin(&[&add("db", 1, 1), "SAVEPOINT s"]).0, bank.begin(&[&add("my", 1, 1)]).0);
    let (mut reader, waits) = (mariadb.direct(), "SELECT count(*) FROM information_schema.INNODB_LOCK_WAITS");
    older.send("@my SELECT * FROM acct WHERE id = 1 FOR UPDATE WAIT 2");
    await_lock_waits(&mariadb, 1);
    // Time for the coordinator's looks to refresh the views.
    std::thread::sleep(Duration::from_millis(500));
    let mut freeze_until_answered = |shell: &mut Shell| {
        while shell.is_waiting() {
            reader.run(waits);
        }
        shell.reply()
    };
    assert_eq!(freeze_until_answered(&mut older)["error"]["sqlstate"], "55P03");
    for statement in ["ROLLBACK TO s", "@my SELECT SLEEP(1)"] {
        older.send(statement);
        if statement.contains("SLEEP") {
            younger.send(&add("db", 1, 1));
        }
        assert_eq!(freeze_until_answered(&mut older)["ok"], true);
    }
    older.run("COMMIT");
    assert_eq!(younger.reply()["ok"], true);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_cycle_through_a_prepare_and_a_prepared_branch_is_broken() {
    let other = Database::start(Kind::Postgres, &[]);
    other.run("CREATE TABLE late (id INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
    let bank = Bank::over(Database::start(Kind::Postgres, &[]), "", &[&format!("--resource=other={}", other.url())]);
    for victim_prepares in [true, false] {
        let insert = format!("@other INSERT INTO late VALUES ({})", u8::from(victim_prepares));
        let [older, younger] = [(); 2].map(|()| bank.begin(&[]).0);
        let (mut waiting, mut preparing) = if victim_prepares { (older, younger) } else { (younger, older) };
        waiting.run(&insert);
        preparing.run(&insert);
        preparing.run(&add("db", 1, 1));
        preparing.send("COMMIT");
        await_lock_waits(&other, 1);
        eventually("the other branch to prepare", || bank.db.prepared().len() == 1);
        waiting.send(&add("db", 1, 1));
        if victim_prepares {
            assert_loses(&mut preparing, &mut waiting)
        } else {
            assert_loses(&mut waiting, &mut preparing)
        }
    }
    bank.settle();
    assert_eq!(bank.balances().0, 101);
}
