//! Branches on the application's own connections.

use std::sync::Arc;

use serde_json::json;
use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{MySql, Pool, Postgres};
use unanim_client::enlist::{self, Connection};
use unanim_client::{Error, Outcome, Protocol, Result, SqlState, Transaction};
use unanim_tests::{Database, Direct, Fault, Kind, Wire, runtime};

use crate::{Bank, add, eventually, on_each_server, phases, pick};

on_each_server!(
    an_enlisted_branch_shares_the_fate_of_the_others,
    the_coordinator_finishes_for_an_application_that_hangs_or_dies,
    only_a_connection_that_we_can_finish_for_is_enlisted,
    a_deadlock_through_an_enlisted_connection_is_broken,
);

const DEPOSIT: &str = "UPDATE acct SET bal = bal + 10 WHERE id = 1";
const WITHDRAW: &str = "UPDATE acct SET bal = bal - 10 WHERE id = 1";

/// An application's pool of one connection.
#[derive(Clone)]
enum Own {
    Postgres(Pool<Postgres>),
    Mariadb(Pool<MySql>),
}

impl Own {
    fn to(url: &str) -> Self {
        let _runtime = runtime().enter();
        match url.starts_with("mysql") {
            true => Self::Mariadb(PoolOptions::new().max_connections(1).connect_lazy(url).unwrap()),
            false => Self::Postgres(PoolOptions::new().max_connections(1).connect_lazy(url).unwrap()),
        }
    }

    async fn enlist(&self, tx: &Transaction, resource: &str, sql: &str) -> Result<()> {
        match self {
            Self::Postgres(pool) => tx.enlist(resource, pool.acquire().await?).await?.run(sql).await,
            Self::Mariadb(pool) => tx.enlist(resource, pool.acquire().await?).await?.run(sql).await,
        }
    }

    async fn transfer(&self, tx: &Transaction) -> Result<()> {
        self.enlist(tx, "db", DEPOSIT).await?;
        tx.on("node1").execute(WITHDRAW, ()).await.map(drop)
    }

    /// The number of its session, which must be in no transaction.
    fn session(&self) -> i64 {
        runtime().block_on(async {
            match self {
                Self::Postgres(pool) => {
                    sqlx::query_scalar("SELECT pg_backend_pid()::bigint WHERE current_setting('application_name') = ''")
                        .fetch_one(pool)
                        .await
                }
                Self::Mariadb(pool) => {
                    // This fails within a transaction.
                    sqlx::raw_sql("SET TRANSACTION READ WRITE").execute(pool).await.unwrap();
                    sqlx::query_scalar("SELECT CAST(CONNECTION_ID() AS SIGNED)").fetch_one(pool).await
                }
            }
            .unwrap()
        })
    }
}

fn an_enlisted_branch_shares_the_fate_of_the_others(kind: Kind) {
    let bank = Bank::open(kind);
    let (client, own) = (bank.client(), Own::to(&bank.db.url()));
    let session = own.session();
    runtime().block_on(async {
        let tx = client.begin().await.unwrap();
        own.transfer(&tx).await.unwrap();
        assert_eq!(tx.commit_and_report().await.unwrap().pending, [""; 0]);

        // Alone, and with nothing but a read.
        let tx = client.begin().await.unwrap();
        own.enlist(&tx, "db", "SELECT 1").await.unwrap();
        assert_eq!(tx.commit().await.unwrap(), Protocol::TwoPhase);

        let refused =
            client.transact(async |tx| own.transfer(tx).await.and(Err::<(), _>(Error::new(SqlState::NO_ROW, "no"))));
        assert_eq!(refused.await.unwrap_err().sqlstate(), "P0002");
        let failed = client.transact(async |tx| own.enlist(tx, "db", "INSERT INTO acct VALUES (1, 0)").await);
        assert_eq!(failed.await.unwrap_err().sqlstate(), "23505");

        // It is prepared by the time that the coordinator says no.
        let tx = client.begin().await.unwrap();
        own.transfer(&tx).await.unwrap();
        assert_eq!(tx.on("db").execute(DEPOSIT, ()).await.unwrap_err().sqlstate(), "55000");
        assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack));

        let tx = client.begin().await.unwrap();
        tx.savepoint("s").await.unwrap();
        own.transfer(&tx).await.unwrap();
        assert_eq!(tx.rollback_to("s").await.unwrap_err().sqlstate(), "0A000");
        drop(tx);
    });
    bank.settle();
    assert_eq!((bank.balances(), own.session()), ((110, 90), session));
    assert_eq!(bank.coordinator.status()["mixed"], 0);
}

