//! Single rules of the engine that random work would check only by luck.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::time::sleep;
use unanim_engine::{
    Engine, Error, Isolation, Keys, Lock, Mode, Object, Options, Purpose, Recovered, Technique, Transaction,
    TransactionOptions, Wait,
};
use unanim_tests::sim::{Fault, SimDisk, SimHost};
use unanim_wal::Disk;

const TABLE: u64 = 1;
const NO_WAIT: Wait = Wait::For(Duration::ZERO);

async fn open(disk: &SimDisk, options: Options) -> Result<(Engine, Recovered), Error> {
    Engine::open(disk.handle(), SimHost::new(&mut Rng::with_seed(0)), options).await
}

async fn fresh(options: Options) -> (SimDisk, Engine) {
    let disk = SimDisk::new(&mut Rng::with_seed(0));
    let (engine, _) = open(&disk, options).await.unwrap();
    (disk, engine)
}

fn small(technique: Technique) -> Options {
    Options { technique, memory_bytes: 256 << 10, segment_bytes: 16 << 10, ..Default::default() }
}

async fn inserting(engine: &Engine, numbers: std::ops::Range<u32>) -> Result<Transaction, Error> {
    let mut transaction = engine.begin(Default::default())?;
    let rows: Vec<_> =
        numbers.map(|it| (Bytes::copy_from_slice(&it.to_be_bytes()), Bytes::from(format!("value {it:090}")))).collect();
    assert_eq!(transaction.insert(TABLE, &rows, Duration::ZERO).await?, None);
    transaction.end_statement().await.map(|()| transaction)
}

async fn insert(engine: &Engine, numbers: std::ops::Range<u32>) -> Result<u64, Error> {
    inserting(engine, numbers).await?.commit().await
}

fn reader(engine: &Engine) -> Transaction {
    let mut reader = engine.begin(TransactionOptions { isolation: Isolation::Snapshot, ..Default::default() }).unwrap();
    reader.snapshot().unwrap();
    reader
}

async fn count(transaction: &mut Transaction) -> Result<usize, Error> {
    let (mut scan, mut count) = (transaction.scan(TABLE, Keys::ALL, Purpose::Read, NO_WAIT).await?, 0);
    while transaction.next(&mut scan).await?.is_some() {
        count += 1;
    }
    Ok(count)
}

#[tokio::test(start_paused = true)]
async fn an_open_snapshot_outlasts_the_version_age_but_not_the_memory_bound() {
    let (_, engine) = fresh(small(Technique::Combined)).await;
    insert(&engine, 0..5).await.unwrap();
    let mut old = reader(&engine);
    insert(&engine, 5..10).await.unwrap();
    sleep(Duration::from_secs(3600)).await;
    assert_eq!(count(&mut old).await.unwrap(), 5);

    for first in (10..400).step_by(10) {
        insert(&engine, first..first + 10).await.unwrap();
    }
    assert!(matches!(count(&mut old).await, Err(Error::SnapshotTooOld(TABLE))));
    assert_eq!(count(&mut reader(&engine)).await.unwrap(), 400);
}

