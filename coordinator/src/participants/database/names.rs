//! What a branch is called in a database. All of it is plain ASCII that we have made or checked, and so safe in SQL.

use unanim_proto::Xid;

use super::Found;
use crate::ids::Run;
use crate::{ResourceName, TransactionId};

/// The table of receipts has a `branch`, which is a [`Names::key`], and a `note`, which is one of these two.
pub const ONE_PHASE: &str = "one_phase";
pub const TWO_PHASE: &str = "two_phase";

/// The `branch` of the one row whose `note` is the table's identity.
pub const IDENTITY: &str = "identity";

pub struct Names {
    pub xid: Xid,
    /// What the statements that prepare and finish it call it, in SQL.
    pub handle: String,
    /// The key of its receipt.
    pub key: String,
    /// Marks its session, so that any coordinator can find that. Unlike a session's number, it is never used again.
    pub tag: String,
    /// The end of the tag, which all sessions of one run share.
    pub mark: String,
}

impl Names {
    pub fn new(xid: Xid, handle: String) -> Self {
        let key = key(&xid);
        let (log, transaction) = (key.get(..32).unwrap_or_default(), key.get(32..64).unwrap_or_default());
        let mark = mark(log, TransactionId::of_any_branch(&xid).map_or(0, TransactionId::run));
        // That is all of the 63 bytes that PostgreSQL keeps.
        let tag = format!("unanim:{transaction}:{:08x}:{mark}", crc32fast::hash(key.as_bytes()));
        Self { xid, handle, key, tag, mark }
    }
}

/// Takes the log's identity in hexadecimal.
pub fn mark(log: &str, run: Run) -> String {
    format!("{log:.8}{run:06x}")
}

pub fn key(xid: &Xid) -> String {
    format!("{}:{}", String::from_utf8_lossy(xid.gtrid()), String::from_utf8_lossy(xid.bqual()))
}

pub fn xid_of_key(key: &str) -> Option<Xid> {
    let (gtrid, resource) = key.split_once(':')?;
    let is_ours = gtrid.len() == 64 && hex::decode(gtrid).is_ok() && resource.parse::<ResourceName>().is_ok();
    Xid::new(Xid::COORDINATOR_FORMAT, gtrid, resource).ok().filter(|_| is_ours)
}

pub fn read_note(note: &str) -> Found {
    if note == ONE_PHASE { Found::OnePhase } else { Found::TwoPhase }
}

/// 32 hexadecimal digits that nobody can guess.
pub fn secret() -> String {
    let mut bytes = [0; 16];
    rand::fill(&mut bytes);
    hex::encode(bytes)
}
