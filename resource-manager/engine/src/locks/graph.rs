//! The wait-for graph, for a coordinator that joins it to those of other nodes.

use std::collections::BTreeSet;

use tokio::sync::watch;
use unanim_host::Timestamp;

use super::queue::Waiter;
use super::{Holder, Locks, Standing};
use crate::{OwnerId, SessionId};

/// A deadlock among the edges beyond this many is left to the lock timeout.
const EDGES_MAX: usize = 50_000;

#[derive(Debug, Clone, Copy)]
pub struct Party {
    pub owner: OwnerId,
    pub session: SessionId,
    pub began_at: Timestamp,
}

#[derive(Debug, Clone, Copy)]
pub struct WaitEdge {
    /// The number of the wait, which may have several edges.
    pub wait: u64,
    pub waiter: Party,
    pub blocker: Party,
}

impl Locks {
    pub fn changes(&self) -> watch::Receiver<u64> {
        self.changes.subscribe()
    }

    pub fn note_change(&self) {
        self.changes.send_modify(|count| *count += 1);
    }

    /// A long queue for one row would have an edge for each pair of waiters. But of those ahead that want the same
    /// lock, the last waits for all that the others do, and those that want our own lock wait for nobody that we don't.
    pub fn graph(&self) -> Vec<WaitEdge> {
        let party = |Holder { owner, session, .. }| Party { owner, session, began_at: self.owners[&owner].began_at };
        let mut edges = Vec::new();
        for queue in BTreeSet::from_iter(self.waiting.values()).into_iter().map(|object| &self.queues[object]) {
            let mut ahead: Vec<&Waiter> = Vec::new();
            for waiter in &queue.waiters {
                ahead.retain(|earlier| earlier.lock != waiter.lock);
                let queued = ahead.iter().filter(|it| it.lock.conflicts_with(&waiter.lock)).map(|it| it.holder);
                let mut seen = BTreeSet::new();
                for blocker in queue.conflicting_holders(&waiter.lock).chain(queued) {
                    // A branch that has voted may still wait on another node. Only a session's transaction cannot.
                    let is_finishing = self.owners[&blocker.owner].standing == Standing::Finishing;
                    let ends_by_itself = is_finishing && blocker.session != blocker.owner;
                    if !ends_by_itself && !waiter.holder.is_allied_with(blocker) && seen.insert(blocker.owner) {
                        edges.push(WaitEdge { wait: waiter.id, waiter: party(waiter.holder), blocker: party(blocker) });
                    }
                }
                if edges.len() >= EDGES_MAX {
                    return edges;
                }
                ahead.push(waiter);
            }
        }
        edges
    }

    pub fn owner_of_wait(&self, wait: u64) -> Option<OwnerId> {
        let queues = BTreeSet::from_iter(self.waiting.values()).into_iter().map(|object| &self.queues[object]);
        queues.flat_map(|queue| &queue.waiters).find(|waiter| waiter.id == wait).map(|waiter| waiter.holder.owner)
    }
}
