use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use rustix::process::{Signal, getpid, kill_process};
use unanim_coordinator::{
    Decision, DecisionLog, Lineage, Medium, Mixed, Protocol, Recorded, ResourceName, Roster, Standing, TransactionId,
};
use unanim_host::Timestamp;
use unanim_proto::Error;

/// The real decision log, in a process that gets SIGKILL between one decision and its phase two. That moment lasts
/// microseconds, so it cannot be hit from outside.
pub struct DyingLog {
    log: Box<dyn DecisionLog>,
    decisions_left: AtomicU64,
}

impl DyingLog {
    pub fn new(log: Box<dyn DecisionLog>, decisions: u64) -> Self {
        Self { log, decisions_left: decisions.into() }
    }
}

#[async_trait]
impl DecisionLog for DyingLog {
    async fn decide(&self, decision: Decision) -> Result<Option<TransactionId>, Error> {
        let repeat_of = self.log.decide(decision).await?;
        if self.decisions_left.fetch_sub(1, Ordering::SeqCst) == 1 {
            kill_process(getpid(), Signal::KILL).expect("a process may signal itself");
            std::future::pending().await
        }
        Ok(repeat_of)
    }

    fn lineage(&self) -> Lineage {
        self.log.lineage()
    }

    fn retire(&self, id: TransactionId) {
        self.log.retire(id);
    }

    fn note(&self, id: TransactionId, commit: Option<(Protocol, Timestamp)>) {
        self.log.note(id, commit);
    }

    async fn look_up(&self, id: TransactionId) -> Result<Recorded, Error> {
        self.log.look_up(id).await
    }

    async fn look_up_all(&self, ids: Vec<TransactionId>) -> Result<Vec<Recorded>, Error> {
        self.log.look_up_all(ids).await
    }

    async fn look_up_key(&self, key: &str) -> Result<Option<TransactionId>, Error> {
        self.log.look_up_key(key).await
    }

    async fn cover(&self, timestamp: Timestamp) -> Result<(), Error> {
        self.log.cover(timestamp).await
    }

    async fn save_roster(&self, roster: &Roster) -> Result<(), Error> {
        self.log.save_roster(roster).await
    }

    async fn add_mixed(&self, id: TransactionId, decision: Option<Timestamp>, at: &ResourceName) -> Result<(), Error> {
        self.log.add_mixed(id, decision, at).await
    }

    fn mixed(&self) -> BTreeMap<TransactionId, Mixed> {
        self.log.mixed()
    }

    async fn clear_mixed(&self, id: TransactionId) -> Result<(), Error> {
        self.log.clear_mixed(id).await
    }

    fn standing(&self, resource: &ResourceName) -> Option<Standing> {
        self.log.standing(resource)
    }

    async fn save_standing(&self, resource: &ResourceName, standing: &Standing) -> Result<(), Error> {
        self.log.save_standing(resource, standing).await
    }

    async fn mark_restored(&self, incarnation: u64) -> Result<(), Error> {
        self.log.mark_restored(incarnation).await
    }

    fn is_restored(&self) -> bool {
        self.log.is_restored()
    }

    async fn accept_restore(&self) -> Result<(), Error> {
        self.log.accept_restore().await
    }

    fn medium(&self) -> Medium<'_> {
        self.log.medium()
    }

    async fn failed(&self) -> Error {
        self.log.failed().await
    }

    async fn close(&self) -> Result<(), Error> {
        self.log.close().await
    }
}
