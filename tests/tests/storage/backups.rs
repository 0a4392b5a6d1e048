//! A backup and an archive must give the rows that the engine itself has, whatever it was in the middle of.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::time::{sleep, timeout};
use unanim_engine::{Engine, Error, KeyMode, Keys, Options, Prepared, Purpose, Technique, Transaction, Wait};
use unanim_tests::sim::{Fault, SimDisk, SimHost};
use unanim_wal::{Disk, File, LogFiles, Piece};

use crate::for_seeds;

const PATIENCE: Duration = Duration::from_secs(60);

type Rows = BTreeMap<(u64, Bytes), Bytes>;

struct Archived {
    data: Arc<dyn Disk>,
    archive: Arc<dyn Disk>,
}

impl Disk for Archived {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.data.open(name)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.data.create(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.data.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.data.remove(name)
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        self.data.create_folder(folder)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.data.list(folder)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.data.sync_folder(folder)
    }

    fn path(&self, name: &str) -> String {
        self.data.path(name)
    }

    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        self.data.spawn(job);
    }

    fn archive(&self) -> Option<Arc<dyn Disk>> {
        Some(self.archive.clone())
    }
}

async fn open(disk: Arc<dyn Disk>, technique: Technique, rng: &mut Rng) -> Result<(Engine, Vec<Prepared>), Error> {
    let options = Options {
        technique,
        memory_bytes: 64 << 10,
        checkpoint_bytes: 8 << 10,
        segment_bytes: 4 << 10,
        ..Default::default()
    };
    let (engine, recovered) = Engine::open(disk, SimHost::new(rng), options).await?;
    Ok((engine, recovered.prepared))
}

fn archived(data: &SimDisk, archive: &SimDisk) -> Arc<dyn Disk> {
    Arc::new(Archived { data: data.handle(), archive: archive.handle() })
}

/// Some of these are too large for memory, and so reach the store early.
async fn change(transaction: &mut Transaction, table: u64, rng: &mut Rng) -> Result<(), Error> {
    for _ in 0..rng.choice([1, 3, 30]).unwrap() {
        let (key, value) = (Bytes::from(vec![rng.u8(..40)]), Bytes::from(vec![rng.u8(..); 400]));
        match transaction.lock_and_read(table, key.clone(), KeyMode::Exclusive, PATIENCE).await? {
            Some(row) => transaction.replace(row, (rng.u8(..4) > 0).then_some(value)).await?,
            None => drop(transaction.insert(table, &[(key, value)], PATIENCE).await?),
        }
    }
    transaction.end_statement().await
}

async fn work(engine: &Engine, rng: &mut Rng) -> Result<(), Error> {
    let mut transaction = engine.begin(Default::default())?;
    for _ in 0..rng.u8(1..4) {
        let savepoint = transaction.savepoint();
        change(&mut transaction, 1, rng).await?;
        if rng.u8(..4) == 0 {
            transaction.roll_back_to(savepoint).await?;
        }
    }
    match rng.u8(..5) {
        0 => transaction.rollback().await,
        1 => transaction.prepare("p".into(), true)?.rollback().await,
        2 => transaction.prepare("p".into(), true)?.commit().await.map(drop),
        _ => transaction.commit().await.map(drop),
    }
}

async fn rows(engine: &Engine, prepared: Vec<Prepared>) -> Rows {
    for branch in prepared {
        branch.commit().await.unwrap();
    }
    let (mut transaction, mut rows) = (engine.begin(Default::default()).unwrap(), Rows::new());
    for table in 1..=3 {
        let mut scan = transaction.scan(table, Keys::ALL, Purpose::Read, Wait::For(PATIENCE)).await.unwrap();
        while let Some(row) = transaction.next(&mut scan).await.unwrap() {
            rows.insert((table, row.key), row.value);
        }
    }
    rows
}

async fn restored(backup: &SimDisk, log: &LogFiles, rng: &mut Rng) -> Rows {
    let disk = SimDisk::new(rng);
    unanim_engine::restore(backup, log, &disk, |_| {}).unwrap();
    let (engine, prepared) = open(disk.power_cut().handle(), Technique::Combined, rng).await.unwrap();
    rows(&engine, prepared).await
}

#[test]
fn a_backup_rolled_forward_through_crashes_has_what_the_engine_has() {
    for_seeds(12, async |mut rng| {
        let rng = &mut rng;
        let technique = rng.choice([Technique::Combined, Technique::Immediate]).unwrap();
        let (mut data, mut archive, backup) = (SimDisk::new(rng), SimDisk::new(rng), SimDisk::new(rng));
        let (engine, _) = open(archived(&data, &archive), technique, rng).await.unwrap();
        for _ in 0..5 {
            work(&engine, rng).await.unwrap();
        }

        // The backup catches one transaction that goes on to commit, and one that is prepared.
        let mut at_backup = rows(&engine, Vec::new()).await;
        let [mut open_one, mut voter] = [(); 2].map(|()| engine.begin(Default::default()).unwrap());
        for _ in 0..3 {
            change(&mut open_one, 2, rng).await.unwrap();
        }
        voter.insert(3, &[("k".into(), "v".into())], PATIENCE).await.unwrap();
        voter.end_statement().await.unwrap();
        at_backup.insert((3, "k".into()), "v".into());
        let voter = voter.prepare("voter".into(), true).unwrap();
        let pieces = engine.back_up().await.unwrap().pieces;
        change(&mut open_one, 2, rng).await.unwrap();
        open_one.commit().await.unwrap();
        voter.commit().await.unwrap();
        backup.create_folder("wal").unwrap();
        for piece in pieces {
            let Piece { file, bytes } = piece.unwrap();
            let file = backup.open(&file).or_else(|_| backup.create(&file)).unwrap();
            file.write_at(file.size().unwrap(), &bytes).unwrap();
            work(&engine, rng).await.unwrap();
        }
        assert_eq!(restored(&backup, &LogFiles::open(backup.handle()).unwrap(), rng).await, at_backup);

        let mut engine = engine;
        for _ in 0..5 {
            data.plan(rng.u64(..120), Fault::Crash);
            while data.struck().is_none() && matches!(timeout(PATIENCE, work(&engine, rng)).await, Ok(Ok(()))) {}
            drop(engine);
            (data, archive) = (data.power_cut(), archive.power_cut());
            let prepared;
            (engine, prepared) = open(archived(&data, &archive), technique, rng).await.unwrap();
            rows(&engine, prepared).await;
            work(&engine, rng).await.unwrap();
        }
        let expected = rows(&engine, Vec::new()).await;
        sleep(Duration::from_secs(1)).await;
        drop(engine);
        let archive = archive.power_cut();
        let log = LogFiles::open(backup.handle()).unwrap().continued_by(LogFiles::open(archive.handle()).unwrap());
        assert_eq!(restored(&backup, &log.unwrap(), rng).await, expected);

        // A folder from the backup alone must not write its other course over the archive.
        let older = SimDisk::new(rng);
        unanim_engine::restore(&backup, &LogFiles::open(backup.handle()).unwrap(), &older, |_| {}).unwrap();
        let refusal = open(archived(&older, &archive), technique, rng).await.err().unwrap();
        assert!(refusal.to_string().contains("has gone back to an older state"), "{refusal}");
    });
}
