//! The bytes of the manifest, the history, the mark, a segment's header and a group. All numbers are little-endian.

use std::fmt;

use bytes::{Buf, BufMut};

use crate::Lsn;
use crate::history::{History, Run};

/// Covers everything in a data folder, the records' content too.
pub const VERSION: u32 = 1;

const MANIFEST_MAGIC: &[u8; 8] = b"unanimMF";
const HISTORY_MAGIC: &[u8; 8] = b"unanimHI";
const MARK_MAGIC: &[u8; 8] = b"unanimSY";
const SEGMENT_MAGIC: &[u8; 8] = b"unanimLG";

/// Magic, version, identity, two numbers and a checksum.
pub const SEGMENT_HEADER_BYTES: usize = 8 + 4 + 16 + 8 + 8 + 4;

/// Offset, length and two checksums.
pub const GROUP_HEADER_BYTES: usize = 8 + 8 + 4 + 4;

/// Whose records a log holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Node = 1,
    Coordinator = 2,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Node => "node",
            Self::Coordinator => "coordinator",
        })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum BadHeader {
    Newer(u32),
    Damaged,
}

/// Says which segments must exist, so that a lost one is noticed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Manifest {
    pub identity: u128,
    pub role: Role,
    pub first_segment: u64,
    pub last_segment: u64,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        frame(MANIFEST_MAGIC, |out| {
            out.put_u128_le(self.identity);
            out.put_u8(self.role as u8);
            out.put_u64_le(self.first_segment);
            out.put_u64_le(self.last_segment);
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadHeader> {
        let mut body = unframe(MANIFEST_MAGIC, bytes, 16 + 1 + 8 + 8)?;
        let identity = body.get_u128_le();
        let role = decode_role(body.get_u8())?;
        let (first_segment, last_segment) = (body.get_u64_le(), body.get_u64_le());
        if first_segment > last_segment {
            return Err(BadHeader::Damaged);
        }
        Ok(Self { identity, role, first_segment, last_segment })
    }
}

fn decode_role(byte: u8) -> Result<Role, BadHeader> {
    [Role::Node, Role::Coordinator].into_iter().find(|&role| role as u8 == byte).ok_or(BadHeader::Damaged)
}

impl History {
    pub fn encode(&self) -> Vec<u8> {
        frame(HISTORY_MAGIC, |out| {
            out.put_u128_le(self.identity);
            out.put_u8(self.role as u8);
            for run in &self.runs {
                out.put_u64_le(run.id);
                out.put_u64_le(run.start);
            }
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadHeader> {
        let runs = bytes.len().saturating_sub(8 + 4 + 16 + 1 + 4) / 16;
        let mut body = unframe(HISTORY_MAGIC, bytes, 16 + 1 + 16 * runs)?;
        let (identity, role) = (body.get_u128_le(), decode_role(body.get_u8())?);
        let runs = (0..runs).map(|_| Run { id: body.get_u64_le(), start: body.get_u64_le() }).collect();
        Ok(Self { identity, role, runs })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SegmentHeader {
    pub identity: u128,
    pub number: u64,
    pub start: Lsn,
}

impl SegmentHeader {
    pub fn encode(&self) -> Vec<u8> {
        frame(SEGMENT_MAGIC, |out| {
            out.put_u128_le(self.identity);
            out.put_u64_le(self.number);
            out.put_u64_le(self.start);
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadHeader> {
        let mut body = unframe(SEGMENT_MAGIC, bytes, 16 + 8 + 8)?;
        Ok(Self { identity: body.get_u128_le(), number: body.get_u64_le(), start: body.get_u64_le() })
    }

    /// Fills in the header of `group`, whose records follow [`GROUP_HEADER_BYTES`] of room for it.
    pub fn finish_group(&self, offset: u64, group: &mut [u8]) {
        let (header, records) = group.split_at_mut(GROUP_HEADER_BYTES);
        let (fields, checksum) = header.split_at_mut(GROUP_HEADER_BYTES - 4);
        let mut out = &mut *fields;
        out.put_u64_le(offset);
        out.put_u64_le(records.len() as u64);
        out.put_u32_le(crc32fast::hash(records));
        checksum.copy_from_slice(&self.salted_checksum(fields).to_le_bytes());
    }

    /// The records of the group at `offset`, if it is whole.
    pub fn group_at<'a>(&self, segment: &'a [u8], offset: usize) -> Option<&'a [u8]> {
        let (length, checksum) = self.group_header_at(segment, offset)?;
        let records = segment[offset + GROUP_HEADER_BYTES..].get(..usize::try_from(length).ok()?)?;
        (crc32fast::hash(records) == checksum).then_some(records)
    }

    /// Whether a group was begun after `offset`, which proves that the bytes at `offset` had been synced.
    pub fn is_sealed(&self, segment: &[u8], offset: usize) -> bool {
        (offset + 1..segment.len()).any(|later| self.group_header_at(segment, later).is_some())
    }

    fn group_header_at(&self, segment: &[u8], offset: usize) -> Option<(u64, u32)> {
        let header = segment.get(offset..)?.get(..GROUP_HEADER_BYTES)?;
        let (fields, mut checksum) = header.split_at(GROUP_HEADER_BYTES - 4);
        let mut rest = fields;
        let valid = rest.get_u64_le() == offset as u64 && checksum.get_u32_le() == self.salted_checksum(fields);
        valid.then(|| (rest.get_u64_le(), rest.get_u32_le()))
    }

    /// The salt keeps stale blocks of another segment, or users' data that looks like a header, from passing for one.
    fn salted_checksum(&self, fields: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.identity.to_le_bytes());
        hasher.update(&self.number.to_le_bytes());
        hasher.update(fields);
        hasher.finalize()
    }
}

/// Says that the log with this identity was synced up to `position`.
pub fn encode_mark(identity: u128, position: Lsn) -> Vec<u8> {
    frame(MARK_MAGIC, |out| {
        out.put_u128_le(identity);
        out.put_u64_le(position);
    })
}

/// `None` if it is torn or of another log, and so proves nothing.
pub fn decode_mark(identity: u128, bytes: &[u8]) -> Option<Lsn> {
    let mut body = unframe(MARK_MAGIC, bytes, 16 + 8).ok()?;
    (body.get_u128_le() == identity).then(|| body.get_u64_le())
}

/// A group with no records yet.
pub fn empty_group() -> Vec<u8> {
    vec![0; GROUP_HEADER_BYTES]
}

pub fn push_record(group: &mut Vec<u8>, record: &[u8]) {
    group.put_u32_le(u32::try_from(record.len()).expect("callers keep a record under 4 GiB"));
    group.put_slice(record);
}

/// Takes the first record off a group's records. `None` if its length does not fit.
pub fn pop_record<'a>(records: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = records.try_get_u32_le().ok()?;
    records.split_off(..length as usize)
}

fn frame(magic: &[u8; 8], body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = magic.to_vec();
    out.put_u32_le(VERSION);
    body(&mut out);
    out.put_u32_le(crc32fast::hash(&out));
    out
}

/// Looks at the version before the checksum, because a newer format may keep its checksum elsewhere.
fn unframe<'a>(magic: &[u8; 8], bytes: &'a [u8], body_bytes: usize) -> Result<&'a [u8], BadHeader> {
    let mut rest = bytes.strip_prefix(magic).ok_or(BadHeader::Damaged)?;
    let version = rest.try_get_u32_le().map_err(|_| BadHeader::Damaged)?;
    if version > VERSION {
        return Err(BadHeader::Newer(version));
    }
    let body = rest.split_off(..body_bytes).ok_or(BadHeader::Damaged)?;
    let checked = &bytes[..bytes.len() - rest.len()];
    if rest.try_get_u32_le() == Ok(crc32fast::hash(checked)) { Ok(body) } else { Err(BadHeader::Damaged) }
}
