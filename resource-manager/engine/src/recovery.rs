//! Brings the engine back after a stop of any kind, in three passes.
//!
//! 1. **Analyse** reads the last checkpoint and the log after it, and sorts the transactions found there.
//! 2. **Undo** rolls back those with changes in the store that neither committed nor prepared.
//! 3. **Redo** puts the commits since the checkpoint back in memory, and the prepared transactions with their locks.
//!
//! The two never touch the same row, because a transaction keeps its locks until its undo is on disk. Nothing is
//! written but by ordinary checkpoints, so a crash during recovery is like any other.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prost::Message;
use unanim_host::Timestamp;
use unanim_wal::{Lsn, Recovery, Wal};

use crate::changes::Changes;
use crate::locks::{Holder, Standing};
use crate::record::{Event, Outcome, Prepare, Record, SavedLock};
use crate::state::{Open, Phase, State};
use crate::store::{Contents, Progress, Store};
use crate::{Error, Isolation, KeyMode, Keys, Lock, Mode, Object, OwnerId, Prepared, TableId};

/// What recovery found.
pub struct Recovered {
    /// How many committed transactions were applied again.
    pub redone: usize,
    /// How many unfinished transactions had reached the store, and are rolled back.
    pub undone: usize,
    pub prepared: Vec<Prepared>,
}

pub struct Analysis {
    pub progress: Progress,
    /// In the order of their commits.
    pub winners: Vec<Winner>,
    /// With each the record itself, for the next checkpoint to keep.
    prepared: BTreeMap<OwnerId, (Prepare, Vec<Lock>, Bytes)>,
    /// Those whose prepare record is in the store.
    prepared_at_checkpoint: Vec<OwnerId>,
    undoable: BTreeMap<OwnerId, BTreeSet<TableId>>,
    /// Those that asked for a checkpoint that never reached the store. They cannot have gone on.
    interrupted: BTreeSet<OwnerId>,
}

pub struct Winner {
    id: OwnerId,
    lsn: Lsn,
    outcome: Outcome,
}

pub fn analyse(log: Recovery, store: &Store, contents: Contents) -> Result<(Wal, Analysis), Error> {
    let Contents { progress, prepared, undoable } = contents;
    let mut analysis = Analysis {
        progress,
        winners: Vec::new(),
        prepared: BTreeMap::new(),
        prepared_at_checkpoint: Vec::new(),
        undoable,
        interrupted: BTreeSet::new(),
    };
    for record in prepared {
        analysis.read(progress.position, &record).map_err(|problem| store.damaged(&problem))?;
    }
    analysis.prepared_at_checkpoint = analysis.prepared.keys().copied().collect();
    let wal = log.replay(progress.position, |lsn, record| analysis.read(lsn, record))?;
    Ok((wal, analysis))
}

impl Analysis {
    fn read(&mut self, lsn: Lsn, bytes: &[u8]) -> Result<(), String> {
        let Record { transaction: id, event } = Record::decode(bytes).map_err(|error| error.to_string())?;
        self.progress.next_id = self.progress.next_id.max(id.saturating_add(1));
        let not_prepared = || format!("transaction {id} is finished but was not prepared");
        match event.ok_or("a record is of an unknown kind")? {
            Event::Commit(outcome) => {
                self.vouch_for(id, &outcome)?;
                self.progress.last_commit = self.progress.last_commit.max(outcome.timestamp);
                self.winners.push(Winner { id, lsn, outcome });
            }
            Event::Prepare(mut prepare) => {
                self.vouch_for(id, &prepare.outcome)?;
                let locks = prepare.locks.drain(..).map(SavedLock::restore).collect::<Option<_>>();
                let locks = locks.ok_or("a lock is of an unknown kind")?;
                self.prepared.insert(id, (prepare, locks, Bytes::copy_from_slice(bytes)));
            }
            Event::CommitPrepared(timestamp) => {
                let (prepare, ..) = self.prepared.remove(&id).ok_or_else(not_prepared)?;
                self.progress.clock = self.progress.clock.max(timestamp);
                self.progress.last_commit = self.progress.last_commit.max(timestamp);
                self.winners.push(Winner { id, lsn, outcome: Outcome { timestamp, ..prepare.outcome } });
            }
            Event::RollbackPrepared(()) => drop(self.prepared.remove(&id).ok_or_else(not_prepared)?),
            Event::Ceiling(ceiling) => self.progress.clock = self.progress.clock.max(ceiling),
            Event::Store(_) | Event::Undo(_) => drop(self.interrupted.insert(id)),
        }
        Ok(())
    }

