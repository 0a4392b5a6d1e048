//! Sets of keys, for scans and locks.

use std::cmp::Ordering;
use std::ops::Bound;

use bytes::Bytes;

const HEAD_BYTES: usize = 16;

/// From `start` up to but not including `end`. With no end, to the last key.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct KeyRange {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl KeyRange {
    pub const ALL: Self = Self { start: Bytes::new(), end: None };

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.start[..] <= *key && self.ends_after(key)
    }

    fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| *key < end[..])
    }

    /// Never reversed, which maps would panic on.
    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let end = self.end.as_ref().map_or(Bound::Unbounded, |end| Bound::Excluded(&end.max(&self.start)[..]));
        (Bound::Included(&self.start[..]), end)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Keys {
    /// One key, whether or not a row has it.
    One(Bytes),
    Range(KeyRange),
}

impl Keys {
    pub const ALL: Self = Self::Range(KeyRange::ALL);

    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        match self {
            Self::One(key) => (Bound::Included(key), Bound::Included(key)),
            Self::Range(range) => range.bounds(),
        }
    }

    pub(crate) fn map_bounds(&self) -> (Bound<MapKey>, Bound<MapKey>) {
        let key = |bytes: &Bytes| MapKey::from(bytes.clone());
        match self {
            Self::One(only) => (Bound::Included(key(only)), Bound::Included(key(only))),
            Self::Range(KeyRange { start, end }) => (
                Bound::Included(key(start)),
                end.as_ref().map_or(Bound::Unbounded, |it| Bound::Excluded(key(it.max(start)))),
            ),
        }
    }

    pub(crate) fn overlaps_range(&self, other: &KeyRange) -> bool {
        match self {
            Self::One(key) => other.contains(key),
            Self::Range(range) => {
                let start = (&range.start).max(&other.start);
                range.ends_after(start) && other.ends_after(start)
            }
        }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::One(a), Self::One(b)) => a == b,
            (keys, Self::Range(range)) | (Self::Range(range), keys) => keys.overlaps_range(range),
        }
    }

    pub(crate) fn lies_within(&self, outer: &KeyRange) -> bool {
        match self {
            Self::One(key) => outer.contains(key),
            Self::Range(KeyRange { start, end }) => {
                outer.start <= start
                    && outer.end.as_ref().is_none_or(|outer| end.as_ref().is_some_and(|end| end <= outer))
            }
        }
    }

    /// Those of these keys up to and including `last`.
    pub(crate) fn ending_with(&self, last: &[u8]) -> Self {
        match self {
            Self::One(_) => self.clone(),
            Self::Range(range) => {
                Self::Range(KeyRange { start: range.start.clone(), end: Some([last, &[0]].concat().into()) })
            }
        }
    }

    /// Those of these keys from `start` on.
    pub(crate) fn starting_at(&self, start: Bytes) -> Self {
        match self {
            Self::One(_) => self.clone(),
            Self::Range(range) => Self::Range(KeyRange { start, end: range.end.clone() }),
        }
    }
}

/// A key in a large map. It sorts as its bytes do, but most comparisons need not follow the pointer to them.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct MapKey {
    head: (u64, u64),
    pub bytes: Bytes,
}

impl From<Bytes> for MapKey {
    fn from(bytes: Bytes) -> Self {
        let (mut head, length) = ([0; HEAD_BYTES], bytes.len().min(HEAD_BYTES));
        head[..length].copy_from_slice(&bytes[..length]);
        let head = u128::from_be_bytes(head);
        Self { head: ((head >> 64) as u64, head as u64), bytes }
    }
}

impl Ord for MapKey {
    fn cmp(&self, other: &Self) -> Ordering {
        let (ours, theirs) = (self.bytes.len(), other.bytes.len());
        self.head.cmp(&other.head).then_with(|| {
            // A key that fits in its head is then a prefix of the other.
            if ours.min(theirs) <= HEAD_BYTES { ours.cmp(&theirs) } else { self.bytes.cmp(&other.bytes) }
        })
    }
}

impl PartialOrd for MapKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_key_sorts_as_its_bytes_do() {
        let ends: [&[u8]; 6] = [b"", b"\0", b"\0\0", b"\0a", b"a", b"a\0"];
        let keys = (0..=HEAD_BYTES + 1).flat_map(|zeros| ends.map(|end| [&vec![0; zeros], end].concat()));
        let keys: Vec<_> = keys.map(|key| MapKey::from(Bytes::from(key))).collect();
        for (a, b) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!(a.cmp(b), a.bytes.cmp(&b.bytes), "{:?} {:?}", a.bytes, b.bytes);
        }
    }
}
