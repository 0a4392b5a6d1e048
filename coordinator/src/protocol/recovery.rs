//! What to do with a prepared branch that a scan has found.

use unanim_host::Timestamp;

/// What is known about the branch. The questions must be asked in this order: only once a transaction has no owner is
/// it certain that no decision is still to come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// It does not carry this decision log's identity.
    Foreign,
    /// Its transaction is still being driven, here or by another coordinator.
    Owned,
    /// It has no owner, or one that has decided and is stuck. This is its durable commit timestamp, if the log has one.
    Orphan(Option<Timestamp>),
    /// It has no owner and no record, but the log has been restored since and may have lost one.
    BeforeRestore,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resolution {
    Leave,
    Commit(Timestamp),
    RollBack,
}

pub fn resolve(finding: Finding) -> Resolution {
    match finding {
        Finding::Foreign | Finding::Owned | Finding::BeforeRestore => Resolution::Leave,
        // The decision was retired, so the scan is stale, or the participant has gone back to an older state.
        Finding::Orphan(Some(timestamp)) => Resolution::Commit(timestamp),
        // Presumed abort.
        Finding::Orphan(None) => Resolution::RollBack,
    }
}
