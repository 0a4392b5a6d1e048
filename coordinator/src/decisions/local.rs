//! The decision log in the coordinator's own data folder.
//!
//! A background task copies durable outcomes into the [`OutcomeIndex`], and now and then logs a checkpoint that
//! repeats the pending ones. Start-up replays from the last checkpoint that the index had reached. Segments stay as
//! long as their outcomes are retained, so that a lost index can be rebuilt.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use unanim_host::{Host, Timestamp};
use unanim_proto::{Error, SqlState};
use unanim_wal::{Disk, Lsn, Recovery, Role, Wal, offload};

use super::record::{self, Contradicted, Decided, Event, Record, Seen};
use super::state::State;
use super::{
    Decision, DecisionLog, Ending, Entry, Medium, Mixed, OutcomeIndex, Recorded, Replayed, Retention, Roster, Standing,
};
use crate::protocol::Protocol;
use crate::{Lineage, ResourceName, Result, TransactionId};

const INDEX_EVERY: Duration = Duration::from_millis(250);

/// Endings that needed no decision are logged in one of this many rounds of indexing.
const LOG_ENDINGS_EVERY: u64 = 4;

pub struct LocalLog {
    shared: Arc<Shared>,
    incarnation: AtomicU64,
    /// A decision holds the one that its idempotency key hashes to, from looking for the key until it has written it.
    key_turns: [tokio::sync::Mutex<()>; 64],
    _indexer: AbortOnDropHandle<()>,
}

struct Shared {
    wal: Wal,
    disk: Arc<dyn Disk>,
    index: Arc<dyn OutcomeIndex>,
    /// Held while appending, so that a checkpoint agrees with the records before it.
    state: Mutex<State>,
    index_failure: OnceLock<Error>,
    index_failed: CancellationToken,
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
                index_failure: OnceLock::new(),
                index_failed: CancellationToken::new(),
            })
        });
        let shared = Arc::new(shared.await?);
        let (replayed, incarnation) = {
            let state = shared.state.lock();
            let pending = state.pending.values().cloned().collect();
            (Replayed { pending, clock: state.clock, roster: state.roster.clone() }, state.incarnation)
        };
        let indexer = AbortOnDropHandle::new(tokio::spawn(shared.clone().keep_index(host, retention)));
        let key_turns = std::array::from_fn(|_| Default::default());
        let log = Self { shared, incarnation: incarnation.into(), key_turns, _indexer: indexer };
        log.write(Event::Opened(())).await.map(|()| (log, replayed))
    }

    fn append(&self, event: Event) -> Lsn {
        self.shared.state.lock().log(&self.shared.wal, event)
    }

    async fn sync(&self, position: Lsn) -> Result<()> {
        self.shared.wal.sync(position).await.map_err(failure)
    }

    async fn write(&self, event: Event) -> Result<()> {
        self.sync(self.append(event)).await
    }

    fn recorded(&self, id: TransactionId, ending: Option<Ending>) -> Recorded {
        match ending {
            Some(ending) => Recorded::Ended(ending),
            // Read last, so that it covers a record that expired just now.
            None if id.time() <= self.shared.state.lock().horizon() => Recorded::Expired,
            None => Recorded::Nothing,
        }
    }

    async fn ask_index<T: Send + 'static>(
        &self,
        question: impl FnOnce(&dyn OutcomeIndex) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let index = self.shared.index.clone();
        offload(&*self.shared.disk, move || question(&*index)).await.map_err(index_failure)
    }
}

