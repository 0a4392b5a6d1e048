//! Lets outcomes and idempotency keys expire, by their age or because etcd is filling up.
//!
//! The live run with the lowest number does it. Two at once would do no harm, since the horizon only rises, and nothing
//! is deleted before the horizon is durably above it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use unanim_host::{Host, Timestamp};
use unanim_proto::{Error, SqlState};

use super::SharedLog;
use super::layout::{Keys, bucket, decode};
use super::store::{Condition, OPERATIONS_MAX, Operation, Span, Txn};
use crate::Result;
use crate::ids::Run;

const TIDY_EVERY: Duration = Duration::from_secs(2);

/// History is kept for so many rounds, for the sake of anybody else who watches that etcd.
const HISTORY_ROUNDS: usize = 30;

/// etcd holds the size of its file to the quota, and a full one takes no decisions. The file has free pages too.
const FULLNESS_MAX: f64 = 0.5;

/// However full it is, one such part of their age is kept. A key that went sooner would let a retry commit twice.
const AGE_PARTS: u32 = 100;

/// etcd does nothing else while it deletes a range.
const DELETE_AT_ONCE: usize = 1_000;

fn before(now: Timestamp, time: Duration) -> Timestamp {
    now.saturating_sub(time.as_nanos().try_into().unwrap_or(u64::MAX))
}

impl SharedLog {
    pub(super) async fn keep_tidy(self: Arc<Self>, host: Arc<dyn Host>, age: Duration) {
        let mut revisions = VecDeque::new();
        loop {
            sleep(TIDY_EVERY).await;
            let is_ours = self.view.borrow().live.keys().next() == Some(&self.run);
            let result = if is_ours { self.tidy(host.wall_time(), age, &mut revisions).await } else { Ok(()) };
            let kept = Duration::from_nanos(host.wall_time().saturating_sub(self.view.borrow().meta.horizon));
            let message = format!("etcd is short of room, so outcomes and keys go back only {} s", kept.as_secs());
            let shortage = (kept < age / 2 && self.view.borrow().meta.horizon > 0)
                .then(|| Error::new(SqlState::DISK_FULL, message));
            let failure = result.err().filter(|error| error.sqlstate() != SqlState::UNREACHABLE).or(shortage);
            if let (Some(error), None) =
                (&failure, std::mem::replace(&mut *self.upkeep_failure.lock(), failure.clone()))
            {
                tracing::warn!(%error, "etcd needs attention");
            }
        }
    }

    async fn tidy(&self, now: Timestamp, age: Duration, revisions: &mut VecDeque<i64>) -> Result<()> {
        let space = &self.space;
        let (revision, [runs]) = space.read([Operation::get(space.folder("runs"))]).await?;
        let (runs, fullness) = (space.read_runs(&runs)?, space.etcd.fullness().await);
        let is_full = fullness.as_ref().is_ok_and(|&share| share > FULLNESS_MAX);
        // History goes first, and outcomes only if that was not enough.
        let gives_way = is_full && revisions.is_empty();
        revisions.push_back(revision);
        let compacted = if is_full || revisions.len() > 2 * HISTORY_ROUNDS {
            let upto = revisions.drain(..if is_full { revisions.len() } else { HISTORY_ROUNDS }).next_back();
            space.etcd.compact(upto.unwrap_or(revision)).await
        } else {
            Ok(())
        };

        let horizon = self.view.borrow().meta.horizon;
        let oldest = runs.values().map(|run| run.began).min().unwrap_or(now).max(horizon);
        let step = if gives_way && compacted.is_ok() { oldest + now.saturating_sub(oldest) / 8 } else { 0 };
        let wanted = before(now, age).max(step.min(before(now, age / AGE_PARTS)));
        if wanted > oldest {
            self.amend(|meta| meta.horizon = meta.horizon.max(wanted)).await?;
        }
        let horizon = self.view.borrow().meta.horizon;
        for (&run, record) in runs.iter().filter(|(_, record)| record.began < horizon) {
            let outcomes = space.below_run("outcomes", run);
            self.delete(Span { end: space.bucket(run, bucket(horizon)), ..outcomes }).await?;
            if record.ceiling < horizon && self.address_of(run).is_none() {
                self.forget_run(run, horizon).await?;
            }
        }
        while self.expire_keys(horizon).await? {}
        compacted.and(fullness.map(drop))
    }

    async fn delete(&self, mut span: Span) -> Result<()> {
        loop {
            let first = Operation::Get { span: span.clone(), limit: DELETE_AT_ONCE, keys_only: true };
            let (_, [found]) = self.space.read([first]).await?;
            let Some(last) = found.last() else { return Ok(()) };
            let end = Span::key(last.key.clone()).end;
            let then = vec![Operation::Delete(Span { start: std::mem::replace(&mut span.start, end.clone()), end })];
            self.space.etcd.txn(Txn { then, ..Default::default() }).await?;
        }
    }

    /// Its ids then count as expired, and its number is free.
    async fn forget_run(&self, run: Run, horizon: Timestamp) -> Result<()> {
        let space = &self.space;
        let pending = Operation::Get { span: space.below_run("pending", run), limit: 1, keys_only: true };
        let [live, record] = ["live", "runs"].map(|folder| Operation::get(Span::key(space.of_run(folder, run))));
        let (_, [pending, live, record]) = space.read([pending, live, record]).await?;
        // It may have gone on since the round began.
        let has_expired = space.read_runs(&record)?.values().all(|record| record.ceiling < horizon);
        if pending.is_empty() && live.is_empty() && has_expired {
            let keys = ["runs", "heir"].map(|folder| Span::key(space.of_run(folder, run)));
            let then = keys.into_iter().chain([space.below_run("outcomes", run)]).map(Operation::Delete).collect();
            let when = vec![Condition::Revision(space.of_run("live", run), 0)];
            space.etcd.txn(Txn { when, then, otherwise: Vec::new() }).await?;
        }
        Ok(())
    }

    /// Returns whether there may be more. Keys go only together with their entry, so one that has expired and is in
    /// use again is not deleted a second time.
    async fn expire_keys(&self, horizon: Timestamp) -> Result<bool> {
        let span = Span { end: self.space.key(format_args!("expiry/{horizon:016x}")), ..self.space.folder("expiry") };
        let (_, [entries]) =
            self.space.read([Operation::Get { span, limit: OPERATIONS_MAX / 2, keys_only: false }]).await?;
        let mut txn = Txn::default();
        for entry in entries {
            let keys = decode::<Keys>(&entry)?.keys;
            if txn.then.len() + keys.len() >= OPERATIONS_MAX {
                break;
            }
            txn.when.push(Condition::Exists(entry.key.clone()));
            let keys = keys.iter().map(|key| self.space.idempotency_key(key)).chain([entry.key]);
            txn.then.extend(keys.map(|key| Operation::Delete(Span::key(key))));
        }
        Ok(!txn.then.is_empty() && self.space.etcd.txn(txn).await?.succeeded)
    }
}
