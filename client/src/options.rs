use std::time::Duration;

use unanim_proto::v1;

/// How far a transaction is shielded from concurrent ones. A level holds across all nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Reads see uncommitted changes. The transaction cannot write.
    ReadUncommitted,
    /// Each statement reads a snapshot.
    ReadCommitted,
    /// Rows that were read stay as they are, but new ones may appear.
    RepeatableRead,
    /// Every node is read at one instant, without locks. Writing a row that has changed since then fails with 40001.
    Snapshot,
    /// As if transactions ran one at a time.
    Serializable,
}

/// Settings for one transaction.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct TransactionOptions {
    /// The level of every branch. By default each resource uses its own, which on a node is serializable.
    pub isolation: Option<Isolation>,
    /// Whether writes are refused. It then reads one snapshot, unless its level is read committed or uncommitted.
    pub read_only: bool,
    /// Whether it reads a snapshot that is taken as it begins, rather than with its first statement.
    pub consistent_snapshot: bool,
    /// How often [`Client::transact_with`](crate::Client::transact_with) or a batch is tried at most. By default 15.
    pub attempts: u32,
    /// How long to ask for the outcome of a commit whose answer was lost. By default 5 s. With several coordinators,
    /// any time but zero has 10 s added, for the takeover.
    pub outcome_wait: Duration,
    /// An array, so that the options can be copied.
    traceparent: Option<[u8; 55]>,
}

impl Default for TransactionOptions {
    fn default() -> Self {
        let outcome_wait = Duration::from_secs(5);
        Self {
            isolation: None,
            read_only: false,
            consistent_snapshot: false,
            attempts: 15,
            outcome_wait,
            traceparent: None,
        }
    }
}

impl TransactionOptions {
    /// Sets the level of every branch.
    pub fn isolation(self, level: Isolation) -> Self {
        Self { isolation: Some(level), ..self }
    }

    /// Sets whether writes are refused.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Sets whether the snapshot is taken as the transaction begins.
    pub fn consistent_snapshot(self, consistent_snapshot: bool) -> Self {
        Self { consistent_snapshot, ..self }
    }

    /// Sets how often it is tried at most. It is always tried once.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// Sets how long to ask for a lost outcome.
    pub fn outcome_wait(self, outcome_wait: Duration) -> Self {
        Self { outcome_wait, ..self }
    }

    /// Makes the transaction's spans part of your trace, given its W3C `traceparent`. A malformed one is ignored.
    pub fn traceparent(self, traceparent: &str) -> Self {
        Self { traceparent: traceparent.as_bytes().first_chunk().copied(), ..self }
    }

    pub(crate) fn request(self, clock: u64) -> v1::BeginRequest {
        let isolation = match self.isolation {
            None => v1::IsolationLevel::Unspecified,
            Some(Isolation::ReadUncommitted) => v1::IsolationLevel::ReadUncommitted,
            Some(Isolation::ReadCommitted) => v1::IsolationLevel::ReadCommitted,
            Some(Isolation::RepeatableRead) => v1::IsolationLevel::RepeatableRead,
            Some(Isolation::Snapshot) => v1::IsolationLevel::Snapshot,
            Some(Isolation::Serializable) => v1::IsolationLevel::Serializable,
        };
        let (read_only, snapshot_now) = (self.read_only, self.consistent_snapshot);
        let traceparent = self.traceparent.map(|it| String::from_utf8_lossy(&it).into()).unwrap_or_default();
        v1::BeginRequest {
            isolation: isolation.into(),
            read_only,
            snapshot_now,
            clock,
            traceparent,
            ..Default::default()
        }
    }
}
