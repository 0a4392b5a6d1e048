//! The life of a run: joining, keeping its lease, seeing the others, and taking over from those that have ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use unanim_host::Host;
use unanim_proto::{Error, SqlState};

use super::layout::{Decisions, Live, MOVED, Meta, RunRecord, Space, VERSION, damaged, decode, encode};
use super::store::{Condition, Operation, Pair, Span, Txn};
use super::{LEASE, SharedLog};
use crate::decisions::record::{Contradicted, Seen};
use crate::ids::{RUNS, Run};
use crate::{Decision, Mixed, ResourceName, Result, Standing, TransactionId};

const RENEW_EVERY: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(250);
pub const RETRY_AFTER: Duration = Duration::from_millis(50);

/// A new run counts so many of the latest as having just ended, in case they have left work behind.
const RECENT_RUNS: usize = 32;

/// The small keys, as they were a moment ago. Nothing is presumed aborted on the strength of it.
pub struct View {
    pub meta: Meta,
    revision: i64,
    /// With their addresses.
    pub live: BTreeMap<Run, String>,
    /// The ended runs whose decisions a live one has taken over.
    inherited: BTreeSet<Run>,
    pub mixed: BTreeMap<TransactionId, Mixed>,
    /// With their revisions.
    pub standings: BTreeMap<ResourceName, (Standing, i64)>,
}

impl View {
    pub fn new(meta: Meta) -> Self {
        let (revision, live, inherited, mixed, standings) = Default::default();
        Self { meta, revision, live, inherited, mixed, standings }
    }

    pub fn note_standing(&mut self, resource: ResourceName, standing: Standing, revision: i64) {
        if self.standings.get(&resource).is_none_or(|(_, known)| *known < revision) {
            self.standings.insert(resource, (standing, revision));
        }
    }
}

/// It changes whenever a run begins or ends, or is taken over from.
#[derive(Default, PartialEq, Eq)]
pub struct Membership(Run, Vec<Run>, BTreeSet<Run>);

pub struct Joined {
    pub run: Run,
    pub record: RunRecord,
    pub meta: Meta,
}

pub fn fenced() -> Error {
    Error::new(SqlState::UNREACHABLE, "this run's lease in etcd has ended, so it can decide nothing more")
}

/// If the answer to this is lost, there is a run that nobody acts for, and that ends with its lease.
pub async fn join(space: &Space, address: &str, host: &dyn Host) -> Result<Joined> {
    loop {
        let everything = Operation::Get { span: Span::folder(space.key("")), limit: 1, keys_only: true };
        let reads = [Operation::get(Span::key(space.meta())), Operation::get(space.folder("runs")), everything];
        let (_, [meta, runs, any]) = space.read(reads).await?;
        let (mut meta, revision) = match (meta.first(), any.first()) {
            (Some(pair), _) => (Meta::read(pair)?, pair.revision),
            (None, None) => {
                (Meta { version: VERSION, identity: host.random().to_be_bytes().into(), ..Default::default() }, 0)
            }
            (None, Some(other)) => {
                let message =
                    format!("etcd has {:?} but not {:?}; give a prefix that is free", other.key, space.meta());
                return Err(Error::new(SqlState::WRONG_STATE, message));
            }
        };
        if meta.is_moving {
            return Err(Error::new(SqlState::WRONG_STATE, "`unanim move-log` has not finished; run it again"));
        }
        let runs = space.read_runs(&runs)?;
        let mut numbers = (1..=RUNS).map(|step| (meta.last_run + step) % RUNS);
        let free = numbers.find(|run| *run != MOVED && !runs.contains_key(run));
        let run = free.ok_or_else(|| Error::new(SqlState::LIMIT_EXCEEDED, "there have been too many runs"))?;
        let floors = [host.wall_time(), meta.horizon, meta.moved_until];
        let began = runs.values().map(|it| it.ceiling).chain(floors).max().unwrap_or(0);

        let lease = space.etcd.grant(LEASE).await?;
        let record = RunRecord { lease, began, ceiling: began, roster: Default::default() };
        meta.last_run = run;
        let live = Live { write: 0, address: address.to_owned() };
        let then = vec![
            Operation::put(space.meta(), encode(&meta)),
            Operation::put(space.of_run("runs", run), encode(&record)),
            Operation::Put { key: space.of_run("live", run), value: encode(&live), lease },
        ];
        let when = vec![Condition::Revision(space.meta(), revision)];
        match space.etcd.txn(Txn { when, then, otherwise: Vec::new() }).await {
            Ok(reply) if reply.succeeded => return Ok(Joined { run, record, meta }),
            // Another run came first, or the lease has ended already.
            Err(error) if error.sqlstate() != SqlState::UNDEFINED_OBJECT => return Err(error),
            _ => {}
        }
    }
}

