//! That it makes no difference which coordinator is asked.

use futures_util::future::join_all;
use serde_json::json;
use unanim_client::{Client, ConnectOptions, Once, Outcome};
use unanim_proto::v1;
use unanim_rpc::Links;
use unanim_tests::{Database, Fault, Kind, PATIENCE, Point, Relay, Wire, runtime, within};

use crate::{Team, begin_transfer, connect, eventually, free_balances, outcome, redirect, run_of, unanim};

#[test]
#[ignore = "needs etcd"]
fn outcomes_lists_and_rollbacks_work_through_the_other() {
    let mut team = Team::over_nodes(1).open();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    assert_eq!(outcome(&team.second, &id), "active");
    let listed = team.second.ask(&["tx", "list"]).unwrap()["transactions"].take();
    assert_eq!((&listed[0]["transaction"], &listed[0]["state"]), (&json!(id), &json!("active")));
    assert!(listed[0]["branches"][1]["statement"].as_str().unwrap().contains("bal + 10"));
    let status = team.second.status();
    assert_eq!((&status["active"], status["coordinators"].as_array().unwrap().len()), (&json!(1), 2));
    team.second.ask(&["tx", "rollback", &id]).unwrap();
    assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");

    let mut ends = vec![(id, "rolled_back")];
    for statements in [
        &["@east SELECT 1"][..],
        &["@east DELETE FROM acct"],
        &["@east INSERT INTO acct VALUES (9, 9)", "@west DELETE FROM acct"],
    ] {
        shell.run("BEGIN");
        statements.iter().for_each(|statement| drop(shell.run(statement)));
        ends.push((shell.run("COMMIT")["transaction"].as_str().unwrap().to_owned(), "committed"));
    }
    let check = |team: &Team| ends.iter().for_each(|(id, end)| assert_eq!(outcome(&team.second, id), *end));
    check(&team);
    team.first.kill();
    check(&team);
    assert_eq!(outcome(&team.second, "01930000-0000-7000-8000-000000000000"), "unknown");
    assert_eq!(unanim(&["sql", "--addr", &team.addresses(), "-c", "@east SELECT 1"]).0, Some(0));
}

#[test]
#[ignore = "needs etcd"]
fn one_of_all_with_the_same_key_commits() {
    let team = Team::over_nodes(1).open();
    let clients = [connect(&team.first.address), connect(&team.second.address)];
    // More keys at once than one transaction of etcd takes.
    let attempt = async |number: usize| {
        let batch = clients[number % 2].batch().execute(
            "east",
            "INSERT INTO acct VALUES ($1, $2)",
            (number as i64 + 10, number as i64 / 4),
        );
        batch.commit_once(&format!("key/é {}", number / 4)).await.unwrap()
    };
    let results = runtime().block_on(join_all((0..800).map(attempt)));
    for same in results.chunks(4) {
        let ran: Vec<_> =
            same.iter().filter_map(|it| if let Once::Ran(it) = it { Some(&it.id) } else { None }).collect();
        assert_eq!(ran.len(), 1, "{same:?}");
        assert!(same.iter().all(|it| matches!(it, Once::Ran(_)) || *it == Once::Repeated(ran[0].clone())));
    }
    let counts = team.second.shell().rows("@east SELECT count(*), count(DISTINCT bal) FROM acct WHERE id >= 10");
    assert_eq!(counts, json!([[200, 200]]));
}

#[test]
#[ignore = "needs etcd"]
fn a_token_serves_on_the_other_with_no_more_rights() {
    let mut team = Team::over_nodes(1).open();
    for server in [&mut team.first, &mut team.second] {
        server.command.extend(["--token=app".to_owned(), "--operator-token=operator".to_owned()]);
        server.restart();
    }
    runtime().block_on(async {
        let options = ConnectOptions::default().token("app");
        let [origin, other] = [&team.first, &team.second].map(|it| Client::connect_with(&it.address, &options));
        let (origin, other) = (origin.await.unwrap(), other.await.unwrap());
        let tx = origin.begin().await.unwrap();
        tx.on("east").execute("UPDATE acct SET bal = 1 WHERE id = 1", ()).await.unwrap();
        let joined = other.join(tx.token());
        let rows = joined
            .on("east")
            .query("SELECT bal, repeat('x', 99) FROM acct, generate_series(1, 9000) WHERE id = 1", ())
            .await;
        assert!(rows.is_ok_and(|rows| rows.len() == 9_000 && rows[0].get::<i64>(0) == Ok(1)));
        joined.on("west").execute("UPDATE acct SET bal = 2 WHERE id = 1", ()).await.unwrap();

        let link = Links::to(&team.second.address, &options).unwrap();
        let refusal = link.call(v1::AbortRequest { transaction: tx.id().to_owned() }).await.unwrap_err();
        assert_eq!(unanim_client::Error::from(refusal).sqlstate(), "42501");
        let listed = link.call(v1::ListRequest {}).await.unwrap().transactions;
        assert!(listed.len() == 1 && listed[0].branches.iter().all(|branch| branch.statement.is_empty()));
        tx.commit().await.unwrap();
        assert_eq!(
            origin.on("west").query_one("SELECT bal FROM acct WHERE id = 1", ()).await.unwrap().get(0),
            Ok(2_i64)
        );

        let tx = origin.begin().await.unwrap();
        other.join(tx.token()).on("west").execute("SELECT 1 / 0", ()).await.unwrap_err();
        assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack));
    });
}

