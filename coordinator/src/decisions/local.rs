//! The decision log in the coordinator's own data folder.
//!
//! A background task copies durable decisions into the [`OutcomeIndex`], and now and then logs a checkpoint that
//! repeats the pending ones. Start-up replays from the last checkpoint that the index had reached. Segments stay as
//! long as their outcomes are retained, so that a lost index can be rebuilt.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use unanim_host::{Host, Timestamp};
use unanim_proto::{Error, SqlState};
use unanim_wal::{Disk, Lsn, Recovery, Role, Wal, offload};

use super::index::Commit;
use super::record::{self, Checkpoint, Decided, Event, Mark, Record};
use super::{Decision, DecisionLog, OutcomeIndex, Replayed};
use crate::{Result, TransactionId};

const INDEX_EVERY: Duration = Duration::from_millis(250);

/// Outcomes are kept for a time or a count, whichever runs out first.
#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub age: Duration,
    pub count: u64,
    pub segment_bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { age: Duration::from_secs(24 * 3600), count: 10_000_000, segment_bytes: 16 << 20 }
    }
}

/// Checkpoints divide the retained outcomes into about this many parts, which expire one at a time.
const PARTS: u32 = 200;

pub struct LocalLog {
    shared: Arc<Shared>,
    _indexer: AbortOnDropHandle<()>,
}

struct Shared {
    wal: Wal,
    disk: Arc<dyn Disk>,
    index: Arc<dyn OutcomeIndex>,
    /// Held while appending, so that a checkpoint agrees with the records before it.
    state: Mutex<State>,
    index_failed: CancellationToken,
}

#[derive(Default)]
struct State {
    pending: BTreeMap<TransactionId, Decision>,
    unindexed: BTreeMap<TransactionId, (Timestamp, Lsn)>,
    marks: Vec<Mark>,
    decisions: u64,
    clock: Timestamp,
    index_failure: Option<Error>,
}

fn failure(cause: impl ToString) -> Error {
    Error::new(SqlState::IO_ERROR, cause.to_string())
}

fn index_failure(cause: std::io::Error) -> Error {
    failure(format_args!("the index of outcomes failed, and is rebuilt if its folder is removed: {cause}"))
}

impl LocalLog {
    pub async fn open(
        disk: Arc<dyn Disk>,
        host: Arc<dyn Host>,
        open_index: impl FnOnce() -> std::io::Result<Arc<dyn OutcomeIndex>> + Send + 'static,
        retention: Retention,
    ) -> Result<(Self, Replayed)> {
        let options = unanim_wal::Options {
            role: Role::Coordinator,
            fresh_identity: host.random(),
            segment_bytes: retention.segment_bytes,
        };
        let runner = disk.clone();
        let shared = offload(&*runner, move || {
            let log = Recovery::open(disk.clone(), options).map_err(failure)?;
            let index = open_index().map_err(index_failure)?;
            let (wal, state) = replay(log, &*index)?;
            Ok::<_, Error>(Shared {
                wal,
                disk,
                index,
                state: Mutex::new(state),
                index_failed: CancellationToken::new(),
            })
        });
        let shared = Arc::new(shared.await?);
        let replayed = {
            let state = shared.state.lock();
            Replayed { pending: state.pending.values().cloned().collect(), clock: state.clock }
        };
        let indexer = AbortOnDropHandle::new(tokio::spawn(shared.clone().keep_index(host, retention)));
        Ok((Self { shared, _indexer: indexer }, replayed))
    }
}

fn replay(log: Recovery, index: &dyn OutcomeIndex) -> Result<(Wal, State)> {
    let identity = log.identity();
    let from = index.progress(identity).map_err(index_failure)?.unwrap_or(0).max(log.start());
    let mut state = State::default();
    // A rebuild is indexed as it goes, to bound its memory. It stays a checkpoint behind, since the last group of the
    // log is not yet known to be durable, and no group holds two checkpoints.
    let mut ready: Option<(Vec<Commit>, Lsn)> = None;
    let mut indexed = Ok(());
    let wal = log.replay(from, |end, bytes| {
        match Record::decode(bytes).map_err(|error| error.to_string())?.event.ok_or("a record is of an unknown kind")? {
            Event::Decided(decided) => state.decide(decided.try_into()?, end),
            Event::Retired(id) => drop(state.pending.remove(&record::transaction_id(&id)?)),
            Event::Checkpoint(Checkpoint { pending, marks, clock }) => {
                let pending =
                    pending.into_iter().map(|it| Decision::try_from(it).map(|decision| (decision.id, decision)));
                state.pending = pending.collect::<std::result::Result<_, _>>()?;
                (state.decisions, state.clock) = (marks.last().map_or(0, |mark| mark.decisions), clock);
                state.marks = marks;
                if let Some((commits, position)) = ready.replace((commits(&mem::take(&mut state.unindexed)), end - 1))
                    && indexed.is_ok()
                {
                    indexed = index.add(identity, &commits, position);
                }
            }
        }
        Ok(())
    });
    let wal = wal.map_err(failure)?;
    indexed
        .and_then(|()| ready.map_or(Ok(()), |(commits, position)| index.add(identity, &commits, position)))
        .map_err(index_failure)?;
    Ok((wal, state))
}

