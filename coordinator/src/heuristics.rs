//! Branches that an operator finished without waiting for the decision.
//!
//! One that ended as decided is forgotten at once. One that did not makes the outcome mixed, and both the log and the
//! resource keep that until an operator clears it.

use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};

use crate::registry::Stage;
use crate::{Coordinator, ResourceName, Result, TransactionId};

impl Coordinator {
    /// Tells a branch the decision: a commit timestamp and the identity of the database that voted, or none to roll
    /// back. Once this succeeds there is nothing more to tell.
    pub(crate) async fn finish_branch(
        &self,
        id: TransactionId,
        resource: &ResourceName,
        xid: Xid,
        commit: Option<(Timestamp, &[u8])>,
    ) -> Result<()> {
        let (_, participant) = self.resource(resource)?;
        let finished = match commit {
            Some((timestamp, identity)) => participant.commit(xid.clone(), timestamp, identity).await,
            None => participant.rollback(xid.clone()).await,
        };
        let has_committed = match finished.as_ref().map_err(Error::sqlstate) {
            Err(SqlState::XA_FORCED_COMMIT) => true,
            Err(SqlState::XA_FORCED_ROLLBACK) => false,
            // Its receipt is discarded once the decision is retired, and only until then does a missing one tell. A log
            // that was restored may have lost the note of that.
            Err(SqlState::XA_ROLLED_BACK) if commit.is_some() && !participant.holds_readers() => {
                if self.registry.lock().stage(id) != Stage::Committing || !id.is_from(self.log.lineage()) {
                    return Ok(());
                }
                false
            }
            _ => return finished,
        };
        if has_committed == commit.is_some() {
            participant.forget(xid).await
        } else {
            self.record_mixed(id, commit.map(|(timestamp, _)| timestamp), resource).await
        }
    }

    pub(crate) async fn record_mixed(
        &self,
        id: TransactionId,
        decision: Option<Timestamp>,
        resource: &ResourceName,
    ) -> Result<()> {
        let decided = if decision.is_some() { "commit" } else { "rollback" };
        tracing::error!(transaction = %id, %resource, decided, "mixed outcome: a branch ended against the decision");
        self.log.add_mixed(id, decision, resource).await
    }

    /// The resources forget first. The other way round, a scan would list the transaction again.
    pub(crate) async fn clear(&self, id: TransactionId) -> Result<()> {
        let Some(mixed) = self.log.mixed().remove(&id) else {
            return Err(Error::new(SqlState::WRONG_STATE, format!("transaction {id} is not listed as mixed")));
        };
        for (resource, scan) in self.scan_all().await {
            let branches = match scan {
                Ok(scan) => scan.branches,
                Err(error) if mixed.resources.contains(resource) => return Err(error.at(resource)),
                Err(_) => continue,
            };
            for (xid, state) in branches {
                if state != v1::BranchState::Prepared && self.transaction_of(&xid) == Some(id) {
                    self.resources[resource].forget(xid).await.map_err(|error| error.at(resource))?;
                }
            }
        }
        tracing::warn!(transaction = %id, "an operator cleared a mixed outcome");
        self.log.clear_mixed(id).await
    }
}
