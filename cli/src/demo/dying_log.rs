use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use rustix::process::{Signal, getpid, kill_process};
use unanim_coordinator::{Decision, DecisionLog, LocalLog, TransactionId};
use unanim_host::Timestamp;
use unanim_proto::Error;

/// The real decision log, in a process that gets SIGKILL between one decision and its phase two. That moment lasts
/// microseconds, so it cannot be hit from outside.
pub struct DyingLog {
    log: LocalLog,
    decisions_left: AtomicU64,
}

impl DyingLog {
    pub fn new(log: LocalLog, decisions: u64) -> Self {
        Self { log, decisions_left: decisions.into() }
    }
}

#[async_trait]
impl DecisionLog for DyingLog {
    fn identity(&self) -> u128 {
        self.log.identity()
    }

    async fn decide(&self, decision: Decision) -> Result<(), Error> {
        self.log.decide(decision).await?;
        if self.decisions_left.fetch_sub(1, Ordering::SeqCst) == 1 {
            kill_process(getpid(), Signal::KILL).expect("a process may signal itself");
            std::future::pending().await
        }
        Ok(())
    }

    fn retire(&self, id: TransactionId) {
        self.log.retire(id);
    }

    async fn committed_at(&self, id: TransactionId) -> Result<Option<Timestamp>, Error> {
        self.log.committed_at(id).await
    }

    async fn failed(&self) -> Error {
        self.log.failed().await
    }

    async fn close(&self) -> Result<(), Error> {
        self.log.close().await
    }
}
