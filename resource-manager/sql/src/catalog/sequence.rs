//! Sequences. No rollback takes a number back, and no crash lets one be given twice.
//!
//! A sequence reserves a block of numbers with a commit of its own, and hands them out from memory. After a crash it
//! goes on beyond the block.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard};
use unanim_engine::{Engine, KeyMode, Row, TableId, Transaction, UNGUARDED};
use unanim_proto::{Error, SqlState};

use crate::execute::{Failure, Result};
use crate::value::{Type, out_of_range};

/// The engine's table of what each sequence has reserved. A lock on the instance must not stop a statement half way.
pub const COUNTERS: TableId = UNGUARDED;

/// Blocks grow with use, so that a bulk load needs few syncs and a quiet sequence leaves small gaps.
const BLOCK_MIN: i128 = 32;
const BLOCK_MAX: i128 = 32_768;

/// Only a failed disk keeps a counter's row locked.
const LOCK_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sequence {
    pub id: TableId,
    pub name: String,
    pub kind: Type,
    pub start: i64,
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cycle: bool,
    /// Names its row among the counters. RESTART gives it a new one.
    pub counter: TableId,
    /// Where a new counter begins.
    pub first: i64,
    #[serde(skip)]
    pub state: Arc<Mutex<Option<Counter>>>,
}

#[derive(Debug, Clone, Copy)]
pub struct Counter {
    next: i128,
    /// Where it would go on after a crash.
    reserved: i128,
    drawn: i128,
}

type Guard = OwnedMutexGuard<Option<Counter>>;

fn key(counter: TableId) -> Bytes {
    Bytes::copy_from_slice(&counter.to_be_bytes())
}

async fn row(transaction: &mut Transaction, counter: TableId) -> Result<Option<Row>> {
    Ok(transaction.lock_and_read(COUNTERS, key(counter), KeyMode::Exclusive, LOCK_TIMEOUT).await?)
}

pub async fn forget_counter(transaction: &mut Transaction, counter: TableId) -> Result<()> {
    if let Some(row) = row(transaction, counter).await? {
        transaction.replace(row, None).await?;
    }
    Ok(())
}

impl Sequence {
    pub async fn next(&self, engine: &Engine) -> Result<i64> {
        let (guard, mut counter) = self.open(engine).await?;
        if !(self.min.into()..=self.max.into()).contains(&counter.next) {
            if !self.cycle {
                let message = format!("sequence {:?} has reached its limit", self.name);
                return Err(Error::new(SqlState::SEQUENCE_EXHAUSTED, message).into());
            }
            counter.next = if self.increment > 0 { self.min } else { self.max }.into();
            counter.reserved = counter.next;
        }
        let drawn = counter.next as i64;
        self.move_past(engine, guard, counter, drawn).await?;
        Ok(drawn)
    }

    /// Makes sure that the numbers to come lie beyond `used`.
    pub async fn skip(&self, engine: &Engine, used: i64) -> Result<()> {
        let (guard, counter) = self.open(engine).await?;
        if self.reaches(used.into(), counter.next) {
            self.move_past(engine, guard, counter, used).await
        } else {
            Ok(())
        }
    }

    /// `setval`: the next number is `value`, or if that is `used` the one after it.
    pub async fn set(&self, engine: &Engine, value: i64, used: bool) -> Result<()> {
        if !(self.min..=self.max).contains(&value) {
            let error = out_of_range(self.kind);
            return Err(error
                .leading_to(error.sqlstate(), &format!("{value} is outside sequence {:?}", self.name))
                .into());
        }
        let next = i128::from(value) + i128::from(if used { self.increment } else { 0 });
        self.save(engine, self.state.clone().lock_owned().await, Counter { next, reserved: next, drawn: 0 }).await
    }

    /// Gives back the rest of the block, so that a clean stop leaves no gap.
    pub async fn release(&self, engine: &Engine) -> Result<()> {
        let guard = self.state.clone().lock_owned().await;
        match guard.filter(|counter| counter.reserved != counter.next) {
            Some(counter) => self.save(engine, guard, Counter { reserved: counter.next, ..counter }).await,
            None => Ok(()),
        }
    }

    /// Whether `a` is `b`, or comes after it.
    fn reaches(&self, a: i128, b: i128) -> bool {
        (a - b) * i128::from(self.increment.signum()) >= 0
    }

    async fn move_past(&self, engine: &Engine, mut guard: Guard, mut counter: Counter, used: i64) -> Result<()> {
        let step = i128::from(self.increment);
        (counter.next, counter.drawn) = (i128::from(used) + step, counter.drawn + 1);
        if self.reaches(counter.reserved, counter.next) {
            *guard = Some(counter);
            return Ok(());
        }
        counter.reserved = i128::from(used) + step * counter.drawn.clamp(BLOCK_MIN, BLOCK_MAX);
        self.save(engine, guard, counter).await
    }

    async fn open(&self, engine: &Engine) -> Result<(Guard, Counter)> {
        let mut guard = self.state.clone().lock_owned().await;
        if let Some(counter) = *guard {
            return Ok((guard, counter));
        }
        let damaged = |_| Error::new(SqlState::DATA_CORRUPTED, format!("sequence {:?} is unreadable", self.name));
        let next = match row(&mut engine.begin(Default::default())?, self.counter).await? {
            Some(row) => i128::from_be_bytes(row.value[..].try_into().map_err(damaged)?),
            None => self.first.into(),
        };
        let counter = *guard.insert(Counter { next, reserved: next, drawn: 0 });
        Ok((guard, counter))
    }

    async fn save(&self, engine: &Engine, mut guard: Guard, counter: Counter) -> Result<()> {
        let mut transaction = engine.begin(Default::default())?;
        let value = Bytes::copy_from_slice(&counter.reserved.to_be_bytes());
        match row(&mut transaction, self.counter).await? {
            Some(row) => transaction.replace(row, Some(value)).await?,
            None => drop(transaction.insert(COUNTERS, &[(key(self.counter), value)], LOCK_TIMEOUT).await?),
        }
        // A task of its own, so that memory follows the commit even if the statement is cancelled.
        let saving = tokio::spawn(async move { transaction.commit().await.map(|_| *guard = Some(counter)) });
        match saving.await {
            Ok(Ok(())) => Ok(()),
            // Whatever became of the reservation, the statement has not committed.
            Ok(Err(unanim_engine::Error::Unknown(cause))) => Err((*cause).into()),
            Ok(Err(error)) => Err(error.into()),
            Err(_) => Err(Failure::from(Error::new(SqlState::UNREACHABLE, "the node is stopping"))),
        }
    }
}
