//! ORDER BY. What fits in memory is sorted into a run, and several runs are merged from disk. The sort is stable.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use async_trait::async_trait;
use bytes::Bytes;
use unanim_proto::SqlState;

use super::cursor::{Cursor, Rows};
use super::memory::Grant;
use super::spool::{Reader, Spool};
use super::{Execution, Result, unreadable_spill};
use crate::plan::{Paging, SortKey};
use crate::value::key;
use crate::value::row::{append_string, take_string};

/// A sort of more rows than this runs away from the async runtime.
const INLINE_MAX: usize = 2_048;

/// A merge holds a block of each run.
const MERGE_WIDTH: usize = 64;

/// What a record costs beyond its bytes.
const RECORD_BYTES: usize = 48;

/// A row's key, as a counted string, and then the row.
type Record = Box<[u8]>;

fn split(mut record: &[u8]) -> Option<(&[u8], &[u8])> {
    take_string(&mut record).map(|key| (key, record))
}

pub struct Sort<'p> {
    input: Rows<'p>,
    keys: &'p [SortKey],
    /// The page of the result that is wanted, if the other rows can be dropped.
    page: Option<&'p Paging>,
    sorted: Option<Sorted>,
}

enum Sorted {
    Held { records: std::vec::IntoIter<Record>, _grant: Grant },
    Merged(Merge),
}

impl<'p> Sort<'p> {
    pub fn new(input: Rows<'p>, keys: &'p [SortKey], page: Option<&'p Paging>) -> Self {
        Self { input, keys, page, sorted: None }
    }

    async fn read_all(&mut self, x: &mut Execution<'_>) -> Result<Sorted> {
        let mut wanted = usize::MAX;
        if let Some(Paging { offset, limit }) = self.page
            && let Some(limit) = x.count(limit, SqlState::INVALID_LIMIT).await?
        {
            wanted = limit.saturating_add(x.count(offset, SqlState::INVALID_OFFSET).await?.unwrap_or(0)) as usize;
        }
        let (mut records, mut grant, mut runs) = (Vec::<Record>::new(), x.workspace.grant(), Vec::new());
        while self.input.next(x).await? {
            let (mut key, mut record) = (Vec::new(), Vec::new());
            self.keys
                .iter()
                .for_each(|it| key::append_ordered(&mut key, &x.registers[it.by], it.descending, it.nulls_first));
            append_string(&mut record, &key);
            record.extend(x.save(&self.input.plan.outputs));
            let mut fits = grant.try_grow(record.len() + RECORD_BYTES);
            records.push(record.into());
            if fits && records.len() >= wanted.saturating_mul(2).max(256) {
                records = sort(x, records, wanted).await;
                grant.clear();
                fits = grant.try_grow(records.iter().map(|record| record.len() + RECORD_BYTES).sum());
            }
            if !fits {
                runs.push(write_run(x, std::mem::take(&mut records), wanted).await?);
                grant.clear();
            }
        }
        if runs.is_empty() {
            return Ok(Sorted::Held { records: sort(x, records, wanted).await.into_iter(), _grant: grant });
        }
        runs.push(write_run(x, records, wanted).await?);
        drop(grant);
        while runs.len() > MERGE_WIDTH {
            let mut longer = Vec::new();
            for group in runs.chunks(MERGE_WIDTH) {
                let (mut merge, mut run) = (Merge::new(group).await?, Spool::on_disk(&x.workspace));
                while let Some(record) = merge.next().await? {
                    run.push(&record).await?;
                }
                run.seal().await?;
                longer.push(run);
            }
            runs = longer;
        }
        Ok(Sorted::Merged(Merge::new(&runs).await?))
    }
}

async fn sort(x: &Execution<'_>, mut records: Vec<Record>, wanted: usize) -> Vec<Record> {
    let is_small = records.len() <= INLINE_MAX;
    let sort = move || {
        records.sort_by(|a, b| split(a).map(|(key, _)| key).cmp(&split(b).map(|(key, _)| key)));
        records.truncate(wanted);
        records
    };
    if is_small { sort() } else { x.engine.offload(sort).await }
}

async fn write_run(x: &Execution<'_>, records: Vec<Record>, wanted: usize) -> Result<Spool> {
    let mut run = Spool::on_disk(&x.workspace);
    for record in sort(x, records, wanted).await {
        run.push(&record).await?;
    }
    run.seal().await?;
    Ok(run)
}

struct Merge {
    runs: Vec<Reader>,
    /// The first key of each run that has any left, the run's number, and the record.
    heads: BinaryHeap<Reverse<(Bytes, usize, Bytes)>>,
}

impl Merge {
    async fn new(runs: &[Spool]) -> Result<Self> {
        let mut merge = Self { runs: runs.iter().map(Spool::read).collect(), heads: BinaryHeap::new() };
        for run in 0..runs.len() {
            merge.advance(run).await?;
        }
        Ok(merge)
    }

    async fn advance(&mut self, run: usize) -> Result<()> {
        if let Some(record) = self.runs[run].next().await? {
            let (key, _) = split(&record).ok_or_else(unreadable_spill)?;
            self.heads.push(Reverse((record.slice_ref(key), run, record)));
        }
        Ok(())
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(Reverse((_, run, record))) = self.heads.pop() else { return Ok(None) };
        self.advance(run).await.map(|()| Some(record))
    }
}

#[async_trait]
impl Cursor for Sort<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        if self.sorted.is_none() {
            self.sorted = Some(Box::pin(self.read_all(x)).await?);
        }
        let record = match &mut self.sorted {
            Some(Sorted::Held { records, .. }) => records.next().map(Bytes::from),
            Some(Sorted::Merged(merge)) => merge.next().await?,
            None => None,
        };
        let Some(record) = record else { return Ok(false) };
        x.restore(&self.input.plan.outputs, split(&record).ok_or_else(unreadable_spill)?.1).map(|()| true)
    }
}
