//! The SQL that we parse ourselves: transaction control, XA, locks, variables, DDL, and our additions to queries.

use unanim_proto::SqlState;
use unanim_sql::for_fuzzing::{Parsed, parse};
use unanim_sql::{Control, is_procedural};

const SAMPLES: &str = "\
    START TRANSACTION ISOLATION LEVEL SNAPSHOT, READ ONLY, WITH CONSISTENT SNAPSHOT
    COMMIT WORK AND NO CHAIN RELEASE
    ROLLBACK TO SAVEPOINT \"a b\"
    SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE
    SET GLOBAL lock_timeout = '1.5s'
    SHOW GLOBAL VARIABLES LIKE 'lock%'
    KILL QUERY 17
    XA START 'a', X'6200', 7 JOIN
    XA END 0x61, b'01100010' SUSPEND FOR MIGRATE
    XA COMMIT 'a' ONE PHASE
    XA RECOVER CONVERT XID
    LOCK TABLE a, public.b IN SHARE ROW EXCLUSIVE MODE WAIT 5
    LOCK TABLES a AS x READ LOCAL, b WRITE
    LOCK INSTANCE FOR BACKUP
    CREATE TABLE IF NOT EXISTS t (a INT GENERATED ALWAYS AS IDENTITY (START WITH 5) PRIMARY KEY, b NUMERIC(9, -2) DEFAULT 1)
    CREATE TABLE t (a VARCHAR(9) CHECK (a <> ''), CONSTRAINT f FOREIGN KEY (a) REFERENCES u (b) ON DELETE SET NULL)
    CREATE GLOBAL TEMPORARY TABLE t (a TIMESTAMP(3) WITH TIME ZONE, b FLOAT(24)) ON COMMIT DELETE ROWS
    CREATE UNIQUE INDEX i ON t (a DESC, b)
    CREATE OR REPLACE VIEW v (a) AS SELECT 1
    CREATE SEQUENCE s INCREMENT BY -1 MINVALUE -9 NO MAXVALUE CACHE 20 CYCLE
    ALTER TABLE t ADD COLUMN c INT NOT NULL DEFAULT 0, ALTER a TYPE BIGINT, DROP CONSTRAINT f
    DROP TABLE IF EXISTS a, b CASCADE
    EXPLAIN (ANALYZE) SELECT :a, :b FROM t WHERE ROWNUM < 2 FOR UPDATE WAIT 2
    SELECT $2, s.NEXTVAL FROM t WHERE a = $1 LOCK IN SHARE MODE
    INSERT IGNORE INTO t VALUES (?, ?)";

pub fn samples() -> Vec<Vec<u8>> {
    SAMPLES.lines().map(|line| line.trim().into()).collect()
}

/// What kind of statement it is, or why it is none.
fn verdict(sql: &str) -> Result<&'static str, SqlState> {
    Ok(match parse(sql, &[]).map_err(|error| error.sqlstate())? {
        Parsed::Tree(_) => "query",
        Parsed::LockTable { .. } => "lock",
        Parsed::Ddl(_) => "definition",
        Parsed::Control(_) => "control",
        Parsed::Block(_) => "block",
    })
}

pub fn check(input: &[u8]) {
    let sql = String::from_utf8_lossy(input);
    let found = verdict(&sql);
    // The shell and the node must agree on what ends a transaction.
    assert_eq!(matches!(Control::parse(&sql), Ok(Some(_))), found == Ok("control"));
    // The source of a routine is read later, which is for the target `routines`.
    if found.is_ok() && !matches!(parse(&sql, &[]), Ok(Parsed::Block(_))) && !is_procedural(&sql) {
        assert_eq!(verdict(&format!("/* a */ {sql}\n;")), found);
        assert!(verdict(&format!("{sql}\n)")).is_err(), "the end of the statement was not looked at");
    }
}
