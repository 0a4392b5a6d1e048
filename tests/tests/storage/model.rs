//! Random work on the engine, compared with maps, through savepoints, checkpoints, disk faults and power cuts.
//!
//! No lock is waited for, so one task can interleave several transactions and always knows what each must see.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use unanim_engine::{
    Engine, Error, Isolation, KeyRange, Keys, Options, Prepared, Purpose, Savepoint, TableId, Technique, Transaction,
    TransactionOptions, Wait,
};
use unanim_tests::sim::{Fault, SimDisk, SimHost};

use crate::for_seeds;

const NO_WAIT: Wait = Wait::For(Duration::ZERO);
const TABLES: [TableId; 2] = [1, 2];
const KEYS: u16 = 700;

type Rows = BTreeMap<(TableId, Bytes), Bytes>;
type Writes = BTreeMap<(TableId, Bytes), Option<Bytes>>;

fn overlaid<'a>(rows: &Rows, layers: impl IntoIterator<Item = &'a Writes>) -> Rows {
    let mut rows = rows.clone();
    for (key, value) in layers.into_iter().flatten() {
        match value {
            Some(value) => rows.insert(key.clone(), value.clone()),
            None => rows.remove(key),
        };
    }
    rows
}

fn key(number: u16) -> Bytes {
    Bytes::copy_from_slice(&number.to_be_bytes())
}

struct Client {
    transaction: Transaction,
    isolation: Isolation,
    snapshot: Rows,
    writes: Writes,
    savepoints: Vec<(Savepoint, Writes)>,
}

struct Run {
    rng: Rng,
    engine: Engine,
    clients: Vec<Client>,
    prepared: Vec<Prepared>,
}

#[derive(Clone, Default, PartialEq, Debug)]
struct Durable {
    committed: Rows,
    prepared: BTreeMap<Bytes, Writes>,
}

#[derive(Default)]
struct Model {
    durable: Durable,
    /// What it would be if the step that the disk failed under took effect.
    maybe: Option<Durable>,
    reached: BTreeMap<&'static str, usize>,
}

impl Model {
    fn count(&mut self, what: &'static str) {
        *self.reached.entry(what).or_default() += 1;
    }

    async fn change<T>(
        &mut self,
        edit: impl FnOnce(&mut Durable),
        step: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        edit(self.maybe.insert(self.durable.clone()));
        let result = step.await;
        match &result {
            Ok(_) => self.durable = self.maybe.take().unwrap(),
            Err(Error::Unknown(_) | Error::Log(_) | Error::Store { .. }) => {}
            Err(other) => panic!("{other}"),
        }
        result
    }
}

/// Reads forwards, backwards and key by key, which must all agree.
async fn read(transaction: &mut Transaction, table: TableId, keys: Keys) -> Result<Rows, Error> {
    let mut scan = transaction.scan(table, keys.clone(), Purpose::Read, NO_WAIT).await?;
    let mut rows = Vec::new();
    while let Some(row) = transaction.next(&mut scan).await? {
        rows.push(((table, row.key), row.value));
    }
    assert!(rows.is_sorted_by(|a, b| a.0 < b.0));

    let mut scan = transaction.scan(table, keys, Purpose::Read, NO_WAIT).await?.backwards();
    for expected in rows.iter().rev().cloned().map(Some).chain([None]) {
        assert_eq!(transaction.next(&mut scan).await?.map(|row| ((table, row.key), row.value)), expected);
    }
    let some: Vec<_> = rows.iter().step_by(7).collect();
    let keys: Vec<_> = some.iter().map(|((_, key), _)| key.clone()).collect();
    let fetched = transaction.fetch(table, &keys, Purpose::Read, NO_WAIT).await?;
    assert_eq!(fetched.is_empty(), keys.is_empty());
    assert!(fetched.into_iter().zip(some).all(|(row, (_, value))| row.is_some_and(|row| row.value == value)));
    Ok(rows.into_iter().collect())
}

impl Run {
    /// An error is one of the disk, after which the engine has to be opened again.
    async fn step(&mut self, model: &mut Model) -> Result<(), Error> {
        let choice = self.rng.u8(..100);
        if self.clients.is_empty() || (choice < 10 && self.clients.len() < 4) {
            return self.begin(model);
        }
        let index = self.rng.usize(..self.clients.len());
        match choice {
            0..62 => self.statement(index, model).await,
            62..67 => {
                let client = &mut self.clients[index];
                client.savepoints.push((client.transaction.savepoint(), client.writes.clone()));
                Ok(())
            }
            67..73 => {
                let client = &mut self.clients[index];
                client.savepoints.truncate(self.rng.usize(..=client.savepoints.len()));
                let Some((savepoint, writes)) = client.savepoints.last() else { return Ok(()) };
                client.writes = writes.clone();
                client.transaction.roll_back_to(*savepoint).await
            }
            73..83 => {
                let Client { transaction, writes, .. } = self.clients.swap_remove(index);
                model
                    .change(|it| it.committed = overlaid(&it.committed, [&writes]), transaction.commit())
                    .await
                    .map(drop)
            }
            83..86 => self.clients.swap_remove(index).transaction.rollback().await,
            86..90 => {
                let Client { transaction, writes, .. } = self.clients.swap_remove(index);
                let name = Bytes::from(self.rng.u64(..).to_string());
                let prepared = transaction.prepare(name.clone(), false)?;
                model.change(|it| drop(it.prepared.insert(name, writes)), prepared.durable()).await?;
                self.prepared.push(prepared);
                Ok(())
            }
            90..96 if !self.prepared.is_empty() => self.finish_prepared(model).await,
            _ => self.engine.checkpoint().await,
        }
    }

