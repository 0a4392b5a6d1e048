//! Branches that an operator finished without waiting for the decision.
//!
//! One that ended as decided is forgotten at once. One that did not makes the outcome mixed, and both the log and the
//! resource keep that until an operator clears it.

use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};

use crate::registry::Stage;
use crate::status::answer_in_time;
use crate::{Coordinator, Recorded, ResourceName, Result, TransactionId};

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
        if commit.is_some() {
            self.note_commit_on(resource);
        }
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

    /// Forces a prepared branch, named by its transaction or its XID, unless recovery knows how it must end.
    pub(crate) async fn force(&self, resource: &str, name: &str, commit: bool) -> Result<()> {
        let (resource, participant) = self.resource(resource)?;
        let refuse = |message: String| Err(Error::new(SqlState::WRONG_STATE, message));
        let mut branches = answer_in_time(participant.recover()).await.map_err(|error| error.at(resource))?.branches;
        let is_meant = |xid: &Xid| {
            xid.to_string() == name || name.parse().is_ok_and(|id| TransactionId::of_any_branch(xid) == Some(id))
        };
        branches.retain(|(xid, state)| *state == v1::BranchState::Prepared && is_meant(xid));
        if branches.is_empty() {
            return refuse(format!("{resource} has no prepared branch of {name}"));
        }
        for (xid, _) in branches {
            if let Some(id) = self.transaction_of(&xid)
                && self.is_decidable(id).await?
            {
                return refuse(format!(
                    "the coordinator finishes transaction {id} by itself, and a guess could split it"
                ));
            }
            participant.force(xid, commit).await.map_err(|error| error.at(resource))?;
        }
        Ok(())
    }

    /// False only for a transaction whose decision may have been lost in a restore.
    pub(crate) async fn is_decidable(&self, id: TransactionId) -> Result<bool> {
        Ok(id.is_from(self.log.lineage())
            || self.registry.lock().stage(id) != Stage::Over
            || matches!(self.log.look_up(id).await?, Recorded::Ended(_)))
    }

    /// Stops delivering a commit to a resource. Should the branch turn up after all, recovery commits it.
    pub(crate) async fn abandon(&self, id: TransactionId, resource: &ResourceName) -> Result<()> {
        let is_ours = self.registry.lock().stage(id) == Stage::Committing;
        let Some(timestamp) = self.overdue.timestamp(id, resource).filter(|_| is_ours) else {
            let message = format!("transaction {id} has no commit that is overdue on {resource}");
            return Err(Error::new(SqlState::WRONG_STATE, message));
        };
        self.record_mixed(id, Some(timestamp), resource).await?;
        if let Some(branch) = self.registry.lock().owned.get_mut(&id).and_then(|owned| owned.branch(resource)) {
            branch.is_abandoned = true;
        }
        Ok(())
    }

    /// The resources forget first. The other way round, a scan would list the transaction again.
    pub(crate) async fn clear(&self, id: TransactionId) -> Result<()> {
        if let Some(shared) = self.shared() {
            shared.refresh().await?;
        }
        let (mixed, mut has_forgotten) = (self.log.mixed().remove(&id), false);
        let is_lost = mixed.is_none() && !self.is_decidable(id).await?;
        for (resource, scan) in self.scan_all().await.into_iter().filter(|_| mixed.is_some() || is_lost) {
            let branches = match scan {
                Ok(scan) => scan.branches,
                Err(error) if mixed.as_ref().is_some_and(|it| it.resources.contains(resource)) => {
                    return Err(error.at(resource));
                }
                Err(_) => continue,
            };
            for (xid, state) in branches {
                if state != v1::BranchState::Prepared && TransactionId::of_any_branch(&xid) == Some(id) {
                    self.resources[resource].forget(xid).await.map_err(|error| error.at(resource))?;
                    has_forgotten = true;
                }
            }
        }
        match mixed {
            Some(_) => self.log.clear_mixed(id).await,
            None if has_forgotten => Ok(()),
            None => Err(Error::new(SqlState::WRONG_STATE, format!("transaction {id} is not listed as mixed"))),
        }
    }
}
