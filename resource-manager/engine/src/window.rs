//! A stretch of a table as one reader sees it, built up in layers: the store's rows, then the old values of rows that
//! open transactions have changed there, then memory.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::OwnerId;

const ROWS_MAX: usize = 512;
const BYTES_MAX: usize = 512 << 10;

#[derive(Debug, Clone)]
pub enum Seen {
    Value(Bytes),
    Absent,
    /// It depends on how this transaction ends.
    InDoubt(OwnerId),
}

impl From<Option<Bytes>> for Seen {
    fn from(value: Option<Bytes>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

#[derive(Default)]
pub struct Window {
    pub rows: BTreeMap<Bytes, Seen>,
    /// The first key that did not fit. `None` if the window reaches the end of what was asked for.
    pub next: Option<Bytes>,
    bytes: usize,
}

impl Window {
    /// Adds a key above all so far. Returns false if the window is full.
    pub fn push(&mut self, key: Bytes, seen: Seen) -> bool {
        if self.rows.len() >= ROWS_MAX || self.bytes >= BYTES_MAX {
            self.next = Some(key);
            return false;
        }
        self.bytes += key.len() + if let Seen::Value(value) = &seen { value.len() } else { 0 };
        self.rows.insert(key, seen);
        true
    }

    /// Lays a window with the same start over this one. The result reaches as far as the shorter of the two.
    pub fn cover_with(&mut self, upper: Self) {
        self.rows.extend(upper.rows);
        self.next = self.next.take().into_iter().chain(upper.next).min();
        if let Some(next) = &self.next {
            self.rows.split_off(next);
        }
    }
}
