//! A disk, a clock and a network for running the real engine and servers in one thread, under a seed.

mod caller;
mod disk;
mod etcd;
mod net;
mod panics;
mod world;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_coordinator::{Ending, Entry, OutcomeIndex, TransactionId};
use unanim_host::Host;
use unanim_wal::Lsn;

pub use self::caller::{Caller, Front, Rows, Tx, numbers};
pub use self::disk::{Fault, SimDisk};
pub use self::etcd::EtcdModel;
pub use self::net::{Direct, Socket};
pub use self::panics::{first_panic, stop_after_a_panic};
pub use self::world::{COORDINATOR, NODES, World};

/// Follows Tokio's clock, which tests pause.
pub struct SimHost {
    started: Instant,
    offset_nanos: AtomicU64,
    rng: Mutex<Rng>,
}

impl SimHost {
    /// Each has a clock that is off by up to five seconds.
    pub fn new(rng: &mut Rng) -> Arc<Self> {
        Self::ahead_by(Duration::from_nanos(rng.u64(..5_000_000_000)), rng)
    }

    pub fn ahead_by(lead: Duration, rng: &mut Rng) -> Arc<Self> {
        let offset_nanos = (1_800_000_000_000_000_000 + lead.as_nanos() as u64).into();
        Arc::new(Self { started: Instant::now(), offset_nanos, rng: Mutex::new(rng.fork()) })
    }

    /// Sets the wall clock from one lead to another.
    pub fn jump(&self, from: Duration, to: Duration) {
        self.offset_nanos.fetch_add((to.as_nanos() as u64).wrapping_sub(from.as_nanos() as u64), Relaxed);
    }
}

impl Host for SimHost {
    fn wall_time(&self) -> u64 {
        self.offset_nanos.load(Relaxed) + self.started.elapsed().as_nanos() as u64
    }

    fn random(&self) -> u128 {
        self.rng.lock().u128(..)
    }
}

/// An index of outcomes that a test keeps across a restart, or throws away.
#[derive(Default)]
pub struct MemoryIndex {
    entries: Mutex<BTreeMap<TransactionId, Entry>>,
    keys: Mutex<BTreeMap<String, (TransactionId, Lsn)>>,
    progress: Mutex<Option<Lsn>>,
}

impl MemoryIndex {
    pub fn copy(&self) -> Self {
        let (entries, keys) = (self.entries.lock().clone().into(), self.keys.lock().clone().into());
        Self { entries, keys, progress: Mutex::new(*self.progress.lock()) }
    }
}

impl OutcomeIndex for MemoryIndex {
    fn progress(&self, _: u128) -> io::Result<Option<Lsn>> {
        Ok(*self.progress.lock())
    }

    fn add(&self, _: u128, entries: &[Entry], position: Lsn) -> io::Result<()> {
        self.entries.lock().extend(entries.iter().map(|entry| (entry.id, entry.clone())));
        self.keys.lock().extend(entries.iter().filter_map(|it| Some((it.key.clone()?, (it.id, it.position)))));
        *self.progress.lock() = Some(position);
        Ok(())
    }

    fn get(&self, id: TransactionId) -> io::Result<Option<Ending>> {
        Ok(self.entries.lock().get(&id).map(|entry| entry.ending))
    }

    fn get_by_key(&self, key: &str) -> io::Result<Option<TransactionId>> {
        Ok(self.keys.lock().get(key).map(|&(id, _)| id))
    }

    fn prune(&self, position: Lsn) -> io::Result<()> {
        self.entries.lock().retain(|_, entry| entry.position > position);
        self.keys.lock().retain(|_, (_, logged_at)| *logged_at > position);
        Ok(())
    }
}
