//! Where decisions and outcomes are kept.

pub mod etcd;
mod index;
mod inspect;
mod local;
mod record;
mod state;

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use unanim_host::Timestamp;
use unanim_proto::Error;
use unanim_wal::{Landmark, Wal};

pub use self::etcd::{Membership, SharedLog};
pub use self::index::{Entry, OutcomeIndex, SledIndex};
pub use self::inspect::{decided_in, describe};
pub use self::local::LocalLog;
pub use self::state::Retention;
use crate::protocol::{Protocol, Voter};
use crate::{Lineage, ResourceName, Result, TransactionId};

/// The decision to commit a transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Decision {
    pub id: TransactionId,
    pub timestamp: Timestamp,
    /// The branches that have to hear of it.
    pub voters: Vec<Voter>,
    pub idempotency_key: Option<String>,
}

/// How a transaction ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ending {
    /// `None` if it rolled back.
    pub commit: Option<(Protocol, Timestamp)>,
    /// Whether a branch was forced to end the other way.
    pub mixed: bool,
}

impl Ending {
    /// What two records of one transaction come to.
    fn joined(self, other: Self) -> Self {
        Self { commit: self.commit.or(other.commit), mixed: self.mixed || other.mixed }
    }
}

/// What a log has on a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recorded {
    Ended(Ending),
    /// It has no record, and never had one.
    Nothing,
    /// It is too old to say.
    Expired,
    /// It has no record, but another coordinator can still make one.
    Open,
}

/// What a log is kept in, for all that only one kind has.
pub enum Medium<'a> {
    Local(&'a Wal),
    Shared(&'a SharedLog),
}

/// A mixed outcome that nobody has cleared.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mixed {
    /// The commit timestamp, if the decision was to commit.
    pub decision: Option<Timestamp>,
    /// Where branches ended the other way.
    pub resources: BTreeSet<ResourceName>,
}

/// The databases that may hold a commit in one phase.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster {
    /// The identity of each.
    pub members: BTreeMap<ResourceName, Vec<u8>>,
    /// When a member was last removed or replaced. An older transaction may have committed on that one.
    pub since: Timestamp,
}

/// The database that a resource is known to be, and how far it is known to have got.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Standing {
    pub identity: Vec<u8>,
    pub landmark: Landmark,
    /// The incarnation of the log when it last gave the resource a stamp.
    pub incarnation: u64,
}

/// What a decision log held when it was opened. All of it is durable.
#[derive(Debug)]
pub struct Replayed {
    /// The decisions that were not retired.
    pub pending: Vec<Decision>,
    /// At or above every timestamp in the log, and every one that it has covered.
    pub clock: Timestamp,
    pub roster: Roster,
}

/// No answer rests on what a crash could still take back.
#[async_trait]
pub trait DecisionLog: Send + Sync + 'static {
    fn lineage(&self) -> Lineage;

    /// Makes a decision durable, in one write with its idempotency key. If another transaction has that key, it writes
    /// nothing and returns that one. After an error it may or may not be durable.
    async fn decide(&self, decision: Decision) -> Result<Option<TransactionId>>;

    /// Notes that every branch has acknowledged. If the note is lost, they are merely told again.
    fn retire(&self, id: TransactionId);

    /// Notes an ending that needed no decision. It is logged later, and if it is lost the resources are asked.
    fn note(&self, id: TransactionId, commit: Option<(Protocol, Timestamp)>);

    async fn look_up(&self, id: TransactionId) -> Result<Recorded>;

    /// [`Self::look_up`] for many, whose receipts are to go. It makes every earlier [`Self::retire`] and [`Self::note`]
    /// durable, and gives [`Recorded::Open`] where another coordinator may still need the receipt.
    async fn look_up_all(&self, ids: Vec<TransactionId>) -> Result<Vec<Recorded>>;

    /// The transaction that committed with an idempotency key.
    async fn look_up_key(&self, key: &str) -> Result<Option<TransactionId>>;

    /// Completes once the clock is sure to restart above `timestamp`. That seldom takes a write.
    async fn cover(&self, timestamp: Timestamp) -> Result<()>;

    async fn save_roster(&self, roster: &Roster) -> Result<()>;

    /// Records durably that a branch ended against the decision, which is a commit timestamp or none.
    async fn add_mixed(&self, id: TransactionId, decision: Option<Timestamp>, resource: &ResourceName) -> Result<()>;

    fn mixed(&self) -> BTreeMap<TransactionId, Mixed>;

    /// Takes a transaction off that list, durably. Its outcome stays mixed.
    async fn clear_mixed(&self, id: TransactionId) -> Result<()>;

    fn standing(&self, resource: &ResourceName) -> Option<Standing>;

    async fn save_standing(&self, resource: &ResourceName, standing: &Standing) -> Result<()>;

    /// Starts a new incarnation, which presumes nothing of the transactions before it.
    async fn mark_restored(&self, incarnation: u64) -> Result<()>;

    /// Whether it has been restored, and no operator has accepted that yet.
    fn is_restored(&self) -> bool;

    async fn accept_restore(&self) -> Result<()>;

    fn medium(&self) -> Medium<'_>;

    /// Completes if the log can take no more decisions.
    async fn failed(&self) -> Error;

    async fn close(&self) -> Result<()>;
}
