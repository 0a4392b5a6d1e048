//! Where commit decisions are kept.

mod index;
mod local;
mod record;

use async_trait::async_trait;
use unanim_host::Timestamp;
use unanim_proto::Error;

pub use self::index::{Commit, OutcomeIndex, SledIndex};
pub use self::local::{LocalLog, Retention};
use crate::protocol::Voter;
use crate::{Result, TransactionId};

/// The decision to commit a transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Decision {
    pub id: TransactionId,
    pub timestamp: Timestamp,
    /// The branches that have to hear of it.
    pub voters: Vec<Voter>,
}

/// What a decision log held when it was opened. All of it is durable.
#[derive(Debug)]
pub struct Replayed {
    /// The decisions that were not retired.
    pub pending: Vec<Decision>,
    /// At or above the timestamp of every decision.
    pub clock: Timestamp,
}

#[async_trait]
pub trait DecisionLog: Send + Sync + 'static {
    /// A random number, drawn when the log was made. Only branches that carry it are this log's to resolve.
    fn identity(&self) -> u128;

    /// Makes a decision durable. After an error it may or may not be.
    async fn decide(&self, decision: Decision) -> Result<()>;

    /// Notes that every branch has acknowledged. If the note is lost, they are merely told again.
    fn retire(&self, id: TransactionId);

    /// The timestamp of a durable decision, retired or not, for as long as outcomes are kept.
    async fn committed_at(&self, id: TransactionId) -> Result<Option<Timestamp>>;

    /// Completes if the log can take no more decisions.
    async fn failed(&self) -> Error;

    async fn close(&self) -> Result<()>;
}
