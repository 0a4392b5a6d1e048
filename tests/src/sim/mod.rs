//! A disk, a clock and a network for running the real engine and servers in one thread, under a seed.

mod disk;
mod net;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_coordinator::{Commit, OutcomeIndex, TransactionId};
use unanim_host::{Host, Timestamp};
use unanim_wal::Lsn;

pub use self::disk::{Fault, SimDisk};
pub use self::net::Socket;

/// Follows Tokio's clock, which tests pause.
pub struct SimHost {
    started: Instant,
    offset_nanos: u64,
    rng: Mutex<Rng>,
}

impl SimHost {
    /// Each has a clock that is off by up to five seconds.
    pub fn new(rng: &mut Rng) -> Arc<Self> {
        let offset_nanos = 1_800_000_000_000_000_000 + rng.u64(..5_000_000_000);
        Arc::new(Self { started: Instant::now(), offset_nanos, rng: Mutex::new(rng.fork()) })
    }
}

impl Host for SimHost {
    fn wall_time(&self) -> u64 {
        self.offset_nanos + self.started.elapsed().as_nanos() as u64
    }

    fn random(&self) -> u128 {
        self.rng.lock().u128(..)
    }
}

/// An index of outcomes that a test keeps across a restart, or throws away.
#[derive(Default)]
pub struct MemoryIndex {
    commits: Mutex<BTreeMap<TransactionId, (Timestamp, Lsn)>>,
    progress: Mutex<Option<Lsn>>,
}

impl OutcomeIndex for MemoryIndex {
    fn progress(&self, _: u128) -> io::Result<Option<Lsn>> {
        Ok(*self.progress.lock())
    }

    fn add(&self, _: u128, commits: &[Commit], position: Lsn) -> io::Result<()> {
        self.commits.lock().extend(commits.iter().map(|&(id, timestamp, position)| (id, (timestamp, position))));
        *self.progress.lock() = Some(position);
        Ok(())
    }

    fn get(&self, id: TransactionId) -> io::Result<Option<Timestamp>> {
        Ok(self.commits.lock().get(&id).map(|&(timestamp, _)| timestamp))
    }

    fn prune(&self, position: Lsn) -> io::Result<()> {
        self.commits.lock().retain(|_, (_, logged_at)| *logged_at > position);
        Ok(())
    }
}
