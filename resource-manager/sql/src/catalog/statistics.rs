//! What the planner knows of a table's rows, from a sample. It is kept in memory only, and taken when it is needed.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use parking_lot::RwLock;
use unanim_engine::{Engine, Isolation, Keys, TransactionOptions};

use super::Table;
use crate::execute::Result;
use crate::value::key;

/// How many values the sample holds, over all columns.
const SAMPLE_VALUES: usize = 100_000;
const SAMPLE_ROWS: usize = 10_000;

const QUANTILES: usize = 128;
const QUANTILE_BYTES: usize = 48;

/// A new sample is due after this many changes, or a fifth of the rows if that is more.
const CHANGES_MIN: u64 = 500;

#[derive(Debug, Default)]
pub struct Statistics {
    summary: RwLock<Arc<Summary>>,
    /// Since the sample was taken, whether they committed or not.
    changes: AtomicU64,
    growth: AtomicI64,
}

#[derive(Debug, Default)]
pub struct Summary {
    /// Zero until the first sample.
    pub generation: u64,
    /// Whether the sample was drawn from all rows.
    is_whole: bool,
    rows: u64,
    columns: Vec<Distribution>,
}

#[derive(Debug)]
struct Distribution {
    distinct: f64,
    /// The starts of keys that cut the column's values into parts of equal size.
    quantiles: Vec<Box<[u8]>>,
}

impl Statistics {
    pub fn note(&self, changes: u64, growth: i64) {
        self.changes.fetch_add(changes, Relaxed);
        self.growth.fetch_add(growth, Relaxed);
    }

    pub fn summary(&self) -> Arc<Summary> {
        self.summary.read().clone()
    }

    pub fn rows(&self) -> f64 {
        self.summary.read().rows.saturating_add_signed(self.growth.load(Relaxed)) as f64
    }

    /// Whether a new sample is due. Of several who ask at once, one is told so, unless there is none yet.
    pub fn claim_renewal(&self) -> bool {
        let summary = self.summary.read();
        let is_due = |changes: u64| changes >= CHANGES_MIN.max(summary.rows / 5);
        summary.generation == 0 || (is_due(self.changes.load(Relaxed)) && is_due(self.changes.swap(0, Relaxed)))
    }

    /// Samples up to `limit` rows, with no lock, and returns whether those were all.
    pub async fn renew(engine: &Engine, table: &Table, limit: u64) -> Result<bool> {
        let statistics = &table.statistics;
        let growth = statistics.growth.load(Relaxed);
        let expected = statistics.rows() as u64;
        statistics.changes.store(0, Relaxed);
        let options = TransactionOptions { isolation: Isolation::ReadUncommitted, ..Default::default() };
        let mut transaction = engine.begin(options)?;
        let mut scan = transaction.scan_newest(table.primary.storage, Keys::ALL, Duration::ZERO);

        // Reservoir sampling, of each value's hash and the start of its key.
        let size = SAMPLE_ROWS.min(SAMPLE_VALUES / table.columns.len());
        let (mut sample, mut seen, mut random) = (Vec::new(), 0, fastrand::Rng::with_seed(0));
        while seen < limit
            && let Some(row) = transaction.next(&mut scan).await?
        {
            seen += 1;
            let place = if sample.len() < size { sample.len() } else { random.u64(..seen) as usize };
            if place < size {
                let digests: Vec<_> = table.decode(&row.value)?.iter().map(|it| digest(&key::encode([it]))).collect();
                if place == sample.len() {
                    sample.push(digests)
                } else {
                    sample[place] = digests
                }
                tokio::task::coop::consume_budget().await;
            }
        }
        let rows =
            if seen < limit { seen } else { engine.stored_rows(table.primary.storage).await?.max(expected).max(seen) };
        let width = table.columns.len();
        let summarize =
            move || (0..width).map(|at| Distribution::of(sample.iter().map(|row| &row[at]), rows)).collect();
        let columns = engine.offload(summarize).await;

        let mut summary = statistics.summary.write();
        *summary = Arc::new(Summary { generation: summary.generation + 1, is_whole: seen < limit, rows, columns });
        statistics.growth.fetch_sub(growth, Relaxed);
        Ok(seen < limit)
    }

    /// Whether it has a sample that a look at only `limit` rows would make worse.
    pub fn is_beyond(&self, limit: u64) -> bool {
        self.summary.read().rows >= limit
    }
}

fn digest(key: &[u8]) -> (u64, Box<[u8]>) {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    (hasher.finish(), key[..key.len().min(QUANTILE_BYTES)].into())
}

impl Distribution {
    fn of<'a>(sample: impl Iterator<Item = &'a (u64, Box<[u8]>)>, rows: u64) -> Self {
        let (mut counts, mut keys) = (BTreeMap::<_, u64>::new(), Vec::new());
        for (hash, key) in sample {
            *counts.entry(hash).or_default() += 1;
            keys.push(key);
        }
        keys.sort_unstable();
        // Haas and Stokes: the more values were seen just once, the more were not seen at all.
        let (size, once) = (keys.len() as f64, counts.values().filter(|&&count| count == 1).count() as f64);
        let distinct = size * counts.len() as f64 / (size - once + once * size / rows as f64);
        let parts = QUANTILES.min(keys.len());
        let quantiles = (0..parts).map(|part| keys[(2 * part + 1) * keys.len() / (2 * parts)].clone()).collect();
        Self { distinct: distinct.max(1.0), quantiles }
    }
}

impl Summary {
    pub fn is_whole_since(&self, generation: u64) -> bool {
        self.is_whole && self.generation > generation
    }

    fn column(&self, position: usize) -> Option<&Distribution> {
        self.columns.get(position).filter(|column| !column.quantiles.is_empty())
    }

    pub fn distinct(&self, position: usize) -> Option<f64> {
        self.column(position).map(|column| column.distinct)
    }

    /// The share of the rows whose value, as a key, is from `start` up to `end`.
    pub fn share(&self, position: usize, start: &[u8], end: &[u8]) -> Option<f64> {
        let Distribution { distinct, quantiles } = self.column(position)?;
        let below = |bound: &[u8]| quantiles.partition_point(|quantile| **quantile < *bound);
        let (hits, parts) = (below(end).saturating_sub(below(start)) as f64, quantiles.len() as f64);
        let is_point = end.strip_suffix(&[0xFF]) == Some(start) && !start.is_empty();
        Some(if is_point && hits < 2.0 { (1.0 / distinct).min(1.0 / parts) } else { hits.max(0.25) / parts })
    }
}
