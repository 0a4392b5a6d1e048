//! A bounded set of connections. One comes back only if it is handed back, so a dropped future closes its connection.

use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use unanim_proto::{Error, SqlState};

use super::{Connection, Dialect, Purpose};
use crate::Result;
use crate::status::answer_in_time;

/// How long a full pool may stand still before a transaction that has branches elsewhere gives up. It may be what the
/// holders are waiting for.
const STALL_WITH_BRANCHES: Duration = Duration::from_secs(1);

/// The same for a transaction that holds nothing yet.
const STALL_ALONE: Duration = Duration::from_secs(10);

pub struct Pool {
    dialect: Arc<dyn Dialect>,
    purpose: Purpose,
    slots: Arc<Semaphore>,
    /// A quarter of the slots are kept from transactions' first branches. Otherwise two pools could fill with those,
    /// each waiting for the other.
    first_slots: Arc<Semaphore>,
    /// How many slots have been given out so far.
    given: AtomicU64,
    idle: Mutex<Vec<Box<dyn Connection>>>,
    /// Notified when a connection turns out to be dead.
    pub broke: Notify,
    /// How often that has happened.
    pub breaks: AtomicU64,
}

pub struct Lease {
    connection: Box<dyn Connection>,
    _slots: Slots,
}

pub type Slots = Vec<OwnedSemaphorePermit>;

impl Pool {
    pub fn new(dialect: Arc<dyn Dialect>, purpose: Purpose, size: usize) -> Self {
        let [slots, first_slots] = [size, (size * 3 / 4).max(1)].map(|count| Arc::new(Semaphore::new(count)));
        let (given, idle, broke, breaks) = Default::default();
        Self { dialect, purpose, slots, first_slots, given, idle, broke, breaks }
    }

    /// Waits for a slot, for as long as the queue moves.
    pub async fn admit(&self, is_alone: bool) -> Result<Slots> {
        let mut slots = pin!(async {
            let first = if is_alone { Some(acquire(&self.first_slots).await) } else { None };
            first.into_iter().chain(self.queue().await).collect()
        });
        let stall = if is_alone { STALL_ALONE } else { STALL_WITH_BRANCHES };
        loop {
            let given = self.given.load(Relaxed);
            match timeout(stall, &mut slots).await {
                Ok(slots) => return Ok(slots),
                Err(_) if self.given.load(Relaxed) == given => {
                    let message = format!("no connection has come free in {stall:?}; see the URL's pool_size");
                    return Err(Error::new(SqlState::TOO_MANY_CONNECTIONS, message));
                }
                Err(_) => {}
            }
        }
    }

    /// Waits for a slot without limit.
    pub async fn queue(&self) -> Slots {
        let slot = acquire(&self.slots).await;
        self.given.fetch_add(1, Relaxed);
        vec![slot]
    }

    /// Takes a connection, and makes a first call on it. That must be quick, and safe to repeat: an idle connection
    /// may have died unnoticed, and then a new one is tried.
    pub async fn lease<'a, T>(
        &self,
        slots: Slots,
        first: impl for<'c> Fn(&'c mut (dyn Connection + 'a)) -> BoxFuture<'c, Result<T>>,
    ) -> Result<(Lease, Result<T>)> {
        let mut reused = self.idle.lock().pop();
        loop {
            let is_reused = reused.is_some();
            let mut connection = match reused.take() {
                Some(connection) => connection,
                None => answer_in_time(self.dialect.connect(self.purpose)).await?,
            };
            match answer_in_time(first(&mut *connection)).await {
                Err(error) if error.sqlstate() == SqlState::UNREACHABLE => {
                    self.close_idle();
                    if !is_reused {
                        return Err(error);
                    }
                    self.breaks.fetch_add(1, Relaxed);
                    self.broke.notify_one();
                }
                result => return Ok((Lease { connection, _slots: slots }, result)),
            }
        }
    }

    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }

    pub fn hand_back(&self, lease: Lease) {
        self.idle.lock().push(lease.connection);
    }
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("it is never closed")
}

impl Deref for Lease {
    type Target = dyn Connection;

    fn deref(&self) -> &Self::Target {
        &*self.connection
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.connection
    }
}