/// Neither branch is visible yet, but a coordinator may already have acknowledged the timed one.
#[tokio::test(start_paused = true)]
async fn a_snapshot_waits_for_a_timed_vote_below_it_and_for_no_other() {
    for technique in [Technique::Combined, Technique::Immediate] {
        let (disk, engine) = fresh(small(technique)).await;
        let mut earlier = reader(&engine);
        inserting(&engine, 0..1).await.unwrap().prepare("untimed".into(), false).unwrap().durable().await.unwrap();
        assert_eq!(count(&mut reader(&engine)).await.unwrap(), 0);
        inserting(&engine, 1..2).await.unwrap().prepare("timed".into(), true).unwrap().durable().await.unwrap();
        assert_eq!(count(&mut earlier).await.unwrap(), 0);
        assert!(matches!(count(&mut reader(&engine)).await, Err(Error::LockNotAvailable { .. })));

        let (engine, _) = open(&disk.power_cut(), small(technique)).await.unwrap();
        assert!(matches!(count(&mut reader(&engine)).await, Err(Error::LockNotAvailable { .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn each_technique_needs_only_its_own_half_of_recovery() {
    for (technique, rows, expected) in
        [(Technique::Deferred, 100, (1, 0)), (Technique::Immediate, 1, (0, 1)), (Technique::Combined, 1_000, (1, 1))]
    {
        let (disk, engine) = fresh(small(technique)).await;
        let _unfinished = inserting(&engine, 10..10 + rows).await.unwrap();
        engine.checkpoint().await.unwrap();
        insert(&engine, 0..1).await.unwrap();
        let (engine, recovered) = open(&disk.power_cut(), small(technique)).await.unwrap();
        assert_eq!((recovered.redone, recovered.undone), expected, "{technique:?}");
        assert_eq!(count(&mut reader(&engine)).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn deferred_refuses_a_transaction_that_outgrows_memory() {
    let (_, engine) = fresh(small(Technique::Deferred)).await;
    assert!(matches!(insert(&engine, 0..1_000).await, Err(Error::OutOfMemory { .. })));
    insert(&engine, 0..100).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn checkpoints_by_log_volume_keep_the_log_short() {
    let (disk, engine) =
        fresh(Options { checkpoint_bytes: 8 << 10, segment_bytes: 4 << 10, ..Default::default() }).await;
    for number in 0..1_000 {
        insert(&engine, number..number + 1).await.unwrap();
        let segments = disk.names().iter().filter(|name| name.starts_with("wal/")).count();
        assert!(segments <= 6, "{segments} segments after {number} commits");
    }
    let (engine, recovered) = open(&disk.power_cut(), Options::default()).await.unwrap();
    assert!(recovered.redone < 100);
    assert_eq!(count(&mut reader(&engine)).await.unwrap(), 1_000);
}

#[tokio::test(start_paused = true)]
async fn a_failed_disk_gives_errors_and_the_engine_opens_whole() {
    for fault in [Fault::Full, Fault::FailedSync] {
        let (disk, engine) = fresh(Options::default()).await;
        insert(&engine, 0..3).await.unwrap();
        disk.plan(0, fault);
        assert!(matches!(insert(&engine, 3..6).await, Err(Error::Unknown(_))));
        assert_eq!(engine.failed().await.is_disk_full(), fault == Fault::Full);
        assert!(matches!(insert(&engine, 6..9).await, Err(Error::Log(_))));

        let (engine, _) = open(&disk.kill(), Options::default()).await.unwrap();
        assert!([3, 6].contains(&count(&mut reader(&engine)).await.unwrap()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_store_is_rebuilt_from_a_whole_log_or_refused() {
    let (disk, engine) = fresh(small(Technique::Combined)).await;
    insert(&engine, 0..5).await.unwrap();
    engine.close().await.unwrap();
    let disk = disk.kill();
    disk.remove("store.redb").unwrap();
    let (engine, _) = open(&disk, Options { segment_bytes: 1 << 30, ..small(Technique::Combined) }).await.unwrap();
    assert_eq!(count(&mut reader(&engine)).await.unwrap(), 5);

    insert(&engine, 5..1_000).await.unwrap();
    let disk = disk.kill();
    disk.remove("store.redb").unwrap();
    let refusal = open(&disk, Options::default()).await.err().unwrap();
    assert!(refusal.to_string().contains("the store lacks changes"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn a_damaged_value_in_the_store_is_an_error_not_an_answer() {
    let (disk, engine) = fresh(Options::default()).await;
    insert(&engine, 0..5).await.unwrap();
    engine.close().await.unwrap();
    let disk = disk.kill();
    disk.damage("store.redb", |bytes| {
        let at = bytes.windows(7).position(|window| window == b"value 0").unwrap();
        bytes[at + 20] ^= 1;
    });
    let read = async { count(&mut reader(&open(&disk, Options::default()).await?.0)).await };
    assert!(matches!(read.await, Err(Error::Store { path, .. }) if path == "store.redb"));
}

#[tokio::test(start_paused = true)]
async fn admission_is_refused_past_the_limit_but_a_prepared_transaction_can_finish() {
    let (_, engine) = fresh(Options { transactions_max: 1, ..Default::default() }).await;
    let prepared = inserting(&engine, 0..1).await.unwrap().prepare("only".into(), false).unwrap();
    assert!(matches!(engine.begin(Default::default()), Err(Error::TooManyTransactions { limit: 1 })));
    prepared.commit().await.unwrap();
    assert_eq!(count(&mut reader(&engine)).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_nobody_waits_for_still_finishes() {
    let (_, engine) = fresh(Options::default()).await;
    drop(inserting(&engine, 0..1).await.unwrap().commit());
    sleep(Duration::from_secs(1)).await;
    assert_eq!(count(&mut engine.begin(Default::default()).unwrap()).await.unwrap(), 1);
}

/// A wounded transaction is undone in the background while its session goes on. If the next one could take its rows, the
/// rest of the undo would overwrite a commit.
#[tokio::test(start_paused = true)]
async fn a_session_waits_for_its_own_earlier_transaction_to_be_undone() {
    for technique in [Technique::Combined, Technique::Immediate] {
        let (disk, engine) = fresh(small(technique)).await;
        let options = TransactionOptions { session: Some(engine.new_session()), ..Default::default() };
        let rows: Vec<_> = (0..1_000_u32).map(|it| (Bytes::copy_from_slice(&it.to_be_bytes()), Bytes::new())).collect();
        let mut first = engine.begin(options).unwrap();
        first.insert(TABLE, &rows, Duration::ZERO).await.unwrap();
        first.end_statement().await.unwrap();
        drop(first);

        let mut next = engine.begin(options).unwrap();
        assert!(matches!(next.insert(TABLE, &rows[..1], Duration::ZERO).await, Err(Error::LockNotAvailable { .. })));
        assert_eq!(next.insert(TABLE, &rows[..1], Duration::from_secs(60)).await.unwrap(), None);
        next.commit().await.unwrap();
        let (engine, _) = open(&disk.power_cut(), small(technique)).await.unwrap();
        assert_eq!(count(&mut reader(&engine)).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn locking_two_busy_tables_at_once_does_not_starve() {
    let engine = Arc::new(fresh(Options::default()).await.1);
    for writer in 0..8 {
        let engine = engine.clone();
        tokio::spawn(async move {
            loop {
                let mut transaction = engine.begin(Default::default()).unwrap();
                transaction.lock_table(writer % 2, Mode::RowExclusive, Duration::MAX).await.unwrap();
                sleep(Duration::from_millis(20 + 7 * writer)).await;
            }
        });
    }
    sleep(Duration::from_millis(100)).await;
    let both = [0, 1].map(|table| Lock::Whole(Object::Table(table), Mode::Exclusive));
    engine.locker(engine.new_session()).lock_all(&both, Duration::from_secs(1)).await.unwrap();
}

/// The coordinator forgets a decision some time after this answer, so the answer has to wait for the disk.
#[tokio::test(start_paused = true)]
async fn a_decided_commit_is_visible_at_once_and_acknowledged_once_durable() {
    let (disk, engine) = fresh(Options::default()).await;
    let prepared = inserting(&engine, 0..1).await.unwrap().prepare("branch".into(), true).unwrap();
    prepared.durable().await.unwrap();
    let acknowledged = prepared.commit_decided(engine.clock().tick());
    assert!(engine.locks(1).is_empty());
    acknowledged.await.unwrap();
    let (_, recovered) = open(&disk.power_cut(), Options::default()).await.unwrap();
    assert_eq!((recovered.redone, recovered.prepared.len()), (1, 0));
}
