//! A hybrid logical clock: it follows the wall clock, never goes back, and stays ahead of every message received.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::Host;

/// Nanoseconds since the Unix epoch, pushed forward where order demands it.
pub type Timestamp = u64;

const DAY_NANOS: u64 = 24 * 3600 * 1_000_000_000;

pub struct HybridClock {
    host: Arc<dyn Host>,
    latest: AtomicU64,
    /// A clock that was pushed ahead runs at half speed until the wall clock catches up, at this time. If it stood
    /// still, it would not order the events that follow by when they happened.
    caught_up_at: AtomicU64,
}

impl HybridClock {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { host, latest: AtomicU64::new(0), caught_up_at: AtomicU64::new(0) }
    }

    /// A timestamp above all that this clock has given or seen.
    pub fn tick(&self) -> Timestamp {
        let wall_time = self.host.wall_time();
        self.latest.fetch_max(wall_time.max(wall_time.midpoint(self.caught_up_at.load(SeqCst))), SeqCst);
        self.latest.fetch_add(1, SeqCst) + 1
    }

    /// Moves the clock up to a timestamp from our own log.
    pub fn advance(&self, to: Timestamp) {
        if self.latest.fetch_max(to, SeqCst) < to {
            self.caught_up_at.fetch_max(to.saturating_add(to.saturating_sub(self.host.wall_time())), SeqCst);
        }
    }

    /// Moves the clock up to a timestamp from a server. Following one that is far beyond any skew would spoil the clock
    /// for good.
    pub fn observe(&self, timestamp: Timestamp) -> Result<(), TooFarAhead> {
        self.follow(timestamp, 365)
    }

    /// A client may lead by much less, so that what we take from it no other server refuses from us.
    pub fn observe_client(&self, timestamp: Timestamp) -> Result<(), TooFarAhead> {
        self.follow(timestamp, 1)
    }

    /// The lead is measured from the wall clock, or each message could add to the last.
    fn follow(&self, timestamp: Timestamp, days: u64) -> Result<(), TooFarAhead> {
        if timestamp <= self.latest.load(SeqCst) {
            return Ok(());
        }
        if timestamp > self.tick() && timestamp > self.host.wall_time().saturating_add(days * DAY_NANOS) {
            return Err(TooFarAhead { timestamp, days });
        }
        self.advance(timestamp);
        Ok(())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooFarAhead {
    timestamp: Timestamp,
    days: u64,
}

impl fmt::Display for TooFarAhead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "timestamp {} is more than {} hours ahead of this server's clock", self.timestamp, self.days * 24)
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
    fn once_pushed_ahead_it_runs_at_half_speed_until_the_wall_clock_catches_up() {
        let host = Arc::new(SetTime(AtomicU64::new(1_000)));
        let clock = HybridClock::new(host.clone());
        clock.advance(2_000);
        for (wall_time, expected) in [(1_400, 2_201), (3_000, 3_001), (4_000, 4_001)] {
            host.0.store(wall_time, SeqCst);
            assert_eq!(clock.tick(), expected);
        }
    }

    #[test]
    fn it_follows_a_peer_unless_the_peer_is_absurd() {
        let clock = HybridClock::new(Arc::new(SetTime(AtomicU64::new(1_000))));
        clock.observe(5_000).unwrap();
        clock.observe(u64::MAX).unwrap_err();
        clock.observe_client(2 * DAY_NANOS).unwrap_err();
        assert!((5_001..6_000).contains(&clock.tick()));
        clock.observe(300 * DAY_NANOS).unwrap();
        clock.observe(600 * DAY_NANOS).unwrap_err();
        clock.observe_client(300 * DAY_NANOS).unwrap();
    }
}
