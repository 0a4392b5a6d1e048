//! The little that we ask of etcd, behind a trait so that the simulator can stand in for it.

use std::time::Duration;

use async_trait::async_trait;

use crate::Result;

/// etcd's default for `--max-txn-ops`, which holds for each of a transaction's three lists.
pub const OPERATIONS_MAX: usize = 128;

/// The keys from `start` up to but not including `end`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    pub start: String,
    pub end: String,
}

impl Span {
    pub fn key(key: String) -> Self {
        Self { end: format!("{key}\0"), start: key }
    }

    /// All below a folder, whose name ends with `/`. The next character after that is `0`.
    pub fn folder(folder: String) -> Self {
        Self { end: format!("{}0", folder.strip_suffix('/').unwrap_or(&folder)), start: folder }
    }
}

#[derive(Debug, Clone)]
pub enum Condition {
    /// The key exists, with this value.
    Value(String, Vec<u8>),
    /// The key was last changed at this revision, or with zero does not exist.
    Revision(String, i64),
    Exists(String),
}

#[derive(Debug, Clone)]
pub enum Operation {
    /// A limit of zero is none.
    Get {
        span: Span,
        limit: usize,
        keys_only: bool,
    },
    /// Unless the lease is zero, the key goes when that does.
    Put {
        key: String,
        value: Vec<u8>,
        lease: i64,
    },
    Delete(Span),
}

impl Operation {
    pub fn get(span: Span) -> Self {
        Self::Get { span, limit: 0, keys_only: false }
    }

    pub fn put(key: String, value: Vec<u8>) -> Self {
        Self::Put { key, value, lease: 0 }
    }
}

/// It is atomic and linearizable. A list may write a key only once.
#[derive(Debug, Clone, Default)]
pub struct Txn {
    pub when: Vec<Condition>,
    pub then: Vec<Operation>,
    pub otherwise: Vec<Operation>,
}

#[derive(Debug, Clone)]
pub struct Pair {
    pub key: String,
    pub value: Vec<u8>,
    /// When it was last changed.
    pub revision: i64,
}

#[derive(Debug, Clone)]
pub struct Reply {
    pub succeeded: bool,
    pub revision: i64,
    /// For each `Get` that ran.
    pub found: Vec<Vec<Pair>>,
}

/// Each call ends in bounded time. **After any error a write may have landed, or land later.** That is so also for
/// "no space". 08006 says that trying again may help.
#[async_trait]
pub trait Etcd: Send + Sync + 'static {
    async fn txn(&self, txn: Txn) -> Result<Reply>;

    async fn grant(&self, time: Duration) -> Result<i64>;

    /// False if the lease has ended.
    async fn renew(&self, lease: i64) -> Result<bool>;

    async fn revoke(&self, lease: i64) -> Result<()>;

    /// Frees the space of what was replaced or deleted before a revision, whoever's keys those were.
    async fn compact(&self, revision: i64) -> Result<()>;

    /// The share of its quota that is in use.
    async fn fullness(&self) -> Result<f64>;
}
