//! Values and large results on their way to a client, and statements that outgrow memory.

use std::collections::BTreeMap;

use serde_json::json;
use unanim_client::bigdecimal::BigDecimal;
use unanim_client::chrono::{DateTime, NaiveDate};
use unanim_client::uuid::Uuid;
use unanim_client::{Interval, Outcome, Value};
use unanim_tests::{Bed, PATIENCE, within};

use crate::Database;

#[tokio::test]
async fn every_type_comes_back_as_it_was_sent() {
    let mut database = Database::start(&[]).await;
    let decimal = |digits: &str| Value::from(digits.parse::<BigDecimal>().unwrap());
    let date = |year, month, day| NaiveDate::from_ymd_opt(year, month, day).unwrap();
    let instant = DateTime::from_timestamp_micros(-1).unwrap();
    let columns: [(_, [Value; 2]); 14] = [
        ("SMALLINT", [i16::MIN.into(), i16::MAX.into()]),
        ("BIGINT", [i64::MIN.into(), i64::MAX.into()]),
        ("NUMBER(38, 10)", [decimal("-9999999999999999999999999999.9999999999"), decimal("0.1000000000")]),
        ("NUMERIC", [decimal("1.500"), decimal(&format!("{0}.{0}", "123456789".repeat(20)))]),
        ("REAL", [0.1_f32.into(), f32::NAN.into()]),
        ("DOUBLE", [(-0.0).into(), 5e-324.into()]),
        ("BOOLEAN", [false.into(), true.into()]),
        ("VARCHAR2(3)", ["".into(), "\0'€".into()]),
        ("BLOB", [Vec::new().into(), (0..=255).collect::<Vec<u8>>().into()]),
        ("DATE", [date(1, 1, 1).into(), date(9999, 12, 31).into()]),
        (
            "TIMESTAMP",
            [instant.naive_utc().into(), date(9999, 12, 31).and_hms_micro_opt(23, 59, 59, 999_999).unwrap().into()],
        ),
        ("TIMESTAMP WITH TIME ZONE", [instant.into(), DateTime::UNIX_EPOCH.into()]),
        ("INTERVAL", [Interval { months: -1, days: 2, microseconds: i64::MIN }.into(), Interval::default().into()]),
        ("UUID", [Uuid::nil().into(), Uuid::max().into()]),
    ];
    for (at, (kind, values)) in columns.iter().enumerate() {
        let db = database.client.on("db");
        db.execute(&format!("CREATE TABLE t{at} (v {kind} PRIMARY KEY)"), ()).await.unwrap();
        db.execute(&format!("INSERT INTO t{at} VALUES (?), (?)"), values.clone()).await.unwrap();
    }
    database.node.restart();
    for (at, (_, values)) in columns.iter().enumerate() {
        // As text too, which is read as whatever type its place needs.
        for (value, sent) in values.iter().flat_map(|it| [(it, it.clone()), (it, it.to_string().into())]) {
            if !matches!(value, Value::Interval(_)) || sent == *value {
                let row = database
                    .client
                    .on("db")
                    .query_one(&format!("SELECT v FROM t{at} WHERE v = $1"), [sent])
                    .await
                    .unwrap();
                assert_eq!(format!("{:?}", row.values()), format!("{:?}", [value]));
            }
        }
    }
    for beyond in [Value::from(date(10_000, 1, 1)), decimal("1e1001")] {
        assert!(
            database
                .client
                .on("db")
                .query("SELECT $1", [beyond])
                .await
                .unwrap_err()
                .sqlstate()
                .as_str()
                .starts_with("22")
        );
    }
}

#[tokio::test]
async fn parameters_have_three_spellings_and_each_type_its_own_plan() {
    let database = Database::start(&[]).await;
    let db = database.client.on("db");
    for sql in [
        "SELECT $2 - $1, '$1 ? :a' -- ?",
        "SELECT -? + ?, '$1 ? :a'",
        "SELECT -:b + :a + :B - :b, '$1 ? :a'",
        "SELECT :2 - :1, '$1 ? :a'",
    ] {
        assert_eq!(db.query_one(sql, (1, 10)).await.unwrap().values(), [9.into(), "$1 ? :a".into()], "{sql}");
    }
    let named = BTreeMap::from([("a", 10), ("b", 1), ("unused", 0)]);
    assert_eq!(db.query_one("SELECT -:b + :a::int", named.clone()).await.unwrap().get(0), Ok(9));
    assert_eq!(db.query("SELECT :c", named).await.unwrap_err().sqlstate(), "42P02");
    assert_eq!(db.query("SELECT $1, ?", (1, 2)).await.unwrap_err().sqlstate(), "42601");
    for (given, half) in
        [(Value::from(5.0), Value::from(2.5)), (5.into(), 2.into()), (Value::Null, 2.into()), ("5".into(), 2.into())]
    {
        assert_eq!(db.query_one("SELECT coalesce($1, 5) / 2", [given]).await.unwrap().values(), [half]);
    }
}

