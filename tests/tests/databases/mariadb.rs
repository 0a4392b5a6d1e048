//! What only MariaDB and MySQL do.

use serde_json::json;
use unanim_client::Outcome;
use unanim_tests::{Database, Fault, Kind, runtime};

use crate::{Bank, add, eventually, flavour};

/// A reset hides a prepared branch until the server restarts, and a commit meanwhile "succeeds".
#[test]
#[ignore = "needs MariaDB"]
fn a_branch_that_the_server_has_mislaid_keeps_its_decision() {
    if unanim_tests::is_mysql() {
        return;
    }
    let mut bank = Bank::open(Kind::Mariadb);
    let id = bank.strand(&[(1, "committed")], true).remove(0);
    let branch = bank.db.prepared().remove(0);
    bank.db.force("ROLLBACK", &branch);
    // The same branch again, on a connection that a pool resets.
    let key = format!("{}:db", branch.split('\'').nth(1).unwrap());
    let mut pooled = bank.db.direct();
    pooled.run(&format!(
        "XA START {branch}; UPDATE acct SET bal = bal + 10 WHERE id = 1; \
         INSERT INTO unanim_receipts VALUES ('{key}', 'two_phase'); XA END {branch}; XA PREPARE {branch}"
    ));
    pooled.reset();

    bank.coordinator.start();
    let problem = |bank: &Bank| bank.coordinator.status()["resources"][0]["problem"].to_string();
    eventually("the problem", || problem(&bank).contains("restart the server"));
    assert_eq!((bank.db.prepared().len(), bank.balances()), (0, (100, 90)));
    assert_eq!(json!([bank.coordinator.status()["committing"], bank.outcome(&id)]), json!([1, "committed"]));
    bank.db.restart();
    bank.settle();
    assert_eq!((bank.balances(), bank.outcome(&id)), ((110, 90), json!("committed")));
}

/// The more statements a closing connection has, the longer the server takes to let go of its branch.
#[test]
#[ignore = "needs MariaDB"]
fn a_commit_just_after_the_owner_is_killed_is_not_lost() {
    let bank = Bank::over(Database::start(Kind::Mariadb, &["log-bin=binlog", "sync_binlog=1"]), "", &[]);
    bank.db.run(
        "CREATE PROCEDURE hoard() BEGIN DECLARE n INT DEFAULT 0; WHILE n < 2000 DO \
         SET n = n + 1; SET @s = CONCAT('SET @v', n, ' = REPEAT(\"x\", 1000)'); PREPARE s FROM @s; EXECUTE s; \
         END WHILE; END",
    );
    for round in 1..=10 {
        let (commit, (mut shell, _)) = (bank.wire.trap("XA COMMIT", Fault::Hold), bank.transfer(1));
        shell.run("@db CALL hoard()");
        shell.send("COMMIT");
        commit.cut();
        assert_eq!(shell.reply()["outcome"], "committed");
        bank.settle();
        assert_eq!(bank.balances(), (100 + 10 * round, 100 - 10 * round));
    }
}

#[test]
#[ignore = "needs MariaDB"]
fn a_procedure_cannot_guess_the_xid() {
    let mut bank = Bank::open(Kind::Mariadb);
    bank.strand(&[(1, "rolled_back"), (2, "rolled_back")], true);
    let qualifiers: Vec<_> = bank.db.prepared().iter().map(|it| it.split('\'').nth(3).unwrap().to_owned()).collect();
    assert!(qualifiers[0].starts_with("db.") && qualifiers[0] != qualifiers[1], "{qualifiers:?}");
}

#[test]
#[ignore = "needs MariaDB"]
fn a_change_that_cannot_be_rolled_back_makes_the_outcome_mixed() {
    let bank = Bank::open(Kind::Mariadb);
    bank.db.run("CREATE TABLE plain (id INT) ENGINE = MyISAM");
    let (mut shell, id) = bank.begin(&[]);
    let replies = ["CREATE TEMPORARY TABLE scratch (id INT)", "INSERT INTO scratch VALUES (1)"]
        .map(|sql| shell.ask(&format!("@db {sql}")));
    assert_eq!(
        json!([replies[0]["error"]["sqlstate"], replies[1]["ok"]]),
        flavour(json!([null, true]), json!(["0A000", false]))
    );
    shell.run("ROLLBACK");
    assert_eq!(bank.outcome(&id), "rolled_back");

    let (mut shell, id) = bank.begin(&["@db INSERT INTO plain VALUES (1)", &add("node1", 1, 1)]);
    shell.run("ROLLBACK");
    eventually("the outcome", || bank.outcome(&id) == "mixed");
    let (mut shell, _) = bank.begin(&[&add("db", 1, 1), "SAVEPOINT s", "@db INSERT INTO plain VALUES (2)"]);
    assert!(shell.fails("ROLLBACK TO s", "0A000").contains("not InnoDB"));

    let client = bank.client();
    let batch = client.batch().execute("db", "INSERT INTO plain VALUES (3)", ()).execute("node1", "SELECT 1 / 0", ());
    assert_eq!(runtime().block_on(batch.commit()).unwrap_err().outcome(), Some(Outcome::Mixed));
}

