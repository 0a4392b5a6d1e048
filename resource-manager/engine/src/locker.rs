//! Locks that belong to a session rather than to a transaction.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::locks::{Holder, Manner, Request, Standing};
use crate::shared::Shared;
use crate::{Error, Lock, OwnerId, SessionId, Wait};

/// Holds locks until it is dropped.
pub struct Locker {
    shared: Arc<Shared>,
    id: OwnerId,
}

impl Locker {
    pub(crate) fn new(shared: Arc<Shared>, session: SessionId) -> Self {
        let mut state = shared.state.lock();
        let id = state.new_id();
        state.locks.register(Holder::locker(id, session), shared.clock.tick(), Standing::Session);
        drop(state);
        Self { shared, id }
    }

    /// Takes all of `locks`, or none.
    ///
    /// It holds none during its first wait. After that it keeps what it gets, or busy tables could put it off for ever.
    /// If it closes a cycle it gives up all and starts again, so it costs nobody a deadlock.
    pub async fn lock_all(self, locks: &[Lock], limit: Duration) -> Result<Self, Error> {
        let began = Instant::now();
        let (mut lost, mut keeps) = (None, false);
        loop {
            let requested = {
                let mut state = self.shared.state.lock();
                let is_busy =
                    |lock: &&Lock| matches!(state.locks.request(self.id, lock, Manner::Try), Request::Busy(_));
                let Some(busy) = locks.iter().find(is_busy) else {
                    state.locks.set_standing(self.id, Standing::Session);
                    state.break_deadlocks();
                    break;
                };
                if !keeps {
                    state.locks.release(self.id);
                }
                state.locks.set_standing(self.id, Standing::Yielding);
                self.shared.request(&mut state, self.id, busy.clone(), Wait::For(limit.saturating_sub(began.elapsed())))
            };
            match requested.granted().await {
                Ok(()) => (lost, keeps) = (None, true),
                // The same cycle twice running goes through what the session holds, and yielding does not help.
                Err(Error::Deadlock { policy, waits }) => {
                    keeps = false;
                    self.shared.state.lock().locks.release(self.id);
                    // Those who were in the way get their turn first.
                    tokio::task::yield_now().await;
                    let cycle: Vec<_> = waits.iter().map(|edge| (edge.waiter, edge.blocker)).collect();
                    if lost.replace(cycle.clone()) == Some(cycle) {
                        return Err(Error::Deadlock { policy, waits });
                    }
                }
                Err(Error::LockNotAvailable { lock, blockers, .. }) => {
                    return Err(Error::LockNotAvailable { lock, blockers, waited: limit });
                }
                Err(error) => return Err(error),
            }
        }
        Ok(self)
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        self.shared.state.lock().locks.unregister(self.id);
    }
}