/// PostgreSQL answers a prepare without an error in each of these cases, and prepares nothing or the wrong thing.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_transaction_that_has_failed_or_ended_on_the_connection_does_not_prepare() {
    let bank = Bank::open(Kind::Postgres);
    let client = bank.client();
    runtime().block_on(async {
        let (own, socket) = tokio_postgres::connect(&bank.db.url(), tokio_postgres::NoTls).await.unwrap();
        let (own, _) = (Arc::new(own), tokio::spawn(socket));
        for (sql, commits) in
            [("SELECT 1 / 0", false), ("ROLLBACK", false), ("ROLLBACK AND CHAIN", false), ("SELECT 1", true)]
        {
            let tx = client.begin().await.unwrap();
            let connection = tx.enlist("db", own.clone()).await.unwrap();
            connection.execute(DEPOSIT, &[]).await.unwrap();
            let _ = connection.execute(sql, &[]).await;
            drop(connection);
            tx.on("node1").execute(WITHDRAW, ()).await.unwrap();
            assert_eq!(tx.commit().await.is_ok(), commits, "{sql}");
        }
    });
    assert_eq!(bank.balances(), (110, 90));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_follows_a_dropped_transaction_on_a_shared_connection_is_no_part_of_it() {
    let bank = Bank::open(Kind::Postgres);
    // On one thread, so that nothing that the drop spawns can run first.
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (own, socket) = tokio_postgres::connect(&bank.db.url(), tokio_postgres::NoTls).await.unwrap();
        let (own, _) = (Arc::new(own), tokio::spawn(socket));
        let client = unanim_client::Client::connect(&bank.coordinator.address).await.unwrap();
        let tx = client.begin().await.unwrap();
        tx.enlist("db", own.clone()).await.unwrap().execute(DEPOSIT, &[]).await.unwrap();
        drop(tx);
        own.batch_execute(WITHDRAW).await.unwrap();
        own.batch_execute("SELECT 1").await.unwrap();
    });
    bank.settle();
    assert_eq!(bank.balances(), (90, 100));
}

/// A driver that says yes to everything after the start, and does nothing.
struct Idle(PoolConnection<Postgres>, bool);

impl Connection for Idle {
    const KIND: enlist::Kind = enlist::Kind::Postgres;

    async fn run(&mut self, sql: &str) -> Result<()> {
        if std::mem::replace(&mut self.1, true) { Ok(()) } else { self.0.run(sql).await }
    }

