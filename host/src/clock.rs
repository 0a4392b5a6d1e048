//! A hybrid logical clock: it follows the wall clock, never goes back, and stays ahead of every message received.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::Host;

/// Nanoseconds since the Unix epoch, pushed forward where order demands it.
pub type Timestamp = u64;

/// Far beyond any skew. Following a timestamp further ahead would spoil the clock for good.
const LEAD_MAX_NANOS: u64 = 365 * 24 * 3600 * 1_000_000_000;

pub struct HybridClock {
    host: Arc<dyn Host>,
    latest: AtomicU64,
}

impl HybridClock {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, latest: AtomicU64::new(0) }
    }

    /// A timestamp above all that this clock has given or seen.
    pub fn tick(&self) -> Timestamp {
        self.advance(self.host.wall_time());
        self.latest.fetch_add(1, SeqCst) + 1
    }

    /// Moves the clock up to a timestamp from our own log.
    pub fn advance(&self, to: Timestamp) {
        self.latest.fetch_max(to, SeqCst);
    }

    /// Moves the clock up to a timestamp from a message.
    pub fn observe(&self, timestamp: Timestamp) -> Result<(), TooFarAhead> {
        if timestamp > self.tick().saturating_add(LEAD_MAX_NANOS) {
            return Err(TooFarAhead(timestamp));
        }
        self.advance(timestamp);
        Ok(())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooFarAhead(Timestamp);

impl fmt::Display for TooFarAhead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "timestamp {} is more than a year ahead of this server's clock", self.0)
    }
}

impl std::error::Error for TooFarAhead {}

#[cfg(test)]
mod tests {
    use super::*;

    struct SetTime(AtomicU64);

    impl Host for SetTime {
        fn wall_time(&self) -> u64 {
            self.0.load(SeqCst)
        }

        fn random(&self) -> u128 {
            unreachable!("a clock draws no random numbers")
        }
    }

    #[test]
    fn it_rises_when_the_wall_clock_falls() {
        let host = Arc::new(SetTime(AtomicU64::new(1_000)));
        let clock = HybridClock::new(host.clone());
        let before = clock.tick();
        host.0.store(10, SeqCst);
        assert!(clock.tick() > before);
    }

    #[test]
    fn it_follows_a_peer_unless_the_peer_is_absurd() {
        let clock = HybridClock::new(Arc::new(SetTime(AtomicU64::new(1_000))));
        clock.observe(5_000).unwrap();
        assert_eq!(clock.observe(u64::MAX), Err(TooFarAhead(u64::MAX)));
        assert!((5_001..6_000).contains(&clock.tick()));
    }
}
