use std::io;
use std::time::Duration;

use crate::{DeadlockPolicy, Edge, Lock, OwnerId, TableId};

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The transaction is rolled back. `waits` is the cycle, or the one wait that the policy forbids.
    #[error("lost a deadlock")]
    Deadlock { policy: DeadlockPolicy, waits: Vec<Edge> },

    /// The transaction is rolled back.
    #[error("rolled back as the youngest in a deadlock cycle across resources: {0}")]
    GlobalDeadlock(String),

    /// The transaction is rolled back.
    #[error("a row was changed after the transaction took its snapshot")]
    WriteConflict(TableId),

    /// The transaction is rolled back.
    #[error(
        "the snapshot is too old: versions that it needs have been collected or lost in a restart, or the table was rebuilt"
    )]
    SnapshotTooOld(TableId),

    /// Nothing has changed, and the transaction may go on.
    #[error("a lock is not available")]
    LockNotAvailable { lock: Lock, blockers: Vec<OwnerId>, waited: Duration },

    #[error("the transaction is read-only")]
    ReadOnly,

    #[error("uncommitted changes need more than the {limit} bytes of memory set aside for them")]
    OutOfMemory { limit: usize },

    #[error("{limit} transactions are open already")]
    TooManyTransactions { limit: usize },

    /// The transaction is rolled back.
    #[error("the transaction was ended while a statement of it was still being undone or stored")]
    Interrupted,

    #[error(transparent)]
    Log(#[from] unanim_wal::Error),

    #[error("cannot use {path}: {cause}")]
    Store { path: String, cause: String, kind: Option<io::ErrorKind> },

    /// The disk failed after the record was written, so recovery may or may not find it.
    #[error("the outcome is unknown: {0}")]
    Unknown(Box<Error>),
}

impl Error {
    pub fn is_disk_full(&self) -> bool {
        let kind = match self {
            Self::Log(unanim_wal::Error::Io { cause, .. }) => Some(cause.kind()),
            Self::Store { kind, .. } => *kind,
            _ => None,
        };
        matches!(kind, Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge))
    }

    pub(crate) fn unknown(cause: impl Into<Self>) -> Self {
        Self::Unknown(Box::new(cause.into()))
    }
}
