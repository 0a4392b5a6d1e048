use std::fmt;

use crate::{Error, SqlState, v1};

const PART_BYTES_MAX: usize = 64;

/// The X/Open XA identifier of a branch, known to be well formed.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Xid {
    format_id: i32,
    gtrid: Vec<u8>,
    bqual: Vec<u8>,
}

impl Xid {
    /// The format id of the branches that a unanim coordinator makes: "unan" in ASCII.
    pub const COORDINATOR_FORMAT: i32 = i32::from_be_bytes(*b"unan");

    pub fn new(format_id: i32, gtrid: impl Into<Vec<u8>>, bqual: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let (gtrid, bqual) = (gtrid.into(), bqual.into());
        let problem = if format_id < 0 {
            format!("the format id {format_id} is negative")
        } else if !(1..=PART_BYTES_MAX).contains(&gtrid.len()) {
            format!("gtrid has {} bytes, and must have 1 to {PART_BYTES_MAX}", gtrid.len())
        } else if bqual.len() > PART_BYTES_MAX {
            format!("bqual has {} bytes, and may have at most {PART_BYTES_MAX}", bqual.len())
        } else {
            return Ok(Self { format_id, gtrid, bqual });
        };
        Err(Error::new(SqlState::XA_INVALID, format!("malformed XID: {problem}")))
    }

    /// Checks the XID field of a message.
    pub fn from_message(xid: Option<v1::Xid>) -> Result<Self, Error> {
        let xid = xid.ok_or_else(|| Error::new(SqlState::XA_INVALID, "the call has no XID"))?;
        Self::new(xid.format_id, xid.gtrid, xid.bqual)
    }

    pub fn format_id(&self) -> i32 {
        self.format_id
    }

    pub fn gtrid(&self) -> &[u8] {
        &self.gtrid
    }

    pub fn bqual(&self) -> &[u8] {
        &self.bqual
    }

    /// Whether both are branches of one global transaction.
    pub fn is_sibling_of(&self, other: &Self) -> bool {
        (self.format_id, &self.gtrid) == (other.format_id, &other.gtrid)
    }
}

/// As an XA statement spells it.
impl fmt::Display for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in [&self.gtrid, &self.bqual] {
            if part.iter().all(|&byte| (b' '..=b'~').contains(&byte) && !b"'\\".contains(&byte)) {
                write!(f, "'{}',", String::from_utf8_lossy(part))?;
            } else {
                write!(f, "X'{}',", hex::encode(part))?;
            }
        }
        self.format_id.fmt(f)
    }
}

impl From<Xid> for v1::Xid {
    fn from(xid: Xid) -> Self {
        Self { format_id: xid.format_id, gtrid: xid.gtrid, bqual: xid.bqual }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_has_its_bounds() {
        assert!(Xid::new(0, [1; 64], [1; 64]).is_ok());
        for bad in [Xid::new(-1, "a", ""), Xid::new(1, "", ""), Xid::new(1, [1; 65], ""), Xid::new(1, "a", [1; 65])] {
            assert_eq!(bad.unwrap_err().sqlstate(), "XAE05");
        }
    }

    #[test]
    fn awkward_bytes_are_shown_in_hexadecimal() {
        assert_eq!(Xid::new(7, "order", "it's\n").unwrap().to_string(), "'order',X'697427730a',7");
    }
}
