//! Which opening of the log wrote which records.
//!
//! A restored copy grows past the records that it has lost, so a position alone cannot show the loss. But each opening
//! starts a run with a random id, and the copy's runs are others.

use crate::{Lsn, Role};

const RUNS_MAX: usize = 10_000;

/// A position, with the run that wrote the record before it. Every log has the default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Landmark {
    pub run: u64,
    pub position: Lsn,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub id: u64,
    pub start: Lsn,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct History {
    pub identity: u128,
    pub role: Role,
    /// Oldest first.
    pub runs: Vec<Run>,
}

impl History {
    /// Drops the runs that wrote nothing, so that a server that keeps failing does not push out the others.
    pub fn begin(&mut self, run: Run) {
        self.runs.retain(|earlier| earlier.start < run.start);
        self.runs.push(run);
        self.runs.drain(..self.runs.len().saturating_sub(RUNS_MAX));
    }

    /// Its run is zero if that is too long ago to say.
    pub fn landmark(&self, position: Lsn) -> Landmark {
        Landmark { run: self.runs.iter().rfind(|run| run.start < position).map_or(0, |run| run.id), position }
    }

    /// Whether nothing says that this log took another course before the landmark.
    pub fn leads_to(&self, landmark: Landmark) -> bool {
        let own = self.landmark(landmark.position).run;
        own == landmark.run || own == 0 || landmark.run == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_lacks_the_later_landmarks_however_far_it_grows() {
        let mut original = History { identity: 1, role: Role::Node, runs: vec![Run { id: 7, start: 0 }] };
        let mut copy = original.clone();
        original.begin(Run { id: 8, start: 20 });
        copy.begin(Run { id: 9, start: 10 });
        copy.begin(Run { id: 10, start: 10 });
        assert_eq!([10, 11, 21].map(|position| copy.leads_to(original.landmark(position))), [true, false, false]);
        assert_eq!(copy.runs.len(), 2);
        assert_eq!(History::decode(&copy.encode()), Ok(copy));
    }
}