    fn discard(self) {}
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_coordinator_does_not_take_the_client_s_word_for_a_prepare() {
    let bank = Bank::open(Kind::Postgres);
    let (client, Own::Postgres(pool)) = (bank.client(), Own::to(&bank.db.url())) else { unreachable!() };
    let lying = client.transact(async |tx| {
        tx.enlist("db", Idle(pool.acquire().await?, false)).await?.0.run(DEPOSIT).await?;
        tx.on("node1").execute(WITHDRAW, ()).await
    });
    assert!(runtime().block_on(lying).unwrap_err().message().contains("has not prepared"));
    bank.settle();
    assert_eq!(bank.balances(), (100, 100));
}

fn the_coordinator_finishes_for_an_application_that_hangs_or_dies(kind: Kind) {
    let mut bank = Bank::over(Database::start(kind, &[]), "", &["--transaction-timeout=3s"]);
    let (to_db, to_coordinator) = (Wire::to(&bank.db.address), Wire::to(&bank.coordinator.address));
    let url = bank.db.url_via(&to_db.address);
    let begin = || {
        runtime().block_on(async {
            let tx = unanim_client::Client::connect(&to_coordinator.address).await.unwrap().begin().await.unwrap();
            Own::to(&url).transfer(&tx).await.unwrap();
            (tx.id().to_owned(), tx)
        })
    };

    // It hangs before it prepares.
    let (id, tx) = begin();
    eventually("the timeout", || bank.outcome(&id) == "rolled_back");
    bank.settle();
    assert_eq!(runtime().block_on(tx.commit()).unwrap_err().outcome(), Some(Outcome::RolledBack));

    // It hangs after it has prepared, and then it or the coordinator dies.
    for coordinator_dies in [false, true] {
        let ((id, tx), prepare) = (begin(), to_db.trap(phases(kind).0, Fault::LoseReply));
        let application = runtime().spawn(tx.commit());
        eventually("the prepare", || prepare.has_sprung() && bank.db.prepared().len() == 1);
        if coordinator_dies {
            bank.coordinator.restart()
        } else {
            to_coordinator.close()
        }
        bank.settle();
        assert_eq!((bank.balances(), bank.outcome(&id)), ((100, 100), json!("rolled_back")));
        application.abort();
    }

    // It hangs once it has asked for the commit.
    let (id, tx) = begin();
    to_coordinator.lose_replies();
    let application = runtime().spawn(tx.commit());
    eventually("the commit", || bank.outcome(&id) == "committed");
    assert_eq!(bank.shell().rows("@db SELECT bal FROM acct WHERE id = 1"), json!([[110]]));
    bank.settle();
    assert_eq!(bank.balances(), (110, 90));
    application.abort();
}

fn only_a_connection_that_we_can_finish_for_is_enlisted(kind: Kind) {
    let (db, copy) = (Database::start(kind, &[]), Database::start(kind, &[]));
    db.run("CREATE DATABASE other");
    for user in ["clerk", "teller"] {
        db.run(&pick(
            kind,
            format!("CREATE USER {user} PASSWORD 'word'; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {user}"),
            format!("CREATE USER {user} IDENTIFIED BY 'word'; GRANT ALL ON bank.* TO {user}"),
        ));
        if kind == Kind::Mariadb && unanim_tests::is_mysql() {
            db.run(&format!("GRANT XA_RECOVER_ADMIN ON *.* TO {user}"));
            // Without TLS, sqlx can log in only once the server has the password in its cache.
            Direct::to(&db.url_as(&format!("{user}:word")));
        }
    }
    let limited = format!("--resource=limited={}", db.url_as("clerk:word"));
    let bank = Bank::over(db, "", &[&limited]);
    let elsewhere = format!("{}/other", bank.db.url().rsplit_once('/').unwrap().0);
    let client = bank.client();
    for (resource, url, expected) in [
        ("db", copy.url(), "22023"),
        ("db", elsewhere, pick(kind, "22023", "42501")),
        ("node1", bank.db.url(), "0A000"),
        ("limited", bank.db.url_as("teller:word"), "42501"),
        ("limited", bank.db.url_as("clerk:word"), "ok"),
        ("db", bank.db.url_as("teller:word"), "ok"),
    ] {
        let own = Own::to(&url);
        let result = runtime().block_on(client.transact(async |tx| own.enlist(tx, resource, DEPOSIT).await));
        assert_eq!(
            result.clone().map_or_else(|error| error.sqlstate().to_string(), |()| "ok".into()),
            expected,
            "{result:?}"
        );
        own.session();
    }
    assert_eq!(bank.balances().0, 120);
}

fn a_deadlock_through_an_enlisted_connection_is_broken(kind: Kind) {
    let bank = Bank::open(kind);
    let (client, own, mut older) = (bank.client(), Own::to(&bank.db.url()), bank.begin(&[&add("db", 1, 1)]).0);
    let younger = runtime().spawn(async move {
        let transfer = client.transact(async |tx| {
            tx.on("node1").execute(WITHDRAW, ()).await?;
            own.enlist(tx, "db", DEPOSIT).await
        });
        transfer.await
    });
    bank.await_lock_waits(1);
    older.run(&add("node1", 1, 1));
    older.run("COMMIT");
    runtime().block_on(younger).unwrap().unwrap();
    assert_eq!(bank.balances(), (111, 91));
}