fn replay(log: Recovery, index: &dyn OutcomeIndex) -> Result<(Wal, State)> {
    let identity = log.identity();
    let from = index.progress(identity).map_err(index_failure)?.unwrap_or(0).max(log.start());
    let mut state = State::default();
    // A rebuild is indexed as it goes, to bound its memory. It stays a checkpoint behind, since the last group of the
    // log is not yet known to be durable, and no group holds two checkpoints.
    let mut ready: Option<(Vec<Entry>, Lsn)> = None;
    let mut indexed = Ok(());
    let wal = log.replay(from, |end, bytes| {
        let event = Record::decode(bytes).map_err(|error| error.to_string())?.event;
        if let Some(Event::Checkpoint(_)) = event {
            let entries = unindexed(&state);
            state.indexed(&entries);
            if let Some((entries, position)) = ready.replace((entries, end - 1))
                && indexed.is_ok()
            {
                indexed = index.add(identity, &entries, position);
            }
        }
        state.apply(event.ok_or("a record is of an unknown kind")?, end)
    });
    let wal = wal.map_err(failure)?;
    indexed
        .and_then(|()| ready.map_or(Ok(()), |(entries, position)| index.add(identity, &entries, position)))
        .map_err(index_failure)?;
    Ok((wal, state))
}

fn unindexed(state: &State) -> Vec<Entry> {
    let mut entries: Vec<_> = state.unindexed.values().cloned().collect();
    entries.sort_by_key(|entry| entry.position);
    entries
}

impl Shared {
    async fn keep_index(self: Arc<Self>, host: Arc<dyn Host>, retention: Retention) {
        for round in 1.. {
            tokio::time::sleep(INDEX_EVERY).await;
            let (entries, horizon, position) = {
                let mut state = self.state.lock();
                if round % LOG_ENDINGS_EVERY == 0 {
                    state.log_endings(&self.wal);
                }
                let horizon = state.checkpoint(&self.wal, host.wall_time(), retention);
                if state.unindexed.is_empty() && horizon.is_none() {
                    continue;
                }
                (unindexed(&state), horizon, state.marks.last().map_or(0, |mark| mark.position))
            };
            // The index must never know of an outcome that the log could still lose.
            if self.wal.durable(self.wal.end()).await.is_err() {
                return;
            }
            let (index, identity) = (self.index.clone(), self.wal.identity());
            let indexed = offload(&*self.disk, move || {
                index.add(identity, &entries, position)?;
                horizon.map_or(Ok(()), |horizon| index.prune(horizon)).map(|()| entries)
            });
            match indexed.await {
                Ok(entries) => {
                    self.state.lock().indexed(&entries);
                    horizon.into_iter().for_each(|horizon| self.wal.discard_before(horizon));
                }
                Err(cause) => {
                    let _ = self.index_failure.set(index_failure(cause));
                    return self.index_failed.cancel();
                }
            }
        }
    }
}

#[async_trait]
impl DecisionLog for LocalLog {
    fn lineage(&self) -> Lineage {
        Lineage { identity: self.shared.wal.identity(), incarnation: self.incarnation.load(Ordering::SeqCst) }
    }

    async fn decide(&self, decision: Decision) -> Result<Option<TransactionId>> {
        let event = Event::Decided(Decided::from(&decision));
        let position = match &decision.idempotency_key {
            None => self.append(event),
            Some(key) => {
                let _turn =
                    self.key_turns[crc32fast::hash(key.as_bytes()) as usize % self.key_turns.len()].lock().await;
                if let Some(first) = self.look_up_key(key).await? {
                    return Ok(Some(first));
                }
                self.append(event)
            }
        };
        self.sync(position).await.map(|()| None)
    }

    fn retire(&self, id: TransactionId) {
        self.append(Event::Retired(record::id_bytes(id)));
    }

    fn note(&self, id: TransactionId, commit: Option<(Protocol, Timestamp)>) {
        self.shared.state.lock().unlogged.insert(id, Ending { commit, mixed: false });
    }