#[test]
#[ignore = "needs MariaDB"]
fn a_large_value_cannot_be_used_without_limit() {
    let bank = Bank::open(Kind::Mariadb);
    let (client, sql) = (bank.client(), format!("SELECT 1 IN ({}0)", "$1,".repeat(60_000)));
    let refused = runtime().block_on(client.on("db").execute(&sql, ("x".repeat(1 << 20),)));
    assert_eq!(refused.unwrap_err().sqlstate(), "54000");
}

#[test]
#[ignore = "needs MariaDB"]
fn phase_two_waits_out_a_global_read_lock() {
    let bank = Bank::open(Kind::Mariadb);
    let (commit, (mut shell, _)) = (bank.wire.trap("XA COMMIT", Fault::Hold), bank.transfer(1));
    shell.send("COMMIT");
    commit.wait();
    let mut backup = bank.db.direct();
    backup.run("FLUSH TABLES WITH READ LOCK");
    commit.release();
    assert_eq!(shell.reply()["pending"], json!(["db"]));
    eventually("the problem", || bank.coordinator.status()["resources"][0]["problem"].to_string().contains("1205"));
    backup.run("UNLOCK TABLES");
    bank.settle();
    assert_eq!(bank.balances(), (110, 90));
}

#[test]
#[ignore = "needs MariaDB"]
fn the_server_s_own_lock_errors_roll_back_and_free_the_connection() {
    let bank = Bank::over(Database::start(Kind::Mariadb, &["autocommit=0"]), "?pool_size=3", &[]);
    let (mut first, mut second) = (bank.transfer(1).0, bank.transfer(2).0);
    first.fails("@db SELECT * FROM acct WHERE id = 2 FOR UPDATE NOWAIT", "55P03");
    assert_eq!(first.ask("COMMIT")["outcome"], "rolled_back");
    let mut first = bank.transfer(1).0;
    first.send(&add("db", 2, 1));
    bank.await_lock_waits(1);
    second.send(&add("db", 1, 1));
    let replies = [first.reply(), second.reply()];
    assert_eq!(
        replies.iter().filter(|it| it["error"]["native_code"] == "1213" && it["error"]["sqlstate"] == "40P01").count(),
        1
    );
    drop((first, second));
    bank.settle();
    assert_eq!(bank.balances(), (100, 100));

    let client = bank.client();
    let local = runtime().block_on(client.on("db").execute("LOAD DATA LOCAL INFILE 'absent' INTO TABLE acct", ()));
    assert_eq!(local.unwrap_err().sqlstate(), "0A000");
    bank.db.run("CREATE PROCEDURE leave_open() BEGIN START TRANSACTION; DELETE FROM acct; END");
    let open = runtime().block_on(client.on("db").execute("CALL leave_open()", ()));
    assert_eq!((open.unwrap_err().sqlstate().as_str(), bank.balances().0), ("25001", 100));
}

/// MariaDB does not sync a rollback.
#[test]
#[ignore = "needs MariaDB"]
fn a_rollback_that_a_crash_takes_back_is_repeated() {
    let mut bank = Bank::over(Database::start(Kind::Mariadb, &["innodb_flush_log_at_timeout=1000"]), "", &[]);
    bank.strand(&[(1, "rolled_back")], true);
    bank.coordinator.start();
    eventually("the rollback", || bank.db.prepared().is_empty());
    bank.wire.set_down(true);
    bank.db.restart();
    assert_eq!(bank.db.prepared().len(), flavour(1, 0));
    bank.wire.set_down(false);
    bank.settle();
    assert_eq!(bank.balances(), (100, 100));
}
