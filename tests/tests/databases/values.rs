//! Parameters and results.

use std::collections::BTreeMap;

use serde_json::json;
use unanim_client::bigdecimal::BigDecimal;
use unanim_client::chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use unanim_client::uuid::Uuid;
use unanim_client::{FromValue, Interval, Resource, Value};
use unanim_tests::{Kind, runtime};

use crate::{Bank, flavour, on_each_server, pick};

on_each_server!(
    the_everyday_types_come_back_as_they_went,
    other_types_come_as_their_text,
    statements_keep_their_meaning
);

async fn round_trip<T: Into<Value> + FromValue + PartialEq + Clone + std::fmt::Debug>(
    db: Resource<'_>,
    kind: &str,
    values: &[T],
) {
    db.execute("DROP TABLE IF EXISTS t", ()).await.unwrap();
    db.execute(&format!("CREATE TABLE t (id INT, v {kind} NULL)"), ()).await.unwrap();
    for (value, id) in values.iter().cloned().map(Some).chain([None]).zip(0..) {
        db.execute("INSERT INTO t VALUES ($2, $1)", (value.clone(), id)).await.unwrap();
        let row = db.query_one("SELECT v FROM t WHERE id = $1", (id,)).await.unwrap();
        assert_eq!(row.get::<Option<T>>("v").unwrap(), value, "{kind}");
        if value.is_some() && kind != "JSON" {
            assert_eq!(db.execute("DELETE FROM t WHERE v = $1", (value,)).await.unwrap(), 1, "{kind}");
        }
    }
}

fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(texts: &[&str]) -> Vec<T> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

fn the_everyday_types_come_back_as_they_went(kind: Kind) {
    let bank = Bank::open(kind);
    let client = bank.client();
    let db = client.on("db");
    runtime().block_on(async {
        round_trip(db, "BOOLEAN", &[true, false]).await;
        round_trip(db, "SMALLINT", &[i16::MIN, i16::MAX]).await;
        round_trip(db, "BIGINT", &[i64::MIN, 0, i64::MAX]).await;
        round_trip(db, pick(kind, "NUMERIC(20)", "BIGINT UNSIGNED"), &[0, u64::MAX]).await;
        round_trip(db, pick(kind, "REAL", "FLOAT"), &[0.1_f32, -3e38]).await;
        round_trip(db, "DOUBLE PRECISION", &[0.1_f64, 1e-300, f64::MAX]).await;
        let decimals = ["0", "-0.0000000001", "10000", "123456789012345678901234567890.0123456789"];
        round_trip::<BigDecimal>(db, "DECIMAL(40, 10)", &parse(&decimals)).await;
        round_trip::<String>(db, "TEXT", &parse(&["", r"'; \' $1 ? :a -- é 🦀"])).await;
        round_trip(db, pick(kind, "BYTEA", "BLOB"), &[Vec::new(), (0..=255).collect::<Vec<u8>>()]).await;
        round_trip::<NaiveDate>(
            db,
            "DATE",
            &parse(&["1999-12-31", "9999-12-31", pick(kind, "-0043-03-15", "1000-01-01")]),
        )
        .await;
        round_trip::<NaiveTime>(db, "TIME(6)", &parse(&["00:00:00", "23:59:59.000010"])).await;
        let timestamps = parse::<NaiveDateTime>(&["1969-07-20T20:17:40.000001", "2026-01-01T00:00:00"]);
        round_trip(db, pick(kind, "TIMESTAMP", "DATETIME(6)"), &timestamps).await;
        let instants = parse::<DateTime<Utc>>(&["2026-10-25T02:30:00.5+02:00"]);
        round_trip(db, pick(kind, "TIMESTAMPTZ", "TIMESTAMP(6)"), &instants).await;
        round_trip(
            db,
            pick(kind, "UUID", flavour("UUID", "CHAR(36)")),
            &[Uuid::from_u128(0x0193_0000_0000_7000_8000_0000_0000_0001)],
        )
        .await;
        round_trip(db, "JSON", &[json!({"a": [1, "é", null]}), json!("text")]).await;
        if kind == Kind::Postgres {
            round_trip(db, "JSONB", &[json!({"a": [1, "é", null]})]).await;
            round_trip(db, "INTERVAL", &[Interval { months: -14, days: 3, microseconds: -1 }]).await;
        }

        // As a double, this would lose its cents.
        let (large, cent) = (parse::<BigDecimal>(&["12345678901234567890.10"]), parse::<BigDecimal>(&["0.01"]));
        let sum = db.query_one("SELECT $1 + $2", (large[0].clone(), cent[0].clone())).await.unwrap();
        assert_eq!(sum.values()[0].to_string(), "12345678901234567890.11");
        let unsigned = client.on("node1").query_one("SELECT $1 + 0", (u64::MAX,)).await.unwrap();
        assert_eq!(unsigned.get::<u64>(0).unwrap(), u64::MAX);
    });
}

