//! A decision log in etcd, which several coordinators share.
//!
//! Each *run* of a coordinator holds a lease, and has its number in the ids that it gives. It writes only on condition
//! that the key of its lease is still there. So once that key is gone the run can never decide again, and a decision
//! that is absent then will stay so.
//!
//! - `runs` joins, keeps the lease, and sees who else is there. `writer` sends the writes, many at a time.
//! - `reads` looks transactions up, and `janitor` lets them expire.
//! - `layout` has the keys, and `moving` fills them from a local log.
//! - `store` is what we ask of etcd, and `grpc` and `wire` ask the real one.
//!
//! `docs/availability.md` has the reasoning.

mod grpc;
mod janitor;
mod layout;
mod moving;
mod reads;
mod recent;
mod runs;
pub mod store;
mod watched;
mod wire;
mod writer;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;
use unanim_host::{Host, Timestamp};
use unanim_proto::{Error, SqlState};
use unanim_wal::Landmark;

pub use self::grpc::GrpcEtcd;
pub use self::layout::Space;
use self::layout::{Meta, encode};
use self::recent::Recent;
pub use self::runs::Membership;
use self::runs::View;
use self::store::{Condition, Operation, Span, Txn};
use self::watched::Watched;
use self::writer::Queue;
use super::record::{Contradicted, Seen};
use super::{Decision, DecisionLog, Ending, Medium, Mixed, Recorded, Replayed, Roster, Standing};
use crate::ids::Run;
use crate::protocol::Protocol;
use crate::{Lineage, ResourceName, Result, TransactionId};

/// How long a dead coordinator's rows stay locked, and how long a live one may go without reaching etcd.
pub const LEASE: Duration = Duration::from_secs(4);

/// A run's hold on the log. Dropping it ends the run as a crash would.
pub struct EtcdLog(Arc<SharedLog>);

pub struct SharedLog {
    space: Space,
    run: Run,
    lease: i64,
    /// Where the other coordinators reach this one.
    address: String,
    queue: Mutex<Queue>,
    has_work: Notify,
    /// The highest that is durable.
    ceiling: AtomicU64,
    view: Watched<View>,
    looks: Recent,
    confirmations: Recent,
    /// How far each run is known to have got, by its lease.
    reached: Mutex<BTreeMap<u64, Timestamp>>,
    /// Why the lease may have run out, or writes do not land.
    troubles: Watched<Troubles>,
    upkeep_failure: Mutex<Option<Error>>,
    /// How many have landed, and how long they took.
    writes: Mutex<(u64, Duration)>,
    failure: OnceLock<Error>,
    ended: CancellationToken,
}

#[derive(Default, PartialEq)]
struct Troubles {
    lease: Option<Error>,
    writes: Option<Error>,
}

impl Troubles {
    fn any(&self) -> Option<Error> {
        let cause = self.lease.as_ref().or(self.writes.as_ref())?;
        Some(cause.leading_to(SqlState::UNREACHABLE, "the decision log is out of reach").retryable(true))
    }
}

impl EtcdLog {
    /// Begins a new run, and the log if there is none. After 08006 it is worth trying again.
    pub async fn join(
        space: Space,
        address: &str,
        outcome_age: Duration,
        host: Arc<dyn Host>,
    ) -> Result<(Self, Replayed)> {
        let runs::Joined { run, record, meta } = runs::join(&space, address, &*host).await?;
        let (began, lease) = (record.began, record.lease);
        let log = Self(Arc::new(SharedLog {
            space,
            run,
            lease,
            address: address.to_owned(),
            ceiling: record.ceiling.into(),
            queue: Mutex::new(Queue::new(record)),
            has_work: Notify::new(),
            view: Watched::new(View::new(meta)),
            looks: Recent::default(),
            confirmations: Recent::default(),
            reached: Mutex::default(),
            troubles: Default::default(),
            upkeep_failure: Mutex::default(),
            writes: Mutex::default(),
            failure: OnceLock::new(),
            ended: CancellationToken::new(),
        }));
        let (shared, ended) = (&log.0, || log.0.ended.clone());
        tokio::spawn(ended().run_until_cancelled_owned(shared.clone().keep_lease()));
        tokio::spawn(ended().run_until_cancelled_owned(shared.clone().keep_writing()));
        tokio::spawn(ended().run_until_cancelled_owned(shared.clone().keep_looking()));
        tokio::spawn(ended().run_until_cancelled_owned(shared.clone().keep_tidy(host, outcome_age)));
        shared.refresh().await?;
        tracing::info!(run, "joined the coordinators");
        Ok((log, Replayed { pending: Vec::new(), clock: began, roster: Roster::default() }))
    }
}

