//! The hash table of joins, groups and sets. Its entries keep their order, so that no result depends on a hash.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;
use std::sync::Arc;

use super::memory::{Grant, Workspace};
use super::spool::Spool;
use crate::Result;

/// What an entry takes in the two vectors and the map, with their spare capacity.
const ENTRY_BYTES: usize = 72;

/// What does not fit is split so many ways by its hash, and each part again, up to a depth.
const PARTITIONS: usize = 16;
pub const DEPTH_MAX: u8 = 4;

struct Entry {
    start: usize,
    key_length: u32,
    /// The entry before it with the same hash.
    earlier: Option<u32>,
}

pub struct HashTable {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    latest: HashMap<u64, u32>,
    pub grant: Grant,
}

fn hash(key: &[u8], depth: u8) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((depth, key))
}

pub fn partitions(workspace: &Arc<Workspace>) -> Vec<Spool> {
    (0..PARTITIONS).map(|_| Spool::on_disk(workspace)).collect()
}

pub fn partition_of(key: &[u8], depth: u8) -> usize {
    hash(key, depth) as usize % PARTITIONS
}

impl HashTable {
    pub fn new(workspace: &Workspace) -> Self {
        Self { bytes: Vec::new(), entries: Vec::new(), latest: HashMap::new(), grant: workspace.grant() }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Adds an entry if there is room for it and for `extra` bytes that the caller keeps. There always is for one.
    pub fn try_add(&mut self, key: &[u8], value: &[u8], extra: usize) -> bool {
        let fits =
            self.grant.try_grow(ENTRY_BYTES + (key.len() + value.len()) * 3 / 2 + extra) || self.entries.is_empty();
        if fits {
            self.push(key, value);
        }
        fits
    }

    /// For a caller that cannot spill.
    pub fn add(&mut self, key: &[u8], value: &[u8], what: &str) -> Result<()> {
        self.grant.grow(ENTRY_BYTES + (key.len() + value.len()) * 3 / 2, what).map(|()| self.push(key, value))
    }

    /// Uses it as a set, and returns whether the key is new.
    pub fn insert(&mut self, key: &[u8], what: &str) -> Result<bool> {
        if self.find(key).is_some() { Ok(false) } else { self.add(key, &[], what).map(|()| true) }
    }

    fn push(&mut self, key: &[u8], value: &[u8]) {
        let earlier = self.latest.insert(hash(key, u8::MAX), self.entries.len() as u32);
        self.entries.push(Entry { start: self.bytes.len(), key_length: key.len() as u32, earlier });
        self.bytes.extend(key);
        self.bytes.extend(value);
    }

    fn key_range(&self, entry: usize) -> Range<usize> {
        let Entry { start, key_length, .. } = self.entries[entry];
        start..start + key_length as usize
    }

    pub fn key(&self, entry: usize) -> &[u8] {
        &self.bytes[self.key_range(entry)]
    }

    pub fn value(&self, entry: usize) -> &[u8] {
        &self.bytes[self.key_range(entry).end..self.entries.get(entry + 1).map_or(self.bytes.len(), |next| next.start)]
    }

    /// The newest entry with this key.
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        self.search(self.latest.get(&hash(key, u8::MAX)).copied(), key)
    }

    /// The entry before this one that has the same key.
    pub fn find_next(&self, entry: usize) -> Option<usize> {
        self.search(self.entries[entry].earlier, self.key(entry))
    }

    fn search(&self, first: Option<u32>, key: &[u8]) -> Option<usize> {
        let chain = std::iter::successors(first, |&entry| self.entries[entry as usize].earlier);
        chain.map(|entry| entry as usize).find(|&entry| self.key(entry) == key)
    }
}
