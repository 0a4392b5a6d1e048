//! The records of the decision log, as Protocol Buffers.

use prost::{Message, Oneof};
use unanim_host::Timestamp;
use unanim_wal::{Landmark, Lsn};
use uuid::Uuid;

use super::{Decision, Ending, Mixed, Roster, Standing};
use crate::protocol::{Protocol, Voter};
use crate::{ResourceName, TransactionId};

/// Errors say what is wrong with a record.
type Result<T> = std::result::Result<T, String>;

#[derive(Message)]
pub struct Record {
    #[prost(oneof = "Event", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12")]
    pub event: Option<Event>,
}

#[derive(Clone, Oneof)]
pub enum Event {
    #[prost(message, tag = "1")]
    Decided(Decided),
    /// The id of a transaction whose branches have all acknowledged.
    #[prost(bytes, tag = "2")]
    Retired(Vec<u8>),
    #[prost(message, tag = "3")]
    Checkpoint(Checkpoint),
    #[prost(message, tag = "4")]
    Ended(Ended),
    /// The clock starts above this after a restart.
    #[prost(uint64, tag = "5")]
    Ceiling(Timestamp),
    #[prost(message, tag = "6")]
    Roster(Members),
    #[prost(message, tag = "7")]
    Contradicted(Contradicted),
    /// The id of a mixed transaction that is no longer listed.
    #[prost(bytes, tag = "8")]
    Cleared(Vec<u8>),
    /// The log was restored, and this is its new incarnation.
    #[prost(uint64, tag = "9")]
    Incarnation(u64),
    #[prost(message, tag = "10")]
    RestoreAccepted(()),
    #[prost(message, tag = "11")]
    Seen(Seen),
    /// It gives each run a landmark of its own.
    #[prost(message, tag = "12")]
    Opened(()),
}

#[derive(Clone, Message)]
pub struct Decided {
    #[prost(bytes, tag = "1")]
    id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    timestamp: Timestamp,
    #[prost(message, repeated, tag = "3")]
    branches: Vec<Branch>,
    #[prost(string, optional, tag = "4")]
    idempotency_key: Option<String>,
}

#[derive(Clone, Message)]
struct Branch {
    #[prost(string, tag = "1")]
    resource: String,
    #[prost(bytes, tag = "2")]
    identity: Vec<u8>,
}

/// An [`Ending`], here and in the index.
#[derive(Clone, Message)]
pub struct Ended {
    #[prost(bytes, tag = "1")]
    pub id: Vec<u8>,
    /// 0 if it rolled back, and else in how many phases it committed, plus one.
    #[prost(uint32, tag = "2")]
    kind: u32,
    #[prost(fixed64, tag = "3")]
    timestamp: Timestamp,
    #[prost(bool, tag = "4")]
    mixed: bool,
}

#[derive(Clone, Message)]
pub struct Members {
    #[prost(message, repeated, tag = "1")]
    members: Vec<Branch>,
    #[prost(uint64, tag = "2")]
    since: Timestamp,
}

/// A [`Standing`].
#[derive(Clone, Message)]
pub struct Seen {
    #[prost(message, required, tag = "1")]
    resource: Branch,
    #[prost(fixed64, tag = "2")]
    run: u64,
    #[prost(uint64, tag = "3")]
    position: Lsn,
    #[prost(uint64, tag = "4")]
    incarnation: u64,
}

/// Branches that were forced against the decision.
#[derive(Clone, Message)]
pub struct Contradicted {
    #[prost(bytes, tag = "1")]
    id: Vec<u8>,
    #[prost(uint64, optional, tag = "2")]
    decision: Option<Timestamp>,
    #[prost(string, repeated, tag = "3")]
    resources: Vec<String>,
}

/// All that replay needs from before it.
#[derive(Clone, Message)]
pub struct Checkpoint {
    #[prost(message, repeated, tag = "1")]
    pub pending: Vec<Decided>,
    /// The checkpoints still retained, oldest first and ending with this one.
    #[prost(message, repeated, tag = "2")]
    pub marks: Vec<Mark>,
    #[prost(uint64, tag = "3")]
    pub clock: Timestamp,
    #[prost(message, required, tag = "4")]
    pub roster: Members,
    #[prost(message, repeated, tag = "5")]
    pub mixed: Vec<Contradicted>,
    #[prost(uint64, tag = "6")]
    pub incarnation: u64,
    #[prost(bool, tag = "7")]
    pub is_restored: bool,
    #[prost(message, repeated, tag = "8")]
    pub standings: Vec<Seen>,
}