impl Drop for EtcdLog {
    fn drop(&mut self) {
        self.0.ended.cancel();
    }
}

impl SharedLog {
    pub fn run(&self) -> Run {
        self.run
    }

    pub fn run_of(&self, id: TransactionId) -> Run {
        if id.time() <= self.view.borrow().meta.moved_until { layout::MOVED } else { id.run() }
    }

    /// Why no transaction should begin just now.
    pub fn trouble(&self) -> Option<Error> {
        self.ended.is_cancelled().then(|| self.end()).or_else(|| self.troubles.borrow().any())
    }

    pub async fn troubled(&self) -> Error {
        self.ended.run_until_cancelled(self.troubles.until(Troubles::any)).await.unwrap_or_else(|| self.end())
    }

    pub fn upkeep_failure(&self) -> Option<Error> {
        self.upkeep_failure.lock().clone()
    }

    pub fn writes(&self) -> (u64, Duration) {
        *self.writes.lock()
    }

    fn fail(&self, cause: Error) {
        let _ = self.failure.set(cause);
        self.ended.cancel();
    }

    fn end(&self) -> Error {
        self.failure.get().cloned().unwrap_or_else(|| Error::new(SqlState::UNREACHABLE, "the coordinator is stopping"))
    }

    /// Completes once all that is queued so far is durable. After an error it may still land.
    async fn flush(&self) -> Result<()> {
        let (done, is_done) = oneshot::channel();
        self.queue.lock().flushes.push(done);
        self.has_work.notify_one();
        tokio::select! {
            biased;
            Ok(()) = is_done => Ok(()),
            trouble = self.troubled() => Err(trouble),
        }
    }

    async fn write(&self, operation: Operation) -> Result<()> {
        self.queue.lock().operations.push_back(operation);
        self.flush().await?;
        self.refresh().await
    }

    async fn amend(&self, change: impl Fn(&mut Meta)) -> Result<()> {
        self.space.amend(change).await?;
        self.refresh().await
    }

    /// From now on, a missing receipt proves nothing of any run's transactions so far.
    pub async fn distrust_receipts(&self) -> Result<()> {
        let [runs] = self.space.get([self.space.folder("runs")]).await?;
        let ceiling = self.space.read_runs(&runs)?.values().map(|it| it.ceiling).max().unwrap_or(0);
        self.amend(|meta| meta.distrusted = meta.distrusted.max(ceiling)).await
    }

    /// How far this run has durably got.
    pub fn landmark(&self) -> Landmark {
        Landmark { run: self.lease as u64, position: self.ceiling.load(SeqCst) }
    }
}

#[async_trait]
impl DecisionLog for EtcdLog {
    fn lineage(&self) -> Lineage {
        self.0.view.borrow().meta.lineage()
    }

    /// It waits for as long as etcd does not answer, since until then nobody can say what the outcome is.
    async fn decide(&self, decision: Decision) -> Result<Option<TransactionId>> {
        let (answer, answered) = oneshot::channel();
        self.0.queue.lock().decide(decision, answer);
        self.0.has_work.notify_one();
        self.0.ended.run_until_cancelled(answered).await.and_then(|it| it.ok()).ok_or_else(|| self.0.end())
    }

    fn retire(&self, id: TransactionId) {
        self.0.queue.lock().retire(id);
    }

    fn note(&self, id: TransactionId, commit: Option<(Protocol, Timestamp)>) {
        self.0.queue.lock().note(self.0.run_of(id), id, Ending { commit, mixed: false });
    }

