//! What the local log holds in memory. Records change it in the same way when they are written and when replayed.

use std::collections::{BTreeMap, btree_map};
use std::mem;
use std::time::Duration;

use prost::Message;
use unanim_host::{Ceiling, Reservation, Timestamp};
use unanim_wal::{Lsn, Wal};

use super::record::{self, Checkpoint, Contradicted, Decided, Ended, Event, Mark, Record, Seen};
use super::{Decision, Ending, Entry, Mixed, Roster, Standing};
use crate::protocol::Protocol;
use crate::{ResourceName, TransactionId};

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

#[derive(Default)]
pub struct State {
    pub pending: BTreeMap<TransactionId, Decision>,
    /// Endings that wait to be logged together, since each would otherwise cost a sync.
    pub unlogged: BTreeMap<TransactionId, Ending>,
    pub unindexed: BTreeMap<TransactionId, Entry>,
    /// The idempotency keys among those.
    pub keys: BTreeMap<String, (TransactionId, Lsn)>,
    pub mixed: BTreeMap<TransactionId, Mixed>,
    pub roster: Roster,
    pub standings: BTreeMap<ResourceName, Standing>,
    pub incarnation: u64,
    pub is_restored: bool,
    pub clock: Timestamp,
    pub marks: Vec<Mark>,
    ceiling: Ceiling,
    outcomes: u64,
    newest: Timestamp,
}

fn append(wal: &Wal, event: Event) -> Lsn {
    wal.append(&Record { event: Some(event) }.encode_to_vec())
}

impl State {
    pub fn log(&mut self, wal: &Wal, event: Event) -> Lsn {
        let record = Record { event: Some(event) };
        let position = wal.append(&record.encode_to_vec());
        record
            .event
            .into_iter()
            .try_for_each(|it| self.apply(it, position))
            .expect("a record that we made can be read");
        position
    }

    pub fn apply(&mut self, event: Event, position: Lsn) -> Result<(), String> {
        match event {
            Event::Decided(decided) => {
                let decision = Decision::try_from(decided)?;
                let (id, key) = (decision.id, decision.idempotency_key.clone());
                self.keys.extend(key.clone().map(|key| (key, (id, position))));
                self.add(Entry { id, ending: two_phase(Some(decision.timestamp), false), key, position });
                self.pending.insert(id, decision);
            }
            Event::Retired(id) => drop(self.pending.remove(&record::transaction_id(&id)?)),
            Event::Ended(ended) => {
                self.add(Entry {
                    id: record::transaction_id(&ended.id)?,
                    ending: (&ended).try_into()?,
                    key: None,
                    position,
                });
            }
            Event::Contradicted(contradicted) => {
                let (id, Mixed { decision, resources }) = contradicted.read()?;
                let key = self.unindexed.get(&id).and_then(|entry| entry.key.clone());
                self.add(Entry { id, ending: two_phase(decision, true), key, position });
                self.mixed.entry(id).or_insert(Mixed { decision, resources: [].into() }).resources.extend(resources);
            }
            Event::Cleared(id) => drop(self.mixed.remove(&record::transaction_id(&id)?)),
            Event::Ceiling(ceiling) => self.clock = self.clock.max(ceiling),
            Event::Roster(members) => self.roster = members.try_into()?,
            Event::Incarnation(incarnation) => (self.incarnation, self.is_restored) = (incarnation, true),
            Event::RestoreAccepted(()) => self.is_restored = false,
            Event::Seen(seen) => self.standings.extend([seen.read()?]),
            Event::Opened(()) => {}
            Event::Checkpoint(Checkpoint {
                pending,
                marks,
                clock,
                roster,
                mixed,
                incarnation,
                is_restored,
                standings,
            }) => {
                self.standings = standings.into_iter().map(Seen::read).collect::<Result<_, _>>()?;
                self.is_restored = is_restored;
                let pending = pending.into_iter().map(|it| Decision::try_from(it).map(|it| (it.id, it)));
                self.pending = pending.collect::<Result<_, _>>()?;
                self.mixed = mixed.into_iter().map(Contradicted::read).collect::<Result<_, _>>()?;
                (self.outcomes, self.newest) = marks.last().map_or((0, 0), |mark| (mark.outcomes, mark.newest));
                (self.marks, self.clock, self.roster, self.incarnation) =
                    (marks, clock, roster.try_into()?, incarnation);
            }
        }
        Ok(())
    }