fn other_types_come_as_their_text(kind: Kind) {
    let bank = Bank::open(kind);
    let mut shell = bank.shell();
    shell.run("USE db");
    if kind == Kind::Mariadb {
        let address = flavour("INET6", "TEXT");
        shell.run(&format!("CREATE TABLE t (a ENUM('x'), b SET('p', 'q'), c {address}, d BIT(9), e YEAR, f TIME(2), g DATE, h BIGINT UNSIGNED)"));
        shell.run("INSERT IGNORE INTO t VALUES ('x', 'p,q', '::1', 257, 2026, '-838:59:58.5', '0000-00-00', ~0)");
        let row = json!([["x", "p,q", "::1", 257, 2026, "-838:59:58.5", "0000-00-00", u64::MAX]]);
        assert_eq!(shell.rows("SELECT * FROM t"), row);
        assert_eq!(shell.rows("SELECT 'it\\'s;', 5--1 /*! + 1 */ # a;b\n"), json!([["it's;", 7]]));
        return;
    }
    shell.run("CREATE TYPE mood AS ENUM ('calm')");
    for expression in [
        "ARRAY[1, NULL]",
        "ROW(1, 'a b')",
        "ROW(NULL)",
        "'10.0.0.1'::inet",
        "'calm'::mood",
        "'[1,3)'::int4range",
        "point(1, 2)",
        "'12:00+01'::timetz",
        "12.5::money",
        "'NaN'::numeric",
        "'-infinity'::date",
        "'5000000-01-01'::date",
        "1e-20::numeric",
        "'294000-01-01 00:00:01'::timestamptz",
        "'acct'::regclass",
        "'=r/test'::aclitem",
        "B'101'",
    ] {
        let sql = format!("SELECT 1 AS one, {expression}");
        let text = bank.db.run(&sql).split_off(2);
        assert_eq!(shell.rows(&sql), json!([[1, text]]));
    }
    assert_eq!(shell.rows("SELECT NULL::inet"), json!([[null]]));
    let ordered = shell.run("SELECT ARRAY[id] AS a, id AS a FROM acct ORDER BY id DESC LIMIT 2 FOR UPDATE");
    assert_eq!(json!([ordered["columns"], ordered["rows"]]), json!([["a", "a"], [["{3}", 3], ["{2}", 2]]]));
    let changed = shell.run("UPDATE acct SET bal = 1 WHERE id = 1 RETURNING ARRAY[bal]");
    assert_eq!(json!([changed["affected"], changed["rows"]]), json!([1, [["{1}"]]]));
    assert_eq!(
        shell.rows("WITH d AS (DELETE FROM acct WHERE id = 2 RETURNING id) SELECT array_agg(id) FROM d"),
        json!([["{2}"]])
    );
    let client = bank.client();
    let row = runtime().block_on(client.on("db").query_one("SELECT $1::int[] || 3; -- end", ("{1,2}",))).unwrap();
    assert_eq!(row.get::<String>(0).unwrap(), "{1,2,3}");
}

fn statements_keep_their_meaning(kind: Kind) {
    let bank = Bank::over(unanim_tests::Database::start(kind, &[]), "?pool_size=1", &[]);
    let client = bank.client();
    let db = client.on("db");
    runtime().block_on(async {
        let expected = [Value::from(2), "$1".into(), 1.into(), 2.into()];
        assert_eq!(db.query_one("SELECT $2, '$1', $1, $2", (1, 2)).await.unwrap().values(), expected);
        assert_eq!(db.query_one("SELECT ?, '$1', ?, ?", (2, 1, 2)).await.unwrap().values(), expected);
        let named = BTreeMap::from([("a", 1), ("b", 2)]);
        assert_eq!(db.query_one("SELECT :b, '$1', :a, :b", named).await.unwrap().values(), expected);
        for (sql, values) in [("SELECT $1", vec![]), ("SELECT $1", vec![1, 2]), ("SELECT $3", vec![1])] {
            assert_eq!(db.query(sql, values).await.unwrap_err().sqlstate(), "42P02");
        }
        let many = pick(
            kind,
            "SELECT repeat('x', 100) FROM generate_series(1, 20000)",
            "WITH RECURSIVE s (n) AS (SELECT 1 UNION SELECT n + 1 FROM s WHERE n < 200) \
             SELECT repeat('x', 100) FROM s, s other WHERE other.n <= 100",
        );
        assert_eq!(db.query(many, ()).await.unwrap().len(), 20_000);
    });

    // A cached statement follows a change to its table, whoever makes it.
    let width = |before: &'static str| {
        runtime().block_on(client.transact(async |tx| {
            tx.on("db").execute(before, ()).await?;
            Ok(tx.on("db").query("SELECT * FROM acct", ()).await?.columns().len())
        }))
    };
    assert_eq!(width("SELECT 1"), Ok(2));
    bank.shell().run("@db ALTER TABLE acct ADD a INT");
    assert_eq!(bank.begin(&["@db SELECT 1"]).0.rows("@db SELECT * FROM acct")[0], json!([1, 100, null]));
    bank.db.run("ALTER TABLE acct ADD b INT");
    assert_eq!(bank.begin(&[]).0.rows("@db SELECT * FROM acct")[0], json!([1, 100, null, null]));
    bank.db.run("ALTER TABLE acct ADD c INT");
    assert_eq!(width("SELECT 1"), Ok(5));
}
