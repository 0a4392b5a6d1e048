//! What every handle to the engine holds, and the waits that they have in common.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use unanim_host::{Host, HybridClock};
use unanim_wal::{Disk, Wal, offload};

use crate::locks::{Manner, Request};
use crate::state::State;
use crate::store::{Store, if_cached};
use crate::{Error, Keys, Lock, OwnerId, Wait};

/// A read of more rows than this is left to a blocking thread even if they are cached.
const QUICK_READ_ROWS: usize = 8;

pub struct Shared {
    pub state: Mutex<State>,
    pub wal: Wal,
    pub store: Arc<Store>,
    pub disk: Arc<dyn Disk>,
    pub host: Arc<dyn Host>,
    pub clock: HybridClock,
    pub store_failed: CancellationToken,
}

impl Shared {
    /// Fails if the log or the store has.
    pub fn check(&self, state: &State) -> Result<(), Error> {
        state.failure.clone().map_or(Ok(()), Err)?;
        Ok(self.wal.check()?)
    }

    pub fn fail(&self, error: Error) {
        tracing::error!(%error, "a checkpoint failed, and the engine takes no more changes");
        let mut state = self.state.lock();
        state.failure = Some(error);
        state.next_checkpoint.waiters.clear();
        state.open.values_mut().filter_map(|open| open.unsettled.as_mut()).for_each(Vec::clear);
        self.store_failed.cancel();
    }

    pub async fn failed(&self) -> Error {
        tokio::select! {
            biased;
            () = self.store_failed.cancelled() => self.state.lock().failure.clone().expect("it is set first"),
            error = self.wal.stopped() => error.into(),
        }
    }

    /// Reads about so many rows from a snapshot of the store. `read` may be given up, and run again elsewhere.
    pub async fn read<T: Send + 'static>(&self, rows: usize, read: impl Fn() -> T + Send + 'static) -> T {
        // Long runs of quick reads must not keep the thread to themselves.
        tokio::task::coop::consume_budget().await;
        match (rows <= QUICK_READ_ROWS).then(|| if_cached(&read)).flatten() {
            Some(result) => result,
            None => offload(&*self.disk, read).await,
        }
    }

    /// Waits for a checkpoint that starts after this call.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        let (sender, done) = oneshot::channel();
        {
            let mut state = self.state.lock();
            self.check(&state)?;
            state.next_checkpoint.waiters.push(sender);
            state.wake_checkpointer.notify_one();
        }
        if done.await.is_ok() { Ok(()) } else { Err(self.failed().await) }
    }

    /// Waits until the checkpointer has done what a transaction asked for.
    pub async fn settle(&self, id: OwnerId) -> Result<(), Error> {
        loop {
            let (sender, changed) = oneshot::channel();
            {
                let state = &mut *self.state.lock();
                let Some(waiters) = state.open.get_mut(&id).and_then(|open| open.unsettled.as_mut()) else {
                    return Ok(());
                };
                state.failure.clone().map_or(Ok(()), Err)?;
                waiters.push(sender);
            }
            let _ = changed.await;
        }
    }

    /// Asks for a lock. The caller lets go of `state` before it awaits the result.
    pub fn request(&self, state: &mut State, owner: OwnerId, lock: Lock, wait: Wait) -> Requested<'_> {
        let (manner, limit) = match (wait, &lock) {
            (Wait::SkipLocked(_), Lock::Keys(_, Keys::One(_), _)) => (Manner::TryAheadOfWaiters, Duration::ZERO),
            _ => (if wait.limit().is_zero() { Manner::Try } else { Manner::Wait }, wait.limit()),
        };
        let request = state.locks.request(owner, &lock, manner);
        state.break_deadlocks();
        let is_granted = matches!(request, Request::Granted);
        let since = matches!(request, Request::Queued(_)).then(|| {
            state.statistics.lock_waits += 1;
            state.statistics.lock_waiters += 1;
            Instant::now()
        });
        Requested((!is_granted).then(|| Box::new(Waiting { shared: self, owner, lock, limit, request, since })))
    }
}

/// Dropping it gives up the place in the queue, which takes the engine's mutex.
#[must_use]
pub struct Requested<'a>(Option<Box<Waiting<'a>>>);

struct Waiting<'a> {
    shared: &'a Shared,
    owner: OwnerId,
    lock: Lock,
    limit: Duration,
    request: Request,
    /// Set if it was queued.
    since: Option<Instant>,
}

impl Requested<'_> {
    pub async fn granted(self) -> Result<(), Error> {
        match self.0 {
            None => Ok(()),
            Some(mut waiting) => Box::pin(waiting.granted()).await,
        }
    }
}

impl Waiting<'_> {
    async fn granted(&mut self) -> Result<(), Error> {
        let blockers = match &mut self.request {
            Request::Granted => return Ok(()),
            Request::Busy(blockers) => std::mem::take(blockers),
            Request::Queued(receiver) => {
                let answer = match timeout(self.limit, &mut *receiver).await {
                    Ok(answer) => Ok(answer.ok()),
                    // Unless it is still in the queue, the answer came just in time.
                    Err(_) => match self.shared.state.lock().locks.stop_waiting(self.owner, None) {
                        Some(blockers) => Err(blockers),
                        None => Ok(receiver.try_recv().ok()),
                    },
                };
                self.request = Request::Granted;
                match answer {
                    Ok(answer) => return answer.expect("only its own future takes a waiter away unanswered"),
                    Err(blockers) => blockers,
                }
            }
        };
        Err(Error::LockNotAvailable { lock: self.lock.clone(), blockers, waited: self.limit })
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Some(since) = self.since else { return };
        let mut state = self.shared.state.lock();
        state.statistics.lock_waiters -= 1;
        state.statistics.lock_wait_time += since.elapsed();
        if let Request::Queued(_) = self.request {
            state.locks.stop_waiting(self.owner, None);
        }
    }
}