    fn add(&mut self, entry: Entry) {
        self.outcomes += 1;
        self.newest = self.newest.max(entry.id.time());
        self.clock = self.clock.max(self.newest).max(entry.ending.commit.map_or(0, |(_, timestamp)| timestamp));
        self.unindexed.insert(entry.id, entry);
    }

    pub fn log_endings(&mut self, wal: &Wal) {
        for (id, ending) in mem::take(&mut self.unlogged) {
            self.log(wal, Event::Ended(Ended::of(id, ending)));
        }
    }

    pub fn reserve(&mut self, wal: &Wal, timestamp: Timestamp) -> Reservation {
        let reservation = self.ceiling.reserve(timestamp, |ceiling| append(wal, Event::Ceiling(ceiling)));
        self.clock = self.clock.max(self.ceiling.latest());
        reservation
    }

    /// An ending, unless only the index can tell. It may not be durable yet.
    pub fn find(&self, id: TransactionId) -> Option<Ending> {
        let mixed = self.mixed.get(&id).map(|mixed| two_phase(mixed.decision, true));
        mixed.or_else(|| Some(self.unindexed.get(&id)?.ending))
    }

    /// A pending decision never expires.
    pub fn find_pending(&self, id: TransactionId) -> Option<Ending> {
        self.pending.get(&id).map(|decision| two_phase(Some(decision.timestamp), false))
    }

    /// An id from this time or earlier may have had a record that has expired.
    pub fn horizon(&self) -> Timestamp {
        self.marks.first().map_or(0, |mark| mark.newest)
    }

    /// Forgets what the index now holds.
    pub fn indexed(&mut self, entries: &[Entry]) {
        for entry in entries {
            if let btree_map::Entry::Occupied(held) = self.unindexed.entry(entry.id)
                && held.get() == entry
            {
                held.remove();
                entry.key.as_ref().map(|key| self.keys.remove(key));
            }
        }
    }

    /// Logs a checkpoint if enough has happened since the last. If it does, returns the position before which
    /// outcomes have expired.
    pub fn checkpoint(&mut self, wal: &Wal, now: u64, retention: Retention) -> Option<Lsn> {
        if self.marks.is_empty() {
            // The start of the log serves as the first.
            self.marks.push(Mark { position: 0, time: now, outcomes: 0, newest: 0 });
        }
        let last = self.marks[self.marks.len() - 1];
        let age = |mark: &Mark| Duration::from_nanos(now.saturating_sub(mark.time));
        let has_expired = |mark: &Mark| age(mark) >= retention.age || self.outcomes - mark.outcomes >= retention.count;
        let part_is_full = self.outcomes - last.outcomes >= (retention.count / u64::from(PARTS)).max(1);
        // The log also grows by ceilings, while there are only statements that commit by themselves.
        let part_is_old = wal.end() > last.position + 1 && age(&last) >= retention.age / PARTS;
        let next_has_expired =
            self.marks.get(1).is_some_and(|next| has_expired(next) && self.marks[0].outcomes < self.outcomes);
        if !part_is_full && !part_is_old && !next_has_expired {
            return None;
        }
        self.marks.push(Mark { position: wal.end(), time: now, outcomes: self.outcomes, newest: self.newest });
        let horizon = self.marks.iter().rposition(has_expired).unwrap_or(0);
        self.marks.drain(..horizon);
        let checkpoint = Checkpoint {
            pending: self.pending.values().map(Decided::from).collect(),
            marks: self.marks.clone(),
            clock: self.clock,
            roster: (&self.roster).into(),
            mixed: self.mixed.iter().map(|(&id, mixed)| Contradicted::new(id, mixed)).collect(),
            incarnation: self.incarnation,
            is_restored: self.is_restored,
            standings: self.standings.iter().map(|(name, standing)| Seen::new(name, standing)).collect(),
        };
        append(wal, Event::Checkpoint(checkpoint));
        Some(self.marks[0].position)
    }
}

fn two_phase(decision: Option<Timestamp>, mixed: bool) -> Ending {
    Ending { commit: decision.map(|timestamp| (Protocol::TwoPhase, timestamp)), mixed }
}
