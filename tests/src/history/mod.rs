//! The list-append workload, and a checker for what its clients saw.
//!
//! Each key holds a list. A transaction appends elements that nobody else uses, and reads whole lists. So the final
//! lists show who committed and in which order, and each read shows where in that order it happened. The method is that
//! of Elle (Kingsbury and Alvaro, 2020).

mod check;
mod graph;
#[cfg(test)]
mod tests;
mod trial;
mod workload;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use unanim_client::Outcome;

pub use self::trial::Trial;
pub use self::workload::{Mix, Workload};

/// How long anything may stay in doubt once every server listens and can be reached.
pub const IN_DOUBT_FOR: Duration = Duration::from_secs(5);

pub type Key = i64;
pub type Element = i64;
pub type Lists = BTreeMap<Key, Vec<Element>>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Op {
    Append(Key, Element),
    Read(Key, Vec<Element>),
}

/// When a transaction's operations may appear to happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    /// All at its commit.
    Serializable,
    /// All at one instant, up to its commit.
    Snapshot,
    /// One after the other, up to its commit.
    PerStatement,
}

/// One transaction, as its client saw it. An append is noted before it is sent, so a client may die at any time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    pub id: Option<String>,
    /// It must see the earlier commits of the same one. With one coordinator, all clients count as one.
    pub client: u64,
    pub level: Level,
    pub ops: Vec<Op>,
    /// This and `acknowledged` count the events of all clients.
    pub began: u64,
    pub acknowledged: Option<u64>,
    /// Every outcome that anybody was given for it.
    pub told: Vec<Outcome>,
}

impl Record {
    /// Whether nobody has learned how it ended.
    pub fn is_open(&self) -> bool {
        !self.told.iter().any(|outcome| [Outcome::Committed, Outcome::RolledBack].contains(outcome))
    }

    pub fn appends(&self) -> impl Iterator<Item = (Key, Element)> {
        self.ops.iter().filter_map(|op| if let Op::Append(key, element) = op { Some((*key, *element)) } else { None })
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct History(pub Vec<Record>);

/// The promises are numbered as in `docs/testing.md`.
#[derive(Debug)]
pub struct Violation {
    pub promise: u8,
    pub evidence: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "promise {} is broken: {}", self.promise, self.evidence)
    }
}

/// Panics with a [`Violation`] unless the condition holds.
#[macro_export]
macro_rules! promise {
    ($promise:literal, $holds:expr, $($evidence:tt)+) => {
        assert!($holds, "{}", $crate::history::Violation { promise: $promise, evidence: format!($($evidence)+) })
    };
}