impl SharedLog {
    /// Only etcd can end the lease. It renews all leases after an election, so one outlasts a loss of the quorum.
    pub(super) async fn keep_lease(self: Arc<Self>) {
        let mut renewed = Instant::now();
        loop {
            let asked = Instant::now();
            let trouble = match self.space.etcd.renew(self.lease).await {
                Ok(true) => {
                    renewed = asked;
                    None
                }
                Ok(false) => return self.fail(fenced()),
                Err(error) => Some(error).filter(|_| renewed.elapsed() >= LEASE),
            };
            match (&trouble, self.troubles.borrow().lease.is_some()) {
                (Some(error), false) => tracing::warn!(%error, "cannot renew the lease; refusing transactions"),
                (None, true) => tracing::info!("the lease is renewed again"),
                _ => {}
            }
            self.troubles.change(|it| std::mem::replace(&mut it.lease, trouble) != it.lease);
            sleep_until(if renewed == asked { asked + RENEW_EVERY } else { Instant::now() + RETRY_AFTER }).await;
        }
    }

    pub(super) async fn keep_looking(self: Arc<Self>) {
        loop {
            sleep(LOOK_EVERY).await;
            if let Err(error) = self.refresh().await
                && matches!(error.sqlstate(), SqlState::DATA_CORRUPTED | SqlState::NOT_SUPPORTED)
            {
                return self.fail(error);
            }
        }
    }

    /// Brings the view up to date.
    pub async fn refresh(&self) -> Result<()> {
        let space = &self.space;
        let looking = async {
            let [live, heirs, mixed, standings] =
                ["live", "heir", "mixed", "standing"].map(|name| Operation::get(space.folder(name)));
            let meta = Operation::get(Span::key(space.meta()));
            let (revision, found) = space.read([meta, live, heirs, mixed, standings]).await?;
            self.take_view(revision, found)
        };
        self.looks.share(looking).await
    }

    /// Succeeds only if this run was live at some moment after the call.
    pub async fn confirm_lease(&self) -> Result<()> {
        let confirming = async {
            let [live] = self.space.get([Span::key(self.space.of_run("live", self.run))]).await?;
            if live.is_empty() { Err(fenced()) } else { Ok(()) }
        };
        self.confirmations.share(confirming).await
    }

    fn take_view(&self, revision: i64, [meta, live, heirs, mixed, standings]: [Vec<Pair>; 5]) -> Result<()> {
        let (space, meta) = (&self.space, meta.first().map(Meta::read).transpose()?);
        let live: BTreeMap<_, _> =
            live.iter().map(|pair| Ok((space.run_in(pair)?, decode::<Live>(pair)?.address))).collect::<Result<_>>()?;
        // Also if etcd was wiped, or has gone back to a snapshot.
        let is_ours = |meta: &Meta| {
            let view = self.view.borrow();
            live.contains_key(&self.run) && meta.identity == view.meta.identity && revision >= view.revision
        };
        let Some(meta) = meta.filter(is_ours) else {
            self.fail(fenced());
            return Err(fenced());
        };
        let inherited = heirs.iter().map(|pair| space.run_in(pair)).collect::<Result<_>>()?;
        let mut listed = BTreeMap::<_, Mixed>::new();
        for pair in &mixed {
            let (id, part) = decode::<Contradicted>(pair)?.read().map_err(|problem| damaged(pair, &problem))?;
            listed.entry(id).or_insert_with(|| part.clone()).resources.extend(part.resources);
        }
        let standing = |pair| Ok((decode::<Seen>(pair)?.read().map_err(|it| damaged(pair, &it))?, pair.revision));
        let standings = standings.iter().map(standing).collect::<Result<Vec<_>>>()?;
        self.view.change(|view| {
            (view.meta, view.revision, view.live, view.inherited, view.mixed) =
                (meta, revision, live, inherited, listed);
            standings.into_iter().for_each(|((name, standing), at)| view.note_standing(name, standing, at));
            true
        });
        Ok(())
    }

