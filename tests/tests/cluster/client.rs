//! The Rust client, and the coordinator's unary calls.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tonic_types::StatusExt;
use unanim_client::{Client, Error, Isolation, Outcome, Protocol, SqlState, TransactionOptions, Value};
use unanim_proto::v1;
use unanim_proto::v1::coordinator_service_client::CoordinatorServiceClient;
use unanim_tests::{Bed, Cluster, PATIENCE, within};

use crate::{bank, free_balance};

pub const ADD: &str = "UPDATE acct SET bal = bal + $1 WHERE id = $2";

pub async fn connected(bed: &Bed) -> (Cluster, Client) {
    let cluster = bank(bed);
    let client = Client::connect(format!("http://{}", cluster.coordinator.address)).await.unwrap();
    (cluster, client)
}

pub fn balances(cluster: &Cluster) -> [i64; 2] {
    [&cluster.east, &cluster.west].map(|node| within(PATIENCE, "the locks to be free", || free_balance(node)))
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_commits_on_ok_and_can_be_spawned_while_it_borrows() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let transfers = tokio::spawn(async move {
        let names = ["east".to_owned(), "west".to_owned()];
        let transfer = async |amount: i64| {
            client
                .transact(async |tx| {
                    tx.on(&names[1]).execute(ADD, (amount, 1)).await?;
                    tx.on(&names[0]).execute(ADD, (-amount, 1)).await
                })
                .await
        };
        (transfer(10).await, transfer(500).await)
    });
    let (paid, refused) = transfers.await.unwrap();
    let refused = refused.unwrap_err();
    assert_eq!((paid, refused.sqlstate(), refused.resource()), (Ok(1), SqlState::CHECK_VIOLATION, Some("east")));
    assert!(!refused.is_retryable());
    assert_eq!(balances(&cluster), [90, 110]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_that_was_dropped_or_ignored_commits() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let credited = async || {
        let tx = client.begin().await.unwrap();
        tx.on("west").execute(ADD, (10, 1)).await.unwrap();
        tx
    };
    drop(credited().await);
    assert_eq!(balances(&cluster), [100, 100]);

    // An error that the coordinator sees, and one that it does not.
    for text in ["no number".to_owned(), "9".repeat(33 << 20)] {
        let tx = credited().await;
        tx.on("east").execute(ADD, (text, 1)).await.unwrap_err();
        assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack));
    }

    // Dropped while it waits for its turn behind another statement.
    let tx = credited().await;
    let (first, second) = tokio::join!(biased; tx.on("west").execute(ADD, (1, 2)), async {
        tx.on("east").execute(ADD, (-10, 1)).now_or_never()
    });
    assert_eq!((first, second), (Ok(1), None));
    assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack));

    let mut holder = cluster.east.shell();
    holder.run("LOCK TABLES acct WRITE");
    let tx = credited().await;
    tokio::time::timeout(Duration::from_millis(50), tx.on("east").execute(ADD, (-10, 1))).await.unwrap_err();
    holder.run("UNLOCK TABLES");
    assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack));
    assert_eq!(balances(&cluster), [100, 100]);
}

