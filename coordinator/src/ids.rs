//! The names of resources and transactions, and the XIDs made of them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use unanim_host::Host;
use unanim_proto::{Error, SqlState, Xid};
use uuid::Uuid;

/// Short and plain enough to be the branch qualifier of an XID.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ResourceName(Arc<str>);

impl FromStr for ResourceName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if !is_plain || !(1..=64).contains(&name.len()) {
            let message = format!("{name:?} cannot name a resource: use 1 to 64 letters, digits, `_` and `-`");
            return Err(Error::new(SqlState::INVALID_ARGUMENT, message));
        }
        Ok(Self(name.into()))
    }
}

impl std::ops::Deref for ResourceName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl std::borrow::Borrow<str> for ResourceName {
    fn borrow(&self) -> &str {
        self
    }
}

impl fmt::Display for ResourceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A version 7 UUID, so ids sort roughly by age.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransactionId(pub(crate) Uuid);

impl TransactionId {
    pub fn new(host: &dyn Host) -> Self {
        let [random @ .., _, _, _, _, _, _] = host.random().to_le_bytes();
        Self(uuid::Builder::from_unix_timestamp_millis(host.wall_time() / 1_000_000, &random).into_uuid())
    }

    /// The gtrid is the decision log's identity and then the id, both in hexadecimal. The bqual is the resource.
    pub(crate) fn branch(self, log: u128, resource: &ResourceName) -> Xid {
        let mut gtrid = [0; 64];
        for (half, id) in gtrid.chunks_mut(32).zip([Uuid::from_u128(log), self.0]) {
            id.simple().encode_lower(half);
        }
        Xid::new(Xid::COORDINATOR_FORMAT, gtrid, resource.as_bytes()).expect("both parts have at most 64 bytes")
    }

    /// The transaction of a branch, if the branch belongs to this decision log.
    pub(crate) fn of_branch(log: u128, xid: &Xid) -> Option<Self> {
        let id = xid.gtrid().strip_prefix(format!("{log:032x}").as_bytes())?;
        Uuid::try_parse_ascii(id).ok().filter(|_| xid.format_id() == Xid::COORDINATOR_FORMAT).map(Self)
    }
}

impl FromStr for TransactionId {
    type Err = Error;

    fn from_str(id: &str) -> Result<Self, Error> {
        let invalid = |_| Error::new(SqlState::INVALID_ARGUMENT, format!("{id:?} is not a transaction id"));
        Uuid::try_parse(id).map(Self).map_err(invalid)
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
