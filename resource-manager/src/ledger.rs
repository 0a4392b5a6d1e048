//! What a node remembers of branches that are over, and of coordinators, in tables of the engine that SQL does not see.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | receipts | the receipt of a commit in one phase | its timestamp and the wall clock's time |
//! | | empty | the horizon: the highest receipt that has expired |
//! | forced | the XID of a branch that an operator forced | 1 if it committed, and else 0 |
//! | stamps | the identity of a decision log | a landmark of that log |

use std::sync::Weak;
use std::time::Duration;

use bytes::Bytes;
use unanim_engine::{
    Engine, Error, Isolation, KeyMode, KeyRange, Keys, TableId, Transaction, TransactionOptions, UNGUARDED,
};
use unanim_host::Timestamp;
use unanim_sql::Database;

pub const RECEIPTS: TableId = UNGUARDED + 1;
const FORCED: TableId = UNGUARDED + 2;
const STAMPS: TableId = UNGUARDED + 3;

const HORIZON: Bytes = Bytes::new();

const PRUNE_EVERY: Duration = Duration::from_secs(10);

/// Too few for the engine to trade the row locks for a table lock, which would fail other commits.
const PRUNE_AT_ONCE: u64 = 1_000;

/// Nobody holds these rows for longer than a sync.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// Receipts are kept for a time or a count, whichever runs out first.
#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub age: Duration,
    pub count: u64,
}

pub enum Receipt {
    Committed(Timestamp),
    Absent,
    /// It would be gone by now.
    Expired,
}

fn begin(engine: &Engine) -> Result<Transaction, Error> {
    engine.begin(TransactionOptions { isolation: Isolation::ReadCommitted, housekeeping: true, ..Default::default() })
}

/// Waits for a commit of the row that is on its way to the disk.
async fn get(transaction: &mut Transaction, table: TableId, key: Bytes) -> Result<Option<Bytes>, Error> {
    let mut scan = transaction.scan_newest(table, Keys::One(key), LOCK_TIMEOUT);
    Ok(transaction.next(&mut scan).await?.map(|row| row.value))
}

async fn put(transaction: &mut Transaction, table: TableId, key: Bytes, value: Option<Bytes>) -> Result<(), Error> {
    match (transaction.lock_and_read(table, key.clone(), KeyMode::Exclusive, LOCK_TIMEOUT).await?, value) {
        (Some(row), value) => transaction.replace(row, value).await,
        (None, Some(value)) => transaction.insert(table, &[(key, value)], LOCK_TIMEOUT).await.map(drop),
        (None, None) => Ok(()),
    }
}

fn number(value: &[u8], index: usize) -> u64 {
    value.as_chunks().0.get(index).copied().map_or(0, u64::from_be_bytes)
}

pub async fn receipt(engine: &Engine, key: Bytes) -> Result<Receipt, Error> {
    let mut transaction = begin(engine)?;
    if let Some(value) = get(&mut transaction, RECEIPTS, key.clone()).await? {
        return Ok(Receipt::Committed(number(&value, 0)));
    }
    // Read second, so that it covers a receipt that expired just now.
    let horizon = get(&mut transaction, RECEIPTS, HORIZON).await?;
    Ok(if horizon.is_some_and(|horizon| key <= horizon) { Receipt::Expired } else { Receipt::Absent })
}

pub async fn prune_for_ever(database: Weak<Database>, retention: Retention) {
    loop {
        tokio::time::sleep(PRUNE_EVERY).await;
        let Some(database) = database.upgrade() else { return };
        if let Err(error) = prune(database.engine(), retention).await {
            tracing::warn!(%error, "cannot remove old outcomes yet");
        }
    }
}

async fn prune(engine: &Engine, retention: Retention) -> Result<(), Error> {
    let stored = engine.stored_rows(RECEIPTS).await?;
    if stored == 0 {
        return Ok(());
    }
    // One row is the horizon.
    let (excess, mut removed) = ((stored - 1).saturating_sub(retention.count), 0);
    // Deleted rows linger as versions, so each batch starts where the last ended.
    let mut rest = KeyRange::ALL;
    loop {
        let (mut transaction, mut expired) = (begin(engine)?, Vec::new());
        let mut oldest = transaction.scan_newest(RECEIPTS, Keys::Range(rest.clone()), LOCK_TIMEOUT);
        while (expired.len() as u64) < PRUNE_AT_ONCE
            && let Some(row) = transaction.next(&mut oldest).await?
        {
            let age = Duration::from_nanos(engine.host().wall_time().saturating_sub(number(&row.value, 1)));
            if row.key == HORIZON {
                continue;
            } else if removed + expired.len() as u64 >= excess && age < retention.age {
                break;
            }
            expired.push(row);
        }
        let Some(last) = expired.last().map(|row| row.key.clone()) else { break };
        rest.start = last.clone();
        let horizon = get(&mut transaction, RECEIPTS, HORIZON).await?.unwrap_or_default().max(last);
        put(&mut transaction, RECEIPTS, HORIZON, Some(horizon)).await?;
        removed += expired.len() as u64;
        for row in expired {
            transaction.overwrite(RECEIPTS, (row.key, row.value), None, LOCK_TIMEOUT).await?;
        }
        transaction.commit().await?;
    }
    // Rows are counted in the store, so that has to hear of these before the next count.
    if excess > 0 { engine.checkpoint().await } else { Ok(()) }
}

/// The name of each forced branch, and whether it committed.
pub async fn forced(engine: &Engine) -> Result<Vec<(Bytes, bool)>, Error> {
    let (mut transaction, mut forced) = (begin(engine)?, Vec::new());
    let mut rows = transaction.scan_newest(FORCED, Keys::ALL, LOCK_TIMEOUT);
    while let Some(row) = transaction.next(&mut rows).await? {
        forced.push((row.key, row.value[..] == [1]));
    }
    Ok(forced)
}

/// Notes durably how a branch is forced, or with `None` forgets it.
pub async fn set_forced(engine: &Engine, name: Bytes, committed: Option<bool>) -> Result<(), Error> {
    let mut transaction = begin(engine)?;
    put(&mut transaction, FORCED, name, committed.map(|it| vec![u8::from(it)].into())).await?;
    transaction.commit().await.map(drop)
}

/// Returns a decision log's stamp, and replaces it durably if there is a new one.
pub async fn swap_stamp(engine: &Engine, log: Bytes, new: Option<Bytes>) -> Result<Option<Bytes>, Error> {
    let mut transaction = begin(engine)?;
    let old = get(&mut transaction, STAMPS, log.clone()).await?;
    if new.is_some() {
        put(&mut transaction, STAMPS, log, new).await?;
        transaction.commit().await?;
    }
    Ok(old)
}
