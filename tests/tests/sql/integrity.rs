//! Indexes and foreign keys under concurrent writers, and DDL under kill -9.

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use unanim_engine::{Engine, UNGUARDED};
use unanim_host::OsHost;
use unanim_tests::scenario::LEVELS;
use unanim_tests::{Bed, Server, Shell, binary};
use unanim_wal::OsDisk;

fn work(mut shell: Shell, mut rng: Rng) -> u64 {
    let mut changed = 0;
    for _ in 0..120 {
        shell.run(&format!("BEGIN ISOLATION LEVEL {}", rng.choice(LEVELS).unwrap()));
        for _ in 0..rng.u8(1..4) {
            let [a, b, c] = [12, 12, 40].map(|below| rng.u8(..below));
            let reply = shell.ask(&match rng.u8(..11) {
                0 | 1 => {
                    format!("INSERT INTO parent VALUES ({a}, {b}) ON CONFLICT (id) DO UPDATE SET code = excluded.code")
                }
                2 => format!("DELETE FROM parent WHERE code = {a}"),
                3 => format!("UPDATE parent SET id = {a} WHERE id = {b}"),
                4 | 5 => format!("INSERT INTO child VALUES ({c}, {a}, NULL) ON CONFLICT DO NOTHING"),
                6 => format!("UPDATE child SET code = {a} WHERE parent = {b}"),
                7 => format!("UPDATE child SET parent = {a} WHERE id BETWEEN {c} AND {c} + 2"),
                9 => format!("UPDATE child SET id = {c} WHERE parent = {a} LIMIT 1"),
                8 => format!("DELETE FROM child WHERE code = {a} OR id = {c}"),
                _ => format!("UPDATE parent SET code = code + 1 WHERE code BETWEEN {a} AND {a} + 1"),
            });
            let code = reply["error"]["sqlstate"].as_str().unwrap_or("23");
            assert!(["23", "40", "25"].contains(&&code[..2]), "{reply}");
            changed += reply["affected"].as_u64().unwrap_or(0);
        }
        shell.ask(if rng.u8(..8) == 0 { "ROLLBACK" } else { "COMMIT" });
        // One statement, and so one snapshot. `+ 0` keeps it off an index.
        let broken = "SELECT 'orphan', id FROM child WHERE parent NOT IN (SELECT id FROM parent) AND parent IS NOT NULL
            UNION ALL SELECT 'orphan by code', id FROM child c WHERE code >= 0 AND NOT EXISTS (SELECT 1 FROM parent WHERE code = c.code)
            UNION ALL SELECT 'duplicate', code + 0 FROM parent GROUP BY code + 0 HAVING count(*) > 1
            UNION ALL SELECT 'index', (SELECT sum(id + 100 * parent) FROM child WHERE parent >= 0)::int
                WHERE (SELECT sum(id + 100 * parent) FROM child WHERE parent >= 0)
                IS DISTINCT FROM (SELECT sum(id + 100 * parent) FROM child WHERE parent + 0 >= 0)";
        assert_eq!(shell.rows(broken), json!([]));
    }
    changed
}

#[test]
fn no_mix_of_levels_leaves_an_orphan_a_duplicate_or_a_stale_entry() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut shell = node.shell();
    shell.run("CREATE TABLE parent (id INT PRIMARY KEY, code INT UNIQUE)");
    shell.run(
        "CREATE TABLE child (id INT PRIMARY KEY, parent INT REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE,
         code INT REFERENCES parent (code) ON DELETE SET NULL, KEY (parent))",
    );
    let workers: Vec<_> = (0..6)
        .map(|seed| (node.shell(), Rng::with_seed(seed)))
        .map(|(shell, rng)| std::thread::spawn(|| work(shell, rng)))
        .collect();
    assert!(workers.into_iter().map(|worker| worker.join().unwrap()).sum::<u64>() > 200);
}

#[test]
fn a_crash_leaves_all_of_a_change_to_the_schema_or_none() {
    let bed = Bed::default();
    // So little memory that the copy reaches the store long before it commits.
    let mut node = bed.node("node", &["--memory", "1MiB"]);
    node.shell().run("CREATE TABLE t (id INT PRIMARY KEY, v INT)");
    node.shell().run("INSERT INTO t SELECT n, -n FROM generate_series(1, 3000) n");
    let (mut pause, mut interrupted) = (Duration::from_millis(20), 0);
    loop {
        let mut shell = node.shell();
        shell.run("SELECT 1");
        shell.send("ALTER TABLE t ADD w INT DEFAULT 2, ADD CONSTRAINT by_v UNIQUE (v), RENAME id TO k");
        std::thread::sleep(pause);
        node.restart();
        let mut shell = node.shell();
        assert_eq!(shell.rows("SELECT count(*), sum(v) FROM t WHERE v >= -10"), json!([[10, -55]]));
        if shell.rows("DESCRIBE t")[0][0] == "k" {
            assert_eq!(shell.rows("SELECT count(k), sum(w) FROM t"), json!([[3_000, 6_000]]));
            shell.fails("INSERT INTO t VALUES (0, -3000)", "23505");
            break;
        }
        assert_eq!(shell.rows("SHOW INDEXES FROM t"), json!([["t_pkey", "PRIMARY KEY", "(id)"]]));
        assert_eq!(shell.rows("SELECT * FROM t ORDER BY id DESC LIMIT 1"), json!([[3_000, -3_000]]));
        (pause, interrupted) = (pause * 2, interrupted + 1);
    }
    assert!(interrupted > 0, "no crash came in time");
}

#[test]
fn the_tpcc_example_keeps_its_conditions() {
    let bed = Bed::default();
    let nodes = ["node1", "node2"].map(|name| bed.node(name, &["--lock-timeout", "1s"]));
    let coordinator =
        bed.coordinator("coordinator", &[("node1", &nodes[0].address), ("node2", &nodes[1].address)], &[]).started();
    let output = Command::new(binary().with_file_name("examples/tpcc"))
        .args([&coordinator.address, "400", "12"])
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.matches(": holds").count() == 14 && !said.contains(" 0 across"), "{said}");
}

#[tokio::test]
async fn temporary_rows_go_with_their_session_or_after_a_crash() {
    let bed = Bed::default();
    let mut node = bed.node("node", &[]);
    for crashes in [false, true] {
        let mut shell = node.shell();
        shell.run("CREATE TEMPORARY TABLE t AS SELECT 1 AS n");
        shell.run("CHECKPOINT");
        if crashes {
            node.kill();
            assert_eq!(temporary_tables(&node).await, 1);
            node.start();
        }
        drop(shell);
        // They are removed in the background, which a restart takes up again.
        for attempt in 0.. {
            node.shell().run("CHECKPOINT");
            node.kill();
            let left = temporary_tables(&node).await;
            node.start();
            if left == 0 {
                break;
            }
            assert!(attempt < 20, "the rows are still there");
        }
    }
}

async fn temporary_tables(node: &Server) -> usize {
    let disk = Arc::new(OsDisk::lock(&node.dir).unwrap());
    let (engine, _) = Engine::open(disk.clone(), Arc::new(OsHost), Default::default()).await.unwrap();
    let count = engine.tables().await.unwrap().into_iter().filter(|&id| id > UNGUARDED).count();
    engine.close().await.unwrap();
    drop(engine);
    // The folder stays locked until the engine's tasks have let go of it.
    while Arc::strong_count(&disk) > 1 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    count
}
