//! A bound on a server's clock that it logs ahead of time, and restarts above.
//!
//! Reads log nothing, yet what comes after a restart must get later timestamps than they had. So a server answers only
//! for timestamps below a durable ceiling. It raises that early while it is busy, and not at all while it is idle.

use crate::Timestamp;

/// How far ahead a new ceiling is, and so how far a restart can push the clock.
const LEAD_NANOS: u64 = 4_000_000_000;

/// A ceiling, which holds once the log is durable up to `position`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reservation {
    pub ceiling: Timestamp,
    pub position: u64,
}

#[derive(Debug, Default)]
pub struct Ceiling {
    previous: Reservation,
    latest: Reservation,
}

impl Ceiling {
    /// The highest that this run has logged.
    pub fn latest(&self) -> Timestamp {
        self.latest.ceiling
    }

    /// A reservation at least a second above `timestamp`. `log` appends a new ceiling and returns its position.
    pub fn reserve(&mut self, timestamp: Timestamp, log: impl FnOnce(Timestamp) -> u64) -> Reservation {
        if self.latest.ceiling < timestamp.saturating_add(LEAD_NANOS / 2) {
            let ceiling = timestamp.saturating_add(LEAD_NANOS);
            self.previous = std::mem::replace(&mut self.latest, Reservation { ceiling, position: log(ceiling) });
        }
        // The previous one is durable by now, so nobody waits for the new one while that will do.
        if self.previous.ceiling >= timestamp.saturating_add(LEAD_NANOS / 4) { self.previous } else { self.latest }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_server_logs_a_ceiling_before_it_needs_it() {
        const SECOND: u64 = 1_000_000_000;
        let (mut ceiling, mut logged) = (Ceiling::default(), 0);
        let mut reserve = |tenths: u64| {
            let Reservation { ceiling, position } = ceiling.reserve(tenths * SECOND / 10, |_| {
                logged += 1;
                logged
            });
            (ceiling * 10 / SECOND, position, logged)
        };
        assert_eq!(
            [0, 20, 25, 31, 500].map(&mut reserve),
            [(40, 1, 1), (40, 1, 1), (40, 1, 2), (65, 2, 2), (540, 3, 3)]
        );
    }
}
