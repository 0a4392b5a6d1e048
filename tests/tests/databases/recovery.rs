//! Branches that a dead coordinator has left prepared.

use std::process::Command;

use serde_json::json;
use unanim_tests::{Direct, Fault, Kind, binary};

use crate::{Bank, eventually, has_no_receipts, on_each_server, phases, pick};

on_each_server!(
    orphans_end_as_decided_and_the_branches_of_others_stay,
    a_branch_that_somebody_finished_against_the_decision_is_mixed,
    a_database_that_was_replaced_does_not_pass_for_one_that_has_committed,
    one_stuck_branch_holds_up_no_other,
    a_restored_log_does_not_take_a_swept_receipt_for_a_rollback,
);

impl Bank {
    /// Starts transfers whose branches in the database are prepared, and kills the coordinator. The server does not
    /// notice unless `closes`. Returns the transactions' ids.
    pub fn strand(&mut self, transfers: &[(u8, &str)], closes: bool) -> Vec<String> {
        let (prepare, commit) = phases(self.db.kind);
        let mut shells: Vec<_> = transfers.iter().map(|&(account, _)| self.transfer(account)).collect();
        let (mut traps, mut decided, before) = (Vec::new(), 0, self.db.prepared().len());
        for ((shell, _), &(_, outcome)) in shells.iter_mut().zip(transfers) {
            let (text, fault) =
                if outcome == "committed" { (commit, Fault::HoldAll) } else { (prepare, Fault::LoseReply) };
            traps.push(self.wire.trap(text, fault));
            shell.send("COMMIT");
            eventually("the prepare", || self.db.prepared().len() == before + traps.len());
            decided += u8::from(outcome == "committed");
            eventually("the decision", || self.coordinator.status()["committing"] == decided);
        }
        self.coordinator.kill();
        self.wire.lose_requests();
        traps.iter().for_each(|trap| trap.release());
        if closes {
            self.wire.close();
        }
        shells.into_iter().map(|(_, id)| id).collect()
    }
}

fn orphans_end_as_decided_and_the_branches_of_others_stay(kind: Kind) {
    let mut bank = Bank::open(kind);
    let [ours, theirs] =
        [bank.coordinator.status()["identity"].as_str().unwrap(), &"0".repeat(32)].map(|log| log.repeat(2));
    bank.db.run("CREATE DATABASE other");
    bank.db.run("CREATE TABLE t (id INT)");
    // Another manager's, another coordinator's, and one that looks like ours but is in another database.
    let foreign = pick(
        kind,
        ["'it''s'".to_owned(), format!("'unanim:{theirs}:db'"), format!("'unanim:{ours}:db'")],
        [
            "X'00ff27',X'5c',7".to_owned(),
            format!("'{theirs}','db',1970168174"),
            format!("'{ours}','db.00000000.0',1970168174"),
        ],
    );
    let elsewhere = format!("{}/other", bank.db.url().rsplit_once('/').unwrap().0);
    for (branch, url) in foreign.iter().zip([bank.db.url(), bank.db.url(), elsewhere]) {
        Direct::to(&url).run(&pick(
            kind,
            format!("BEGIN; PREPARE TRANSACTION {branch}"),
            format!("XA START {branch}; INSERT INTO bank.t VALUES (1); XA END {branch}; XA PREPARE {branch}"),
        ));
    }

    for (round, (closes, crashes)) in (1..).zip([(false, false), (true, false), (true, true)]) {
        let ids = bank.strand(&[(1, "committed"), (2, "rolled_back")], closes);
        if crashes {
            // The coordinator starts all the same.
            bank.db.crash();
            bank.coordinator.start();
            bank.shell().run("@node1 SELECT * FROM acct");
            bank.db.resume();
        } else {
            bank.coordinator.start();
        }
        eventually("recovery", || bank.db.prepared().len() == 3 && bank.coordinator.status()["committing"] == 0);
        assert_eq!(bank.db.run("SELECT bal FROM acct ORDER BY id"), format!("{}\n100\n100", 100 + 10 * round));
        assert_eq!([bank.outcome(&ids[0]), bank.outcome(&ids[1])], ["committed", "rolled_back"]);
    }
    let status = bank.coordinator.status();
    assert_eq!((status["resources"][0]["foreign"].as_array().unwrap().len(), &status["mixed"]), (2, &json!(0)));
}