    fn vouch_for(&mut self, id: OwnerId, outcome: &Outcome) -> Result<(), String> {
        if self.interrupted.contains(&id) || (outcome.stored > 0 && !self.undoable.contains_key(&id)) {
            return Err(format!(
                "the store lacks changes of transaction {id}; it was lost or replaced by an older one"
            ));
        }
        self.progress.clock = self.progress.clock.max(outcome.timestamp);
        Ok(())
    }

    /// Returns the transactions being rolled back.
    pub fn undo(&self, state: &mut State) -> Vec<OwnerId> {
        let winners: BTreeSet<_> = self.winners.iter().map(|winner| winner.id).collect();
        let losers = self.undoable.iter().filter(|(id, _)| !winners.contains(id) && !self.prepared.contains_key(id));
        let roll_back = |(&id, tables): (_, &BTreeSet<_>)| {
            // Which rows it changed is only on disk, so it locks them all while the checkpointer undoes it.
            reopen(state, id, Changes::in_store(0, tables.clone()));
            for &table in tables {
                state.locks.grant(id, Lock::Whole(Object::Table(table), Mode::RowExclusive));
                state.locks.grant(id, Lock::Keys(table, Keys::ALL, KeyMode::Exclusive));
            }
            state.roll_back(id);
            id
        };
        losers.map(roll_back).collect()
    }

    /// Returns the id, name and vote of each prepared transaction. It blocks.
    pub fn redo(mut self, state: &mut State) -> Result<Vec<(OwnerId, Bytes, Timestamp)>, Error> {
        self.prepared_at_checkpoint.iter().for_each(|&id| state.next_checkpoint.unsaved.resolve(id));
        for Winner { id, lsn, outcome } in self.winners {
            let stored_tables = self.undoable.remove(&id).unwrap_or_default();
            state.next_checkpoint.unsaved.commit(id, outcome.clone(), &stored_tables);
            reopen(state, id, Changes::default());
            state.with_changes(id, |changes, versions| {
                changes.dropped_tables = outcome.dropped_tables;
                // They are below the horizon, so the values that these replace do not matter.
                outcome.writes.into_iter().for_each(|write| changes.push(versions, id, write, None));
            });
            state.next_checkpoint.committed_bytes += state.transaction(id).changes.bytes();
            state.publish(id, outcome.timestamp, lsn);
        }

        let mut in_doubt = Vec::new();
        for (id, (Prepare { outcome, name, timed, .. }, locks, record)) in self.prepared {
            reopen(state, id, Changes::in_store(outcome.stored, self.undoable.remove(&id).unwrap_or_default()));
            state.with_changes(id, |changes, _| changes.dropped_tables = outcome.dropped_tables);
            for write in outcome.writes {
                let before = state.store.get_locked(write.table, std::slice::from_ref(&write.key))?.pop().flatten();
                state.with_changes(id, |changes, versions| changes.push(versions, id, write, before));
            }
            state.set_phase(id, Phase::Prepared);
            state.transaction(id).in_doubt_from = timed.then_some(outcome.timestamp);
            locks.into_iter().for_each(|lock| state.locks.grant(id, lock));
            state.next_checkpoint.unsaved.prepare(id, record);
            in_doubt.push((id, name, outcome.timestamp));
        }
        Ok(in_doubt)
    }
}

fn reopen(state: &mut State, id: OwnerId, found: Changes) {
    let holder = Holder::transaction(id, id);
    state.locks.register(holder, 0, Standing::Finishing);
    state.open.insert(id, Box::new(Open::new(holder, Isolation::default(), false)));
    state.with_changes(id, |changes, _| *changes = found);
}
