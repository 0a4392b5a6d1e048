//! The keys of a decision log in etcd, and their values. `docs/storage.md` has the table.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState};

use super::store::{Condition, Etcd, Operation, Pair, Span, Txn};
use crate::decisions::record::{Decided, Ended, Members};
use crate::ids::Run;
use crate::{Decision, Ending, Lineage, Result, TransactionId};

pub const VERSION: u32 = 1;

/// The ids that a local log gave before it was moved here count as this run's.
pub const MOVED: Run = 0;

/// Outcomes are filed by the time of their ids, in steps of 134 ms, so that one short range holds any id's.
const BUCKET_BITS: u32 = 27;

#[derive(Clone, Message)]
pub struct Meta {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(bytes, tag = "2")]
    pub identity: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub incarnation: u64,
    #[prost(bool, tag = "4")]
    pub is_restored: bool,
    #[prost(uint32, tag = "5")]
    pub last_run: Run,
    /// An id from this time or earlier may have had a record that has expired.
    #[prost(uint64, tag = "6")]
    pub horizon: Timestamp,
    /// For an id from this time or earlier, a missing receipt proves nothing.
    #[prost(uint64, tag = "7")]
    pub distrusted: Timestamp,
    /// At or above every id of [`MOVED`].
    #[prost(uint64, tag = "8")]
    pub moved_until: Timestamp,
    #[prost(bool, tag = "9")]
    pub is_moving: bool,
}

/// What stays of a run, for as long as its outcomes do.
#[derive(Clone, Message)]
pub struct RunRecord {
    #[prost(int64, tag = "1")]
    pub lease: i64,
    /// Below all its ids. Numbers come round again, so an earlier id is some other run's.
    #[prost(uint64, tag = "2")]
    pub began: Timestamp,
    #[prost(uint64, tag = "3")]
    pub ceiling: Timestamp,
    #[prost(message, required, tag = "4")]
    pub roster: Members,
}

/// The key that goes with a run's lease.
#[derive(Message)]
pub struct Live {
    /// The number of its latest write.
    #[prost(uint64, tag = "1")]
    pub write: u64,
    #[prost(string, tag = "2")]
    pub address: String,
}

#[derive(Message)]
pub struct Decisions {
    #[prost(message, repeated, tag = "1")]
    decisions: Vec<Decided>,
}

#[derive(Message)]
pub struct Outcomes {
    #[prost(message, repeated, tag = "1")]
    pub outcomes: Vec<Ended>,
}

/// Idempotency keys that expire together.
#[derive(Message)]
pub struct Keys {
    #[prost(string, repeated, tag = "1")]
    pub keys: Vec<String>,
}

impl Meta {
    pub fn read(pair: &Pair) -> Result<Self> {
        let meta: Self = decode(pair)?;
        if meta.version > VERSION {
            let message = format!("{} has format version {}; use a newer unanim", pair.key, meta.version);
            return Err(Error::new(SqlState::NOT_SUPPORTED, message));
        }
        if meta.identity.len() == size_of::<u128>() { Ok(meta) } else { Err(damaged(pair, "it has no identity")) }
    }

    pub fn lineage(&self) -> Lineage {
        let identity = u128::from_be_bytes(self.identity[..].try_into().unwrap_or_default());
        Lineage { identity, incarnation: self.incarnation }
    }
}

impl Decisions {
    pub fn write<'a>(decisions: impl IntoIterator<Item = &'a Decision>) -> Vec<u8> {
        encode(&Self { decisions: decisions.into_iter().map(Decided::from).collect() })
    }

    pub fn read(pair: &Pair) -> Result<Vec<Decision>> {
        let decisions = decode::<Self>(pair)?.decisions.into_iter();
        decisions.map(|it| it.try_into().map_err(|problem: String| damaged(pair, &problem))).collect()
    }
}

/// etcd checks its log, but not the pages of its store. So each value ends with a checksum.
pub fn encode(message: &impl Message) -> Vec<u8> {
    let mut value = message.encode_to_vec();
    value.extend(crc32fast::hash(&value).to_le_bytes());
    value
}

pub fn decode<T: Message + Default>(pair: &Pair) -> Result<T> {
    let sound = pair.value.split_last_chunk().filter(|(bytes, sum)| crc32fast::hash(bytes).to_le_bytes() == **sum);
    let (bytes, _) = sound.ok_or_else(|| damaged(pair, "its checksum is wrong"))?;
    T::decode(bytes).map_err(|error| damaged(pair, &error.to_string()))
}

pub fn damaged(pair: &Pair, problem: &str) -> Error {
    Error::new(SqlState::DATA_CORRUPTED, format!("the key {:?} in etcd is damaged: {problem}", pair.key))
}

pub fn bucket(time: Timestamp) -> u64 {
    time >> BUCKET_BITS
}

/// One decision log's part of an etcd.
#[derive(Clone)]
pub struct Space {
    pub etcd: Arc<dyn Etcd>,
    prefix: Arc<str>,
}

