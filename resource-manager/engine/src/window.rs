//! A stretch of a table as one reader sees it, built up in layers: the store's rows, then the old values of rows that
//! open transactions have changed there, then memory.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::OwnerId;

/// A scan starts small, since a LIMIT may soon end it.
const ROWS_MIN: usize = 32;
const ROWS_MAX: usize = 512;
pub const BYTES_MAX: usize = 512 << 10;

#[derive(Debug, Clone)]
pub enum Seen {
    Value(Bytes),
    Absent,
    /// It depends on how this transaction ends.
    InDoubt(OwnerId),
}

impl Seen {
    pub fn bytes(&self) -> usize {
        if let Self::Value(value) = self { value.len() } else { 0 }
    }
}

impl From<Option<Bytes>> for Seen {
    fn from(value: Option<Bytes>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

/// Which way a scan goes, and how far in one step.
#[derive(Clone, Copy)]
pub struct Stride {
    pub backwards: bool,
    rows: usize,
}

impl Default for Stride {
    fn default() -> Self {
        Self { backwards: false, rows: ROWS_MIN }
    }
}

impl Stride {
    pub fn lengthen(&mut self) {
        self.rows = ROWS_MAX.min(self.rows * 4);
    }

    pub fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || if self.backwards { items.next_back() } else { items.next() })
    }
}

#[derive(Default)]
pub struct Window {
    pub rows: BTreeMap<Bytes, Seen>,
    /// The first key that did not fit. `None` if the window reaches the end of what was asked for.
    pub next: Option<Bytes>,
    stride: Stride,
    bytes: usize,
}

impl Window {
    pub fn new(stride: Stride) -> Self {
        Self { stride, ..Self::default() }
    }

    /// Adds a key beyond all so far. Returns false if the window is full.
    pub fn push(&mut self, key: Bytes, seen: Seen) -> bool {
        if self.rows.len() >= self.stride.rows || self.bytes >= BYTES_MAX {
            self.next = Some(key);
            return false;
        }
        self.bytes += key.len() + seen.bytes();
        self.rows.insert(key, seen);
        true
    }

    /// Lays a window with the same start over this one. The result reaches as far as the shorter of the two.
    pub fn cover_with(&mut self, upper: Self) {
        self.rows.extend(upper.rows);
        let ends = self.next.take().into_iter().chain(upper.next);
        self.next = if self.stride.backwards { ends.max() } else { ends.min() };
        let Some(next) = &self.next else { return };
        let from_next_up = self.rows.split_off(next);
        if self.stride.backwards {
            self.rows = from_next_up;
            self.rows.remove(next);
        }
    }
}