fn commits(unindexed: &BTreeMap<TransactionId, (Timestamp, Lsn)>) -> Vec<Commit> {
    unindexed.iter().map(|(&id, &(timestamp, position))| (id, timestamp, position)).collect()
}

impl State {
    fn decide(&mut self, decision: Decision, position: Lsn) {
        self.decisions += 1;
        self.clock = self.clock.max(decision.timestamp);
        self.unindexed.insert(decision.id, (decision.timestamp, position));
        self.pending.insert(decision.id, decision);
    }

    /// Logs a checkpoint if enough has happened since the last. If it does, returns the position before which
    /// outcomes have expired.
    fn checkpoint(&mut self, wal: &Wal, now: u64, retention: Retention) -> Option<Lsn> {
        if self.marks.is_empty() {
            // The start of the log serves as the first.
            self.marks.push(Mark { position: 0, time: now, decisions: 0 });
        }
        let last = self.marks[self.marks.len() - 1];
        let age = |mark: &Mark| Duration::from_nanos(now.saturating_sub(mark.time));
        let part_is_full = self.decisions - last.decisions >= (retention.count / u64::from(PARTS)).max(1);
        if !part_is_full && (self.decisions == last.decisions || age(&last) < retention.age / PARTS) {
            return None;
        }
        self.marks.push(Mark { position: wal.end(), time: now, decisions: self.decisions });
        let has_expired =
            |mark: &Mark| age(mark) >= retention.age || self.decisions - mark.decisions >= retention.count;
        let horizon = self.marks.iter().rposition(has_expired).unwrap_or(0);
        self.marks.drain(..horizon);
        let pending = self.pending.values().map(Decided::from).collect();
        append(wal, Event::Checkpoint(Checkpoint { pending, marks: self.marks.clone(), clock: self.clock }));
        Some(self.marks[0].position)
    }
}

fn append(wal: &Wal, event: Event) -> Lsn {
    wal.append(&Record { event: Some(event) }.encode_to_vec())
}

impl Shared {
    async fn keep_index(self: Arc<Self>, host: Arc<dyn Host>, retention: Retention) {
        loop {
            tokio::time::sleep(INDEX_EVERY).await;
            let (commits, horizon, position) = {
                let mut state = self.state.lock();
                let horizon = state.checkpoint(&self.wal, host.wall_time(), retention);
                if state.unindexed.is_empty() && horizon.is_none() {
                    continue;
                }
                (commits(&state.unindexed), horizon, state.marks.last().map_or(0, |mark| mark.position))
            };
            // The index must never know of a commit that the log could still lose.
            if self.wal.durable(self.wal.end()).await.is_err() {
                return;
            }
            let (index, identity) = (self.index.clone(), self.wal.identity());
            let indexed = offload(&*self.disk, move || {
                index.add(identity, &commits, position)?;
                horizon.map_or(Ok(()), |horizon| index.prune(horizon)).map(|()| commits)
            });
            match indexed.await {
                Ok(commits) => {
                    let mut state = self.state.lock();
                    for (id, ..) in commits {
                        state.unindexed.remove(&id);
                    }
                    horizon.into_iter().for_each(|horizon| self.wal.discard_before(horizon));
                }
                Err(cause) => {
                    self.state.lock().index_failure = Some(index_failure(cause));
                    return self.index_failed.cancel();
                }
            }
        }
    }
}

#[async_trait]
impl DecisionLog for LocalLog {
    fn identity(&self) -> u128 {
        self.shared.wal.identity()
    }

    async fn decide(&self, decision: Decision) -> Result<()> {
        let position = {
            let mut state = self.shared.state.lock();
            let position = append(&self.shared.wal, Event::Decided(Decided::from(&decision)));
            state.decide(decision, position);
            position
        };
        self.shared.wal.sync(position).await.map_err(failure)
    }

    fn retire(&self, id: TransactionId) {
        let mut state = self.shared.state.lock();
        state.pending.remove(&id);
        append(&self.shared.wal, Event::Retired(id.0.as_bytes().to_vec()));
    }

    async fn committed_at(&self, id: TransactionId) -> Result<Option<Timestamp>> {
        let in_memory = {
            let state = self.shared.state.lock();
            state.unindexed.get(&id).copied().or_else(|| Some((state.pending.get(&id)?.timestamp, 0)))
        };
        if let Some((timestamp, position)) = in_memory {
            self.shared.wal.sync(position).await.map_err(failure)?;
            return Ok(Some(timestamp));
        }
        let index = self.shared.index.clone();
        offload(&*self.shared.disk, move || index.get(id)).await.map_err(index_failure)
    }

    async fn failed(&self) -> Error {
        tokio::select! {
            biased;
            error = self.shared.wal.stopped() => failure(error),
            () = self.shared.index_failed.cancelled() => {
                self.shared.state.lock().index_failure.clone().expect("it is set first")
            }
        }
    }

    async fn close(&self) -> Result<()> {
        self.shared.wal.close().await.map_err(failure)
    }
}
