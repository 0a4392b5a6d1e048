//! The names of resources and transactions, and the XIDs and tokens made of them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use unanim_host::Timestamp;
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

/// Which decision log gave an id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lineage {
    /// A random number, drawn when the log was made. Only branches that carry it are this log's to resolve.
    pub identity: u128,
    /// Drawn again when the log is restored from a backup, and so may lack decisions that it once had.
    pub incarnation: u64,
}

/// The number of a coordinator on a shared log, from its joining until its lease ends.
pub type Run = u32;

pub const RUNS: Run = 1 << 22;

/// A version 7 UUID. From the top: 48 bits of milliseconds, 20 of nanoseconds around the version and the variant, 22
/// for the [`Run`], which are random with a local log, and a checksum of those and the [`Lineage`].
///
/// The time is the coordinator's clock, so ids sort by age. The checksum tells a mistyped or foreign id from one of
/// ours that left no record. It keeps nothing secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransactionId(pub(crate) Uuid);

const NANOS_PER_MILLI: u64 = 1_000_000;

impl TransactionId {
    pub fn new(lineage: Lineage, time: Timestamp, run: u128) -> Self {
        let (millis, nanos) = (u128::from(time / NANOS_PER_MILLI), u128::from(time % NANOS_PER_MILLI));
        let time = (millis << 80) | ((nanos >> 8) << 64) | ((nanos & 0xFF) << 54);
        Self::sealed(lineage, time | (7 << 76) | (2 << 62) | ((run % u128::from(RUNS)) << 32))
    }

    fn sealed(lineage: Lineage, bits: u128) -> Self {
        let bits = bits & !u128::from(u32::MAX);
        let checked = [lineage.identity, lineage.incarnation.into(), bits].map(u128::to_be_bytes);
        Self(Uuid::from_u128(bits | u128::from(crc32fast::hash(checked.as_flattened()))))
    }

    pub(crate) fn is_from(self, lineage: Lineage) -> bool {
        self == Self::sealed(lineage, self.0.as_u128())
    }

    /// When it was given.
    pub fn time(self) -> Timestamp {
        let bits = self.0.as_u128();
        let nanos = (((bits >> 64) & 0xFFF) << 8) | ((bits >> 54) & 0xFF);
        ((bits >> 80) as u64).saturating_mul(NANOS_PER_MILLI).saturating_add(nanos as u64)
    }

    pub(crate) fn run(self) -> Run {
        (self.0.as_u128() >> 32) as Run % RUNS
    }

    /// What a node remembers a commit in one phase by.
    pub(crate) fn receipt(self) -> Vec<u8> {
        self.0.as_bytes().to_vec()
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
        Self::of_any_branch(xid).filter(|_| xid.gtrid().starts_with(format!("{log:032x}").as_bytes()))
    }

    /// The transaction of a branch that some unanim coordinator made.
    pub fn of_any_branch(xid: &Xid) -> Option<Self> {
        let id = xid.gtrid().get(32..).filter(|_| xid.format_id() == Xid::COORDINATOR_FORMAT)?;
        Uuid::try_parse_ascii(id).ok().map(Self)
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

/// The right to act in a transaction: its id, a dot, and 128 random bits.
#[derive(Clone, Copy)]
pub struct Token {
    pub id: TransactionId,
    pub secret: u128,
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(token: &str) -> Result<Self, Error> {
        let (id, secret) = token.split_once('.').unwrap_or_default();
        let parsed = id.parse().ok().zip(Uuid::try_parse(secret).ok());
        // It may be nearly right, so the message does not repeat it.
        let invalid = || Error::new(SqlState::INVALID_ARGUMENT, "that is not a transaction's token");
        parsed.map(|(id, secret)| Self { id, secret: secret.as_u128() }).ok_or_else(invalid)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:032x}", self.id, self.secret)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_tells_its_time_and_its_log() {
        let (lineage, time) = (Lineage { identity: 7, incarnation: 0 }, 1_800_000_000_123_999_999);
        let id = TransactionId::new(lineage, time, u128::MAX);
        assert_eq!((id.time(), id.0.get_version_num(), id.0.get_variant()), (time, 7, uuid::Variant::RFC4122));
        assert!(id < TransactionId::new(lineage, time + 1, 0));
        assert!(id.is_from(lineage));
        assert_eq!([id.run(), TransactionId::new(lineage, time, 5).run()], [RUNS - 1, 5]);
        assert!(!id.is_from(Lineage { incarnation: 1, ..lineage }) && !id.is_from(Lineage { identity: 8, ..lineage }));
        assert!((0..128).all(|bit| !TransactionId(Uuid::from_u128(id.0.as_u128() ^ (1 << bit))).is_from(lineage)));
    }
}
