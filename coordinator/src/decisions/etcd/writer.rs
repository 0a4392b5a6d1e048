//! A run's writes: one at a time, each with all that has gathered meanwhile, and each sent until etcd says how it went.
//!
//! The key of the run's lease holds the number of its latest write, and each write is on condition that this is the
//! one before. That is the fence, since the key goes with the lease. It also lets a write land only once and only in
//! its turn, however often it is sent and however late it arrives.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use unanim_host::{Ceiling, Timestamp};
use unanim_proto::{Error, SqlState};

use super::layout::{Decisions, Live, RunRecord, Space, bucket, decode, encode};
use super::reads::id_in;
use super::runs::{RETRY_AFTER, fenced};
use super::store::{Condition, OPERATIONS_MAX, Operation, Span, Txn};
use super::{LEASE, SharedLog};
use crate::ids::Run;
use crate::{Decision, Ending, Protocol, Result, Roster, TransactionId};

/// What nobody waits for is written within this time.
const LINGER: Duration = Duration::from_secs(1);

/// Of one write. Each of these takes an operation, and five more are for the rest.
const KEYS_MAX: usize = 64;
const BUCKETS_MAX: usize = 24;
const RETIREMENTS_MAX: usize = 32;
const _: () = assert!(KEYS_MAX + BUCKETS_MAX + RETIREMENTS_MAX + 5 <= OPERATIONS_MAX);

/// For each of decisions, notes and retirements. All three stay well below etcd's limit of 1.5 MiB on a request.
const BYTES_MAX: usize = 256 << 10;
const OUTCOME_BYTES: usize = 40;

type Answer = oneshot::Sender<Option<TransactionId>>;

pub struct Queue {
    decisions: VecDeque<(Decision, Answer)>,
    notes: BTreeMap<TransactionId, (Run, Ending)>,
    /// The notes of the write that is on its way.
    notes_sent: BTreeSet<TransactionId>,
    /// One goes with each write, since two could be of the same key.
    pub operations: VecDeque<Operation>,
    /// Told once nothing is left of what was queued before them.
    pub flushes: Vec<oneshot::Sender<()>>,
    record: RunRecord,
    has_new_record: bool,
    ceiling: Ceiling,
    /// The decisions that are not retired, by the key that they were written under.
    pending: BTreeMap<Arc<str>, Vec<Decision>>,
    key_of: BTreeMap<TransactionId, Arc<str>>,
    /// The keys that hold more in etcd than they do here.
    stale: BTreeSet<Arc<str>>,
    inherited: BTreeSet<Run>,
}

/// What one write has.
struct Write {
    decisions: Vec<(Decision, Answer)>,
    notes: Vec<(Run, TransactionId, Ending)>,
    operations: Vec<Operation>,
    ceiling: Timestamp,
    flushes: Vec<oneshot::Sender<()>>,
}

/// The decisions whose idempotency keys were taken, and by whom.
type Repeats = BTreeMap<TransactionId, TransactionId>;

fn size_of(decision: &Decision) -> usize {
    let voters = decision.voters.iter().map(|voter| voter.resource.len() + voter.identity.len() + 8);
    2 * OUTCOME_BYTES + voters.sum::<usize>()
}

impl Queue {
    pub fn new(record: RunRecord) -> Self {
        let (decisions, notes, notes_sent, operations, flushes, ceiling, pending, key_of, stale, inherited) =
            Default::default();
        Self {
            decisions,
            notes,
            notes_sent,
            operations,
            flushes,
            record,
            has_new_record: false,
            ceiling,
            pending,
            key_of,
            stale,
            inherited,
        }
    }

    pub fn decide(&mut self, decision: Decision, answer: Answer) {
        self.reserve(decision.timestamp.max(decision.id.time()));
        self.decisions.push_back((decision, answer));
    }

    /// Returns whether there is a new ceiling to write.
    pub fn reserve(&mut self, timestamp: Timestamp) -> bool {
        self.ceiling.reserve(timestamp, |ceiling| {
            (self.record.ceiling, self.has_new_record) = (self.record.ceiling.max(ceiling), true);
            0
        });
        self.has_new_record
    }

    pub fn set_roster(&mut self, roster: &Roster) {
        (self.record.roster, self.has_new_record) = (roster.into(), true);
    }

    pub fn note(&mut self, run: Run, id: TransactionId, ending: Ending) {
        let (_, noted) = self.notes.entry(id).or_insert((run, ending));
        *noted = noted.joined(ending);
    }

    pub fn has_note_of(&self, id: TransactionId) -> bool {
        self.notes.contains_key(&id) || self.notes_sent.contains(&id)
    }

    pub fn retire(&mut self, id: TransactionId) {
        if let Some(key) = self.key_of.remove(&id) {
            self.pending.get_mut(&key).into_iter().for_each(|batch| batch.retain(|decision| decision.id != id));
            self.stale.insert(key);
        }
    }

