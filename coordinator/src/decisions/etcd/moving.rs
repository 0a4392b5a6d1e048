//! Moves a local log into etcd, with its identity, so that its branches and outcomes stay the coordinators' own.

use std::mem;
use std::time::Duration;

use prost::Message;
use tokio::runtime::Handle;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState};
use unanim_wal::{LogFiles, Role};

use super::layout::{Decisions, MOVED, Meta, RunRecord, Space, VERSION, encode};
use super::store::{Condition, OPERATIONS_MAX, Operation, Span, Txn};
use crate::decisions::record::{Contradicted, Record, Seen};
use crate::decisions::state::State;
use crate::{Entry, Mixed, Result};

const ENTRIES_AT_ONCE: usize = 4_096;
const KEYS_AT_ONCE: usize = 64;
const ATTEMPTS: u32 = 10;

/// For the ids that left no record, on either side of those that did. The outcome of any beyond it is unknown.
const MARGIN: Timestamp = 1_000_000_000;

fn refuse<T>(message: String) -> Result<T> {
    Err(Error::new(SqlState::WRONG_STATE, message))
}

/// Gives `take` the outcomes in the order of their records.
fn replay(log: &LogFiles, mut take: impl FnMut(Entry) -> Result<()>) -> Result<State> {
    let (mut state, mut taken) = (State::default(), Ok(()));
    let read = log.read(log.start(), |end, bytes| {
        let event = Record::decode(bytes).map_err(|error| error.to_string())?.event;
        state.apply(event.ok_or("a record is of an unknown kind")?, end)?;
        state.keys.clear();
        taken = mem::take(&mut state.unindexed).into_values().try_for_each(&mut take);
        taken.clone().map_err(|error| error.to_string())
    });
    taken.and(read.map_err(|error| Error::new(SqlState::IO_ERROR, error.to_string()))).map(|_| state)
}

impl Space {
    /// Returns how many outcomes it has moved, or `None` if the log is there already. It blocks, and can be run again if it is cut short.
    ///
    /// `retire` is called once the move can begin, and told whether it goes on with an earlier one. It must see to it
    /// that no coordinator opens the folder again, since that one would roll back the branches of the others.
    pub fn move_in(
        &self,
        log: &LogFiles,
        now: Timestamp,
        retire: impl FnOnce(bool) -> Result<()>,
    ) -> Result<Option<u64>> {
        if log.role() != Role::Coordinator {
            return refuse("that is a node's folder".to_owned());
        }
        let (state, runtime) = (replay(log, |_| Ok(()))?, Handle::current());
        let mut meta = Meta {
            version: VERSION,
            identity: log.identity().to_be_bytes().into(),
            incarnation: state.incarnation,
            is_restored: state.is_restored,
            horizon: state.horizon(),
            moved_until: state.clock.max(now) + MARGIN,
            is_moving: true,
            ..Default::default()
        };
        let Some(revision) = runtime.block_on(self.begin_move(&meta, retire))? else { return Ok(None) };
        let send = |operations| runtime.block_on(self.send(revision, operations));

        let (retained, mut entries, mut count) = (state.marks.first().map_or(0, |mark| mark.position), Vec::new(), 0);
        let mut began = meta.moved_until;
        replay(log, |entry| {
            if entry.position > retained {
                (count, began) = (count + 1, began.min(entry.id.time()));
                entries.push(entry);
            }
            if entries.len() < ENTRIES_AT_ONCE { Ok(()) } else { send(self.put_entries(&mem::take(&mut entries))) }
        })?;
        send(self.put_entries(&entries))?;

        let mut rest = Vec::new();
        for (number, decision) in state.pending.values().enumerate() {
            let key = format!("{}/{number:012x}", self.of_run("pending", MOVED));
            rest.push(Operation::put(key, Decisions::write([decision])));
        }
        for (id, Mixed { decision, resources }) in state.mixed {
            for resource in resources {
                let key = self.key(format_args!("mixed/{id}/{resource}"));
                rest.push(Operation::put(
                    key,
                    encode(&Contradicted::new(id, &Mixed { decision, resources: [resource].into() })),
                ));
            }
        }
        for (resource, standing) in &state.standings {
            rest.push(Operation::put(
                self.key(format_args!("standing/{resource}")),
                encode(&Seen::new(resource, standing)),
            ));
        }
        let began = began.saturating_sub(MARGIN).max(meta.horizon);
        let record = RunRecord { lease: 0, began, ceiling: meta.moved_until, roster: (&state.roster).into() };
        rest.push(Operation::put(self.of_run("runs", MOVED), encode(&record)));
        send(rest)?;
        meta.is_moving = false;
        send(vec![Operation::put(self.meta(), encode(&meta))]).map(|()| Some(count))
    }

    /// Returns the revision of `meta`. Every later write is on condition of that, so none lands after the move.
    async fn begin_move(&self, meta: &Meta, retire: impl FnOnce(bool) -> Result<()>) -> Result<Option<i64>> {
        let any = Operation::Get { span: Span::folder(self.key("")), limit: 1, keys_only: true };
        let (_, [earlier, any]) = self.read([Operation::get(Span::key(self.meta())), any]).await?;
        match (earlier.first().map(Meta::read).transpose()?.filter(|it| it.identity == meta.identity), any.first()) {
            (Some(earlier), _) if !earlier.is_moving => return retire(true).map(|()| None),
            (None, Some(other)) => return refuse(format!("the prefix is in use: etcd has {:?}", other.key)),
            (earlier, _) => retire(earlier.is_some())?,
        }
        let when = vec![Condition::Revision(self.meta(), earlier.first().map_or(0, |pair| pair.revision))];
        let then = vec![Operation::put(self.meta(), encode(meta))];
        let reply = self.etcd.txn(Txn { when, then, otherwise: Vec::new() }).await?;
        if reply.succeeded { Ok(Some(reply.revision)) } else { refuse("somebody else is using the prefix".to_owned()) }
    }

    fn put_entries(&self, entries: &[Entry]) -> Vec<Operation> {
        let name = |position: u64| format!("moved-{position:x}");
        let Some(last) = entries.last() else { return Vec::new() };
        let mut operations =
            self.put_outcomes(entries.iter().map(|it| (MOVED, it.id, it.ending)), &name(last.position));
        let keyed: Vec<_> = entries.iter().filter(|it| it.key.is_some()).collect();
        for chunk in keyed.chunks(KEYS_AT_ONCE) {
            let keys: Vec<_> =
                chunk.iter().filter_map(|it| Some((it.key.as_ref()?, it.id, it.ending.commit?.1))).collect();
            operations.extend(self.put_keys(&keys, &name(chunk[0].position)));
        }
        operations
    }

    async fn send(&self, revision: i64, operations: Vec<Operation>) -> Result<()> {
        for chunk in operations.chunks(OPERATIONS_MAX) {
            let when = vec![Condition::Revision(self.meta(), revision)];
            let txn = Txn { when, then: chunk.into(), otherwise: Vec::new() };
            for attempt in 1.. {
                match self.etcd.txn(txn.clone()).await {
                    Ok(reply) if reply.succeeded => break,
                    Ok(_) => return refuse("the log has changed in etcd; run this again to see why".to_owned()),
                    Err(error) if attempt == ATTEMPTS || error.sqlstate() != SqlState::UNREACHABLE => {
                        return Err(error);
                    }
                    Err(_) => tokio::time::sleep(Duration::from_millis(500)).await,
                }
            }
        }
        Ok(())
    }
}
