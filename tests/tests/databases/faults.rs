//! Requests and replies that are held, lost or cut, while the coordinator lives.

use serde_json::json;
use unanim_tests::{Database, Fault, Kind};

use crate::{Bank, add, eventually, has_no_receipts, on_each_server, phases, pick};

on_each_server!(
    a_prepare_without_an_answer_is_a_no,
    a_prepare_that_arrives_after_the_rollback_finds_no_session,
    phase_two_gets_over_a_lost_request_or_reply,
    a_commit_that_is_pending_is_named_and_never_missed,
    the_receipt_settles_a_commit_in_one_phase,
    a_routine_that_has_committed_part_of_its_work_is_not_to_be_retried,
    a_session_that_was_cut_off_is_ended_once_the_server_can_be_reached,
);

fn a_prepare_without_an_answer_is_a_no(kind: Kind) {
    let bank = Bank::open(kind);
    let (prepare, (mut shell, id)) = (bank.wire.trap(phases(kind).0, Fault::LoseReply), bank.transfer(1));
    shell.send("COMMIT");
    eventually("the prepare", || bank.db.prepared().len() == 1);
    // The server still has the session, and MariaDB lets no other finish its branch.
    prepare.cut();
    let reply = shell.reply();
    assert_eq!(json!([reply["outcome"], reply["error"]["retryable"]]), json!(["rolled_back", true]));
    bank.settle();
    assert_eq!((bank.balances(), bank.outcome(&id)), ((100, 100), json!("rolled_back")));
}

fn a_prepare_that_arrives_after_the_rollback_finds_no_session(kind: Kind) {
    let bank = Bank::over(Database::start(kind, &[]), "", &["--transaction-timeout=2s"]);
    let (prepare, (mut shell, _)) = (bank.wire.trap(phases(kind).0, Fault::Hold), bank.transfer(1));
    shell.fails("COMMIT", "57014");
    assert!(prepare.has_sprung());
    bank.settle();
    prepare.release();
    bank.transfer(1).0.run("COMMIT");
    assert_eq!((bank.balances(), bank.db.prepared().len()), ((110, 90), 0));
}

fn phase_two_gets_over_a_lost_request_or_reply(kind: Kind) {
    let bank = Bank::open(kind);
    for (round, (fault, cuts)) in (1..).zip([(Fault::Hold, true), (Fault::LoseReply, true), (Fault::LoseReply, false)])
    {
        let (commit, (mut shell, id)) = (bank.wire.trap(phases(kind).1, fault), bank.transfer(1));
        shell.send("COMMIT");
        if cuts {
            commit.cut();
        }
        assert_eq!(shell.reply()["outcome"], "committed");
        bank.settle();
        commit.release();
        assert_eq!((bank.balances(), bank.outcome(&id)), ((100 + 10 * round, 100 - 10 * round), json!("committed")));
    }
}

fn a_commit_that_is_pending_is_named_and_never_missed(kind: Kind) {
    let bank = Bank::open(kind);
    let (commit, (mut shell, id)) = (bank.wire.trap(phases(kind).1, Fault::HoldAll), bank.transfer(1));
    assert_eq!(shell.run("COMMIT")["pending"], json!(["db"]));
    assert_eq!(bank.balances(), (100, 90));
    let read = "@db SELECT bal FROM acct WHERE id = 1";
    let mut later = bank.begin(&[]).0;
    later.send(read);
    assert!(shell.fails(read, "08006").contains(&id));
    assert_eq!(later.reply()["error"]["sqlstate"], "08006");
    commit.release();
    assert_eq!(shell.rows(read), json!([[110]]));
    bank.settle();
    assert_eq!(bank.outcome(&id), "committed");
}

fn the_receipt_settles_a_commit_in_one_phase(kind: Kind) {
    let mut bank = Bank::open(kind);
    let (commit, mut balance) = (pick(kind, "COMMIT\0", "ONE PHASE"), 100);
    for crash in ["nobody", "database", "coordinator"] {
        for (fault, outcome) in [(Fault::Hold, "rolled_back"), (Fault::LoseReply, "committed")] {
            let (mut shell, id) = bank.begin(&[&add("db", 1, 1)]);
            let trap = bank.wire.trap(commit, fault);
            balance += i64::from(outcome == "committed");
            shell.send("COMMIT");
            trap.wait();
            eventually("the commit", || bank.balances().0 == balance);
            match crash {
                "coordinator" => bank.coordinator.restart(),
                "database" => {
                    bank.db.restart();
                    // PostgreSQL gives the ids of transactions that it has lost to later ones.
                    (0..5).for_each(|_| drop(bank.db.run("UPDATE acct SET bal = bal + 1 WHERE id = 2")));
                    trap.cut();
                }
                _ => trap.cut(),
            }
            assert_eq!(shell.reply()["outcome"], outcome, "{crash}");
            // It is too late now.
            trap.release();
            bank.settle();
            assert_eq!((bank.balances().0, bank.outcome(&id)), (balance, json!(outcome)));
        }
    }

    let (mut shell, id) = bank.begin(&[&add("db", 1, 1)]);
    let trap = bank.wire.trap(commit, Fault::LoseReply);
    shell.send("COMMIT");
    eventually("the commit", || bank.balances().0 == balance + 1);
    bank.wire.set_down(true);
    bank.wire.cut();
    eventually("the outcome to be unknown", || trap.has_sprung() && bank.outcome(&id) == "unknown");
    bank.wire.set_down(false);
    // The outcome outlasts the receipt.
    eventually("the receipts to go", || has_no_receipts(&bank.db));
    bank.coordinator.restart();
    assert_eq!(bank.outcome(&id), "committed");
}

fn a_session_that_was_cut_off_is_ended_once_the_server_can_be_reached(kind: Kind) {
    let bank = Bank::open(kind);
    let (mut shell, _) = bank.transfer(1);
    bank.wire.set_down(true);
    bank.wire.cut();
    assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");
    assert!(bank.db.direct().ask("SELECT * FROM acct FOR UPDATE NOWAIT").is_err());
    bank.wire.set_down(false);
    bank.settle();
    assert_eq!(bank.balances(), (100, 100));
}

fn a_routine_that_has_committed_part_of_its_work_is_not_to_be_retried(kind: Kind) {
    let bank = Bank::open(kind);
    let body = "UPDATE acct SET bal = bal + 1 WHERE id = 1; COMMIT;";
    bank.db.run(&pick(
        kind,
        format!("CREATE PROCEDURE p() LANGUAGE plpgsql AS $$ BEGIN {body} RAISE SQLSTATE '40001'; END $$"),
        format!("CREATE PROCEDURE p() BEGIN {body} SIGNAL SQLSTATE '40001' SET MYSQL_ERRNO = 1213; END"),
    ));
    let reply = bank.shell().ask("@db CALL p()");
    assert_eq!((&reply["error"]["retryable"], bank.balances().0), (&json!(false), 101), "{reply}");
}