    async fn look_up(&self, id: TransactionId) -> Result<Recorded> {
        if self.0.queue.lock().has_note_of(id) {
            self.0.flush().await?;
        }
        self.0.look_up(id).await
    }

    async fn look_up_all(&self, ids: Vec<TransactionId>) -> Result<Vec<Recorded>> {
        self.0.flush().await?;
        self.0.look_up_each(ids, true).await
    }

    async fn look_up_key(&self, key: &str) -> Result<Option<TransactionId>> {
        let [found] = self.0.space.get([Span::key(self.0.space.idempotency_key(key))]).await?;
        found.first().map(reads::id_in).transpose()
    }

    async fn cover(&self, timestamp: Timestamp) -> Result<()> {
        if self.0.queue.lock().reserve(timestamp) {
            self.0.has_work.notify_one();
        }
        if self.0.ceiling.load(SeqCst) >= timestamp { Ok(()) } else { self.0.flush().await }
    }

    async fn save_roster(&self, roster: &Roster) -> Result<()> {
        self.0.queue.lock().set_roster(roster);
        self.0.flush().await
    }

    async fn add_mixed(&self, id: TransactionId, decision: Option<Timestamp>, resource: &ResourceName) -> Result<()> {
        let ending = Ending { commit: decision.map(|timestamp| (Protocol::TwoPhase, timestamp)), mixed: true };
        self.0.queue.lock().note(self.0.run_of(id), id, ending);
        let record = Contradicted::new(id, &Mixed { decision, resources: [resource.clone()].into() });
        let key = self.0.space.key(format_args!("mixed/{id}/{resource}"));
        self.0.write(Operation::put(key, encode(&record))).await
    }

    fn mixed(&self) -> BTreeMap<TransactionId, Mixed> {
        self.0.view.borrow().mixed.clone()
    }

    async fn clear_mixed(&self, id: TransactionId) -> Result<()> {
        self.0.write(Operation::Delete(self.0.space.folder(&format!("mixed/{id}")))).await
    }

    fn standing(&self, resource: &ResourceName) -> Option<Standing> {
        self.0.view.borrow().standings.get(resource).map(|(standing, _)| standing.clone())
    }

    /// If another coordinator has saved one since we looked, that stays. It may be what an operator has accepted.
    async fn save_standing(&self, resource: &ResourceName, standing: &Standing) -> Result<()> {
        let SharedLog { space, view, run, .. } = &*self.0;
        let key = space.key(format_args!("standing/{resource}"));
        let seen = view.borrow().standings.get(resource).map_or(0, |(_, revision)| *revision);
        let when = vec![Condition::Exists(space.of_run("live", *run)), Condition::Revision(key.clone(), seen)];
        let then = vec![Operation::put(key, encode(&Seen::new(resource, standing)))];
        let reply = space.etcd.txn(Txn { when, then, otherwise: Vec::new() }).await?;
        if !reply.succeeded {
            return self.0.refresh().await;
        }
        view.borrow().note_standing(resource.clone(), standing.clone(), reply.revision);
        Ok(())
    }

    async fn mark_restored(&self, incarnation: u64) -> Result<()> {
        self.0.space.mark_restored(incarnation).await?;
        self.0.refresh().await
    }

    fn is_restored(&self) -> bool {
        self.0.view.borrow().meta.is_restored
    }

    async fn accept_restore(&self) -> Result<()> {
        self.0.amend(|meta| meta.is_restored = false).await
    }

    fn medium(&self) -> Medium<'_> {
        Medium::Shared(&self.0)
    }

    /// 08006 says that only this run is over, and that a new one can join.
    async fn failed(&self) -> Error {
        self.0.ended.cancelled().await;
        self.0.end()
    }

    /// It gives the lease up, so that the others take over at once. If etcd does not hear of that, they do so later.
    async fn close(&self) -> Result<()> {
        let flushed = self.0.flush().await;
        self.0.ended.cancel();
        if let Err(error) = flushed.and(self.0.space.etcd.revoke(self.0.lease).await) {
            tracing::debug!(%error, "the run did not end in good order");
        }
        Ok(())
    }
}