    /// Returns their decisions, unless it has had them before.
    pub fn inherit(&mut self, run: Run, batches: Vec<(String, Vec<Decision>)>) -> Vec<Decision> {
        if !self.inherited.insert(run) {
            return Vec::new();
        }
        let decisions = batches.iter().flat_map(|(_, batch)| batch.clone()).collect();
        batches.into_iter().for_each(|(key, batch)| self.keep(key.into(), batch));
        decisions
    }

    fn keep(&mut self, key: Arc<str>, batch: Vec<Decision>) {
        self.key_of.extend(batch.iter().map(|decision| (decision.id, key.clone())));
        self.pending.extend((!batch.is_empty()).then_some((key, batch)));
    }

    fn is_urgent(&self) -> bool {
        self.has_new_record || !(self.decisions.is_empty() && self.operations.is_empty() && self.flushes.is_empty())
    }

    /// Unless `is_thorough`, a key is left as it is until all its decisions are retired, which is usually soon.
    fn take(&mut self, space: &Space, run: Run, is_thorough: bool) -> Write {
        let (mut buckets, mut notes) = (BTreeSet::new(), Vec::new());
        // Half of the buckets are kept for decisions, and the reverse, so that neither starves the other.
        while let Some(entry) = self.notes.first_entry().filter(|_| notes.len() < BYTES_MAX / OUTCOME_BYTES) {
            let place = (entry.get().0, bucket(entry.key().time()));
            if buckets.len() == BUCKETS_MAX / 2 && !buckets.contains(&place) {
                break;
            }
            let (id, (run, ending)) = entry.remove_entry();
            buckets.insert(place);
            notes.push((run, id, ending));
        }
        self.notes_sent = notes.iter().map(|&(_, id, _)| id).collect();

        let (mut decisions, mut keys, mut bytes) = (Vec::new(), BTreeSet::new(), 0);
        while let Some((next, _)) = self.decisions.front().filter(|_| bytes < BYTES_MAX) {
            let place = (run, bucket(next.id.time()));
            let has_no_room = buckets.len() == BUCKETS_MAX && !buckets.contains(&place);
            if has_no_room
                || next.idempotency_key.clone().is_some_and(|key| keys.len() == KEYS_MAX || !keys.insert(key))
            {
                break;
            }
            bytes += size_of(next);
            buckets.insert(place);
            decisions.extend(self.decisions.pop_front());
        }

        let (is_thorough, mut operations, mut bytes) = (is_thorough || !self.flushes.is_empty(), Vec::new(), 0);
        self.stale.retain(|key| {
            let left = &self.pending[key];
            let waits = operations.len() == RETIREMENTS_MAX || bytes > BYTES_MAX || !(left.is_empty() || is_thorough);
            if !waits && left.is_empty() {
                operations.push(Operation::Delete(Span::key(key.to_string())));
                self.pending.remove(key);
            } else if !waits {
                bytes += left.iter().map(size_of).sum::<usize>();
                operations.push(Operation::put(key.to_string(), Decisions::write(left)));
            }
            waits
        });
        operations.extend(self.operations.pop_front());
        if mem::take(&mut self.has_new_record) {
            operations.push(Operation::put(space.of_run("runs", run), encode(&self.record)));
        }
        let is_drained = self.notes.is_empty() && self.stale.is_empty() && self.operations.is_empty();
        let flushes = if is_drained { mem::take(&mut self.flushes) } else { Vec::new() };
        Write { decisions, notes, operations, ceiling: self.record.ceiling, flushes }
    }
}

impl SharedLog {
    pub(super) async fn keep_writing(self: Arc<Self>) {
        let (mut latest, mut lingered) = (0, Instant::now());
        loop {
            if !self.queue.lock().is_urgent() {
                let _ = timeout(LINGER, self.has_work.notified()).await;
                // Lets the tasks that are ready add their decisions.
                tokio::task::yield_now().await;
            }
            let is_thorough = lingered.elapsed() >= LINGER;
            let write = self.queue.lock().take(&self.space, self.run, is_thorough);
            if is_thorough && self.queue.lock().notes.is_empty() {
                lingered = Instant::now();
            } else if is_thorough {
                self.has_work.notify_one();
            }
            let mut repeats = Repeats::new();
            if !(write.decisions.is_empty() && write.notes.is_empty() && write.operations.is_empty()) {
                let began = Instant::now();
                match self.land(latest, &write).await {
                    Ok(landed) => (latest, repeats) = landed,
                    Err(error) => return self.fail(error),
                }
                let (count, time) = &mut *self.writes.lock();
                (*count, *time) = (*count + 1, *time + began.elapsed());
            }
            self.finish(latest, write, &repeats);
        }
    }