fn a_deadlock_costs_one(team: &Team) {
    for (one, other) in [(&team.first, &team.second), (&team.second, &team.first)] {
        let (mut one, mut other) = (one.shell(), other.shell());
        one.run("BEGIN");
        one.run("@east UPDATE acct SET bal = 0 WHERE id = 1");
        other.run("BEGIN");
        other.run("@west UPDATE acct SET bal = 0 WHERE id = 1");
        one.send("@west UPDATE acct SET bal = 0 WHERE id = 1");
        other.send("@east UPDATE acct SET bal = 0 WHERE id = 1");
        let mut codes = [one.reply(), other.reply()].map(|it| it["error"]["sqlstate"].as_str().map(str::to_owned));
        codes.sort();
        assert_eq!(codes, [None, Some("40P01".to_owned())]);
        one.run("ROLLBACK");
        other.run("ROLLBACK");
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_deadlock_between_their_transactions_is_broken_on_nodes() {
    a_deadlock_costs_one(&Team::over_nodes(1).open());
}

#[test]
#[ignore = "needs etcd, PostgreSQL and MariaDB"]
fn a_deadlock_between_their_transactions_is_broken_on_other_databases() {
    let databases = [Kind::Postgres, Kind::Mariadb].map(|kind| Database::start(kind, &[]));
    a_deadlock_costs_one(&Team::over_databases(&databases).open());
}

#[test]
#[ignore = "needs etcd"]
fn a_statement_that_waits_for_no_lock_sees_a_commit_that_the_other_has_yet_to_deliver() {
    let mut team = Team::over_nodes(1);
    let relay = Relay::to(&team.nodes[1].address);
    redirect(&mut team.first, &team.nodes[1].address, &relay.address);
    let team = team.open();
    relay.hold(Point::Commit);
    begin_transfer(&team.first, 1).0.run("COMMIT");
    let rows = team.second.shell().rows("@west SELECT bal FROM acct WHERE id = 1 FOR UPDATE SKIP LOCKED");
    assert_eq!(rows, json!([[110]]));
}

#[test]
#[ignore = "needs etcd, PostgreSQL and MariaDB"]
fn a_client_takes_a_pending_commit_to_the_next_coordinator() {
    let databases = [Kind::Postgres, Kind::Mariadb].map(|kind| Database::start(kind, &[]));
    let mut team = Team::over_databases(&databases);
    let wire = Wire::to(&databases[0].address);
    redirect(&mut team.first, &databases[0].address, &wire.address);
    let mut team = team.open();
    let (client, first_run) = (team.client(), run_of(&begin_transfer(&team.first, 3).1));
    for (account, dies) in [(1, false), (2, true)] {
        wire.set_down(false);
        let begin = || runtime().block_on(client.begin()).ok().filter(|tx| run_of(tx.id()) == first_run);
        let tx = within(PATIENCE, "the first one's turn", begin);
        for resource in ["east", "west"] {
            runtime().block_on(tx.on(resource).execute("UPDATE acct SET bal = 7 WHERE id = $1", (account,))).unwrap();
        }
        let trap = wire.trap("COMMIT PREPARED", Fault::Hold);
        let commit = runtime().spawn(tx.commit_and_report());
        trap.wait();
        wire.set_down(true);
        wire.cut();
        assert_eq!(runtime().block_on(commit).unwrap().unwrap().pending, ["east"]);
        if dies {
            team.first.kill();
        }
        let read = || runtime().block_on(client.on("east").query_one("SELECT bal FROM acct WHERE id = $1", (account,)));
        let row = within(PATIENCE, "the second one's turn", || read().ok());
        assert_eq!(row.get(0), Ok(7_i64));
    }
    eventually("the takeover", || team.etcd.keys("pending/").is_empty());
    assert_eq!((free_balances(&team.second, 2), &team.second.status()["mixed"]), (Some([7, 7]), &json!(0)));
}