    async fn look_up(&self, id: TransactionId) -> Result<Recorded> {
        let (in_memory, pending) = {
            let mut state = self.shared.state.lock();
            if state.unlogged.contains_key(&id) {
                state.log_endings(&self.shared.wal);
            }
            (state.find(id), state.find_pending(id))
        };
        if let Some(ending) = in_memory {
            return self.sync(self.shared.wal.end()).await.map(|()| Recorded::Ended(ending));
        }
        let ending = self.ask_index(move |index| index.get(id)).await?.or(pending);
        Ok(self.recorded(id, ending))
    }

    async fn look_up_all(&self, ids: Vec<TransactionId>) -> Result<Vec<Recorded>> {
        let in_memory: Vec<_> = {
            let mut state = self.shared.state.lock();
            state.log_endings(&self.shared.wal);
            ids.into_iter().map(|id| (id, state.find(id).or_else(|| state.find_pending(id)))).collect()
        };
        self.sync(self.shared.wal.end()).await?;
        let found = self.ask_index(move |index| {
            let find = |(id, ending): (_, Option<_>)| Ok((id, if ending.is_some() { ending } else { index.get(id)? }));
            in_memory.into_iter().map(find).collect::<std::io::Result<Vec<_>>>()
        });
        Ok(found.await?.into_iter().map(|(id, ending)| self.recorded(id, ending)).collect())
    }

    async fn look_up_key(&self, key: &str) -> Result<Option<TransactionId>> {
        let (in_memory, key) = (self.shared.state.lock().keys.get(key).copied(), key.to_owned());
        match in_memory {
            Some((id, position)) => self.sync(position).await.map(|()| Some(id)),
            None => self.ask_index(move |index| index.get_by_key(&key)).await,
        }
    }

    async fn cover(&self, timestamp: Timestamp) -> Result<()> {
        let reservation = self.shared.state.lock().reserve(&self.shared.wal, timestamp);
        self.sync(reservation.position).await
    }

    async fn save_roster(&self, roster: &Roster) -> Result<()> {
        self.write(Event::Roster(roster.into())).await
    }

    async fn add_mixed(&self, id: TransactionId, decision: Option<Timestamp>, resource: &ResourceName) -> Result<()> {
        // The note of its rollback must not come after this, and replace it.
        self.shared.state.lock().log_endings(&self.shared.wal);
        let mixed = Mixed { decision, resources: [resource.clone()].into() };
        self.write(Event::Contradicted(Contradicted::new(id, &mixed))).await
    }

    fn mixed(&self) -> BTreeMap<TransactionId, Mixed> {
        self.shared.state.lock().mixed.clone()
    }

    async fn clear_mixed(&self, id: TransactionId) -> Result<()> {
        self.write(Event::Cleared(record::id_bytes(id))).await
    }

    fn standing(&self, resource: &ResourceName) -> Option<Standing> {
        self.shared.state.lock().standings.get(resource).cloned()
    }

    async fn save_standing(&self, resource: &ResourceName, standing: &Standing) -> Result<()> {
        self.write(Event::Seen(Seen::new(resource, standing))).await
    }

    async fn mark_restored(&self, incarnation: u64) -> Result<()> {
        // At once, so that nothing more is presumed while the record is on its way.
        let position = self.append(Event::Incarnation(incarnation));
        self.incarnation.store(incarnation, Ordering::SeqCst);
        self.sync(position).await
    }

    fn is_restored(&self) -> bool {
        self.shared.state.lock().is_restored
    }

    async fn accept_restore(&self) -> Result<()> {
        self.write(Event::RestoreAccepted(())).await
    }

    fn medium(&self) -> Medium<'_> {
        Medium::Local(&self.shared.wal)
    }

    async fn failed(&self) -> Error {
        tokio::select! {
            biased;
            error = self.shared.wal.stopped() => failure(error),
            () = self.shared.index_failed.cancelled() => {
                self.shared.index_failure.get().expect("it is set first").clone()
            }
        }
    }

    async fn close(&self) -> Result<()> {
        self.shared.state.lock().log_endings(&self.shared.wal);
        self.shared.wal.close().await.map_err(failure)
    }
}