    fn finish(&self, number: u64, Write { decisions, ceiling, flushes, .. }: Write, repeats: &Repeats) {
        self.ceiling.store(ceiling, SeqCst);
        let (mut decisions, answers): (Vec<_>, Vec<_>) = decisions.into_iter().unzip();
        let firsts: Vec<_> = decisions.iter().map(|it| repeats.get(&it.id).copied()).collect();
        decisions.retain(|it| !repeats.contains_key(&it.id));
        let mut queue = self.queue.lock();
        queue.notes_sent.clear();
        queue.keep(self.pending_key(number).into(), decisions);
        drop(queue);
        for (answer, first) in answers.into_iter().zip(firsts) {
            let _ = answer.send(first);
        }
        for flush in flushes {
            let _ = flush.send(());
        }
    }

    /// Returns the number under which it has landed. It fails only if the run is over.
    ///
    /// If an idempotency key is taken, it is sent without that decision, under the next number. An earlier form may
    /// still be on its way, so nobody is answered before one of them is known to have landed.
    async fn land(&self, latest: u64, write: &Write) -> Result<(u64, Repeats)> {
        let (mut forms, began) = (vec![Repeats::new()], Instant::now());
        loop {
            let (number, mut repeats) = (latest + forms.len() as u64, forms[forms.len() - 1].clone());
            let (txn, keyed) = self.compose(latest, number, write, &repeats);
            let reply = match self.space.etcd.txn(txn).await {
                Ok(reply) => reply,
                Err(error) => {
                    tracing::debug!(%error, "writing to etcd again");
                    if began.elapsed() >= LEASE || error.sqlstate() == SqlState::DISK_FULL {
                        self.set_write_trouble(Some(error));
                    }
                    sleep(RETRY_AFTER).await;
                    continue;
                }
            };
            self.set_write_trouble(None);
            if reply.succeeded {
                return Ok((number, repeats));
            }
            let mut found = reply.found.iter().map(|pairs| pairs.first());
            let landed = decode::<Live>(found.next().flatten().ok_or_else(fenced)?)?.write;
            if landed != latest {
                tracing::debug!("a write whose answer was lost had landed");
                let form = landed.checked_sub(latest + 1).and_then(|index| forms.get(index as usize));
                return form.map(|repeats| (landed, repeats.clone())).ok_or_else(fenced);
            }
            for (id, taken) in keyed.into_iter().zip(found) {
                repeats.extend(taken.map(id_in).transpose()?.map(|first| (id, first)));
            }
            if repeats == forms[forms.len() - 1] {
                return Err(fenced());
            }
            forms.push(repeats);
        }
    }

    fn set_write_trouble(&self, trouble: Option<Error>) {
        if let (Some(error), None) = (&trouble, &self.troubles.borrow().writes) {
            tracing::warn!(%error, "cannot write to etcd; refusing transactions");
        }
        self.troubles.change(|it| mem::replace(&mut it.writes, trouble) != it.writes);
    }

    fn pending_key(&self, number: u64) -> String {
        format!("{}/{number:012x}", self.space.of_run("pending", self.run))
    }

    /// Also returns the decisions whose keys it reads if it fails, after that of the lease.
    fn compose(&self, latest: u64, number: u64, write: &Write, repeats: &Repeats) -> (Txn, Vec<TransactionId>) {
        let (space, name) = (&self.space, format!("{:06x}-{number:x}", self.run));
        let (live, value) =
            (space.of_run("live", self.run), |write| encode(&Live { write, address: self.address.clone() }));
        let mut txn = Txn {
            when: vec![Condition::Value(live.clone(), value(latest))],
            then: vec![Operation::Put { key: live.clone(), value: value(number), lease: self.lease }],
            otherwise: vec![Operation::get(Span::key(live))],
        };
        let decisions: Vec<_> =
            write.decisions.iter().map(|(it, _)| it).filter(|it| !repeats.contains_key(&it.id)).collect();
        let keys: Vec<_> =
            decisions.iter().filter_map(|it| Some((it.idempotency_key.as_ref()?, it.id, it.timestamp))).collect();
        for (key, ..) in &keys {
            txn.when.push(Condition::Revision(space.idempotency_key(key), 0));
            txn.otherwise.push(Operation::get(Span::key(space.idempotency_key(key))));
        }
        txn.then.extend(space.put_keys(&keys, &name));
        if !decisions.is_empty() {
            txn.then.push(Operation::put(self.pending_key(number), Decisions::write(decisions.iter().copied())));
        }
        let commit = |it: &&Decision| {
            (self.run, it.id, Ending { commit: Some((Protocol::TwoPhase, it.timestamp)), mixed: false })
        };
        txn.then.extend(space.put_outcomes(decisions.iter().map(commit).chain(write.notes.iter().copied()), &name));
        txn.then.extend(write.operations.iter().cloned());
        (txn, keys.into_iter().map(|(_, id, _)| id).collect())
    }
}
