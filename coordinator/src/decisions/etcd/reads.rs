//! Looking transactions up. Each answer is from one linearizable read, so without a quorum there is none.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use unanim_wal::Landmark;

use super::SharedLog;
use super::layout::{Decisions, Meta, Outcomes, RunRecord, bucket, damaged, decode};
use super::store::{Operation, Pair, Span};
use crate::decisions::record::{self, Contradicted};
use crate::ids::Run;
use crate::{Decision, Ending, Protocol, Recorded, Result, Roster, TransactionId};

pub fn id_in(pair: &Pair) -> Result<TransactionId> {
    record::transaction_id(&decode::<Vec<u8>>(pair)?).map_err(|problem| damaged(pair, &problem))
}

/// What the log has on the ids of one run from one moment.
struct Bucket {
    meta: Meta,
    record: Option<RunRecord>,
    /// Whether it is another's, and can still write.
    is_open: bool,
    has_pending: bool,
    endings: BTreeMap<TransactionId, Ending>,
}

impl Bucket {
    fn find(&self, id: TransactionId) -> Recorded {
        let is_of_run = self.record.as_ref().is_some_and(|record| record.began < id.time());
        match self.endings.get(&id) {
            Some(&ending) => Recorded::Ended(ending),
            None if !id.is_from(self.meta.lineage()) => Recorded::Nothing,
            None if is_of_run && self.is_open => Recorded::Open,
            None if is_of_run && id.time() > self.meta.horizon => Recorded::Nothing,
            None => Recorded::Expired,
        }
    }
}

impl SharedLog {
    async fn read_bucket(&self, run: Run, at: u64) -> Result<Bucket> {
        let space = &self.space;
        let [meta, record, live] = [space.meta(), space.of_run("runs", run), space.of_run("live", run)]
            .map(|key| Operation::get(Span::key(key)));
        let pending = Operation::Get { span: space.below_run("pending", run), limit: 1, keys_only: true };
        let [outcomes, mixed] = [Span::folder(space.bucket(run, at)), space.folder("mixed")].map(Operation::get);
        let (_, [meta, record, live, pending, outcomes, mixed]) =
            space.read([meta, record, live, pending, outcomes, mixed]).await?;
        let meta = Meta::read(meta.first().ok_or_else(|| space.missing())?)?;
        // The caller goes on to ask whether an id is from before a restore.
        if meta.lineage() != self.view.borrow().meta.lineage() {
            self.refresh().await?;
        }

        let mut endings = BTreeMap::<_, Ending>::new();
        let mut add = |id, ending: Ending| {
            endings.entry(id).and_modify(|it| *it = it.joined(ending)).or_insert(ending);
        };
        for pair in &outcomes {
            for ended in decode::<Outcomes>(pair)?.outcomes {
                let read = record::transaction_id(&ended.id).and_then(|id| Ok((id, Ending::try_from(&ended)?)));
                read.map(|(id, ending)| add(id, ending)).map_err(|problem| damaged(pair, &problem))?;
            }
        }
        for pair in &mixed {
            let (id, mixed) = decode::<Contradicted>(pair)?.read().map_err(|problem| damaged(pair, &problem))?;
            add(id, Ending { commit: mixed.decision.map(|at| (Protocol::TwoPhase, at)), mixed: true });
        }
        let (record, is_open) = (record.first().map(decode).transpose()?, run != self.run && !live.is_empty());
        Ok(Bucket { meta, record, is_open, has_pending: !pending.is_empty(), endings })
    }

    pub(super) async fn look_up(&self, id: TransactionId) -> Result<Recorded> {
        let bucket = self.read_bucket(self.run_of(id), bucket(id.time())).await?;
        let recorded = bucket.find(id);
        // A pending decision never expires.
        if !matches!(recorded, Recorded::Ended(_))
            && id.time() <= bucket.meta.horizon
            && bucket.has_pending
            && let Some(decision) = self.pending(id).await?
        {
            let commit = Some((Protocol::TwoPhase, decision.timestamp));
            return Ok(Recorded::Ended(Ending { commit, mixed: false }));
        }
        Ok(recorded)
    }

    /// It misses a pending decision that has expired. With `once_retired`, another run's transaction is `Open` for as
    /// long as that run or its heir may need its receipts.
    pub async fn look_up_each(&self, ids: Vec<TransactionId>, once_retired: bool) -> Result<Vec<Recorded>> {
        let (mut buckets, mut found) = (BTreeMap::new(), Vec::new());
        for id in ids {
            let place @ (run, at) = (self.run_of(id), bucket(id.time()));
            let bucket = match buckets.entry(place) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => place.insert(self.read_bucket(run, at).await?),
            };
            let is_in_use = once_retired && run != self.run && (bucket.is_open || bucket.has_pending);
            found.push(if is_in_use { Recorded::Open } else { bucket.find(id) });
        }
        Ok(found)
    }

    /// Its decision, unless that is retired.
    pub async fn pending(&self, id: TransactionId) -> Result<Option<Decision>> {
        let [batches] = self.space.get([self.space.below_run("pending", self.run_of(id))]).await?;
        let batches = batches.iter().map(Decisions::read).collect::<Result<Vec<_>>>()?;
        Ok(batches.into_iter().flatten().find(|decision| decision.id == id))
    }

    /// That of the run which gave the id. Each run has its own, so the coordinators need not agree on the resources.
    pub async fn roster_of(&self, id: TransactionId) -> Result<Roster> {
        let keys = [self.space.meta(), self.space.of_run("runs", self.run_of(id))];
        let [meta, record] = self.space.get(keys.map(Span::key)).await?;
        let meta = Meta::read(meta.first().ok_or_else(|| self.space.missing())?)?;
        let Some(pair) = record.first() else { return Ok(Roster { since: id.time(), ..Default::default() }) };
        let roster = Roster::try_from(decode::<RunRecord>(pair)?.roster).map_err(|problem| damaged(pair, &problem))?;
        Ok(Roster { since: roster.since.max(meta.distrusted), ..roster })
    }

    /// False if the log has gone back to an older state since some run gave that landmark.
    pub async fn has(&self, landmark: Landmark) -> Result<bool> {
        if self.reached.lock().get(&landmark.run).is_some_and(|&ceiling| landmark.position <= ceiling) {
            return Ok(true);
        }
        let [meta, runs] = self.space.get([Span::key(self.space.meta()), self.space.folder("runs")]).await?;
        let meta = Meta::read(meta.first().ok_or_else(|| self.space.missing())?)?;
        let (runs, mut reached) = (self.space.read_runs(&runs)?, self.reached.lock());
        *reached = runs.into_values().map(|record| (record.lease as u64, record.ceiling)).collect();
        Ok(landmark.position <= reached.get(&landmark.run).copied().unwrap_or(meta.horizon.max(meta.moved_until)))
    }
}