    fn begin(&mut self, model: &Model) -> Result<(), Error> {
        use Isolation::*;
        let isolation = self
            .rng
            .choice([ReadUncommitted, ReadCommitted, ReadCommitted, RepeatableRead, Snapshot, Snapshot, Serializable])
            .unwrap();
        let mut transaction = self.engine.begin(TransactionOptions { isolation, ..Default::default() })?;
        if isolation == Snapshot {
            transaction.snapshot()?;
        }
        let snapshot = model.durable.committed.clone();
        self.clients.push(Client { transaction, isolation, snapshot, writes: Writes::new(), savepoints: Vec::new() });
        Ok(())
    }

    async fn finish_prepared(&mut self, model: &mut Model) -> Result<(), Error> {
        let prepared = self.prepared.swap_remove(self.rng.usize(..self.prepared.len()));
        let name = prepared.name().clone();
        let commit = |it: &mut Durable| it.committed = overlaid(&it.committed, &it.prepared.remove(&name));
        match self.rng.u8(..3) {
            0 => model.change(commit, prepared.commit()).await.map(drop),
            1 => model.change(commit, prepared.commit_decided(self.engine.clock().tick())).await.map(drop),
            _ => model.change(|it| drop(it.prepared.remove(&name)), prepared.rollback()).await,
        }
    }

    async fn statement(&mut self, index: usize, model: &mut Model) -> Result<(), Error> {
        let rng = &mut self.rng;
        let (table, first) = (rng.choice(TABLES).unwrap(), rng.u16(..KEYS));
        let numbers = first..first + rng.choice([1, 1, 3, 20, 60, KEYS]).unwrap();
        let keys = if numbers.len() == 1 {
            Keys::One(key(first))
        } else {
            Keys::Range(KeyRange { start: key(first), end: Some(key(numbers.end)) })
        };
        let value = Bytes::from(rng.u64(..).to_string().repeat(rng.usize(..12)));

        let client = &self.clients[index];
        let mut expected = match client.isolation {
            Isolation::ReadUncommitted => overlaid(
                &model.durable.committed,
                self.clients.iter().map(|it| &it.writes).chain(model.durable.prepared.values()),
            ),
            Isolation::Snapshot => overlaid(&client.snapshot, [&client.writes]),
            _ => overlaid(&model.durable.committed, [&client.writes]),
        };
        expected.retain(|(of, it), _| *of == table && (key(first)..key(numbers.end)).contains(it));

        let (kind, patience) =
            (rng.u8(..10), Duration::from_millis(if rng.u8(..8) == 0 { rng.u64(..6) } else { 1_000_000 }));
        let transaction = &mut self.clients[index].transaction;
        let start = transaction.savepoint();
        let work = async {
            let mut writes = Writes::new();
            if kind < 4 {
                assert_eq!(read(transaction, table, keys).await?, expected);
            } else if kind < 7 {
                let absent = numbers.filter(|&number| !expected.contains_key(&(table, key(number))));
                let rows: Vec<_> = absent.map(|number| (key(number), value.clone())).collect();
                assert_eq!(transaction.insert(table, &rows, Duration::ZERO).await?, None);
                writes.extend(rows.into_iter().map(|(key, value)| ((table, key), Some(value))));
            } else {
                let mut scan = transaction.scan(table, keys, Purpose::Write, NO_WAIT).await?;
                while let Some(row) = transaction.next(&mut scan).await? {
                    let row = transaction.claim(row, Purpose::Write, NO_WAIT).await?.unwrap();
                    assert_eq!(expected.remove(&(table, row.key.clone())), Some(row.value.clone()));
                    let new = (kind < 9).then(|| value.clone());
                    writes.insert((table, row.key.clone()), new.clone());
                    transaction.replace(row, new).await?;
                }
                assert_eq!(expected, Rows::new());
            }
            transaction.end_statement().await.map(|()| writes)
        };
        match tokio::time::timeout(patience, work).await {
            Ok(Ok(writes)) => {
                self.check_exclusive(index, &writes, model);
                self.clients[index].writes.extend(writes);
                model.count("statements");
                Ok(())
            }
            Err(_) | Ok(Err(Error::LockNotAvailable { .. } | Error::ReadOnly | Error::OutOfMemory { .. })) => {
                model.count("statements undone");
                self.clients[index].transaction.roll_back_to(start).await
            }
            Ok(Err(Error::WriteConflict(_) | Error::SnapshotTooOld(_))) => {
                assert_eq!(self.clients[index].isolation, Isolation::Snapshot);
                model.count("snapshots refused");
                self.clients.swap_remove(index).transaction.rollback().await
            }
            Ok(Err(error)) => Err(error),
        }
    }

