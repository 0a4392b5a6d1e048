//! Transactions that really wait for each other, while checkpoints and spills go on beneath them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::task::JoinSet;
use unanim_engine::{
    DeadlockPolicy, Engine, Error, Isolation, Keys, Options, Purpose, Technique, Transaction, TransactionOptions, Wait,
};
use unanim_tests::sim::{SimDisk, SimHost};

use crate::for_seeds;

const TABLE: u64 = 1;
const ACCOUNTS: u8 = 12;

/// The clock is simulated, so a deadlock that nothing breaks runs into this at once and fails the test.
const WAIT: Wait = Wait::For(Duration::from_secs(3600));

fn encode(balance: i64) -> Bytes {
    balance.to_le_bytes().repeat(100).into()
}

fn decode(value: &[u8]) -> i64 {
    i64::from_le_bytes(value[..8].try_into().unwrap())
}

async fn balances(transaction: &mut Transaction, keys: Keys) -> Result<Vec<i64>, Error> {
    let (mut scan, mut balances) = (transaction.scan(TABLE, keys, Purpose::Read, WAIT).await?, Vec::new());
    while let Some(row) = transaction.next(&mut scan).await? {
        balances.push(decode(&row.value));
    }
    transaction.end_statement().await.map(|()| balances)
}

async fn add(transaction: &mut Transaction, account: u8, amount: i64) -> Result<(), Error> {
    let mut scan = transaction.scan(TABLE, Keys::One(vec![account].into()), Purpose::Write, WAIT).await?;
    let row = transaction.next(&mut scan).await?.unwrap();
    let row = transaction.claim(row, Purpose::Write, WAIT).await?.unwrap();
    let balance = decode(&row.value);
    transaction.replace(row, Some(encode(balance + amount))).await?;
    transaction.end_statement().await
}

/// Audits, or moves money round some accounts. Returns what it added to each.
async fn attempt(engine: &Engine, mut transaction: Transaction, mut rng: Rng) -> Result<Vec<(u8, i64)>, Error> {
    if rng.u8(..4) == 0 {
        assert_eq!(balances(&mut transaction, Keys::ALL).await?.iter().sum::<i64>(), 0, "half a transfer is visible");
        return transaction.commit().await.map(|_| Vec::new());
    }
    let mut changes = Vec::new();
    for _ in 0..rng.choice([1, 1, 1, 6]).unwrap() {
        let amount = rng.i64(1..100);
        changes.extend([(rng.u8(..ACCOUNTS), amount), (rng.u8(..ACCOUNTS), -amount)]);
    }
    for &(account, amount) in &changes {
        if rng.bool() {
            balances(&mut transaction, Keys::One(vec![account].into())).await?;
        }
        add(&mut transaction, account, amount).await?;
        tokio::time::sleep(Duration::from_millis(rng.u64(..2))).await;
    }
    if rng.bool() {
        return transaction.commit().await.map(|_| changes);
    }
    let prepared = transaction.prepare(Bytes::new(), true)?;
    prepared.durable().await?;
    // As if another participant had voted a little later, and the decision took its time.
    let decided = engine.clock().tick();
    tokio::time::sleep(Duration::from_millis(rng.u64(..5))).await;
    prepared.commit_decided(decided).await.map(|_| changes)
}

async fn client(engine: Arc<Engine>, mut rng: Rng) -> (Vec<(u8, i64)>, usize) {
    let (mut committed, mut deadlocks) = (Vec::new(), 0);
    for _ in 0..12 {
        let levels =
            [Isolation::ReadCommitted, Isolation::RepeatableRead, Isolation::Snapshot, Isolation::Serializable];
        let (mut options, work) =
            (TransactionOptions { isolation: rng.choice(levels).unwrap(), ..Default::default() }, rng.fork());
        for tries in 0.. {
            assert!(tries < 2_000, "a transaction starves");
            let transaction = engine.begin(options).unwrap();
            options.began_at = Some(transaction.began_at());
            match attempt(&engine, transaction, work.clone()).await {
                Ok(changes) => {
                    committed.extend(changes);
                    break;
                }
                Err(Error::Deadlock { .. }) => deadlocks += 1,
                Err(Error::WriteConflict(_) | Error::SnapshotTooOld(_) | Error::OutOfMemory { .. }) => {}
                Err(error) => panic!("{error:?}"),
            }
            tokio::time::sleep(Duration::from_millis(rng.u64(1..20))).await;
        }
    }
    (committed, deadlocks)
}

fn transfers_keep_the_books(deadlock: DeadlockPolicy) {
    let mut deadlocks = 0;
    for_seeds(9, async |mut rng| {
        let technique = rng.choice([Technique::Deferred, Technique::Immediate, Technique::Combined]).unwrap();
        let options = Options {
            technique,
            deadlock,
            memory_bytes: rng.choice([96 << 10, 64 << 20]).unwrap(),
            ..Default::default()
        };
        let engine =
            Arc::new(Engine::open(SimDisk::new(&mut rng).handle(), SimHost::new(&mut rng), options).await.unwrap().0);
        let mut loading = engine.begin(Default::default()).unwrap();
        let rows: Vec<_> = (0..ACCOUNTS).map(|account| (vec![account].into(), encode(0))).collect();
        loading.insert(TABLE, &rows, Duration::ZERO).await.unwrap();
        loading.commit().await.unwrap();

        let mut expected = vec![0; ACCOUNTS.into()];
        for (changes, lost) in
            (0..6).map(|_| client(engine.clone(), rng.fork())).collect::<JoinSet<_>>().join_all().await
        {
            changes.into_iter().for_each(|(account, amount)| expected[usize::from(account)] += amount);
            deadlocks += lost;
        }
        assert_eq!(balances(&mut engine.begin(Default::default()).unwrap(), Keys::ALL).await.unwrap(), expected);
        assert!(engine.transactions().is_empty() && engine.locks(1).is_empty());
    });
    assert!(deadlocks > 0);
}

#[test]
fn under_detection() {
    transfers_keep_the_books(DeadlockPolicy::Detect);
}

#[test]
fn under_wait_die() {
    transfers_keep_the_books(DeadlockPolicy::WaitDie);
}

#[test]
fn under_wound_wait() {
    transfers_keep_the_books(DeadlockPolicy::WoundWait);
}
