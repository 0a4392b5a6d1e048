//! Tries each anomaly at each level, and compares what occurs with the table in `docs/transactions.md`.

use std::collections::VecDeque;

use serde_json::{Value, json};
use unanim_tests::scenario::settle;
use unanim_tests::{Bed, Server};

const LEVELS: [&str; 5] = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SNAPSHOT", "SERIALIZABLE"];

/// What came of a schedule over the rows (1, 10) and (2, 20).
struct History {
    /// The values that each session's queries returned.
    reads: [Vec<Value>; 3],
    committed: [bool; 3],
    end: Value,
}

/// The sessions are A, B and C, each in one transaction. In upper case they have the level under test, and in lower
/// case READ COMMITTED. A step of a session that is blocked waits its turn, and an error rolls the session back.
fn play(node: &Server, level: &str, schedule: &str) -> History {
    let mut admin = node.shell();
    for statement in [
        "DROP TABLE IF EXISTS t",
        "CREATE TABLE t (id INT PRIMARY KEY, v INT)",
        "INSERT INTO t VALUES (1, 10), (2, 20)",
    ] {
        admin.run(statement);
    }
    let mut shells = ["A:", "B:", "C:"].map(|name| {
        let mut shell = node.shell();
        shell.run(&format!("BEGIN ISOLATION LEVEL {}", if schedule.contains(name) { level } else { "READ COMMITTED" }));
        shell
    });
    let mut history = History { reads: Default::default(), committed: [false; 3], end: Value::Null };
    let step = |step: &str| (usize::from(step.as_bytes()[0].to_ascii_uppercase() - b'A'), step[2..].trim().to_owned());
    let mut steps: VecDeque<_> = schedule.split(';').map(str::trim).map(step).collect();
    let mut running: [Option<String>; 3] = Default::default();
    while let Some(next) = steps.iter().position(|(session, _)| running[*session].is_none()) {
        let (session, sql) = steps.remove(next).unwrap();
        shells[session].send(running[session].insert(sql));
        settle(std::slice::from_ref(node), &mut shells.iter_mut().collect::<Vec<_>>());
        for (session, shell) in shells.iter_mut().enumerate() {
            let Some(sql) = running[session].take_if(|_| !shell.is_waiting()) else { continue };
            let reply = shell.reply();
            if reply["ok"] == false {
                assert!(["40P01", "40001", "25006"].iter().any(|code| reply["error"]["sqlstate"] == *code), "{reply}");
                steps.retain(|(of, _)| *of != session);
                steps.push_front((session, "ROLLBACK".to_owned()));
            } else if let Some(rows) = reply["rows"].as_array() {
                history.reads[session].extend(rows.iter().map(|row| row[0].clone()));
            }
            history.committed[session] = sql == "COMMIT" && reply["ok"] == true;
        }
    }
    assert!(steps.is_empty() && running.iter().all(Option::is_none), "the schedule is stuck");
    history.end = admin.rows("SELECT v FROM t");
    history
}

type Anomaly = (&'static str, &'static str, fn(&History) -> bool);

const ANOMALIES: [Anomaly; 10] = [
    (
        "G0",
        "A: UPDATE t SET v = 11 WHERE id = 1; B: UPDATE t SET v = 12 WHERE id = 1; B: UPDATE t SET v = 22 WHERE id = 2;
         A: UPDATE t SET v = 21 WHERE id = 2; A: COMMIT; B: COMMIT",
        |it| it.end == json!([[12], [21]]) || it.end == json!([[11], [22]]),
    ),
    ("G1a", "a: UPDATE t SET v = 99 WHERE id = 1; B: SELECT v FROM t WHERE id = 1; a: ROLLBACK; B: COMMIT", |it| it.reads[1] == [99]),
    (
        "G1b",
        "a: UPDATE t SET v = 99 WHERE id = 1; B: SELECT v FROM t WHERE id = 1; a: UPDATE t SET v = 11 WHERE id = 1;
         a: COMMIT; B: COMMIT",
        |it| it.reads[1] == [99],
    ),
    (
        "G1c",
        "A: UPDATE t SET v = 11 WHERE id = 1; B: UPDATE t SET v = 22 WHERE id = 2; A: SELECT v FROM t WHERE id = 2;
         B: SELECT v FROM t WHERE id = 1; A: COMMIT; B: COMMIT",
        |it| it.reads[0] == [22] && it.reads[1] == [11],
    ),
    (
        "Observed transaction vanishes",
        "a: UPDATE t SET v = v + 1; a: COMMIT; b: UPDATE t SET v = 12 WHERE id = 1; C: SELECT v FROM t WHERE id = 1;
         C: SELECT v FROM t WHERE id = 2; b: UPDATE t SET v = 22 WHERE id = 2; b: COMMIT; C: COMMIT",
        |it| it.reads[2] == [12, 21],
    ),
    (
        "Predicate-many-preceders",
        "A: SELECT count(*) FROM t WHERE v = 30; b: INSERT INTO t VALUES (3, 30); b: COMMIT;
         A: SELECT count(*) FROM t WHERE v % 3 = 0; A: COMMIT",
        |it| it.reads[0] == [0, 1],
    ),
    (
        "Lost update",
        "A: SELECT v FROM t WHERE id = 1; B: SELECT v FROM t WHERE id = 1; A: UPDATE t SET v = 11 WHERE id = 1;
         B: UPDATE t SET v = 11 WHERE id = 1; A: COMMIT; B: COMMIT",
        |it| it.committed[0] && it.committed[1],
    ),
    (
        "Read skew",
        "A: SELECT v FROM t WHERE id = 1; b: UPDATE t SET v = 12 WHERE id = 1; b: UPDATE t SET v = 18 WHERE id = 2;
         b: COMMIT; A: SELECT v FROM t WHERE id = 2; A: COMMIT",
        |it| it.reads[0] == [10, 18],
    ),
    (
        "Write skew",
        "A: SELECT v FROM t WHERE id IN (1, 2); B: SELECT v FROM t WHERE id IN (1, 2); A: UPDATE t SET v = 0 WHERE id = 1;
         B: UPDATE t SET v = 0 WHERE id = 2; A: COMMIT; B: COMMIT",
        |it| it.end == json!([[0], [0]]),
    ),
    (
        "G2",
        "A: SELECT v FROM t WHERE v % 3 = 0; B: SELECT v FROM t WHERE v % 3 = 0; A: INSERT INTO t VALUES (3, 30);
         B: INSERT INTO t VALUES (4, 42); A: COMMIT; B: COMMIT",
        |it| it.end == json!([[10], [20], [30], [42]]),
    ),
];

#[test]
fn the_documented_table_is_what_happens() {
    let (bed, manual) = (Bed::default(), include_str!("../../../docs/transactions.md"));
    let node = bed.node("node", &["--lock-timeout", "1h"]);
    for (name, schedule, occurred) in ANOMALIES {
        let row = manual.lines().find(|line| line.starts_with(&format!("| {name} "))).expect("the manual has a row");
        let documented: Vec<_> = row.split('|').map(str::trim).skip(2).take(LEVELS.len()).collect();
        let found = LEVELS.map(|level| if occurred(&play(&node, level, schedule)) { "occurs" } else { "no" });
        assert_eq!(found[..], documented, "{name}");
    }
}