    /// No two open transactions ever write one row, and a snapshot never overwrites what it did not see.
    fn check_exclusive(&self, index: usize, writes: &Writes, model: &Model) {
        let others = self.clients.iter().enumerate().filter(|(other, _)| *other != index).map(|(_, it)| &it.writes);
        for other in others.chain(model.durable.prepared.values()) {
            assert!(writes.keys().all(|key| !other.contains_key(key)), "two transactions wrote one row");
        }
        let client = &self.clients[index];
        if client.isolation == Isolation::Snapshot {
            assert!(
                writes.keys().all(|key| client.snapshot.get(key) == model.durable.committed.get(key)),
                "an update is lost"
            );
        }
    }

    /// Checks what recovery brought back.
    async fn open(disk: &SimDisk, options: Options, rng: &mut Rng, model: &mut Model) -> Result<Self, Error> {
        let (engine, recovered) = Engine::open(disk.handle(), SimHost::new(rng), options).await?;
        let mut reader = engine.begin(TransactionOptions { read_only: true, ..Default::default() })?;
        let mut rows = Rows::new();
        for table in TABLES {
            rows.extend(read(&mut reader, table, Keys::ALL).await?);
        }
        let mut names: Vec<_> = recovered.prepared.iter().map(Prepared::name).collect();
        names.sort();
        let agrees = |it: &Durable| it.committed == rows && it.prepared.keys().eq(names.iter().copied());
        if let Some(durable) = model.maybe.take().filter(agrees) {
            model.durable = durable;
        }
        assert!(agrees(&model.durable), "recovery lost or made up something");
        for (what, count) in
            [("redone", recovered.redone), ("undone", recovered.undone), ("left prepared", names.len())]
        {
            (0..count).for_each(|_| model.count(what));
        }
        Ok(Self { rng: rng.fork(), engine, clients: Vec::new(), prepared: recovered.prepared })
    }
}

/// `technique` picks the technique of each run, so a folder can be written under one and opened under another.
fn agrees_with_the_model(technique: impl Fn(&mut Rng) -> Technique, must_reach: &[&str]) {
    let mut reached = BTreeMap::<_, usize>::new();
    for_seeds(12, async |mut rng| {
        let (mut disk, mut model) = (SimDisk::new(&mut rng), Model::default());
        for round in 0..8 {
            let memory_bytes = rng.choice([64 << 10, 256 << 10, 64 << 20]).unwrap();
            let checkpoint_bytes = rng.choice([2 << 10, 1 << 20]).unwrap();
            let options = Options {
                technique: technique(&mut rng),
                memory_bytes,
                checkpoint_bytes,
                segment_bytes: 4 << 10,
                ..Default::default()
            };
            let fault = rng.choice([Fault::Crash, Fault::Crash, Fault::Full, Fault::FailedSync]).unwrap();
            // An early fault strikes recovery itself.
            let is_faulty = round < 7 && rng.u8(..4) > 0;
            if is_faulty {
                let range = rng.choice([30, 300, 1_500]).unwrap();
                disk.plan(rng.u64(..range), fault);
            }
            let mut run = None;
            let ran = async {
                let run = run.insert(Run::open(&disk, options, &mut rng, &mut model).await?);
                for _ in 0..80 {
                    run.step(&mut model).await?;
                }
                Ok::<_, Error>(())
            };
            if let Err(error) = ran.await {
                assert!(is_faulty && !disk.is_armed(), "failed with no fault: {error}");
                println!("{fault:?}: {error}");
                model.count("disk faults");
            }
            let is_kill = rng.u8(..3) == 0;
            println!(
                "round {round} under {:?} ends with a {}",
                options.technique,
                if is_kill { "kill" } else { "power cut" }
            );
            disk = if is_kill { disk.kill() } else { disk.power_cut() };
        }
        model.reached.into_iter().for_each(|(what, count)| *reached.entry(what).or_default() += count);
    });
    println!("{reached:?}");
    for what in ["statements", "statements undone", "snapshots refused", "left prepared", "disk faults"]
        .iter()
        .chain(must_reach)
    {
        assert!(reached.contains_key(what) || std::env::var_os("SEED").is_some(), "never reached: {what}");
    }
}

#[test]
fn deferred() {
    agrees_with_the_model(|_| Technique::Deferred, &["redone"]);
}

#[test]
fn immediate() {
    agrees_with_the_model(|_| Technique::Immediate, &["undone"]);
}

#[test]
fn combined() {
    agrees_with_the_model(|_| Technique::Combined, &["redone", "undone"]);
}

#[test]
fn changing_technique() {
    let any = |rng: &mut Rng| rng.choice([Technique::Deferred, Technique::Immediate, Technique::Combined]).unwrap();
    agrees_with_the_model(any, &["redone", "undone"]);
}