#[tokio::test(flavor = "multi_thread")]
async fn parameters_are_values_and_rows_convert() {
    let bed = Bed::default();
    let (_cluster, client) = connected(&bed).await;
    let (east, text) = (client.on("east"), "'); DROP TABLE t; -- $2 \0 €");
    east.execute("CREATE TABLE t (k TEXT PRIMARY KEY, n BIGINT, i INT, b BOOLEAN)", ()).await.unwrap();
    east.execute("INSERT INTO t VALUES ($1, $2, $3, $4)", (text, i64::MIN, None::<i32>, true)).await.unwrap();
    let row = east.query_one("SELECT * FROM t WHERE k = $1 AND $2 = $2 LIMIT $3", (text, false, 1)).await.unwrap();
    assert_eq!(
        (row.get("k"), row.get(1), row.get("i"), row.get(3)),
        (Ok(text.to_owned()), Ok(i64::MIN), Ok(None::<i32>), Ok(true))
    );

    let code = |error: Error| error.sqlstate().to_string();
    assert_eq!(
        [row.get::<i32>("n"), row.get("i"), row.get("k"), row.get(4)].map(|it| code(it.unwrap_err())),
        ["22003", "22004", "42804", "42703"]
    );
    for (sql, parameters, sqlstate) in [
        ("SELECT $2", vec![Value::Null], "42P02"),
        ("SELECT 1", vec![Value::Null], "42P02"),
        ("CHECKPOINT", vec![Value::Null], "42P02"),
        ("UPDATE t SET i = $1", vec![i64::MAX.into()], "22003"),
        ("UPDATE t SET b = $1", vec![1.into()], "42804"),
        ("SELECT $1 < $2", vec![1.into(), true.into()], "42883"),
        ("SELECT 1 WHERE false", vec![], "P0002"),
        ("SELECT id FROM acct", vec![], "P0003"),
    ] {
        assert_eq!(code(east.query_one(sql, parameters).await.unwrap_err()), sqlstate, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_result_arrives_whole_and_an_oversized_one_is_refused() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let (east, text) = (client.on("east"), "x".repeat(1 << 20));
    east.execute("CREATE TABLE t (id INT PRIMARY KEY, v TEXT)", ()).await.unwrap();
    for id in 0..40 {
        east.execute("INSERT INTO t VALUES ($1, $2)", (id, &text)).await.unwrap();
    }
    let rows = east.query("SELECT id, v FROM t", ()).await.unwrap();
    assert!(rows.iter().map(|row| (row.get(0), row.get(1))).eq((0..40).map(|id| (Ok(id), Ok(text.clone())))));
    let too_wide = format!("SELECT {} FROM t", ["v"; 30].join(", "));
    assert_eq!(east.query(&too_wide, ()).await.unwrap_err().sqlstate(), "54000");

    let mut unary = CoordinatorServiceClient::connect(format!("http://{}", cluster.coordinator.address)).await.unwrap();
    let request = |sql: &str| {
        let statement = Some(v1::Statement { sql: sql.into(), ..Default::default() });
        v1::ExecuteRequest { resource: "east".into(), statement, ..Default::default() }
    };
    let rows = unary.execute(request("SELECT id, v FROM t LIMIT 3")).await.unwrap().into_inner().result.unwrap().rows;
    assert!(
        rows.into_iter().map(|row| Vec::try_from(row).unwrap()).eq((0..3).map(|id| [id.into(), Value::from(&text)]))
    );
    assert_eq!(unary.execute(request("SELECT v FROM t")).await.unwrap_err().code(), tonic::Code::ResourceExhausted);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiting_statement_holds_up_no_other_and_levels_reach_the_branches() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let writer = client.begin().await.unwrap();
    writer.on("east").execute(ADD, (1, 1)).await.unwrap();
    let other = client.clone();
    let blocked = tokio::spawn(async move { other.on("east").execute(ADD, (2, 1)).await });
    let mut watcher = cluster.east.shell();
    within(PATIENCE, "the wait", || (watcher.lock_waits() == 1).then_some(()));

    for (level, seen) in [(Isolation::ReadCommitted, 100), (Isolation::ReadUncommitted, 101)] {
        let reader = client.begin_with(TransactionOptions::default().isolation(level)).await.unwrap();
        assert_eq!(
            reader.on("east").query_one("SELECT bal FROM acct WHERE id = 1", ()).await.unwrap().get(0),
            Ok(seen)
        );
        assert_eq!(reader.commit().await, Ok(Protocol::ReadOnly));
    }
    assert_eq!(writer.commit().await, Ok(Protocol::OnePhase));
    assert_eq!(blocked.await.unwrap(), Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_generated_client_commits_with_unary_calls_and_may_ask_again() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let url = format!("http://{}", cluster.coordinator.address);
    let mut api = CoordinatorServiceClient::connect(url.clone()).await.unwrap();
    let token = api.begin(v1::BeginRequest::default()).await.unwrap().into_inner().token;
    for (resource, amount) in [("east", -10), ("west", 10)] {
        let statement = Some(v1::Statement {
            sql: ADD.into(),
            parameters: [amount, 1].map(|it| Value::from(it).into()).to_vec(),
            ..Default::default()
        });
        api.execute(v1::ExecuteRequest { token: Some(token.clone()), resource: resource.into(), statement, clock: 0 })
            .await
            .unwrap();
    }
    let commit = v1::CommitRequest { token };
    assert_eq!(api.commit(commit.clone()).await.unwrap().get_ref().protocol(), v1::CommitProtocol::TwoPhase);
    assert_eq!(balances(&cluster), [90, 110]);

    cluster.coordinator.restart();
    let mut api = CoordinatorServiceClient::connect(url).await.unwrap();
    let made_up = format!("0193f0e0-0000-7000-8000-000000000000.{:032}", 0);
    for (token, sqlstate, outcome) in [
        (&*commit.token, "25P01", Some("committed")),
        (&made_up, "25P01", Some("unknown")),
        ("nonsense", "22023", None),
    ] {
        let status = api.commit(v1::CommitRequest { token: token.into() }).await.unwrap_err();
        let facts = status.get_details_error_info().unwrap();
        assert_eq!((&*facts.reason, facts.metadata.get("outcome").map(String::as_str)), (sqlstate, outcome));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_retries_what_is_retryable_up_to_its_limit_and_nothing_else() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let mut holder = cluster.west.shell();
    holder.run("BEGIN");
    holder.run("UPDATE acct SET bal = 7 WHERE id = 2");
    for (sql, sqlstate, expected) in
        [("SELECT * FROM acct FOR UPDATE NOWAIT", "55P03", 4), ("SELECT 1 / 0", "22012", 1)]
    {
        let runs = AtomicU32::new(0);
        let work = client.transact_with(TransactionOptions::default().attempts(4), async |tx| {
            runs.fetch_add(1, SeqCst);
            tx.on("east").execute(ADD, (1, 1)).await?;
            tx.on("west").execute(sql, ()).await
        });
        assert_eq!((work.await.unwrap_err().sqlstate().as_str(), runs.load(SeqCst)), (sqlstate, expected));
    }
    holder.run("ROLLBACK");
    assert_eq!(balances(&cluster), [100, 100]);
}

/// The first attempt loses to an older transaction, and the second meets one that began between the two.
#[tokio::test(flavor = "multi_thread")]
async fn a_retry_keeps_its_age() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let (next_rival, runs) = (Mutex::new(client.begin().await.unwrap()), AtomicU32::new(0));
    let work = client.transact(async |tx| {
        runs.fetch_add(1, SeqCst);
        let next = client.begin().await?;
        let rival = std::mem::replace(&mut *next_rival.lock(), next);
        tx.on("east").execute(ADD, (1, 1)).await?;
        rival.on("west").execute(ADD, (10, 1)).await?;
        let (ours, theirs) = tokio::join!(tx.on("west").execute(ADD, (1, 1)), rival.on("east").execute(ADD, (10, 1)));
        assert_ne!(ours.is_ok(), theirs.is_ok());
        ours
    });
    assert_eq!((work.await, runs.load(SeqCst), balances(&cluster)), (Ok(1), 2, [101, 101]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_savepoint_takes_back_a_statement_that_was_too_large_to_send() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let tx = client.begin().await.unwrap();
    tx.on("west").execute(ADD, (10, 1)).await.unwrap();
    tx.savepoint("s").await.unwrap();
    tx.on("east").execute(ADD, ("9".repeat(33 << 20), 1)).await.unwrap_err();
    assert_eq!(tx.savepoint("t").await.unwrap_err().sqlstate(), "25P02");
    tx.rollback_to("s").await.unwrap();
    assert_eq!((tx.commit().await, balances(&cluster)), (Ok(Protocol::OnePhase), [100, 110]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_commits_whole_or_not_at_all() {
    let bed = Bed::default();
    let (mut cluster, client) = connected(&bed).await;
    let versioned = |filter: &str| {
        let take = format!("UPDATE acct SET bal = bal - 10 WHERE {filter}");
        client.batch().execute("west", ADD, (10, 1)).expect_rows(1, "east", &take, ())
    };
    let done = versioned("id = 1 AND bal = 100")
        .execute("west", "SELECT bal FROM acct ORDER BY id", ())
        .commit()
        .await
        .unwrap();
    let results = done.results.unwrap();
    assert_eq!(
        (done.protocol, results[1].affected(), results[2][0].get("bal")),
        (Protocol::TwoPhase, Some(1), Ok(110))
    );

    for (filter, sqlstate) in [("id = 1 AND bal = 100", "P0002"), ("true", "P0003"), ("nonsense", "42703")] {
        let error = versioned(filter).commit().await.unwrap_err();
        assert_eq!((error.sqlstate().as_str(), error.outcome()), (sqlstate, Some(Outcome::RolledBack)));
        assert!(error.message().starts_with("statement 2: east: "), "{error}");
    }
    assert_eq!(client.batch().commit().await.unwrap().protocol, Protocol::ReadOnly);
    assert_eq!(balances(&cluster), [90, 110]);

    cluster.coordinator.restart();
    versioned("id = 1").commit().await.unwrap();
    assert_eq!((client.outcome(&done.id).await, balances(&cluster)), (Ok(Outcome::Committed), [80, 120]));
}
