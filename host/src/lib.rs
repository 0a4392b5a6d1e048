//! Time and randomness, behind one trait so that a seeded simulation can run the real servers.
//!
//! Timeouts use Tokio's timers, which a simulation pauses and advances itself. This crate is internal to unanim.

mod ceiling;
mod clock;

use std::time::{SystemTime, UNIX_EPOCH};

pub use ceiling::{Ceiling, Reservation};
pub use clock::{HybridClock, Timestamp, TooFarAhead};

/// What a server asks of the machine, apart from its disk and its network.
pub trait Host: Send + Sync + 'static {
    /// Nanoseconds since the Unix epoch. It may jump either way.
    fn wall_time(&self) -> u64;

    /// Bits that nobody can guess.
    fn random(&self) -> u128;
}

/// The real machine.
#[derive(Debug, Clone, Copy)]
pub struct OsHost;

impl Host for OsHost {
    fn wall_time(&self) -> u64 {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX)
    }

    fn random(&self) -> u128 {
        rand::random()
    }
}
