//! Random transactions over two nodes, in rounds. What those of a round saw and left must be what a model gives for
//! some order of them, one at a time.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;
use unanim_proto::{Outcome, v1};
use unanim_resource_manager::DeadlockPolicy;
use unanim_tests::sim::{Caller, NODES, Rows, World};

use crate::for_seeds;

/// For each node, the group and the value of each id.
type Model = [BTreeMap<i64, [i64; 2]>; 2];

#[derive(Debug, Clone)]
struct Step {
    node: usize,
    /// Whether `range` is one of the indexed column, rather than of the key.
    by_group: bool,
    range: RangeInclusive<i64>,
    verb: Verb,
}

#[derive(Debug, Clone, Copy)]
enum Verb {
    Select,
    /// Unlike an addition, it tells the order of two updates.
    Stir(i64),
    Move(i64),
    Delete,
    Insert([i64; 3]),
}

impl Step {
    fn random(rng: &mut Rng, only_reads: bool) -> Self {
        let (by_group, row) = (rng.bool(), [rng.i64(0..12), rng.i64(0..6), rng.i64(0..1_000)]);
        let start = if by_group { rng.i64(0..6) } else { rng.i64(0..12) };
        let verb = match rng.u8(..if only_reads { 4 } else { 11 }) {
            0..4 => Verb::Select,
            4..6 => Verb::Stir(row[2]),
            6 => Verb::Move(row[1]),
            7 => Verb::Delete,
            _ => Verb::Insert(row),
        };
        Self { node: rng.usize(..2), by_group, range: start..=start + rng.i64(0..if only_reads { 8 } else { 3 }), verb }
    }

    fn sql(&self) -> String {
        let (column, (low, high)) = (if self.by_group { "grp" } else { "id" }, self.range.clone().into_inner());
        let filter =
            if low == high { format!("{column} = {low}") } else { format!("{column} BETWEEN {low} AND {high}") };
        match self.verb {
            Verb::Select => format!("SELECT id, grp, val FROM t WHERE {filter} ORDER BY id"),
            Verb::Stir(by) => format!("UPDATE t SET val = (val * 3 + {by}) % 1000 WHERE {filter}"),
            Verb::Move(group) => format!("UPDATE t SET grp = {group} WHERE {filter}"),
            Verb::Delete => format!("DELETE FROM t WHERE {filter}"),
            Verb::Insert([id, group, value]) => {
                format!("INSERT INTO t VALUES ({id}, {group}, {value}) ON CONFLICT DO NOTHING")
            }
        }
    }

    fn apply(&self, model: &mut Model) -> Rows {
        let table = &mut model[self.node];
        let matches = |(&id, &[group, value]): (&i64, &[i64; 2])| {
            self.range.contains(if self.by_group { &group } else { &id }).then(|| vec![id, group, value])
        };
        let rows: Rows = table.iter().filter_map(matches).collect();
        match self.verb {
            Verb::Select => return rows,
            Verb::Insert([id, group, value]) => {
                let is_new = !table.contains_key(&id);
                table.entry(id).or_insert([group, value]);
                return vec![vec![is_new.into()]];
            }
            Verb::Stir(by) => table.extend(rows.iter().map(|row| (row[0], [row[1], (row[2] * 3 + by) % 1_000]))),
            Verb::Move(group) => table.extend(rows.iter().map(|row| (row[0], [group, row[2]]))),
            Verb::Delete => table.retain(|id, _| rows.iter().all(|row| row[0] != *id)),
        }
        vec![vec![rows.len() as i64]]
    }
}

type History = Vec<(Step, Rows)>;

/// Returns its id and what it saw, unless it is sure to have rolled back.
async fn transaction(caller: Caller, mut rng: Rng, level: v1::IsolationLevel) -> Option<(String, History)> {
    let read_only = rng.u8(..3) == 0;
    sleep(Duration::from_millis(rng.u64(..15))).await;
    let tx = caller.begin(v1::BeginRequest { isolation: level.into(), read_only, ..Default::default() }).await.unwrap();
    let mut history = Vec::new();
    for _ in 0..rng.u8(2..=4) {
        let step = Step::random(&mut rng, read_only);
        let rows = tx.run(NODES[step.node], &step.sql()).await;
        history.push((step, rows.inspect_err(|error| assert!(error.is_retryable(), "{error}")).ok()?));
        sleep(Duration::from_millis(rng.u64(..4))).await;
    }
    let _ = tx.commit().await;
    Some((tx.id().to_owned(), history))
}

fn has_serial_order(model: &Model, histories: &[&History], end: &Model) -> bool {
    let can_go_first = |first: usize| {
        let (mut model, mut rest) = (model.clone(), histories.to_vec());
        rest.remove(first).iter().all(|(step, seen)| step.apply(&mut model) == *seen)
            && has_serial_order(&model, &rest, end)
    };
    if histories.is_empty() { model == end } else { (0..histories.len()).any(can_go_first) }
}

/// Returns how many transactions committed, or a round that has no serial order.
async fn run(mut rng: Rng, level: v1::IsolationLevel) -> Result<usize, String> {
    let mut world = World::new(&mut rng);
    world.node_options.engine.deadlock =
        rng.choice([DeadlockPolicy::Detect, DeadlockPolicy::WoundWait, DeadlockPolicy::WaitDie]).unwrap();
    // So that only the detection of a deadlock can end it.
    world.node_options.lock_timeout = Duration::from_secs(3600);
    let schema = ["CREATE TABLE t (id INT PRIMARY KEY, grp INT NOT NULL, val INT NOT NULL)", "CREATE INDEX ON t (grp)"];
    let (mut world, mut model, mut committed) = (world.with(&schema).await, Model::default(), 0);
    for _ in 0..30 {
        let round: JoinSet<_> = (0..6).map(|_| transaction(world.caller(), rng.fork(), level)).collect();
        if rng.u8(..6) == 0 {
            sleep(Duration::from_millis(rng.u64(..30))).await;
            world.restart(rng.usize(..2)).await;
        }
        let ended = round.join_all().await;
        // Recovery may have branches to finish.
        sleep(Duration::from_secs(3)).await;
        let (caller, mut histories, mut end) = (world.caller(), Vec::new(), Model::default());
        for (id, history) in ended.iter().flatten() {
            match caller.outcome(id).await {
                Outcome::Committed => histories.push(history),
                other => assert_eq!(other, Outcome::RolledBack),
            }
        }
        for (table, node) in end.iter_mut().zip(NODES) {
            table.extend(
                caller.alone(node, "SELECT * FROM t").await.unwrap().iter().map(|row| (row[0], [row[1], row[2]])),
            );
        }
        if !has_serial_order(&model, &histories, &end) {
            return Err(format!("from {model:?}\nto {end:?}\nby {histories:#?}"));
        }
        (model, committed) = (end, committed + histories.len());
    }
    Ok(committed)
}

#[test]
fn serializable_transactions_equal_some_serial_order() {
    for_seeds(20, async |rng| {
        let committed = run(rng, v1::IsolationLevel::Serializable).await.unwrap_or_else(|round| panic!("{round}"));
        assert!(committed > 60, "only {committed} of 180 committed");
    });
}

#[test]
fn the_same_check_catches_each_weaker_level() {
    use v1::IsolationLevel::{ReadCommitted, RepeatableRead, Snapshot};
    for level in [ReadCommitted, RepeatableRead, Snapshot] {
        let mut is_caught = false;
        for_seeds(40, async |rng| is_caught = is_caught || run(rng, level).await.is_err());
        assert!(is_caught, "{level:?}");
    }
}
