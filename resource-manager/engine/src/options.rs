use std::time::Duration;

use unanim_host::Timestamp;

use crate::SessionId;

/// When changes may reach the store. One recovery algorithm serves all three.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Technique {
    /// Only after commit, so a transaction must fit in memory. Recovery redoes.
    Deferred,
    /// After each statement, and the store is forced at commit. Recovery undoes.
    Immediate,
    /// After commit, or earlier if the transaction outgrows memory. Recovery does both.
    #[default]
    Combined,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum DeadlockPolicy {
    /// Looks for a cycle when a wait begins, and rolls back its youngest transaction.
    #[default]
    Detect,
    /// An older transaction waits for a younger one. A younger one dies rather than wait.
    WaitDie,
    /// An older transaction rolls a younger one back. A younger one waits.
    WoundWait,
    /// Only the lock timeout ends a deadlock.
    Timeout,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub technique: Technique,
    pub deadlock: DeadlockPolicy,
    /// Shared out by the methods below.
    pub memory_bytes: usize,
    /// How long a replaced version is kept, memory permitting, when no open snapshot needs it.
    pub version_age: Duration,
    /// A checkpoint starts after this much log.
    pub checkpoint_bytes: usize,
    pub segment_bytes: u64,
    pub transactions_max: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            technique: Technique::default(),
            deadlock: DeadlockPolicy::default(),
            memory_bytes: 256 << 20,
            version_age: Duration::from_secs(60),
            checkpoint_bytes: 16 << 20,
            segment_bytes: 16 << 20,
            transactions_max: 10_000,
        }
    }
}

/// A transaction's changes go into one log record, and a record's length has 32 bits.
const TRANSACTION_BYTES_MAX: usize = 1 << 30;

impl Options {
    pub(crate) fn cache_bytes(&self) -> usize {
        self.memory_bytes / 4
    }

    /// For committed versions, checkpointed or not.
    pub(crate) fn committed_bytes(&self) -> usize {
        self.memory_bytes / 4
    }

    /// For the changes of all open transactions together.
    pub(crate) fn uncommitted_bytes(&self) -> usize {
        (self.memory_bytes / 2).min(TRANSACTION_BYTES_MAX)
    }

    /// One transaction's changes move to the store past this, unless the technique is deferred.
    pub(crate) fn spill_bytes(&self) -> usize {
        self.uncommitted_bytes() / 4
    }

    /// One transaction's row locks in one table must give way to a table lock past this.
    pub(crate) fn row_lock_bytes(&self) -> usize {
        (self.memory_bytes / 8).max(4 << 20)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Snapshot,
    #[default]
    Serializable,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct TransactionOptions {
    pub isolation: Isolation,
    pub read_only: bool,
    /// The session whose locks it does not wait for. By default it has one to itself.
    pub session: Option<SessionId>,
    /// When its first attempt began, if this is a retry. The younger loses a deadlock.
    pub began_at: Option<Timestamp>,
    /// The instant to read, if its level reads one snapshot. The clock must have seen it.
    pub snapshot: Option<Timestamp>,
    /// Admitted also past `transactions_max`, so that a node that is full of prepared branches can start and end them.
    pub housekeeping: bool,
}

impl Isolation {
    pub(crate) fn reads_one_snapshot(self, read_only: bool) -> bool {
        self == Self::Snapshot || (self == Self::Serializable && read_only)
    }
}

/// What to do about a lock that somebody else holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Waits this long for each lock. With zero, fails at once.
    For(Duration),
    /// Passes over locked rows, and waits this long for the table.
    SkipLocked(Duration),
}

impl Wait {
    pub fn limit(self) -> Duration {
        let (Self::For(limit) | Self::SkipLocked(limit)) = self;
        limit
    }

    pub(crate) fn skips(self) -> bool {
        matches!(self, Self::SkipLocked(_))
    }
}