impl Space {
    pub fn new(etcd: Arc<dyn Etcd>, prefix: &str) -> Self {
        Self { etcd, prefix: format!("/{prefix}/").into() }
    }

    pub(super) fn key(&self, name: impl std::fmt::Display) -> String {
        format!("{}{name}", self.prefix)
    }

    pub(super) fn folder(&self, name: &str) -> Span {
        Span::folder(self.key(format_args!("{name}/")))
    }

    pub(super) fn meta(&self) -> String {
        self.key("meta")
    }

    /// A run's key in `live`, `runs` or `heir`.
    pub(super) fn of_run(&self, folder: &str, run: Run) -> String {
        self.key(format_args!("{folder}/{run:06x}"))
    }

    /// A run's part of `pending` or `outcomes`.
    pub(super) fn below_run(&self, folder: &str, run: Run) -> Span {
        Span::folder(self.of_run(folder, run) + "/")
    }

    /// The run that follows the folder in one of those keys.
    pub(super) fn run_in(&self, pair: &Pair) -> Result<Run> {
        let digits = pair.key.strip_prefix(&*self.prefix).and_then(|name| name.split('/').nth(1));
        digits.and_then(|it| Run::from_str_radix(it, 16).ok()).ok_or_else(|| damaged(pair, "it names no run"))
    }

    pub(super) fn bucket(&self, run: Run, bucket: u64) -> String {
        format!("{}/{bucket:010x}/", self.of_run("outcomes", run))
    }

    pub(super) fn idempotency_key(&self, key: &str) -> String {
        self.key(format_args!("keys/{key}"))
    }

    /// One put for each bucket. `write` is a name that no other write has.
    pub(super) fn put_outcomes(
        &self,
        endings: impl IntoIterator<Item = (Run, TransactionId, Ending)>,
        write: &str,
    ) -> Vec<Operation> {
        let mut buckets = BTreeMap::<_, Outcomes>::new();
        for (run, id, ending) in endings {
            buckets.entry((run, bucket(id.time()))).or_default().outcomes.push(Ended::of(id, ending));
        }
        buckets.into_iter().map(|((run, at), it)| Operation::put(self.bucket(run, at) + write, encode(&it))).collect()
    }

    /// A put for each, and one for the entry by which they expire. That goes by their commit timestamps.
    pub(super) fn put_keys(&self, keys: &[(&String, TransactionId, Timestamp)], write: &str) -> Vec<Operation> {
        let Some(newest) = keys.iter().map(|&(_, id, committed)| committed.max(id.time())).max() else {
            return Vec::new();
        };
        let list = Keys { keys: keys.iter().map(|(key, ..)| (*key).clone()).collect() };
        let entry = Operation::put(self.key(format_args!("expiry/{newest:016x}/{write}")), encode(&list));
        let put = |(key, id, _): &(&String, TransactionId, _)| {
            Operation::put(self.idempotency_key(key), encode(&id.receipt()))
        };
        keys.iter().map(put).chain([entry]).collect()
    }

    /// Reads at one revision, which is the latest.
    pub(super) async fn read<const N: usize>(&self, reads: [Operation; N]) -> Result<(i64, [Vec<Pair>; N])> {
        let reply = self.etcd.txn(Txn { then: reads.into(), ..Default::default() }).await?;
        let short = |_| Error::new(SqlState::PROTOCOL_VIOLATION, "etcd did not answer each read");
        Ok((reply.revision, reply.found.try_into().map_err(short)?))
    }

    pub(super) async fn get<const N: usize>(&self, spans: [Span; N]) -> Result<[Vec<Pair>; N]> {
        Ok(self.read(spans.map(Operation::get)).await?.1)
    }

    pub(super) fn read_runs(&self, pairs: &[Pair]) -> Result<BTreeMap<Run, RunRecord>> {
        pairs.iter().map(|pair| Ok((self.run_in(pair)?, decode(pair)?))).collect()
    }

    /// Changes `meta`, on condition that nobody else does meanwhile.
    pub(super) async fn amend(&self, change: impl Fn(&mut Meta)) -> Result<()> {
        loop {
            let [found] = self.get([Span::key(self.meta())]).await?;
            let pair = found.first().ok_or_else(|| self.missing())?;
            let mut meta = Meta::read(pair)?;
            change(&mut meta);
            let (when, then) =
                (Condition::Revision(self.meta(), pair.revision), Operation::put(self.meta(), encode(&meta)));
            if self.etcd.txn(Txn { when: vec![when], then: vec![then], otherwise: Vec::new() }).await?.succeeded {
                return Ok(());
            }
        }
    }

    /// Starts a new incarnation, which presumes nothing of the transactions before it.
    pub async fn mark_restored(&self, incarnation: u64) -> Result<()> {
        self.amend(|meta| (meta.incarnation, meta.is_restored) = (incarnation, true)).await
    }

    pub(super) fn missing(&self) -> Error {
        Error::new(SqlState::WRONG_STATE, format!("etcd has no decision log under {}, or another one", self.prefix))
    }
}
