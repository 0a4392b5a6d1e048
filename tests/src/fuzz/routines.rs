//! The procedural language: its parser, and the checks of names and types that come with it.

use std::sync::Arc;

use unanim_host::{HybridClock, OsHost};
use unanim_proto::SqlState;
use unanim_sql::for_fuzzing::check_source;
use unanim_sql::is_procedural;

/// What an input may refer to.
const SCHEMA: [&str; 5] = [
    "CREATE TABLE t (a INT PRIMARY KEY, b TEXT)",
    "CREATE VIEW v AS SELECT a FROM t",
    "CREATE SEQUENCE s",
    "CREATE FUNCTION f(n INT := 1) RETURN INT AS BEGIN RETURN n; END;",
    "CREATE PACKAGE k AS n INT; e EXCEPTION; TYPE l IS TABLE OF INT; PROCEDURE p(a IN OUT INT); END;",
];

const SAMPLES: [&str; 13] = [
    "<<o>> DECLARE n CONSTANT t.a%TYPE := 1; r t%ROWTYPE; BEGIN r.a := o.n MOD 3 + 2 ** 2; DBMS_OUTPUT.PUT_LINE(r.b); END o;",
    "BEGIN <<l>> FOR i IN REVERSE 1..9 LOOP CASE i WHEN 1 THEN EXIT l; ELSE CONTINUE WHEN f(n => i) > 0; END CASE; END LOOP; END;",
    "DECLARE e EXCEPTION; PRAGMA EXCEPTION_INIT(e, -1); BEGIN RAISE k.e; EXCEPTION WHEN e OR ZERO_DIVIDE THEN RAISE; END;",
    "DECLARE CURSOR c(n INT) IS SELECT * FROM t WHERE a > n FOR UPDATE; BEGIN FOR r IN c(1) LOOP \
     UPDATE t SET ROW = r WHERE CURRENT OF c; END LOOP; END;",
    "DECLARE l k.l := k.l(1); BEGIN l.EXTEND(2); FORALL i IN INDICES OF l SAVE EXCEPTIONS \
     DELETE FROM t WHERE a = l(i) RETURNING a BULK COLLECT INTO l; k.n := SQL%BULK_ROWCOUNT(l.FIRST); END;",
    "DECLARE TYPE r IS RECORD (a INT := 1); x r; c SYS_REFCURSOR; BEGIN OPEN c FOR SELECT 1; FETCH c INTO x; CLOSE c; END;",
    "BEGIN EXECUTE IMMEDIATE 'a' || :b INTO k.n USING IN OUT :c; WHILE EXISTS (SELECT 1) LOOP k.p(k.n); END LOOP; END;",
    "CREATE OR REPLACE PROCEDURE p(a OUT INT) IS PRAGMA AUTONOMOUS_TRANSACTION; BEGIN SAVEPOINT x; \
     LOCK TABLE t IN SHARE MODE; SELECT f(a) INTO a FROM t; COMMIT; END p;",
    "CREATE PACKAGE BODY k AS PROCEDURE p(a IN OUT INT) IS BEGIN a := n; END; BEGIN n := s.NEXTVAL; END k;",
    "CREATE TRIGGER g BEFORE INSERT OR UPDATE OF b ON t REFERENCING NEW AS n FOR EACH ROW WHEN (n.a > 0) \
     BEGIN IF UPDATING('b') THEN :n.b := old.b; ELSIF INSERTING THEN RAISE_APPLICATION_ERROR(-20000, SQLERRM); END IF; END;",
    "CREATE TRIGGER g INSTEAD OF DELETE ON v BEGIN INSERT INTO t VALUES (:old.a, NULL); END;",
    "DECLARE n NATURAL RANGE -1..9 := 0; BEGIN <<a>> IF n ^= 1 THEN GOTO b; END IF; GOTO a; <<b>> n := length(q'[']'); END;",
    "CALL k.p(?)",
];

pub fn samples() -> Vec<Vec<u8>> {
    SAMPLES.map(Vec::from).into()
}

pub fn check(input: &[u8]) {
    let (sql, clock) = (String::from_utf8_lossy(input), HybridClock::new(Arc::new(OsHost)));
    let verdict = |sql: &str| check_source(SCHEMA.into_iter().chain([sql]), &clock).pop().unwrap();
    match verdict(&sql) {
        Ok(())
            if is_procedural(&sql)
                && sql.to_uppercase().contains("END")
                && !sql.contains("/*")
                && !sql.contains("--") =>
        {
            assert!(verdict(&format!("{sql}\n)")).is_err(), "the end of the source was not looked at");
        }
        Ok(()) => {}
        Err(error) => {
            assert!(!SAMPLES.contains(&&*sql), "{error}");
            let is_placed = error.position().is_some_and(|at| at as usize <= sql.chars().count() + 1);
            assert!(is_placed || error.sqlstate() != SqlState::SYNTAX || !is_procedural(&sql), "{error}");
        }
    }
}
