//! Picks the loser of a deadlock, under each policy.
//!
//! Wait-die and wound-wait let working transactions wait for each other in one direction of age only, so those form no
//! cycle. A session's own locks have no transaction to roll back, so a cycle through them is still left to detection.

use std::collections::{BTreeMap, VecDeque};

use unanim_host::Timestamp;

use super::{Holder, Lock, Locks, Standing};
use crate::{DeadlockPolicy, Error, OwnerId, SessionId};

/// One owner waiting for another.
#[derive(Debug, Clone)]
pub struct Edge {
    pub waiter: OwnerId,
    pub lock: Lock,
    pub blocker: OwnerId,
}

impl Locks {
    /// The next owner that has to give way, given the waits that began since this last returned `None`.
    pub fn next_victim(&mut self, policy: DeadlockPolicy) -> Option<(OwnerId, Error)> {
        // A session stays on the list until it is clear, since it may be part of several cycles.
        while let Some(&session) = self.unchecked.last() {
            if let Some((victim, waits)) = self.forbidden_wait(session, policy) {
                return Some((victim, Error::Deadlock { policy, waits }));
            }
            if let Some(waits) = self.cycle_through(session) {
                let yields = |owner| self.standing(owner) == Standing::Yielding;
                let victim = waits.iter().map(|edge| edge.waiter).max_by_key(|&it| (yields(it), self.youth(it)))?;
                // A cycle of one wait is an autonomous transaction behind its own caller.
                if policy != DeadlockPolicy::Timeout || yields(victim) || waits.len() == 1 {
                    return Some((victim, Error::Deadlock { policy: DeadlockPolicy::Detect, waits }));
                }
            }
            self.unchecked.pop();
        }
        None
    }

    fn standing(&self, owner: OwnerId) -> Standing {
        self.owners[&owner].standing
    }

    /// Larger is younger. The id breaks ties.
    fn youth(&self, owner: OwnerId) -> (Timestamp, OwnerId) {
        (self.owners[&owner].began_at, owner)
    }

    fn forbidden_wait(&self, session: SessionId, policy: DeadlockPolicy) -> Option<(OwnerId, Vec<Edge>)> {
        let blocker_must_be_younger = match policy {
            DeadlockPolicy::WaitDie => true,
            DeadlockPolicy::WoundWait => false,
            DeadlockPolicy::Detect | DeadlockPolicy::Timeout => return None,
        };
        let (me, lock, mut blockers) = self.wait_of(session)?;
        let working = |owner| self.standing(owner) == Standing::Working;
        let is_younger = |owner| self.youth(owner) > self.youth(me.owner);
        let blocker = blockers.find(|it| working(it.owner) && is_younger(it.owner) != blocker_must_be_younger)?.owner;
        let victim = if is_younger(blocker) { blocker } else { me.owner };
        working(me.owner).then(|| (victim, vec![Edge { waiter: me.owner, lock: lock.clone(), blocker }]))
    }

    fn wait_of(&self, session: SessionId) -> Option<(Holder, &Lock, impl Iterator<Item = Holder>)> {
        let (queue, position) = self.waiter(session)?;
        let waiter = &queue.waiters[position];
        Some((waiter.holder, &waiter.lock, queue.blockers(waiter.holder, &waiter.lock, position)))
    }

    /// Searches the wait-for graph breadth first, so it finds the shortest cycle and blames no bystander.
    fn cycle_through(&self, start: SessionId) -> Option<Vec<Edge>> {
        if !self.waiting.contains_key(&start) || !self.is_waited_for(start) {
            return None;
        }
        let mut reached_by = BTreeMap::new();
        let mut frontier = VecDeque::from([start]);
        while !reached_by.contains_key(&start) {
            let Some((waiter, lock, blockers)) = self.wait_of(frontier.pop_front()?) else { continue };
            // One that is finishing ends by itself, whatever its session has gone on to wait for.
            for blocker in blockers.filter(|it| self.standing(it.owner) != Standing::Finishing) {
                reached_by.entry(blocker.session).or_insert_with(|| {
                    frontier.push_back(blocker.session);
                    (waiter, lock, blocker)
                });
            }
        }
        let mut cycle = Vec::new();
        let mut session = start;
        while cycle.is_empty() || session != start {
            let (waiter, lock, blocker) = reached_by[&session];
            cycle.push(Edge { waiter: waiter.owner, lock: lock.clone(), blocker: blocker.owner });
            session = waiter.session;
        }
        cycle.reverse();
        Some(cycle)
    }

    /// Spares the search when a newcomer joins a long queue for a hot row. It may say yes needlessly.
    fn is_waited_for(&self, session: SessionId) -> bool {
        self.queues.values().any(|queue| {
            let behind_it = queue.waiters.iter().rev().skip(1).any(|waiter| waiter.holder.session == session);
            let mut holders = queue.waiters.iter().flat_map(|waiter| queue.conflicting_holders(&waiter.lock));
            behind_it || holders.any(|holder| holder.session == session)
        })
    }
}