fn a_branch_that_somebody_finished_against_the_decision_is_mixed(kind: Kind) {
    let mut bank = Bank::open(kind);
    for (decided, verb, outcome, is_asked) in [
        ("committed", "COMMIT", "committed", true),
        ("rolled_back", "ROLLBACK", "rolled_back", true),
        ("committed", "ROLLBACK", "mixed", true),
        ("rolled_back", "COMMIT", "mixed", true),
        ("rolled_back", "COMMIT", "mixed", false),
    ] {
        let id = bank.strand(&[(1, decided)], true).remove(0);
        bank.db.force(verb, &bank.db.prepared()[0]);
        bank.coordinator.start();
        if is_asked {
            assert_eq!(bank.outcome(&id), outcome, "{decided} {verb}");
        }
        bank.settle();
        eventually("the receipts to go", || has_no_receipts(&bank.db));
        bank.coordinator.restart();
        assert_eq!(
            json!([bank.outcome(&id), bank.coordinator.status()["mixed"]]),
            json!([outcome, u8::from(outcome == "mixed")])
        );
        if outcome == "mixed" {
            bank.coordinator.ask(&["tx", "forget", &id]).unwrap();
        }
    }
}

fn a_database_that_was_replaced_does_not_pass_for_one_that_has_committed(kind: Kind) {
    let mut bank = Bank::open(kind);
    let id = bank.strand(&[(1, "committed")], true).remove(0);
    bank.db.crash();
    bank.db.wipe();
    bank.db.resume();
    bank.coordinator.start();
    eventually("the problem", || bank.coordinator.status()["resources"][0]["problem"].to_string().contains("replaced"));
    assert_eq!(json!([bank.coordinator.status()["committing"], bank.outcome(&id)]), json!([1, "committed"]));
    bank.shell().run("@db SELECT 1");
}

fn one_stuck_branch_holds_up_no_other(kind: Kind) {
    let mut bank = Bank::open(kind);
    let ids = bank.strand(&[(1, "committed"), (2, "committed"), (3, "rolled_back")], true);
    let id = ids[0].replace('-', "");
    let branch = bank.db.prepared().into_iter().find(|it| it.contains(&id)).unwrap();
    // Recovery names a branch in MariaDB by its bytes.
    let hex: String = id.bytes().map(|byte| format!("{byte:02x}")).collect();
    let stuck = bank.wire.trap(&pick(kind, format!("PREPARED {branch}"), hex), Fault::HoldAll);
    bank.coordinator.start();
    eventually("the other two", || bank.db.prepared() == [branch.clone()]);
    assert_eq!(bank.db.run("SELECT bal FROM acct ORDER BY id"), "100\n110\n100");
    stuck.release();
    bank.settle();
    assert_eq!(bank.balances(), (110, 90));
}

fn a_restored_log_does_not_take_a_swept_receipt_for_a_rollback(kind: Kind) {
    let mut bank = Bank::open(kind);
    let id = bank.strand(&[(1, "committed")], true).remove(0);
    let (dir, backup) = (bank.coordinator.dir.clone(), bank.coordinator.dir.with_extension("backup"));
    assert!(Command::new("cp").arg("-r").args([&dir, &backup]).status().unwrap().success());
    bank.coordinator.start();
    bank.settle();
    eventually("the receipts to go", || has_no_receipts(&bank.db));
    bank.coordinator.kill();
    std::fs::remove_dir_all(&dir).unwrap();
    std::fs::rename(&backup, &dir).unwrap();
    assert!(Command::new(binary()).args(["mark-restored", "--dir"]).arg(&dir).output().unwrap().status.success());
    bank.coordinator.start();
    bank.settle();
    assert_eq!((bank.balances(), bank.outcome(&id)), ((110, 90), json!("committed")));
}

/// Whoever reads the table queues behind the VACUUM, which waits for the branch.
#[test]
#[ignore = "needs PostgreSQL"]
fn recovery_needs_no_lock_on_the_table_of_receipts() {
    let mut bank = Bank::open(Kind::Postgres);
    bank.strand(&[(1, "rolled_back"), (2, "committed")], true);
    let mut operator = bank.db.direct();
    let vacuum = std::thread::spawn(move || operator.run("VACUUM FULL unanim_receipts"));
    bank.await_lock_waits(1);
    bank.coordinator.start();
    bank.settle();
    vacuum.join().unwrap();
    assert_eq!(bank.db.run("SELECT bal FROM acct ORDER BY id"), "100\n110\n100");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_receipt_that_could_not_be_read_is_not_taken_for_missing() {
    let mut bank = Bank::open(Kind::Postgres);
    let id = bank.strand(&[(1, "committed")], true).remove(0);
    bank.db.force("COMMIT", &bank.db.prepared()[0]);
    bank.db.run("CREATE ROLE app LOGIN PASSWORD 'x'; GRANT INSERT, DELETE ON unanim_receipts TO app");
    bank.coordinator.command.iter_mut().for_each(|flag| *flag = flag.replace("//test@", "//app:x@"));
    bank.coordinator.start();
    eventually("the problem", || bank.coordinator.status()["resources"][0]["problem"].is_string());
    bank.db.run("GRANT SELECT ON unanim_receipts TO app");
    // Not through `status`, which would look at the table first.
    eventually("the commit to finish", || bank.coordinator.log().contains("finished a commit"));
    assert_eq!(bank.outcome(&id), "committed");
}