/// It has no end in sight, so rows can arrive only if they are sent as they are found.
const ENDLESS: &str = "SELECT nextval('found'), repeat('x', 1000) FROM generate_series(1, 1000000000000)";

#[tokio::test(flavor = "multi_thread")]
async fn a_result_is_found_only_as_fast_as_it_is_taken() {
    let database = Database::start(&[]).await;
    let (db, mut shell) = (database.client.on("db"), database.node.shell());
    db.execute("CREATE SEQUENCE found", ()).await.unwrap();
    let tx = database.client.begin().await.unwrap();
    let (rows, second) = tokio::join!(tx.on("db").stream(ENDLESS, ()), tx.on("db").stream(ENDLESS, ()));
    assert_eq!(second.unwrap_err().sqlstate(), "55000");
    let mut rows = rows.unwrap();
    for number in 1..=3_000 {
        assert_eq!(rows.next().await.unwrap().unwrap().get(0), Ok(number));
    }
    // Other calls pass it on the same two connections, and meanwhile it gets only a few parts ahead.
    for _ in 0..300 {
        assert_eq!(db.query_one("SELECT 1", ()).await.unwrap().get(0), Ok(1));
    }
    assert!(shell.rows("SELECT nextval('found')")[0][0].as_i64().unwrap() < 5_000);
    assert_eq!(tx.on("db").execute("SELECT 1", ()).await.unwrap_err().sqlstate(), "55000");

    drop(rows);
    within(PATIENCE, "the statement to stop", || (shell.rows("SHOW TRANSACTIONS") == json!([])).then_some(()));
    assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack));
}

#[test]
fn the_shell_prints_a_long_result_as_one_line_even_if_it_fails_late() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut shell = node.shell();
    let query = |last| format!("SELECT 6000 / (6000 - n), repeat('x', 1000) FROM generate_series(1, {last}) n");
    assert_eq!(shell.rows(&query(5_999)).as_array().unwrap().len(), 5_999);
    shell.fails(&query(6_000), "22012");
    shell.run("SET statement_timeout = 100");
    shell.fails(
        "SELECT count(*) FROM generate_series(1, 1000000) a, generate_series(1, 1000) b WHERE a + b < 0",
        "57014",
    );
}

#[test]
fn sorts_and_hashes_spill_or_else_fail_alone() {
    let bed = Bed::default();
    let (node, cramped) =
        (bed.node("node", &["--memory", "1MiB"]), bed.node("cramped", &["--memory", "1MiB", "--spill", "1MiB"]));
    let mut shell = node.shell();
    // 10,007 is prime, so `k` takes every value below it once.
    let rows = "(SELECT n * 37 % 10007 AS k, lpad(n::text, 200) AS pad FROM generate_series(1, 10007) n)";
    for (query, expected) in [
        (
            format!("SELECT k, length(pad) FROM (SELECT * FROM {rows} r ORDER BY k DESC) r OFFSET 10005"),
            json!([[1, 200], [0, 200]]),
        ),
        (
            format!("SELECT count(*), sum(c) FROM (SELECT count(*) AS c FROM {rows} r GROUP BY pad, k) g"),
            json!([[10_007, 10_007]]),
        ),
        (
            format!("SELECT count(*), count(a.pad), count(b.pad) FROM {rows} a FULL JOIN {rows} b ON a.k = b.k + 7"),
            json!([[10_014, 10_007, 10_007]]),
        ),
        (
            format!("SELECT count(*) FROM (SELECT pad FROM {rows} a EXCEPT SELECT pad FROM {rows} b WHERE k > 2) e"),
            json!([[3]]),
        ),
    ] {
        assert_eq!(shell.rows(&query), expected, "{query}");
        assert!(shell.rows(&format!("EXPLAIN ANALYZE {query}")).to_string().contains("Spilled"), "{query}");
        cramped.shell().fails(&query, "54000");
    }
    shell.fails(&format!("SELECT count(DISTINCT pad) FROM {rows} r"), "54000");
    shell.run("CREATE TABLE t (k INT PRIMARY KEY, pad TEXT)");
    shell.run(&format!("INSERT INTO t SELECT * FROM {rows} r"));
    assert_eq!(shell.run("UPDATE t SET k = k + 1")["affected"], 10_007);
    assert_eq!(shell.rows("SELECT min(k), max(k), count(*) FROM t"), json!([[1, 10_007, 10_007]]));
    assert_eq!(std::fs::read_dir(node.dir.join("spill")).unwrap().count(), 0);
}

#[test]
fn a_sort_of_more_runs_than_one_merge_takes_keeps_its_order() {
    let bed = Bed::default();
    let node = bed.node("node", &["--memory", "64KiB"]);
    let query = "SELECT k FROM (SELECT n * 37 % 10007 AS k, repeat('x', 1500) AS pad FROM generate_series(1, 10007) n) r ORDER BY pad, k";
    assert_eq!(node.shell().rows(query), (0..10_007).map(|k| json!([k])).collect::<serde_json::Value>());
}
