//! The records of the decision log, as Protocol Buffers.

use prost::{Message, Oneof};
use unanim_host::Timestamp;
use unanim_wal::Lsn;
use uuid::Uuid;

use super::Decision;
use crate::TransactionId;
use crate::protocol::Voter;

#[derive(Message)]
pub struct Record {
    #[prost(oneof = "Event", tags = "1, 2, 3")]
    pub event: Option<Event>,
}

#[derive(Oneof)]
pub enum Event {
    #[prost(message, tag = "1")]
    Decided(Decided),
    /// The id of a transaction whose branches have all acknowledged.
    #[prost(bytes, tag = "2")]
    Retired(Vec<u8>),
    #[prost(message, tag = "3")]
    Checkpoint(Checkpoint),
}

#[derive(Clone, Message)]
pub struct Decided {
    #[prost(bytes, tag = "1")]
    id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    timestamp: Timestamp,
    #[prost(message, repeated, tag = "3")]
    branches: Vec<Branch>,
}

#[derive(Clone, Message)]
struct Branch {
    #[prost(string, tag = "1")]
    resource: String,
    #[prost(bytes, tag = "2")]
    identity: Vec<u8>,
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
}

#[derive(Clone, Copy, Message)]
pub struct Mark {
    /// The position before the checkpoint's record.
    #[prost(uint64, tag = "1")]
    pub position: Lsn,
    /// The wall clock then.
    #[prost(uint64, tag = "2")]
    pub time: u64,
    /// How many decisions came before it.
    #[prost(uint64, tag = "3")]
    pub decisions: u64,
}

impl From<&Decision> for Decided {
    fn from(decision: &Decision) -> Self {
        let branch = |voter: &Voter| Branch { resource: voter.resource.to_string(), identity: voter.identity.clone() };
        let id = decision.id.0.as_bytes().to_vec();
        Self { id, timestamp: decision.timestamp, branches: decision.voters.iter().map(branch).collect() }
    }
}

impl TryFrom<Decided> for Decision {
    type Error = String;

    fn try_from(record: Decided) -> Result<Self, String> {
        let voter = |Branch { resource, identity }| match resource.parse() {
            Ok(resource) => Ok(Voter { resource, identity }),
            Err(_) => Err(format!("{resource:?} is no resource name")),
        };
        let voters = record.branches.into_iter().map(voter).collect::<Result<_, _>>()?;
        Ok(Self { id: transaction_id(&record.id)?, timestamp: record.timestamp, voters })
    }
}

pub fn transaction_id(bytes: &[u8]) -> Result<TransactionId, String> {
    Uuid::from_slice(bytes).map(TransactionId).map_err(|error| error.to_string())
}