    /// The runs that were live a moment ago, with their addresses.
    pub fn live(&self) -> BTreeMap<Run, String> {
        self.view.borrow().live.clone()
    }

    pub fn address_of(&self, run: Run) -> Option<String> {
        self.view.borrow().live.get(&run).cloned()
    }

    /// Whether the run may have begun since we last looked.
    pub fn is_new(&self, run: Run) -> bool {
        let view = self.view.borrow();
        run != MOVED && (run + RUNS - view.meta.last_run - 1) % RUNS < RECENT_RUNS as Run
    }

    /// The latest runs, as far as they have ended.
    pub fn recently_ended(&self) -> Vec<Run> {
        let view = self.view.borrow();
        let earlier = (1..=view.meta.last_run).rev();
        earlier.filter(|run| !view.live.contains_key(run)).take(RECENT_RUNS).collect()
    }

    pub async fn changed(&self, known: &Membership) -> Membership {
        let membership =
            |view: &View| Membership(view.meta.last_run, view.live.keys().copied().collect(), view.inherited.clone());
        self.view.until(|view| Some(membership(view)).filter(|now| now != known)).await
    }

    /// The runs that have ended with decisions that are not retired, and have no heir but perhaps this one.
    pub async fn orphans(&self) -> Result<BTreeSet<Run>> {
        let space = &self.space;
        let pending = Operation::Get { span: space.folder("pending"), limit: 0, keys_only: true };
        let (_, [pending, live, heirs]) =
            space.read([pending, Operation::get(space.folder("live")), Operation::get(space.folder("heir"))]).await?;
        let mut orphans = pending.iter().map(|pair| space.run_in(pair)).collect::<Result<BTreeSet<_>>>()?;
        for pair in live.iter().chain(heirs.iter().filter(|pair| pair.value != encode(&self.run))) {
            orphans.remove(&space.run_in(pair)?);
        }
        Ok(orphans)
    }

    /// Makes an ended run's decisions ours to finish and retire, unless another has come first. The claim goes with
    /// our lease, so if we end too, they pass on. Returns those that are new to us.
    pub async fn inherit(&self, run: Run) -> Result<Vec<Decision>> {
        let (space, us) = (&self.space, encode(&self.run));
        let (heir, pending) = (space.of_run("heir", run), Operation::get(space.below_run("pending", run)));
        let when = vec![
            Condition::Exists(space.of_run("live", self.run)),
            Condition::Revision(space.of_run("live", run), 0),
            Condition::Revision(heir.clone(), 0),
        ];
        let claim = Operation::Put { key: heir.clone(), value: us.clone(), lease: self.lease };
        let (then, otherwise) = (vec![claim, pending.clone()], vec![Operation::get(Span::key(heir)), pending]);
        let reply = space.etcd.txn(Txn { when, then, otherwise }).await?;
        // An earlier claim whose answer was lost may have landed.
        let is_ours = reply.succeeded || reply.found.first().and_then(|it| it.first()).is_some_and(|it| it.value == us);
        let found = reply.found.last().into_iter().flatten().filter(|_| is_ours);
        let batches = found.map(|pair| Ok((pair.key.clone(), Decisions::read(pair)?))).collect::<Result<Vec<_>>>()?;
        Ok(if is_ours { self.queue.lock().inherit(run, batches) } else { Vec::new() })
    }
}