#[derive(Clone, Copy, Message)]
pub struct Mark {
    /// The position before the checkpoint's record.
    #[prost(uint64, tag = "1")]
    pub position: Lsn,
    /// The wall clock then.
    #[prost(uint64, tag = "2")]
    pub time: u64,
    /// How many outcomes came before it.
    #[prost(uint64, tag = "3")]
    pub outcomes: u64,
    /// The time of the newest id among them.
    #[prost(uint64, tag = "4")]
    pub newest: Timestamp,
}

impl From<&Decision> for Decided {
    fn from(decision: &Decision) -> Self {
        let branch = |voter: &Voter| Branch { resource: voter.resource.to_string(), identity: voter.identity.clone() };
        let (id, branches) = (id_bytes(decision.id), decision.voters.iter().map(branch).collect());
        Self { id, timestamp: decision.timestamp, branches, idempotency_key: decision.idempotency_key.clone() }
    }
}

impl TryFrom<Decided> for Decision {
    type Error = String;

    fn try_from(Decided { id, timestamp, branches, idempotency_key }: Decided) -> Result<Self> {
        let voter = |Branch { resource, identity }| Ok(Voter { resource: resource_name(&resource)?, identity });
        let voters = branches.into_iter().map(voter).collect::<Result<_>>()?;
        Ok(Self { id: transaction_id(&id)?, timestamp, voters, idempotency_key })
    }
}

impl Ended {
    pub fn of(id: TransactionId, Ending { commit, mixed }: Ending) -> Self {
        let (kind, timestamp) = match commit {
            None => (0, 0),
            Some((Protocol::ReadOnly, timestamp)) => (1, timestamp),
            Some((Protocol::OnePhase, timestamp)) => (2, timestamp),
            Some((Protocol::TwoPhase, timestamp)) => (3, timestamp),
        };
        Self { id: id_bytes(id), kind, timestamp, mixed }
    }
}

impl TryFrom<&Ended> for Ending {
    type Error = String;

    fn try_from(record: &Ended) -> Result<Self> {
        let kinds = [None, Some(Protocol::ReadOnly), Some(Protocol::OnePhase), Some(Protocol::TwoPhase)];
        let protocol = kinds.get(record.kind as usize).ok_or("an outcome is of an unknown kind")?;
        Ok(Self { commit: protocol.map(|protocol| (protocol, record.timestamp)), mixed: record.mixed })
    }
}

impl From<&Roster> for Members {
    fn from(roster: &Roster) -> Self {
        let member = |(name, identity): (&ResourceName, &Vec<u8>)| Branch {
            resource: name.to_string(),
            identity: identity.clone(),
        };
        Self { members: roster.members.iter().map(member).collect(), since: roster.since }
    }
}

impl TryFrom<Members> for Roster {
    type Error = String;

    fn try_from(Members { members, since }: Members) -> Result<Self> {
        let member = |Branch { resource, identity }| Ok((resource_name(&resource)?, identity));
        Ok(Self { members: members.into_iter().map(member).collect::<Result<_>>()?, since })
    }
}

impl Seen {
    pub fn new(name: &ResourceName, standing: &Standing) -> Self {
        let resource = Branch { resource: name.to_string(), identity: standing.identity.clone() };
        let Landmark { run, position } = standing.landmark;
        Self { resource, run, position, incarnation: standing.incarnation }
    }

    pub fn read(self) -> Result<(ResourceName, Standing)> {
        let Self { resource: Branch { resource, identity }, run, position, incarnation } = self;
        Ok((resource_name(&resource)?, Standing { identity, landmark: Landmark { run, position }, incarnation }))
    }
}

impl Contradicted {
    pub fn new(id: TransactionId, mixed: &Mixed) -> Self {
        let resources = mixed.resources.iter().map(ResourceName::to_string).collect();
        Self { id: id_bytes(id), decision: mixed.decision, resources }
    }

    pub fn read(self) -> Result<(TransactionId, Mixed)> {
        let resources = self.resources.iter().map(|name| resource_name(name)).collect::<Result<_>>()?;
        Ok((transaction_id(&self.id)?, Mixed { decision: self.decision, resources }))
    }
}

fn resource_name(name: &str) -> Result<ResourceName> {
    name.parse().map_err(|_| format!("{name:?} is no resource name"))
}

pub fn id_bytes(id: TransactionId) -> Vec<u8> {
    id.0.as_bytes().to_vec()
}

pub fn transaction_id(bytes: &[u8]) -> Result<TransactionId> {
    Uuid::from_slice(bytes).map(TransactionId).map_err(|error| error.to_string())
}
